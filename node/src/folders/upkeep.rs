//! Keeps a folder's space in step with its history, and tells its members where this one stands.

use std::collections::BTreeSet;
use std::time::Duration;

use nines_codec::{BlobId, BlobRef};
use nines_index::BlobProbe;
use nines_policy::{Nines, Pace};

use super::board::slot;
use super::history;
use super::replica::Merged;
use super::source::Source;
use super::work::Work;
use crate::catalog::Grade;
use crate::catalog::chunks::Pack;
use crate::directory::{Grades, View};
use crate::error::{Exit, Result};
use crate::proto::folder::{MAX_HEADS, Notice, Position, Revision, Topic};
use crate::proto::wire;
use crate::runtime::Instant;

/// How long after a change the space is counted, unless that takes over a twentieth of the time.
const COUNTING_DELAY: Duration = Duration::from_secs(5);
const COUNTS: Pace = Pace::new(20).at_most(Duration::from_secs(600));
/// How long others are not told of a head whose blobs have not left this machine.
pub(super) const PLACING_TIME: Duration = Duration::from_secs(2);
/// Heads that a later one follows and that a notice still has, for those who cannot read that.
const FALLBACKS: usize = 3;
/// The target of rows where every member that lends space has the folder. More rows could then be
/// read only when a whole copy can too, so they need only survive `tolerate` losses.
const NO_TARGET: f64 = 0.001;

#[derive(Default)]
pub(super) struct Memory {
    /// The target of the folder's contracts.
    pub(super) target: Option<Nines>,
    /// The packs that no member has enough of.
    pub(super) lost: BTreeSet<BlobId>,
    /// How many files there are and their bytes, and when they may next be counted if that is due.
    pub(super) totals: (u64, u64),
    totals_due: Option<Instant>,
    totals_rest: Option<Instant>,
    /// When the space is next counted, and how long that last took.
    pub(super) due: Option<Instant>,
    took: Duration,
    /// A hash of all that the last count depended on.
    counted: Option<blake3::Hash>,
    /// The head that the packs were last looked over for.
    pub(super) repacked: Option<BlobRef>,
    /// All who are online have given their notices in this pass.
    pub(super) has_asked_all: bool,
}

impl Memory {
    pub(super) fn note_change(&mut self) {
        let delay = COUNTING_DELAY.max(COUNTS.after_pass(self.took));
        self.due.get_or_insert(Instant::now() + delay);
        self.totals_due = Some(self.totals_rest.unwrap_or_else(Instant::now));
    }

    /// Has the next step count everything.
    pub(super) fn hurry(&mut self) {
        self.due = Some(Instant::now());
        self.totals_due = self.totals_due.map(|_| Instant::now());
    }

    pub(super) fn next(&self) -> Option<Instant> {
        self.due.into_iter().chain(self.totals_due).min()
    }
}

fn worst(head: &Merged, grades: &Grades) -> Grade {
    head.blobs.iter().map(|blob| grades.of(blob.id)).min().unwrap_or(Grade::Gone)
}

impl Work {
    pub(super) fn count_files(&mut self) {
        let (began, memory) = (Instant::now(), &mut self.upkeep);
        if memory.totals_due.take_if(|due| *due <= began).is_some() {
            memory.totals = self.replica.totals();
            memory.totals_rest = Some(Instant::now() + COUNTS.after_pass(began.elapsed()));
        }
    }

    /// The members with the whole folder on their disks, this one too, each with whether it has all
    /// that this one knows.
    pub(super) fn copies(&self, view: &View) -> Vec<(usize, bool)> {
        let (share, own) = (&self.replica.share, self.position());
        let copy = |(index, peer): (usize, &crate::roster::Peer)| {
            let probe = BlobProbe::new(slot(Topic::Folder(share.id()), peer.id).id.as_bytes());
            let is_there = || {
                peer.holdings.claim(&probe).is_some() && share.role(peer.id) > Default::default()
            };
            let position = match index == view.me {
                true => &own,
                false => &self.positions.get(&peer.id).filter(|_| is_there())?.1,
            };
            let has_all = self.replica.latest().all(|head| position.heads.contains(&head.revision));
            position.has_copy.then_some((index, has_all && position.is_current))
        };
        view.peers.iter().enumerate().filter_map(copy).collect()
    }

    /// Where this member stands, as far as the others may be told.
    fn position(&self) -> Position {
        let is_told = |head: &&Merged| self.fresh.iter().all(|(it, ..)| *it != head.revision);
        let told = Vec::from_iter(self.replica.heads.iter().filter(is_told));
        let (earlier, latest): (Vec<&Merged>, Vec<_>) =
            told.iter().partition(|old| told.iter().any(|new| new.follows(old)));
        let heads = latest.iter().rev().chain(earlier.iter().take(FALLBACKS).rev());
        let is_whole = |copy: &super::copy::Copy| {
            copy.scanned.is_some()
                && copy.stale.is_empty()
                && copy.waiting.is_empty()
                && copy.lost.is_empty()
        };
        Position {
            heads: heads.take(MAX_HEADS).map(|head| head.revision).collect(),
            has_copy: self.seat.path.is_some() && self.seat.only.is_empty(),
            is_current: self.copy.as_ref().is_some_and(is_whole),
            epochs: self.replica.share.keys.len(),
            files: self.upkeep.totals.0,
            size: self.upkeep.totals.1,
        }
    }

