//! When this machine was on before Nines came, by the system's own record of boots and sleep.
//!
//! A record that is missing, broken or stale gives nothing. So does one that is silent about sleep
//! on a machine that sleeps, since it would claim too much.

mod event_log;
mod journal;
mod power_log;
mod wtmp;

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use crate::runtime::{self, blocking};

/// Seconds by which a recorded boot may differ from the kernel's time for it.
const BOOT_SLACK: u64 = 600;
/// Seconds before this boot at which a record that lacks it must still have been kept.
const STALE: u64 = 7 * 86_400;
/// Seconds asleep in this boot from which the machine is one that sleeps.
const NAP: u64 = 60;
const READING_TIME: Duration = Duration::from_secs(20);

/// Something that happened at so many seconds since 1970.
type Event = (u64, Sign);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Sign {
    /// Only that it was on.
    Alive,
    /// It shut down, or went to sleep.
    Down,
    Woke,
    Booted,
}

/// This machine's sessions, each with its start and its end in seconds since 1970.
pub(super) async fn sessions() -> Vec<(u64, u64)> {
    let Some(runtime::Boot { age, asleep }) = runtime::boot() else { return Vec::new() };
    let (now, (records, sleeps)) = (runtime::unix_millis() / 1000, read().await);
    if sleeps.is_empty() && (asleep > NAP || blocking(has_battery).await) {
        return Vec::new();
    }
    let all = records.iter().map(|boots| join(boots, &sleeps, now.saturating_sub(age), now));
    let longest = all.filter(|it| !it.is_empty()).min_by_key(|sessions| sessions[0].0);
    // Before the first sleep that is on record, there may have been others.
    let known_from = sleeps.iter().map(|(time, _)| *time).min().unwrap_or(0);
    let known = longest.into_iter().flatten().filter(|(_, end)| *end > known_from);
    known.map(|(start, end)| (start.max(known_from), end)).collect()
}

/// Each record of boots that the system keeps, and its sleeps.
async fn read() -> (Vec<Vec<Event>>, Vec<Event>) {
    let (boots, sleeps) = match std::env::consts::OS {
        "windows" => event_log::parse(&output("wevtutil", &event_log::arguments()).await),
        "macos" => power_log::parse(&output("pmset", &["-g", "log"]).await),
        _ => (journal::boots().await, journal::sleeps().await),
    };
    let mut records = blocking(wtmp::records).await;
    records.push(boots);
    (records, sleeps)
}

/// What one of the system's programs prints, or nothing.
async fn output(program: &str, arguments: &[impl AsRef<std::ffi::OsStr>]) -> Vec<u8> {
    let mut command = tokio::process::Command::from(nines_platform::process::helper(program));
    let output = command.args(arguments).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = runtime::timeout(READING_TIME, output).await.ok().and_then(Result::ok);
    output.map_or(Vec::new(), |it| it.stdout)
}

fn has_battery() -> bool {
    let supplies = Path::new("/sys/class/power_supply").read_dir().into_iter().flatten().flatten();
    supplies.into_iter().any(|supply| supply.file_name().as_encoded_bytes().starts_with(b"BAT"))
}

/// A session that a crash or a power cut has ended is taken to end at its last sign of life.
fn join(boots: &[Event], sleeps: &[Event], booted: u64, now: u64) -> Vec<(u64, u64)> {
    // A clock that was not set yet, or that ran ahead, has left times that mean nothing.
    let is_sane = |&(time, _): &Event| (now.saturating_sub(400 * 86_400)..=now).contains(&time);
    let mut events = Vec::from_iter(boots.iter().copied().filter(is_sane));
    let is_this_boot = |&(time, sign): &Event| sign == Sign::Booted && time + BOOT_SLACK >= booted;
    if !boots.iter().any(is_this_boot) && events.iter().all(|(time, _)| time + STALE < booted) {
        return Vec::new();
    } else if !events.iter().any(is_this_boot) {
        events.push((booted, Sign::Booted));
    }
    events.extend(sleeps.iter().copied().filter(is_sane));
    events.sort_unstable();
    let (mut sessions, mut open) = (Vec::new(), None::<(u64, u64)>);
    for (time, sign) in events {
        match sign {
            Sign::Booted | Sign::Woke => sessions.extend(open.replace((time, time))),
            Sign::Down => sessions.extend(open.take().map(|(start, _)| (start, time))),
            Sign::Alive => open.iter_mut().for_each(|(_, end)| *end = time),
        }
    }
    sessions.extend(open.map(|(start, _)| (start, now)));
    sessions
}

/// Reads `bytes` as each system's record, for the fuzzer.
#[cfg(any(test, fuzzing))]
pub(crate) fn parse_all(bytes: &[u8]) {
    let journal = (journal::parse_boots(bytes), journal::parse_sleeps(bytes));
    let wtmp = (wtmp::parse(bytes).unwrap_or_default(), Vec::new());
    for (boots, sleeps) in [event_log::parse(bytes), power_log::parse(bytes), journal, wtmp] {
        let sessions = join(&boots, &sleeps, 1_800_000_000, 1_800_001_000);
        assert!(sessions.iter().all(|(start, end)| start <= end));
    }
}

#[cfg(test)]
mod tests {
    use super::Sign::*;
    use super::*;

    const T: u64 = 1_800_000_000;

    #[test]
    fn sleep_and_crashes_end_a_session() {
        let boots = [(0, Booted), (50, Alive), (2000, Booted), (3000, Down), (5000, Booted)];
        let [boots, sleeps] = [&boots[..], &[(2100, Down), (2900, Woke)]]
            .map(|events| Vec::from_iter(events.iter().map(|&(time, sign)| (T + time, sign))));
        let sessions = [(0, 50), (2000, 2100), (2900, 3000), (5000, 6000)];
        let sessions = sessions.map(|(start, end)| (T + start, T + end));
        assert_eq!(join(&boots, &sleeps, T + 5000, T + 6000), sessions);
        let with_nonsense = [&[(3, Booted), (u64::MAX / 2, Down)], &boots[..4]].concat();
        assert_eq!(join(&with_nonsense, &sleeps, T + 5000, T + 6000), sessions);
    }

    #[test]
    fn a_record_that_is_no_longer_kept_says_nothing() {
        let (booted, now) = (T + 2 * STALE, T + 3 * STALE);
        assert_eq!(join(&[(T, Booted)], &[], booted, now), []);
        assert_eq!(join(&[], &[], booted, now), []);
        assert_eq!(join(&[(T, Booted)], &[], T, now), [(T, now)]);
    }
}
