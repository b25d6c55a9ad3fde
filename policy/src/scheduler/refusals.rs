//! Whom not to ask again for a blob, and how long the blob rests from asking full members.

use std::{collections::BTreeMap, time::Duration};

use super::view::{Contract, View, request};
use crate::{Community, HandOver, Pace, Placement, Plan, Request, Settings};

/// Steps in a row that meet refusals and place nothing, after which a blob rests.
pub(crate) const MAX_FRUITLESS: u32 = 3;
/// Each rest is this many times as long as the one before, so the sixth is the longest.
const REST_GROWTH: u32 = 3;
/// The longest rest, in rounds: a day, at the usual ten minutes a round.
const MAX_REST_ROUNDS: u32 = 144;

/// How long refusals are remembered for a blob that has rested `rests` times before. A row that it
/// wins in between does not shorten that: where all stores are full, the row was another blob's.
pub(crate) fn rest(round: Duration, rests: u32) -> Duration {
    let longest = round.saturating_mul(MAX_REST_ROUNDS);
    Pace::new(REST_GROWTH).at_least(round).at_most(longest).backoff(rests)
}

/// The members that have lately refused each blob.
///
/// The [`Scheduler`](super::Scheduler) writes it. It stands apart so that a status can read it, and
/// so tell what the scheduler will do, while the scheduler is busy with a pass.
#[derive(Clone, Debug)]
pub struct Refusals<C: Contract>(BTreeMap<C::Id, Refused>);

#[derive(Clone, Debug)]
struct Refused {
    /// Each member's key, and the free bytes that it advertised. It is asked again once it has more.
    members: Vec<(u64, u64)>,
    /// The latest steps in a row that placed nothing.
    fruitless: u32,
    /// How often the blob has rested since it was last safe, this time included.
    rests: u32,
    /// When these refusals lapse.
    until: Duration,
    /// They lapse too when the settings change, since members may then judge the blob otherwise.
    settings: Settings,
}

impl<C: Contract> Default for Refusals<C> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<C: Contract> Refusals<C> {
    /// [`Community::plan`], around the members that would only refuse again.
    pub fn plan(
        &self,
        view: &impl View<C>,
        contract: &C,
        placement: &Placement,
        now: Duration,
    ) -> Plan {
        let (refused, resting) = self.of(view.community(), contract.id(), now);
        view.community().plan(&Request { resting, ..request(view, contract, placement, &refused) })
    }

    /// [`Community::hand_over`], around the members that would only refuse again.
    pub fn hand_over(
        &self,
        view: &impl View<C>,
        contract: &C,
        placement: &Placement,
        now: Duration,
    ) -> HandOver {
        let (refused, _) = self.of(view.community(), contract.id(), now);
        view.community().hand_over(&request(view, contract, placement, &refused))
    }

    /// The members that are not to be asked for a blob, and whether it is resting.
    pub(super) fn of(&self, community: &Community, id: C::Id, now: Duration) -> (Vec<usize>, bool) {
        let in_force = |it: &&Refused| it.until > now && it.settings == community.settings;
        let Some(refused) = self.0.get(&id).filter(in_force) else { return (Vec::new(), false) };
        let no_emptier = |&(key, free): &(u64, u64)| {
            community.index(key).filter(|&member| community.peers[member].advertised_free <= free)
        };
        (
            refused.members.iter().filter_map(no_emptier).collect(),
            refused.fruitless >= MAX_FRUITLESS,
        )
    }

    /// Notes a step that `refusers` refused, in which other members may have `placed` rows.
    pub(super) fn note(
        &mut self,
        community: &Community,
        id: C::Id,
        (refusers, placed): (&[usize], bool),
        round: Duration,
        now: Duration,
    ) {
        let anew = |rests: u32| Refused {
            members: Vec::new(),
            fruitless: 0,
            rests: rests + 1,
            until: now.saturating_add(rest(round, rests)),
            settings: community.settings,
        };
        let refused = self.0.entry(id).or_insert_with(|| anew(0));
        if refused.settings != community.settings {
            *refused = anew(0);
        } else if refused.until <= now {
            *refused = anew(refused.rests);
        }
        for peer in refusers.iter().map(|&member| &community.peers[member]) {
            refused.members.retain(|&(key, _)| key != peer.key);
            refused.members.push((peer.key, peer.advertised_free));
        }
        refused.fruitless = if placed { 0 } else { refused.fruitless + 1 };
    }

    /// Forgets the lapsed refusals of blobs that are not `needy`, so that their rests begin anew.
    pub(super) fn forget(&mut self, needy: impl Fn(&C::Id) -> bool, now: Duration) {
        self.0.retain(|id, refused| refused.until > now || needy(id));
    }
}
