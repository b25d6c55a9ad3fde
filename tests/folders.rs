//! Folders make the round trip as they were, at a cost that follows their bytes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use crate::cluster::{Cluster, Node, hash, list, text, wait_until};
use crate::search::{names, write};

/// Each path under `top` with its mode, its time, and its hash or target.
pub(crate) fn describe(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut all, mut waiting) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = waiting.pop() {
        let found = path.symlink_metadata().unwrap();
        let body = if found.is_dir() {
            waiting.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            String::new()
        } else if found.is_symlink() {
            format!("{:?}", fs::read_link(&path).unwrap())
        } else if found.is_file() {
            format!("{} with {} names", hash(&path), found.nlink())
        } else {
            continue;
        };
        let line = format!("{:o} {:?} {body}", found.mode(), found.modified().unwrap());
        all.insert(path.strip_prefix(top).unwrap().to_owned(), line);
    }
    all
}

fn fetch(node: &Node, link: &str, to: &Path) -> Value {
    node.json(&["fetch", link, "-o", to.to_str().unwrap()])
}

pub(crate) fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_tree_of_every_kind_of_thing_comes_back_as_it_was_with_the_publisher_killed() {
    let mut cluster = Cluster::new(2, &[]);
    let top = cluster.path("tree");
    for (name, len) in [("empty", 0), ("one", 1), ("edge", 65_536), ("a/b/large", 9 << 20)] {
        cluster.file(&format!("tree/{name}"), len);
    }
    let mut names: Vec<&[u8]> = vec![b".hidden", b"line\nbreak", b"\x1b[31m<b>\"", b"-rf"];
    if cfg!(target_os = "linux") {
        names.extend([&b"caf\xe9"[..], b"case", b"CASE", "é".as_bytes(), "e\u{301}".as_bytes()]);
    }
    for name in names {
        fs::write(top.join(OsStr::from_bytes(name)), name).unwrap();
    }
    fs::create_dir(top.join("nothing here")).unwrap();
    symlink("a/b/large", top.join("near")).unwrap();
    symlink("/no/such/place", top.join("dangling")).unwrap();
    fs::hard_link(top.join("edge"), top.join("a/twin")).unwrap();
    File::create(top.join("sparse")).unwrap().write_all_at(b"end", 30 << 20).unwrap();
    let old = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_000);
    File::open(top.join("one")).unwrap().set_modified(old).unwrap();
    drop(std::os::unix::net::UnixListener::bind(top.join("socket")).unwrap());
    set_mode(&top.join("one"), 0o755);
    set_mode(&top.join("a/b"), 0o555);

    for (flag, out) in [("--wait", "public"), ("--private", "private")] {
        let folder = cluster[0].json(&["publish", top.to_str().unwrap(), flag, "--timeout=2m"]);
        assert!(text(&folder["notes"][0]).contains("socket"), "{folder}");
        cluster[0].kill();
        let (link, out) = (text(&folder["link"]), cluster.path(out));
        fetch(&cluster[1], &link, &out);
        assert_eq!(describe(&out), describe(&top));
        let listed = cluster[1].json(&["list", &format!("{link}/a/b")]);
        assert_eq!(listed[0]["path"], "a/b/large");
        assert_eq!(listed[0]["size"], 9 << 20);
        let shown = cluster[1].command(&["list", &link]).output().unwrap().stdout;
        assert!(!shown.contains(&0x1b));
        set_mode(&out.join("a/b"), 0o755);
        cluster[0].start();
        cluster.converge();
    }
    set_mode(&top.join("a/b"), 0o755);
}

#[test]
fn tiny_files_are_packed_and_one_of_them_moves_alone() {
    let mut cluster = Cluster::new(2, &[]);
    let reader = cluster.add(&["quota=0"]);
    cluster.converge();
    for nth in 0..2000 {
        cluster.file(&format!("tiny/{}/file{nth}", nth / 100), 4000);
    }
    let top = cluster.path("tiny");
    let link = text(&cluster[0].publish(top.to_str().unwrap())["link"]);
    cluster[0].kill();
    assert!(cluster[1].json(&["status"])["store"]["fragments"].as_u64() <= Some(3));
    assert_eq!(names(&cluster[1], &["file1999"])[0], "file1999");

    let received = || cluster[reader].json(&["status"])["traffic"]["received"].as_u64().unwrap();
    let (before, one) = (received(), cluster.path("one"));
    fetch(&cluster[reader], &format!("{link}/15/file1500"), &one);
    assert_eq!(hash(&one), hash(&top.join("15/file1500")));
    assert!(received() - before < 2 << 20, "{} of 8 MB", received() - before);

    let part = fetch(&cluster[reader], &format!("{link}/7/"), &cluster.path("part"));
    assert_eq!((&part["files"], &part["size"]), (&100.into(), &400_000.into()));
    cluster[reader].refuses(&["fetch", &format!("{link}/7/nothing"), "-o", "x"], 1, "there is no");
    fetch(&cluster[reader], &link, &cluster.path("whole"));
    assert_eq!(describe(&cluster.path("whole")), describe(&top));
}

