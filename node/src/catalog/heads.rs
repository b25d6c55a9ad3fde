//! The catalog in the community: seals it into blobs, and merges what other lives of this member sealed.
//!
//! A head is the label of its root's contract. So it is signed, any holder keeps it, whatever its
//! release, and one row of the root is enough to learn that it exists.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nines_codec::{BlobId, BlobRef};
use nines_sync::{Head, Root, Seen};

use super::entry::{INDEX, PREDECESSOR};
use super::{Catalog, Item, State, fresh_writer};
use crate::error::{Error, Result};
use crate::proto::contract::{Contract, Label, Terms};
use crate::proto::seal;
use crate::runtime::Instant;
use crate::storage::Storage;

/// The first byte of each of the catalog's blobs.
const VERSION: u8 = 1;
/// The longest that a change stays outside any head. An image of the home makes such a change again
/// under a new stamp, which outlives what another life has since done to it.
pub(crate) const SEALING_TIME: Duration = Duration::from_secs(10);

/// How well a blob of this member's is kept. A later one is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) enum Grade {
    /// The members that still count cannot rebuild it.
    Gone,
    OnlyHere,
    /// Others had it when this node could last look, which is long ago.
    Unconfirmed,
    /// It would outlive this machine and so many others, up to `tolerate`.
    Out(usize),
}

impl Grade {
    pub(crate) fn is_out(self) -> bool {
        matches!(self, Self::Out(_))
    }
}

/// A head that is in force and merged.
pub(super) struct Known {
    head: Head,
    /// Empty for an old head that was not worth reading.
    seen: Seen,
    /// The root first. Empty once a later head stands in for it.
    blobs: Vec<BlobRef>,
}

impl Known {
    fn new(head: Head, root: Option<&Root>) -> Self {
        let pages = root.into_iter().flat_map(Root::pages).copied();
        let seen = root.map(Root::seen).cloned().unwrap_or_default();
        Self { head, seen, blobs: [head.root].into_iter().chain(pages).collect() }
    }

    fn grade(&self, grade: &dyn Fn(BlobId) -> Grade) -> Grade {
        self.blobs.iter().map(|blob| grade(blob.id)).min().unwrap_or(Grade::Gone)
    }

    fn follows(&self, other: &Self) -> bool {
        self.seen.covers(other.head.stamp) && !other.seen.covers(self.head.stamp)
    }
}

impl State {
    /// The best kept of the heads that have a key as it is now.
    fn best_head(&self, key: &[u8], grade: &dyn Fn(BlobId) -> Grade) -> Option<&Known> {
        let versions = self.map.get(key);
        let has_it = |head: &&Known| versions.iter().any(|it| head.seen.covers(it.stamp));
        self.heads.values().filter(has_it).max_by_key(|head| head.grade(grade))
    }

    fn latest_head(&self) -> Option<&Known> {
        self.heads.values().find(|head| head.seen.covers_all(self.map.seen()))
    }
}

impl Catalog {
    /// The heads that this member has contracts for and has not looked at, the later ones first.
    pub(crate) fn unread_heads(&self) -> Result<Vec<Head>> {
        let (mut entries, state) = (self.own_entries(), self.state.lock());
        entries.retain(|it| {
            it.is_head
                && !state.listings.contains_key(&it.blob.id)
                && !state.heads.contains_key(&it.blob.id)
        });
        drop(state);
        let mut heads = Vec::new();
        for entry in entries {
            let contract = self.storage.ledger.contract(entry.blob.id, entry.publisher)?;
            let read = |label: &Label| self.secrets().find_map(|it| label.head(&it.note_key()));
            let head = contract.as_ref().and_then(Contract::label).and_then(read);
            heads.extend(head.filter(|head| head.root == entry.blob));
        }
        heads.sort_by_key(|head| Reverse(head.stamp.sequence));
        Ok(heads)
    }

    fn unseal(&self, blob: &[u8]) -> Result<Vec<u8>> {
        let opened = match blob {
            [VERSION, sealed @ ..] => {
                self.secrets().find_map(|it| seal::open(&it.catalog_key(), sealed))
            }
            [version, ..] => return Err(nines_sync::Error::Newer(*version).into()),
            [] => None,
        };
        Ok(opened.ok_or(nines_sync::Error::Malformed("a blob fails authentication"))?)
    }

    /// Merges a head, unless that has been done. `read` gives a blob's bytes.
    pub(crate) fn merge(
        &self,
        head: Head,
        read: impl Fn(BlobRef) -> Result<Vec<u8>>,
    ) -> Result<()> {
        let is_merged = self.state.lock().map.has_merged(&head);
        let is_at_hand = self.storage.hoard.copy(head.root.id).is_some();
        let read_root = || Ok::<_, Error>(Root::decode(&self.unseal(&read(head.root)?)?)?);
        if is_merged {
            let root = is_at_hand.then(read_root).and_then(Result::ok);
            self.state.lock().heads.insert(head.root.id, Known::new(head, root.as_ref()));
            return Ok(());
        }
        self.hearing.lock().begin_doubt()?;
        let (root, mut pages) = (read_root()?, BTreeMap::new());
        let lacking = self.state.lock().map.lacking(&root);
        for page in lacking {
            pages.insert(page, self.unseal(&read(page)?)?);
        }
        let (_users, mut state) = (self.users.lock(), self.state.lock());
        state.map.merge(&head, &root, pages, fresh_writer())?;
        state.heads.insert(head.root.id, Known::new(head, Some(&root)));
        self.changed.notify();
        // The mender reads new folders, and gets their copies.
        self.storage.suspects.raised.notify();
        state.save()
    }

    /// Whether the map has changes that no head has.
    pub(crate) fn is_edited(&self) -> bool {
        self.state.lock().map.is_edited()
    }

