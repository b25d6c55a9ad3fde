//! The key-value table that the state machines keep on disk.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::charter::Entry;
use crate::encoding::{decode_versioned, encode_versioned};
use crate::letter::Content;
use crate::state::Update;
use crate::welcome::Contacts;
use crate::{CommunityId, Error, MemberId, Output, Signed};

const VERSION: u8 = 1;

/// One saved value. It carries its own kind, so loading needs no keys. The order of the variants is
/// part of the format.
#[derive(Serialize, Deserialize)]
pub(crate) enum Saved {
    /// No record of this member's has a counter above `ceiling`.
    Own {
        community: CommunityId,
        ceiling: u64,
    },
    Entry(Signed<Entry>),
    Record(Box<Update>),
    Absences(Vec<(MemberId, Duration)>),
    Contacts(Contacts),
    /// `acknowledged` is set once the letter's sender is known to have the receipt.
    Mail {
        content: Content,
        acknowledged: bool,
    },
}

/// The key of a saved value. Saving replaces the value that had the same key.
pub(crate) enum SaveKey {
    Own,
    Entry([u8; 16]),
    Record(MemberId),
    Absences,
    Contacts,
    Mail { from: MemberId, to: MemberId },
}

impl SaveKey {
    pub(crate) fn save(self, value: &Saved, durable: bool) -> Output {
        Output::Save { key: self.key(), value: Some(encode_versioned(VERSION, value)), durable }
    }

    pub(crate) fn delete(self) -> Output {
        Output::Save { key: self.key(), value: None, durable: false }
    }

    fn key(self) -> Vec<u8> {
        match self {
            Self::Own => b"o".to_vec(),
            Self::Entry(id) => [&b"e"[..], &id].concat(),
            Self::Record(member) => [&b"r"[..], member.as_bytes()].concat(),
            Self::Absences => b"a".to_vec(),
            Self::Contacts => b"c".to_vec(),
            Self::Mail { from, to } => [&b"m"[..], from.as_bytes(), to.as_bytes()].concat(),
        }
    }
}

impl Saved {
    /// Gives `None` for a damaged value, which gossip will fetch again. A value from a later
    /// release is an error.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<Self>, Error> {
        match decode_versioned("saved directory", VERSION, bytes) {
            Err(newer @ Error::Newer { .. }) => Err(newer),
            other => Ok(other.ok()),
        }
    }
}
