//! Creates files, folders and links in the staging folder, and gives them their modes and times.
//!
//! Every name is created exclusively, in a folder that this run's job has created. So no path can
//! lead through a symlink, and two names that the file system takes for one overwrite nothing.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use nines_platform::file::{self, FileExt};
use nines_platform::{Folder, Open, error, process};

use crate::destination::{DestinationOptions, staged};
use crate::folder::{self, OWNERS, if_supported};
use crate::manifest::Body;
use crate::{Entry, Kind, access, attributes};

const PRIVATE: u32 = 0o600;
/// Bytes from which a file may be too large for a file system: FAT16's limit.
const SMALLEST_SIZE_LIMIT: u64 = (2 << 30) - 1;

/// The entries that it takes have paths relative to the destination.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    folder: &'a Folder,
    /// This process's user, if the archive is its own.
    own: Option<u32>,
    umask: u32,
    /// Gets each path that lacks extended attributes, with their names.
    bare: &'a Bare,
}

pub(crate) type Bare = Mutex<Vec<(PathBuf, Vec<String>)>>;

/// Why an entry is not there.
pub(crate) enum Fault {
    /// The file system cannot hold this one name, kind of thing or size, although it takes others.
    Unfit(io::Error),
    /// The source no longer has all of it.
    Lost,
    /// Nothing more can be written.
    Fatal(io::Error),
}

impl Fault {
    /// File systems refuse a name or a link with all sorts of errors, "not found" among them.
    fn of_name(error: io::Error) -> Self {
        if error::is_general(&error) { Self::Fatal(error) } else { Self::Unfit(error) }
    }

    fn of_contents(entry: &Entry) -> impl Fn(io::Error) -> Self {
        let is_large = entry.size() >= SMALLEST_SIZE_LIMIT;
        move |error| match error.kind() {
            io::ErrorKind::FileTooLarge if is_large => Self::Unfit(error),
            _ => Self::Fatal(error),
        }
    }
}

type Outcome<T = ()> = Result<T, Fault>;

impl<'a> Target<'a> {
    pub(crate) fn new(folder: &'a Folder, options: &DestinationOptions, bare: &'a Bare) -> Self {
        if options.own {
            access::end_inheritance(folder);
        }
        let umask = if options.own { 0 } else { options.umask };
        Self { folder, own: process::user().filter(|_| options.own), umask, bare }
    }

    fn open(&self, path: &Path, how: Open) -> io::Result<File> {
        self.folder.open(&staged(path), how)
    }

    fn create_file(&self, entry: &Entry) -> Outcome<File> {
        self.open(&entry.path, Open::New(PRIVATE)).map_err(Fault::of_name)
    }

    /// Creates an empty folder, a symlink, or an empty file.
    pub(crate) fn create(&self, entry: &Entry) -> Outcome {
        let path = staged(&entry.path);
        match &entry.body {
            Body::Folder => self.folder.make_folder(&path, OWNERS).map_err(Fault::of_name),
            Body::Symlink(to) => self.folder.make_symlink(&path, to).map_err(Fault::of_name),
            Body::File(_) => self.create_file(entry).map(drop),
        }
    }

    /// Whether an earlier run left anything.
    pub(crate) fn is_begun(&self) -> bool {
        matches!(folder::look(self.folder, &staged(Path::new(""))), Ok(Some(_)))
    }

    /// Makes writable again a folder that an earlier run left. Gives the names in it, exactly as
    /// they are spelled, which a look-up on a case-blind disk would not.
    pub(crate) fn reopen_folder(&self, entry: &Entry) -> io::Result<HashSet<PathBuf>> {
        let path = staged(&entry.path);
        let stat = self.folder.stat(&path)?;
        folder::unlock(self.folder, &path, &stat)?;
        Ok(folder::sorted_names(&self.folder.folder(&path)?)?.into_iter().collect())
    }

    /// The same for a file. Returns whether anything was ever written to it.
    pub(crate) fn reopen_file(&self, entry: &Entry) -> io::Result<bool> {
        let path = staged(&entry.path);
        let stat = self.folder.stat(&path)?;
        if stat.kind == nines_platform::Kind::File {
            if_supported(self.folder.set_mode(&path, PRIVATE))?;
        }
        Ok(stat.size > 0)
    }

    pub(crate) fn remove_file(&self, entry: &Entry) -> io::Result<()> {
        self.folder.remove_file(&staged(&entry.path))
    }

