//! Keeps this member's holders in agreement with it about its contracts.
//!
//! Comparing lists now and then mends whatever an announcement missed, in both directions, and is how
//! a lost catalog comes back.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::stream::{self, StreamExt};
use nines_codec::BlobId;
use nines_gossip::{Identity, MemberId};
use nines_index::BlobProbe;
use tokio::sync::watch;

use crate::catalog::Catalog;
use crate::catalog::hearing::Other;
use crate::directory::{Found, Grades, Locator};
use crate::error::{Error, Fault, Refusal, Result};
use crate::home::config::Config;
use crate::net::Net;
use crate::proto::contract::Contract;
use crate::proto::wire::{Holding, Request, WITHDRAWN_PAGE_LEN};
use crate::roster::{Peer, Roster};
use crate::runtime::{self, Instant, Worker, blocking};
use crate::storage::Storage;
use crate::storage::db::Flush;
use crate::storage::ledger::LedgerEntry;

/// Rounds of `estimate-interval` between two comparisons with one holder: a day, by default.
const ROUNDS_APART: u32 = 144;
/// How long after the start all are compared with once more. A push that a crash cut off may have
/// been complete, and its holder still storing it.
const SETTLING_TIME: Duration = Duration::from_secs(20);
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
        self.discount_owed().await.unwrap_or_else(|error| worker.failed(error));
        let (mut news, mut compared) =
            (self.roster.changed.subscribe(), BTreeMap::<MemberId, Instant>::new());
        let mut started = Some(Instant::now());
        loop {
            let (peers, round) = (self.others(), config.borrow().estimate_interval);
            if started.take_if(|started| started.elapsed() > SETTLING_TIME).is_some() {
                compared.clear();
            }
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
            self.end_round(heard).await.unwrap_or_else(|error| worker.failed(error));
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

    /// Compares lists with everyone who is online, and so learns of every head that they hold.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let peers = self.others();
        let heard =
            self.compare_all(peers.iter().filter(|peer| peer.is_online()).cloned().collect()).await;
        self.end_round(heard).await
    }

    /// Gives the members whose lists now agree with this one's.
    async fn compare_all(&self, peers: Vec<Peer>) -> Vec<MemberId> {
        let compare = |peer: Peer| {
            let this = self.clone();
            async move {
                let result = this.compare_fully(&peer).await;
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

    async fn end_round(&self, heard: Vec<MemberId>) -> Result<()> {
        let this = self.clone();
        blocking(move || {
            this.inherit_here()?;
            let Self { locator, roster, catalog, .. } = this;
            let view = catalog.is_in_doubt().then(|| locator.view());
            let counts = |id| {
                view.as_ref().is_none_or(|it| it.index(id).is_none_or(|at| it.community.counts(at)))
            };
            let mut others = Vec::from_iter(roster.charter().members());
            others
                .retain(|&id| id != roster.me() && !roster.read(|gossip| gossip.is_forgotten(id)));
            let other = |id| Other { id, name: roster.name(id), counts: counts(id) };
            catalog.note_heard(heard, others.into_iter().map(other).collect())
        })
        .await
    }

    async fn compare_fully(&self, peer: &Peer) -> Result<()> {
        self.pay(peer.id).await?;
        for old in self.catalog.predecessors() {
            self.inherit(peer.id, old.identity()).await?;
        }
        self.compare(peer).await?;
        if self.storage.ledger.has_any(self.roster.me()) {
            self.revive(peer.id).await
        } else {
            Ok(())
        }
    }

    async fn compare(&self, peer: &Peer) -> Result<()> {
        let (Self { catalog, storage, .. }, holder, filter) =
            (self.clone(), peer.id, peer.holdings.clone());
        let is_large = self.roster.charter().members().nth(SMALL_COMMUNITY).is_some();
        let expected = blocking(move || {
            let (ledger, me) = (&storage.ledger, storage.me.id());
            let receipted: BTreeSet<_> = ledger.receipted(holder)?.into_iter().collect();
            let claims = |blob: BlobId| filter.claim(&BlobProbe::new(blob.as_bytes())).is_some();
            let mut expected = ledger.entries_of(me, None, usize::MAX);
            expected.retain(|entry| receipted.contains(&entry.blob.id) || claims(entry.blob.id));
            let strangers = expected.is_empty()
                && receipted.is_empty()
                && !ledger.withdrawn(me)?.into_iter().any(claims);
            // In a large community most members hold nothing of this one's.
            let skip = strangers && is_large && !catalog.is_in_doubt();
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
            storage.ledger.contracts(unseen.into_iter().map(|blob| (blob, storage.me.id())))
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
        self.catalog.changed.notify();
        let mut newer = Vec::new();
        for contract in theirs {
            newer.extend(
                ledger
                    .contract(contract.blob.id, me)?
                    .filter(|mine| mine.sequence > contract.sequence),
            );
        }
        let receipts = page.into_iter().map(|(blob, found)| {
            self.locator.saw(blob, holder, found.claim());
            (blob, ledger.entry(blob, me).and(found.claim()).map(|_| found.holding.receipt))
        });
        ledger.file_receipts(holder, &receipts.collect::<Vec<_>>())?;
        Ok(newer)
    }

    /// Has a holder take up again the rows that it has set aside, and that this member wants.
    async fn revive(&self, holder: MemberId) -> Result<()> {
        let (me, mut after) = (self.roster.me(), None);
        for _ in 0..MAX_PAGES {
            let page: Vec<BlobId> = match self.net.ask(holder, &Request::Withdrawn { after }).await
            {
                Err(Fault::Refused(Refusal::Unknown)) => Vec::new(),
                page => page.map_err(self.locator.blame(holder))?,
            };
            for &blob in page.iter().filter(|&&blob| self.catalog.is_signed(blob)) {
                let Ok(found) = self.locator.ask(holder, blob).await else { continue };
                if found.holding.contracts.iter().any(|contract| contract.publisher == me) {
                    let this = self.clone();
                    let newer = blocking(move || this.take_in(holder, [(blob, found)].into()));
                    self.notify(holder, &newer.await?).await?;
                }
            }
            if page.len() < WITHDRAWN_PAGE_LEN {
                break;
            }
            after = page.last().copied();
        }
        Ok(())
    }

    /// Makes the contracts that a holder has of a predecessor this member's own. The old ones end
    /// once this member's own phrase would find all of that.
    async fn inherit(&self, holder: MemberId, old: Identity) -> Result<()> {
        let (publisher, mut after) = (old.id(), None);
        for _ in 0..MAX_PAGES {
            let page: Vec<Holding> =
                match self.net.ask(holder, &Request::ContractsOf { publisher, after }).await {
                    Err(Fault::Refused(Refusal::Unknown)) => Vec::new(),
                    page => page.map_err(self.locator.blame(holder))?,
                };
            let mut theirs = Vec::from_iter(page.into_iter().flat_map(|holding| holding.contracts));
            theirs.retain(|it| it.publisher == publisher && Some(it.blob.id) > after);
            let Some(last) = theirs.iter().map(|it| it.blob.id).max() else { break };
            after = Some(last);
            let (this, old) = (self.clone(), old.clone());
            self.notify(holder, &blocking(move || this.take_over(&old, &theirs)).await?).await?;
        }
        Ok(())
    }

    /// The same for the rows that this member has itself been given under such contracts.
    fn inherit_here(&self) -> Result<()> {
        let ledger = &self.storage.ledger;
        for old in self.catalog.predecessors().iter().map(|secret| secret.identity()) {
            let entries = ledger.entries_of(old.id(), None, usize::MAX);
            let theirs = ledger.contracts(entries.iter().map(|it| (it.blob.id, old.id())))?;
            if !theirs.is_empty() {
                self.storage.apply_contracts(self.take_over(&old, &theirs)?)?;
            }
        }
        Ok(())
    }

    /// Gives this member's words on a predecessor's blobs, and that one's withdrawals.
    fn take_over(&self, old: &Identity, theirs: &[Contract]) -> Result<Vec<Contract>> {
        let Storage { ledger, hoard, me, .. } = &self.storage;
        let copy = |it: &Contract| Contract::sign(me, it.blob, it.sequence, it.terms.clone());
        ledger.record(&Vec::from_iter(theirs.iter().map(copy)), Flush::Now)?;
        self.catalog.changed.notify();
        let (view, mut words) = (self.locator.view(), Vec::new());
        let grades = Grades::new(&view, hoard);
        let has_succeeded = self.catalog.has_succeeded(&|blob| grades.of(blob));
        for contract in theirs {
            words.extend(ledger.contract(contract.blob.id, me.id())?);
            let ended =
                Contract::sign(old, contract.blob, contract.sequence.saturating_add(1), None);
            words.extend(has_succeeded.then_some(ended));
        }
        Ok(words)
    }
}
