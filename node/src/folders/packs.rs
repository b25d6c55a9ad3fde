//! Keeps a folder's packs sound and tidy: has lost chunks stored again, and rewrites wasteful packs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nines_archive::{ChunkIndex, ChunkName, Place, Role};
use nines_codec::BlobRef;
use nines_sync::folder::{Body, Entry, Path};

use super::source::Source;
use super::work::Work;
use crate::catalog::Grade;
use crate::catalog::chunks::{Chunks, Pack};
use crate::directory::Grades;
use crate::error::{Exit, Result};
use crate::proto::folder::MAX_HEADS;
use crate::runtime;
use crate::upkeep::keeper::index::{JOINED, crowded};
use crate::upkeep::keeper::repack::{Use, choose};

/// Heads that no other follows, beyond which they are joined in one.
const MOST_BRANCHES: usize = MAX_HEADS / 2;
/// Milliseconds for which a head stands before its packs are looked over, unless they are many.
const SETTLING_TIME: u64 = 600_000;

impl Work {
    /// Visits each chunk of each version in the map.
    fn each_chunk(
        &self,
        source: &Source,
        mut visit: impl FnMut(&[u8], Option<ChunkName>),
    ) -> Result<()> {
        let chunks = self.replica.chunks(|pack| !self.upkeep.lost.contains(&pack))?;
        for (key, versions) in self.replica.map.with_prefix(Path::ALL_KEYS) {
            for entry in versions.iter().filter_map(|it| Entry::decode(&it.value)) {
                let Body::File { recipe, .. } = entry.body else { continue };
                match self
                    .replica
                    .keyring
                    .unfold(&recipe, source, &chunks)
                    .map_err(crate::Error::from)
                {
                    Ok((own, lists)) => {
                        own.iter().chain(&lists).for_each(|it| visit(key, Some(it.name)))
                    }
                    Err(error) if error.exit() == Exit::NotNow => return Err(error),
                    Err(_) => source.check().map(|()| visit(key, None))?,
                }
            }
        }
        Ok(())
    }

    /// Has the files read again that have a chunk which the community has lost.
    pub(super) fn heal(&mut self, grades: &Grades, source: &Source) -> Result<bool> {
        let listed = self.replica.listed();
        let packs = self.replica.packs_of(&listed)?.into_iter().map(|pack| pack.blob);
        let is_lost = |it: &BlobRef| {
            grades.of(it.id) == Grade::Gone && source.reach(*it).is_ok() && source.is_lost(*it)
        };
        let lost = BTreeSet::from_iter(packs.chain(listed).filter(is_lost).map(|blob| blob.id));
        if std::mem::replace(&mut self.upkeep.lost, lost.clone()) == lost || lost.is_empty() {
            return Ok(false);
        }
        let (sound, mut paths) = (self.sound_chunks()?, BTreeSet::new());
        self.each_chunk(source, |key, name| {
            let is_sound = name.is_some_and(|it| matches!(sound.find(&it), Ok(Some(_))));
            paths.extend(Path::of_key(key).filter(|_| !is_sound));
        })?;
        self.replica.tree().widen(&mut paths);
        self.upkeep.repacked = None;
        self.upkeep.note_change();
        let Some(copy) = self.copy.as_mut().filter(|_| !paths.is_empty()) else { return Ok(false) };
        copy.reread.extend(paths.iter().cloned());
        copy.changed.append(&mut paths);
        Ok(true)
    }

