//! Decides what a fetch or a restore may do to the path that it is given, and does it.
//!
//! No other code replaces or deletes a user's file. The result is built in a hidden folder
//! (`staging`), and moved into place (`install`) only once it is whole and durable.

mod file;
mod install;
mod losses;
mod staging;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

pub use file::StagedFile;
pub use losses::Losses;
use nines_platform::path::{inner_bytes, real};
use nines_platform::{ANYWHERE, Folder};
pub(crate) use staging::{Staging, staged};

use crate::folder::{self, inode_at, lies_in};
use crate::{Error, Kind, Result};

/// What systems put at the top of a disk that a person would call empty.
const SYSTEM_FOLDERS: [&str; 6] = [
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
    ".Trashes",
    ".fseventsd",
    ".Spotlight-V100",
];

/// What the user allows, and what holds for the process that asks.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DestinationOptions {
    /// Replaces what is there. With `merge`, that is only the files that differ.
    pub force: bool,
    /// Adds to what is there, deletes nothing, and skips what is the same.
    pub merge: bool,
    /// The result is this user's own snapshot. So modes, users, groups and set-id bits come back
    /// as far as this process may, and the umask does not apply.
    pub own: bool,
    /// The permission bits that new files and folders do not get.
    pub umask: u32,
    /// Folders that are never removed or changed: the node's home.
    pub protect: Vec<PathBuf>,
    /// The folder that the user's shell is in, which is emptied rather than swapped for another.
    pub working_folder: Option<PathBuf>,
}

/// How the result gets into place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Plan {
    /// Nothing is there.
    Create,
    /// What is there is swapped for the result.
    Replace,
    /// An empty folder takes the result's contents.
    Fill,
    /// A folder that cannot be swapped is emptied, and then filled.
    Refill,
    /// What is there stays, and gets what it lacks.
    Merge,
}

/// A path that may take a result of one kind.
#[derive(Debug)]
pub struct Destination {
    /// Absolute. Only its last name may be a symlink.
    path: PathBuf,
    plan: Plan,
    options: DestinationOptions,
    /// A hash of the paths that `force` was given leave to delete.
    agreed: Option<blake3::Hash>,
}

impl Destination {
    /// Looks at what is at `given`, and fails unless a `kind` may go there. It changes nothing.
    pub fn new(given: &Path, kind: Kind, options: DestinationOptions) -> Result<Self> {
        let mut destination =
            Self { path: resolve(given)?, plan: Plan::Create, options, agreed: None };
        let names_a_folder = destination.path.is_dir() || ends_in_slash(given);
        if names_a_folder && kind != Kind::Folder {
            let why = "that is a folder, and this is one file; use --into to put the file in it";
            return Err(Error::at(given)(io::Error::new(ErrorKind::IsADirectory, why)));
        }
        if folder::look(&ANYWHERE, &destination.path).map_err(Error::at(given))?.is_some() {
            destination.plan = destination.plan_for_existing(given)?;
            destination.check_protected(given)?;
            destination.agreed = destination.fingerprint()?;
        }
        Ok(destination)
    }

    /// Fails if no result at all could go to `given`, for a caller that does not know the kind yet.
    pub fn check(given: &Path, force: bool) -> Result<()> {
        let path = resolve(given)?;
        let is_taken = path.symlink_metadata().is_ok() && !path.is_dir() && !Self::is_stream(&path);
        if is_taken && !force { Err(Error::Exists(given.into())) } else { Ok(()) }
    }

    /// Whether `path` leads to a device, a pipe or a socket. That is written into, and never replaced.
    pub fn is_stream(path: &Path) -> bool {
        path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir())
    }

    /// Where the result will be.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn options(&self) -> &DestinationOptions {
        &self.options
    }

    /// Whether what is there stays, so that a file which is there already need not be fetched.
    pub(crate) fn keeps_contents(&self) -> bool {
        matches!(self.plan, Plan::Merge | Plan::Fill)
    }

    /// Whether a file that is there gives way to one that differs, while the rest stays.
    pub(crate) fn overwrites(&self) -> bool {
        self.plan == Plan::Merge && self.options.force
    }

    /// Whether what is there goes, all of it.
    fn is_replaced(&self) -> bool {
        matches!(self.plan, Plan::Replace | Plan::Refill)
    }

    fn plan_for_existing(&mut self, given: &Path) -> Result<Plan> {
        let DestinationOptions { force, merge, .. } = self.options;
        if Self::is_stream(&self.path) {
            let why = "that is a device or a pipe, which is never replaced; it can take one file";
            return Err(Error::at(given)(io::Error::other(why)));
        }
        if merge {
            return Ok(Plan::Merge);
        }
        if let Ok(real) = real(&self.path)
            && let Ok(opened) = ANYWHERE.folder(&real)
        {
            let is_empty = own_names(&opened).map_err(Error::at(given))?.is_empty();
            let can_fill = is_empty && (is_writable(&real) || !force);
            if can_fill || (!force && Staging::is_half_moved(&real)) {
                self.path = real;
                return Ok(Plan::Fill);
            }
            let is_working_folder = (self.options.working_folder.as_deref())
                .is_some_and(|working| inode_at(working) == inode_at(&real));
            let must_stay =
                opened.is_mount() || is_working_folder || !real.parent().is_some_and(is_writable);
            if force && must_stay && !self.path.is_symlink() {
                return Ok(Plan::Refill);
            }
        }
        if force { Ok(Plan::Replace) } else { Err(Error::Exists(given.into())) }
    }

    fn check_protected(&self, given: &Path) -> Result<()> {
        let goes = self.is_replaced() && !self.path.is_symlink();
        let overlaps = |protected: &&PathBuf| {
            lies_in(&self.path, protected)
                || goes && real(protected).is_ok_and(|it| lies_in(&it, &self.path))
        };
        match self.options.protect.iter().find(overlaps) {
            Some(folder) => Err(Error::Protected { path: given.into(), protected: folder.clone() }),
            None => Ok(()),
        }
    }

    /// Opens the hidden folder, on the disk that the result will be on.
    pub(crate) fn stage(&self) -> Result<Staging> {
        let stays = matches!(self.plan, Plan::Fill | Plan::Refill)
            || self.plan == Plan::Merge && is_writable(&self.path);
        let inside = stays && self.path.is_dir() && !self.path.is_symlink();
        Staging::open(&self.path, inside)
    }
}

/// The absolute path. A symlink in its last place is followed only before a slash, as in a shell.
fn resolve(given: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(given).map_err(Error::at(given))?;
    let follows = ends_in_slash(given) && absolute.is_dir();
    match absolute.parent().zip(absolute.file_name()).filter(|_| !follows) {
        Some((parent, name)) => Ok(real(parent).map_err(Error::at(parent))?.join(name)),
        None => real(&absolute).map_err(Error::at(given)),
    }
}

fn is_writable(path: &Path) -> bool {
    nines_platform::file::check_writable(path).is_ok()
}

fn ends_in_slash(path: &Path) -> bool {
    matches!(inner_bytes(path)[..], [.., b'/'] | [.., b'/', b'.'] | [b'.'])
}

/// What the user has in the destination `folder`.
fn own_names(folder: &Folder) -> io::Result<Vec<PathBuf>> {
    let (is_disk, mut names) = (folder.is_mount(), folder::sorted_names(folder)?);
    names.retain(|name| {
        let is_the_systems = is_disk && SYSTEM_FOLDERS.iter().any(|it| name.as_os_str() == *it);
        !is_the_systems && !folder::is_staging(name.as_os_str())
    });
    Ok(names)
}
