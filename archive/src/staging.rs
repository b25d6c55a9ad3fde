//! The hidden folder beside a destination in which it is built, until it is whole and durable.
//!
//! Its name follows from the destination's, so interrupted runs share one and leave no pile. A
//! checkpoint in it says how much of the tree is durable, and the next run goes on from there.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use rustix::fs::{self, AtFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use crate::manifest::{MAX_PATH_LEN, Position, put, take};
use crate::walk::{Version, sorted_names};
use crate::{Error, Result};

/// The file or folder being built.
const NEW: &str = "new";
/// What it replaces, where the two cannot be swapped in one step.
const OLD: &str = "old";
const CHECKPOINT: &str = "checkpoint";
const CHECKPOINT_VERSION: u8 = 1;

/// Names what is being extracted, and how. A checkpoint holds only for the same.
pub(crate) type Job = [u8; 32];

pub(crate) struct Staging {
    pub(crate) path: PathBuf,
    /// Locked for as long as it is open.
    folder: OwnedFd,
    destination: PathBuf,
    job: Job,
}

/// The path in the staging folder of a path in the destination.
pub(crate) fn staged(path: &Path) -> PathBuf {
    if path.as_os_str().is_empty() { NEW.into() } else { Path::new(NEW).join(path) }
}

fn open_folder(parent: BorrowedFd, name: &Path) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(parent, name, flags, Mode::empty())
}

