//! What this member wants kept. Its contracts and whole copies are kept in step with that.
//!
//! Nothing is ever withdrawn for being absent from the catalog, which may have been lost. A blob
//! is *marked for removal* by name when its item is removed, and goes once no other item can need it.

pub(crate) mod chunks;
mod items;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(crate) use items::Item;
use items::Items;
use nines_archive::Key;
use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_policy::Nines;
use parking_lot::Mutex;

use crate::error::Result;
use crate::home::secret::Secret;
use crate::home::{Fingerprint, Home};
use crate::proto::contract::{Contract, Group, Kind, Label, Terms};
use crate::proto::link::Form;
use crate::storage::Storage;
use crate::storage::db::Db;
use crate::storage::hoard::Keep;

/// Names in the database. The first has the home's fingerprint, except from a loss of the database
/// or a copying of the home until enough holders have listed this member's contracts.
const COMPLETE: &str = "catalog-complete";
const HEARD: &str = "catalog-heard";
const MARKED: &str = "doomed";

/// A handle on the catalog and what follows from it. Its calls block.
#[derive(Clone)]
pub(crate) struct Catalog {
    items: Items,
    storage: Storage,
    db: Db,
    secret: Secret,
    fingerprint: Fingerprint,
    /// How many running jobs need each blob. Every change here is made under this lock.
    pins: Arc<Mutex<BTreeMap<BlobId, usize>>>,
}

/// The blobs of a running job, safe from clean-ups until it is dropped.
pub(crate) struct Pins {
    catalog: Catalog,
    blobs: Vec<BlobId>,
}

impl Catalog {
    /// Finishes whatever a crash interrupted.
    pub(crate) fn open(home: &Home, storage: Storage, db: Db, secret: Secret) -> Result<Self> {
        let (items, fingerprint) = (Items::open(home)?, home.fingerprint()?);
        let catalog = Self { items, storage, db, secret, fingerprint, pins: Arc::default() };
        match catalog.resume() {
            // The node must run even so, if only to serve and to free space.
            Err(error) if error.is_disk_full() => tracing::warn!("{error}"),
            result => result?,
        }
        Ok(catalog)
    }

    fn resume(&self) -> Result<()> {
        let Storage { ledger, hoard, me, .. } = &self.storage;
        for item in self.items.items() {
            if item.own && !ledger.entry(item.root.id, me.id()).is_some_and(|entry| entry.is_root) {
                self.sign(&item, &self.items.blobs(&item)?.unwrap_or(vec![item.root]))?;
            }
        }
        let unlisted = |entry: &crate::storage::ledger::LedgerEntry| {
            entry.is_root && entry.publisher == me.id() && self.items.item(entry.blob.id).is_none()
        };
        for entry in ledger.entries().into_iter().filter(unlisted) {
            self.adopt(entry.blob.id)?;
        }
        let unfinished =
            ledger.entries().into_iter().filter(|entry| entry.group == self.unfinished());
        self.mark_for_removal(
            unfinished.filter(|entry| entry.publisher == me.id()).map(|entry| entry.blob.id),
        )?;
        self.mark_for_removal(
            hoard
                .copies()
                .into_iter()
                .map(|(blob, _)| blob)
                .filter(|&blob| !ledger.is_wanted(blob)),
        )?;
        self.sweep().map(drop)
    }

    pub(crate) fn item(&self, root: BlobId) -> Option<Item> {
        self.items.item(root)
    }

    /// Every item, oldest first.
    pub(crate) fn items(&self) -> Vec<Item> {
        self.items.items()
    }

    /// The snapshots among them.
    pub(crate) fn snapshots(&self) -> Vec<Item> {
        self.items().into_iter().filter(|item| item.about.kind == Kind::Snapshot).collect()
    }

    /// All of an item's blobs, if they are known.
    pub(crate) fn blobs(&self, item: &Item) -> Result<Option<Vec<BlobRef>>> {
        self.items.blobs(item)
    }

    /// Fails if another command has removed `item` since it was looked up.
    pub(crate) fn check_listed(&self, item: &Item) -> Result<()> {
        self.items.check_listed(item)
    }

    /// Notes that the catalog lacks nothing that the community keeps for this member.
    pub(crate) fn mark_complete(db: &Db, home: Fingerprint) -> Result<()> {
        db.set(COMPLETE, &home)
    }

    pub(crate) fn is_complete(&self) -> Result<bool> {
        Ok(self.db.get(COMPLETE)? == Some(self.fingerprint))
    }

