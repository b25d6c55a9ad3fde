//! Transfers to a holder on a slow line, and from a publisher on one.

use serde_json::Value;

use crate::cluster::{Cluster, Node, list, rows, wait_until};

/// Bytes that a sender may send ahead on one stream.
const STREAM_WINDOW: u64 = 2 << 20;

/// A publisher, and one holder that reads as slowly as it can be set to.
fn slow_holder() -> Cluster {
    // Slow rounds, so that no spot check adds to the traffic, and a push that is given up stays so.
    let mut cluster = Cluster::new(1, &["estimate-interval=10m"]);
    cluster.add(&["download-limit=10kB"]);
    cluster.converge();
    cluster
}

fn received(node: &Node) -> u64 {
    node.json(&["status"])["traffic"]["received"].as_u64().unwrap()
}

#[track_caller]
fn calls_nobody_dead(node: &Node) {
    let findings = node.attempt(&["doctor"]).1;
    let members: Vec<_> = list(&findings).iter().filter(|it| it["check"] == "members").collect();
    assert!(matches!(members[..], [only] if only["level"] == "ok"), "{members:?}");
    let status = node.json(&["status"]);
    assert_eq!(status["online"], status["members"]);
}

#[test]
fn unread_pushes_hold_up_no_request_no_gossip_and_no_fetch() {
    let cluster = slow_holder();
    for name in ["a", "b", "c", "d"] {
        cluster[0].json(&["publish", &cluster.file(name, 2_000_000)]);
    }
    wait_until("much is sent and not read", || received(&cluster[1]) > 3 * STREAM_WINDOW);
    cluster.nodes.iter().for_each(calls_nobody_dead);
    cluster[0].json(&["config", "set", "name", "renamed"]);
    wait_until("gossip brings the new name", || {
        list(&cluster[1].json(&["members"])).iter().any(|member| member["name"] == "renamed")
    });
    cluster[1].fetches(&cluster[0].json(&["publish", &cluster.file("wanted", 10_000)]));
    assert_eq!(cluster[1].json(&["status"])["store"]["fragments"], 0, "the pushes are still open");
}

#[test]
fn a_slow_holder_does_not_hold_back_the_others_of_its_push() {
    let mut cluster = slow_holder();
    let fast = cluster.add(&[]);
    cluster.converge();
    let file: Value = cluster[0].json(&["publish", &cluster.file("file", 16_000_000)]);
    wait_until("the fast holder has its rows", || cluster[fast].fragment(&file).exists());
    assert!(received(&cluster[1]) > STREAM_WINDOW && !cluster[1].fragment(&file).exists());
    cluster[1].json(&["config", "set", "download-limit", "none"]);
    wait_until("the slow holder has its rows", || cluster[1].used() > 16_000_000);
    cluster[0].kill();
    cluster[fast].kill();
    cluster[1].fetches(&file);
}

/// Five members that make four whole copies, of which the publisher has a slow uplink.
fn slow_publisher() -> Cluster {
    let cluster = Cluster::new(5, &["uptime-hint=0.5", "estimate-interval=10m"]);
    cluster[0].json(&["config", "set", "upload-limit", "1MB"]);
    cluster
}

fn sent(node: &Node) -> u64 {
    node.json(&["status"])["traffic"]["sent"].as_u64().unwrap()
}

#[test]
fn a_publisher_on_a_slow_line_sends_the_file_once_and_the_holders_make_the_rest() {
    let mut cluster = slow_publisher();
    let file = cluster[0].publish(&cluster.file("file", 8_000_000));
    assert_eq!(rows(&file), 40);
    assert!(sent(&cluster[0]) < 11_000_000, "{}", sent(&cluster[0]));
    (0..4).for_each(|member| cluster[member].kill());
    cluster[4].fetches(&file);
}

#[test]
fn the_rest_get_their_rows_although_a_holder_dies_halfway() {
    let mut cluster = slow_publisher();
    // Slow enough that it is still making its rows when the first of the others has its own.
    cluster[1].json(&["config", "set", "download-limit", "1MB"]);
    let file = cluster[0].json(&["publish", &cluster.file("file", 8_000_000)]);
    wait_until("the seeds are out", || rows(&cluster[0].status(&file)) >= 10);
    cluster[1].kill();
    let is_whole = |holder: &&Value| holder["width"] == 10;
    wait_until("three have all rows", || {
        list(&cluster[0].status(&file)["holders"]).iter().filter(is_whole).count() == 3
    });
    [0, 2, 3].into_iter().for_each(|member| cluster[member].kill());
    cluster[4].fetches(&file);
}
