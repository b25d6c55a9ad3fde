//! Where blobs are: the members' filters, corrected by what this node has seen for itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, Stream, StreamExt};
use nines_codec::{BlobId, Point};
use nines_gossip::MemberId;
use nines_index::{BlobProbe, Census, Claim, Holdings};
use nines_policy::{Blob, Community, Member, Nines, Outages, Placement, Record, Watch};
use nines_policy::{Settings, sizing::Advice};
use parking_lot::Mutex;

use crate::error::{Error, Fault, Refusal};
use crate::net::Net;
use crate::proto::contract::Receipt;
use crate::proto::wire::{Holding, Kept, Request};
use crate::roster::{Peer, Roster};
use crate::runtime::{Instant, blocking};
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;
use crate::storage::{Storage, fragment};

/// Members asked about one blob at a time.
const ASKED_AT_ONCE: usize = 128;
/// A filter that changes this long after an observation has had time to include it.
const FILTER_LAG: Duration = Duration::from_secs(5);
/// How long an observation outweighs a filter that does not change. One of rows that the filter lacks
/// is short-lived, since they may have come and gone between two versions of the filter.
const OBSERVATION_LIFE: Duration = Duration::from_secs(3600);
const UNCONFIRMED_LIFE: Duration = Duration::from_secs(60);
/// How long an observation that a filter has caught up with stays, for views with the earlier filter.
const VIEW_LIFE: Duration = Duration::from_secs(60);

/// A member that was unseen for less than this share of `forget-after` is judged as usual.
const UNSEEN_SHARE: u32 = 30;

/// A handle on what this node knows of the others' holdings.
#[derive(Clone)]
pub(crate) struct Locator {
    pub(super) roster: Roster,
    pub(super) storage: Storage,
    pub(super) net: Net,
    observations: Arc<Mutex<BTreeMap<BlobId, Vec<Observation>>>>,
    pub(crate) watches: Arc<Mutex<BTreeMap<MemberId, Watch>>>,
    /// What the observer has seen.
    pub(crate) seen: Arc<Mutex<(Outages, Record)>>,
}

/// What a member itself said it has.
struct Observation {
    member: MemberId,
    claim: Option<Claim>,
    time: Instant,
    life: Duration,
    /// Its filter at the time.
    filter: Holdings,
    /// When its filter was found to say the same.
    caught_up: Option<Instant>,
}

/// A member's answer about a blob, with its receipt checked.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) member: MemberId,
    pub(crate) points: Vec<Point>,
    pub(crate) holding: Holding,
}

/// The community at one moment, as the policy reads it. Members are indices into `peers`.
pub(crate) struct View {
    pub(crate) community: Community,
    /// The same, if members have been absent all the time that this node could not look.
    wary: Option<Community>,
    pub(crate) peers: Vec<Peer>,
    pub(crate) me: usize,
    indices: BTreeMap<MemberId, usize>,
    census: Census,
    taken: Instant,
    pub(super) locator: Locator,
    pub(super) advised: super::advice::Advised,
}

impl Observation {
    fn is_current(&self) -> bool {
        self.caught_up.map_or(self.time.elapsed() < self.life, |it| it.elapsed() < VIEW_LIFE)
    }

    fn counts_in(&self, view: &View) -> bool {
        self.is_current() && self.caught_up.is_none_or(|time| view.taken <= time)
    }
}

/// Orders claims by how much they claim.
fn rows(claim: Option<Claim>) -> u8 {
    match claim {
        Some(Claim::Hoards) => u8::MAX,
        Some(Claim::Holds(rows)) => rows,
        None => 0,
    }
}

impl Found {
    pub(crate) fn check(member: MemberId, holding: Holding) -> Option<(BlobId, Self)> {
        let Receipt { blob, points } = Receipt::check(&holding.receipt, member)?;
        let sound = holding.size <= nines_codec::MAX_BLOB_LEN
            && holding.contracts.iter().all(|contract| contract.blob.id == blob);
        sound.then_some((blob, Self { member, points, holding }))
    }

