//! What `fetch` and `restore` do, and never do, to what is at the destination.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, symlink};
use std::path::Path;
use std::process::Stdio;

use crate::cluster::{Cluster, Node, hash, text, wait_until};
use crate::folders::{describe, set_mode};
use crate::hazards::{confine, contents, is_confined, mount, pipe};
use crate::search::write;

impl Cluster {
    pub(crate) fn name(&self, name: &str) -> String {
        self.path(name).to_str().unwrap().to_owned()
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn link(&self, name: &str, flags: &[&str]) -> String {
        text(&self[0].json(&[&["publish", &self.name(name)], flags].concat())["link"])
    }

    pub(crate) fn listing(&self, name: &str) -> Vec<String> {
        let names = self.path(name).read_dir().unwrap().map(|it| it.unwrap().file_name());
        let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }
}

impl Node {
    /// Runs a command on a terminal. `meanwhile` is called at each question, and gives its answer.
    fn on_a_terminal(
        &self,
        args: &[&str],
        mut meanwhile: impl FnMut() -> &'static str,
    ) -> (bool, String) {
        use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&master).and(unlockpt(&master)).unwrap();
        let name = ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
        let end = || File::options().read(true).write(true).open(&name).unwrap();
        let mut child =
            self.command(args).stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();
        let (mut master, mut shown, mut byte) = (File::from(master), Vec::new(), [0]);
        while master.read_exact(&mut byte).is_ok() {
            shown.push(byte[0]);
            if shown.ends_with(b"[y/N]") {
                writeln!(master, "{}", meanwhile()).unwrap();
            }
        }
        (child.wait().unwrap().success(), String::from_utf8_lossy(&shown).into())
    }
}

#[test]
fn a_file_never_replaces_a_folder_and_the_advice_is_into() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "docs/note", "new");
    write(&cluster, "inbox/keep", "mine");
    cluster[0].json(&["backup", &cluster.name("docs")]);
    let (public, private) =
        (cluster.link("docs/note", &[]), cluster.link("docs/note", &["--private"]));
    let part = cluster.link("docs", &[]) + "/note";
    symlink("inbox", cluster.path("detour")).unwrap();
    for (command, subject) in
        [("fetch", &*public), ("fetch", &private), ("fetch", &part), ("restore", "latest/note")]
    {
        for place in ["inbox", "inbox/", "inbox/.", "detour", "absent/"] {
            let place = cluster.name(place);
            let said = cluster[0].refuses(&[command, subject, "-o", &place], 1, "--into");
            assert!(!said.contains("--force"), "{said}");
            cluster[0].refuses(&[command, subject, "-o", &place, "--force"], 2, "--into");
        }
        cluster[0].json(&[command, subject, "--into", &cluster.name("inbox")]);
        assert_eq!(cluster.listing("inbox"), ["keep", "note"]);
        fs::remove_file(cluster.path("inbox/note")).unwrap();
    }
}

#[test]
fn a_pipe_is_written_into_and_takes_no_folder() {
    let cluster = Cluster::new(1, &[]);
    let (file, path) = (cluster.file("in/file", 300_000), cluster.name("pipe"));
    pipe(path.as_ref());
    for flags in [&[][..], &["--force"]] {
        for link in [cluster.link("in/file", &[]), cluster.link("in", &["--private"]) + "/file"] {
            let reader = std::thread::spawn({
                let path = path.clone();
                move || fs::read(path).unwrap()
            });
            assert_eq!(
                cluster[0].json(&[&["fetch", &link, "-o", &path], flags].concat())["path"],
                *path
            );
            assert!(fs::metadata(&path).unwrap().file_type().is_fifo());
            assert!(reader.join().unwrap() == fs::read(&file).unwrap());
        }
    }
    let _reader = File::options().read(true).write(true).open(&path).unwrap();
    cluster[0].refuses(&["fetch", &cluster.link("in", &[]), "-o", &path, "--force"], 1, "one file");
}

