//! Answers members' requests, and keeps each member within its share of the node.

use std::ops::Range;
use std::sync::Arc;

use nines_codec::{BlobId, DATA_ROWS, Point};
use nines_gossip::MemberId;

use crate::directory::published;
use crate::error::{Fault, Refusal, Result};
use crate::fetch::tree;
use crate::folders::Folders;
use crate::net::limits::{Pool, Rate};
use crate::net::stream::Stream;
use crate::net::{Incoming, Net, PUSH_WINDOW, STREAM_WINDOW};
use crate::proto::contract::Contract;
use crate::proto::segment::Segment;
use crate::proto::wire::{Holding, PAGE_LEN, Proof, Request, WITHDRAWN_PAGE_LEN};
use crate::replicate::intake::Intake;
use crate::replicate::make::Maker;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Worker, blocking};
use crate::search::Finder;
use crate::storage::store::Why;
use crate::storage::{Storage, fragment};
use crate::upkeep::reconcile;

/// Requests from one member in a second, and at once. A fetch of 1 GiB/s makes 400 a second. The
/// crate's own tests have a pace that they can outrun.
const REQUESTS_PER_SECOND: u32 = if cfg!(test) { 100 } else { 50_000 };
pub(crate) const REQUEST_BURST: u32 = 10 * REQUESTS_PER_SECOND;
/// Reports of wrong bytes from one member at once; then one a second. Each can cost a download.
pub(crate) const SUSPICION_BURST: u32 = 256;
/// Bytes of the requests being answered: from all members, and from one.
const REQUEST_BYTES: (usize, usize) = (64 << 20, 8 << 20);
/// Rows being sent at a time, of 256 KiB each. One member's share more than fills a connection.
const ROWS_IN_FLIGHT: (usize, usize) = (160, 40);
/// What a tree counts as in rows, by the most memory that it takes.
const TREE_ROWS: usize = 5;
/// Requests that use the disk at a time.
const DISK_READERS: (usize, usize) = (8, 4);
/// Pushes coming in at a time, each with up to two segments' runs. A sender makes 16 at most.
pub(crate) const ARRIVALS: (usize, usize) = (32, 20);
/// Bytes that those pushes may have sent ahead, which one member's connection must have room for.
const SENT_AHEAD: (usize, usize) = (ARRIVALS.0 * STREAM_WINDOW as usize, PUSH_WINDOW as usize);
/// Blobs being rebuilt for other members' pushes, each with up to 40 MiB in memory.
const MAKINGS: (usize, usize) = (3, 2);
/// Card sets coming in at a time, each with a page in memory. A member sends 8 at most.
const CARD_TRANSFERS: (usize, usize) = (32, 12);
/// Searches being answered at a time. An answer stays in memory until it is read.
const SEARCHES: (usize, usize) = (12, 3);

#[derive(Clone)]
pub(crate) struct MemberServer {
    storage: Storage,
    intake: Intake,
    maker: Maker,
    roster: Roster,
    net: Net,
    finder: Finder,
    folders: Folders,
    requests: Rate,
    suspicions: Rate,
    request_bytes: Pool,
    rows: Pool,
    readers: Pool,
    arrivals: Pool,
    sent_ahead: Pool,
    makings: Pool,
    card_transfers: Pool,
    searches: Pool,
}

impl MemberServer {
    pub(crate) fn new(
        storage: Storage,
        (intake, maker): (Intake, Maker),
        roster: Roster,
        net: Net,
        (finder, folders): (Finder, Folders),
    ) -> Self {
        let pool = |(all, share)| Pool::new(all, share);
        Self {
            storage,
            intake,
            maker,
            roster,
            net,
            finder,
            folders,
            requests: Rate::new(REQUESTS_PER_SECOND, REQUEST_BURST),
            suspicions: Rate::new(1, SUSPICION_BURST),
            request_bytes: pool(REQUEST_BYTES),
            rows: pool(ROWS_IN_FLIGHT),
            readers: pool(DISK_READERS),
            arrivals: pool(ARRIVALS),
            sent_ahead: pool(SENT_AHEAD),
            makings: pool(MAKINGS),
            card_transfers: pool(CARD_TRANSFERS),
            searches: pool(SEARCHES),
        }
    }

