//! The command line: starting and stopping, settings, and what it says when something is wrong.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::cluster::{Cluster, Node, binary, text};

/// Stops a background node, also when the test fails.
pub(crate) struct Background<'a>(pub(crate) &'a Node);

impl Drop for Background<'_> {
    fn drop(&mut self) {
        self.0.attempt(&["stop"]);
    }
}

#[test]
fn a_background_node_starts_stops_and_keeps_its_port_at_any_path_length() {
    let cluster = Cluster::new(0, &[]);
    let mut node = cluster.blank();
    node.home = cluster.path(&"long/".repeat(60));
    let _background = Background(&node);
    node.refuses(&["status"], 1, "nines init");
    let founded =
        node.json(&["init", "--listen", "127.0.0.1:0", "--name", "ada", "--quota", "2 GiB"]);
    assert_eq!(text(&founded["recovery_phrase"]).split(' ').count(), 12);
    let status = node.json(&["status"]);
    assert_eq!(
        (&status["member"], &status["name"], &status["store"]["quota"]),
        (&founded["member"], &"ada".into(), &(2u64 << 30).into())
    );
    for private in ["node.sock", "key", ""] {
        assert_eq!(
            node.home.join(private).metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{private}"
        );
    }
    node.refuses(&["init"], 1, "already belongs to a member");
    node.refuses(&["run"], 1, "already running");
    cluster.blank().refuses(&["init", "--listen", &text(&status["listen"])], 1, "cannot listen");

    node.json(&["stop"]);
    for args in [&["status"][..], &["members"], &["publish", "/"], &["invite"]] {
        node.refuses(args, 1, "start it with `nines start`");
    }
    assert_eq!(node.json(&["start"])["listen"], status["listen"]);
}

#[test]
fn mistakes_get_messages_that_say_what_to_do() {
    let cluster = Cluster::new(1, &[]);
    let (node, path) = (&cluster[0], cluster.file("here", 100));
    let link = text(&node.json(&["publish", &path])["link"]);
    node.refuses(&["publish", cluster.path("absent").to_str().unwrap()], 1, "check the path");
    node.refuses(&["publish", node.home.join("key").to_str().unwrap()], 1, "this node's keys");
    node.refuses(&["publish", &path, "--target", "0"], 2, "target must be");
    node.refuses(&["fetch", "https://example.org/file"], 1, "a link starts with");
    node.refuses(&["fetch", &link[..link.len() - 1]], 1, "mistyped or cut");
    node.refuses(&["fetch", &"0".repeat(64)], 3, "knows of");
    node.refuses(
        &["fetch", &link, "-o", cluster.path("no/folder").to_str().unwrap()],
        1,
        "check the path",
    );
    node.refuses(&["unpublish", &"0".repeat(64)], 1, "nines list");
    node.refuses(&["fetch"], 2, "<LINK>");

    let taken = cluster.file("taken", 7);
    node.refuses(&["fetch", &link, "-o", &taken], 1, "--force");
    assert_eq!(std::fs::read(&taken).unwrap().len(), 7);
    node.json(&["fetch", &link, "-o", &taken, "--force"]);
    assert_eq!(std::fs::read(&taken).unwrap(), std::fs::read(&path).unwrap());
}

#[test]
fn settings_work_whether_or_not_the_node_runs() {
    let mut cluster = Cluster::new(2, &[]);
    cluster[0].json(&["config", "set", "quota", "500MB"]);
    assert_eq!(cluster[0].json(&["status"])["store"]["quota"], 500_000_000);
    cluster[0].refuses(&["config", "set", "qouta", "1GB"], 1, "did you mean `quota`");
    cluster[0].refuses(&["config", "set", "uptime-hint", "1.5"], 1, "from 0 to 1");

    cluster[0].stop();
    cluster[0].json(&["config", "set", "uptime-hint", "75%"]);
    cluster[0].json(&["config", "set", "policy", "classic"]);
    assert_eq!(cluster[0].json(&["config", "get"])["uptime-hint"], 0.75);
    cluster[0].start();
    crate::cluster::wait_until("the setting has spread", || {
        cluster[1].json(&["config", "get", "policy"]) == "classic"
    });

    cluster[1].json(&["config", "set", "listen", "127.0.0.2:0"]);
    cluster[0].fetches(&cluster[1].json(&["publish", &cluster.file("moved", 10)]));
}

