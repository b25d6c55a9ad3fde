//! The crate's errors, and the reasons to refuse an applicant.

use serde::{Deserialize, Serialize};

/// Why input was refused or an action cannot be taken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the {0} is cut short or malformed")]
    Malformed(&'static str),
    #[error("the {what} has format {version}: this node must upgrade to read it")]
    Newer { what: &'static str, version: u8 },
    #[error("the {what} is over its limit of {limit}")]
    Limit { what: &'static str, limit: usize },
    #[error("the signature of the {0} is wrong")]
    Signature(&'static str),
    #[error("this belongs to another community")]
    OtherCommunity,
    #[error("that key is not a member of this community")]
    Stranger,
    #[error("that member was removed from the community, or has left it")]
    Gone,
    #[error("only an admin can do that")]
    NotAdmin,
    #[error("a member cannot do that to itself")]
    Myself,
    #[error("the saved directory is missing or damaged")]
    NotSaved,
    #[error(transparent)]
    Filter(#[from] nines_index::FilterError),
    #[error(transparent)]
    Settings(#[from] nines_policy::SettingsError),
}

/// Why a witness does not admit an applicant. The order of the variants is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the invite is not known here")]
    Unknown,
    #[error("the invite has been used up")]
    Spent,
    #[error("the invite has expired")]
    Expired,
    #[error("this member was removed from the community, or has left it")]
    Removed,
    #[error("an invite for an admin must be redeemed with an admin")]
    NeedsAdmin,
    #[error("the application is not signed by its member and its invite")]
    Forged,
    #[error("this member cannot admit anyone: it is no member itself, or the community is full")]
    CannotWitness,
}

pub(crate) fn within(what: &'static str, size: usize, limit: usize) -> Result<(), Error> {
    if size > limit { Err(Error::Limit { what, limit }) } else { Ok(()) }
}
