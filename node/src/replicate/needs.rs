//! What blobs need: which contract counts for each, and how a group of them stands.
//!
//! The replicator acts on these findings and `status` reports them, so the two always agree.

use std::collections::BTreeMap;

use nines_codec::BlobId;
use nines_policy::{Assessment, Nines, Placement, scheduler};

use crate::directory::View;
use crate::storage::Storage;
use crate::storage::ledger::LedgerEntry;

/// Blobs in a sample of the store.
const SAMPLE: usize = 1024;

/// Blobs of one group that have the same placement, and so the same needs.
pub(crate) type Alike = scheduler::Alike<LedgerEntry>;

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
    let assess =
        |target| Vec::from_iter(placements.iter().map(|it| view.community.assess(it, target)));
    let mut assessments = assess(target);
    if placements.len() > 1
        && assessments.iter().all(|it| it.safe)
        && !view.community.assess_all(&placements, target).safe
    {
        target = Nines::new(target.get() + (placements.len() as f64).log10());
        assessments = assess(target);
    }
    let judge = |((placement, mut entries), assessment): ((_, Vec<LedgerEntry>), _)| {
        entries.iter_mut().for_each(|entry| entry.target = Some(target));
        Alike::new(entries, placement, assessment)
    };
    by_placement.into_iter().zip(assessments).map(judge).collect()
}

fn strictest_for(view: &View, storage: &Storage, blob: BlobId) -> Option<LedgerEntry> {
    strictest(view, storage.ledger.entries_for(blob)).pop()
}

/// The publishers and assessments of some blobs that this member holds a fragment of. They are in the
/// order of their hashes, so the first are a random sample.
pub(super) fn held(view: &View, storage: &Storage) -> impl Iterator<Item = (usize, Assessment)> {
    let held = storage.store.all().filter_map(|(blob, ..)| strictest_for(view, storage, blob));
    held.take(SAMPLE).filter_map(|entry| {
        let (placement, target) = (view.placement(entry.blob.id), view.target(entry.target));
        Some((view.index(entry.publisher)?, view.community.assess(&placement, target)))
    })
}

/// Those of `blobs` that are wanted and on this member's disk, judged group by group. There may be a
/// million, so only one group's entries are in memory at a time.
pub(super) fn groups(
    view: &View,
    storage: &Storage,
    blobs: Vec<BlobId>,
) -> impl Iterator<Item = Vec<Alike>> {
    let here = blobs.into_iter().filter(|&blob| storage.rows(blob).is_some());
    let keyed = |blob| Some((strictest_for(view, storage, blob)?.group, blob));
    let mut keys = Vec::from_iter(here.filter_map(keyed));
    keys.sort_unstable();
    keys.dedup();
    let mut keys = keys.into_iter().peekable();
    std::iter::from_fn(move || {
        let group = keys.peek()?.0;
        let blobs = std::iter::from_fn(|| keys.next_if(|it| it.0 == group));
        Some(judge(view, blobs.filter_map(|(_, blob)| strictest_for(view, storage, blob))))
    })
}
