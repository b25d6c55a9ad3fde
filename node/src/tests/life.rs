//! Real nodes through days and weeks on the virtual clock.

use std::net::IpAddr;
use std::time::Duration;

use nines_codec::BlobRef;

use super::community::{Real, content, eventually, gather, scratch, within};
use crate::api::Subject;
use crate::api::request::{Fetch, Publish};
use crate::api::response::{Standing, State};
use crate::runtime::{simulation, sleep};

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// The intervals that a node has unless it is told otherwise.
const USUAL: [(&str, &str); 2] = [("gossip-interval", "30s"), ("estimate-interval", "10m")];

async fn standing(observer: &Real, blob: BlobRef) -> Standing {
    observer.client.locate(blob.id.to_string()).await.unwrap().standing
}

fn rows(standing: &Standing) -> usize {
    standing.holders.iter().map(|holder| holder.width).sum()
}

fn holds(standing: &Standing, node: &Real) -> bool {
    standing.holders.iter().any(|holder| holder.member == node.seat.id.to_string())
}

async fn sent(nodes: &[Real]) -> u64 {
    let mut sent = 0;
    for node in nodes.iter().filter(|node| node.machine().is_on()) {
        sent += node.client.status().await.unwrap().traffic.sent;
    }
    sent
}

/// The members live all round the world, so that four are asleep at any time.
#[test]
fn twelve_members_that_sleep_at_night_keep_all_files_through_a_month_and_a_loss() {
    const LOST: usize = 3;
    let days = if cfg!(debug_assertions) { 4 } else { 30 };
    let forget_after = format!("{}h", days * 8);
    let settings = [
        ("gossip-interval", "15m"),
        ("estimate-interval", "1h"),
        ("uptime-hint", "0.66"),
        ("target", "2"),
        ("forget-after", &forget_after),
    ];
    simulation::run(async |_| {
        let (mut nodes, mut files) = (gather(12, &settings).await, Vec::new());
        for hour in 0..days * 24 {
            for (nth, node) in nodes.iter().enumerate() {
                let is_night = (hour + 2 * nth) % 24 >= 16;
                if is_night { node.machine().suspend() } else { node.machine().resume() }
            }
            if hour % 19 == 0 {
                let publisher = nodes.iter().find(|node| node.machine().is_on()).unwrap();
                let bytes = content(100_000 + hour);
                files.push((publisher.publish(&bytes).await, bytes));
            }
            if hour == 30 {
                let lost = &nodes[LOST];
                assert!(!lost.client.list().await.unwrap().is_empty(), "it has published");
                assert!(lost.client.status().await.unwrap().store.used > 0, "it holds rows");
                lost.machine().kill();
            }
            sleep(HOUR).await;
        }

        nodes.remove(LOST);
        nodes.iter().for_each(|node| node.machine().resume());
        sleep(2 * HOUR).await;
        let newcomer = Real::start(nodes[0].admit(&[("quota", "0")]).await).await;
        for node in &nodes {
            newcomer.member(node.seat.id).await;
            let workers = node.client.status().await.unwrap().workers;
            assert!(workers.iter().all(|worker| worker.restarts == 0), "{workers:?}");
        }
        for (blob, bytes) in files {
            let standing = standing(&nodes[0], blob).await;
            assert!(standing.state == State::Safe && standing.nines >= 2.0, "{standing:?}");
            let is_lost = |id: &String| nodes.iter().all(|node| *id != node.seat.id.to_string());
            assert!(!standing.holders.iter().any(|holder| is_lost(&holder.member)));
            let hoarders =
                nodes.iter().filter(|node| standing.hoarders.contains(&node.seat.id.to_string()));
            hoarders.clone().for_each(|hoarder| hoarder.machine().suspend());
            assert!(newcomer.fetch(blob).await == bytes);
            hoarders.for_each(|hoarder| hoarder.machine().resume());
        }
    });
}

