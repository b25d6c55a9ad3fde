//! What members tell each other of shared folders. `docs/formats/folders.md` specifies the bytes.

use std::collections::BTreeMap;
use std::fmt;

use nines_codec::{BlobId, BlobRef};
use nines_gossip::{MemberId, Purpose, Signed};
use nines_index::at_most;
use nines_sync::Head;
use nines_sync::folder::Path;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::contract::Group;
use super::link::{Form, Link};
use super::{seal, wire};

/// The first byte of each notice and each blob here.
const VERSION: u8 = 1;
/// Folders that one member has shared, the ended ones too.
pub(crate) const MAX_FOLDERS: usize = 1_000;
/// Members that one folder has been shared with, and those of them that may write.
pub(crate) const MAX_MEMBERS: usize = 1_000;
pub(crate) const MAX_WRITERS: usize = 100;
/// Keys of one folder. Each member that is taken off adds one.
pub(crate) const MAX_KEYS: usize = 10_000;
/// Heads in one notice.
pub(crate) const MAX_HEADS: usize = 32;

/// A hash of the founder's key and a nonce, so that only the founder can offer the folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct FolderId(pub(crate) BlobId);

/// The owner's word on a folder. Two states of it join in any order.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) founder: MemberId,
    pub(crate) nonce: [u8; 16],
    /// The founder, or the member that has taken its data over.
    pub(crate) owner: MemberId,
    pub(crate) name: String,
    pub(crate) grants: BTreeMap<MemberId, Grant>,
    /// One for each epoch. A member that is taken off is told none.
    pub(crate) keys: Vec<[u8; 32]>,
    /// Every member may read it.
    pub(crate) is_public: bool,
    pub(crate) is_ended: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Grant {
    /// The higher stands, and of equal ones the lesser role.
    pub(crate) serial: u32,
    pub(crate) role: Role,
    /// How often it has been taken off.
    pub(crate) removals: u16,
    /// What it was when it was removed from the community, for the member that takes its data over.
    pub(crate) bequest: Role,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Role {
    #[default]
    None,
    Reader,
    Writer,
}

/// What one member offers another, or everyone.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offers {
    #[serde(deserialize_with = "at_most::<_, _, MAX_FOLDERS>")]
    pub(crate) shares: Vec<Share>,
    /// Signed by the members whose data it has taken over.
    #[serde(deserialize_with = "at_most::<_, _, MAX_MEMBERS>")]
    pub(crate) successions: Vec<Signed<Succession>>,
}

/// The signer's successor.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Succession(pub(crate) MemberId);

impl Purpose for Succession {
    const PURPOSE: &'static str = "succession";
}

/// A head of a folder, with who made it and when. It is one state of the folder's history.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Revision {
    pub(crate) head: Head,
    pub(crate) member: MemberId,
    /// In milliseconds since 1970.
    #[serde(deserialize_with = "before_10000")]
    pub(crate) time: u64,
}

/// No later time can be written as a date.
fn before_10000<'de, D: serde::Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
    u64::deserialize(from).map(|time| time.min(253_402_300_799_000))
}

/// What a contract's label says of a folder.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Notice {
    /// On a root, so that its signer finds it again after a recovery.
    Root(Revision),
    Position(Position),
    Offers(BlobRef),
}

/// Where one member stands in a folder.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Those that it has merged and that are in force, the later first.
    #[serde(deserialize_with = "at_most::<_, _, MAX_HEADS>")]
    pub(crate) heads: Vec<Revision>,
    /// It syncs the whole folder to its disk, and that disk has all these heads.
    pub(crate) has_copy: bool,
    pub(crate) is_current: bool,
    /// How many keys it knows. Whoever has fewer has yet to hear that a member was taken off.
    pub(crate) epochs: usize,
    pub(crate) files: u64,
    pub(crate) size: u64,
}

/// What a notice is about.
#[derive(Clone, Copy, Serialize)]
pub(crate) enum Topic {
    Folder(FolderId),
    /// To one member, or to all.
    Offers(Option<MemberId>),
}

/// Bytes that a member of a folder asks another for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Part {
    Blob(BlobId),
    /// The chunk of this name, from the file on the member's disk.
    Chunk(Path, nines_archive::ChunkName),
}

impl FolderId {
    /// Stands in for a folder where this member's offers are kept as a folder's blobs are.
    pub(crate) const OFFERS: Self = Self(BlobId::from_bytes([0xff; 32]));

