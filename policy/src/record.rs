//! What was promised beside what was delivered, over the last 30 days.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::Nines;

const DAY: u64 = 86_400;
const DAYS: u64 = 30;
/// Seconds of looks below which there is too little to tell: one miss in two days of looks, ten
/// minutes apart, is already under two and a half nines.
const MIN_SECONDS: f64 = 2.0 * DAY as f64;
/// Seconds of misses that are assumed on both sides, so that a single one corrects little.
const PRIOR_SECONDS: f64 = 1800.0;
/// The nines of a shortfall that are put down to chance, and the most that are corrected.
const NOISE: f64 = 0.1;
const MAX_CORRECTION: f64 = 1.0;

/// The days on which files that had been called safe were looked at. The node may store it: the
/// encoding starts with a version.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    version: Version,
    days: VecDeque<Day>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
enum Version {
    #[default]
    V1,
}

/// All but its number are seconds, times the share of the files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Day {
    /// Since 1970.
    number: u64,
    seen: f64,
    missed: f64,
    /// The misses that were promised, and that the estimates gave before their correction.
    promised: f64,
    estimated: f64,
}

impl Record {
    /// Notes a look at `now`, in seconds since 1970, which stands for so many `seconds`. Of the files,
    /// a share of `promised` should have been out of reach, and a share of `missed` was.
    pub fn note(&mut self, (now, seconds): (u64, u64), promised: f64, missed: f64) {
        let (number, seconds) = (now / DAY, seconds as f64);
        let estimated = promised / 10f64.powf(self.correction());
        // A clock that was wrong by years leaves days on either side.
        self.days.retain(|day| day.number.abs_diff(number) < DAYS);
        if self.days.back().is_none_or(|day| day.number != number) {
            self.days.drain(..self.days.len().saturating_sub(DAYS as usize - 1));
            self.days.push_back(Day { number, ..Day::default() });
        }
        if let Some(day) = self.days.back_mut() {
            day.seen += seconds;
            day.missed += seconds * missed;
            day.promised += seconds * promised;
            day.estimated += seconds * estimated;
        }
    }

    fn sum(&self, of: fn(&Day) -> f64) -> f64 {
        self.days.iter().map(of).sum()
    }

    /// The days that its looks stand for.
    pub fn days(&self) -> f64 {
        self.sum(|day| day.seen) / DAY as f64
    }

    /// The nines that were promised, and those that were observed. `None` while there is too little
    /// to tell.
    pub fn nines(&self) -> Option<(Nines, Nines)> {
        let seen = Some(self.sum(|day| day.seen)).filter(|&seen| seen >= MIN_SECONDS)?;
        let nines = |of| Nines::from_unavailability(self.sum(of) / seen);
        Some((nines(|day| day.promised), nines(|day| day.missed)))
    }

    /// The nines by which estimates have been too high. It is 0 while they are kept.
    pub(crate) fn correction(&self) -> f64 {
        let [missed, estimated] = [|day: &Day| day.missed, |day: &Day| day.estimated]
            .map(|of| self.sum(of) + PRIOR_SECONDS);
        if self.nines().is_some() {
            ((missed / estimated).log10() - NOISE).clamp(0.0, MAX_CORRECTION)
        } else {
            0.0
        }
    }
}
