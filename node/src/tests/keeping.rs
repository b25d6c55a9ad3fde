//! Mishaps that a long life seldom draws, each on the virtual clock.

use std::fs;
use std::time::Duration;

use tempfile::TempDir;

use super::community::{Real, Seat, content, eventually, gather, scratch};
use crate::api::request::{Backup, Fetch, Publish};
use crate::api::response::{Snapshot, State};
use crate::api::{Retention, Subject, Wait};
use crate::runtime::{simulation, sleep};
use crate::{Entrance, Exit, recovery_phrase};

pub(super) const HOUR: Duration = Duration::from_secs(3600);
pub(super) const DAY: Duration = Duration::from_secs(86_400);
pub(super) const SLOW: [(&str, &str); 2] = [("gossip-interval", "2h"), ("estimate-interval", "6h")];
const WAIT: Wait = Wait { until_placed: true, timeout: None };

pub(super) fn folder(len: usize) -> TempDir {
    let folder = scratch();
    fs::write(folder.path().join("file"), content(len)).unwrap();
    folder
}

pub(super) async fn back_up(owner: &Real, folder: &TempDir) -> Snapshot {
    let mut backup = Backup::of(folder.path());
    backup.wait = WAIT;
    owner.client.backup(backup).await.unwrap()
}

pub(super) async fn restored(owner: &Real, snapshot: &Snapshot) -> Vec<u8> {
    let (out, subject) = (scratch(), Subject::Snapshot((&snapshot.snapshot).into()));
    owner.client.fetch(Fetch::to(subject, out.path())).await.unwrap();
    fs::read(out.path().join("file")).unwrap()
}

async fn recover(lost: Seat, via: &Real) -> Real {
    let (phrase, via) = (recovery_phrase(&lost.home).unwrap(), via.seat.address());
    let node =
        Real::start(Seat::take(Entrance::Recover { phrase, via }, &SLOW).await.unwrap()).await;
    node.client.catch_up().await.unwrap();
    node
}

async fn warnings(node: &Real) -> String {
    node.client.status().await.unwrap().warnings.join("\n")
}

#[test]
fn a_member_that_was_long_away_calls_nothing_safe_and_nothing_lost() {
    simulation::run(async |_| {
        let nodes = gather(4, &SLOW).await;
        assert_eq!(back_up(&nodes[0], &folder(50_000)).await.standing.state, State::Safe);
        nodes.iter().for_each(|node| node.machine().suspend());
        sleep(120 * DAY).await;
        nodes[..2].iter().for_each(|node| node.machine().resume());
        sleep(HOUR).await;
        let state = async || nodes[0].client.snapshots().await.unwrap()[0].standing.state;
        assert_eq!(state().await, State::Limited);
        assert!(!warnings(&nodes[0]).await.contains("lost"));

        nodes.iter().for_each(|node| node.machine().resume());
        sleep(HOUR).await;
        assert_eq!(state().await, State::Safe);
    });
}

#[test]
fn a_member_that_is_cut_off_stores_nothing_again() {
    simulation::run(async |world| {
        let mut nodes = gather(3, &SLOW).await;
        let seat = nodes[0].admit(&[SLOW[0], SLOW[1], ("listen", "127.0.0.2:0")]).await;
        nodes.push(Real::start(seat).await);
        sleep(HOUR).await;
        let source = folder(200_000);
        assert!(back_up(&nodes[3], &source).await.standing.survives);
        world.split(["127.0.0.2".parse().unwrap()]);
        sleep(20 * DAY).await;
        let next = nodes[3].client.backup(Backup::of(source.path())).await.unwrap();
        assert!(next.added < Some(10_000) && !next.standing.survives, "{next:?}");
        sleep(2 * HOUR).await;
        assert!(warnings(&nodes[3]).await.contains("would not survive"));
    });
}

