//! Communities of real node processes on loopback, and ways to question and harm them.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

/// Far longer than anything takes, so that a loaded machine fails no test.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// What every node starts with, unless a test says otherwise.
const SETTINGS: [&str; 6] = [
    "listen=127.0.0.1:0",
    "web=off",
    "quota=10GB",
    "uptime-hint=0.9",
    "gossip-interval=500ms",
    "estimate-interval=2s",
];

/// The program under test. `NINES_BIN` names another, such as a release build.
pub(crate) fn binary() -> PathBuf {
    std::env::var_os("NINES_BIN").map_or(env!("CARGO_BIN_EXE_nines").into(), PathBuf::from)
}

pub(crate) struct Cluster {
    pub(crate) nodes: Vec<Node>,
    settings: Vec<String>,
    folder: TempDir,
}

pub(crate) struct Node {
    pub(crate) home: PathBuf,
    pub(crate) name: String,
    pub(crate) id: String,
    pub(crate) phrase: String,
    process: Option<Child>,
}

impl Cluster {
    /// Starts `size` members that all know each other. `settings` are `key=value`.
    pub(crate) fn new(size: usize, settings: &[&str]) -> Self {
        let settings = SETTINGS.iter().chain(settings).map(|setting| setting.to_string()).collect();
        let mut cluster =
            Self { nodes: Vec::new(), settings, folder: tempfile::tempdir().unwrap() };
        for _ in 0..size {
            cluster.add(&[]);
        }
        cluster.converge();
        cluster
    }

    /// Adds a member, invited by the founder. Gives its index.
    pub(crate) fn add(&mut self, settings: &[&str]) -> usize {
        match self.nodes.first().map(|founder| founder.invite(&[])) {
            Some(invite) => self.enter(&["join", &invite], settings),
            None => self.enter(&["init"], settings),
        }
    }

    /// Adds a member by running `command`, and starts it. Gives its index.
    pub(crate) fn enter(&mut self, command: &[&str], settings: &[&str]) -> usize {
        let mut node = self.blank();
        let reply = node.json(
            &[
                command,
                &self.flags(&node.name, settings).iter().map(String::as_str).collect::<Vec<_>>(),
            ]
            .concat(),
        );
        (node.id, node.phrase) = (text(&reply["member"]), text(&reply["recovery_phrase"]));
        node.start();
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// The flags that `init`, `join` and `recover` get.
    pub(crate) fn flags(&self, name: &str, settings: &[&str]) -> Vec<String> {
        let all = self.settings.iter().map(String::as_str).chain(settings.iter().copied());
        all.map(|setting| format!("--set={setting}"))
            .chain(["--no-start".into(), format!("--set=name={name}")])
            .collect()
    }

    /// A home that does not exist yet.
    pub(crate) fn blank(&self) -> Node {
        let name = format!("node{}", self.nodes.len());
        let home = (0..)
            .map(|nth| self.path(&format!("{name}.{nth}")))
            .find(|home| !home.exists())
            .unwrap();
        Node { home, name, id: String::new(), phrase: String::new(), process: None }
    }

    /// Waits until each running member sees all the other running ones online.
    pub(crate) fn converge(&self) {
        let running: Vec<_> = self.nodes.iter().filter(|node| node.is_running()).collect();
        for node in &running {
            wait_until(&format!("{} sees everyone", node.name), || {
                let members = node.json(&["members"]);
                let is_up = |other: &&Node| {
                    list(&members).iter().any(|member| {
                        member["member"] == *other.id
                            && member["online"] == true
                            && member["addresses"][0].is_string()
                    })
                };
                running.iter().all(is_up)
            });
        }
    }

    /// A path for the test's own files.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes `len` bytes that follow from the name, and gives the path.
    pub(crate) fn file(&self, name: &str, len: usize) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        let bytes = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
        std::io::copy(
            &mut std::io::Read::take(bytes, len as u64),
            &mut std::fs::File::create(&path).unwrap(),
        )
        .unwrap();
        path.to_str().unwrap().to_owned()
    }

    /// The indices of a file's holders, from what `publish` or `status` printed.
    pub(crate) fn holders(&self, file: &Value) -> Vec<usize> {
        let holds = |index: &usize| {
            list(&file["holders"]).iter().any(|holder| holder["member"] == *self.nodes[*index].id)
        };
        (0..self.nodes.len()).filter(holds).collect()
    }
}

impl std::ops::Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl std::ops::IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}

