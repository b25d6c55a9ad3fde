//! What has cost users of other sync tools their files or their time.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::{Duration, UNIX_EPOCH};

use super::{Family, copy, noise, now};
use crate::cluster::{list, wait_until};
use crate::hazards;

fn many(count: usize) -> Vec<String> {
    (0..count).map(|nth| format!("docs/{nth}")).collect()
}

fn with_many(count: usize) -> Family {
    Family::new((2, 3), &Vec::from_iter(many(count).iter().map(String::as_str)))
}

#[test]
fn a_disk_that_is_not_mounted_or_is_another_stops_the_syncing() {
    let family = Family::new((2, 3), &["a"]);
    let away = family.cluster.path("away");
    fs::rename(family.top(1), &away).unwrap();
    family.cluster[1].refuses(&["folder", "sync", "work"], 3, "mount its disk");
    family.write(1, "stranger", "x");
    family.write(0, "b", "b");
    family.sync(0);
    family.cluster[1].refuses(&["folder", "sync", "work"], 3, "lacks its marker");
    assert!(family.cluster[1].json(&["status"])["warnings"].to_string().contains("mount its disk"));
    assert_eq!(family.texts(1), ["stranger=x"]);
    fs::remove_dir_all(family.top(1)).unwrap();
    fs::rename(&away, family.top(1)).unwrap();
    family.arrives(1, "b", "b");
    assert_eq!(family.agree().len(), 2);
}

#[test]
fn a_bind_mount_is_left_out_so_that_unmounting_it_deletes_nothing() {
    hazards::confine(|| {
        if !hazards::is_confined() {
            return println!("NOT TESTED, since this machine lacks `unshare -rmn`");
        }
        let family = Family::new((2, 3), &["photos/a"]);
        let (whole, other) = (family.agree(), family.cluster.path("other"));
        fs::create_dir(&other).unwrap();
        hazards::bind(&other, &family.path(0, "photos"));
        let shown = family.cluster[0].attempt(&["folder", "sync", "work"]);
        family.sync(1);
        assert_eq!(family.tree(1), whole, "{shown:?}");
        hazards::unmount(&family.path(0, "photos"));
        assert_eq!(family.agree(), whole);
    });
}

#[test]
fn a_mass_deletion_is_held_until_it_is_confirmed_or_rewound() {
    let mut family = with_many(40);
    let (whole, then) = (family.agree(), now());
    family.delete(0, "docs");
    family.cluster[0].refuses(&["folder", "sync", "work"], 3, "nines folder confirm");
    family.cluster[0].kill();
    family.cluster[0].start();
    family.cluster[0].refuses(&["folder", "sync", "work"], 3, "nines folder confirm");
    family.sync(1);
    assert_eq!(family.tree(1), whole);
    family.cluster[0].json(&["folder", "rewind", "work", "--to", &then]);
    assert_eq!(family.agree(), whole);

    family.rename(0, "docs", "moved");
    assert_eq!(family.agree().len(), 41);
    family.delete(0, "moved");
    family.cluster[0].refuses(&["folder", "sync", "work"], 3, "nines folder confirm");
    family.folder(0, "confirm");
    assert!(family.agree().is_empty());
}

#[test]
fn files_that_are_all_overwritten_with_noise_are_rewound() {
    let family = with_many(40);
    let (whole, then) = (family.agree(), now());
    many(40).iter().for_each(|path| family.write(1, path, noise(path, 500)));
    family.write(1, "pay us", "now");
    family.sync(1);
    assert_ne!(family.agree(), whole);
    family.cluster[0].json(&["folder", "rewind", family.top(0), "--to", &then]);
    assert_eq!(family.agree(), whole);
}

