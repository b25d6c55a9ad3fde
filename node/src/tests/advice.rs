//! Whoever does what the advice says gets a safe file.

use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;

use super::community::{Real, content, gather, scratch, within};
use crate::api::Wait;
use crate::api::request::{Backup, Publish};
use crate::api::response::{Standing, State};
use crate::runtime::{self, simulation, sleep};

const SLOW: [(&str, &str); 2] = [("gossip-interval", "30s"), ("estimate-interval", "10m")];
const MINUTE: Duration = Duration::from_secs(60);

/// The word that follows `before` in a piece of advice.
fn word_after<'a>(advice: &'a str, before: &str) -> Option<&'a str> {
    advice.split_once(before)?.1.split([' ', '`', '"']).next()
}

/// Does what the words say, and knows nothing else.
async fn follow(advice: &str, nodes: &mut Vec<Real>) {
    let member: usize = word_after(advice, "\"m").map_or(0, |number| number.parse().unwrap());
    if let Some(count) = word_after(advice, "invite ") {
        let settings = [("quota", word_after(advice, "lending ").unwrap()), ("uptime-hint", "0.5")];
        for _ in 0..count.parse().unwrap() {
            nodes.push(Real::start(nodes[0].admit(&[SLOW, settings].concat()).await).await);
        }
        return;
    }
    let members = match word_after(advice, "leave ").and_then(|count| count.parse::<usize>().ok()) {
        Some(new) => &nodes[nodes.len() - new..],
        None => &nodes[member..=member],
    };
    members.iter().for_each(|node| node.machine().resume());
    if let Some(key) = word_after(advice, "config set ") {
        let value = word_after(advice, &format!("{key} ")).unwrap();
        for node in members {
            node.client.configure(key, value).await.unwrap();
        }
    } else {
        assert!(advice.starts_with("switch "), "{advice}");
    }
}

/// Gives the advice that it took, unless the community did not fall short.
fn try_community(seed: u64) -> Option<Vec<String>> {
    simulation::run_seeded(seed, async |_| {
        let (rng, source) = (&mut runtime::rng(), scratch());
        let mut nodes = gather(rng.random_range(1..=6), &SLOW).await;
        for (number, node) in nodes.iter().enumerate() {
            let quota = *["0", "200kB", "100MB", "100MB"].choose(rng).unwrap();
            let hint = *["0.2", "0.5", "0.5", "0.8"].choose(rng).unwrap();
            for (key, value) in
                [("name", &*format!("m{number}")), ("quota", quota), ("uptime-hint", hint)]
            {
                node.client.configure(key, value).await.unwrap();
            }
        }
        sleep(MINUTE).await;
        nodes
            .iter()
            .skip(1)
            .filter(|_| rng.random_ratio(1, 5))
            .for_each(|it| it.machine().suspend());
        sleep(5 * MINUTE).await;

        let (owner, is_backup) = (nodes[0].client.clone(), rng.random());
        let wait = Wait { until_placed: true, timeout: None };
        std::fs::write(source.path().join("photo"), content(400_000)).unwrap();
        if is_backup {
            owner.backup(Backup { wait, ..Backup::of(source.path()) }).await.unwrap();
        } else {
            owner
                .publish(source.path().join("photo"), Publish { wait, ..Publish::default() })
                .await
                .unwrap();
        }
        let standing = async || -> Standing {
            match is_backup {
                true => owner.snapshots().await.unwrap().remove(0).standing,
                false => owner.list().await.unwrap().remove(0).standing,
            }
        };
        let limited = Some(standing().await).filter(|it| it.state == State::Limited)?;
        println!("Seed {seed}: {:?}", limited.reason);
        for advice in &limited.advice {
            follow(advice, &mut nodes).await;
        }
        within(60 * MINUTE, "it is safe", async || {
            (standing().await.state == State::Safe).then_some(())
        })
        .await;
        Some(limited.advice)
    })
}

#[test]
fn following_the_advice_makes_it_safe_in_fifty_communities_that_fall_short() {
    let all = Vec::from_iter((1..80).filter_map(try_community).take(50));
    assert_eq!(all.len(), 50);
    for kind in ["switch ", "have ", "leave this machine", "leave \"", "invite "] {
        assert!(all.iter().flatten().any(|advice| advice.starts_with(kind)), "{kind}");
    }
}
