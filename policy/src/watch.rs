//! Checks what another member claims against what this node sees of it.

use serde::{Deserialize, Serialize};

/// Rounds over which old evidence fades: a week of 30-second rounds.
const MEMORY_ROUNDS: f64 = 20_000.0;
/// Rounds and separate absences before a claim can be doubted. One long absence is no lie, and
/// has a rule of its own.
const MIN_ROUNDS: f64 = 100.0;
const MIN_ABSENCES: f64 = 2.5;
/// A claim above this is tested as this, so that a few restarts do not refute "always on".
const MAX_CLAIM: f64 = 0.95;
/// The odds of being offline may be this many times the claimed odds, beyond chance.
const ODDS_ALLOWED: f64 = 2.0;
/// Standard deviations allowed for chance.
const DEVIATIONS: f64 = 3.0;
/// Failed spot checks that mark a liar: three in a row. Bit rot explains fewer.
const MAX_FAILURES: f64 = 2.5;
/// Each spot check that is passed multiplies the count of failures by this.
const FORGIVENESS: f64 = 0.75;

/// What this node has seen of one other member. The node may store it: the encoding starts with
/// a version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Watch {
    version: Version,
    rounds: f64,
    seen_online: f64,
    claimed_online: f64,
    absences: f64,
    failures: f64,
    was_online: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Version {
    #[default]
    V1,
}

impl Watch {
    /// Notes one gossip round. `claimed` is the member's profile at the present hour.
    pub fn observe(&mut self, claimed: f64, online: bool) {
        let fade = |sum: &mut f64, add: f64| *sum = *sum * (1.0 - 1.0 / MEMORY_ROUNDS) + add;
        fade(&mut self.rounds, 1.0);
        fade(&mut self.seen_online, f64::from(online));
        fade(&mut self.claimed_online, claimed.clamp(0.0, 1.0));
        fade(&mut self.absences, f64::from(self.was_online && !online));
        fade(&mut self.failures, 0.0);
        self.was_online = online;
    }

    /// Notes a spot check that the member answered, rightly or wrongly.
    pub fn checked(&mut self, passed: bool) {
        self.failures = if passed { self.failures * FORGIVENESS } else { self.failures + 1.0 };
    }

    /// The factor, 0 to 1, to apply to the member's claims. It is exactly 1 until the evidence
    /// against them is strong.
    pub fn belief(&self) -> f64 {
        if self.failures > MAX_FAILURES {
            return 0.0;
        }
        if self.rounds < MIN_ROUNDS || self.absences < MIN_ABSENCES {
            return 1.0;
        }
        let (seen, claimed) = (self.seen_online / self.rounds, self.claimed_online / self.rounds);
        let odds = |uptime: f64| (1.0 - uptime) / uptime;
        // Rounds within one spell are not independent, so chance is judged by the spells.
        let chance = (DEVIATIONS * (2.0 / self.absences).sqrt()).exp();
        let refuted = odds(seen) > odds(claimed.min(MAX_CLAIM)) * ODDS_ALLOWED * chance;
        if refuted { seen / claimed } else { 1.0 }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    fn watched(claimed: f64, on: usize, off: usize, times: usize) -> Watch {
        let mut watch = Watch::default();
        for round in 0..times * (on + off) {
            watch.observe(claimed, round % (on + off) < on);
        }
        watch
    }

    #[test]
    fn a_claim_far_above_what_is_seen_is_cut_down_to_it() {
        assert!((watched(0.99, 15, 45, 4).belief() - 0.25).abs() < 0.01);
    }

    #[test]
    fn restarts_and_one_long_absence_cost_nothing() {
        assert_eq!(watched(1.0, 5, 5000, 1).belief(), 1.0);
        assert_eq!(watched(0.9, 50, 50, 5).belief(), 1.0);
    }

    #[test]
    fn an_honest_member_with_random_spells_is_believed() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut watch, mut online) = (Watch::default(), true);
        for _ in 0..100_000 {
            online ^= rng.random_bool(if online { 1.0 / 120.0 } else { 1.0 / 240.0 });
            watch.observe(1.0 / 3.0, online);
            assert_eq!(watch.belief(), 1.0);
        }
    }

    #[test]
    fn failed_checks_end_belief_and_passed_ones_restore_it() {
        let mut watch = Watch::default();
        let beliefs = [false, false, false, true].map(|passed| {
            watch.checked(passed);
            watch.belief()
        });
        assert_eq!(beliefs, [1.0, 1.0, 0.0, 1.0]);
    }

    #[test]
    fn the_encoding_is_frozen() {
        let (one, zero) = (1f64.to_le_bytes(), [0; 8]);
        let frozen = [&[0][..], &one, &one, &0.5f64.to_le_bytes(), &zero, &zero, &[1]].concat();
        assert_eq!(postcard::to_stdvec(&watched(0.5, 1, 0, 1)).unwrap(), frozen);
    }
}
