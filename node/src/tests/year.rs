//! Hourly backups with retention, for up to a year on the virtual clock.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::Duration;

use rand::Rng;

use super::community::{gather, scratch};
use crate::api::request::{Backup, Fetch};
use crate::api::{Retention, Subject, Wait};
use crate::runtime::{self, simulation, sleep};

const HOUR: Duration = Duration::from_secs(3600);
const FILES: usize = 1024;

fn setting(name: &str, otherwise: usize) -> usize {
    std::env::var(name).map_or(otherwise, |value| value.parse().unwrap())
}

/// `NINES_DAYS` and `NINES_MIB` make it longer and larger. A hundredth of the files changes each day.
/// A year of 1,024 MiB needs more contracts than these tests allow one member.
#[test]
#[allow(clippy::disallowed_methods, reason = "it prints the real time that backups take")]
fn space_and_cost_follow_what_is_kept_however_long_backups_run() {
    let (hours, file_len) =
        (24 * setting("NINES_DAYS", 3), (setting("NINES_MIB", 16) << 20) / FILES);
    let settings = [
        ("gossip-interval", "1h"),
        ("estimate-interval", "6h"),
        ("quota", "10GB"),
        ("target", "1"),
        ("tolerate", "0"),
    ];
    let keep = Retention { hourly: 24, daily: 7, monthly: 12, ..Retention::default() };
    simulation::run(async |_| {
        let (nodes, source, rng) = (gather(2, &settings).await, scratch(), &mut runtime::rng());
        let (owner, mut versions) = (&nodes[0].client, vec![0; FILES]);
        let bytes = |file: usize, version: usize| {
            let mut bytes = vec![0; file_len];
            blake3::Hasher::new()
                .update(format!("{file} {version}").as_bytes())
                .finalize_xof()
                .fill(&mut bytes);
            bytes
        };
        let write = |file, version| {
            fs::write(source.path().join(format!("{file:04}")), bytes(file, version)).unwrap()
        };
        (0..FILES).for_each(|file| write(file, 0));
        let (mut held, mut costs) = (BTreeMap::new(), Vec::new());
        for hour in 1..=hours {
            // Those that are compared have the same work to do.
            let is_measured = (6..=10).contains(&hour) || hour + 5 > hours;
            if is_measured || rng.random_ratio(FILES as u32, 2400) {
                let file = rng.random_range(0..FILES);
                versions[file] = hour;
                write(file, hour);
            }
            let mut backup = Backup::of(source.path());
            backup.wait = Wait { until_placed: true, timeout: None };
            let sent = async || owner.status().await.unwrap().traffic.sent;
            let (before, began) =
                (if is_measured { sent().await } else { 0 }, std::time::Instant::now());
            held.insert(owner.backup(backup).await.unwrap().snapshot, versions.clone());
            if is_measured {
                costs.push((began.elapsed(), sent().await - before));
            }
            for gone in owner.forget(None, keep, false).await.unwrap().forgotten {
                held.remove(&gone);
            }
            sleep(HOUR).await;
        }

        let kept = BTreeSet::from_iter(held.values().flat_map(|all| all.iter().enumerate()));
        let store = nodes[1].client.status().await.unwrap().store;
        let ratio = (store.used + store.catalogs) as f64 / (kept.len() * file_len) as f64;
        println!(
            "{} snapshots in {} blobs take {ratio:.3} times their chunks.",
            held.len(),
            store.fragments
        );
        let (early, late) = costs.split_at(5);
        println!("The time and the bytes of the sixth to the tenth backup: {early:.0?}");
        println!("Those of the last five: {late:.0?}");
        assert!(ratio <= 1.3 && late[4].1 <= 2 * early[4].1);

        let (oldest, out) = (owner.snapshots().await.unwrap().remove(0).snapshot, scratch());
        owner.fetch(Fetch::to(Subject::Snapshot((&oldest).into()), out.path())).await.unwrap();
        for (file, &version) in held[&oldest].iter().enumerate() {
            assert!(
                fs::read(out.path().join(format!("{file:04}"))).unwrap() == bytes(file, version)
            );
        }
    });
}
