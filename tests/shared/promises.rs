//! What a shared folder is for: editors who never meet, who may do what, history, and cost.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use super::{Family, noise, now, tree};
use crate::cluster::{Cluster, list, text, wait_until};

#[test]
fn two_editors_that_are_never_on_together_end_alike_and_holders_read_nothing() {
    let mut family = Family::new((1, 5), &["plan.odt", "keep.txt", "old-name", "both-delete"]);
    family.cluster[1].stop();
    family.share(&["--with", "node1"]);
    family.sync(0);
    family.swap(0, 1);
    wait_until("the offer appears", || family.shown(1)["files"] == 4);
    assert!(family.shown(1)["path"].is_null() && family.shown(1)["writable"] == true);
    family.join(1, &[]);

    family.write(0, "plan.odt", "by ada");
    family.write(0, "keep.txt", "edited");
    family.write(0, "same", "alike");
    family.delete(0, "both-delete");
    family.write(1, "plan.odt", "by ben");
    family.write(1, "same", "alike");
    family.delete(1, "keep.txt");
    family.delete(1, "both-delete");
    family.rename(1, "old-name", "secret-name");
    for (off, on) in [(1, 0), (0, 1)] {
        family.sync(off);
        family.swap(off, on);
    }
    let conflicts = family.sync(1)["conflicts"].clone();
    assert_eq!((family.tree(0), list(&conflicts).len()), (family.tree(1), 1));
    let texts = family.texts(0);
    let plans = [
        ["plan (conflict, node0).odt=by ada", "plan.odt=by ben"],
        ["plan (conflict, node1).odt=by ben", "plan.odt=by ada"],
    ];
    assert!(
        plans
            .iter()
            .any(|it| texts
                == ["keep.txt=edited", it[0], it[1], "same=alike", "secret-name=old-name"]),
        "{texts:?}"
    );

    for holder in &family.cluster.nodes[2..] {
        assert_eq!(holder.json(&["folder", "list"]), serde_json::json!([]));
        let files = tree(&holder.home).into_values().chain([fs::read(holder.log()).unwrap()]);
        let all = String::from_utf8_lossy(&files.flatten().collect::<Vec<_>>()).into_owned();
        for word in ["plan.odt", "secret-name", "by ada", "disk0"] {
            assert!(!all.contains(word), "{word}");
        }
    }
}

#[test]
fn members_that_are_on_together_get_each_change_unasked() {
    let family = Family::new((2, 2), &["a"]);
    family.write(0, "sub/run", "#!/bin/sh");
    fs::set_permissions(family.path(0, "sub/run"), PermissionsExt::from_mode(0o755)).unwrap();
    family.arrives(1, "sub/run", "#!/bin/sh");
    family.write(1, "sub/run", "changed");
    family.arrives(0, "sub/run", "changed");
    family.agree();
    let [own, other] = [0, 1].map(|it| family.path(it, "sub/run").metadata().unwrap());
    assert_eq!(
        (own.modified().unwrap(), own.permissions().mode() & 0o100),
        (other.modified().unwrap(), 0o100)
    );
    wait_until("both have seen it", || {
        list(&family.shown(0)["members"]).iter().all(|it| it["current"] == true)
    });
}

#[test]
fn its_link_gives_the_newest_state_to_those_who_may_read_it() {
    let family = Family::new((1, 4), &["a", "sub/b"]);
    let link = text(&family.share(&["--with", "node1", "--read-only"])["link"]);
    family.write(0, "sub/b", "newer");
    family.sync(0);
    let (out, reader) = (family.cluster.path("out"), &family.cluster[1]);
    reader.json(&["fetch", &link, "-o", out.to_str().unwrap()]);
    assert_eq!(tree(&out), family.tree(0));
    assert_eq!(reader.json(&["list", &format!("{link}/sub")])[0]["size"], 5);
    assert_eq!(reader.json(&["status", &link])["size"], 6);
    family.cluster[2].refuses(&["list", &link], 3, "not been offered");
    family.cluster[1].refuses(&["folder", "delete", "work"], 1, "only its owner");

    assert_eq!(family.share(&["--everyone"])["link"], *link);
    assert_eq!(family.join(2, &[])["writable"], false);
    assert_eq!(family.tree(2), family.tree(0));
}

#[test]
fn a_member_that_is_taken_off_can_neither_read_nor_make_new_changes() {
    let mut family = Family::new((3, 5), &["a"]);
    family.sync_in_turn(&[1, 2]);
    (1..5).for_each(|member| family.cluster[member].stop());
    family.cluster[0].json(&["folder", "unshare", "work", "node2"]);
    family.cluster[0].stop();
    (2..5).for_each(|member| family.cluster[member].start());
    family.write(2, "intruder", "x");
    family.sync(2);
    family.swap(2, 0);
    family.write(0, "a", "after");
    family.sync(0);
    assert!(family.problems(0)[0].contains("\"node2\" may not write"));

    (1..3).for_each(|member| family.cluster[member].start());
    wait_until("it hears", || family.problems(2).iter().any(|it| it.contains("not shared with")));
    family.cluster[2].refuses(&["folder", "sync", "work"], 3, "not shared with");
    family.agree();
    assert_eq!([0, 2].map(|it| family.texts(it).join("|")), ["a=after", "a|intruder=x"]);
}

