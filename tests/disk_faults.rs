//! Disks that fill, databases that break, writes that are cut off, and files that change in place.

use std::fs;
use std::process::Stdio;
use std::time::Instant;

use serde_json::Value;

use crate::cluster::{Cluster, Node, hash, list, rows, text, wait_until};
use crate::hazards::{confine, contents, is_confined};

const LEN: usize = 1_000_000;

fn temporaries(node: &Node) -> Vec<std::path::PathBuf> {
    let files = ["", "store", "hoard"].into_iter().flat_map(|folder| node.files(folder));
    files.filter(|file| file.file_name().unwrap().to_string_lossy().starts_with('.')).collect()
}

fn received(node: &Node) -> usize {
    node.json(&["status"])["traffic"]["received"].as_u64().unwrap() as usize
}

#[test]
fn a_node_with_a_full_disk_refuses_clearly_serves_on_and_resumes() {
    confine(|| {
        let mut cluster = Cluster::on_small_disks(2, &["estimate-interval=500ms"]);
        let kept = cluster[0].publish(&cluster.file("kept", LEN));
        let brief = cluster[0].publish(&cluster.file("brief", LEN));
        cluster[1].fill_disk();
        let (path, out) = (cluster.file("new", LEN), cluster[1].home.join("out"));
        let fetch = ["fetch", &text(&kept["link"]), "-o", out.to_str().unwrap()];
        for args in [&["publish", &path][..], &["backup", &path], &fetch] {
            cluster[1].refuses(args, 1, "free some space");
        }
        assert!(!out.exists() && list(&cluster[1].json(&["list"])).is_empty());
        let (code, new, _) = cluster[0].attempt(&["publish", &path, "--wait"]);
        assert!(code == 3 && text(&new["reason"]).contains("space"), "{new}");

        if is_confined() {
            cluster[1].stop();
            cluster[1].free_disk();
            cluster[1].fill_disk();
            cluster[1].start();
            cluster.converge();
        }
        cluster[0].json(&["unpublish", &text(&brief["link"])]);
        wait_until("a withdrawal frees space", || !cluster[1].fragment(&brief).exists());
        assert_eq!(cluster[0].json(&["verify", &text(&kept["link"])])["damaged"], 0);

        cluster[1].free_disk();
        wait_until("the new file is placed", || rows(&cluster[0].status(&new)) == 10);
        cluster[0].kill();
        cluster[1].json(&fetch);
        assert_eq!(hash(&out), kept["id"]);
        cluster[1].fetches(&new);
    });
}

#[test]
fn a_write_that_fails_halfway_leaves_nothing_behind() {
    let cluster = Cluster::new(2, &["estimate-interval=500ms"]);
    cluster[1].limit_file_size(Some(2 * LEN as u64));
    let path = cluster.file("file", 5 * LEN);
    cluster[1].refuses(&["publish", &path], 1, "free some space");
    let (code, file, _) = cluster[0].attempt(&["publish", &path, "--wait"]);
    assert_eq!((code, cluster[1].used()), (3, 0));
    wait_until("no part is left", || temporaries(&cluster[1]).is_empty());
    cluster[1].limit_file_size(None);
    wait_until("the file is placed", || rows(&cluster[0].status(&file)) == 10);
}

#[test]
fn a_backup_larger_than_the_free_disk_goes_through_staging() {
    confine(|| {
        let mut cluster = Cluster::on_small_disks(1, &[]);
        cluster.add(&[]);
        cluster.converge();
        let (path, out) = (cluster.file("file", 80 * LEN), cluster.path("out"));
        cluster[0].json(&["backup", &path, "--wait"]);
        cluster[0].json(&["restore", "latest", "-o", out.to_str().unwrap()]);
        assert_eq!(contents(&out), contents(path.as_ref()));
    });
}