    /// Content first, head last: a head is posted once its blobs are with others, or are slow to be.
    pub(super) fn post(&mut self, view: &View) -> Result<()> {
        let (share, grades) = (&self.replica.share, Grades::new(view, &self.handles.storage.hoard));
        let is_placed = |(_, new, since): &&(Revision, Vec<BlobRef>, Instant)| {
            since.elapsed() >= PLACING_TIME || new.iter().all(|blob| grades.of(blob.id).is_out())
        };
        self.fresh.drain(..self.fresh.iter().take_while(is_placed).count());
        let (position, me) = (self.position(), self.me());
        // A machine that has forgotten its heads must not post over them.
        let is_known = share.grants.contains_key(&me) && share.role(me) > Default::default();
        let Some(key) = share.seal_key(0).filter(|_| is_known && !position.heads.is_empty()) else {
            return Ok(());
        };
        let topic = (Topic::Folder(share.id()), share.grants.keys().copied().collect());
        self.handles.board.post(
            topic,
            (&key, &Notice::Position(position)),
            (share.id(), self.upkeep.target),
        )
    }

    /// Follows the members that join and leave, with the target of the rows.
    pub(super) fn aim(&mut self, view: &View) {
        let copies = self.copies(view);
        let mut lenders = (0..view.peers.len()).filter(|&it| view.peers[it].record.quota > 0);
        let all_have_it = lenders.all(|lender| copies.iter().any(|(it, _)| *it == lender));
        let target = (all_have_it && copies.len() > 1).then(|| Nines::new(NO_TARGET));
        if std::mem::replace(&mut self.upkeep.target, target) != target {
            self.upkeep.due = Some(Instant::now());
        }
    }

    /// Lets go of the heads that a later and no worse kept one stands in for.
    pub(super) fn retire_heads(&mut self, grades: &Grades) {
        let heads = std::mem::take(&mut self.replica.heads);
        let kept = Vec::from_iter(heads.iter().map(|head| worst(head, grades)));
        let is_replaced = |old: usize| {
            (0..heads.len()).any(|new| heads[new].follows(&heads[old]) && kept[new] >= kept[old])
        };
        let stay = Vec::from_iter((0..heads.len()).map(|old| !is_replaced(old)));
        self.replica.heads =
            heads.into_iter().zip(stay).filter_map(|(it, stays)| stays.then_some(it)).collect();
    }

    /// Counts the space, if that is due. Says whether that has made more work.
    pub(super) fn tidy_up(&mut self, source: &Source) -> Result<bool> {
        let began = Instant::now();
        if self.upkeep.due.take_if(|due| *due <= began).is_none() || self.replica.heads.is_empty() {
            return Ok(false);
        }
        let handles = self.handles.clone();
        let view = handles.locator.view();
        let grades = Grades::new(&view, &handles.storage.hoard);
        self.retire_heads(&grades);
        let has_more = self.count_needs(source).and_then(|()| {
            match self.may_write() && handles.is_sure()? {
                true => Ok(self.heal(&grades, source)? || self.repack(&grades, source)?),
                false => Ok(false),
            }
        });
        self.upkeep.took = began.elapsed();
        match has_more {
            // The next round tries again.
            Err(error) if error.exit() == Exit::NotNow => Ok(false),
            has_more => has_more,
        }
    }

    /// Works out all that the heads in force and the history need.
    fn count_needs(&mut self, source: &Source) -> Result<()> {
        let id = self.seat.folder;
        let mut revisions = if self.may_write() {
            history::within(self.replica.revisions(), &self.handles)
        } else {
            Vec::new()
        };
        revisions.retain(|old| self.replica.heads.iter().all(|head| head.revision != *old));
        let heads = Vec::from_iter(self.replica.heads.iter().map(|head| head.revision));
        let (catalog, me) = (self.handles.catalog.clone(), self.me());
        let signed = Vec::from_iter(catalog.notices_of(id).into_iter().map(|it| it.blob.id));
        let basis = blake3::hash(&wire::encode(&(&revisions, &heads, self.upkeep.target, &signed)));
        let mut needs =
            BTreeSet::from_iter(self.replica.heads.iter().flat_map(|it| &it.blobs).copied());
        let is_signed = !self.may_write() || needs.iter().all(|blob| catalog.is_signed(blob.id));
        if self.upkeep.counted == Some(basis) && is_signed {
            return Ok(());
        }
        needs.extend(self.replica.map.pages());
        let (mut index, mut kept) = (BTreeSet::new(), heads);
        for revision in revisions {
            let read = self.replica.root(&revision, source).and_then(|root| {
                needs.extend(root.pages().iter().chain([&revision.head.root]));
                self.replica.index_of(&root, source)
            });
            match read {
                Ok(blobs) => index.extend(blobs),
                Err(_) if source.has_lost_any() && self.handles.is_sure()? => continue,
                Err(error) => return Err(error),
            }
            kept.push(revision);
        }
        let index = Vec::from_iter(index);
        needs.extend(self.replica.packs_of(&index)?.iter().map(|pack| pack.blob).chain(index));
        let blobs = Vec::from_iter(needs.iter().copied());
        needs.insert(slot(Topic::Folder(id), me));
        catalog.set_needs(id, &needs, signed.into_iter().filter(|it| self.read.contains(it)))?;
        self.sign(&blobs, &kept)?;
        self.upkeep.counted = Some(basis);

        let (learned, needed) =
            (self.replica.index.learned()?, BTreeSet::from_iter(blobs.iter().map(|it| it.id)));
        let (packs, new) = (self.replica.index.packs()?, self.new_packs()?);
        let is_gone =
            |it: &&Pack| !needed.contains(&it.blob.id) && new.iter().all(|new| new.blob != it.blob);
        let gone = packs.iter().filter(is_gone).map(|it| it.number);
        match self.handles.indexes.is_read(id) {
            true => Ok(()),
            false => {
                self.replica.index.prune(&Vec::from_iter(&learned - &needed), &Vec::from_iter(gone))
            }
        }
    }
}
