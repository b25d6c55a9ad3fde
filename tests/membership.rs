//! Who gets in, who is kept out, and what members know of each other.

use crate::cluster::{Cluster, list, text, wait_until};

const LOOPBACK: &str = "--listen=127.0.0.1:0";

#[test]
fn spent_expired_and_mistyped_invites_are_refused_and_leave_the_home_free() {
    let mut cluster = Cluster::new(1, &[]);
    let (once, brief) =
        (cluster[0].invite(&[]), cluster[0].invite(&["--expires", "1ms", "--uses", "1000"]));
    cluster.enter(&["join", &once], &[]);
    let late = cluster.blank();
    late.refuses(&["join", &once, LOOPBACK], 1, "used up");
    late.refuses(&["join", &brief, LOOPBACK], 1, "expired");
    late.refuses(&["join", &once[..once.len() - 3], LOOPBACK], 1, "mistyped or cut");
    let good = cluster[0].invite(&[]).to_uppercase();
    late.json(&[
        "join",
        &format!("'{}\r\n  {}'", &good[..50], &good[50..]),
        LOOPBACK,
        "--no-start",
    ]);
}

#[test]
fn an_invite_works_while_its_issuer_is_off() {
    let mut cluster = Cluster::new(3, &[]);
    let invite = cluster[0].invite(&[]);
    // Settings travel with invitations, so this one's arrival shows that the invitation is there.
    cluster[0].json(&["config", "set", "target", "4"]);
    wait_until("the others have heard", || {
        (1..3).all(|other| cluster[other].json(&["config", "get", "target"]) == 4.0)
    });
    cluster[0].stop();
    cluster.enter(&["join", &invite], &[]);
    cluster.converge();
}

#[test]
fn an_outsider_gets_nothing() {
    let (cluster, outside) = (Cluster::new(2, &[]), Cluster::new(1, &[]));
    let file = cluster[0].publish(&cluster.file("ours", 1000));
    outside[0].refuses(
        &["fetch", &text(&file["link"]), "-o", outside.path("stolen").to_str().unwrap()],
        3,
        "knows of",
    );

    let (stranger, via) = (outside.blank(), text(&cluster[0].json(&["status"])["listen"]));
    std::fs::write(outside.path("phrase"), &outside[0].phrase).unwrap();
    let recover = stranger
        .command(&["recover", "--via", &via, LOOPBACK])
        .stdin(std::fs::File::open(outside.path("phrase")).unwrap())
        .output()
        .unwrap();
    assert_eq!(recover.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&recover.stderr).contains("does not know this phrase's key"));
    assert_eq!(list(&cluster[0].json(&["members"])).len(), 2);
}

#[test]
fn only_an_admin_invites_removes_and_sets_the_community() {
    let mut cluster = Cluster::new(3, &[]);
    for args in
        [&["invite"][..], &["members", "remove", "node2"], &["config", "set", "target", "4"]]
    {
        cluster[1].refuses(args, 1, "only an admin");
    }
    let invite = cluster[0].invite(&["--admin"]);
    let admin = cluster.enter(&["join", &invite], &[]);
    cluster.converge();
    cluster[admin].refuses(&["members", "remove", "nobody"], 1, "no member is called");
    cluster[admin].json(&["members", "remove", &cluster[2].id[..10]]);
    wait_until("the founder has heard", || list(&cluster[0].json(&["members"])).len() == 3);
}

#[test]
fn a_removed_member_keeps_its_own_files_and_gets_no_others_even_from_one_who_missed_the_removal() {
    let mut cluster = Cluster::new(4, &["quota=0"]);
    let own = cluster[3].json(&["publish", &cluster.file("own", 1000)]);
    let other = cluster[1].json(&["publish", &cluster.file("other", 1000)]);
    cluster[1].stop();
    cluster[0].json(&["members", "remove", "node3"]);
    wait_until("it knows", || cluster[3].json(&["status"])["removed"] == true);
    assert!(cluster[3].attempt(&["status"]).2.contains("no longer a member"));

    cluster[1].start();
    wait_until("the sleeper has heard", || list(&cluster[1].json(&["members"])).len() == 3);
    cluster[3].kill();
    cluster[3].start();
    cluster[3].refuses(
        &["fetch", &text(&other["link"]), "-o", cluster.path("denied").to_str().unwrap()],
        1,
        "no longer a member",
    );
    cluster[3].fetches(&own);
    assert!((0..3).all(|member| list(&cluster[member].json(&["members"])).len() == 3));
}

#[test]
fn a_killed_member_is_seen_offline_then_forgotten_and_may_come_back() {
    let mut cluster = Cluster::new(4, &[]);
    cluster[3].kill();
    let counts = |node: usize, cluster: &Cluster| {
        let status = cluster[node].json(&["status"]);
        (status["online"].as_u64().unwrap(), status["members"].as_u64().unwrap())
    };
    wait_until("it is offline", || (0..3).all(|node| counts(node, &cluster) == (3, 4)));
    cluster[0].json(&["config", "set", "forget-after", "2s"]);
    wait_until("it is forgotten", || (0..3).all(|node| counts(node, &cluster) == (3, 3)));
    cluster[3].start();
    cluster.converge();
}

#[test]
fn any_admin_purges_a_former_member_by_its_name() {
    let cluster = Cluster::new(4, &[]);
    let file = cluster[3].publish(&cluster.file("file", 100_000));
    let holder = &cluster[cluster.holders(&file)[0]];
    cluster[0].json(&["members", "promote", "node1"]);
    cluster[0].refuses(&["members", "purge", "node3"], 1, "is still a member");
    cluster[0].json(&["members", "remove", "node3"]);
    wait_until("the other admin has heard", || list(&cluster[1].json(&["members"])).len() == 3);
    wait_until("it knows the name", || {
        cluster[1].attempt(&["members", "purge", "nobody"]).2.contains("are: \"node3\"")
    });
    assert!(holder.used() > 0);
    assert_eq!(cluster[1].json(&["members", "purge", "node3"])["member"], *cluster[3].id);
    wait_until("the space is free", || holder.used() == 0);
}
