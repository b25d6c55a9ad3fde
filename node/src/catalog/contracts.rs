//! Keeps this member's contracts and whole copies in step with its catalog.
//!
//! What the catalog needs has a contract. What it does not need is withdrawn, but only on knowledge:
//! another life of this member may have a catalog that does need it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nines_codec::{BlobId, BlobRef};
use nines_policy::Nines;

use super::hearing::Knowledge;
use super::pins::Users;
use super::{Catalog, Grade, Item, Parts, Reading};
use crate::error::Result;
use crate::proto::contract::{Contract, Group, Label, Terms};
use crate::proto::folder::FolderId;
use crate::runtime::Rule;
use crate::storage::Storage;
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;

/// How long a blob that no catalog has needed stays. A backup that was interrupted goes on from its
/// packs, and a head may be with members that are asleep.
const ORPHAN_LIFE: Duration = Duration::from_secs(7 * 86_400);

/// What the catalog needs.
#[derive(Default)]
struct Needs {
    items: Vec<(Item, Parts)>,
    /// The pages of its own heads, the index, and the spare packs.
    loose: Vec<BlobRef>,
    /// What shared folders need. Their own workers sign for it.
    shared: Vec<BlobRef>,
    /// All that must have a contract, and all that must be here whole.
    signed: BTreeSet<BlobId>,
    hoarded: BTreeSet<BlobId>,
    /// For each group, an item of it whose parts are not all known, and how little is.
    unsure: BTreeMap<Group, (Reading, BlobId)>,
}

/// What came of following the catalog.
#[derive(Default)]
pub(crate) struct Followed {
    /// For the holders to hear.
    pub(crate) signed: Vec<Contract>,
    /// What the space of dropped items waits for, as the rest of a sentence that starts "it waits".
    pub(crate) waiting: Option<String>,
    pub(crate) items: Vec<(Item, Parts)>,
    /// What the catalog needs besides its items.
    pub(crate) loose: Vec<BlobRef>,
}

impl Catalog {
    pub(super) fn own_entries(&self) -> Vec<LedgerEntry> {
        self.storage.ledger.entries_of(self.storage.me.id(), None, usize::MAX)
    }

    pub(crate) fn is_signed(&self, blob: BlobId) -> bool {
        self.storage.ledger.entry(blob, self.storage.me.id()).is_some()
    }

    fn needs(&self, users: &Users) -> Result<Needs> {
        let mut needs = Needs { loose: self.spares()?, ..Needs::default() };
        needs.loose.extend(self.index().iter().map(|it| it.blob).chain(self.head_blobs()));
        needs.signed.extend(needs.loose.iter().map(|blob| blob.id));
        for item in self.items() {
            let unread = || Parts { blobs: vec![item.root], reading: Reading::Failed };
            let parts = self.parts(&item)?.unwrap_or_else(unread);
            let blobs = parts.blobs.iter().map(|blob| blob.id);
            needs.signed.extend(blobs.clone().filter(|_| item.own));
            needs.hoarded.extend(blobs.filter(|_| item.hoarded));
            if !parts.is_whole() {
                let unsure = (parts.reading, item.root.id);
                let worst = needs.unsure.entry(self.group(&item)).or_insert(unsure);
                *worst = unsure.max(*worst);
            }
            needs.items.push((item, parts));
        }
        for folder in self.kept_folders() {
            let Parts { blobs, reading } = self.needs_of(folder, users)?;
            needs.signed.extend(blobs.iter().map(|blob| blob.id));
            needs.shared.extend(blobs.into_iter().filter(|blob| self.is_signed(blob.id)));
            needs.unsure.extend(
                (reading != Reading::Whole).then_some((folder.group(), (reading, folder.0))),
            );
        }
        Ok(needs)
    }

    /// Signs what is needed and has no contract, and withdraws what is known not to be needed.
    pub(crate) fn follow(&self, grade: &dyn Fn(BlobId) -> Grade) -> Result<Followed> {
        let mut users = self.users.lock();
        let (mut going, knowledge) = (self.retire_heads(grade), self.knowledge()?);
        let (needs, mut signed) = (self.needs(&users)?, Vec::new());
        let is_careful = Rule::DropOnlyOnKnowledge.holds();
        for (item, Parts { blobs, .. }) in needs.items.iter().filter(|(item, _)| item.own) {
            // A later catalog may say that a file was withdrawn, and then it must not come back.
            let may_sign = item.is_snapshot() || knowledge >= Knowledge::Enough;
            if may_sign && !blobs.iter().all(|blob| self.is_signed(blob.id)) {
                signed.extend(self.sign(item, self.group(item), blobs)?);
            }
        }
        signed.extend(self.sign_new(&needs.loose, self.backups(), None)?);
        users.explain(&self.db, needs.signed.union(&needs.hoarded).copied())?;

        let mut waiting = None;
        let mut others = BTreeSet::from([self.unfinished()]);
        others.extend(self.state.lock().listings.keys().map(|&root| Group::of(root)));
        others.extend(needs.items.iter().map(|(item, _)| self.group(item)));
        let folders = self.shares().into_keys().chain([FolderId::OFFERS]);
        let folders = BTreeSet::from_iter(folders.map(FolderId::group));
        others.extend(&folders);
        for entry in self.own_entries().iter().filter(|it| !needs.signed.contains(&it.blob.id)) {
            let is_explained =
                users.has_reason_for(entry.blob.id) || entry.group == self.unfinished();
            let age = self.clock().since(entry.sequence);
            // What a predecessor backed up is still in that member's group.
            let group = if others.contains(&entry.group) { entry.group } else { self.backups() };
            let is_held = users.holds > 0 && group == self.backups();
            let obstacle = match (&knowledge, needs.unsure.get(&group)) {
                _ if going.contains(&entry.blob.id) || is_held => continue,
                _ if !is_explained && age < ORPHAN_LIFE => continue,
                _ if !is_careful => None,
                (Knowledge::Lacking(why), _) => Some(why.clone()),
                (_, Some(_)) if folders.contains(&group) => continue,
                (_, Some(_)) if group != self.backups() && !entry.is_root => continue,
                (_, Some((Reading::Failed, root))) if !entry.is_root || !is_explained => Some(
                    format!("for snapshot {:.12} to be read, or else forgotten", root.to_string()),
                ),
                (Knowledge::Enough, _) | (_, Some(_)) if !is_explained => continue,
                _ => None,
            };
            match obstacle {
                Some(why) => waiting = waiting.or(is_explained.then_some(why)),
                None => drop(going.insert(entry.blob.id)),
            }
        }
        let is_sure = knowledge == Knowledge::Full && needs.unsure.is_empty();
        let copies = self.storage.hoard.copies().into_iter().map(|(blob, copy)| (blob, Some(copy)));
        for (blob, copy) in copies.chain(users.explained().map(|blob| (blob, None))) {
            let is_spare = copy.is_some_and(|it| it.keep == Keep::Cached && users.holds == 0)
                || users.has_reason_for(blob) && knowledge >= Knowledge::Enough
                || is_sure && !self.storage.ledger.is_wanted(blob);
            if is_spare && !self.is_signed(blob) && !needs.signed.contains(&blob) {
                going.insert(blob);
            }
        }
        signed.extend(self.withdraw(&mut users, &needs, going)?);
        self.prune_parts()?;
        Ok(Followed {
            signed,
            waiting,
            items: needs.items,
            loose: [needs.loose, needs.shared].concat(),
        })
    }

