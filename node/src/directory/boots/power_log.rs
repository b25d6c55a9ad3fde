//! Reads boots and sleep from macOS's power log, as `pmset -g log` prints it.

use super::{Event, Sign};

/// How each entry starts.
const TIME_LEN: usize = "2026-03-01 08:00:00 +0100".len();

/// The boots with all other signs of life, and the sleeps. A dark wake lasts seconds, and is no wake.
pub(super) fn parse(output: &[u8]) -> (Vec<Event>, Vec<Event>) {
    let entry = |line: &str| {
        let (time, rest) = line.split_at_checked(TIME_LEN)?;
        let time = jiff::Timestamp::strptime("%Y-%m-%d %H:%M:%S %z", time).ok()?;
        let sign = match rest.split_once('\t')?.0.trim() {
            "Start" => Sign::Booted,
            "Sleep" => Sign::Down,
            "Wake" => Sign::Woke,
            _ => Sign::Alive,
        };
        Some((time.as_second().try_into().ok()?, sign))
    };
    let is_a_boots = |&(_, sign): &Event| matches!(sign, Sign::Booted | Sign::Alive);
    String::from_utf8_lossy(output).lines().filter_map(entry).partition(is_a_boots)
}

#[test]
fn sleeps_are_read_in_any_time_zone_and_a_dark_wake_ends_none() {
    let log = "PM ASL data store: /var/log/powermanagement
Time stamp                Domain              \tMessage      \tDuration  \tDelay
1970-01-01 01:00:10 +0100 Start               \tpowerd process is started
1970-01-01 01:00:20 +0100 Sleep               \tEntering Sleep state due to 'Clamshell Sleep'\t5 secs
1970-01-01 01:00:21 +0100 Wake Requests       \t[*process=mDNSResponder request=Maintenance]
1970-01-01 01:00:25 +0100 DarkWake            \tDarkWake from Deep Idle [CDN] : due to RTC
1969-12-31 19:00:30 -0500 Wake                \tDarkWake to FullWake from Deep Idle [CDNVA]

Total Sleep/Wakes since boot:1";
    let (boots, sleeps) = parse(log.as_bytes());
    assert_eq!(boots, [(10, Sign::Booted), (21, Sign::Alive), (25, Sign::Alive)]);
    assert_eq!(sleeps, [(20, Sign::Down), (30, Sign::Woke)]);
}
