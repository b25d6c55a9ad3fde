//! The units of simulated time, in seconds.

/// One tick of a run.
pub(super) const MINUTE: u64 = 60;
/// The time between two refreshes of the members' views: a node's usual `estimate-interval`.
pub(super) const ROUND: u64 = 10 * MINUTE;
pub(crate) const DAY: u64 = 86_400;
