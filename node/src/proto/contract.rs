//! What members sign about a blob: a publisher's contract or withdrawal, and a holder's receipt.

use nines_codec::{BlobId, BlobRef, DATA_ROWS, MAX_BLOB_LEN, Point};
use nines_gossip::{Identity, MemberId, Purpose, Signed};
use nines_policy::{Nines, Settings};
use nines_sync::Head;
use serde::{Deserialize, Deserializer, Serialize};
use serde_bytes::ByteBuf;

use crate::proto::link::Form;
use crate::proto::{folder, seal, wire};

/// Bytes in a signed contract: room for a path of 4,096 bytes, and the tags.
const MAX_CONTRACT_LEN: usize = 8 << 10;
/// Tags in a label.
pub(crate) const MAX_TAGS: usize = 32;

/// A publisher's word on one blob, with its signature checked. Of two, the higher sequence stands.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Signed<Statement>", into = "Signed<Statement>")]
pub(crate) struct Contract {
    pub(crate) publisher: MemberId,
    pub(crate) blob: BlobRef,
    pub(crate) sequence: u64,
    /// `None` is a withdrawal.
    pub(crate) terms: Option<Terms>,
    signed: Signed<Statement>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Statement {
    pub(crate) blob: BlobRef,
    pub(crate) sequence: u64,
    pub(crate) terms: Option<Terms>,
}

impl Purpose for Statement {
    const PURPOSE: &'static str = "contract";
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Terms {
    /// `None` follows the community's setting.
    pub(crate) target: Option<Nines>,
    pub(crate) group: Group,
    pub(crate) label: Label,
}

/// Blobs of one group are fetched together, so they go to the same holders.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Group(pub(crate) [u8; 8]);

/// What a blob is. The labels at the holders lead a recovered member to all that it had.
///
/// It is encoded behind its length, so that any holder can keep a blob whose label it cannot read.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "ByteBuf", into = "ByteBuf")]
pub(crate) enum Label {
    /// Some root names it.
    Part,
    /// The root of something public.
    Public(About),
    /// The root of something private or of a snapshot: an [`About`] that only the publisher can read.
    Sealed(Vec<u8>),
    /// The root of the publisher's catalog: a [`Head`] that only the publisher can read.
    Head(Vec<u8>),
    /// A sealed [`Notice`](super::folder::Notice) about shared folders.
    Notice(Vec<u8>),
    /// One that a later release wrote, as it came.
    Later(Vec<u8>),
}

/// What a person would want to know of a file, a folder or a snapshot.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct About {
    pub(crate) kind: Kind,
    /// Its own name, or the path that a snapshot was taken of.
    #[serde(with = "serde_bytes")]
    pub(crate) name: Vec<u8>,
    pub(crate) size: u64,
    pub(crate) files: u64,
    #[serde(deserialize_with = "nines_index::at_most::<_, _, MAX_TAGS>")]
    pub(crate) tags: Vec<String>,
    /// When it was published or taken, in milliseconds since 1970.
    pub(crate) time: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Published(Form),
    Snapshot,
}

impl Contract {
    pub(crate) fn sign(me: &Identity, blob: BlobRef, sequence: u64, terms: Option<Terms>) -> Self {
        let signed = Signed::sign(me, &Statement { blob, sequence, terms: terms.clone() });
        Self { publisher: me.id(), blob, sequence, terms, signed }
    }

    pub(crate) fn label(&self) -> Option<&Label> {
        self.terms.as_ref().map(|terms| &terms.label)
    }

    /// What its label says to those who have `key`, if it is a notice.
    pub(crate) fn notice(&self, key: &[u8; 32]) -> Option<folder::Notice> {
        let Label::Notice(sealed) = self.label()? else { return None };
        folder::opened(key, sealed)
    }
}

impl TryFrom<Signed<Statement>> for Contract {
    type Error = &'static str;

    fn try_from(signed: Signed<Statement>) -> Result<Self, Self::Error> {
        (wire::encode(&signed).len() <= MAX_CONTRACT_LEN).then_some(()).ok_or("a long contract")?;
        let Statement { blob, sequence, terms } = signed.open().map_err(|_| "a bad contract")?;
        let target = terms.as_ref().and_then(|terms| terms.target);
        let sound = blob.size <= MAX_BLOB_LEN
            && target.is_none_or(|target| Settings::validate_target(target.get()).is_ok());
        let contract = Self { publisher: signed.signer(), blob, sequence, terms, signed };
        sound.then_some(contract).ok_or("a contract past its limits")
    }
}

impl From<Contract> for Signed<Statement> {
    fn from(contract: Contract) -> Self {
        contract.signed
    }
}

/// Reads a list of at most `MOST` contracts. It leaves out those that are forged or of a later
/// version, so that one publisher's word cannot spoil a message about another's.
pub(crate) fn readable<'de, D: Deserializer<'de>, const MOST: usize>(
    from: D,
) -> Result<Vec<Contract>, D::Error> {
    let signed = nines_index::at_most::<_, Signed<Statement>, MOST>(from)?;
    Ok(signed.into_iter().filter_map(|signed| signed.try_into().ok()).collect())
}

/// In RFC 3339 form, which ends with the year 9999 whatever a wrong clock says.
pub(crate) fn timestamp(unix_millis: u64) -> String {
    const LAST: u64 = 253_402_000_000_000;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_millis(unix_millis.min(LAST));
    humantime::format_rfc3339_millis(time).to_string()
}

impl Group {
    pub(crate) fn of(root: BlobId) -> Self {
        Self(std::array::from_fn(|i| root.as_bytes()[i]))
    }

