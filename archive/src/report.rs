//! What saving and extracting tell the user: how far they are, and what they left out.

use std::fmt;
use std::ops::ControlFlow;
use std::path::PathBuf;

use crate::{Error, Result};

/// Notes of each kind that are listed. Further ones are only counted.
const MAX_LISTED: u64 = 5_000;

/// The work done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Regular files.
    pub files: u64,
    /// Bytes of their contents.
    pub bytes: u64,
}

impl Progress {
    pub(crate) fn tell(self, watch: &mut impl FnMut(Self) -> ControlFlow<()>) -> Result<()> {
        watch(self).continue_value().ok_or(Error::Cancelled)
    }
}

/// A path that was left out, or that was not copied exactly.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The path on this machine.
    pub path: PathBuf,
    /// Why.
    pub reason: String,
    /// Whether the user is missing something: false for a socket, true for an unreadable file.
    pub failed: bool,
}

impl Note {
    /// The reason for a file that never held still.
    pub const KEPT_CHANGING: &str = "it kept changing, and is saved as it was read";
    /// The reason for a file that a merge leaves alone.
    pub(crate) const DIFFERS: &str = "kept as it is, although it differs; --force overwrites it";

    /// Of a path that the user is missing.
    pub(crate) fn failure(path: PathBuf, reason: String) -> Self {
        Self { path, reason, failed: true }
    }

    /// Of a path that the user should only know about.
    pub(crate) fn remark(path: PathBuf, reason: String) -> Self {
        Self { path, reason, failed: false }
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.path, self.reason)
    }
}

/// Every note of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// The first 5,000 of each kind.
    pub listed: Vec<Note>,
    /// How many are no failure, like those on paths that were left out by design.
    pub skipped: u64,
    /// How many could not be read or created. Unless this is 0, the result is incomplete.
    pub failed: u64,
}

impl Notes {
    pub(crate) fn push(&mut self, note: Note) {
        let count = if note.failed { &mut self.failed } else { &mut self.skipped };
        *count += 1;
        if *count <= MAX_LISTED {
            self.listed.push(note);
        }
    }
}
