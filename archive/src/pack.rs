//! Puts pieces into packs, and once all packs have their names, writes the pages and the root.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, BufWriter, Write};
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};

use crate::manifest::{Body, Extent, MAX_PAGE_LEN, MAX_PAGE_RECORDS, Position, Record, put};
use crate::piece::Keys;
use crate::root::{Location, PageRef, Root};
use crate::spool::Spool;
use crate::{
    ChunkIndex, ChunkName, Entry, Note, Notes, Place, Progress, Result, Role, Sink, Summary,
};

const PACK_HEADER: &[u8] = b"ninesPK\x01";
/// Bytes at which a pack is closed: few blobs to track, and little to redo after an interruption.
const PACK_LEN: u64 = 16 << 20;
/// Named chunks at which a pack is closed, since they wait in memory until then.
const PACK_CHUNKS: usize = 50_000;
/// Bytes of small pieces that are gathered into one write.
const WRITE_LEN: usize = 128 << 10;
/// The mean number of records in a page: about 500 small files, or 25 kB stored.
const PAGE_RECORDS: u64 = 1024;
/// Bytes up to which an archive's only page goes into its root.
const INLINE_LEN: usize = 8 << 10;

/// An archive that was saved.
#[derive(Clone, Debug)]
pub struct Saved {
    /// The blob that opens it.
    pub root: BlobRef,
    /// All its blobs, old and new, the root first. A committed blob that is not here held only a
    /// file that changed while it was read.
    pub blobs: Vec<(BlobRef, Role)>,
    /// What it holds.
    pub summary: Summary,
    /// The bytes of its new blobs.
    pub added: u64,
    /// What was left out.
    pub notes: Notes,
}

/// What the walk tells the packer. A file's contents come first, and its entry confirms them.
pub(crate) enum Step {
    /// Bytes of a file, until [`Step::prepare`] has made one of the next two of them.
    Chunk {
        offset: u64,
        bytes: Vec<u8>,
        named: bool,
    },
    /// A chunk in its stored form.
    Piece(Extent<Vec<u8>>),
    /// A chunk that an earlier pack holds.
    Stored(Extent),
    /// The next bytes of a file that is a blob of its own.
    Plain(Vec<u8>),
    Entry(Entry),
    /// Forgets the contents since the last entry.
    Retract,
    Note(Note),
}

impl Step {
    /// The heavy part of a step, which any thread can do.
    pub(crate) fn prepare(self, keys: &Keys, index: Option<&dyn ChunkIndex>) -> Result<Self> {
        let Self::Chunk { offset, bytes, named } = self else { return Ok(self) };
        let name = named.then(|| keys.chunk_name(&bytes));
        let extent = Extent { offset, len: bytes.len() as u32, name, place: () };
        Ok(match find(index, name)? {
            Some(place) => Self::Stored(extent.at(place)),
            None => Self::Piece(extent.at(keys.store(bytes)?)),
        })
    }
}

fn find(index: Option<&dyn ChunkIndex>, name: Option<ChunkName>) -> io::Result<Option<Place>> {
    index.zip(name).map_or(Ok(None), |(index, name)| index.find(&name))
}

/// A place, perhaps in a pack that has no name yet.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Slot {
    Old(Place),
    New { pack: usize, offset: u64, len: u32 },
}

/// Writes the new packs of one archive.
struct Packs<'a, S: Sink> {
    sink: &'a mut S,
    index: Option<&'a dyn ChunkIndex>,
    open: Option<(BufWriter<S::Writer>, u64)>,
    committed: Vec<BlobRef>,
    /// The named chunks that no index knows.
    fresh: HashMap<ChunkName, Slot>,
    /// Those of the last pack, which a worker may have looked up just before the index had them.
    previous: HashMap<ChunkName, Slot>,
}

