//! Decides which snapshots a rule such as "the last seven days" keeps.

use std::cmp::Reverse;
use std::time::SystemTime;

const HOUR_SECONDS: u64 = 3600;
const DAY_SECONDS: u64 = 24 * HOUR_SECONDS;

/// How many snapshots to keep. Each count keeps the newest snapshot of that many of the latest
/// periods that have one, so a pause in backups ages nothing out. Periods are in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Retention {
    /// The newest snapshots, whenever they were taken.
    pub last: u32,
    /// Hours.
    pub hourly: u32,
    /// Days.
    pub daily: u32,
    /// Weeks, from Monday.
    pub weekly: u32,
    /// Months.
    pub monthly: u32,
    /// Years.
    pub yearly: u32,
}

impl Retention {
    /// Whether to keep each of the snapshots of one path, taken at `times`. Of two at the same
    /// time, the later in the list is the newer. A rule with no count keeps everything.
    pub fn keeps(&self, times: &[SystemTime]) -> Vec<bool> {
        let mut kept = vec![*self == Self::default(); times.len()];
        let mut newest_first: Vec<usize> = (0..times.len()).collect();
        newest_first.sort_unstable_by_key(|&i| Reverse((times[i], i)));
        newest_first.iter().take(self.last as usize).for_each(|&i| kept[i] = true);

        let mut keep = |count: u32, period: fn(u64) -> u64| {
            let since_1970 = |i: usize| times[i].duration_since(SystemTime::UNIX_EPOCH);
            let period = |i| period(since_1970(i).unwrap_or_default().as_secs());
            for group in newest_first.chunk_by(|&a, &b| period(a) == period(b)).take(count as usize)
            {
                kept[group[0]] = true;
            }
        };
        keep(self.hourly, |seconds| seconds / HOUR_SECONDS);
        keep(self.daily, |seconds| seconds / DAY_SECONDS);
        // 1970 began on a Thursday.
        keep(self.weekly, |seconds| (seconds / DAY_SECONDS + 3) / 7);
        keep(self.monthly, month);
        keep(self.yearly, |seconds| month(seconds) / 12);
        kept
    }
}

/// Months since January of the year 0. Counting from March puts each leap day at a year's end.
fn month(seconds: u64) -> u64 {
    const DAYS_IN_400_YEARS: u64 = 146_097;
    const DAYS_IN_4_YEARS: u64 = 1461;
    const DAYS_FROM_MARCH_0_TO_1970: u64 = 719_468;
    let quarter_days = 4 * (seconds / DAY_SECONDS + DAYS_FROM_MARCH_0_TO_1970) + 3;
    let (century, in_century) =
        (quarter_days / DAYS_IN_400_YEARS, (quarter_days % DAYS_IN_400_YEARS) | 3);
    let (year, day) = (in_century / DAYS_IN_4_YEARS, in_century % DAYS_IN_4_YEARS / 4);
    // From March on, every five months have 153 days.
    (100 * century + year) * 12 + (5 * day + 2) / 153 + 2
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn months_follow_the_calendar() {
        let mut day = 0;
        for year in 1970..2500 {
            let leap = u64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
            for (days, i) in
                [31, 28 + leap, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31].into_iter().zip(0..)
            {
                assert_eq!(month(day * DAY_SECONDS), year * 12 + i);
                day += days;
                assert_eq!(month(day * DAY_SECONDS - 1), year * 12 + i);
            }
        }
    }

    #[test]
    fn each_count_keeps_the_newest_of_its_latest_periods() {
        // Hours from Monday 1 January 2024: two on Sunday, three on Monday, one in February.
        let hours = [-2.0, -1.0, 0.0, 0.5, 5.0, 800.0];
        let times = hours.map(|hours: f64| {
            SystemTime::UNIX_EPOCH + Duration::from_secs_f64(1_704_067_200.0 + hours * 3600.0)
        });
        let kept = |rule: Retention| -> Vec<usize> {
            rule.keeps(&times).iter().zip(0..).filter(|(kept, _)| **kept).map(|(_, i)| i).collect()
        };
        let none = Retention::default();
        assert_eq!(kept(none), [0, 1, 2, 3, 4, 5]);
        assert_eq!(kept(Retention { last: 2, ..none }), [4, 5]);
        assert_eq!(kept(Retention { hourly: 4, ..none }), [1, 3, 4, 5]);
        assert_eq!(kept(Retention { daily: 9, ..none }), [1, 4, 5]);
        assert_eq!(kept(Retention { weekly: 9, ..none }), [1, 4, 5]);
        assert_eq!(kept(Retention { monthly: 2, ..none }), [4, 5]);
        assert_eq!(kept(Retention { last: 1, yearly: 2, ..none }), [1, 5]);
    }
}
