//! A node's record of when it was up, and the profile that follows from it.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{HOURS_PER_WEEK, Profile, hour_of_week};

const HOUR: u64 = 3600;
/// Hours remembered: six weeks show a weekly habit, and let a changed one through.
const WINDOW_HOURS: usize = 6 * HOURS_PER_WEEK;
/// Seconds between two marks that still count as up: a few missed marks, or a restart.
const MAX_GAP: u64 = 300;
/// How many absences the mean offline spell is taken over.
const ABSENCES_KEPT: usize = 32;
/// The hint weighs as much as this many hours of history: half after a day, an eighth after a week.
const HINT_HOURS: f64 = 24.0;
/// Against a history that is better than the hint, it weighs this many hours more, fading as the
/// window fills. Rows go to the members that look best, and early on those are just the luckiest.
const PROVING_HOURS: f64 = 168.0;
/// In the uptime of an hour of the day, or of a day of the week, the overall uptime weighs as much
/// as this many hours of history.
const OVERALL_HOURS: f64 = 1.0;
/// In the uptime of one hour of the week, what its hour and its day suggest weighs this many hours.
const PATTERN_HOURS: f64 = 2.0;

/// When this node was up. Store it with serde: the encoding starts with a version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    version: Version,
    /// The latest mark, in seconds since 1970.
    last: Option<u64>,
    hours: VecDeque<Hour>,
    /// The latest absences, in seconds.
    absences: VecDeque<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Version {
    #[default]
    V1,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Hour {
    slot: u8,
    up_seconds: u16,
    seen_seconds: u16,
}

/// Hours up out of hours seen.
#[derive(Clone, Copy, Default)]
struct Tally {
    up: f64,
    seen: f64,
}

impl Tally {
    fn add(&mut self, hour: Hour) {
        self.up += f64::from(hour.up_seconds.min(hour.seen_seconds)) / HOUR as f64;
        self.seen += f64::from(hour.seen_seconds) / HOUR as f64;
    }

    fn leaning_on(self, uptime: f64, hours: f64) -> f64 {
        (self.up + uptime * hours) / (self.seen + hours)
    }
}

impl History {
    /// Notes that the node is up at `now`, in seconds since 1970. Call it about once a minute:
    /// a longer silence counts as down, whether the node was stopped or asleep.
    pub fn mark(&mut self, now: u64) {
        match self.last {
            // After a jump past the whole window, either the clock was wrong or all history is stale.
            Some(last) if last.abs_diff(now) <= WINDOW_HOURS as u64 * HOUR => {
                if now <= last {
                    return;
                }
                let up = now - last <= MAX_GAP;
                self.fill(last, now, up);
                if !up {
                    self.absences.push_back((now - last) as u32);
                    self.absences.drain(..self.absences.len().saturating_sub(ABSENCES_KEPT));
                }
            }
            _ => {}
        }
        self.last = Some(now);
    }

    /// Notes a whole session at once, as marks from `start` to `end` would.
    pub fn mark_session(&mut self, start: u64, end: u64) {
        self.mark(start);
        if let Some(last) = self.last.filter(|&last| last < end) {
            self.fill(last.max(end.saturating_sub(WINDOW_HOURS as u64 * HOUR)), end, true);
            self.last = Some(end);
        }
    }

    /// The history with those of the machine's own `sessions` before it that lead up to it. Each is a
    /// start and an end in seconds since 1970, and they are in order.
    #[must_use]
    pub fn after(&self, sessions: &[(u64, u64)]) -> Self {
        let Some(last) = self.last.filter(|_| self.hours.len() < WINDOW_HOURS) else {
            return self.clone();
        };
        let began =
            last.saturating_sub(self.hours.iter().map(|it| u64::from(it.seen_seconds)).sum());
        let mut whole = Self::default();
        for &(start, end) in sessions.iter().filter(|(start, _)| *start < began) {
            whole.mark_session(start, end.min(began));
        }
        whole.mark(began);
        whole.hours.extend(&self.hours);
        whole.absences.extend(&self.absences);
        whole.absences.drain(..whole.absences.len().saturating_sub(ABSENCES_KEPT));
        let surplus = whole.hours.len().saturating_sub(WINDOW_HOURS + 1);
        whole.hours.drain(..surplus - surplus % 24);
        Self { last: self.last, ..whole }
    }

    fn fill(&mut self, mut from: u64, to: u64, up: bool) {
        while from < to {
            let slot = hour_of_week(from) as u8;
            let seconds = (HOUR - from % HOUR).min(to - from) as u16;
            let mut hour = Hour { slot, up_seconds: 0, seen_seconds: 0 };
            if let Some(&open) = self.hours.back().filter(|open| open.slot == slot) {
                hour = open;
                self.hours.pop_back();
            }
            hour.seen_seconds = hour.seen_seconds.saturating_add(seconds);
            hour.up_seconds = hour.up_seconds.saturating_add(if up { seconds } else { 0 });
            self.hours.push_back(hour);
            from += u64::from(seconds);
        }
        // Old hours are dropped a whole day at a time, so that the profile changes once a day.
        while self.hours.len() > WINDOW_HOURS + 24 {
            self.hours.drain(..24);
        }
    }

    /// What to advertise. It is exactly `hint` for the first day, and then changes once a day
    /// and after each absence.
    pub fn profile(&self, hint: f64) -> Profile {
        let days = self.hours.len().saturating_sub(1) / 24;
        let mut slots = [Tally::default(); HOURS_PER_WEEK];
        for &hour in self.hours.iter().take(24 * days) {
            slots[usize::from(hour.slot) % HOURS_PER_WEEK].add(hour);
        }
        let pool = |first: usize, step: usize, count: usize| {
            let pooled = (0..count).map(|n| slots[(first + n * step) % HOURS_PER_WEEK]);
            pooled.fold(Tally::default(), |a, b| Tally { up: a.up + b.up, seen: a.seen + b.seen })
        };
        let all = pool(0, 1, HOURS_PER_WEEK);
        if all.seen == 0.0 {
            return Profile::flat(hint);
        }
        let overall = all.up / all.seen;
        let proving = PROVING_HOURS * (1.0 - all.seen / WINDOW_HOURS as f64);
        let profile = Profile::weekly(&std::array::from_fn(|slot| {
            // A slot is seen once a week, so it borrows from the same hour of other days and from
            // the day around it. That finds a weekend wherever it falls in UTC.
            let hour = pool(slot, 24, 7).leaning_on(overall, OVERALL_HOURS);
            let day = pool(slot + HOURS_PER_WEEK - 12, 1, 24).leaning_on(overall, OVERALL_HOURS);
            let pattern = (hour * day / overall.max(f64::MIN_POSITIVE)).min(1.0);
            let seen = slots[slot].leaning_on(pattern, PATTERN_HOURS);
            let doubt = HINT_HOURS + if seen > hint { proving } else { 0.0 };
            Tally { up: seen * all.seen, seen: all.seen }.leaning_on(hint, doubt)
        }));
        let away: f64 = self.absences.iter().copied().map(f64::from).sum();
        let offline = away / self.absences.len().max(1) as f64;
        let history = all.seen * HOUR as f64;
        let online = if away > 0.0 { offline * overall / (1.0 - overall) } else { history };
        let seconds = |seconds: f64| Duration::from_secs(seconds as u64);
        let days = Duration::from_secs(days as u64 * 24 * HOUR);
        profile.with_habits(seconds(online.min(history)), seconds(offline), days)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// 2024-01-01 at 00:00 UTC.
    const MONDAY: u64 = 1_704_067_200;
    const DAY: u64 = 24 * HOUR;

    /// Nine to five on working days, with a break for lunch.
    pub(crate) fn office(weeks: u64) -> History {
        let mut history = History::default();
        for day in (0..=7 * weeks).filter(|day| day % 7 < 5) {
            let at = |hour| MONDAY + day * DAY + hour * HOUR;
            history.mark_session(at(9), at(12));
            history.mark_session(at(13), at(17));
        }
        history
    }

    #[test]
    fn a_fresh_node_advertises_its_hint() {
        let mut history = History::default();
        for minute in (0..60).chain(200..300) {
            history.mark(MONDAY + 60 * minute);
        }
        assert_eq!(history.profile(0.9), Profile::flat(0.9));
        assert_eq!(history.profile(1.0).mean(), 1.0);
    }

    #[test]
    fn a_bad_record_takes_over_within_a_week_and_a_good_one_within_six() {
        assert!(office(1).profile(0.9).mean() < 0.35);
        let always_on = |weeks: u64| {
            let mut history = History::default();
            history.mark_session(MONDAY, MONDAY + 7 * weeks * DAY + HOUR);
            history.profile(0.5).mean()
        };
        let uptimes = [1, 3, 6].map(always_on);
        assert_eq!(format!("{uptimes:.2?}"), "[0.75, 0.91, 0.99]");
    }

    #[test]
    fn the_machines_own_record_counts_until_the_node_has_one() {
        let (mut history, now) = (History::default(), MONDAY + 70 * DAY);
        history.mark(now);
        assert!(history.after(&[(MONDAY, now)]).profile(0.5).mean() > 0.98);
        let evenings = (0..70).map(|day| MONDAY + day * DAY).map(|it| (it + 18 * HOUR, it + DAY));
        let profile = history.after(&Vec::from_iter(evenings)).profile(0.5);
        assert!(profile.at(20) > 0.9 && profile.at(8) < 0.05);
        assert_eq!(history.after(&[]).profile(0.5), Profile::flat(0.5));
        let with_old_record = office(8).after(&[(MONDAY - 50 * DAY, MONDAY + 50 * DAY)]);
        assert_eq!(with_old_record.profile(0.5).mean(), office(8).profile(0.5).mean());
    }

    #[test]
    fn nights_and_weekends_show_in_the_profile() {
        let profile = office(3).profile(0.5);
        assert!(profile.at(24 + 10) > 0.85);
        assert!(profile.at(24 + 3) < 0.1);
        assert!(profile.at(5 * 24 + 10) < 0.1);
    }

    #[test]
    fn a_clock_that_jumps_by_years_changes_nothing() {
        let mut history = office(2);
        let (before, now) = (history.profile(0.5), history.last.unwrap());
        for time in [now + 3650 * DAY, 0, u64::MAX, now, now - 5 * HOUR, now + 60] {
            history.mark(time);
        }
        assert_eq!(history.profile(0.5), before);
    }

    #[test]
    fn the_record_stays_bounded() {
        assert!(postcard::to_stdvec(&office(100)).unwrap().len() < 6000);
    }

    #[test]
    fn the_encoding_is_frozen() {
        let mut history = History::default();
        [0, 60, 1000].into_iter().for_each(|time| history.mark(time));
        let frozen = [0, 1, 0xe8, 7, 1, 72, 60, 0xe8, 7, 1, 0xac, 7];
        assert_eq!(postcard::to_stdvec(&history).unwrap(), frozen);
        assert_eq!(postcard::from_bytes::<History>(&frozen).unwrap(), history);
    }
}