    /// Adds to the members that have listed their contracts while the catalog was in doubt. It is
    /// complete once they are `enough`, though they may never be online together.
    pub(crate) fn note_heard(
        &self,
        members: Vec<MemberId>,
        enough: impl FnOnce(&BTreeSet<MemberId>) -> bool,
    ) -> Result<()> {
        if self.is_complete()? {
            return Ok(());
        }
        let saved = self.db.get(HEARD)?.filter(|(home, _)| *home == self.fingerprint);
        let (_, mut heard): (Fingerprint, BTreeSet<_>) = saved.unwrap_or_default();
        if !members.is_empty() {
            heard.extend(members);
            self.db.set(HEARD, &(self.fingerprint, &heard))?;
        }
        if enough(&heard) { Self::mark_complete(&self.db, self.fingerprint) } else { Ok(()) }
    }

    pub(crate) fn pins(&self) -> Pins {
        Pins { catalog: self.clone(), blobs: Vec::new() }
    }

    pub(crate) fn backups(&self) -> Group {
        Group::backups_of(self.storage.me.id())
    }

    pub(crate) fn unfinished(&self) -> Group {
        Group::unfinished_of(self.storage.me.id())
    }

    pub(crate) fn group(&self, item: &Item) -> Group {
        if item.about.kind == Kind::Snapshot { self.backups() } else { Group::of(item.root.id) }
    }

    /// The key that opens an archive of this kind, if it is sealed.
    pub(crate) fn key(&self, kind: Kind) -> Option<Key> {
        match kind {
            Kind::Snapshot => Some(Key::from_bytes(*self.secret.backup_key())),
            Kind::Published(Form::Private(key)) => Some(Key::from_bytes(key)),
            Kind::Published(Form::File | Form::Folder) => None,
        }
    }

    /// Lists an item with its blobs. Gives the contracts that were signed for it.
    pub(crate) fn add(&self, item: &Item, blobs: &[BlobRef]) -> Result<Vec<Contract>> {
        self.storage.hoard.flush_staged(blobs)?;
        let _lock = self.pins.lock();
        self.items.put(item, Some(blobs))?;
        for blob in blobs.iter().filter(|blob| {
            self.storage.hoard.claims(blob.id) && self.storage.store.width(blob.id) > 0
        }) {
            // A member hoards a blob or holds a fragment of it, never both.
            self.storage.store.narrow(blob.id, 0)?;
        }
        if item.own { self.sign(item, blobs) } else { Ok(Vec::new()) }
    }

    /// Fills in the blobs of a recovered item, unless it has been removed meanwhile.
    pub(crate) fn complete(&self, item: &Item, blobs: &[BlobRef]) -> Result<()> {
        let _lock = self.pins.lock();
        if self.items.item(item.root.id).is_some() {
            self.items.put(item, Some(blobs))?;
            self.sign(item, blobs)?;
        }
        Ok(())
    }

    fn sign(&self, item: &Item, blobs: &[BlobRef]) -> Result<Vec<Contract>> {
        let Storage { ledger, me, .. } = &self.storage;
        let group = self.group(item);
        let terms = |&blob: &BlobRef| {
            let label = if blob == item.root {
                Label::of(&item.about, &self.secret.note_key())
            } else {
                Label::Part
            };
            // A part that another item shares keeps that item's terms, unless these ask for more.
            let old = ledger.entry(blob.id, me.id()).filter(|old| old.group != self.unfinished());
            let stands = old.is_some_and(|old| {
                old.is_root
                    || old.target == item.target
                    || old.group != group && old.target > item.target
            });
            (blob == item.root || !stands)
                .then_some((blob, Some(Terms { target: item.target, group, label })))
        };
        ledger.sign(me, &blobs.iter().filter_map(terms).collect::<Vec<_>>())
    }

    /// Has blobs placed before any root names them, so that staging can drain.
    pub(crate) fn sign_parts(
        &self,
        blobs: &[BlobRef],
        group: Group,
        target: Option<Nines>,
    ) -> Result<()> {
        let _lock = self.pins.lock();
        let Storage { ledger, me, .. } = &self.storage;
        let new = blobs.iter().filter(|blob| ledger.entry(blob.id, me.id()).is_none());
        let terms = Terms { target, group, label: Label::Part };
        ledger.sign(me, &new.map(|&blob| (blob, Some(terms.clone()))).collect::<Vec<_>>()).map(drop)
    }

    /// Lists the item that this member's own contract for `root` describes, if it is not listed.
    pub(crate) fn adopt(&self, root: BlobId) -> Result<()> {
        let _lock = self.pins.lock();
        let Storage { ledger, hoard, me, .. } = &self.storage;
        let Some(contract) =
            ledger.contract(root, me.id())?.filter(|_| self.items.item(root).is_none())
        else {
            return Ok(());
        };
        let Some((terms, about)) = contract
            .terms
            .as_ref()
            .and_then(|terms| Some((terms, terms.label.about(&self.secret.note_key())?)))
        else {
            return Ok(());
        };
        let hoarded =
            hoard.copy(root).is_some_and(|copy| copy.keep == Keep::Hoarded && !copy.in_place);
        self.items.put(
            &Item { root: contract.blob, about, target: terms.target, own: true, hoarded },
            None,
        )?;
        // The mender reads the root, to learn the item's blobs.
        self.storage.suspects.raised.notify();
        Ok(())
    }

