//! The index: the decks that this member keeps, in an FTS5 database of their own.
//!
//! Nothing in it is precious. If it is lost, publishers read their files again, and other keepers
//! see from the words filter that this member lacks their decks.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nines_index::{Answer, File, Filter, Posting, Question, Words};
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Transaction};
use serde::{Deserialize, Serialize};

use super::deck::Sheet;
use crate::error::{Error, Result};
use crate::home::{Home, durable};
use crate::proto::cards::CardSetId;
use crate::proto::contract::Contract;
use crate::proto::link::{Form, Link};
use crate::proto::wire;
use crate::runtime::Signal;
use crate::storage::db;
use crate::storage::store::Store;

const VERSION: u32 = 1;

/// Numbers are never used twice, so a listing can go on from a card's number.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS decks (number INTEGER PRIMARY KEY AUTOINCREMENT, deck, contract);
    CREATE TABLE IF NOT EXISTS sheets (deck, number, signed, PRIMARY KEY (deck, number));
    CREATE TABLE IF NOT EXISTS cards (
        number INTEGER PRIMARY KEY AUTOINCREMENT, deck, length, path, name, size);
    CREATE INDEX IF NOT EXISTS cards_by_deck ON cards (deck);
    CREATE TABLE IF NOT EXISTS words (one INTEGER PRIMARY KEY, filter);
    CREATE VIRTUAL TABLE IF NOT EXISTS texts
        USING fts5(text, content = '', contentless_delete = 1, tokenize = 'ascii');
    CREATE VIRTUAL TABLE IF NOT EXISTS terms USING fts5vocab(texts, row);
    CREATE VIRTUAL TABLE IF NOT EXISTS uses USING fts5vocab(texts, instance);
";

/// A handle on the index. Calls that return a `Result` block.
#[derive(Clone)]
pub(crate) struct Index(Arc<Inner>);

struct Inner {
    path: PathBuf,
    store: Store,
    /// Every change, to the database or to what follows here, is made under this lock.
    writer: Mutex<Connection>,
    decks: Mutex<BTreeMap<CardSetId, Deck>>,
    words: Mutex<Words>,
    saved_words: Mutex<Words>,
    /// The filter and the file may still have traces of decks that are gone.
    untidy: AtomicBool,
    damaged: AtomicBool,
    changed: Signal,
}

/// What is here of one deck.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Deck {
    pub(super) id: CardSetId,
    form: Form,
    number: i64,
    pub(super) sheets: u32,
    pub(super) complete: bool,
    pub(super) cards: u64,
    length: u64,
    /// What it takes of the quota.
    cost: u64,
}

impl Index {
    /// Opens the index, and charges the store for it. A damaged one is deleted.
    pub(crate) fn open(home: &Home, store: Store) -> Result<Self> {
        let path = home.join("search.db");
        let load = || {
            let db = connect(&path)?;
            let decks: Vec<Deck> = db::decoded(&db, "SELECT deck FROM decks", [])?;
            let saved =
                db.query_row("SELECT filter FROM words", [], |row| row.get(0)).optional()?;
            let filter = saved.and_then(|saved: Vec<u8>| Filter::decode(&saved).ok());
            Ok((db, decks, Words::from(filter.unwrap_or_default())))
        };
        let loaded = match load() {
            Err(error) if db::is_damage(&error) => delete(&path).and_then(|()| load()),
            loaded => loaded,
        };
        // On a full disk it cannot be opened. The node must run all the same, and starts it afresh later.
        let (damaged, (db, decks, words)) = match loaded {
            Err(Error::Database(_)) => {
                (true, (Connection::open_in_memory()?, Vec::new(), Words::default()))
            }
            loaded => (false, loaded?),
        };
        store.charge_cards(decks.iter().map(|deck| deck.cost).sum(), u64::MAX);
        Ok(Self(Arc::new(Inner {
            path,
            store,
            writer: Mutex::new(db),
            decks: Mutex::new(decks.into_iter().map(|deck| (deck.id, deck)).collect()),
            saved_words: Mutex::new(words.clone()),
            words: Mutex::new(words),
            untidy: true.into(),
            damaged: damaged.into(),
            changed: Signal::default(),
        })))
    }

