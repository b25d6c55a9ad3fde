//! Evens out the load of members that limit their bandwidth: the time that each needs to move all
//! it stores, which is the time that a restore waits for it.
//!
//! Prices see to that while rows are being placed. This is for a member that was off at the time.

use crate::{Blob, Community, Request, Width};

/// Light members that are given rows of one blob at most.
const MAX_HELPERS: usize = 4;

impl Community {
    /// Rows of a safe blob for light members, if other holders can then narrow their fragments.
    pub(crate) fn relieve(&self, request: &Request<'_>) -> Vec<(usize, Width)> {
        let blob = request.blob;
        if self.light.is_empty() {
            return Vec::new();
        }
        // All who are online may be doing the same on the same news, so each fills only its part.
        let actors = self.peers.iter().filter(|peer| peer.online).count() as f64;
        // A fragment that is among the widest would be the first to narrow again.
        let widest = blob.placement.fragments().map(|(_, rows)| rows).max().unwrap_or(1);
        let push = |&(member, short): &(usize, f64)| {
            let peer = &self.peers[member];
            let pushed = peer.advertised_free.saturating_sub(peer.free());
            let room = (short - actors * pushed as f64) / blob.row_bytes as f64;
            let is_open = peer.online
                && member != request.me
                && Some(member) != blob.publisher
                && !request.refused.contains(&member)
                && blob.placement.sources().all(|source| source.0 != member);
            Some((member, Width::new((widest - 1).min(room as usize)).filter(|_| is_open)?))
        };
        let (mut pushes, mut after) = (Vec::new(), blob.placement.clone());
        let mut unrelieved = self.rows_needed(&blob);
        for (member, rows) in self.light.iter().filter_map(push).take(MAX_HELPERS) {
            pushes.push((member, rows));
            after.add(member, rows);
            unrelieved += rows.get();
            if self.rows_needed(&Blob { placement: &after, ..blob }) < unrelieved {
                return pushes;
            }
        }
        Vec::new()
    }
}
