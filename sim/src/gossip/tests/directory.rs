//! How the directory behaves as members come, go, change and are cut off.

use nines_gossip::Standing;
use nines_policy::Settings;

use super::*;

#[test]
fn joins_updates_and_restarts_reach_everyone_at_once() {
    for members in [2, 3, 20, 70] {
        let mut c = Community::new(1, members);
        c.agrees().unwrap();
        c.run(20 * INTERVAL);
        c.hold(1, holdings(0..10));
        c.run(2 * SECOND);
        c.agrees().unwrap();
        c.stop(1);
        c.run(2 * SECOND);
        c.agrees().unwrap();
        c.setups[1].record.name = "renamed".into();
        c.restart(1);
        c.join(0);
        c.run(5 * SECOND);
        c.agrees().unwrap();
    }
}

#[test]
fn killed_members_are_seen_offline_after_a_quiet_time_and_online_on_return() {
    for (seed, members, killed) in [(1, 2, 1), (2, 20, 1), (3, 20, 5), (4, 20, 11), (5, 20, 18)] {
        let mut c = Community::new(seed, members);
        c.run(30 * INTERVAL);
        (0..killed).for_each(|at| c.kill(at));
        c.run(5 * INTERVAL);
        c.agrees().unwrap();
        (0..killed).for_each(|at| c.restart(at));
        c.run(12 * SECOND);
        c.agrees().unwrap();
    }
}

#[test]
fn a_burst_of_changes_travels_as_a_few_versions() {
    let mut c = Community::new(1, 5);
    let before = c.at(0).member(c.id(1)).unwrap().counter;
    for count in 1..=300 {
        c.hold(1, holdings(0..count));
        c.run(SECOND / 100);
    }
    c.run(2 * SECOND);
    c.agrees().unwrap();
    assert!(c.at(0).member(c.id(1)).unwrap().counter - before <= 8);
}

#[test]
fn a_large_filter_goes_in_pieces_and_its_changes_as_differences() {
    let mut c = Community::new(1, 4);
    c.hold(1, holdings(0..140_000));
    c.hold(2, holdings(0..70_000));
    c.run(10 * SECOND);
    c.agrees().unwrap();
    c.stop(3);
    c.take_bytes();
    for removed in 1..=3 {
        c.hold(1, holdings(removed..140_000));
        c.run(2 * SECOND);
    }
    c.restart(3);
    c.run(5 * SECOND);
    c.agrees().unwrap();
    assert!(c.take_bytes() < 100_000);
}

#[test]
fn a_directory_larger_than_a_message_reaches_a_joiner_at_once() {
    let mut c = Community::new(1, 10);
    (0..10).for_each(|at| c.hold(at, holdings(0..20_000)));
    c.run(5 * SECOND);
    c.join(0);
    c.run(5 * SECOND);
    c.agrees().unwrap();
}

#[test]
fn a_split_heals() {
    for members in [2, 12, 70] {
        let mut c = Community::converged(1, members);
        (0..members / 2).for_each(|at| c.net.hosts[at].side = 1);
        c.run(20 * INTERVAL);
        assert!(!c.at(0).is_online(c.id(members - 1)));
        c.hold(0, holdings(0..5));
        c.hold(members - 1, holdings(5..9));
        c.run(SECOND);
        c.net.hosts.iter_mut().for_each(|host| host.side = 0);
        c.run(12 * INTERVAL);
        c.agrees().unwrap();
    }
}

#[test]
fn a_joiner_is_let_in_by_a_member_that_missed_its_admission() {
    let mut c = Community::new(1, 2);
    c.stop(1);
    c.join(0);
    c.run(SECOND);
    c.kill(0);
    c.restart(1);
    c.run(20 * INTERVAL);
    c.agrees().unwrap();
}

#[test]
fn a_removed_member_is_told_and_stays_removed_whoever_returns() {
    let mut c = Community::new(1, 5);
    c.stop(3);
    c.stop(4);
    for removed in [c.id(2), c.id(3)] {
        c.call(0, |gossip, now| gossip.remove(now, removed)).unwrap();
    }
    c.run(2 * SECOND);
    assert_eq!(c.saw(2, &Event::Removed), 1);
    c.restart(4);
    c.restart(3);
    c.run(5 * SECOND);
    assert_eq!(c.saw(3, &Event::Removed), 1);
    assert_eq!(c.at(4).charter().standing(c.id(3)), Standing::Removed);
    assert_eq!(c.at(4).members().count(), 3);
    c.agrees().unwrap();
}

