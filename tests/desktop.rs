//! `doctor`, and `service` and `web` with stand-ins for the service manager and the browser.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::Value;

use crate::cluster::{Cluster, Node, binary, list, text, wait_until};

/// The exit code, and what `doctor` says of one check as `level: found -> advice` lines.
fn doctor(node: &Node, check: &str) -> (i32, String) {
    let (code, findings, _) = node.attempt(&["doctor"]);
    let line =
        |it: &Value| format!("{}: {} -> {}\n", text(&it["level"]), it["found"], it["advice"]);
    (code, list(&findings).iter().filter(|it| it["check"] == check).map(line).collect())
}

#[test]
fn doctor_names_each_trouble_and_what_to_do() {
    let mut cluster = Cluster::new(2, &[]);
    let finds = |node: &Node, check: &str, code: i32, words: &[&str]| {
        let (actual, said) = doctor(node, check);
        assert!(actual == code && words.iter().all(|it| said.contains(it)), "{actual}: {said}");
    };
    finds(&cluster.blank(), "home", 1, &["problem", "nines init"]);
    finds(&cluster[0], "members", 0, &["ok", "1 of the 1"]);
    finds(&cluster[0], "clock", 0, &["ok", "agrees"]);
    finds(&cluster[0], "worker", 0, &["ok", "replicator: ", "scrub: "]);

    fs::set_permissions(&cluster[0].home, fs::Permissions::from_mode(0o755)).unwrap();
    finds(&cluster[0], "home", 0, &["warning", "chmod 700"]);
    cluster[0].json(&["config", "set", "quota", "900PB"]);
    finds(&cluster[0], "disk", 0, &["warning", "config set quota"]);

    let listen = text(&cluster[1].json(&["status"])["listen"]);
    cluster[1].stop();
    finds(&cluster[0], "members", 1, &["problem", "firewall", "node1"]);
    finds(&cluster[1], "node", 1, &["problem", "nines start"]);
    let _squatter = UdpSocket::bind(listen).unwrap();
    finds(&cluster[1], "port", 1, &["problem", "config set listen"]);
    fs::write(cluster[1].home.join("config.toml"), "qouta = 1").unwrap();
    finds(&cluster[1], "config", 1, &["line 1", "`quota`"]);
}

/// Notes its calls, and starts or stops the node as systemd would.
#[cfg(target_os = "linux")]
const SYSTEMCTL: &str = r#"#!/bin/sh
echo "$*" >> "$HOME/calls"
[ -e "$HOME/broken" ] && echo "Failed to connect to bus" >&2 && exit 1
[ "$2" = daemon-reload ] && exit
[ "$2" = enable ] && verb=start || verb=stop
eval "$(sed -n "s/^ExecStart=\(.*\) run /\1 $verb /p" "$HOME/.config/systemd/user/$4")"
"#;

#[test]
#[cfg(target_os = "linux")]
fn a_service_takes_the_node_over_and_a_failed_install_changes_nothing() {
    /// The service's node is not tied to the test, so it must be stopped even after a failure.
    struct Stopper<'a>(&'a Node);
    impl Drop for Stopper<'_> {
        fn drop(&mut self) {
            self.0.attempt(&["stop"]);
        }
    }
    let cluster = Cluster::new(1, &[]);
    let (node, user, _stopper) = (&cluster[0], cluster.path("user"), Stopper(&cluster[0]));
    fs::create_dir(&user).unwrap();
    fs::write(user.join("systemctl"), SYSTEMCTL).unwrap();
    fs::set_permissions(user.join("systemctl"), fs::Permissions::from_mode(0o755)).unwrap();
    let service = |verb: &str| {
        let mut command = node.command(&["service", verb]);
        command
            .env_clear()
            .env("HOME", &user)
            .env("PATH", format!("{}:/usr/bin:/bin", user.display()));
        let done = command.output().unwrap();
        (done.status.success(), String::from_utf8(done.stderr).unwrap())
    };
    let units = || fs::read_dir(user.join(".config/systemd/user")).unwrap().count();

    fs::write(user.join("broken"), "").unwrap();
    let (installed, complaint) = service("install");
    assert!(!installed && complaint.contains("Failed to connect to bus"), "{complaint}");
    assert_eq!(units(), 0);
    let by_hand = node.json(&["status"])["pid"].clone();

    fs::remove_file(user.join("broken")).unwrap();
    assert!(service("install").0 && service("install").0 && units() == 1);
    assert_ne!(node.json(&["status"])["pid"], by_hand);
    assert!(fs::read_to_string(user.join("calls")).unwrap().contains("--user enable --now nines-"));

    assert!(service("uninstall").0 && service("uninstall").0 && units() == 0);
    node.refuses(&["status"], 1, "not running");
}

