//! Backup among 150 lab machines that are seldom on, after the evaluation in "Replica placement for
//! p2p redundant data storage on unreliable, non-dedicated machines".
//!
//! It measures what synchro-peers do for letters, and how closely load follows uptime.

mod lab;
mod mail;

use nines_policy::{Nines, Policy, Settings};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::Serialize;

use self::lab::{MACHINES, MONDAY, WEEK};
pub use self::mail::Delivery;
use crate::community::{
    population::{Content, Machine, Population},
    run::{Method, simulate},
    time::DAY,
    world::World,
};
use crate::{plot::Chart, trace::Session};

/// The numbers of synchro-peers that are compared.
const SYNCHRO_PEERS: [usize; 6] = [0, 1, 2, 3, 5, 10];
/// The machines run this long before the backups begin, and know their uptime by then.
const LEARNING_WEEKS: u64 = 4;
/// The days of backup that are reported.
const DAYS: u64 = 3;
const CHUNK_BYTES: u64 = 50_000_000;
/// A machine has up to this many chunks, and 3 GB on average.
const MAX_CHUNKS: usize = 120;
/// A machine with this much free space has room left.
const ROOM_BYTES: u64 = 1_000_000_000;
/// What each machine gives to backups, in bytes a second.
const BANDWIDTH: u64 = 1_000_000;
/// Nothing can be fetched while the lab is shut, so three nines are out of reach. This target
/// takes about the space of the paper's three replicas.
const TARGET: Nines = Nines::new(0.1);

/// How the stored bytes are divided after some days of backup.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Load {
    /// The day, from 1.
    pub day: u64,
    /// The bytes stored, over the bytes backed up so far.
    pub used: f64,
    /// The mean of a machine's bytes over its uptime, among those that have been on.
    pub mean: f64,
    /// The standard deviation of that ratio, as a share of the mean.
    pub deviation: f64,
    /// The same among those that have room left, whose quota does not hold their load down.
    pub deviation_with_room: f64,
}

/// The result of a run.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// The median share of the time that a machine is on.
    pub median_uptime: f64,
    /// How letters fare, by the number of synchro-peers.
    pub letters: Vec<Delivery>,
    /// The load at the end of each day.
    pub load: Vec<Load>,
    /// Each machine's uptime and stored bytes at the end, if it has been on.
    #[serde(skip)]
    machines: Vec<(f64, f64)>,
}

impl Report {
    /// How often [`Report::run`] calls `progress`.
    pub const STEPS: u64 = SYNCHRO_PEERS.len() as u64 + 1;

    /// Runs the lab.
    pub fn run(seed: u64, mut progress: impl FnMut()) -> Result<Self, nines_gossip::Error> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let weeks = LEARNING_WEEKS + 1;
        let lab: Vec<_> = (0..MACHINES).map(|_| lab::sessions(weeks, &mut rng)).collect();
        let mut report = back_up(&lab, &mut rng);
        progress();
        for synchro_peers in SYNCHRO_PEERS {
            // Every number of synchro-peers gets the same letters.
            let end = MONDAY + weeks * WEEK;
            report.letters.push(mail::deliver(&lab, end, synchro_peers, &mut rng.clone())?);
            progress();
        }
        Ok(report)
    }

    /// What synchro-peers do for letters.
    pub fn letters_chart(&self) -> Chart {
        let curve = |y: fn(&Delivery) -> f64| {
            self.letters.iter().map(move |point| (point.synchro_peers as f64, y(point)))
        };
        let longest = self.letters.iter().map(|point| point.wait_hours).fold(0.0, f64::max);
        let waits = curve(|point| point.wait_hours).map(|(x, hours)| (x, 100.0 * hours / longest));
        Chart::new("Letters in the lab", "Synchro-peers", "Percent")
            .line("letters delivered", curve(|point| 100.0 * point.delivered))
            .line(&format!("wait, of {longest:.1} hours"), waits)
    }

    /// Each machine's load against its uptime.
    pub fn load_chart(&self) -> Chart {
        let mut points: Vec<_> = self.machines.iter().map(|m| (100.0 * m.0, m.1 / 1e9)).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let slope = self.load.last().map_or(0.0, |load| load.mean / 1e11);
        let ideal: Vec<_> = points.iter().map(|&(uptime, _)| (uptime, slope * uptime)).collect();
        Chart::new("Load in the lab after three days", "Uptime (%)", "Stored (GB)")
            .line("machines", points)
            .line("in proportion", ideal)
    }
}

