//! Works out which copy of each chunk the snapshots rely on, and so which packs they need.

use std::collections::{BTreeMap, BTreeSet};

use nines_archive::{Archive, ChunkName};
use nines_codec::BlobId;

use super::index::Ranking;
use super::{Cache, Keeper};
use crate::catalog::chunks::{Chunks, Number};
use crate::catalog::{Grade, Item, Parts, Reading};
use crate::error::Result;

/// Chunks whose packs are remembered at a time.
const KNOWN_CHUNKS: usize = 50_000;

/// Packs are named by their places in the ranking.
#[derive(Default)]
pub(super) struct Census {
    pub(super) parts: Vec<(Item, Parts)>,
    /// The offset and length of each piece that is relied on.
    pub(super) live: BTreeMap<usize, BTreeMap<u64, u32>>,
    /// Packs with a live piece that a later pack has too, and that are only waiting for that.
    pub(super) moving: BTreeSet<usize>,
    /// Packs with another copy of a live piece that is not yet sure to last.
    pub(super) spares: BTreeSet<usize>,
    /// Packs that a snapshot needs as they are, since it names places or could not be read.
    pub(super) fixed: BTreeSet<BlobId>,
}

/// What a page or a snapshot relies on.
#[derive(Clone)]
struct Reliance {
    packs: BTreeSet<usize>,
    reading: Reading,
}

struct Counter<'a> {
    keeper: &'a Keeper,
    ranking: &'a Ranking,
    ranks: BTreeMap<Number, usize>,
    /// Snapshots share most pages, and each is read once.
    pages: BTreeMap<ChunkName, Reliance>,
    /// A page that has changed has mostly the chunks that it had.
    chunks: BTreeMap<ChunkName, Option<usize>>,
    census: Census,
}

impl Keeper {
    pub(super) fn census(&self, cache: &Cache, ranking: &Ranking) -> Result<Census> {
        let ranks =
            ranking.packs.iter().enumerate().map(|(rank, it)| (it.pack.number, rank)).collect();
        let mut readable = Vec::from_iter(&ranking.packs);
        readable.sort_by_key(|it| it.is_readable);
        let chunks = Chunks::new(&self.index, readable.iter().map(|it| &it.pack));
        let mut counter = Counter {
            keeper: self,
            ranking,
            ranks,
            pages: BTreeMap::new(),
            chunks: BTreeMap::new(),
            census: Census::default(),
        };
        for item in self.catalog.snapshots() {
            let found = self
                .open(cache, &item)
                .and_then(|it| counter.parts(&item, &it.with_index(&chunks)));
            let found =
                found.inspect_err(|error| tracing::debug!("reading a snapshot: {error}")).ok();
            let known = self.catalog.parts(&item)?.filter(Parts::is_whole);
            let parts = match (found, known) {
                (Some(found), _) if found.reading != Reading::Failed && item.needs_index() => {
                    counter.census.parts.push((item, found));
                    continue;
                }
                (Some(found), None) => found,
                (_, Some(known)) => known,
                // Contracts for these bring them back, if they were withdrawn.
                (None, None) => {
                    let pages = Self::page_packs(ranking, &self.catalog.index_of(&item))
                        .collect::<Vec<_>>();
                    Parts {
                        blobs: [item.root].into_iter().chain(pages).collect(),
                        reading: Reading::Failed,
                    }
                }
            };
            counter.census.fixed.extend(parts.blobs.iter().map(|blob| blob.id));
            counter.census.parts.push((item, parts));
        }
        Ok(counter.census)
    }
}

impl Counter<'_> {
    fn parts(&mut self, item: &Item, archive: &Archive) -> Result<Parts> {
        if !archive.needs_index() {
            return Ok(Parts::whole(&Vec::from_iter(archive.blobs().map(|(blob, _)| blob))));
        }
        let names = Vec::from_iter(archive.page_names());
        let is_new = |&page: &usize| names[page].is_none_or(|name| !self.pages.contains_key(&name));
        let new = Vec::from_iter((0..names.len()).filter(is_new));
        let mut inline = Vec::new();
        for (&page, chunks) in new.iter().zip(archive.chunk_names(new.clone())) {
            let chunks = chunks?;
            let reading = if chunks.is_some() { Reading::Whole } else { Reading::Failed };
            let mut reliance = Reliance { packs: BTreeSet::new(), reading };
            for name in chunks.iter().flatten().chain(&names[page]) {
                match self.pack_of(name)? {
                    Some(pack) => drop(reliance.packs.insert(pack)),
                    None => reliance.reading = reliance.reading.max(Reading::Lacking),
                }
            }
            match names[page] {
                Some(name) => drop(self.pages.insert(name, reliance)),
                None => inline.push(reliance),
            }
        }
        let pages = names.iter().flatten().filter_map(|name| self.pages.get(name)).chain(&inline);
        let packs = BTreeSet::from_iter(pages.clone().flat_map(|page| &page.packs));
        let packs = packs.into_iter().map(|&rank| &self.ranking.packs[rank]);
        let blobs =
            packs.flat_map(|it| it.lister.map(|it| it.blob).into_iter().chain([it.pack.blob]));
        Ok(Parts {
            blobs: [item.root].into_iter().chain(BTreeSet::from_iter(blobs)).collect(),
            reading: pages.map(|page| page.reading).max().unwrap_or(Reading::Whole),
        })
    }

    fn pack_of(&mut self, name: &ChunkName) -> Result<Option<usize>> {
        if let Some(&pack) = self.chunks.get(name) {
            return Ok(pack);
        } else if self.chunks.len() >= KNOWN_CHUNKS {
            self.chunks.clear();
        }
        self.rely_on(name).inspect(|&pack| _ = self.chunks.insert(*name, pack))
    }

    /// Gives the pack with the best copy of a chunk, and keeps the others that may yet be better.
    fn rely_on(&mut self, name: &ChunkName) -> Result<Option<usize>> {
        let copies = self.keeper.index.copies(name)?.into_iter();
        let copies = copies.filter_map(|(pack, at, len)| Some((*self.ranks.get(&pack)?, at, len)));
        let copies = Vec::from_iter(copies);
        let Some(&(rank, at, len)) = copies.iter().max() else { return Ok(None) };
        self.census.live.entry(rank).or_default().insert(at, len);
        let best = &self.ranking.packs[rank];
        for &(other, ..) in copies.iter().filter(|copy| copy.0 != rank) {
            let it = &self.ranking.packs[other];
            let is_later = it.pack.serial > best.pack.serial && it.grade > Grade::Gone;
            let may_be_needed = best.grade == Grade::Gone
                || !best.kept().is_out() && self.keeper.catalog.is_signed(it.pack.blob.id);
            self.census.spares.extend((is_later || may_be_needed).then_some(other));
            self.census.moving.extend(is_later.then_some(rank));
        }
        Ok(Some(rank))
    }
}
