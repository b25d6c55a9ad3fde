//! Reads boots and sleep from Windows' System log, as `wevtutil` prints it.

use super::{Event, Sign};

/// Each provider and id with what it says, and whether that is about sleep. A shutdown with fast
/// start-up is logged as a sleep.
const EVENTS: [(&str, u32, Sign, bool); 7] = [
    ("Microsoft-Windows-Kernel-General", 12, Sign::Booted, false),
    ("Microsoft-Windows-Kernel-General", 13, Sign::Down, false),
    ("EventLog", 6013, Sign::Alive, false),
    ("Microsoft-Windows-Kernel-Power", 42, Sign::Down, true),
    ("Microsoft-Windows-Power-Troubleshooter", 1, Sign::Woke, true),
    // Modern standby, in which desktop programs are paused.
    ("Microsoft-Windows-Kernel-Power", 506, Sign::Down, true),
    ("Microsoft-Windows-Kernel-Power", 507, Sign::Woke, true),
];

/// For the newest 5,000 of those events.
pub(super) fn arguments() -> [String; 6] {
    let wanted =
        EVENTS.map(|(name, id, ..)| format!("(Provider[@Name='{name}'] and EventID={id})"));
    let query = format!("/q:*[System[{}]]", wanted.join(" or "));
    ["qe", "System", &query, "/f:xml", "/rd:true", "/c:5000"].map(String::from)
}

/// The boots, and the sleeps.
pub(super) fn parse(output: &[u8]) -> (Vec<Event>, Vec<Event>) {
    let event = |xml: &str| {
        let between = |start, end| Some(xml.split_once(start)?.1.split_once(end)?.0);
        let provider = between("<Provider Name='", "'")?;
        let id = between("<EventID", "</")?.split_once('>')?.1.parse().ok()?;
        let time: jiff::Timestamp = between("SystemTime='", "'")?.parse().ok()?;
        let &(.., sign, is_sleep) = EVENTS.iter().find(|it| (it.0, it.1) == (provider, id))?;
        Some(((time.as_second().try_into().ok()?, sign), is_sleep))
    };
    let (mut boots, mut sleeps) = (Vec::new(), Vec::new());
    for (event, is_sleep) in String::from_utf8_lossy(output).split("</Event>").filter_map(event) {
        if is_sleep { &mut sleeps } else { &mut boots }.push(event);
    }
    (boots, sleeps)
}

#[test]
fn boots_and_sleeps_are_read_and_other_events_are_passed_over() {
    let event = |provider, id, second| {
        format!(
            "<Event xmlns='http://schemas.microsoft.com/win/2004/08/events/event'><System>\
             <Provider Name='{provider}' Guid='{{a68ca8b7}}'/><EventID{id}</EventID><Level>4</Level>\
             <TimeCreated SystemTime='1970-01-01T00:01:{second}.5000000Z'/></System>\
             <EventData><Data Name='StartTime'>2026-03-01T08:00:00Z</Data></EventData></Event>\r\n"
        )
    };
    let log = [
        event("Microsoft-Windows-Kernel-General", ">13", 50),
        event("Microsoft-Windows-Power-Troubleshooter", ">1", 40),
        event("Microsoft-Windows-Kernel-General", ">1", 35),
        event("Microsoft-Windows-Kernel-Power", ">42", 30),
        event("EventLog", " Qualifiers='32768'>6013", 20),
        event("Microsoft-Windows-Kernel-General", ">12", 10),
        "<Event><System><Provider Name='EventLog'/><EventID>60".into(),
    ];
    let (boots, sleeps) = parse(log.concat().as_bytes());
    assert_eq!(boots, [(110, Sign::Down), (80, Sign::Alive), (70, Sign::Booted)]);
    assert_eq!(sleeps, [(100, Sign::Woke), (90, Sign::Down)]);
    assert_eq!(parse(b"Access is denied."), (vec![], vec![]));
}
