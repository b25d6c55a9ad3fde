//! The things that people copy and paste: links, invites and recovery phrases.
//!
//! A link or an invite is a prefix, then in base 32 a version, a value and a checksum.

use std::io::{self, Read};

use data_encoding::BASE32_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use unicode_normalization::UnicodeNormalization;

use crate::proto::wire;

const VERSION: u8 = 1;
/// Bytes in a file of patterns.
const MAX_SAVED_LEN: u64 = 1 << 20;

/// Why pasted text did not read.
pub(super) enum Unreadable {
    /// It does not start as it should.
    Foreign,
    Mistyped,
    Newer,
}

/// What chat programs, mail and shells put around or inside pasted text.
pub(super) fn is_wrapping(c: char) -> bool {
    c.is_whitespace()
        || "\"'`<>\u{2018}\u{2019}\u{201c}\u{201d}\u{ab}\u{bb}\u{200b}\u{feff}\u{ad}".contains(c)
}

/// Without that, and without the brackets and punctuation of the sentence that it stood in.
pub(crate) fn unwrapped(text: &str) -> String {
    let text = text.trim_matches(|c: char| !c.is_alphanumeric());
    text.chars().filter(|&c| !is_wrapping(c)).collect::<String>().to_ascii_lowercase()
}

pub(super) fn checksum(prefix: &str, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = blake3::Hasher::new_derive_key("nines 1 pasted text");
    let hash = hasher.update(prefix.as_bytes()).update(bytes).finalize();
    std::array::from_fn(|i| hash.as_bytes()[i])
}

pub(super) fn spell(prefix: &str, value: &impl Serialize) -> String {
    let mut bytes = vec![VERSION];
    bytes.extend(wire::encode(value));
    bytes.extend(checksum(prefix, &bytes));
    format!("{prefix}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
}

pub(super) fn read<T: DeserializeOwned>(prefix: &str, text: &str) -> Result<T, Unreadable> {
    let digits =
        unwrapped(text).strip_prefix(prefix).ok_or(Unreadable::Foreign)?.to_ascii_uppercase();
    let bytes = BASE32_NOPAD.decode(digits.as_bytes()).map_err(|_| Unreadable::Mistyped)?;
    match bytes.split_last_chunk().filter(|(body, sum)| checksum(prefix, body) == **sum) {
        Some(([VERSION, value @ ..], _)) => wire::decode(value).ok_or(Unreadable::Newer),
        Some(_) => Err(Unreadable::Newer),
        None => Err(Unreadable::Mistyped),
    }
}

/// The text of a file as editors save it, with plain line ends, and whether it is not all Unicode.
pub(crate) fn as_saved(bytes: &[u8]) -> (String, bool) {
    let encoding = match bytes {
        [_, 0, ..] => encoding_rs::UTF_16LE,
        [0, _, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    // A byte-order mark overrides the guess.
    let (text, _, malformed) = encoding.decode(bytes);
    (text.replace("\r\n", "\n").replace('\r', "\n"), malformed)
}

/// Reads a short file that a user has written, in Unicode or else in Windows-1252.
pub(crate) fn read_saved(file: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if file.take(MAX_SAVED_LEN + 1).read_to_end(&mut bytes)? as u64 > MAX_SAVED_LEN {
        return Err(io::Error::other("it is over the limit of 1 MiB"));
    }
    Ok(match as_saved(&bytes) {
        (text, false) => text,
        _ => as_saved(encoding_rs::WINDOWS_1252.decode(&bytes).0.as_bytes()).0,
    })
}

/// The patterns of a text in gitignore's syntax, each with the number of its line.
pub(crate) fn patterns(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let trimmed = text.lines().map(|line| {
        // A backslash keeps the blank after it.
        let end = line.trim_end().len() + usize::from(line.trim_end().ends_with('\\'));
        line.get(..end).unwrap_or(line)
    });
    (1..).zip(trimmed).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Whether a user who types `typed` means `name`. A keyboard composes accents, and some disks do not.
pub(crate) fn is_same_name(name: &[u8], typed: &str) -> bool {
    String::from_utf8_lossy(name).nfc().eq(typed.nfc())
}
