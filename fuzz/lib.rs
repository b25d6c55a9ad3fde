//! What several targets need.

use std::time::Duration;

use nines_gossip::{Gossip, Identity, Setup};

/// The founder of the frozen community.
pub fn founder() -> Gossip {
    let lines = include_str!("../gossip/src/tests/frozen.txt").lines();
    let saved = lines.filter_map(|line| line.strip_prefix("saved")?.split_once(' '));
    let saved = saved.map(|(_, hex)| data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap());
    let setup = Setup {
        identity: Identity::from_seed(&[0; 32]),
        record: Default::default(),
        holdings: Default::default(),
        words: Default::default(),
        interval: Duration::from_secs(30),
        seed: [0; 32],
    };
    Gossip::restore(setup, saved).unwrap()
}