/// A folder's name that shells and systemd would each misread.
const ODD: &str = r#"o'brien "b" $c `d` 5% \e"#;

fn write_script(path: &std::path::Path, text: &str) {
    fs::write(path, format!("#!/bin/sh\n{text}\n")).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn doctors_advice_can_be_pasted_into_a_shell_whatever_the_homes_name() {
    let cluster = Cluster::new(0, &[]);
    let mut node = cluster.blank();
    node.home = cluster.path(ODD);
    node.json(&["init", "--listen=127.0.0.1:0", "--no-start"]);
    fs::set_permissions(&node.home, fs::Permissions::from_mode(0o755)).unwrap();
    let advice = text(&node.attempt(&["doctor"]).1[0]["advice"]);
    assert!(Command::new("sh").args(["-c", &advice]).status().unwrap().success(), "{advice}");
    assert!(doctor(&node, "home").1.starts_with("ok"));
}

#[test]
#[cfg(target_os = "linux")]
fn systemd_takes_the_unit_whatever_the_paths_of_the_home_and_the_program() {
    let cluster = Cluster::new(0, &[]);
    let (user, mut node) = (cluster.path(ODD), cluster.blank());
    node.home = user.join("home");
    node.json(&["init", "--listen=127.0.0.1:0", "--no-start"]);
    // It keeps the unit, and fails, so that no node is waited for.
    let keep = r#"cp "$HOME"/.config/systemd/user/* "$KEPT"; exit 1"#;
    write_script(&cluster.path("systemctl"), keep);
    // Another thread's child could keep a copy made by this process open, and so from being run.
    assert!(Command::new("cp").arg(binary()).arg(user.join("nines")).status().unwrap().success());
    for program in [binary(), user.join("nines")] {
        let unit = cluster.path("kept.service");
        let mut install = Command::new(program);
        install.args(["service", "install", "--home"]).arg(&node.home).env_clear();
        install.env("PATH", format!("{}:/usr/bin:/bin", cluster.path("").display()));
        install.env("HOME", &user).env("KEPT", &unit).output().unwrap();
        let Ok(verdict) = Command::new("systemd-analyze").arg("verify").arg(&unit).output() else {
            return eprintln!("skipped: there is no systemd-analyze");
        };
        assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
    }
}

#[test]
fn browser_may_be_a_list_of_commands_with_arguments() {
    let cluster = Cluster::new(1, &["web=127.0.0.1:0"]);
    let (browser, opened) = (cluster.path("browser"), cluster.path("opened"));
    fs::write(&browser, r#"echo "$@" > "$OPENED""#).unwrap();
    for tail in ["--new", "--new %s"] {
        let mut web = cluster[0].command(&["web"]);
        web.env("BROWSER", format!("/no/such/browser:sh {} {tail}", browser.display()));
        web.env("OPENED", &opened).env_remove("DISPLAY").env_remove("WAYLAND_DISPLAY");
        let said = String::from_utf8(web.output().unwrap().stderr).unwrap();
        assert!(said.contains("Opening the page"), "{said}");
        wait_until("the browser gets the URL", || {
            fs::read_to_string(&opened).is_ok_and(|args| args.starts_with("--new http://"))
        });
        fs::remove_file(&opened).unwrap();
    }
}
