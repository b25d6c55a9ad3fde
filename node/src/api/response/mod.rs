//! What the node answers. These are the shapes of `--json`: fields may be added, and never changed.

mod backup;
mod folder;
mod standing;

pub use backup::{Difference, Forgotten, Schedule, Snapshot, Spared, Version};
pub use folder::{Folder, Problem, Sharer};
pub use nines_archive::Change;
use serde::{Deserialize, Serialize};
pub use standing::{Condition, Holder, Standing, State};

/// A new or recovered member.
#[derive(Serialize, Deserialize)]
pub struct Membership {
    pub member: String,
    pub community: String,
    /// Of a new member.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recovery_phrase: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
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
    pub workers: Vec<Worker>,
    #[serde(default)]
    pub record: Record,
    /// `None` if no router was asked to forward the port.
    #[serde(default)]
    pub mapping: Option<Mapping>,
}

/// What came of asking the home router to forward this node's port.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Mapping {
    pub router: String,
    /// For people.
    pub answer: String,
    /// Where other members can now try this node.
    pub address: Option<String>,
}

/// The nines of this member's files that were called safe, over the last 30 days. Both are `None`
/// while there is too little to tell.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    pub promised: Option<f64>,
    pub observed: Option<f64>,
    /// For how long they were watched, which is only while this node is on.
    pub days: f64,
}

/// One kind of background work.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Worker {
    pub name: String,
    pub doing: String,
    /// Since the node started. It may have passed.
    pub last_error: Option<String>,
    /// How often it has broken down.
    pub restarts: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Store {
    /// By members' files and backups.
    pub used: u64,
    pub quota: u64,
    pub fragments: usize,
    /// The bytes of the heads of members' catalogs. They count against the quota too.
    pub catalogs: u64,
    /// The bytes that are withdrawn or damaged, and go as soon as their room is needed.
    pub aside: u64,
}

/// UDP bytes since the node started.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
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
#[derive(Clone, Debug, Serialize, Deserialize)]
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

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Removed {
    pub member: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Promoted {
    pub member: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Invite {
    pub invite: String,
}

/// A published file or folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct File {
    pub id: String,
    pub link: String,
    pub name: String,
    pub size: u64,
    pub files: u64,
    pub private: bool,
    pub tags: Vec<String>,
    /// Whether this node publishes or hoards it.
    pub listed: bool,
    /// When it was published, in RFC 3339 form, if that is known.
    pub time: Option<String>,
    /// In a list, whether it is a folder of which a newer version is published.
    #[serde(default)]
    pub superseded: bool,
    #[serde(flatten)]
    pub standing: Standing,
    #[serde(flatten)]
    pub notes: Notes,
}

/// Something that a member has published for all.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Published {
    pub link: String,
    pub name: String,
    pub size: u64,
    pub files: u64,
    pub folder: bool,
    /// It is a shared folder, whose link stands for its newest state.
    pub shared: bool,
    /// It is a folder of which a newer version is published.
    pub superseded: bool,
    /// The member, and its name.
    pub publisher: String,
    pub publisher_name: String,
    /// In RFC 3339 form.
    pub time: String,
}

/// How everything that a node publishes, hoards or backs up stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Overview {
    pub files: Tally,
    pub snapshots: Tally,
    /// What would help whatever is worst off.
    pub reason: Option<String>,
    /// How many files have the name that was asked for.
    pub matching: usize,
    /// Some of those: the worst off first, and then the newest.
    pub listed: Vec<File>,
    /// The newest snapshot of each path.
    pub backups: Vec<Snapshot>,
}

/// How many items are in each state.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    pub safe: usize,
    pub spreading: usize,
    pub limited: usize,
    /// Those of the limited that would be lost with this machine, and that survive too few losses.
    #[serde(default)]
    pub at_risk: usize,
    #[serde(default)]
    pub fragile: usize,
    pub unavailable: usize,
    /// Not judged yet.
    pub unchecked: usize,
    pub size: u64,
    pub least_nines: Option<f64>,
    pub least_losses: Option<usize>,
}

/// When a member says that it is usually online.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Week {
    pub member: String,
    /// Its uptime in each hour, from Monday at 00:00 UTC.
    pub hours: Vec<f32>,
    /// The days of history behind them.
    pub days: u64,
}

/// What came of calling a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Probe {
    pub member: String,
    pub name: String,
    /// How long the call took.
    pub seconds: f64,
    /// Seconds that its clock is ahead of this machine's, if it answered.
    pub clock_ahead: Option<f64>,
    /// Otherwise the rest of a sentence that starts with its name.
    pub fault: Option<String>,
}

/// The paths that a command left out, or did not copy exactly.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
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
        let unlisted = (notes.skipped + notes.failed).saturating_sub(notes.listed.len() as u64);
        let rest = (unlisted > 0).then(|| format!("and {unlisted} more"));
        let listed = notes.listed.iter().map(ToString::to_string);
        Self { notes: listed.chain(rest).collect(), failed: notes.failed }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fetched {
    pub path: String,
    pub size: u64,
    pub files: u64,
    /// The snapshot that it came from, if it did.
    #[serde(flatten)]
    pub origin: Option<Origin>,
    #[serde(flatten)]
    pub notes: Notes,
}

/// Which snapshot a restore takes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Origin {
    pub snapshot: String,
    /// The path that was backed up.
    pub source: String,
    /// In RFC 3339 form.
    pub time: String,
    /// No path of the source was left out for being unreadable.
    pub whole: bool,
}

/// The files and symlinks that a fetch with `force` would not leave as they are.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Losses {
    /// The destination.
    pub path: String,
    /// How many the result has nothing in place of, and the first 20.
    pub deleted: u64,
    pub deleted_paths: Vec<String>,
    /// How many give way to the result's own, and the first 20.
    pub overwritten: u64,
    pub overwritten_paths: Vec<String>,
    #[serde(flatten)]
    pub origin: Option<Origin>,
}

/// What a search found, the best first.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Found {
    pub results: Vec<Hit>,
    /// How many members were asked, this one included.
    pub asked: usize,
    /// Whether all of them answered in full.
    pub complete: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hit {
    /// What `fetch` takes to get just this.
    pub link: String,
    pub name: String,
    /// Its place in a published folder. Empty for what was published itself.
    pub path: String,
    pub folder: bool,
    pub size: u64,
    pub score: f64,
    pub nines: f64,
    /// The member that published it, its name, and when, if a member that is online knows.
    pub publisher: Option<String>,
    pub publisher_name: Option<String>,
    pub time: Option<String>,
}

/// Something in a folder or a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    pub path: String,
    pub size: u64,
    pub kind: EntryKind,
    /// The path as it is, if it is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<Vec<u8>>,
}

impl Entry {
    pub(crate) fn new(path: &[u8], size: u64, kind: EntryKind) -> Self {
        let bytes = str::from_utf8(path).is_err().then(|| path.to_vec());
        Self { path: String::from_utf8_lossy(path).into(), size, kind, bytes }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryKind {
    File,
    Folder,
    Symlink,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    pub checked: u64,
    pub damaged: u64,
    /// The files of a folder or a snapshot that can no longer be had, up to 5,000.
    pub lost: Vec<String>,
}

/// What the catalog holds after catching up with the holders.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recovered {
    pub files: usize,
    pub snapshots: usize,
    /// Enough members have answered for nothing safe to be missing.
    pub complete: bool,
}
