//! Random users edit one folder on three disks, and the planner must lose nothing and end them alike.

use std::collections::{BTreeMap, BTreeSet};

use nines_codec::BlobRef;
use nines_sync::folder::{Body, Entry, Local, Path, Step, Tree, plan, record};
use nines_sync::{Map, WriterId};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const MACHINES: usize = 3;

#[derive(Clone, Copy, Debug)]
enum Act {
    Write,
    /// Writes what another path has had, so that equal bytes meet.
    WriteAgain,
    Link,
    MakeFolder,
    Delete,
    Rename,
    Record,
    /// Takes in another machine's map, whatever this disk has that is not recorded.
    Merge,
    /// Records, and takes the steps. A kill may come after any, before the base has it.
    Sync,
}

const ACTS: [Act; 14] = {
    use Act::*;
    [
        Write, Write, Write, WriteAgain, Link, MakeFolder, Delete, Delete, Rename, Record, Merge,
        Merge, Sync, Sync,
    ]
};

type Case = Vec<(usize, Act, [u8; 2])>;

struct Machine {
    map: Map,
    disk: BTreeMap<Path, Body>,
    base: BTreeMap<Path, Body>,
    name: String,
}

fn file(bytes: usize) -> Body {
    Body::File { size: 1, recipe: bytes.to_le_bytes().into(), is_executable: false }
}

impl Machine {
    /// A path that is on the disk, or one of a few in a folder that is.
    fn pick(&self, dice: u8) -> Path {
        let folders =
            self.disk.iter().filter(|(path, it)| **it == Body::Folder && path.names().count() < 3);
        let folders = [Path::top()].into_iter().chain(folders.map(|(path, _)| path.clone()));
        let new = folders.flat_map(|it| [&b"a"[..], b"a.txt"].map(|name| it.join(name).unwrap()));
        let all = Vec::from_iter(new.chain(self.disk.keys().cloned()));
        all[usize::from(dice) % all.len()].clone()
    }

    fn take(&mut self, path: &Path) -> BTreeMap<Path, Body> {
        let (taken, rest) =
            std::mem::take(&mut self.disk).into_iter().partition(|(it, _)| it.starts_with(path));
        self.disk = rest;
        taken
    }

    fn record(&mut self) -> BTreeMap<Path, Local> {
        let wanted = Vec::from_iter(Tree(&self.map).iter().map(|(path, _)| path));
        let entry = |body: &Body| Entry {
            body: body.clone(),
            modified: (0, 0),
            author: self.name.clone(),
            day: 0,
        };
        let local = |path: &Path| {
            (
                path.clone(),
                Local { base: self.base.get(path).cloned(), disk: self.disk.get(path).map(entry) },
            )
        };
        let mut locals =
            BTreeMap::from_iter(self.disk.keys().chain(self.base.keys()).chain(&wanted).map(local));
        let before = BTreeMap::from_iter(Tree(&self.map).iter());
        self.map.take_keys();
        record(&mut self.map, (&mut locals, &[]), true);
        self.check_widening(&before);
        self.base =
            locals.iter().filter_map(|(path, it)| Some((path.clone(), it.base.clone()?))).collect();
        for (path, _) in Tree(&self.map).iter() {
            locals.entry(path).or_insert(Local { base: None, disk: None });
        }
        locals
    }

    /// The tree changes only where a worker looks after a change of keys.
    fn check_widening(&mut self, before: &BTreeMap<Path, Entry>) {
        let mut paths =
            BTreeSet::from_iter(self.map.take_keys().iter().filter_map(|key| Path::of_key(key)));
        paths.extend(before.keys().filter(|path| path.original().is_some()).cloned());
        let (tree, after) = (Tree(&self.map), BTreeMap::from_iter(Tree(&self.map).iter()));
        tree.widen(&mut paths);
        for path in before.keys().chain(after.keys()) {
            assert_eq!(
                tree.get(path).as_ref(),
                after.get(path),
                "the tree has two minds on {path}"
            );
            let body = |all: &BTreeMap<Path, Entry>| all.get(path).map(|it| it.body.clone());
            assert!(body(before) == body(&after) || paths.contains(path), "{path} changed unseen");
        }
    }

