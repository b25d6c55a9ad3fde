//! Pushes new rows of one blob to several members at once, reading the blob once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use nines_codec::{BlobId, Layout, Point, Tree};
use nines_gossip::{MemberId, Signed};
use nines_index::Claim;
use tokio::sync::mpsc;

use crate::directory::Locator;
use crate::error::{Fault, Result};
use crate::fetch::priority::FetchPriority;
use crate::fetch::{Download, Fetcher, tree};
use crate::net::Net;
use crate::net::stream::Stream;
use crate::proto::contract::{Contract, Receipt};
use crate::proto::segment::Segment;
use crate::proto::wire::{Answer, PAGE_LEN, Request};
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, Rule, blocking};
use crate::storage::Storage;
use crate::storage::db::Flush;

/// How long a member may take to make the rows durable. One that sends no heartbeats also needs it
/// to read, under a low limit, as much as makes QUIC return credit.
const HOLDER_PAUSE: Duration = Duration::from_secs(300);
/// How long the others wait for a member to take a segment, before they go on without it.
const MAX_LAG: Duration = Duration::from_secs(10);

/// The handles that a push needs.
#[derive(Clone)]
pub(super) struct Pusher {
    pub(super) fetcher: Fetcher,
    pub(super) locator: Locator,
    pub(super) storage: Storage,
    pub(super) net: Net,
    pub(super) priority: FetchPriority,
}

/// Rows for one member.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) member: MemberId,
    /// What it is believed to have.
    pub(super) width: usize,
    pub(super) rows: usize,
}

/// A member that has said yes.
struct Taker {
    member: MemberId,
    points: Vec<Point>,
    first_stripe: u64,
    stream: Stream,
}

/// The members that did not take their rows, and why.
pub(super) type Failures = Vec<(MemberId, Fault)>;

pub(super) async fn push(
    pusher: &Pusher,
    contract: &Contract,
    targets: &[Target],
) -> Result<Failures> {
    let blob = contract.blob.id;
    let download = Download::open(&pusher.fetcher, blob).await?;
    let ledger = pusher.storage.ledger.clone();
    let receipts = blocking(move || ledger.receipts(blob)).await?;
    let known = receipts
        .iter()
        .filter_map(|receipt| receipt.open().ok())
        .flat_map(|receipt| receipt.points);
    let mut taken: BTreeSet<_> = known.chain(download.points()).chain(Point::DATA).collect();
    let offers = targets.iter().map(|target| {
        offer(pusher, contract, target, fresh_points(pusher, blob, target, &mut taken))
    });

    let (mut takers, mut failures) = (Vec::new(), Vec::new());
    for (target, answer) in targets.iter().zip(join_all(offers).await) {
        match answer {
            Ok(taker) => takers.extend(taker),
            Err(fault) => failures.push((target.member, fault)),
        }
    }
    let (mut lanes, mut deliveries) = (Vec::new(), Vec::new());
    for taker in takers {
        let (runs, lane) = mpsc::channel(1);
        lanes.push(Lane { points: taker.points.clone(), next_stripe: taker.first_stripe, runs });
        let (member, tree) = (taker.member, download.tree.clone());
        deliveries.push(async move {
            deliver(pusher, taker, tree, lane).await.err().map(|fault| (member, fault))
        });
    }
    let (fed, delivered) =
        tokio::join!(feed(&download, &pusher.priority, lanes), join_all(deliveries));
    failures.extend(delivered.into_iter().flatten());
    let took = targets
        .iter()
        .map(|it| it.member)
        .filter(|it| failures.iter().all(|(member, _)| member != it));
    send_other_contracts(pusher, contract, &download, took).await?;
    fed.map(|()| failures)
}

/// Rows travel with all their contracts, so that a blob stays for as long as anyone wants it.
async fn send_other_contracts(
    pusher: &Pusher,
    sent: &Contract,
    download: &Download,
    holders: impl Iterator<Item = MemberId>,
) -> Result<()> {
    let (ledger, mut contracts) = (pusher.storage.ledger.clone(), download.contracts());
    let mut entries = ledger.entries_for(sent.blob.id);
    entries.retain(|entry| entry.publisher != sent.publisher);
    if !entries.is_empty() {
        let keys = entries.into_iter().map(|it| (it.blob.id, it.publisher));
        contracts.extend(blocking(move || ledger.contracts(keys)).await?);
    }
    contracts.sort_by_key(|it| (it.publisher, std::cmp::Reverse(it.sequence)));
    contracts.dedup_by_key(|it| it.publisher);
    contracts
        .retain(|it| it.publisher != sent.publisher && Rule::RowsTravelWithAllContracts.holds());
    for holder in holders {
        for page in contracts.chunks(PAGE_LEN) {
            // Its publisher makes up for one that does not arrive, when it next compares lists.
            pusher.net.ask::<()>(holder, &Request::Notify { contracts: page.to_vec() }).await.ok();
        }
    }
    Ok(())
}

/// Random points that nobody is known to have. They are the same all day, so that a push which was
/// cut off offers the same rows again, and resumes.
fn fresh_points(
    pusher: &Pusher,
    blob: BlobId,
    target: &Target,
    taken: &mut BTreeSet<Point>,
) -> Vec<Point> {
    let day = runtime::unix_millis() / 86_400_000;
    let mut hasher = blake3::Hasher::new_derive_key("nines 1 points");
    let mut draws = hasher
        .update(&crate::proto::wire::encode(&(
            pusher.storage.me.id(),
            blob,
            target.member,
            target.width,
            day,
        )))
        .finalize_xof();
    let draw = || {
        let mut bytes = [0; 2];
        draws.fill(&mut bytes);
        Point(u16::from_le_bytes(bytes))
    };
    std::iter::repeat_with(draw)
        .take(1 << 16)
        .filter(|&point| taken.insert(point))
        .take(target.rows)
        .collect()
}

