//! A writer's word on what a map now is.

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};

use crate::{Stamp, encode};

/// It has the same small size whatever the map holds, so it can be known where the map cannot be
/// read. What it has merged from each writer is in its [`Root`](crate::Root).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Head {
    pub map: [u8; 16],
    pub stamp: Stamp,
    /// The hash of the writer's head before, or zeros.
    pub previous: [u8; 16],
    pub root: BlobRef,
}

impl Head {
    pub(crate) fn hash(&self) -> [u8; 16] {
        let hash = blake3::derive_key("nines 2 head", &encode(self));
        std::array::from_fn(|i| hash[i])
    }
}