#[test]
fn latest_is_the_destinations_own_snapshot_and_the_output_names_the_source() {
    let cluster = Cluster::new(1, &[]);
    for (folder, file) in [("letters", "l"), ("photos", "p")] {
        write(&cluster, &format!("{folder}/{file}"), file);
        write(&cluster, &format!("{folder}/both"), folder);
        cluster[0].json(&["backup", &cluster.name(folder)]);
    }
    symlink("letters", cluster.path("detour")).unwrap();
    let restore = |what: &str, flag: &str, to: &str| {
        let reply = cluster[0].json(&["restore", what, flag, &cluster.name(to), "--force"]);
        Path::new(&text(&reply["source"])).file_name().unwrap().to_owned()
    };
    for (what, flag, to) in [
        ("latest", "-o", "letters"),
        ("latest", "-o", "detour/"),
        ("latest", "--into", "letters"),
        ("latest/both", "-o", "letters/both"),
        ("latest/both", "--into", "detour"),
    ] {
        write(&cluster, "letters/both", "edited");
        assert_eq!(restore(what, flag, to), "letters");
        assert_eq!(
            (cluster.listing("letters").join(" "), cluster.read("letters/both")),
            ("both l".into(), "letters".into())
        );
    }
    fs::remove_dir_all(cluster.path("letters")).unwrap();
    assert_eq!(restore("latest", "-o", "letters"), "letters");
    assert_eq!(restore("latest", "-o", "elsewhere"), "photos");
    let said = cluster[0].command(&["restore", "latest", "-o", &cluster.name("more")]).output();
    assert!(String::from_utf8(said.unwrap().stdout).unwrap().contains("/photos, taken"));
}

#[test]
fn an_empty_folder_or_disk_is_filled_and_stays_the_folder_that_it_was() {
    confine(|| {
        let cluster = Cluster::new(1, &[]);
        write(&cluster, "tree/sub/a", "a");
        cluster[0].json(&["backup", &cluster.name("tree")]);
        let (tree, link) = (contents(&cluster.path("tree")), cluster.link("tree", &[]));
        for (name, command) in [("folder", ["fetch", &link]), ("disk", ["restore", "latest"])] {
            let place = cluster.path(name);
            fs::create_dir(&place).unwrap();
            if name == "disk" && is_confined() {
                mount(&place);
                fs::create_dir(place.join("lost+found")).unwrap();
            }
            set_mode(&place, 0o750);
            let before = place.metadata().unwrap();
            let (place, names) = (cluster.name(name), cluster.listing(name));
            cluster[0].json(&[&command[..], &["-o", &place]].concat());
            let after = fs::metadata(&place).unwrap();
            assert_eq!((after.ino(), after.mode()), (before.ino(), before.mode()));
            assert_eq!(contents(place.as_ref()), tree);

            write(&cluster, &format!("{name}/extra"), "mine");
            cluster[0].refuses(&[&command[..], &["-o", &place]].concat(), 1, "--into");
            let mut force = cluster[0].command(&[&command[..], &["-o", ".", "--force"]].concat());
            assert!(force.current_dir(&place).output().unwrap().status.success());
            assert_eq!(
                fs::metadata(&place).unwrap().ino(),
                before.ino(),
                "a shell in it is not stranded"
            );
            assert_eq!(cluster.listing(name), [names, vec!["sub".into()]].concat());
        }
        if is_confined() {
            fs::create_dir(cluster.path("folder/below")).unwrap();
            mount(&cluster.path("folder/below"));
            write(&cluster, "folder/below/other", "on another disk");
            cluster[0].refuses(
                &["fetch", &link, "-o", &cluster.name("folder"), "--force"],
                1,
                "mounted",
            );
            assert_eq!(cluster.listing("folder/below"), ["other"]);
        }
    });
}

#[test]
fn into_adds_what_is_missing_fetches_nothing_that_is_there_and_deletes_nothing() {
    let cluster = Cluster::new(2, &[]);
    let large = cluster.file("work/large", 5_000_000);
    for name in ["edited", "gone/file", "now a folder", "now a link/file"] {
        write(&cluster, &format!("work/{name}"), "then");
    }
    cluster[0].json(&["backup", &cluster.name("work"), "--wait"]);
    wait_until("only the holder has it", || cluster[0].files("staged").is_empty());
    for name in ["gone", "now a link"] {
        fs::remove_dir_all(cluster.path("work").join(name)).unwrap();
    }
    fs::remove_file(cluster.path("work/now a folder")).unwrap();
    for name in ["work/edited", "work/since", "work/now a folder/file", "outside/other"] {
        write(&cluster, name, "mine");
    }
    symlink("../outside", cluster.path("work/now a link")).unwrap();
    let (inode, before) = (fs::metadata(&large).unwrap().ino(), cluster[0].received());

    let into = ["restore", "latest", "--into", &cluster.name("work")];
    let said = cluster[0].refuses(&into, 1, "3 of the paths");
    assert!(
        ["edited", "now a folder", "now a link"].iter().all(|name| said.contains(name)),
        "{said}"
    );
    assert_eq!([cluster.read("work/gone/file"), cluster.read("work/edited")], ["then", "mine"]);
    cluster[0].refuses(&[&into[..], &["--force"]].concat(), 1, "2 of the paths");
    assert_eq!(
        ["edited", "since", "now a folder/file"].map(|it| cluster.read(&format!("work/{it}"))),
        ["then", "mine", "mine"]
    );
    assert_eq!((cluster.listing("outside").len(), cluster.listing("work").len()), (1, 6));
    assert_eq!(fs::metadata(&large).unwrap().ino(), inode);
    assert!(cluster[0].received() - before < 4_000_000);

    let link = cluster.link("work/gone", &[]);
    for _ in 0..2 {
        cluster[0].json(&["fetch", &link, "--into", &cluster.name("outside")]);
        assert_eq!(
            (cluster.listing("outside").join(" "), cluster.read("outside/gone/file")),
            ("gone other".into(), "then".into())
        );
    }
    cluster[0].refuses(&["fetch", &link, "--into", &cluster.name("absent")], 1, "check the path");
}

