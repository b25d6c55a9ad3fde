//! Lists, drops and brings back the catalog's items.

use std::collections::BTreeSet;
use std::time::Duration;

use nines_codec::{BlobId, BlobRef};

use super::entry::{Fate, Listing};
use super::hearing::Knowledge;
use super::{Catalog, Item, Parts};
use crate::error::{Error, Result};
use crate::proto::contract::Contract;
use crate::proto::wire;
use crate::storage::hoard::Keep;

type Edit = (Vec<u8>, Option<Vec<u8>>);

pub(super) fn listed(item: &Item, sequence: u64, fate: Fate, index: Vec<BlobRef>) -> Edit {
    (item.key(), Some(wire::encode(&Listing { sequence, fate, index })))
}

impl Catalog {
    fn listing(&self, root: BlobId) -> Option<Listing> {
        self.state.lock().listings.get(&root).map(|(_, listing)| listing.clone())
    }

    fn listed(&self, pick: fn(&Fate) -> Option<&Item>) -> Vec<Item> {
        let state = self.state.lock();
        let mut items =
            Vec::from_iter(state.listings.values().filter_map(|it| pick(&it.1.fate)).cloned());
        items.sort_by_key(|item| item.about.time);
        items
    }

    pub(crate) fn item(&self, root: BlobId) -> Option<Item> {
        self.state.lock().listings.get(&root)?.1.kept().cloned()
    }

    /// Every item, oldest first.
    pub(crate) fn items(&self) -> Vec<Item> {
        self.listed(|fate| if let Fate::Kept(item) = fate { Some(item) } else { None })
    }

    pub(crate) fn snapshots(&self) -> Vec<Item> {
        self.listed(|fate| match fate {
            Fate::Kept(item) if item.is_snapshot() => Some(item),
            _ => None,
        })
    }

    /// The snapshots that were forgotten within `grace`.
    pub(crate) fn forgotten(&self) -> Vec<Item> {
        self.listed(|fate| if let Fate::Forgotten(item) = fate { Some(item) } else { None })
    }

    /// The blobs of the index that a snapshot needed when it was last listed.
    pub(crate) fn index_of(&self, snapshot: &Item) -> Vec<BlobRef> {
        self.listing(snapshot.root.id).map_or(Vec::new(), |listing| listing.index)
    }

    /// An item's own date, or when it was listed if that is earlier. A snapshot's date is never before
    /// the last one's, which a fast clock may have put years ahead.
    pub(crate) fn made_at(&self, item: &Item) -> u64 {
        self.listing(item.root.id).map_or(u64::MAX, |it| it.sequence).min(item.about.time)
    }

    /// Fails if another command has removed `item` since it was looked up.
    pub(crate) fn check_listed(&self, item: &Item) -> Result<()> {
        let overtaken = || Error::Overtaken(String::from_utf8_lossy(&item.about.name).into());
        self.item(item.root.id).map(drop).ok_or_else(overtaken)
    }

    /// A sequence above every word on a root that this node knows.
    fn next_sequence(&self, root: BlobId) -> Result<u64> {
        let signed = self.storage.ledger.contract(root, self.storage.me.id())?;
        let known = signed.map(|it| it.sequence).max(self.listing(root).map(|it| it.sequence));
        Ok(known.map_or(0, |known| known.saturating_add(1)).max(self.clock().now()))
    }

    /// Lists an item with its `blobs`. Those of them that are a snapshot's `index` join the
    /// catalog's. Gives the contracts that were signed for it.
    pub(crate) fn add(
        &self,
        item: &Item,
        blobs: &[BlobRef],
        index: &[BlobRef],
    ) -> Result<Vec<Contract>> {
        self.add_after(None, item, blobs, index)
    }

    /// The same for a new version of `last`. It joins that one's group, whose packs it may share.
    pub(crate) fn add_after(
        &self,
        last: Option<&Item>,
        item: &Item,
        blobs: &[BlobRef],
        index: &[BlobRef],
    ) -> Result<Vec<Contract>> {
        let hoard = &self.storage.hoard;
        hoard.flush_staged(blobs)?;
        let mut users = self.users.lock();
        self.save_parts(item, &Parts::whole(blobs))?;
        let (sequence, mut edits) = (self.next_sequence(item.root.id)?, self.index_edits(index));
        edits.push(listed(item, sequence, Fate::Kept(item.clone()), index.to_vec()));
        self.edit(edits)?;
        users.explain(&self.db, blobs.iter().map(|blob| blob.id))?;
        for blob in blobs.iter().filter(|blob| hoard.claims(blob.id)) {
            self.storage.drop_rows_of_hoarded(blob.id)?;
        }
        let group = self.group(last.filter(|_| !self.is_signed(item.root.id)).unwrap_or(item));
        if item.own { self.sign(item, group, blobs) } else { Ok(Vec::new()) }
    }

