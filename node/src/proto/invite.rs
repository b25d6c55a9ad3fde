//! Invites: what `invite` prints and `join` takes.

use std::fmt;
use std::net::SocketAddr;

use nines_gossip::{CommunityId, MAX_ADDRESSES, MemberId};
use nines_index::at_most;
use serde::{Deserialize, Serialize};

use super::text::Unreadable;
use crate::error::{Error, Result};

const PREFIX: &str = "nines-invite:";
/// Members that an invite may name. Each that does not answer costs its bearer some seconds.
const MAX_DOORS: usize = 16;

/// Lets its bearer into a community. It has no `Debug`, so that it cannot slip into a log.
#[derive(Serialize, Deserialize)]
pub(crate) struct Invite {
    pub(crate) community: CommunityId,
    pub(crate) seed: [u8; 16],
    /// A few members, the issuer first. Any of them can let the bearer in.
    #[serde(deserialize_with = "at_most::<_, _, MAX_DOORS>")]
    pub(crate) contacts: Vec<Contact>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) member: MemberId,
    #[serde(deserialize_with = "at_most::<_, _, MAX_ADDRESSES>")]
    pub(crate) addresses: Vec<Address>,
}

/// A numeric address is half as long in binary, and invites are read by people.
#[derive(Serialize, Deserialize)]
pub(crate) enum Address {
    Numeric(SocketAddr),
    Named(String),
}

impl From<&String> for Address {
    fn from(text: &String) -> Self {
        text.parse().map_or_else(|_| Self::Named(text.clone()), Self::Numeric)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Numeric(address) => address.fmt(f),
            Self::Named(name) => name.fmt(f),
        }
    }
}

impl Invite {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        super::text::read(PREFIX, text).map_err(|why| {
            Error::BadInvite(match why {
                Unreadable::Foreign => "an invite starts with `nines-invite:`",
                Unreadable::Mistyped => "it is mistyped or cut short",
                Unreadable::Newer => "it names over 16 members or addresses, or comes from a newer Nines, so upgrade this one",
            })
        })
    }
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&super::text::spell(PREFIX, self))
    }
}
