//! Codes a blob's rows segment by segment, and hands each member's runs to its lane.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use nines_codec::{Layout, Point};
use tokio::sync::mpsc;

use crate::error::Result;
use crate::fetch::Download;
use crate::fetch::priority::FetchPriority;
use crate::proto::segment::Segment;
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, Instant, blocking};

/// How long the others wait for a member to take a segment, before they go on without it. In all, they
/// wait for so much longer than they take themselves.
pub(super) const MAX_LAG: Duration = Duration::from_secs(10);

/// Carries coded runs to one member's stream, or to this member's store.
pub(super) struct Lane {
    points: Vec<Point>,
    next_stripe: u64,
    runs: mpsc::Sender<Bytes>,
}

impl Lane {
    pub(super) fn new(points: Vec<Point>, next_stripe: u64) -> (Self, mpsc::Receiver<Bytes>) {
        let (runs, end) = mpsc::channel(1);
        (Self { points, next_stripe, runs }, end)
    }
}

/// Goes over the blob until every lane has had all of it. That is once, unless some fall behind.
pub(super) async fn feed(
    download: &Download,
    priority: &FetchPriority,
    mut lanes: Vec<Lane>,
    coded: &AtomicU64,
) -> Result<()> {
    let stripes = Layout::new(download.blob().size).stripes();
    loop {
        lanes.retain(|lane| lane.next_stripe < stripes && !lane.runs.is_closed());
        let Some(first) = lanes.iter().map(|lane| lane.next_stripe).min() else { return Ok(()) };
        let mut segments = download.segments(first..stripes);
        let (began, mut waited) = (Instant::now(), Duration::ZERO);
        while let Some((segment, data)) = segments.next().await.transpose()? {
            let is_due = |lane: &&mut Lane| lane.next_stripe == segment.stripes.start;
            let due: Vec<_> = lanes.iter_mut().filter(is_due).collect();
            if due.is_empty() {
                break;
            }
            priority.yield_to_fetches().await;
            coded.fetch_max(segment.stripes.end, Relaxed);
            let patience = (MAX_LAG + began.elapsed()).saturating_sub(2 * waited).min(MAX_LAG);
            waited += feed_segment(segment, data, due, patience).await;
        }
    }
}

/// Waits for one lane to take the segment, and with `patience` for the rest. Says how long that was.
async fn feed_segment(
    segment: Segment,
    data: Buffer,
    lanes: Vec<&mut Lane>,
    patience: Duration,
) -> Duration {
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
    let began = Instant::now();
    let _ = runtime::timeout(patience, sends.count()).await;
    began.elapsed()
}
