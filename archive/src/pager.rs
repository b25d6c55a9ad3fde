//! Cuts records into pages, at points that depend only on the path and the offset. So a change in
//! one folder leaves the other pages as they were, and they are not stored again.

use std::collections::BTreeSet;
use std::mem;
use std::path::Path;

use nines_codec::BlobRef;
use nines_platform::path::inner_bytes;

use crate::manifest::{Format, MAX_PAGE_LEN, MAX_PAGE_RECORDS, Position, Record};
use crate::packs::{Packs, Slot, find};
use crate::piece::Keys;
use crate::root::{Location, PageRef, Root};
use crate::{ChunkName, Result, Role, Sink, Summary};

/// The mean number of small files in a page, which then takes 25 kB.
const PAGE_FILES: u64 = 512;
/// The same for the smallest snapshot.
const FEWEST_PAGE_FILES: u64 = 8;

pub(crate) struct Pager<'a, 'b, S: Sink> {
    keys: &'a Keys,
    pub(crate) packs: &'a mut Packs<'b, S>,
    format: Format,
    /// One entry in this many starts a page.
    odds: u64,
    /// Bytes before which no page ends, and up to which an only page goes into the root.
    min_len: usize,
    /// A snapshot's top entry, which changes with any name in it, and so is kept in the root.
    top: Option<Vec<u8>>,
    start: Position,
    page: Vec<u8>,
    records: usize,
    pages: Vec<(Position, Option<ChunkName>, Slot)>,
    data: BTreeSet<BlobRef>,
}

impl<'a, 'b, S: Sink> Pager<'a, 'b, S> {
    /// Each snapshot stores its list of pages and those that have changed. The sum is least if a
    /// page has about the square root of all `entries`.
    pub(crate) fn new(
        keys: &'a Keys,
        packs: &'a mut Packs<'b, S>,
        format: Format,
        entries: u64,
    ) -> Self {
        let square_root = 1u64 << (entries.max(1).ilog2() / 2);
        let (odds, min_len) = match format {
            Format::ByPlace => (PAGE_FILES, 8 << 10),
            Format::ByName => (square_root.clamp(FEWEST_PAGE_FILES, PAGE_FILES), 512),
        };
        let (top, start, page, pages, data) = Default::default();
        Self { keys, packs, format, odds, min_len, top, start, page, records: 0, pages, data }
    }

    pub(crate) fn push(&mut self, path: &Path, record: Record) -> Result<()> {
        let (offset, blob) = match &record {
            Record::Entry(entry) => (Some(0), entry.blob()),
            // Offset 0 stands for the entry, so a page cannot start with that extent.
            Record::Extent(extent) => {
                ((extent.offset > 0).then_some(extent.offset), Some(extent.place.pack))
            }
        };
        let follows_top = self.records == 1 && self.start == Position::default();
        if follows_top && offset == Some(0) && self.format == Format::ByName {
            self.top = Some(mem::take(&mut self.page));
            (self.start, self.records) = (Position::new(path, 0), 0);
        } else if let Some(offset) = offset
            && self.ends_before(path, offset)
        {
            self.store(Position::new(path, offset))?;
        }
        self.data.extend(blob);
        self.format.put(&mut self.page, record);
        self.records += 1;
        Ok(())
    }

    fn ends_before(&self, path: &Path, offset: u64) -> bool {
        let mut hasher = self.keys.boundaries();
        let mut dice = [0; 8];
        hasher.update(&inner_bytes(path)).update(&offset.to_le_bytes());
        hasher.finalize_xof().fill(&mut dice);
        let lucky = u64::from_le_bytes(dice).is_multiple_of(self.odds);
        let full = self.page.len() > MAX_PAGE_LEN / 2 || self.records > MAX_PAGE_RECORDS / 2;
        full || (lucky && self.page.len() > self.min_len)
    }

    fn store(&mut self, next: Position) -> Result<()> {
        let page = mem::take(&mut self.page);
        let name = self.packs.index.map(|_| self.keys.page_name(&page));
        let slot = match find(self.packs.index, name)? {
            Some(place) => Slot::Old(place),
            None => self.packs.add(Role::Metadata, name, &self.keys.store(page)?)?,
        };
        self.pages.push((mem::replace(&mut self.start, next), name, slot));
        self.records = 0;
        Ok(())
    }

    /// Gives the root, and all other blobs.
    pub(crate) fn finish(mut self, summary: Summary) -> Result<(Root, Vec<(BlobRef, Role)>)> {
        let top = |page| PageRef { start: Position::default(), location: Location::Inline(page) };
        let (mut pages, mut metadata) = (Vec::from_iter(self.top.take().map(top)), BTreeSet::new());
        if self.pages.is_empty() && self.page.len() <= self.min_len {
            pages.push(PageRef { start: self.start, location: Location::Inline(self.page) });
        } else {
            self.store(Position::default())?;
            self.packs.close()?;
        }
        for (start, name, slot) in self.pages {
            let (place, name) =
                (self.packs.place(slot), name.filter(|_| self.format == Format::ByName));
            metadata.insert(place.pack);
            pages.push(PageRef {
                start,
                location: name.map_or(Location::Packed(place), Location::Named),
            });
        }
        let (format, data, metadata) =
            (self.format, Vec::from_iter(self.data), Vec::from_iter(metadata));
        let mut root = Root { format, summary, data, metadata, pages };
        let blobs = root.blobs().collect();
        if format == Format::ByName {
            (root.data, root.metadata) = Default::default();
        }
        Ok((root, blobs))
    }
}
