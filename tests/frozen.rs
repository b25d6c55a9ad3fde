//! Homes that each release wrote, which every later one must open; and one from the future.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::cluster::{Cluster, list, text, wait_until};
use crate::hazards::contents;

const RELEASES: [u32; 2] = [1, 2];
const PUBLISHER: usize = 0;
const HOLDER: usize = 1;
const PUBLISHED: [&str; 3] = ["file", "folder", "private"];

/// A copy of the two members that `frozen/make` froze, neither of them running.
fn thaw(release: u32) -> Cluster {
    let mut cluster = Cluster::new(0, &[]);
    let archive = format!("{}/tests/frozen/homes-{release}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let mut tar = Command::new("tar");
    assert!(
        tar.arg("-xzf").arg(archive).arg("-C").arg(cluster.path("")).status().unwrap().success()
    );
    for name in ["publisher", "holder"] {
        let mut node = cluster.blank();
        (node.home, node.name) = (cluster.path(name), name.into());
        node.json(&["config", "set", "listen", "127.0.0.1:0"]);
        cluster.nodes.push(node);
    }
    let founded = reply(&cluster, "init");
    cluster[PUBLISHER].id = text(&founded["member"]);
    cluster[PUBLISHER].phrase = text(&founded["recovery_phrase"]);
    cluster
}

/// What a command printed when the homes were made.
fn reply(cluster: &Cluster, name: &str) -> Value {
    serde_json::from_slice(&fs::read(cluster.path("replies").join(name)).unwrap()).unwrap()
}

#[track_caller]
fn gets_back(cluster: &Cluster, member: usize, name: &str) {
    let (folder, reply) = (tempfile::tempdir().unwrap(), reply(cluster, name));
    let (command, key) = if name == "backup" { ("restore", "snapshot") } else { ("fetch", "link") };
    let path = folder.path().join(name);
    cluster[member].json(&[command, &text(&reply[key]), "-o", path.to_str().unwrap()]);
    assert_eq!(contents(&path), contents(&cluster.path("originals").join(name)));
}

fn lists_everything(cluster: &Cluster) -> bool {
    let (files, snapshots) =
        (cluster[PUBLISHER].json(&["list"]), cluster[PUBLISHER].json(&["snapshots"]));
    let links = PUBLISHED.map(|name| reply(cluster, name)["link"].clone());
    list(&files).iter().map(|file| &file["link"]).eq(&links)
        && snapshots[0]["snapshot"] == reply(cluster, "backup")["snapshot"]
}

/// From the publisher's home alone; from the holder's alone; and from that and the phrase.
fn gives_everything_back(mut cluster: Cluster) {
    cluster[PUBLISHER].start();
    assert!(lists_everything(&cluster));
    PUBLISHED.iter().for_each(|name| gets_back(&cluster, PUBLISHER, name));
    cluster[PUBLISHER].lose();

    cluster[HOLDER].start();
    PUBLISHED.iter().for_each(|name| gets_back(&cluster, HOLDER, name));

    cluster.recover(PUBLISHER, HOLDER);
    wait_until("the catalog is back", || lists_everything(&cluster));
    gets_back(&cluster, PUBLISHER, "backup");
}

#[test]
fn the_frozen_homes_give_everything_back() {
    RELEASES.map(thaw).into_iter().for_each(gives_everything_back);
}

#[test]
fn the_frozen_homes_give_everything_back_without_their_databases() {
    for cluster in RELEASES.map(thaw) {
        for node in &cluster.nodes {
            let files = fs::read_dir(&node.home).unwrap().map(|file| file.unwrap().path());
            let databases = files.filter(|path| {
                path.extension().is_some_and(|it| it.as_encoded_bytes().starts_with(b"db"))
            });
            assert!(databases.map(|path| fs::remove_file(path).unwrap()).count() >= 2);
        }
        gives_everything_back(cluster);
    }
}

#[test]
fn a_frozen_shared_folder_comes_back_from_the_rows_alone() {
    let mut cluster = thaw(2);
    cluster[HOLDER].start();
    cluster.recover(PUBLISHER, HOLDER);
    let (owner, copy) = (&cluster[PUBLISHER], cluster.path("fresh"));
    owner.json(&["folder", "join", "shared", copy.to_str().unwrap()]);
    owner.json(&["folder", "sync"]);
    for name in ["numbers", "inner/note"] {
        let original = cluster.path("originals/shared").join(name);
        assert_eq!(fs::read(copy.join(name)).unwrap(), fs::read(original).unwrap());
    }
}

#[test]
fn a_migration_that_is_killed_at_any_point_loses_nothing() {
    let cluster = thaw(1);
    for millis in (0..60).step_by(3) {
        let mut node = cluster[PUBLISHER].command(&["run"]).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(Duration::from_millis(millis));
        node.kill().unwrap();
        node.wait().unwrap();
    }
    gives_everything_back(cluster);
}

#[test]
fn a_new_snapshot_reuses_the_packs_of_release_1_and_outlives_its_snapshot() {
    let mut cluster = thaw(1);
    cluster[HOLDER].start();
    cluster.recover(PUBLISHER, HOLDER);
    cluster[PUBLISHER].json(&["config", "set", "grace", "0"]);
    wait_until("the catalog is back", || lists_everything(&cluster));
    let source = cluster.path("originals").join("backup");
    let new = cluster[PUBLISHER].json(&["backup", source.to_str().unwrap(), "--wait"]);
    assert!(new["added"].as_u64() < reply(&cluster, "backup")["added"].as_u64(), "{new}");
    cluster[PUBLISHER].json(&["forget", &text(&reply(&cluster, "backup")["snapshot"])]);

    cluster.recover(PUBLISHER, HOLDER);
    let listed = || cluster[PUBLISHER].json(&["snapshots"]);
    wait_until("only the new one is listed", || {
        list(&listed()).iter().map(|it| &it["snapshot"]).eq([&new["snapshot"]])
    });
    cluster[PUBLISHER].json(&["restore", "latest", "-o", cluster.path("out").to_str().unwrap()]);
    assert_eq!(contents(&cluster.path("out")), contents(&source));
}

#[test]
fn a_home_from_a_newer_version_is_refused_and_left_untouched() {
    let cluster = thaw(1);
    let node = &cluster[HOLDER];
    fs::write(node.home.join("version"), "2\n").unwrap();
    // This release would make the one again, and clear the other away.
    fs::remove_file(node.home.join("lock")).unwrap();
    fs::write(node.home.join("store/.tmp-of-a-newer-release"), "kept").unwrap();
    let before = contents(&node.home);
    let commands: [&[&str]; 8] = [
        &["run"],
        &["start"],
        &["stop"],
        &["status"],
        &["list"],
        &["config", "get"],
        &["config", "set", "quota", "1GB"],
        &["init", "--listen", "127.0.0.1:0", "--no-start"],
    ];
    for command in commands {
        node.refuses(command, 1, "was written by a newer Nines, and is left untouched");
        assert_eq!(contents(&node.home), before, "{command:?}");
    }
}
