//! How long to wait between two passes of some work, or between two tries.

use std::time::Duration;

/// A rule for waiting: some factor times what came before, within a least and a most.
///
/// ```
/// use std::time::Duration;
/// use nines_policy::Pace;
///
/// // A worker that rests for ten times as long as it worked.
/// const PASSES: Pace = Pace::new(10).at_most(Duration::from_secs(300));
/// assert_eq!(PASSES.after_pass(Duration::from_secs(2)), Duration::from_secs(20));
///
/// // A delay that doubles from a second up to a minute.
/// const RETRIES: Pace =
///     Pace::new(2).at_least(Duration::from_secs(1)).at_most(Duration::from_secs(60));
/// assert_eq!(RETRIES.backoff(3), Duration::from_secs(8));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    factor: u32,
    least: Duration,
    most: Duration,
}

impl Pace {
    /// Each wait is `factor` times the last pass, or the last wait. It has no bounds yet.
    pub const fn new(factor: u32) -> Self {
        Self { factor, least: Duration::ZERO, most: Duration::MAX }
    }

    /// Sets the shortest wait, which is also the first of a [`backoff`](Self::backoff).
    pub const fn at_least(self, least: Duration) -> Self {
        Self { least, ..self }
    }

    /// Sets the longest wait. It wins over the shortest.
    pub const fn at_most(self, most: Duration) -> Self {
        Self { most, ..self }
    }

    /// The gap to leave after a pass that took `cost`, so that the passes take a bounded share of
    /// the time however much there is to go through. Set a longest wait: the machine may have
    /// slept through the pass.
    pub fn after_pass(&self, cost: Duration) -> Duration {
        cost.saturating_mul(self.factor).max(self.least).min(self.most)
    }

    /// The delay before the next try, for a caller that has already waited `waits` times in vain.
    pub fn backoff(&self, waits: u32) -> Duration {
        self.least.saturating_mul(self.factor.saturating_pow(waits)).min(self.most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_gap_follows_the_cost_of_the_pass_within_its_bounds() {
        let pace = Pace::new(10).at_least(SECOND).at_most(60 * SECOND);
        let costs = [Duration::ZERO, 2 * SECOND, Duration::MAX];
        assert_eq!(costs.map(|cost| pace.after_pass(cost).as_secs()), [1, 20, 60]);
    }

    #[test]
    fn a_delay_grows_up_to_its_cap_and_stays_there() {
        let pace = Pace::new(2).at_least(3 * SECOND).at_most(20 * SECOND);
        let waits = [0, 1, 2, 3, u32::MAX];
        assert_eq!(waits.map(|waits| pace.backoff(waits).as_secs()), [3, 6, 12, 20, 20]);
    }
}
