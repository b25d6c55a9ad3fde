//! Postcard behind a version byte, as messages, signed values and saved values all use it.

use serde::{Serialize, de::DeserializeOwned};

use crate::Error;

/// The bytes that a sender puts in one message. What does not fit goes in the next.
pub(crate) const BUDGET_BYTES: usize = 256 << 10;

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data with known lengths encodes")
}

/// Decodes a value, and ignores trailing bytes: they are fields that a later release added.
pub(crate) fn decode<T: DeserializeOwned>(what: &'static str, bytes: &[u8]) -> Result<T, Error> {
    postcard::from_bytes(bytes).map_err(|_| Error::Malformed(what))
}

pub(crate) fn encode_versioned(version: u8, value: &impl Serialize) -> Vec<u8> {
    encode(&(version, value))
}

pub(crate) fn decode_versioned<T: DeserializeOwned>(
    what: &'static str,
    version: u8,
    bytes: &[u8],
) -> Result<T, Error> {
    decode(what, after_version(what, version, bytes)?)
}

pub(crate) fn after_version<'a>(
    what: &'static str,
    known: u8,
    bytes: &'a [u8],
) -> Result<&'a [u8], Error> {
    match bytes {
        [version, rest @ ..] if *version == known => Ok(rest),
        [version, ..] if *version > known => Err(Error::Newer { what, version: *version }),
        _ => Err(Error::Malformed(what)),
    }
}
