//! Letters, their receipts, and the notes that mailboxes exchange about them.

use serde::{Deserialize, Serialize};

use crate::error::within;
use crate::keys::hash;
use crate::{CommunityId, Error, MemberId, Purpose, Signed};

/// The longest body of a letter.
pub const MAX_LETTER_BYTES: usize = 256 << 10;
/// The bytes that a stored letter or receipt is charged beyond its signed bytes. It is also the
/// most by which a letter's signed bytes may exceed its body.
const OVERHEAD_BYTES: usize = 512;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Letter {
    pub(crate) community: CommunityId,
    pub(crate) to: MemberId,
    pub(crate) version: u64,
    #[serde(with = "serde_bytes")]
    pub(crate) body: Vec<u8>,
}

impl Purpose for Letter {
    const PURPOSE: &'static str = "letter";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) community: CommunityId,
    pub(crate) from: MemberId,
    pub(crate) version: u64,
    pub(crate) letter: [u8; 8],
}

impl Purpose for Receipt {
    const PURPOSE: &'static str = "letter receipt";
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Content {
    Letter(Signed<Letter>),
    Receipt(Signed<Receipt>),
}

/// Orders the contents of a mailbox slot: a letter, then its receipt, then the next letter. The
/// default is an empty slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stage {
    pub(crate) version: u64,
    pub(crate) delivered: bool,
    pub(crate) letter: [u8; 8],
}

/// Sender and recipient.
pub(crate) type Pair = (MemberId, MemberId);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Mail {
    /// Asks for a `Status`, or for the content if the receiver's is higher.
    Offer(Pair, Stage),
    Status(Pair, Stage),
    Content(Content),
}

impl Content {
    pub(crate) fn verify(&self, community: CommunityId) -> Result<(), Error> {
        let (signed_for, body_len) = match self {
            Self::Letter(letter) => letter.open().map(|l| (l.community, l.body.len()))?,
            Self::Receipt(receipt) => (receipt.open()?.community, 0),
        };
        within("size of a letter", body_len, MAX_LETTER_BYTES)?;
        within("size of a letter", self.size(), body_len + 2 * OVERHEAD_BYTES)?;
        if signed_for == community { Ok(()) } else { Err(Error::OtherCommunity) }
    }

    pub(crate) fn pair_and_stage(&self) -> Result<(Pair, Stage), Error> {
        match self {
            Self::Letter(signed) => {
                let Letter { to, version, .. } = signed.peek()?;
                let letter = hash("nines letter 1", &[signed.bytes()]);
                Ok(((signed.signer(), to), Stage { version, delivered: false, letter }))
            }
            Self::Receipt(signed) => {
                let Receipt { from, version, letter, .. } = signed.peek()?;
                Ok(((from, signed.signer()), Stage { version, delivered: true, letter }))
            }
        }
    }

    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Letter(signed) => signed.bytes().len() + OVERHEAD_BYTES,
            Self::Receipt(signed) => signed.bytes().len() + OVERHEAD_BYTES,
        }
    }
}
