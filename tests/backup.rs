//! Snapshots: taking them, forgetting them, and getting them back after the machine is lost.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::cluster::{Cluster, Node, list, text, wait_until};
use crate::hazards::{Contents, contents, copy};

const MIB: usize = 1 << 20;

/// Bytes in the large files here. `NINES_MIB` asks for more.
fn large(mib: usize) -> usize {
    MIB * std::env::var("NINES_MIB").map_or(mib, |mib| mib.parse().unwrap())
}

/// A snapshot's id, and what it must restore to.
type Taken = (String, Contents);

impl Cluster {
    fn tree(&self) -> String {
        self.path("tree").to_str().unwrap().to_owned()
    }

    #[track_caller]
    fn back_up(&self, owner: usize) -> (Taken, Value) {
        let reply = self[owner].json(&["backup", &self.tree(), "--wait"]);
        ((text(&reply["snapshot"]), contents(self.tree().as_ref())), reply)
    }

    /// Changes the tree by one new file, and backs it up.
    #[track_caller]
    fn back_up_with(&self, owner: usize, name: &str) -> Taken {
        self.file(&format!("tree/{name}"), MIB / 2);
        self.back_up(owner).0
    }

    fn used(&self) -> u64 {
        self.nodes.iter().filter(|node| node.is_running()).map(Node::used).sum()
    }
}

impl Node {
    fn snapshots(&self) -> Vec<String> {
        list(&self.json(&["snapshots"])).iter().map(|one| text(&one["snapshot"])).collect()
    }

    #[track_caller]
    fn restores(&self, (snapshot, right): &Taken) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("restored");
        self.json(&["restore", snapshot, "-o", path.to_str().unwrap()]);
        assert_eq!(&contents(&path), right);
    }

    /// Starts a command, and kills the node after `delay`.
    fn crash_in(&mut self, args: &[&str], delay: Duration) {
        let mut command = self.command(args);
        let mut client = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        std::thread::sleep(delay);
        self.kill();
        client.wait().unwrap();
        self.start();
    }
}

#[test]
fn a_lost_founder_recovers_its_snapshots_its_files_and_its_office() {
    let mut cluster = Cluster::new(5, &[]);
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("node"), &cluster.path("tree"));
    let first = cluster.back_up_with(0, "src/first");
    fs::remove_file(cluster.path("tree/Cargo.toml")).unwrap();
    let second = cluster.back_up_with(0, "second");
    let file = cluster[0].publish(&cluster.file("file", 1000));

    cluster[1].lose();
    cluster.recover(0, 2);
    wait_until("both are listed", || cluster[0].snapshots() == [&*first.0, &*second.0]);
    cluster[0].restores(&first);
    cluster[0].restores(&second);
    wait_until("the file is listed", || cluster[0].json(&["list"])[0]["link"] == file["link"]);
    cluster[0].json(&["members", "remove", &cluster[1].id]);

    let (third, reply) = cluster.back_up(0);
    assert!(reply["added"].as_u64().unwrap() < 50_000, "the old chunks are known again: {reply}");
    cluster[0].json(&["forget", "--keep-last", "1"]);
    cluster[0].restores(&third);
}

#[test]
fn recover_returns_with_the_snapshots_listed() {
    let mut cluster = Cluster::new(2, &[]);
    cluster.file("tree/file", 1000);
    cluster.back_up(0);
    cluster[0].lose();
    fs::write(cluster.path("phrase"), &cluster[0].phrase).unwrap();
    // Each time, the records of the others race with the question for the snapshots.
    for _ in 0..5 {
        let node = cluster.blank();
        let mut recover =
            node.command(&["recover", "--via", &cluster[1].address(), "--listen=127.0.0.1:0"]);
        let output = recover.stdin(fs::File::open(cluster.path("phrase")).unwrap()).output();
        node.json(&["stop"]);
        let said = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(said.contains("Snapshots found: 1.") && !said.contains("offline"), "{said}");
    }
}

