//! Merges the heads that a folder's writers have posted into this member's replica.

use std::collections::BTreeSet;

use nines_codec::BlobRef;
use nines_gossip::MemberId;

use super::replica::{MAX_PATHS, Replica, past_limit};
use super::source::Source;
use super::work::Work;
use crate::directory::Grades;
use crate::error::{Error, Exit, Result};
use crate::proto::folder::{Position, Revision};
use crate::runtime::Instant;

/// Heads of one member that are merged in a minute. A node that runs flat out makes a few hundred.
pub(super) const MAX_HEADS_A_MINUTE: usize = if cfg!(test) { 15 } else { 3_000 };

impl Work {
    /// The heads that this member has signed for and not read, the later first.
    pub(super) fn own_heads(&mut self) -> Result<Vec<Revision>> {
        let (id, mut heads) = (self.seat.folder, Vec::new());
        let signed = self.handles.catalog.notices_of(id);
        let signed = BTreeSet::from_iter(signed.iter().map(|entry| entry.blob.id));
        self.read.retain(|root| signed.contains(root));
        for root in &signed - &self.read {
            match self.handles.own_revision(&self.replica.share, root)? {
                Some(revision) => heads.push(revision),
                None => drop(self.read.insert(root)),
            }
        }
        heads.sort_by_key(|it| std::cmp::Reverse(it.time));
        Ok(heads)
    }

    /// Merges the heads of those who may write.
    pub(super) fn merge_others(&mut self, source: &Source) -> Result<()> {
        let share = &self.replica.share;
        let writers = self.positions.iter().filter(|(it, _)| self.handles.may_write(share, **it));
        let mut heads = Vec::from_iter(writers.flat_map(|(_, (_, it))| it.heads.iter().copied()));
        heads.sort_by_key(|it| (std::cmp::Reverse(it.time), it.head.root));
        heads.dedup();
        self.merge(heads, false, source)
    }

    /// A head that cannot be read yet is passed over for those before it.
    pub(super) fn merge(
        &mut self,
        heads: Vec<Revision>,
        are_own: bool,
        source: &Source,
    ) -> Result<()> {
        let (mut waiting, map) = (Vec::new(), self.seat.folder.map());
        for revision in heads.into_iter().filter(|it| it.head.map == map) {
            let root = revision.head.root;
            if !self.replica.map.has_merged(&revision.head) {
                let (began, count) =
                    self.pace.entry(revision.member).or_insert((Instant::now(), 0));
                if began.elapsed().as_secs() >= 60 {
                    (*began, *count) = (Instant::now(), 0);
                } else if *count >= MAX_HEADS_A_MINUTE {
                    return Err(past_limit("changes a minute from one member", MAX_HEADS_A_MINUTE));
                }
                let (handles, positions) = (&self.handles, &self.positions);
                let is_known = are_own && handles.storage.hoard.copy(root.id).is_some();
                let is_served = |(it, (_, at)): (&MemberId, &(u64, Position))| {
                    at.is_current
                        && at.heads.contains(&revision)
                        && *it != handles.roster.me()
                        && handles.roster.is_online(*it)
                };
                let is_ready = |replica: &Replica, blobs: &[BlobRef]| {
                    if is_known || positions.iter().any(is_served) {
                        return Ok(());
                    }
                    let known = BTreeSet::from_iter(replica.latest().flat_map(|it| &it.blobs));
                    let view = handles.locator.view();
                    let grades = Grades::new(&view, &handles.storage.hoard);
                    let packs = replica.index.packs()?.into_iter().map(|pack| pack.blob);
                    let all = BTreeSet::from_iter(blobs);
                    let mut new = packs.filter(|it| all.contains(it) && !known.contains(it));
                    new.try_for_each(|it| {
                        if grades.is_readable(it.id) { Ok(()) } else { source.reach(it) }
                    })
                };
                match self.replica.merge(revision, source, is_ready) {
                    Ok(()) => {
                        *count += 1;
                        self.keep_last_head()?;
                    }
                    // Its machine was lost before it had left that.
                    Err(_) if source.is_lost(root) && self.handles.is_sure()? => {}
                    Err(error) if error.exit() == Exit::NotNow => {
                        waiting.push((revision, error));
                        continue;
                    }
                    Err(Error::Catalog(why)) => {
                        return Err(Error::Folder(format!("a change cannot be read: {why}")));
                    }
                    Err(error) => return Err(error),
                }
            }
            self.read.extend(are_own.then_some(root.id));
        }
        waiting.retain(|(it, _)| !self.replica.map.has_merged(&it.head));
        if let Some((revision, error)) = waiting.into_iter().next() {
            let name = self.handles.roster.name(revision.member);
            self.unread = Some(match error {
                Error::FolderWaits(why) => why,
                _ => format!("for members that have a change by {name:?} to be online"),
            });
        }
        if self.replica.map.count() > MAX_PATHS {
            Err(past_limit("paths", MAX_PATHS))
        } else {
            Ok(())
        }
    }
}
