//! Judging an item takes time, and the node goes on meanwhile. Each test puts much of that between
//! two steps, on the virtual clock.

use std::time::Duration;

use super::community::{eventually, gather};
use super::keeping::{back_up, folder};
use crate::api::request::Backup;
use crate::api::response::State;
use crate::directory::Grades;
use crate::runtime::{simulation, sleep};

const BRISK: [(&str, &str); 2] = [("gossip-interval", "1s"), ("estimate-interval", "1s")];
/// Long enough for filters to catch up, and for withdrawals to arrive.
const A_WHILE: Duration = Duration::from_secs(20);

#[test]
fn a_snapshot_that_is_placed_after_a_view_was_taken_is_safe_in_it() {
    simulation::run(async |_| {
        let nodes = gather(4, &BRISK).await;
        let (owner, view) = (&nodes[0].assessor, nodes[0].assessor.locator.view());
        assert_eq!(back_up(&nodes[0], &folder(50_000)).await.standing.state, State::Safe);
        sleep(A_WHILE).await;
        let standing = owner.standing(&view, &owner.catalog.snapshots()[0]).unwrap();
        assert_eq!((standing.state, standing.reason), (State::Safe, None));
    });
}

#[test]
fn a_snapshot_whose_blobs_are_replaced_while_it_is_judged_stays_safe() {
    simulation::run(async |_| {
        let nodes = gather(4, &BRISK).await;
        back_up(&nodes[0], &folder(50_000)).await;
        let (owner, item) = (&nodes[0].assessor, nodes[0].assessor.catalog.snapshots().remove(0));
        let basis = owner.basis(&owner.locator.view(), &item).unwrap();
        back_up(&nodes[0], &folder(60_000)).await;
        sleep(A_WHILE).await;
        let (standing, _) = owner.look(&owner.locator.view(), &item, basis).unwrap();
        assert_eq!((standing.state, standing.reason), (State::Safe, None));
    });
}

#[test]
fn a_blob_that_is_graded_while_staged_is_not_gone_once_placed() {
    simulation::run(async |_| {
        let nodes = gather(4, &BRISK).await;
        let (hoard, view) = (&nodes[0].assessor.storage.hoard, nodes[0].assessor.locator.view());
        let grades = Grades::new(&view, hoard);
        nodes[1..].iter().for_each(|node| node.machine().suspend());
        let source = folder(50_000);
        nodes[0].client.backup(Backup::of(source.path())).await.unwrap();
        let blob = nodes[0].assessor.catalog.snapshots()[0].root.id;
        assert!(hoard.claims(blob) && !grades.of(blob).is_out());
        nodes[1..].iter().for_each(|node| node.machine().resume());
        eventually("the staged copy has gone", async || (!hoard.claims(blob)).then_some(())).await;
        assert!(grades.of(blob).is_out());
    });
}
