//! What the node says of snapshots, schedules and history.

use serde::{Deserialize, Serialize};

use super::{Change, Notes, Standing};
use crate::api::Retention;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    pub snapshot: String,
    /// In RFC 3339 form.
    pub time: String,
    pub path: String,
    pub files: u64,
    pub size: u64,
    /// No path of the source was left out for being unreadable.
    pub whole: bool,
    /// How the source looked wrong beside an earlier snapshot, when it has just been taken.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The bytes of its new blobs, when it has just been taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub added: Option<u64>,
    /// The older snapshots that its rule of keeping has just dropped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub forgotten: Vec<String>,
    #[serde(flatten)]
    pub standing: Standing,
    #[serde(flatten)]
    pub notes: Notes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Forgotten {
    pub forgotten: Vec<String>,
    pub kept: usize,
    /// Those of the kept that the rule alone would have dropped.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spared: Vec<Spared>,
    /// What their space waits for, as the rest of a sentence that starts "it waits".
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<String>,
}

/// A snapshot that has what no later one does.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spared {
    pub snapshot: String,
    /// What is wrong with the later ones.
    pub why: String,
}

/// One state of a file or a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// What `restore` takes.
    pub version: String,
    /// In RFC 3339 form.
    pub time: String,
    /// The member that made it, and its name.
    pub member: String,
    pub name: String,
    pub size: u64,
    pub deleted: bool,
}

/// A backup that repeats.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schedule {
    pub path: String,
    /// As `--every` takes it.
    pub every: String,
    pub exclude: Vec<String>,
    /// Null if every snapshot is kept.
    pub keep: Option<Retention>,
    /// When its newest snapshot was taken, and when the next is due, in RFC 3339 form.
    pub last: Option<String>,
    pub next: String,
    /// Why the last try failed, if it did.
    pub failure: Option<String>,
}

/// A path that is not the same in two states of a folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Difference {
    pub path: String,
    pub change: Change,
}
