//! Windows has no calls that start from an open folder, so a folder is its path. Every name that is
//! added to it is checked first.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::windows::io::{HandleOrNull, OwnedHandle};
use std::path::{Path, PathBuf};
use std::ptr::null;

use windows_sys::Win32::Foundation::{ERROR_ALREADY_EXISTS, GetLastError};
use windows_sys::Win32::Storage::FileSystem::*;
use windows_sys::Win32::System::Threading::CreateEventW;

use super::error::{moving, opening};
use super::file::{self, despite_read_only, move_file, open_for};
use super::{path, wide};
use crate::{Kind, Open, Stat, Taken, Time};

pub struct Folder {
    path: Option<PathBuf>,
    lock: Option<OwnedHandle>,
}

pub static ANYWHERE: Folder = Folder { path: None, lock: None };

const ATTRIBUTES: u32 = FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES;
const NOT_FOLLOWED: u32 = FILE_FLAG_OPEN_REPARSE_POINT;

impl Folder {
    pub fn at(path: &Path) -> io::Result<Self> {
        ANYWHERE.folder(&path::real(path)?)
    }

    fn own(&self) -> &Path {
        self.path.as_deref().unwrap_or(".".as_ref())
    }

    fn join(&self, name: &Path) -> io::Result<PathBuf> {
        match &self.path {
            Some(own) => {
                path::check(name).map(|()| own.components().chain(name.components()).collect())
            }
            None => Ok(name.into()),
        }
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { path: self.path.clone(), lock: None })
    }

    pub fn as_file(&self) -> io::Result<File> {
        open_for(ATTRIBUTES, self.own(), 0)
    }

    pub fn about(&self) -> io::Result<Stat> {
        Stat::at(self.own())
    }

    pub fn names(&self) -> io::Result<Vec<PathBuf>> {
        self.own().read_dir()?.map(|entry| Ok(entry?.file_name().into())).collect()
    }

    pub fn stat(&self, name: &Path) -> io::Result<Stat> {
        Stat::of(&opening(|| open_for(FILE_READ_ATTRIBUTES, &self.join(name)?, NOT_FOLLOWED))?)
    }

    pub fn folder(&self, name: &Path) -> io::Result<Self> {
        let path = self.join(name)?;
        match path.symlink_metadata()?.is_dir() {
            true => Ok(Self { path: Some(path), lock: None }),
            false => Err(ErrorKind::NotADirectory.into()),
        }
    }

    /// Other reparse points than links must be followed, or a file that is compressed or kept in a
    /// cloud would give its placeholder's bytes.
    pub fn open(&self, name: &Path, how: Open) -> io::Result<File> {
        let (path, mut options) = (self.join(name)?, File::options());
        match (how, path.symlink_metadata()) {
            (Open::New(_), _) => options.write(true).create_new(true),
            (_, Ok(found)) if found.is_symlink() => return Err(ErrorKind::NotADirectory.into()),
            (Open::Read, Ok(found)) if found.is_dir() => return open_for(ATTRIBUTES, &path, 0),
            (Open::Read, _) => options.read(true),
            (Open::Write, _) => options.write(true),
            (Open::Kept, _) => options.read(true).write(true).create(true),
        };
        opening(|| options.open(&path))
    }

    pub fn read_link(&self, name: &Path) -> io::Result<PathBuf> {
        self.join(name)?.read_link()
    }

    pub fn make_folder(&self, name: &Path, _: u32) -> io::Result<()> {
        fs::create_dir(self.join(name)?)
    }

    pub fn make_symlink(&self, name: &Path, target: &Path) -> io::Result<()> {
        file::symlink(target, &self.join(name)?)
    }

    pub fn make_hard_link(&self, name: &Path, original: &Path) -> io::Result<()> {
        fs::hard_link(self.join(original)?, self.join(name)?)
    }

    pub fn remove_file(&self, name: &Path) -> io::Result<()> {
        let path = self.join(name)?;
        // A link to a folder is removed as a folder is.
        if self.stat(name)?.kind == Kind::Symlink && fs::remove_dir(&path).is_ok() {
            return Ok(());
        }
        moving(|| despite_read_only(&path, || fs::remove_file(&path)))
    }

    pub fn remove_folder(&self, name: &Path) -> io::Result<()> {
        moving(|| fs::remove_dir(self.join(name)?))
    }

    pub fn rename(&self, name: &Path, to: (&Self, &Path), taken: Taken) -> io::Result<()> {
        let (from, to) = (self.join(name)?, to.0.join(to.1)?);
        match taken {
            Taken::Replace => file::rename(&from, &to),
            Taken::Fail => moving(|| move_file(&from, &to, 0)),
            Taken::Exchange => Err(ErrorKind::Unsupported.into()),
        }
    }

    pub fn set_mode(&self, name: &Path, mode: u32) -> io::Result<()> {
        file::set_mode(&open_for(ATTRIBUTES, &self.join(name)?, NOT_FOLLOWED)?, mode)
    }

    pub fn set_owner(&self, _: &Path, _: (u32, u32)) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn set_modified(&self, name: &Path, time: Time) -> io::Result<()> {
        file::set_modified(&open_for(ATTRIBUTES, &self.join(name)?, NOT_FOLLOWED)?, time)
    }

    pub fn sync(&self) -> io::Result<()> {
        file::sync_folder(self.own())
    }

    /// NTFS has one log of names for the whole disk.
    pub fn sync_disk(&self) -> io::Result<()> {
        self.sync()
    }

    pub fn can_sync_disk(&self) -> bool {
        true
    }

    /// A folder has no locks, so a named object stands in, which goes with its process.
    pub fn try_lock(&mut self) -> bool {
        let Ok((device, inode)) = self.about().map(|it| it.identity()) else { return true };
        let name = wide(format!(r"Global\nines-{device:x}-{inode:x}"));
        // SAFETY: the name ends in a zero, and the handle is new or null.
        let (lock, cause) = unsafe {
            let event = CreateEventW(null(), 0, 0, name.as_ptr());
            (HandleOrNull::from_raw_handle(event), GetLastError())
        };
        self.lock = lock.try_into().ok();
        cause != ERROR_ALREADY_EXISTS
    }

    /// A disk that is mounted in a folder is a junction there, and counts as a symlink.
    pub fn is_mount(&self) -> bool {
        self.own().parent().is_none()
    }

    pub fn is_drive(&self) -> bool {
        false
    }

    pub fn disk_id(&self) -> Vec<u8> {
        self.about().map_or(0, |it| it.device).to_le_bytes().into()
    }
}
