//! The community setting that decides who stores with whom.

use crate::cluster::{Cluster, list, text, wait_until};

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