    pub(crate) fn claim(&self) -> Option<Claim> {
        match self.holding.kept {
            Kept::Going if self.holding.contracts.iter().all(|it| it.terms.is_none()) => None,
            Kept::Fragment | Kept::Going => Some(Claim::Holds(self.points.len() as u8)),
            Kept::Staged | Kept::Hoarded => Some(Claim::Hoards),
        }
    }
}

impl Locator {
    pub(crate) fn new(roster: Roster, storage: Storage, net: Net) -> Self {
        Self {
            roster,
            storage,
            net,
            observations: Arc::default(),
            watches: Arc::default(),
            seen: Arc::default(),
        }
    }

    pub(crate) fn view(&self) -> View {
        let (taken, peers, settings) =
            (Instant::now(), self.roster.peers(), self.roster.settings());
        let indices: BTreeMap<_, _> =
            peers.iter().enumerate().map(|(index, peer)| (peer.id, index)).collect();
        let me = indices[&self.roster.me()];
        let mut members = self.members(&peers);
        let prepare = |members: &[Member]| {
            let (community, seen) = (Community::new(members, settings), self.seen.lock());
            community.knowing(&seen.0, &seen.1)
        };
        let mut community = prepare(&members);
        let is_unseen = |peer: &Peer| peer.unseen > settings.forget_after / UNSEEN_SHARE;
        let wary = peers.iter().any(is_unseen).then(|| {
            for (member, peer) in members.iter_mut().zip(&peers).filter(|(_, peer)| is_unseen(peer))
            {
                member.absent = Some(peer.absent.unwrap_or_default().saturating_add(peer.unseen));
            }
            prepare(&members)
        });
        community.set_used(me, self.storage.store.used());
        let census = Census::new(peers.iter().map(|peer| peer.holdings.clone()).collect());
        View {
            community,
            wary,
            peers,
            me,
            indices,
            census,
            taken,
            locator: self.clone(),
            advised: Default::default(),
        }
    }

    pub(crate) fn members(&self, peers: &[Peer]) -> Vec<Member> {
        let watches = self.watches.lock();
        peers
            .iter()
            .map(|peer| facts(peer, watches.get(&peer.id).map_or(1.0, Watch::belief)))
            .collect()
    }

    /// What space the community needs, with its own settings unless others are given.
    pub(crate) fn advise(&self, target: Option<f64>, tolerate: Option<u8>) -> (Advice, Settings) {
        let mut settings = self.roster.settings();
        settings.target = target.map_or(settings.target, Nines::new);
        settings.tolerate = tolerate.unwrap_or(settings.tolerate);
        (Advice::new(&self.members(&self.roster.peers()), settings), settings)
    }

    /// Notes what a member says it has, to count until its filter catches up.
    pub(crate) fn saw(&self, blob: BlobId, member: MemberId, claim: Option<Claim>) {
        let Some(filter) = self.roster.holdings(member) else { return };
        let hinted = filter.claim(&BlobProbe::new(blob.as_bytes()));
        let is_staged = self.storage.hoard.copy(blob).is_some_and(|it| it.keep == Keep::Staged);
        let mut observations = self.observations.lock();
        let own = observations.entry(blob).or_default();
        let replaces = own.extract_if(.., |it| it.member == member).count() > 0;
        // An earlier view may rest on the last observation, or on the staged copy, which may now go.
        if hinted != claim || replaces || is_staged {
            let life = if rows(claim) > rows(hinted) { UNCONFIRMED_LIFE } else { OBSERVATION_LIFE };
            let (time, caught_up) = (Instant::now(), (hinted == claim).then(Instant::now));
            own.push(Observation { member, claim, time, life, filter, caught_up });
        } else if own.is_empty() {
            observations.remove(&blob);
        }
    }

