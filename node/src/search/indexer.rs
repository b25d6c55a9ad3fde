//! The indexer: reads each public item of this member's into a deck, and yields to all other work.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use nines_archive::Archive;
use nines_codec::BlobId;
use nines_index::{Card, SNIFF_BYTES};

use super::deck::Draft;
use super::{Finder, document};
use crate::catalog::Item;
use crate::error::{Error, Result};
use crate::fetch::reader::Blobs;
use crate::proto::cards::CardSetId;
use crate::proto::contract::{About, Contract, Kind, Label};
use crate::proto::link::Form;
use crate::runtime::{self, Bridge, Instant, Worker, blocking, next_pass};

/// An item up to these bytes and files is indexed in moments.
const SMALL_LEN: u64 = 16 << 20;
const SMALL_FILES: u64 = 1000;
/// How long the indexer works before it gives way to a fetch again.
const TURN: Duration = Duration::from_millis(100);
/// How often a waiting `publish` looks at the indexer's progress.
const LOOK: Duration = Duration::from_millis(100);

/// Where the indexer is with an item.
#[derive(Clone, Copy)]
pub(super) enum Reading {
    /// It has passed files of this many bytes.
    At(u64),
    /// It gave up on this deck at that time, and tries again a round later.
    Failed(CardSetId, Instant),
}

/// The form and the description of a contract's item, if it is public.
pub(super) fn public(contract: &Contract) -> Option<(Form, &About)> {
    let Label::Public(about) = contract.label()? else { return None };
    match about.kind {
        Kind::Published(form @ (Form::File | Form::Folder)) => Some((form, about)),
        _ => None,
    }
}

impl Finder {
    /// Indexes the items that are `small`, or the others, as they are published. Each kind has a
    /// worker, so that a small item never waits for a large one.
    pub(crate) async fn index_items(self, small: bool, worker: Worker) {
        let (mut signed, mut dropped) =
            (self.storage.ledger.changed.subscribe(), self.index.changed().subscribe());
        let (mut published, mut not_before, mut stale) =
            (self.published.subscribe(), Instant::now(), true);
        loop {
            let round = self.config.borrow().estimate_interval;
            let mut unread = Vec::new();
            worker.idle();
            tokio::select! {
                Ok(root) = published.recv() => unread = self.unread(self.catalog.item(root), small, round),
                () = signed.notified(), if !stale => stale = true,
                () = dropped.notified(), if !stale => stale = true,
                () = runtime::sleep(round), if !stale => stale = true,
                () = runtime::sleep_until(not_before), if stale => {
                    let (finder, began) = (self.clone(), Instant::now());
                    unread = blocking(move || finder.unread(finder.catalog.items(), small, round)).await;
                    (not_before, stale) = (next_pass(began), false);
                }
            }
            for deck in unread {
                worker.doing("reading files");
                let indexed = self.index_in_background(deck).await;
                match indexed {
                    Ok(()) | Err(Error::Cancelled) => drop(self.reading.lock().remove(&deck.root)),
                    Err(error) => self.give_up(deck, &error, &worker),
                }
            }
        }
    }

    /// Has an item indexed without waiting for the next pass over all of them.
    pub(crate) fn index_soon(&self, root: BlobId) {
        let _ = self.published.send(root);
    }

    fn give_up(&self, deck: CardSetId, error: &Error, worker: &Worker) {
        self.reading.lock().insert(deck.root, Reading::Failed(deck, Instant::now()));
        worker.failed(format_args!("search does not find all of {} yet: {error}", deck.root));
    }

    /// The deck that an item of this member's should have, if it is public.
    fn own_deck(&self, item: &Item) -> Option<CardSetId> {
        let entry = self.storage.ledger.entry(item.root.id, self.roster.me())?;
        let is_public = matches!(item.about.kind, Kind::Published(Form::File | Form::Folder));
        let deck =
            CardSetId { root: item.root.id, publisher: entry.publisher, sequence: entry.sequence };
        (item.own && is_public && entry.is_root).then_some(deck)
    }

    fn is_complete(&self, deck: CardSetId) -> bool {
        self.index.deck(deck).is_some_and(|deck| deck.complete)
    }

    fn failed_at(&self, deck: CardSetId) -> Option<Instant> {
        match self.reading.lock().get(&deck.root) {
            Some(&Reading::Failed(failed, time)) if failed == deck => Some(time),
            _ => None,
        }
    }

    fn unread(
        &self,
        items: impl IntoIterator<Item = Item>,
        small: bool,
        round: Duration,
    ) -> Vec<CardSetId> {
        let is_small = |about: &About| about.size <= SMALL_LEN && about.files <= SMALL_FILES;
        let items = items.into_iter().filter(|item| is_small(&item.about) == small);
        let rested = |deck| self.failed_at(deck).is_none_or(|time| time.elapsed() >= round);
        let decks = items.filter_map(|item| self.own_deck(&item));
        decks.filter(|&deck| !self.is_complete(deck) && rested(deck)).collect()
    }

    async fn index_in_background(&self, deck: CardSetId) -> Result<()> {
        let (finder, blobs) = (self.clone(), Blobs::new(&self.fetcher));
        runtime::background("indexer", move || finder.index_item(deck, &blobs)).await?
    }