#[test]
fn a_folder_is_up_to_date_again_after_one_of_its_members_is_removed() {
    let mut family = Family::new((2, 4), &["a"]);
    let withdrawn = |family: &Family| family.cluster[2].json(&["status"])["store"]["aside"].clone();
    let before = withdrawn(&family);
    family.cluster[1].kill();
    family.cluster[0].json(&["members", "remove", "node1"]);
    wait_until("its offer is withdrawn", || withdrawn(&family) != before);
    for name in ["b", "c"] {
        family.write(0, name, name);
        family.sync(0);
    }
}

#[test]
fn a_change_that_a_removed_member_has_left_is_reported() {
    let mut family = Family::new((2, 4), &["a"]);
    family.cluster[0].json(&["members", "promote", "node2"]);
    wait_until("it is an admin", || family.cluster[2].json(&["status"])["admin"] == true);
    family.cluster[0].stop();
    family.write(1, "thesis", "x");
    family.sync(1);
    family.cluster[1].kill();
    family.cluster[2].json(&["members", "remove", "node1"]);
    family.cluster[0].start();
    wait_until("it has the change, or says why not", || {
        family.problems(0).iter().any(|it| it.contains("recover --invite"))
            || family.path(0, "thesis").exists()
    });
}

#[test]
fn a_path_inside_a_folder_does_not_end_it_and_a_name_that_is_a_path_too_is_refused() {
    let family = Family::new((1, 2), &["photos/a"]);
    family.cluster[0].refuses(
        &["folder", "delete", &format!("{}/photos", family.top(0))],
        2,
        "whole",
    );
    let other = family.cluster.path("photos");
    fs::create_dir(&other).unwrap();
    family.cluster[0].json(&["folder", "share", other.to_str().unwrap()]);
    let mut rewind = family.cluster[0].command(&["folder", "rewind", "photos", "--to=1s"]);
    assert_eq!(rewind.current_dir(family.top(0)).output().unwrap().status.code(), Some(2));
}

#[test]
fn a_folder_outlives_its_owners_machine_and_its_owners_key() {
    let mut family = Family::new((2, 5), &["a"]);
    family.cluster[0].json(&["members", "promote", "node1"]);
    wait_until("it is an admin", || family.cluster[1].json(&["status"])["admin"] == true);
    family.cluster[0].kill();
    family.write(1, "b", "b");
    family.sync(1);
    let (phrase, via) =
        (family.cluster[0].phrase.clone(), text(&family.cluster[1].json(&["status"])["listen"]));
    let recover = |family: &mut Family, way: [&str; 2]| {
        let mut node = family.cluster.blank();
        let mut command = node.command(&[&["recover"], &way[..]].concat());
        command.args(family.cluster.flags("node0", &[])).stdin(std::process::Stdio::piped());
        let mut child = command.stdout(std::process::Stdio::null()).spawn().unwrap();
        std::io::Write::write_all(&mut child.stdin.take().unwrap(), phrase.as_bytes()).unwrap();
        assert!(child.wait().unwrap().success());
        node.start();
        family.cluster.nodes[0] = node;
    };
    recover(&mut family, ["--via", &via]);
    assert_eq!(Vec::from_iter(family.agree().into_keys()), ["a", "b"]);

    family.write(0, "last", "last");
    family.sync(0);
    family.cluster[0].kill();
    family.cluster[1].json(&["members", "remove", "node0"]);
    fs::remove_dir_all(family.top(0)).unwrap();
    let invite = family.cluster[1].invite(&[]);
    recover(&mut family, ["--invite", &invite]);
    wait_until("it owns the folder", || family.shown(0)["writable"] == true);
    family.join(0, &[]);
    family.write(0, "new", "new");
    family.arrives(1, "new", "new");
    family.share(&["--with", "node2"]);
    family.join(2, &[]);
    assert_eq!(family.texts(2), ["a", "b", "last", "new"]);
}

#[test]
fn every_past_state_can_be_had_back() {
    let mut family = Family::new((2, 4), &["doc", "other"]);
    family.cluster[1].stop();
    for bytes in ["second", "third!!"] {
        family.write(0, "doc", bytes);
        family.sync(0);
    }
    let then = now();
    family.delete(0, "doc");
    family.write(0, "later", "x");
    family.sync(0);
    family.swap(0, 1);
    family.sync(1);
    let versions = family.history(1, "doc");
    let sizes = versions.iter().map(|it| (it["size"].as_u64().unwrap(), it["deleted"] == true));
    assert_eq!(Vec::from_iter(sizes), [(3, false), (6, false), (7, false), (0, true)]);
    assert_eq!(versions[1]["member"], *family.cluster[0].id);
    let out = family.cluster.path("out");
    family.cluster[1].json(&[
        "restore",
        &text(&versions[1]["version"]),
        "-o",
        out.to_str().unwrap(),
    ]);
    assert_eq!(fs::read(out).unwrap(), b"second");

    family.cluster[1].refuses(
        &["folder", "rewind", "work", "--to", "2001-01-01"],
        1,
        "history begins",
    );
    family.cluster[1].json(&["folder", "rewind", "work", "--to", &then]);
    assert_eq!(family.texts(1), ["doc=third!!", "other"]);
    family.swap(1, 0);
    family.sync(0);
    assert_eq!(family.tree(0), family.tree(1));
}

