//! Publishing and fetching, in communities of every size.

use std::io::Write;
use std::process::Stdio;

use crate::cluster::{Cluster, binary, hash, list, rows, text, wait_until};

const BLOCK: usize = 64 << 10;
const STRIPE: usize = 10 * BLOCK;

#[test]
fn any_ten_of_fourteen_holders_give_a_file_back_and_nine_say_who_is_missing() {
    let mut cluster = Cluster::new(20, &["gossip-interval=30s", "estimate-interval=10m"]);
    let path = cluster.file("report.bin", 3_000_000);
    let file = cluster[0].publish(&path);
    assert_eq!((&file["state"], &file["id"]), (&"safe".into(), &hash(path.as_ref()).into()));
    let holders = cluster.holders(&file);
    assert_eq!((holders.len(), rows(&file)), (14, 14));
    assert!((file["nines"].as_f64().unwrap() - 3.0348).abs() < 0.001);
    let reader = (1..20).find(|index| !holders.contains(index)).unwrap();

    cluster[0].kill();
    for gone in [&holders[..4], &holders[10..]] {
        holders
            .iter()
            .filter(|&&index| !cluster[index].is_running())
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|&index| cluster[index].start());
        gone.iter().for_each(|&index| cluster[index].kill());
        cluster[reader].fetches(&file);
    }
    cluster[holders[0]].kill();
    std::fs::create_dir(cluster.path("out")).unwrap();
    let out = cluster.path("out/report.bin");
    let said = cluster[reader].refuses(
        &["fetch", &text(&file["id"]), "-o", out.to_str().unwrap()],
        3,
        "only 9 of the 10 rows",
    );
    assert!(
        [0, holders[0], holders[13]].iter().all(|&index| said.contains(&cluster[index].name)),
        "{said}"
    );
    assert_eq!(std::fs::read_dir(cluster.path("out")).unwrap().count(), 0);
    assert_eq!(cluster[reader].status(&file)["state"], "unavailable");
}

#[test]
fn a_file_published_alone_is_topped_up_until_it_survives_any_two_of_four() {
    let mut cluster = Cluster::new(1, &[]);
    let (code, file, said) =
        cluster[0].attempt(&["publish", &cluster.file("alone", 1_000_000), "--wait"]);
    assert!(code == 3 && said.contains("would not yet survive"), "{said}");
    assert!(
        file["state"] == "limited" && text(&file["reason"]).contains("member") && rows(&file) == 0,
        "{file}"
    );
    cluster[0].fetches(&file);

    cluster.add(&[]);
    wait_until("the second member mirrors it", || rows(&cluster[0].status(&file)) == 10);
    let mirrored = cluster[0].publish(&cluster.file("alone", 1_000_000));
    assert!(
        mirrored["state"] == "limited" && (mirrored["nines"].as_f64().unwrap() - 2.0).abs() < 0.001,
        "{mirrored}"
    );

    cluster.add(&[]);
    cluster.add(&[]);
    cluster[0].wait_for_state(&file, "safe");
    for (a, b) in [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)] {
        [a, b].into_iter().for_each(|gone| cluster[gone].stop());
        (0..4).filter(|left| ![a, b].contains(left)).for_each(|left| cluster[left].fetches(&file));
        [a, b].into_iter().for_each(|gone| cluster[gone].start());
        cluster.converge();
    }
}

#[test]
fn sizes_on_every_edge_make_the_round_trip() {
    let mut cluster = Cluster::new(5, &[]);
    let edges = [BLOCK, 2 * BLOCK, STRIPE, 4 * STRIPE]
        .into_iter()
        .flat_map(|edge| [edge - 1, edge, edge + 1]);
    let files: Vec<_> = edges
        .chain([0, 1, 19, 20, 21])
        .map(|len| cluster[0].publish(&cluster.file(&format!("{len}"), len)))
        .collect();
    assert!(files.iter().all(|file| file["state"] == "safe"));
    assert_eq!(list(&cluster[0].json(&["list"])).len(), files.len());
    cluster[0].kill();
    files.iter().for_each(|file| (1..5).for_each(|reader| cluster[reader].fetches(file)));
}

#[test]
#[cfg(target_os = "linux")]
fn a_file_larger_than_a_node_may_be_makes_the_round_trip() {
    const MEMORY: usize = 200 << 20;
    let mut cluster = Cluster::new(3, &[]);
    let file = cluster[0].publish(&cluster.file("large", 2 * MEMORY));
    assert!(cluster[0].peak_memory() < MEMORY as u64);
    cluster[0].kill();
    cluster[1].fetches(&file);
    assert!(cluster[1].peak_memory().max(cluster[2].peak_memory()) < MEMORY as u64);
}

#[test]
#[cfg(target_os = "linux")]
fn two_files_that_need_many_mirrors_spread_in_little_memory() {
    let mut cluster = Cluster::new(13, &["uptime-hint=0.3"]);
    let paths = [("one", 12 << 20), ("two", 13 << 20)].map(|(name, len)| cluster.file(name, len));
    let files = paths.map(|path| cluster[0].json(&["publish", &path]));
    wait_until("all are mirrors", || {
        files.iter().all(|file| rows(&cluster[0].status(file)) == 120)
    });
    assert!(cluster[0].peak_memory() < 200 << 20);
    (0..12).for_each(|node| cluster[node].kill());
    files.iter().for_each(|file| cluster[12].fetches(file));
}

