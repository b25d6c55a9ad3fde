//! Looks at folders on this machine through open descriptors, so that no symlink is followed.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{
    self, AtFlags, Dir, FileType, Mode, OFlags, Stat, Timespec, Timestamps, UTIME_OMIT,
};
use rustix::io::Errno;

use crate::Timestamp;

/// A staging folder's name is this, and so many hex digits.
const STAGING_PREFIX: &str = ".nines-partial-";
const STAGING_DIGITS: usize = 16;

/// A device and a number on it, which together name a file whatever path leads to it.
pub(crate) type Inode = (u64, u64);

pub(crate) fn inode(stat: &Stat) -> Inode {
    (stat.st_dev as _, stat.st_ino as _)
}

pub(crate) fn inode_at(path: &Path) -> Option<Inode> {
    fs::stat(path).ok().as_ref().map(inode)
}

pub(crate) fn file_type(stat: &Stat) -> FileType {
    FileType::from_raw_mode(stat.st_mode)
}

pub(crate) fn is_folder(stat: &Stat) -> bool {
    file_type(stat) == FileType::Directory
}

/// Whether the canonical `path` is `folder` or lies in it, by inode, which sees through mounts.
pub(crate) fn lies_in(path: &Path, folder: &Path) -> bool {
    inode_at(folder).is_some_and(|it| path.ancestors().any(|above| inode_at(above) == Some(it)))
}

/// The name of the hidden folder in which the result for `destination` is built.
pub(crate) fn staging_name(destination: &Path) -> PathBuf {
    let name = blake3::hash(destination.file_name().map_or(&[], OsStr::as_bytes));
    format!("{STAGING_PREFIX}{}", &name.to_hex()[..STAGING_DIGITS]).into()
}

/// Whether `name` is that of a staging folder, and so of nothing that the user made.
pub(crate) fn is_staging(name: &OsStr) -> bool {
    (name.as_bytes().strip_prefix(STAGING_PREFIX.as_bytes()))
        .is_some_and(|rest| rest.len() == STAGING_DIGITS && rest.iter().all(u8::is_ascii_hexdigit))
}

/// What is at `name`, if anything is. A symlink is not followed.
pub(crate) fn look(parent: BorrowedFd, name: &Path) -> io::Result<Option<Stat>> {
    match fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        found => Ok(Some(found?)),
    }
}

pub(crate) fn open(parent: BorrowedFd, name: &Path) -> io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?)
}

pub(crate) fn sorted_names(folder: BorrowedFd) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(PathBuf::from(OsStr::from_bytes(name)));
        }
    }
    names.sort_unstable_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    // A name that is replaced during the listing can show twice.
    names.dedup();
    Ok(names)
}

/// Whether something is mounted on this folder. Only Linux tells a bind mount of the same disk.
pub(crate) fn is_mount(folder: BorrowedFd) -> bool {
    #[cfg(target_os = "linux")]
    if fs::statx(folder, "", AtFlags::EMPTY_PATH, fs::StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(fs::StatxAttributes::MOUNT_ROOT))
    {
        return true;
    }
    let device = |name| fs::statat(folder, name, AtFlags::empty()).ok().map(|it| it.st_dev);
    device(".").zip(device("..")).is_some_and(|(own, above)| own != above)
}

/// Whether `nines mount` shows its tree at `folder`. What is there is kept already, and may be vast.
pub fn is_drive(folder: BorrowedFd) -> bool {
    let table = || std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let is_listed = |stat: Stat| {
        let device = format!("{}:{}", fs::major(stat.st_dev), fs::minor(stat.st_dev));
        let is_this = |line: &str| line.split(' ').nth(2) == Some(&device);
        String::from_utf8_lossy(&table())
            .lines()
            .any(|it| is_this(it) && it.contains(" - fuse.nines "))
    };
    is_mount(folder) && fs::fstat(folder).is_ok_and(is_listed)
}

/// Opens a read-only folder to its owner. Returns whether it had to.
pub(crate) fn unlock(parent: BorrowedFd, name: &Path, stat: &Stat) -> io::Result<bool> {
    let mode = Mode::from_raw_mode(stat.st_mode);
    let locked = is_folder(stat) && !mode.contains(Mode::RWXU);
    if locked {
        fs::chmodat(parent, name, mode | Mode::RWXU, AtFlags::empty())?;
    }
    Ok(locked)
}

/// Passes over a call that this file system does not have, as FAT and many network ones do not.
pub(crate) fn if_supported(outcome: rustix::io::Result<()>) -> io::Result<()> {
    const LACKING: [Errno; 6] =
        [Errno::PERM, Errno::ACCESS, Errno::INVAL, Errno::NOSYS, Errno::NOTSUP, Errno::OPNOTSUPP];
    match outcome {
        Err(cause) if LACKING.contains(&cause) => Ok(()),
        outcome => Ok(outcome?),
    }
}

/// Whether an error is about the whole disk or this process, and so about no single path.
pub(crate) fn is_general(error: &io::Error) -> bool {
    const CAUSES: [Errno; 9] = [
        Errno::NOSPC,
        Errno::DQUOT,
        Errno::ROFS,
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOMEM,
        Errno::NODEV,
        Errno::NOTCONN,
        Errno::STALE,
    ];
    Errno::from_io_error(error).is_some_and(|cause| CAUSES.contains(&cause))
}

/// The times to set on a file: `modified`, with the time of access left as it is.
pub(crate) fn times(modified: Timestamp) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: modified.seconds, tv_nsec: modified.nanos as _ },
    }
}
