//! Members that go off together, and promises that are not kept.

use std::time::Duration;

use nines_policy::{Outages, Record};

use super::*;

const DAY: u64 = 86_400;
const ROUND: u64 = 600;

/// Forty members with a week of history, which are on for `uptime` at each hour of the day.
fn seasoned(uptime: impl Fn(usize) -> f64) -> Vec<Member> {
    let [online, offline, history] = [DAY, DAY / 9, 7 * DAY].map(Duration::from_secs);
    let profile = Profile::weekly(&std::array::from_fn(|hour| uptime(hour % 24)));
    let member =
        |key| Member::new(key, profile.clone().with_habits(online, offline, history), 1 << 30);
    (0..40).map(member).collect()
}

/// Watches `members` for ten days from a Monday. `is_off` is given a member and the time.
fn watch(members: &[Member], is_off: impl Fn(usize, u64) -> bool) -> Outages {
    let (mut outages, mut members) = (Outages::default(), members.to_vec());
    for now in (4 * DAY..14 * DAY).step_by(ROUND as usize) {
        for (at, member) in members.iter_mut().enumerate() {
            member.absent = is_off(at, now).then_some(Duration::ZERO);
        }
        outages.look(&members, now);
    }
    outages
}

#[test]
fn an_outage_lowers_the_estimate_and_new_rows_go_to_the_members_that_it_spares() {
    let members = seasoned(|_| 0.9);
    let outages = watch(&members, |member, now| member < 20 && now % DAY / 3600 == 12);
    let (blind, knowing) =
        (community(&members), community(&members).knowing(&outages, &Record::default()));
    let struck = placed(&[0], (1..15).map(|member| (member, 1)));
    assert!(blind.assess(&struck, TARGET).safe && knowing.estimate(&struck).get() < 2.0);

    let (placement, _) = settle(&knowing, placed(&[0], []));
    assert!(knowing.assess(&placement, TARGET).safe);
    assert!(placement.holders.iter().all(|&(member, _)| member >= 20), "{placement:?}");
}

#[test]
fn neither_the_evening_nor_members_that_go_one_by_one_are_an_outage() {
    let by_day = seasoned(|hour| if hour < 17 { 0.95 } else { 0.05 });
    assert_eq!(watch(&by_day, |_, now| now % DAY >= 17 * 3600 - ROUND).share_of_time(), 0.0);
    let in_turn = |member: usize, now: u64| (now + member as u64 * DAY / 40) % DAY < DAY / 10;
    assert_eq!(watch(&seasoned(|_| 0.9), in_turn).share_of_time(), 0.0);
}

#[test]
fn a_promise_that_is_not_kept_corrects_the_estimate_for_thirty_days() {
    let (plain, mut record) = (community(&members(&[0.9; 20])), Record::default());
    let placement = placed(&[0], (1..15).map(|member| (member, 1)));
    let mut after = |days: std::ops::Range<u64>, missed: f64| {
        for now in (days.start * DAY..days.end * DAY).step_by(ROUND as usize) {
            record.note((now, ROUND), 0.001, missed);
        }
        let knowing = plain.clone().knowing(&Outages::default(), &record);
        (record.nines(), plain.estimate(&placement).get() - knowing.estimate(&placement).get())
    };
    assert_eq!(after(0..1, 0.01), (None, 0.0));
    let (Some((promised, observed)), correction) = after(1..10, 0.01) else {
        panic!("it can tell")
    };
    assert_eq!(format!("{:.2} {:.2}", promised.get(), observed.get()), "3.00 2.00");
    assert!((0.4..=1.0).contains(&correction), "{correction}");
    assert_eq!(after(10..41, 0.0).1, 0.0);
}

#[test]
fn the_encodings_are_frozen() {
    let mut record = Record::default();
    record.note((DAY, 2), 0.25, 0.5);
    let sums = [2.0, 1.0, 0.5, 0.5].map(f64::to_le_bytes).concat();
    assert_eq!(postcard::to_stdvec(&record).unwrap(), [&[0, 1, 1][..], &sums].concat());

    let sums = [9.0 * DAY as f64, 3.0 * DAY as f64, 1.0, 0.125].map(f64::to_le_bytes).concat();
    let member = [2f32, 1.0].map(f32::to_le_bytes).concat();
    let frozen = [&[0, 5][..], &sums, &[1, 7], &member].concat();
    let outages: Outages = postcard::from_bytes(&frozen).unwrap();
    assert_eq!((outages.share_of_time(), postcard::to_stdvec(&outages).unwrap()), (0.25, frozen));
}
