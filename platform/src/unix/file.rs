//! Open files, and paths whose symlinks are followed.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
pub use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use rustix::fs::{self, FileType, Gid, SeekFrom, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;
use tempfile::NamedTempFile;

use crate::{Kind, Stat, Time};

/// Whether the system's usual disks keep permission bits.
pub const HAS_MODES: bool = true;

impl Stat {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(describe(fs::fstat(file)?))
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(describe(fs::stat(path)?))
    }
}

pub(super) fn describe(stat: fs::Stat) -> Stat {
    let (mode, blocks, size): (u32, u64, u64) =
        (stat.st_mode as _, stat.st_blocks as _, stat.st_size as _);
    Stat {
        kind: match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Kind::File,
            FileType::Directory => Kind::Folder,
            FileType::Symlink => Kind::Symlink,
            FileType::Fifo => Kind::Pipe,
            FileType::BlockDevice => Kind::Disk,
            _ => Kind::Other,
        },
        device: stat.st_dev as _,
        inode: stat.st_ino as _,
        size,
        is_sparse: blocks < size / 512,
        links: stat.st_nlink as _,
        mode: mode & 0o7777,
        owner: Some((stat.st_uid, stat.st_gid)),
        modified: (stat.st_mtime as _, stat.st_mtime_nsec as _),
        changed: (stat.st_ctime as _, stat.st_ctime_nsec as _),
    }
}

/// The time of access is left as it is.
pub(super) fn times((tv_sec, nanos): Time) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec, tv_nsec: nanos as _ },
    }
}

pub fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(PermissionsExt::from_mode(mode))
}

pub fn set_owner(file: &File, (user, group): (u32, u32)) -> io::Result<()> {
    Ok(fs::fchown(file, Some(Uid::from_raw(user)), Some(Gid::from_raw(group)))?)
}

pub fn set_modified(file: &File, time: Time) -> io::Result<()> {
    Ok(fs::futimens(file, &times(time))?)
}

/// Makes a file durable. On macOS that takes `F_FULLFSYNC`, which network disks lack.
pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if super::error::is_unsupported(&error) => Ok(fs::fsync(file)?),
        synced => synced,
    }
}

/// Has the next [`Folder::sync_disk`](crate::Folder::sync_disk) cover what was written to `file`.
pub fn hand_over(file: &File) -> io::Result<()> {
    if cfg!(target_os = "linux") && !is_on_fuse(file) { Ok(()) } else { Ok(fs::fsync(file)?) }
}

/// Linux does not pass the sync of a whole disk on to a FUSE file system, such as mergerfs or sshfs.
#[cfg(target_os = "linux")]
pub(super) fn is_on_fuse(file: impl AsFd) -> bool {
    const FUSE_SUPER_MAGIC: u32 = 0x6573_5546;
    fs::fstatfs(file).is_ok_and(|disk| disk.f_type as u32 == FUSE_SUPER_MAGIC)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn is_on_fuse(_: impl AsFd) -> bool {
    false
}

/// Drops from the kernel's cache what is on the disk already, and starts writing out the rest. A long
/// job then pushes nothing else out of the cache, and writes into memory that is warm.
#[cfg(target_os = "linux")]
pub fn uncache(file: &File) {
    fs::fadvise(file, 0, None, fs::Advice::DontNeed).ok();
}

#[cfg(not(target_os = "linux"))]
pub fn uncache(_: &File) {}

/// Has the next write through a mapping change the file's times. Linux sets them only when a page that
/// is clean, or on its way to the disk, is written to.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "rustix lacks this call")]
pub fn notice_mapped_writes(file: &File) {
    use std::os::fd::AsRawFd;
    // SAFETY: it takes no pointer, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub fn notice_mapped_writes(_: &File) {}

/// Makes durable the names in a folder.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    sync(&File::open(path)?)
}

/// Replaces `to`. It is durable once its folder is synced.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    std::fs::rename(from, to)
}

/// The same for a temporary file, which goes if this fails.
pub fn persist(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.persist(path).map(drop).map_err(|error| error.error)
}

/// The first run of data in `range`. It is empty, and at the end, if only a hole is left.
pub fn next_data(file: &File, range: Range<u64>) -> io::Result<Range<u64>> {
    let run = fs::seek(file, SeekFrom::Data(range.start))
        .and_then(|start| Ok(start..fs::seek(file, SeekFrom::Hole(start))?.max(start + 1)));
    match run {
        Ok(run) => Ok(run.start.min(range.end)..run.end.min(range.end)),
        Err(Errno::NXIO) => Ok(range.end..range.end),
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(range),
        Err(error) => Err(error.into()),
    }
}

/// Has the empty `copy` share the blocks of `original`. Says whether the file system could.
pub fn share_blocks(copy: &File, original: &File) -> bool {
    #[cfg(target_os = "linux")]
    return fs::ioctl_ficlone(copy, original).is_ok();
    #[cfg(not(target_os = "linux"))]
    {
        let _ = (copy, original);
        false
    }
}

/// The bytes that this user may still write on the disk of `path`.
pub fn free_space(path: &Path) -> io::Result<u64> {
    let disk = fs::statvfs(path)?;
    Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// Fails if this user may not write in `folder`.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    Ok(fs::access(folder, fs::Access::WRITE_OK)?)
}

/// Creates a folder if need be, and closes it to other users unless it is another's, as a volume may be.
pub fn make_private(folder: &Path) -> io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    std::fs::set_permissions(folder, PermissionsExt::from_mode(0o700)).ok();
    Ok(())
}

/// Whether other users can enter `folder`.
pub fn is_open_to_others(folder: &Path) -> bool {
    Stat::at(folder).is_ok_and(|it| it.mode & 0o077 != 0)
}
