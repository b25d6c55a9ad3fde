//! Keeps the blobs of a large community together while it runs out of space.
//!
//! If each went straight for its target, the first would fill the stores, and the rest would have to
//! win their space back row by row. So a blob may get only so far ahead of those that this member
//! holds for others, and less as the stores fill. Stores are random samples of the same blobs, so all
//! members find about the same level, with no messages.

use crate::{Allocation, Assessment, Community, Nines, Policy};

/// The level is the nines that all but one in so many of a store's blobs have reached.
const LAGGARDS: usize = 4;
/// A store with fewer blobs says too little of the rest.
const MIN_BLOBS: usize = 16;

/// The level of a store, from each blob's publisher and assessment. There is none if most are safe.
pub(super) fn of(
    community: &Community,
    stored: impl IntoIterator<Item = (usize, Assessment)>,
) -> Option<Nines> {
    let settings = &community.settings;
    let evens_nines =
        settings.policy == Policy::Steady && settings.allocation == Allocation::Proportional;
    if !(evens_nines && community.is_large()) {
        return None;
    }
    // Nobody waits for a flooder's blobs, or for those that cannot be rebuilt.
    let awaited = |(publisher, it): (usize, Assessment)| {
        let nines = if it.safe { f64::INFINITY } else { it.nines.get() };
        (it.losses.is_some() && !community.floods(publisher)).then_some(nines)
    };
    let mut nines = Vec::from_iter(stored.into_iter().filter_map(awaited));
    let rank = (nines.len() >= MIN_BLOBS).then_some(nines.len() / LAGGARDS)?;
    let level = *nines.select_nth_unstable_by(rank, f64::total_cmp).1;
    level.is_finite().then_some(Nines::new(level))
}

/// The most nines to push for. With empty stores that is the target, and with full ones the `level`.
pub(super) fn aim(community: &Community, level: Nines) -> Nines {
    Nines::new(level.get() + community.settings.target.get() * community.spare.powi(2))
}
