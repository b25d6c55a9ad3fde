//! The hidden folder in which a result is built, until it is whole and durable.
//!
//! Its name follows from the destination's, so interrupted runs share one and leave no pile. A
//! checkpoint in it says how many of the pieces are durable, and the next run fetches only the rest.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nines_platform::{ANYWHERE, Folder, Open, Stat, Taken, process};

use crate::folder::{self, OWNERS, if_supported, staging_name};
use crate::{Error, Result, below};

/// The file or folder being built.
pub(super) const NEW: &str = "new";
/// What it replaces, where the two cannot be swapped in one step.
pub(super) const OLD: &str = "old";
/// An empty file that says that the contents of `NEW` have begun to move into the destination.
const MOVING: &str = "moving";
const CHECKPOINT: &str = "checkpoint";
const CHECKPOINT_VERSION: u8 = 2;
/// Bytes in a checkpoint: the version, the job, the count and a checksum.
const CHECKPOINT_LEN: usize = 1 + 32 + 8 + 32;

/// Names what is being extracted, and how. A checkpoint holds only for the same.
pub(crate) type Job = [u8; 32];

pub(crate) struct Staging {
    pub(super) path: PathBuf,
    /// Locked for as long as it is open.
    folder: Folder,
    /// The pieces that the checkpoint on disk vouches for.
    vouched: Mutex<u64>,
}

/// The path in the staging folder of a path in the destination.
pub(crate) fn staged(path: &Path) -> PathBuf {
    below(Path::new(NEW), path)
}

impl Staging {
    /// Opens the folder `inside` the absolute `destination`, or else beside it.
    pub(super) fn open(destination: &Path, inside: bool) -> Result<Self> {
        let parent = destination.parent().filter(|_| !inside).unwrap_or(destination);
        let path = parent.join(staging_name(destination));
        let made = match ANYWHERE.make_folder(&path, OWNERS) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            made => made.map(|()| true).map_err(Error::at(destination))?,
        };
        let mut folder = ANYWHERE.folder(&path).map_err(Error::at(&path))?;
        let owner = folder.about().map_err(Error::at(&path))?.user();
        // On a disk without owners, all belongs to whoever the disk's top does.
        let is_trusted = owner == process::user()
            || !keeps_modes(&folder) && Stat::at(parent).is_ok_and(|it| it.user() == owner);
        if !made && !is_trusted {
            return Err(Error::at(&path)(io::Error::other("another user owns this folder")));
        }
        if !folder.try_lock() {
            return Err(Error::Busy(destination.into()));
        }
        Ok(Self { path, folder, vouched: Mutex::new(0) })
    }

    /// Whether a run was cut off while it moved its result into the folder `destination`.
    pub(super) fn is_half_moved(destination: &Path) -> bool {
        destination.join(staging_name(destination)).join(MOVING).exists()
    }

    pub(super) fn mark_moving(&self) -> io::Result<()> {
        self.create(MOVING)?;
        if_supported(self.folder.sync())
    }

    fn create(&self, name: &str) -> io::Result<File> {
        self.folder.open(name.as_ref(), Open::Kept)
    }

    pub(crate) fn folder(&self) -> &Folder {
        &self.folder
    }

    pub(crate) fn keeps_modes(&self) -> bool {
        keeps_modes(self.folder())
    }

    /// The number of pieces that an earlier run of `job` wrote. What any other run left is removed.
    pub(crate) fn resume(&self, job: &Job) -> Result<u64> {
        let pieces = self.read_checkpoint(job).unwrap_or(0);
        if pieces == 0 {
            self.reset().map_err(Error::at(&self.path))?;
        }
        *self.vouched() = pieces;
        Ok(pieces)
    }

    fn vouched(&self) -> MutexGuard<'_, u64> {
        self.vouched.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a later run would find anything to go on from.
    pub(crate) fn has_checkpoint(&self) -> bool {
        *self.vouched() > 0
    }

    fn read_checkpoint(&self, job: &Job) -> Option<u64> {
        let mut file = self.folder.open(CHECKPOINT.as_ref(), Open::Read).ok()?;
        let mut bytes = [0; CHECKPOINT_LEN];
        file.read_exact(&mut bytes).ok()?;
        let pieces = u64::from_le_bytes(*bytes[1 + job.len()..].first_chunk()?);
        (bytes[..] == encode_checkpoint(job, pieces)).then_some(pieces)
    }

    /// Records that the first `pieces` are written.
    pub(crate) fn checkpoint(&self, job: &Job, pieces: u64) -> io::Result<()> {
        let mut vouched = self.vouched();
        if pieces > *vouched {
            self.sync()?;
            // A torn write fails the checksum, and the next run starts over.
            self.create(CHECKPOINT)?.write_all(&encode_checkpoint(job, pieces))?;
            *vouched = pieces;
        }
        Ok(())
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        if_supported(self.folder.sync_disk())
    }

    pub(crate) fn drop_checkpoint(&self) -> io::Result<()> {
        let mut vouched = self.vouched();
        *vouched = 0;
        match self.folder.remove_file(CHECKPOINT.as_ref()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| if_supported(self.folder.sync())),
        }
    }

    /// Removes what has been built.
    pub(super) fn reset(&self) -> io::Result<()> {
        self.drop_checkpoint()?;
        self.clear(NEW)
    }

    /// Frees a name. What cannot be deleted, such as another user's file in a tree that was replaced,
    /// gets a name of its own, so that it is in no later run's way.
    pub(super) fn clear(&self, name: &str) -> io::Result<()> {
        remove_tree(self.folder(), Path::new(name)).or_else(|error| {
            let left = format!("left-{}", self.folder.stat(name.as_ref())?.inode);
            self.folder
                .rename(name.as_ref(), (&self.folder, left.as_ref()), Taken::Replace)
                .or(Err(error))
        })
    }

    /// Removes the folder after a failure. It stays if it has the user's old files, or if the
    /// destination has only some of the new ones.
    pub(crate) fn abandon(&self) {
        if self.reset().is_ok() {
            std::fs::remove_dir(&self.path).ok();
        }
    }

    /// Removes the folder once the result is in place, and with it what was replaced.
    pub(super) fn remove(&self) -> io::Result<()> {
        self.drop_checkpoint()?;
        remove_tree(self.folder(), Path::new(MOVING))?;
        remove_tree(&ANYWHERE, &self.path)
    }
}

