//! Paths as bytes and back.
//!
//! A *native* path is one of this machine, whose bytes are `as_encoded_bytes`. An *inner* one lies in an
//! archive or a shared folder. It has slashes between its names, and the same bytes on every system.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub fn native(bytes: &[u8]) -> Cow<'_, Path> {
    Path::new(OsStr::from_bytes(bytes)).into()
}

pub fn inner(bytes: &[u8]) -> Cow<'_, Path> {
    native(bytes)
}

pub fn inner_bytes(path: &Path) -> Cow<'_, [u8]> {
    path.as_os_str().as_bytes().into()
}

/// Compares inner paths name by name, by their bytes.
pub fn order(a: &Path, b: &Path) -> Ordering {
    a.cmp(b)
}

/// Fails if this system cannot hold an inner path, or would take it for another.
pub fn check(_: &Path) -> io::Result<()> {
    Ok(())
}

/// The canonical path, as people write it.
pub fn real(path: &Path) -> io::Result<PathBuf> {
    path.canonicalize()
}
