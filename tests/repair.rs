//! Files stay safe while members come, go, lie, flood and rot.

use serde_json::Value;

use crate::cluster::{Cluster, Node, hash, list, rot, rows, text, wait_until};
use crate::hazards::{contents, copy};

const LEN: usize = 1_000_000;

/// A founder that lends nothing and only looks on, and `size` other members.
fn watched(size: usize, settings: &[&str]) -> Cluster {
    let mut cluster = Cluster::new(0, settings);
    cluster.add(&["quota=0"]);
    for _ in 0..size {
        cluster.add(&[]);
    }
    cluster.converge();
    cluster
}

/// What `observer` makes of a member. Null once it is out of the directory.
fn seen(observer: &Node, member: &Node) -> Value {
    let members = observer.json(&["members"]);
    list(&members).iter().find(|one| one["member"] == *member.id).cloned().unwrap_or_default()
}

#[track_caller]
fn wait_until_safe_without(cluster: &Cluster, file: &Value, gone: &[usize]) {
    wait_until(&format!("{} is safe without {gone:?}", file["name"]), || {
        let (_, status, _) = cluster[0].attempt(&["status", &text(&file["link"])]);
        status["state"] == "safe" && !cluster.holders(&status).iter().any(|one| gone.contains(one))
    });
}

#[test]
fn public_and_private_files_outlive_their_publisher_and_every_first_holder() {
    let mut cluster = watched(4, &[]);
    let (path, secret) = (cluster.file("public", LEN), cluster.file("private", LEN));
    let files =
        [cluster[1].publish(&path), cluster[1].json(&["publish", &secret, "--private", "--wait"])];
    cluster[1].lose();
    for first in [2, 3, 4, 1] {
        cluster[first].lose();
        cluster[0].json(&["members", "remove", &cluster[first].id]);
        cluster.add(&[]);
        files.iter().for_each(|file| wait_until_safe_without(&cluster, file, &[first]));
    }
    cluster[0].fetches(&files[0]);
    let back = cluster.path("back");
    cluster[0].json(&["fetch", &text(&files[1]["link"]), "-o", back.to_str().unwrap()]);
    assert_eq!(hash(&back), hash(secret.as_ref()));
}

#[test]
fn a_publisher_that_is_forgotten_keeps_its_files_and_may_return_to_withdraw_them() {
    let mut cluster = watched(5, &[]);
    let file = cluster[1].publish(&cluster.file("file", LEN));
    cluster[1].stop();
    cluster[0].json(&["config", "set", "forget-after", "2s"]);
    for observer in [0, 2, 3, 4, 5] {
        wait_until("it is forgotten", || seen(&cluster[observer], &cluster[1]).is_null());
    }
    cluster[0].wait_for_state(&file, "safe");
    cluster[0].fetches(&file);

    cluster[1].start();
    cluster.converge();
    cluster[1].json(&["unpublish", &text(&file["link"])]);
    wait_until("the space is free", || cluster.nodes.iter().all(|node| node.used() == 0));
}

#[test]
fn a_member_that_floods_leaves_room_for_the_files_of_others() {
    let cluster = Cluster::new(5, &["quota=2MB", "uptime-hint=0.95"]);
    let earlier = cluster[0].publish(&cluster.file("earlier", 200_000));
    assert_eq!(earlier["state"], "safe");
    // A store may keep room for almost a whole copy, so only small files are sure to fill it.
    for nth in 0..80 {
        let file = cluster.file(&format!("flood{nth}"), 100_000);
        cluster[1].json(&["publish", &file, "--target", "9"]);
    }
    wait_until("the stores are full", || {
        cluster.nodes[2..].iter().all(|node| node.used() > 1_850_000)
    });
    assert_eq!(cluster[0].status(&earlier)["state"], "safe");
    let later = cluster[2].json(&["publish", &cluster.file("later", 300_000)]);
    cluster[2].wait_for_state(&later, "safe");
    assert_eq!(cluster[0].status(&earlier)["state"], "safe");
}

#[test]
fn the_scrub_mends_every_part_of_a_fragment_and_a_hoarded_copy() {
    let cluster = Cluster::new(4, &["scrub-interval=1s", "estimate-interval=1h"]);
    let file = cluster[0].publish(&cluster.file("file", LEN));
    let fragment = cluster[cluster.holders(&file)[0]].fragment(&file);
    let (hoarded, sound) = (cluster[0].files("hoard").remove(0), std::fs::read(&fragment).unwrap());
    let is_sound = || std::fs::read(&fragment).unwrap() == sound;
    for offset in [3, 9, 60, 300, sound.len() / 2, sound.len() - 1] {
        rot(&fragment, offset as u64);
        wait_until(&format!("byte {offset} is mended"), is_sound);
    }
    std::fs::File::options().write(true).open(&fragment).unwrap().set_len(5000).unwrap();
    wait_until("the rows are whole again", is_sound);

    let is_whole =
        || std::fs::read(&hoarded).is_ok_and(|bytes| file["id"] == *blake3::hash(&bytes).to_hex());
    rot(&hoarded, 700_000);
    wait_until("the copy is replaced", is_whole);
    std::fs::remove_file(&hoarded).unwrap();
    wait_until("the copy is back", is_whole);
    std::fs::remove_file(&fragment).unwrap();
    wait_until("the rows are replaced", || fragment.exists());
}