async fn offer(
    pusher: &Pusher,
    contract: &Contract,
    target: &Target,
    points: Vec<Point>,
) -> Result<Option<Taker>, Fault> {
    let request = Request::Offer {
        contract: contract.clone(),
        width: target.width as u8,
        points: points.clone(),
    };
    let (answer, stream) = pusher.net.open(target.member, &request).await?;
    match answer {
        Answer::Send { stripe } => {
            return Ok(Some(Taker { member: target.member, points, first_stripe: stripe, stream }));
        }
        Answer::Has(receipt) => {
            // Anything else would let a member keep us planning and offering for ever.
            let differs =
                file(pusher, contract.blob.id, target.member, receipt).await? != target.width;
            differs.then_some(()).ok_or(Fault::Garbled)?;
        }
        Answer::Withdrawn(withdrawal) => {
            let newer = withdrawal.publisher == contract.publisher
                && withdrawal.blob.id == contract.blob.id
                && withdrawal.sequence >= contract.sequence;
            newer.then_some(()).ok_or(Fault::Garbled)?;
            let storage = pusher.storage.clone();
            let overtaken = move || match withdrawal.publisher == storage.me.id() {
                // Another life of this member's withdrew it. The catalog decides whether that stands.
                true => storage
                    .ledger
                    .record(&[withdrawal], Flush::Now)
                    .map(|()| storage.ledger.changed.notify()),
                false => storage.apply_contracts(vec![withdrawal]),
            };
            blocking(overtaken).await.map_err(crate::error::Refusal::from)?;
        }
    }
    Ok(None)
}

/// Keeps a member's receipt, counts it at once, and gives its width.
async fn file(
    pusher: &Pusher,
    blob: BlobId,
    member: MemberId,
    signed: Option<Signed<Receipt>>,
) -> Result<usize, Fault> {
    let check = |signed| {
        Receipt::check(signed, member).filter(|receipt| receipt.blob == blob).ok_or(Fault::Garbled)
    };
    let width = signed.as_ref().map(check).transpose()?.map_or(0, |receipt| receipt.points.len());
    let ledger = pusher.storage.ledger.clone();
    blocking(move || ledger.file_receipts(member, &[(blob, signed)]))
        .await
        .map_err(crate::error::Refusal::from)?;
    pusher.locator.saw(blob, member, (width > 0).then_some(Claim::Holds(width as u8)));
    Ok(width)
}

/// Carries coded runs to one member's stream.
struct Lane {
    points: Vec<Point>,
    next_stripe: u64,
    runs: mpsc::Sender<Bytes>,
}

/// Goes over the blob until every lane has had all of it. That is once, unless some fall behind.
async fn feed(download: &Download, priority: &FetchPriority, mut lanes: Vec<Lane>) -> Result<()> {
    let stripes = Layout::new(download.blob().size).stripes();
    loop {
        lanes.retain(|lane| lane.next_stripe < stripes && !lane.runs.is_closed());
        let Some(first) = lanes.iter().map(|lane| lane.next_stripe).min() else { return Ok(()) };
        let mut segments = download.segments(first..stripes);
        while let Some((segment, data)) = segments.next().await.transpose()? {
            let is_due = |lane: &&mut Lane| lane.next_stripe == segment.stripes.start;
            let due: Vec<_> = lanes.iter_mut().filter(is_due).collect();
            if due.is_empty() {
                break;
            }
            priority.yield_to_fetches().await;
            feed_segment(segment, data, due).await;
        }
    }
}

/// Waits for one lane to take the segment, and a little longer for the rest.
async fn feed_segment(segment: Segment, data: Buffer, lanes: Vec<&mut Lane>) {
    let end = segment.stripes.end;
    let points: Vec<_> = lanes.iter().map(|lane| lane.points.clone()).collect();
    let encode = move || points.iter().map(|points| segment.encode(&data, points)).collect();
    let coded: Vec<Buffer> = blocking(encode).await;
    let mut sends = FuturesUnordered::new();
    for (lane, runs) in lanes.into_iter().zip(coded) {
        sends.push(async move {
            lane.runs.send(runs.into()).await.map(|()| lane.next_stripe = end).is_ok()
        });
    }
    while sends.next().await == Some(false) {}
    let _ = runtime::timeout(MAX_LAG, sends.count()).await;
}

async fn deliver(
    pusher: &Pusher,
    taker: Taker,
    tree: Arc<Tree>,
    mut lane: mpsc::Receiver<Bytes>,
) -> Result<(), Fault> {
    let Taker { member, first_stripe, mut stream, .. } = taker;
    let blob = tree.blob();
    stream.run_in_background();
    stream.allow(HOLDER_PAUSE);
    tree::write(&mut stream, tree).await?;
    for _ in Segment::cover(blob.size, first_stripe..u64::MAX) {
        stream.write(lane.recv().await.ok_or(Fault::Lost)?).await?;
    }
    let receipt = stream.answer().await?;
    file(pusher, blob.id, member, Some(receipt)).await.map(drop)
}