    /// Stops counting a member's rows of a blob until its filter changes, or until it has been told.
    pub(crate) fn discount(&self, blob: BlobId, member: MemberId) {
        self.saw(blob, member, None);
        let mut observations = self.observations.lock();
        let own = observations.get_mut(&blob).into_iter().flatten();
        own.filter(|it| it.member == member).for_each(|it| it.life = Duration::MAX);
    }

    /// Notes which observations the filters have caught up with, and drops those that are too old.
    pub(crate) fn expire(&self, view: &View) {
        self.observations.lock().retain(|blob, observations| {
            let probe = BlobProbe::new(blob.as_bytes());
            observations.retain_mut(|observation| {
                let Some(filter) =
                    view.index(observation.member).map(|index| &view.peers[index].holdings)
                else {
                    return false;
                };
                if filter.claim(&probe) == observation.claim && observation.is_current() {
                    observation.caught_up.get_or_insert_with(Instant::now);
                } else if *filter != observation.filter {
                    observation.life = FILTER_LAG;
                }
                observation.is_current()
            });
            !observations.is_empty()
        });
    }

    /// For `map_err`: names the member that a fault lies with.
    pub(crate) fn blame(&self, member: MemberId) -> impl Fn(Fault) -> Error {
        move |fault| Error::Member { name: self.roster.name(member), fault }
    }

    /// Asks a member, which may be this one, what it has of a blob.
    pub(crate) async fn ask(&self, member: MemberId, blob: BlobId) -> Result<Found, Fault> {
        let answer = if member == self.roster.me() {
            let storage = self.storage.clone();
            blocking(move || storage.have(blob, member)).await.map_err(Fault::from)
        } else {
            self.net.ask(member, &Request::Have { blob }).await
        };
        let checked = |holding| {
            Found::check(member, holding).filter(|(id, _)| *id == blob).ok_or(Fault::Garbled)
        };
        let found = answer.and_then(checked).map(|(_, found)| found);
        if matches!(found, Ok(_) | Err(Fault::Refused(Refusal::Missing)))
            && member != self.roster.me()
        {
            self.saw(blob, member, found.as_ref().ok().and_then(Found::claim));
        }
        found
    }

    /// Asks several members, and gives their answers as they come.
    pub(crate) fn ask_all(
        &self,
        members: Vec<MemberId>,
        blob: BlobId,
    ) -> impl Stream<Item = (MemberId, Result<Found, Fault>)> + Send + use<> {
        let locator = self.clone();
        let ask = move |member| {
            let locator = locator.clone();
            async move { (member, locator.ask(member, blob).await) }
        };
        stream::iter(members).map(ask).buffer_unordered(ASKED_AT_ONCE)
    }

    /// The placement that members confirm now. Only this is good enough to drop data on.
    pub(crate) async fn confirm(&self, view: &View, blob: BlobId) -> Placement {
        let hinted = view.members_of(&view.placement(blob)).filter(|peer| peer.is_online());
        let mut answers = self.ask_all(hinted.map(|peer| peer.id).collect(), blob);
        let (mut hoarders, mut fragments) = (Vec::new(), Vec::new());
        while let Some((member, found)) = answers.next().await {
            let (Some(index), Ok(found)) = (view.index(member), found) else { continue };
            match found.holding.kept {
                Kept::Hoarded => hoarders.push(index),
                Kept::Staged | Kept::Going => {}
                Kept::Fragment => fragments.push((index, found.points)),
            }
        }
        Placement { hoarders, ..distinct_rows(fragments, view.me) }
    }
}

/// Each holder's rows, given its points. A point that several have counts once, for `me` if it can.
fn distinct_rows(mut fragments: Vec<(usize, Vec<Point>)>, me: usize) -> Placement {
    fragments.sort_by_key(|&(member, _)| member != me);
    let (mut placement, mut counted) = (Placement::default(), Vec::new());
    for (member, mut points) in fragments {
        points.retain(|point| !counted.contains(point));
        placement.set_width(member, points.len());
        counted.extend(points);
    }
    placement
}

