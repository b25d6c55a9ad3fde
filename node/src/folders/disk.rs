//! The folder on this machine. Every path is reached name by name, so that no symlink is followed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use nines_sync::folder::Path;
use parking_lot::Mutex;
use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::catalog::entry::Seat;
use crate::error::{Context, Error, Result};

/// How the names of the node's own files in a folder start.
pub(super) const OWN: &[u8] = b".nines";
/// In the marker: the folder for files on their way.
const INCOMING: &str = "incoming";

/// An open folder, whose marker is there.
pub(super) struct Disk {
    pub(super) path: PathBuf,
    pub(super) marker: PathBuf,
    top: OwnedFd,
    /// Its device and inode.
    pub(super) identity: (u64, u64),
    pub(super) traits: Traits,
    /// The names in some folders as they are spelled, on a disk that takes other spellings too.
    spellings: Mutex<BTreeMap<Path, BTreeSet<Vec<u8>>>>,
}

/// What a disk can tell apart.
#[derive(Clone, Copy)]
pub(super) struct Traits {
    /// It takes names that differ in case or in Unicode form for one.
    pub(super) is_blind: bool,
    pub(super) keeps_modes: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Kind {
    File,
    Folder,
    Symlink,
}

/// What tells one state of a path from another. The time of change cannot be set back.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Look {
    pub(super) kind: Kind,
    pub(super) inode: u64,
    pub(super) size: u64,
    pub(super) mode: u32,
    pub(super) modified: (i64, u32),
    pub(super) changed: (i64, u32),
}

/// The folder that marks a path as a shared folder's, and holds its base.
pub(super) fn marker(seat: &Seat) -> String {
    format!(".nines-{:.16}-{:08x}", seat.folder, seat.token)
}

fn open_folder(parent: impl AsFd, name: impl rustix::path::Arg) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(parent, name, flags, Mode::empty())
}

/// A name that the disk cannot have is not there.
fn unless_absent<T>(result: rustix::io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(
            Errno::NOENT
            | Errno::NOTDIR
            | Errno::LOOP
            | Errno::NAMETOOLONG
            | Errno::INVAL
            | Errno::ILSEQ,
        ) => Ok(None),
        result => Ok(Some(result?)),
    }
}

impl Traits {
    /// Tries the disk out, and clears away what an interrupted run left.
    pub(super) fn probe(marker: &std::path::Path) -> Result<Self> {
        use std::os::unix::fs::PermissionsExt;
        let incoming = marker.join(INCOMING);
        std::fs::remove_dir_all(&incoming).ok();
        let probe = || {
            std::fs::create_dir(&incoming)?;
            let path = incoming.join("probe-\u{e9}");
            let file = File::create(&path)?;
            let is_blind =
                ["PROBE-\u{e9}", "probe-e\u{301}"].iter().any(|it| incoming.join(it).exists());
            let keeps = |mode| {
                file.set_permissions(PermissionsExt::from_mode(mode)).is_ok()
                    && file.metadata().is_ok_and(|it| it.permissions().mode() & 0o777 == mode)
            };
            let keeps_modes = keeps(0o700) && keeps(0o600);
            std::fs::remove_file(path).map(|()| Self { is_blind, keeps_modes })
        };
        probe().on("write in", marker)
    }
}

impl Disk {
    /// Without `traits`, it is taken to tell all names apart.
    pub(super) fn open(
        seat: &Seat,
        path: &std::path::Path,
        traits: Option<Traits>,
    ) -> Result<Self> {
        let (marker, flags) = (path.join(marker(seat)), OFlags::DIRECTORY | OFlags::CLOEXEC);
        let top = unless_absent(fs::open(path, flags, Mode::empty())).on("open", path)?;
        let is_marked = |top: &OwnedFd| open_folder(top, self::marker(seat)).is_ok();
        let Some(top) = top.filter(is_marked) else {
            return Err(Error::Folder(format!(
                "{path:?} is not there, or lacks its marker {:?}; mount its disk, or bring its files back with `nines folder join`, which deletes nothing",
                self::marker(seat)
            )));
        };
        let stat = fs::fstat(&top).map_err(io::Error::from).on("open", path)?;
        let traits = traits.unwrap_or(Traits { is_blind: false, keeps_modes: true });
        let identity = (stat.st_dev as _, stat.st_ino as _);
        Ok(Self { path: path.into(), marker, top, identity, traits, spellings: Mutex::default() })
    }

