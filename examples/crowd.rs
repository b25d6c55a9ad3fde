//! Makes up a community around a stopped founder, for `bench/page.py` to time its page in.
//!
//! Usage: `crowd HOME MEMBERS FILES`. File n is the digits of n. It prints the rows of the
//! founder's `gossip` table as JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, ensure};
use nines_gossip::{Gossip, Identity, Output, Record, Setup, Welcome};
use nines_index::{Claim, Holdings};
use nines_policy::Profile;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Members with a row of each file.
const HOLDERS: usize = 30;
/// Seconds of made-up time in which the founder must have heard of everyone.
const PATIENCE: u64 = 3600;

fn main() -> anyhow::Result<()> {
    let [_, home, members, files] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: crowd HOME MEMBERS FILES");
    };
    let (members, files): (usize, usize) = (members.parse()?, files.parse()?);
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut claims = vec![Vec::new(); members];
    for file in 0..files {
        let id = *blake3::hash(file.to_string().as_bytes()).as_bytes();
        for holder in rand::seq::index::sample(&mut rng, members - 1, HOLDERS) {
            claims[holder + 1].push((id, Claim::Holds(1)));
        }
    }
    let setups = claims.into_iter().enumerate().map(|(nth, claims)| member(nth, claims, &mut rng));
    let mut setups: Vec<_> = setups.collect();
    let key = std::fs::read(format!("{home}/key"))?;
    let secret = key.get(1..17).context("the key is cut short")?;
    setups[0].identity = Identity::from_seed(&blake3::derive_key("nines 1 member key", secret));

    let founder = setups[0].clone();
    let saved = introduce(founder, Gossip::converged(setups)?)?;
    Ok(serde_json::to_writer(std::io::stdout().lock(), &Vec::from_iter(saved))?)
}

/// A member that is mostly online for some hours of each day.
fn member(nth: usize, claims: Vec<([u8; 32], Claim)>, rng: &mut ChaCha8Rng) -> Setup {
    let (start, hours) = (rng.random_range(0..24), rng.random_range(12..=24));
    let week = std::array::from_fn(|hour| if (hour + start) % 24 < hours { 0.95 } else { 0.3 });
    let day = Duration::from_secs(86_400);
    let profile = Profile::weekly(&week).with_habits(day / 2, day / 4, 28 * day);
    let (name, quota, used) = (format!("member {nth}"), 50 << 30, rng.random_range(0..40 << 30));
    Setup {
        identity: Identity::from_seed(&rng.random()),
        record: Record { name, profile, quota, used, ..Record::default() },
        holdings: Holdings::new(claims),
        words: Default::default(),
        interval: Duration::from_secs(30),
        seed: rng.random(),
    }
}

/// Lets the founder learn the directory afresh, and gives what it saves.
fn introduce(founder: Setup, mut all: Vec<Gossip>) -> anyhow::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (id, size) = (founder.identity.id(), all.len());
    let mut founder = Gossip::join(founder, Welcome::decode(&all[1].welcome(id))?)?;
    let (mut saved, mut now) = (BTreeMap::new(), Duration::ZERO);
    let mut is_done = false;
    while !is_done {
        now += Duration::from_secs(1);
        ensure!(now.as_secs() < PATIENCE, "the founder did not hear of everyone");
        is_done = founder.members().count() == size;
        // Stopping saves whatever is still unsaved.
        if is_done {
            founder.goodbye(now)
        } else {
            founder.tick(now)
        }
        while let Some(output) = founder.poll() {
            match output {
                Output::Save { key, value: Some(value), .. } => drop(saved.insert(key, value)),
                Output::Save { key, value: None, .. } => drop(saved.remove(&key)),
                Output::Send { to, bytes } if !is_done => {
                    let other = all.iter_mut().find(|it| it.id() == to).context("a stranger")?;
                    other.handle(now, id, &bytes)?;
                    while let Some(answer) = other.poll() {
                        if let Output::Send { to, bytes } = answer
                            && to == id
                        {
                            founder.handle(now, other.id(), &bytes)?;
                        }
                    }
                }
                _ => {}
            }
        }
    }
    Ok(saved)
}
