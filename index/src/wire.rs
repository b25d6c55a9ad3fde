//! The envelope of cards, questions and answers: a version, and then postcard.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

const VERSION: u8 = 1;

/// Why bytes are not a card, a question or an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// It comes from a later release.
    #[error("it has version {0} of the search formats, and this node knows {VERSION}: upgrade it")]
    Version(u8),
    /// It is longer than any valid one.
    #[error("it is longer than the limit of {0} bytes")]
    TooLong(usize),
    /// It is cut, damaged or breaks a limit.
    #[error("it has invalid {0}")]
    Invalid(&'static str),
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![VERSION]).expect("plain data always fits in a vector")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], limit: usize) -> Result<T, WireError> {
    match bytes {
        _ if bytes.len() > limit => Err(WireError::TooLong(limit)),
        [VERSION, body @ ..] => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            _ => Err(WireError::Invalid("encoding")),
        },
        [version, ..] if *version > VERSION => Err(WireError::Version(*version)),
        _ => Err(WireError::Invalid("encoding")),
    }
}

/// `Ok` if `valid`, and otherwise the error that names `what`.
pub(crate) fn check(valid: bool, what: &'static str) -> Result<(), WireError> {
    if valid { Ok(()) } else { Err(WireError::Invalid(what)) }
}

/// Reads a list, and gives up as soon as it passes `MOST` entries. An entry can take twenty times
/// as much memory as it does bytes, so a limit on the bytes is not enough.
pub fn at_most<'de, D: Deserializer<'de>, T: Deserialize<'de>, const MOST: usize>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct List<T>(usize, PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "at most {} entries", self.0)
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<Vec<T>, A::Error> {
            let mut list = Vec::new();
            while let Some(entry) = entries.next_element()? {
                if list.len() == self.0 {
                    return Err(Error::invalid_length(self.0 + 1, &self));
                }
                list.push(entry);
            }
            Ok(list)
        }
    }

    deserializer.deserialize_seq(List(MOST, PhantomData))
}
