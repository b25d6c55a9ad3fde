//! The dealer: has enough holders keep each deck that is here, and drops the decks that are over.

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

/// Decks being dealt at a time.
const AT_ONCE: usize = 8;
/// How long a member that took a deck counts as a keeper while its filter does not say so.
const FILTER_LAG: Duration = Duration::from_secs(20);

/// For each deck, what came of the latest offers. One who deals it holds its lock.
pub(super) type Deals = Arc<Mutex<BTreeMap<CardSetId, Arc<tokio::sync::Mutex<Offers>>>>>;

/// Whether each member took the deck, and until when that stands.
type Offers = BTreeMap<MemberId, (bool, Instant)>;

/// Whether a deck has a reason to be here.
#[derive(Clone, Copy, PartialEq)]
enum Tenure {
    Stays,
    /// The item's rows have gone from here. The deck follows, once others have it.
    Leaves,
    /// It is withdrawn or replaced.
    Over,
}

impl Finder {
    pub(crate) async fn distribute_cards(self, worker: Worker) {
        let (storage, roster) = (&self.storage, &self.roster);
        // What this member holds is in its record, so the roster also fires when a fragment goes.
        let (mut news, mut signed, mut indexed, mut pushed) = (
            roster.changed.subscribe(),
            storage.ledger.changed.subscribe(),
            self.index.changed().subscribe(),
            self.pushed.subscribe(),
        );
        let (mut dealing, mut queue) = (JoinSet::new(), Vec::new());
        let (mut not_before, mut stale) = (Instant::now(), true);
        loop {
            while dealing.len() < AT_ONCE
                && let Some(deck) = queue.pop()
            {
                runtime::spawn_in(&mut dealing, self.clone().see_to(deck));
            }
            worker.doing(if dealing.is_empty() { "idle" } else { "sending cards" });
            let round = self.config.borrow().estimate_interval;
            tokio::select! {
                Some(_) = dealing.join_next() => {}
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

    /// Drops the decks that are over, and lists those that this member should deal.
    fn round(&self) -> Result<Vec<CardSetId>> {
        let (decks, mut over, mut due) = (self.index.decks(), Vec::new(), Vec::new());
        let view = std::cell::LazyCell::new(|| self.locator.view());
        self.deals.lock().retain(|_, offers| {
            let now = Instant::now();
            Arc::strong_count(offers) > 1
                || offers.try_lock().is_ok_and(|offers| offers.values().any(|offer| offer.1 > now))
        });
        for (deck, replaced) in decks {
            let offers = self.deals.lock().get(&deck.id).cloned().unwrap_or_default();
            let tenure = if replaced { Tenure::Over } else { self.tenure(deck.id)? };
            match (tenure, offers.try_lock()) {
                (Tenure::Over, _) => over.push(deck.id),
                (Tenure::Leaves, _) if !deck.complete => over.push(deck.id),
                (Tenure::Leaves, Ok(_)) => due.push(deck.id),
                (Tenure::Stays, Ok(offers)) if deck.complete => {
                    let (sources, target) = self.sources(&view, deck.id, &offers);
                    let needy = self.has_turn(&view, deck.id, &sources)
                        && !keepers::choose(&view.community, target, sources).is_empty();
                    due.extend(needy.then_some(deck.id));
                }
                _ => {}
            }
        }
        let removed = if over.is_empty() { Ok(()) } else { self.index.remove(&over) };
        let tidied = self.index.tidy();
        self.advertise();
        removed.and(tidied).map(|()| due)
    }

    /// Whether the publisher still wants the item found. It does not block.
    pub(super) fn is_in_force(&self, deck: CardSetId) -> bool {
        self.storage.ledger.entry(deck.root, deck.publisher).is_some_and(|entry| entry.is_root)
    }

    fn tenure(&self, deck: CardSetId) -> Result<Tenure> {
        let (storage, is_own) = (&self.storage, deck.publisher == self.roster.me());
        let in_force = self.is_in_force(deck);
        // The ledger forgets a contract with its fragment, but never a withdrawal.
        if !in_force && (is_own || storage.ledger.contract(deck.root, deck.publisher)?.is_some()) {
            return Ok(Tenure::Over);
        }
        let has_room = || storage.store.used() <= self.quota.get();
        let is_here =
            storage.store.width(deck.root) > 0 || storage.hoard.claims(deck.root) && has_room();
        Ok(if is_own || in_force && is_here { Tenure::Stays } else { Tenure::Leaves })
    }

    /// The item's sources, in an order that all members agree on, and its target.
    fn sources(
        &self,
        view: &View,
        deck: CardSetId,
        offers: &Offers,
    ) -> (Vec<Source>, nines_policy::Nines) {
        let (placement, probe, now) = (view.placement(deck.root), deck.probe(), Instant::now());
        let hoarders = placement.hoarders.iter().map(|&member| (member, DATA_ROWS));
        let holders = placement.holders.iter().map(|&(member, width)| (member, width.get()));
        let source = |(member, rows): (usize, usize)| {
            let peer = &view.peers[member];
            let took = offers.get(&peer.id).filter(|offer| offer.1 > now).map(|offer| offer.0);
            (peer.id != deck.publisher).then(|| Source {
                member,
                rows,
                online: peer.is_online(),
                keeps: member == view.me || took == Some(true) || probe.is_in(&peer.words),
                refuses: took == Some(false),
            })
        };
        let mut sources: Vec<_> = hoarders.chain(holders).filter_map(source).collect();
        sources.sort_by_key(|source| rank(view.peers[source.member].id, deck.root));
        let entry = self.storage.ledger.entry(deck.root, deck.publisher);
        (sources, view.target(entry.and_then(|entry| entry.target)))
    }

    /// One member deals a deck: its publisher if that can, and otherwise the first keeper online.
    fn has_turn(&self, view: &View, deck: CardSetId, sources: &[Source]) -> bool {
        let publisher = view.index(deck.publisher).filter(|&publisher| {
            let peer = &view.peers[publisher];
            publisher == view.me || peer.is_online() && deck.probe().is_in(&peer.words)
        });
        let first = sources.iter().find(|source| source.keeps && source.online);
        publisher.or(first.map(|source| source.member)) == Some(view.me)
    }

    /// Deals a deck, and then drops it if it is leaving.
    async fn see_to(self, deck: CardSetId) {
        self.deal(deck).await;
        let left = blocking(move || match self.tenure(deck)? {
            Tenure::Stays => Ok(()),
            Tenure::Leaves | Tenure::Over => self.index.remove(&[deck]),
        });
        if let Err(error) = left.await {
            tracing::debug!("dropping cards: {error}");
        }
    }

    /// Offers a deck until enough holders keep it, or none is left to ask. Gives its keepers.
    async fn deal(&self, deck: CardSetId) -> Vec<MemberId> {
        let offers = self.deals.lock().entry(deck).or_default().clone();
        let (mut offers, mut asked) = (offers.lock().await, Vec::new());
        loop {
            let (finder, known) = (self.clone(), offers.clone());
            let (keepers, mut chosen) = blocking(move || finder.plan(deck, &known)).await;
            chosen.retain(|member| !asked.contains(member));
            if chosen.is_empty() {
                return keepers;
            }
            let offer = async |&member: &MemberId| {
                let offered = self.offer(member, deck).await;
                let took = offered.inspect_err(|error| tracing::debug!("cards: {error}")).is_ok();
                let round = self.config.borrow().estimate_interval;
                // One that cannot be reached is offline in the next view, and welcome when it is back.
                let stands = match took {
                    true => FILTER_LAG,
                    false if self.roster.is_online(member) => round,
                    false => Duration::ZERO,
                };
                (member, (took, Instant::now() + stands))
            };
            let outcomes = join_all(chosen.iter().map(offer)).await;
            offers.extend(outcomes);
            asked.extend(chosen);
        }
    }

    /// A deck's keepers, and those to offer it to.
    fn plan(&self, deck: CardSetId, offers: &Offers) -> (Vec<MemberId>, Vec<MemberId>) {
        let view = self.locator.view();
        let (mut sources, target) = self.sources(&view, deck, offers);
        let stays = self.tenure(deck).is_ok_and(|tenure| tenure == Tenure::Stays);
        sources.retain(|source| stays || source.member != view.me);
        let id = |member: usize| view.peers[member].id;
        let keepers = sources.iter().filter(|source| source.keeps).map(|source| id(source.member));
        let keepers = keepers.collect();
        (keepers, keepers::choose(&view.community, target, sources).into_iter().map(id).collect())
    }

    /// Returns once the members that are online can find an item of this one's, without it too.
    /// `progress` hears how many of its bytes are indexed.
    pub(crate) async fn make_findable(
        &self,
        root: BlobId,
        progress: impl Fn(u64) -> Result<()>,
    ) -> Result<()> {
        if let Some(deck) = self.indexed(root, progress).await? {
            self.advertise();
            let keepers = self.deal(deck).await;
            self.tip_off(deck, keepers).await;
        }
        Ok(())
    }

    /// Hands on the decks whose rows have gone from here, for a member that is about to leave.
    pub(crate) async fn hand_over(&self) {
        let finder = self.clone();
        let due = blocking(move || {
            let complete = finder.index.decks().into_iter().filter(|(deck, _)| deck.complete);
            let leaves = |deck: &CardSetId| matches!(finder.tenure(*deck), Ok(Tenure::Leaves));
            complete.map(|(deck, _)| deck.id).filter(leaves).collect::<Vec<_>>()
        });
        stream::iter(due.await)
            .for_each_concurrent(AT_ONCE, |deck| self.clone().see_to(deck))
            .await;
    }
}

/// Both are random, so each item has an order of its own.
fn rank(member: MemberId, root: BlobId) -> [u8; 8] {
    std::array::from_fn(|i| member.as_bytes()[i] ^ root.as_bytes()[i])
}
