//! Reads boots and sleep from systemd's journal, as far as this user may.

use serde_json::Value;

use super::{Event, Sign};

/// The ids of the messages that systemd logs around a sleep.
const SLEEPING: &str = "6bbd95ee977941e497c48be27c254128";
const WAKING: &str = "8811e6df2a8e40f58a94cea26f8ebf14";

async fn read(arguments: &[&str]) -> Vec<u8> {
    super::output("journalctl", &[&["--output=json", "--no-pager", "--quiet"], arguments].concat())
        .await
}

pub(super) async fn boots() -> Vec<Event> {
    parse_boots(&read(&["--list-boots"]).await)
}

pub(super) async fn sleeps() -> Vec<Event> {
    let [down, up] = [SLEEPING, WAKING].map(|id| format!("MESSAGE_ID={id}"));
    parse_sleeps(&read(&["--lines=5000", "--output-fields=MESSAGE_ID", &down, &up]).await)
}

pub(super) fn parse_boots(output: &[u8]) -> Vec<Event> {
    let boots: Vec<Value> = serde_json::from_slice(output).unwrap_or_default();
    let events = |boot: &Value| {
        // The last entry of this very boot is no end.
        let ends = [("first_entry", Sign::Booted), ("last_entry", Sign::Alive)];
        ends.map(|(field, sign)| Some((boot[field].as_u64()? / 1_000_000, sign)))
    };
    boots.iter().flat_map(events).flatten().collect()
}

pub(super) fn parse_sleeps(output: &[u8]) -> Vec<Event> {
    let event = |line: &[u8]| {
        let entry: Value = serde_json::from_slice(line).ok()?;
        let micros: u64 = entry["__REALTIME_TIMESTAMP"].as_str()?.parse().ok()?;
        let sign = if entry["MESSAGE_ID"] == SLEEPING { Sign::Down } else { Sign::Woke };
        Some((micros / 1_000_000, sign))
    };
    output.split(|&byte| byte == b'\n').filter_map(event).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn boots_and_sleeps_are_read_and_other_output_is_passed_over() {
        let boots = br#"[{"index":0,"boot_id":"9d2c","first_entry":7000000,"last_entry":9500000}]"#;
        assert_eq!(parse_boots(boots), [(7, Sign::Booted), (9, Sign::Alive)]);
        assert_eq!(parse_boots(b" 0 9d2c Sun 2026-03-01 08:00:00 UTC"), []);
        let line =
            |micros, id| format!(r#"{{"__REALTIME_TIMESTAMP":"{micros}","MESSAGE_ID":"{id}"}}"#);
        let sleeps = [line(8_000_000, SLEEPING), "-- cut".into(), line(9_000_000, WAKING)];
        assert_eq!(parse_sleeps(sleeps.join("\n").as_bytes()), [(8, Sign::Down), (9, Sign::Woke)]);
    }
}
