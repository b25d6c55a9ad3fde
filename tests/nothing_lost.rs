//! Every kind of result, on every kind of destination, with every flag and a kill at a random moment.
//!
//! `NINES_SEED` picks the moments and whom they hit, and `NINES_ROUNDS` repeats it all with more.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nines_node::api::Subject;
use nines_node::api::request::Fetch;
use nines_node::{Client, Home};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cluster::{Cluster, hash};
use crate::folders::set_mode;
use crate::hazards::{Contents, contents, pipe};

/// What stands at the destination.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Ground {
    Absent,
    File,
    EmptyFolder,
    FullFolder,
    LinkToFile,
    LinkToFolder,
    Device,
    Pipe,
    ReadOnlyFile,
    ReadOnlyFolder,
}

use Ground::*;

const GROUNDS: [Ground; 10] = [
    Absent,
    File,
    EmptyFolder,
    FullFolder,
    LinkToFile,
    LinkToFolder,
    Device,
    Pipe,
    ReadOnlyFile,
    ReadOnlyFolder,
];

/// How the destination is named. Each way leads to `item` in the case's folder.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Output,
    Into,
    OwnName,
}

/// Something to fetch or restore, called `item`, and what it must come to.
struct Item {
    command: &'static str,
    subject: String,
    right: Contents,
    time: Duration,
}

/// Each file, symlink, device and pipe under `top`. Folders count by what they hold.
fn survey(top: &Path) -> BTreeMap<PathBuf, String> {
    let found = top.symlink_metadata().unwrap();
    if found.is_dir() {
        return top.read_dir().unwrap().flat_map(|entry| survey(&entry.unwrap().path())).collect();
    }
    let body = if found.is_file() { hash(top) } else { format!("{:?}", top.read_link().ok()) };
    [(top.into(), format!("{:o} {body}", found.mode()))].into()
}

/// Lays the ground at `place`. Gives the process that drains a pipe.
fn lay(ground: Ground, place: &Path) -> Option<Child> {
    let fill = |folder: &Path| {
        for name in ["small", "mine", "sub/large", "sub/mine", "link/mine"] {
            fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
            fs::write(folder.join(name), name).unwrap();
        }
    };
    let target = place.with_file_name("target");
    match ground {
        Absent => {}
        File | ReadOnlyFile => fs::write(place, "mine").unwrap(),
        EmptyFolder => fs::create_dir(place).unwrap(),
        FullFolder | ReadOnlyFolder => fill(place),
        LinkToFile => fs::write(&target, "mine").unwrap(),
        LinkToFolder => fill(&target),
        // Only the superuser can make a device, and the system's own is never put at risk.
        Device => {
            let made = Command::new("mknod").arg(place).args(["c", "1", "3"]).output().unwrap();
            if !made.status.success() || fs::write(place, "").is_err() {
                fs::remove_file(place).ok();
                symlink("/dev/null", place).unwrap();
            }
        }
        Pipe => {
            pipe(place);
            let ends = fs::File::options().read(true).write(true).open(place).unwrap();
            return Some(Command::new("cat").stdin(ends).stdout(Stdio::null()).spawn().unwrap());
        }
    }
    match ground {
        LinkToFile | LinkToFolder => symlink(target, place).unwrap(),
        ReadOnlyFile | ReadOnlyFolder => set_mode(place, 0o555),
        _ => {}
    }
    None
}

fn items(cluster: &Cluster) -> Vec<Item> {
    let tree = |top: &str| {
        for (name, len) in [("small", 10), ("sub/large", 700_000), ("sub/empty", 0), ("link", 5)] {
            cluster.file(&format!("{top}/{name}"), len);
        }
    };
    cluster.file("file/item", 700_000);
    tree("folder/item");
    tree("outer/item");
    for source in ["file/item", "outer", "folder/item"] {
        cluster[0].json(&["backup", &cluster.name(source)]);
    }
    let snapshot =
        |nth: usize| crate::cluster::text(&cluster[0].json(&["snapshots"])[nth]["snapshot"]);
    let all = [
        ("fetch", cluster.link("file/item", &[]), "file/item"),
        ("fetch", cluster.link("file/item", &["--private"]), "file/item"),
        ("fetch", cluster.link("folder/item", &[]), "folder/item"),
        ("fetch", cluster.link("outer", &[]) + "/item", "outer/item"),
        ("restore", "latest".into(), "folder/item"),
        ("restore", snapshot(0), "file/item"),
    ];
    let measure = |((command, subject, original), nth): ((_, String, &str), u8)| {
        let started = Instant::now();
        cluster[0].json(&[command, &subject, "-o", &cluster.name(&format!("timing{nth}"))]);
        Item { command, subject, time: started.elapsed(), right: contents(&cluster.path(original)) }
    };
    all.into_iter().zip(0..).map(measure).collect()
}