    /// Says how many steps there were.
    fn sync(&mut self, kill_after: usize) -> usize {
        let locals = self.record();
        let steps = plan(Tree(&self.map), &locals);
        let mut lifted = BTreeMap::new();
        for step in steps.iter().take(kill_after) {
            match step {
                Step::Remove(path) | Step::Lift { from: path, .. } => {
                    let mut taken = self.take(path);
                    assert!(
                        taken.len() == 1 && taken.get(path) == self.base.get(path),
                        "{step:?} destroys"
                    );
                    if let Step::Lift { to, .. } = step {
                        lifted.insert(to, taken.remove(path).unwrap());
                    }
                }
                Step::Write(path, Entry { body, .. }) => {
                    let parent = self.disk.get(&path.parent());
                    assert!(
                        path.parent().is_top() || parent == Some(&Body::Folder),
                        "{step:?} has no folder"
                    );
                    assert!(
                        lifted.remove(path).is_none_or(|it| it == *body),
                        "{step:?} takes other bytes"
                    );
                    let old = self.disk.insert(path.clone(), body.clone());
                    assert!(
                        old.is_none_or(|old| old != Body::Folder && self.base[path] == old),
                        "{step:?} destroys"
                    );
                }
            }
        }
        if kill_after >= steps.len() {
            self.base = self.disk.clone();
        }
        steps.len()
    }
}

fn merge(machines: &mut [Machine], to: usize, from: usize) {
    let mut blobs = BTreeMap::new();
    let (head, root) = machines[from].map.seal(|bytes| {
        let blob = BlobRef::of(&bytes);
        blobs.insert(blob, bytes);
        blob
    });
    machines[from].map.forget_pages();
    let own = &mut machines[to];
    let before = BTreeMap::from_iter(Tree(&own.map).iter());
    own.map.take_keys();
    own.map.merge(&head, &root, blobs, WriterId(99)).unwrap();
    own.check_widening(&before);
}

fn play(case: &Case) {
    let machine = |nth: usize| {
        let map = Map::new([0; 16], WriterId(nth as u64));
        Machine { map, disk: BTreeMap::new(), base: BTreeMap::new(), name: format!("m{nth}") }
    };
    // What users have written, and what they have replaced or deleted.
    let (mut machines, mut written, mut replaced) =
        (Vec::from_iter((0..MACHINES).map(machine)), Vec::new(), BTreeSet::new());
    for (nth, &(at, act, [dice, more])) in case.iter().enumerate() {
        let own = &mut machines[at];
        let path = own.pick(dice);
        let new = match act {
            Act::Write => Some(file(nth)),
            Act::WriteAgain => Some(file(usize::from(more) % 2)),
            Act::Link => Some(Body::Symlink(vec![nth as u8 + 1])),
            Act::MakeFolder => Some(Body::Folder),
            _ => None,
        };
        match act {
            Act::Rename
                if !own.pick(more).starts_with(&path) && !path.starts_with(&own.pick(more)) =>
            {
                let (to, depth) = (own.pick(more), path.names().count());
                replaced.extend(own.take(&to).into_values());
                for (old, body) in own.take(&path) {
                    own.disk.insert(
                        old.names().skip(depth).fold(to.clone(), |to, it| to.join(it).unwrap()),
                        body,
                    );
                }
            }
            Act::Rename => {}
            Act::Record => drop(own.record()),
            Act::Merge => merge(&mut machines, at, (at + 1 + usize::from(dice) % 2) % MACHINES),
            Act::Sync if dice < 60 => {
                own.sync(usize::from(more % 4));
                // A node that starts looks at its disk before it merges.
                own.record();
            }
            Act::Sync => drop(own.sync(usize::MAX)),
            _ => {
                replaced.extend(own.take(&path).into_values());
                own.disk.extend(new.clone().map(|body| (path, body)));
                written.extend(new.filter(|body| *body != Body::Folder));
            }
        }
    }
    for (to, from) in [(1, 0), (2, 1), (0, 2), (1, 0)] {
        machines[from].record();
        machines[to].record();
        merge(&mut machines, to, from);
    }
    for machine in &mut machines {
        machine.sync(usize::MAX);
        let before = Vec::from_iter(Tree(&machine.map).iter());
        assert!(
            machine.sync(usize::MAX) == 0 && Tree(&machine.map).iter().eq(before),
            "it goes in circles"
        );
    }
    let disk = &machines[0].disk;
    let files = disk.values().filter(|it| matches!(it, Body::File { .. }));
    assert_eq!(Tree(&machines[0].map).file_sizes().count(), files.count());
    assert!(machines.iter().all(|it| it.disk == *disk), "the copies differ");
    assert!(
        disk.keys().all(|it| String::from_utf8_lossy(it.name()).matches("conflict").count() < 2),
        "names nest"
    );
    written.retain(|body| !replaced.contains(body) && !disk.values().any(|it| it == body));
    assert_eq!(written, [], "bytes are lost");
}

