//! What the state machines ask of the node that drives them.

use crate::MemberId;

/// One thing to do. Do them in the order they come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// Send a one-way message, dialling if need be.
    Send {
        to: MemberId,
        bytes: Vec<u8>,
    },
    /// Store a value under a key, or with `None` delete it.
    ///
    /// A `durable` save must be on disk before any later `Send`, and before the call that caused it
    /// is acknowledged. The others may be lost in a crash.
    Save {
        key: Vec<u8>,
        value: Option<Vec<u8>>,
        durable: bool,
    },
    Event(Event),
}

/// Something that the rest of the node may want to act on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A member's record or filters changed, or it entered or left the directory.
    Changed(MemberId),
    Online(MemberId),
    Offline(MemberId),
    /// The members, the invitations or the settings changed.
    CharterChanged,
    /// This member was removed from the community. The state machine sends nothing more.
    Removed,
    /// Another running node has this member's key.
    Twin,
    /// A letter arrived. Act on it before the `Save` that follows, after which it is never
    /// delivered again.
    Letter {
        from: MemberId,
        version: u64,
        body: Vec<u8>,
    },
    /// The recipient has signed a receipt for a letter that this member sent.
    Delivered {
        to: MemberId,
        version: u64,
    },
}
