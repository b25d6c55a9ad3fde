//! The replicator: keeps the blobs that are here safe, by pushing, repairing and handing over.
//!
//! `chores` finds what to do, `policy` decides where rows go, `push` sends them, and at the other
//! end `intake` stores them.

mod chores;
pub(crate) mod intake;
pub(crate) mod needs;
mod push;
mod step;

use std::collections::BTreeMap;
use std::time::Duration;

use nines_codec::BlobId;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::directory::{Locator, View};
use crate::fetch::Fetcher;
use crate::fetch::priority::FetchPriority;
use crate::home::config::Config;
use crate::net::Net;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Signal, Worker, blocking, next_pass};
use crate::storage::Storage;
use crate::storage::ledger::LedgerEntry;
use crate::storage::quota::Quota;
use chores::{Chore, Rota, Round};
use needs::Refusals;
use push::Pusher;
use step::{Done, Leads};

/// How much may be under way at once: this many small blobs, or two large ones.
const MAX_LOAD: u64 = 16;

/// A handle on the replicator.
#[derive(Clone)]
pub(crate) struct Replicator {
    locator: Locator,
    roster: Roster,
    storage: Storage,
    net: Net,
    pusher: Pusher,
    config: watch::Receiver<Config>,
    quota: Quota,
    pub(crate) refusals: Refusals,
    /// Fires whenever a step has ended.
    pub(crate) progressed: Signal,
}

/// The chores in hand.
struct Agenda {
    view: View,
    rota: Rota,
    /// The most pressing is last.
    queue: Vec<Chore>,
    leads: Leads,
    running: JoinSet<(Chore, Done)>,
    busy: BTreeMap<BlobId, u64>,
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
            storage: storage.clone(),
            net: net.clone(),
            priority,
        };
        let (refusals, progressed) = Default::default();
        Self { locator, roster, storage, net, pusher, config, quota, refusals, progressed }
    }

    pub(crate) async fn run(mut self, worker: Worker) {
        let (mut contracts, mut news) =
            (self.storage.ledger.changed.subscribe(), self.roster.changed.subscribe());
        let mut agenda = Agenda {
            view: self.locator.view(),
            rota: Rota::default(),
            queue: Vec::new(),
            leads: Leads::default(),
            running: JoinSet::new(),
            busy: BTreeMap::new(),
        };
        let (mut last_round, mut not_before, mut stale) = (Instant::now(), Instant::now(), true);
        loop {
            self.start_steps(&mut agenda);
            worker.doing(if agenda.busy.is_empty() { "idle" } else { "placing rows" });
            let next_round = last_round + self.config.borrow().estimate_interval;
            let next_turn = agenda.rota.next_turn.unwrap_or(next_round);
            let next_listing =
                if stale { not_before } else { next_round.min(next_turn).max(not_before) };
            tokio::select! {
                Some(Ok((chore, done))) = agenda.running.join_next() => self.finish(&mut agenda, chore, done),
                () = contracts.notified() => agenda = self.list(agenda, false, false).await,
                () = news.notified(), if !stale => stale = true,
                Ok(()) = self.config.changed() => stale = true,
                () = runtime::sleep_until(next_listing) => {
                    let started = Instant::now();
                    let leisurely = started >= next_round;
                    agenda = self.list(agenda, true, leisurely).await;
                    not_before = next_pass(started);
                    (last_round, stale) = (if leisurely { started } else { last_round }, false);
                }
            }
        }
    }

    /// Takes a new view, and lists the chores of `all` blobs or of those with a new contract.
    async fn list(&self, mut agenda: Agenda, all: bool, leisurely: bool) -> Agenda {
        let this = self.clone();
        blocking(move || {
            let storage = &this.storage;
            agenda.view = this.locator.view();
            let mut entries = storage.ledger.take_fresh();
            if all {
                entries = storage.ledger.entries();
                this.locator.expire(&agenda.view);
                storage.store.clear_stale();
                agenda.queue.clear();
                agenda.leads.keep_only(&entries);
            }
            let news_time = 2 * this.config.borrow().gossip_interval.max(Duration::from_secs(1));
            let round = Round {
                view: &agenda.view,
                storage,
                quota: this.quota.get(),
                news_time,
                leisurely,
            };
            agenda.queue.extend(agenda.rota.list(&round, entries, all));
            // Among equals the largest leads, since the others then fit where it went.
            agenda.queue.sort_by(|a, b| {
                b.priority.total_cmp(&a.priority).then(a.entry.blob.size.cmp(&b.entry.blob.size))
            });
            if all {
                this.refusals.keep_only(|blob| agenda.rota.needy_since.contains_key(blob));
            }
            agenda
        })
        .await
    }

    fn start_steps(&self, agenda: &mut Agenda) {
        let has_room = |agenda: &Agenda, chore: &Chore| {
            agenda.busy.values().sum::<u64>() + load(&chore.entry) <= MAX_LOAD
        };
        while agenda.queue.last().is_some_and(|chore| has_room(agenda, chore))
            && let Some(chore) = agenda.queue.pop()
        {
            let blob = chore.entry.blob.id;
            if agenda.busy.contains_key(&blob) || !self.storage.ledger.is_wanted(blob) {
                continue;
            }
            let Some(step) = self.next_step(&mut agenda.view, &mut agenda.leads, &chore) else {
                continue;
            };
            agenda.busy.insert(blob, load(&chore.entry));
            let this = self.clone();
            runtime::spawn_in(&mut agenda.running, async move {
                let done = this.take(step, chore.entry).await;
                (chore, done)
            });
        }
    }

    fn finish(&self, agenda: &mut Agenda, chore: Chore, done: Done) {
        let blob = chore.entry.blob.id;
        agenda.busy.remove(&blob);
        if let Done::Pushed { refusers, placed } = done {
            agenda.view = self.locator.view();
            self.refusals.note(
                &agenda.view,
                blob,
                &refusers,
                placed,
                self.config.borrow().estimate_interval,
            );
            agenda.queue.push(chore);
        }
        self.progressed.notify();
    }
}

/// A blob's share of [`MAX_LOAD`], by the memory that its push takes.
fn load(entry: &LedgerEntry) -> u64 {
    (1 + entry.blob.size / (512 << 10)).min(MAX_LOAD / 2)
}