impl<S: Sink> Packs<'_, S> {
    fn add(&mut self, role: Role, name: Option<ChunkName>, piece: &[u8]) -> io::Result<Slot> {
        if let Some(slot) = name.and_then(|name| self.fresh.get(&name).or(self.previous.get(&name)))
        {
            return Ok(*slot);
        }
        let (writer, len) = match &mut self.open {
            Some(open) => open,
            None => {
                let mut writer = BufWriter::with_capacity(WRITE_LEN, self.sink.create(role)?);
                writer.write_all(PACK_HEADER)?;
                self.open.insert((writer, PACK_HEADER.len() as u64))
            }
        };
        writer.write_all(piece)?;
        let slot = Slot::New { pack: self.committed.len(), offset: *len, len: piece.len() as u32 };
        *len += piece.len() as u64;
        self.fresh.extend(name.map(|name| (name, slot)));
        if *len >= PACK_LEN || (self.index.is_some() && self.fresh.len() >= PACK_CHUNKS) {
            self.close()?;
        }
        Ok(slot)
    }

    fn close(&mut self) -> io::Result<()> {
        let Some((writer, _)) = self.open.take() else { return Ok(()) };
        let writer = writer.into_inner().map_err(io::IntoInnerError::into_error)?;
        self.committed.push(self.sink.commit(writer)?);
        if let Some(index) = self.index {
            self.previous = mem::take(&mut self.fresh);
            let places = self.previous.iter().map(|(name, slot)| (*name, self.place(*slot)));
            index.insert(&places.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    /// The slot's pack is closed.
    fn place(&self, slot: Slot) -> Place {
        match slot {
            Slot::Old(place) => place,
            Slot::New { pack, offset, len } => Place { pack: self.committed[pack], offset, len },
        }
    }
}

/// Takes the steps of a walk, and makes an archive of them.
pub(crate) struct Packer<'a, S: Sink> {
    keys: &'a Keys,
    packs: Packs<'a, S>,
    plain: Option<S::Writer>,
    /// Each entry, with the range of `extents` that is its own.
    entries: Spool<(Entry, u64, u64)>,
    extents: Spool<Extent<Slot>>,
    /// Where the extents of the file being read start, and how many of its bytes have come.
    first_extent: u64,
    pending: u64,
    done: Progress,
    notes: Notes,
}

impl<'a, S: Sink> Packer<'a, S> {
    pub(crate) fn new(sink: &'a mut S, keys: &'a Keys, index: Option<&'a dyn ChunkIndex>) -> Self {
        let (fresh, previous) = Default::default();
        Self {
            keys,
            packs: Packs { sink, index, open: None, committed: Vec::new(), fresh, previous },
            plain: None,
            entries: Spool::new(),
            extents: Spool::new(),
            first_extent: 0,
            pending: 0,
            done: Progress::default(),
            notes: Notes::default(),
        }
    }

    pub(crate) fn progress(&self) -> Progress {
        Progress { bytes: self.done.bytes.saturating_add(self.pending), ..self.done }
    }

    pub(crate) fn take(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Chunk { .. } => self.take(step.prepare(self.keys, self.packs.index)?)?,
            Step::Piece(extent) => {
                let slot = self.packs.add(Role::Data, extent.name, &extent.place)?;
                self.extend(extent.at(slot))?;
            }
            Step::Stored(extent) => self.extend(extent.at(Slot::Old(extent.place)))?,
            Step::Plain(bytes) => {
                let writer = match &mut self.plain {
                    Some(writer) => writer,
                    None => self.plain.insert(self.packs.sink.create(Role::Data)?),
                };
                writer.write_all(&bytes)?;
                self.pending += bytes.len() as u64;
            }
            Step::Entry(mut entry) => {
                if let Body::File(contents) = &mut entry.body {
                    let plain = self.plain.take().map(|writer| self.packs.sink.commit(writer));
                    contents.blob = plain.transpose()?;
                    self.done.files += 1;
                    self.done.bytes = self.done.bytes.saturating_add(contents.size);
                }
                self.entries.push(&(entry, self.first_extent, self.extents.len()))?;
                self.next_file();
            }
            Step::Retract => self.next_file(),
            Step::Note(note) => self.notes.push(note),
        }
        Ok(())
    }

    fn extend(&mut self, extent: Extent<Slot>) -> Result<()> {
        self.pending = extent.end();
        self.extents.push(&extent)
    }

    fn next_file(&mut self) {
        (self.first_extent, self.pending, self.plain) = (self.extents.len(), 0, None);
    }

    pub(crate) fn finish(self, summary: Summary) -> Result<Saved> {
        let Self { keys, mut packs, entries, extents, notes, .. } = self;
        packs.close()?;
        let mut pager = Pager::new(keys, &mut packs);
        let (mut extents, mut taken) = (extents.into_items()?, 0);
        for item in entries.into_items()? {
            let (entry, first, end) = item?;
            let path = entry.path.clone();
            pager.push(&path, Record::Entry(entry))?;
            for (number, extent) in (taken..end).zip(&mut extents) {
                let extent = extent?;
                if number >= first {
                    pager
                        .push(&path, Record::Extent(extent.at(pager.packs.place(extent.place))))?;
                }
            }
            taken = end;
        }
        let root = pager.finish(summary)?;

        let mut writer = packs.sink.create(Role::Metadata)?;
        writer.write_all(&root.to_blob(keys)?)?;
        let top = packs.sink.commit(writer)?;
        let blobs: Vec<_> = [(top, Role::Metadata)].into_iter().chain(root.blobs()).collect();
        // Without an index to reuse packs from, every blob is new.
        packs.committed.sort_unstable();
        let is_new = |blob: &BlobRef| {
            packs.index.is_none() || *blob == top || packs.committed.binary_search(blob).is_ok()
        };
        let added = blobs.iter().filter(|(blob, _)| is_new(blob)).map(|(blob, _)| blob.size).sum();
        Ok(Saved { root: top, blobs, summary: root.summary, added, notes })
    }
}

