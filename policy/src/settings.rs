//! The settings that an admin chooses for the whole community.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::Nines;

/// What every member of a community goes by. The order of the fields is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The availability that a blob should reach, unless its contract names another.
    pub target: Nines,
    /// How many members a safe blob can lose for good.
    pub tolerate: u8,
    /// The rules of estimation and eviction.
    pub policy: Policy,
    /// Who gets space when there is too little.
    pub allocation: Allocation,
    /// Whom a member tries first.
    pub partners: Partners,
    /// How long a member may be away before it leaves the directory.
    pub forget_after: Duration,
}

// `Nines` is never not-a-number.
impl Eq for Settings {}

impl Default for Settings {
    fn default() -> Self {
        Self {
            target: Nines::new(3.0),
            tolerate: 2,
            policy: Policy::default(),
            allocation: Allocation::default(),
            partners: Partners::default(),
            forget_after: Duration::from_secs(30 * 86_400),
        }
    }
}

/// Why a value cannot be a setting.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingsError {
    /// The target is out of range.
    #[error("the target must be above 0 and at most {} nines", Settings::MAX_TARGET.get())]
    Target,
    /// Too many losses are to be tolerated.
    #[error("tolerate must be at most {}", Settings::MAX_TOLERATE)]
    Tolerate,
    /// The time is out of range.
    #[error("forget-after must be between 1 second and 100 years")]
    ForgetAfter,
    /// The word is none of the choices.
    #[error("{given:?} is not one of: {}", choices.join(", "))]
    Choice {
        /// What was given.
        given: String,
        /// What may be given.
        choices: &'static [&'static str],
    },
}

impl Settings {
    /// The highest target: 32 milliseconds a year.
    pub const MAX_TARGET: Nines = Nines::new(9.0);
    /// The most losses that a community can ask to survive, far above any real need.
    pub const MAX_TOLERATE: u8 = 100;
    const MAX_FORGET_AFTER: Duration = Duration::from_secs(36_525 * 86_400);

    /// Checks settings that came from a user or from the wire.
    pub fn validate(&self) -> Result<(), SettingsError> {
        Self::validate_target(self.target.get())?;
        if self.tolerate > Self::MAX_TOLERATE {
            return Err(SettingsError::Tolerate);
        }
        if !(Duration::from_secs(1)..=Self::MAX_FORGET_AFTER).contains(&self.forget_after) {
            return Err(SettingsError::ForgetAfter);
        }
        Ok(())
    }

    /// Checks a target, for the community or for one blob.
    pub fn validate_target(nines: f64) -> Result<Nines, SettingsError> {
        let valid = nines > 0.0 && nines <= Self::MAX_TARGET.get();
        valid.then(|| Nines::new(nines)).ok_or(SettingsError::Target)
    }
}

/// Declares a setting that is one of a few words. The first is the default, and their order is
/// part of the wire format.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub enum $name {
            #[default]
            $($(#[$about])* #[serde(rename = $word)] $variant,)+
        }

        impl $name {
            /// The words that name the choices.
            pub const NAMES: &'static [&'static str] = &[$($word),+];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(Self::NAMES[*self as usize])
            }
        }

        impl FromStr for $name {
            type Err = SettingsError;

            fn from_str(given: &str) -> Result<Self, SettingsError> {
                match given.trim().to_ascii_lowercase().as_str() {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(SettingsError::Choice { given: given.into(), choices: Self::NAMES }),
                }
            }
        }
    };
}

choice! {
    /// The rules of estimation and eviction.
    Policy {
        /// Exact estimates by hour of the week, and evictions only where they do good.
        Steady = "steady",
        /// The estimate and the lottery of Cuenca-Acuna, Martin and Nguyen (2003).
        Classic = "classic",
    }
}

choice! {
    /// Who gets space when there is too little.
    Allocation {
        /// Space in proportion to size, so that all blobs are equally available.
        Proportional = "proportional",
        /// The same space for every blob.
        Uniform = "uniform",
        /// Space where a byte adds the most availability, which favours small blobs.
        Greedy = "greedy",
    }
}

choice! {
    /// Whom a member tries first.
    Partners {
        /// Anyone.
        Any = "any",
        /// A clique that mixes strong and weak members, so that all fare alike.
        Equitable = "equitable",
        /// A clique of members about as often online as itself.
        Selfish = "selfish",
        /// A clique of members about as often online as itself, and one of the weakest.
        Hybrid = "hybrid",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_is_frozen() {
        let settings = Settings {
            allocation: Allocation::Greedy,
            partners: Partners::Hybrid,
            ..Settings::default()
        };
        let frozen = [0xb0, 0xea, 0x01, 2, 0, 2, 3, 0x80, 0x9a, 0x9e, 0x01, 0];
        assert_eq!(postcard::to_stdvec(&settings).unwrap(), frozen);
        assert_eq!(postcard::from_bytes::<Settings>(&frozen).unwrap(), settings);
    }

    #[test]
    fn a_wrong_word_lists_the_choices() {
        assert_eq!(" Classic".parse(), Ok(Policy::Classic));
        let error = "fair".parse::<Allocation>().unwrap_err().to_string();
        assert_eq!(error, "\"fair\" is not one of: proportional, uniform, greedy");
    }

    #[test]
    fn values_out_of_range_are_refused() {
        let good = Settings::default();
        assert_eq!(good.validate(), Ok(()));
        assert_eq!(Settings::validate_target(f64::NAN), Err(SettingsError::Target));
        assert_eq!(Settings { tolerate: 101, ..good }.validate(), Err(SettingsError::Tolerate));
        let never = Settings { forget_after: Duration::ZERO, ..good };
        assert_eq!(never.validate(), Err(SettingsError::ForgetAfter));
    }
}
