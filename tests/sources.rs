//! What `publish` and `backup` make of the path that they are given, and of what they find there.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use crate::cluster::{Cluster, list, text, wait_until};
use crate::hazards::{confine, contents, is_confined, mount, unmount};
use crate::search::write;

impl Cluster {
    /// A lone member is always warned that its backups have not left it.
    fn has_no_warning_of_sources(&self) {
        for warning in list(&self[0].json(&["status"])["warnings"]) {
            assert!(text(warning).contains("would not survive"), "{warning}");
        }
    }

    fn latest_paths(&self) -> Vec<String> {
        list(&self[0].json(&["snapshots", "latest"])).iter().map(|it| text(&it["path"])).collect()
    }

    fn keep_last(&self) -> Value {
        self[0].json(&["forget", "--keep-last", "1"])
    }
}

#[test]
fn a_pattern_spelled_like_the_source_matches_and_one_that_matches_nothing_is_noted() {
    let cluster = Cluster::new(1, &[]);
    for name in ["keep", "cache/junk", "Äpfel", "Übung"] {
        write(&cluster, &format!("disk/work/{name}"), "");
    }
    symlink("disk/work", cluster.path("work")).unwrap();
    for source in ["disk/work", "./disk/work/", "work", "work/", "$PWD/work", "disk/../work"] {
        let backup =
            format!(r#"nines backup "{source}" --exclude "{source}/cache" --exclude '[Ää]*'"#);
        let said = cluster.shell(&format!("{backup} --exclude keep/ 2>&1"));
        assert_eq!(cluster.latest_paths(), ["keep", "Übung"], "{source}");
        assert!(
            said.matches("matches the pattern").count() == 1 && said.contains("keep/"),
            "{said}"
        );
    }
    let snapshots = cluster[0].json(&["snapshots"]);
    assert!(list(&snapshots).iter().all(|it| it["path"] == snapshots[0]["path"]));
}

#[test]
fn a_repeat_follows_the_symlink_that_was_typed_and_keeps_its_patterns() {
    let cluster = Cluster::new(1, &[]);
    for name in ["2025/old", "2025/cache", "2026/new", "2026/cache", "passing/through"] {
        write(&cluster, name, "");
    }
    cluster.shell(
        "ln -s 2025 now; cd passing; nines backup ../now/ --exclude ../now/cache --every 1s",
    );
    cluster.shell("rm -r passing; ln -sfn 2026 now");
    wait_until("it follows", || cluster.latest_paths() == ["new"]);
    cluster.shell("nines backup 2026 --every off; rm now");
    cluster.has_no_warning_of_sources();
    assert_eq!(cluster.latest_paths(), ["new"]);

    cluster.shell("mkdir empty; ln -s 2025 now; nines backup now --every 1s; ln -sfn empty now");
    wait_until("it warns", || {
        cluster[0].json(&["status"])["warnings"].to_string().contains("no files")
    });
}

#[test]
fn what_an_unfinished_fetch_left_is_not_saved_and_makes_no_folder_exist() {
    let cluster = Cluster::new(1, &[]);
    for name in [
        "work/file",
        "work/.nines-partial-0123456789abcdef/new",
        "out/.nines-partial-0123456789abcdef/new",
    ] {
        write(&cluster, name, "");
    }
    cluster.shell("nines backup work; nines restore latest -o out");
    assert_eq!(cluster.latest_paths(), ["file"]);
}

#[test]
fn files_that_grow_come_and_go_are_no_failure() {
    let cluster = Cluster::new(1, &[]);
    let log = cluster.file("live/log", 6_000_000);
    let (start, stop) = (fs::read(&log).unwrap(), AtomicBool::new(false));
    let outcomes = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut file = File::options().append(true).open(&log).unwrap();
            for nth in (0..).take_while(|_| !stop.load(Relaxed)) {
                file.write_all(b"one more line\n").unwrap();
                fs::write(cluster.path(&format!("live/temporary{nth}")), "x").unwrap();
                fs::remove_file(cluster.path(&format!("live/temporary{}", nth - 5))).ok();
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        });
        let commands = [("backup", "live"), ("publish", "live"), ("publish", "live/log")];
        let outcomes =
            commands.map(|(command, name)| cluster[0].attempt(&[command, &cluster.name(name)]));
        stop.store(true, Relaxed);
        outcomes
    });
    assert!(outcomes.iter().all(|(code, ..)| *code == 0), "{outcomes:?}");
    assert_eq!(outcomes[0].1["whole"], true);
    let link = |nth: usize| text(&outcomes[nth].1["link"]);
    for (command, subject) in
        [("restore", "latest/log".into()), ("fetch", link(1) + "/log"), ("fetch", link(2))]
    {
        let copy = cluster[0].command(&[command, &subject, "-o", "-"]).output().unwrap().stdout;
        assert!(copy.starts_with(&start) && fs::read(&log).unwrap().starts_with(&copy));
    }
}