#[test]
fn the_record_shows_a_promise_that_is_not_kept_and_outlives_a_restart() {
    let settings =
        [("gossip-interval", "10m"), ("estimate-interval", "30m"), ("uptime-hint", "0.9")];
    simulation::run(async |_| {
        let mut nodes = gather(4, &settings).await;
        // It lends nothing, and shows the publisher that it is not the one cut off.
        nodes.push(
            Real::start(nodes[0].admit(&[&settings[..], &[("quota", "0")]].concat()).await).await,
        );
        nodes[0].publish(&content(100_000)).await;
        let record = async |node: &Real| node.client.status().await.unwrap().record;
        sleep(DAY).await;
        assert_eq!(record(&nodes[0]).await.observed, None);
        sleep(DAY + 3 * HOUR).await;
        let kept = record(&nodes[0]).await;
        assert!(kept.observed > kept.promised && kept.promised >= Some(3.0), "{kept:?}");

        nodes[1..4].iter().for_each(|node| node.machine().suspend());
        sleep(12 * HOUR).await;
        let publisher = Real::start(nodes.remove(0).kill().await).await;
        let broken = record(&publisher).await;
        assert!(broken.observed < Some(2.5) && broken.promised >= Some(3.0), "{broken:?}");
    });
}

#[test]
#[cfg(tokio_unstable)]
fn a_seed_gives_the_same_packets_at_the_same_times() {
    let trace = |seed| {
        simulation::run_seeded(seed, async |world| {
            world.set_line(Duration::from_millis(20), 0.02);
            let mut nodes = gather(4, &USUAL).await;
            let blob = nodes[0].publish(&content(300_000)).await;
            sleep(HOUR / 4).await;
            nodes.remove(0).kill().await;
            nodes[0].fetch(blob).await;
            world.trace()
        })
    };
    let first = trace(1);
    assert_eq!(first, trace(1));
    assert_ne!(first, trace(2));
}

#[test]
fn each_side_of_a_split_goes_on_and_has_the_others_file_once_it_heals() {
    simulation::run(async |world| {
        let (far, mut nodes) = ("127.0.0.2", gather(2, &USUAL).await);
        for _ in 0..2 {
            let seat = nodes[0].admit(&[USUAL[0], USUAL[1], ("listen", "127.0.0.2:0")]).await;
            nodes.push(Real::start(seat).await);
        }
        sleep(HOUR / 4).await;
        world.set_line(Duration::from_millis(40), 0.05);
        world.split([far.parse::<IpAddr>().unwrap()]);
        let bytes = [content(50_000), content(60_000)];
        let blobs = [nodes[0].publish(&bytes[0]).await, nodes[2].publish(&bytes[1]).await];
        sleep(HOUR).await;
        assert_eq!(nodes[1].client.status().await.unwrap().online, 2);
        assert!(holds(&standing(&nodes[2], blobs[1]).await, &nodes[3]));

        world.split([]);
        sleep(HOUR).await;
        assert_eq!(nodes[1].client.status().await.unwrap().online, 4);
        assert!(nodes[3].fetch(blobs[0]).await == bytes[0]);
        assert!(nodes[1].fetch(blobs[1]).await == bytes[1]);
    });
}

#[test]
fn a_file_is_fetched_from_a_publisher_that_is_back_before_gossip_says_so() {
    simulation::run(async |world| {
        let reader = Real::found(&USUAL).await;
        let seat = reader.admit(&[USUAL[0], USUAL[1], ("listen", "127.0.0.2:0")]).await;
        let publisher = Real::start(seat).await;
        reader.member(publisher.seat.id).await;
        world.split(["127.0.0.2".parse::<IpAddr>().unwrap()]);
        let blob = publisher.publish(&content(50_000)).await;
        sleep(HOUR).await;
        assert_eq!(reader.client.status().await.unwrap().online, 1);

        world.split([]);
        let (link, mut read) = (Subject::Link(blob.id.to_string().into()), Vec::new());
        reader.client.read(Fetch::range(link, 0..u64::MAX), &mut read).await.unwrap();
        assert!(read == content(50_000));
    });
}

