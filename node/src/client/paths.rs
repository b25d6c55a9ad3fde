//! Turns the caller's paths into ones that mean the same in the node's process.

use std::path::{Component, Path, PathBuf};

use nines_platform::path::{native, real};

use crate::error::{Context, Error, Result};

/// Symlinks that are followed from one path, as on Linux.
const MAX_LINKS: usize = 40;

/// An absolute path that means to the node, today and at a later repeat, what `given` means here.
/// Symlinks stay in it, except before a `..` and where they lead into this process.
pub(super) fn portable(given: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(given)
        .map_err(|error| Error::Usage(format!("{given:?} is not a path: {error}")))?;
    let must_resolve = |start: &&Path| {
        start.components().next_back() == Some(Component::ParentDir) || is_descriptor(start)
    };
    let Some(start) = absolute.ancestors().find(must_resolve) else { return Ok(absolute) };
    let mut path = real(start).on("find", start)?.into_os_string();
    // As text, since a slash at the end says that a folder is meant.
    let rest = &absolute.as_os_str().as_encoded_bytes()[start.as_os_str().len()..];
    path.push(native(rest).as_os_str());
    Ok(path.into())
}

/// Whether `path` is, or links to, something of this very process, like `/dev/fd/3`.
pub(super) fn is_descriptor(path: &Path) -> bool {
    let placed = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        Some(real(path.parent()?).ok()?.join(path.file_name()?))
    };
    let next = |link: &PathBuf| placed(&link.parent()?.join(link.read_link().ok()?));
    let mut hops = std::iter::successors(placed(path), next).take(MAX_LINKS);
    hops.any(|hop| hop.starts_with("/proc") && hop.is_symlink() || hop.starts_with("/dev/fd"))
}
