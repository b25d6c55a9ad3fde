//! What can go wrong between two members. The order of [`Refusal`]'s variants is a wire format.

use serde::{Deserialize, Serialize};

/// What went wrong with another member. Each completes a sentence that starts with its name.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    /// No address of it answers.
    #[error("cannot be reached")]
    Unreachable,
    /// The connection or the stream broke.
    #[error("went away")]
    Lost,
    /// It is there, but sends nothing.
    #[error("has stalled")]
    Stalled,
    /// It sent what the protocol does not allow.
    #[error("sent something that this Nines cannot read; if it runs a newer one, upgrade this one")]
    Garbled,
    /// It has no protocol in common with this node, which speaks the first.
    #[error("speaks only a newer protocol; upgrade this Nines")]
    Incompatible,
    /// It does not take this node for a member.
    #[error("does not take this node for a member")]
    Unwelcome,
    /// It said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Why a member will not do what was asked. Each completes a sentence that starts with its name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The request comes from a later release.
    #[error("does not know this request; it must upgrade Nines")]
    Unknown,
    /// The request is malformed, is past a limit, or contradicts itself.
    #[error("refuses the request as malformed or past a limit")]
    Invalid,
    /// It does not have those bytes.
    #[error("does not have the data")]
    Missing,
    /// It is at one of its limits for now.
    #[error("is busy")]
    Busy,
    /// Its store is full, and the lottery went against the offer.
    #[error("has no room")]
    Full,
    /// It hoards the blob, so it takes no rows.
    #[error("has the whole file")]
    Hoards,
    /// Its own disk or database failed.
    #[error("has trouble with its disk")]
    Failed,
}
