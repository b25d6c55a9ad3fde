//! What the community has published for all, and what it has withdrawn.
//!
//! Every holder of an item's root keeps its contract, whose label describes it. So the members that
//! are online can list it all between them, and nothing of it is gossiped.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use nines_codec::{BlobId, BlobRef};
use nines_gossip::{MemberId, Signed};
use parking_lot::Mutex;

use super::{Locator, View};
use crate::error::Result;
use crate::net::stream::MAX_MESSAGE_LEN;
use crate::proto::contract::{About, Contract, Statement};
use crate::proto::link::Link;
use crate::proto::wire::{ROOTS_PAGE_LEN, Request, Roots};
use crate::runtime::{self, Instant, blocking};
use crate::storage::ledger::Ledger;

/// Items in one listing: the newest, in about 40 MiB.
const MAX_LISTED: usize = 100_000;
const ASKED_AT_ONCE: usize = 32;
/// How long the members have to answer. Once one has, the others have this many times as long as
/// it took, and at least [`LEAST_TIME`], since what one keeps others keep too.
const MOST_TIME: Duration = Duration::from_secs(20);
const SLOW_FACTOR: u32 = 3;
const LEAST_TIME: Duration = Duration::from_millis(600);
/// How long the members have for a question that only improves a message.
const ASIDE_TIME: Duration = Duration::from_secs(1);

/// One member's public file or folder.
pub(crate) struct Publication {
    pub(crate) link: Link,
    pub(crate) root: BlobRef,
    pub(crate) publisher: MemberId,
    pub(crate) about: About,
}

impl Publication {
    fn of(publisher: MemberId, statement: &Statement) -> Option<Self> {
        let (form, about) = statement.terms.as_ref()?.label.public()?;
        let link = Link { form, root: statement.blob.id };
        let about = About { tags: Vec::new(), ..about.clone() };
        Some(Self { link, root: statement.blob, publisher, about })
    }
}

/// This member's answer to [`Request::Published`].
pub(crate) fn page(
    ledger: &Ledger,
    publisher: Option<MemberId>,
    (before, most): (Option<(u64, BlobId)>, usize),
) -> Result<Roots> {
    let mut entries = ledger.roots();
    entries.retain(|it| publisher.is_none_or(|publisher| it.publisher == publisher));
    entries.retain(|it| before.is_none_or(|before| (it.sequence, it.blob.id) < before));
    entries.sort_unstable_by_key(|it| Reverse((it.sequence, it.blob.id)));
    let (mut roots, mut len) = (Roots::default(), 0);
    for entry in entries {
        let signed = ledger.signed(entry.blob.id, entry.publisher)?;
        let is_public = |it: &Signed<Statement>| {
            it.peek().is_ok_and(|it| it.terms.is_some_and(|it| it.label.public().is_some()))
        };
        let Some(signed) = signed.filter(is_public) else { continue };
        len += signed.bytes().len();
        roots.contracts.push(signed);
        if roots.contracts.len() >= most.min(ROOTS_PAGE_LEN) || len > MAX_MESSAGE_LEN / 2 {
            return Ok(Roots { next: Some((entry.sequence, entry.blob.id)), ..roots });
        }
    }
    Ok(roots)
}

/// The newest `limit` of all that the members have listed so far.
#[derive(Default)]
struct Newest {
    limit: usize,
    by_item: BTreeMap<(BlobId, MemberId), (u64, Publication)>,
    order: BTreeSet<(u64, (BlobId, MemberId))>,
}

impl Newest {
    /// Most contracts come from many members, so only one that is news has its signature checked.
    fn take(&mut self, signed: &Signed<Statement>, locator: &Locator) -> Option<()> {
        let (publisher, statement) = (signed.signer(), signed.peek().ok()?);
        let (key, sequence) = ((statement.blob.id, publisher), statement.sequence);
        let known = self.by_item.get(&key).map(|(sequence, _)| *sequence);
        let is_late = self.order.len() >= self.limit && self.order.first() > Some(&(sequence, key));
        (known < Some(sequence) && !is_late && locator.roster.keeps_for(publisher)).then_some(())?;
        let own = locator.storage.ledger.signed(key.0, publisher).ok().flatten();
        if own.as_ref().is_none_or(|own| own.bytes() != signed.bytes()) {
            let is_outdated =
                own.is_some_and(|it| it.peek().is_ok_and(|it| it.sequence > sequence));
            (!is_outdated && signed.open().is_ok()).then_some(())?;
        }
        self.by_item.insert(key, (sequence, Publication::of(publisher, &statement)?));
        known.map(|old| self.order.remove(&(old, key)));
        self.order.insert((sequence, key));
        if self.order.len() > self.limit {
            self.by_item.remove(&self.order.pop_first()?.1);
        }
        Some(())
    }
}

impl Locator {
    fn others_online(&self) -> Vec<MemberId> {
        let peers = self.roster.peers().into_iter().filter(|peer| peer.is_online());
        peers.map(|peer| peer.id).filter(|&member| member != self.roster.me()).collect()
    }

