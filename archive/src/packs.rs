//! Puts pieces into packs, and tells the index where they went.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::mem;

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};

use crate::{ChunkIndex, ChunkName, Place, Role, Sink};

const PACK_HEADER: &[u8] = b"ninesPK\x01";
/// Bytes at which a pack is closed: few blobs to track, and little to redo after an interruption.
const PACK_LEN: u64 = 16 << 20;
/// Named chunks at which a pack is closed, since they wait in memory until then.
const PACK_CHUNKS: usize = 50_000;
/// Bytes of small pieces that are gathered into one write.
const WRITE_LEN: usize = 128 << 10;

pub(crate) fn find(
    index: Option<&dyn ChunkIndex>,
    name: Option<ChunkName>,
) -> io::Result<Option<Place>> {
    index.zip(name).map_or(Ok(None), |(index, name)| index.find(&name))
}

/// A place, perhaps in a pack that has no name yet.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Slot {
    Old(Place),
    New { pack: usize, offset: u64, len: u32 },
}

/// Writes the new packs of one archive.
pub(crate) struct Packs<'a, S: Sink> {
    pub(crate) sink: &'a mut S,
    pub(crate) index: Option<&'a dyn ChunkIndex>,
    open: Option<(BufWriter<S::Writer>, u64)>,
    pub(crate) committed: Vec<BlobRef>,
    /// The named chunks that no index knows.
    fresh: HashMap<ChunkName, Slot>,
    /// Those of the last pack, which a worker may have looked up just before the index had them.
    previous: HashMap<ChunkName, Slot>,
}

impl<'a, S: Sink> Packs<'a, S> {
    pub(crate) fn new(sink: &'a mut S, index: Option<&'a dyn ChunkIndex>) -> Self {
        let (committed, fresh, previous) = Default::default();
        Self { sink, index, open: None, committed, fresh, previous }
    }

    pub(crate) fn add(
        &mut self,
        role: Role,
        name: Option<ChunkName>,
        piece: &[u8],
    ) -> io::Result<Slot> {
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

    pub(crate) fn close(&mut self) -> io::Result<()> {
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
    pub(crate) fn place(&self, slot: Slot) -> Place {
        match slot {
            Slot::Old(place) => place,
            Slot::New { pack, offset, len } => Place { pack: self.committed[pack], offset, len },
        }
    }
}