impl Staging {
    /// `destination` is absolute, and ends in a name.
    pub(crate) fn open(destination: &Path, job: Job) -> Result<Self> {
        let name = blake3::hash(destination.file_name().map_or(&[], OsStr::as_bytes));
        let path = destination.with_file_name(format!(".nines-partial-{}", &name.to_hex()[..16]));
        let made = match fs::mkdir(&path, Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true).map_err(Error::at(destination))?,
        };
        let folder = open_folder(fs::CWD, &path).map_err(Error::at(&path))?;
        let owner = fs::fstat(&folder).map_err(Error::at(&path))?.st_uid;
        if !made && owner != rustix::process::geteuid().as_raw() {
            return Err(Error::at(&path)(io::Error::other("another user owns this folder")));
        }
        // A file system without locks still gets its files.
        if fs::flock(&folder, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
            return Err(Error::Busy(destination.into()));
        }
        Ok(Self { path, folder, destination: destination.into(), job })
    }

    pub(crate) fn folder(&self) -> BorrowedFd<'_> {
        self.folder.as_fd()
    }

    /// Removes whatever an earlier run left past its checkpoint. Returns where to go on from.
    pub(crate) fn resume(&self) -> io::Result<Position> {
        match self.read_checkpoint() {
            Some(from) if fs::statat(&self.folder, NEW, AtFlags::SYMLINK_NOFOLLOW).is_ok() => {
                self.prune(self.folder(), Path::new(NEW), Path::new(""), &from)?;
                Ok(from)
            }
            _ => self.empty().map(|()| Position::default()),
        }
    }

    fn read_checkpoint(&self) -> Option<Position> {
        let file = fs::openat(&self.folder, CHECKPOINT, OFlags::CLOEXEC, Mode::empty()).ok()?;
        let mut bytes = Vec::new();
        File::from(file).take(2 * MAX_PATH_LEN as u64).read_to_end(&mut bytes).ok()?;
        let position = take::<(u8, Job, Position)>(&mut &bytes[..]).ok()?.2;
        (bytes == encode_checkpoint(&self.job, &position)).then_some(position)
    }

    /// Makes a checkpoint at the latest position that has come, for as long as they come. So the
    /// disk works while more is fetched, and the last sync finds little to do.
    pub(crate) fn keep_checkpoints(&self, positions: Receiver<Position>) -> io::Result<()> {
        while let Ok(position) = positions.recv() {
            self.checkpoint(&positions.try_iter().last().unwrap_or(position))?;
        }
        Ok(())
    }

    /// Records that everything before `position` is written.
    fn checkpoint(&self, position: &Position) -> io::Result<()> {
        self.sync()?;
        // A torn write fails the checksum, and the next run starts over.
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC | OFlags::CLOEXEC;
        let file = fs::openat(&self.folder, CHECKPOINT, flags, Mode::RUSR | Mode::WUSR)?;
        File::from(file).write_all(&encode_checkpoint(&self.job, position))
    }

    /// One call for the whole tree, where a call for each file would take a hundred times as long.
    fn sync(&self) -> io::Result<()> {
        #[cfg(any(target_os = "linux", target_os = "android"))]
        fs::syncfs(&self.folder)?;
        #[cfg(not(any(target_os = "linux", target_os = "android")))]
        fs::sync();
        Ok(())
    }

    fn drop_checkpoint(&self) -> io::Result<()> {
        match fs::unlinkat(&self.folder, CHECKPOINT, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            removed => Ok(removed.and_then(|()| fs::fsync(&self.folder))?),
        }
    }

    /// Gives the finished tree its name. What it replaces ends up in the staging folder.
    pub(crate) fn install(&self, force: bool) -> Result<()> {
        let blame = Error::at::<io::Error>(&self.destination);
        self.drop_checkpoint().map_err(&blame)?;
        let new = fs::statat(&self.folder, NEW, AtFlags::SYMLINK_NOFOLLOW);
        let new = new.map_err(Error::at(&self.destination))?;
        self.sync().map_err(&blame)?;
        // Moving a folder rewrites its `..`, so it must be writable for that moment.
        let locked = unlock(self.folder(), Path::new(NEW), &new).map_err(&blame)?;
        match self.rename(RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) if force => self.replace().map_err(&blame)?,
            Err(Errno::EXIST) => return Err(Error::Exists(self.destination.clone())),
            renamed => renamed.map_err(Error::at(&self.destination))?,
        }
        if locked {
            let mode = Mode::from_raw_mode(new.st_mode);
            fs::chmod(&self.destination, mode).map_err(Error::at(&self.destination))?;
        }
        // Best effort: a drop-box folder can be written but not opened.
        if let Some(Ok(parent)) = self.destination.parent().map(File::open) {
            parent.sync_all().ok();
        }
        Ok(())
    }

    fn rename(&self, flags: RenameFlags) -> rustix::io::Result<()> {
        match fs::renameat_with(&self.folder, NEW, fs::CWD, &self.destination, flags) {
            // Network and FUSE file systems know only the plain rename.
            Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => {}
            renamed => return renamed,
        }
        let put_in_place = || fs::renameat(&self.folder, NEW, fs::CWD, &self.destination);
        if flags == RenameFlags::NOREPLACE {
            return if fs::lstat(&self.destination).is_ok() {
                Err(Errno::EXIST)
            } else {
                put_in_place()
            };
        }
        fs::renameat(fs::CWD, &self.destination, &self.folder, OLD)?;
        put_in_place().inspect_err(|_| {
            fs::renameat(&self.folder, OLD, fs::CWD, &self.destination).ok();
        })
    }

    fn replace(&self) -> io::Result<()> {
        unlock(fs::CWD, &self.destination, &fs::lstat(&self.destination)?)?;
        Ok(self.rename(RenameFlags::EXCHANGE)?)
    }

    pub(crate) fn remove(self) -> io::Result<()> {
        self.empty()?;
        std::fs::remove_dir(&self.path)
    }

    fn empty(&self) -> io::Result<()> {
        self.drop_checkpoint()?;
        let everything = Position::default();
        let names = sorted_names(self.folder())?;
        names.iter().try_for_each(|name| self.prune(self.folder(), name, name, &everything))
    }

    /// Removes what lies at or after `from` in the tree at `name`, whose own path is `path`.
    fn prune(
        &self,
        parent: BorrowedFd,
        name: &Path,
        path: &Path,
        from: &Position,
    ) -> io::Result<()> {
        let goes = Position::new(path, 0) >= *from;
        if !goes && !from.path.starts_with(path) {
            return Ok(());
        }
        let stat = fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let kind = FileType::from_raw_mode(stat.st_mode);
        if kind == FileType::Directory {
            if Version::from(&stat).inode.0 != Version::from(&fs::fstat(&self.folder)?).inode.0 {
                return Err(io::Error::other("another file system is mounted in it"));
            }
            unlock(parent, name, &stat)?;
            let folder = open_folder(parent, name)?;
            for name in sorted_names(folder.as_fd())? {
                self.prune(folder.as_fd(), &name, &path.join(&name), from)?;
            }
        } else if !goes && kind == FileType::RegularFile {
            // The half-written file may have been finished, and made read-only, after the checkpoint.
            fs::chmodat(parent, name, Mode::RUSR | Mode::WUSR, AtFlags::empty()).ok();
        }
        if goes {
            let flags =
                if kind == FileType::Directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
            fs::unlinkat(parent, name, flags)?;
        }
        Ok(())
    }
}

/// Opens a read-only folder to its owner. Returns whether it had to.
fn unlock(parent: BorrowedFd, name: &Path, stat: &fs::Stat) -> io::Result<bool> {
    let mode = Mode::from_raw_mode(stat.st_mode);
    let locked =
        FileType::from_raw_mode(stat.st_mode) == FileType::Directory && !mode.contains(Mode::RWXU);
    if locked {
        fs::chmodat(parent, name, mode | Mode::RWXU, AtFlags::empty())?;
    }
    Ok(locked)
}

fn encode_checkpoint(job: &Job, position: &Position) -> Vec<u8> {
    let mut bytes = Vec::new();
    put(&mut bytes, &(CHECKPOINT_VERSION, job, position));
    let checksum = blake3::hash(&bytes);
    bytes.extend(checksum.as_bytes());
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checkpoint_format_is_frozen() {
        let body = [&[1][..], &[7; 32], b"\x03a/b\xac\x02"].concat();
        let frozen = [&body[..], blake3::hash(&body).as_bytes()].concat();
        assert_eq!(encode_checkpoint(&[7; 32], &Position::new(Path::new("a/b"), 300)), frozen);
    }
}