/// Cuts records into pages, at points that depend only on the path and the offset. So a change in
/// one folder leaves the other pages as they were, and they are not stored again.
struct Pager<'a, 'b, S: Sink> {
    keys: &'a Keys,
    packs: &'a mut Packs<'b, S>,
    start: Position,
    page: Vec<u8>,
    records: usize,
    pages: Vec<(Position, Slot)>,
    data: BTreeSet<BlobRef>,
}

impl<'a, 'b, S: Sink> Pager<'a, 'b, S> {
    fn new(keys: &'a Keys, packs: &'a mut Packs<'b, S>) -> Self {
        let (page, pages, data) = Default::default();
        Self { keys, packs, start: Position::default(), page, records: 0, pages, data }
    }

    fn push(&mut self, path: &Path, record: Record) -> Result<()> {
        let (offset, blob) = match &record {
            Record::Entry(entry) => (Some(0), entry.blob()),
            // Offset 0 stands for the entry, so a page cannot start with that extent.
            Record::Extent(extent) => {
                ((extent.offset > 0).then_some(extent.offset), Some(extent.place.pack))
            }
        };
        if let Some(offset) = offset
            && self.ends_before(path, offset)
        {
            self.store(Position::new(path, offset))?;
        }
        self.data.extend(blob);
        put(&mut self.page, &record);
        self.records += 1;
        Ok(())
    }

    fn ends_before(&self, path: &Path, offset: u64) -> bool {
        let mut hasher = self.keys.boundaries();
        let mut dice = [0; 8];
        hasher.update(path.as_os_str().as_bytes()).update(&offset.to_le_bytes());
        hasher.finalize_xof().fill(&mut dice);
        // An entry mostly brings an extent along, so it counts as two records.
        let lucky = u64::from_le_bytes(dice).is_multiple_of(PAGE_RECORDS / 2);
        let full = self.page.len() > MAX_PAGE_LEN / 2 || self.records > MAX_PAGE_RECORDS / 2;
        full || (lucky && self.page.len() > INLINE_LEN)
    }

    fn store(&mut self, next: Position) -> Result<()> {
        let page = mem::take(&mut self.page);
        let name = self.packs.index.map(|_| self.keys.page_name(&page));
        let slot = match find(self.packs.index, name)? {
            Some(place) => Slot::Old(place),
            None => self.packs.add(Role::Metadata, name, &self.keys.store(page)?)?,
        };
        self.pages.push((mem::replace(&mut self.start, next), slot));
        self.records = 0;
        Ok(())
    }

    fn finish(mut self, summary: Summary) -> Result<Root> {
        let (mut pages, mut metadata) = (Vec::new(), BTreeSet::new());
        if self.pages.is_empty() && self.page.len() <= INLINE_LEN {
            pages.push(PageRef { start: self.start, location: Location::Inline(self.page) });
        } else {
            self.store(Position::default())?;
            self.packs.close()?;
        }
        for (start, slot) in self.pages {
            let place = self.packs.place(slot);
            metadata.insert(place.pack);
            pages.push(PageRef { start, location: Location::Packed(place) });
        }
        Ok(Root {
            summary,
            data: Vec::from_iter(self.data),
            metadata: Vec::from_iter(metadata),
            pages,
        })
    }
}
