//! Creates files, folders and links in the staging folder, and gives them their modes and times.
//!
//! Every name is created exclusively, in a folder that this run's job has created. So no path can
//! lead through a symlink, and two names that the file system takes for one overwrite nothing.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use crate::manifest::Body;
use crate::staging::staged;
use crate::{Entry, Kind};

/// The entries that it takes have paths relative to the destination.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    folder: BorrowedFd<'a>,
    /// This process's user, if the archive is its own.
    own: Option<Uid>,
}

impl<'a> Target<'a> {
    pub(crate) fn new(folder: BorrowedFd<'a>, own: bool) -> Self {
        Self { folder, own: own.then(rustix::process::geteuid) }
    }

    fn open(&self, entry: &Entry, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(fs::openat(self.folder, staged(&entry.path), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// Creates an empty folder, a symlink, or a file that is all hole.
    pub(crate) fn create(&self, entry: &Entry) -> io::Result<()> {
        match &entry.body {
            Body::Folder => Ok(fs::mkdirat(self.folder, staged(&entry.path), Mode::RWXU)?),
            Body::Symlink(to) => Ok(fs::symlinkat(to, self.folder, staged(&entry.path))?),
            Body::File(contents) => {
                self.open(entry, OFlags::CREATE | OFlags::EXCL)?.set_len(contents.size)
            }
        }
    }

    pub(crate) fn link(&self, first: &Path, entry: &Entry) -> io::Result<()> {
        let (first, path) = (staged(first), staged(&entry.path));
        Ok(fs::linkat(self.folder, first, self.folder, path, AtFlags::empty())?)
    }

    /// Creates and finishes a small file, with one look-up of its path.
    pub(crate) fn write_whole(&self, entry: &Entry, bytes: &[u8]) -> io::Result<()> {
        let mut file = self.open(entry, OFlags::CREATE | OFlags::EXCL)?;
        file.write_all(bytes)?;
        let owned = self.owned(entry, |user, group| fs::fchown(&file, user, group));
        if_supported(fs::fchmod(&file, mode(entry, owned)))?;
        if_supported(fs::futimens(&file, &times(entry)))
    }

    pub(crate) fn write_part(&self, entry: &Entry, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.open(entry, OFlags::empty())?.write_all_at(bytes, offset)
    }

    /// Sets the owner, mode and time, once nothing more will be written to it or in it.
    pub(crate) fn finish(&self, entry: &Entry) -> io::Result<()> {
        let (path, flags) = (&staged(&entry.path), AtFlags::SYMLINK_NOFOLLOW);
        let owned =
            self.owned(entry, |user, group| fs::chownat(self.folder, path, user, group, flags));
        if entry.kind() != Kind::Symlink {
            if_supported(fs::chmodat(self.folder, path, mode(entry, owned), AtFlags::empty()))?;
        }
        if_supported(fs::utimensat(self.folder, path, &times(entry), flags))
    }

    /// Gives the entry its old user and group where that is allowed. Returns whether it has them.
    fn owned(
        &self,
        entry: &Entry,
        chown: impl Fn(Option<Uid>, Option<Gid>) -> rustix::io::Result<()>,
    ) -> bool {
        self.own.zip(entry.owner).is_some_and(|(me, (user, group))| {
            (me.is_root() || me.as_raw() == user)
                && user.max(group) != u32::MAX
                && chown(Some(Uid::from_raw(user)), Some(Gid::from_raw(group))).is_ok()
        })
    }
}

/// Set-user-id and set-group-id would lend the rights of whoever extracts.
fn mode(entry: &Entry, owned: bool) -> Mode {
    let mode = Mode::from_raw_mode(entry.mode as _);
    if owned { mode } else { mode - Mode::SUID - Mode::SGID }
}

fn times(entry: &Entry) -> Timestamps {
    let modified = Timespec { tv_sec: entry.modified.seconds, tv_nsec: entry.modified.nanos as _ };
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: modified,
    }
}

/// FAT and some network file systems have no modes.
fn if_supported(outcome: rustix::io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Whether the file system cannot hold this one name or kind of thing, although it takes others.
pub(crate) fn cannot_hold(error: &io::Error) -> bool {
    const CAUSES: [Errno; 7] = [
        Errno::EXIST,
        Errno::ILSEQ,
        Errno::INVAL,
        Errno::MLINK,
        Errno::NAMETOOLONG,
        Errno::NOTSUP,
        Errno::PERM,
    ];
    Errno::from_io_error(error).is_some_and(|cause| CAUSES.contains(&cause))
}
