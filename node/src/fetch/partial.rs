//! Writes a plain blob to a staged file, going on from what an earlier try left in it.

use std::fs::File;

use nines_archive::{Destination, Notes, StagedFile};
use nines_codec::{STRIPE_LEN, Tree};
use nines_platform::file::FileExt;

use crate::error::{Context, Result};
use crate::proto::segment::Segment;
use crate::runtime::write_behind;
use crate::storage::sparse;

pub(crate) struct PartialFile {
    staged: StagedFile,
    /// Leading bytes that are verified.
    len: u64,
}

impl PartialFile {
    pub(crate) fn open(destination: Destination, tree: &Tree) -> Result<Self> {
        let staged = destination.stage_file()?;
        let len = verified_len(staged.file(), tree);
        staged.file().set_len(len).on("write", staged.path())?;
        Ok(Self { staged, len })
    }

    pub(crate) fn next_stripe(&self) -> u64 {
        self.len.div_ceil(STRIPE_LEN as u64)
    }

    pub(crate) fn write(&mut self, segment: &Segment, data: &[u8]) -> Result<()> {
        let file = self.staged.file();
        // Half a segment is of no use to the next try, and a full disk needs the room.
        let written = sparse::append(file, self.len, &data[..segment.len()]);
        written.inspect_err(|_| drop(file.set_len(self.len))).on("write", self.staged.path())?;
        if let Some(stretch) = write_behind::completed(segment.bytes()) {
            // From the start, so that a large file does not push everything else out of the cache.
            write_behind::start(file, 0..stretch.end);
        }
        self.len = segment.bytes().end;
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Notes> {
        Ok(self.staged.install()?)
    }
}

/// How much of an earlier try's file is right.
fn verified_len(file: &File, tree: &Tree) -> u64 {
    let (layout, mut buffer) = (tree.layout(), vec![0; STRIPE_LEN]);
    let is_right = |&stripe: &u64| {
        let bytes = &mut buffer[..layout.stripe_len(stripe)];
        file.read_exact_at(bytes, layout.stripe_range(stripe).start).is_ok()
            && tree.verify(stripe, bytes).unwrap_or(false)
    };
    (0..layout.stripes())
        .take_while(is_right)
        .last()
        .map_or(0, |stripe| layout.stripe_range(stripe).end)
}
