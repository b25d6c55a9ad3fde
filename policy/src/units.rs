//! The two units of the crate: availability in nines, and the width of a fragment in rows.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// How many distinct rows rebuild a blob.
pub const ROWS_NEEDED: usize = 10;

/// −log10 of the chance that a fetch finds too few members online. Always finite.
///
/// Text formats carry it as a number, and binary ones as whole ten-thousandths.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Nines(f64);

impl Nines {
    /// Never available.
    pub const ZERO: Self = Self(0.0);
    /// Where every estimate stops: 32 microseconds a year, far past what uptimes can vouch for.
    pub const MAX: Self = Self(12.0);
    const STEPS_PER_NINE: f64 = 10_000.0;

    /// `nines`, brought into `ZERO..=MAX`. Not-a-number counts as zero.
    pub const fn new(nines: f64) -> Self {
        if nines > 0.0 { Self(nines.min(Self::MAX.0)) } else { Self::ZERO }
    }

    /// The nines of something that is missing with this chance.
    pub fn from_unavailability(chance: f64) -> Self {
        // Without the rounding, an uptime of 0.999 would fall a hair short of three nines.
        Self::new((-chance.log10() * 1e9).round() / 1e9)
    }

    /// The plain number.
    pub const fn get(self) -> f64 {
        self.0
    }

    /// The chance that a fetch fails.
    pub fn unavailability(self) -> f64 {
        10f64.powf(-self.0)
    }

    /// The chance that a fetch succeeds.
    pub fn availability(self) -> f64 {
        1.0 - self.unavailability()
    }
}

/// Reads as `3.1 nines (99.92%)`. Both figures are rounded down, so neither promises too much.
impl fmt::Display for Nines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let down = |value: f64, places: usize| {
            let scale = 10f64.powi(places as i32);
            (value * scale + 1e-4).floor() / scale
        };
        let places = (self.0 as usize).clamp(2, 8) - 1;
        let percent = down(100.0 * Self(self.0.min(9.0)).availability(), places);
        write!(f, "{:.1} nines ({percent:.places$}%)", down(self.0, 1))
    }
}

impl Serialize for Nines {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.serialize_f64(self.0)
        } else {
            serializer.serialize_u32((self.0 * Self::STEPS_PER_NINE).round() as u32)
        }
    }
}

impl<'de> Deserialize<'de> for Nines {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let nines = if deserializer.is_human_readable() {
            f64::deserialize(deserializer)?
        } else {
            f64::from(u32::deserialize(deserializer)?) / Self::STEPS_PER_NINE
        };
        if (0.0..=Self::MAX.0).contains(&nines) {
            Ok(Self(nines))
        } else {
            Err(de::Error::custom(format_args!("{nines} nines is outside 0 to {}", Self::MAX.0)))
        }
    }
}

/// How many rows of one blob a holder keeps: 1 to 10.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Width(u8);

/// A number of rows that no fragment can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a fragment has 1 to {ROWS_NEEDED} rows, not {0}")]
pub struct WidthError(u8);

impl Width {
    /// One row, as in a large and even community.
    pub const ONE: Self = Self(1);
    /// A plain mirror: enough rows to rebuild the blob alone.
    pub const FULL: Self = Self(ROWS_NEEDED as u8);

    /// The width of `rows` rows, if a fragment can have that many.
    pub const fn new(rows: usize) -> Option<Self> {
        if rows >= 1 && rows <= ROWS_NEEDED { Some(Self(rows as u8)) } else { None }
    }

    /// The number of rows.
    pub const fn get(self) -> usize {
        self.0 as usize
    }
}

impl TryFrom<u8> for Width {
    type Error = WidthError;

    fn try_from(rows: u8) -> Result<Self, WidthError> {
        Self::new(rows.into()).ok_or(WidthError(rows))
    }
}

impl From<Width> for u8 {
    fn from(width: Width) -> u8 {
        width.0
    }
}

impl fmt::Display for Width {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nines_are_finite_and_never_shown_rounded_up() {
        assert_eq!(Nines::from_unavailability(0.0), Nines::MAX);
        assert_eq!(Nines::new(f64::NAN), Nines::ZERO);
        assert_eq!(Nines::new(3.1).to_string(), "3.1 nines (99.92%)");
        assert_eq!(Nines::new(3.0).to_string(), "3.0 nines (99.90%)");
        assert_eq!(Nines::new(2.99).to_string(), "2.9 nines (99.8%)");
        assert_eq!(Nines::MAX.to_string(), "12.0 nines (99.9999999%)");
    }

    #[test]
    fn values_out_of_range_are_refused_from_the_wire() {
        assert!(postcard::from_bytes::<Width>(&[0]).is_err());
        assert!(postcard::from_bytes::<Width>(&[11]).is_err());
        assert!(postcard::from_bytes::<Nines>(&[0xff, 0xff, 0x7f]).is_err());
    }
}
