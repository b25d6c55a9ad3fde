//! Shared folders on the real binary. `faults` has a test for each row of `docs/faults.md` on them.

mod dav;
mod faults;
mod names;
mod promises;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::cluster::{Cluster, list, text, wait_until};

/// A community whose first members have joined the folder `work`, which the very first owns.
struct Family {
    cluster: Cluster,
    tops: Vec<PathBuf>,
}

/// Each path with its bytes, the target of its link, or a slash for a folder.
type Tree = BTreeMap<String, Vec<u8>>;

fn tree(top: &Path) -> Tree {
    let (mut found, mut folders) = (Tree::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
            if name.starts_with(".nines") && name != ".ninesignore" {
                continue;
            }
            let bytes = match fs::read_link(&path) {
                Ok(target) => [b"-> ".to_vec(), target.into_os_string().into_vec()].concat(),
                Err(_) if path.is_dir() => b"/".to_vec(),
                Err(_) => fs::read(&path).unwrap_or_default(),
            };
            found.insert(path.strip_prefix(top).unwrap().to_string_lossy().into(), bytes);
            folders.extend(entry.file_type().unwrap().is_dir().then_some(path));
        }
    }
    found
}

impl Family {
    /// The folder starts with `files`, each of which holds its own path.
    fn new((editors, size): (usize, usize), files: &[&str]) -> Self {
        Self::of(Cluster::new(size, &[]), editors, files)
    }

    fn of(cluster: Cluster, editors: usize, files: &[&str]) -> Self {
        let tops = (0..cluster.nodes.len()).map(|it| cluster.path(&format!("disk{it}/work")));
        let family = Self { tops: tops.collect(), cluster };
        fs::create_dir_all(&family.tops[0]).unwrap();
        files.iter().for_each(|path| family.write(0, path, path));
        family.share(&[]);
        for editor in 1..editors {
            family.share(&["--with", &format!("node{editor}")]);
            family.join(editor, &[]);
        }
        family.sync(0);
        family
    }

    fn top(&self, member: usize) -> &str {
        self.tops[member].to_str().unwrap()
    }

    fn path(&self, member: usize, path: &str) -> PathBuf {
        self.tops[member].join(path)
    }

    fn share(&self, flags: &[&str]) -> Value {
        self.cluster[0].json(&[&["folder", "share", self.top(0)], flags].concat())
    }

    fn join(&self, member: usize, flags: &[&str]) -> Value {
        self.cluster[member].json(&[&["folder", "join", "work", self.top(member)], flags].concat());
        self.sync(member)
    }

    #[track_caller]
    fn folder(&self, member: usize, command: &str) -> Value {
        self.cluster[member].json(&["folder", command, "work"])
    }

    fn shown(&self, member: usize) -> Value {
        self.cluster[member].json(&["folder", "list"])[0].clone()
    }

    #[track_caller]
    fn sync(&self, member: usize) -> Value {
        self.cluster[member].json(&["folder", "sync", "work", "--timeout=100s"])
    }

    #[track_caller]
    fn sync_in_turn(&self, members: &[usize]) {
        for &member in members {
            self.sync(member);
        }
    }

    /// Has the first two members exchange all that they have, and gives the tree that both then show.
    #[track_caller]
    fn agree(&self) -> Tree {
        self.sync_in_turn(&[0, 1, 0]);
        assert_eq!(self.texts(0), self.texts(1));
        self.tree(0)
    }

    fn write(&self, member: usize, path: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(member, path).parent().unwrap()).unwrap();
        fs::write(self.path(member, path), bytes).unwrap();
    }

    fn rename(&self, member: usize, from: &str, to: &str) {
        fs::rename(self.path(member, from), self.path(member, to)).unwrap();
    }

    fn delete(&self, member: usize, path: &str) {
        let path = self.path(member, path);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
    }

    fn tree(&self, member: usize) -> Tree {
        tree(&self.tops[member])
    }

    /// Each path, and for a short one that does not hold its own path, `=` and what it holds. The
    /// date of a conflict copy is left out.
    fn texts(&self, member: usize) -> Vec<String> {
        let show = |(path, bytes): (String, Vec<u8>)| {
            let dateless = match path.split_once(", 2") {
                Some((start, rest)) => format!("{start}{}", &rest[9..]),
                None => path.clone(),
            };
            match String::from_utf8(bytes) {
                Ok(text) if text == path => path,
                Ok(text) if text == "/" => format!("{path}/"),
                Ok(text) if text.len() < 100 => format!("{dateless}={text}"),
                other => format!(
                    "{dateless}={:.8}",
                    blake3::hash(&other.map_or_else(|it| it.into_bytes(), Vec::from)).to_hex()
                ),
            }
        };
        self.tree(member).into_iter().map(show).collect()
    }

    /// Waits, with no command to hurry the nodes.
    #[track_caller]
    fn arrives(&self, member: usize, path: &str, bytes: impl AsRef<[u8]>) {
        wait_until(path, || fs::read(self.path(member, path)).is_ok_and(|it| it == bytes.as_ref()));
    }

    fn problems(&self, member: usize) -> Vec<String> {
        let show = |it: &Value| format!("{}: {}", text(&it["path"]), text(&it["why"]));
        list(&self.shown(member)["problems"]).iter().map(show).collect()
    }

    fn history(&self, member: usize, path: &str) -> Vec<Value> {
        list(&self.cluster[member].json(&["history", self.path(member, path).to_str().unwrap()]))
            .into()
    }

    fn sent(&self) -> u64 {
        let running = self.cluster.nodes.iter().filter(|node| node.is_running());
        running.map(|node| node.json(&["status"])["traffic"]["sent"].as_u64().unwrap()).sum()
    }

    /// Switches one editor off, and then the other on.
    fn swap(&mut self, off: usize, on: usize) {
        self.cluster[off].stop();
        self.cluster[on].start();
    }
}

fn noise(seed: &str, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn copy(from: &Path, to: &Path) {
    assert!(
        std::process::Command::new("cp").arg("-a").args([from, to]).status().unwrap().success()
    );
}

fn now() -> String {
    humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string()
}