/// Checks that a restore is refused for now, and does not give what is left as if the rest were lost.
pub(super) async fn is_restored_later(owner: &Real, snapshot: &Snapshot) {
    let (out, subject) = (scratch(), Subject::Snapshot((&snapshot.snapshot).into()));
    let restored = owner.client.fetch(Fetch::to(subject, out.path())).await;
    assert_eq!(restored.unwrap_err().exit(), Exit::NotNow);
}

#[test]
fn holders_that_go_off_before_their_filters_are_heard_have_lost_nothing() {
    simulation::run(async |_| {
        let mut nodes = gather(2, &SLOW).await;
        let bystander = Real::start(nodes[0].admit(&[SLOW[0], ("quota", "0")]).await).await;
        sleep(HOUR).await;
        let taken = back_up(&nodes[0], &folder(300_000)).await;
        nodes[1].machine().suspend();
        let owner = Real::start(nodes.remove(0).kill().await).await;
        owner.member(bystander.seat.id).await;
        for _ in 0..3 {
            is_restored_later(&owner, &taken).await;
            sleep(HOUR / 60).await;
        }
        nodes[0].machine().resume();
        sleep(HOUR).await;
        assert!(restored(&owner, &taken).await == content(300_000));
    });
}

#[test]
fn a_backup_heals_the_earlier_snapshots_that_had_lost_its_chunks() {
    simulation::run(async |_| {
        let (mut nodes, source) = (gather(2, &SLOW).await, folder(300_000));
        let first = back_up(&nodes[0], &source).await;
        let old = nodes.remove(1).kill().await;
        nodes.push(Real::start(nodes[0].admit(&SLOW).await).await);
        nodes[0].client.remove_member(&old.id.to_string()).await.unwrap();
        sleep(HOUR).await;
        assert!(warnings(&nodes[0]).await.contains("lost a part of snapshot"));
        let verified = nodes[0].client.verify(Some((&first.snapshot).into())).await.unwrap();
        assert_eq!(verified.lost, ["file"]);

        assert!(back_up(&nodes[0], &source).await.added > Some(300_000));
        sleep(HOUR).await;
        assert_eq!(warnings(&nodes[0]).await, "");
        let owner = recover(nodes.remove(0).kill().await, &nodes[0]).await;
        assert!(restored(&owner, &first).await == content(300_000));
    });
}

#[test]
fn withdrawn_rows_are_their_publishers_alone_come_back_unsent_and_go_after_grace() {
    const LEN: usize = 2_000_000;
    simulation::run(async |_| {
        let (nodes, bytes) = (gather(3, &SLOW).await, content(LEN));
        let how = Publish { wait: WAIT, ..Publish::default() };
        let publish =
            async || nodes[0].client.publish_stream(&bytes[..], how.clone()).await.unwrap();
        let store = async || nodes[1].client.status().await.unwrap().store;
        let sent = async || nodes[0].client.status().await.unwrap().traffic.sent;
        let link = publish().await.link;
        let read = async |node: &Real| {
            let all = Fetch::range(Subject::Link((&link).into()), 0..u64::MAX);
            node.client.read(all, Vec::new()).await.is_ok()
        };
        nodes[0].client.unpublish(&link).await.unwrap();
        sleep(HOUR).await;
        assert!(store().await.used == 0 && store().await.aside > LEN as u64);
        assert_eq!(
            [read(&nodes[0]).await, read(&nodes[1]).await, read(&nodes[2]).await],
            [true, false, false]
        );

        let before = sent().await;
        assert_eq!(publish().await.standing.state, State::Safe);
        assert!(sent().await - before < LEN as u64 / 10 && read(&nodes[2]).await);

        nodes[0].client.unpublish(&link).await.unwrap();
        sleep(13 * DAY).await;
        assert!(store().await.aside > LEN as u64);
        sleep(2 * DAY).await;
        assert_eq!(store().await.aside, 0);
    });
}

