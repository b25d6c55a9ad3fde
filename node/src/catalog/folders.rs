//! The shared folders that this member owns or has joined, and the blobs that it keeps for them.

use std::collections::{BTreeMap, BTreeSet};

use nines_codec::{BlobId, BlobRef};
use nines_policy::Nines;

use super::entry::{SEAT, SHARE, Seat};
use super::pins::Users;
use super::{Catalog, Parts, Reading};
use crate::error::Result;
use crate::proto::contract::{Contract, Label, Terms};
use crate::proto::folder::{FolderId, Share};
use crate::proto::wire;
use crate::storage::ledger::LedgerEntry;

fn key(kind: &[u8], folder: FolderId) -> Vec<u8> {
    [kind, folder.0.as_bytes()].concat()
}

impl Catalog {
    pub(crate) fn shares(&self) -> BTreeMap<FolderId, Share> {
        let (state, mut shares) = (self.state.lock(), BTreeMap::<_, Share>::new());
        let versions = state.map.with_prefix(SHARE).flat_map(|(_, all)| all);
        for share in versions.filter_map(|it| wire::decode::<Share>(&it.value)) {
            shares.entry(share.id()).and_modify(|known| known.join(&share)).or_insert(share);
        }
        shares
    }

    pub(crate) fn seats(&self) -> BTreeMap<FolderId, Seat> {
        self.state.lock().values::<Seat>(SEAT).into_iter().map(|it| (it.folder, it)).collect()
    }

    /// Joins what is known of a folder with `share`.
    pub(crate) fn note_share(&self, share: &Share) -> Result<()> {
        let _users = self.users.lock();
        let known = self.shares().remove(&share.id());
        let mut joined = known.clone().unwrap_or_else(|| share.clone());
        joined.join(share);
        let edit = (key(SHARE, share.id()), Some(wire::encode(&joined)));
        self.edit(Vec::from_iter((known != Some(joined)).then_some(edit)))
    }

    /// Without a seat, the folder's blobs go once it is known that nothing needs them.
    pub(crate) fn set_seat(&self, folder: FolderId, seat: Option<&Seat>) -> Result<()> {
        let _users = self.users.lock();
        self.edit(vec![(key(SEAT, folder), seat.map(wire::encode))])
    }

    /// Takes a seat, unless this member has one in that folder.
    pub(crate) fn add_seat(&self, seat: &Seat) -> Result<()> {
        let _users = self.users.lock();
        let edit = (key(SEAT, seat.folder), Some(wire::encode(seat)));
        self.edit(Vec::from_iter((!self.seats().contains_key(&seat.folder)).then_some(edit)))
    }

    /// This member's contracts for a folder that have a notice.
    pub(crate) fn notices_of(&self, folder: FolderId) -> Vec<LedgerEntry> {
        let mut entries = self.own_entries();
        entries.retain(|entry| entry.is_root && entry.group == folder.group());
        entries
    }

    /// All that a folder needs, and notices of it that have been read and are not needed.
    pub(crate) fn set_needs(
        &self,
        folder: FolderId,
        blobs: &BTreeSet<BlobRef>,
        read: impl Iterator<Item = BlobId>,
    ) -> Result<()> {
        let (mut users, parts) = (self.users.lock(), Parts::whole(&Vec::from_iter(blobs.clone())));
        users.explain(&self.db, read)?;
        if self.parts_of(folder.0)?.as_ref() != Some(&parts) {
            self.save_parts_of(folder.0, &parts)?;
            self.changed.notify();
        }
        Ok(())
    }

    /// Adds to what a folder needs.
    pub(crate) fn add_needs(&self, folder: FolderId, blobs: &[BlobRef]) -> Result<()> {
        let _users = self.users.lock();
        let unknown = || Parts { blobs: Vec::new(), reading: Reading::Failed };
        let Parts { blobs: old, reading } = self.parts_of(folder.0)?.unwrap_or_else(unknown);
        let all = Vec::from_iter(BTreeSet::from_iter(old.iter().chain(blobs).copied()));
        if all == old {
            Ok(())
        } else {
            self.save_parts_of(folder.0, &Parts { blobs: all, reading })
        }
    }

    /// Signs for blobs that a folder needs, where their terms are new. A notice is never taken
    /// off one that has it.
    pub(crate) fn sign_for(
        &self,
        (folder, target): (FolderId, Option<Nines>),
        blobs: impl Iterator<Item = (BlobRef, Label)>,
    ) -> Result<Vec<Contract>> {
        let (mut users, ledger, me) = (self.users.lock(), &self.storage.ledger, &self.storage.me);
        let mut terms = Vec::new();
        for (blob, mut label) in blobs {
            match ledger.entry(blob.id, me.id()).filter(|_| label == Label::Part) {
                Some(old) if old.target == target => continue,
                Some(old) if old.is_root => {
                    let contract = ledger.contract(blob.id, me.id())?;
                    label = contract.and_then(|it| it.terms).map_or(label, |terms| terms.label);
                }
                _ => {}
            }
            terms.push((blob, Some(Terms { target, group: folder.group(), label })));
        }
        // The need may be over before the keeper's next pass, which would then take them for orphans.
        let parts =
            terms.iter().filter(|it| it.1.as_ref().is_some_and(|it| it.label == Label::Part));
        users.explain(&self.db, parts.map(|(blob, _)| blob.id))?;
        ledger.sign(me, &terms)
    }

    /// The folders whose blobs this member keeps.
    pub(super) fn kept_folders(&self) -> Vec<FolderId> {
        let has_shares = self.state.lock().map.keys(SHARE).next().is_some();
        self.seats().into_keys().chain(has_shares.then_some(FolderId::OFFERS)).collect()
    }

    /// What a folder needs. That is not sure while a head that another life of this member has
    /// signed for is unread.
    pub(super) fn needs_of(&self, folder: FolderId, users: &Users) -> Result<Parts> {
        let unknown = || Parts { blobs: Vec::new(), reading: Reading::Failed };
        let mut parts = self.parts_of(folder.0)?.unwrap_or_else(unknown);
        let is_unread = |it: &LedgerEntry| {
            !users.has_reason_for(it.blob.id) && parts.blobs.binary_search(&it.blob).is_err()
        };
        if folder != FolderId::OFFERS && self.notices_of(folder).iter().any(is_unread) {
            parts.reading = Reading::Failed;
        }
        Ok(parts)
    }
}
