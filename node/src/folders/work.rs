//! One step of keeping a folder: merge what has come, record what has changed, write what is due.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_sync::folder::Path;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::copy::Copy;
use super::events::Events;
use super::replica::{Merged, Replica, past_limit};
use super::source::Source;
use super::{Handles, Shown, history, upkeep};
use crate::catalog::chunks::{Chunks, Pack};
use crate::catalog::entry::Seat;
use crate::directory::Grades;
use crate::error::{Error, Result};
use crate::proto::contract::{Contract, Label};
use crate::proto::folder::{
    self, MAX_HEADS, MAX_WRITERS, Notice, Position, Revision, Role, Share, Topic,
};
use crate::runtime::{Instant, Signal};
use crate::upkeep::sink::HoardSink;

/// In the folder's database.
const POSITIONS: &str = "positions";

/// All that one folder's task keeps. Its calls block, in a [`job`](crate::runtime::job).
pub(super) struct Work {
    pub(super) handles: Arc<Handles>,
    pub(super) seat: Seat,
    pub(super) replica: Replica,
    /// What is known of this disk, while the folder is kept in step on it.
    pub(super) copy: Option<Copy>,
    pub(super) events: Events,
    pub(super) wake: Signal,
    pub(super) shown: watch::Sender<Shown>,
    pub(super) cancelled: CancellationToken,
    /// Each member's last word, with its sequence.
    pub(super) positions: BTreeMap<MemberId, (u64, Position)>,
    /// What the heads that cannot be read yet wait for.
    pub(super) unread: Option<String>,
    /// The roots that this member has signed for, and that have been dealt with.
    pub(super) read: BTreeSet<BlobId>,
    /// When each member's minute began, and its heads since then.
    pub(super) pace: BTreeMap<MemberId, (Instant, usize)>,
    /// This member's heads that others have not been told of, with their new blobs.
    pub(super) fresh: Vec<(Revision, Vec<BlobRef>, Instant)>,
    /// For the holders to hear.
    pub(super) signed: Vec<Contract>,
    pub(super) upkeep: upkeep::Memory,
}

impl Work {
    pub(super) fn new(
        handles: Arc<Handles>,
        (share, seat): (Share, Seat),
        wake: Signal,
    ) -> Result<Self> {
        let index = handles.indexes.of(seat.folder)?;
        Ok(Self {
            positions: index.0.get(POSITIONS)?.unwrap_or_default(),
            replica: Replica::new(share, index),
            copy: None,
            events: Events::default(),
            cancelled: CancellationToken::new(),
            unread: None,
            read: BTreeSet::new(),
            pace: BTreeMap::new(),
            fresh: Vec::new(),
            signed: Vec::new(),
            upkeep: Default::default(),
            handles,
            seat,
            wake,
            shown: watch::Sender::new(Shown { is_busy: true, ..Shown::default() }),
        })
    }

    pub(super) fn me(&self) -> MemberId {
        self.handles.roster.me()
    }

    pub(super) fn may_write(&self) -> bool {
        self.handles.may_write(&self.replica.share, self.me())
    }

    pub(super) fn path(&self) -> Option<PathBuf> {
        super::path_of(&self.seat)
    }

    pub(super) fn source(&self) -> Source {
        let others = self.positions.keys().copied().filter(|&it| it != self.me());
        let peers = others.filter(|&it| self.handles.roster.is_online(it)).collect();
        Source::new(&self.handles, (self.seat.folder, peers), &self.cancelled)
    }

