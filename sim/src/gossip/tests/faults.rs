//! Seeded runs of every fault at once, then calm, after which all must agree.

use std::collections::BTreeMap;

use nines_gossip::{Output, Standing};

use super::*;

struct Storm {
    c: Community,
    /// An earlier copy of each host's disk.
    copies: BTreeMap<usize, BTreeMap<Vec<u8>, Vec<u8>>>,
    removed: Vec<usize>,
}

impl Storm {
    /// Host 0, the admin, suffers everything but the loss of its disk.
    fn strike(&mut self) {
        let c = &mut self.c;
        let [at, other] = [(); 2].map(|()| c.net.rng.random_range(0..c.setups.len()));
        let (runs, admin_runs) =
            (c.net.hosts[at].gossip.is_some(), c.net.hosts[0].gossip.is_some());
        match c.net.rng.random_range(0..16) {
            0 => c.kill(at),
            1 => c.stop(at),
            2..=4 => c.restart(at),
            5 => drop(self.copies.insert(at, c.net.hosts[at].disk.clone())),
            6 if at != 0 && self.copies.contains_key(&at) => {
                c.net.hosts[at].disk = self.copies[&at].clone();
                c.restart(at);
            }
            7 => c.net.hosts[at].side = c.net.rng.random_range(0..2),
            8 => c.wall = c.net.rng.random_range(0..1 << 40),
            9 if admin_runs && other % 2 == 0 => _ = c.join(0),
            10 if admin_runs && at != 0 && self.removed.len() < 2 => {
                let member = c.id(at);
                c.call(0, |gossip, now| gossip.remove(now, member)).unwrap();
                self.removed.push(at);
            }
            11 if runs => self.lie(at, other),
            12 if runs => {
                let (to, wall) = (c.id(other), c.wall);
                // It may not know the recipient, or be it.
                c.call(at, |gossip, now| gossip.post(now, to, b"storm".to_vec(), wall)).ok();
            }
            _ => {
                let count = c.net.rng.random_range(0..300);
                c.hold(at, holdings(count / 2..count));
            }
        }
    }

    /// A member says that another is offline, and garbles what it sends about its own next record.
    fn lie(&mut self, at: usize, about: usize) {
        let c = &mut self.c;
        let (slandered, count) = (c.id(about), c.net.rng.random_range(0..100));
        c.setups[at].holdings = holdings(0..count);
        let filter = c.setups[at].holdings.clone();
        let outputs: Vec<_> = c.call(at, |gossip, now| {
            gossip.unreachable(now, slandered);
            gossip.set_holdings(now, &filter);
            gossip.tick(now);
            std::iter::from_fn(|| gossip.poll()).collect()
        });
        for output in outputs {
            if let Output::Send { to, mut bytes } = output {
                let position = c.net.rng.random_range(0..bytes.len());
                bytes[position] = c.net.rng.random();
                c.net.send(at, to, bytes);
            }
        }
    }
}

fn weather(seed: u64, members: usize, faults: usize) -> Result<(), String> {
    let c = Community::new(seed, members);
    let calm = c.net.links;
    let mut storm = Storm { c, copies: BTreeMap::new(), removed: Vec::new() };
    storm.c.net.links = Links { loss: 0.1, drop: 0.1, jitter: 3 * SECOND, ..calm };
    for _ in 0..faults {
        storm.strike();
        let pause = INTERVAL.mul_f64(storm.c.net.rng.random::<f64>().powi(3));
        storm.c.run(pause);
    }

    let Storm { mut c, removed, .. } = storm;
    c.net.links = calm;
    for at in 0..c.setups.len() {
        c.net.hosts[at].side = 0;
        if c.net.hosts[at].gossip.is_none() {
            c.restart(at);
        }
    }
    c.run(30 * INTERVAL);
    c.agrees()?;
    let staying: Vec<_> = (0..c.setups.len()).filter(|at| !removed.contains(at)).collect();
    staying[1..].iter().for_each(|at| _ = c.post(*at, 0, b"calm"));
    c.run(5 * SECOND);
    for &at in &staying {
        if removed.iter().any(|gone| c.at(at).charter().standing(c.id(*gone)) != Standing::Removed)
        {
            return Err(format!("{at} missed a removal"));
        }
        if at != 0 && c.letters(at, 0).last() != Some(&&b"calm"[..]) {
            return Err(format!("the last letter from {at} did not arrive"));
        }
    }
    Ok(())
}

/// `NINES_FAULT_SEEDS=1000` makes it a longer search, with large communities too.
#[test]
fn the_directory_converges_after_any_faults() {
    let seeds = std::env::var("NINES_FAULT_SEEDS").map_or(12, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let members = if seed % 20 == 19 { 66 } else { 2 + seed as usize % 12 };
        let outcome = std::panic::catch_unwind(|| weather(seed, members, 120));
        assert!(matches!(outcome, Ok(Ok(()))), "seed {seed}: {outcome:?}");
    }
}
