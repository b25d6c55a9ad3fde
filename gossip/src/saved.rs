//! The key-value table that the state machines keep on disk.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::charter::Entry;
use crate::dossier::Update;
use crate::encoding::{decode_versioned, encode_versioned};
use crate::letter::Content;
use crate::welcome::Contacts;
use crate::{CommunityId, Error, MemberId, Output, Signed};

const VERSION: u8 = 1;

/// One value. It says what it is, so the keys only decide what replaces what. The order of the
/// variants is part of the format.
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
    /// `settled` is set once the sender is known to have the receipt.
    Mail {
        content: Content,
        settled: bool,
    },
}

/// Where a value is kept.
pub(crate) enum Place {
    Own,
    Entry([u8; 16]),
    Record(MemberId),
    Absences,
    Contacts,
    Mail { from: MemberId, to: MemberId },
}

impl Place {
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
    /// `None` for a damaged value, which the other members will replace. A newer one is an error.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Option<Self>, Error> {
        match decode_versioned("saved directory", VERSION, bytes) {
            Err(newer @ Error::Newer { .. }) => Err(newer),
            other => Ok(other.ok()),
        }
    }
}
