//! The members that a download can read from: finding them, and choosing among them by speed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use nines_codec::{BlobId, DATA_ROWS, Point};
use nines_gossip::MemberId;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::directory::{Found, Locator};
use crate::error::{Error, Fault, Refusal, Shortfall};
use crate::net::Net;
use crate::proto::contract::Contract;
use crate::roster::Roster;
use crate::runtime;
use crate::storage::Storage;

/// Members asked although no filter names them, since gossip may not have brought the news yet.
const ASKED_UNHINTED: usize = 32;
/// How long to wait for the other members that are online, once there are enough answers.
const GRACE: Duration = Duration::from_millis(20);
/// Bytes a second taken for a member that has not been tried, so that each gets its chance.
const UNTRIED_RATE: f64 = 1e9;
/// A member that has just gone off may have rows that its last filter does not show. Nothing is
/// called lost while one member in `CHURN_SHARE` has. In a large community, some always have.
const JUST_GONE: Duration = Duration::from_secs(600);
const CHURN_SHARE: usize = 32;

/// What it takes to read a blob from anywhere. Other parts hold it to open a download.
#[derive(Clone)]
pub(crate) struct Fetcher {
    pub(super) locator: Locator,
    pub(super) roster: Roster,
    pub(super) storage: Storage,
    pub(super) net: Net,
}

impl Fetcher {
    pub(crate) fn new(locator: Locator, roster: Roster, storage: Storage, net: Net) -> Self {
        Self { locator, roster, storage, net }
    }
}

/// A handle on the sources of one blob.
#[derive(Clone)]
pub(super) struct Sources {
    pub(super) fetcher: Fetcher,
    pub(super) blob: BlobId,
    /// Only members that give the blob this size are used.
    size: Option<u64>,
    state: Arc<Mutex<State>>,
    /// Whether members are being asked. It is also touched at each answer.
    searching: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    found: BTreeMap<MemberId, Source>,
    /// Members that should have rows, and did not give them.
    missing: BTreeSet<MemberId>,
    /// Members that have ever failed to answer, and so may have more than they have given.
    silent: BTreeSet<MemberId>,
    /// Members that should have rows, are online, and have yet to answer.
    awaited: BTreeSet<MemberId>,
    /// A member whose line is not to be used.
    spared: Option<MemberId>,
}

struct Source {
    found: Found,
    /// Bytes a second on its last request.
    rate: f64,
    /// It has sent wrong bytes, so it is the last resort.
    tainted: bool,
}

/// Rows to ask of one member.
pub(super) type Pick = (MemberId, Vec<Point>);

impl Sources {
    pub(super) fn new(fetcher: Fetcher, blob: BlobId) -> Self {
        Self {
            fetcher,
            blob,
            size: None,
            state: Arc::default(),
            searching: watch::Sender::new(false),
        }
    }

    pub(super) fn of_size(&self, size: u64) -> Self {
        Self { size: Some(size), ..self.clone() }
    }

    /// Asks the members that should have rows, unless that is under way. It returns when enough
    /// have answered, and later answers are added as they come.
    pub(super) async fn search(&self) {
        let mut searching = self.searching.subscribe();
        if !self.searching.send_replace(true) {
            runtime::spawn(self.clone().ask_around());
        }
        let _ = searching.wait_for(|&searching| !searching || !self.sizes().is_empty()).await;
        let rest =
            searching.wait_for(|&searching| !searching || self.state.lock().awaited.is_empty());
        let _ = runtime::timeout(GRACE, rest).await;
    }

    /// Asks these members, and waits for all their answers. `spared` is never used.
    pub(super) async fn ask_these(&self, members: Vec<MemberId>, spared: MemberId) {
        self.state.lock().spared = Some(spared);
        let mut answers = self.fetcher.locator.ask_all(members, self.blob);
        while let Some((_, answer)) = answers.next().await {
            answer.into_iter().for_each(|found| self.add(found));
        }
    }

    pub(super) fn is_searching(&self) -> bool {
        *self.searching.borrow()
    }

