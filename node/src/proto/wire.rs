//! What members say to each other, beside gossip.
//!
//! Each request has a stream of its own, and is answered with a `Result<_, Refusal>`. The order of
//! variants and fields is the format, which `docs/formats/wire.md` specifies: add at the end of a
//! message, and change nothing.

use std::net::SocketAddr;
use std::ops::Range;

use nines_codec::{BlobId, DATA_ROWS, Point};
use nines_gossip::{MemberId, Signed};
use nines_index::at_most;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::error::Refusal;
use crate::proto::cards::{CardSetId, MAX_HINTED};
use crate::proto::contract::{Contract, Receipt, Statement, readable};
use crate::proto::folder::{FolderId, Part};

/// The version of these messages that this release speaks.
pub(crate) const PROTOCOL: u32 = 1;
/// Contracts in one message.
pub(crate) const PAGE_LEN: usize = 100;
/// Blobs in one answer to [`Request::Withdrawn`].
pub(crate) const WITHDRAWN_PAGE_LEN: usize = 2000;
/// Contracts in one answer to [`Request::Published`].
pub(crate) const ROOTS_PAGE_LEN: usize = 2000;
/// Contracts in one letter. The rest wait until the holder and the publisher are both online.
pub(crate) const LETTER_LEN: usize = 1500;
/// Holders, orders and rows in one [`Request::Make`]: those of one push.
pub(crate) const MAX_ORDERS: usize = 40;
/// Contracts sent with a holding, of the many that publishers of one blob may have signed.
pub(crate) const HOLDING_CONTRACTS: usize = 8;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered with `()`.
    Ping,
    /// Answered with a [`Holding`].
    Have { blob: BlobId },
    /// Answered with `()`, and then the blob's tree.
    Tree { blob: BlobId },
    /// Answered with `()`, and then the runs of one segment at `points`.
    Runs {
        blob: BlobId,
        stripes: Range<u64>,
        #[serde(deserialize_with = "points")]
        points: Vec<Point>,
    },
    /// Offers rows to a member that the sender believes has `width` already. Answered with an
    /// [`Answer`].
    Offer {
        contract: Contract,
        width: u8,
        #[serde(deserialize_with = "points")]
        points: Vec<Point>,
    },
    /// New terms or withdrawals. Answered with `()` once they are durable.
    Notify {
        #[serde(deserialize_with = "readable::<_, PAGE_LEN>")]
        contracts: Vec<Contract>,
    },
    /// Asks for a page of the asker's own contracts, in order of blob. Answered with an
    /// `Option<Vec<Holding>>`, which is `None` if the holder's list has this `digest`.
    Contracts { digest: [u8; 32], after: Option<BlobId> },
    /// A spot check. Answered with a [`Proof`].
    Prove { blob: BlobId, stripe: u64, nonce: [u8; 32] },
    /// The asker got wrong bytes here. The member checks for itself. Answered with `()`.
    Suspect { blob: BlobId, stripe: u64 },
    /// Answered with the `SocketAddr` at which the member sees the asker.
    Reflect,
    /// Asks the member to have `to` dial the asker. Answered with the `SocketAddr` at which it sees
    /// `to`.
    Introduce { to: MemberId },
    /// Asks the member to dial one that the asker sees at `address`. Answered with `()` at once.
    Punch { member: MemberId, address: SocketAddr },
    /// Answered with the member's wall clock, as a `u64` of milliseconds since 1970.
    Clock,
    /// A search's question. Answered with `()`, and then the answer as bytes.
    Search {
        #[serde(with = "serde_bytes")]
        question: Vec<u8>,
    },
    /// Offers the card set of a contract's item. Answered with an `Option<u32>`: the page that
    /// the member wants next. The sender gives its length and its bytes, and is answered so again.
    OfferCards { contract: Contract },
    /// These members have a card set that their filters may not show yet. Answered with `()`.
    HintKeepers {
        set: CardSetId,
        #[serde(deserialize_with = "at_most::<_, _, MAX_HINTED>")]
        keepers: Vec<MemberId>,
    },
    /// Asks which of the asker's withdrawn blobs the member still has rows of. Answered with a
    /// `Vec<BlobId>` of the next few thousand, in order.
    Withdrawn { after: Option<BlobId> },
    /// As [`Request::Contracts`], for those of one that is no longer a member. Answered with a
    /// `Vec<Holding>`.
    ContractsOf { publisher: MemberId, after: Option<BlobId> },
    /// Asks a member of a shared folder for up to 2 MiB of its own copy. Answered with `()`, and
    /// then those bytes.
    Shared { folder: FolderId, part: Part, offset: u64, len: u32 },
    /// As [`Request::Search`], where each term stands for those that are like it.
    SearchLoosely {
        #[serde(with = "serde_bytes")]
        question: Vec<u8>,
    },
    /// Asks for the newest contracts of what is published for all. Answered with [`Roots`].
    Published { publisher: Option<MemberId>, before: Option<(u64, BlobId)>, most: u16 },
    /// Answered with the member's contracts and withdrawals for a blob, as a `Vec<Contract>`.
    LastWords { blob: BlobId },
    /// Asks a holder to rebuild a blob from the rows of `holders`, and to push the rows of `orders`,
    /// which may be for itself too. Answered every second with a `Some(u64)`, the stripes that it
    /// has coded, and at the end with `None`.
    Make {
        contract: Contract,
        #[serde(deserialize_with = "at_most::<_, _, MAX_ORDERS>")]
        holders: Vec<MemberId>,
        #[serde(deserialize_with = "at_most::<_, _, MAX_ORDERS>")]
        orders: Vec<Order>,
    },
}

