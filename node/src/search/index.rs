//! The index: the card sets that this member keeps, in an FTS5 database of their own.
//!
//! The database can always be rebuilt. If it is lost, this member reads its own files again, and
//! the other keepers see from its words filter that it lacks their sets.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nines_index::{Answer, Filter, Likeness, Question, Words};
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Transaction};
use serde::{Deserialize, Serialize};

use super::cards::Cards;
use super::pages::CardPage;
use crate::error::{Error, Result};
use crate::home::Home;
use crate::proto::cards::CardSetId;
use crate::proto::contract::Contract;
use crate::proto::link::Form;
use crate::proto::wire;
use crate::runtime::Signal;
use crate::storage::db;
use crate::storage::store::Store;

const VERSION: u32 = 1;

/// The table `decks` has the card sets, and `sheets` their pages: the names are part of the format.
/// Numbers are never used twice, so a listing can continue from a card's number.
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
    /// Every change, to the database or to the fields below, is made under this lock.
    writer: Mutex<Connection>,
    sets: Mutex<BTreeMap<CardSetId, CardSet>>,
    words: Mutex<Words>,
    saved_words: Mutex<Words>,
    /// The words filter and the database file may still have terms of card sets that were removed.
    untidy: AtomicBool,
    damaged: AtomicBool,
    changed: Signal,
}

/// What this member has of one card set.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct CardSet {
    pub(super) id: CardSetId,
    pub(super) form: Form,
    number: i64,
    pub(super) pages: u32,
    pub(super) complete: bool,
    pub(super) cards: u64,
    pub(super) length: u64,
    /// The bytes that the set takes of the quota.
    cost: u64,
}

impl Index {
    /// Opens the index, and charges the store for it. A damaged one is deleted.
    pub(crate) fn open(home: &Home, store: Store) -> Result<Self> {
        let path = home.join("search.db");
        let load = || {
            let db = connect(&path)?;
            let sets: Vec<CardSet> = db::decoded(&db, "SELECT deck FROM decks", [])?;
            let saved =
                db.query_row("SELECT filter FROM words", [], |row| row.get(0)).optional()?;
            let filter = saved.and_then(|saved: Vec<u8>| Filter::decode(&saved).ok());
            Ok((db, sets, Words::from(filter.unwrap_or_default())))
        };
        let loaded = match load() {
            Err(error) if db::is_damage(&error) => delete(&path).and_then(|()| load()),
            loaded => loaded,
        };
        // On a full disk the database cannot be opened. The node must still run, so it starts with
        // an empty one in memory, which `tidy` replaces later.
        let (damaged, (db, sets, words)) = match loaded {
            Err(Error::Database(_)) => {
                (true, (Connection::open_in_memory()?, Vec::new(), Words::default()))
            }
            loaded => (false, loaded?),
        };
        store.charge_cards(sets.iter().map(|set| set.cost).sum(), u64::MAX);
        Ok(Self(Arc::new(Inner {
            path,
            store,
            writer: Mutex::new(db),
            sets: Mutex::new(sets.into_iter().map(|set| (set.id, set)).collect()),
            saved_words: Mutex::new(words.clone()),
            words: Mutex::new(words),
            untidy: true.into(),
            damaged: damaged.into(),
            changed: Signal::default(),
        })))
    }

    /// The words filter: the terms of all cards, their starts, and the markers of the complete card sets.
    pub(crate) fn words(&self) -> Words {
        self.0.words.lock().clone()
    }

    /// Signals when a card set is complete or removed, or the database is found damaged.
    pub(super) fn changed(&self) -> &Signal {
        &self.0.changed
    }

    pub(super) fn set(&self, id: CardSetId) -> Option<CardSet> {
        self.0.sets.lock().get(&id).copied()
    }

    /// Every card set, with whether a later set of the same item has replaced it.
    pub(super) fn sets(&self) -> Vec<(CardSet, bool)> {
        let sets = self.0.sets.lock();
        let replaced = |set: &CardSet| {
            let mut later = sets.range(set.id..=CardSetId { sequence: u64::MAX, ..set.id }).skip(1);
            later.any(|(_, later)| later.complete || !set.complete)
        };
        sets.values().map(|set| (*set, replaced(set))).collect()
    }

    /// Whether this member has the whole of a later card set of the same item.
    pub(super) fn is_outdated(&self, id: CardSetId) -> bool {
        let later = id..=CardSetId { sequence: u64::MAX, ..id };
        self.0.sets.lock().range(later).any(|(&other, set)| other != id && set.complete)
    }

    pub(super) fn contract(&self, set: &CardSet) -> Result<Contract> {
        let query = "SELECT contract FROM decks WHERE number = ?";
        self.read(|db| db::decoded(db, query, [set.number]))?.pop().ok_or(Error::Cancelled)
    }

    /// A page as its publisher signed it.
    pub(super) fn page(&self, set: &CardSet, number: u32) -> Result<Vec<u8>> {
        let query = "SELECT signed FROM sheets WHERE deck = ? AND number = ?";
        self.read(|db| db.query_row(query, (set.number, number), |row| row.get(0)).optional())?
            .ok_or(Error::Cancelled)
    }

