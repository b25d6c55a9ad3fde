//! Letters between the lab's machines, carried by the shipped mailbox.

use std::collections::{BTreeMap, BTreeSet};

use nines_gossip::{CommunityId, Error, Event, Identity, Mailbox, MemberId, Output};
use rand::{Rng, seq::IndexedRandom};
use serde::Serialize;

use super::lab::{MONDAY, WEEK};
use crate::trace::Session;

/// Seconds between two looks at who is online.
const STEP: u64 = 900;
/// Letters are posted for this long, and have the rest of the run to arrive.
const POSTING: u64 = 2 * WEEK;
/// Letters posted in each step in which some machine is on: about 1,500 in all.
const LETTERS_PER_STEP: usize = 3;

/// How letters fare with some number of synchro-peers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Delivery {
    /// How many members keep a recipient's letters.
    pub synchro_peers: usize,
    /// The share of letters that reached the recipient or a synchro-peer before their sender was
    /// next switched off.
    pub delivered: f64,
    /// The mean hours that a recipient was online without a letter that was on its way.
    pub wait_hours: f64,
}

/// A letter on its way, by sender and recipient.
type Pair = (usize, usize);

#[derive(Default)]
struct Post {
    mailboxes: Vec<Mailbox>,
    ids: Vec<MemberId>,
    index: BTreeMap<MemberId, usize>,
    /// Letters that have not arrived.
    waiting: BTreeSet<Pair>,
    /// Letters that only their sender has, while it is still on, by the key that it saved them under.
    fresh: BTreeMap<Vec<u8>, usize>,
    delivered: usize,
}

impl Post {
    /// Lets the machines that are on talk until none has more to say.
    fn exchange(&mut self, online: &[bool]) -> Result<(), Error> {
        let mut busy: BTreeSet<usize> = (0..online.len()).filter(|&at| online[at]).collect();
        while let Some(at) = busy.pop_first() {
            self.mailboxes[at].offer(|member| online[self.index[&member]]);
            while let Some(output) = self.mailboxes[at].poll() {
                match output {
                    Output::Send { to, bytes } => {
                        let to = self.index[&to];
                        self.mailboxes[to].handle(self.ids[at], &bytes)?;
                        busy.insert(to);
                    }
                    Output::Save { key, .. }
                        if self.fresh.get(&key).is_some_and(|&by| by != at) =>
                    {
                        self.fresh.remove(&key);
                        self.delivered += 1;
                    }
                    Output::Event(Event::Letter { from, .. }) => {
                        self.waiting.remove(&(self.index[&from], at));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    fn post(&mut self, (from, to): Pair, now: u64) -> Result<(), Error> {
        self.mailboxes[from].post(self.ids[to], Vec::new(), now)?;
        while let Some(output) = self.mailboxes[from].poll() {
            if let Output::Save { key, .. } = output {
                self.fresh.insert(key, from);
            }
        }
        self.waiting.insert((from, to));
        Ok(())
    }
}

/// Posts letters between random machines, at random times when the sender is on.
pub(super) fn deliver(
    machines: &[Vec<Session>],
    end: u64,
    synchro_peers: usize,
    rng: &mut impl Rng,
) -> Result<Delivery, Error> {
    let mut post = Post::default();
    for at in 0..machines.len() {
        let identity = Identity::from_seed(&rng.random());
        post.ids.push(identity.id());
        post.index.insert(identity.id(), at);
        post.mailboxes.push(Mailbox::new(
            identity,
            CommunityId::from_bytes([0; 32]),
            synchro_peers,
        ));
    }
    post.mailboxes.iter_mut().for_each(|mailbox| mailbox.set_members(post.ids.iter().copied()));
    let (mut posted, mut waited) = (BTreeSet::new(), 0);
    for now in (MONDAY..end).step_by(STEP as usize) {
        let on = |sessions: &Vec<Session>| sessions.iter().any(|s| (s.0..s.1).contains(&now));
        let online: Vec<bool> = machines.iter().map(on).collect();
        post.fresh.retain(|_, sender| online[*sender]);
        let senders: Vec<usize> = (0..online.len()).filter(|&at| online[at]).collect();
        for _ in 0..if now < MONDAY + POSTING { LETTERS_PER_STEP } else { 0 } {
            let Some(&from) = senders.choose(rng) else { break };
            let to = rng.random_range(0..machines.len());
            // A second letter between the same two would replace the first.
            if to != from && posted.insert((from, to)) {
                post.post((from, to), now)?;
            }
        }
        if !post.waiting.is_empty() {
            post.exchange(&online)?;
        }
        waited += STEP * post.waiting.iter().filter(|(_, to)| online[*to]).count() as u64;
    }
    let letters = posted.len().max(1) as f64;
    let (delivered, wait_hours) =
        (post.delivered as f64 / letters, waited as f64 / 3600.0 / letters);
    Ok(Delivery { synchro_peers, delivered, wait_hours })
}