    pub(crate) async fn run(self, worker: Worker) {
        worker.doing("taking requests");
        let this = Arc::new(self);
        while let Some(Incoming { from, request, len, mut stream }) = this.net.next_request().await
        {
            let in_pace = this.requests.allows(from, Instant::now());
            let admitted = this.request_bytes.try_take(from, len).filter(|_| in_pace);
            let (server, admitted) = (this.clone(), admitted.map(|bytes| (request, bytes)));
            runtime::spawn(async move {
                let answered = match admitted {
                    Some((request, _bytes)) => server.answer(from, request, &mut stream).await,
                    None => Err(Refusal::Busy.into()),
                };
                if let Err(Fault::Refused(refusal)) = answered {
                    let _ = stream.send(&Err::<(), _>(refusal)).await;
                }
                stream.close().await;
            });
        }
    }

    /// The long answers are boxed, or the task of every ping would be as large as theirs.
    async fn answer(
        &self,
        from: MemberId,
        request: Request,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        match request {
            Request::Ping => stream.grant(&()).await,
            Request::Clock => stream.grant(&runtime::unix_millis()).await,
            Request::Have { blob } => {
                stream
                    .grant(&self.on_disk(from, move |storage| storage.have(blob, from)).await?)
                    .await
            }
            Request::Tree { blob } => self.send_tree(from, blob, stream).await,
            Request::Runs { blob, stripes, points } => {
                self.send_runs(from, blob, stripes, points, stream).await
            }
            Request::Offer { contract, width, points } => {
                let _permit = self.arrivals.try_take(from, 1).ok_or(Refusal::Busy)?;
                let len = points.len() as u64 * fragment::row_cost(contract.blob.size);
                let ahead = len.min(STREAM_WINDOW.into()) as usize;
                let _ahead = self.sent_ahead.try_take(from, ahead).ok_or(Refusal::Busy)?;
                Box::pin(self.intake.offer((from, contract), width.into(), points, stream)).await
            }
            Request::Make { contract, holders, orders } => {
                let _permit = self.makings.take(from, 1).await;
                Box::pin(self.maker.make((from, contract), (holders, orders), stream)).await
            }
            Request::Notify { contracts } => {
                let known = |contract: &Contract| self.roster.was_admitted(contract.publisher);
                let contracts = Vec::from_iter(contracts.into_iter().filter(known));
                self.folders.handles.board.hear(&contracts);
                stream
                    .grant(
                        &self
                            .on_disk(from, move |storage| storage.apply_contracts(contracts))
                            .await?,
                    )
                    .await
            }
            Request::Contracts { digest, after } => {
                stream
                    .grant(
                        &self
                            .on_disk(from, move |storage| contracts(storage, from, digest, after))
                            .await?,
                    )
                    .await
            }
            Request::ContractsOf { publisher, after } => {
                (!self.roster.is_member(publisher)).then_some(()).ok_or(Refusal::Invalid)?;
                let page = move |storage: &Storage| bequest(storage, publisher, after);
                stream.grant(&self.on_disk(from, page).await?).await
            }
            Request::Withdrawn { after } => {
                stream
                    .grant(
                        &self.on_disk(from, move |storage| withdrawn(storage, from, after)).await?,
                    )
                    .await
            }
            Request::Prove { blob, stripe, nonce } => {
                let (_, _, points) = self.storage.rows(blob).ok_or(Refusal::Missing)?;
                let prove = move |storage: &Storage| {
                    let runs = storage.runs(blob, one(stripe), &points);
                    runs.map(|runs| Proof {
                        points,
                        hash: blake3::keyed_hash(&nonce, &runs).into(),
                    })
                };
                stream.grant(&self.on_disk(from, prove).await?).await
            }
            Request::Search { question } => {
                let _permit = self.searches.take(from, 1).await;
                self.finder.answer(&question, false, stream).await
            }
            Request::SearchLoosely { question } => {
                let _permit = self.searches.take(from, 1).await;
                self.finder.answer(&question, true, stream).await
            }
            Request::Published { publisher, before, most } => {
                let _permit = self.searches.take(from, 1).await;
                let page = move |storage: &Storage| {
                    published::page(&storage.ledger, publisher, (before, most.into()))
                };
                stream.grant(&self.on_disk(from, page).await?).await
            }
            Request::LastWords { blob } => {
                stream.grant(&self.on_disk(from, move |it| it.ledger.last_words(blob)).await?).await
            }
            Request::OfferCards { contract } => {
                let _permit = self.card_transfers.try_take(from, 1).ok_or(Refusal::Busy)?;
                Box::pin(self.finder.take(contract, stream)).await
            }
            Request::HintKeepers { set, keepers } => {
                self.finder.take_hint(set, &keepers);
                stream.grant(&()).await
            }
            Request::Suspect { blob, stripe } => {
                let (size, ..) = self.storage.rows(blob).ok_or(Refusal::Missing)?;
                self.suspicions.allows(from, Instant::now()).then_some(()).ok_or(Refusal::Busy)?;
                // If the fragment has no such stripe, it may have come with a wrong size.
                let stripes = Segment::new(size, one(stripe)).map(|segment| segment.stripes);
                self.storage.suspects.raise(blob, stripes.clone().unwrap_or_default());
                stripes.ok_or(Refusal::Invalid)?;
                stream.grant(&()).await
            }
            Request::Shared { folder, part, offset, len } => {
                let _rows = self.rows.take(from, DATA_ROWS).await;
                let folders = self.folders.clone();
                let read = move |_: &Storage| folders.serve(from, folder, part, (offset, len));
                let bytes = self.on_disk(from, read).await?;
                stream.grant(&()).await?;
                stream.write(bytes.into()).await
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
        from: MemberId,
        work: impl FnOnce(&Storage) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Refusal> {
        let _reader = self.readers.take(from, 1).await;
        let storage = self.storage.clone();
        blocking(move || work(&storage).map_err(Into::into)).await
    }

    async fn send_tree(
        &self,
        from: MemberId,
        blob: BlobId,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let _rows = self.rows.take(from, TREE_ROWS).await;
        let tree = self
            .on_disk(from, move |it| it.check_access(blob, from).and_then(|()| it.tree(blob)))
            .await?;
        stream.grant(&()).await?;
        tree::write(stream, tree).await
    }

    async fn send_runs(
        &self,
        from: MemberId,
        blob: BlobId,
        stripes: Range<u64>,
        points: Vec<Point>,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let _rows = self.rows.take(from, points.len().min(DATA_ROWS)).await;
        let read = move |it: &Storage| {
            it.check_access(blob, from).and_then(|()| it.runs(blob, stripes, &points))
        };
        let runs = self.on_disk(from, read).await?;
        stream.grant(&()).await?;
        stream.write(runs.into()).await
    }
}

fn one(stripe: u64) -> Range<u64> {
    stripe..stripe.saturating_add(1)
}

/// A page of what this member has of a publisher's blobs, unless its list has this `digest`.
fn contracts(
    storage: &Storage,
    publisher: MemberId,
    digest: [u8; 32],
    after: Option<BlobId>,
) -> Result<Option<Vec<Holding>>> {
    if after.is_none() {
        let mut entries = storage.ledger.entries_of(publisher, None, usize::MAX);
        entries.retain(|entry| storage.rows(entry.blob.id).is_some());
        if reconcile::digest(&entries) == digest {
            return Ok(None);
        }
    }
    page(storage, publisher, after).map(Some)
}

fn page(storage: &Storage, publisher: MemberId, mut after: Option<BlobId>) -> Result<Vec<Holding>> {
    let mut page = Vec::new();
    while page.len() < PAGE_LEN
        && let [entry] = storage.ledger.entries_of(publisher, after, 1)[..]
    {
        after = Some(entry.blob.id);
        page.extend(storage.holding(entry.blob.id, |signer| signer == publisher)?);
    }
    Ok(page)
}

/// The same for a former member, with the rows that a purge has set aside.
fn bequest(storage: &Storage, of: MemberId, mut after: Option<BlobId>) -> Result<Vec<Holding>> {
    let mut page = Vec::new();
    while page.len() < PAGE_LEN
        && let Some(contract) = storage.ledger.next_unwithdrawn(of, after)?
    {
        after = Some(contract.blob.id);
        page.extend(storage.holding_under(contract.blob.id, vec![contract]));
    }
    Ok(page)
}

fn withdrawn(storage: &Storage, publisher: MemberId, after: Option<BlobId>) -> Result<Vec<BlobId>> {
    let mut page = Vec::new();
    for blob in storage.store.all_aside(Why::Withdrawn).into_iter().filter(|&it| Some(it) > after) {
        if page.len() < WITHDRAWN_PAGE_LEN && storage.ledger.has_word(blob, publisher)? {
            page.push(blob);
        }
    }
    Ok(page)
}
