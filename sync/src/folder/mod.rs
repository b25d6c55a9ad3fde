//! A shared folder as a map, and the planner that keeps a disk in step with it.
//!
//! There are three trees. The map, read as a [`Tree`], says what should be on every disk. For each
//! path, a [`Local`] says what is on this one, and what it last agreed on with the map: the *base*.
//! [`record`] takes what differs from the base into the map, and [`plan`] then gives the steps that
//! bring the disk to the tree. Times decide nothing. [`apply`] changes the tree with no disk.

mod edit;
mod path;
mod plan;
mod tree;

pub use edit::{Edit, Obstacle, apply};
pub use path::Path;
pub use plan::{Local, Step, plan, record, rewind};
use serde::{Deserialize, Serialize};
pub use tree::Tree;

/// One version of a path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub body: Body,
    /// The time to give the file: seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
    /// The name of the member that made the version, and the day since 1970 on which it did. They
    /// name its copy if it loses a conflict.
    pub author: String,
    pub day: u32,
}

/// What is at a path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Body {
    Folder,
    File {
        size: u64,
        /// Names its chunks. Equal bytes have equal recipes.
        #[serde(with = "serde_bytes")]
        recipe: Vec<u8>,
        is_executable: bool,
    },
    Symlink(#[serde(with = "serde_bytes")] Vec<u8>),
}

impl Entry {
    /// Reads a value of the map. `None` is a kind that a later release added, or one too long to
    /// fit in the map at every path that it could be copied to.
    pub fn decode(value: &[u8]) -> Option<Self> {
        postcard::from_bytes(value).ok().filter(|_| value.len() <= crate::MAX_ENTRY_LEN / 2)
    }
}

impl Body {
    /// Whether the two are the same, or differ only in being executable.
    fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File { recipe: own, .. }, Self::File { recipe: its, .. }) => own == its,
            _ => self == other,
        }
    }

    /// A file's length, and otherwise 0.
    pub fn size(&self) -> u64 {
        if let Self::File { size, .. } = self { *size } else { 0 }
    }
}
