//! Checks other members' claims: their uptime by watching, and their holdings by spot checks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use nines_codec::{BlobId, Layout};
use nines_gossip::MemberId;
use nines_policy::hour_of_week;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::sync::watch;

use super::spot_check::{Finding, spot_check};
use crate::directory::Locator;
use crate::error::Result;
use crate::fetch::{Download, Fetcher};
use crate::home::config::Config;
use crate::net::Net;
use crate::proto::wire::Request;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Worker, blocking};
use crate::storage::Storage;
use crate::storage::db::Db;

/// In the database: what has been seen of each member.
const WATCHES: &str = "watches";
/// Hoarded blobs whose holders are looked over in each gossip round for claims without a receipt.
const SAMPLE: usize = 8;
/// Rounds of `estimate-interval` between checks that need a stripe from others: a day, by default.
const ROUNDS_PER_COSTLY_CHECK: u32 = 144;
/// How long an honest member may go on claiming a blob that it has dropped.
const RETRACTION_TIME: Duration = Duration::from_secs(3);
/// How long a holder has to mend a stripe that is wrong, as it may have been pushed or have rotted.
const MENDING_TIME: Duration = Duration::from_secs(20);

/// A member is excused one unbacked claim for this many blobs here, up to a few.
const BLOBS_PER_EXCUSE: usize = 200;
const MAX_EXCUSED: usize = 3;

#[derive(Clone)]
pub(crate) struct Auditor {
    locator: Locator,
    roster: Roster,
    storage: Storage,
    net: Net,
    fetcher: Fetcher,
    db: Db,
    /// Claims that a member could not back when it was asked, to be asked about again.
    unbacked: BTreeMap<(BlobId, MemberId), Instant>,
    /// Likewise those with a wrong stripe.
    mending: BTreeMap<(BlobId, MemberId), (u64, Instant)>,
}

impl Auditor {
    pub(crate) fn open(
        (locator, roster, storage, net): (Locator, Roster, Storage, Net),
        db: Db,
    ) -> Result<Self> {
        *locator.watches.lock() = db.get(WATCHES)?.unwrap_or_default();
        let fetcher = Fetcher::new(locator.clone(), roster.clone(), storage.clone(), net.clone());
        let (unbacked, mending) = Default::default();
        Ok(Self { locator, roster, storage, net, fetcher, db, unbacked, mending })
    }

    pub(crate) async fn run(mut self, mut config: watch::Receiver<Config>, worker: Worker) {
        let (mut last_round, mut rounds) = (Instant::now(), 0);
        loop {
            worker.idle();
            let Config { gossip_interval, estimate_interval, .. } = *config.borrow();
            if runtime::timeout(gossip_interval, config.changed()).await.is_ok() {
                continue;
            }
            worker.doing("checking members");
            self.observe();
            let routine = last_round.elapsed() >= estimate_interval;
            if routine {
                (last_round, rounds) = (Instant::now(), (rounds + 1) % ROUNDS_PER_COSTLY_CHECK);
                let (db, watches) = (self.db.clone(), self.locator.watches.lock().clone());
                let _ = blocking(move || db.set(WATCHES, &watches)).await;
            }
            if let Err(error) = self.check_some(routine, routine && rounds == 0).await {
                worker.held_up(error);
            }
        }
    }

    fn observe(&self) {
        let (peers, hour) = (self.roster.peers(), hour_of_week(runtime::unix_millis() / 1000));
        // A node that hears from nobody learns nothing about the others, since it may be the one cut off.
        if peers.iter().filter(|peer| peer.is_online()).count() < 2 {
            return;
        }
        let mut watches = self.locator.watches.lock();
        for peer in peers.iter().filter(|peer| peer.id != self.roster.me()) {
            watches
                .entry(peer.id)
                .or_default()
                .observe(peer.record.profile.at(hour), peer.is_online());
        }
    }

