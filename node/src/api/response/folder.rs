//! What the node says of shared folders.

use serde::{Deserialize, Serialize};

use super::Standing;

/// A shared folder.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Folder {
    pub folder: String,
    pub link: String,
    pub name: String,
    pub owner: String,
    /// Null until it is joined.
    pub path: Option<String>,
    pub writable: bool,
    /// Every member may read it.
    pub public: bool,
    pub paused: bool,
    pub files: u64,
    pub size: u64,
    /// The paths that are not in step yet, and those of them whose deletion waits to be confirmed.
    pub pending: usize,
    pub held: usize,
    /// The copies that concurrent edits have left.
    pub conflicts: Vec<String>,
    pub problems: Vec<Problem>,
    /// Unless a joined folder is up to date, the rest of a sentence that starts "it waits".
    pub waiting: Option<String>,
    pub members: Vec<Sharer>,
    #[serde(flatten)]
    pub standing: Standing,
}

/// Something in a shared folder that needs its user.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// Empty for the folder as a whole.
    pub path: String,
    pub why: String,
}

/// A member that a folder is shared with.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Sharer {
    pub member: String,
    pub name: String,
    pub writable: bool,
    /// It keeps the whole folder on its disk, and that has the last change.
    pub joined: bool,
    pub current: bool,
}