fn keeps_modes(staging: &Folder) -> bool {
    staging.about().is_ok_and(|it| it.mode & 0o007 == 0)
}

/// Removes whatever is at `name`. It follows no symlink, and stops at another disk.
fn remove_tree(parent: &Folder, name: &Path) -> io::Result<()> {
    let Some(stat) = folder::look(parent, name)? else { return Ok(()) };
    if !stat.is_folder() {
        return parent.remove_file(name);
    }
    folder::unlock(parent, name, &stat)?;
    let opened = parent.folder(name)?;
    if opened.is_mount() {
        return Err(io::Error::other("another disk is mounted in it"));
    }
    for name in folder::sorted_names(&opened)? {
        remove_tree(&opened, &name)?;
    }
    parent.remove_folder(name)
}

fn encode_checkpoint(job: &Job, pieces: u64) -> Vec<u8> {
    let body = [&[CHECKPOINT_VERSION], &job[..], &pieces.to_le_bytes()].concat();
    [&body[..], blake3::hash(&body).as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resumed_from(body: &[u8]) -> (u64, bool) {
        let scratch = tempfile::tempdir().unwrap();
        let staging = Staging::open(&scratch.path().join("out"), false).unwrap();
        let checkpoint = [body, blake3::hash(body).as_bytes()].concat();
        std::fs::write(staging.path.join(CHECKPOINT), checkpoint).unwrap();
        std::fs::write(staging.path.join(NEW), "half").unwrap();
        (staging.resume(&[7; 32]).unwrap(), staging.path.join(NEW).exists())
    }

    #[test]
    fn the_checkpoint_format_is_frozen() {
        let body = [&[2][..], &[7; 32], b"\x2c\x01\0\0\0\0\0\0"].concat();
        assert_eq!(resumed_from(&body), (300, true));
    }

    #[test]
    fn a_run_starts_over_from_a_checkpoint_of_version_1() {
        let body = [&[1][..], &[7; 32], b"\x03a/b\xac\x02"].concat();
        assert_eq!(resumed_from(&body), (0, false));
    }
}