    pub(super) async fn finish_search(&self) {
        let _ = self.searching.subscribe().wait_for(|searching| !searching).await;
    }

    async fn ask_around(self) {
        let view = self.fetcher.locator.view();
        let placement = view.placement(self.blob);
        let mut hinted: Vec<_> = view.members_of(&placement).collect();
        hinted.sort_by_key(|peer| !peer.is_online());
        self.state.lock().awaited =
            hinted.iter().filter(|peer| peer.is_online()).map(|peer| peer.id).collect();
        let hinted: Vec<_> = hinted.iter().map(|peer| peer.id).collect();
        let others =
            view.peers.iter().filter(|peer| peer.is_online() && !hinted.contains(&peer.id));
        let others: Vec<_> = others.map(|peer| peer.id).take(ASKED_UNHINTED).collect();
        // The others are asked only if the hinted ones do not soon turn out to be enough.
        let unhinted = async {
            let short = !view.community.assess(&placement, view.target(None)).available();
            runtime::sleep(if short { Duration::ZERO } else { Duration::from_millis(500) }).await;
            self.fetcher
                .locator
                .ask_all(if self.sizes().is_empty() { others } else { Vec::new() }, self.blob)
        };
        let unhinted = futures_util::stream::once(unhinted).flatten();
        let answers = futures_util::stream::select(
            self.fetcher.locator.ask_all(hinted.clone(), self.blob),
            unhinted,
        );
        let mut answers = std::pin::pin!(answers);
        let mut unanswered = hinted.len();
        while let Some((member, answer)) = answers.next().await {
            let is_hinted = hinted.contains(&member);
            match answer {
                Ok(found) => self.add(found),
                Err(Fault::Refused(Refusal::Missing)) => {}
                Err(_) if is_hinted => self.lose(member),
                Err(_) => _ = self.state.lock().silent.insert(member),
            }
            self.state.lock().awaited.remove(&member);
            self.searching.send_replace(true);
            unanswered -= usize::from(is_hinted);
            if unanswered == 0 && !self.sizes().is_empty() {
                break;
            }
        }
        self.searching.send_replace(false);
    }

    fn add(&self, found: Found) {
        let mut state = self.state.lock();
        if state.spared == Some(found.member) {
            return;
        }
        state.missing.remove(&found.member);
        let (rate, tainted) = state
            .found
            .get(&found.member)
            .map_or((UNTRIED_RATE, false), |old| (old.rate, old.tainted));
        state.found.insert(found.member, Source { found, rate, tainted });
    }

    /// Stops using a member until a search finds it again.
    pub(super) fn lose(&self, member: MemberId) {
        let mut state = self.state.lock();
        state.found.remove(&member);
        state.missing.insert(member);
        state.silent.insert(member);
    }

    pub(super) fn note_rate(&self, member: MemberId, rate: f64) {
        self.state.lock().found.entry(member).and_modify(|source| source.rate = rate.max(1.0));
    }

    /// Makes a member the last resort. Says whether that is news.
    pub(super) fn taint(&self, member: MemberId) -> bool {
        self.state
            .lock()
            .found
            .get_mut(&member)
            .is_some_and(|source| !std::mem::replace(&mut source.tainted, true))
    }

    fn with<T>(&self, read: impl FnOnce(&mut dyn Iterator<Item = &Source>) -> T) -> T {
        let state = self.state.lock();
        read(
            &mut state
                .found
                .values()
                .filter(|source| self.size.is_none_or(|size| size == source.found.holding.size)),
        )
    }

    /// The sizes for which enough rows are online, the one that most members give first.
    pub(super) fn sizes(&self) -> Vec<u64> {
        let mut by_size = BTreeMap::<u64, (usize, BTreeSet<Point>)>::new();
        self.with(|sources| {
            for Source { found, .. } in sources {
                let (members, points) = by_size.entry(found.holding.size).or_default();
                *members += 1;
                points.extend(&found.points);
            }
        });
        let mut sizes: Vec<_> =
            by_size.into_iter().filter(|(_, (_, points))| points.len() >= DATA_ROWS).collect();
        sizes.sort_by_key(|&(_, (members, _))| std::cmp::Reverse(members));
        sizes.into_iter().map(|(size, _)| size).collect()
    }

