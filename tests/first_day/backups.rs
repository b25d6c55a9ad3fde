//! Several sources, files of patterns, schedules that thin themselves, `history` and `diff`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use serde_json::json;

use super::column;
use crate::cluster::{Cluster, list, text, wait_until};
use crate::search::write;

#[test]
fn a_file_of_patterns_reads_the_same_however_it_was_saved() {
    let cluster = Cluster::new(1, &[]);
    ["a/keep", "a/x.tmp", "a/café/menu", "b/keep", "b/y.tmp"]
        .iter()
        .for_each(|it| drop(write(&cluster, it, it)));
    let [a, b, gone] = ["a", "b", "gone"].map(|it| cluster.path(it).to_str().unwrap().to_owned());
    let clean = "# scratch\n*.tmp\n\ncafé/\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "  \r\n"));
    let saved: [Vec<u8>; 5] = [
        clean.into(),
        clean.replace('\n', "\r").trim_end().into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        clean.chars().map(|letter| letter as u8).collect(),
    ];
    for bytes in saved {
        let both = cluster[0].json(&[
            "backup",
            &a,
            &b,
            "--exclude-from",
            &write(&cluster, "list", &bytes),
        ]);
        assert_eq!(column(&both, "path"), [&*a, &*b]);
        assert!(list(&both).iter().all(|snapshot| snapshot["files"] == 1), "{bytes:?}");
    }
    cluster[0].refuses(
        &["backup", &a, "--exclude-from", &write(&cluster, "list", "ok\n[z-a]")],
        2,
        "line 2",
    );
    cluster[0].refuses(&["backup", &a, "--exclude-from", "/dev/zero"], 1, "1 MiB");
    let (code, done, errors) = cluster[0].attempt(&["backup", &gone, &b]);
    assert!(code == 1 && errors.contains("gone") && column(&done, "path") == [&*b]);
}

#[test]
fn a_schedule_thins_only_its_own_snapshots_and_after_a_recovery_waits_for_its_files() {
    let mut cluster = Cluster::new(3, &[]);
    let [mail, other] = ["mail", "other"].map(|name| write(&cluster, name, name));
    (0..3).for_each(|_| drop(cluster[0].json(&["backup", &other, "--wait"])));
    let first = cluster[0].json(&["backup", &mail, "--every=1s", "--keep-last=2", "--wait"]);
    wait_until("the first has aged out", || {
        !column(&cluster[0].json(&["snapshots"]), "snapshot").contains(&text(&first["snapshot"]))
    });
    assert_eq!(
        column(&cluster[0].json(&["snapshots"]), "path").iter().filter(|it| **it == other).count(),
        3
    );
    let last = cluster[0].json(&[
        "backup",
        &mail,
        "--every=daily",
        "--keep-daily=7",
        "--exclude=*.o",
        "--wait",
    ]);
    let schedule = cluster[0].json(&["schedules"])[0].clone();
    assert!(schedule["last"] == last["time"] && text(&schedule["next"]) > text(&last["time"]));
    assert!(schedule["every"] == "1day" && schedule["failure"].is_null(), "{schedule}");

    ["work/a", "work/b"].iter().for_each(|it| drop(write(&cluster, it, it)));
    let work = cluster.path("work").to_str().unwrap().to_owned();
    let whole = cluster[0].json(&["backup", &work, "--every=2s", "--wait"]);
    cluster.nodes[0].kill();
    fs::remove_dir_all(&work).unwrap();
    write(&cluster, "work/stray", "of the new machine");
    let (heir, via) = (cluster.blank(), text(&cluster[1].json(&["status"])["listen"]));
    let mut recover = heir.command(&["recover", "--via", &via]);
    let mut recover = recover
        .args(cluster.flags("heir", &[]))
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    recover.stdin.take().unwrap().write_all(cluster[0].phrase.as_bytes()).unwrap();
    assert!(recover.wait().unwrap().success());
    cluster.nodes[0] = heir;
    cluster.nodes[0].start();
    wait_until("the schedule is back", || cluster[0].json(&["schedules"])[0]["keep"]["daily"] == 7);
    assert_eq!(cluster[0].json(&["schedules"])[0]["exclude"], json!(["*.o"]));
    fs::remove_file(&mail).unwrap();
    assert_eq!(column(&cluster[0].json(&["schedules", "--end", &mail]), "path"), [&*work]);

    let failure = || cluster[0].json(&["schedules"])[0]["failure"].clone();
    wait_until("it waits", || failure().as_str().is_some_and(|why| why.contains("restored")));
    assert_eq!(
        cluster[0].json(&["restore", "latest", "--into", &work, "--timeout=60s"])["size"],
        whole["size"]
    );
    wait_until("it goes on", || failure().is_null());
}

#[test]
fn history_has_each_version_once_and_diff_says_what_changed() {
    let cluster = Cluster::new(2, &[]);
    let (top, plan) = (cluster.path("work"), write(&cluster, "work/docs/plan", "one"));
    let back_up =
        || text(&cluster[0].json(&["backup", top.to_str().unwrap(), "--wait"])["snapshot"]);
    write(&cluster, "work/same", "same");
    let first = back_up();
    write(&cluster, "work/docs/plan", "one");
    write(&cluster, "work/new", "new");
    back_up();
    write(&cluster, "work/docs/plan", "two");
    let third = back_up();
    fs::remove_dir_all(top.join("docs")).unwrap();

    let changes = |args: &[&str]| {
        let all = cluster[0].json(&[&["diff"], args].concat());
        Vec::from_iter(
            list(&all).iter().map(|it| format!("{} {}", text(&it["change"]), text(&it["path"]))),
        )
    };
    assert_eq!(changes(&[&first, &third]), ["modified docs/plan", "added new"]);
    assert_eq!(changes(&[&format!("{first}/docs"), "latest"]), ["modified docs/plan"]);
    write(&cluster, "work/same", "SAME");
    assert_eq!(changes(&["latest"]), ["removed docs", "removed docs/plan", "modified same"]);
    back_up();
    assert!(changes(&["latest"]).is_empty());

    let versions = cluster[0].json(&["history", &plan]);
    assert_eq!(
        Vec::from_iter(list(&versions).iter().map(|it| &it["deleted"])),
        [false, false, true]
    );
    for (version, bytes) in column(&versions, "version").iter().zip(["one", "two"]) {
        let output = cluster[0].command(&["restore", version, "-o", "-"]).output().unwrap();
        assert_eq!(output.stdout, bytes.as_bytes());
    }
    assert_eq!(list(&cluster[0].json(&["history", top.to_str().unwrap()])).len(), 4);
    cluster[0].refuses(&["history", "/usr"], 1, "neither backed up");
}
