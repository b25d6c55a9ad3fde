use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::windows::fs::{FileExt as _, OpenOptionsExt};
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::ptr::null_mut;
use std::time::{Duration, SystemTime};

use tempfile::NamedTempFile;
use windows_sys::Win32::Storage::FileSystem::*;

use super::error::moving;
use super::path::verbatim;
pub use super::security::{is_open_to_others, make_private};
use super::succeeded;
use crate::{Kind, Stat, Time};

pub const HAS_MODES: bool = false;
/// Windows counts these since 1601.
const TICKS_A_SECOND: i64 = 10_000_000;
const SECONDS_TO_1970: i64 = 11_644_473_600;

/// As on Unix, except that the file's position moves.
pub trait FileExt {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize>;
    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
}

impl FileExt for File {
    fn read_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
        self.seek_read(bytes, offset)
    }

    fn read_exact_at(&self, bytes: &mut [u8], offset: u64) -> io::Result<()> {
        repeat(bytes.len(), ErrorKind::UnexpectedEof, |done| {
            self.seek_read(&mut bytes[done..], offset + done as u64)
        })
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        repeat(bytes.len(), ErrorKind::WriteZero, |done| {
            self.seek_write(&bytes[done..], offset + done as u64)
        })
    }
}

/// Calls `step` with the bytes that are done, until `len` are.
fn repeat(
    len: usize,
    stuck: ErrorKind,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        done += Some(step(done)?).filter(|&more| more > 0).ok_or(stuck)?;
    }
    Ok(())
}

impl Stat {
    pub fn of(file: &File) -> io::Result<Self> {
        let (handle, metadata) = (file.as_raw_handle(), file.metadata()?);
        let (mut about, mut times) =
            (BY_HANDLE_FILE_INFORMATION::default(), FILE_BASIC_INFO::default());
        // SAFETY: the handle is open, and each call gets the structure that it fills.
        unsafe {
            succeeded(GetFileInformationByHandle(handle, &mut about))?;
            let (to, len) = ((&raw mut times).cast(), size_of_val(&times) as u32);
            succeeded(GetFileInformationByHandleEx(handle, FileBasicInfo, to, len))?;
        }
        let (kind, mode) = match metadata {
            _ if metadata.is_symlink() => (Kind::Symlink, 0o777),
            _ if metadata.is_dir() => (Kind::Folder, 0o755),
            _ if metadata.permissions().readonly() => (Kind::File, 0o444),
            _ => (Kind::File, 0o644),
        };
        let time = |ticks: i64| {
            let nanos = ticks.rem_euclid(TICKS_A_SECOND) as u32 * 100;
            (ticks.div_euclid(TICKS_A_SECOND) - SECONDS_TO_1970, nanos)
        };
        // FAT keeps no time of change.
        let changed = if times.ChangeTime > 0 { times.ChangeTime } else { times.LastWriteTime };
        Ok(Self {
            kind,
            device: about.dwVolumeSerialNumber.into(),
            inode: u64::from(about.nFileIndexHigh) << 32 | u64::from(about.nFileIndexLow),
            size: metadata.len(),
            is_sparse: false,
            links: about.nNumberOfLinks.into(),
            mode,
            owner: None,
            modified: time(times.LastWriteTime),
            changed: time(changed),
        })
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Self::of(&open_for(FILE_READ_ATTRIBUTES, path, 0)?)
    }
}

/// Opens a file or a folder with just these rights. No other program's use is in the way of attributes.
pub(super) fn open_for(rights: u32, path: &Path, flags: u32) -> io::Result<File> {
    File::options().access_mode(rights).custom_flags(flags | FILE_FLAG_BACKUP_SEMANTICS).open(path)
}

/// On a folder, the read-only attribute means something else.
pub fn set_mode(file: &File, mode: u32) -> io::Result<()> {
    let (metadata, is_read_only) = (file.metadata()?, mode & 0o200 == 0);
    let mut permissions = metadata.permissions();
    if metadata.is_dir() || permissions.readonly() == is_read_only {
        return Ok(());
    }
    permissions.set_readonly(is_read_only);
    file.set_permissions(permissions)
}

pub fn set_owner(_: &File, _: (u32, u32)) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub fn set_modified(file: &File, (seconds, nanos): Time) -> io::Result<()> {
    let seconds = seconds.checked_add(SECONDS_TO_1970).and_then(|it| u64::try_from(it).ok());
    let start = SystemTime::UNIX_EPOCH - Duration::from_secs(SECONDS_TO_1970 as u64);
    let time = seconds.and_then(|seconds| start.checked_add(Duration::new(seconds, nanos)));
    file.set_modified(time.ok_or(ErrorKind::Unsupported)?)
}

pub fn sync(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Only an administrator may sync a whole disk.
pub fn hand_over(file: &File) -> io::Result<()> {
    file.sync_all()
}

pub fn uncache(_: &File) {}

pub fn notice_mapped_writes(_: &File) {}

/// NTFS can, and elsewhere it must do that renames are written through.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    open_for(FILE_GENERIC_WRITE, path, 0).and_then(|folder| folder.sync_all()).ok();
    Ok(())
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let once = || match move_file(from, to, MOVEFILE_REPLACE_EXISTING) {
        // The standard library's can replace a file that is open, where the disk allows that.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => fs::rename(from, to),
        moved => moved,
    };
    moving(|| despite_read_only(to, once))
}

pub(super) fn move_file(from: &Path, to: &Path, flags: MOVE_FILE_FLAGS) -> io::Result<()> {
    let (from, to) = (verbatim(from)?, verbatim(to)?);
    // SAFETY: both paths end in a zero.
    succeeded(unsafe { MoveFileExW(from.as_ptr(), to.as_ptr(), flags | MOVEFILE_WRITE_THROUGH) })
}

/// Replaces or removes the file at `path` even if it is read-only, as Unix does.
pub(super) fn despite_read_only(path: &Path, call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let is_read_only = |it: fs::Metadata| it.is_file() && it.permissions().readonly();
    let give =
        |mode| set_mode(&open_for(FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES, path, 0)?, mode);
    call().or_else(|error| match path.symlink_metadata().is_ok_and(is_read_only) {
        true => give(0o644).and_then(|()| call()).inspect_err(|_| drop(give(0o444))),
        false => Err(error),
    })
}

pub fn persist(file: NamedTempFile, path: &Path) -> io::Result<()> {
    let (_, kept) = file.keep().map_err(|error| error.error)?;
    rename(&kept, path).inspect_err(|_| drop(fs::remove_file(&kept)))
}

pub fn symlink(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::Error::new(ErrorKind::Unsupported, "Windows keeps symlinks for administrators"))
}

pub fn next_data(_: &File, range: Range<u64>) -> io::Result<Range<u64>> {
    Ok(range)
}

pub fn share_blocks(_: &File, _: &File) -> bool {
    false
}

pub fn free_space(path: &Path) -> io::Result<u64> {
    // A folder on a server must end in a backslash.
    let (path, mut free) = (verbatim(&path.join(""))?, 0);
    // SAFETY: the path ends in a zero, and the other results may be left out.
    succeeded(unsafe { GetDiskFreeSpaceExW(path.as_ptr(), &mut free, null_mut(), null_mut()) })?;
    Ok(free)
}

pub fn check_writable(folder: &Path) -> io::Result<()> {
    open_for(FILE_ADD_FILE, folder, 0).map(drop)
}