#[test]
fn on_a_terminal_force_says_what_goes_and_asks_again_if_that_changes() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "new/both", "new");
    write(&cluster, "old/both", "old");
    write(&cluster, "old/only \x1b[2J here", "old");
    let args = ["fetch", &cluster.link("new", &[]), "-o", &cluster.name("old"), "--force"];
    let before = describe(&cluster.path("old"));
    let (done, shown) = cluster[0].on_a_terminal(&args, || "");
    assert!(
        !done && shown.contains("deletes 1 file") && shown.contains("only \\u{1b}[2J here"),
        "{shown}"
    );
    assert!(shown.contains("overwrites 1 file") && describe(&cluster.path("old")) == before);

    let (done, shown) = cluster[0].on_a_terminal(&args, || {
        write(&cluster, "old/saved meanwhile", "old");
        "y"
    });
    assert!(
        done && shown.matches("[y/N]").count() == 2 && shown.contains("saved meanwhile"),
        "{shown}"
    );
    assert_eq!(cluster.listing("old"), ["both"]);
}

#[test]
fn force_keeps_a_folder_that_gains_a_file_during_the_fetch() {
    let cluster = Cluster::new(2, &["quota=0"]);
    cluster.file("new/large", 8_000_000);
    write(&cluster, "place/old/first", "old");
    let link = cluster.link("new", &[]);
    cluster[1].json(&["config", "set", "download-limit", "100kB"]);
    let mut fetch =
        cluster[1].command(&["fetch", &link, "-o", &cluster.name("place/old"), "--force"]);
    let fetch = fetch.stderr(Stdio::piped()).spawn().unwrap();
    wait_until("it has begun", || cluster.listing("place").len() == 2);
    write(&cluster, "place/old/second", "saved meanwhile");
    cluster[1].json(&["config", "set", "download-limit", "none"]);
    let said = String::from_utf8(fetch.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("kept as it was"), "{said}");
    assert_eq!(cluster.listing("place/old"), ["first", "second"]);
}

#[test]
fn into_goes_no_deeper_when_it_is_repeated() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "proj/proj/main", "");
    fs::create_dir_all(cluster.path("copy/proj")).unwrap();
    for _ in 0..2 {
        cluster[0].json(&[
            "fetch",
            &cluster.link("proj", &[]),
            "--into",
            &cluster.name("copy/proj"),
        ]);
        assert_eq!(contents(&cluster.path("copy/proj")), contents(&cluster.path("proj")));
    }
}

#[test]
fn what_is_fetched_stays_shut_to_all_who_were_shut_out_of_what_it_replaces() {
    let cluster = Cluster::new(1, &[]);
    set_mode(write(&cluster, "new/file", "new").as_ref(), 0o644);
    let (folder, private) = (cluster.link("new", &[]), cluster.link("new/file", &["--private"]));
    let mode = |name| cluster.path(name).metadata().unwrap().mode() & 0o777;
    for (link, flag, to) in [
        (&cluster.link("new/file", &[]), "-o", "old/new/file"),
        (&private, "-o", "old/new/file"),
        (&folder, "--into", "old"),
    ] {
        set_mode(write(&cluster, "old/new/file", "old").as_ref(), 0o600);
        cluster[0].json(&["fetch", link, flag, &cluster.name(to), "--force"]);
        assert_eq!((cluster.read("old/new/file"), mode("old/new/file")), ("new".into(), 0o600));
    }
    set_mode(&cluster.path("old"), 0o700);
    cluster[0].json(&["fetch", &folder, "-o", &cluster.name("old"), "--force"]);
    assert_eq!(mode("old"), 0o700);
}

