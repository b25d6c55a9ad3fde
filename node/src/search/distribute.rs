//! Sees that enough holders keep each card set that this member has, and drops the sets that are no
//! longer wanted.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use nines_codec::{BlobId, DATA_ROWS};
use nines_gossip::MemberId;
use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::Finder;
use super::keepers::{self, Source};
use crate::directory::View;
use crate::error::Result;
use crate::proto::cards::CardSetId;
use crate::runtime::{self, Instant, Worker, blocking, next_pass};

/// How many card sets are distributed at a time.
const AT_ONCE: usize = 8;
/// How long a member that accepted a card set counts as its keeper before its words filter shows
/// that.
const FILTER_LAG: Duration = Duration::from_secs(20);

/// The outcomes of the latest offers of each card set. A task holds a set's lock while it
/// distributes the set, so no two tasks do that at once.
pub(super) type OffersBySet = Arc<Mutex<BTreeMap<CardSetId, Arc<tokio::sync::Mutex<Offers>>>>>;

/// Whether each member accepted the card set, and until when that outcome counts.
type Offers = BTreeMap<MemberId, (bool, Instant)>;

/// What this member should do with a card set that it has.
#[derive(Clone, Copy, PartialEq)]
enum Retention {
    Keep,
    /// This member no longer has rows of the item. It drops the set once it has offered it to
    /// others.
    HandOver,
    /// The item was withdrawn, or a newer set has replaced this one.
    Drop,
}

impl Finder {
    pub(crate) async fn distribute_cards(self, worker: Worker) {
        let (storage, roster) = (&self.storage, &self.roster);
        // This member's holdings are in its own record, so the roster also signals when a fragment
        // is dropped.
        let (mut news, mut signed, mut indexed, mut pushed) = (
            roster.changed.subscribe(),
            storage.ledger.changed.subscribe(),
            self.index.changed().subscribe(),
            self.pushed.subscribe(),
        );
        let (mut running, mut queue) = (JoinSet::new(), Vec::new());
        let (mut not_before, mut stale) = (Instant::now(), true);
        loop {
            while running.len() < AT_ONCE
                && let Some(set) = queue.pop()
            {
                runtime::spawn_in(&mut running, self.clone().distribute_and_prune(set));
            }
            worker.doing(if running.is_empty() { "idle" } else { "sending cards" });
            let round = self.config.borrow().estimate_interval;
            tokio::select! {
                Some(_) = running.join_next() => {}
                () = news.notified(), if !stale => stale = true,
                () = signed.notified(), if !stale => stale = true,
                () = indexed.notified(), if !stale => stale = true,
                () = pushed.notified(), if !stale => stale = true,
                () = runtime::sleep(round), if !stale => stale = true,
                () = runtime::sleep_until(not_before), if stale => {
                    let (finder, began) = (self.clone(), Instant::now());
                    let listed = blocking(move || finder.round()).await;
                    let listed = listed.inspect_err(|error| worker.failed(error));
                    (queue, stale) = (listed.unwrap_or_default(), false);
                    not_before = next_pass(began);
                }
            }
        }
    }

    /// Drops the card sets that are withdrawn or replaced, and lists those that this member should
    /// distribute.
    fn round(&self) -> Result<Vec<CardSetId>> {
        let (sets, mut unwanted, mut due) = (self.index.sets(), Vec::new(), Vec::new());
        let view = std::cell::LazyCell::new(|| self.locator.view());
        self.offers.lock().retain(|_, offers| {
            let now = Instant::now();
            Arc::strong_count(offers) > 1
                || offers.try_lock().is_ok_and(|offers| offers.values().any(|offer| offer.1 > now))
        });
        for (set, replaced) in sets {
            let offers = self.offers.lock().get(&set.id).cloned().unwrap_or_default();
            let retention = if replaced { Retention::Drop } else { self.retention(set.id)? };
            match (retention, offers.try_lock()) {
                (Retention::Drop, _) => unwanted.push(set.id),
                (Retention::HandOver, _) if !set.complete => unwanted.push(set.id),
                (Retention::HandOver, Ok(_)) => due.push(set.id),
                (Retention::Keep, Ok(offers)) if set.complete => {
                    let (sources, target) = self.sources(&view, set.id, &offers);
                    let needy = self.is_distributor(&view, set.id, &sources)
                        && !keepers::choose(&view.community, target, sources).is_empty();
                    due.extend(needy.then_some(set.id));
                }
                _ => {}
            }
        }
        let removed = if unwanted.is_empty() { Ok(()) } else { self.index.remove(&unwanted) };
        let tidied = self.index.tidy();
        self.advertise();
        removed.and(tidied).map(|()| due)
    }

    /// Whether the publisher still wants the item found. The call does not block.
    pub(super) fn is_in_force(&self, set: CardSetId) -> bool {
        self.storage.ledger.entry(set.root, set.publisher).is_some_and(|entry| entry.is_root)
    }

    fn retention(&self, set: CardSetId) -> Result<Retention> {
        let (storage, is_own) = (&self.storage, set.publisher == self.roster.me());
        let in_force = self.is_in_force(set);
        // A contract is forgotten with its fragment, but a withdrawal is kept. So a contract that
        // is known and not in force was withdrawn, and an unknown one means only that the rows have
        // gone.
        if !in_force && (is_own || storage.ledger.contract(set.root, set.publisher)?.is_some()) {
            return Ok(Retention::Drop);
        }
        let has_room = || storage.store.used() <= self.quota.get();
        let is_here =
            storage.store.width(set.root) > 0 || storage.hoard.claims(set.root) && has_room();
        Ok(if is_own || in_force && is_here { Retention::Keep } else { Retention::HandOver })
    }

