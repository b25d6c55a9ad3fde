//! Answers members' requests.

use std::ops::Range;
use std::sync::Arc;

use nines_codec::{BlobId, Point};
use nines_gossip::MemberId;
use tokio::sync::{Semaphore, mpsc};

use crate::contract::Contract;
use crate::disk::blocking;
use crate::error::{Error, Result};
use crate::net::stream::{Fault, Stream};
use crate::net::{Incoming, Net, tree};
use crate::replicate::intake::Intake;
use crate::roster::Roster;
use crate::search::Finder;
use crate::segment::Segment;
use crate::shelf::Shelf;
use crate::upkeep::reconcile;
use crate::wire::{Holding, PAGE_LEN, Proof, Refusal, Request};

/// Rows being sent at a time, to all members together: 40 MiB.
const ROWS_IN_FLIGHT: usize = 160;
/// Requests that use the disk at a time.
const DISK_READERS: usize = 8;

#[derive(Clone)]
pub(crate) struct Server {
    shelf: Shelf,
    intake: Intake,
    roster: Roster,
    net: Net,
    finder: Finder,
    rows: Arc<Semaphore>,
    readers: Arc<Semaphore>,
}

impl Server {
    pub(crate) fn new(
        shelf: Shelf,
        intake: Intake,
        roster: Roster,
        net: Net,
        finder: Finder,
    ) -> Self {
        let (rows, readers) =
            (Semaphore::new(ROWS_IN_FLIGHT).into(), Semaphore::new(DISK_READERS).into());
        Self { shelf, intake, roster, net, finder, rows, readers }
    }

    pub(crate) async fn run(self, mut requests: mpsc::Receiver<Incoming>) {
        while let Some(Incoming { from, request, mut stream }) = requests.recv().await {
            let server = self.clone();
            tokio::spawn(async move {
                if let Err(Fault::Refused(refusal)) =
                    server.answer(from, request, &mut stream).await
                {
                    let _ = stream.send(&Err::<(), _>(refusal)).await;
                }
            });
        }
    }

    async fn answer(
        &self,
        from: MemberId,
        request: Request,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        match request {
            Request::Ping => stream.grant(&()).await,
            Request::Clock => stream.grant(&crate::unix_millis()).await,
            Request::Have { blob } => {
                let holding = self.on_disk(move |shelf| shelf.holding(blob, |_| true)).await?;
                stream.grant(&holding.ok_or(Refusal::Missing)?).await
            }
            Request::Tree { blob } => self.send_tree(blob, stream).await,
            Request::Runs { blob, stripes, points } => {
                self.send_runs(blob, stripes, points, stream).await
            }
            Request::Offer { contract, width, points } => {
                self.intake.offer(contract, width.into(), points, stream).await
            }
            Request::Notify { contracts } => {
                let known = |contract: &Contract| self.roster.was_admitted(contract.publisher);
                let contracts = contracts.into_iter().filter(known).collect();
                stream.grant(&self.on_disk(move |shelf| shelf.heed(contracts)).await?).await
            }
            Request::Contracts { digest, after } => {
                stream
                    .grant(&self.on_disk(move |shelf| contracts(shelf, from, digest, after)).await?)
                    .await
            }
            Request::Prove { blob, stripe, nonce } => {
                let (_, _, points) = self.shelf.rows(blob).ok_or(Refusal::Missing)?;
                let asked = points.clone();
                let runs = self.on_disk(move |shelf| shelf.runs(blob, one(stripe), &asked)).await?;
                stream
                    .grant(&Proof { points, hash: blake3::keyed_hash(&nonce, &runs).into() })
                    .await
            }
            Request::Search { question } => self.finder.answer(&question, stream).await,
            Request::Deal { contract } => self.finder.take(contract, stream).await,
            Request::Dealt { deck, keepers } => {
                self.finder.take_tip(deck, &keepers);
                stream.grant(&()).await
            }
            Request::Suspect { blob, stripe } => {
                let (size, ..) = self.shelf.rows(blob).ok_or(Refusal::Missing)?;
                self.shelf
                    .doubts
                    .raise(blob, Segment::new(size, one(stripe)).ok_or(Refusal::Invalid)?.stripes);
                stream.grant(&()).await
            }
            Request::Reflect => stream.grant(&self.net.reflect(from)?).await,
            Request::Introduce { to } => stream.grant(&self.net.introduce(from, to).await?).await,
            Request::Punch { member, address } => {
                self.net.punch(member, address)?;
                stream.grant(&()).await
            }
        }
    }

    async fn on_disk<T: Send + 'static, E: Into<Refusal>>(
        &self,
        work: impl FnOnce(&Shelf) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _reader = self.readers.acquire().await;
        let shelf = self.shelf.clone();
        blocking(move || work(&shelf).map_err(Into::into)).await
    }

    async fn send_tree(&self, blob: BlobId, stream: &mut Stream) -> Result<(), Fault> {
        let tree = self.on_disk(move |shelf| shelf.tree(blob)).await?;
        stream.grant(&()).await?;
        tree::write(stream, tree).await
    }

    async fn send_runs(
        &self,
        blob: BlobId,
        stripes: Range<u64>,
        points: Vec<Point>,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let _rows = self.rows.acquire_many(points.len().min(nines_codec::DATA_ROWS) as u32).await;
        let runs = self.on_disk(move |shelf| shelf.runs(blob, stripes, &points)).await?;
        stream.grant(&()).await?;
        stream.write(runs.into()).await
    }
}

fn one(stripe: u64) -> Range<u64> {
    stripe..stripe.saturating_add(1)
}

/// A page of what this member has of a publisher's blobs.
fn contracts(
    shelf: &Shelf,
    publisher: MemberId,
    digest: [u8; 32],
    after: Option<BlobId>,
) -> Result<Option<Vec<Holding>>> {
    let mut wishes = shelf.ledger.wishes();
    wishes.retain(|wish| wish.publisher == publisher && shelf.rows(wish.blob.id).is_some());
    if after.is_none() && reconcile::digest(&wishes) == digest {
        return Ok(None);
    }
    let page = wishes.iter().filter(|wish| Some(wish.blob.id) > after).take(PAGE_LEN);
    page.filter_map(|wish| shelf.holding(wish.blob.id, |signer| signer == publisher).transpose())
        .collect::<Result<_>>()
        .map(Some)
}

/// The cause stays in this node's log. The member hears only that it failed.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        tracing::warn!("{error}");
        if error.is_disk_full() { Self::Full } else { Self::Failed }
    }
}
