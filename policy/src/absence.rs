//! How much a member still counts while it is away.

use std::time::Duration;

use crate::{HOURS_PER_WEEK, Profile};

/// No absence shorter than this is unusual, whatever the member's habits.
pub(crate) const BRIEF: Duration = Duration::from_secs(24 * 3600);
/// An absence is usual up to this many mean offline spells: 95% of random spells are shorter.
const USUAL_SPELLS: u32 = 3;
/// An hour belongs to a habitual gap if its uptime is under this share of the best hour's.
const GAP_LEVEL: f64 = 1.0 / 3.0;
/// A habitual gap may run over by this factor.
const GAP_SLACK: f64 = 1.25;
/// An absence is never usual past this share of `forget-after`.
const FORGET_SHARE: f64 = 1.0 / 3.0;

/// The factor, 0 to 1, on a member that has been away for `absent`. It is 1 for as long as is
/// usual for the member, a half at twice that, and 0 once the member is to be forgotten.
pub(crate) fn presence(profile: &Profile, absent: Duration, forget_after: Duration) -> f64 {
    let longest = forget_after.mul_f64(FORGET_SHARE);
    if absent <= BRIEF.min(longest) {
        return 1.0;
    }
    if absent >= forget_after {
        return 0.0;
    }
    let usual = BRIEF.max(USUAL_SPELLS * profile.offline_spell()).max(habitual_gap(profile));
    let overdue = (absent.div_duration_f64(usual.min(longest)) - 1.0).max(0.0);
    (-overdue * overdue).exp2()
}

/// The longest stretch of the week that the member usually misses, such as a weekend.
fn habitual_gap(profile: &Profile) -> Duration {
    if profile.is_flat() {
        return Duration::ZERO;
    }
    let hours = profile.hours();
    let level = GAP_LEVEL * hours.iter().copied().fold(0.0, f64::max);
    let (mut run, mut longest) = (0, 0);
    for &uptime in hours.iter().cycle().take(2 * HOURS_PER_WEEK) {
        run = if uptime < level { run + 1 } else { 0 };
        longest = longest.max(run);
    }
    Duration::from_secs(3600 * longest).mul_f64(GAP_SLACK)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::tests::office;

    fn after(profile: &Profile, hours: u64) -> f64 {
        presence(profile, Duration::from_secs(3600 * hours), Duration::from_secs(30 * 86_400))
    }

    #[test]
    fn a_weekend_costs_nothing_once_the_habit_is_known() {
        assert_eq!(after(&office(1).profile(0.5), 64), 1.0);
        assert!(after(&office(1).profile(0.5), 240) < 0.1);
        assert!(after(&Profile::flat(0.5), 64) < 0.5);
    }

    #[test]
    fn a_night_costs_nothing_even_without_history() {
        assert_eq!(after(&Profile::flat(0.9), 16), 1.0);
    }

    #[test]
    fn a_short_forget_after_shortens_the_grace() {
        let at = |seconds| {
            presence(&Profile::flat(0.9), Duration::from_secs(seconds), Duration::from_secs(20))
        };
        assert_eq!((at(6), at(20)), (1.0, 0.0));
        assert!(at(14) < 0.5);
    }
}
