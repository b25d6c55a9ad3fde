//! The two models of when a member is online: by chance, or in fixed hours of the day.

use std::str::FromStr;

use super::error::Error;

/// When at least one of some members is online.
pub trait Presence: Copy {
    /// The presence of no members at all.
    const NEVER: Self;

    /// The presence of both sets of members together.
    #[must_use]
    fn or(self, other: Self) -> Self;

    /// The share of the time that none of the members is online.
    fn unavailability(self) -> f64;

    /// The place of the candidate that a clique with this presence wants most, if it wants any.
    /// The `candidates` come in order, the most often online first.
    fn best_partner(self, candidates: impl Iterator<Item = Self>) -> Option<usize>;
}

/// Online by chance, independently of everyone else.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uptime {
    offline: f64,
}

impl Uptime {
    /// Online for this share of the time, brought into 0 to 1. Not-a-number counts as zero.
    pub fn new(uptime: f64) -> Self {
        Self { offline: if uptime > 0.0 { 1.0 - uptime.min(1.0) } else { 1.0 } }
    }
}

impl Presence for Uptime {
    const NEVER: Self = Self { offline: 1.0 };

    fn or(self, other: Self) -> Self {
        Self { offline: self.offline * other.offline }
    }

    fn unavailability(self) -> f64 {
        self.offline
    }

    fn best_partner(self, mut candidates: impl Iterator<Item = Self>) -> Option<usize> {
        candidates.next().map(|_| 0)
    }
}

/// Online in the same hours of every day, and never otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hours(u32);

impl Hours {
    /// The slots in a day.
    pub const DAY: u32 = 24;

    /// `length` hours from `start` on, past midnight if need be.
    pub fn span(start: u32, length: u32) -> Self {
        let hours = (0..length.min(Self::DAY)).map(|hour| (start % Self::DAY + hour) % Self::DAY);
        Self(hours.fold(0, |set, hour| set | 1 << hour))
    }

    /// How many of these hours `covered` lacks.
    pub fn beyond(self, covered: Self) -> u32 {
        (self.0 & !covered.0).count_ones()
    }

    fn count(self) -> u32 {
        self.0.count_ones()
    }
}

/// Reads `9-17`, `22-6` or `8-12+14-18`. A span ends as its second hour begins.
impl FromStr for Hours {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let hour = |text: &str| text.trim().parse().ok().filter(|&hour: &u32| hour <= Self::DAY);
        let span = |text: &str| {
            let (start, end) = text.split_once(['-', '–'])?;
            let (start, end) = (hour(start)?, hour(end)?);
            let length = if start < end { end - start } else { end + Self::DAY - start };
            (start != end && length > 0).then(|| Self::span(start, length))
        };
        let hours =
            text.split('+').try_fold(Self::NEVER, |hours, text| Some(hours.or(span(text)?)));
        hours.ok_or_else(|| Error::Hours(text.to_owned()))
    }
}

impl Presence for Hours {
    const NEVER: Self = Self(0);

    fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    fn unavailability(self) -> f64 {
        f64::from(Self::DAY - self.count()) / f64::from(Self::DAY)
    }

    fn best_partner(self, candidates: impl Iterator<Item = Self>) -> Option<usize> {
        let (mut best, mut most) = (None, 0);
        for (place, candidate) in candidates.enumerate() {
            if most >= candidate.count().min(Self::DAY - self.count()) {
                break;
            }
            if candidate.beyond(self) > most {
                (best, most) = (Some(place), candidate.beyond(self));
            }
        }
        best
    }
}
