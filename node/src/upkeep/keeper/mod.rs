//! Keeps the catalog and the community in step, and the backups' space in step with what is kept.
//!
//! The *keeper* merges and seals heads, and signs and withdraws what follows from them. The *packer*
//! takes a `census` of the chunks that the snapshots need, and has `repack` and `index` tidy up.

mod cache;
mod census;
pub(crate) mod index;
mod packer;
pub(crate) mod repack;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use cache::Cache;
use nines_codec::BlobId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::reconcile::Reconciler;
use super::scrub;
use crate::catalog::chunks::Index;
use crate::catalog::hearing::Knowledge;
use crate::catalog::{Catalog, Followed, Grade, Reading, SEALING_TIME};
use crate::directory::{Grades, Locator};
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::home::Home;
use crate::home::config::Config;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Signal, Worker, next_pass};
use crate::storage::Storage;
use crate::storage::hoard::Keep;

/// In the database: the site on which the settings and the catalog last agreed.
const SITE: &str = "site";
/// How long a command waits for its change to leave the machine.
const SENDING_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Keeper {
    pub(crate) home: Home,
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) fetcher: Fetcher,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) index: Index,
    pub(crate) reconciler: Reconciler,
    pub(crate) config: watch::Sender<Config>,
    /// Fires when the replicator has ended a step.
    pub(crate) progressed: Signal,
    pub(crate) memory: Memory,
}

#[derive(Default)]
pub(crate) struct Memory {
    keeping: tokio::sync::Mutex<()>,
    packing: tokio::sync::Mutex<packer::Last>,
    findings: Mutex<Findings>,
}

/// What the last pass found that the user should know.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// What the space of dropped items waits for, as the rest of a sentence that starts "it waits".
    pub(crate) waiting: Option<String>,
    /// The roots of the items that the community has lost a part of.
    pub(crate) lost: Vec<BlobId>,
    /// The snapshots that would not outlive this machine.
    pub(crate) only_here: BTreeSet<BlobId>,
}

impl Keeper {
    pub(crate) async fn run(self: Arc<Self>, worker: Worker) {
        let (mut changes, mut news) =
            (self.catalog.changed.subscribe(), self.roster.changed.subscribe());
        let (mut steps, mut config) = (self.progressed.subscribe(), self.config.subscribe());
        let mut signed = self.storage.ledger.changed.subscribe();
        loop {
            let began = Instant::now();
            worker.doing("merging and sealing");
            self.keep().await.unwrap_or_else(|error| worker.held_up(error));
            worker.idle();
            runtime::sleep_until(next_pass(began)).await;
            let (round, has_items) = (config.borrow().estimate_interval, !self.catalog.is_idle());
            let round = if self.catalog.is_edited() { round.min(SEALING_TIME) } else { round };
            tokio::select! {
                () = changes.notified() => {}
                () = signed.notified() => {}
                () = news.notified(), if has_items => {}
                () = steps.notified(), if has_items => {}
                () = runtime::sleep(round) => {}
                Ok(()) = config.changed() => {}
            }
        }
    }

    pub(crate) fn findings(&self) -> Findings {
        self.memory.findings.lock().clone()
    }

    fn cache(&self) -> Cache {
        self.cache_until(&CancellationToken::new())
    }

    /// Its reads end as soon as `cancelled` fires.
    pub(crate) fn cache_until(&self, cancelled: &CancellationToken) -> Cache {
        Cache::new(&self.fetcher, &self.storage.hoard, cancelled)
    }

    /// Calls `work` with the grades of this moment.
    pub(crate) fn graded<T>(&self, work: impl FnOnce(&Grades) -> T) -> T {
        work(&Grades::new(&self.locator.view(), &self.storage.hoard))
    }