    /// Takes in what the catalog now says. It fails if the folder cannot go on.
    pub(super) fn refresh(&mut self) -> Result<()> {
        let (Handles { catalog, roster, board, .. }, id) = (&*self.handles, self.seat.folder);
        let (share, seat) = catalog
            .shares()
            .remove(&id)
            .zip(catalog.seats().remove(&id))
            .ok_or(Error::Cancelled)?;
        let (was_writer, old) = (self.may_write(), std::mem::replace(&mut self.seat, seat));
        self.replica.set_share(share);
        if old != self.seat || was_writer != self.may_write() {
            self.copy = None;
        }
        roster.check_membership()?;
        let share = &self.replica.share;
        if share.role(self.me()) == Role::None {
            // A successor that has not been named yet keeps what its predecessor kept.
            if share.grants.contains_key(&self.me()) {
                board.retract(id);
                catalog.set_needs(
                    id,
                    &BTreeSet::new(),
                    catalog.notices_of(id).iter().map(|it| it.blob.id),
                )?;
                self.forget_replica();
            }
            self.copy = None;
            let why = "it is not shared with this member now; the files here stay, and `nines folder leave` takes it off the list";
            return Err(Error::Folder(why.into()));
        } else if share.writers() > MAX_WRITERS {
            return Err(past_limit("writers", MAX_WRITERS));
        }
        self.handles.watch(share);
        let mut changed = false;
        for &member in share.grants.keys().chain([&self.me()]) {
            let Some((sequence, position)) = self.handles.position(share, member) else { continue };
            if self.positions.get(&member).is_none_or(|(old, _)| *old < sequence) {
                changed |= self.positions.insert(member, (sequence, position)).is_none()
                    || member != self.me();
            }
        }
        if changed { self.replica.index.0.set(POSITIONS, &self.positions) } else { Ok(()) }
    }

    /// Does the next part of the work. Says whether there is more.
    pub(super) fn step(&mut self, shown: &mut Shown) -> Result<bool> {
        self.refresh()?;
        let source = self.source();
        self.unread = None;
        // What this disk did before a restart is judged by the heads that it knew then.
        let own = self.own_heads()?;
        self.merge(own, true, &source)?;
        if self.lacks_a_key() {
            self.unread = Some("for a new key from its owner".into());
            return Ok(false);
        }
        let mut has_more = self.keep_in_step(&source, shown)?;
        if !has_more && self.unread.is_none() {
            has_more = self.tidy_up(&source)?;
        } else if self.replica.heads.len() > MAX_HEADS {
            // One change may stay out of reach for weeks, and each head lists all the folder's blobs.
            let handles = self.handles.clone();
            self.retire_heads(&Grades::new(&handles.locator.view(), &handles.storage.hoard));
        }
        if self.has_handed_over() {
            self.handles.catalog.set_seat(self.seat.folder, None)?;
        }
        Ok(has_more)
    }

    /// Has the next step read the heads anew.
    pub(super) fn forget_replica(&mut self) {
        self.replica = Replica::new(self.replica.share.clone(), self.replica.index.clone());
        self.read.clear();
        self.copy = None;
    }

    /// Whether another writer seals with a newer key than this member has been given.
    pub(super) fn lacks_a_key(&self) -> bool {
        let share = &self.replica.share;
        self.positions.iter().any(|(&member, (_, at))| {
            at.epochs > share.keys.len() && self.handles.may_write(share, member)
        })
    }

    /// Whether this member has no more use for its seat, and another writer keeps all that it knows.
    fn has_handed_over(&self) -> bool {
        let (share, me) = (&self.replica.share, self.me());
        let keeps_all = |(&member, (_, at)): (_, &(u64, Position))| {
            let has_all = self.replica.latest().all(|head| at.heads.contains(&head.revision));
            has_all
                && member != me
                && self.handles.may_write(share, member)
                && (at.has_copy || member == share.owner)
        };
        self.seat.path.is_none()
            && share.owner != me
            && self.unread.is_none()
            && !self.handles.indexes.is_read(share.id())
            && self.positions.iter().any(keeps_all)
    }