    /// Makes `entry` another name of the finished file `first`, or else a copy. Returns which.
    pub(crate) fn link_or_copy(&self, first: &Path, entry: &Entry) -> Outcome<Linked> {
        let (from, to) = (staged(first), staged(&entry.path));
        if self.folder.make_hard_link(&to, &from).is_ok() {
            return Ok(Linked::Link);
        }
        let mut original = self.open(first, Open::Read).map_err(Fault::of_name)?;
        let mut copy = self.create_file(entry)?;
        io::copy(&mut original, &mut copy).map_err(Fault::Fatal)?;
        self.finish_file(entry, &copy).map(|()| Linked::Copy)
    }

    /// Creates and finishes a small file, with one look-up of its path.
    pub(crate) fn write_whole(&self, entry: &Entry, bytes: &[u8]) -> Outcome {
        let mut file = self.create_file(entry)?;
        file.write_all(bytes).map_err(Fault::Fatal)?;
        self.finish_file(entry, &file)
    }

    pub(crate) fn write_part(&self, entry: &Entry, offset: u64, bytes: &[u8]) -> Outcome {
        let write = |file: File| {
            file.write_all_at(bytes, offset).and_then(|()| if_supported(file::hand_over(&file)))
        };
        self.open(&entry.path, Open::Write).and_then(write).map_err(Fault::of_contents(entry))
    }

    pub(crate) fn uncache(&self, entry: &Entry) {
        self.open(&entry.path, Open::Read).iter().for_each(file::uncache);
    }

    /// Sets the length, owner, mode and time, once nothing more will be written to it or in it.
    pub(crate) fn finish(&self, entry: &Entry) -> Outcome {
        if entry.kind() == Kind::File {
            let file = self.open(&entry.path, Open::Write).map_err(Fault::Fatal)?;
            if file.metadata().map_err(Fault::Fatal)?.len() != entry.size() {
                file.set_len(entry.size()).map_err(Fault::of_contents(entry))?;
            }
            return self.finish_file(entry, &file);
        }
        if entry.kind() == Kind::Folder && !entry.attributes.is_empty() {
            let folder = self.open(&entry.path, Open::Read).map_err(Fault::Fatal)?;
            return self.finish_file(entry, &folder);
        }
        let path = &staged(&entry.path);
        let chown = |owner| self.folder.set_owner(path, owner);
        let mode = self.mode(entry, entry.mode, self.give_owner(entry, chown));
        if entry.kind() == Kind::Folder {
            if_supported(self.folder.set_mode(path, mode)).map_err(Fault::Fatal)?;
        }
        if_supported(self.folder.set_modified(path, entry.modified.pair())).map_err(Fault::Fatal)
    }

    fn finish_file(&self, entry: &Entry, file: &File) -> Outcome {
        let has_owner = self.give_owner(entry, |owner| file::set_owner(file, owner));
        let (mut mode, lacking) = (entry.mode, entry.attributes.write(file, has_owner));
        if lacking.iter().any(|name| name == attributes::LIST) {
            mode = access::narrowed(mode, entry.attributes.access_list().unwrap_or_default());
        }
        if !lacking.is_empty() {
            let mut bare = self.bare.lock().unwrap_or_else(PoisonError::into_inner);
            bare.push((entry.path.clone(), lacking));
        }
        let mode = self.mode(entry, mode, has_owner);
        if_supported(file::set_mode(file, mode))
            .and_then(|()| if_supported(file::set_modified(file, entry.modified.pair())))
            .and_then(|()| if_supported(file::hand_over(file)))
            .map_err(Fault::Fatal)
    }

    /// Gives the entry its old user and group where that is allowed. Returns whether it has them.
    fn give_owner(&self, entry: &Entry, chown: impl Fn((u32, u32)) -> io::Result<()>) -> bool {
        self.own.zip(entry.owner).is_some_and(|(me, (user, group))| {
            [0, user].contains(&me) && user.max(group) != u32::MAX && chown((user, group)).is_ok()
        })
    }

    /// As much of `mode` as is safe.
    fn mode(&self, entry: &Entry, mode: u32, has_owner: bool) -> u32 {
        match self.own.zip(entry.owner) {
            Some(_) if has_owner => mode,
            Some(_) => access::for_another_group(mode) & !access::SET_ID,
            None => mode & !access::SET_ID & !self.umask,
        }
    }
}

/// What became of a hard link.
#[derive(PartialEq)]
pub(crate) enum Linked {
    Link,
    Copy,
}
