//! Looks at folders on this machine.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use nines_platform::{Folder, Stat, error};

/// A staging folder's name is this, and so many hex digits.
const STAGING_PREFIX: &str = ".nines-partial-";
const STAGING_DIGITS: usize = 16;
/// All that an owner may do with a folder.
pub(crate) const OWNERS: u32 = 0o700;

/// A device and a number on it, which together name a file whatever path leads to it.
pub(crate) type Inode = (u64, u64);

pub(crate) fn inode_at(path: &Path) -> Option<Inode> {
    Stat::at(path).ok().map(|it| it.identity())
}

/// Whether the canonical `path` is `folder` or lies in it, by inode, which sees through mounts.
pub(crate) fn lies_in(path: &Path, folder: &Path) -> bool {
    inode_at(folder).is_some_and(|it| path.ancestors().any(|above| inode_at(above) == Some(it)))
}

/// The name of the hidden folder in which the result for `destination` is built.
pub(crate) fn staging_name(destination: &Path) -> PathBuf {
    let name = blake3::hash(destination.file_name().map_or(&[], OsStr::as_encoded_bytes));
    format!("{STAGING_PREFIX}{}", &name.to_hex()[..STAGING_DIGITS]).into()
}

/// Whether `name` is that of a staging folder, and so of nothing that the user made.
pub(crate) fn is_staging(name: &OsStr) -> bool {
    (name.as_encoded_bytes().strip_prefix(STAGING_PREFIX.as_bytes()))
        .is_some_and(|rest| rest.len() == STAGING_DIGITS && rest.iter().all(u8::is_ascii_hexdigit))
}

/// What is at `name`, if anything is. A symlink is not followed.
pub(crate) fn look(parent: &Folder, name: &Path) -> io::Result<Option<Stat>> {
    match parent.stat(name) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

pub(crate) fn sorted_names(folder: &Folder) -> io::Result<Vec<PathBuf>> {
    let mut names = folder.names()?;
    names.sort_unstable_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    names.dedup();
    Ok(names)
}

/// Opens a read-only folder to its owner. Returns whether it had to.
pub(crate) fn unlock(parent: &Folder, name: &Path, stat: &Stat) -> io::Result<bool> {
    let locked = stat.is_folder() && stat.mode & OWNERS != OWNERS;
    if locked {
        parent.set_mode(name, stat.mode | OWNERS)?;
    }
    Ok(locked)
}

/// Passes over a call that this file system does not have, or lets nobody make.
pub(crate) fn if_supported(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|cause| match cause.kind() {
        io::ErrorKind::PermissionDenied => Ok(()),
        _ if error::is_unsupported(&cause) => Ok(()),
        _ => Err(cause),
    })
}
