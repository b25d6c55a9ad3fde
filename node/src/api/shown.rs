//! How figures are shown to people, alike in a terminal and on the page.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};
use serde_json::Value;

use super::Retention;
use super::response::{Condition, Record, Standing};

/// As in `4.2 MiB`.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// As in `3.1 nines (99.92%)`. Both figures round down, so that neither overstates.
pub fn nines(nines: f64) -> String {
    let floor =
        |value: f64, digits: i32| (value * 10f64.powi(digits) + 1e-6).floor() / 10f64.powi(digits);
    let digits = (nines.ceil() as i32 - 2).clamp(1, 6);
    let percent = floor(100.0 * (1.0 - 10f64.powf(-nines.min(8.0))), digits);
    format!("{:.1} nines ({percent:.*}%)", floor(nines, 1), digits as usize)
}

/// A time in RFC 3339 form as in `2026-03-01 14:05`. It is in this machine's zone, unless the
/// reader's clock is now so many `minutes` ahead of UTC and this machine's is not.
pub fn time(utc: &str, minutes: Option<i32>) -> String {
    let (Ok(time), own) = (utc.parse::<Timestamp>(), TimeZone::system()) else { return utc.into() };
    let offset = minutes.and_then(|it| Offset::from_seconds(it.checked_mul(60)?).ok());
    let offset = offset.filter(|&offset| offset != own.to_offset(Timestamp::now()));
    offset.map_or(own, TimeZone::fixed).to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string()
}

/// As in `3 newest, 7 daily`.
pub fn retention(keep: Option<Retention>) -> String {
    let Some(Retention { last, hourly, daily, weekly, monthly, yearly }) = keep else {
        return "all".into();
    };
    let counts = [last, hourly, daily, weekly, monthly, yearly];
    let rules = counts.iter().zip(["newest", "hourly", "daily", "weekly", "monthly", "yearly"]);
    Vec::from_iter(rules.filter(|(count, _)| **count > 0).map(|(n, of)| format!("{n} {of}")))
        .join(", ")
}

/// A setting's value, in a form that it can be set to.
pub fn setting(key: &str, value: &Value) -> String {
    match (value, value.as_u64()) {
        (_, Some(bytes)) if key == "quota" => size(bytes),
        (_, Some(bytes)) if key.ends_with("-limit") => format!("{}/s", size(bytes)),
        (Value::String(text), _) if key == "keep-history" => {
            humantime::parse_duration(text).map_or_else(|_| text.clone(), duration)
        }
        (Value::String(text), _) => text.clone(),
        (Value::Array(list), _) if !list.is_empty() => {
            list.iter().map(|item| setting(key, item)).collect::<Vec<_>>().join(", ")
        }
        (Value::Null | Value::Array(_), _) => "none".to_owned(),
        (other, _) => other.to_string(),
    }
}

/// As in `90days`, where months would not come out even.
pub fn duration(time: Duration) -> String {
    match (time.as_secs() / 86_400, time.as_nanos() % 86_400_000_000_000) {
        (days @ 2.., 0) => format!("{days}days"),
        _ => humantime::format_duration(time).to_string(),
    }
}

/// In a word or two.
pub fn condition(condition: Condition) -> &'static str {
    match condition {
        Condition::Unavailable => "unavailable",
        Condition::AtRisk => "at risk",
        Condition::Fragile => "fragile",
        Condition::Spreading => "spreading",
        Condition::Kept => "well kept",
        Condition::Safe => "safe",
    }
}

/// Answers "would it survive?".
pub fn survival(standing: &Standing) -> String {
    let is_alone = standing.holders.is_empty() && standing.copies.len() <= 1;
    match (standing.condition(), standing.survives, standing.losses) {
        (Condition::Unavailable, false, _) => "Too little of it is known to be kept.".into(),
        (_, false, _) if is_alone => {
            "It is held nowhere else, and would be lost with this machine.".into()
        }
        (_, false, _) => "It would not survive the loss of this machine.".into(),
        (_, true, 0) => "It would survive this machine, but depends on a single other.".into(),
        (_, true, 1) => "It survives the loss of any one machine.".into(),
        (_, true, losses) => format!("It survives the loss of any {losses} machines."),
    }
}

/// Answers "can I get it at any time?".
pub fn availability(standing: &Standing) -> String {
    let answer = match standing.condition() {
        Condition::Unavailable => "It cannot be fetched right now. Over time",
        Condition::Safe => "It can be fetched at any time",
        _ if standing.nines == 0.0 => return "Only this machine can give it.".into(),
        _ if standing.nines < 1.0 => "It can be fetched only some of the time",
        _ => "It can be fetched most of the time",
    };
    format!("{answer}: {}.", nines(standing.nines))
}

/// Answers "is the promise kept?".
pub fn record(record: &Record) -> String {
    let (Some(promised), Some(observed), days) = (record.promised, record.observed, record.days)
    else {
        return "too little to tell yet; it takes two days of watching files that are safe".into();
    };
    let observed =
        if observed >= nines_policy::Nines::MAX.get() { "no miss".into() } else { nines(observed) };
    format!("promised {}, observed {observed}, in {days:.0} days of watching", nines(promised))
}

/// What would help, in a sentence.
pub fn remedy(standing: &Standing) -> Option<String> {
    let aim = if standing.durable { "To have it at any time" } else { "To make it safe" };
    match (&standing.advice[..], standing.reason.as_deref()?) {
        (advice @ [first, ..], reason) if first != reason => {
            Some(format!("{aim}, {}.", advice.join(", and ")))
        }
        (_, reason) => Some(sentence(reason)),
    }
}

/// Makes a sentence of one of the node's messages.
pub fn sentence(message: &str) -> String {
    let mut letters = message.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nines_never_round_up() {
        assert_eq!(nines(3.1), "3.1 nines (99.92%)");
        assert_eq!(nines(2.99), "2.9 nines (99.8%)");
        assert_eq!(nines(0.0), "0.0 nines (0.0%)");
    }
}
