//! The folder on this machine. Every path is reached name by name, so that no symlink is followed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::path::PathBuf;

use nines_platform::path::{inner, inner_bytes};
use nines_platform::{self as platform, Folder, Open, Stat, file};
use nines_sync::folder::Path;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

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
    top: Folder,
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
    /// It lists every name decomposed, as macOS's HFS+ does. Those are read as the composed ones.
    decomposes: bool,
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

/// A name that the disk cannot have is not there.
fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if platform::error::is_absent(&error) => Ok(None),
        result => result.map(Some),
    }
}

impl Traits {
    /// Tries the disk out, and clears away what an interrupted run left.
    pub(super) fn probe(marker: &std::path::Path) -> Result<Self> {
        let incoming = marker.join(INCOMING);
        std::fs::remove_dir_all(&incoming).ok();
        let probe = || {
            std::fs::create_dir(&incoming)?;
            let path = incoming.join("probe-\u{e9}");
            let file = File::create(&path)?;
            let is_blind =
                ["PROBE-\u{e9}", "probe-e\u{301}"].iter().any(|it| incoming.join(it).exists());
            let keeps = |mode| {
                file::set_mode(&file, mode).is_ok()
                    && Stat::of(&file).is_ok_and(|it| it.mode & 0o777 == mode)
            };
            let keeps_modes = keeps(0o700) && keeps(0o600);
            let decomposes = Folder::at(&incoming)?.names()?.contains(&"probe-e\u{301}".into());
            std::fs::remove_file(path).map(|()| Self { is_blind, decomposes, keeps_modes })
        };
        probe().on("write in", marker)
    }

    /// A name or a path that the disk gave, as the members know it.
    pub(super) fn spell(self, given: &[u8]) -> Vec<u8> {
        match str::from_utf8(given) {
            Ok(text) if self.decomposes => String::from_iter(text.nfc()).into(),
            _ => given.into(),
        }
    }
}

impl Disk {
    /// Without `traits`, it is taken to tell all names apart.
    pub(super) fn open(
        seat: &Seat,
        path: &std::path::Path,
        traits: Option<Traits>,
    ) -> Result<Self> {
        let marker = path.join(marker(seat));
        let top = unless_absent(Folder::at(path)).on("open", path)?;
        let is_marked = |top: &Folder| top.folder(self::marker(seat).as_ref()).is_ok();
        let Some(top) = top.filter(is_marked) else {
            return Err(Error::Folder(format!(
                "{path:?} is not there, or lacks its marker {:?}; mount its disk, or bring its files back with `nines folder join`, which deletes nothing",
                self::marker(seat)
            )));
        };
        let identity = top.about().on("open", path)?.identity();
        let traits =
            traits.unwrap_or(Traits { is_blind: false, decomposes: false, keeps_modes: true });
        Ok(Self { path: path.into(), marker, top, identity, traits, spellings: Mutex::default() })
    }

    /// `None` if there is no folder at `path`.
    pub(super) fn folder(&self, path: &Path) -> io::Result<Option<Folder>> {
        let mut folder = self.top.try_clone()?;
        for name in path.names() {
            let Some(next) = unless_absent(folder.folder(&inner(name)))? else { return Ok(None) };
            folder = next;
        }
        Ok(Some(folder))
    }

    pub(super) fn parent(&self, path: &Path) -> io::Result<Folder> {
        self.folder(&path.parent())?.ok_or(io::ErrorKind::NotFound.into())
    }

    /// The folder for files on their way, which only this node uses.
    pub(super) fn incoming(&self) -> io::Result<Folder> {
        let marker = self.top.folder(self.marker.file_name().unwrap_or_default().as_ref())?;
        marker.folder(INCOMING.as_ref())
    }

    pub(super) fn names(&self, folder: &Folder) -> io::Result<BTreeSet<Vec<u8>>> {
        Ok(folder.names()?.iter().map(|name| self.traits.spell(&inner_bytes(name))).collect())
    }

    /// What is at `path`, as it is spelled.
    pub(super) fn look(&self, path: &Path) -> io::Result<Option<Look>> {
        let Some(parent) = self.folder(&path.parent())? else { return Ok(None) };
        for step in path.ancestors().filter(|_| self.traits.is_blind) {
            let (mut spellings, above) = (self.spellings.lock(), step.parent());
            if !spellings.contains_key(&above) {
                let names = self.folder(&above)?.map(|it| self.names(&it)).transpose()?;
                spellings.insert(above.clone(), names.unwrap_or_default());
            }
            if !spellings[&above].contains(step.name()) {
                return Ok(None);
            }
        }
        self.look_in(&parent, path.name())
    }

    /// What is at a name in a folder, however that is spelled.
    pub(super) fn look_in(&self, folder: &Folder, name: &[u8]) -> io::Result<Option<Look>> {
        let stat = unless_absent(folder.stat(&inner(name)))?;
        let is_mount = || folder.folder(&inner(name)).is_ok_and(|it| it.is_mount());
        stat.map(|stat| self.describe(&stat, is_mount)).transpose()
    }

    fn describe(&self, stat: &Stat, is_mount: impl Fn() -> bool) -> io::Result<Look> {
        let left_out = |what| Err(io::Error::other(format!("it is left out, as {what}")));
        let kind = match stat.kind {
            // Unmounted, it would look like a folder whose files were deleted.
            platform::Kind::Folder if stat.device != self.identity.0 || is_mount() => {
                return left_out("another disk that is mounted here");
            }
            platform::Kind::Folder => {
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
            platform::Kind::File => Kind::File,
            platform::Kind::Symlink => Kind::Symlink,
            _ => return left_out("a socket, pipe or device"),
        };
        let Stat { inode, size, modified, changed, .. } = *stat;
        Ok(Look { kind, inode, size, mode: stat.mode & 0o777, modified, changed })
    }

    /// Has [`Disk::look`] list folders again.
    pub(super) fn forget_spellings(&self) {
        self.spellings.lock().clear();
    }

    pub(super) fn open_file(&self, path: &Path) -> io::Result<File> {
        self.parent(path)?.open(&inner(path.name()), Open::Read)
    }

    pub(super) fn read_link(&self, path: &Path) -> io::Result<Vec<u8>> {
        Ok(inner_bytes(&self.parent(path)?.read_link(&inner(path.name()))?).into())
    }

    /// Makes durable every name on this disk, and the files that were handed over.
    pub(super) fn sync_all(&self) -> io::Result<()> {
        self.top.sync_disk()
    }
}

#[test]
fn names_from_a_disk_that_decomposes_them_are_read_as_composed() {
    let [hfs, apfs] =
        [true, false].map(|decomposes| Traits { is_blind: true, decomposes, keeps_modes: true });
    assert_eq!(hfs.spell("e\u{301}/u\u{308}".as_bytes()), "\u{e9}/\u{fc}".as_bytes());
    assert_eq!(hfs.spell(b"\xe9"), b"\xe9");
    assert_eq!(apfs.spell("e\u{301}".as_bytes()), "e\u{301}".as_bytes());
}
