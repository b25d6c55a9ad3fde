//! Pushes new rows of one blob to several members at once, reading the blob once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nines_codec::{BlobId, Point, Tree};
use nines_gossip::{MemberId, Signed};
use nines_index::Claim;
use tokio::sync::mpsc;

use super::lanes::{Lane, feed};
use super::points::fresh_points;
use crate::directory::Locator;
use crate::error::{Fault, Result};
use crate::fetch::priority::FetchPriority;
use crate::fetch::{Download, Fetcher, tree};
use crate::net::Net;
use crate::net::stream::Stream;
use crate::proto::contract::{Contract, Receipt};
use crate::proto::segment::Segment;
use crate::proto::wire::{Answer, Order, PAGE_LEN, Request};
use crate::roster::Roster;
use crate::runtime::{Rule, blocking};
use crate::storage::Storage;
use crate::storage::db::Flush;

/// How long a member may take to make the rows durable. One that sends no heartbeats also needs it
/// to read, under a low limit, as much as makes QUIC return credit.
const HOLDER_PAUSE: Duration = Duration::from_secs(300);

/// The handles that a push needs.
#[derive(Clone)]
pub(super) struct Pusher {
    pub(super) fetcher: Fetcher,
    pub(super) locator: Locator,
    pub(super) roster: Roster,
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

/// A push that is given up must not leave megabytes in a slow line's way.
impl Drop for Taker {
    fn drop(&mut self) {
        self.stream.reset();
    }
}

/// The members that did not take their rows, and why.
pub(super) type Failures = Vec<(MemberId, Fault)>;

/// How far a push has come.
#[derive(Default)]
pub(super) struct Progress {
    /// The stripes that have been coded for the foremost member.
    pub(super) stripes: AtomicU64,
    /// Whether any member has signed its receipt.
    pub(super) has_receipt: AtomicBool,
}

/// Pushes to `targets` from this machine's copy of the blob, or else from the holders' rows.
pub(super) async fn push(
    pusher: &Pusher,
    contract: &Contract,
    targets: &[Target],
    progress: &Progress,
) -> Result<Failures> {
    let download = Download::open(&pusher.fetcher, contract.blob.id).await?;
    let orders = orders(pusher, &download, targets).await?;
    send(pusher, (contract, &download), (&orders, None), progress).await
}

/// Chooses the points of the rows for `targets`.
pub(super) async fn orders(
    pusher: &Pusher,
    download: &Download,
    targets: &[Target],
) -> Result<Vec<Order>> {
    let (blob, ledger) = (download.blob().id, pusher.storage.ledger.clone());
    let receipts = blocking(move || ledger.receipts(blob)).await?;
    let known = receipts
        .iter()
        .filter_map(|receipt| receipt.open().ok())
        .flat_map(|receipt| receipt.points);
    let mut taken: BTreeSet<_> = known.chain(download.points()).chain(Point::DATA).collect();
    let members = Vec::from_iter(pusher.roster.peers().iter().map(|peer| peer.id));
    let order = |target: &Target| Order {
        member: target.member,
        width: target.width as u8,
        points: fresh_points((pusher.storage.me.id(), &members), blob, target, &mut taken),
    };
    Ok(targets.iter().map(order).collect())
}

/// Codes the rows of `orders` and sends them, and those of a lane into this member's `own` store.
pub(super) async fn send(
    pusher: &Pusher,
    (contract, download): (&Contract, &Download),
    (orders, own): (&[Order], Option<Lane>),
    progress: &Progress,
) -> Result<Failures> {
    let offers = orders.iter().map(|order| offer(pusher, contract, order));
    let (mut takers, mut failures) = (Vec::new(), Vec::new());
    for (order, answer) in orders.iter().zip(join_all(offers).await) {
        match answer {
            Ok(taker) => takers.extend(taker),
            Err(fault) => failures.push((order.member, fault)),
        }
    }
    let (mut lanes, mut deliveries) = (Vec::from_iter(own), Vec::new());
    for taker in takers {
        let (lane, runs) = Lane::new(taker.points.clone(), taker.first_stripe);
        lanes.push(lane);
        let (member, tree) = (taker.member, download.tree.clone());
        deliveries.push(async move {
            let delivered = deliver(pusher, taker, tree, runs).await;
            progress.has_receipt.fetch_or(delivered.is_ok(), Relaxed);
            delivered.err().map(|it| (member, it))
        });
    }
    let (fed, delivered) = tokio::join!(
        feed(download, &pusher.priority, lanes, &progress.stripes),
        join_all(deliveries)
    );
    failures.extend(delivered.into_iter().flatten());
    let took = orders
        .iter()
        .map(|it| it.member)
        .filter(|it| failures.iter().all(|(member, _)| member != it));
    send_other_contracts(pusher, contract, download, took).await?;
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

async fn offer(
    pusher: &Pusher,
    contract: &Contract,
    order: &Order,
) -> Result<Option<Taker>, Fault> {
    let Order { member, width, points } = order.clone();
    let request = Request::Offer { contract: contract.clone(), width, points: points.clone() };
    let (answer, stream) = pusher.net.open(member, &request).await?;
    match answer {
        Answer::Send { stripe } => {
            return Ok(Some(Taker { member, points, first_stripe: stripe, stream }));
        }
        Answer::Has(receipt) => {
            // Anything else would let a member keep us planning and offering for ever.
            let differs =
                file(pusher, contract.blob.id, member, receipt).await? != usize::from(width);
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

async fn deliver(
    pusher: &Pusher,
    mut taker: Taker,
    tree: Arc<Tree>,
    mut lane: mpsc::Receiver<Bytes>,
) -> Result<(), Fault> {
    let Taker { member, first_stripe, ref mut stream, .. } = taker;
    let blob = tree.blob();
    stream.run_in_background();
    stream.allow(HOLDER_PAUSE);
    tree::write(stream, tree).await?;
    for _ in Segment::cover(blob.size, first_stripe..u64::MAX) {
        stream.write(lane.recv().await.ok_or(Fault::Lost)?).await?;
    }
    let receipt = stream.answer().await?;
    file(pusher, blob.id, member, Some(receipt)).await.map(drop)
}