    /// Learns what the members that are online keep for this one, and acts on it.
    pub(crate) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        self.reconciler.catch_up().await?;
        self.keep().await
    }

    /// One pass. A head that cannot be read yet stops only what must wait for it.
    pub(crate) async fn keep(self: &Arc<Self>) -> Result<()> {
        let _keeping = self.memory.keeping.lock().await;
        let this = self.clone();
        if !runtime::blocking(move || this.catalog.unread_heads()).await?.is_empty() {
            let this = self.clone();
            runtime::job(move || this.merge()).await?;
        }
        let this = self.clone();
        let (signed, sealed) = runtime::blocking(move || this.follow()).await?;
        self.reconciler.announce(signed, true).await;
        sealed
    }

    /// Seals the catalog's changes without waiting for the next pass.
    pub(crate) fn seal(&self) -> Result<()> {
        self.graded(|grades| self.catalog.seal(&|blob| grades.of(blob)))
    }

    /// Returns once the catalog's changes would outlive this machine, or that is taking long.
    pub(crate) async fn send_changes(self: &Arc<Self>) {
        let mut steps = self.progressed.subscribe();
        let is_sent = |this: Arc<Self>| {
            let is_alone = this.roster.peers().iter().filter(|peer| peer.is_online()).count() < 2;
            is_alone
                || this.seal().is_err()
                || this.graded(|it| this.catalog.is_out(&|blob| it.of(blob)))
        };
        let sending = async {
            loop {
                let this = self.clone();
                if runtime::blocking(move || is_sent(this)).await {
                    return;
                }
                steps.notified().await;
            }
        };
        let _ = runtime::timeout(SENDING_TIME, sending).await;
    }

    fn merge(&self) -> Result<()> {
        let (cache, mut tried) = (self.cache(), BTreeSet::new());
        // One head can bring the key to another.
        while let Some(head) =
            self.catalog.unread_heads()?.into_iter().find(|it| tried.insert(it.root))
        {
            if let Err(error) = self.catalog.merge(head, |blob| cache.whole(blob)) {
                tracing::debug!("a head of the catalog must wait: {error}");
            }
        }
        Ok(())
    }

    /// Gives what it has signed, and whether sealing worked. A full disk must not stop withdrawals.
    fn follow(&self) -> Result<(Vec<crate::proto::contract::Contract>, Result<()>)> {
        let catalog = &self.catalog;
        let listed = (catalog.adopt())
            .and_then(|()| catalog.end_grace(self.roster.charter().grace()))
            .and_then(|()| self.agree_on_site());
        if catalog.is_idle() {
            *self.memory.findings.lock() = Findings::default();
            return Ok((Vec::new(), listed));
        }
        let sealed = listed.and(self.seal());
        let followed = self.graded(|grades| {
            let followed = catalog.follow(&|blob| grades.of(blob))?;
            self.look_over(&followed, grades).map(|()| followed)
        })?;
        Ok((followed.signed, sealed))
    }

    /// Notes what is at risk, and sends again what the community has lost and the cache still has.
    fn look_over(&self, followed: &Followed, grades: &Grades) -> Result<()> {
        let (hoard, grade) = (&self.storage.hoard, |blob| grades.of(blob));
        let mut findings = Findings { waiting: followed.waiting.clone(), ..Findings::default() };
        let is_sure = self.catalog.knowledge()? >= Knowledge::Enough && grades.is_in_touch();
        let own = followed.items.iter().filter(|(item, _)| item.own);
        let needed = own.clone().flat_map(|(_, parts)| &parts.blobs).chain(&followed.loose);
        for blob in needed.map(|blob| blob.id).filter(|_| is_sure) {
            if hoard.copy(blob).is_some_and(|it| it.keep == Keep::Cached)
                && grade(blob) == Grade::Gone
            {
                hoard.move_to(blob, Keep::Staged)?;
                hoard.cache_when_placed(blob);
                if scrub::damage(&self.storage, blob, 0..u64::MAX, || ()).is_some() {
                    hoard.remove(blob)?;
                }
            }
        }
        for (item, parts) in own {
            let is_here = |blob| !item.is_snapshot() && hoard.claims(blob);
            let grades = parts.blobs.iter().filter(|it| !is_here(it.id)).map(|it| grade(it.id));
            let worst = grades.min().unwrap_or(Grade::OnlyHere);
            if is_sure && (worst == Grade::Gone || parts.reading == Reading::Lacking) {
                findings.lost.push(item.root.id);
            }
            if item.is_snapshot()
                && !(worst.is_out() && parts.is_whole() && self.catalog.lists_abroad(item, &grade))
            {
                findings.only_here.insert(item.root.id);
            }
        }
        *self.memory.findings.lock() = findings;
        Ok(())
    }

    /// A site that the user sets goes into the catalog, and one that a merge brings into the settings.
    fn agree_on_site(&self) -> Result<()> {
        let (own, listed, db) =
            (self.config.borrow().site.clone(), self.catalog.sites(), &self.index.0);
        let agreed: Option<String> = db.get(SITE)?.flatten();
        let is_listed = own.as_ref().map_or(listed.is_empty(), |own| listed.contains(own));
        match (is_listed, own == agreed) {
            (true, true) => return Ok(()),
            (true, false) => {}
            (false, false) => self.catalog.set_site(own.as_deref())?,
            (false, true) => {
                let site = listed.into_iter().next();
                Config::save(&self.home, &[("site", site.as_deref().unwrap_or("none"))])?;
                self.config.send_modify(|config| config.site = site);
            }
        }
        db.set(SITE, &self.config.borrow().site.clone())
    }
}
