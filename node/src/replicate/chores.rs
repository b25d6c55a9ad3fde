//! Goes through the blobs that are here, and lists what this member should do for each.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nines_codec::BlobId;
use nines_policy::{Placement, SPREAD_INTERVAL};

use super::needs::{self, Alike};
use crate::contract::Group;
use crate::disk::fragment;
use crate::disk::hoard::Keep;
use crate::disk::ledger::Wish;
use crate::shelf::Shelf;
use crate::survey::View;

/// Bytes a second that the member whose turn it is gets to place a group before the next steps in.
const SLOW_PUSH: f64 = 2e6;
/// Blobs spread in one round, which bounds the traffic that a new member causes.
const SPREADS_PER_ROUND: usize = 64;

pub(super) struct Chore {
    pub(super) wish: Wish,
    pub(super) task: Task,
    /// The lowest goes first.
    pub(super) priority: f64,
}

#[derive(Clone)]
pub(super) enum Task {
    /// Push rows until the blob is safe, where its siblings are if it has any.
    Place { lead: Option<Arc<Placement>> },
    /// Push rows of a safe blob to new members, so that its wide fragments can narrow.
    Spread,
    /// Drop the rows that the blob no longer needs here.
    Narrow,
    /// Have others take over this member's rows, and then drop them.
    HandOver,
}

/// What the listing of chores remembers from one round to the next.
#[derive(Default)]
pub(super) struct Rota {
    /// Since when each blob has been waiting for members before this one to act.
    pub(super) needy_since: HashMap<BlobId, Instant>,
    spread_at: HashMap<BlobId, Instant>,
    /// When the first waiting blob becomes this member's business.
    pub(super) next_turn: Option<Instant>,
}

/// The circumstances of one listing.
pub(super) struct Round<'a> {
    pub(super) view: &'a View,
    pub(super) shelf: &'a Shelf,
    pub(super) quota: u64,
    /// Long enough for a push to be heard of.
    pub(super) news_time: Duration,
    /// The rounds of `estimate-interval` also spread and narrow safe blobs.
    pub(super) leisurely: bool,
}

impl Rota {
    /// Lists the chores for `wishes`, and forgets what it knew of other blobs if that is `all`.
    pub(super) fn list(&mut self, round: &Round, wishes: Vec<Wish>, all: bool) -> Vec<Chore> {
        let mut groups = BTreeMap::<Group, Vec<Wish>>::new();
        for wish in needs::strictest(round.view, wishes) {
            if round.shelf.rows(wish.blob.id).is_some() {
                groups.entry(wish.group).or_default().push(wish);
            }
        }
        let waited =
            if all { std::mem::take(&mut self.needy_since) } else { self.needy_since.clone() };
        self.next_turn = self.next_turn.filter(|_| !all);
        self.spread_at.retain(|_, time| time.elapsed() < SPREAD_INTERVAL);
        let (mut chores, mut held) = (Vec::new(), Vec::new());
        for group in groups.into_values() {
            let judged = needs::judge(round.view, group);
            let lead = judged
                .iter()
                .filter(|alike| alike.assessment.safe)
                .max_by_key(|alike| alike.wishes.len());
            let lead = lead.map(|alike| Arc::new(alike.placement.clone()));
            for alike in &judged {
                let bytes: u64 = alike.wishes.iter().map(|wish| wish.blob.size).sum();
                let delay = round.news_time + Duration::from_secs_f64(bytes as f64 / SLOW_PUSH);
                for wish in &alike.wishes {
                    let since = waited.get(&wish.blob.id).copied().unwrap_or_else(Instant::now);
                    let priority = round
                        .view
                        .community
                        .priority(&round.view.blob(wish, &alike.placement), &alike.assessment);
                    let lead = lead.clone().filter(|_| alike.placement.holders.is_empty());
                    chores.extend(
                        self.task(round, wish, alike, lead, since, delay).map(|task| Chore {
                            wish: *wish,
                            task,
                            priority,
                        }),
                    );
                    held.push((alike.assessment.nines, *wish));
                }
            }
        }
        let mut spreads = 0;
        chores.retain(|chore| {
            let is_spread = matches!(chore.task, Task::Spread);
            spreads += usize::from(is_spread);
            !is_spread
                || spreads <= SPREADS_PER_ROUND
                    && self.spread_at.insert(chore.wish.blob.id, Instant::now()).is_none()
        });
        if all {
            held.sort_by(|a, b| b.0.get().total_cmp(&a.0.get()));
            let shed = over_quota(round, held.into_iter().map(|(_, wish)| wish));
            chores.retain(|chore| !shed.contains_key(&chore.wish.blob.id));
            chores.extend(shed.into_values().map(|wish| Chore {
                wish,
                task: Task::HandOver,
                priority: f64::MAX,
            }));
        }
        chores
    }

    fn task(
        &mut self,
        round: &Round,
        wish: &Wish,
        alike: &Alike,
        lead: Option<Arc<Placement>>,
        since: Instant,
        delay: Duration,
    ) -> Option<Task> {
        let Round { view, shelf, .. } = round;
        let (blob, community) = (view.blob(wish, &alike.placement), &view.community);
        let keep = shelf.hoard.copy(wish.blob.id).map(|copy| copy.keep);
        if keep == Some(Keep::Staged) {
            return Some(Task::Place { lead });
        }
        // One member acts for a whole group, so that its blobs stay together.
        let turn = community.turn(view.me, &nines_policy::Blob { key: wish.group.key(), ..blob });
        if alike.assessment.safe {
            return if community.surplus(view.me, &blob) > 0 {
                Some(Task::Narrow)
            } else {
                let due = round.leisurely
                    && turn == Some(0)
                    && !self.spread_at.contains_key(&wish.blob.id);
                (due && !community.spread(&view.request(wish, &alike.placement, &[])).is_empty())
                    .then_some(Task::Spread)
            };
        }
        // A holder waits even when it is first, in case the news of a hoarder's pushes is on its way.
        let first_wait = if keep == Some(Keep::Hoarded) { Duration::ZERO } else { round.news_time };
        let due = since + first_wait + delay * turn? as u32;
        self.needy_since.insert(wish.blob.id, since);
        if due > Instant::now() {
            self.next_turn = Some(self.next_turn.map_or(due, |next| next.min(due)));
            return None;
        }
        Some(Task::Place { lead })
    }
}

/// The first of the `held` blobs whose going would bring the store within its quota.
fn over_quota(round: &Round, held: impl Iterator<Item = Wish>) -> HashMap<BlobId, Wish> {
    let mut excess = round.shelf.store.used().saturating_sub(round.quota);
    let mut shed = HashMap::new();
    for wish in held {
        let width = round.shelf.store.width(wish.blob.id) as u64;
        if excess > 0 && width > 0 {
            excess = excess.saturating_sub(width * fragment::row_size(wish.blob.size));
            shed.insert(wish.blob.id, wish);
        }
    }
    shed
}