    /// Makes the cards that the deck still lacks: the item's own, and then one for each file in it.
    fn index_item(&self, id: CardSetId, blobs: &Blobs) -> Result<()> {
        let contract = self.storage.ledger.contract(id.root, id.publisher)?;
        let contract = contract.filter(|contract| CardSetId::of(contract) == id);
        let contract = contract.as_ref().ok_or(Error::Cancelled)?;
        let (form, about) = public(contract).ok_or(io::Error::from(io::ErrorKind::InvalidData))?;
        let (sheets, cards) = self.index.deck(id).map_or((0, 0), |deck| (deck.sheets, deck.cards));
        let (draft, turn) = (Draft::default(), Instant::now());
        let mut scribe = Scribe { finder: self, contract, form, sheets, draft, turn };
        let (name, root) = (String::from_utf8_lossy(&about.name), contract.blob);
        if form == Form::File {
            let bytes = |range, mut to: &mut dyn Write| {
                Ok(io::copy(&mut blobs.reader(root, range), &mut to).map(drop)?)
            };
            scribe.add(card(b"", &name, root.size, &about.tags, &[], &bytes)?, 0)?;
            return scribe.close(true);
        }
        if cards == 0 {
            let own = Card::new(b"", &name, about.size, &about.tags, "");
            scribe.add(own.map_err(io::Error::other)?, 0)?;
        }
        let (archive, mut done) = (Archive::open(blobs, root, None)?, 0);
        archive.skim(cards.saturating_sub(1), |file, start| {
            let name = file.path().file_name().unwrap_or_default().to_string_lossy();
            let bytes = |range, to: &mut dyn Write| Ok(archive.read(file, range, to)?);
            let path = file.path().as_os_str().as_bytes();
            done += file.size();
            Ok(scribe.add(card(path, &name, file.size(), &about.tags, start, &bytes)?, done)?)
        })?;
        scribe.close(true)
    }

    /// Waits until an item of this member's has its whole deck. It gives `None` for one that is not
    /// public, has been withdrawn, or cannot be read.
    pub(super) async fn indexed(
        &self,
        root: BlobId,
        progress: impl Fn(u64) -> Result<()>,
    ) -> Result<Option<CardSetId>> {
        let mut changed = self.index.changed().subscribe();
        loop {
            let Some(item) = self.catalog.item(root) else { return Ok(None) };
            let deck = self.own_deck(&item).filter(|&deck| self.failed_at(deck).is_none());
            if deck.is_none_or(|deck| self.is_complete(deck)) {
                return Ok(deck);
            }
            if let Some(&Reading::At(done)) = self.reading.lock().get(&root) {
                progress(done)?;
            }
            let _ = runtime::timeout(LOOK, changed.notified()).await;
        }
    }
}

/// The card of a file of which some `start` is at hand.
fn card(
    path: &[u8],
    name: &str,
    size: u64,
    tags: &[String],
    start: &[u8],
    bytes: document::Bytes,
) -> Result<Card> {
    let (mut sniffed, enough) = (Vec::new(), 0..size.min(SNIFF_BYTES as u64));
    let start = if (start.len() as u64) < enough.end {
        bytes(enough, &mut sniffed)?;
        &sniffed
    } else {
        start
    };
    let text = document::text(name, size, start, bytes)?;
    Ok(Card::new(path, name, size, tags, &text).map_err(io::Error::other)?)
}

/// Writes the cards of one deck on sheets.
struct Scribe<'a> {
    finder: &'a Finder,
    contract: &'a Contract,
    form: Form,
    sheets: u32,
    draft: Draft,
    turn: Instant,
}

impl Scribe<'_> {
    fn add(&mut self, card: Card, done: u64) -> Result<()> {
        if self.draft.is_full() {
            self.close(false)?;
        }
        self.draft.push(card);
        if self.turn.elapsed() > TURN {
            self.finder.reading.lock().insert(self.contract.blob.id, Reading::At(done));
            self.yield_to_fetches()?;
            self.turn = Instant::now();
        }
        Ok(())
    }

    /// It fails if the node is stopping, or the contract has been changed or withdrawn.
    fn yield_to_fetches(&self) -> Result<()> {
        let priority = self.finder.priority.clone();
        let pause = runtime::spawn(async move { priority.yield_to_fetches().await });
        Bridge::current().wait(pause).map_err(|_| Error::Cancelled)?;
        let Contract { blob, publisher, sequence, .. } = *self.contract;
        let entry = self.finder.storage.ledger.entry(blob.id, publisher);
        entry.filter(|entry| entry.sequence == sequence).map(drop).ok_or(Error::Cancelled)
    }

    fn close(&mut self, last: bool) -> Result<()> {
        let (Finder { index, storage, .. }, id) = (self.finder, CardSetId::of(self.contract));
        let sheet = std::mem::take(&mut self.draft).sign(&storage.me, id, self.sheets, last)?;
        self.sheets += 1;
        // The index may have started afresh meanwhile.
        let deck = index.add(self.contract, self.form, &sheet, None)?;
        deck.filter(|deck| deck.sheets == self.sheets).map(drop).ok_or(Error::Cancelled)
    }
}
