//! Keeps this member's holders in agreement with it about its contracts.
//!
//! News goes to a holder at once, or waits for it with its synchro-peers. Comparing lists now and
//! then mends whatever that missed, in both directions, and is how a lost catalog comes back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{self, StreamExt};
use nines_codec::BlobId;
use nines_gossip::MemberId;
use nines_index::BlobProbe;
use tokio::sync::watch;

use crate::catalog::{Catalog, Item};
use crate::directory::{Found, Locator};
use crate::error::{Error, Result};
use crate::home::config::Config;
use crate::net::Net;
use crate::proto::contract::{Contract, Kind};
use crate::proto::link::Form;
use crate::proto::wire::{self, Holding, LETTER_LEN, PAGE_LEN, Request};
use crate::roster::{Peer, Roster};
use crate::runtime::{self, Instant, Worker, blocking};
use crate::storage::Storage;
use crate::storage::db::Flush;
use crate::storage::ledger::LedgerEntry;

/// Rounds of `estimate-interval` between two comparisons with one holder: a day, by default.
const ROUNDS_APART: u32 = 144;
/// Up to this many members, all are asked, whether or not they are known to hold anything.
const SMALL_COMMUNITY: usize = 64;
/// Holders compared with at a time.
const AT_ONCE: usize = 8;
/// Pages of one holder's list: ten million blobs.
const MAX_PAGES: usize = 100_000;

#[derive(Clone)]
pub(crate) struct Reconciler {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) net: Net,
    pub(crate) catalog: Catalog,
}

/// Sums up a list of one publisher's contracts, in order of blob.
pub(crate) fn digest(entries: &[LedgerEntry]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_derive_key("nines 1 contract list");
    for entry in entries {
        hasher.update(entry.blob.id.as_bytes()).update(&entry.sequence.to_le_bytes());
    }
    hasher.finalize().into()
}

impl Reconciler {
    pub(crate) async fn run(self, mut config: watch::Receiver<Config>, worker: Worker) {
        let (mut news, mut compared) =
            (self.roster.changed.subscribe(), BTreeMap::<MemberId, Instant>::new());
        loop {
            let (peers, round) = (self.others(), config.borrow().estimate_interval);
            // A member that comes back is compared with at once.
            compared.retain(|member, time| {
                time.elapsed() < round * ROUNDS_APART
                    && peers.iter().any(|peer| peer.id == *member && peer.is_online())
            });
            let due =
                peers.iter().filter(|peer| peer.is_online() && !compared.contains_key(&peer.id));
            worker.doing("comparing contracts");
            let heard = self.compare_all(due.cloned().collect()).await;
            compared.extend(heard.iter().map(|&member| (member, Instant::now())));
            self.finish_recovery(heard).await.unwrap_or_else(|error| worker.failed(error));
            worker.idle();
            runtime::sleep(Duration::from_millis(200)).await;
            tokio::select! {
                () = news.notified() => {}
                () = runtime::sleep(round) => {}
                Ok(()) = config.changed() => {}
            }
        }
    }

    fn others(&self) -> Vec<Peer> {
        let mut peers = self.roster.peers();
        peers.retain(|peer| peer.id != self.roster.me());
        peers
    }