#[test]
fn config_toml_reads_the_same_however_it_was_saved_and_a_typo_gets_its_line() {
    let mut cluster = Cluster::new(1, &[]);
    cluster[0].stop();
    let (node, plain) = (&cluster[0], "# mine\nname = \"Zoë\"\nquota = 1000\n");
    let windows = plain.replace('\n', "\r\n");
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{windows}").encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for saved in [
        format!("\u{feff}{plain}").into(),
        windows.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        std::fs::write(node.home.join("config.toml"), saved).unwrap();
        let settings = node.json(&["config", "get"]);
        assert_eq!((&settings["name"], &settings["quota"]), (&"Zoë".into(), &1000.into()));
    }
    std::fs::write(node.home.join("config.toml"), format!("{plain}gosip-interval = \"1s\"\n"))
        .unwrap();
    assert!(node.refuses(&["start"], 1, "line 4").contains("`gossip-interval`"));
}

#[test]
fn a_limit_in_bits_is_an_eighth_and_a_value_that_would_be_misread_is_refused() {
    let cluster = Cluster::new(1, &[]);
    let set = |value| cluster[0].json(&["config", "set", "upload-limit", value]);
    for bits in ["10Mb/s", "10 Mbit/s", "10Mbps", "10mbps", "10Mbit", "10Mb", "10000kb/s"] {
        assert_eq!(set(bits), 1_250_000, "{bits}");
    }
    for bytes in ["10mb", "10MB", "10 MB/s", "10MBps", "10M", "10M/s", "10000kB", "10000000"] {
        assert_eq!(set(bytes), 10_000_000, "{bytes}");
    }
    for (key, value, words) in [
        ("upload-limit", "56kb/s", "the lowest limit"),
        ("upload-limit", "0.5", "write a rate"),
        ("upload-limit", "0.0001kB", "the lowest limit"),
        ("upload-limit", "fast", "10Mbit/s"),
        ("quota", "1.000", "write a size"),
        ("quota", "1,5GB", "1.5GB"),
        ("quota", "-1", "write a size"),
        ("quota", "99999999999TB", "too large"),
        ("uptime-hint", "NaN", "from 0 to 1"),
        ("target", "NaN", "target"),
        ("scrub-interval", "99999999999999999999d", "write a duration"),
        ("advertise", "https://example.org:9990", "like example.org:9990"),
        ("advertise", "example.org:0", "like example.org:9990"),
    ] {
        cluster[0].refuses(&["config", "set", key, value], 1, words);
    }
}

#[test]
fn a_config_toml_that_the_first_release_took_still_starts_a_node() {
    let mut cluster = Cluster::new(1, &[]);
    cluster[0].stop();
    let old = "listen = '127.0.0.1:0'\nweb = 'off'\nquota = '99999999999TB'\n\
               upload-limit = '56kb/s'\ndownload-limit = '0.5B'\nadvertise = 'example.org:0'\n";
    std::fs::write(cluster[0].home.join("config.toml"), old).unwrap();
    cluster[0].start();
    cluster[0].json(&["config", "set", "name", "ada"]);
    assert_eq!(cluster[0].json(&["config", "get", "upload-limit"]), 10_000);
}

#[test]
fn an_empty_variable_is_no_setting_and_a_tilde_is_the_users_folder() {
    let cluster = Cluster::new(0, &[]);
    let (user, mut node) = (cluster.path("user"), cluster.blank());
    let complaint = |home: &str| {
        let mut command = Command::new(binary());
        command.arg("status").current_dir(cluster.path("")).env("HOME", &user);
        let done = command.env("XDG_DATA_HOME", "").env("NINES_HOME", home).output().unwrap();
        String::from_utf8(done.stderr).unwrap()
    };
    assert!(complaint("").contains(&format!("no node in \"{}/", user.display())));
    assert!(complaint("~/n").contains(&format!("no node in {:?}", user.join("n"))));
    std::fs::create_dir_all(cluster.path("~/n")).unwrap();
    assert!(complaint("~/n").contains("/~/n"), "a home that is there stays in use");

    node.json(&["init", "--listen=127.0.0.1:0", "--set=web=off", "--no-start"]);
    for (filter, words) in [("", "is listening"), (" ", "is listening"), ("verbose", "is damaged")]
    {
        std::fs::write(node.home.join("nines.db"), [1; 4096]).unwrap();
        std::fs::write(node.log(), "").unwrap();
        node.start_with(&[("RUST_LOG", filter)]);
        node.stop();
        let _ = std::fs::remove_file(node.home.join("nines.db-wal"));
        assert!(std::fs::read_to_string(node.log()).unwrap().contains(words), "{filter:?}");
    }
}

#[test]
fn a_failure_is_reported_although_nobody_reads_the_results() {
    let cluster = Cluster::new(1, &[]);
    let (file, absent) = (cluster.file("file", 10), cluster.path("absent"));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut backup = cluster[0].command(&["backup", &file, absent.to_str().unwrap()]);
    assert_eq!(backup.stdout(writer).output().unwrap().status.code(), Some(1));
}
