//! Anti-entropy: finds what two members disagree on, at a cost that follows the disagreement.
//!
//! A pong carries one sum of everything. If it differs, sums by bucket go back; then the items of the
//! buckets that differ; then each side fetches what it lacks.

use std::collections::{BTreeMap, BTreeSet};

use super::Gossip;
use super::spread::{Exchange, MAX_ITEMS};
use crate::keys::{Key, mix};
use crate::record::Version;
use crate::wire::{Item, Note};
use crate::{Error, MemberId};

/// Balances the size of the sums against that of the listing when a few items differ.
const ITEMS_PER_BUCKET: usize = 16;
const MAX_BUCKET_BITS: u32 = 12;
/// Repairs in one round with others than neighbours. A node that starts would else do one with all.
const REPAIRS_PER_ROUND: u32 = 4;

impl Gossip {
    pub(super) fn on_ping(&mut self, exchange: &mut Exchange) {
        if exchange.first("ping") {
            let neighbour = self.presence.neighbours.contains(&exchange.from);
            self.peers.entry(exchange.from).and_modify(|peer| peer.pinged = neighbour);
            let sum = self.sum();
            self.send(exchange.from, Note::Pong(sum));
        }
    }

    pub(super) fn on_pong(&mut self, exchange: &mut Exchange, sum: [u8; 8]) {
        let from = exchange.from;
        if !exchange.first("pong") {
            return;
        }
        self.choose_neighbours();
        if sum == self.sum() {
            self.believe_directory();
        } else if self.presence.neighbours.contains(&from) {
            self.repair(from);
        } else {
            self.repair_if_few(from);
        }
    }

    pub(super) fn repair_if_few(&mut self, with: MemberId) {
        if self.repairs < REPAIRS_PER_ROUND {
            self.repairs += 1;
            self.repair(with);
        }
    }

    pub(super) fn repair(&mut self, with: MemberId) {
        let buckets = (self.items().count() / ITEMS_PER_BUCKET).next_power_of_two();
        self.send(with, Note::Sums(self.sums(buckets.ilog2().min(MAX_BUCKET_BITS))));
    }

    pub(super) fn on_sums(
        &mut self,
        exchange: &mut Exchange,
        theirs: &[[u8; 8]],
    ) -> Result<(), Error> {
        if !theirs.len().is_power_of_two() || theirs.len().ilog2() > MAX_BUCKET_BITS {
            return Err(Error::Malformed("list of sums"));
        }
        if !exchange.first("sums") {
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
        // Whole buckets, while they fit. The next repair takes the rest.
        for (at, more) in contents {
            if items.len() >= 2 * MAX_ITEMS {
                break;
            }
            buckets.push(at);
            items.extend(more);
        }
        items.truncate(2 * MAX_ITEMS);
        if !buckets.is_empty() {
            self.send(exchange.from, Note::Listing { bits: bits as u8, buckets, items });
        }
        Ok(())
    }

    pub(super) fn on_listing(
        &mut self,
        exchange: &mut Exchange,
        bits: u8,
        buckets: &[u16],
        theirs: Vec<Item>,
    ) -> Result<(), Error> {
        if u32::from(bits) > MAX_BUCKET_BITS {
            return Err(Error::Malformed("listing"));
        }
        if !exchange.first("listing") {
            return Ok(());
        }
        let buckets: BTreeSet<_> = buckets.iter().collect();
        let known: BTreeMap<_, _> =
            theirs.iter().map(|item| (item.key(), progress(item))).collect();
        let listed = self.items().filter(|item| buckets.contains(&bucket(item.key(), bits.into())));
        let ahead = listed.filter(|item| known.get(&item.key()) < Some(&progress(item))).collect();
        self.offer(exchange.from, ahead);
        // A record of an unknown member must not start another repair: this is one.
        let lacks_entries =
            theirs.iter().any(|i| matches!(i, Item::Entry(k) if self.charter.entry(*k).is_none()));
        let usable = |item: &Item| lacks_entries || self.member_with(item.key()).is_some();
        self.on_offer(exchange.from, theirs.into_iter().filter(usable).collect());
        self.believe_directory();
        Ok(())
    }

    fn items(&self) -> impl Iterator<Item = Item> + '_ {
        let others =
            self.peers.iter().filter_map(|(id, p)| Some((id, p.dossier.as_ref()?, p.doubted)));
        let records =
            others.chain([(&self.me, &self.own.dossier, false)]).map(|(id, dossier, doubted)| {
                Item::Record { key: id.key(), version: dossier.version(), doubted }
            });
        self.charter.entries().map(|entry| Item::Entry(entry.key())).chain(records)
    }

    fn sum(&mut self) -> [u8; 8] {
        let sum = self.spread.sum.unwrap_or_else(|| self.sums(0)[0]);
        *self.spread.sum.insert(sum)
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

/// Orders two items with one key.
fn progress(item: &Item) -> Option<(Version, bool)> {
    match *item {
        Item::Entry(_) => None,
        Item::Record { version, doubted, .. } => Some((version, doubted)),
    }
}

fn fingerprint(item: &Item) -> u64 {
    let key = mix(u64::from_le_bytes(item.key()));
    progress(item).map_or(key, |(version, doubted)| {
        let rest = u64::from(u32::from_le_bytes(version.tag)) << 1 | u64::from(doubted);
        mix(mix(key ^ version.counter) ^ rest)
    })
}