    /// The filter of the terms here, and of the marks of the complete decks.
    pub(crate) fn words(&self) -> Words {
        self.0.words.lock().clone()
    }

    /// Fires when a deck is complete or gone.
    pub(super) fn changed(&self) -> &Signal {
        &self.0.changed
    }

    pub(super) fn deck(&self, id: CardSetId) -> Option<Deck> {
        self.0.decks.lock().get(&id).copied()
    }

    /// Every deck, with whether a later one of the same item has taken its place.
    pub(super) fn decks(&self) -> Vec<(Deck, bool)> {
        let decks = self.0.decks.lock();
        let replaced = |deck: &Deck| {
            let mut later =
                decks.range(deck.id..=CardSetId { sequence: u64::MAX, ..deck.id }).skip(1);
            later.any(|(_, later)| later.complete || !deck.complete)
        };
        decks.values().map(|deck| (*deck, replaced(deck))).collect()
    }

    /// Whether a later deck of the same item is here, whole.
    pub(super) fn is_outdated(&self, id: CardSetId) -> bool {
        let later = id..=CardSetId { sequence: u64::MAX, ..id };
        self.0.decks.lock().range(later).any(|(&other, deck)| other != id && deck.complete)
    }

    pub(super) fn contract(&self, deck: &Deck) -> Result<Contract> {
        let query = "SELECT contract FROM decks WHERE number = ?";
        self.read(|db| db::decoded(db, query, [deck.number]))?.pop().ok_or(Error::Cancelled)
    }

    /// A sheet as its publisher signed it.
    pub(super) fn sheet(&self, deck: &Deck, number: u32) -> Result<Vec<u8>> {
        let query = "SELECT signed FROM sheets WHERE deck = ? AND number = ?";
        self.read(|db| db.query_row(query, (deck.number, number), |row| row.get(0)).optional())?
            .ok_or(Error::Cancelled)
    }

    /// Adds a sheet if it is the deck's next, and gives the deck as it then is. With a `quota` the
    /// sheet is charged to the store, and `None` means that there is no room.
    pub(super) fn add(
        &self,
        contract: &Contract,
        form: Form,
        sheet: &Sheet,
        quota: Option<u64>,
    ) -> Result<Option<Deck>> {
        let (mut db, id) = (self.0.writer.lock(), CardSetId::of(contract));
        let empty =
            Deck { id, form, number: 0, sheets: 0, complete: false, cards: 0, length: 0, cost: 0 };
        let mut deck = self.deck(id).unwrap_or(empty);
        if deck.complete || deck.sheets != sheet.number {
            return Ok(Some(deck));
        }
        let cost = quota.map_or(0, |_| sheet.cost());
        if quota.is_some_and(|quota| !self.0.store.charge_cards(cost, quota)) {
            return Ok(None);
        }
        deck.cost += cost;
        let inserted = db.transaction().and_then(|db| insert(db, &mut deck, contract, sheet));
        self.checked(inserted).inspect_err(|_| self.0.store.refund_cards(cost))?;

        let marks = deck.complete.then(|| id.marks());
        let terms = sheet.cards.iter().flat_map(|card| card.terms().map(|(term, _)| term));
        let marks = marks.iter().flatten().map(String::as_str);
        let words = match self.words().with(&mut terms.chain(marks)) {
            Some(words) => Ok(words),
            None => self.checked(all_words(&db, &self.words())),
        };
        // Whoever sees the deck complete may count on the filter.
        let words = words.map(|words| *self.0.words.lock() = words);
        self.0.decks.lock().insert(id, deck);
        if deck.complete {
            self.0.changed.notify();
        }
        words.inspect_err(|_| self.0.untidy.store(true, Relaxed)).map(|()| Some(deck))
    }

    /// Drops decks, and gives their room back.
    pub(super) fn remove(&self, ids: &[CardSetId]) -> Result<()> {
        let mut db = self.0.writer.lock();
        let decks: Vec<_> = ids.iter().filter_map(|&id| self.deck(id)).collect();
        let removed = db.transaction().and_then(|db| {
            for Deck { number, .. } in &decks {
                for delete in [
                    "DELETE FROM texts WHERE rowid IN (SELECT number FROM cards WHERE deck = ?)",
                    "DELETE FROM cards WHERE deck = ?",
                    "DELETE FROM sheets WHERE deck = ?",
                    "DELETE FROM decks WHERE number = ?",
                ] {
                    db.prepare_cached(delete)?.execute([number])?;
                }
            }
            db.commit()
        });
        self.checked(removed).map(|()| self.forget(&decks))
    }