    /// The item's hoarders and holders, in an order that all members agree on, and its target.
    fn sources(
        &self,
        view: &View,
        set: CardSetId,
        offers: &Offers,
    ) -> (Vec<Source>, nines_policy::Nines) {
        let (placement, probe, now) = (view.placement(set.root), set.probe(), Instant::now());
        let hoarders = placement.hoarders.iter().map(|&member| (member, DATA_ROWS));
        let holders = placement.holders.iter().map(|&(member, width)| (member, width.get()));
        let source = |(member, rows): (usize, usize)| {
            let peer = &view.peers[member];
            let took = offers.get(&peer.id).filter(|offer| offer.1 > now).map(|offer| offer.0);
            (peer.id != set.publisher).then(|| Source {
                member,
                rows,
                online: peer.is_online(),
                keeps: member == view.me || took == Some(true) || probe.is_in(&peer.words),
                refuses: took == Some(false),
            })
        };
        let mut sources: Vec<_> = hoarders.chain(holders).filter_map(source).collect();
        sources.sort_by_key(|source| rank(view.peers[source.member].id, set.root));
        let entry = self.storage.ledger.entry(set.root, set.publisher);
        (sources, view.target(entry.and_then(|entry| entry.target)))
    }

    /// Whether this member is the one to distribute a card set. That is its publisher, if that is
    /// online and has the set, and otherwise the first keeper that is online.
    fn is_distributor(&self, view: &View, set: CardSetId, sources: &[Source]) -> bool {
        let publisher = view.index(set.publisher).filter(|&publisher| {
            let peer = &view.peers[publisher];
            publisher == view.me || peer.is_online() && set.probe().is_in(&peer.words)
        });
        let first = sources.iter().find(|source| source.keeps && source.online);
        publisher.or(first.map(|source| source.member)) == Some(view.me)
    }

    /// Distributes a card set, and then drops it unless this member should keep it.
    async fn distribute_and_prune(self, set: CardSetId) {
        self.distribute(set).await;
        let left = blocking(move || match self.retention(set)? {
            Retention::Keep => Ok(()),
            Retention::HandOver | Retention::Drop => self.index.remove(&[set]),
        });
        if let Err(error) = left.await {
            tracing::debug!("dropping cards: {error}");
        }
    }

    /// Offers a card set until enough holders keep it, or none is left to ask. Returns its keepers.
    async fn distribute(&self, set: CardSetId) -> Vec<MemberId> {
        let offers = self.offers.lock().entry(set).or_default().clone();
        let (mut offers, mut asked) = (offers.lock().await, Vec::new());
        loop {
            let (finder, known) = (self.clone(), offers.clone());
            let (keepers, mut chosen) = blocking(move || finder.plan(set, &known)).await;
            chosen.retain(|member| !asked.contains(member));
            if chosen.is_empty() {
                return keepers;
            }
            let offer = async |&member: &MemberId| {
                let offered = self.offer(member, set).await;
                let took = offered.inspect_err(|error| tracing::debug!("cards: {error}")).is_ok();
                let round = self.config.borrow().estimate_interval;
                // A refusal counts for a round. An unreachable member is skipped anyway while it is
                // offline, and may be asked as soon as it is back.
                let valid_for = match took {
                    true => FILTER_LAG,
                    false if self.roster.is_online(member) => round,
                    false => Duration::ZERO,
                };
                (member, (took, Instant::now() + valid_for))
            };
            let outcomes = join_all(chosen.iter().map(offer)).await;
            offers.extend(outcomes);
            asked.extend(chosen);
        }
    }

    /// A card set's keepers, and the members to offer it to.
    fn plan(&self, set: CardSetId, offers: &Offers) -> (Vec<MemberId>, Vec<MemberId>) {
        let view = self.locator.view();
        let (mut sources, target) = self.sources(&view, set, offers);
        let keeps_own = self.retention(set).is_ok_and(|retention| retention == Retention::Keep);
        sources.retain(|source| keeps_own || source.member != view.me);
        let id = |member: usize| view.peers[member].id;
        let keepers = sources.iter().filter(|source| source.keeps).map(|source| id(source.member));
        let keepers = keepers.collect();
        (keepers, keepers::choose(&view.community, target, sources).into_iter().map(id).collect())
    }

    /// Waits until the members that are online can find an item that this member published, even if
    /// this member then goes offline. `progress` is told how many of the item's bytes are indexed.
    pub(crate) async fn make_findable(
        &self,
        root: BlobId,
        progress: impl Fn(u64) -> Result<()>,
    ) -> Result<()> {
        if let Some(set) = self.indexed(root, progress).await? {
            self.advertise();
            let keepers = self.distribute(set).await;
            self.send_hints(set, keepers).await;
        }
        Ok(())
    }

    /// Before this member leaves the community, distributes the card sets of the items that it no
    /// longer has rows of.
    pub(crate) async fn hand_over(&self) {
        let finder = self.clone();
        let due = blocking(move || {
            let complete = finder.index.sets().into_iter().filter(|(set, _)| set.complete);
            let is_handed_over =
                |set: &CardSetId| matches!(finder.retention(*set), Ok(Retention::HandOver));
            complete.map(|(set, _)| set.id).filter(is_handed_over).collect::<Vec<_>>()
        });
        stream::iter(due.await)
            .for_each_concurrent(AT_ONCE, |set| self.clone().distribute_and_prune(set))
            .await;
    }
}

/// A member's place in the order of an item's sources. Both ids are random, so each item has an
/// order of its own, and no member is first for all of them.
fn rank(member: MemberId, root: BlobId) -> [u8; 8] {
    std::array::from_fn(|i| member.as_bytes()[i] ^ root.as_bytes()[i])
}
