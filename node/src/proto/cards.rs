//! How members name the search cards of one published item.

use nines_codec::BlobId;
use nines_gossip::MemberId;
use nines_index::{WordProbe, Words};
use serde::{Deserialize, Serialize};

use super::contract::Contract;
use super::wire;

/// Members that are told of a new deck directly, and keepers that they are told of. In a larger
/// community the rest hear by gossip.
pub(crate) const MAX_HINTED: usize = 64;

/// Names a deck by the contract of the item's root. New terms, such as new tags, make a new deck.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CardSetId {
    pub(crate) root: BlobId,
    pub(crate) publisher: MemberId,
    pub(crate) sequence: u64,
}

/// Tests a words filter for the marks of one deck.
pub(crate) struct DeckProbe([WordProbe; 3]);

impl CardSetId {
    pub(crate) fn of(contract: &Contract) -> Self {
        Self { root: contract.blob.id, publisher: contract.publisher, sequence: contract.sequence }
    }

    /// What a member adds to its words filter once it has the whole deck. So everyone knows who
    /// keeps it without asking. With three, a filter errs about once in a million.
    pub(crate) fn marks(self) -> [String; 3] {
        let hash = blake3::Hash::from(blake3::derive_key("nines 1 deck", &wire::encode(&self)));
        [0, 1, 2].map(|nth| format!("#{nth}{hash}"))
    }

    pub(crate) fn probe(self) -> DeckProbe {
        DeckProbe(self.marks().map(|mark| WordProbe::new(&mark)))
    }
}

impl DeckProbe {
    pub(crate) fn is_in(&self, words: &Words) -> bool {
        self.0.iter().all(|probe| words.contains(probe))
    }
}
