//! A command belongs to its caller, although the node does the work.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::cluster::{Cluster, Node, binary, list, text, wait_until};
use crate::folders::{describe, set_mode};
use crate::hazards::{confine, is_confined};
use crate::search::write;

impl Cluster {
    /// Runs a script in the test's folder, where `nines` calls the founder. Gives what it printed.
    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        let script = format!(r#"nines() {{ "$0" "$@"; }}; set -e; {script}"#);
        let mut shell = Command::new("bash");
        shell.args(["-c", &script]).arg(binary()).env("NINES_HOME", &self[0].home);
        let done = shell.current_dir(self.path("")).stdin(Stdio::null()).output().unwrap();
        assert!(done.status.success(), "{script}: {}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8(done.stdout).unwrap().trim().into()
    }
}

impl Node {
    pub(crate) fn received(&self) -> u64 {
        self.json(&["status"])["traffic"]["received"].as_u64().unwrap()
    }

    fn begin(&self, args: &[&str]) -> Child {
        self.command(args).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
    }
}

fn last_words(command: Child) -> String {
    String::from_utf8(command.wait_with_output().unwrap().stderr).unwrap()
}

/// Gives what the command said. One that was started with Ctrl-C ignored is killed, and says nothing.
fn interrupt(mut command: Child) -> Option<String> {
    let own = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = own.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored =
        ignored.is_some_and(|mask| u64::from_str_radix(mask.trim(), 16).unwrap() & 2 != 0);
    let signal = if ignored { Signal::KILL } else { Signal::INT };
    kill_process(Pid::from_child(&command), signal).unwrap();
    assert_eq!(command.wait().unwrap().signal(), Some(signal.as_raw()));
    (!ignored).then(|| last_words(command))
}

#[test]
fn the_callers_umask_counts_for_what_is_fetched_and_not_for_a_restore() {
    let cluster = Cluster::new(1, &[]);
    set_mode(write(&cluster, "tree/file", "text").as_ref(), 0o666);
    set_mode(&cluster.path("tree"), 0o777);
    let (file, folder) = (cluster.link("tree/file", &[]), cluster.link("tree", &[]));
    cluster.shell(&format!(
        "nines backup tree; umask 002; nines fetch {file} -o open; umask 077; nines fetch {file} -o shut
         nines fetch {folder} -o fetched; nines restore latest -o restored; umask 0; nines fetch {file} -o shut --force"
    ));
    let modes = ["open", "shut", "fetched", "fetched/file", "restored", "restored/file"]
        .map(|name| cluster.path(name).metadata().unwrap().mode() & 0o777);
    assert_eq!(modes, [0o664, 0o600, 0o700, 0o600, 0o777, 0o666]);
}

#[test]
fn the_callers_descriptors_and_folder_are_the_ones_that_count() {
    let cluster = Cluster::new(1, &[]);
    write(&cluster, "in/file", "text");
    for publish in
        ["<(cat in/file)", "/dev/stdin < in/file", "/dev/fd/7 7< in/file", "in/../in/file"]
    {
        let link = cluster.shell(&format!("nines publish {publish}"));
        assert_eq!(
            cluster.shell(&format!("nines fetch {link} -o /dev/stdout")),
            "text",
            "{publish}"
        );
    }
    let link = cluster.link("in/file", &[]);
    cluster.shell(&format!(
        "echo head > log; ln -s /dev/fd/7 seven; nines fetch {link} -o seven 7>> log"
    ));
    assert_eq!(cluster.read("log"), "head\ntext");
    assert_eq!(
        cluster.shell(&format!("exec 3>&1; nines fetch {link} -o >(cat >&3) > /dev/null")),
        "text"
    );
    cluster.shell(&format!(
        "nines fetch {link} -o /dev/fd/7/first 7< in; nines backup /dev/fd/7 7< in"
    ));
    assert_eq!(cluster.listing("in"), ["file", "first"]);
    assert!(text(&cluster[0].json(&["snapshots"])[0]["path"]).ends_with("/in"));
}

#[test]
fn a_caller_that_sees_another_folder_than_the_node_is_refused() {
    confine(|| {
        if !is_confined() {
            return eprintln!("skipped: it needs a mount namespace");
        }
        let cluster = Cluster::new(1, &[]);
        write(&cluster, "tree/new", "new");
        write(&cluster, "view/old/mine", "the caller cannot see this");
        let script = format!(
            "mount -t tmpfs own view; $0 fetch {} -o view/old --force",
            cluster.link("tree", &[])
        );
        let said = cluster.shell(&format!(r#"unshare -m sh -c '{script}' "$0" 2>&1 || true"#));
        assert!(
            said.contains("another folder") && cluster.listing("view/old") == ["mine"],
            "{said}"
        );
    });
}

#[test]
fn an_interrupted_restore_or_folder_fetch_stops_in_the_node_and_goes_on_from_there() {
    const LEN: u64 = 40_000_000;
    let mut cluster = Cluster::new(2, &[]);
    for nth in 0..80 {
        cluster.file(&format!("tree/{}/{nth}", nth / 10), LEN as usize / 80);
    }
    cluster[0].json(&["backup", &cluster.name("tree"), "--wait"]);
    let link = cluster.link("tree", &["--in-place", "--wait"]);
    wait_until("only the holder has them", || cluster[0].files("staged").is_empty());
    for (command, subject, kills_node) in [("restore", "latest", false), ("fetch", &link, true)] {
        fs::create_dir(cluster.path(command)).unwrap();
        let out = cluster.path(command).join("out");
        let args = [command, subject, "-o", out.to_str().unwrap()];
        cluster[0].json(&["config", "set", "download-limit", "4MB"]);
        let first = cluster[0].begin(&args);
        let staged = |name: &str| {
            let hidden = cluster.listing(command).into_iter().next().unwrap_or_default();
            fs::read(cluster.path(command).join(hidden).join(name)).unwrap_or_default()
        };
        wait_until("half is written", || staged("new/4/40").len() as u64 == LEN / 80);
        // From here it cannot end, however slow this test is. One that went on in the node after
        // Ctrl-C would hold the destination.
        cluster[0].json(&["config", "set", "download-limit", "10kB"]);
        if kills_node {
            // A checkpoint counts pieces from its byte 33, and each of these files is one.
            wait_until("that is durable", || staged("checkpoint").get(33) > Some(&40));
            cluster[0].kill();
            assert!(last_words(first).contains("stopped"));
            cluster[0].start();
            cluster.converge();
        } else {
            assert!(interrupt(first).is_none_or(|said| said.contains("goes on from here")));
        }
        assert!(!out.exists());
        let before = cluster[0].received();
        cluster[0].json(&["config", "set", "download-limit", "none"]);
        cluster[0].json(&args);
        assert!(
            cluster[0].received() - before < LEN * 7 / 10,
            "{}",
            cluster[0].received() - before
        );
        assert_eq!(
            (describe(&out), cluster.listing(command).len()),
            (describe(&cluster.path("tree")), 1)
        );
    }
}

#[test]
fn a_waiting_command_says_what_goes_on_without_it_or_what_overtook_it() {
    let cluster = Cluster::new(2, &[]);
    cluster[0].json(&["config", "set", "upload-limit", "10kB"]);
    let (file, folder) = (cluster.file("tree/file", 3_000_000), cluster.name("tree"));
    let listed = |what: &str, key: &str| {
        wait_until("it is listed", || !list(&cluster[0].json(&[what])).is_empty());
        text(&cluster[0].json(&[what])[0][key])
    };
    for (args, (what, key), undo) in [
        (["publish", &file], ("list", "link"), "unpublish"),
        (["publish", &folder], ("list", "link"), "unpublish"),
        (["backup", &folder], ("snapshots", "snapshot"), "forget"),
    ] {
        let waiting = cluster[0].begin(&[&args[..], &["--timeout=100s"]].concat());
        cluster[0].json(&[undo, &listed(what, key)]);
        let said = last_words(waiting);
        assert!(
            said.contains("withdrawn by another command") && !said.contains("catalog"),
            "{said}"
        );
    }
    let waiting = cluster[0].begin(&["publish", &file, "--wait"]);
    listed("list", "link");
    assert!(interrupt(waiting).is_none_or(|said| said.contains("Interrupted")));
    assert_eq!(list(&cluster[0].json(&["list"])).len(), 1);
}

#[test]
fn commands_say_so_when_the_node_is_suspended_and_it_does_not_run_them_later() {
    let cluster = Cluster::new(2, &[]);
    cluster[0].json(&["config", "set", "upload-limit", "10kB"]);
    let under_way = cluster[0].begin(&["publish", &cluster.file("file", 3_000_000), "--wait"]);
    wait_until("it is listed", || !list(&cluster[0].json(&["list"])).is_empty());
    let link = text(&cluster[0].json(&["list"])[0]["link"]);
    cluster[0].signal(Signal::STOP);
    let doctor = cluster[0].command(&["doctor"]).stdout(Stdio::piped()).spawn().unwrap();
    let commands =
        [&["status"][..], &["stop"], &["unpublish", &link]].map(|it| cluster[0].begin(it));
    for mut command in commands.into_iter().chain([under_way]) {
        wait_until("the command ends", || command.try_wait().unwrap().is_some());
        let said = last_words(command);
        assert!(said.contains("does not answer"), "{said}");
    }
    let found = doctor.wait_with_output().unwrap();
    assert!(
        !found.status.success()
            && String::from_utf8(found.stdout).unwrap().contains("does not answer")
    );
    cluster[0].signal(Signal::CONT);
    assert_eq!(cluster[0].json(&["list"])[0]["link"], *link);
}
