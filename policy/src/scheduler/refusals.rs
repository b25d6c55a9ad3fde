//! What not to ask for: members that have refused a blob, and space that others need more.

use std::{cell::LazyCell, collections::BTreeMap, time::Duration};

use super::level;
use super::view::{Contract, View, request};
use crate::store::CROWDING;
use crate::{
    Assessment, Blob, Community, HandOver, Nines, Outlook, Pace, Placement, Plan, Policy, Reason,
    Request, Settings,
};

/// Steps in a row that meet refusals and place nothing, after which a blob rests.
pub(crate) const MAX_FRUITLESS: u32 = 3;
/// Each rest is this many times as long as the one before, so the sixth is the longest.
const REST_GROWTH: u32 = 3;
/// The longest rest, in rounds: a day, at the usual ten minutes a round.
const MAX_REST_ROUNDS: u32 = 144;

/// So many members that refuse one blob are a fair sample of all.
const FAIR_SAMPLE: usize = 32;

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
pub struct Refusals<C: Contract> {
    by_blob: BTreeMap<C::Id, Refused>,
    /// The blobs that rest after a [`FAIR_SAMPLE`] refused them. Those with no better case rest too.
    hopeless: Vec<(C::Id, Case)>,
    /// The [`level`] of this member's store.
    level: Option<Nines>,
}

/// What a full store judges an offer by.
#[derive(Clone, Copy, Debug)]
struct Case {
    priority: f64,
    row_bytes: u64,
    /// What its publisher lends for each byte that it publishes.
    lent: f64,
}

impl Case {
    fn of(community: &Community, blob: &Blob<'_>) -> Self {
        let priority = community.priority(blob, &community.assess(blob.placement, blob.target));
        let publisher = blob.publisher.map(|member| &community.peers[member]);
        let lent = publisher.map_or(0.0, |it| it.lent());
        Self { priority, row_bytes: blob.row_bytes, lent }
    }

    /// Whether it is no needier than `other`, and neither much smaller nor much better entitled.
    fn is_no_better_than(&self, other: &Self) -> bool {
        self.priority >= other.priority
            && self.row_bytes >= other.row_bytes / 2
            && self.lent <= CROWDING * other.lent
    }
}

#[derive(Clone, Debug)]
struct Refused {
    members: Vec<Refuser>,
    /// The latest steps in a row that placed nothing.
    fruitless: u32,
    /// How often the blob has rested since it was last safe, this time included.
    rests: u32,
    /// When these refusals lapse.
    until: Duration,
    /// They lapse too when the settings change, since members may then judge the blob otherwise.
    settings: Settings,
}

#[derive(Clone, Copy, Debug)]
struct Refuser {
    key: u64,
    /// Its index at the time, which mostly still holds.
    index: usize,
    /// The free bytes that it advertised. It is asked again once it has more.
    free: u64,
}

impl Refused {
    fn is_fair_sample(&self) -> bool {
        self.members.len() >= FAIR_SAMPLE
    }

    /// Whether the blob rests. In a large community a few refusals say too little of the rest.
    fn rests_in(&self, community: &Community) -> bool {
        let asks_on = community.is_large() && is_steady(community) && !self.is_fair_sample();
        self.fruitless >= MAX_FRUITLESS && !asks_on
    }
}

fn is_steady(community: &Community) -> bool {
    community.settings.policy == Policy::Steady
}

impl<C: Contract> Default for Refusals<C> {
    fn default() -> Self {
        Self { by_blob: BTreeMap::new(), hopeless: Vec::new(), level: None }
    }
}

impl<C: Contract> Refusals<C> {
    /// Takes a sample of the blobs that this member holds for others, each with its publisher. It is
    /// read only in a large community.
    pub fn see_store(
        &mut self,
        community: &Community,
        stored: impl IntoIterator<Item = (usize, Assessment)>,
    ) {
        self.level = level::of(community, stored);
    }

    /// The nines to push for now. That is below `target` while the others' blobs lag for lack of space.
    pub fn aim(&self, community: &Community, target: Nines) -> Nines {
        let aim = self.level.map(|level| level::aim(community, level));
        aim.filter(|&aim| aim < target).unwrap_or(target)
    }