/// Has a large change by the first member be on its way to the second one's disk.
fn in_mid_fetch(family: &Family, change: impl FnOnce()) {
    family.folder(1, "pause");
    family.cluster[1].json(&["config", "set", "download-limit", "1MB"]);
    change();
    family.sync(0);
    let mut resume = family.cluster[1].command(&["folder", "resume", "work"]);
    let mut resume = resume.stdout(std::process::Stdio::null()).spawn().unwrap();
    wait_until("the fetch has begun", || {
        let marker =
            fs::read_dir(family.top(1)).unwrap().flatten().map(|it| it.path().join("incoming"));
        let mut drafts = marker.filter_map(|it| it.read_dir().ok()).flatten().flatten();
        drafts.any(|it| !it.file_name().to_string_lossy().starts_with("probe"))
    });
    resume.kill().and_then(|()| resume.wait()).unwrap();
}

/// The second member holds no rows, so all that it gets comes over its line.
fn with_a_slow_member(files: &[&str]) -> Family {
    let family = Family::new((2, 3), files);
    family.cluster[1].json(&["config", "set", "quota", "0"]);
    family
}

#[test]
fn an_edit_between_the_scan_and_the_replacing_survives_as_a_conflict() {
    let family = with_a_slow_member(&["doc"]);
    in_mid_fetch(&family, || family.write(0, "doc", noise("theirs", 4 << 20)));
    family.write(1, "doc", "mine");
    family.sync(1);
    assert_eq!(family.agree()["doc"], noise("theirs", 4 << 20));
    assert_eq!(family.texts(0)[1], "doc (conflict, node1)=mine");
}

#[test]
fn a_kill_in_a_write_leaves_no_half_file_and_sends_none() {
    let mut family = with_a_slow_member(&["doc"]);
    in_mid_fetch(&family, || {
        ["doc", "new"].iter().for_each(|it| family.write(0, it, noise(it, 2 << 20)))
    });
    family.cluster[1].kill();
    assert_eq!(family.texts(1), ["doc"]);
    family.cluster[1].start();
    assert_eq!(
        family.agree().into_values().collect::<Vec<_>>(),
        ["doc", "new"].map(|it| noise(it, 2 << 20))
    );
    assert_eq!(family.history(0, "doc").len(), 2);
}

#[test]
fn a_folder_that_is_moved_in_mid_sync_loses_nothing() {
    let family = with_a_slow_member(&["sub/old"]);
    in_mid_fetch(&family, || family.write(0, "sub/new", noise("new", 4 << 20)));
    family.rename(1, "sub", "moved");
    family.sync(1);
    let tree = family.agree();
    assert_eq!(
        (&tree["moved/old"][..], &tree["sub/new"], tree.len()),
        (&b"sub/old"[..], &noise("new", 4 << 20), 4)
    );
}

#[test]
fn a_folder_is_deleted_beside_one_whose_name_starts_alike() {
    let family = Family::new((2, 3), &["photos/a", "photos-backup/a", "photos.txt", "photos0/a"]);
    family.delete(0, "photos");
    family.agree();
    assert_eq!(
        family.texts(1),
        ["photos-backup/", "photos-backup/a", "photos.txt", "photos0/", "photos0/a"]
    );
}

#[test]
fn a_lost_database_or_an_old_image_undoes_nothing() {
    let mut family = Family::new((2, 4), &["edited", "deleted", "kept"]);
    let (home, image) = (family.cluster[1].home.clone(), family.cluster.path("image"));
    family.cluster[1].stop();
    copy(&home, &image);
    family.cluster[1].start();
    family.write(1, "edited", "newer");
    family.write(1, "passing", "x");
    family.delete(1, "deleted");
    family.sync(1);
    family.agree();
    family.cluster[1].stop();
    family.delete(0, "passing");
    family.sync(0);

    fs::remove_dir_all(&home).unwrap();
    fs::rename(&image, &home).unwrap();
    family.cluster[1].start();
    family.agree();
    assert_eq!(family.texts(0), ["edited=newer", "kept"]);

    family.cluster[1].stop();
    fs::remove_file(home.join("nines.db"))
        .and_then(|()| fs::remove_dir_all(home.join("folders")))
        .unwrap();
    family.write(1, "offline", "offline");
    family.cluster[1].start();
    family.sync(1);
    family.agree();
    assert_eq!(family.texts(0), ["edited=newer", "kept", "offline"]);

    // Without its base, what is missing was never here.
    family.cluster[1].stop();
    let marker =
        fs::read_dir(family.top(1)).unwrap().flatten().find(|it| it.path().is_dir()).unwrap();
    fs::write(marker.path().join("base.db"), noise("base", 9000)).unwrap();
    family.delete(1, "kept");
    family.cluster[1].start();
    assert_eq!(family.agree().len(), 3);
}

