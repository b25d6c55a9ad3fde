//! The format of a message: a version, then *notes*, each a request or an answer. A note starts
//! with its length, so that unknown kinds can be skipped.

use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::charter::Entry;
use crate::encoding::{BUDGET_BYTES, after_version, decode, encode};
use crate::error::within;
use crate::keys::Key;
use crate::letter::Mail;
use crate::record::{Digests, Version};
use crate::state::Update;
use crate::transfer::Piece;
use crate::{Error, Signed};

/// The longest message: the budget, and room for the framing around a piece or a letter that fills
/// it.
pub const MAX_MESSAGE_BYTES: usize = BUDGET_BYTES + (16 << 10);
/// The most notes in a message. An honest one has at most a note for each record, and reaches the
/// byte budget first.
const MAX_NOTES: usize = 4096;
const VERSION: u8 = 1;

/// One part of a message. The order of the variants is part of the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Note {
    /// Asks for a `Pong`.
    Ping,
    /// A digest of all that the sender knows: the sum of its items' fingerprints.
    Pong([u8; 8]),
    /// The sums of the sender's items, split by the first bits of their keys. Asks for a `Listing`.
    Sums(Vec<[u8; 8]>),
    /// All the sender's items in the buckets that differ.
    Listing {
        bits: u8,
        buckets: Vec<u16>,
        items: Vec<Item>,
    },
    /// Items that the receiver may lack.
    Offer(Vec<Item>),
    /// Asks for charter entries, and for records as differences from the digests given.
    Want {
        entries: Vec<Key>,
        records: Vec<(Key, Option<Digests>)>,
    },
    Entries(Vec<Signed<Entry>>),
    Update(Box<Update>),
    /// The answer to a `Want` did not fit in one message, so the receiver should ask again.
    More,
    Piece(Piece),
    /// Asks for the piece of a large update that starts at `offset`.
    NextPiece {
        of: Key,
        offset: u32,
    },
    Mail(Mail),
}

/// How many variants `Note` has.
const KINDS: u8 = 12;

/// The summary of a charter entry or of a member's state, by which two members compare what they
/// have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Item {
    Entry(Key),
    /// `suspected` says that someone failed to reach the member after it signed this version.
    Record {
        key: Key,
        version: Version,
        suspected: bool,
    },
}

impl Item {
    pub(crate) fn key(&self) -> Key {
        let (Self::Entry(key) | Self::Record { key, .. }) = self;
        *key
    }
}

/// Packs notes into as few messages as the budget allows.
pub(crate) fn pack(notes: &[Note]) -> Vec<Vec<u8>> {
    let mut messages: Vec<Vec<u8>> = Vec::new();
    let mut count = 0;
    for note in notes {
        let framed = encode(&ByteBuf::from(encode(note)));
        match messages.last_mut() {
            Some(last) if last.len() + framed.len() <= BUDGET_BYTES && count < MAX_NOTES => {
                last.extend(framed);
                count += 1;
            }
            _ => {
                messages.push([&[VERSION], &framed[..]].concat());
                count = 1;
            }
        }
    }
    messages
}

pub(crate) fn unpack(message: &[u8]) -> Result<Vec<Note>, Error> {
    within("size of a message", message.len(), MAX_MESSAGE_BYTES)?;
    let mut rest = after_version("message", VERSION, message)?;
    let mut notes = Vec::new();
    while !rest.is_empty() {
        within("number of notes in a message", notes.len() + 1, MAX_NOTES)?;
        let (note, tail): (&Bytes, _) =
            postcard::take_from_bytes(rest).map_err(|_| Error::Malformed("message"))?;
        if note.first().is_none_or(|&kind| kind < KINDS) {
            notes.push(decode("message", note)?);
        }
        rest = tail;
    }
    Ok(notes)
}