impl Node {
    pub(crate) fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(binary());
        command.arg("--home").arg(&self.home).args(args).stdin(Stdio::null());
        command
    }

    /// Runs a command that must succeed, and gives its JSON.
    #[track_caller]
    pub(crate) fn json(&self, args: &[&str]) -> Value {
        let (code, value, errors) = self.attempt(args);
        assert_eq!(code, 0, "{} {args:?}: {errors}", self.name);
        value
    }

    /// Runs a command with `--json`, and gives its exit code, its JSON if any, and standard error.
    pub(crate) fn attempt(&self, args: &[&str]) -> (i32, Value, String) {
        let Output { status, stdout, stderr } = self.command(args).arg("--json").output().unwrap();
        (
            status.code().unwrap(),
            serde_json::from_slice(&stdout).unwrap_or_default(),
            String::from_utf8_lossy(&stderr).into(),
        )
    }

    /// Runs a command that must exit with `code` and say `words`. Gives all that it said.
    #[track_caller]
    pub(crate) fn refuses(&self, args: &[&str], code: i32, words: &str) -> String {
        let (actual, _, errors) = self.attempt(args);
        assert!(
            actual == code && errors.contains(words),
            "{} {args:?} exited with {actual}: {errors}",
            self.name
        );
        errors
    }

    pub(crate) fn invite(&self, flags: &[&str]) -> String {
        text(&self.json(&[&["invite"], flags].concat())["invite"])
    }

    #[track_caller]
    pub(crate) fn publish(&self, path: &str) -> Value {
        self.json(&["publish", path, "--wait"])
    }

    /// Fetches a published file, and checks it against its id.
    #[track_caller]
    pub(crate) fn fetches(&self, file: &Value) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("fetched");
        self.json(&["fetch", &text(&file["link"]), "-o", path.to_str().unwrap()]);
        assert_eq!(hash(&path), file["id"]);
    }

    /// How a file stands, as this member sees it now.
    pub(crate) fn status(&self, file: &Value) -> Value {
        self.json(&["status", &text(&file["link"])])
    }

    #[track_caller]
    pub(crate) fn wait_for_state(&self, file: &Value, state: &str) {
        wait_until(&format!("{} finds {} {state}", self.name, file["name"]), || {
            self.attempt(&["status", &text(&file["link"])]).1["state"] == state
        });
    }

    pub(crate) fn used(&self) -> u64 {
        self.json(&["status"])["store"]["used"].as_u64().unwrap()
    }

    /// Where this member keeps its fragment of a file.
    pub(crate) fn fragment(&self, file: &Value) -> PathBuf {
        self.home.join("store").join(text(&file["id"]))
    }

    /// Starts the node, which logs beside its home and dies with the test.
    pub(crate) fn start(&mut self) {
        self.start_with(&[]);
    }

    pub(crate) fn start_with(&mut self, environment: &[(&str, &str)]) {
        let log = std::fs::File::options().create(true).append(true).open(self.log()).unwrap();
        let mut command = self.command(&["run", "--tethered", "--json"]);
        command.envs(environment.iter().copied());
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let mut status = String::new();
        std::io::BufRead::read_line(
            &mut std::io::BufReader::new(process.stdout.take().unwrap()),
            &mut status,
        )
        .unwrap();
        self.process = Some(process);
        assert!(!status.is_empty(), "{} did not start", self.name);
    }

    pub(crate) fn log(&self) -> PathBuf {
        PathBuf::from(format!("{}.log", self.home.display()))
    }

    pub(crate) fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// As `kill -9`.
    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Stops the node cleanly.
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.process.take().unwrap().wait().unwrap().success());
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// The most memory that the node has had, in bytes.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!(
            "/proc/{}/status",
            self.process.as_ref().unwrap().id()
        ))
        .unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        1024 * line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let ended = self.process.as_mut().and_then(|process| process.try_wait().ok()?);
        self.kill();
        if std::thread::panicking() {
            ended.iter().for_each(|status| eprintln!("{}: had ended, with {status}", self.name));
            let log = std::fs::read_to_string(self.log()).unwrap_or_default();
            let last = log.lines().skip(log.lines().count().saturating_sub(20));
            last.for_each(|line| eprintln!("{}: {line}", self.name));
        }
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(100));
    }
}

#[track_caller]
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

#[track_caller]
pub(crate) fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

/// The rows that a file's holders have together.
pub(crate) fn rows(file: &Value) -> u64 {
    list(&file["holders"]).iter().map(|holder| holder["width"].as_u64().unwrap()).sum()
}

pub(crate) fn hash(path: &Path) -> String {
    blake3::Hasher::new()
        .update_reader(std::fs::File::open(path).unwrap())
        .unwrap()
        .finalize()
        .to_string()
}

/// Flips one bit of a file.
pub(crate) fn rot(path: &Path, offset: u64) {
    use std::os::unix::fs::FileExt;
    let (file, mut byte) =
        (std::fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}
