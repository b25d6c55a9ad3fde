//! Nodes on a read-only disk, in a noisy environment, or with an address that is not to be had.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use rustix::fs::{FileType, Mode};
use serde_json::{Value, json};

use crate::cluster::{Cluster, Node, list, text, wait_until};
use crate::commands::Background;
use crate::hazards::{confine, is_confined};

fn warns(node: &Node, words: &str) -> bool {
    list(&node.json(&["status"])["warnings"]).iter().any(|warning| text(warning).contains(words))
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} failed");
}

/// Without mounts of the test's own, permissions stand in.
fn set_read_only(node: &Node, read_only: bool) {
    match (is_confined(), read_only) {
        (true, true) => run(Command::new("mount").args(["-Bo", "ro"]).args([&node.home; 2])),
        (true, false) => run(Command::new("umount").arg("-l").arg(&node.home)),
        (false, _) => {
            let mode = if read_only { "u-w" } else { "u+w" };
            run(Command::new("chmod").args(["-R", mode]).arg(node.home.join("store")))
        }
    }
}

#[test]
fn a_holder_whose_disk_turns_read_only_serves_on_and_warns() {
    confine(|| {
        if !is_confined() && rustix::process::geteuid().is_root() {
            return eprintln!("skipped: permissions do not bind root, and it may not mount");
        }
        let mut cluster = Cluster::new(2, &[]);
        let kept = cluster[0].publish(&cluster.file("kept", 1_000_000));
        let reader = cluster.add(&["quota=0"]);
        cluster.converge();
        set_read_only(&cluster[1], true);

        cluster[0].kill();
        cluster[reader].fetches(&kept);
        assert_eq!(cluster[1].json(&["verify"])["damaged"], 0);
        assert!(warns(&cluster[1], "cannot be written"));
        wait_until("the others see that it has no room", || {
            let is_full = |it: &Value| it["member"] == *cluster[1].id && it["quota"] == it["used"];
            list(&cluster[reader].json(&["members"])).iter().any(is_full)
        });

        let new = cluster[reader].json(&["publish", &cluster.file("new", 100_000)]);
        set_read_only(&cluster[1], false);
        wait_until("it takes rows again", || cluster[1].fragment(&new).exists());
        assert!(!warns(&cluster[1], "cannot be written"));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_warning_from_the_started_node_stops_neither_init_nor_join_nor_start() {
    let cluster = Cluster::new(1, &[]);
    let invite = cluster[0].invite(&[]);
    for entrance in [&["init"][..], &["join", &invite]] {
        let node = cluster.blank();
        let _background = Background(&node);
        let noisily = |args: &[&str]| {
            let mut command = node.command(args);
            command.env("LD_PRELOAD", cluster.path("gone.so"));
            let mut running = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            wait_until("the command ends", || running.try_wait().unwrap().is_some());
            running.wait().unwrap().success()
        };
        assert!(noisily(&[entrance, &["--listen=127.0.0.1:0", "--set=web=off"]].concat()));
        assert_eq!(node.json(&["stop"])["stopped"], true);
        assert!(noisily(&["start"]));
        assert_eq!(node.json(&["stop"])["stopped"], true);
        fs::write(node.home.join("config.toml"), "qouta = 1").unwrap();
        assert!(!noisily(&["start"]));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn the_phrase_is_shown_even_if_the_node_hangs_as_it_starts() {
    let cluster = Cluster::new(0, &[]);
    let node = cluster.blank();
    let _background = Background(&node);
    // The node reads this file as it starts, and a pipe keeps it waiting.
    let pipe = node.home.join("uptime");
    fs::create_dir(&node.home).unwrap();
    rustix::fs::mknodat(rustix::fs::CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let mut init = node.command(&["init", "--json", "--listen=127.0.0.1:0", "--set=web=off"]);
    let mut init = init.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(init.stdout.take().unwrap()).lines();
    let shown = std::thread::spawn(move || lines.next().unwrap().unwrap());
    let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        wait_until("the phrase is shown", || shown.is_finished())
    }));
    // It is gone before the node reads it again.
    let opened = fs::File::create(&pipe).unwrap();
    fs::remove_file(&pipe).unwrap();
    drop(opened);
    assert!(init.wait().unwrap().success() && waited.is_ok());
    let shown: Value = serde_json::from_str(&shown.join().unwrap()).unwrap();
    assert_eq!(node.json(&["phrase"])["recovery_phrase"], shown["recovery_phrase"]);
}

#[test]
fn the_phrase_can_be_shown_again_whether_or_not_the_node_runs() {
    let mut cluster = Cluster::new(1, &[]);
    let phrase = json!({ "recovery_phrase": cluster[0].phrase });
    assert_eq!(cluster[0].json(&["phrase"]), phrase);
    cluster[0].stop();
    assert_eq!(cluster[0].json(&["phrase"]), phrase);
    cluster.blank().refuses(&["phrase"], 1, "nines init");
    assert_eq!(cluster[0].home.join("key").metadata().unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn listen_moves_to_other_addresses_on_the_same_port() {
    confine(|| {
        if !is_confined() {
            return eprintln!("skipped: only a network of the test's own may be listened on");
        }
        let cluster = Cluster::new(2, &["quota=0"]);
        let port = cluster[0].address().rsplit_once(':').unwrap().1.to_owned();
        for ip in ["0.0.0.0", "[::]", "127.0.0.2", "[::]", "127.0.0.1"] {
            cluster[0].json(&["config", "set", "listen", &format!("{ip}:{port}")]);
            assert!(cluster[0].address().ends_with(&port));
            assert!(UdpSocket::bind(cluster[0].address()).is_err(), "the port is not shared");
        }
        assert_eq!(cluster[0].address(), format!("127.0.0.1:{port}"));
        wait_until("the wider addresses are given up", || {
            UdpSocket::bind(format!("127.0.0.3:{port}")).is_ok()
        });
        let file = cluster[0].json(&["publish", &cluster.file("file", 10)]);
        cluster[1].wait_for_state(&file, "limited");
        cluster[1].fetches(&file);

        // What another program has is still refused, and the node stays where it is.
        let _squatter = UdpSocket::bind(format!("127.0.0.3:{port}")).unwrap();
        cluster[0].refuses(&["config", "set", "listen", &format!("0.0.0.0:{port}")], 1, "in use");
        cluster[1].fetches(&file);
    });
}

#[test]
fn a_node_keeps_trying_an_address_that_is_not_up() {
    confine(|| {
        if !is_confined() {
            return eprintln!("skipped: only a network of the test's own may get an address");
        }
        let address = |verb, ip| run(Command::new("ip").args(["address", verb, ip, "dev", "lo"]));
        let mut cluster = Cluster::new(0, &[]);
        cluster.add(&["listen=192.0.2.1:9990"]);
        assert!(warns(&cluster[0], "192.0.2.1:9990"));
        address("add", "192.0.2.1/32");
        wait_until("the node listens there", || cluster[0].address() == "192.0.2.1:9990");
        assert!(!warns(&cluster[0], "192.0.2.1"));

        cluster[0].json(&["config", "set", "listen", "192.0.2.2:9990"]);
        assert!(warns(&cluster[0], "192.0.2.2:9990"));
        cluster[0].stop();
        cluster[0].start();
        assert_eq!(cluster[0].json(&["config", "get", "listen"]), "192.0.2.2:9990");
        address("add", "192.0.2.2/32");
        wait_until("its record has the address", || {
            cluster[0].json(&["members"])[0]["addresses"] == json!(["192.0.2.2:9990"])
        });
        cluster.add(&["listen=192.0.2.1:0"]);
        cluster.converge();
    });
}