#[test]
fn withdrawn_rows_give_way_to_new_ones() {
    simulation::run(async |_| {
        let nodes = gather(2, &[SLOW[0], SLOW[1], ("quota", "3MB")]).await;
        for len in [2_000_000, 2_000_001] {
            let how = Publish { wait: WAIT, ..Publish::default() };
            let file = nodes[0].client.publish_stream(&content(len)[..], how).await.unwrap();
            let store = nodes[1].client.status().await.unwrap().store;
            assert!(file.standing.survives && store.used + store.aside <= store.quota, "{store:?}");
            nodes[0].client.unpublish(file.link).await.unwrap();
        }
    });
}

#[test]
fn a_recovered_member_frees_nothing_that_a_snapshot_it_has_not_heard_of_needs() {
    simulation::run(async |_| {
        let (mut nodes, source) =
            (gather(3, &[SLOW[0], SLOW[1], ("grace", "0")]).await, folder(100_000));
        let old = back_up(&nodes[0], &source).await;
        let unaware = nodes.remove(1).kill().await;
        fs::write(source.path().join("new"), "thesis").unwrap();
        let new = back_up(&nodes[0], &source).await;
        nodes[1].machine().suspend();
        let lost = nodes.remove(0).kill().await;
        let unaware = Real::start(unaware).await;
        let owner = recover(lost, &unaware).await;
        assert!(warnings(&owner).await.contains("has not heard from"));
        let done = owner.client.forget(Some(old.snapshot), Retention::default(), false).await;
        assert!(done.unwrap().waiting.is_some());

        nodes[0].machine().resume();
        sleep(DAY).await;
        assert!(restored(&owner, &new).await == content(100_000));
        assert_eq!(warnings(&owner).await, "");
    });
}

#[test]
fn a_backup_that_fell_due_during_a_sleep_is_taken_within_minutes_of_waking() {
    simulation::run(async |_| {
        let (nodes, source) = (gather(2, &SLOW).await, folder(1_000));
        let (owner, mut backup) = (&nodes[0], Backup::of(source.path()));
        (backup.wait, backup.every) = (WAIT, Some(7 * DAY));
        owner.client.backup(backup).await.unwrap();
        sleep(HOUR).await;
        owner.machine().suspend();
        sleep(8 * DAY).await;
        owner.machine().resume();
        sleep(HOUR / 30).await;
        assert_eq!(owner.client.snapshots().await.unwrap().len(), 2);
    });
}

#[test]
fn a_recovered_member_gets_back_its_site_its_copies_and_a_schedule_that_waits_for_its_source() {
    simulation::run(async |_| {
        let (mut nodes, source) = (gather(3, &SLOW).await, folder(10_000));
        let theirs = nodes[1].publish(&content(20_000)).await;
        let (owner, out) = (&nodes[0].client, scratch());
        let mut fetch =
            Fetch::to(Subject::Link(theirs.id.to_string().into()), out.path().join("it"));
        (fetch.hoard, fetch.timeout) = (true, Some(HOUR));
        owner.fetch(fetch).await.unwrap();
        owner.configure("site", "attic").await.unwrap();
        let mut backup = Backup::of(source.path());
        backup.every = Some(DAY);
        let first = owner.backup(backup).await.unwrap();
        sleep(HOUR).await;
        fs::remove_dir_all(source.path()).unwrap();

        let owner = recover(nodes.remove(0).kill().await, &nodes[0]).await;
        sleep(HOUR).await;
        assert_eq!(owner.client.settings().await.unwrap()["site"], "attic");
        assert!(owner.seat.home.join("hoard").join(theirs.id.to_string()).exists());
        assert!(warnings(&owner).await.contains("its schedule waits"));
        let subject = Subject::Snapshot(first.snapshot.into());
        owner.client.fetch(Fetch::to(subject, source.path())).await.unwrap();
        sleep(2 * HOUR).await;
        assert_eq!(owner.client.snapshots().await.unwrap().len(), 2);
        assert_eq!(warnings(&owner).await, "");
    });
}

