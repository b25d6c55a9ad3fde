//! Real nodes that come and go as a trace says, beside the simulator on the same trace.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use nines_codec::BlobId;
use nines_policy::{Nines, ROWS_NEEDED, Settings};
use nines_sim::community::Scenario;
use nines_sim::trace::Trace;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::community::{Real, content, gather};
use crate::api::response::State;
use crate::runtime::{self, simulation};
use crate::storage::fragment;

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;
/// The time between two looks at the files, as in the simulator.
const ROUND: u64 = 600;
/// What each member publishes. It lends ten times as much.
const FILE_LEN: u64 = 20_000;
const EXCESS: u64 = 10;
const UPTIME_HINT: f64 = 0.5;

/// A community. Times are in seconds from its founding.
struct Group {
    /// When each member is online.
    spells: Vec<Vec<Range<u64>>>,
    /// In this time each member publishes its files, as soon as it is online.
    watched: Range<u64>,
    files: u64,
    target: f64,
    /// The nodes' `gossip-interval` and `estimate-interval`.
    interval: &'static str,
}

impl Group {
    /// 25 machines of a measured trace, which learn their uptime for two weeks. At three nines they
    /// would miss once in the other two or never, which is too little to compare.
    fn measured(path: &std::ffi::OsStr, rng: &mut impl Rng) -> Self {
        let all = Trace::parse(&std::fs::read(path).unwrap()).unwrap().spells();
        let end = all.iter().flatten().map(|spell| spell.end).max().unwrap();
        let spells = all.choose_multiple(rng, 25).cloned().collect();
        let target = std::env::var("NINES_TARGET").map_or(1.5, |it| it.parse().unwrap());
        Self { spells, watched: 14 * DAY..end, files: 10, target, interval: "10m" }
    }

    /// Six machines, each on for half of every day, and four hours after the one before. The target
    /// is low, so that a few days have many misses.
    fn in_shifts() -> Self {
        let shifts = |member: u64| {
            let on = (0..8).map(|day| day * DAY + 4 * HOUR * member);
            let spells = on.map(|on| on.saturating_sub(DAY)..(on + 12 * HOUR).saturating_sub(DAY));
            spells.filter(|spell| !spell.is_empty()).collect()
        };
        let spells = (0..6).map(shifts).collect();
        Self { spells, watched: 0..6 * DAY, files: 2, target: 0.5, interval: "30m" }
    }

    /// The nines that the simulator promises and observes, for a community founded at `zero`.
    fn simulated(&self, zero: u64) -> (f64, f64) {
        let at = |time: &Range<u64>| zero + time.start..zero + time.end;
        let target = Nines::new(self.target);
        let settings = Settings { target, tolerate: 0, ..Settings::default() };
        let mut scenario = Scenario::new(settings, at(&self.watched));
        for spells in &self.spells {
            // Every member is on for the founding.
            let spells = std::iter::once(zero - 1..zero).chain(spells.iter().map(at));
            let member = scenario.add_member(spells, EXCESS * self.files * FILE_LEN, UPTIME_HINT);
            (0..self.files).for_each(|_| scenario.add_file(member, FILE_LEN));
        }
        scenario.run(1).record.expect("some file is safe")
    }

    async fn found(&self) -> Vec<Real> {
        let quota = EXCESS * self.files * ROWS_NEEDED as u64 * fragment::row_cost(FILE_LEN);
        let settings = [
            ("gossip-interval", self.interval),
            ("estimate-interval", self.interval),
            ("uptime-hint", &UPTIME_HINT.to_string()),
            ("quota", &quota.to_string()),
            ("target", &self.target.to_string()),
            ("tolerate", "0"),
        ];
        gather(self.spells.len(), &settings).await
    }

    /// Switches the machines on and off for one round, and says which were on at its start.
    async fn pass_round(&self, nodes: &[Real], start: u64) -> Vec<bool> {
        let is_on = |member: usize, now| self.spells[member].iter().any(|it| it.contains(&now));
        for now in (start..start + ROUND).step_by(60) {
            for (member, node) in nodes.iter().enumerate() {
                if is_on(member, now) { node.machine().resume() } else { node.machine().suspend() }
            }
            runtime::sleep(Duration::from_secs(60)).await;
        }
        (0..nodes.len()).map(|member| is_on(member, start + ROUND - 60)).collect()
    }