    pub(crate) fn key(self) -> u64 {
        u64::from_le_bytes(self.0)
    }

    /// All of a member's snapshots share packs, so they are one group.
    pub(crate) fn backups_of(owner: MemberId) -> Self {
        Self::of(BlobId::from_bytes(blake3::derive_key("nines 1 backup group", owner.as_bytes())))
    }

    /// For the blobs of a folder that are placed before its root, and so its own group, is known.
    pub(crate) fn unfinished_of(owner: MemberId) -> Self {
        Self::of(BlobId::from_bytes(blake3::derive_key(
            "nines 2 unfinished group",
            owner.as_bytes(),
        )))
    }
}

impl Label {
    /// Seals `about` if it is not public.
    pub(crate) fn of(about: &About, note_key: &[u8; 32]) -> Self {
        match about.kind {
            Kind::Published(Form::File | Form::Folder) => Self::Public(about.clone()),
            _ => Self::Sealed(seal::seal(note_key, wire::encode(about))),
        }
    }

    /// The form and the description of what is published for all.
    pub(crate) fn public(&self) -> Option<(Form, &About)> {
        match self {
            Self::Public(
                about @ About { kind: Kind::Published(form @ (Form::File | Form::Folder)), .. },
            ) => Some((*form, about)),
            _ => None,
        }
    }

    pub(crate) fn of_head(head: &Head, note_key: &[u8; 32]) -> Self {
        Self::Head(seal::seal(note_key, wire::encode(head)))
    }

    /// What the label says to the holder of `note_key`.
    pub(crate) fn about(&self, note_key: &[u8; 32]) -> Option<About> {
        match self {
            Self::Part | Self::Head(_) | Self::Notice(_) | Self::Later(_) => None,
            Self::Public(about) => Some(about.clone()),
            Self::Sealed(sealed) => wire::decode(&seal::open(note_key, sealed)?),
        }
    }

    pub(crate) fn head(&self, note_key: &[u8; 32]) -> Option<Head> {
        let Self::Head(sealed) = self else { return None };
        wire::decode(&seal::open(note_key, sealed)?)
    }
}

impl From<ByteBuf> for Label {
    fn from(bytes: ByteBuf) -> Self {
        let known = match &bytes[..] {
            [0, ..] => Some(Self::Part),
            [1, about @ ..] => wire::decode(about).map(Self::Public),
            [2, sealed @ ..] => Some(Self::Sealed(sealed.to_vec())),
            [3, sealed @ ..] => Some(Self::Head(sealed.to_vec())),
            [4, sealed @ ..] => Some(Self::Notice(sealed.to_vec())),
            _ => None,
        };
        known.unwrap_or(Self::Later(bytes.into_vec()))
    }
}

impl From<Label> for ByteBuf {
    fn from(label: Label) -> Self {
        Self::from(match label {
            Label::Part => vec![0],
            Label::Public(about) => wire::encode(&(1u8, about)),
            Label::Sealed(sealed) => [&[2], &sealed[..]].concat(),
            Label::Head(sealed) => [&[3], &sealed[..]].concat(),
            Label::Notice(sealed) => [&[4], &sealed[..]].concat(),
            Label::Later(bytes) => bytes,
        })
    }
}

/// A holder's word that these rows are on its disk.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub(crate) blob: BlobId,
    #[serde(deserialize_with = "wire::points")]
    pub(crate) points: Vec<Point>,
}

impl Purpose for Receipt {
    const PURPOSE: &'static str = "receipt";
}

impl Receipt {
    /// Reads a receipt, if `holder` signed it and it names a fragment's worth of rows.
    pub(crate) fn check(signed: &Signed<Self>, holder: MemberId) -> Option<Self> {
        signed
            .open()
            .ok()
            .filter(|receipt| signed.signer() == holder && is_fragment(&receipt.points))
    }
}

/// Whether these are 1 to 10 distinct points.
pub(crate) fn is_fragment(points: &[Point]) -> bool {
    (1..=DATA_ROWS).contains(&points.len())
        && (1..points.len()).all(|i| !points[..i].contains(&points[i]))
}