#[test]
fn a_member_that_has_restarted_answers_the_first_request_however_many_connections_it_had() {
    simulation::run(async |world| {
        let near = Real::found(&USUAL).await;
        let far = near.admit(&[USUAL[0], USUAL[1], ("listen", "127.0.0.2:0")]).await;
        let far = Real::start(far).await;
        near.member(far.seat.id).await;
        // They dial each other at the same moment, and so have two connections.
        let (near, far) = tokio::join!(near.kill(), far.kill());
        let (near, far) = tokio::join!(Real::start(near), Real::start(far));
        sleep(Duration::from_secs(5)).await;
        world.split(["127.0.0.2".parse::<IpAddr>().unwrap()]);
        let _far = Real::start(far.kill().await).await;
        // Its own first dials fail.
        sleep(Duration::from_secs(10)).await;

        world.split([]);
        assert_eq!(near.client.probe().await.unwrap()[0].fault, None);
    });
}

#[test]
fn neighbours_that_gossip_seldom_keep_their_connection() {
    simulation::run(async |_| {
        const ROUNDS: u32 = 20;
        let nodes = gather(2, &[("gossip-interval", "10m"), ("estimate-interval", "24h")]).await;
        sleep(HOUR).await;
        let before = sent(&nodes).await;
        sleep(HOUR / 6 * ROUNDS).await;
        // The first packet of a handshake alone has 1,200 bytes.
        let each = (sent(&nodes).await - before) / u64::from(ROUNDS);
        assert!((1..1200).contains(&each), "{each} bytes a round");
    });
}

#[test]
fn a_brief_absence_moves_nothing_and_a_long_one_is_repaired() {
    simulation::run(async |_| {
        let settings = [("gossip-interval", "10m"), ("estimate-interval", "30m")];
        let nodes = gather(7, &[settings[0], settings[1], ("forget-after", "1d")]).await;
        let blob = nodes[0].publish(&content(200_000)).await;
        sleep(HOUR).await;
        let before = standing(&nodes[0], blob).await;
        let away = nodes.iter().find(|node| holds(&before, node)).unwrap();
        away.machine().suspend();
        sleep(6 * HOUR).await;
        let meanwhile = standing(&nodes[0], blob).await;
        assert_eq!((meanwhile.state, rows(&meanwhile)), (State::Safe, rows(&before)));
        assert!(nodes.iter().all(|node| holds(&meanwhile, node) == holds(&before, node)));

        within(2 * DAY, "the file is safe without it", async || {
            let now = standing(&nodes[0], blob).await;
            (now.state == State::Safe && !holds(&now, away)).then_some(())
        })
        .await;
    });
}

#[test]
fn a_member_that_claims_uptime_it_does_not_have_stops_counting() {
    simulation::run(async |_| {
        let settings = [USUAL[0], USUAL[1], ("uptime-hint", "0.9"), ("tolerate", "0")];
        let nodes = gather(4, &settings).await;
        let boast = [USUAL[0], USUAL[1], ("uptime-hint", "0.999")];
        let liar = Real::start(nodes[0].admit(&boast).await).await;
        nodes[0].member(liar.seat.id).await;
        let blob = nodes[0].publish(&content(100_000)).await;
        sleep(HOUR).await;
        let placed = standing(&nodes[0], blob).await;
        assert!(holds(&placed, &liar), "{placed:?}");

        within(DAY, "its claim is refuted", async || {
            liar.machine().suspend();
            sleep(HOUR).await;
            liar.machine().resume();
            sleep(HOUR / 10).await;
            (nodes[0].member(liar.seat.id).await.uptime < 0.5).then_some(())
        })
        .await;
        within(DAY, "the others have made the file safe", async || {
            let now = standing(&nodes[0], blob).await;
            (now.state == State::Safe && rows(&now) > rows(&placed)).then_some(())
        })
        .await;
        assert!(nodes[0].member(nodes[1].seat.id).await.uptime > 0.89);
    });
}

