//! The packer: takes a census of the backups whenever its result may have changed, and acts on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use nines_codec::BlobId;

use super::Keeper;
use super::census::Census;
use super::index::Ranking;
use crate::catalog::hearing::Knowledge;
use crate::catalog::{Grade, Parts, Reading};
use crate::error::Result;
use crate::proto::wire;
use crate::runtime::{self, Instant, Rule, Worker, next_pass};

/// How long changes gather before a census. A backup brings several in a row, as its blobs are placed.
/// Each step of a repack waits this long too, while its chunks take twice their space.
const GATHERING_TIME: Duration = Duration::from_millis(200);

/// What the packer keeps from one pass to the next.
#[derive(Default)]
pub(super) struct Last {
    /// A hash of all that the last census depended on.
    seen: Option<blake3::Hash>,
    /// The snapshots whose own blobs of the index have been tried.
    tried: BTreeSet<BlobId>,
}

impl Keeper {
    pub(crate) async fn run_packer(self: Arc<Self>, worker: Worker) {
        let (mut changes, mut news) =
            (self.catalog.changed.subscribe(), self.roster.changed.subscribe());
        let mut is_round = true;
        loop {
            let began = Instant::now();
            worker.doing("looking over the backups");
            let packed = self.pack(is_round, true).await;
            let has_copied = packed.inspect_err(|error| worker.held_up(error)).unwrap_or(false);
            worker.idle();
            // Copied chunks take twice their space until the next census.
            let rest = if has_copied { Instant::now() + began.elapsed() } else { next_pass(began) };
            runtime::sleep_until(rest).await;
            let (round, has_items) =
                (self.config.borrow().estimate_interval, !self.catalog.is_idle());
            is_round = tokio::select! {
                () = changes.notified() => false,
                () = news.notified(), if has_items => false,
                () = runtime::sleep(round) => true,
            };
            if !is_round && !has_copied {
                runtime::sleep(GATHERING_TIME).await;
            }
        }
    }

    /// Works out afresh what each snapshot needs, and has the contracts follow.
    pub(crate) async fn recount(self: &Arc<Self>) -> Result<()> {
        self.pack(true, false).await?;
        self.keep().await
    }

    /// Withdraws what has just been forgotten, so that the machine can then be switched off.
    pub(crate) async fn let_go(self: &Arc<Self>) -> Result<()> {
        self.keep_between_censuses().await?;
        if self.catalog.snapshots().is_empty() {
            self.pack(true, true).await?;
            self.keep_between_censuses().await?;
        }
        self.send_changes().await;
        Ok(())
    }

    /// No pack is withdrawn during a census.
    async fn keep_between_censuses(self: &Arc<Self>) -> Result<()> {
        let _packing = self.memory.packing.lock().await;
        self.keep().await
    }

    /// With `again`, a census that could not read everything is taken although nothing seems new.
    /// Says whether it has copied chunks.
    async fn pack(self: &Arc<Self>, again: bool, tidies: bool) -> Result<bool> {
        let mut last = self.memory.packing.lock().await;
        let this = self.clone();
        let Some((hash, is_unsure)) = runtime::blocking(move || this.situation(tidies)).await?
        else {
            return Ok(false);
        };
        if last.seen == Some(hash) && !(again && is_unsure) {
            return Ok(false);
        }
        let (this, mut tried) = (self.clone(), std::mem::take(&mut last.tried));
        let counted;
        (counted, last.tried) = runtime::job(move || (this.count(&mut tried), tried)).await;
        let (ranking, census) = counted?;
        last.seen = tidies.then_some(hash);
        if !tidies {
            return Ok(false);
        }
        let (this, counted) = (self.clone(), Arc::new((ranking, census)));
        let tidied = counted.clone();
        let may_repack = runtime::job(move || this.tidy(&tidied.0, &tidied.1)).await?;
        // A command that asks for a census does not wait for packs to be copied.
        drop(last);
        if !may_repack || !Rule::ChunksCanMove.holds() {
            return Ok(false);
        }
        let this = self.clone();
        runtime::job(move || this.repack(&this.cache(), &counted.0, &counted.1)).await
    }

