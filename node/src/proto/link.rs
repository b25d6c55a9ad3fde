//! Links: what `publish` prints and `fetch` takes.

use std::ffi::OsStr;
use std::fmt;

use nines_codec::BlobId;
use nines_platform::path::inner_bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};
use serde::{Deserialize, Serialize};

use super::text::Unreadable;
use crate::error::{Error, Result};

const PREFIX: &str = "nines:";
/// After a link, it says that the path is percent-encoded.
const ESCAPED: char = '%';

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
    /// It is no blob, but the id of a shared folder.
    Shared,
}

/// A LINK as the user gives it: perhaps a bare id, perhaps with a path inside.
#[derive(Clone)]
pub(crate) struct Pasted {
    pub(crate) root: BlobId,
    /// `None` for a bare id, whose contract tells the form.
    pub(crate) form: Option<Form>,
    pub(crate) path: Vec<u8>,
}

impl Link {
    /// The link to a part of a folder, or with an empty `path` to the whole. A path that would not
    /// survive being shown and pasted is escaped.
    pub(crate) fn to_part(self, path: &[u8]) -> String {
        join_path(&self.to_string(), path)
    }
}

/// The reverse of [`split_path`].
pub(crate) fn join_path(head: &str, path: &[u8]) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b'%').add(b' ');
    let is_hidden =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    match str::from_utf8(path) {
        Ok("") => head.into(),
        Ok(path) if !path.contains(is_hidden) && path.trim_end() == path => {
            format!("{head}/{path}")
        }
        _ => format!("{head}{ESCAPED}/{}", percent_encode(path, UNSAFE)),
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&super::text::spell(PREFIX, self))
    }
}

impl Pasted {
    pub(crate) fn parse(text: &OsStr) -> Result<Self> {
        let (head, path) = split_path(text);
        if let Ok(root) = super::text::unwrapped(&head).parse() {
            return Ok(Self { root, form: None, path });
        }
        let link: Link = super::text::read(PREFIX, &head).map_err(|why| {
            Error::BadLink(match why {
                Unreadable::Foreign => "a link starts with `nines:`, and an id has 64 hex digits",
                Unreadable::Mistyped => "it or its key is mistyped or cut short",
                Unreadable::Newer => "it comes from a newer Nines, so upgrade this one",
            })
        })?;
        Ok(Self { root: link.root, form: Some(link.form), path })
    }
}

/// Whether a text has a link in it, even one that is cut or mistyped.
pub(crate) fn appears_in(text: &str) -> bool {
    /// Letters and digits in a row that no word has, and every link does.
    const RUN: usize = 32;
    let spelled = |rest: &str| rest.bytes().take_while(u8::is_ascii_alphanumeric).count() >= RUN;
    text.to_ascii_lowercase().split(PREFIX).skip(1).any(spelled)
}

/// Whether the text is meant as a link or a whole id, and not as a name.
pub(crate) fn is_meant(text: &OsStr) -> bool {
    let head = super::text::unwrapped(&split_path(text).0);
    head.starts_with(PREFIX) || head.parse::<BlobId>().is_ok()
}

/// `path` without the quotes and brackets that close those before `head`, and what follows them.
fn enclosed<'a>(head: &str, path: &'a [u8]) -> &'a [u8] {
    const PAIRS: [(char, &str); 12] = [
        ('"', "\""),
        ('\'', "'"),
        ('`', "`"),
        ('(', ")"),
        ('[', "]"),
        ('<', ">"),
        ('{', "}"),
        ('“', "”"),
        ('‘', "’"),
        ('„', "“"),
        ('«', "»"),
        ('»', "«"),
    ];
    let openers = head.chars().take_while(|c| !c.is_alphanumeric());
    let closers = openers.filter_map(|c| PAIRS.iter().find(|(opener, _)| *opener == c));
    closers.fold(path, |path, (_, closer)| {
        unpunctuated(path).strip_suffix(closer.as_bytes()).unwrap_or(path)
    })
}

/// Without what may have ended the sentence that it stood in.
pub(crate) fn unpunctuated(path: &[u8]) -> &[u8] {
    let is_kept = |byte: &u8| !byte.is_ascii_whitespace() && !b".,;:!?".contains(byte);
    &path[..path.iter().rposition(is_kept).map_or(0, |last| last + 1)]
}

/// Splits `HEAD/sub/path`. The path is taken byte for byte, less a quote that closes the whole,
/// unless it is escaped as `HEAD%/sub/path`.
pub(crate) fn split_path(text: &OsStr) -> (String, Vec<u8>) {
    let text = inner_bytes(text.as_ref());
    let mut parts = text.splitn(2, |&byte| byte == b'/');
    let head = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
    let path = enclosed(&head, parts.next().unwrap_or_default());
    let (head, path) = match head.strip_suffix(ESCAPED) {
        Some(head) => (head.to_owned(), percent_decode(path).collect()),
        None => (head, path.to_vec()),
    };
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    (head, names.collect::<Vec<_>>().join(&b'/'))
}
