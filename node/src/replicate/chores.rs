//! Goes through the blobs that are here, and lists what this member should do for each.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_codec::BlobId;
use nines_policy::{Placement, SPREAD_INTERVAL};

use super::needs::{self, Alike};
use crate::directory::View;
use crate::proto::contract::Group;
use crate::runtime::Instant;
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;
use crate::storage::{Storage, fragment};

/// Bytes a second that the member whose turn it is gets to place a group before the next steps in.
const SLOW_PUSH: f64 = 2e6;
/// Blobs spread in one round, which bounds the traffic that a new member causes.
const SPREADS_PER_ROUND: usize = 64;

pub(super) struct Chore {
    pub(super) entry: LedgerEntry,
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
    pub(super) needy_since: BTreeMap<BlobId, Instant>,
    spread_at: BTreeMap<BlobId, Instant>,
    /// When the first waiting blob becomes this member's business.
    pub(super) next_turn: Option<Instant>,
}

/// The circumstances of one listing.
pub(super) struct Round<'a> {
    pub(super) view: &'a View,
    pub(super) storage: &'a Storage,
    pub(super) quota: u64,
    /// Long enough for a push to be heard of.
    pub(super) news_time: Duration,
    /// The rounds of `estimate-interval` also spread and narrow safe blobs.
    pub(super) leisurely: bool,
}

impl Rota {
    /// Lists the chores for `entries`, and forgets what it knew of other blobs if that is `all`.
    pub(super) fn list(
        &mut self,
        round: &Round,
        entries: Vec<LedgerEntry>,
        all: bool,
    ) -> Vec<Chore> {
        let mut groups = BTreeMap::<Group, Vec<LedgerEntry>>::new();
        for entry in needs::strictest(round.view, entries) {
            if round.storage.rows(entry.blob.id).is_some() {
                groups.entry(entry.group).or_default().push(entry);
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
                .max_by_key(|alike| alike.entries.len());
            let lead = lead.map(|alike| Arc::new(alike.placement.clone()));
            for alike in &judged {
                let bytes: u64 = alike.entries.iter().map(|entry| entry.blob.size).sum();
                let delay = round.news_time + Duration::from_secs_f64(bytes as f64 / SLOW_PUSH);
                for entry in &alike.entries {
                    let since = waited.get(&entry.blob.id).copied().unwrap_or_else(Instant::now);
                    let priority = round
                        .view
                        .community
                        .priority(&round.view.blob(entry, &alike.placement), &alike.assessment);
                    let lead = lead.clone().filter(|_| alike.placement.holders.is_empty());
                    chores.extend(
                        self.task(round, entry, alike, lead, since, delay).map(|task| Chore {
                            entry: *entry,
                            task,
                            priority,
                        }),
                    );
                    held.push((alike.assessment.nines, *entry));
                }
            }
        }
        let mut spreads = 0;
        chores.retain(|chore| {
            let is_spread = matches!(chore.task, Task::Spread);
            spreads += usize::from(is_spread);
            !is_spread
                || spreads <= SPREADS_PER_ROUND
                    && self.spread_at.insert(chore.entry.blob.id, Instant::now()).is_none()
        });
        if all {
            held.sort_by(|a, b| b.0.get().total_cmp(&a.0.get()));
            let shed = over_quota(round, held.into_iter().map(|(_, entry)| entry));
            chores.retain(|chore| !shed.contains_key(&chore.entry.blob.id));
            chores.extend(shed.into_values().map(|entry| Chore {
                entry,
                task: Task::HandOver,
                priority: f64::MAX,
            }));
        }
        chores
    }

    fn task(
        &mut self,
        round: &Round,
        entry: &LedgerEntry,
        alike: &Alike,
        lead: Option<Arc<Placement>>,
        since: Instant,
        delay: Duration,
    ) -> Option<Task> {
        let Round { view, storage, .. } = round;
        let (blob, community) = (view.blob(entry, &alike.placement), &view.community);
        let keep = storage.hoard.copy(entry.blob.id).map(|copy| copy.keep);
        if keep == Some(Keep::Staged) {
            return Some(Task::Place { lead });
        }
        // One member acts for a whole group, so that its blobs stay together.
        let turn = community.turn(view.me, &nines_policy::Blob { key: entry.group.key(), ..blob });
        if alike.assessment.safe {
            return if community.surplus(view.me, &blob) > 0 {
                Some(Task::Narrow)
            } else {
                let due = round.leisurely
                    && turn == Some(0)
                    && !self.spread_at.contains_key(&entry.blob.id);
                (due && !community.spread(&view.request(entry, &alike.placement, &[])).is_empty())
                    .then_some(Task::Spread)
            };
        }
        // A holder waits even when it is first, in case the news of a hoarder's pushes is on its way.
        let first_wait = if keep == Some(Keep::Hoarded) { Duration::ZERO } else { round.news_time };
        let due = since + first_wait + delay * turn? as u32;
        self.needy_since.insert(entry.blob.id, since);
        if due > Instant::now() {
            self.next_turn = Some(self.next_turn.map_or(due, |next| next.min(due)));
            return None;
        }
        Some(Task::Place { lead })
    }
}

/// The first of the `held` blobs whose going would bring the store within its quota.
fn over_quota(
    round: &Round,
    held: impl Iterator<Item = LedgerEntry>,
) -> BTreeMap<BlobId, LedgerEntry> {
    let mut excess = round.storage.store.used().saturating_sub(round.quota);
    let mut shed = BTreeMap::new();
    for entry in held {
        let width = round.storage.store.width(entry.blob.id) as u64;
        if excess > 0 && width > 0 {
            excess = excess.saturating_sub(width * fragment::row_size(entry.blob.size));
            shed.insert(entry.blob.id, entry);
        }
    }
    shed
}
