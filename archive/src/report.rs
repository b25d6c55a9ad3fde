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

/// A path that was left out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    /// The path on this machine.
    pub path: PathBuf,
    /// Why.
    pub reason: String,
    /// Whether the user is missing something: false for a socket, true for an unreadable file.
    pub failed: bool,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.path, self.reason)
    }
}

/// Everything that was left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notes {
    /// The first 5,000 of each kind.
    pub listed: Vec<Note>,
    /// How many paths were left out by design.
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