    fn forget(&self, decks: &[Deck]) {
        for deck in decks {
            self.0.decks.lock().remove(&deck.id);
            self.0.store.refund_cards(deck.cost);
            self.0.untidy.store(true, Relaxed);
            self.0.changed.notify();
        }
    }

    /// Starts afresh after damage, clears the traces of decks that are gone, and saves the filter.
    pub(super) fn tidy(&self) -> Result<()> {
        let mut db = self.0.writer.lock();
        if self.0.damaged.load(Relaxed) {
            *db = Connection::open_in_memory()?;
            let decks: Vec<_> = self.0.decks.lock().values().copied().collect();
            self.forget(&decks);
            *db = delete(&self.0.path).and_then(|()| connect(&self.0.path))?;
            self.0.damaged.store(false, Relaxed);
        }
        if self.0.untidy.load(Relaxed) {
            let words = self.checked(all_words(&db, &self.words()))?;
            *self.0.words.lock() = words;
            self.checked(shrink(&db))?;
            self.0.untidy.store(false, Relaxed);
        }
        let words = self.words();
        if words != *self.0.saved_words.lock() {
            self.checked(
                db.execute("REPLACE INTO words VALUES (1, ?)", [words.filter().encode()]),
            )?;
            *self.0.saved_words.lock() = words;
        }
        Ok(())
    }

    /// Answers a question from the decks that are `in_force`.
    pub(super) fn answer(
        &self,
        question: &Question,
        in_force: impl Fn(CardSetId) -> bool,
    ) -> Result<Answer> {
        let decks = self.decks().into_iter().filter(|(deck, gone)| !gone && in_force(deck.id));
        let decks = decks.map(|(deck, _)| (deck.number, deck)).collect();
        self.read(|db| question.answer(&Cards { db, decks }))
    }

    /// Reads one state of the database, on a connection of its own that waits for no writer.
    fn read<T>(&self, query: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(&self.0.path, flags);
        self.checked(db.and_then(|mut db| query(&*db.transaction()?)))
    }

    /// A large index takes too long to check at the start, so damage is noticed in use.
    fn checked<T>(&self, result: rusqlite::Result<T>) -> Result<T> {
        result.map_err(Error::from).inspect_err(|error| {
            if (db::is_damage(error) || !self.0.path.exists())
                && !self.0.damaged.swap(true, Relaxed)
            {
                self.0.changed.notify();
            }
        })
    }
}

fn connect(path: &Path) -> Result<Connection> {
    let db = Connection::open(path)?;
    if db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))? > VERSION {
        return Err(Error::NewerHome(path.to_owned()));
    }
    db.pragma_update(None, "auto_vacuum", "FULL")?;
    db.pragma_update(None, "journal_mode", "WAL")?;
    db.pragma_update(None, "journal_size_limit", 1 << 20)?;
    db.pragma_update(None, "synchronous", "NORMAL")?;
    db.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"))?;
    Ok(db)
}

fn delete(path: &Path) -> Result<()> {
    tracing::warn!("the search index is damaged; rebuilding it from files and the community");
    ["db-wal", "db-shm", "db"].iter().try_for_each(|end| durable::remove(&path.with_extension(end)))
}

fn insert(
    db: Transaction,
    deck: &mut Deck,
    contract: &Contract,
    sheet: &Sheet,
) -> rusqlite::Result<()> {
    if deck.sheets == 0 {
        let mut insert = db.prepare_cached("INSERT INTO decks (contract) VALUES (?)")?;
        deck.number = insert.insert([wire::encode(contract)])?;
    }
    let row = (deck.number, sheet.number, &sheet.signed);
    db.prepare_cached("INSERT INTO sheets VALUES (?, ?, ?)")?.execute(row)?;
    let mut cards = db.prepare_cached("INSERT INTO cards VALUES (NULL, ?, ?, ?, ?, ?)")?;
    let mut numbers = Vec::new();
    for card in &sheet.cards {
        let row = (deck.number, card.length(), card.path(), card.name(), card.size() as i64);
        numbers.push(cards.insert(row)?);
        (deck.cards, deck.length) = (deck.cards + 1, deck.length + u64::from(card.length()));
    }
    // FTS5 writes out all that it has gathered whenever another statement comes between.
    let mut texts = db.prepare_cached("INSERT INTO texts (rowid, text) VALUES (?, ?)")?;
    for (number, card) in numbers.iter().zip(&sheet.cards) {
        texts.execute((number, card.indexed_text()))?;
    }
    drop((cards, texts));
    (deck.sheets, deck.complete) = (deck.sheets + 1, sheet.last);
    let row = (wire::encode(deck), deck.number);
    db.prepare_cached("UPDATE decks SET deck = ? WHERE number = ?")?.execute(row)?;
    db.commit()
}