    /// Has the newest head's blobs kept.
    pub(super) fn keep_last_head(&mut self) -> Result<()> {
        let Some(Merged { revision, blobs, .. }) = self.replica.heads.last() else { return Ok(()) };
        self.handles.catalog.add_needs(self.seat.folder, blobs)?;
        let (revision, blobs) = (*revision, blobs.clone());
        self.upkeep.note_change();
        self.sign(&blobs, &[revision])
    }

    /// Every writer signs for all that it knows the folder to need, so no blob goes while one of
    /// them may yet rely on it.
    pub(super) fn sign(&mut self, blobs: &[BlobRef], revisions: &[Revision]) -> Result<()> {
        let Some(key) = self.replica.share.seal_key(0).filter(|_| self.may_write()) else {
            return Ok(());
        };
        let is_root = |blob: &BlobRef| revisions.iter().any(|it| it.head.root == *blob);
        let parts = blobs.iter().filter(|it| !is_root(it)).map(|&blob| (blob, Label::Part));
        let roots = revisions
            .iter()
            .map(|it| (it.head.root, Label::Notice(folder::sealed(&key, &Notice::Root(*it)))));
        self.read.extend(revisions.iter().map(|it| it.head.root.id));
        let terms = (self.seat.folder, self.upkeep.target);
        self.signed.extend(self.handles.catalog.sign_for(terms, parts.chain(roots))?);
        Ok(())
    }

    /// The packs that were written here and that no head has yet, also by a run that was cut off.
    pub(super) fn new_packs(&self) -> Result<Vec<Pack>> {
        let (Handles { catalog, storage, .. }, mut packs) =
            (&*self.handles, self.replica.index.packs()?);
        let is_there = |blob| catalog.is_signed(blob) || storage.hoard.claims(blob);
        packs.retain(|pack| pack.listings.is_empty() && pack.count > 0 && is_there(pack.blob.id));
        Ok(packs)
    }

    /// The index that new versions may rely on.
    pub(super) fn sound_chunks(&self) -> Result<Chunks> {
        let (mut listed, lost) = (self.replica.listed(), &self.upkeep.lost);
        listed.retain(|blob| !lost.contains(&blob.id));
        let packs = [self.replica.packs_of(&listed)?, self.new_packs()?].concat();
        Ok(Chunks::new(&self.replica.index, packs.iter().filter(|it| !lost.contains(&it.blob.id))))
    }

    /// Takes new packs, until the step is cut short.
    pub(super) fn sink(&self, chunks: &Arc<Chunks>) -> Result<HoardSink> {
        let (terms, cancelled) =
            ((self.seat.folder.group(), self.upkeep.target), self.cancelled.clone());
        let waiting = move |_| (!cancelled.is_cancelled()).then_some(()).ok_or(Error::Cancelled);
        self.handles.sinks.for_chunks(Box::new(waiting), chunks.clone(), terms, None)
    }

    /// Makes the map's changes durable as a head. Its index is `index`, and the new packs.
    pub(super) fn commit(&mut self, mut index: Vec<BlobRef>, source: &Source) -> Result<()> {
        self.replica.is_unsaved = true;
        let packs = self.new_packs()?;
        let tables = self.replica.write_index(&packs, source)?;
        let packs = Vec::from_iter(packs.iter().map(|pack| pack.blob));
        index.extend(&tables);
        self.replica.list(&index);
        let (handles, me) = (self.handles.clone(), self.me());
        let Handles { catalog, storage, .. } = &*handles;
        let is_stored = |blob| catalog.is_signed(blob) && storage.hoard.copy(blob).is_some();
        let (head, pages) =
            self.replica.seal((me, catalog.clock().now(), source), history::thin, is_stored)?;
        let (revision, new) = (head.revision, [packs, tables, pages].concat());
        self.replica.heads.push(head);
        if let Err(error) = storage.hoard.flush_staged(&new).and_then(|()| self.keep_last_head()) {
            self.replica.heads.pop();
            self.replica.map.forget_pages();
            return Err(error);
        }
        self.replica.is_unsaved = false;
        self.fresh.push((revision, new, Instant::now()));
        Ok(())
    }