#[test]
fn a_journal_that_is_cut_anywhere_drops_nothing() {
    simulation::run(async |_| {
        let (mut nodes, sources) = (gather(3, &SLOW).await, [10_000, 20_000].map(folder));
        let taken = [back_up(&nodes[0], &sources[0]).await, back_up(&nodes[0], &sources[1]).await];
        let mut owner = nodes.remove(0);
        for share in [0.9, 0.5, 0.01] {
            let seat = owner.kill().await;
            let path = seat.home.join("catalog.journal");
            let mut bytes = fs::read(&path).unwrap();
            let at = (bytes.len() as f64 * share) as usize;
            bytes[at] ^= 1;
            fs::write(&path, bytes).unwrap();
            owner = Real::start(seat).await;
            eventually("both are listed", async || {
                (owner.client.snapshots().await.unwrap().len() == 2).then_some(())
            })
            .await;
            sleep(HOUR).await;
        }
        assert!(restored(&owner, &taken[0]).await == content(10_000));
        assert!(restored(&owner, &taken[1]).await == content(20_000));
    });
}

#[test]
fn a_thiefs_forget_is_undone_by_the_member_that_takes_over() {
    simulation::run(async |_| {
        let (mut nodes, source) = (gather(4, &SLOW).await, folder(100_000));
        (0..40).for_each(|nth| fs::write(source.path().join(format!("{nth}")), "many").unwrap());
        let taken = back_up(&nodes[3], &source).await;
        nodes[3].client.forget(Some("latest".into()), Retention::default(), false).await.unwrap();
        sleep(HOUR).await;
        let stolen = nodes.remove(3).kill().await;
        let phrase = recovery_phrase(&stolen.home).unwrap();
        let invite = nodes[0].client.invite(1, DAY, false).await.unwrap().invite;
        let way = || (Entrance::Join { invite: invite.clone() }, Some(phrase.clone()));
        assert!(Seat::take_over(way(), &SLOW).await.is_err(), "it is still a member");
        nodes[0].client.remove_member(&stolen.id.to_string()).await.unwrap();
        sleep(HOUR).await;

        let heir = Real::start(Seat::take_over(way(), &SLOW).await.unwrap()).await;
        heir.client.catch_up().await.unwrap();
        heir.client.undo_forget(&taken.snapshot).await.unwrap();
        sleep(HOUR).await;
        let again = recover(heir.kill().await, &nodes[0]).await;
        assert!(restored(&again, &taken).await == content(100_000));
    });
}

#[test]
fn a_purge_frees_a_removed_members_space_and_its_heir_can_undo_that_within_grace() {
    simulation::run(async |_| {
        let (mut nodes, source) = (gather(5, &SLOW).await, folder(1_000_000));
        let taken = back_up(&nodes[3], &source).await;
        back_up(&nodes[4], &folder(1_000_001)).await;
        sleep(HOUR).await;
        let (lost, other) = (nodes.remove(3).kill().await, nodes.remove(3).kill().await);
        let admin = nodes[0].client.clone();
        for id in [lost.id, other.id].map(|id| id.to_string()) {
            let refusal = admin.purge_member(&id).await.unwrap_err().to_string();
            assert!(refusal.contains("is still a member"), "{refusal}");
            admin.remove_member(&id).await.unwrap();
            assert!(nodes[1].client.purge_member(&id).await.is_err(), "it is no admin");
            admin.purge_member(&id).await.unwrap();
        }
        sleep(HOUR).await;
        let holder = Real::start(nodes.remove(1).kill().await).await;
        let store = async || holder.client.status().await.unwrap().store;
        sleep(10 * DAY).await;
        assert!(store().await.used == 0 && store().await.aside > 1_000_000);

        let invite = admin.invite(1, DAY, false).await.unwrap().invite;
        let way = (Entrance::Join { invite }, Some(recovery_phrase(&lost.home).unwrap()));
        let heir = Real::start(Seat::take_over(way, &SLOW).await.unwrap()).await;
        heir.client.catch_up().await.unwrap();
        sleep(20 * DAY).await;
        assert!(store().await.aside == 0 && store().await.used < 1_200_000);
        assert!(restored(&heir, &taken).await == content(1_000_000));
    });
}
