//! Follows a folder's newest state for the drive, and reads any part of a file in it.

use std::ops::Range;
use std::sync::Arc;

use nines_archive::{Chunk, Keyring};
use nines_sync::folder::{Path, Tree};
use tokio_util::sync::CancellationToken;

use super::replica::Replica;
use super::source::Source;
use super::{Folders, Readers};
use crate::catalog::chunks::Chunks;
use crate::directory::Grades;
use crate::error::{Error, Exit, Result};
use crate::proto::folder::{Part, Revision, Share};

/// A replica beside that of the folder's task, which may be busy for long, or not be there.
/// Its calls block, in a [`job`](crate::runtime::job).
pub(crate) struct Browser {
    folders: Folders,
    replica: Replica,
    _reading: Readers,
}

/// One version of a file.
pub(crate) struct SharedFile {
    folders: Folders,
    share: Share,
    path: Path,
    keyring: Keyring,
    index: Arc<Chunks>,
    /// Each with its offset.
    chunks: Vec<(u64, Chunk)>,
}

impl Browser {
    pub(crate) fn new(folders: &Folders, share: Share) -> Result<Self> {
        let (index, _reading) = folders.handles.indexes.to_read(share.id())?;
        Ok(Self { folders: folders.clone(), replica: Replica::new(share, index), _reading })
    }

    pub(crate) fn tree(&self) -> Tree<'_> {
        self.replica.tree()
    }

    /// When it last changed, in milliseconds since 1970.
    pub(crate) fn time(&self) -> u64 {
        self.replica.heads.iter().map(|head| head.revision.time).max().unwrap_or(0)
    }

    pub(crate) fn has_merged(&self, heads: &[Revision]) -> bool {
        !self.replica.heads.is_empty()
            && heads.iter().all(|it| self.replica.map.has_merged(&it.head))
    }

    /// Merges those of `heads`, which are oldest first, that can be read now. It fails if none
    /// ever could.
    pub(crate) fn merge(&mut self, share: Share, heads: &[Revision]) -> Result<()> {
        let source =
            Source::among_members(&self.folders.handles, &share, &CancellationToken::new());
        self.replica.set_share(share);
        let mut waiting = Error::FolderWaits("for members that have it to be online".into());
        for &head in heads.iter().rev() {
            match self.replica.merge_all(&[head], &source) {
                Err(error) if error.exit() == Exit::NotNow => waiting = error,
                merged => merged?,
            }
        }
        let latest = Vec::from_iter(self.replica.latest().map(|head| head.revision));
        self.replica.heads.retain(|head| latest.contains(&head.revision));
        if latest.is_empty() { Err(waiting) } else { Ok(()) }
    }

    /// Where the chunks of this state are best read from now.
    pub(crate) fn index(&self) -> Result<Chunks> {
        let handles = &self.folders.handles;
        let view = handles.locator.view();
        let grades = Grades::new(&view, &handles.storage.hoard);
        self.replica.chunks(|pack| grades.is_readable(pack))
    }

    /// The file at `path`, which is of no use until it is [unfolded](SharedFile::unfold).
    pub(crate) fn file(&self, path: Path, index: Arc<Chunks>) -> SharedFile {
        let Replica { share, keyring, .. } = &self.replica;
        let (folders, share, keyring) = (self.folders.clone(), share.clone(), keyring.clone());
        SharedFile { folders, share, path, keyring, index, chunks: Vec::new() }
    }
}

impl SharedFile {
    fn source(&self) -> Source {
        Source::among_members(&self.folders.handles, &self.share, &CancellationToken::new())
    }

    /// Finds its chunks. It blocks.
    pub(crate) fn unfold(mut self, recipe: &[u8]) -> Result<Self> {
        let mut end = 0;
        for chunk in self.keyring.unfold(recipe, &self.source(), &*self.index)?.0 {
            self.chunks.push((end, chunk));
            end += u64::from(chunk.len);
        }
        Ok(self)
    }

    /// Reads from this disk's copy, or else from `packs`, or else from the members' copies. It blocks.
    pub(crate) fn read(
        &self,
        range: Range<u64>,
        packs: &dyn nines_archive::Source,
    ) -> Result<Vec<u8>> {
        let first = self.chunks.partition_point(|(at, it)| at + u64::from(it.len) <= range.start);
        let wanted = &self.chunks[first..self.chunks.partition_point(|(at, _)| *at < range.end)];
        let own = |&(at, chunk): &(u64, Chunk)| {
            let (me, part) =
                (self.folders.handles.roster.me(), Part::Chunk(self.path.clone(), chunk.name));
            self.folders.serve(me, self.share.id(), part, (at, chunk.len)).ok()
        };
        let from_packs = || {
            let chunks = Vec::from_iter(wanted.iter().map(|(_, chunk)| *chunk));
            let all = self.keyring.read(&chunks, packs, &*self.index)?;
            let lost =
                || Error::Folder(format!("no member has the bytes of {:?} any more", self.path));
            all.map(|bytes| bytes?.ok_or_else(lost)).collect::<Result<Vec<_>>>()
        };
        let from_members = |error| {
            let all = self.source().chunks(&self.path, wanted, &self.keyring)?;
            all.into_iter().collect::<Option<Vec<_>>>().ok_or(error)
        };
        let on_disk: Option<Vec<_>> = wanted.iter().map(own).collect();
        let pieces = on_disk.map_or_else(|| from_packs().or_else(from_members), Ok)?;
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for (&(at, _), piece) in wanted.iter().zip(pieces) {
            let within = |offset: u64| (offset.saturating_sub(at) as usize).min(piece.len());
            bytes.extend_from_slice(&piece[within(range.start)..within(range.end)]);
        }
        Ok(bytes)
    }
}