#[test]
fn space_follows_the_history_and_comes_back_when_the_folder_ends() {
    let family = Family::of(Cluster::new(4, &["keep-history=0s"]), 2, &[]);
    let stored = || family.cluster.nodes.iter().map(|node| node.used()).max().unwrap();
    for nth in 0..12 {
        family.write(0, "big", noise(&nth.to_string(), 1 << 20));
        family.agree();
    }
    wait_until("the old versions are gone", || stored() < 1_300_000);
    family.folder(1, "leave");
    assert_eq!(
        (fs::read_dir(family.top(1)).unwrap().count(), family.shown(1)["path"].is_null()),
        (1, true)
    );
    family.join(1, &[]);
    family.folder(0, "delete");
    wait_until("the space is free", || stored() < 10_000);
    assert_eq!(family.cluster[1].json(&["folder", "list"]), serde_json::json!([]));
    assert_eq!((family.tree(0).len(), family.tree(0)), (1, family.tree(1)));
}

#[test]
fn where_all_sync_the_rows_only_survive_two_losses_and_members_serve_their_files() {
    const LEN: u64 = 8 << 20;
    let mut family = Family::of(Cluster::new(5, &["uptime-hint=0.5"]), 5, &[]);
    family.cluster[4].stop();
    family.write(0, "film", noise("film", LEN as usize));
    (0..4).for_each(|member| _ = family.sync(member));
    family.cluster[4].start();
    family.sync(4);
    wait_until("the rows are few", || {
        family.cluster.nodes.iter().map(|it| it.used()).sum::<u64>() < LEN * 23 / 10
    });
    wait_until("they survive two losses", || family.shown(0)["losses"] == 2);

    // Two members have too few rows between them.
    family.folder(1, "pause");
    family.write(0, "more", noise("more", 1 << 20));
    family.sync(0);
    (2..5).for_each(|member| family.cluster[member].stop());
    family.folder(1, "resume");
    assert_eq!(family.agree().len(), 2);
}

#[test]
fn an_insertion_sends_a_chunk_or_two_and_a_move_no_content() {
    // Far above its target, so that no holder adds rows meanwhile.
    let family = Family::of(Cluster::new(5, &["uptime-hint=0.99"]), 2, &[]);
    let mut bytes = noise("large", 32 << 20);
    let sent_for = |change: &dyn Fn()| {
        let before = family.sent();
        change();
        family.agree();
        wait_until("it is safe", || family.shown(0)["state"] == "safe");
        family.sent() - before
    };
    let whole = sent_for(&|| family.write(0, "films/large", &bytes));
    bytes.insert(10 << 20, 7);
    let edit = sent_for(&|| family.write(0, "films/large", &bytes));
    assert!(edit < whole / 6, "{edit} of {whole}");
    let inode = |path| family.path(1, path).metadata().unwrap().ino();
    let old = inode("films/large");
    assert!(sent_for(&|| family.rename(0, "films", "videos")) < whole / 30);
    assert!(family.tree(1)["videos/large"] == bytes && inode("videos/large") == old);
}

#[test]
fn joining_merges_what_is_there_and_deletes_nothing() {
    let family = Family::new((1, 3), &["same", "differs", "theirs"]);
    family.share(&["--with", "node1"]);
    ["same", "mine"].iter().for_each(|path| family.write(1, path, path));
    family.write(1, "differs", "here");
    family.join(1, &[]);
    family.agree();
    assert_eq!(
        family.texts(0),
        ["differs", "differs (conflict, node1)=here", "mine", "same", "theirs"]
    );
}

#[test]
fn a_git_repository_arrives_sound() {
    let family = Family::new((2, 3), &["README", "src/main.rs"]);
    let git = |member, line: &str| {
        let mut git = std::process::Command::new("git");
        git.args(["-c", "user.name=A", "-c", "user.email=a@example.org", "-C", family.top(member)]);
        let output = git.args(line.split(' ')).output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    for line in ["init -q", "add .", "commit -qm one"] {
        git(0, line);
    }
    family.agree();
    family.write(1, "README", "two");
    for line in ["commit -qam two", "gc -q"] {
        git(1, line);
    }
    family.sync(1);
    family.agree();
    assert_eq!(
        ["fsck --strict", "status --short", "log --format=%s"].map(|line| git(0, line)),
        ["", "", "two\none\n"]
    );
}