#[test]
fn force_takes_nothing_from_a_working_folder_that_it_cannot_empty() {
    confine(|| {
        if !is_confined() {
            return eprintln!("skipped: there are no namespaces to mount in");
        }
        let cluster = Cluster::new(1, &[]);
        for name in ["new/file", "old/a", "old/busy", "old/c"] {
            write(&cluster, name, name);
        }
        cluster.shell("mount --bind old/c old/busy");
        let mut force =
            cluster[0].command(&["fetch", &cluster.link("new", &[]), "-o", ".", "--force"]);
        let said = force.current_dir(cluster.path("old")).output().unwrap().stderr;
        assert!(String::from_utf8(said).unwrap().contains("\"busy\""));
        assert_eq!(cluster.listing("old"), ["a", "busy", "c"]);
        cluster.shell("umount old/busy");
    });
}

#[test]
fn a_folder_that_cannot_be_read_counts_among_what_force_deletes() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "new/file", "");
    write(&cluster, "old/locked/file", "");
    set_mode(&cluster.path("old/locked"), 0);
    let args = ["fetch", &cluster.link("new", &[]), "-o", &cluster.name("old"), "--force"];
    let (done, shown) = cluster[0].on_a_terminal(&args, || "");
    set_mode(&cluster.path("old/locked"), 0o700);
    assert!(!done && shown.contains("deletes 1 file") && shown.contains("locked"), "{shown}");
}

#[test]
fn a_file_with_holes_keeps_them_in_the_home_and_when_fetched() {
    let cluster = Cluster::new(2, &["quota=0"]);
    let image = File::create(cluster.path("image")).unwrap();
    image.write_all_at(b"middle", 20 << 20).and(image.set_len(40 << 20)).unwrap();
    let file = cluster[0].json(&["publish", &cluster.name("image")]);
    cluster[1].json(&["fetch", &text(&file["link"]), "--hoard", "-o", &cluster.name("out")]);
    let hoarded = [0, 1].map(|node| cluster[node].files("hoard").remove(0));
    for copy in hoarded.iter().chain([&cluster.path("out")]) {
        assert_eq!(hash(copy), file["id"]);
        assert!(copy.metadata().unwrap().blocks() < 1000, "{copy:?}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn nobody_gains_access_by_a_list_that_is_lost_or_inherited() {
    /// The owner and user 4321 may read and write. The group and the others may not.
    fn set_list(path: &Path, kind: &str) -> bool {
        let entries = [(1u16, 6u16, !0), (2, 6, 4321u32), (4, 0, !0), (16, 6, !0), (32, 0, !0)];
        let entries = entries.map(|(tag, rights, id)| {
            [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
        });
        let list = [vec![2, 0, 0, 0], entries.concat()].concat();
        rustix::fs::setxattr(
            path,
            format!("system.posix_acl_{kind}"),
            &list,
            rustix::fs::XattrFlags::empty(),
        )
        .is_ok()
    }
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "shared/other", "");
    set_mode(write(&cluster, "pay/plain", "").as_ref(), 0o640);
    if !set_list(write(&cluster, "pay/listed", "").as_ref(), "access") {
        return eprintln!("skipped: this file system has no access lists");
    }
    set_list(&cluster.path("shared"), "default");
    cluster[0].json(&["backup", &cluster.name("pay")]);
    cluster[0].json(&["restore", "latest", "-o", &cluster.name("shared/out")]);
    let published = cluster[0].json(&["publish", &cluster.name("pay"), "--private"]);
    assert!(published["notes"].to_string().contains("listed"));
    cluster[0].json(&["fetch", &text(&published["link"]), "-o", &cluster.name("fetched")]);
    let copies = [
        ("shared/out/listed", 0o660, true),
        ("shared/out/plain", 0o640, false),
        ("fetched/listed", 0o600, false),
    ];
    for (name, mode, has_list) in copies {
        let path = cluster.path(name);
        assert_eq!(path.metadata().unwrap().mode() & 0o777, mode);
        let list = rustix::fs::getxattr(&path, "system.posix_acl_access", &mut [0; 99][..]);
        assert_eq!(list.is_ok(), has_list);
    }
}
