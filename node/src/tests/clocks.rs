//! One member's clock jumps, and nothing ages out for that.

use super::community::{Real, gather};
use super::keeping::{DAY, HOUR, SLOW, back_up, folder, restored};
use crate::api::Retention;
use crate::api::request::Backup;
use crate::api::response::State;
use crate::runtime::{simulation, sleep};

/// In hours.
const TEN_YEARS: i64 = 87_660;

#[test]
fn grace_outlasts_jumps_at_the_owner_and_at_its_holder_and_still_ends() {
    for (before, after) in [(0, TEN_YEARS), (-TEN_YEARS, 0), (-400, 400)] {
        for jumper in 0..2 {
            simulation::run(async |_| {
                let (mut nodes, source) = (gather(2, &SLOW).await, folder(100_000));
                let (owner, holder) = (nodes[0].client.clone(), nodes[1].client.clone());
                let forget =
                    async || owner.forget(Some("latest".into()), Retention::default(), false).await;
                nodes[0].client.configure("tolerate", "0").await.unwrap();
                let taken = back_up(&nodes[0], &source).await;
                nodes[jumper].machine().set_clock(before);
                forget().await.unwrap();
                sleep(HOUR).await;
                let restarted = Real::start(nodes.remove(jumper).kill().await).await;
                restarted.machine().set_clock(after);
                nodes.insert(jumper, restarted);
                sleep(12 * DAY).await;
                owner.undo_forget(&taken.snapshot).await.unwrap();
                assert_eq!(restored(&nodes[0], &taken).await.len(), 100_000);

                nodes[jumper].machine().set_clock(0);
                sleep(DAY).await;
                forget().await.unwrap();
                sleep(HOUR).await;
                assert!(holder.status().await.unwrap().store.aside > 100_000);
                nodes[1].machine().suspend();
                sleep(15 * DAY).await;
                nodes[1].machine().resume();
                sleep(DAY).await;
                assert!(holder.status().await.unwrap().store.aside < 100_000, "a sleep counts");
            });
        }
    }
}

#[test]
fn a_backup_that_is_dated_ahead_and_is_slow_to_leave_is_a_warning() {
    simulation::run(async |_| {
        let (nodes, source) = (gather(3, &SLOW).await, folder(8_000_000));
        let owner = &nodes[0].client;
        owner.configure("upload-limit", "10kB/s").await.unwrap();
        nodes[0].machine().set_clock(TEN_YEARS);
        owner.backup(Backup { every: Some(HOUR / 40), ..Backup::of(source.path()) }).await.unwrap();
        nodes[0].machine().set_clock(0);
        sleep(HOUR / 10).await;
        assert_eq!(owner.snapshots().await.unwrap()[0].standing.state, State::Spreading);
        assert!(owner.status().await.unwrap().warnings.concat().contains("would not survive"));
    });
}

#[test]
fn a_backup_that_only_follows_one_dated_ahead_has_the_usual_time_to_leave() {
    simulation::run(async |_| {
        let (nodes, source) = (gather(3, &SLOW).await, folder(8_000_000));
        let owner = &nodes[0].client;
        nodes[0].machine().set_clock(TEN_YEARS);
        back_up(&nodes[0], &folder(1000)).await;
        nodes[0].machine().set_clock(0);
        owner.configure("upload-limit", "10kB/s").await.unwrap();
        owner.backup(Backup { every: Some(HOUR / 40), ..Backup::of(source.path()) }).await.unwrap();
        sleep(HOUR / 60).await;
        assert_eq!(owner.status().await.unwrap().warnings, [""; 0]);
        sleep(HOUR / 10).await;
        assert!(owner.status().await.unwrap().warnings.concat().contains("would not survive"));
    });
}

#[test]
fn a_calendar_rule_drops_no_day_for_a_clock_that_was_fast_or_slow() {
    for hours in [TEN_YEARS, -TEN_YEARS] {
        simulation::run(async |_| {
            let (nodes, source) = (gather(3, &SLOW).await, folder(1000));
            let keep = Retention { daily: 4, ..Retention::default() };
            let mut taken = Vec::new();
            for clock in [0, hours, hours, 0] {
                nodes[0].machine().set_clock(clock);
                taken.push(back_up(&nodes[0], &source).await.snapshot);
                sleep(DAY).await;
            }
            let forgotten = nodes[0].client.forget(None, keep, false).await.unwrap().forgotten;
            assert_eq!(forgotten, [""; 0]);
        });
    }
}
