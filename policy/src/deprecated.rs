//! What an earlier release made public, and the scheduler now keeps to itself.

use std::time::Duration;

use crate::scheduler;

/// A safe blob is spread at most this often.
#[deprecated = "`scheduler::Scheduler` decides when a blob is spread"]
pub const SPREAD_INTERVAL: Duration = scheduler::SPREAD_INTERVAL;

/// Plans in a row that meet refusals and place nothing, after which a blob rests.
#[deprecated = "`scheduler::Scheduler` decides when a blob rests"]
pub const MAX_FRUITLESS: u32 = scheduler::MAX_FRUITLESS;

/// How many rounds a refused blob rests, when it has rested this often before.
#[deprecated = "`scheduler::Scheduler` decides how long a blob rests; see also `Pace::backoff`"]
pub fn backoff_rounds(rests: u32) -> u32 {
    scheduler::rest(Duration::from_secs(1), rests).as_secs() as u32
}
