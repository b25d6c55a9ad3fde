//! Looks each round at who is online, and at whether this member's files could be fetched.

use std::collections::BTreeMap;

use nines_codec::BlobId;
use nines_policy::hour_of_week;
use rand::seq::IteratorRandom;
use tokio::sync::watch;

use crate::directory::{Locator, View};
use crate::home::config::Config;
use crate::runtime::{self, Instant, Worker, blocking};
use crate::storage::Storage;
use crate::storage::db::Db;
use crate::storage::hoard::Keep;

/// In the database: the outages, and the record of promises.
const SEEN: &str = "outages and record";
/// Blobs that are looked at in a round.
const SAMPLE: usize = 64;
/// A blob's promise is held to for this many milliseconds after it was last safe.
const PROMISE_LIFE: u64 = 86_400_000;

#[derive(Clone)]
pub(crate) struct Observer {
    locator: Locator,
    storage: Storage,
    db: Db,
    /// The blobs that are looked at.
    promises: BTreeMap<BlobId, Promise>,
}

/// When a blob was last safe, and its chance of a miss with so many rows.
#[derive(Clone, Copy)]
struct Promise {
    time: u64,
    chance: f64,
    rows: usize,
}

impl Observer {
    pub(crate) fn open(locator: Locator, storage: Storage, db: Db) -> crate::error::Result<Self> {
        *locator.seen.lock() = db.get(SEEN)?.unwrap_or_default();
        Ok(Self { locator, storage, db, promises: BTreeMap::new() })
    }

    pub(crate) async fn run(mut self, mut config: watch::Receiver<Config>, worker: Worker) {
        loop {
            worker.idle();
            let (round, began) = (config.borrow().estimate_interval, Instant::now());
            // After a sleep, this node has not heard yet who is online.
            if runtime::timeout(round, config.changed()).await.is_ok()
                || began.elapsed() > round * 2
            {
                continue;
            }
            worker.doing("looking at the community");
            self = blocking(move || {
                self.look(round.as_secs());
                self
            })
            .await;
        }
    }

    fn look(&mut self, seconds: u64) {
        let (view, now) = (self.locator.view(), runtime::unix_millis());
        // A node that hears from nobody may be the one that is cut off.
        if view.peers.iter().filter(|peer| peer.is_online()).count() < 2 {
            return;
        }
        let (members, shares) = (self.locator.members(&view.peers), self.sample(&view, now));
        let seen = {
            let (outages, record) = &mut *self.locator.seen.lock();
            outages.look(&members, now / 1000);
            shares.inspect(|&(promised, missed)| {
                record.note((now / 1000, seconds), promised, missed)
            });
            (outages.clone(), record.clone())
        };
        // On a full disk it is still kept in memory.
        self.db.set(SEEN, &seen).ok();
    }

    /// Of this member's blobs that were called safe, the share that should be out of reach, and the
    /// share that is. This node looks only while it is on, so its own copy counts by its uptime.
    fn sample(&mut self, view: &View, now: u64) -> Option<(f64, f64)> {
        let (ledger, me) = (&self.storage.ledger, self.storage.me.id());
        self.promises.retain(|&blob, promise| {
            now < promise.time + PROMISE_LIFE && ledger.entry(blob, me).is_some()
        });
        let own = ledger.entries_of(me, None, usize::MAX).into_iter();
        let new =
            own.choose_multiple(&mut runtime::rng(), SAMPLE.saturating_sub(self.promises.len()));
        for entry in self
            .promises
            .keys()
            .filter_map(|&blob| ledger.entry(blob, me))
            .chain(new)
            .collect::<Vec<_>>()
        {
            let (placement, target) = (view.placement(entry.blob.id), view.target(entry.target));
            let assessment = view.wary().assess(&placement, target);
            // A staged copy is about to go, and some blobs aim lower, such as a folder's that all have.
            let is_staged =
                self.storage.hoard.copy(entry.blob.id).is_some_and(|it| it.keep == Keep::Staged);
            let (chance, rows) = (assessment.nines.unavailability(), placement.rows());
            if assessment.safe && !is_staged && target >= view.target(None) {
                self.promises.insert(entry.blob.id, Promise { time: now, chance, rows });
            } else if let Some(last) = self.promises.get_mut(&entry.blob.id)
                && rows < last.rows
            {
                // Rows that were evicted lower the promise, and are no fault of the estimate.
                *last = Promise { chance, rows, ..*last };
            }
        }
        let own_downtime = 1.0 - view.peers[view.me].record.profile.at(hour_of_week(now / 1000));
        let (mut promised, mut missed) = (0.0, 0.0);
        for (&blob, Promise { chance, .. }) in &self.promises {
            let placement = view.placement(blob);
            let is_out =
                |placement| !view.community.assess(placement, view.target(None)).available();
            promised += chance;
            missed += match (is_out(&placement), is_out(&placement.clone().without(view.me))) {
                (true, _) => 1.0,
                (false, without_me) => own_downtime * f64::from(without_me),
            };
        }
        let count = self.promises.len() as f64;
        (count > 0.0).then(|| (promised / count, missed / count))
    }
}
