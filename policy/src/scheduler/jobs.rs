//! Finds what this member should do for each blob, and whose turn it is to do it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use super::siblings::{Holders, by_key};
use super::view::{Alike, Contract, View, request};
use crate::Blob;

/// The bytes a second that a member is expected to push at least, before the next one steps in.
const SLOW_PUSH: f64 = 2e6;
/// A safe blob is spread at most this often, since each time costs traffic and gains only space.
pub(crate) const SPREAD_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// Blobs spread in one round, which bounds the traffic that a new member causes.
const SPREADS_PER_ROUND: usize = 64;
/// A fragment that was narrowed so many times, and widened again each time, stays wide for this long.
/// Once may be late news. More often, whoever widens it has other estimates than this member, and the
/// two would undo each other's work without end.
const MAX_NARROWINGS: u8 = 3;
const NARROWING_REST: Duration = Duration::from_secs(24 * 3600);

/// What is to be done for one blob. It takes one [`Step`](super::Step) or several.
#[derive(Clone, Debug)]
pub struct Job<C> {
    pub(super) contract: C,
    pub(super) task: Task,
    /// The lowest goes first.
    pub(super) priority: f64,
}

impl<C> Job<C> {
    /// The blob that it is for.
    pub fn contract(&self) -> &C {
        &self.contract
    }
}

#[derive(Clone, Debug)]
pub(super) enum Task {
    /// Push rows until the blob is safe. One with no rows yet follows the safe blobs of its group.
    Place { follow: Option<Arc<Holders>> },
    /// Push rows of a safe blob to new members, so that its wide fragments can narrow.
    Spread,
    /// Drop the rows that the blob no longer needs here.
    Narrow,
    /// Have others take over this member's rows, and then drop them.
    HandOver,
}

/// What one pass over the blobs leaves for the next.
#[derive(Debug)]
pub(super) struct Turns<Id> {
    /// Since when each blob has been needy, if this member is among those who should act for it.
    needy_since: BTreeMap<Id, Duration>,
    /// The same as of the last full pass, while the next one is under way.
    earlier: BTreeMap<Id, Duration>,
    spread_at: BTreeMap<Id, Duration>,
    /// When each fragment was last narrowed, to how many rows, and how often.
    narrowed: BTreeMap<Id, (Duration, usize, u8)>,
    /// How many more blobs this pass may spread.
    spreads_left: usize,
    /// When this member's turn comes for the first of the blobs that wait for others to act.
    pub(super) next: Option<Duration>,
}

impl<Id: Copy + Ord> Turns<Id> {
    pub(super) fn new() -> Self {
        let none = BTreeMap::new;
        Self {
            needy_since: none(),
            earlier: none(),
            spread_at: none(),
            narrowed: BTreeMap::new(),
            spreads_left: 0,
            next: None,
        }
    }

    /// Begins a pass over all blobs. Only the pass that begins a round spreads any.
    pub(super) fn begin_pass(&mut self, begins_round: bool, now: Duration) {
        self.earlier = std::mem::take(&mut self.needy_since);
        self.spread_at.retain(|_, &mut time| now < time + SPREAD_INTERVAL);
        self.narrowed.retain(|_, &mut (time, ..)| now < time + NARROWING_REST);
        self.spreads_left = if begins_round { SPREADS_PER_ROUND } else { 0 };
        self.next = None;
    }

    /// Forgets the blobs that the pass did not find needy.
    pub(super) fn end_pass(&mut self) {
        self.earlier.clear();
        self.spreads_left = 0;
    }

    pub(super) fn is_needy(&self, id: &Id) -> bool {
        self.needy_since.contains_key(id)
    }