/// What `--force` says would go, as a terminal is told before it is asked.
fn announced(cluster: &Cluster, item: &Item, way: Way, folder: &Path) -> Vec<PathBuf> {
    let subject = if item.command == "fetch" { Subject::Link } else { Subject::Snapshot };
    let subject = subject(item.subject.clone().into());
    let mut fetch = match way {
        Way::Output => Fetch::to(subject, folder.join("item")),
        Way::Into => Fetch::into_folder(subject, folder),
        Way::OwnName => Fetch::under_own_name(subject, folder),
    };
    fetch.force = true;
    let client = Client::new(&Home::new(&cluster[0].home).unwrap());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let Ok(losses) = runtime.block_on(client.losses(fetch)) else { return Vec::new() };
    assert!(way != Way::Into || losses.deleted == 0);
    losses.deleted_paths.iter().chain(&losses.overwritten_paths).map(Into::into).collect()
}

fn try_case(
    cluster: &mut Cluster,
    item: &Item,
    (ground, way, force): (Ground, Way, bool),
    rng: &mut ChaCha8Rng,
) {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().canonicalize().unwrap();
    let (place, case) = (folder.join("item"), (item.command, &item.subject, ground, way, force));
    fs::write(folder.join("neighbour"), "mine").unwrap();
    let drain = lay(ground, &place);
    let before = survey(&folder);
    let may_go = if force { announced(cluster, item, way, &folder) } else { Vec::new() };
    assert!(may_go.iter().all(|path| path.starts_with(&place)), "{case:?}: {may_go:?}");
    let is_file = item.right.contains_key(Path::new(""));
    let never_goes = matches!(ground, Device | Pipe) || is_file && place.is_dir();
    assert!(!never_goes || may_go.is_empty(), "{case:?}: {may_go:?}");
    let check = |when: &str| {
        for (path, was) in before.iter().filter(|(path, _)| !may_go.contains(path)) {
            assert!(
                path.symlink_metadata().is_ok() && survey(path).get(path) == Some(was),
                "{case:?} lost {path:?} {when}"
            );
        }
    };

    let mut command = cluster[0].command(&[item.command, &item.subject]);
    match way {
        Way::Output => command.args(["-o", "item"]),
        Way::Into => command.args(["--into", "."]),
        Way::OwnName => &mut command,
    };
    command.args(force.then_some("--force")).current_dir(&folder);
    let mut first = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    std::thread::sleep(item.time.mul_f64(rng.random_range(0.0..1.2)));
    let kills_node = rng.random_bool(0.5);
    if !kills_node {
        first.kill().unwrap();
    } else if first.try_wait().unwrap().is_none() {
        cluster[0].kill();
        cluster[0].start();
    }
    first.wait().unwrap();
    check("in the run that was killed");
    assert!(
        ground != Absent || !place.exists() || contents(&place) == item.right,
        "{case:?}: a part has the name"
    );

    let done = command.stderr(Stdio::piped()).output().unwrap();
    check("in the second run");
    let said = String::from_utf8_lossy(&done.stderr);
    let must_arrive = match ground {
        Absent => true,
        EmptyFolder => !is_file,
        File | ReadOnlyFile | LinkToFile => force && (is_file || way != Way::Into),
        FullFolder | LinkToFolder => force && !is_file && way != Way::Into,
        Device | Pipe | ReadOnlyFolder => false,
    };
    if must_arrive {
        // The first run may have come so far that the second finds it all there.
        assert!(done.status.success() || said.contains("already exists"), "{case:?}: {said}");
        let mut arrived = contents(&place);
        arrived.retain(|path, _| {
            done.status.success() || !path.to_string_lossy().starts_with(".nines")
        });
        assert_eq!(arrived, item.right, "{case:?}");
    } else if matches!(ground, Device | Pipe) {
        assert_eq!(done.status.success(), is_file && way == Way::Output, "{case:?}: {said}");
    }
    for mut drain in drain.into_iter() {
        drain.kill().and(drain.wait()).unwrap();
    }
    if ground == ReadOnlyFolder {
        set_mode(&place, 0o755);
    }
}

#[test]
fn nothing_at_a_destination_is_lost_unless_force_said_that_it_would_be() {
    let number = |name, usual| std::env::var(name).map_or(usual, |it| it.parse().unwrap());
    let seed = number("NINES_SEED", 1);
    println!("NINES_SEED={seed}");
    let (mut cluster, mut rng) = (Cluster::new(1, &[]), ChaCha8Rng::seed_from_u64(seed));
    let items = items(&cluster);
    for item in (0..number("NINES_ROUNDS", 1)).flat_map(|_| &items) {
        let ways = [Way::Output, Way::Into, Way::OwnName];
        for way in ways.into_iter().filter(|&way| way != Way::OwnName || item.command == "fetch") {
            for (ground, force) in GROUNDS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
                try_case(&mut cluster, item, (ground, way, force), &mut rng);
            }
        }
    }
}