#[test]
fn an_edit_that_keeps_size_and_time_is_seen_and_absurd_times_go_round_once() {
    let mut family = Family::new((2, 3), &["doc", "past", "future"]);
    let set_time = |family: &Family, path, time| {
        File::open(family.path(0, path)).unwrap().set_modified(time).unwrap()
    };
    let time = family.path(0, "doc").metadata().unwrap().modified().unwrap();
    family.cluster[0].stop();
    for (path, time) in [
        ("doc", time),
        ("past", UNIX_EPOCH - Duration::from_secs(999)),
        ("future", time + Duration::from_secs(1 << 33)),
    ] {
        family.write(0, path, "new");
        set_time(&family, path, time);
    }
    family.cluster[0].start();
    family.agree();
    set_time(&family, "doc", UNIX_EPOCH);
    family.agree();
    assert_eq!(family.texts(1), ["doc=new", "future=new", "past=new"]);
    assert_eq!(family.history(0, "").len(), 2);
}

#[test]
fn a_folder_that_becomes_a_link_or_a_file_is_not_followed_and_both_sides_work_survives() {
    let family = Family::new((2, 3), &["to-link/a", "to-file/a", "to-folder"]);
    let outside = family.cluster.path("outside");
    fs::create_dir(&outside).and_then(|()| fs::write(outside.join("private"), "x")).unwrap();
    for member in [0, 1] {
        family.folder(member, "pause");
    }
    for path in ["to-link", "to-file", "to-folder"] {
        family.delete(0, path);
    }
    symlink("../../outside", family.path(0, "to-link")).unwrap();
    family.write(0, "to-file", "file");
    family.write(0, "to-folder/a", "inside");
    for path in ["to-link/new", "to-file/new"] {
        family.write(1, path, path);
    }
    family.write(1, "to-folder", "edited");
    for member in [0, 1] {
        family.folder(member, "resume");
    }
    family.sync(1);
    family.agree();
    let expected = "to-file/|to-file (conflict, node0)=file|to-file/new|to-folder/|to-folder (conflict, node1)=edited|to-folder/a=inside|to-link/|to-link (conflict, node0)=-> ../../outside|to-link/new";
    assert_eq!((family.texts(0).join("|"), super::tree(&outside).len()), (expected.into(), 1));
}

#[test]
fn new_rules_or_another_selection_delete_nothing_and_ignored_files_are_not_sent() {
    let family = Family::new((2, 3), &["build/out", "src/a", "src/b.log", "doc/c"]);
    family.write(0, ".ninesignore", "\u{feff}# made\r\nbuild/\r\n*.log  \r\n[\r\n");
    family.agree();
    assert!(family.problems(1)[0].starts_with(".ninesignore: a line is passed over"));
    family.delete(0, "build");
    family.write(1, "src/new.log", "private");
    family.delete(0, "src");
    family.sync_in_turn(&[0, 1, 0]);
    assert_eq!(
        family.texts(1)[1..],
        ["build/", "build/out", "doc/", "doc/c", "src/", "src/b.log", "src/new.log=private"]
    );
    assert!(!family.path(0, "src/new.log").exists());

    family.delete(1, "src/new.log");
    family.delete(0, ".ninesignore");
    family.agree();
    assert_eq!(family.texts(0), ["build/", "build/out", "doc/", "doc/c", "src/", "src/b.log"]);
    family.join(1, &["--only", "./doc/"]);
    family.delete(1, "build");
    for path in ["doc/d", "src/e"] {
        family.write(0, path, path);
    }
    family.sync_in_turn(&[1, 0, 1]);
    assert_eq!(
        (family.tree(0).len(), family.texts(1).join("|")),
        (8, "doc/|doc/c|doc/d|src/|src/b.log".into())
    );
}

