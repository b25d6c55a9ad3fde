//! Decides what one member does next for its blobs, and when. The node and the simulator both
//! drive it.
//!
//! A *pass* goes through the member's blobs and queues a [`Job`] for each that needs one. There is
//! a pass every *round*, and sooner after news. A job is done in [`Step`]s, each decided on the
//! latest [`View`]. The caller:
//!
//! 1. calls [`Refusals::see_store`], [`Scheduler::pass`] and [`Scheduler::end_pass`] once
//!    [`Scheduler::next_pass`] has come;
//! 2. takes each [`Scheduler::next_job`] to [`Scheduler::start`], and carries out the step;
//! 3. reports that step to [`Scheduler::pushed`] or [`Scheduler::finish`].
//!
//! Each `now` is the time since the member started, on a clock that never goes back.

mod jobs;
mod level;
mod refusals;
mod siblings;
mod step;
#[cfg(test)]
mod tests;
mod view;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

pub use self::{
    jobs::Job,
    refusals::Refusals,
    step::{Push, Step},
    view::{Alike, Contract, View},
};
pub(crate) use self::{
    jobs::SPREAD_INTERVAL,
    refusals::{MAX_FRUITLESS, rest},
};
use self::{jobs::Turns, siblings::Siblings};
use crate::Pace;

/// Passes take at most a tenth of the time, and come at most ten a second however fast news does.
const PASSES: Pace =
    Pace::new(10).at_least(Duration::from_millis(100)).at_most(Duration::from_secs(300));
/// News of a push reaches the others within this many gossip intervals.
const NEWS_INTERVALS: u32 = 2;
/// A shorter gossip interval brings news no sooner, since a holder takes time to advertise it.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
/// The load that may be under way at once, which bounds memory: 16 small blobs, or two large ones.
const MAX_LOAD: u64 = 16;
/// A blob adds one to the load, and one more for each so many bytes that its push keeps in memory.
const LOAD_BYTES: u64 = 512 << 10;

/// One member's queue of jobs, and the times at which it acts.
pub struct Scheduler<C: Contract> {
    round: Duration,
    /// Long enough for a push to be heard of.
    news_time: Duration,
    round_began: Duration,
    pass_began: Duration,
    /// The earliest time for the next pass.
    not_before: Duration,
    has_news: bool,
    turns: Turns<C::Id>,
    siblings: Siblings,
    /// The most pressing job is last.
    queue: Vec<Job<C>>,
    /// The jobs that have a step under way.
    running: BTreeMap<C::Id, Job<C>>,
}

impl<C: Contract> Scheduler<C> {
    /// A scheduler whose first pass is due at once. See [`set_intervals`](Self::set_intervals).
    pub fn new(round: Duration, gossip: Duration) -> Self {
        Self {
            round,
            news_time: news_time(gossip),
            round_began: Duration::ZERO,
            pass_began: Duration::ZERO,
            not_before: Duration::ZERO,
            has_news: true,
            turns: Turns::new(),
            siblings: Siblings::default(),
            queue: Vec::new(),
            running: BTreeMap::new(),
        }
    }

    /// Sets the length of a round, and the time between two exchanges of gossip.
    pub fn set_intervals(&mut self, round: Duration, gossip: Duration) {
        (self.round, self.news_time) = (round, news_time(gossip));
    }

    /// Notes that the members or their holdings have changed, which brings the next pass forward.
    pub fn hear_news(&mut self) {
        self.has_news = true;
    }

    /// Whether it has heard news since the last pass, so that more would change nothing.
    pub fn has_news(&self) -> bool {
        self.has_news
    }

    /// When the next pass is due: after news, at the next round, or when this member's turn comes.
    pub fn next_pass(&self) -> Duration {
        let next_round = self.round_began.saturating_add(self.round);
        let due = self.turns.next.map_or(next_round, |turn| turn.min(next_round));
        if self.has_news { self.not_before } else { due.max(self.not_before) }
    }