#[test]
fn a_member_that_leaves_is_gone_at_once() {
    let mut c = Community::new(1, 6);
    c.call(2, Gossip::leave).unwrap();
    c.stop(2);
    c.run(2 * SECOND);
    assert_eq!(c.at(5).charter().standing(c.id(2)), Standing::Left);
    c.agrees().unwrap();
}

#[test]
fn only_time_spent_watching_in_company_counts_toward_forgetting() {
    let mut c = Community::new(1, 3);
    let settings = Settings { forget_after: 100 * INTERVAL, ..Settings::default() };
    c.call(0, |gossip, now| gossip.set_settings(now, settings)).unwrap();
    c.run(SECOND);
    c.stop(2);
    c.run(60 * INTERVAL);
    c.stop(1);
    c.run(1000 * INTERVAL);
    assert_eq!(c.at(0).members().count(), 3);

    c.restart(1);
    c.run(30 * INTERVAL);
    assert!(c.at(1).member(c.id(2)).is_some_and(|member| member.absent_for > 80 * INTERVAL));
    c.run(20 * INTERVAL);
    assert!([0, 1].into_iter().all(|watcher| c.at(watcher).member(c.id(2)).is_none()));
    assert_eq!(c.at(0).charter().members().count(), 3);
    c.restart(2);
    c.run(3 * SECOND);
    c.agrees().unwrap();
}

#[test]
fn a_long_sleep_forgets_nobody() {
    let mut c = Community::new(1, 3);
    c.stop(2);
    let asleep = c.net.hosts[1].gossip.take();
    c.kill(0);
    c.run(365 * 86_400 * SECOND);
    c.restart(0);
    c.net.hosts[1].gossip = asleep;
    c.net.wake(1);
    c.run(INTERVAL);
    c.agrees().unwrap();
    assert_eq!(c.at(1).members().count(), 3);
}

#[test]
fn a_member_with_no_one_to_talk_to_stays_quiet() {
    for members in [2, 70] {
        let mut c = Community::converged(1, members);
        (1..members).for_each(|at| c.kill(at));
        c.run(40 * INTERVAL);
        c.take_bytes();
        c.run(80 * INTERVAL);
        assert!(c.take_bytes() < 300 * 80 * INTERVAL.as_secs());
    }
}

#[test]
fn an_old_or_recovered_home_overtakes_its_counter_and_is_no_twin() {
    let mut c = Community::new(1, 4);
    let old = c.net.hosts[1].disk.clone();
    for _ in 0..3 {
        c.restart(1);
        c.run(2 * SECOND);
    }
    c.stop(1);
    c.net.hosts[1].disk = old;
    c.restart(1);
    c.kill(0);
    let founder = c.recover(c.setups[0].identity.clone(), 2);
    c.run(5 * SECOND);
    c.agrees().unwrap();
    assert!(c.at(3).member(c.id(founder)).is_some_and(|member| member.admin));
    assert_eq!(c.saw(1, &Event::Twin) + c.saw(founder, &Event::Twin), 0);
}

#[test]
fn twins_are_reported_and_do_not_fight_at_full_speed() {
    let mut c = Community::new(1, 5);
    let twin = c.recover(c.setups[1].identity.clone(), 0);
    c.run(4 * INTERVAL);
    assert!(c.saw(1, &Event::Twin) > 0 && c.saw(twin, &Event::Twin) > 0);
    let versions = |c: &Community| c.saw(0, &Event::Changed(c.id(1)));
    let before = versions(&c);
    c.run(100 * INTERVAL);
    assert!(versions(&c) - before < 40, "{} versions", versions(&c) - before);
    c.kill(twin);
    c.run(20 * INTERVAL);
    c.agrees().unwrap();
}

#[test]
fn a_false_report_of_absence_takes_nobody_offline() {
    for members in [10, 70] {
        let mut c = Community::converged(1, members);
        let slandered = c.id(2);
        c.call(1, |gossip, now| gossip.unreachable(now, slandered));
        c.run(4 * INTERVAL);
        assert!((3..members).all(|at| c.saw(at, &Event::Offline(slandered)) == 0));
        c.agrees().unwrap();
    }
}
