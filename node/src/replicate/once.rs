//! Sends a blob once, where this machine's uplink is the limit.
//!
//! The first ten rows *seed* the holders, and their time shows how fast the line is. On a slow one,
//! some holders are then asked to be *makers* of the rest. Whatever that leaves undone, the usual
//! push that follows does, and it collects the receipts of what was done.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use nines_codec::{DATA_ROWS, Layout};
use nines_gossip::MemberId;
use parking_lot::Mutex;

use super::lanes::MAX_LAG;
use super::push::{self, Progress, Pusher, Target};
use crate::error::{Fault, Result};
use crate::fetch::Download;
use crate::proto::contract::Contract;
use crate::proto::wire::{MAX_ORDERS, Order, Request};
use crate::runtime::{self, Instant};

/// Bytes a second above which processors and disks are the limit, and not the line.
const FAST_RATE: f64 = 50e6;
/// Bytes that are sent before the line is called fast, and how often it is looked at until then.
const SAMPLE_LEN: u64 = 4 << 20;
const LOOK_GAP: Duration = Duration::from_millis(20);
/// The seeds of a smaller blob are not given up, since what was sent of them would be sent again.
const MIN_CUT_LEN: u64 = 16 * SAMPLE_LEN;
/// Makers are not asked for less: bytes of a blob, rows, and time saved.
const MIN_LEN: u64 = 1 << 20;
const MIN_ROWS: usize = 3;
const MIN_SAVING: Duration = Duration::from_secs(1);
/// A maker first downloads the blob, so it gets at least this many rows to make for others.
const ROWS_PER_MAKER: usize = 10;
/// How long a maker may be behind what sending the rows from here would have come to, at least.
const HEAD_START: Duration = Duration::from_secs(5);
/// The share of its earlier rate below which the line is waiting for the holders.
const IDLE_SHARE: f64 = 1.0 / 3.0;
/// How long a finding about the line is trusted.
const FINDING_LIFE: Duration = Duration::from_secs(600);

/// What the last pushes have shown of this machine's line.
#[derive(Clone, Default)]
pub(super) struct Uplink(Arc<Mutex<Option<(Finding, Instant)>>>);

#[derive(Clone, Copy)]
enum Finding {
    Fast,
    /// With the bytes a second of one push.
    Slow(f64),
    /// The holders' lines are slower still.
    Best,
}

fn rows(targets: &[Target]) -> usize {
    targets.iter().map(|target| target.rows).sum()
}

fn row_bytes(contract: &Contract, rows: usize) -> f64 {
    contract.blob.size as f64 / DATA_ROWS as f64 * rows as f64
}

impl Uplink {
    fn finding(&self) -> Option<Finding> {
        self.0.lock().filter(|(_, time)| time.elapsed() < FINDING_LIFE).map(|(finding, _)| finding)
    }

    fn note(&self, finding: Finding) {
        *self.0.lock() = Some((finding, Instant::now()));
    }

    /// Hears how long a usual push took. If that was slow, the next large one is measured.
    pub(super) fn pushed(&self, contract: &Contract, targets: &[Target], took: Duration) {
        if took > MIN_SAVING && row_bytes(contract, rows(targets)) < FAST_RATE * took.as_secs_f64()
        {
            self.0.lock().take_if(|(finding, _)| matches!(finding, Finding::Fast));
        }
    }

    /// Has as much of `targets` done as pays, and gives what is left to offer them.
    pub(super) async fn send_once(
        &self,
        pusher: &Pusher,
        contract: &Contract,
        mut targets: Vec<Target>,
    ) -> Result<Vec<Target>> {
        let finding = self.finding();
        if contract.blob.size < MIN_LEN
            || !pusher.storage.hoard.claims(contract.blob.id)
            || matches!(finding, Some(Finding::Fast | Finding::Best))
        {
            return Ok(targets);
        }
        let lacking = lacking_rows(pusher, contract);
        if rows(&targets) < lacking + MIN_ROWS {
            return Ok(targets);
        } else if lacking > 0 {
            self.note(seed(pusher, contract, &seeds(&targets, lacking)).await?);
            for (member, held) in holders(pusher, contract) {
                for target in targets.iter_mut().filter(|it| it.member == member && it.width < held)
                {
                    (target.width, target.rows) =
                        (held, (target.width + target.rows).saturating_sub(held));
                }
            }
            targets.retain(|target| target.rows > 0);
        }
        let (Some(Finding::Slow(rate)), 0) = (self.finding(), lacking_rows(pusher, contract))
        else {
            return Ok(targets);
        };
        let direct = Duration::from_secs_f64(row_bytes(contract, rows(&targets)) / rate);
        if direct < MIN_SAVING {
            self.note(Finding::Fast);
            return Ok(targets);
        }
        let outcomes = delegate(pusher, contract, &targets, direct).await?;
        if outcomes.contains(&Ok(true)) {
            return Ok(targets);
        }
        // If a holder has gone with some of the seeds, the scheduler's next step sends as many again.
        pusher.locator.confirm(&pusher.locator.view(), contract.blob.id).await;
        if lacking_rows(pusher, contract) > 0 {
            targets.clear();
        } else if outcomes.contains(&Ok(false)) {
            self.note(Finding::Best);
        }
        Ok(targets)
    }
}

/// How many more rows the holders that are online need to rebuild the blob.
fn lacking_rows(pusher: &Pusher, contract: &Contract) -> usize {
    DATA_ROWS.saturating_sub(holders(pusher, contract).iter().map(|(_, width)| width).sum())
}

