//! Remembers where the first blob of a group was sent, so that the others go there too.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Community, Placement, Width};

/// Holders by their keys, since indices change from one view to the next.
pub(super) type Holders = Vec<(u64, Width)>;

/// For a group and the holders that one of its blobs had, the holders that its plan aimed at.
#[derive(Debug, Default)]
pub(super) struct Siblings(BTreeMap<(u64, Holders), Holders>);

impl Siblings {
    /// Where a blob of `group` was sent that had the same `placement`.
    pub(super) fn sent_from(
        &self,
        community: &Community,
        group: u64,
        placement: &Placement,
    ) -> Option<Placement> {
        self.0.get(&(group, by_key(community, placement))).map(|it| by_index(community, it))
    }

    /// Notes the `pushes` that were planned for a blob of `group` with this `placement`.
    pub(super) fn note(
        &mut self,
        community: &Community,
        group: u64,
        placement: &Placement,
        pushes: &[(usize, Width)],
    ) {
        let mut planned = placement.clone();
        pushes.iter().for_each(|&(member, rows)| planned.add(member, rows));
        self.0.insert((group, by_key(community, placement)), by_key(community, &planned));
    }

    pub(super) fn keep_only(&mut self, groups: &BTreeSet<u64>) {
        self.0.retain(|(group, _), _| groups.contains(group));
    }
}

/// Those of `holders` that are still members.
pub(super) fn by_index(community: &Community, holders: &Holders) -> Placement {
    let holders = holders.iter().filter_map(|&(key, rows)| Some((community.index(key)?, rows)));
    Placement { hoarders: Vec::new(), holders: holders.collect() }
}

pub(super) fn by_key(community: &Community, placement: &Placement) -> Holders {
    placement.holders.iter().map(|&(member, rows)| (community.peers[member].key, rows)).collect()
}
