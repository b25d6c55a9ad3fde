//! Names the *card set* of a published item: all the search cards of one file or folder.

use nines_codec::BlobId;
use nines_gossip::MemberId;
use nines_index::{WordProbe, Words};
use serde::{Deserialize, Serialize};

use super::contract::Contract;
use super::wire;

/// The most members that are sent a hint about a new card set, and the most keepers that a hint
/// names. In a larger community the other members learn of it by gossip.
pub(crate) const MAX_HINTED: usize = 64;

/// Names a card set by the contract of the item's root. A new contract, as after a change of tags,
/// makes a new set.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CardSetId {
    pub(crate) root: BlobId,
    pub(crate) publisher: MemberId,
    pub(crate) sequence: u64,
}

/// Tests a words filter for the markers of one card set.
pub(crate) struct CardSetProbe([WordProbe; 3]);

impl CardSetId {
    pub(crate) fn of(contract: &Contract) -> Self {
        Self { root: contract.blob.id, publisher: contract.publisher, sequence: contract.sequence }
    }

    /// The terms that a member adds to its words filter once it has the whole set, so that everyone
    /// knows who keeps the set without asking. Three terms make false positives about one in a
    /// million.
    pub(crate) fn markers(self) -> [String; 3] {
        let hash = blake3::Hash::from(blake3::derive_key("nines 1 deck", &wire::encode(&self)));
        [0, 1, 2].map(|nth| format!("#{nth}{hash}"))
    }

    pub(crate) fn probe(self) -> CardSetProbe {
        CardSetProbe(self.markers().map(|marker| WordProbe::new(&marker)))
    }
}

impl CardSetProbe {
    pub(crate) fn is_in(&self, words: &Words) -> bool {
        self.0.iter().all(|probe| words.contains(probe))
    }
}
