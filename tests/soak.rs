//! A seeded soak of real nodes, and a crowd of them. `docs/faults.md` has the full-size commands.
//!
//! The soak alternates storms and calms. In a storm any member may be killed, paused, cut off or
//! left without disk, while others publish, back up, read and edit a shared folder. Two members, as many as `tolerate`
//! allows, also rot or are lost for good. In the calm everything must become safe again.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;
use serde_json::Value;

use crate::cluster::{Cluster, PATIENCE, list, rot, text, wait_until};
use crate::hazards::{self, Contents, contents};

const SETTINGS: [&str; 4] =
    ["gossip-interval=2s", "estimate-interval=5s", "scrub-interval=60s", "keep-history=60s"];
const TOLERATE: usize = 2;
/// Faults in one storm, and the time from one to the next.
const STORM: usize = 40;
const PACE: Duration = Duration::from_millis(400);
/// However slow the machine, a run has a fault for each such stretch of its duration.
const SLOWEST_PACE: Duration = Duration::from_millis(1200);
/// How long caches and heaps may take to reach their size.
const WARM_UP: Duration = Duration::from_secs(200);
/// Past this many items the oldest are withdrawn, so that memory has no reason to grow.
const MAX_ITEMS: usize = 30;
/// Likewise each editor has this many names for its files in the shared folder.
const NAMES: usize = 8;

