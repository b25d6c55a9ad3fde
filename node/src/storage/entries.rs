//! The contracts in force, as the ledger keeps them in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_policy::Nines;

use super::ledger::LedgerEntry;
use crate::proto::contract::Group;

/// A blob and its publisher.
pub(super) type Key = (BlobId, MemberId);

#[derive(Default)]
pub(super) struct Entries {
    all: BTreeMap<Key, Wish>,
    /// How many each publisher has, and the bytes of their blobs.
    totals: BTreeMap<MemberId, (usize, u64)>,
    /// How many have ended since the withdrawals were last thinned.
    pub(super) ended: usize,
    pub(super) heads: BTreeSet<Key>,
    /// The publishers whose contracts are not in force, whatever they say.
    pub(super) purged: BTreeSet<MemberId>,
}

/// An entry without its key. A holder may have a million.
#[derive(Clone, Copy)]
struct Wish {
    size: u64,
    sequence: u64,
    target: Option<Nines>,
    group: Group,
    is_root: bool,
    is_head: bool,
}

impl Wish {
    fn of(entry: LedgerEntry) -> Self {
        let LedgerEntry { blob, sequence, target, group, is_root, is_head, .. } = entry;
        Self { size: blob.size, sequence, target, group, is_root, is_head }
    }

    fn entry((&(id, publisher), wish): (&Key, &Self)) -> LedgerEntry {
        let Self { size, sequence, target, group, is_root, is_head } = *wish;
        let blob = BlobRef { id, size };
        LedgerEntry { blob, publisher, sequence, target, group, is_root, is_head }
    }
}

/// Built in one go, the map has no half-empty nodes.
impl FromIterator<LedgerEntry> for Entries {
    fn from_iter<T: IntoIterator<Item = LedgerEntry>>(entries: T) -> Self {
        let mut this = Self::default();
        let counted = entries.into_iter().map(|entry| {
            let (key, wish) = ((entry.blob.id, entry.publisher), Wish::of(entry));
            this.count(key, Some(wish), None);
            (key, wish)
        });
        this.all = counted.collect();
        this
    }
}

impl Entries {
    pub(super) fn put(&mut self, key: Key, entry: Option<LedgerEntry>) {
        let wish = entry.filter(|_| !self.purged.contains(&key.1)).map(Wish::of);
        let old = match wish {
            Some(wish) => self.all.insert(key, wish),
            None => self.all.remove(&key),
        };
        self.count(key, wish, old);
    }

    fn count(&mut self, key: Key, new: Option<Wish>, old: Option<Wish>) {
        match new.is_some_and(|wish| wish.is_head) {
            true => self.heads.insert(key),
            false => self.heads.remove(&key),
        };
        let (count, bytes) = self.totals.entry(key.1).or_default();
        *count = *count + usize::from(new.is_some()) - usize::from(old.is_some());
        let size = |wish: Option<Wish>| wish.map_or(0, |wish| wish.size);
        *bytes = bytes.wrapping_add(size(new)).wrapping_sub(size(old));
        self.ended += usize::from(new.is_none());
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get(&self, key: Key) -> Option<LedgerEntry> {
        self.all.get_key_value(&key).map(Wish::entry)
    }

    pub(super) fn range(&self, keys: impl RangeBounds<Key>) -> impl Iterator<Item = LedgerEntry> {
        self.all.range(keys).map(Wish::entry)
    }

    /// How many a publisher has, and the bytes of their blobs.
    pub(super) fn totals(&self, publisher: MemberId) -> (usize, u64) {
        self.totals.get(&publisher).copied().unwrap_or_default()
    }
}