#[test]
fn a_snapshot_that_lacks_paths_is_marked_everywhere_and_takes_no_whole_ones_place() {
    let mut cluster = Cluster::new(2, &[]);
    write(&cluster, "work/fine", "fine");
    let work = cluster.name("work");
    let whole = cluster[0].json(&["backup", &work, "--wait"]);
    // Unlike a file without permissions, a path this deep stops even the superuser.
    let lost = write(&cluster, &format!("work/{}lost", "d/".repeat(210)), "lost");
    assert_eq!(cluster[0].attempt(&["backup", &work, "--wait"]).1["whole"], false);
    wait_until("both are placed", || cluster[0].files("staged").is_empty());
    cluster.recover(0, 1);
    wait_until("both are listed", || list(&cluster[0].json(&["snapshots"])).len() == 2);

    assert_eq!(cluster.shell("nines snapshots").matches("not whole").count(), 1);
    for command in ["snapshots latest", "restore latest -o out", "restore latest/fine -o -"] {
        assert!(cluster.shell(&format!("nines {command} 2>&1")).contains("not whole"), "{command}");
    }
    cluster[0].refuses(&["restore", "latest", "-o", &work, "--force"], 1, "not whole");
    assert_eq!(fs::read(lost).unwrap(), b"lost");
    assert_eq!(cluster.keep_last()["spared"][0]["snapshot"], whole["snapshot"]);
    assert_eq!(list(&cluster[0].json(&["snapshots"])).len(), 2);
}

#[test]
fn a_source_that_lost_its_disk_or_most_of_its_files_warns_and_spares_the_snapshot_before() {
    confine(|| {
        let cluster = Cluster::new(1, &[]);
        let fill = |folder: &str| {
            (0..8).for_each(|nth| drop(write(&cluster, &format!("{folder}/{nth}"), "")))
        };
        let check = |source: &str, harm: &dyn Fn(), words: &str| {
            let backup = ["backup", &cluster.name(source), "--every=1d"];
            let (_, good, said) = cluster[0].attempt(&backup);
            assert!(!said.contains("warning"), "{said}");
            harm();
            cluster[0].refuses(&backup, 0, words);
            assert!(cluster[0].json(&["status"])["warnings"].to_string().contains(words));
            assert_eq!(cluster.keep_last()["spared"][0]["snapshot"], good["snapshot"]);
            cluster[0].json(&["forget", &text(&good["snapshot"])]);
            cluster.has_no_warning_of_sources();
        };
        fill("shrinks");
        let shrink = || {
            (1..8).for_each(|nth| fs::remove_file(cluster.path(&format!("shrinks/{nth}"))).unwrap())
        };
        check("shrinks", &shrink, "1 are left of 8");
        if !is_confined() {
            return eprintln!("skipped the disks: they need a mount namespace");
        }
        // As many files lie under each mount as on it, so only the disk tells.
        for (source, disk, words) in
            [("top", "top", "another disk"), ("above", "above/photos", "photos")]
        {
            fill(disk);
            mount(&cluster.path(disk));
            fill(disk);
            check(source, &|| unmount(&cluster.path(disk)), words);
        }
    });
}

#[test]
fn a_folder_in_place_goes_through_a_home_that_is_too_small_for_it_or_for_one_of_its_files() {
    confine(|| {
        let mut cluster = Cluster::on_small_disks(1, &[]);
        cluster[0].json(&["config", "set", "quota", "0"]);
        cluster.add(&[]);
        cluster.converge();
        let fill = |cluster: &Cluster, folder: &str| {
            for (name, mib) in [("film", 70), ("a", 9), ("b", 9)] {
                cluster.file(&format!("{folder}/{name}"), mib << 20);
            }
        };
        fill(&cluster, "films");
        let link = cluster.link("films", &["--in-place", "--wait"]);
        cluster[0].kill();
        cluster[0].start();
        cluster[0].kill();
        cluster[1].json(&["fetch", &link, "-o", &cluster.name("out")]);
        assert_eq!(contents(&cluster.path("out")), contents(&cluster.path("films")));

        cluster[0].start();
        cluster.converge();
        cluster[0].json(&["unpublish", &link]);
        wait_until("the space is free", || cluster[1].used() == 0);
        if is_confined() {
            // The holder has none of these bytes aside, and room for so few that the command cannot end.
            fill(&cluster, "others");
            cluster[1].json(&["config", "set", "quota", "20MB"]);
            let mut cut = cluster[0]
                .command(&["publish", &cluster.name("others"), "--in-place"])
                .spawn()
                .unwrap();
            wait_until("a part is placed", || cluster[1].used() > 0);
            cluster[0].kill();
            assert!(!cut.wait().unwrap().success());
            cluster[0].start();
            wait_until("what no folder names is withdrawn", || cluster[1].used() == 0);
        }
    });
}