    /// Adds the jobs for one group to `jobs`. Other members hear of a push within `news_time`.
    pub(super) fn find_jobs<C: Contract<Id = Id>>(
        &mut self,
        view: &impl View<C>,
        group: &[Alike<C>],
        (now, news_time): (Duration, Duration),
        jobs: &mut Vec<Job<C>>,
    ) {
        let (community, me) = (view.community(), view.me());
        let safe = group.iter().filter(|alike| alike.assessment.safe);
        let commonest = safe.max_by_key(|alike| alike.contracts.len());
        for Alike { contracts, placement, assessment } in group {
            let follow = commonest.filter(|_| placement.holders.is_empty());
            let follow = follow.map(|alike| Arc::new(by_key(community, &alike.placement)));
            let place = || Task::Place { follow: follow.clone() };
            // A holder waits even when it is first, in case news of a hoarder's pushes is on its way.
            let first_wait =
                if placement.hoarders.contains(&me) { Duration::ZERO } else { news_time };
            let bytes: u64 = contracts.iter().map(C::size).sum();
            let wait_per_turn = news_time + Duration::from_secs_f64(bytes as f64 / SLOW_PUSH);
            // It takes several estimates, and is the same for all that have one target.
            let mut last_surplus = None;
            for &contract in contracts {
                let blob = view.blob(&contract, placement);
                let mut surplus = || {
                    last_surplus.take_if(|(target, _)| *target != blob.target);
                    last_surplus
                        .get_or_insert_with(|| (blob.target, community.surplus(me, &blob)))
                        .1
                };
                // One member acts for a whole group, so that its blobs stay together.
                let turn = || community.turn(me, &Blob { key: contract.group(), ..blob });
                let task = if view.is_staged(&contract) {
                    Some(place())
                } else if !assessment.safe {
                    let wait = turn().map(|turn| first_wait + wait_per_turn * turn as u32);
                    wait.is_some_and(|wait| self.has_waited(contract.id(), wait, now)).then(place)
                } else if surplus() > 0 {
                    let narrowed = self.narrowed.get(&contract.id());
                    let is_regrown = narrowed.is_some_and(|&(_, rows, times)| {
                        times >= MAX_NARROWINGS && placement.width(me) > rows
                    });
                    (!is_regrown).then_some(Task::Narrow)
                } else {
                    let spreads = self.may_spread(contract.id())
                        && turn() == Some(0)
                        && !community.spread(&request(view, &contract, placement, &[])).is_empty();
                    spreads.then(|| self.spread(contract.id(), now))
                };
                let priority = community.priority(&blob, assessment);
                jobs.extend(task.map(|task| Job { contract, task, priority }));
            }
        }
    }

    pub(super) fn note_narrowing(&mut self, id: Id, rows: usize, now: Duration) {
        let times = self.narrowed.get(&id).map_or(1, |it| it.2.saturating_add(1));
        self.narrowed.insert(id, (now, rows, times));
    }

    /// Notes that a blob is needy, and says whether it has been for `wait`.
    fn has_waited(&mut self, id: Id, wait: Duration, now: Duration) -> bool {
        let since = self.earlier.get(&id).copied().unwrap_or(now);
        let due = *self.needy_since.entry(id).or_insert(since) + wait;
        if due > now {
            self.next = Some(self.next.map_or(due, |next| next.min(due)));
        }
        due <= now
    }

    fn may_spread(&self, id: Id) -> bool {
        self.spreads_left > 0 && !self.spread_at.contains_key(&id)
    }

    fn spread(&mut self, id: Id, now: Duration) -> Task {
        self.spreads_left -= 1;
        self.spread_at.insert(id, now);
        Task::Spread
    }
}

/// Jobs that hand over `excess` bytes of this member's fragments, those of the most available
/// blobs first. `held` has each blob with its nines.
pub(super) fn hand_overs<C: Contract>(
    view: &impl View<C>,
    mut held: Vec<(f64, C)>,
    mut excess: u64,
) -> BTreeMap<C::Id, Job<C>> {
    held.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut jobs = BTreeMap::new();
    for (_, contract) in held {
        let bytes = view.fragment_bytes(&contract);
        if excess > 0 && bytes > 0 {
            excess = excess.saturating_sub(bytes);
            jobs.insert(contract.id(), Job { contract, task: Task::HandOver, priority: f64::MAX });
        }
    }
    jobs
}