/// The filter of all that is in the database, of the size of the `old` one if that suits.
fn all_words(db: &Connection, old: &Words) -> rusqlite::Result<Words> {
    let decks: Vec<Deck> = db::decoded(db, "SELECT deck FROM decks", [])?;
    let marks = decks.iter().filter(|deck| deck.complete).flat_map(|deck| deck.id.marks());
    let count: usize = db.query_row("SELECT count(*) FROM terms", [], |row| row.get(0))?;
    let (mut terms, mut outcome) = (db.prepare("SELECT term FROM terms")?, Ok(()));
    let terms = terms.query_map([], |row| row.get::<_, String>(0))?;
    let terms = terms.map_while(|term| term.map_err(|error| outcome = Err(error)).ok());
    let words = old.refilled(count + 3 * decks.len(), &mut marks.chain(terms));
    outcome.map(|()| words)
}

/// Has FTS5 rewrite the parts that are largely of deleted cards, which frees their pages.
fn shrink(db: &Connection) -> rusqlite::Result<()> {
    if !db.prepare("SELECT 1 FROM cards")?.exists([])? {
        db.execute("INSERT INTO texts (texts) VALUES ('delete-all')", [])?;
    }
    loop {
        let before = db.total_changes();
        db.execute("INSERT INTO texts (texts, rank) VALUES ('merge', 500)", [])?;
        // The command itself counts as one change.
        if db.total_changes() - before < 2 {
            return Ok(());
        }
    }
}

/// The cards of some decks, as a question reads them.
struct Cards<'a> {
    db: &'a Connection,
    decks: BTreeMap<i64, Deck>,
}

impl nines_index::Shelf for Cards<'_> {
    type Error = rusqlite::Error;

    fn totals(&self) -> rusqlite::Result<(u64, u64)> {
        let sum = |part: fn(&Deck) -> u64| self.decks.values().map(part).sum();
        Ok((sum(|deck| deck.cards), sum(|deck| deck.length)))
    }

    /// A card's uses come together, so they are counted as they pass, and never sorted.
    fn postings(&self, term: &str) -> rusqlite::Result<Vec<Posting>> {
        let mut uses = self.db.prepare_cached("SELECT doc FROM uses WHERE term = ?")?;
        let mut counts = Vec::<(u64, u32)>::new();
        for card in uses.query_map([term], |row| row.get(0))? {
            match (card?, counts.last_mut()) {
                (card, Some((last, count))) if card == *last => *count += 1,
                (card, _) => counts.push((card, 1)),
            }
        }
        let mut cards =
            self.db.prepare_cached("SELECT deck, length FROM cards WHERE number = ?")?;
        let mut postings = Vec::new();
        for (card, count) in counts {
            let (deck, length) = cards.query_row([card], |row| Ok((row.get(0)?, row.get(1)?)))?;
            postings.extend(self.decks.get(&deck).map(|_| Posting { card, count, length }));
        }
        Ok(postings)
    }

    fn file(&self, card: u64) -> rusqlite::Result<File> {
        let query = "SELECT deck, path, name, size FROM cards WHERE number = ?";
        self.db.prepare_cached(query)?.query_row([card], |row| {
            let deck = self.decks.get(&row.get(0)?).ok_or(rusqlite::Error::QueryReturnedNoRows)?;
            Ok(File {
                item: wire::encode(&Link { form: deck.form, root: deck.id.root }),
                path: row.get(1)?,
                name: row.get(2)?,
                size: row.get::<_, i64>(3)? as u64,
            })
        })
    }
}
