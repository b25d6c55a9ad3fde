//! Checks other members' claims: their uptime by watching, and their holdings by spot checks.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use nines_codec::{BlobId, Layout};
use nines_gossip::MemberId;
use nines_policy::hour_of_week;
use rand::seq::{IndexedRandom, IteratorRandom};
use tokio::sync::watch;

use crate::buffer::Buffer;
use crate::config::Config;
use crate::contract;
use crate::disk::blocking;
use crate::disk::db::Db;
use crate::error::Result;
use crate::fetch::Download;
use crate::net::stream::Fault;
use crate::segment::Segment;
use crate::survey::Survey;
use crate::wire::{Proof, Refusal, Request};

/// In the database: what has been seen of each member.
const WATCHES: &str = "watches";
/// Hoarded blobs whose holders are looked over in each gossip round for claims without a receipt.
const SAMPLE: usize = 8;
/// Rounds of `estimate-interval` between checks that need a stripe from others: a day, by default.
const ROUNDS_PER_COSTLY_CHECK: u32 = 144;
/// How long an honest member may go on claiming a blob that it has dropped.
const RETRACTION_TIME: Duration = Duration::from_secs(3);

/// A member is excused one unbacked claim for this many blobs here, up to a few.
const BLOBS_PER_EXCUSE: usize = 200;
const MAX_EXCUSED: usize = 3;

pub(crate) struct Auditor {
    survey: Survey,
    db: Db,
    /// Claims that a member could not back when it was asked, to be asked about again.
    unbacked: HashMap<(BlobId, MemberId), Instant>,
}

/// How a spot check came out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Finding {
    Sound,
    Wrong,
    /// The member says that it does not have the blob.
    Absent,
    Unanswered,
}

impl Auditor {
    pub(crate) fn open(survey: Survey, db: Db) -> Result<Self> {
        *survey.watches.lock() = db.get(WATCHES)?.unwrap_or_default();
        Ok(Self { survey, db, unbacked: HashMap::new() })
    }

    pub(crate) async fn run(mut self, mut config: watch::Receiver<Config>) {
        let (mut last_round, mut rounds) = (Instant::now(), 0);
        loop {
            let Config { gossip_interval, estimate_interval, .. } = *config.borrow();
            if tokio::time::timeout(gossip_interval, config.changed()).await.is_ok() {
                continue;
            }
            self.observe();
            let routine = last_round.elapsed() >= estimate_interval;
            if routine {
                (last_round, rounds) = (Instant::now(), (rounds + 1) % ROUNDS_PER_COSTLY_CHECK);
                let (db, watches) = (self.db.clone(), self.survey.watches.lock().clone());
                let _ = blocking(move || db.set(WATCHES, &watches)).await;
            }
            if let Err(error) = self.check_some(routine, routine && rounds == 0).await {
                tracing::debug!("a spot check must wait: {error}");
            }
        }
    }

    fn observe(&self) {
        let (peers, hour) = (self.survey.roster.peers(), hour_of_week(crate::unix_millis() / 1000));
        // A node that hears from nobody learns nothing about the others, since it may be the one cut off.
        if peers.iter().filter(|peer| peer.is_online()).count() < 2 {
            return;
        }
        let mut watches = self.survey.watches.lock();
        for peer in peers.iter().filter(|peer| peer.id != self.survey.roster.me()) {
            watches
                .entry(peer.id)
                .or_default()
                .observe(peer.record.profile.at(hour), peer.is_online());
        }
    }

    /// Checks the claims that are in doubt, and in a `routine` round one more at random.
    async fn check_some(&mut self, routine: bool, costly: bool) -> Result<()> {
        let survey = self.survey.clone();
        let mut claims = blocking(move || choose(&survey, routine, costly)).await?;
        claims.extend(
            self.unbacked
                .iter()
                .filter(|(_, since)| since.elapsed() >= RETRACTION_TIME)
                .map(|(&claim, _)| claim)
                .take(SAMPLE),
        );
        for (blob, member) in claims {
            let since = self.unbacked.remove(&(blob, member));
            let filter = self.survey.roster.holdings(member).unwrap_or_default();
            if filter.claim(&nines_index::BlobProbe::new(blob.as_bytes())).is_none() {
                continue;
            }
            let download = Download::open(&self.survey, blob).await?;
            let stripe = (0..Layout::new(download.blob().size).stripes())
                .choose(&mut rand::rng())
                .unwrap_or(0);
            let finding = spot_check(&self.survey, &download, stripe, &[member]).await?[0];
            // One that is there and will not be checked has failed as surely as one that is wrong.
            let evades = finding == Finding::Unanswered
                && self.survey.net.ask::<()>(member, &Request::Ping).await.is_ok();
            let lied = evades
                || finding == Finding::Wrong
                || finding == Finding::Absent
                    && !self.may_be_chance(member)
                    && since.is_some_and(|since| since.elapsed() >= RETRACTION_TIME);
            if lied || finding == Finding::Sound {
                self.survey.watches.lock().entry(member).or_default().checked(!lied);
            }
            match finding {
                Finding::Sound => self.collect_receipt(blob, member).await?,
                Finding::Absent => {
                    let pending = since.filter(|since| since.elapsed() < RETRACTION_TIME);
                    self.unbacked.insert((blob, member), pending.unwrap_or_else(Instant::now));
                }
                Finding::Wrong | Finding::Unanswered => {}
            }
            if lied {
                tracing::warn!(
                    "{:?} failed a spot check of {blob}",
                    self.survey.roster.name(member)
                );
                self.survey.roster.changed.ring();
            }
        }
        Ok(())
    }

