//! The community settings that decide who gets scarce space, and who stores with whom.

use serde_json::Value;

use crate::cluster::{Cluster, list, text, wait_until};

/// How many of twelve small files end up safe, where there is room for just one copy of them and of
/// three large ones.
fn small_files_made_safe(allocation: &str) -> (usize, Cluster, Value) {
    let setting = format!("allocation={allocation}");
    let mut cluster = Cluster::new(0, &["quota=1MB", "estimate-interval=500ms"]);
    cluster.add(&[&setting]);
    for _ in 0..3 {
        cluster.add(&[]);
    }
    cluster.converge();
    let publish = |name: String, len| {
        cluster[0].attempt(&["publish", &cluster.file(&name, len), "--wait"]);
    };
    (0..3).for_each(|nth| publish(format!("large{nth}"), 900_000));
    (0..12).for_each(|nth| publish(format!("small{nth}"), 20_000));
    let mut files = Value::Null;
    wait_until("nothing is spreading", || {
        files = cluster[0].json(&["list"]);
        list(&files).iter().all(|file| file["state"] != "spreading")
    });
    let is_safe = |file: &&Value| file["state"] == "safe" && file["size"] == 20_000;
    (list(&files).iter().filter(is_safe).count(), cluster, files)
}

#[test]
fn greedy_makes_more_small_files_safe_than_proportional() {
    let (proportional, ..) = small_files_made_safe("proportional");
    let (greedy, cluster, files) = small_files_made_safe("greedy");
    println!("small files safe: greedy {greedy}, proportional {proportional}");
    assert!(greedy > proportional, "{greedy} against {proportional}");
    for allocation in ["uniform", "proportional", "greedy"] {
        cluster[0].json(&["config", "set", "allocation", allocation]);
        cluster[1].attempt(&["publish", &cluster.file(allocation, 100_000), "--wait"]);
        list(&files).iter().for_each(|file| cluster[3].fetches(file));
    }
}

#[test]
fn rows_go_to_the_clique_that_the_plan_names_and_a_new_setting_loses_none() {
    let uptimes: Vec<_> = (0..12).map(|nth| format!("0.{}", 99 - 2 * nth)).collect();
    let mut cluster = Cluster::new(0, &["gossip-interval=5s"]);
    for uptime in &uptimes {
        cluster.add(&[&format!("uptime-hint={uptime}")]);
    }
    cluster.converge();
    let (mut files, mut cliques) = (Vec::new(), Vec::new());
    for method in ["equitable", "selfish"] {
        cluster[0].json(&["config", "set", "partners", method]);
        let uptimes = uptimes.join(",");
        let plan = ["plan", "cliques", "--uptimes", &uptimes, "--storage", "5", "--method", method];
        for clique in list(&cluster[0].json(&plan)["cliques"]) {
            let mut clique: Vec<_> =
                list(clique).iter().map(|at| at.as_u64().unwrap() as usize).collect();
            clique.sort_unstable();
            let publisher = &cluster[clique[0]];
            wait_until(&format!("{} finds its clique {clique:?}", publisher.name), || {
                let ids: Vec<_> =
                    list(&publisher.json(&["status"])["clique"]).iter().map(text).collect();
                (0..12).filter(|&node| ids.contains(&cluster[node].id)).eq(clique.iter().copied())
            });
            let file = publisher.publish(&cluster.file(&format!("{method}{}", clique[0]), 100_000));
            assert_eq!(file["state"], "safe");
            assert!(cluster.holders(&file).iter().all(|one| clique.contains(one)), "{file}");
            files.push((clique[0], file));
            cliques.push(clique);
        }
    }
    assert!(cliques.len() == 4 && !cliques[..2].contains(&cliques[2]), "{cliques:?}");
    for partners in ["hybrid", "any"] {
        cluster[0].json(&["config", "set", "partners", partners]);
        files.iter().for_each(|(publisher, file)| cluster[*publisher].wait_for_state(file, "safe"));
    }
    for (publisher, file) in &files {
        cluster[*publisher].stop();
        cluster[11].fetches(file);
        cluster[*publisher].start();
        cluster.converge();
    }
}