fn facts(peer: &Peer, belief: f64) -> Member {
    let record = &peer.record;
    Member {
        key: u64::from_le_bytes(std::array::from_fn(|i| peer.id.as_bytes()[i])),
        profile: record.profile.clone(),
        belief,
        absent: peer.absent,
        quota: record.quota,
        used: record.used,
        published: record.published,
        site: record.site.clone(),
        bandwidth: Some(record.bandwidth).filter(|&limit| limit > 0),
    }
}

impl View {
    pub(crate) fn index(&self, member: MemberId) -> Option<usize> {
        self.indices.get(&member).copied()
    }

    /// The community to go by before calling anything safe.
    pub(crate) fn wary(&self) -> &Community {
        self.wary.as_ref().unwrap_or(&self.community)
    }

    /// The same, unless it is the usual one.
    pub(crate) fn wary_if_other(&self) -> Option<&Community> {
        self.wary.as_ref()
    }

    /// Whether another member is online. Otherwise this node may be the one that is cut off, and
    /// calls nothing lost.
    pub(crate) fn is_in_touch(&self) -> bool {
        self.peers.len() == 1 || self.peers.iter().filter(|peer| peer.is_online()).count() > 1
    }

    /// Who has a blob. This member's own staged copy does not count, since it is about to go.
    pub(crate) fn placement(&self, blob: BlobId) -> Placement {
        let Locator { storage, observations, .. } = &self.locator;
        let mut claims = self.census.claims(blob.as_bytes()).into_iter().peekable();
        let observations = observations.lock();
        let seen = observations.get(&blob).map_or(&[][..], Vec::as_slice);
        let mut placement = Placement::default();
        for (index, peer) in self.peers.iter().enumerate() {
            let claimed = claims.next_if(|(at, _)| *at == index).map(|(_, claim)| claim);
            let claim = if index != self.me {
                let current =
                    seen.iter().find(|seen| seen.member == peer.id && seen.counts_in(self));
                current.map_or(claimed, |seen| seen.claim)
            } else if storage.hoard.copy(blob).is_some_and(|copy| copy.keep == Keep::Hoarded) {
                Some(Claim::Hoards)
            } else {
                Some(Claim::Holds(storage.store.width(blob) as u8))
            };
            match claim {
                Some(Claim::Hoards) => placement.hoarders.push(index),
                Some(Claim::Holds(rows)) => placement.set_width(index, rows.into()),
                None => {}
            }
        }
        placement
    }

    pub(crate) fn members_of(
        &self,
        placement: &Placement,
    ) -> impl Iterator<Item = &Peer> + use<'_> {
        let holders = placement.holders.iter().map(|&(index, _)| index);
        let indices: Vec<_> = placement.hoarders.iter().copied().chain(holders).collect();
        indices.into_iter().map(|index| &self.peers[index])
    }

    pub(crate) fn target(&self, asked: Option<Nines>) -> Nines {
        asked.unwrap_or(self.community.settings().target)
    }

    /// A blob as the policy sees it.
    pub(crate) fn blob<'a>(&self, entry: &LedgerEntry, placement: &'a Placement) -> Blob<'a> {
        Blob {
            key: crate::proto::contract::Group::of(entry.blob.id).key(),
            row_bytes: fragment::row_cost(entry.blob.size),
            target: self.target(entry.target),
            publisher: self.index(entry.publisher),
            placement,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_that_two_holders_have_counts_once_whoever_answers_first() {
        let [own, other] = [(0, [20, 21]), (1, [21, 22])].map(|it| (it.0, it.1.map(Point).into()));
        for answers in [[&own, &other], [&other, &own]] {
            let placement = distinct_rows(answers.map(Clone::clone).into(), 0);
            assert_eq!((placement.width(0), placement.width(1)), (2, 1));
        }
    }
}