    /// Adds a page if it is the card set's next, and returns the set as it then is. With a `quota`
    /// the page is charged to the store, and `None` means that there is no room.
    pub(super) fn add(
        &self,
        contract: &Contract,
        form: Form,
        page: &CardPage,
        quota: Option<u64>,
    ) -> Result<Option<CardSet>> {
        let (mut db, id) = (self.0.writer.lock(), CardSetId::of(contract));
        let empty = CardSet {
            id,
            form,
            number: 0,
            pages: 0,
            complete: false,
            cards: 0,
            length: 0,
            cost: 0,
        };
        let mut set = self.set(id).unwrap_or(empty);
        if set.complete || set.pages != page.number {
            return Ok(Some(set));
        }
        let cost = quota.map_or(0, |_| page.cost());
        if quota.is_some_and(|quota| !self.0.store.charge_cards(cost, quota)) {
            return Ok(None);
        }
        set.cost += cost;
        let inserted = db.transaction().and_then(|db| insert(db, &mut set, contract, page));
        self.checked(inserted).inspect_err(|_| self.0.store.refund_cards(cost))?;

        let markers = set.complete.then(|| id.markers());
        let terms = page.cards.iter().flat_map(|card| card.terms().map(|(term, _)| term));
        let terms = BTreeSet::from_iter(terms);
        let starts = BTreeSet::from_iter(terms.iter().flat_map(|term| Likeness::starts(term)));
        let markers = markers.iter().flatten().chain(&starts).map(String::as_str);
        let words = match self.words().with(&mut terms.into_iter().chain(markers)) {
            Some(words) => Ok(words),
            None => self.checked(all_words(&db, &self.words())),
        };
        // The filter is updated first, since callers gossip it as soon as they see that the set is
        // complete.
        let words = words.map(|words| *self.0.words.lock() = words);
        self.0.sets.lock().insert(id, set);
        if set.complete {
            self.0.changed.notify();
        }
        words.inspect_err(|_| self.0.untidy.store(true, Relaxed)).map(|()| Some(set))
    }

    /// Removes card sets, and gives their space back to the store.
    pub(super) fn remove(&self, ids: &[CardSetId]) -> Result<()> {
        let mut db = self.0.writer.lock();
        let sets: Vec<_> = ids.iter().filter_map(|&id| self.set(id)).collect();
        let removed = db.transaction().and_then(|db| {
            for CardSet { number, .. } in &sets {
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
        self.checked(removed).map(|()| self.forget(&sets))
    }

    fn forget(&self, sets: &[CardSet]) {
        for set in sets {
            self.0.sets.lock().remove(&set.id);
            self.0.store.refund_cards(set.cost);
            self.0.untidy.store(true, Relaxed);
            self.0.changed.notify();
        }
    }

    /// Replaces a damaged database with an empty one, clears the terms of removed card sets, and
    /// saves the words filter.
    pub(super) fn tidy(&self) -> Result<()> {
        let mut db = self.0.writer.lock();
        if self.0.damaged.load(Relaxed) {
            *db = Connection::open_in_memory()?;
            let sets: Vec<_> = self.0.sets.lock().values().copied().collect();
            self.forget(&sets);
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

    /// Answers a question from the card sets that are `in_force`.
    pub(super) fn answer(
        &self,
        (question, is_loose): (&Question, bool),
        in_force: impl Fn(CardSetId) -> bool,
    ) -> Result<Answer> {
        let sets = self.sets().into_iter().filter(|(set, gone)| !gone && in_force(set.id));
        let sets = sets.map(|(set, _)| (set.number, set)).collect();
        self.read(|db| question.answer(&Cards { db, sets, is_loose }))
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
    db::Db::delete(path)
}

fn insert(
    db: Transaction,
    set: &mut CardSet,
    contract: &Contract,
    page: &CardPage,
) -> rusqlite::Result<()> {
    if set.pages == 0 {
        let mut insert = db.prepare_cached("INSERT INTO decks (contract) VALUES (?)")?;
        set.number = insert.insert([wire::encode(contract)])?;
    }
    let row = (set.number, page.number, &page.signed);
    db.prepare_cached("INSERT INTO sheets VALUES (?, ?, ?)")?.execute(row)?;
    let mut cards = db.prepare_cached("INSERT INTO cards VALUES (NULL, ?, ?, ?, ?, ?)")?;
    let mut numbers = Vec::new();
    for card in &page.cards {
        let row = (set.number, card.length(), card.path(), card.name(), card.size() as i64);
        numbers.push(cards.insert(row)?);
        (set.cards, set.length) = (set.cards + 1, set.length + u64::from(card.length()));
    }
    // The texts are inserted in a loop of their own, because FTS5 flushes its buffer whenever
    // another statement comes between.
    let mut texts = db.prepare_cached("INSERT INTO texts (rowid, text) VALUES (?, ?)")?;
    for (number, card) in numbers.iter().zip(&page.cards) {
        texts.execute((number, card.indexed_text()))?;
    }
    drop((cards, texts));
    (set.pages, set.complete) = (set.pages + 1, page.last);
    let row = (wire::encode(set), set.number);
    db.prepare_cached("UPDATE decks SET deck = ? WHERE number = ?")?.execute(row)?;
    db.commit()
}

/// The filter of all that is in the database, of the size of the `old` one if that suits.
fn all_words(db: &Connection, old: &Words) -> rusqlite::Result<Words> {
    let sets: Vec<CardSet> = db::decoded(db, "SELECT deck FROM decks", [])?;
    let markers = sets.iter().filter(|set| set.complete).flat_map(|set| set.id.markers());
    let (mut query, mut outcome) = (db.prepare("SELECT term FROM terms")?, Ok(()));
    let (mut count, mut starts) = (3 * sets.len(), BTreeSet::new());
    for term in query.query_map([], |row| row.get::<_, String>(0))? {
        starts.extend(Likeness::starts(&term?));
        count += 1;
    }
    let terms = query.query_map([], |row| row.get::<_, String>(0))?;
    let terms = terms.map_while(|term| term.map_err(|error| outcome = Err(error)).ok());
    let words = old.refilled(count + starts.len(), &mut markers.chain(starts).chain(terms));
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
