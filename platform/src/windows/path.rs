use std::borrow::Cow;
use std::cmp::Ordering;
use std::ffi::OsString;
use std::io;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf, Prefix};

use crate::names;

pub fn native(bytes: &[u8]) -> Cow<'_, Path> {
    Cow::Owned(OsString::from_wide(&names::escape(bytes, b"")).into())
}

pub fn inner(bytes: &[u8]) -> Cow<'_, Path> {
    Cow::Owned(OsString::from_wide(&names::escape(bytes, br"\:")).into())
}

pub fn inner_bytes(path: &Path) -> Cow<'_, [u8]> {
    names::unescape(path.as_os_str().encode_wide()).into()
}

pub fn order(a: &Path, b: &Path) -> Ordering {
    let is_slash = |byte: &u8| *byte == b'/';
    inner_bytes(a).split(is_slash).cmp(inner_bytes(b).split(is_slash))
}

pub fn check(path: &Path) -> io::Result<()> {
    match inner_bytes(path).split(|&byte| byte == b'/').find_map(names::fault) {
        None => Ok(()),
        Some(fault) => Err(io::Error::new(
            io::ErrorKind::InvalidFilename,
            format!("Windows cannot hold a name that {fault}"),
        )),
    }
}

/// The standard library puts `\\?\` before a long path by itself.
pub fn real(path: &Path) -> io::Result<PathBuf> {
    let real = path.canonicalize()?;
    let units = Vec::from_iter(real.as_os_str().encode_wide());
    let plain = match prefix(&real) {
        Some(Prefix::VerbatimDisk(_)) => units[r"\\?\".len()..].to_vec(),
        Some(Prefix::VerbatimUNC(..)) => [&units[..1], &units[r"\\?\UNC".len()..]].concat(),
        _ => units,
    };
    Ok(OsString::from_wide(&plain).into())
}

/// The path as the system's own calls take it, however long it is.
pub(super) fn verbatim(path: &Path) -> io::Result<Vec<u16>> {
    let absolute = std::path::absolute(path)?;
    let units = super::wide(&absolute);
    let (start, rest) = match prefix(&absolute) {
        Some(Prefix::Disk(_)) => (r"\\?\", &units[..]),
        Some(Prefix::UNC(..)) => (r"\\?\UNC", &units[1..]),
        _ => ("", &units[..]),
    };
    Ok(start.encode_utf16().chain(rest.iter().copied()).collect())
}

fn prefix(path: &Path) -> Option<Prefix<'_>> {
    match path.components().next()? {
        Component::Prefix(prefix) => Some(prefix.kind()),
        _ => None,
    }
}
