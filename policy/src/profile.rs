//! The uptime that a member advertises, by hour of the week.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The slots of a profile. Slot 0 begins on Monday at 00:00 UTC.
pub const HOURS_PER_WEEK: usize = 168;

/// The steps of a flat uptime: thirds and thousandths are both exact.
const FLAT_STEPS: u16 = 60_000;

/// The slot of a profile that a time falls in, given in seconds since 1970.
pub fn hour_of_week(unix_seconds: u64) -> usize {
    // 1970 began on a Thursday.
    ((unix_seconds / 3600 + 72) % HOURS_PER_WEEK as u64) as usize
}

/// When a member is usually online. Decoding checks it, so every value of this type is valid.
///
/// It takes about 10 bytes while all hours are alike, and about 180 otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    uptime: Uptime,
    online_minutes: u16,
    offline_minutes: u16,
    history_days: u8,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Uptime {
    Flat(#[serde(deserialize_with = "flat_steps")] u16),
    /// Seven days of 24 hours, each a level for [`chance`].
    Weekly(Box<[[u8; 24]; 7]>),
}

fn flat_steps<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<u16, D::Error> {
    Some(u16::deserialize(deserializer)?)
        .filter(|&steps| steps <= FLAT_STEPS)
        .ok_or_else(|| serde::de::Error::custom("an uptime is above 1"))
}

/// The uptime that a level stands for. The steps are finest near 0 and 1, where nines are won.
fn chance(level: u8) -> f64 {
    static CHANCES: [f64; 256] = {
        let (mut chances, mut level) = ([0.0; 256], 0);
        while level < chances.len() {
            let x = level as f64 / 255.0;
            chances[level] = x * x * (3.0 - 2.0 * x);
            level += 1;
        }
        chances
    };
    CHANCES[usize::from(level)]
}

/// The inverse of [`chance`], to the nearest level.
fn level(uptime: f64) -> u8 {
    let x = 0.5 - ((1.0 - 2.0 * uptime.clamp(0.0, 1.0)).asin() / 3.0).sin();
    (255.0 * x).round() as u8
}

impl Profile {
    /// The same uptime at every hour, with no history behind it.
    pub fn flat(uptime: f64) -> Self {
        let steps = (uptime.clamp(0.0, 1.0) * f64::from(FLAT_STEPS)).round() as u16;
        Self { uptime: Uptime::Flat(steps), online_minutes: 0, offline_minutes: 0, history_days: 0 }
    }

    /// An uptime for each hour of the week, with no history behind it.
    pub fn weekly(hours: &[f64; HOURS_PER_WEEK]) -> Self {
        let mut profile = Self::flat(hours[0]);
        if hours.iter().any(|&uptime| level(uptime) != level(hours[0])) {
            let day = |day: usize| std::array::from_fn(|hour| level(hours[24 * day + hour]));
            profile.uptime = Uptime::Weekly(Box::new(std::array::from_fn(day)));
        }
        profile
    }

    /// Adds the mean online and offline spells, and the length of the history that shows them.
    #[must_use]
    pub fn with_habits(self, online: Duration, offline: Duration, history: Duration) -> Self {
        let minutes = |spell: Duration| u16::try_from(spell.as_secs() / 60).unwrap_or(u16::MAX);
        Self {
            uptime: self.uptime,
            online_minutes: minutes(online),
            offline_minutes: minutes(offline),
            history_days: u8::try_from(history.as_secs() / 86_400).unwrap_or(u8::MAX),
        }
    }

    /// The uptime in one slot; see [`hour_of_week`].
    pub fn at(&self, hour: usize) -> f64 {
        match &self.uptime {
            Uptime::Flat(steps) => f64::from(*steps) / f64::from(FLAT_STEPS),
            Uptime::Weekly(days) => chance(days.as_flattened()[hour % HOURS_PER_WEEK]),
        }
    }

    /// The uptime in every slot.
    pub fn hours(&self) -> [f64; HOURS_PER_WEEK] {
        let mut hours = [self.at(0); HOURS_PER_WEEK];
        if let Uptime::Weekly(days) = &self.uptime {
            hours.iter_mut().zip(days.as_flattened()).for_each(|(hour, &it)| *hour = chance(it));
        }
        hours
    }

    /// The uptime over the whole week.
    pub fn mean(&self) -> f64 {
        if self.is_flat() {
            self.at(0)
        } else {
            self.hours().iter().sum::<f64>() / HOURS_PER_WEEK as f64
        }
    }

    /// Whether all hours are alike.
    pub fn is_flat(&self) -> bool {
        matches!(self.uptime, Uptime::Flat(_))
    }

    /// How long the member stays online, on average. Zero while that is not known.
    pub fn online_spell(&self) -> Duration {
        Duration::from_secs(60 * u64::from(self.online_minutes))
    }

    /// How long the member stays away, on average. Zero while that is not known.
    pub fn offline_spell(&self) -> Duration {
        Duration::from_secs(60 * u64::from(self.offline_minutes))
    }

    /// How much history stands behind the figures, in whole days.
    pub fn history(&self) -> Duration {
        Duration::from_secs(86_400 * u64::from(self.history_days))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_frozen() {
        let hour = Duration::from_secs(3600);
        let flat = Profile::flat(0.9).with_habits(hour, 2 * hour, 72 * hour);
        let frozen = [0, 0xf0, 0xa5, 0x03, 60, 120, 3];
        assert_eq!(postcard::to_stdvec(&flat).unwrap(), frozen);
        assert_eq!(postcard::from_bytes::<Profile>(&frozen).unwrap(), flat);

        let weekly = Profile::weekly(&std::array::from_fn(|hour| if hour < 8 { 0.1 } else { 1.0 }));
        let frozen = [&[1][..], &[50; 8], &[255; 160], &[0; 3]].concat();
        assert_eq!(postcard::to_stdvec(&weekly).unwrap(), frozen);
        assert_eq!(postcard::from_bytes::<Profile>(&frozen).unwrap(), weekly);
    }

    #[test]
    fn an_uptime_above_one_is_refused_from_the_wire() {
        assert!(postcard::from_bytes::<Profile>(&[0, 0xff, 0xff, 0x03, 0, 0, 0]).is_err());
    }

    #[test]
    fn every_level_survives_the_round_trip() {
        assert!((0..=255).all(|step| level(chance(step)) == step));
    }

    #[test]
    fn the_week_begins_on_monday() {
        // 2024-01-01 was a Monday.
        assert_eq!(hour_of_week(1_704_067_200), 0);
        assert_eq!(hour_of_week(1_704_067_199), 167);
    }
}
