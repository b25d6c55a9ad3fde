//! The keys and values of the catalog's map. `docs/formats/maps.md` specifies them.

use std::time::Duration;

use nines_codec::{BlobId, BlobRef};
use nines_policy::Nines;
use nines_sync::Version;
use nines_sync::folder::Path;
use serde::{Deserialize, Serialize};

use crate::proto::contract::{About, Kind};
use crate::proto::folder::FolderId;
use crate::proto::link::Link;
use crate::proto::wire;

/// How each kind of key starts. A kind that a later release adds is kept as it is.
pub(super) const ITEM: &[u8] = b"i";
pub(super) const INDEX: &[u8] = b"x";
pub(super) const SCHEDULE: &[u8] = b"r";
pub(super) const SITE: &[u8] = b"s";
pub(super) const PREDECESSOR: &[u8] = b"p";
pub(super) const SHARE: &[u8] = b"d";
pub(super) const SEAT: &[u8] = b"j";

/// Among a snapshot's tags, it says that the snapshot names chunks, and so needs the index.
pub(crate) const BY_NAME: &str = "format 2";

/// A file, a folder or a snapshot that this member's user asked it to keep.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Item {
    pub(crate) root: BlobRef,
    pub(crate) about: About,
    pub(crate) target: Option<Nines>,
    /// This member signs its contracts. Otherwise it only hoards what another published.
    pub(crate) own: bool,
    /// This member keeps whole copies of its blobs.
    pub(crate) hoarded: bool,
}

impl Item {
    /// `None` for a snapshot.
    pub(crate) fn link(&self) -> Option<Link> {
        let Kind::Published(form) = self.about.kind else { return None };
        Some(Link { form, root: self.root.id })
    }

    /// What a snapshot was taken of.
    pub(crate) fn source(&self) -> std::path::PathBuf {
        nines_platform::path::native(&self.about.name).into()
    }

    pub(crate) fn is_snapshot(&self) -> bool {
        self.about.kind == Kind::Snapshot
    }

    /// Whether it is a snapshot that needs the index, and so the catalog. Any other item can be had
    /// back from its root's contract alone.
    pub(crate) fn needs_index(&self) -> bool {
        self.is_snapshot() && self.about.tags.iter().any(|tag| tag == BY_NAME)
    }

    /// Snapshots go by time, so that new ones share a page. Every key ends with the root.
    pub(super) fn key(&self) -> Vec<u8> {
        let time = self.is_snapshot().then_some(self.about.time.to_be_bytes());
        [ITEM, time.as_ref().map_or(&[], |time| &time[..]), self.root.id.as_bytes()].concat()
    }
}

pub(super) fn root_of(key: &[u8]) -> Option<BlobId> {
    key.strip_prefix(ITEM)?.last_chunk().map(|root| BlobId::from_bytes(*root))
}

/// What has become of an item.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Listing {
    /// On the scale of its root's contracts. It settles concurrent listings, and tells an old
    /// contract from a new one.
    pub(crate) sequence: u64,
    pub(crate) fate: Fate,
    /// The blobs of the index that a snapshot needed when it was taken or forgotten.
    pub(crate) index: Vec<BlobRef>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Fate {
    Kept(Item),
    /// A snapshot, while holders may still have its rows.
    Forgotten(Item),
    /// It stays, so that a contract at a holder which missed the withdrawal lists nothing again.
    Gone,
}

impl Listing {
    /// The one that counts among concurrent versions.
    pub(super) fn settle(versions: &[Version]) -> Option<Self> {
        let all: Vec<Self> = versions.iter().filter_map(|it| wire::decode(&it.value)).collect();
        let mut last = all.iter().max_by_key(|it| (it.sequence, it.kept().is_some()))?.clone();
        if let Fate::Kept(item) = &mut last.fate {
            item.hoarded = all.iter().filter_map(Self::kept).any(|it| it.hoarded);
        }
        Some(last)
    }

    pub(super) fn kept(&self) -> Option<&Item> {
        if let Fate::Kept(item) = &self.fate { Some(item) } else { None }
    }
}

/// A blob of the index.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct IndexBlob {
    pub(crate) blob: BlobRef,
    /// Higher for a later one.
    pub(crate) serial: u64,
}

/// A backup that repeats.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Schedule {
    /// As it was typed, made absolute. Its symlinks are followed anew at each repeat.
    pub(crate) path: Vec<u8>,
    pub(crate) exclude: Vec<String>,
    pub(crate) every: Duration,
}

/// This member's part in a shared folder. While it has one, it keeps the folder's blobs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seat {
    pub(crate) folder: FolderId,
    /// The canonical path at which it is kept in step, if it is.
    pub(crate) path: Option<Vec<u8>>,
    /// In the name of the marker there. Each `join` draws another.
    pub(crate) token: u32,
    /// The only parts that are, unless it is empty.
    pub(crate) only: Vec<Path>,
    pub(crate) is_paused: bool,
}