    /// Replaces the queue with the jobs for `groups`, which hold every blob that this member has.
    /// `excess` is the bytes by which its store is over its quota.
    pub fn pass(
        &mut self,
        view: &impl View<C>,
        groups: impl IntoIterator<Item = impl AsRef<[Alike<C>]>>,
        excess: u64,
        now: Duration,
    ) {
        let begins_round = now >= self.round_began.saturating_add(self.round);
        if begins_round {
            self.round_began = now;
        }
        (self.pass_began, self.has_news) = (now, false);
        self.turns.begin_pass(begins_round, now);
        self.queue.clear();
        let (mut held, mut with_parts) = (Vec::new(), BTreeSet::new());
        for group in groups {
            self.turns.find_jobs(view, group.as_ref(), (now, self.news_time), &mut self.queue);
            for Alike { contracts, assessment, .. } in group.as_ref() {
                with_parts.extend(contracts.iter().filter(|it| it.is_part()).map(C::group));
                if excess > 0 {
                    held.extend(contracts.iter().map(|&it| (assessment.nines.get(), it)));
                }
            }
        }
        self.turns.end_pass();
        self.siblings.keep_only(&with_parts);
        let hand_overs = jobs::hand_overs(view, held, excess);
        self.queue.retain(|job| !hand_overs.contains_key(&job.contract.id()));
        self.queue.extend(hand_overs.into_values());
        self.sort_queue();
    }

    /// Notes when a pass ended. The longer it took, the longer the gap before the next.
    pub fn end_pass(&mut self, refusals: &mut Refusals<C>, now: Duration) {
        refusals.forget(|id| self.turns.is_needy(id), now);
        self.not_before = now + PASSES.after_pass(now.saturating_sub(self.pass_began));
    }

    /// Queues the jobs for blobs that this member has just signed for, without waiting for a pass.
    pub fn add(
        &mut self,
        view: &impl View<C>,
        groups: impl IntoIterator<Item = impl AsRef<[Alike<C>]>>,
        now: Duration,
    ) {
        for group in groups {
            self.turns.find_jobs(view, group.as_ref(), (now, self.news_time), &mut self.queue);
        }
        self.sort_queue();
    }

    /// Takes the most pressing job off the queue, unless too much is under way to start it.
    pub fn next_job(&mut self) -> Option<Job<C>> {
        let room = MAX_LOAD.saturating_sub(self.running.values().map(load).sum());
        loop {
            let job = self.queue.pop_if(|job| load(job) <= room)?;
            if !self.running.contains_key(&job.contract.id()) {
                return Some(job);
            }
        }
    }

    /// The next step of a job, which is then under way. `None` means that nothing can be done now,
    /// and a later pass finds the blob again.
    pub fn start(
        &mut self,
        job: Job<C>,
        view: &impl View<C>,
        refusals: &Refusals<C>,
        now: Duration,
    ) -> Option<Step> {
        let step = step::decide(&job, view, refusals, &mut self.siblings, now)?;
        self.running.insert(job.contract.id(), job);
        Some(step)
    }

    /// Ends a step that offered rows to `asked` members, and puts its job first in the queue.
    /// `refusers` are those that said no. One that could not be reached is not among them.
    pub fn pushed(
        &mut self,
        id: C::Id,
        (asked, refusers): (usize, &[usize]),
        view: &impl View<C>,
        refusals: &mut Refusals<C>,
        now: Duration,
    ) {
        let Some(job) = self.running.remove(&id) else { return };
        if !refusers.is_empty() {
            let placed = refusers.len() < asked;
            refusals.note(view, &job.contract, (refusers, placed), self.round, now);
        }
        self.queue.push(job);
    }

    /// Ends a step that has left this member's fragment with only so many `rows`.
    pub fn narrowed(&mut self, id: C::Id, rows: usize, now: Duration) {
        self.turns.note_narrowing(id, rows, now);
        self.finish(id);
    }

    /// Ends any other step, or one that failed, and its job with it.
    pub fn finish(&mut self, id: C::Id) {
        self.running.remove(&id);
    }

    /// Among equals the largest blob goes first, since the rest of its group then fit where it went.
    fn sort_queue(&mut self) {
        self.queue.sort_by(|a, b| {
            b.priority.total_cmp(&a.priority).then(a.contract.size().cmp(&b.contract.size()))
        });
    }
}

fn news_time(gossip: Duration) -> Duration {
    NEWS_INTERVALS * gossip.max(SHORTEST_INTERVAL)
}

/// A job's share of [`MAX_LOAD`].
fn load<C: Contract>(job: &Job<C>) -> u64 {
    (1 + job.contract.size() / LOAD_BYTES).min(MAX_LOAD / 2)
}