    /// Runs the nodes. Gives the nines of the share of the time in which a file could be rebuilt from
    /// the disks that were on, since its publisher first called it safe.
    async fn delivered(&self, nodes: &[Real]) -> f64 {
        let mut unsafe_yet: Vec<Option<Vec<BlobId>>> = vec![None; nodes.len()];
        let (mut promised, mut looks, mut misses) = (Vec::new(), 0, 0);
        // Past the end of a trace, all its machines are off.
        for start in (0..self.watched.end - ROUND).step_by(ROUND as usize) {
            let on = self.pass_round(nodes, start).await;
            if start < self.watched.start {
                continue;
            }
            let online = || nodes.iter().enumerate().filter(|&(member, _)| on[member]);
            for (member, node) in online() {
                if unsafe_yet[member].is_none() {
                    unsafe_yet[member] = Some(self.publish(member, node).await);
                }
                let waiting = unsafe_yet[member].as_mut().unwrap();
                if !waiting.is_empty() {
                    let files = node.client.list().await.unwrap();
                    let is_safe = |blob: &mut BlobId| {
                        let file = files.iter().find(|file| file.id == blob.to_string());
                        file.is_some_and(|file| file.standing.state == State::Safe)
                    };
                    promised.extend(waiting.extract_if(.., is_safe).map(|blob| (member, blob)));
                }
            }
            let rows = rows_on_disk(online().map(|(_, node)| node));
            let is_out = |(publisher, blob): &&(usize, BlobId)| {
                !on[*publisher] && rows.get(&blob.to_string()) < Some(&(ROWS_NEEDED as u64))
            };
            looks += promised.len();
            misses += promised.iter().filter(is_out).count();
        }
        println!(
            "{} files were called safe, and missed in {misses} of {looks} looks",
            promised.len()
        );
        Nines::from_unavailability(misses as f64 / looks as f64).get()
    }

    async fn publish(&self, member: usize, node: &Real) -> Vec<BlobId> {
        let mut blobs = Vec::new();
        for file in 0..self.files {
            let mut bytes = content(FILE_LEN as usize);
            bytes[..2].copy_from_slice(&[member as u8, file as u8]);
            blobs.push(node.publish(&bytes).await.id);
        }
        blobs
    }
}

/// The rows of each blob in the stores of these nodes. A header is shorter than a row.
fn rows_on_disk<'a>(nodes: impl Iterator<Item = &'a Real>) -> BTreeMap<String, u64> {
    let mut rows = BTreeMap::new();
    for file in nodes.flat_map(|node| node.seat.home.join("store").read_dir().unwrap()).flatten() {
        let len = file.metadata().map_or(0, |it| it.len());
        let blob = file.file_name().to_string_lossy().into_owned();
        *rows.entry(blob).or_default() += len / fragment::row_size(FILE_LEN);
    }
    rows
}

/// The promised and observed nines in `status`, over the members that have enough to tell.
async fn shown(nodes: &[Real]) -> (f64, f64) {
    let mut records = Vec::new();
    for node in nodes {
        node.machine().resume();
        let record = node.client.status().await.unwrap().record;
        records.extend(record.promised.zip(record.observed).map(|nines| (record.days, nines)));
    }
    let days: f64 = records.iter().map(|record| record.0).sum();
    let mean = |of: fn((f64, f64)) -> f64| {
        let missed = records.iter().map(|&(days, it)| days * Nines::new(of(it)).unavailability());
        Nines::from_unavailability(missed.sum::<f64>() / days).get()
    };
    (mean(|it| it.0), mean(|it| it.1))
}

/// `NINES_TRACE` names a trace to draw the group from, and `NINES_TARGET` its nines. That takes minutes.
#[test]
fn real_nodes_deliver_the_nines_that_the_simulator_says_and_show_them() {
    simulation::run(async |_| {
        let group = match std::env::var_os("NINES_TRACE") {
            Some(path) => Group::measured(&path, &mut runtime::rng()),
            None => Group::in_shifts(),
        };
        let nodes = group.found().await;
        let simulated = group.simulated(runtime::unix_millis() / 1000);
        println!("simulated, as promised and observed: {simulated:.2?}");
        let (delivered, shown) = (group.delivered(&nodes).await, shown(&nodes).await);
        println!("delivered: {delivered:.2}, and shown: {shown:.2?}");
        for (real, simulated) in
            [(delivered, simulated.1), (shown.1, simulated.1), (shown.0, simulated.0)]
        {
            assert!((real - simulated).abs() <= 0.3, "{real} beside {simulated}");
        }
    });
}
