//! Holds the simulator to what real nodes do.

use std::time::Duration;

use nines_policy::Settings;
use nines_sim::community::Scenario;

use super::community::{Real, content};
use crate::runtime::{self, simulation};

const MEMBERS: usize = 30;
const QUOTA: u64 = 100_000_000;
const HOUR: u64 = 3600;
const HOURS: u64 = 3;

/// What a member says of its uptime.
fn hint(member: usize) -> f64 {
    [0.6, 0.7, 0.8, 0.9, 0.95][member % 5]
}

/// The hour of the run in which a member sleeps, if it is one of those that do.
fn nap(member: usize) -> Option<u64> {
    (member % 5 < 2).then_some(1)
}

/// The length of a member's file, if it publishes one. They are large beside the gossip and the
/// handshakes, which the simulator does not count.
fn file_len(member: usize) -> Option<u64> {
    member.is_multiple_of(3).then_some(6_000_000 + 200_000 * member as u64)
}

#[derive(Debug)]
struct Figures {
    nines: Vec<f64>,
    stored: u64,
    sent: u64,
}

fn simulated(start: u64) -> Figures {
    let at = |hour| start + hour * HOUR;
    let mut scenario = Scenario::new(Settings::default(), at(0)..at(HOURS));
    for member in 0..MEMBERS {
        let hours = (0..HOURS).filter(|&hour| nap(member) != Some(hour));
        scenario.add_member(hours.map(|hour| at(hour)..at(hour + 1)), QUOTA, hint(member));
        file_len(member).into_iter().for_each(|len| scenario.add_file(member, len));
    }
    let outcome = scenario.run(1);
    let nines = outcome.nines.iter().map(|nines| nines.get()).collect();
    Figures { nines, stored: outcome.stored, sent: outcome.sent }
}

/// All that the members store, and all that they have sent, gossip and QUIC's own bytes included.
async fn totals(nodes: &[Real]) -> (u64, u64) {
    let (mut stored, mut sent) = (0, 0);
    for node in nodes {
        let status = node.client.status().await.unwrap();
        (stored, sent) = (stored + status.store.used, sent + status.traffic.sent);
    }
    (stored, sent)
}

async fn real(nodes: &[Real]) -> Figures {
    let (_, sent_before) = totals(nodes).await;
    for (member, node) in nodes.iter().enumerate() {
        if let Some(len) = file_len(member) {
            node.publish(&content(len as usize)).await;
        }
    }
    for hour in 0..HOURS {
        for (member, node) in nodes.iter().enumerate() {
            if nap(member) == Some(hour) {
                node.machine().suspend()
            } else {
                node.machine().resume()
            }
        }
        runtime::sleep(Duration::from_secs(HOUR)).await;
    }
    let ((stored, sent), mut nines) = (totals(nodes).await, Vec::new());
    for node in nodes {
        nines.extend(node.client.list().await.unwrap().iter().map(|file| file.standing.nines));
    }
    Figures { nines, stored, sent: sent - sent_before }
}

#[test]
fn the_simulator_and_thirty_real_nodes_agree_on_nines_and_on_bytes() {
    simulation::run(async |_| {
        let mut nodes = Vec::<Real>::new();
        for member in 0..MEMBERS {
            let (hint, quota) = (hint(member).to_string(), QUOTA.to_string());
            let settings = [
                ("gossip-interval", "10m"),
                ("estimate-interval", "10m"),
                ("uptime-hint", &hint),
                ("quota", &quota),
            ];
            nodes.push(match nodes.first() {
                Some(founder) => Real::start(founder.admit(&settings).await).await,
                None => Real::found(&settings).await,
            });
        }
        runtime::sleep(Duration::from_secs(HOUR)).await;
        let simulated = simulated(runtime::unix_millis() / 1000);
        let real = real(&nodes).await;
        println!("simulated: {simulated:?}\nreal: {real:?}");

        assert_eq!(real.nines.len(), simulated.nines.len());
        assert!(real.nines.iter().zip(&simulated.nines).all(|(a, b)| (a - b).abs() <= 0.2));
        for (real, simulated) in [(real.stored, simulated.stored), (real.sent, simulated.sent)] {
            assert!(real.abs_diff(simulated) as f64 <= 0.15 * simulated as f64);
        }
    });
}