    /// Takes dead packs off the index, rewrites those that are mostly dead, and joins small ones. The
    /// old ones stay for as long as the history has them. Only the author of the last change does this.
    pub(super) fn repack(&mut self, grades: &Grades, source: &Source) -> Result<bool> {
        let (latest, listed) = (Vec::from_iter(self.replica.latest()), self.replica.listed());
        let Some(last) = latest.iter().max_by_key(|it| (it.revision.time, it.revision.head.root))
        else {
            return Ok(false);
        };
        let (root, branches) = (last.revision.head.root, latest.len());
        let is_its_turn = last.revision.member == self.me() || !self.upkeep.lost.is_empty();
        let span =
            self.handles.config.borrow().keep_history.as_millis().try_into().unwrap_or(u64::MAX);
        let is_settled = runtime::unix_millis() >= last.revision.time + SETTLING_TIME.min(span)
            || !self.upkeep.lost.is_empty();
        if !is_its_turn
            || self.upkeep.repacked == Some(root)
            || !is_settled && listed.len() < 2 * JOINED
        {
            return Ok(false);
        }
        let (mut live, mut is_known) = (BTreeSet::new(), true);
        self.each_chunk(source, |_, name| {
            is_known &= name.is_some();
            live.extend(name);
        })?;
        let mut packs = self.replica.packs_of(&listed)?;
        packs.sort_by_key(|it| std::cmp::Reverse((grades.of(it.blob.id), it.serial)));
        // Each pack that is needed has an entry, with its live pieces if it may be rewritten.
        let (mut pieces, mut uses) = (BTreeMap::new(), Vec::new());
        for (rank, pack) in packs.iter().enumerate() {
            let mut own = self.replica.index.table(pack)?.pieces;
            own.retain(|(name, ..)| live.remove(name));
            let usage = Use::of(rank, pack, own.iter().map(|it| it.2));
            // The history keeps the old pack as well, so a little waste is cheaper than a rewrite.
            let is_worth_it = 2 * usage.live < usage.size || usage.is_small();
            if usage.live > 0
                && is_worth_it
                && grades.is_readable(pack.blob.id)
                && grades.of(pack.blob.id).is_out()
            {
                uses.push(usage);
                own.shrink_to_fit();
                pieces.insert(rank, Some(own));
            } else if usage.live > 0 || !is_known {
                pieces.insert(rank, None);
            }
        }
        let chosen = choose(uses);
        let goes =
            |rank: usize| !pieces.contains_key(&rank) || chosen.iter().any(|it| it.rank == rank);
        let mut old = crowded(listed.iter().copied(), JOINED);
        let (learned, has_all) = (self.replica.index.learned()?, live.is_empty() && is_known);
        for blob in &listed {
            let own = packs
                .iter()
                .enumerate()
                .filter(|(_, it)| it.listings.iter().any(|it| it.0 == blob.id));
            let freed: u64 = own.filter(|(rank, _)| goes(*rank)).map(|(_, it)| it.blob.size).sum();
            let is_lost =
                self.upkeep.lost.contains(&blob.id) && (learned.contains(&blob.id) || has_all);
            let has_lost_pack =
                |(rank, it): (usize, &Pack)| goes(rank) && self.upkeep.lost.contains(&it.blob.id);
            let is_cheap = blob.size < 64 << 10 || packs.iter().enumerate().any(has_lost_pack);
            old.extend(
                (is_lost || freed > 0 && (is_cheap || freed > 20 * blob.size)).then_some(*blob),
            );
        }
        old.retain(|blob| learned.contains(&blob.id) || has_all);
        if old.is_empty() && branches <= MOST_BRANCHES {
            self.upkeep.repacked = Some(root);
            return Ok(false);
        }

        let chunks = Arc::new(Chunks::new(&self.replica.index, [].iter()));
        let mut sink = self.sink(&chunks)?;
        for role in [Role::Data, Role::Metadata] {
            let mut ranks = Vec::from_iter(
                chosen.iter().map(|it| it.rank).filter(|&it| packs[it].role == role),
            );
            ranks.sort_by_key(|&rank| packs[rank].serial);
            let places = |&rank: &usize| {
                let (pack, own) = (packs[rank].blob, pieces[&rank].iter().flatten());
                own.map(move |&(name, offset, len)| (name, Place { pack, offset, len }))
            };
            nines_archive::repack(
                (&source.blobs, &Vec::from_iter(ranks.iter().flat_map(places))),
                (&mut sink, role),
                &*chunks,
            )?;
        }
        let is_relisted = |(rank, pack): &(usize, &Pack)| {
            let stays = !goes(*rank) || source.is_lost(pack.blob) && pieces.contains_key(rank);
            stays && pack.listings.iter().any(|it| old.iter().any(|blob| blob.id == it.0))
        };
        let relisted = packs.iter().enumerate().filter(is_relisted).map(|(_, pack)| pack.clone());
        let mut index = self.replica.write_index(&Vec::from_iter(relisted), source)?;
        self.handles.storage.hoard.flush_staged(&index)?;
        index.extend(listed.into_iter().filter(|blob| !old.contains(blob)));
        self.commit(index, source)?;
        self.upkeep.repacked = self.replica.heads.last().map(|head| head.revision.head.root);
        Ok(true)
    }
}
