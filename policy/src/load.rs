//! Evens out the load of members that limit their bandwidth: the time that each needs to move all
//! it stores, which is the time that a restore waits for it.
//!
//! Prices see to that while rows are being placed. This is for a member that was off at the time.

use crate::{Blob, Community, Request, Width, community::Peer};

/// A member is light while its load is below this share of the median.
const LIGHT: f64 = 0.95;
/// Light members that are given rows of one blob at most.
const MAX_HELPERS: usize = 4;

/// The members that are online with a light load, each with the bytes that it is short of, most
/// first. There are none while the median member can move all it stores in a working day.
pub(crate) fn light_members(peers: &[Peer]) -> Vec<(usize, f64)> {
    let limited = || peers.iter().enumerate().filter(|(_, it)| it.window.is_finite() && it.counts);
    let with_room = limited().filter(|(_, peer)| peer.is_roomy());
    let mut loads = Vec::from_iter(with_room.map(|(_, peer)| peer.used as f64 / peer.window));
    loads.sort_by(f64::total_cmp);
    let Some(median) = loads.get(loads.len() / 2).filter(|&&median| median > 1.0) else {
        return Vec::new();
    };
    let short = |(member, peer): (usize, &Peer)| {
        let due = (LIGHT * median * peer.window).min(peer.quota as f64);
        (peer.online && due > peer.used as f64).then_some((member, due - peer.used as f64))
    };
    let mut light = Vec::from_iter(limited().filter_map(short));
    light.sort_by(|a, b| b.1.total_cmp(&a.1));
    light
}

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
