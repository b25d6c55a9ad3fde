//! The time by which things age out, which no jump of one machine's clock can bring forward.
//!
//! It follows the wall clock while that keeps step with the monotonic one. A jump cannot be told from
//! a sleep or a night switched off, so any gap counts only once other members' clocks have it too.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::db::Db;
use crate::error::Result;
use crate::runtime::{self, Instant};

/// In the database.
const SAVED: &str = "clock";
/// Milliseconds by which two clocks may differ and both be right.
const TOLERANCE: u64 = 300_000;

/// Times are in milliseconds since 1970.
#[derive(Clone)]
pub(crate) struct Clock {
    db: Db,
    /// A time that had surely come at that instant.
    last: Arc<Mutex<(u64, Instant)>>,
}

impl Clock {
    pub(super) fn open(db: Db) -> Result<Self> {
        let time = db.get(SAVED)?.unwrap_or_else(runtime::unix_millis);
        Ok(Self { db, last: Arc::new(Mutex::new((time, Instant::now()))) })
    }

    /// A time that has surely come.
    pub(crate) fn passed(&self) -> u64 {
        let (wall, (time, then)) = (runtime::unix_millis(), *self.last.lock());
        let counted = time.saturating_add(then.elapsed().as_millis() as u64);
        if wall.abs_diff(counted) <= TOLERANCE { wall } else { counted }
    }

    /// The time to date something with, so that it is not old once a slow clock is set right.
    pub(crate) fn now(&self) -> u64 {
        self.passed().max(runtime::unix_millis())
    }

    /// How long ago `time` surely is.
    pub(crate) fn since(&self, time: u64) -> Duration {
        Duration::from_millis(self.passed().saturating_sub(time))
    }

    pub(crate) fn has_gap(&self) -> bool {
        self.passed().abs_diff(runtime::unix_millis()) > TOLERANCE
    }

    /// Moves as little as it takes to agree with at least half of `clocks`, either way.
    pub(crate) fn compare(&self, mut clocks: Vec<u64>) {
        clocks.push(runtime::unix_millis());
        clocks.sort_unstable();
        let (earliest, latest) = (clocks[(clocks.len() - 1) / 2], clocks[clocks.len() / 2]);
        let time = self.passed().clamp(earliest, latest);
        *self.last.lock() = (time, Instant::now());
    }

    /// It blocks.
    pub(crate) fn save(&self) -> Result<()> {
        let time = self.passed();
        *self.last.lock() = (time, Instant::now());
        self.db.set(SAVED, &time)
    }
}