/// New rows for a member that is believed to have `width` already.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) member: MemberId,
    pub(crate) width: u8,
    #[serde(deserialize_with = "points")]
    pub(crate) points: Vec<Point>,
}

impl Request {
    /// Whether bulk bytes follow its answer.
    pub(crate) fn is_fetch(&self) -> bool {
        matches!(self, Self::Runs { .. } | Self::Tree { .. } | Self::Shared { .. })
    }
}

/// Some contracts, the highest sequence first. They are checked only if they are used.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Roots {
    #[serde(deserialize_with = "at_most::<_, _, ROOTS_PAGE_LEN>")]
    pub(crate) contracts: Vec<Signed<Statement>>,
    /// The sequence and the blob that the next page comes `before`, if there may be one.
    pub(crate) next: Option<(u64, BlobId)>,
}

/// What waits for an offline member with its synchro-peers.
#[derive(Serialize, Deserialize)]
pub(crate) enum Letter {
    /// As [`Request::Notify`].
    Contracts(#[serde(deserialize_with = "readable::<_, LETTER_LEN>")] Vec<Contract>),
}

/// What a member has of a blob.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub(crate) size: u64,
    pub(crate) kept: Kept,
    /// A member with the whole blob can give any row, and signs for the ten data rows.
    pub(crate) receipt: Signed<Receipt>,
    #[serde(deserialize_with = "readable::<_, HOLDING_CONTRACTS>")]
    pub(crate) contracts: Vec<Contract>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kept {
    Fragment,
    /// Whole, but only until holders have it. Nobody may drop rows on the strength of this.
    Staged,
    Hoarded,
    /// A fragment that may be dropped any moment. Nobody may drop rows on the strength of it either.
    /// With no contract in force, it is withdrawn or damaged, and does not count at all.
    Going,
}

#[derive(Serialize, Deserialize)]
#[allow(clippy::large_enum_variant, reason = "an answer is read and dropped, never kept in bulk")]
pub(crate) enum Answer {
    /// The sender goes on with the tree, and each segment from this stripe. It is then answered
    /// with a receipt.
    Send { stripe: u64 },
    /// The member's width is not what the sender believed.
    Has(Option<Signed<Receipt>>),
    /// The publisher has withdrawn the blob.
    Withdrawn(Contract),
}

/// A hash, keyed with the nonce, of the member's runs of the stripe at `points`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Proof {
    #[serde(deserialize_with = "points")]
    pub(crate) points: Vec<Point>,
    pub(crate) hash: [u8; 32],
}

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    postcard::to_stdvec(value).expect("every type here has a postcard form")
}

/// Decodes a value. What follows it is ignored: those are fields that a later release has added.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// Decodes a message that is one of several kinds, or says why it is refused.
pub(crate) fn decode_kind<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refusal> {
    // Given only its first byte, a kind that is known finds its fields missing.
    decode(bytes).ok_or_else(|| match postcard::from_bytes::<T>(&bytes[..bytes.len().min(1)]) {
        Err(postcard::Error::SerdeDeCustom) => Refusal::Unknown,
        _ => Refusal::Invalid,
    })
}

/// Reads the points of at most a fragment.
pub(crate) fn points<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Point>, D::Error> {
    at_most::<_, _, DATA_ROWS>(from)
}