fn setting<T: std::str::FromStr>(name: &str, default: &str) -> T {
    let value = std::env::var(name).unwrap_or(default.into());
    value.parse().unwrap_or_else(|_| panic!("{name} cannot be {value:?}"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Pause,
    Split,
    FullDisk,
    Rot,
    Loss,
}

/// A file or a snapshot that a node has acknowledged.
struct Item {
    /// The member's id, since its place may go to another.
    owner: String,
    /// A link, or the id of a snapshot.
    name: String,
    is_snapshot: bool,
    contents: Contents,
}

/// A command that runs while the faults go on.
enum Errand {
    Store { owner: String, contents: Contents },
    Read { path: PathBuf, contents: Contents },
}

struct Soak {
    cluster: Cluster,
    rng: ChaCha8Rng,
    /// The first members are never killed, so that their memory tells something. They edit the folder.
    elders: usize,
    ports: Vec<String>,
    /// What each member suffers from, and the step at which that ends.
    suffering: BTreeMap<usize, (Fault, usize)>,
    split_until: Option<usize>,
    errands: Vec<(Child, Errand)>,
    items: Vec<Item>,
    /// What the shared folder must come to hold.
    shared: BTreeMap<String, Vec<u8>>,
    step: usize,
    faults: BTreeMap<Fault, usize>,
    tally: BTreeMap<&'static str, usize>,
}

impl Soak {
    fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    fn storm(&mut self) -> Vec<usize> {
        let port = |address: String| address.rsplit(':').next().unwrap().to_owned();
        self.ports = self.cluster.nodes.iter().map(|node| port(node.address())).collect();
        let mut victims: Vec<_> = (self.elders..self.ports.len()).collect();
        victims.shuffle(&mut self.rng);
        victims.truncate(TOLERATE);
        let end = self.faults.values().sum::<usize>() + STORM;
        while self.faults.values().sum::<usize>() < end {
            let began = Instant::now();
            self.step += 1;
            self.heal(self.step);
            if self.rng.random_ratio(1, 3) {
                self.start_errand(&victims);
            }
            if self.rng.random_ratio(1, 6) {
                self.edit();
            }
            if let Some(fault) = self.strike(&victims) {
                *self.faults.entry(fault).or_default() += 1;
                std::thread::sleep(PACE.saturating_sub(began.elapsed()));
            }
        }
        self.heal(usize::MAX);
        victims
    }

    /// Draws a fault and a member, and gives the fault unless the two do not go together.
    fn strike(&mut self, victims: &[usize]) -> Option<Fault> {
        use Fault::*;
        const ODDS: [(Fault, usize); 6] =
            [(Kill, 12), (Pause, 9), (FullDisk, 6), (Rot, 6), (Split, 4), (Loss, 1)];
        let mut drum: Vec<_> = ODDS.iter().flat_map(|&(fault, odds)| vec![fault; odds]).collect();
        drum.shuffle(&mut self.rng);
        let (fault, draw, size) = (drum[0], self.rng.random::<u32>() as usize, self.ports.len());
        let until = self.step + self.rng.random_range(1..=size.min(24));
        let member = match fault {
            Rot | Loss => victims[draw % victims.len()],
            Kill => self.elders + draw % (size - self.elders),
            _ => draw % size,
        };
        if self.suffering.contains_key(&member) {
            return None;
        }
        let node = &mut self.cluster[member];
        match fault {
            Kill => node.kill(),
            Pause => node.signal(Signal::STOP),
            FullDisk => node.fill_disk(),
            Loss => node.lose(),
            Rot => {
                let mut files = [node.files("store"), node.files("hoard")].concat();
                files.retain(|file| file.file_name().unwrap().len() == 64);
                let file = files.get(draw / 2 % files.len().max(1))?;
                rot(file, (draw as u64).checked_rem(file.metadata().ok()?.len())?);
                return Some(fault);
            }
            Split => {
                let mut side = self.ports.clone();
                side.shuffle(&mut self.rng);
                hazards::is_confined().then(|| hazards::split(&side[..=draw % (size / 2)]))?;
                self.split_until = Some(until);
                return Some(fault);
            }
        }
        self.suffering.insert(member, (fault, until));
        Some(fault)
    }

    fn heal(&mut self, step: usize) {
        if self.split_until.take_if(|until| *until <= step).is_some() {
            hazards::split(&[]);
        }
        self.suffering.retain(|&member, &mut (fault, until)| {
            match fault {
                _ if until > step => return true,
                Fault::Kill => self.cluster[member].start(),
                Fault::Pause => self.cluster[member].signal(Signal::CONT),
                Fault::FullDisk => self.cluster[member].free_disk(),
                _ => return true,
            }
            false
        });
    }

    fn folder(&self, editor: usize) -> PathBuf {
        self.cluster.path(&format!("editor{editor}/work"))
    }

    fn share_folder(&self) {
        std::fs::create_dir_all(self.folder(0)).unwrap();
        let top = |editor| self.folder(editor).to_str().unwrap().to_owned();
        for editor in 1..self.elders {
            self.cluster[0].json(&["folder", "share", &top(0), "--with", &self.cluster[editor].id]);
            self.cluster[editor].json(&["folder", "join", "work", &top(editor)]);
        }
    }

    /// Writes or deletes a file that only this editor touches, so that the outcome is known.
    fn edit(&mut self) {
        let editor = self.rng.random_range(0..self.elders);
        let name = format!("{editor}-{}", self.rng.random_range(0..NAMES));
        let path = self.folder(editor).join(&name);
        if self.rng.random_ratio(1, 4) && self.shared.remove(&name).is_some() {
            std::fs::remove_file(path).unwrap();
        } else {
            let mut bytes = vec![0; self.rng.random_range(0..50_000)];
            self.rng.fill(&mut bytes[..]);
            std::fs::write(path, &bytes).unwrap();
            self.shared.insert(name, bytes);
        }
        self.count("edits");
    }

    fn has_all_edits(&self, editor: usize) -> bool {
        let entries = std::fs::read_dir(self.folder(editor)).unwrap().flatten();
        let named = entries.map(|it| (it.file_name().into_string().unwrap(), it.path()));
        let files = named.filter(|(name, _)| !name.starts_with(".nines"));
        let read = files.map(|(name, path)| (name, std::fs::read(path).unwrap_or_default()));
        BTreeMap::from_iter(read) == self.shared
    }

    fn start_errand(&mut self, victims: &[usize]) {
        let member = self.rng.random_range(0..self.ports.len());
        let (kind, draw) = (self.rng.random_range(0..8), self.rng.random::<u32>() as usize);
        let (name, len) = (format!("step{}", self.step), draw % (1 << (10 + draw % 11)));
        let (mut command, errand) = if kind < 3 && !victims.contains(&member) {
            let node = &self.cluster[member];
            let mut path = PathBuf::from(self.cluster.file(&format!("{name}/new"), len));
            if kind == 2 {
                // All of a member's snapshots share the chunks of this file.
                std::fs::copy(self.cluster.path("common"), path.with_file_name("common")).unwrap();
                path.pop();
            }
            let verb = [&["publish"][..], &["publish", "--private"], &["backup"]][kind];
            let mut command = node.command(verb);
            command.arg(&path);
            (command, Errand::Store { owner: node.id.clone(), contents: contents(&path) })
        } else if let Some(item) = self.items.get(draw % self.items.len().max(1)) {
            self.reading(item, member, &name)
        } else {
            return;
        };
        let child = command.arg("--json").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        self.errands.push((child.unwrap(), errand));
    }

    fn reading(&self, item: &Item, member: usize, name: &str) -> (std::process::Command, Errand) {
        let mut command = match item.is_snapshot {
            true => self.cluster[self.owner(item).unwrap()].command(&["restore"]),
            false => self.cluster[member].command(&["fetch"]),
        };
        let path = self.cluster.path(&format!("{name}.read"));
        command.arg(&item.name).arg("-o").arg(&path);
        (command, Errand::Read { path, contents: item.contents.clone() })
    }

    fn owner(&self, item: &Item) -> Option<usize> {
        self.cluster.nodes.iter().position(|node| node.id == item.owner)
    }

    /// A command may fail in a storm. What it reports as done must be right.
    fn finish_errands(&mut self) {
        for (mut child, errand) in std::mem::take(&mut self.errands) {
            wait_until("a command ends", || child.try_wait().unwrap().is_some());
            let output = child.wait_with_output().unwrap();
            match (errand, output.status.code()) {
                (Errand::Store { owner, contents }, Some(0)) => {
                    let reply: Value = serde_json::from_slice(&output.stdout).unwrap();
                    let is_snapshot = reply["snapshot"].is_string();
                    let name = text(&reply[if is_snapshot { "snapshot" } else { "link" }]);
                    self.items.push(Item { owner, name, is_snapshot, contents });
                    self.count("stored");
                }
                (Errand::Read { path, contents: right }, code) if path.exists() => {
                    let said = String::from_utf8_lossy(&output.stderr);
                    assert_eq!(contents(&path), right, "exit code {code:?}: {said}");
                    self.count("read in a storm");
                }
                (_, Some(1 | 3)) => self.count("refused in a storm"),
                (_, code) => panic!("{code:?}: {}", String::from_utf8_lossy(&output.stderr)),
            }
        }
    }

    fn calm(&mut self, victims: &[usize]) {
        self.finish_errands();
        for (lost, _) in std::mem::take(&mut self.suffering) {
            let id = self.cluster[lost].id.clone();
            if self.items.iter().any(|item| item.is_snapshot && item.owner == id) {
                self.cluster.recover(lost, 0);
                self.count("members recovered");
            } else {
                self.cluster[0].json(&["members", "remove", &id]);
                self.cluster[lost] = self.cluster.newcomer();
                self.count("members replaced");
            }
        }
        self.cluster.converge();
        for &victim in victims {
            wait_until("the rot is mended", || {
                self.cluster[victim].json(&["verify"])["damaged"] == 0
            });
        }
        for item in &self.items {
            let (began, mut standing) = (Instant::now(), self.standing(item));
            while standing["state"] != "safe" {
                let status = || self.cluster[0].json(&["status"]);
                assert!(began.elapsed() < PATIENCE, "of {}: {standing}\n{}", item.owner, status());
                std::thread::sleep(PACE);
                standing = self.standing(item);
            }
        }
        for node in &self.cluster.nodes[..self.elders] {
            let workers = &node.json(&["status"])["workers"];
            assert!(list(workers).iter().all(|worker| worker["restarts"] == 0), "{workers}");
        }
        wait_until("the editors agree", || (0..self.elders).all(|it| self.has_all_edits(it)));
        while self.items.len() > MAX_ITEMS {
            let item = self.items.remove(0);
            self.read_back(&item);
            if let Some(owner) = self.owner(&item) {
                let verb = if item.is_snapshot { "forget" } else { "unpublish" };
                wait_until("its owner lists it", || {
                    self.cluster[owner].attempt(&[verb, &item.name]).0 == 0
                });
            }
        }
    }

    fn standing(&self, item: &Item) -> Value {
        if !item.is_snapshot {
            return self.cluster[0].attempt(&["status", &item.name]).1;
        }
        let snapshots = self.cluster[self.owner(item).unwrap()].json(&["snapshots"]);
        list(&snapshots)
            .iter()
            .find(|one| one["snapshot"] == *item.name)
            .cloned()
            .unwrap_or_default()
    }

    fn read_back(&mut self, item: &Item) {
        let name = format!("calm{}", self.tally.get("read in a calm").unwrap_or(&0));
        let (mut command, _) = self.reading(item, self.step % self.ports.len(), &name);
        let output = command.output().unwrap();
        assert!(output.status.success(), "lost: {}", String::from_utf8_lossy(&output.stderr));
        assert_eq!(contents(&self.cluster.path(&format!("{name}.read"))), item.contents);
        self.count("read in a calm");
    }

    /// The most resident memory among the elders, in MiB.
    fn memory(&self) -> f64 {
        let resident = |node: &crate::cluster::Node| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
            let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
            line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
        };
        self.cluster.nodes[..self.elders].iter().map(resident).fold(0.0, f64::max)
    }
}

fn soak() {
    let (seed, size): (u64, usize) = (setting("NINES_SEED", "1"), setting("NINES_NODES", "7"));
    let duration = *setting::<humantime::Duration>("NINES_DURATION", "20s");
    assert!(size >= 7, "fewer than 7 members cannot stay safe through the losses");
    println!("soak: seed {seed}, {size} nodes, {}", humantime::format_duration(duration));
    if !hazards::is_confined() {
        println!("soak: NO SPLITS, and a file size limit stands in for full disks, since this");
        println!("soak: machine lacks `unshare -rmn`, `ip` or `nft`");
    }
    let mut soak = Soak {
        cluster: Cluster::on_small_disks(size, &SETTINGS),
        rng: ChaCha8Rng::seed_from_u64(seed),
        elders: size.div_ceil(10).max(2),
        ports: Vec::new(),
        suffering: BTreeMap::new(),
        split_until: None,
        errands: Vec::new(),
        items: Vec::new(),
        shared: BTreeMap::new(),
        step: 0,
        faults: BTreeMap::new(),
        tally: BTreeMap::new(),
    };
    soak.share_folder();
    // The first storm needs something to destroy, and its publisher is among those it may hit.
    let (common, last) = (soak.cluster.file("common", 200_000), &soak.cluster[size - 1]);
    let name = text(&last.publish(&common)["link"]);
    let (owner, contents) = (last.id.clone(), contents(common.as_ref()));
    soak.items.push(Item { owner, name, is_snapshot: false, contents });

    let (started, mut memory) = (Instant::now(), Vec::new());
    while started.elapsed() < duration || SLOWEST_PACE * ((memory.len() * STORM) as u32) < duration
    {
        let victims = soak.storm();
        soak.calm(&victims);
        memory.push(soak.memory());
        let (time, faults) = (started.elapsed().as_secs(), memory.len() * STORM);
        println!("soak: {time} s, {faults} faults, all safe, {:.1} MiB", soak.memory());
    }
    std::mem::take(&mut soak.items).iter().for_each(|item| soak.read_back(item));
    let peak = soak.cluster.nodes.iter().map(|node| node.peak_memory() >> 20).max().unwrap();
    println!("soak: {:?}\nsoak: {:?}\nsoak: peak memory {peak} MiB", soak.faults, soak.tally);
    assert!(peak <= 200);
    if duration >= WARM_UP * 3 {
        let third = |nth: usize| &memory[nth * memory.len() / 3..(nth + 1) * memory.len() / 3];
        let [middle, last] =
            [1, 2].map(|nth| third(nth).iter().sum::<f64>() / third(nth).len() as f64);
        println!("soak: {middle:.1} MiB in the middle third, and {last:.1} in the last");
        assert!(last <= 1.1 * middle, "memory is not flat: {memory:.1?}");
    }
}

#[test]
fn storms_of_faults_lose_no_safe_file_and_give_no_wrong_byte() {
    hazards::confine(soak);
}

#[test]
fn a_crowd_converges_and_serves_a_file_whose_publisher_is_gone() {
    let (size, started): (usize, _) = (setting("NINES_NODES", "7"), Instant::now());
    let mut cluster = Cluster::new(size, &["gossip-interval=30s", "estimate-interval=10m"]);
    println!("crowd: {size} nodes joined and saw each other in {:.1?}", started.elapsed());
    let file = cluster[1].publish(&cluster.file("file", 10 << 20));
    assert_eq!(file["state"], "safe");
    cluster[1].kill();
    cluster[size - 1].fetches(&file);
    let running = cluster.nodes.iter().filter(|node| node.is_running());
    let peak = running.map(|node| node.peak_memory() >> 20).max().unwrap();
    let holders = cluster.holders(&file).len();
    println!("crowd: {holders} holders, peak memory {peak} MiB, done in {:.1?}", started.elapsed());
}
