//! Full disks, split networks and copied homes, all within a test's own files and namespaces.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit};

use crate::cluster::{Cluster, Node, hash, text};

/// Set for a test that runs in namespaces of its own.
const CONFINED: &str = "NINES_CONFINED";
/// What a fresh namespace needs: loopback, and temporary files that vanish with it.
const PREPARE: &str = r#"ip link set lo up && nft flush ruleset && mount -t tmpfs tmp "$TMPDIR""#;
/// The size of each confined member's disk.
const DISK: &str = "size=64m";

/// Runs `test` in user, mount and network namespaces of its own, or as it is where there are none.
pub(crate) fn confine(test: impl FnOnce()) {
    let folder = tempfile::tempdir().unwrap();
    let unshare = |script: &str| {
        let mut command = Command::new("unshare");
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        command.args(["-rmn", "sh", "-c", script]).env("TMPDIR", folder.path()).env("PATH", path);
        command
    };
    if is_confined() || !unshare(PREPARE).output().is_ok_and(|output| output.status.success()) {
        return test();
    }
    let status = unshare(&format!(r#"{PREPARE} && exec "$0" --exact "$1" --nocapture"#))
        .arg(std::env::current_exe().unwrap())
        .arg(std::thread::current().name().unwrap())
        .env(CONFINED, "1")
        .status();
    assert!(status.unwrap().success(), "the test failed in its namespaces");
}

pub(crate) fn is_confined() -> bool {
    std::env::var_os(CONFINED).is_some()
}

/// Cuts the members at these ports off from all others, in place of any earlier split.
pub(crate) fn split(ports: &[String]) {
    assert!(is_confined(), "only a network of the test's own may be split");
    let side = ports.join(", ");
    let table = format!(
        "table inet split {{ chain input {{ type filter hook input priority 0; \
         udp sport {{ {side} }} udp dport != {{ {side} }} drop; \
         udp sport != {{ {side} }} udp dport {{ {side} }} drop; }}; }}"
    );
    let rules = format!("flush ruleset; {}", if ports.is_empty() { "" } else { &table });
    run(Command::new("nft").arg(rules));
}

fn run(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?} failed");
}

/// Mounts a small, empty disk, in a test that is confined.
pub(crate) fn mount(folder: &Path) {
    assert!(is_confined(), "only a namespace of the test's own may get a mount");
    run(Command::new("mount").args(["-t", "tmpfs", "-o", DISK, "disk"]).arg(folder));
}

/// Shows one folder at another, in a test that is confined.
pub(crate) fn bind(folder: &Path, at: &Path) {
    assert!(is_confined(), "only a namespace of the test's own may get a mount");
    run(Command::new("mount").arg("--bind").args([folder, at]));
}

pub(crate) fn unmount(folder: &Path) {
    run(Command::new("umount").arg(folder));
}

pub(crate) fn pipe(path: &Path) {
    run(Command::new("mkfifo").arg(path));
}

impl Cluster {
    /// Starts `size` members, each on a small disk of its own where the test is confined.
    pub(crate) fn on_small_disks(size: usize, settings: &[&str]) -> Self {
        let mut cluster = Self::new(0, settings);
        for _ in 0..size {
            let node = cluster.newcomer();
            cluster.nodes.push(node);
        }
        cluster.converge();
        cluster
    }

    /// A new member, running, and not yet among the nodes.
    pub(crate) fn newcomer(&self) -> Node {
        let mut node = self.blank_on_disk();
        let flags = self.flags(&node.name, &[]);
        let invite = self.nodes.first().map(|founder| founder.invite(&[]));
        let mut args = invite.as_ref().map_or(vec!["init"], |invite| vec!["join", invite]);
        args.extend(flags.iter().map(String::as_str));
        let reply = node.json(&args);
        (node.id, node.phrase) = (text(&reply["member"]), text(&reply["recovery_phrase"]));
        node.start();
        node
    }

    fn blank_on_disk(&self) -> Node {
        let node = self.blank();
        std::fs::create_dir(&node.home).unwrap();
        if is_confined() {
            mount(&node.home);
        }
        node
    }

    /// Runs `recover` in a new home. Gives the node, not started, or what the command said.
    pub(crate) fn try_recover(&self, name: &str, phrase: &str, via: &Node) -> Result<Node, String> {
        let mut node = self.blank_on_disk();
        let typed = self.path("phrase");
        std::fs::write(&typed, phrase).unwrap();
        let output = node
            .command(&["recover", "--json", "--via", &via.address()])
            .args(self.flags(name, &[]))
            .stdin(std::fs::File::open(typed).unwrap())
            .output()
            .unwrap();
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
        let reply: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        (node.name, node.id, node.phrase) = (name.into(), text(&reply["member"]), phrase.into());
        Ok(node)
    }

    /// Loses a member's machine, and makes a new one that member again.
    pub(crate) fn recover(&mut self, lost: usize, via: usize) {
        self[lost].lose();
        let node = self.try_recover(&self[lost].name, &self[lost].phrase, &self[via]).unwrap();
        assert_eq!(node.id, self[lost].id);
        self[lost] = node;
        self[lost].start();
    }
}

impl Node {
    pub(crate) fn address(&self) -> String {
        text(&self.json(&["status"])["listen"])
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.json(&["status"])["pid"].as_i64().unwrap() as i32).unwrap()
    }

    /// Kills the node, and destroys all that it had.
    pub(crate) fn lose(&mut self) {
        self.kill();
        // A mount point stays, emptied.
        let _ = std::fs::remove_dir_all(&self.home);
    }

    /// Leaves the node no room. Without a disk of its own, a limit on file size stands in.
    pub(crate) fn fill_disk(&self) {
        if !is_confined() {
            return self.limit_file_size(Some(0));
        }
        let mut filler = std::fs::File::create(self.home.join("filler")).unwrap();
        let full = std::io::copy(&mut std::io::repeat(0), &mut filler).unwrap_err();
        assert_eq!(full.kind(), std::io::ErrorKind::StorageFull);
    }

    pub(crate) fn free_disk(&self) {
        match is_confined() {
            true => std::fs::remove_file(self.home.join("filler")).unwrap(),
            false => self.limit_file_size(None),
        }
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn limit_file_size(&self, bytes: Option<u64>) {
        let limit = Rlimit { current: bytes, ..rustix::process::getrlimit(Resource::Fsize) };
        rustix::process::prlimit(Some(self.pid()), Resource::Fsize, limit).unwrap();
    }

    #[cfg(not(target_os = "linux"))]
    pub(crate) fn limit_file_size(&self, _: Option<u64>) {
        unreachable!("only Linux can limit another process");
    }

    /// The files in one folder of the home.
    pub(crate) fn files(&self, folder: &str) -> Vec<PathBuf> {
        let mut files: Vec<_> =
            self.home.join(folder).read_dir().unwrap().map(|file| file.unwrap().path()).collect();
        files.sort();
        files
    }
}

/// Copies a folder, in place of anything at `to`.
pub(crate) fn copy(from: &Path, to: &Path) {
    let _ = std::fs::remove_dir_all(to);
    run(Command::new("cp").arg("-a").arg(from).arg(to));
}

/// The hash of each file at or under `path`, by its path from there.
pub(crate) type Contents = BTreeMap<PathBuf, String>;

pub(crate) fn contents(path: &Path) -> Contents {
    let Ok(entries) = path.read_dir() else { return [(PathBuf::new(), hash(path))].into() };
    let below = |entry: std::io::Result<std::fs::DirEntry>| {
        let name = PathBuf::from(entry.unwrap().file_name());
        contents(&path.join(&name)).into_iter().map(move |(rest, hash)| (name.join(rest), hash))
    };
    entries.flat_map(below).collect()
}