    /// Takes items off the list. Gives what was signed as a result, for the holders to hear.
    pub(crate) fn remove(&self, items: &[Item]) -> Result<Vec<Contract>> {
        let lock = self.pins.lock();
        let (mut marked, mut unlabelled) = (Vec::new(), Vec::new());
        for item in items {
            marked.extend(
                self.items.blobs(item)?.unwrap_or(vec![item.root]).iter().map(|blob| blob.id),
            );
            // Without its label the root cannot be adopted again, should it have to stay a while.
            let terms = Terms { target: item.target, group: self.group(item), label: Label::Part };
            unlabelled.extend(item.own.then_some((item.root, Some(terms))));
        }
        self.mark_for_removal(marked)?;
        let mut signed = self.storage.ledger.sign(&self.storage.me, &unlabelled)?;
        items.iter().try_for_each(|item| self.items.remove(item.root.id))?;
        drop(lock);
        signed.extend(self.sweep()?);
        Ok(signed)
    }

    /// Marks blobs to go at the next sweep, unless something needs them.
    pub(crate) fn mark_for_removal(&self, blobs: impl IntoIterator<Item = BlobId>) -> Result<()> {
        let mut marked: BTreeSet<BlobId> = self.db.get(MARKED)?.unwrap_or_default();
        let before = marked.len();
        marked.extend(blobs);
        if marked.len() == before { Ok(()) } else { self.db.set(MARKED, &marked) }
    }

    /// Withdraws and deletes the marked blobs that nothing needs. It waits while any item, or any
    /// item's list of blobs, may be unknown.
    pub(crate) fn sweep(&self) -> Result<Vec<Contract>> {
        let pins = self.pins.lock();
        let Storage { ledger, hoard, me, .. } = &self.storage;
        let marked: BTreeSet<BlobId> = self.db.get(MARKED)?.unwrap_or_default();
        if marked.iter().all(|blob| pins.contains_key(blob))
            || self.items.has_gaps()
            || !self.is_complete()?
        {
            return Ok(Vec::new());
        }
        let (waiting, marked): (BTreeSet<_>, BTreeSet<_>) =
            marked.into_iter().partition(|blob| pins.contains_key(blob));
        let (mut published, mut hoarded) = (BTreeSet::new(), BTreeSet::new());
        for item in self.items.items() {
            let Some(blobs) = self.items.blobs(&item)? else { return Ok(Vec::new()) };
            let needed = blobs.iter().map(|blob| blob.id).filter(|blob| marked.contains(blob));
            published.extend(needed.clone().filter(|_| item.own));
            hoarded.extend(needed.filter(|_| item.hoarded));
        }
        let ended = marked.difference(&published).filter_map(|&blob| ledger.entry(blob, me.id()));
        let withdrawals =
            ledger.sign(me, &ended.map(|entry| (entry.blob, None)).collect::<Vec<_>>())?;
        for &blob in marked.difference(&hoarded) {
            if !published.contains(&blob) {
                hoard.remove(blob)?;
                self.storage.release_if_gone(blob)?;
            } else if hoard
                .copy(blob)
                .is_some_and(|copy| copy.keep == Keep::Hoarded && !copy.in_place)
            {
                hoard.move_to(blob, Keep::Staged)?;
            }
        }
        self.db.set(MARKED, &waiting)?;
        Ok(withdrawals)
    }
}

impl Pins {
    pub(crate) fn add(&mut self, blob: BlobId) {
        *self.catalog.pins.lock().entry(blob).or_default() += 1;
        self.blobs.push(blob);
    }

    /// Ends the job, and clears away those of its blobs that no item has taken up.
    pub(crate) fn release(self, listed: &[BlobRef]) -> Result<()> {
        let (catalog, listed) =
            (self.catalog.clone(), listed.iter().map(|blob| blob.id).collect::<BTreeSet<_>>());
        let lock = catalog.pins.lock();
        catalog
            .mark_for_removal(self.blobs.iter().copied().filter(|blob| !listed.contains(blob)))?;
        drop((lock, self));
        catalog.sweep().map(drop)
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let mut pins = self.catalog.pins.lock();
        for blob in &self.blobs {
            if let Some(jobs @ 2..) = pins.remove(blob) {
                pins.insert(*blob, jobs - 1);
            }
        }
    }
}