    pub(super) fn is_disputed(&self) -> bool {
        self.state.lock().found.values().any(|source| Some(source.found.holding.size) != self.size)
    }

    pub(super) fn members(&self) -> Vec<MemberId> {
        self.with(|sources| sources.map(|source| source.found.member).collect())
    }

    pub(super) fn points(&self) -> Vec<Point> {
        self.with(|sources| sources.flat_map(|source| source.found.points.clone()).collect())
    }

    pub(super) fn contracts(&self) -> Vec<Contract> {
        self.with(|sources| {
            sources.flat_map(|source| source.found.holding.contracts.clone()).collect()
        })
    }

    /// Every member, with all its rows.
    pub(super) fn everything(&self) -> Vec<Pick> {
        self.with(|sources| {
            sources.map(|source| (source.found.member, source.found.points.clone())).collect()
        })
    }

    /// Chooses `rows` rows at points that are not `taken`: this member's own, and then those that
    /// would all arrive soonest. With a `floor`, only members that are sound and at least that
    /// fast will do.
    pub(super) fn choose(
        &self,
        rows: usize,
        taken: &[Point],
        floor: Option<f64>,
    ) -> Option<Vec<Pick>> {
        let me = self.fetcher.roster.me();
        self.with(|sources| {
            let fit =
                |source: &&Source| floor.is_none_or(|floor| !source.tainted && source.rate > floor);
            let mut picks: Vec<_> =
                sources.filter(fit).map(|source| (source, Vec::new())).collect();
            let mut taken = taken.to_vec();
            for _ in 0..rows {
                let offers = picks.iter_mut().filter_map(|(source, points)| {
                    let point = *source.found.points.iter().find(|point| !taken.contains(point))?;
                    let class = (source.tainted, source.found.member != me);
                    Some((class, (points.len() + 1) as f64 / source.rate, point, points))
                });
                let (.., point, points) =
                    offers.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))?;
                points.push(point);
                taken.push(point);
            }
            let used = picks.into_iter().filter(|(_, points)| !points.is_empty());
            Some(used.map(|(source, points)| (source.found.member, points)).collect())
        })
    }

    /// Says why the blob cannot be read now.
    pub(super) fn shortfall(&self) -> Error {
        let rows = self.points().into_iter().collect::<BTreeSet<_>>().len();
        let missing: Vec<_> = self.state.lock().missing.iter().copied().collect();
        if rows == 0 && missing.is_empty() {
            return Error::UnknownBlob(self.blob);
        }
        let mut missing: Vec<_> =
            missing.into_iter().map(|member| self.fetcher.roster.name(member)).collect();
        missing.sort();
        Error::Unavailable(Shortfall { rows, missing })
    }

    /// Whether a blob that could not be read is out of reach for good: every member that may have
    /// rows, and is online or expected back, has given what it has.
    pub(super) fn is_past_hope(&self) -> bool {
        let (view, roster) = (self.fetcher.locator.view(), &self.fetcher.roster);
        let members = roster.read(|gossip| {
            gossip.charter().members().filter(|&member| !gossip.is_forgotten(member)).count()
        });
        let mut unheard = {
            let state = self.state.lock();
            &state.silent | &state.awaited
        };
        let holders = view.members_of(&view.placement(self.blob));
        unheard.extend(holders.filter(|peer| !peer.is_online()).map(|peer| peer.id));
        let may_answer = |index| view.community.counts(index) || view.peers[index].is_online();
        let just_gone =
            view.peers.iter().filter(|peer| peer.absent.is_some_and(|it| it < JUST_GONE));
        view.peers.len() >= members
            && view.is_in_touch()
            && just_gone.count() * CHURN_SHARE < view.peers.len()
            && !unheard.into_iter().filter_map(|member| view.index(member)).any(may_answer)
    }
}
