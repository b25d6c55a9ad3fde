//! An open file, which is read ahead of a reader that goes straight on; and one that is being sent.

use std::fs::File;
use std::io::{Seek, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use nines_codec::BlobRef;
use tokio::sync::OwnedSemaphorePermit;

use super::Drive;
use super::cache::{CACHE_LEN, CachedBlobs, Key, MAX_RUN_LEN, Run, UNIT};
use crate::api::drive::{Failure, PIECE_LEN, Result, Stat};
use crate::error::{Context, Error};
use crate::runtime::blocking;

/// Files that are open at once. One of up to [`PIECE_LEN`] is closed as soon as it is read.
pub(super) const MAX_OPEN: usize = 1000;
/// Bytes that all open files together are read ahead by. A file in packs is cached twice over.
const AHEAD_LEN: u64 = CACHE_LEN / 4;
/// A reader is kept ahead of by one part in so many of what it has read in a row. A player that
/// only looks at a film then costs next to nothing.
const AHEAD_SHARE: u64 = 3;

/// Gives a range of a file that is cut into chunks. It blocks.
pub(super) type Unpack = dyn Fn(Range<u64>) -> Result<Vec<u8>, Error> + Send + Sync;

/// Where a file's bytes come from.
pub(super) enum Contents {
    Blob(BlobRef, Box<CachedBlobs>),
    Chunks(Arc<Unpack>),
}

pub(crate) struct OpenFile {
    drive: Drive,
    contents: Contents,
    size: u64,
    tag: u128,
    /// What has been read in a row.
    streak: Range<u64>,
    _open: OwnedSemaphorePermit,
}

impl OpenFile {
    pub(super) fn new(drive: &Drive, stat: &Stat, contents: Contents) -> Result<Self> {
        let too_many =
            |_| Failure::NotNow(format!("{MAX_OPEN} files are open, which is the limit"));
        let _open = drive.state.open.clone().try_acquire_owned().map_err(too_many)?;
        Ok(Self {
            drive: drive.clone(),
            contents,
            size: stat.size,
            tag: stat.tag,
            streak: 0..0,
            _open,
        })
    }

    /// Some bytes from `offset`. There are none only at the end.
    pub(crate) async fn read(&mut self, offset: u64) -> Result<Bytes> {
        self.drive.state.note_use();
        // The kernel's requests may overtake each other a little.
        if offset.abs_diff(self.streak.end) > 2 * UNIT {
            self.streak.start = offset;
        }
        let readers = (MAX_OPEN - self.drive.state.open.available_permits()) as u64;
        let ahead = (offset.saturating_sub(self.streak.start) / AHEAD_SHARE)
            .min((AHEAD_LEN / readers).max(MAX_RUN_LEN));
        let step = if ahead < MAX_RUN_LEN { UNIT } else { MAX_RUN_LEN };
        let end = (offset.min(self.size) + ahead) / step * step;
        let wanted = offset..end.max(offset.saturating_add(1));
        let Some(run) = self.runs(wanted).into_iter().next().filter(|_| offset < self.size) else {
            return Ok(Bytes::new());
        };
        let bytes = run.part(&(offset..offset + PIECE_LEN as u64)).await?;
        self.streak.end = offset + bytes.len() as u64;
        Ok(bytes)
    }

    fn runs(&self, wanted: Range<u64>) -> Vec<Run> {
        let state = &self.drive.state;
        match &self.contents {
            Contents::Blob(blob, blobs) => blobs.runs(*blob, wanted),
            Contents::Chunks(unpack) => {
                state.cache.runs((Key::File(self.tag), self.size), wanted, &state.bridge, |range| {
                    let (drive, unpack) = (self.drive.clone(), unpack.clone());
                    async move { Ok(drive.job(move || unpack(range)).await?.into()) }
                })
            }
        }
    }
}

/// A file on its way into a shared folder. It has no name, so a crash leaves nothing of it.
pub(crate) struct Upload {
    folder: PathBuf,
    file: Result<Option<File>>,
}

impl Upload {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self { folder, file: Ok(None) }
    }

    pub(crate) async fn append(&mut self, bytes: Vec<u8>) -> Result<()> {
        let (file, folder) =
            (std::mem::replace(&mut self.file, Err(Error::Cancelled.into())), self.folder.clone());
        let append = move || {
            let file = file?.map_or_else(|| tempfile::tempfile_in(&folder), Ok);
            let written = file.and_then(|mut file| file.write_all(&bytes).map(|()| Some(file)));
            Ok(written.on("write in", &folder)?)
        };
        self.file = blocking(append).await;
        self.file.as_ref().map(drop).map_err(Clone::clone)
    }

    /// All that was sent, to be read from its start.
    pub(super) async fn finish(mut self) -> Result<File> {
        self.append(Vec::new()).await?;
        let mut file = self.file?.ok_or(Failure::Missing)?;
        file.rewind().on("read in", &self.folder)?;
        Ok(file)
    }
}
