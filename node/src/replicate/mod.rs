//! The replicator: keeps the blobs that are here safe, by pushing, repairing and handing over.
//!
//! `chores` finds what to do, `policy` decides where rows go, `push` sends them, and at the other
//! end `intake` stores them.

mod chores;
pub(crate) mod courtesy;
pub(crate) mod intake;
pub(crate) mod lending;
pub(crate) mod needs;
mod push;
mod step;

use std::collections::BTreeMap;
use std::time::Duration;

use nines_codec::BlobId;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::bell::Bell;
use crate::config::Config;
use crate::disk::blocking;
use crate::disk::ledger::Wish;
use crate::pace::next_pass;
use crate::survey::{Survey, View};
use chores::{Chore, Rota, Round};
use courtesy::Courtesy;
use lending::Lending;
use needs::Refusals;
use step::{Done, Leads};

/// How much may be under way at once: this many small blobs, or two large ones.
const MAX_LOAD: u64 = 16;

/// A handle on the replicator.
#[derive(Clone)]
pub(crate) struct Replicator {
    pub(crate) survey: Survey,
    pub(crate) config: watch::Receiver<Config>,
    pub(crate) lending: Lending,
    pub(crate) courtesy: Courtesy,
    pub(crate) refusals: Refusals,
    /// Rings whenever a step has ended.
    pub(crate) progressed: Bell,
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
    pub(crate) fn new(survey: Survey, config: watch::Receiver<Config>, lending: Lending) -> Self {
        Self {
            survey,
            config,
            lending,
            courtesy: Courtesy::default(),
            refusals: Refusals::default(),
            progressed: Bell::default(),
        }
    }

    pub(crate) async fn run(mut self) {
        let (mut contracts, mut news) =
            (self.survey.shelf.ledger.changed.listen(), self.survey.roster.changed.listen());
        let mut agenda = Agenda {
            view: self.survey.view(),
            rota: Rota::default(),
            queue: Vec::new(),
            leads: Leads::default(),
            running: JoinSet::new(),
            busy: BTreeMap::new(),
        };
        let (mut last_round, mut not_before, mut stale) = (Instant::now(), Instant::now(), true);
        loop {
            self.start_steps(&mut agenda);
            let next_round = last_round + self.config.borrow().estimate_interval;
            let next_turn = agenda.rota.next_turn.map_or(next_round, Instant::from_std);
            let next_listing =
                if stale { not_before } else { next_round.min(next_turn).max(not_before) };
            tokio::select! {
                Some(Ok((chore, done))) = agenda.running.join_next() => self.finish(&mut agenda, chore, done),
                () = contracts.rung() => agenda = self.list(agenda, false, false).await,
                () = news.rung(), if !stale => stale = true,
                Ok(()) = self.config.changed() => stale = true,
                () = tokio::time::sleep_until(next_listing) => {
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
            let Survey { shelf, .. } = &this.survey;
            agenda.view = this.survey.view();
            let mut wishes = shelf.ledger.take_fresh();
            if all {
                wishes = shelf.ledger.wishes();
                this.survey.expire(&agenda.view);
                shelf.store.clear_stale();
                agenda.queue.clear();
                agenda.leads.keep_only(&wishes);
            }
            let news_time = 2 * this.config.borrow().gossip_interval.max(Duration::from_secs(1));
            let round = Round {
                view: &agenda.view,
                shelf,
                quota: this.lending.quota(),
                news_time,
                leisurely,
            };
            agenda.queue.extend(agenda.rota.list(&round, wishes, all));
            // Among equals the largest leads, since the others then fit where it went.
            agenda.queue.sort_by(|a, b| {
                b.priority.total_cmp(&a.priority).then(a.wish.blob.size.cmp(&b.wish.blob.size))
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
            agenda.busy.values().sum::<u64>() + load(&chore.wish) <= MAX_LOAD
        };
        while agenda.queue.last().is_some_and(|chore| has_room(agenda, chore))
            && let Some(chore) = agenda.queue.pop()
        {
            let blob = chore.wish.blob.id;
            if agenda.busy.contains_key(&blob) || !self.survey.shelf.ledger.is_wanted(blob) {
                continue;
            }
            let Some(step) = self.next_step(&mut agenda.view, &mut agenda.leads, &chore) else {
                continue;
            };
            agenda.busy.insert(blob, load(&chore.wish));
            let this = self.clone();
            agenda.running.spawn(async move {
                let done = this.take(step, chore.wish).await;
                (chore, done)
            });
        }
    }

    fn finish(&self, agenda: &mut Agenda, chore: Chore, done: Done) {
        let blob = chore.wish.blob.id;
        agenda.busy.remove(&blob);
        if let Done::Pushed { refusers, placed } = done {
            agenda.view = self.survey.view();
            self.refusals.note(
                &agenda.view,
                blob,
                &refusers,
                placed,
                self.config.borrow().estimate_interval,
            );
            agenda.queue.push(chore);
        }
        self.progressed.ring();
    }
}

/// A blob's share of [`MAX_LOAD`], by the memory that its push takes.
fn load(wish: &Wish) -> u64 {
    (1 + wish.blob.size / (512 << 10)).min(MAX_LOAD / 2)
}