#[test]
fn a_member_at_rest_sends_under_300_bytes_a_second() {
    simulation::run(async |_| {
        let nodes = gather(4, &USUAL).await;
        nodes[0].publish(&content(1_000_000)).await;
        sleep(HOUR / 4).await;
        let before = sent(&nodes).await;
        sleep(HOUR).await;
        let rate = (sent(&nodes).await - before) / 4 / HOUR.as_secs();
        assert!((1..300).contains(&rate), "{rate} bytes a second");
    });
}

/// QUIC tells the sender nothing until an eighth of its window is read, which here takes longer
/// than a stall.
#[test]
fn a_push_that_is_read_slowly_arrives_and_is_sent_once() {
    const LEN: u64 = 4_000_000;
    simulation::run(async |world| {
        let nodes = gather(2, &USUAL).await;
        nodes[1].client.configure("download-limit", "10kB").await.unwrap();
        let began = world.elapsed();
        let blob = nodes[0].publish(&content(LEN as usize)).await;
        within(HOUR / 6, "the file is placed", async || {
            for node in &nodes {
                assert_eq!(node.client.status().await.unwrap().online, 2);
            }
            (nodes[1].client.status().await.unwrap().store.fragments == 1).then_some(())
        })
        .await;
        assert!((world.elapsed() - began).as_secs() > LEN / 11_000);
        eventually("the publisher knows", async || {
            (rows(&standing(&nodes[0], blob).await) == 10).then_some(())
        })
        .await;
        assert!(sent(&nodes[..1]).await < LEN + LEN / 10);
    });
}

#[test]
fn a_slow_receiver_does_not_hold_up_the_others_of_a_push() {
    simulation::run(async |_| {
        let nodes = gather(3, &USUAL).await;
        // It takes each segment within seconds, and the whole blob in a minute.
        nodes[2].client.configure("download-limit", "500kB").await.unwrap();
        let blob = nodes[0].publish(&content(30 << 20)).await;
        within(Duration::from_secs(15), "the fast member has its rows", async || {
            holds(&standing(&nodes[0], blob).await, &nodes[1]).then_some(())
        })
        .await;
        eventually("the slow one has too", async || {
            holds(&standing(&nodes[0], blob).await, &nodes[2]).then_some(())
        })
        .await;
    });
}

#[test]
fn a_slow_line_sends_a_blob_once_although_one_holder_gets_far_ahead() {
    const LEN: u64 = 30_000_000;
    simulation::run(async |_| {
        let nodes = gather(5, &[USUAL.as_slice(), &[("uptime-hint", "0.5")]].concat()).await;
        let limit_the_rest = async |rate| {
            for node in &nodes[2..] {
                node.client.configure("download-limit", rate).await.unwrap();
            }
        };
        nodes[0].client.configure("upload-limit", "400kB").await.unwrap();
        limit_the_rest("10kB").await;
        let blob = nodes[0].publish(&content(LEN as usize)).await;
        let is_placed =
            async |least| (rows(&standing(&nodes[0], blob).await) >= least).then_some(());
        within(HOUR, "one holder has its seeds", async || is_placed(1).await).await;
        limit_the_rest("none").await;
        within(HOUR, "each has a whole copy", async || is_placed(40).await).await;
        let sent = sent(&nodes[..1]).await;
        assert!(sent < LEN + LEN / 5, "{sent}");
    });
}

/// From 8 MiB, a file in a public folder is the same blob as that file by itself.
#[test]
fn an_unpublished_file_is_no_longer_listed_although_a_folder_has_its_blob() {
    simulation::run(async |_| {
        let (node, disk, bytes) = (Real::found(&[]).await, scratch(), content(9 << 20));
        std::fs::write(disk.path().join("film"), &bytes).unwrap();
        let file = node.publish(&bytes).await;
        let folder = node.client.publish(disk.path(), Publish::default()).await.unwrap();
        node.client.unpublish(file.id.to_string()).await.unwrap();

        let listed = node.client.browse(None, None).await.unwrap();
        assert_eq!(Vec::from_iter(listed.into_iter().map(|it| it.link)), [folder.link]);
        assert!(node.fetch(file).await == bytes);
    });
}
