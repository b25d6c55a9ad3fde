//! Anti-entropy: finds what two members disagree on, at a cost that follows the disagreement.
//!
//! A pong carries a digest of all items: the sum of their fingerprints. If it differs from the
//! receiver's, that sends a sum for each bucket of keys, and gets the items of the buckets that
//! differ. Then each side fetches what it lacks.

use std::collections::{BTreeMap, BTreeSet};

use super::Gossip;
use super::rumours::{Incoming, MAX_ITEMS};
use crate::keys::{Key, mix};
use crate::record::Version;
use crate::wire::{Item, Note};
use crate::{Error, MemberId};

/// Balances the size of the sums against that of the listing when a few items differ.
const ITEMS_PER_BUCKET: usize = 16;
const MAX_BUCKET_BITS: u32 = 12;
/// Exchanges in one round with members that are not neighbours. Without a limit, a node that has
/// just started would begin one with every member.
const EXCHANGES_PER_ROUND: u32 = 4;

impl Gossip {
    pub(super) fn on_ping(&mut self, incoming: &mut Incoming) {
        if incoming.first("ping") {
            let neighbour = self.presence.neighbours.contains(&incoming.from);
            self.peers.entry(incoming.from).and_modify(|peer| peer.pinged = neighbour);
            let sum = self.sum();
            self.send(incoming.from, Note::Pong(sum));
        }
    }

    pub(super) fn on_pong(&mut self, incoming: &mut Incoming, sum: [u8; 8]) {
        let from = incoming.from;
        if !incoming.first("pong") {
            return;
        }
        self.choose_neighbours();
        if sum == self.sum() {
            self.assume_reported_online();
        } else if self.presence.neighbours.contains(&from) {
            self.anti_entropy(from);
        } else {
            self.anti_entropy_within_limit(from);
        }
    }

    pub(super) fn anti_entropy_within_limit(&mut self, with: MemberId) {
        if self.exchanges < EXCHANGES_PER_ROUND {
            self.exchanges += 1;
            self.anti_entropy(with);
        }
    }

    pub(super) fn anti_entropy(&mut self, with: MemberId) {
        let buckets = (self.items().count() / ITEMS_PER_BUCKET).next_power_of_two();
        self.send(with, Note::Sums(self.sums(buckets.ilog2().min(MAX_BUCKET_BITS))));
    }

    pub(super) fn on_sums(
        &mut self,
        incoming: &mut Incoming,
        theirs: &[[u8; 8]],
    ) -> Result<(), Error> {
        if !theirs.len().is_power_of_two() || theirs.len().ilog2() > MAX_BUCKET_BITS {
            return Err(Error::Malformed("list of sums"));
        }
        if !incoming.first("sums") {
            return Ok(());
        }
        let bits = theirs.len().ilog2();
        let differing =
            (0..).zip(self.sums(bits)).filter(|(at, sum)| theirs[usize::from(*at)] != *sum);
        let mut contents: BTreeMap<u16, Vec<Item>> =
            differing.map(|(at, _)| (at, Vec::new())).collect();
        for item in self.items() {
            contents.entry(bucket(item.key(), bits)).and_modify(|items| items.push(item));
        }
        let (mut buckets, mut items) = (Vec::new(), Vec::new());
        // List whole buckets while they fit. The next exchange covers the rest.
        for (at, more) in contents {
            if items.len() >= 2 * MAX_ITEMS {
                break;
            }
            buckets.push(at);
            items.extend(more);
        }
        items.truncate(2 * MAX_ITEMS);
        if !buckets.is_empty() {
            self.send(incoming.from, Note::Listing { bits: bits as u8, buckets, items });
        }
        Ok(())
    }

    pub(super) fn on_listing(
        &mut self,
        incoming: &mut Incoming,
        bits: u8,
        buckets: &[u16],
        theirs: Vec<Item>,
    ) -> Result<(), Error> {
        if u32::from(bits) > MAX_BUCKET_BITS {
            return Err(Error::Malformed("listing"));
        }
        if !incoming.first("listing") {
            return Ok(());
        }
        let buckets: BTreeSet<_> = buckets.iter().collect();
        let known: BTreeMap<_, _> = theirs.iter().map(|item| (item.key(), recency(item))).collect();
        let listed = self.items().filter(|item| buckets.contains(&bucket(item.key(), bits.into())));
        let ahead = listed.filter(|item| known.get(&item.key()) < Some(&recency(item))).collect();
        self.offer(incoming.from, ahead);
        // `on_offer` starts an exchange when it meets the record of an unknown member. This is one
        // already, so such records are left out unless entries that may admit their members come
        // too.
        let lacks_entries =
            theirs.iter().any(|i| matches!(i, Item::Entry(k) if self.charter.entry(*k).is_none()));
        let usable = |item: &Item| lacks_entries || self.member_with(item.key()).is_some();
        self.on_offer(incoming.from, theirs.into_iter().filter(usable).collect());
        self.assume_reported_online();
        Ok(())
    }

    fn items(&self) -> impl Iterator<Item = Item> + '_ {
        let others =
            self.peers.iter().filter_map(|(id, p)| Some((id, p.state.as_ref()?, p.suspected)));
        let records =
            others.chain([(&self.me, &self.own.state, false)]).map(|(id, state, suspected)| {
                Item::Record { key: id.key(), version: state.version(), suspected }
            });
        self.charter.entries().map(|entry| Item::Entry(entry.key())).chain(records)
    }

    fn sum(&mut self) -> [u8; 8] {
        let sum = self.rumours.sum.unwrap_or_else(|| self.sums(0)[0]);
        *self.rumours.sum.insert(sum)
    }

    fn sums(&self, bits: u32) -> Vec<[u8; 8]> {
        let mut sums = vec![0u64; 1 << bits];
        for item in self.items() {
            let sum = &mut sums[usize::from(bucket(item.key(), bits))];
            *sum = sum.wrapping_add(fingerprint(&item));
        }
        sums.into_iter().map(u64::to_le_bytes).collect()
    }
}

fn bucket(key: Key, bits: u32) -> u16 {
    (u32::from(u16::from_be_bytes([key[0], key[1]])) >> (16 - bits)) as u16
}

/// What orders two items with the same key: the greater is the newer.
fn recency(item: &Item) -> Option<(Version, bool)> {
    match *item {
        Item::Entry(_) => None,
        Item::Record { version, suspected, .. } => Some((version, suspected)),
    }
}

fn fingerprint(item: &Item) -> u64 {
    let key = mix(u64::from_le_bytes(item.key()));
    recency(item).map_or(key, |(version, suspected)| {
        let rest = u64::from(u32::from_le_bytes(version.tag)) << 1 | u64::from(suspected);
        mix(mix(key ^ version.counter) ^ rest)
    })
}
