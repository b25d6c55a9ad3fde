//! Who made each version, and how much of each writer's work a map has seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// One life of one home, as the author of changes. It is drawn at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WriterId(#[serde(with = "postcard::fixint::le")] pub u64);

/// The head that first had a version. Sequences count up by one, and never come from a clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub writer: WriterId,
    pub sequence: u64,
}

/// One value of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    pub stamp: Stamp,
    #[serde(with = "serde_bytes")]
    pub value: Vec<u8>,
}

/// The highest sequence that a map has merged from each writer. A version that it covers and that
/// the map lacks was replaced or deleted, so there are no tombstones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seen(BTreeMap<WriterId, u64>);

impl Seen {
    pub fn covers(&self, stamp: Stamp) -> bool {
        self.of(stamp.writer) >= stamp.sequence
    }

    pub fn covers_all(&self, other: &Self) -> bool {
        other.0.iter().all(|(&writer, &sequence)| self.covers(Stamp { writer, sequence }))
    }

    /// How many writers it knows.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn of(&self, writer: WriterId) -> u64 {
        self.0.get(&writer).copied().unwrap_or(0)
    }

    pub(crate) fn set(&mut self, writer: WriterId, sequence: u64) {
        match sequence {
            0 => self.0.remove(&writer),
            _ => self.0.insert(writer, sequence),
        };
    }

    pub(crate) fn join(&mut self, other: &Self) {
        for (&writer, &sequence) in &other.0 {
            self.set(writer, sequence.max(self.of(writer)));
        }
    }
}
