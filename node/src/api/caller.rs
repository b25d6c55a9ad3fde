//! What belongs to the process that makes a call: its umask, its folder and its descriptors.
//!
//! The node does the work in a process of its own, where the same path may mean something else.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};

/// Symlinks that are followed from one path, as on Linux.
const MAX_LINKS: usize = 40;

#[derive(Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) umask: u32,
    working_folder: Option<OsString>,
    /// A folder on the way to the call's path, with its device and inode as the caller sees them.
    landmark: Option<(OsString, (u64, u64))>,
}

impl Caller {
    pub(crate) fn this_process() -> Self {
        let working_folder = std::env::current_dir().ok().map(Into::into);
        Self { umask: umask(), working_folder, landmark: None }
    }

    /// This process, about to name the absolute `path`.
    pub(super) fn naming(path: &Path) -> Self {
        let landmark = path.ancestors().find_map(|it| Some((it.into(), folder_inode(it)?)));
        Self { landmark, ..Self::this_process() }
    }

    pub(crate) fn working_folder(&self) -> Option<&Path> {
        self.working_folder.as_deref().map(Path::new)
    }

    /// Fails if this process sees another folder than the caller at the path that it named.
    pub(crate) fn check_landmark(&self) -> Result<()> {
        match &self.landmark {
            Some((path, inode)) if folder_inode(path.as_ref()) != Some(*inode) => {
                // A folder that the node may not enter is an error of its own, with better advice.
                Path::new(path).try_exists().on("use", path.as_ref())?;
                Err(Error::OtherView(path.into()))
            }
            _ => Ok(()),
        }
    }
}

fn folder_inode(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().filter(|it| it.is_dir()).map(|it| (it.dev(), it.ino()))
}

fn umask() -> u32 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let listed = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    listed.and_then(|octal| u32::from_str_radix(octal.trim(), 8).ok()).unwrap_or_else(|| {
        // The call that tells it also sets it, so for that moment it is the strictest usual one.
        let own = rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
        rustix::process::umask(own);
        own.bits() as _
    })
}

/// An absolute path that means to the node, today and at a later repeat, what `given` means here.
/// Symlinks stay in it, except before a `..` and where they lead into this process.
pub(super) fn portable(given: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(given)
        .map_err(|error| Error::Usage(format!("{given:?} is not a path: {error}")))?;
    let must_resolve = |start: &&Path| {
        start.components().next_back() == Some(Component::ParentDir) || is_descriptor(start)
    };
    let Some(start) = absolute.ancestors().find(must_resolve) else { return Ok(absolute) };
    let mut path = start.canonicalize().on("find", start)?.into_os_string();
    // As text, since a slash at the end says that a folder is meant.
    let rest = &absolute.as_os_str().as_encoded_bytes()[start.as_os_str().len()..];
    path.push(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(rest));
    Ok(path.into())
}

/// Whether `path` is, or links to, something of this very process, like `/dev/fd/3`.
pub(super) fn is_descriptor(path: &Path) -> bool {
    let real = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
    };
    let next = |link: &PathBuf| real(&link.parent()?.join(link.read_link().ok()?));
    let mut hops = std::iter::successors(real(path), next).take(MAX_LINKS);
    hops.any(|hop| hop.starts_with("/proc") && hop.is_symlink() || hop.starts_with("/dev/fd"))
}