/// The holders that are online, with their widths.
fn holders(pusher: &Pusher, contract: &Contract) -> Vec<(MemberId, usize)> {
    let view = pusher.locator.view();
    let holders = view.placement(contract.blob.id).holders.into_iter();
    let online = holders.filter(|&(at, _)| at != view.me && view.peers[at].is_online());
    online.map(|(at, width)| (view.peers[at].id, width.get())).take(MAX_ORDERS).collect()
}

/// So many of the rows of `targets`, spread evenly, so that all their lines help afterwards.
fn seeds(targets: &[Target], lacking: usize) -> Vec<Target> {
    let mut seeds = Vec::from_iter(targets.iter().map(|it| Target { rows: 0, ..it.clone() }));
    let turns =
        (0..DATA_ROWS).flat_map(|nth| (0..targets.len()).filter(move |&at| targets[at].rows > nth));
    turns.take(lacking).for_each(|at| seeds[at].rows += 1);
    seeds.retain(|seed| seed.rows > 0);
    seeds
}

/// Pushes the seeds, and gives that up as soon as it shows that the line is not the limit.
async fn seed(pusher: &Pusher, contract: &Contract, seeds: &[Target]) -> Result<Finding> {
    let (progress, began) = (Progress::default(), Instant::now());
    let sent = || pusher.net.port().traffic.sent.load(Relaxed);
    let (before, mut pushing) = (sent(), Box::pin(push::push(pusher, contract, seeds, &progress)));
    let mut first_receipt = None;
    loop {
        let gap = LOOK_GAP.max(began.elapsed() / 10).min(MIN_SAVING);
        let (done, seconds) =
            (runtime::timeout(gap, &mut pushing).await, began.elapsed().as_secs_f64());
        if first_receipt.is_none() && progress.has_receipt.load(Relaxed) {
            first_receipt = Some((Instant::now(), sent()));
        }
        // Holders that share this line finish far apart too, but then it stays busy.
        let is_left_waiting = |(first, sent_then): (Instant, u64)| {
            let rate_until = (sent_then - before) as f64 / (first - began).as_secs_f64();
            let rate_since = (sent() - sent_then) as f64 / first.elapsed().as_secs_f64();
            first.elapsed() > MAX_LAG.max((first - began) / 2)
                && rate_since < IDLE_SHARE * rate_until
        };
        let is_fast = sent() - before > SAMPLE_LEN.max((FAST_RATE * seconds) as u64);
        if is_fast && (done.is_ok() || contract.blob.size >= MIN_CUT_LEN) {
            return Ok(Finding::Fast);
        } else if let Ok(failures) = done {
            // A push that is refused at once says nothing for the line.
            let is_measured = failures?.len() < seeds.len();
            let rate = row_bytes(contract, rows(seeds)) / seconds;
            return Ok(if is_measured { Finding::Slow(rate) } else { Finding::Fast });
        } else if first_receipt.is_some_and(is_left_waiting) {
            return Ok(Finding::Best);
        }
    }
}

/// Shares `targets` out among makers, and gives what [`ask`] says of each. Sending them from here
/// would take the time `direct`.
async fn delegate(
    pusher: &Pusher,
    contract: &Contract,
    targets: &[Target],
    direct: Duration,
) -> Result<Vec<Result<bool, Fault>>> {
    let download = Download::open(&pusher.fetcher, contract.blob.id).await?;
    let mut orders = push::orders(pusher, &download, targets).await?;
    let holders = Vec::from_iter(holders(pusher, contract).into_iter().map(|it| it.0));
    let (mut able, mut outcomes) = (holders.clone(), Vec::new());
    // A second round gives the orders of makers that failed, or run an earlier release, to the others.
    for _ in 0..2 {
        let shares = share_out(std::mem::take(&mut orders), &able);
        let asked = shares.iter().map(|(maker, orders)| {
            let request = Request::Make {
                contract: contract.clone(),
                holders: holders.clone(),
                orders: orders.clone(),
            };
            async move { ask(pusher, *maker, &request, (contract, direct)).await }
        });
        for ((maker, share), outcome) in shares.iter().zip(join_all(asked).await) {
            if outcome != Ok(true) {
                able.retain(|it| it != maker);
                orders.extend(share.iter().cloned());
            }
            outcomes.push(outcome);
        }
    }
    Ok(outcomes)
}

/// A holder makes its own rows. Those for other members go to as few makers as keeps them even.
fn share_out(mut orders: Vec<Order>, able: &[MemberId]) -> Vec<(MemberId, Vec<Order>)> {
    let mut shares = Vec::from_iter(able.iter().map(|&maker| {
        (maker, Vec::from_iter(orders.extract_if(.., |order| order.member == maker)))
    }));
    shares.sort_by_key(|(_, own)| own.is_empty());
    let busy = shares.iter().filter(|(_, own)| !own.is_empty()).count();
    let rows: usize = orders.iter().map(|order| order.points.len()).sum();
    shares.truncate(busy.max(rows.div_ceil(ROWS_PER_MAKER)));
    for (order, turn) in orders.into_iter().zip((0..shares.len()).cycle()) {
        shares[turn].1.push(order);
    }
    shares.retain(|(_, orders)| !orders.is_empty());
    shares
}

/// Says whether the maker finished, and did not fall behind.
async fn ask(
    pusher: &Pusher,
    maker: MemberId,
    request: &Request,
    (contract, direct): (&Contract, Duration),
) -> Result<bool, Fault> {
    let (began, stripes) = (Instant::now(), Layout::new(contract.blob.size).stripes());
    let (mut coded, mut stream) = pusher.net.open::<Option<u64>>(maker, request).await?;
    while let Some(done) = coded {
        let share = done.min(stripes) as f64 / stripes as f64;
        if began.elapsed() > HEAD_START.max(direct / 4) + direct.mul_f64(share) {
            return Ok(false);
        }
        coded = stream.answer().await?;
    }
    Ok(true)
}
