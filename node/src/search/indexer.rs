//! The indexer: makes the card set of each public item that this member publishes, at a lower
//! priority than all other work.

use std::io::{self, Write};
use std::time::Duration;

use nines_archive::Archive;
use nines_codec::BlobId;
use nines_index::{Card, SNIFF_BYTES};
use nines_platform::path::inner_bytes;

use super::pages::PageBuilder;
use super::{Finder, document};
use crate::catalog::Item;
use crate::error::{Error, Result};
use crate::fetch::reader::Blobs;
use crate::proto::cards::CardSetId;
use crate::proto::contract::{About, Contract, Kind};
use crate::proto::link::Form;
use crate::runtime::{self, Bridge, Instant, Worker, blocking, next_pass};

/// An item with at most this many bytes and files is small: it is indexed in moments.
const SMALL_LEN: u64 = 16 << 20;
const SMALL_FILES: u64 = 1000;
/// How long the indexer works before it gives way to a fetch again.
const TIME_SLICE: Duration = Duration::from_millis(100);
/// How often a waiting `publish` looks at the indexer's progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// How far the indexer is with an item.
#[derive(Clone, Copy)]
pub(super) enum Reading {
    /// The indexer has read files of this many bytes in all.
    At(u64),
    /// The indexer failed on this card set at this time, and tries again a round later.
    Failed(CardSetId, Instant),
}

/// The form and the description of a contract's item, if it is public.
pub(super) fn public(contract: &Contract) -> Option<(Form, &About)> {
    contract.label()?.public()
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
            for set in unread {
                worker.doing("reading files");
                let indexed = self.index_in_background(set).await;
                match indexed {
                    Ok(()) | Err(Error::Cancelled) => drop(self.reading.lock().remove(&set.root)),
                    Err(error) => self.give_up(set, &error, &worker),
                }
            }
        }
    }

    /// Has an item indexed without waiting for the next pass over all of them.
    pub(crate) fn index_soon(&self, root: BlobId) {
        let _ = self.published.send(root);
    }

    fn give_up(&self, set: CardSetId, error: &Error, worker: &Worker) {
        self.reading.lock().insert(set.root, Reading::Failed(set, Instant::now()));
        worker.failed(format_args!("search does not find all of {} yet: {error}", set.root));
    }

    /// The card set that an item of this member's should have, if it is public.
    fn own_set(&self, item: &Item) -> Option<CardSetId> {
        let entry = self.storage.ledger.entry(item.root.id, self.roster.me())?;
        let is_public = matches!(item.about.kind, Kind::Published(Form::File | Form::Folder));
        let set =
            CardSetId { root: item.root.id, publisher: entry.publisher, sequence: entry.sequence };
        (item.own && is_public && entry.is_root).then_some(set)
    }

    fn is_complete(&self, set: CardSetId) -> bool {
        self.index.set(set).is_some_and(|set| set.complete)
    }

    fn failed_at(&self, set: CardSetId) -> Option<Instant> {
        match self.reading.lock().get(&set.root) {
            Some(&Reading::Failed(failed, time)) if failed == set => Some(time),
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
        let retry_is_due = |set| self.failed_at(set).is_none_or(|time| time.elapsed() >= round);
        let sets = items.filter_map(|item| self.own_set(&item));
        sets.filter(|&set| !self.is_complete(set) && retry_is_due(set)).collect()
    }

    async fn index_in_background(&self, set: CardSetId) -> Result<()> {
        let (finder, blobs) = (self.clone(), Blobs::new(&self.fetcher));
        runtime::background("indexer", move || finder.index_item(set, &blobs)).await?
    }

    /// Makes the cards that the card set still lacks: the item's own, and then one for each file in
    /// it.
    fn index_item(&self, id: CardSetId, blobs: &Blobs) -> Result<()> {
        let contract = self.storage.ledger.contract(id.root, id.publisher)?;
        let contract = contract.filter(|contract| CardSetId::of(contract) == id);
        let contract = contract.as_ref().ok_or(Error::Cancelled)?;
        let (form, about) = public(contract).ok_or(io::Error::from(io::ErrorKind::InvalidData))?;
        let (pages, cards) = self.index.set(id).map_or((0, 0), |set| (set.pages, set.cards));
        let (builder, slice_began) = (PageBuilder::default(), Instant::now());
        let mut writer = PageWriter { finder: self, contract, form, pages, builder, slice_began };
        let (name, root) = (String::from_utf8_lossy(&about.name), contract.blob);
        if form == Form::File {
            let bytes = |range, mut to: &mut dyn Write| {
                Ok(io::copy(&mut blobs.reader(root, range), &mut to).map(drop)?)
            };
            writer.add(card(b"", &name, root.size, &about.tags, &[], &bytes)?, 0)?;
            return writer.close(true);
        }
        if cards == 0 {
            let own = Card::new(b"", &name, about.size, &about.tags, "");
            writer.add(own.map_err(io::Error::other)?, 0)?;
        }
        let (archive, mut done) = (Archive::open(blobs, root, None)?, 0);
        archive.skim(cards.saturating_sub(1), |file, start| {
            let name = file.path().file_name().unwrap_or_default().to_string_lossy();
            let bytes = |range, to: &mut dyn Write| Ok(archive.read(file, range, to)?);
            let path = &*inner_bytes(file.path());
            done += file.size();
            Ok(writer.add(card(path, &name, file.size(), &about.tags, start, &bytes)?, done)?)
        })?;
        writer.close(true)
    }

    /// Waits until an item of this member's has its whole card set. It gives `None` for one that is
    /// not public, has been withdrawn, or cannot be read.
    pub(super) async fn indexed(
        &self,
        root: BlobId,
        progress: impl Fn(u64) -> Result<()>,
    ) -> Result<Option<CardSetId>> {
        let mut changed = self.index.changed().subscribe();
        loop {
            let Some(item) = self.catalog.item(root) else { return Ok(None) };
            let set = self.own_set(&item).filter(|&set| self.failed_at(set).is_none());
            if set.is_none_or(|set| self.is_complete(set)) {
                return Ok(set);
            }
            if let Some(&Reading::At(done)) = self.reading.lock().get(&root) {
                progress(done)?;
            }
            let _ = runtime::timeout(PROGRESS_INTERVAL, changed.notified()).await;
        }
    }
}

/// The card of a file whose first bytes, `start`, have been read already. There may be none.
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

/// Collects the cards of one set into pages, and signs and stores each page.
struct PageWriter<'a> {
    finder: &'a Finder,
    contract: &'a Contract,
    form: Form,
    pages: u32,
    builder: PageBuilder,
    slice_began: Instant,
}

impl PageWriter<'_> {
    fn add(&mut self, card: Card, done: u64) -> Result<()> {
        if self.builder.is_full() {
            self.close(false)?;
        }
        self.builder.push(card);
        if self.slice_began.elapsed() > TIME_SLICE {
            self.finder.reading.lock().insert(self.contract.blob.id, Reading::At(done));
            self.yield_to_fetches()?;
            self.slice_began = Instant::now();
        }
        Ok(())
    }

    /// Waits while a fetch is running. Fails if the node is stopping, or the contract has been
    /// changed or withdrawn.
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
        let page = std::mem::take(&mut self.builder).sign(&storage.me, id, self.pages, last)?;
        self.pages += 1;
        // The index may have been emptied after damage meanwhile, and then it has not taken this
        // page.
        let set = index.add(self.contract, self.form, &page, None)?;
        set.filter(|set| set.pages == self.pages).map(drop).ok_or(Error::Cancelled)
    }
}
