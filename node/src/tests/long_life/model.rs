//! What a user has been told, and so may expect. It knows nothing of how the nodes work.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::response::{Standing, State};

/// The community's `tolerate`.
pub(super) const TOLERATE: usize = 2;

/// The files of a folder.
pub(super) type Tree = BTreeMap<String, Vec<u8>>;

/// The losses that a file or a snapshot must still outlive.
#[derive(Clone, Copy, Default)]
pub(super) struct Promise {
    /// Of any members.
    spare: usize,
    outlives_owner: bool,
    /// It has been through a rest, so every holder has heard of it.
    pub(super) has_rested: bool,
}

/// How far the news that something was dropped has come.
#[derive(Clone, Copy, PartialEq)]
enum News {
    /// It may be on the owner's machine alone.
    Unsure,
    Out,
    /// That machine was then lost. The news may yet come from whoever heard it.
    Doubtful,
}

#[derive(Default)]
pub(super) struct Expectations {
    /// By the id of a snapshot, or by a link.
    pub(super) promised: BTreeMap<String, Promise>,
    /// By the same names.
    dropped: BTreeMap<String, News>,
    /// Forgotten snapshots that were safe, with the time in milliseconds since 1970.
    pub(super) undoable: Vec<(String, u64)>,
    /// Whether the folder has a schedule, and whether that news is sure to have left the machine.
    pub(super) schedule: Option<bool>,
    /// Each state of the folder, from its time on.
    pub(super) trees: Vec<(u64, Tree)>,
    /// Its clock has been wrong, so the dates of its snapshots and changes say nothing.
    pub(super) is_misdated: bool,
}

impl Expectations {
    /// The node cannot know yet of the `losses` since the last rest.
    pub(super) fn told(&mut self, name: &str, standing: &Standing, losses: usize) {
        let spare = TOLERATE.checked_sub(losses).filter(|_| standing.state == State::Safe);
        let outlives_owner = standing.survives && losses == 0;
        if (spare.is_some() || outlives_owner) && !self.dropped.contains_key(name) {
            let promise = self.promised.entry(name.into()).or_default();
            promise.spare = promise.spare.max(spare.unwrap_or(0));
            promise.outlives_owner |= outlives_owner;
        }
    }

    pub(super) fn drop(&mut self, name: &str, is_sure: bool) -> Option<Promise> {
        self.dropped.insert(name.into(), if is_sure { News::Out } else { News::Unsure });
        self.promised.remove(name)
    }

    pub(super) fn must_be_gone(&self, name: &str) -> bool {
        self.dropped.get(name).is_some_and(|&news| news != News::Doubtful)
    }

    pub(super) fn want_again(&mut self, name: &str) {
        self.dropped.remove(name);
    }

    pub(super) fn lose_a_member(&mut self, is_owner: bool) {
        self.promised.retain(|_, promise| {
            let holds = promise.spare > 0 || is_owner && promise.outlives_owner;
            promise.spare = promise.spare.saturating_sub(1);
            promise.outlives_owner = promise.spare > 0;
            holds
        });
        if is_owner {
            self.settle_news(News::Doubtful);
            self.schedule.take_if(|is_sure| !*is_sure);
        } else {
            // Withdrawn rows are not repaired.
            self.undoable.clear();
        }
    }

    fn settle_news(&mut self, outcome: News) {
        self.dropped.values_mut().filter(|it| **it == News::Unsure).for_each(|it| *it = outcome);
    }

    pub(super) fn rest(&mut self, all_are_there: bool) {
        self.dropped.retain(|_, news| *news != News::Doubtful || !all_are_there);
        self.settle_news(News::Out);
        let whole = Promise { spare: TOLERATE, outlives_owner: true, has_rested: true };
        self.promised.values_mut().for_each(|promise| *promise = whole);
        self.schedule = self.schedule.map(|_| true);
    }

    /// What a snapshot of this time may hold. An edit can come just as it begins.
    pub(super) fn trees_at(&self, time: u64) -> impl Iterator<Item = &Tree> {
        let first = self.trees.partition_point(|&(since, _)| since <= time).saturating_sub(1);
        let (first, end) = if self.is_misdated { (0, u64::MAX) } else { (first, time + 60_000) };
        let next = self.trees[first..].iter().take_while(move |(since, _)| *since < end);
        next.map(|(_, tree)| tree)
    }

    /// The bytes of the distinct files in the snapshots of these times.
    pub(super) fn bytes_at(&self, times: impl Iterator<Item = u64>) -> usize {
        let files = times.flat_map(|time| self.trees_at(time)).flat_map(Tree::values);
        BTreeSet::from_iter(files).into_iter().map(Vec::len).sum()
    }
}