    /// A hash of all that a census depends on, and whether the last one left anything unknown. `None`
    /// if there is nothing to count, or if it can wait for a running backup or restore.
    fn situation(&self, can_wait: bool) -> Result<Option<(blake3::Hash, bool)>> {
        let (snapshots, mut is_unsure) = (self.catalog.snapshots(), false);
        if snapshots.is_empty()
            && self.catalog.index().is_empty()
            && self.catalog.spares()?.is_empty()
        {
            return Ok(None);
        }
        for item in &snapshots {
            is_unsure |= self.catalog.parts(item)?.is_none_or(|parts| !parts.is_whole());
        }
        if can_wait && !is_unsure && self.catalog.is_held() {
            return Ok(None);
        }
        let is_known = self.catalog.knowledge()? >= Knowledge::Enough;
        self.graded(|grades| {
            let Ranking { packs, listers } = self.rank(grades)?;
            let root = |it: &crate::catalog::Item| (it.root.id, grades.is_readable(it.root.id));
            let packs =
                packs.iter().map(|it| (it.pack.number, it.grade, it.lister, it.is_readable));
            let readable = Vec::from_iter(listers.keys().map(|&blob| grades.is_readable(blob)));
            let roots = Vec::from_iter(snapshots.iter().map(root));
            let all = (roots, Vec::from_iter(packs), listers, readable, is_known, is_unsure);
            Ok(Some((blake3::hash(&wire::encode(&all)), is_unsure)))
        })
    }

    fn count(&self, tried: &mut BTreeSet<BlobId>) -> Result<(Ranking, Census)> {
        let (_hold, cache, catalog) = (self.catalog.hold(), self.cache(), &self.catalog);
        self.learn_index(&cache)?;
        let ranking = self.graded(|grades| self.rank(grades))?;
        let census = self.census(&cache, &ranking)?;
        catalog.set_spares(&Vec::from_iter(
            census.spares.iter().map(|&it| ranking.packs[it].pack.blob),
        ))?;
        for (item, parts) in &census.parts {
            catalog.set_parts(item, parts)?;
            // Another life of this member may have dropped blobs of the index that this one needs.
            if parts.reading != Reading::Whole && tried.insert(item.root.id) {
                catalog.revise_index(&catalog.index_of(item), &[])?;
            }
        }
        let is_unlisted =
            |it: &&super::index::Ranked| it.lister.is_none_or(|it| it.grade == Grade::Gone);
        let relied = census.live.keys().map(|&rank| &ranking.packs[rank]);
        let unlisted =
            relied.filter(|it| it.grade > Grade::Gone).filter(is_unlisted).map(|it| &it.pack);
        if catalog.knowledge()? >= Knowledge::Enough && self.graded(|grades| grades.is_in_touch()) {
            let mut pins = catalog.pins();
            catalog.revise_index(&self.write_index(unlisted, &mut pins)?, &[])?;
        }
        Ok((ranking, census))
    }

    /// Tidies the index, if the census is sure enough to act on. Says whether it is.
    fn tidy(&self, ranking: &Ranking, census: &Census) -> Result<bool> {
        let worst = census.parts.iter().map(|(_, parts)| parts.reading).max();
        if worst == Some(Reading::Failed) || self.catalog.knowledge()? < Knowledge::Enough {
            return Ok(false);
        }
        let (_hold, mut used) = (self.catalog.hold(), BTreeSet::new());
        let counted = BTreeMap::from_iter(census.parts.iter().map(|(it, parts)| (it.root, parts)));
        for item in self.catalog.snapshots() {
            // One that was taken here since the census came with its parts.
            let parts = match counted.get(&item.root) {
                Some(&parts) => Some(parts.clone()),
                None => self.catalog.parts(&item)?.filter(Parts::is_whole),
            };
            let Some(parts) = parts else { return Ok(false) };
            used.extend(parts.blobs.iter().map(|blob| blob.id));
        }
        self.tidy_index(ranking, &used, worst == Some(Reading::Lacking)).map(|()| true)
    }
}