#[test]
fn a_database_that_is_deleted_or_corrupt_is_rebuilt() {
    let mut cluster = Cluster::new(2, &[]);
    let files = [0, 1].map(|node| cluster[node].publish(&cluster.file(&format!("{node}"), LEN)));
    let (db, fragment) = (cluster[1].home.join("nines.db"), cluster[1].fragment(&files[0]));
    let (used, stored) = (cluster[1].used(), hash(&fragment));
    type Harm = fn(Vec<u8>) -> Option<Vec<u8>>;
    let harms: [Harm; 4] = [
        |_| None,
        |bytes| Some(vec![0x55; bytes.len()]),
        |bytes| Some(bytes[..bytes.len() / 2].to_vec()),
        |bytes| Some([&bytes[..4096], &vec![0xff; bytes.len() - 4096]].concat()),
    ];
    for harm in harms {
        cluster[1].stop();
        // Opening and closing it moves the journal's pages into the file.
        cluster[1].json(&["config", "get"]);
        let harmed = harm(fs::read(&db).unwrap());
        harmed.map_or_else(|| fs::remove_file(&db), |bytes| fs::write(&db, bytes)).unwrap();
        cluster[1].start();
        assert_eq!((cluster[1].used(), hash(&fragment)), (used, stored.clone()));
        assert_eq!(cluster[1].json(&["list"])[0]["id"], files[1]["id"]);
        cluster.converge();
    }
    for (node, file) in cluster.nodes.iter().zip(&files) {
        assert_eq!(node.json(&["verify", &text(&file["link"])])["damaged"], 0);
        node.json(&["unpublish", &text(&file["link"])]);
    }
    wait_until("the withdrawals work", || cluster[0].used() + cluster[1].used() == 0);
}

#[test]
fn a_kill_in_any_write_leaves_no_leftovers_and_every_receipt_good() {
    const KILLS: u32 = 6;
    let mut cluster = Cluster::new(2, &[]);
    let (path, started) = (cluster.file("timing", 4 * LEN), Instant::now());
    cluster[0].publish(&path);
    let time = started.elapsed();
    for kill in 0..2 * KILLS {
        let (path, victim) = (cluster.file(&format!("file{kill}"), 4 * LEN), kill as usize % 2);
        let mut publish = cluster[0].command(&["publish", &path]);
        let mut publish = publish.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(time * (kill / 2) / KILLS);
        cluster[victim].kill();
        let acknowledged = publish.wait().unwrap().success();
        cluster[victim].start();
        assert!(
            !acknowledged || cluster[0].json(&["list"]).to_string().contains(&hash(path.as_ref()))
        );
        cluster.converge();
    }
    let mut files = Value::Null;
    wait_until("every file is placed, and nothing else is left", || {
        files = cluster[0].json(&["list"]);
        list(&files).iter().all(|file| rows(file) == 10)
            && cluster[0].files("hoard").len() == list(&files).len()
            && cluster[1].json(&["status"])["store"]["fragments"] == list(&files).len()
    });
    cluster[0].kill();
    list(&files).iter().for_each(|file| cluster[1].fetches(file));
    cluster[0].start();
    wait_until("no part is left", || cluster.nodes.iter().all(|node| temporaries(node).is_empty()));
}

#[test]
fn a_holder_that_is_killed_amid_small_fragments_has_all_that_it_signed_for() {
    let mut cluster = Cluster::new(2, &[]);
    let paths = Vec::from_iter((0..150).map(|nth| cluster.file(&format!("small{nth}"), 2000)));
    let mut publish = cluster[0].command(&["publish"]);
    let mut publish =
        publish.args(paths).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let fragments = |node: &Node| node.json(&["status"])["store"]["fragments"].as_u64().unwrap();
    wait_until("some have arrived", || fragments(&cluster[1]) >= 30);
    cluster[1].kill();
    assert!(publish.wait().unwrap().success());
    let files = cluster[0].json(&["list"]);
    cluster[0].kill();
    cluster[1].start();
    let signed = Vec::from_iter(list(&files).iter().filter(|file| rows(file) == 10));
    assert!(!signed.is_empty() && cluster[1].files("store").len() < 8);
    signed.into_iter().for_each(|file| cluster[1].fetches(file));
}