    /// Seals the map into a new head, if it has news and the last head has left the machine, or the
    /// news has waited for [`SEALING_TIME`].
    pub(crate) fn seal(&self, grade: &dyn Fn(BlobId) -> Grade) -> Result<()> {
        let Storage { hoard, ledger, me, .. } = &self.storage;
        let mut users = self.users.lock();
        let hearing = self.hearing.lock();
        let (has_heard, is_only_life) = (hearing.has_heard(), hearing.rules_out_a_copy());
        drop(hearing);
        let is_due = |state: &State| match state.latest_head() {
            Some(head) => state.map.is_edited() && head.grade(grade).is_out(),
            None => !state.map.is_blank(),
        };
        let mut state = self.state.lock();
        let is_late = state.map.is_edited()
            && state.edited_since.get_or_insert_with(Instant::now).elapsed() >= SEALING_TIME;
        if !(is_late || has_heard && is_due(&state)) {
            return Ok(());
        }
        state.edited_since = None;
        drop(state);
        let is_only_life = is_only_life && self.unread_heads()?.is_empty();
        let (mut state, mut new) = (self.state.lock(), Vec::new());
        if !std::mem::replace(&mut state.has_sealed, true) && !is_only_life {
            state.map.renew(fresh_writer());
        }
        let (head, root) = state.map.seal(|text| {
            let bytes = [&[VERSION][..], &seal::seal(&self.secret.catalog_key(), text)].concat();
            let blob = BlobRef::of(&bytes);
            new.extend(
                (!self.is_signed(blob.id) || hoard.copy(blob.id).is_none()).then_some(bytes),
            );
            blob
        });
        let (known, saved) = (Known::new(head, Some(&root)), state.save());
        drop(state);
        let stored = saved.and_then(|()| {
            new.iter().try_for_each(|bytes| hoard.stage(bytes, |_| ()).map(drop))?;
            hoard.flush_staged(&known.blobs)?;
            users.explain(&self.db, known.blobs.iter().map(|blob| blob.id))?;
            self.sign_new(root.pages(), self.backups(), None)?;
            let label = Label::of_head(&head, &self.secret.note_key());
            ledger.sign(
                me,
                &[(head.root, Some(Terms { target: None, group: self.backups(), label }))],
            )
        });
        let mut state = self.state.lock();
        match stored {
            Ok(_) => drop(state.heads.insert(head.root.id, known)),
            Err(_) => state.map.forget_pages(),
        }
        stored.map(drop)
    }

    /// Lets go of the heads that are withdrawn, or that a later and no worse kept one stands in for.
    /// Gives the roots of the latter.
    pub(super) fn retire_heads(&self, grade: &dyn Fn(BlobId) -> Grade) -> BTreeSet<BlobId> {
        let heads = &mut self.state.lock().heads;
        heads.retain(|&root, _| self.is_signed(root));
        let is_replaced = |old: &&Known| {
            heads.values().any(|new| new.follows(old) && new.grade(grade) >= old.grade(grade))
        };
        let retired = Vec::from_iter(heads.values().filter(is_replaced).map(|it| it.head.root.id));
        // They stay known until they are withdrawn, so that they do not pass for unread ones.
        for root in retired {
            heads.entry(root).and_modify(|it| it.blobs.clear());
        }
        heads.iter().filter(|(_, it)| it.blobs.is_empty()).map(|(&root, _)| root).collect()
    }

    pub(super) fn head_blobs(&self) -> Vec<BlobRef> {
        let state = self.state.lock();
        state.heads.values().flat_map(|it| &it.blobs).copied().chain(state.map.pages()).collect()
    }

    /// The blobs of the best kept head that lists `item`, and true. If none lists it yet, those of the
    /// latest, and false.
    pub(crate) fn head_of(
        &self,
        item: &Item,
        grade: &dyn Fn(BlobId) -> Grade,
    ) -> (Vec<BlobRef>, bool) {
        let state = self.state.lock();
        let best = state.best_head(&item.key(), grade).filter(|head| !head.blobs.is_empty());
        (best.or(state.latest_head()).map_or(Vec::new(), |head| head.blobs.clone()), best.is_some())
    }

    /// Whether a recovery would find `item`, if it found the item's own blobs.
    pub(crate) fn lists_abroad(&self, item: &Item, grade: &dyn Fn(BlobId) -> Grade) -> bool {
        let state = self.state.lock();
        !item.needs_index()
            || state.best_head(&item.key(), grade).is_some_and(|it| it.grade(grade).is_out())
    }

    /// How well a blob of the index is kept, which is no better than a head that lists it.
    pub(crate) fn grade_of_index(&self, blob: BlobId, grade: &dyn Fn(BlobId) -> Grade) -> Grade {
        let state = self.state.lock();
        let head = state.best_head(&[INDEX, blob.as_bytes()].concat(), grade);
        grade(blob).min(head.map_or(Grade::OnlyHere, |it| it.grade(grade).max(Grade::OnlyHere)))
    }

    /// Whether a head that has left the machine has every change.
    pub(crate) fn is_out(&self, grade: &dyn Fn(BlobId) -> Grade) -> bool {
        let state = self.state.lock();
        !state.map.is_edited() && state.latest_head().is_some_and(|head| head.grade(grade).is_out())
    }

    /// Whether this member's own phrase would find the secrets of its predecessors.
    pub(crate) fn has_succeeded(&self, grade: &dyn Fn(BlobId) -> Grade) -> bool {
        let state = self.state.lock();
        let is_out = |key| state.best_head(key, grade).is_some_and(|it| it.grade(grade).is_out());
        state.map.keys(PREDECESSOR).all(is_out)
    }
}