    /// Compares lists with everyone who is online. Done before a withdrawal, it keeps a home that
    /// was restored from an old copy from taking blobs that a newer item needs.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let peers = self.others();
        let heard =
            self.compare_all(peers.iter().filter(|peer| peer.is_online()).cloned().collect()).await;
        self.finish_recovery(heard).await
    }

    /// Gives the members whose lists now agree with this one's.
    async fn compare_all(&self, peers: Vec<Peer>) -> Vec<MemberId> {
        let compare = |peer: Peer| {
            let this = self.clone();
            async move {
                let result = this.compare(&peer).await;
                result
                    .inspect_err(|error| tracing::debug!("comparing contracts: {error}"))
                    .ok()
                    .map(|()| peer.id)
            }
        };
        let heard: Vec<_> =
            stream::iter(peers).map(compare).buffer_unordered(AT_ONCE).collect().await;
        heard.into_iter().flatten().collect()
    }

    /// A safe item survives the loss of `tolerate` members, so all but that many name every one.
    async fn finish_recovery(&self, just_heard: Vec<MemberId>) -> Result<()> {
        let (catalog, roster) = (self.catalog.clone(), self.roster.clone());
        let enough = move |heard: &BTreeSet<MemberId>| {
            roster.read(|gossip| {
                let is_due = |member: &MemberId| *member != gossip.id() && !heard.contains(member);
                let unheard: Vec<_> = gossip.charter().members().filter(is_due).collect();
                let awaited = unheard.iter().filter(|&&member| !gossip.is_forgotten(member));
                unheard.is_empty()
                    || !heard.is_empty()
                        && awaited.count() <= gossip.charter().settings().tolerate.into()
                        && !unheard.iter().any(|&member| gossip.is_online(member))
            })
        };
        let withdrawals = blocking(move || {
            catalog.note_heard(just_heard, enough)?;
            catalog.sweep()
        });
        self.announce(withdrawals.await?).await;
        Ok(())
    }

    async fn compare(&self, peer: &Peer) -> Result<()> {
        let (Self { catalog, storage, .. }, holder, filter) =
            (self.clone(), peer.id, peer.holdings.clone());
        let is_large = self.roster.charter().members().nth(SMALL_COMMUNITY).is_some();
        let expected = blocking(move || {
            let (ledger, me) = (&storage.ledger, storage.me.id());
            let receipted: BTreeSet<_> = ledger.receipted(holder)?.into_iter().collect();
            let claims = |blob: BlobId| filter.claim(&BlobProbe::new(blob.as_bytes())).is_some();
            let mut expected = ledger.entries();
            expected.retain(|entry| {
                entry.publisher == me
                    && (receipted.contains(&entry.blob.id) || claims(entry.blob.id))
            });
            let strangers = expected.is_empty()
                && receipted.is_empty()
                && !ledger.withdrawn(me)?.into_iter().any(claims);
            // In a large community most members hold nothing of this one's.
            let skip = strangers && is_large && catalog.is_complete()?;
            Ok::<_, Error>((!skip).then_some((expected, receipted)))
        });
        let Some((expected, receipted)) = expected.await? else { return Ok(()) };
        let mut unseen: BTreeSet<_> =
            expected.iter().map(|entry| entry.blob.id).chain(receipted).collect();
        let (digest, mut after) = (digest(&expected), None);
        for _ in 0..MAX_PAGES {
            let page: Option<Vec<Holding>> = self
                .net
                .ask(holder, &Request::Contracts { digest, after })
                .await
                .map_err(self.locator.blame(holder))?;
            let Some(page) = page else { return Ok(()) };
            // Only what this member has signed for counts, so a holder cannot make up a list.
            let me = self.roster.me();
            let is_mine = |holding: &Holding| {
                holding.contracts.iter().any(|contract| contract.publisher == me)
            };
            let page: BTreeMap<_, _> = page
                .into_iter()
                .filter(is_mine)
                .filter_map(|holding| Found::check(holder, holding))
                .collect();
            let Some(&last) = page.keys().next_back().filter(|&&last| Some(last) > after) else {
                break;
            };
            after = Some(last);
            unseen.retain(|blob| !page.contains_key(blob));
            let this = self.clone();
            self.notify(holder, &blocking(move || this.take_in(holder, page)).await?).await?;
        }
        // It lacks these, or has them under another publisher's contract only.
        let storage = self.storage.clone();
        let missing = blocking(move || {
            storage.ledger.file_receipts(
                holder,
                &unseen.iter().map(|&blob| (blob, None)).collect::<Vec<_>>(),
            )?;
            unseen
                .into_iter()
                .filter_map(|blob| storage.ledger.contract(blob, storage.me.id()).transpose())
                .collect::<Result<Vec<_>>>()
        });
        self.notify(holder, &missing.await?).await
    }

    /// Learns from a page of a holder's list. Gives the newer words that the holder must hear.
    fn take_in(&self, holder: MemberId, page: BTreeMap<BlobId, Found>) -> Result<Vec<Contract>> {
        let (ledger, me) = (&self.storage.ledger, self.roster.me());
        let theirs = page.values().filter_map(|found| {
            found.holding.contracts.iter().find(|contract| contract.publisher == me)
        });
        let theirs: Vec<_> = theirs.cloned().collect();
        ledger.record(&theirs, Flush::Later)?;
        let mut newer = Vec::new();
        for contract in theirs {
            self.catalog.adopt(contract.blob.id)?;
            newer.extend(
                ledger
                    .contract(contract.blob.id, me)?
                    .filter(|mine| mine.sequence > contract.sequence),
            );
        }
        let receipts = page.into_iter().map(|(blob, found)| {
            self.locator.saw(blob, holder, Some(found.claim()));
            (blob, ledger.entry(blob, me).map(|_| found.holding.receipt))
        });
        ledger.file_receipts(holder, &receipts.collect::<Vec<_>>())?;
        Ok(newer)
    }

    async fn notify(&self, holder: MemberId, contracts: &[Contract]) -> Result<()> {
        for page in contracts.chunks(PAGE_LEN) {
            self.net
                .ask::<()>(holder, &Request::Notify { contracts: page.to_vec() })
                .await
                .map_err(self.locator.blame(holder))?;
        }
        Ok(())
    }

    /// Takes items off the catalog, and has their holders free the space.
    pub(crate) async fn withdraw(&self, items: Vec<Item>) -> Result<()> {
        if !items.iter().all(|item| item.about.kind == Kind::Published(Form::File)) {
            self.catch_up().await?;
        }
        let catalog = self.catalog.clone();
        self.announce(blocking(move || catalog.remove(&items)).await?).await;
        Ok(())
    }

    /// Tells those who have these blobs what this member has just signed.
    pub(crate) async fn announce(&self, contracts: Vec<Contract>) {
        if contracts.is_empty() {
            return;
        }
        let (locator, me) = (self.locator.clone(), self.roster.me());
        let by_member = blocking(move || {
            let (view, mut by_member) =
                (locator.view(), BTreeMap::<MemberId, Vec<Contract>>::new());
            for contract in contracts {
                for peer in
                    view.members_of(&view.placement(contract.blob.id)).filter(|peer| peer.id != me)
                {
                    by_member.entry(peer.id).or_default().push(contract.clone());
                }
            }
            by_member
        });
        let tell = async |(holder, contracts): (MemberId, Vec<Contract>)| {
            let told =
                self.roster.is_online(holder) && self.notify(holder, &contracts).await.is_ok();
            let this = self.clone();
            if let Err(error) = blocking(move || this.follow_up(holder, &contracts, told)).await {
                tracing::warn!("{error}");
            }
        };
        join_all(by_member.await.into_iter().map(tell)).await;
    }

    fn follow_up(&self, holder: MemberId, contracts: &[Contract], told: bool) -> Result<(), Error> {
        let (ledger, roster) = (&self.storage.ledger, &self.roster);
        let ended: Vec<_> = contracts
            .iter()
            .filter(|contract| contract.terms.is_none())
            .map(|contract| contract.blob.id)
            .collect();
        if told {
            // Its filter still shows them, and a new publish of the same bytes must not rely on that.
            ended.iter().for_each(|&blob| self.locator.saw(blob, holder, None));
            return ledger.file_receipts(
                holder,
                &ended.into_iter().map(|blob| (blob, None)).collect::<Vec<_>>(),
            );
        }
        // A letter replaces the one before, so each has all the withdrawals that may still be due.
        let (filter, receipted) =
            (roster.holdings(holder).unwrap_or_default(), ledger.receipted(holder)?);
        let receipted: BTreeSet<_> = receipted.into_iter().chain(ended).collect();
        let due = |blob: &BlobId| {
            receipted.contains(blob) || filter.claim(&BlobProbe::new(blob.as_bytes())).is_some()
        };
        let due = ledger.withdrawn(roster.me())?.into_iter().filter(due).take(LETTER_LEN);
        let withdrawals: Vec<_> = due
            .filter_map(|blob| ledger.contract(blob, roster.me()).transpose())
            .collect::<Result<_>>()?;
        if withdrawals.is_empty() {
            Ok(())
        } else {
            roster.post(holder, wire::encode(&wire::Letter::Contracts(withdrawals)))
        }
    }
}