    /// Takes a file or a folder off the list, and withdraws it at once, whatever this node has heard.
    /// Parts that another version may need go only when that is known.
    pub(crate) fn unpublish(&self, item: &Item) -> Result<Vec<Contract>> {
        let mut users = self.users.lock();
        self.check_listed(item)?;
        let parts = self.parts(item)?.map_or(vec![item.root], |parts| parts.blobs);
        let gone = listed(item, self.next_sequence(item.root.id)?, Fate::Gone, Vec::new());
        self.edit(vec![if item.own { gone } else { (item.key(), None) }])?;
        let (group, mut entries) = (self.group(item), self.own_entries());
        entries.retain(|entry| entry.group == group && entry.blob != item.root);
        let mut is_sure = !item.own || parts.len() == 1 || self.knowledge()? >= Knowledge::Enough;
        for version in entries.iter().filter(|entry| entry.is_root) {
            let parts = self.item(version.blob.id).map(|item| self.parts(&item)).transpose()?;
            is_sure &= parts.flatten().is_some_and(|parts| parts.is_whole());
        }
        let of_its_group = entries.iter().filter(|entry| !entry.is_root).map(|entry| entry.blob);
        let parts = BTreeSet::from_iter(parts.into_iter().chain(of_its_group).map(|it| it.id));
        if !is_sure {
            users.explain(&self.db, parts.iter().copied())?;
        }
        let going = if is_sure { parts } else { [item.root.id].into() };
        Ok([self.discard(&mut users, going)?, self.unlabel(&users, item.root)?].concat())
    }

    /// Takes snapshots off the list. Their blobs go once it is known that nothing needs them.
    pub(crate) fn forget(&self, snapshots: &[Item]) -> Result<()> {
        let (_users, index) = (self.users.lock(), self.index());
        let forgotten = |item: &Item| {
            let parts = self.parts(item)?.filter(Parts::is_whole);
            let is_its = |blob: &BlobRef| parts.as_ref().is_none_or(|it| it.blobs.contains(blob));
            let index = index.iter().map(|it| it.blob).filter(is_its).collect();
            Ok(listed(
                item,
                self.next_sequence(item.root.id)?,
                Fate::Forgotten(item.clone()),
                index,
            ))
        };
        self.edit(snapshots.iter().map(forgotten).collect::<Result<_>>()?)
    }

    /// Lists a forgotten snapshot again, with the blobs of the index that it had.
    pub(crate) fn undo(&self, snapshot: &Item) -> Result<()> {
        let (_users, index) = (self.users.lock(), self.index_of(snapshot));
        let (sequence, mut edits) =
            (self.next_sequence(snapshot.root.id)?, self.index_edits(&index));
        edits.push(listed(snapshot, sequence, Fate::Kept(snapshot.clone()), index));
        self.drop_parts(&[snapshot.root.id])?;
        self.edit(edits)
    }

    /// Stops listing the snapshots that were forgotten over `grace` ago, and whose roots are withdrawn.
    pub(crate) fn end_grace(&self, grace: Duration) -> Result<()> {
        let (_users, clock) = (self.users.lock(), self.clock());
        let is_over = |listing: &Listing| clock.since(listing.sequence) >= grace;
        let is_withdrawn = |root| self.storage.ledger.entry(root, self.storage.me.id()).is_none();
        let ended = |(&root, (key, listing)): (_, &(Vec<u8>, Listing))| match &listing.fate {
            Fate::Forgotten(item) if is_over(listing) && is_withdrawn(root) => {
                let gone = listed(item, listing.sequence, Fate::Gone, Vec::new());
                Some(if item.needs_index() { (key.clone(), None) } else { gone })
            }
            _ => None,
        };
        let edits = self.state.lock().listings.iter().filter_map(ended).collect();
        self.edit(edits)
    }

    /// Lists what this member's own contracts describe and the map has no later word on. That is all
    /// that release 1 stored, and whatever was published just before its machine was lost.
    pub(crate) fn adopt(&self) -> Result<()> {
        let (users, mut edits) = (self.users.lock(), Vec::new());
        let Self { storage, .. } = self;
        for entry in self.own_entries().into_iter().filter(|entry| entry.is_root) {
            let root = entry.blob.id;
            let is_settled =
                |(_, it): &(_, Listing)| it.kept().is_some() || it.sequence >= entry.sequence;
            if users.has_reason_for(root)
                || self.state.lock().listings.get(&root).is_some_and(is_settled)
            {
                continue;
            }
            let contract = storage.ledger.contract(root, entry.publisher)?;
            let read = |label: &crate::proto::contract::Label| {
                self.secrets().find_map(|it| label.about(&it.note_key()))
            };
            let Some(about) = contract.as_ref().and_then(Contract::label).and_then(read) else {
                continue;
            };
            let hoarded =
                storage.hoard.copy(root).is_some_and(|it| it.keep == Keep::Hoarded && !it.in_place);
            let item = Item { root: entry.blob, about, target: entry.target, own: true, hoarded };
            if !item.needs_index() {
                edits.push(listed(&item, entry.sequence, Fate::Kept(item.clone()), Vec::new()));
            }
        }
        if !edits.is_empty() {
            // The mender reads each folder's root, to learn its blobs.
            storage.suspects.raised.notify();
        }
        self.edit(edits)
    }
}
