//! Carries an update that is too large for one message, a piece at a time as the receiver asks.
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

/// Two filters of the largest size, and the rest of a record.
const MAX_PARCEL_BYTES: usize = 2 * MAX_FILTER_BYTES + (16 << 10);
/// Parcels under way in each direction. It bounds their memory; others wait for their turn.
const MAX_PARCELS: usize = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// Whose record it is.
    pub(crate) of: Key,
    total: u32,
    offset: u32,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

struct Parcel {
    of: Key,
    bytes: Vec<u8>,
    moved: Duration,
}

pub(crate) enum Progress {
    Ignored,
    /// The piece that starts at this offset is to be asked for next.
    Ask(u32),
    Complete(Vec<u8>),
}

/// At most one parcel each way with each member.
#[derive(Default)]
pub(crate) struct Parcels {
    outgoing: BTreeMap<MemberId, Parcel>,
    incoming: BTreeMap<MemberId, Parcel>,
}

impl Parcels {
    pub(crate) fn can_send(&self, to: MemberId) -> bool {
        self.outgoing.len() < MAX_PARCELS && !self.outgoing.contains_key(&to)
    }

    /// Starts a parcel, and returns its first piece.
    pub(crate) fn send(
        &mut self,
        now: Duration,
        to: MemberId,
        of: Key,
        bytes: Vec<u8>,
    ) -> Option<Piece> {
        self.outgoing.insert(to, Parcel { of, bytes, moved: now });
        self.piece(now, to, of, 0)
    }

    pub(crate) fn piece(
        &mut self,
        now: Duration,
        to: MemberId,
        of: Key,
        offset: u32,
    ) -> Option<Piece> {
        let parcel = self.outgoing.get_mut(&to).filter(|parcel| parcel.of == of)?;
        let rest = parcel.bytes.get(offset as usize..)?;
        let bytes = rest[..rest.len().min(BUDGET_BYTES)].to_vec();
        let (total, last) = (parcel.bytes.len() as u32, bytes.len() == rest.len());
        parcel.moved = now;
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
        within("size of an update", total as usize, MAX_PARCEL_BYTES)?;
        // Every piece but the last is full, so that a trickle cannot hold a place for long.
        if total.checked_sub(offset).map(|rest| BUDGET_BYTES.min(rest as usize))
            != Some(bytes.len())
        {
            return Err(Error::Malformed("piece"));
        }
        if offset == 0 && (self.incoming.len() < MAX_PARCELS || self.incoming.contains_key(&from)) {
            self.incoming.insert(from, Parcel { of, bytes: Vec::new(), moved: now });
        }
        let expected =
            |parcel: &&mut Parcel| parcel.of == of && parcel.bytes.len() == offset as usize;
        let Some(parcel) = self.incoming.get_mut(&from).filter(expected) else {
            return Ok(Progress::Ignored);
        };
        parcel.bytes.extend(bytes);
        parcel.moved = now;
        let offset = parcel.bytes.len() as u32;
        if offset < total {
            return Ok(Progress::Ask(offset));
        }
        Ok(self.incoming.remove(&from).map_or(Progress::Ignored, |p| Progress::Complete(p.bytes)))
    }

    pub(crate) fn is_receiving(&self, of: Key) -> bool {
        self.incoming.values().any(|parcel| parcel.of == of)
    }

    /// Drops the parcels that have not moved for `limit`.
    pub(crate) fn expire(&mut self, now: Duration, limit: Duration) {
        self.outgoing.retain(|_, parcel| now < parcel.moved + limit);
        self.incoming.retain(|_, parcel| now < parcel.moved + limit);
    }
}