    /// The same for a command's change, which must not turn up later if it is reported as failed.
    pub(super) fn commit_or_forget(&mut self, index: Vec<BlobRef>, source: &Source) -> Result<()> {
        self.commit(index, source).inspect_err(|_| self.forget_replica())
    }

    /// Makes the folder what it was at `time`, as a new change.
    pub(super) fn rewind(&mut self, time: u64) -> Result<()> {
        let source = self.source();
        let mut revisions = history::within(self.replica.revisions(), &self.handles);
        let first = revisions.first().map_or(time, |it| it.time);
        revisions.retain(|it| it.time <= time);
        if revisions.is_empty() {
            let first = humantime::format_rfc3339_millis(
                std::time::UNIX_EPOCH + std::time::Duration::from_millis(first),
            );
            let first = crate::api::shown::time(&first.to_string(), None);
            return Err(Error::Folder(format!(
                "that is too early: the folder's history begins at {first}"
            )));
        }
        let mut then = Replica::new(self.replica.share.clone(), self.replica.index.clone());
        then.merge_all(&revisions, &source)?;
        nines_sync::folder::rewind(&mut self.replica.map, then.tree());
        let index = [self.replica.listed(), then.listed()].concat();
        self.commit_or_forget(index, &source)?;
        self.copy.iter_mut().for_each(Copy::restore_held);
        Ok(())
    }

    /// The paths whose keys have changed since the last call.
    pub(super) fn take_changed(&mut self) -> BTreeSet<Path> {
        self.replica.map.take_keys().into_iter().filter_map(|key| Path::of_key(&key)).collect()
    }

    /// The members that may not write, and have made a change that nobody who may has taken up.
    pub(super) fn intruders(&self) -> impl Iterator<Item = MemberId> {
        let is_own =
            |member, it: &Revision| it.member == member && !self.replica.map.has_merged(&it.head);
        let others = self
            .positions
            .iter()
            .filter(|(it, _)| !self.handles.may_write(&self.replica.share, **it));
        others
            .filter(move |(member, (_, at))| at.heads.iter().any(|it| is_own(**member, it)))
            .map(|(&it, _)| it)
    }
}

impl Handles {
    pub(super) fn may_write(&self, share: &Share, member: MemberId) -> bool {
        share.role(member) == Role::Writer && self.roster.is_member(member)
    }

    /// Whether this node has heard enough to call something lost.
    pub(super) fn is_sure(&self) -> Result<bool> {
        Ok(self.catalog.knowledge()? >= crate::catalog::hearing::Knowledge::Enough
            && self.locator.view().is_in_touch())
    }

    /// Has the board read where the members of a folder stand. One that was removed is read too, so
    /// that a change which it has left is reported.
    pub(super) fn watch(&self, share: &Share) {
        let members = share.grants.keys().copied().filter(|&it| self.roster.was_admitted(it));
        self.board.watch(share.id(), members.map(|member| (Topic::Folder(share.id()), member)));
    }

    /// A member's last word that the board has heard, with its sequence.
    pub(super) fn position(&self, share: &Share, member: MemberId) -> Option<(u64, Position)> {
        let contract = self.board.latest(Topic::Folder(share.id()), member)?;
        let Notice::Position(position) = contract.notice(&share.seal_key(0)?)? else { return None };
        Some((contract.sequence, position))
    }

    /// What this member's own contract says of a root.
    pub(super) fn own_revision(&self, share: &Share, root: BlobId) -> Result<Option<Revision>> {
        let contract = self.storage.ledger.contract(root, self.roster.me())?;
        Ok(match contract.zip(share.seal_key(0)).and_then(|(it, key)| it.notice(&key)) {
            Some(Notice::Root(revision)) if revision.head.root.id == root => Some(revision),
            _ => None,
        })
    }
}