    /// A filter errs about once in a million blobs, and then it errs each time that it is asked.
    /// So among many blobs a few unbacked claims only cease to count, and make nobody a liar.
    fn may_be_chance(&self, member: MemberId) -> bool {
        let others = self.unbacked.keys().filter(|(_, claimant)| *claimant == member).count();
        others < MAX_EXCUSED.min(self.survey.shelf.ledger.wishes().len() / BLOBS_PER_EXCUSE)
    }

    async fn collect_receipt(&self, blob: BlobId, member: MemberId) -> Result<()> {
        let found = self.survey.ask(member, blob).await.map_err(self.survey.blame(member))?;
        let ledger = self.survey.shelf.ledger.clone();
        blocking(move || ledger.file_receipts(member, &[(blob, Some(found.holding.receipt))])).await
    }
}

/// Picks claims to check. A `costly` one is about a blob that this member does not have whole.
fn choose(survey: &Survey, routine: bool, costly: bool) -> Result<BTreeSet<(BlobId, MemberId)>> {
    let (shelf, rng) = (&survey.shelf, &mut rand::rng());
    let blobs: Vec<_> = match costly {
        true => {
            shelf.ledger.wishes().iter().map(|wish| wish.blob.id).choose(rng).into_iter().collect()
        }
        false => shelf.hoard.copies().iter().map(|&(blob, _)| blob).choose_multiple(rng, SAMPLE),
    };
    let (view, mut claims, mut chosen) = (survey.view(), Vec::new(), BTreeSet::new());
    for blob in blobs.into_iter().filter(|&blob| shelf.ledger.is_wanted(blob)) {
        let receipts = shelf.ledger.receipts(blob)?;
        for peer in view
            .members_of(&view.placement(blob))
            .filter(|peer| peer.is_online() && peer.id != shelf.me.id())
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

/// Has each member hash its rows of one stripe with a fresh nonce, which it cannot do without the
/// bytes. One that is wrong is told to check its disk.
pub(crate) async fn spot_check(
    survey: &Survey,
    download: &Download,
    stripe: u64,
    members: &[MemberId],
) -> Result<Vec<Finding>> {
    let blob = download.blob().id;
    let mut truth = None;
    if let Some(segment) = Segment::new(download.blob().size, stripe..stripe + 1) {
        truth = Some(Arc::new((download.segment(&segment).await?, segment)));
    }
    let check = async |&member: &MemberId| {
        let answer = match truth.clone() {
            // An empty blob has no bytes to prove.
            None => survey.ask(member, blob).await.map(|_| true),
            Some(truth) => prove(survey, member, blob, truth).await,
        };
        match answer {
            Ok(true) => Finding::Sound,
            Ok(false) | Err(Fault::Refused(Refusal::Failed | Refusal::Invalid)) => {
                let _ = survey.net.ask::<()>(member, &Request::Suspect { blob, stripe }).await;
                Finding::Wrong
            }
            Err(Fault::Refused(Refusal::Missing)) => {
                survey.saw(blob, member, None);
                Finding::Absent
            }
            Err(_) => Finding::Unanswered,
        }
    };
    Ok(join_all(members.iter().map(check)).await)
}

/// Whether a member has the bytes of one stripe, in as many rows as it signs for.
async fn prove(
    survey: &Survey,
    member: MemberId,
    blob: BlobId,
    truth: Arc<(Buffer, Segment)>,
) -> Result<bool, Fault> {
    let width = async || survey.ask(member, blob).await.map(|found| found.points.len());
    let (before, nonce, stripe) = (width().await?, rand::random(), truth.1.stripes.start);
    let Proof { points, hash } =
        survey.net.ask(member, &Request::Prove { blob, stripe, nonce }).await?;
    // It may have narrowed its fragment meanwhile.
    let complete = points.len() >= before || points.len() >= width().await?;
    let is_fragment = contract::is_fragment(&points);
    let right = move || blake3::keyed_hash(&nonce, &truth.1.encode(&truth.0, &points)) == hash;
    Ok(complete && is_fragment && blocking(right).await)
}