#[test]
fn a_save_by_rename_is_one_change_and_lock_and_swap_files_stay_here() {
    let family = Family::new((2, 3), &["doc.odt"]);
    for path in [".~lock.doc.odt#", ".doc.odt.swp", "~$doc.odt", "lu1234.tmp"] {
        family.write(0, path, "new");
    }
    family.rename(0, "doc.odt", "doc.odt~");
    family.rename(0, "lu1234.tmp", "doc.odt");
    family.arrives(1, "doc.odt", "new");
    assert_eq!(
        (family.texts(1), family.history(1, "doc.odt").len()),
        (vec!["doc.odt=new".into()], 2)
    );
}

#[test]
fn applying_a_change_makes_no_version_and_conflict_names_never_nest() {
    let family = Family::new((2, 3), &["plan.odt"]);
    let mut path = "plan.odt".to_owned();
    for round in 1..=2 {
        for member in [0, 1] {
            family.folder(member, "pause");
        }
        for member in [0, 1] {
            family.write(member, &path, format!("{round} {member}"));
        }
        for member in [0, 1] {
            family.folder(member, "resume");
        }
        family.sync(1);
        path = family.agree().into_keys().next().unwrap();
        assert_eq!((family.tree(0).len(), family.history(0, "").len()), (1 + round, 1 + 2 * round));
    }
    assert!(family.tree(0).keys().all(|path| path.matches("conflict").count() <= 1));
    list(&family.shown(1)["conflicts"])
        .iter()
        .for_each(|it| family.delete(1, it.as_str().unwrap()));
    family.sync(1);
    assert_eq!((family.agree().len(), &family.shown(0)["conflicts"]), (1, &serde_json::json!([])));
}

#[test]
fn a_change_that_raises_no_event_is_found_by_a_rescan() {
    let family = Family::new((2, 3), &["doc"]);
    let link = family.cluster.path("another name");
    fs::hard_link(family.path(0, "doc"), &link).unwrap();
    family.agree();
    fs::write(link, "unheard").unwrap();
    family.arrives(1, "doc", "unheard");
}

#[test]
fn a_readers_edit_is_kept_and_reported_and_not_sent() {
    let family = Family::new((1, 3), &["doc", "other"]);
    family.share(&["--with", "node1", "--read-only"]);
    family.join(1, &[]);
    family.write(1, "doc", "mine");
    family.delete(1, "other");
    family.write(0, "doc", "theirs");
    family.sync_in_turn(&[1, 0, 1, 0]);
    assert_eq!([0, 1].map(|it| family.texts(it).join("|")), ["doc=theirs|other", "doc=mine|other"]);
    assert!(family.problems(1)[0].starts_with("doc: it has been changed here"));
    family.delete(1, "doc");
    family.arrives(1, "doc", "theirs");
}

#[test]
fn a_folder_inside_another_or_around_the_home_is_refused() {
    let family = Family::new((1, 2), &["sub/a"]);
    let (node, link) = (&family.cluster[0], family.cluster.path("link"));
    symlink(family.path(0, "sub"), &link).unwrap();
    for path in [family.path(0, "sub"), family.path(0, ".."), link] {
        node.refuses(&["folder", "share", path.to_str().unwrap()], 1, "overlaps the shared folder");
    }
    for path in [family.cluster.path(""), node.home.join("store")] {
        node.refuses(&["folder", "share", path.to_str().unwrap()], 1, "holds this node's keys");
    }
    fs::create_dir(family.cluster.path("other")).unwrap();
    family.cluster[1].json(&[
        "folder",
        "share",
        family.cluster.path("other").to_str().unwrap(),
        "--with=node0",
    ]);
    node.refuses(
        &["folder", "join", "other", family.path(0, "new").to_str().unwrap()],
        1,
        "overlaps",
    );
    assert_eq!(family.texts(0), ["sub/", "sub/a"]);
}