    /// The newest `limit` items of one member or of all, the newest first.
    pub(crate) async fn published(&self, by: Option<MemberId>, limit: usize) -> Vec<Publication> {
        let newest = Newest { limit: limit.min(MAX_LISTED), ..Newest::default() };
        let (newest, began) = (Arc::new(Mutex::new(newest)), Instant::now());
        let read = |member| runtime::spawn(self.clone().read_published(member, by, newest.clone()));
        let own = read(self.roster.me());
        let mut reading =
            stream::iter(self.others_online()).map(read).buffer_unordered(ASKED_AT_ONCE);
        let mut deadline = began + MOST_TIME;
        while let Ok(Some(read)) = runtime::timeout_at(deadline, reading.next()).await {
            if read.is_ok_and(|read| read.is_some()) {
                let patience = LEAST_TIME.max(SLOW_FACTOR * began.elapsed());
                deadline = (Instant::now() + patience).min(began + MOST_TIME);
            }
        }
        own.await.ok();
        // With a limit of 0 it takes no more, and those who still read stop.
        let newest = std::mem::take(&mut *newest.lock());
        let all = newest.order.iter().rev().map(|(_, key)| key);
        let mut by_item = newest.by_item;
        let mut all = Vec::from_iter(all.filter_map(|key| Some(by_item.remove(key)?.1)));
        all.sort_by_key(|it| Reverse(it.about.time));
        all
    }

    /// `None` if the member did not list all that was wanted of it.
    async fn read_published(
        self,
        member: MemberId,
        publisher: Option<MemberId>,
        newest: Arc<Mutex<Newest>>,
    ) -> Option<()> {
        let (mut before, mut count) = (None, 0);
        loop {
            let most = newest.lock().limit.saturating_sub(count).min(ROOTS_PAGE_LEN);
            let Roots { contracts, next } = if most == 0 {
                return Some(());
            } else if member == self.roster.me() {
                let ledger = self.storage.ledger.clone();
                blocking(move || page(&ledger, publisher, (before, most))).await.ok()?
            } else {
                let request = Request::Published { publisher, before, most: most as u16 };
                self.net.ask(member, &request).await.ok()?
            };
            count = if next.is_some() { count + contracts.len().max(1) } else { MAX_LISTED };
            let (locator, newest) = (self.clone(), newest.clone());
            let is_asked_for = move |it: &&Signed<_>| publisher.is_none_or(|by| it.signer() == by);
            blocking(move || {
                for signed in contracts.iter().filter(is_asked_for) {
                    newest.lock().take(signed, &locator);
                }
            })
            .await;
            before = next;
        }
    }

    /// Who published an item for all, and when. Its holders are asked only if `may_ask`.
    pub(crate) async fn publication(
        &self,
        view: &View,
        root: BlobId,
        may_ask: bool,
    ) -> Option<Publication> {
        let first = |contracts: Vec<Contract>| {
            let statement = |it: Contract| {
                let Contract { publisher, blob, sequence, terms, .. } = it;
                Publication::of(publisher, &Statement { blob, sequence, terms })
            };
            contracts.into_iter().filter_map(statement).min_by_key(|it| it.about.time)
        };
        let ledger = self.storage.ledger.clone();
        let own = blocking(move || ledger.last_words(root)).await.ok().and_then(first);
        if own.is_some() || !may_ask {
            return own;
        }
        let holders = view.members_of(&view.placement(root)).filter(|peer| peer.is_online());
        let answers = self.ask_all(holders.map(|peer| peer.id).take(3).collect(), root);
        let found = answers
            .filter_map(|(_, found)| ready(found.ok().and_then(|it| first(it.holding.contracts))));
        runtime::timeout(ASIDE_TIME, std::pin::pin!(found).next()).await.ok()?
    }

    /// Who has withdrawn a blob, if the members that are online know of nobody who still wants it.
    pub(crate) async fn withdrawer(&self, blob: BlobId) -> Option<MemberId> {
        let ledger = self.storage.ledger.clone();
        let mut words = blocking(move || ledger.last_words(blob)).await.ok()?;
        let request = &Request::LastWords { blob };
        let ask = |member| self.net.ask::<Vec<Contract>>(member, request);
        let mut answers =
            stream::iter(self.others_online()).map(ask).buffer_unordered(ASKED_AT_ONCE);
        let deadline = Instant::now() + ASIDE_TIME;
        while let Ok(Some(answer)) = runtime::timeout_at(deadline, answers.next()).await {
            words.extend(answer.into_iter().flatten().filter(|word| word.blob.id == blob));
        }
        words.sort_by_key(|word| (word.publisher, Reverse(word.sequence)));
        words.dedup_by_key(|word| word.publisher);
        words.iter().all(|word| word.terms.is_none()).then_some(words.first()?.publisher)
    }
}