    /// `None` if there is no folder at `path`.
    pub(super) fn folder(&self, path: &Path) -> io::Result<Option<OwnedFd>> {
        let mut folder = open_folder(&self.top, ".")?;
        for name in path.names() {
            let Some(next) = unless_absent(open_folder(&folder, name))? else { return Ok(None) };
            folder = next;
        }
        Ok(Some(folder))
    }

    pub(super) fn parent(&self, path: &Path) -> io::Result<OwnedFd> {
        self.folder(&path.parent())?.ok_or(io::ErrorKind::NotFound.into())
    }

    /// The folder for files on their way, which only this node uses.
    pub(super) fn incoming(&self) -> io::Result<OwnedFd> {
        let marker = open_folder(&self.top, self.marker.file_name().unwrap_or_default())?;
        Ok(open_folder(marker, INCOMING)?)
    }

    pub(super) fn names(folder: &OwnedFd) -> io::Result<BTreeSet<Vec<u8>>> {
        let names = Dir::read_from(folder)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
        names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))).collect()
    }

    /// What is at `path`, as it is spelled.
    pub(super) fn look(&self, path: &Path) -> io::Result<Option<Look>> {
        let Some(parent) = self.folder(&path.parent())? else { return Ok(None) };
        for step in path.ancestors().filter(|_| self.traits.is_blind) {
            let (mut spellings, above) = (self.spellings.lock(), step.parent());
            if !spellings.contains_key(&above) {
                let names = self.folder(&above)?.as_ref().map(Self::names).transpose()?;
                spellings.insert(above.clone(), names.unwrap_or_default());
            }
            if !spellings[&above].contains(step.name()) {
                return Ok(None);
            }
        }
        self.look_in(&parent, path.name())
    }

    /// What is at a name in a folder, however that is spelled.
    pub(super) fn look_in(&self, folder: &OwnedFd, name: &[u8]) -> io::Result<Option<Look>> {
        let stat = unless_absent(fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW))?;
        stat.map(|stat| self.describe(&stat)).transpose()
    }

    pub(super) fn describe(&self, stat: &Stat) -> io::Result<Look> {
        let left_out = |what| Err(io::Error::other(format!("it is left out, as {what}")));
        let device: u64 = stat.st_dev as _;
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            // Unmounted, it would look like a folder whose files were deleted.
            FileType::Directory if device != self.identity.0 => {
                return left_out("another disk that is mounted here");
            }
            FileType::Directory => {
                let (modified, changed) = Default::default();
                return Ok(Look {
                    kind: Kind::Folder,
                    inode: 0,
                    size: 0,
                    mode: 0,
                    modified,
                    changed,
                });
            }
            FileType::RegularFile => Kind::File,
            FileType::Symlink => Kind::Symlink,
            _ => return left_out("a socket, pipe or device"),
        };
        Ok(Look {
            kind,
            inode: stat.st_ino as _,
            size: stat.st_size as _,
            mode: (stat.st_mode & 0o777) as _,
            modified: (stat.st_mtime as _, stat.st_mtime_nsec as _),
            changed: (stat.st_ctime as _, stat.st_ctime_nsec as _),
        })
    }

    /// Has [`Disk::look`] list folders again.
    pub(super) fn forget_spellings(&self) {
        self.spellings.lock().clear();
    }

    pub(super) fn open_file(&self, path: &Path) -> io::Result<File> {
        // Without NONBLOCK, a pipe that has just taken the file's place would hang the read.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(fs::openat(self.parent(path)?, path.name(), flags, Mode::empty())?.into())
    }

    pub(super) fn read_link(&self, path: &Path) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(self.parent(path)?, path.name(), Vec::new())?.into_bytes())
    }

    /// Makes durable all that has been written to this disk, where one call can.
    pub(super) fn sync_all(&self) -> io::Result<bool> {
        #[cfg(target_os = "linux")]
        return fs::syncfs(&self.top).map(|()| true).map_err(Into::into);
        #[cfg(not(target_os = "linux"))]
        Ok(false)
    }
}