    /// Withdraws and deletes at once those of `blobs` that nothing here needs.
    pub(super) fn discard(
        &self,
        users: &mut Users,
        blobs: BTreeSet<BlobId>,
    ) -> Result<Vec<Contract>> {
        let needs = self.needs(users)?;
        self.withdraw(users, &needs, blobs)
    }

    /// Takes the label off an unlisted `root` that a published folder has as one of its files. The
    /// contract must stay, and with its label `browse` and `search` would go on showing the file.
    pub(super) fn unlabel(&self, users: &Users, root: BlobRef) -> Result<Vec<Contract>> {
        if !self.is_signed(root.id) {
            return Ok(Vec::new());
        }
        let items = self.needs(users)?.items.into_iter();
        let folders = items.filter(|(item, parts)| item.own && parts.blobs.contains(&root));
        let strictest =
            folders.map(|(item, _)| item).reduce(|a, b| if b.target > a.target { b } else { a });
        let terms = strictest.map(|folder| {
            let group = self.group(&folder);
            (root, Some(Terms { target: folder.target, group, label: Label::Part }))
        });
        self.storage.ledger.sign(&self.storage.me, terms.as_slice())
    }

    /// Deletes the copies that a crash left before their item was listed.
    pub(super) fn clear_leftovers(&self) -> Result<()> {
        let mut users = self.users.lock();
        let needs = self.needs(&users)?;
        let Storage { hoard, ledger, .. } = &self.storage;
        let is_sure = !self.is_in_doubt() && needs.unsure.is_empty();
        let copies = hoard.copies().into_iter().map(|(blob, _)| blob);
        let left = copies.filter(|&blob| is_sure && !ledger.is_wanted(blob));
        let left = left.filter(|blob| !needs.signed.contains(blob)).collect();
        self.withdraw(&mut users, &needs, left).map(drop)
    }

    fn withdraw(
        &self,
        users: &mut Users,
        needs: &Needs,
        mut blobs: BTreeSet<BlobId>,
    ) -> Result<Vec<Contract>> {
        let Storage { ledger, hoard, me, .. } = &self.storage;
        blobs.retain(|&blob| !users.is_pinned(blob));
        let ended = blobs.difference(&needs.signed).filter_map(|&blob| ledger.entry(blob, me.id()));
        let withdrawals =
            ledger.sign(me, &Vec::from_iter(ended.map(|entry| (entry.blob, None))))?;
        // A writer of a shared folder may hold rows that only its own contract kept here.
        withdrawals.iter().try_for_each(|end| self.storage.follow_contracts(end.blob.id))?;
        let unneeded = blobs.difference(&needs.hoarded).copied();
        for blob in unneeded.clone() {
            if !needs.signed.contains(&blob) {
                hoard.remove(blob)?;
                self.storage.release_if_gone(blob)?;
            } else if hoard.copy(blob).is_some_and(|it| it.keep == Keep::Hoarded && !it.in_place) {
                hoard.move_to(blob, Keep::Staged)?;
            }
        }
        users.unexplain(&self.db, unneeded.filter(|blob| !needs.signed.contains(blob)))?;
        Ok(withdrawals)
    }

    pub(super) fn sign(
        &self,
        item: &Item,
        group: Group,
        blobs: &[BlobRef],
    ) -> Result<Vec<Contract>> {
        let Storage { ledger, me, .. } = &self.storage;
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
        let _users = self.users.lock();
        self.sign_new(blobs, group, target).map(drop)
    }

    pub(super) fn sign_new(
        &self,
        blobs: &[BlobRef],
        group: Group,
        target: Option<Nines>,
    ) -> Result<Vec<Contract>> {
        let new = BTreeSet::from_iter(blobs.iter().filter(|blob| !self.is_signed(blob.id)));
        let terms = Terms { target, group, label: Label::Part };
        let terms = Vec::from_iter(new.into_iter().map(|&blob| (blob, Some(terms.clone()))));
        self.storage.ledger.sign(&self.storage.me, &terms)
    }
}
