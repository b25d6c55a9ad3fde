//! Full stores: the lottery, quotas, and getting space back.

use crate::cluster::{Cluster, Node, rows, text, wait_until};

const LEN: usize = 1_000_000;

fn on_disk(node: &Node) -> u64 {
    let files = node.home.join("store").read_dir().unwrap();
    files.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum()
}

/// Each store has room for one row, and a first row goes only by eviction.
fn a_needy_file_gains_rows_at_the_cost_of_an_over_replicated_one(policy: &str) {
    const QUOTA: u64 = 150_000;
    let mut cluster = Cluster::new(0, &[]);
    cluster.add(&["quota=0", "tolerate=0", &format!("policy={policy}")]);
    for _ in 0..12 {
        cluster.add(&[&format!("quota={QUOTA}")]);
    }
    cluster.converge();
    // Aiming high fills the stores. Aiming low again leaves the file with far more than it needs.
    let path = cluster.file("spoilt", LEN);
    assert_eq!(rows(&cluster[0].json(&["publish", &path, "--wait", "--target", "1.9"])), 12);
    let spoilt = cluster[0].json(&["publish", &path, "--target", "0.9"]);

    let needy = cluster[0].json(&["publish", &cluster.file("needy", LEN), "--target", "1.1"]);
    wait_until("the needy file is safe", || {
        assert!(cluster.nodes[1..].iter().all(|node| node.used() <= QUOTA));
        cluster[0].status(&needy)["state"] == "safe"
    });
    let after = cluster[0].status(&spoilt);
    assert!(rows(&after) <= 2 && after["state"] == "safe", "{after}");
    assert!(cluster.nodes[1..].iter().all(|node| on_disk(node) <= QUOTA));
    cluster[1].fetches(&spoilt);
    cluster[0].kill();
    cluster[1].fetches(&needy);
}

#[test]
fn the_steady_lottery_moves_rows_to_a_needy_file() {
    a_needy_file_gains_rows_at_the_cost_of_an_over_replicated_one("steady");
}

#[test]
fn the_classic_lottery_moves_rows_to_a_needy_file() {
    a_needy_file_gains_rows_at_the_cost_of_an_over_replicated_one("classic");
}

/// A safe file has two whole copies here, and there is room for three of the large ones.
#[test]
fn greedy_makes_more_small_files_safe_than_proportional_and_no_change_loses_one() {
    let mut cluster = Cluster::new(0, &[]);
    cluster.add(&["quota=0", "tolerate=0", "target=2.9", "allocation=proportional"]);
    for _ in 0..3 {
        cluster.add(&["quota=1060kB"]);
    }
    cluster.converge();
    let publish = |path: &String, target| cluster[0].json(&["publish", path, "--target", target]);
    let files = |name, count, len| {
        Vec::from_iter((0..count).map(|nth| cluster.file(&format!("{name}{nth}"), len)))
    };
    let large = Vec::from_iter(files("large", 2, LEN).iter().map(|path| publish(path, "2.9")));
    wait_until("the stores are full", || cluster.nodes[1..].iter().all(|n| n.used() > 950_000));
    // One copy first. Two holders that are asked at once would each make room for a file with none.
    let paths = files("small", 24, 20_000);
    let small = Vec::from_iter(paths.iter().map(|path| publish(path, "1.9")));
    let count =
        |state: &str| small.iter().filter(|file| cluster[0].status(file)["state"] == state).count();
    let settle =
        || wait_until("the small files have what they can get", || count("spreading") == 0);
    settle();
    paths.iter().for_each(|path| drop(publish(path, "2.9")));
    settle();
    let proportional = count("safe");
    assert!(proportional < small.len(), "proportional left no small file short");

    cluster[0].json(&["config", "set", "allocation", "greedy"]);
    wait_until("every small file is safe", || count("safe") == small.len());
    println!("safe small files: {proportional} by proportional, {} by greedy", small.len());
    for allocation in ["uniform", "proportional"] {
        cluster[0].json(&["config", "set", "allocation", allocation]);
        large.iter().chain(&small[..3]).for_each(|file| cluster[1].fetches(file));
    }
    cluster[0].kill();
    small.iter().for_each(|file| cluster[2].fetches(file));
}

#[test]
fn a_file_that_does_not_fit_is_limited_until_a_quota_grows() {
    let cluster = Cluster::new(3, &["quota=100kB"]);
    let (code, file, _) = cluster[0].attempt(&["publish", &cluster.file("big", 5 * LEN), "--wait"]);
    assert!(
        code == 3 && file["state"] == "limited" && text(&file["reason"]).contains("space"),
        "{file}"
    );
    cluster[1].json(&["config", "set", "quota", "10MB"]);
    cluster[2].json(&["config", "set", "quota", "10MB"]);
    cluster[0].wait_for_state(&file, "safe");
}

#[test]
fn unpublish_gives_the_space_back_even_at_a_holder_that_was_off() {
    let mut cluster = Cluster::new(4, &[]);
    let file = cluster[0].publish(&cluster.file("brief", LEN));
    let away = cluster.holders(&file)[0];
    cluster[away].stop();
    cluster[0].json(&["unpublish", &text(&file["link"])]);
    cluster[away].start();
    wait_until("every store is empty", || {
        cluster.nodes.iter().all(|node| node.used() == 0 && !node.fragment(&file).exists())
    });
    assert_eq!(cluster[0].home.join("hoard").read_dir().unwrap().count(), 0);
    cluster[1].refuses(
        &["fetch", &text(&file["link"]), "-o", cluster.path("never").to_str().unwrap()],
        1,
        "withdrawn",
    );
    assert_eq!(cluster[0].publish(&cluster.file("brief", LEN))["state"], "safe");
}

#[test]
fn a_file_with_two_publishers_stays_when_one_withdraws() {
    let mut cluster = Cluster::new(5, &[]);
    let path = cluster.file("popular", LEN);
    let file = cluster[0].publish(&path);
    wait_until("the second has heard of it", || {
        rows(&cluster[1].attempt(&["status", &text(&file["link"])]).1) == rows(&file)
    });
    cluster[1].publish(&path);
    cluster[1].kill();
    cluster[0].json(&["unpublish", &text(&file["link"])]);
    cluster[0].fetches(&file);
}
