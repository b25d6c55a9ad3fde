//! The replicator: keeps the blobs that are here safe, by pushing, repairing and handing over.
//!
//! The scheduler in `policy` decides what to do and when, on what `needs` and `known` show it.
//! `step` carries that out, `push` sends the rows, and at the other end `intake` stores them. On a
//! slow line `once` has holders `make` most of them.

pub(crate) mod intake;
mod known;
mod lanes;
pub(crate) mod make;
pub(crate) mod needs;
mod once;
mod points;
mod push;
mod step;

use nines_codec::BlobId;
use nines_policy::scheduler::Scheduler;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::directory::{Locator, View};
use crate::fetch::Fetcher;
use crate::fetch::priority::FetchPriority;
use crate::home::config::Config;
use crate::net::Net;
use crate::roster::Roster;
use crate::runtime::{self, Signal, Worker, blocking};
use crate::storage::Storage;
use crate::storage::ledger::LedgerEntry;
use crate::storage::quota::Quota;
use known::{Known, Refusals};
use push::Pusher;
use step::{Done, Steps};

/// A handle on the replicator.
#[derive(Clone)]
pub(crate) struct Replicator {
    locator: Locator,
    roster: Roster,
    storage: Storage,
    steps: Steps,
    config: watch::Receiver<Config>,
    quota: Quota,
    pub(crate) refusals: Refusals,
    /// Fires whenever a step has ended.
    pub(crate) progressed: Signal,
}

/// What the running worker keeps.
struct State {
    scheduler: Scheduler<LedgerEntry>,
    view: View,
    running: JoinSet<(BlobId, Done)>,
}

impl Replicator {
    pub(crate) fn new(
        (locator, roster, storage, net): (Locator, Roster, Storage, Net),
        priority: FetchPriority,
        config: watch::Receiver<Config>,
        quota: Quota,
    ) -> Self {
        let fetcher = Fetcher::new(locator.clone(), roster.clone(), storage.clone(), net.clone());
        let pusher = Pusher {
            fetcher,
            locator: locator.clone(),
            roster: roster.clone(),
            storage: storage.clone(),
            net: net.clone(),
            priority,
        };
        let refusals = Refusals::new(storage.clone());
        let steps = Steps {
            locator: locator.clone(),
            roster: roster.clone(),
            storage: storage.clone(),
            net,
            pusher,
            uplink: Default::default(),
            refusals: refusals.clone(),
        };
        let progressed = Signal::default();
        Self { locator, roster, storage, steps, config, quota, refusals, progressed }
    }

    /// The part that makes rows for other members' pushes.
    pub(crate) fn maker(&self, intake: intake::Intake) -> make::Maker {
        make::Maker { pusher: self.steps.pusher.clone(), intake }
    }

    pub(crate) async fn run(mut self, worker: Worker) {
        let (mut contracts, mut news) =
            (self.storage.ledger.changed.subscribe(), self.roster.changed.subscribe());
        let Config { estimate_interval, gossip_interval, .. } = *self.config.borrow();
        let scheduler = Scheduler::new(estimate_interval, gossip_interval);
        let mut state = State { scheduler, view: self.locator.view(), running: JoinSet::new() };
        loop {
            self.start_steps(&mut state);
            worker.doing(if state.running.is_empty() { "idle" } else { "placing rows" });
            let next_pass = self.refusals.started + state.scheduler.next_pass();
            tokio::select! {
                Some(Ok((blob, done))) = state.running.join_next() => self.finish(&mut state, blob, done),
                () = contracts.notified() => state = self.blocking(state, Self::add_fresh).await,
                () = news.notified(), if !state.scheduler.has_news() => state.scheduler.hear_news(),
                Ok(()) = self.config.changed() => {
                    let Config { estimate_interval, gossip_interval, .. } = *self.config.borrow();
                    state.scheduler.set_intervals(estimate_interval, gossip_interval);
                    state.scheduler.hear_news();
                }
                () = runtime::sleep_until(next_pass) => state = self.blocking(state, Self::pass).await,
            }
        }
    }

    async fn blocking(&self, mut state: State, work: fn(&Self, &mut State)) -> State {
        let this = self.clone();
        blocking(move || {
            work(&this, &mut state);
            state
        })
        .await
    }

    /// Takes a new view, and shows the scheduler every blob that is here.
    fn pass(&self, State { scheduler, view, .. }: &mut State) {
        let (storage, now) = (&self.storage, self.refusals.now());
        *view = self.locator.view();
        // The fresh blobs are among all the blobs.
        storage.ledger.take_fresh();
        let blobs = storage.ledger.blobs();
        self.locator.expire(view);
        storage.store.clear_stale();
        let excess = storage.store.used().saturating_sub(self.quota.get());
        self.refusals.shared.write().see_store(&view.community, needs::held(view, storage));
        scheduler.pass(&Known(view, storage), needs::groups(view, storage, blobs), excess, now);
        scheduler.end_pass(&mut self.refusals.shared.write(), self.refusals.now());
    }

    /// Takes a new view, and shows the scheduler the blobs that this member has just signed for.
    fn add_fresh(&self, State { scheduler, view, .. }: &mut State) {
        *view = self.locator.view();
        let groups = needs::groups(view, &self.storage, self.storage.ledger.take_fresh());
        scheduler.add(&Known(view, &self.storage), groups, self.refusals.now());
    }

    fn start_steps(&self, State { scheduler, view, running }: &mut State) {
        while let Some(job) = scheduler.next_job() {
            let entry = *job.contract();
            if !self.storage.ledger.is_wanted(entry.blob.id) {
                continue;
            }
            let (known, now) = (Known(view, &self.storage), self.refusals.now());
            let step = scheduler.start(job, &known, &self.refusals.shared.read(), now);
            if let Some(step) = step {
                let work = self.steps.take(view, step, entry);
                runtime::spawn_in(running, async move { (entry.blob.id, work.await) });
            }
        }
    }

    fn finish(&self, State { scheduler, view, .. }: &mut State, blob: BlobId, done: Done) {
        match done {
            Done::Pushed { asked, refusers } => {
                *view = self.locator.view();
                let refusers: Vec<_> = refusers.iter().filter_map(|&id| view.index(id)).collect();
                let (known, now) = (Known(view, &self.storage), self.refusals.now());
                let refusals = &mut self.refusals.shared.write();
                scheduler.pushed(blob, (asked, &refusers), &known, refusals, now);
            }
            Done::Narrowed(rows) => scheduler.narrowed(blob, rows, self.refusals.now()),
            Done::Finished => scheduler.finish(blob),
        }
        self.progressed.notify();
    }
}