    pub(crate) fn link(self) -> Link {
        Link { form: Form::Shared, root: self.0 }
    }

    pub(crate) fn group(self) -> Group {
        Group::of(self.0)
    }

    pub(crate) fn map(self) -> [u8; 16] {
        std::array::from_fn(|i| self.0.as_bytes()[i])
    }
}

impl fmt::Display for FolderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
    }
}

impl Topic {
    /// The bytes of the blob whose contract carries a member's notices on this topic. Anyone can
    /// work them out, and so ask its holders for that contract.
    pub(crate) fn slot(self, member: MemberId) -> Vec<u8> {
        let hash = blake3::derive_key("nines 2 notice", &wire::encode(&(self, member)));
        [&b"ninesNB"[..], &[VERSION], &hash].concat()
    }
}

impl Share {
    pub(crate) fn id(&self) -> FolderId {
        let seed = [&self.founder.as_bytes()[..], &self.nonce].concat();
        FolderId(BlobId::from_bytes(blake3::derive_key("nines 2 folder id", &seed)))
    }

    pub(crate) fn role(&self, member: MemberId) -> Role {
        let named = self.grants.get(&member).map(|grant| grant.role).unwrap_or_default();
        let least = if self.is_public { Role::Reader } else { Role::None };
        if self.is_ended { Role::None } else { named.max(least) }
    }

    pub(crate) fn grant(&mut self, member: MemberId, role: Role) {
        let grant = self.grants.entry(member).or_default();
        if grant.role != role {
            grant.removals = grant.removals.saturating_add((role == Role::None).into());
            (grant.serial, grant.role) = (grant.serial.saturating_add(1), role);
        }
    }

    /// How many keys it needs: one more than members have been taken off.
    pub(crate) fn epochs(&self) -> usize {
        1 + self.grants.values().map(|grant| usize::from(grant.removals)).sum::<usize>()
    }

    pub(crate) fn writers(&self) -> usize {
        self.grants.values().filter(|grant| grant.role == Role::Writer).count()
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        self.name.len() <= 255 && self.grants.len() <= MAX_MEMBERS && self.keys.len() <= MAX_KEYS
    }

    pub(crate) fn join(&mut self, other: &Self) {
        for (&member, new) in &other.grants {
            let old = self.grants.entry(member).or_insert(*new);
            let rank = |it: &Grant| (it.serial, std::cmp::Reverse(it.role));
            let removals = old.removals.max(new.removals);
            *old = Grant { removals, ..if rank(new) > rank(old) { *new } else { *old } };
        }
        self.keys.extend(other.keys.iter().skip(self.keys.len()));
        self.owner = if other.owner == self.founder { self.owner } else { other.owner };
        self.is_public |= other.is_public;
        self.is_ended |= other.is_ended;
    }

    /// Joins another member's word, unless the two together are past a limit.
    pub(crate) fn join_within_limits(&mut self, other: &Self) {
        let mut joined = self.clone();
        joined.join(other);
        if joined.is_within_limits() {
            *self = joined;
        }
    }

    /// The key of an epoch for what is sealed whole: notices, pages and roots.
    pub(crate) fn seal_key(&self, epoch: usize) -> Option<[u8; 32]> {
        self.keys.get(epoch).map(|key| blake3::derive_key("nines 2 folder seal", key))
    }

    /// A page or a root as a blob.
    pub(crate) fn seal(&self, text: Vec<u8>) -> Option<Vec<u8>> {
        let epoch = self.keys.len().checked_sub(1)?;
        let sealed = seal::seal(&self.seal_key(epoch)?, text);
        Some([&[VERSION][..], &(epoch as u16).to_le_bytes(), &sealed].concat())
    }

    /// `None` if it takes a key that this member has not been given.
    pub(crate) fn open(&self, blob: &[u8]) -> Option<Vec<u8>> {
        let [VERSION, low, high, sealed @ ..] = blob else { return None };
        seal::open(&self.seal_key(u16::from_le_bytes([*low, *high]).into())?, sealed)
    }
}

/// A notice or a list of offers, for those who have `key`.
pub(crate) fn sealed(key: &[u8; 32], value: &impl Serialize) -> Vec<u8> {
    [&[VERSION][..], &seal::seal(key, wire::encode(value))].concat()
}

pub(crate) fn opened<T: DeserializeOwned>(key: &[u8; 32], bytes: &[u8]) -> Option<T> {
    wire::decode(&seal::open(key, bytes.strip_prefix(&[VERSION])?)?)
}