    /// Checks the claims that are in doubt, and in a `routine` round one more at random.
    async fn check_some(&mut self, routine: bool, costly: bool) -> Result<()> {
        let (locator, storage) = (self.locator.clone(), self.storage.clone());
        let mut claims = blocking(move || choose(&locator, &storage, routine, costly)).await?;
        claims.extend(
            self.unbacked
                .iter()
                .filter(|(_, since)| since.elapsed() >= RETRACTION_TIME)
                .map(|(&claim, _)| claim)
                .take(SAMPLE),
        );
        claims.extend(self.mending.keys());
        claims.retain(|claim| {
            self.mending.get(claim).is_none_or(|it| it.1.elapsed() >= MENDING_TIME)
        });
        for (blob, member) in claims {
            let since = self.unbacked.remove(&(blob, member));
            let was_wrong = self.mending.remove(&(blob, member)).map(|(stripe, _)| stripe);
            let filter = self.roster.holdings(member).unwrap_or_default();
            if filter.claim(&nines_index::BlobProbe::new(blob.as_bytes())).is_none() {
                continue;
            }
            let download = Download::open(&self.fetcher, blob).await?;
            let stripes = 0..Layout::new(download.blob().size).stripes();
            let stripe = was_wrong.or_else(|| stripes.choose(&mut runtime::rng())).unwrap_or(0);
            let mut finding =
                spot_check(&self.locator, &self.net, &download, stripe, &[member]).await?[0];
            // One that is there and will not be checked fares as one that is wrong.
            if finding == Finding::Unanswered
                && self.net.ask::<()>(member, &Request::Ping).await.is_ok()
            {
                finding = Finding::Wrong;
            }
            let lied = finding == Finding::Wrong && was_wrong.is_some()
                || finding == Finding::Absent
                    && !self.may_be_chance(member)
                    && since.is_some_and(|since| since.elapsed() >= RETRACTION_TIME);
            if lied || finding == Finding::Sound {
                self.locator.watches.lock().entry(member).or_default().checked(!lied);
            }
            match finding {
                Finding::Sound => self.collect_receipt(blob, member).await?,
                Finding::Absent => {
                    let pending = since.filter(|since| since.elapsed() < RETRACTION_TIME);
                    self.unbacked.insert((blob, member), pending.unwrap_or_else(Instant::now));
                }
                Finding::Wrong => _ = self.mending.insert((blob, member), (stripe, Instant::now())),
                Finding::Unanswered => {}
            }
            if lied {
                tracing::warn!("{:?} failed a spot check of {blob}", self.roster.name(member));
                self.roster.changed.notify();
            }
        }
        Ok(())
    }

    /// A filter errs about once in a million blobs, and then it errs each time that it is asked.
    /// So among many blobs a few unbacked claims only cease to count, and make nobody a liar.
    fn may_be_chance(&self, member: MemberId) -> bool {
        let others = self.unbacked.keys().filter(|(_, claimant)| *claimant == member).count();
        others < MAX_EXCUSED.min(self.storage.ledger.count() / BLOBS_PER_EXCUSE)
    }

    async fn collect_receipt(&self, blob: BlobId, member: MemberId) -> Result<()> {
        let found = self.locator.ask(member, blob).await.map_err(self.locator.blame(member))?;
        let ledger = self.storage.ledger.clone();
        blocking(move || ledger.file_receipts(member, &[(blob, Some(found.holding.receipt))])).await
    }
}

/// Picks claims to check. A `costly` one is about a blob that this member does not have whole.
fn choose(
    locator: &Locator,
    storage: &Storage,
    routine: bool,
    costly: bool,
) -> Result<BTreeSet<(BlobId, MemberId)>> {
    let rng = &mut runtime::rng();
    let blobs: Vec<_> = match costly {
        true => storage.ledger.blobs().choose(rng).into_iter().copied().collect(),
        false => storage.hoard.copies().iter().map(|&(blob, _)| blob).choose_multiple(rng, SAMPLE),
    };
    let (view, mut claims, mut chosen) = (locator.view(), Vec::new(), BTreeSet::new());
    for blob in blobs.into_iter().filter(|&blob| storage.ledger.is_wanted(blob)) {
        let receipts = storage.ledger.receipts(blob)?;
        for peer in view
            .members_of(&view.placement(blob))
            .filter(|peer| peer.is_online() && peer.id != storage.me.id())
        {
            claims.push((blob, peer.id));
            if !costly
                && chosen.len() < SAMPLE
                && !receipts.iter().any(|receipt| receipt.signer() == peer.id)
            {
                chosen.insert((blob, peer.id));
            }
        }
    }
    chosen.extend(claims.choose(rng).filter(|_| routine));
    Ok(chosen)
}