#[test]
fn standard_input_is_published_and_standard_output_is_fetched() {
    let cluster = Cluster::new(2, &[]);
    let bytes = std::fs::read(cluster.file("piped", 3_000_000)).unwrap();
    let mut publish = cluster[0]
        .command(&["publish", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    publish.stdin.take().unwrap().write_all(&bytes).unwrap();
    let link = String::from_utf8(publish.wait_with_output().unwrap().stdout).unwrap();
    let pasted = format!(" \"{}\n{}\" ", &link[..30].to_uppercase(), &link[30..]);
    assert!(cluster[1].command(&["fetch", &pasted, "-o", "-"]).output().unwrap().stdout == bytes);
}

#[test]
fn a_fetch_leaves_no_copy_unless_it_hoards() {
    let mut cluster = Cluster::new(2, &["quota=0"]);
    let file = cluster[0].json(&["publish", &cluster.file("notes.txt", 700_000)]);
    let fetch = cluster[1]
        .command(&["fetch", &text(&file["link"])])
        .current_dir(cluster.path(""))
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&fetch.stderr).contains("notes.txt\" already exists"),
        "it takes its own name"
    );
    cluster[1].fetches(&file);
    assert!(list(&cluster[1].json(&["list"])).is_empty());

    cluster[1].json(&[
        "fetch",
        &text(&file["link"]),
        "--hoard",
        "-o",
        cluster.path("copy").to_str().unwrap(),
    ]);
    wait_until("both hoard it", || list(&cluster[0].status(&file)["hoarders"]).len() == 2);
    cluster[0].kill();
    cluster[1].fetches(&file);
    assert_eq!(cluster[1].json(&["list"])[0]["name"], "notes.txt");
}

#[test]
fn an_interrupted_fetch_goes_on_from_where_it_was() {
    const LEN: u64 = 40_000_000;
    let cluster = Cluster::new(2, &["quota=0"]);
    let file = cluster[0].json(&["publish", &cluster.file("in/film", LEN as usize)]);
    std::fs::create_dir(cluster.path("out")).unwrap();
    let out = cluster.path("out/film");
    let args = ["fetch", &text(&file["link"]), "-o", out.to_str().unwrap()].map(str::to_owned);
    cluster[1].json(&["config", "set", "download-limit", "4MB"]);
    let mut fetch = cluster[1].command(&args).spawn().unwrap();
    let partial = || {
        let entries = std::fs::read_dir(cluster.path("out")).unwrap().map(|it| it.unwrap().path());
        let files = entries.map(|path| if path.is_dir() { path.join("new") } else { path });
        files.map(|file| file.metadata().map_or(0, |file| file.len())).sum::<u64>()
    };
    wait_until("a part has come", || partial() > LEN / 8);
    fetch.kill().unwrap();
    fetch.wait().unwrap();
    assert!(!out.exists());

    cluster[1].json(&["config", "set", "download-limit", "none"]);
    let received = || cluster[1].json(&["status"])["traffic"]["received"].as_u64().unwrap();
    let before = received();
    cluster[1].json(&args.each_ref().map(String::as_str));
    assert!(received() - before < LEN * 95 / 100);
    assert_eq!((hash(&out), partial()), (text(&file["id"]), LEN));
}

#[test]
fn the_demo_matches_its_hashes_and_leaves_nothing_behind() {
    let cluster = Cluster::new(0, &[]);
    let (path, scratch) = (cluster.file("shown", 1_000_000), cluster.path("tmp"));
    std::fs::create_dir(&scratch).unwrap();
    let demo = || {
        let mut command = std::process::Command::new(binary());
        command
            .args(["demo", &path, "--json"])
            .env("TMPDIR", &scratch)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    let outcome: serde_json::Value =
        serde_json::from_slice(&demo().wait_with_output().unwrap().stdout).unwrap();
    assert_eq!((text(&outcome["hash"]), list(&outcome["killed"]).len()), (hash(path.as_ref()), 5));
    assert_eq!(scratch.read_dir().unwrap().count(), 0);

    let mut interrupted = demo();
    wait_until("some nodes run", || {
        scratch.read_dir().unwrap().any(|folder| folder.unwrap().path().join("node-03").exists())
    });
    rustix::process::kill_process(
        rustix::process::Pid::from_child(&interrupted),
        rustix::process::Signal::INT,
    )
    .unwrap();
    assert_eq!(interrupted.wait().unwrap().code(), Some(1));
    assert_eq!(scratch.read_dir().unwrap().count(), 0);
    let processes =
        std::process::Command::new("ps").args(["-A", "-ww", "-o", "args"]).output().unwrap();
    assert!(!String::from_utf8_lossy(&processes.stdout).contains(scratch.to_str().unwrap()));
}