/// Has every machine back up its data, as soon as it is on.
fn back_up(lab: &[Vec<Session>], rng: &mut impl Rng) -> Report {
    let start = MONDAY + LEARNING_WEEKS * WEEK;
    let end = start + DAYS * DAY;
    let (mut machines, mut contents) = (Vec::new(), Vec::new());
    for (publisher, sessions) in lab.iter().enumerate() {
        // Nines is installed on all machines at once, so each knows since when it could be on.
        let sessions = [&[(MONDAY, MONDAY + 1)], &sessions[..]].concat();
        let machine = Machine::learning(publisher.to_string(), sessions, lab::quota(publisher));
        machines.push(Machine { bandwidth: Some(BANDWIDTH), ..machine });
        let chunk = |_| Content { size: CHUNK_BYTES, publisher, hoarders: Vec::new() };
        contents.extend((0..rng.random_range(0..=MAX_CHUNKS)).map(chunk));
    }
    let mut uptimes: Vec<f64> = machines.iter().map(|m| m.uptime(MONDAY, end)).collect();
    let loads = |world: &World, now: u64, room: u64| -> Vec<(f64, f64)> {
        let nodes = world.nodes.iter().zip(&uptimes);
        let been_on = nodes.filter(|(node, _)| node.machine.uptime(start, now) > 0.0);
        let with_room = been_on.filter(|(node, _)| node.used + room <= node.machine.quota);
        with_room.map(|(node, &uptime)| (uptime, node.used as f64)).collect()
    };
    let summary = |world: &World, now: u64| {
        let (mean, deviation) = spread(&loads(world, now, 0));
        let (_, deviation_with_room) = spread(&loads(world, now, ROOM_BYTES));
        let chunks = world.files.iter().filter(|file| file.published).count() as u64;
        let stored: u64 = world.nodes.iter().map(|node| node.used).sum();
        let used = stored as f64 / (chunks * CHUNK_BYTES) as f64;
        Load { day: (now - start) / DAY, used, mean, deviation, deviation_with_room }
    };
    let population = Population { machines, contents, start, end, model: false };
    let settings = Settings { target: TARGET, ..Settings::default() };
    let mut load = Vec::new();
    let world = simulate(population, settings, Method::Nodes(Policy::Steady), rng, |world, now| {
        if now > start && (now - start).is_multiple_of(DAY) {
            load.push(summary(world, now));
        }
    });
    load.push(summary(&world, end));
    let machines = loads(&world, end, 0);
    uptimes.sort_by(f64::total_cmp);
    Report { median_uptime: uptimes[uptimes.len() / 2], letters: Vec::new(), load, machines }
}

/// The mean of bytes over uptime, and its standard deviation as a share of that mean.
fn spread(loads: &[(f64, f64)]) -> (f64, f64) {
    let ratios = || loads.iter().map(|(uptime, bytes)| bytes / uptime);
    let mean = ratios().sum::<f64>() / loads.len() as f64;
    let variance = ratios().map(|r| (r - mean).powi(2)).sum::<f64>() / loads.len() as f64;
    (mean, variance.sqrt() / mean)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn synchro_peers_deliver_more_letters_sooner() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let lab: Vec<_> = (0..15).map(|_| lab::sessions(3, &mut rng)).collect();
        let with = |peers| mail::deliver(&lab, MONDAY + 3 * WEEK, peers, &mut rng.clone()).unwrap();
        let (none, five) = (with(0), with(5));
        assert!(none.delivered < 0.6 && five.delivered > 0.8, "{none:?} {five:?}");
        assert!(five.wait_hours < none.wait_hours / 2.0, "{none:?} {five:?}");
    }
}