#[test]
fn a_mistyped_phrase_and_a_stranger_are_both_refused() {
    let (cluster, strangers) = (Cluster::new(2, &[]), Cluster::new(1, &[]));
    let mut words: Vec<_> = cluster[1].phrase.split_whitespace().map(str::to_owned).collect();
    words[4] = format!("qx{}", words[4]);
    let said = cluster.try_recover("new", &words.join(" "), &cluster[0]).err().unwrap();
    assert!(said.contains(&words[4]), "{said}");
    let said = cluster.try_recover("new", &cluster[1].phrase, &strangers[0]).err().unwrap();
    assert!(said.contains("your own community"), "{said}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_backup_adds_only_what_changed_and_misses_no_change() {
    let cluster = Cluster::new(2, &[]);
    let path = cluster.file("tree/large", large(24));
    let added = |reply: Value| reply["added"].as_u64().unwrap() as usize;
    let (first, _) = cluster.back_up(0);
    fs::write(&path, [b"a few bytes", &fs::read(&path).unwrap()[..]].concat()).unwrap();
    let inserted = added(cluster.back_up(0).1);
    assert!(inserted < 5 * MIB, "{inserted}");

    let read = || {
        let io = fs::read_to_string(format!("/proc/{}/io", cluster[0].pid())).unwrap();
        io.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
    };
    // A file that changed just before a backup is read once more, since clocks are coarse.
    wait_until("an unchanged file is not read", || {
        let before = read();
        let unchanged = added(cluster.back_up(0).1);
        assert!(unchanged < 20_000, "{unchanged}");
        println!("inserted {inserted}, unchanged {unchanged}, read {}", read() - before);
        read() - before < MIB
    });

    let modified = Path::new(&path).metadata().unwrap().modified().unwrap();
    crate::cluster::rot(path.as_ref(), 1000);
    fs::File::open(&path).unwrap().set_modified(modified).unwrap();
    cluster[0].restores(&cluster.back_up(0).0);
    cluster[0].restores(&first);
}

#[cfg(target_os = "linux")]
#[test]
fn a_large_backup_takes_little_memory_and_leaves_no_second_copy() {
    let cluster = Cluster::new(2, &[]);
    cluster.file("tree/large", large(100));
    let (taken, _) = cluster.back_up(0);
    wait_until("staging is empty", || cluster[0].files("staged").is_empty());
    let home = std::process::Command::new("du").arg("-sk").arg(&cluster[0].home).output().unwrap();
    let kib: u64 =
        String::from_utf8_lossy(&home.stdout).split('\t').next().unwrap().parse().unwrap();
    cluster[0].restores(&taken);
    let peaks = [0, 1].map(|node| cluster[node].peak_memory() >> 20);
    println!("the home takes {kib} KiB; peak memory of owner and holder {peaks:?} MiB");
    assert!(kib < 5000 && peaks.iter().all(|&peak| peak < 200));
}

#[test]
fn a_kill_at_any_point_of_backup_forget_or_restore_harms_no_snapshot() {
    const KILLS: u32 = 5;
    let mut cluster = Cluster::new(3, &[]);
    let (tree, out) = (cluster.tree(), cluster.path("out"));
    let first = cluster.back_up_with(0, "first");
    let space_for_first = cluster.used();
    let timed = |node: &Node, args: &[&str]| {
        let started = Instant::now();
        node.json(args);
        started.elapsed()
    };
    let backup = ["backup", &tree, "--wait"];
    cluster.file("tree/timing", 4 * MIB);
    let time = timed(&cluster[0], &backup);
    for kill in 0..KILLS {
        cluster.file(&format!("tree/more{kill}"), 4 * MIB);
        cluster[0].crash_in(&backup, time * kill / KILLS);
        cluster.converge();
        cluster[0].restores(&first);
    }
    let (last, _) = cluster.back_up(0);

    let restore = ["restore", &last.0, "-o", out.to_str().unwrap(), "--force"];
    let time = timed(&cluster[0], &restore);
    fs::remove_dir_all(&out).unwrap();
    for kill in 0..KILLS {
        cluster[0].crash_in(&restore, time * kill / KILLS);
        assert!(!out.exists() || contents(&out) == last.1, "a part has the final name");
        cluster.converge();
    }
    cluster[0].json(&restore);
    assert_eq!(contents(&out), last.1);

    let time = timed(&cluster[0], &["forget", &cluster[0].snapshots()[1]]);
    for kill in 0..KILLS {
        let (brief, _) = cluster.back_up_with(0, &format!("brief{kill}"));
        cluster[0].crash_in(&["forget", &brief], time * kill / KILLS);
        cluster.converge();
    }
    cluster[0].restores(&last);
    for snapshot in &cluster[0].snapshots()[1..] {
        cluster[0].json(&["forget", snapshot]);
    }
    wait_until("only the first is left", || cluster.used() < space_for_first + 10_000);
    cluster[0].restores(&first);
    wait_until("nothing is staged", || cluster[0].files("staged").is_empty());
    assert!(cluster[0].files("hoard").is_empty());
}

#[test]
fn forget_frees_space_at_a_holder_that_is_never_online_with_the_owner() {
    let mut cluster = Cluster::new(4, &[]);
    cluster.file("tree/shared", MIB);
    let first = cluster.back_up_with(0, "first");
    let second = cluster.back_up_with(0, "second");
    cluster[0].json(&["forget", &first.0]);
    cluster[0].restores(&second);

    assert!(cluster[3].used() > 0);
    cluster[3].stop();
    cluster[0].json(&["forget", "latest"]);
    cluster[0].stop();
    cluster[3].start();
    wait_until("the space is free", || cluster.used() == 0);
}

#[test]
fn the_same_bytes_backed_up_again_outlive_a_withdrawal_that_is_still_on_its_way() {
    let mut cluster = Cluster::new(3, &[]);
    cluster.add(&["quota=0"]);
    cluster.converge();
    cluster.back_up_with(0, "file");
    cluster[1].stop();
    cluster[2].stop();
    cluster[0].json(&["forget", "latest"]);
    let again = text(&cluster[0].json(&["backup", &cluster.tree()])["snapshot"]);
    cluster[1].start();
    cluster[2].start();
    wait_until("it is placed", || cluster[0].files("staged").is_empty());
    cluster[0].restores(&(again, contents(cluster.tree().as_ref())));
}

#[test]
fn an_owner_restored_from_an_old_copy_forgets_nothing_that_a_newer_snapshot_needs() {
    let mut cluster = Cluster::new(3, &[]);
    cluster[0].json(&["config", "set", "tolerate", "1"]);
    cluster.add(&["quota=0"]);
    cluster.converge();
    cluster.file("other/file", MIB);
    let other = cluster[0].json(&["backup", cluster.path("other").to_str().unwrap(), "--wait"]);
    let older = cluster.back_up_with(0, "shared");
    cluster[0].stop();
    copy(&cluster[0].home, &cluster.path("old"));
    cluster[0].start();
    cluster.converge();
    let (newer, before) = (cluster.back_up_with(0, "newer"), cluster.used());

    (0..3).for_each(|node| cluster[node].stop());
    copy(&cluster.path("old"), &cluster[0].home);
    cluster[0].start();
    cluster[0].json(&["forget", &older.0]);
    cluster[0].json(&["forget", &text(&other["snapshot"])]);
    (1..3).for_each(|node| cluster[node].start());
    wait_until("what nothing needs is freed", || cluster.used() < before - MIB as u64);
    assert_eq!(cluster[0].snapshots(), [&*newer.0]);
    cluster[0].restores(&newer);
}

#[test]
fn owner_and_holder_each_get_back_what_the_other_kept() {
    let mut cluster = Cluster::new(4, &[]);
    let taken = cluster.back_up_with(0, "file");
    let used = cluster[1].used();
    cluster[0].kill();
    cluster[1].kill();
    fs::remove_file(cluster[0].home.join("catalog.journal")).unwrap();
    fs::remove_file(cluster[0].home.join("nines.db")).unwrap();
    fs::remove_dir_all(cluster[1].home.join("store")).unwrap();
    cluster[0].start();
    cluster[1].start();
    wait_until("the owner has its catalog", || cluster[0].snapshots() == [&*taken.0]);
    wait_until("the holder has rows", || cluster[1].used() >= used);
    cluster[0].restores(&taken);
}

#[test]
fn a_safe_snapshot_survives_the_loss_of_either_site() {
    let mut cluster = Cluster::new(5, &["site=office"]);
    cluster.add(&["site=home", "uptime-hint=0.5"]);
    cluster.add(&["site=home", "uptime-hint=0.5"]);
    cluster.converge();
    cluster.file("tree/file", MIB);
    let (taken, reply) = cluster.back_up(0);
    assert_eq!(reply["state"], "safe");
    (5..7).for_each(|node| cluster[node].kill());
    cluster[0].restores(&taken);

    (0..5).for_each(|node| cluster[node].lose());
    (5..7).for_each(|node| cluster[node].start());
    cluster.recover(0, 5);
    wait_until("it is listed", || cluster[0].snapshots().len() == 1);
    cluster.converge();
    cluster[0].restores(&taken);
}

#[test]
fn a_repeated_backup_catches_up_after_downtime_and_reports_an_empty_source() {
    let mut cluster = Cluster::new(2, &[]);
    let (tree, file) = (cluster.tree(), cluster.file("tree/first", 1000));
    cluster[0].json(&["backup", &tree, "--every", "2s"]);
    wait_until("it repeats", || cluster[0].snapshots().len() > 1);
    cluster[0].kill();
    fs::write(&file, "written while the node was off").unwrap();
    cluster[0].start();
    let latest = || cluster[0].command(&["restore", "latest/first", "-o", "-"]).output().unwrap();
    wait_until("it catches up", || latest().stdout == fs::read(&file).unwrap());

    fs::remove_file(&file).unwrap();
    let warnings = || cluster[0].json(&["status"])["warnings"].to_string();
    wait_until("the failure shows", || warnings().contains("is it mounted"));
    let kept = cluster[0].snapshots();
    cluster[0].refuses(&["backup", &tree], 1, "is it mounted");
    fs::remove_dir(&tree).unwrap();
    cluster[0].refuses(&["backup", &tree], 1, "check the path");
    cluster[0].attempt(&["backup", &tree, "--every", "off"]);
    assert_eq!((cluster[0].snapshots(), warnings()), (kept, "[]".into()));
}

#[test]
fn a_backup_leaves_out_the_home_that_lies_in_it() {
    let cluster = Cluster::new(1, &[]);
    cluster.file("mine", 1000);
    let (parent, out) = (cluster.path(""), tempfile::tempdir().unwrap());
    cluster[0].json(&["backup", parent.to_str().unwrap()]);
    let out = out.path().join("out");
    cluster[0].json(&["restore", "latest", "-o", out.to_str().unwrap()]);
    assert!(out.join("mine").exists() && !out.join(cluster[0].home.file_name().unwrap()).exists());
}

#[test]
fn all_that_was_forgotten_comes_back_with_the_phrase_alone() {
    let mut cluster = Cluster::new(4, &[]);
    (0..60).for_each(|nth| drop(cluster.file(&format!("tree/small/{nth}"), 100)));
    let taken = ["first", "second"].map(|name| cluster.back_up_with(1, name));
    taken.iter().for_each(|(snapshot, _)| drop(cluster[1].json(&["forget", snapshot])));
    wait_until("the space is free", || cluster.used() == 0);

    cluster.recover(1, 0);
    let forgotten = || list(&cluster[1].json(&["snapshots", "--forgotten"])).len();
    wait_until("they are listed as forgotten", || forgotten() == 2);
    cluster[1].refuses(&["forget", "--undo", "0123456789abcdef"], 1, "was forgotten within");
    for snapshot in &taken {
        assert_eq!(cluster[1].json(&["forget", "--undo", &snapshot.0[..12]])["survives"], true);
        cluster[1].restores(snapshot);
    }
    assert_eq!((forgotten(), cluster[1].snapshots().len()), (0, 2));
}

#[test]
fn a_damaged_snapshot_gives_what_it_can_and_verify_names_the_rest() {
    let mut cluster = Cluster::new(2, &[]);
    cluster.back_up_with(0, "sound");
    let before = cluster[1].files("store");
    let (snapshot, mut right) = cluster.back_up_with(0, "rotten");
    assert_eq!(
        cluster[0].json(&["verify", &snapshot[..12], "--read"])["lost"],
        serde_json::json!([])
    );
    cluster[1].stop();
    let new = cluster[1].files("store").into_iter().filter(|file| !before.contains(file));
    crate::cluster::rot(&new.max_by_key(|file| file.metadata().unwrap().len()).unwrap(), 100_000);
    cluster[1].start();
    cluster.converge();

    let (code, verified, _) = cluster[0].attempt(&["verify", &snapshot, "--read"]);
    assert_eq!((code, &verified["lost"]), (1, &serde_json::json!(["rotten"])));
    let out = cluster.path("out");
    cluster[0].refuses(&["restore", "latest", "-o", out.to_str().unwrap()], 1, "rotten");
    right.retain(|path, _| !path.starts_with("rotten"));
    assert_eq!(contents(&out), right);
    cluster[0].refuses(
        &["restore", "latest", "-o", &cluster.tree(), "--force"],
        1,
        "kept as it was",
    );
}

#[test]
fn leave_strands_no_backup_and_keeps_an_admin() {
    let cluster = Cluster::new(4, &[]);
    cluster.back_up_with(0, "file");
    cluster[0].refuses(&["leave"], 1, "the last admin");
    cluster[1].refuses(&["members", "promote", "node2"], 1, "only an admin");
    cluster[0].json(&["members", "promote", "node1"]);
    cluster[0].refuses(&["leave"], 1, "cannot be restored");
    cluster[0].json(&["forget", "latest"]);
    wait_until("the other knows", || cluster[1].json(&["status"])["admin"] == true);
    cluster[0].json(&["leave"]);
    cluster[1].invite(&[]);
}