fn fails(case: &Case) -> bool {
    std::panic::catch_unwind(|| play(case)).is_err()
}

/// `NINES_CASES` says how many. One that fails is cut down to the steps that matter.
#[test]
fn copies_converge_and_nothing_that_no_user_replaced_is_lost() {
    for seed in 0..std::env::var("NINES_CASES").map_or(3_000, |it| it.parse().unwrap()) {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let len = rng.random_range(1..40);
        let step = |_| {
            (rng.random_range(0..MACHINES), ACTS[rng.random_range(0..ACTS.len())], rng.random())
        };
        let mut case = Case::from_iter((0..len).map(step));
        if fails(&case) {
            std::panic::set_hook(Box::new(|_| ()));
            let without = |case: &Case, nth| [&case[..nth], &case[nth + 1..]].concat();
            while let Some(shorter) = (0..case.len()).map(|nth| without(&case, nth)).find(fails) {
                case = shorter;
            }
            drop(std::panic::take_hook());
            println!("Seed {seed} fails, and so does {case:?}");
            return play(&case);
        }
    }
}

#[test]
fn a_copy_that_is_moved_over_its_original_outlives_anothers_change_of_that() {
    let path = Path::parse(b"plan").unwrap();
    let local = |base: Option<usize>, disk: Option<usize>| {
        let entry = |nth| Entry { body: file(nth), modified: (0, 0), author: "ada".into(), day: 0 };
        Local { base: base.map(file), disk: disk.map(entry) }
    };
    for batch_len in [2, 1] {
        let mut map = Map::new([0; 16], WriterId(1));
        for (base, disk) in [(None, 0), (None, 1), (Some(0), 2)] {
            record(&mut map, (&mut [(path.clone(), local(base, Some(disk)))].into(), &[]), true);
        }
        let (copy, _) = Tree(&map).iter().find(|(_, it)| it.body == file(1)).unwrap();
        let moved = [(path.clone(), local(Some(0), Some(1))), (copy.clone(), local(Some(1), None))];
        for batch in moved.chunks(batch_len) {
            let mut locals = batch.iter().cloned().collect();
            record(&mut map, (&mut locals, std::slice::from_ref(&copy)), true);
        }
        assert_eq!(Vec::from_iter(Tree(&map).iter().map(|(_, it)| it.body)), [file(2), file(1)]);
    }
}

#[test]
fn a_copy_is_named_for_its_author_and_day_and_fits_any_disk() {
    let names = |path: &str, author: &str| {
        let (mut map, path) =
            (Map::new([0; 16], WriterId(1)), Path::parse(path.as_bytes()).unwrap());
        for nth in 0..3 {
            let disk = Some(Entry {
                body: file(nth),
                modified: (0, 0),
                author: author.into(),
                day: 20_513,
            });
            record(&mut map, (&mut [(path.clone(), Local { base: None, disk })].into(), &[]), true);
        }
        Vec::from_iter(
            Tree(&map)
                .iter()
                .map(|(it, _)| it)
                .filter(|it| it.original().is_some())
                .map(|it| it.to_string()),
        )
    };
    assert_eq!(
        names("d/plan.odt", "ada"),
        ["d/plan (conflict, ada, 2026-03-01).odt", "d/plan (conflict, ada, 2026-03-01, 2).odt"]
    );
    let longest = format!("{}{}", "a_long_folder_name_of_24/".repeat(159), "f".repeat(25));
    assert_eq!(names(&longest, &"a".repeat(64)).len(), 2);
    assert_eq!(names(".profile", "a/b:)")[0], ".profile (conflict, a_b__, 2026-03-01)");
    assert!(
        names(&"\u{20ac}".repeat(85), &"\u{e9}".repeat(32))
            .iter()
            .all(|it| it.len() <= 255 && !it.contains('\u{fffd}'))
    );
}