#[test]
fn a_push_that_was_cut_off_resumes() {
    const LARGE: usize = 24 * LEN;
    let mut cluster = Cluster::new(2, &["estimate-interval=500ms"]);
    cluster[0].json(&["config", "set", "upload-limit", "5MB"]);
    let file = cluster[0].json(&["publish", &cluster.file("file", LARGE)]);
    wait_until("half of it has come", || received(&cluster[1]) > LARGE / 2);
    cluster[0].kill();
    cluster[0].start();
    wait_until("it is placed", || rows(&cluster[0].status(&file)) == 10);
    assert!(received(&cluster[1]) < LARGE * 7 / 5, "{}", received(&cluster[1]));
    cluster[0].kill();
    cluster[1].fetches(&file);
}

#[test]
fn a_publish_wins_over_a_clean_up_of_the_same_bytes() {
    let mut cluster = Cluster::new(3, &[]);
    let (path, link) = (cluster.file("file", LEN), |file: &Value| text(&file["link"]));
    let file = cluster[0].publish(&path);
    for _ in 0..10 {
        std::thread::scope(|threads| {
            threads.spawn(|| cluster[0].json(&["unpublish", &link(&file)]));
            let (code, _, errors) = cluster[0].attempt(&["publish", &path]);
            assert!(code == 0 || errors.contains("withdrawn by another command"), "{errors}");
        });
        // Either may have come last. A file that is listed is whole.
        if !list(&cluster[0].json(&["list"])).is_empty() {
            assert_eq!(hash(&cluster[0].files("hoard")[0]), file["id"]);
        }
        cluster[0].publish(&path);
    }
    cluster[0].json(&["unpublish", &link(&file)]);
    cluster[0].publish(&path);
    cluster[0].kill();
    cluster[1].fetches(&file);
}

#[test]
fn a_file_in_place_that_is_edited_moved_or_deleted_is_kept_by_its_holders() {
    let cluster = Cluster::new(5, &[]);
    let paths = ["edited", "moved", "deleted", "touched"].map(|name| cluster.file(name, LEN));
    let files =
        paths.each_ref().map(|path| cluster[0].json(&["publish", path, "--in-place", "--wait"]));
    assert!(cluster[0].files("hoard").iter().all(|file| file.is_symlink()));
    crate::cluster::rot(paths[0].as_ref(), 900_000);
    fs::rename(&paths[1], cluster.path("elsewhere")).unwrap();
    fs::remove_file(&paths[2]).unwrap();
    fs::write(cluster.path("same"), fs::read(&paths[3]).unwrap()).unwrap();
    fs::rename(cluster.path("same"), &paths[3]).unwrap();
    let edited = hash(paths[0].as_ref());
    for file in &files[..3] {
        cluster[0].fetches(file);
        wait_until("it is safe with no hoarder", || {
            let status = cluster[1].status(file);
            status["state"] == "safe" && list(&status["hoarders"]).is_empty()
        });
        cluster[1].fetches(file);
    }
    assert_eq!(cluster[1].status(&files[3])["hoarders"][0], *cluster[0].id);
    cluster[0].json(&["unpublish", &text(&files[3]["link"])]);
    assert_eq!(hash(paths[3].as_ref()), files[3]["id"], "the user's file stays");
    assert_eq!(hash(paths[0].as_ref()), edited, "the user's edit is not mended");
}

#[test]
fn a_second_node_on_one_home_or_one_port_says_so() {
    let mut cluster = Cluster::new(2, &[]);
    cluster[0].refuses(&["run"], 1, "already running");
    cluster[1].stop();
    cluster[1].json(&["config", "set", "listen", &cluster[0].address()]);
    cluster[1].refuses(&["run"], 1, "cannot listen");
}
