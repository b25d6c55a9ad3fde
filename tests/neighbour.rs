//! A node keeps to its limits, and lets its user go first. A loaded machine only makes transfers
//! slower, so these tests bound rates from above.

use std::time::Instant;

use crate::cluster::{Cluster, text, wait_until};

/// Bytes a second.
const LIMIT: usize = 1_000_000;

#[test]
fn a_fetch_is_no_faster_than_either_limit() {
    let mut cluster = Cluster::new(1, &[]);
    cluster.add(&["quota=0"]);
    let file = cluster[0].json(&["publish", &cluster.file("file", 3 * LIMIT)]);
    cluster[1].wait_for_state(&file, "limited");
    for (node, key) in [(0, "upload-limit"), (1, "download-limit")] {
        cluster[node].json(&["config", "set", key, &LIMIT.to_string()]);
        let began = Instant::now();
        cluster[1].fetches(&file);
        let rate = 3.0 / began.elapsed().as_secs_f64();
        assert!(rate < 1.1, "{rate} times the {key}");
        cluster[node].json(&["config", "set", key, "none"]);
    }
}

#[test]
fn a_limited_fetch_does_not_take_its_holders_for_slow_and_ask_twice() {
    let mut cluster = Cluster::new(3, &[]);
    let file = cluster[0].publish(&cluster.file("file", 4 * LIMIT));
    let reader = cluster.add(&["quota=0", "download-limit=1MB"]);
    cluster.converge();
    cluster[reader].fetches(&file);
    let received = cluster[reader].json(&["status"])["traffic"]["received"].as_u64().unwrap();
    assert!(received < 7 * LIMIT as u64, "{received} bytes came in");
}

#[test]
fn rows_for_others_wait_while_the_user_fetches() {
    let mut cluster = Cluster::new(1, &[]);
    cluster.add(&["quota=0", "download-limit=4MB"]);
    let wanted = cluster[0].json(&["publish", &cluster.file("wanted", 16 * LIMIT)]);
    cluster[1].wait_for_state(&wanted, "limited");
    cluster[0].json(&["config", "set", "quota", "1GB"]);
    cluster[1].json(&["config", "set", "upload-limit", "4MB"]);
    let traffic = |way: &str| cluster[1].json(&["status"])["traffic"][way].as_u64().unwrap();

    cluster[1].json(&["publish", &cluster.file("background", 48 * LIMIT)]);
    wait_until("the push is under way", || traffic("sent") > LIMIT as u64);
    let (before, began) = (traffic("sent"), Instant::now());
    let mut stream = cluster[1].command(&["fetch", &text(&wanted["link"]), "-o", "-"]);
    assert_eq!(stream.output().unwrap().stdout.len(), 16 * LIMIT);
    let (sent, seconds) = ((traffic("sent") - before) as f64, began.elapsed().as_secs_f64());
    assert!(sent < 0.6 * 4e6 * seconds, "{sent} bytes went out in {seconds} s");
}
