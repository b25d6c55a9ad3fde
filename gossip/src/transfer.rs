//! Transfers an update that is too large for one message, a piece at a time as the receiver asks.
//!
//! The sender keeps the bytes until the last piece is out, so a record that changes faster than it
//! can be sent still gets through.

use std::collections::BTreeMap;
use std::time::Duration;

use nines_index::MAX_FILTER_BYTES;
use serde::{Deserialize, Serialize};

use crate::encoding::BUDGET_BYTES;
use crate::error::within;
use crate::keys::Key;
use crate::{Error, MemberId};

/// The largest update: two filters of the largest size, and the rest of a record.
const MAX_UPDATE_BYTES: usize = 2 * MAX_FILTER_BYTES + (16 << 10);
/// Transfers under way in each direction. The limit bounds their memory, and further ones wait.
const MAX_TRANSFERS: usize = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// The member whose state is being transferred.
    pub(crate) of: Key,
    total: u32,
    offset: u32,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

struct Transfer {
    of: Key,
    bytes: Vec<u8>,
    last_progress: Duration,
}

pub(crate) enum Progress {
    Ignored,
    /// The piece that starts at this offset is to be asked for next.
    Ask(u32),
    Complete(Vec<u8>),
}

/// The transfers under way: at most one each way with each member.
#[derive(Default)]
pub(crate) struct Transfers {
    outgoing: BTreeMap<MemberId, Transfer>,
    incoming: BTreeMap<MemberId, Transfer>,
}

impl Transfers {
    pub(crate) fn can_send(&self, to: MemberId) -> bool {
        self.outgoing.len() < MAX_TRANSFERS && !self.outgoing.contains_key(&to)
    }

    /// Starts a transfer, and returns its first piece.
    pub(crate) fn send(
        &mut self,
        now: Duration,
        to: MemberId,
        of: Key,
        bytes: Vec<u8>,
    ) -> Option<Piece> {
        self.outgoing.insert(to, Transfer { of, bytes, last_progress: now });
        self.piece(now, to, of, 0)
    }

    pub(crate) fn piece(
        &mut self,
        now: Duration,
        to: MemberId,
        of: Key,
        offset: u32,
    ) -> Option<Piece> {
        let transfer = self.outgoing.get_mut(&to).filter(|transfer| transfer.of == of)?;
        let rest = transfer.bytes.get(offset as usize..)?;
        let bytes = rest[..rest.len().min(BUDGET_BYTES)].to_vec();
        let (total, last) = (transfer.bytes.len() as u32, bytes.len() == rest.len());
        transfer.last_progress = now;
        if last {
            self.outgoing.remove(&to);
        }
        Some(Piece { of, total, offset, bytes })
    }

    pub(crate) fn receive(
        &mut self,
        now: Duration,
        from: MemberId,
        piece: Piece,
    ) -> Result<Progress, Error> {
        let Piece { of, total, offset, bytes } = piece;
        within("size of an update", total as usize, MAX_UPDATE_BYTES)?;
        // Every piece but the last must be full, so that a sender cannot keep one of the few
        // transfers open by sending a few bytes at a time.
        if total.checked_sub(offset).map(|rest| BUDGET_BYTES.min(rest as usize))
            != Some(bytes.len())
        {
            return Err(Error::Malformed("piece"));
        }
        if offset == 0 && (self.incoming.len() < MAX_TRANSFERS || self.incoming.contains_key(&from))
        {
            self.incoming.insert(from, Transfer { of, bytes: Vec::new(), last_progress: now });
        }
        let expected =
            |transfer: &&mut Transfer| transfer.of == of && transfer.bytes.len() == offset as usize;
        let Some(transfer) = self.incoming.get_mut(&from).filter(expected) else {
            return Ok(Progress::Ignored);
        };
        transfer.bytes.extend(bytes);
        transfer.last_progress = now;
        let offset = transfer.bytes.len() as u32;
        if offset < total {
            return Ok(Progress::Ask(offset));
        }
        Ok(self.incoming.remove(&from).map_or(Progress::Ignored, |p| Progress::Complete(p.bytes)))
    }

    pub(crate) fn is_receiving(&self, of: Key) -> bool {
        self.incoming.values().any(|transfer| transfer.of == of)
    }

    /// Drops the transfers that have made no progress for `limit`.
    pub(crate) fn expire(&mut self, now: Duration, limit: Duration) {
        self.outgoing.retain(|_, transfer| now < transfer.last_progress + limit);
        self.incoming.retain(|_, transfer| now < transfer.last_progress + limit);
    }
}
