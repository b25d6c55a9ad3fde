//! What blobs need: how a group of them stands, and who has lately refused them.
//!
//! The replicator acts on these findings and `status` reports them, so the two always agree.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_codec::BlobId;
use nines_gossip::MemberId;
use nines_policy::{Assessment, MAX_FRUITLESS, Nines, Placement, Plan, Request, Settings};
use parking_lot::Mutex;

use crate::directory::View;
use crate::runtime::Instant;
use crate::storage::ledger::LedgerEntry;

/// Blobs of one group that have the same placement, and so the same needs.
pub(crate) struct Alike {
    pub(crate) entries: Vec<LedgerEntry>,
    pub(crate) placement: Placement,
    pub(crate) assessment: Assessment,
}

/// For each blob, the entry that asks most. This member's own wins a tie.
pub(crate) fn strictest(view: &View, mut entries: Vec<LedgerEntry>) -> Vec<LedgerEntry> {
    let demand = |entry: &LedgerEntry| {
        (view.target(entry.target).get(), entry.publisher == view.peers[view.me].id)
    };
    entries.dedup_by(|next, kept| {
        let same = next.blob.id == kept.blob.id;
        if same && demand(next) > demand(kept) {
            *kept = *next;
        }
        same
    });
    entries
}

/// Sorts the blobs of one group by placement, and judges them.
///
/// A group is fetched whole. If its blobs are each safe but on different holders, the whole may
/// fall short, and then each must aim higher by as many placements as there are.
pub(crate) fn judge(view: &View, group: impl IntoIterator<Item = LedgerEntry>) -> Vec<Alike> {
    let mut by_placement = BTreeMap::<Placement, Vec<LedgerEntry>>::new();
    for entry in group {
        by_placement.entry(view.placement(entry.blob.id)).or_default().push(entry);
    }
    let targets = by_placement.values().flatten().map(|entry| view.target(entry.target).get());
    let mut target = Nines::new(targets.fold(0.0, f64::max));
    let placements: Vec<_> = by_placement.keys().collect();
    let each_safe =
        || placements.iter().all(|placement| view.community.assess(placement, target).safe);
    if placements.len() > 1 && each_safe() && !view.community.assess_all(&placements, target).safe {
        target = Nines::new(target.get() + (placements.len() as f64).log10());
    }
    let judge = |(placement, mut entries): (Placement, Vec<LedgerEntry>)| {
        entries.iter_mut().for_each(|entry| entry.target = Some(target));
        Alike { assessment: view.community.assess(&placement, target), entries, placement }
    };
    by_placement.into_iter().map(judge).collect()
}

/// The members that refused each blob lately.
#[derive(Clone, Default)]
pub(crate) struct Refusals(Arc<Mutex<BTreeMap<BlobId, Refused>>>);

struct Refused {
    /// Each with the free space that it advertised. It is asked again as soon as it has more.
    members: Vec<(MemberId, u64)>,
    fruitless: u32,
    /// How often the blob has rested since it was last safe.
    rests: u32,
    until: Instant,
    /// Under other settings the members may judge the blob otherwise.
    settings: Settings,
}

impl Refusals {
    /// The plan for a blob, around the members that would only refuse again.
    pub(crate) fn plan(
        &self,
        view: &View,
        entry: &LedgerEntry,
        placement: &Placement,
        follow: Option<&Placement>,
    ) -> Plan {
        let (refused, resting) = self.of(view, entry.blob.id);
        let request = view.request(entry, placement, &refused);
        view.community.plan(&Request { follow, resting, ..request })
    }

    /// Who still refuses a blob, and whether it rests from asking full members.
    pub(crate) fn of(&self, view: &View, blob: BlobId) -> (Vec<usize>, bool) {
        let all = self.0.lock();
        let settings = view.community.settings();
        let holds = |it: &&Refused| it.until > Instant::now() && it.settings == *settings;
        let Some(refused) = all.get(&blob).filter(holds) else {
            return (Vec::new(), false);
        };
        let still = |&(member, then): &(MemberId, u64)| {
            view.index(member).filter(|&index| free(view, index) <= then)
        };
        (refused.members.iter().filter_map(still).collect(), refused.fruitless >= MAX_FRUITLESS)
    }

    /// Notes an attempt. A refusal is kept for more `round`s the longer the blob has had no luck.
    pub(super) fn note(
        &self,
        view: &View,
        blob: BlobId,
        refusers: &[MemberId],
        placed: bool,
        round: Duration,
    ) {
        let (mut all, now) = (self.0.lock(), Instant::now());
        if refusers.is_empty() {
            return;
        }
        let settings = *view.community.settings();
        let anew = |rests: u32| Refused {
            members: Vec::new(),
            fruitless: 0,
            rests: rests + 1,
            until: now + round * nines_policy::backoff_rounds(rests),
            settings,
        };
        let refused = all.entry(blob).or_insert_with(|| anew(0));
        if refused.settings != settings {
            *refused = anew(0);
        } else if refused.until <= now {
            *refused = anew(refused.rests);
        }
        refused.members.retain(|(member, _)| !refusers.contains(member));
        refused.members.extend(
            refusers.iter().filter_map(|&member| Some((member, free(view, view.index(member)?)))),
        );
        refused.fruitless = if placed { 0 } else { refused.fruitless + 1 };
    }

    /// Forgets the blobs that are not `needy`.
    pub(super) fn keep_only(&self, needy: impl Fn(&BlobId) -> bool) {
        self.0.lock().retain(|blob, refused| needy(blob) || refused.until > Instant::now());
    }
}

fn free(view: &View, member: usize) -> u64 {
    let record = &view.peers[member].record;
    record.quota.saturating_sub(record.used)
}
