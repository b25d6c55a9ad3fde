//! Links: what `publish` prints and `fetch` takes.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use nines_codec::BlobId;
use serde::{Deserialize, Serialize};

use super::Unreadable;
use crate::error::{Error, Result};

const PREFIX: &str = "nines:";

/// Names something published. It has no `Debug`, so that a key cannot slip into a log.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub(crate) form: Form,
    pub(crate) root: BlobId,
}

/// How the root blob is to be read.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Form {
    /// It is the file.
    File,
    /// It is the root of a public archive.
    Folder,
    /// It is the root of an archive sealed with this key.
    Private([u8; 32]),
}

/// A LINK as the user gives it: perhaps a bare id, perhaps with a path inside.
#[derive(Clone)]
pub(crate) struct Pasted {
    pub(crate) root: BlobId,
    /// `None` for a bare id, whose contract tells the form.
    pub(crate) form: Option<Form>,
    pub(crate) path: Vec<u8>,
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&super::spell(PREFIX, self))
    }
}

impl Pasted {
    pub(crate) fn parse(text: &OsStr) -> Result<Self> {
        let (head, path) = split_path(text);
        if let Ok(root) = super::unwrapped(&head).parse() {
            return Ok(Self { root, form: None, path });
        }
        let link: Link = super::read(PREFIX, &head).map_err(|why| {
            Error::BadLink(match why {
                Unreadable::Foreign => "a link starts with `nines:`, and an id has 64 hex digits",
                Unreadable::Mistyped => "it or its key is mistyped or cut short",
                Unreadable::Newer => "it comes from a newer Nines, so upgrade this one",
            })
        })?;
        Ok(Self { root: link.root, form: Some(link.form), path })
    }
}

/// Splits `HEAD/sub/path`. The path is taken byte for byte, less a quote that closes the whole.
pub(crate) fn split_path(text: &OsStr) -> (String, Vec<u8>) {
    let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'/');
    let head = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
    let mut path = parts.next().unwrap_or_default();
    if let Some(quote @ (b'"' | b'\'')) = head.trim_start().bytes().next() {
        path = path.trim_ascii_end().strip_suffix(&[quote]).unwrap_or(path);
    }
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    (head, names.collect::<Vec<_>>().join(&b'/'))
}
