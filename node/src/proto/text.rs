//! The things that people copy and paste: links, invites and recovery phrases.
//!
//! A link or an invite is a prefix, then in base 32 a version, a value and a checksum.

use data_encoding::BASE32_NOPAD;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::proto::wire;

const VERSION: u8 = 1;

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

pub(crate) fn unwrapped(text: &str) -> String {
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
