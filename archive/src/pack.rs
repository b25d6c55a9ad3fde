//! Takes the steps of a walk. It packs the contents, and then writes the pages and the root.

use std::io::Write;

use nines_codec::BlobRef;

use crate::attributes::Attributes;
use crate::manifest::{Body, Extent, Format, Record};
use crate::packs::{Packs, Slot, find};
use crate::pager::Pager;
use crate::piece::Keys;
use crate::spool::Spool;
use crate::{ChunkIndex, Earlier, Entry, Note, Notes, Progress, Result, Role, Sink, Summary};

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

    /// The same step, unless it would store a piece that `earlier` has.
    pub(crate) fn unless_in(self, earlier: Option<&Earlier>) -> Self {
        let Self::Piece(extent) = &self else { return self };
        let place = earlier.and_then(|earlier| earlier.find(&extent.place));
        place.map(|place| Self::Stored(extent.at(place))).unwrap_or(self)
    }
}

/// Takes the steps of a walk, and makes an archive of them.
pub(crate) struct Packer<'a, S: Sink> {
    keys: &'a Keys,
    packs: Packs<'a, S>,
    plain: Option<S::Writer>,
    /// Each entry, with the range of `extents` that is its own.
    entries: Spool<(Entry, Attributes, u64, u64)>,
    extents: Spool<Extent<Slot>>,
    /// Where the extents of the file being read start, and how many of its bytes have come.
    first_extent: u64,
    pending: u64,
    done: Progress,
    notes: Notes,
}

impl<'a, S: Sink> Packer<'a, S> {
    pub(crate) fn new(sink: &'a mut S, keys: &'a Keys, index: Option<&'a dyn ChunkIndex>) -> Self {
        Self {
            keys,
            packs: Packs::new(sink, index),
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
                let attributes = std::mem::take(&mut entry.attributes);
                self.entries.push(&(entry, attributes, self.first_extent, self.extents.len()))?;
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

    pub(crate) fn finish(self, format: Format, summary: Summary) -> Result<Saved> {
        let Self { keys, mut packs, entries, extents, notes, .. } = self;
        packs.close()?;
        let mut pager = Pager::new(keys, &mut packs, format, entries.len() + extents.len() / 8);
        let (mut extents, mut taken) = (extents.into_items()?, 0);
        for item in entries.into_items()? {
            let (entry, attributes, first, end) = item?;
            let path = entry.path.clone();
            pager.push(&path, Record::Entry(Entry { attributes, ..entry }))?;
            for (number, extent) in (taken..end).zip(&mut extents) {
                let extent = extent?;
                if number >= first {
                    pager
                        .push(&path, Record::Extent(extent.at(pager.packs.place(extent.place))))?;
                }
            }
            taken = end;
        }
        let (root, parts) = pager.finish(summary)?;

        let mut writer = packs.sink.create(Role::Metadata)?;
        writer.write_all(&root.to_blob(keys)?)?;
        let top = packs.sink.commit(writer)?;
        let blobs: Vec<_> = [(top, Role::Metadata)].into_iter().chain(parts).collect();
        // Without an index to reuse packs from, every blob is new.
        packs.committed.sort_unstable();
        let is_new = |blob: &BlobRef| {
            packs.index.is_none() || *blob == top || packs.committed.binary_search(blob).is_ok()
        };
        let added = blobs.iter().filter(|(blob, _)| is_new(blob)).map(|(blob, _)| blob.size).sum();
        Ok(Saved { root: top, blobs, summary: root.summary, added, notes })
    }
}