#[test]
fn a_destination_is_replaced_only_with_force() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "new/a", "new");
    let (new, old) = (cluster.path("new"), cluster.path("old"));
    let link = text(&cluster[0].json(&["publish", new.to_str().unwrap()])["link"]);
    let kept = write(&cluster, "old/a", "old");
    cluster[0].refuses(&["fetch", &link, "-o", old.to_str().unwrap()], 1, "--force");
    assert_eq!(fs::read(kept).unwrap(), b"old");
    cluster[0].json(&["fetch", &link, "-o", old.to_str().unwrap(), "--force"]);
    assert_eq!(describe(&old), describe(&new));
}

#[test]
fn the_home_is_left_out_of_a_folder_that_contains_it() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "beside.txt", "mine");
    let home = &cluster[0].home;
    symlink(home, cluster.path("detour")).unwrap();
    let folder = cluster[0].json(&["publish", home.parent().unwrap().to_str().unwrap()]);
    let listed = cluster[0].json(&["list", &text(&folder["link"])]);
    let paths: Vec<_> = list(&listed).iter().map(|entry| text(&entry["path"])).collect();
    assert_eq!(paths, ["beside.txt", "detour", "node0.0.log"]);
    for inside in [home.clone(), home.join("version"), cluster.path("detour/version")] {
        cluster[0].refuses(&["publish", inside.to_str().unwrap()], 1, "this node's keys");
    }
}

#[test]
fn what_cannot_be_read_is_listed_and_the_rest_is_saved() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "some/fine", "fine");
    // Unlike a file without permissions, a path this deep stops even the superuser.
    write(&cluster, &format!("some/{}lost", "d/".repeat(210)), "lost");
    let (code, folder, errors) =
        cluster[0].attempt(&["publish", cluster.path("some").to_str().unwrap()]);
    assert!(code == 1 && errors.contains("left out") && errors.contains("d/d/d"), "{errors}");
    fetch(&cluster[0], &format!("{}/fine", text(&folder["link"])), &cluster.path("fine"));
    assert_eq!(fs::read(cluster.path("fine")).unwrap(), b"fine");
}

#[test]
fn a_file_that_changes_while_it_is_read_is_never_torn_in_silence() {
    const LEN: usize = 3 << 20;
    let cluster = Cluster::new(1, &[]);
    let path = write(&cluster, "busy/file", vec![0; LEN]);
    let (file, stop) = (File::options().write(true).open(&path).unwrap(), AtomicBool::new(false));
    let outcomes = std::thread::scope(|scope| {
        // The start is always stamped first, so in a true copy it is never behind the end.
        scope.spawn(|| {
            for count in (1u64..).take_while(|_| !stop.load(Relaxed)) {
                for at in [0, LEN as u64 - 8] {
                    file.write_all_at(&count.to_le_bytes(), at).unwrap();
                }
                std::thread::sleep(Duration::from_micros(100));
            }
        });
        let outcomes = [(&path[..], ""), (&path[..path.len() - 5], "/file")]
            .map(|(path, part)| (cluster[0].attempt(&["publish", path]), part));
        stop.store(true, Relaxed);
        outcomes
    });
    for ((code, published, errors), part) in outcomes {
        assert_eq!(code, 0, "{errors}");
        if errors.contains("file\": it kept changing") {
            continue;
        }
        let link = text(&published["link"]) + part;
        let copy = cluster[0].command(&["fetch", &link, "-o", "-"]).output().unwrap().stdout;
        let stamp = |at: usize| u64::from_le_bytes(copy[at..at + 8].try_into().unwrap());
        assert!(stamp(0) >= stamp(LEN - 8));
    }
}

#[test]
fn unpublishing_a_folder_spares_the_file_that_it_shares_with_another_item() {
    let mut cluster = Cluster::new(2, &[]);
    let large = cluster[0].publish(&cluster.file("both/large", 9 << 20));
    let alone = cluster[1].used();
    write(&cluster, "both/small", "small");
    let folder = cluster[0].publish(cluster.path("both").to_str().unwrap());
    assert!(cluster[1].used() < alone + (1 << 20), "the large file is stored once");
    cluster[0].json(&["unpublish", &text(&folder["link"])]);
    wait_until("the folder's own blobs are gone", || cluster[1].used() == alone);
    cluster[0].kill();
    cluster[1].fetches(&large);
}
