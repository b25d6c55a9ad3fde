//! What the node answers. These are the shapes of `--json`: fields may be added, and never changed.

use nines_policy::Reason;
use serde::{Deserialize, Serialize};

/// A new or recovered member.
#[derive(Serialize, Deserialize)]
pub struct Membership {
    pub member: String,
    pub community: String,
    /// Shown once, to a new member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery_phrase: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub member: String,
    pub name: String,
    pub community: String,
    pub listen: String,
    pub web: Option<String>,
    pub members: usize,
    pub online: usize,
    pub store: Store,
    pub traffic: Traffic,
    pub admin: bool,
    /// It was removed, or has left.
    pub removed: bool,
    /// The members that it tries first, itself included. Empty when `partners` is `any`.
    pub clique: Vec<String>,
    pub warnings: Vec<String>,
    pub pid: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Store {
    pub used: u64,
    pub quota: u64,
    pub fragments: usize,
}

/// UDP bytes since the node started.
#[derive(Serialize, Deserialize)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub member: String,
    pub name: String,
    pub online: bool,
    /// What estimates use: its claim, less doubt and long absence.
    pub uptime: f64,
    pub admin: bool,
    pub quota: u64,
    pub used: u64,
    pub published: u64,
    pub site: Option<String>,
    pub addresses: Vec<String>,
    /// Null for this node, for one that is offline, and for one known only by gossip.
    pub route: Option<Route>,
}

/// How this node reaches a member.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Route {
    Direct {
        address: String,
    },
    /// Through the member of this name.
    Relayed {
        relay: String,
    },
}

impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Direct { address } => write!(f, "at {address}"),
            Self::Relayed { relay } => write!(f, "through {relay}"),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Removed {
    pub member: String,
    pub name: String,
}

#[derive(Serialize, Deserialize)]
pub struct Invite {
    pub invite: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Safe,
    Spreading,
    Limited,
    Unavailable,
}

/// How well something is kept.
#[derive(Serialize, Deserialize)]
pub struct Standing {
    pub state: State,
    pub nines: f64,
    /// What would help, unless it is safe or spreading.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whether it would outlive this machine.
    pub survives: bool,
    pub hoarders: Vec<String>,
    /// Of several blobs, the holders of the least available.
    pub holders: Vec<Holder>,
}

impl Standing {
    pub(crate) fn limited(&mut self, reason: Reason) {
        (self.state, self.reason) = (State::Limited, Some(reason.to_string()));
    }
}

#[derive(Serialize, Deserialize)]
pub struct Holder {
    pub member: String,
    pub name: String,
    pub width: usize,
    pub online: bool,
}

/// A published file or folder.
#[derive(Serialize, Deserialize)]
pub struct File {
    pub id: String,
    pub link: String,
    pub name: String,
    pub size: u64,
    pub files: u64,
    pub private: bool,
    pub tags: Vec<String>,
    #[serde(flatten)]
    pub standing: Standing,
    #[serde(flatten)]
    pub notes: Notes,
}

/// The paths that a command left out.
#[derive(Default, Serialize, Deserialize)]
pub struct Notes {
    /// Each with its reason.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    /// How many could not be read or written. Unless it is 0, the result is incomplete.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub failed: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl From<nines_archive::Notes> for Notes {
    fn from(notes: nines_archive::Notes) -> Self {
        Self { notes: notes.listed.iter().map(ToString::to_string).collect(), failed: notes.failed }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Fetched {
    pub path: String,
    pub size: u64,
    pub files: u64,
    #[serde(flatten)]
    pub notes: Notes,
}

/// Something in a folder or a snapshot.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub path: String,
    pub size: u64,
    pub kind: EntryKind,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    File,
    Folder,
    Symlink,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Verified {
    pub checked: u64,
    pub damaged: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub snapshot: String,
    /// In RFC 3339 form.
    pub time: String,
    pub path: String,
    pub files: u64,
    pub size: u64,
    /// The bytes of its new blobs, when it has just been taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added: Option<u64>,
    #[serde(flatten)]
    pub standing: Standing,
    #[serde(flatten)]
    pub notes: Notes,
}

#[derive(Serialize, Deserialize)]
pub struct Forgotten {
    pub forgotten: Vec<String>,
    pub kept: usize,
}

/// What the catalog holds after catching up with the holders.
#[derive(Serialize, Deserialize)]
pub struct Recovered {
    pub files: usize,
    pub snapshots: usize,
    /// Enough members have answered for nothing safe to be missing.
    pub complete: bool,
}