    /// [`Community::plan`], around the members that would only refuse again.
    pub fn plan(
        &self,
        view: &impl View<C>,
        contract: &C,
        placement: &Placement,
        now: Duration,
    ) -> Plan {
        let community = view.community();
        let refused = self.refusers(community, contract.id(), now);
        let whole = request(view, contract, placement, &refused);
        let request = self.tempered(view, contract, whole, now);
        let mut plan = community.plan(&request);
        if plan.outlook == Outlook::Safe
            && request.blob.target < whole.blob.target
            && !community.is_safe(placement, whole.blob.target)
        {
            plan.outlook = Outlook::Limited(Reason::Space);
        }
        plan
    }

    /// The `request`, for no more than this member should ask now.
    pub(super) fn tempered<'a>(
        &self,
        view: &impl View<C>,
        contract: &C,
        request: Request<'a>,
        now: Duration,
    ) -> Request<'a> {
        let blob = Blob { target: self.aim(view.community(), request.blob.target), ..request.blob };
        Request { blob, resting: self.is_resting(view, contract, blob.placement, now), ..request }
    }

    /// [`Community::hand_over`], around the members that would only refuse again.
    pub fn hand_over(
        &self,
        view: &impl View<C>,
        contract: &C,
        placement: &Placement,
        now: Duration,
    ) -> HandOver {
        let refused = self.refusers(view.community(), contract.id(), now);
        view.community().hand_over(&request(view, contract, placement, &refused))
    }

    fn in_force(&self, community: &Community, id: C::Id, now: Duration) -> Option<&Refused> {
        self.by_blob.get(&id).filter(|it| it.until > now && it.settings == community.settings)
    }

    /// The members that are not to be asked for a blob.
    pub(super) fn refusers(&self, community: &Community, id: C::Id, now: Duration) -> Vec<usize> {
        let no_emptier = |&Refuser { key, index, free }: &Refuser| {
            let is_in_place = community.peers.get(index).is_some_and(|peer| peer.key == key);
            let member = if is_in_place { Some(index) } else { community.index(key) };
            member.filter(|&member| community.peers[member].advertised_free <= free)
        };
        let members = self.in_force(community, id, now).map_or(&[][..], |it| &it.members);
        members.iter().filter_map(no_emptier).collect()
    }

    /// Whether a blob rests from asking full members.
    fn is_resting(
        &self,
        view: &impl View<C>,
        contract: &C,
        placement: &Placement,
        now: Duration,
    ) -> bool {
        let community = view.community();
        let rests = |id| self.in_force(community, id, now).is_some_and(|it| it.rests_in(community));
        let case = LazyCell::new(|| Case::of(community, &view.blob(contract, placement)));
        rests(contract.id())
            || self.hopeless.iter().any(|(id, other)| case.is_no_better_than(other) && rests(*id))
    }

    /// Notes a step that `refusers` refused, in which other members may have `placed` rows.
    pub(super) fn note(
        &mut self,
        view: &impl View<C>,
        contract: &C,
        (refusers, placed): (&[usize], bool),
        round: Duration,
        now: Duration,
    ) {
        let (community, id) = (view.community(), contract.id());
        let anew = |rests: u32| Refused {
            members: Vec::new(),
            fruitless: 0,
            rests: rests + 1,
            until: now.saturating_add(rest(round, rests)),
            settings: community.settings,
        };
        let refused = self.by_blob.entry(id).or_insert_with(|| anew(0));
        if refused.settings != community.settings {
            *refused = anew(0);
        } else if refused.until <= now {
            *refused = anew(refused.rests);
        }
        for &index in refusers {
            let (key, free) = (community.peers[index].key, community.peers[index].advertised_free);
            refused.members.retain(|it| it.key != key);
            refused.members.push(Refuser { key, index, free });
        }
        refused.fruitless = if placed { 0 } else { refused.fruitless + 1 };
        self.hopeless.retain(|it| it.0 != id);
        if refused.rests_in(community) && refused.is_fair_sample() && is_steady(community) {
            let placement = view.placement(contract);
            self.hopeless.push((id, Case::of(community, &view.blob(contract, &placement))));
        }
    }

    /// Forgets the lapsed refusals of blobs that are not `needy`, so that their rests begin anew.
    pub(super) fn forget(&mut self, needy: impl Fn(&C::Id) -> bool, now: Duration) {
        self.hopeless.retain(|(id, _)| self.by_blob.get(id).is_some_and(|it| it.until > now));
        self.by_blob.retain(|id, refused| refused.until > now || needy(id));
    }
}