#[test]
fn wide_fragments_narrow_as_members_join() {
    let mut cluster = Cluster::new(3, &["uptime-hint=0.95"]);
    let file = cluster[0].publish(&cluster.file("file", LEN));
    assert_eq!((rows(&file), text(&file["state"])), (20, "safe".into()));
    for _ in 0..4 {
        cluster.add(&[]);
    }
    wait_until("the rows have spread", || {
        let status = cluster[0].status(&file);
        assert_eq!(status["state"], "safe");
        list(&status["holders"]).len() > 2 && rows(&status) < 20
    });
    cluster[6].wait_for_state(&file, "safe");
    cluster[0].kill();
    cluster[1].kill();
    cluster[6].fetches(&file);
}

#[test]
fn leaving_and_lowering_a_quota_hand_the_rows_over_first() {
    let mut cluster = watched(4, &["uptime-hint=0.99"]);
    let file = cluster[1].publish(&cluster.file("file", LEN));
    cluster[1].kill();
    for _ in 0..2 {
        cluster.add(&[]);
    }
    cluster.converge();
    cluster[2].json(&["leave"]);
    assert!(cluster[2].files("store").is_empty());
    cluster[2].kill();
    wait_until_safe_without(&cluster, &file, &[2]);

    cluster[3].json(&["config", "set", "quota", "1kB"]);
    wait_until("the quota is met", || cluster[3].files("store").is_empty());
    wait_until_safe_without(&cluster, &file, &[2, 3]);
    cluster[0].fetches(&file);
}

#[test]
fn the_last_holders_cannot_all_let_go_at_once() {
    let cluster = watched(3, &[]);
    let folder = cluster.path("folder");
    cluster.file("folder/file", LEN);
    cluster[0].json(&["backup", folder.to_str().unwrap(), "--wait"]);
    let quota = |node: &Node| node.command(&["config", "set", "quota", "0"]).output().unwrap();
    std::thread::scope(|threads| {
        cluster.nodes[1..].iter().for_each(|node| drop(threads.spawn(move || quota(node))));
    });
    wait_until("each blob is down to one holder", || {
        cluster.nodes.iter().map(Node::used).sum::<u64>() < 3 * LEN as u64 / 2
    });
    let last = cluster.nodes.iter().max_by_key(|node| node.used()).unwrap();
    last.refuses(&["leave"], 3, "nowhere else to go");
    cluster[0].json(&["restore", "latest", "-o", cluster.path("back").to_str().unwrap()]);
    assert_eq!(contents(&cluster.path("back")), contents(&folder));
}

#[test]
fn a_home_restored_from_an_old_copy_catches_up_and_is_heard_again() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[1].stop();
    copy(&cluster[1].home, &cluster.path("old"));
    cluster[1].start();
    cluster.converge();
    let own = cluster[1].publish(&cluster.file("own", LEN));
    let held = cluster[0].publish(&cluster.file("held", LEN));
    assert!(cluster[1].fragment(&held).exists());

    cluster[1].kill();
    copy(&cluster.path("old"), &cluster[1].home);
    cluster[1].start();
    cluster[1].json(&["config", "set", "name", "restored"]);
    wait_until("its news is taken", || seen(&cluster[0], &cluster[1])["name"] == "restored");
    wait_until("it lists its file", || cluster[1].json(&["list"])[0]["id"] == own["id"]);
    wait_until("its rows are replaced", || cluster[1].fragment(&held).exists());
    cluster[1].fetches(&own);
    assert_eq!(cluster[1].json(&["status"])["warnings"], serde_json::json!([]));
}

#[test]
fn two_live_nodes_with_one_key_are_reported() {
    let mut cluster = Cluster::new(3, &[]);
    let mut clone = cluster.blank();
    cluster[1].stop();
    copy(&cluster[1].home, &clone.home);
    cluster[1].start();
    clone.json(&["config", "set", "listen", "127.0.0.1:0"]);
    clone.start();
    wait_until("one of them warns", || {
        let warnings = |node: &Node| node.json(&["status"])["warnings"].to_string();
        (warnings(&clone) + &warnings(&cluster[1])).contains("this member's key")
    });
    clone.kill();
    let file = cluster[0].publish(&cluster.file("file", LEN));
    cluster[0].wait_for_state(&file, "safe");
}

#[test]
fn a_community_at_rest_logs_nothing() {
    let cluster = Cluster::new(4, &["gossip-interval=100ms"]);
    cluster[0].publish(&cluster.file("file", LEN));
    let logs = || cluster.nodes.iter().map(|node| hash(&node.log())).collect::<Vec<_>>();
    let sent = || cluster[1].json(&["status"])["traffic"]["sent"].as_u64().unwrap();
    let (before, logged) = (sent(), logs());
    wait_until("many rounds have passed", || sent() > before + 20_000);
    assert_eq!(logs(), logged);
}
