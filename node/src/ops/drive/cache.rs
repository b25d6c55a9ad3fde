//! Keeps the bytes that were read last, up to a limit, and those that are on their way.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, TryStreamExt};
use nines_codec::{BlobId, BlobRef, STRIPE_LEN};
use parking_lot::Mutex;

use crate::api::drive::{Failure, Result};
use crate::error::{Error, Exit};
use crate::fetch::reader::Blobs;
use crate::proto::segment::SEGMENT_STRIPES;
use crate::runtime::{Bridge, Instant};

/// Bytes in the cache.
pub(super) const CACHE_LEN: u64 = 64 << 20;
/// A run starts at a multiple of this, and ends at one or at the end.
pub(super) const UNIT: u64 = STRIPE_LEN as u64;
/// Bytes in the longest run, which is what one request fetches.
pub(super) const MAX_RUN_LEN: u64 = SEGMENT_STRIPES * UNIT;
/// What a run counts for at least, so that small ones stay few too.
const MIN_COST: u64 = 16 << 10;
/// How long a failure stands. The kernel tries a read again at once, page by page.
const FAILURE_LIFE: Duration = Duration::from_secs(2);

/// What some bytes are a part of.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Key {
    Blob(BlobId),
    /// A file that is cut into chunks, by its tag.
    File(u128),
}

/// Some bytes, or their arrival.
#[derive(Clone)]
pub(super) struct Run {
    range: Range<u64>,
    bytes: Shared<BoxFuture<'static, Result<Bytes, (Failure, Instant)>>>,
}

#[derive(Clone, Default)]
pub(crate) struct Cache(Arc<Mutex<Runs>>);

#[derive(Default)]
struct Runs {
    /// By their starts, each with its turn.
    by_start: BTreeMap<(Key, u64), (Run, u64)>,
    /// The least recently used is first.
    by_turn: BTreeMap<u64, (Key, u64)>,
    cost: u64,
}

impl Run {
    fn cost(&self) -> u64 {
        (self.range.end - self.range.start).max(MIN_COST)
    }

    /// Its part of `range`.
    pub(super) async fn part(self, range: &Range<u64>) -> Result<Bytes> {
        let Range { start, end } = self.range;
        let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
        Ok(self.bytes.await.map_err(|it| it.0)?.slice(within(range.start)..within(range.end)))
    }
}

impl Runs {
    fn take(&mut self, at: (Key, u64)) -> Option<Run> {
        let (run, turn) = self.by_start.remove(&at)?;
        self.by_turn.remove(&turn);
        self.cost -= run.cost();
        Some(run)
    }

    fn put(&mut self, key: Key, run: Run) {
        let turn = self.by_turn.last_key_value().map_or(0, |(last, _)| last + 1);
        self.cost += run.cost();
        self.by_turn.insert(turn, (key, run.range.start));
        self.by_start.insert((key, run.range.start), (run, turn));
        while let Some((_, &oldest)) =
            self.by_turn.first_key_value().filter(|_| self.cost > CACHE_LEN)
        {
            self.take(oldest);
        }
    }

    /// The start of the run that has `offset`.
    fn find(&self, key: Key, offset: u64) -> Option<u64> {
        let (_, (run, _)) = self.by_start.range((key, 0)..=(key, offset)).next_back()?;
        run.range.contains(&offset).then_some(run.range.start)
    }
}

impl Cache {
    /// The runs that cover `wanted`, of something that has `size` bytes. Those that are not there
    /// are begun with `load`, and go on although nobody waits for them.
    pub(super) fn runs<F: Future<Output = Result<Bytes>> + Send + 'static>(
        &self,
        (key, size): (Key, u64),
        wanted: Range<u64>,
        bridge: &Bridge,
        load: impl Fn(Range<u64>) -> F,
    ) -> Vec<Run> {
        let (mut all, mut found) = (self.0.lock(), Vec::new());
        let mut at = wanted.start / UNIT * UNIT;
        while at < wanted.end.min(size) {
            let is_stale = |run: &Run| matches!(run.bytes.clone().now_or_never(), Some(Err((_, time))) if time.elapsed() > FAILURE_LIFE);
            let known = all.find(key, at).and_then(|start| all.take((key, start)));
            let run = known.filter(|run| !is_stale(run)).unwrap_or_else(|| {
                let next =
                    all.by_start.range((key, at)..(key, size)).next().map_or(size, |it| it.0.1);
                let range = at..next.min(wanted.end.next_multiple_of(UNIT)).min(at + MAX_RUN_LEN);
                let (len, loading) = (range.end - range.start, load(range.clone()));
                let task = bridge.spawn(async move {
                    let short = || Failure::Failed("a file is shorter than its entry says".into());
                    let whole =
                        |it: Bytes| (it.len() as u64 == len).then_some(it).ok_or_else(short);
                    loading.await.and_then(whole).map_err(|failure| (failure, Instant::now()))
                });
                let bytes = task.map(|it| {
                    it.unwrap_or_else(|_| Err((Error::Cancelled.into(), Instant::now())))
                });
                Run { range, bytes: bytes.boxed().shared() }
            });
            at = run.range.end;
            all.put(key, run.clone());
            found.push(run);
        }
        found
    }

    fn has(&self, key: Key, offset: u64) -> bool {
        self.0.lock().find(key, offset).is_some()
    }

    pub(super) fn clear(&self) {
        *self.0.lock() = Runs::default();
    }
}

/// Reads blobs through the cache.
#[derive(Clone)]
pub(super) struct CachedBlobs {
    pub(super) cache: Cache,
    pub(super) blobs: Blobs,
    pub(super) bridge: Bridge,
}

impl CachedBlobs {
    pub(super) fn runs(&self, blob: BlobRef, wanted: Range<u64>) -> Vec<Run> {
        self.cache.runs((Key::Blob(blob.id), blob.size), wanted, &self.bridge, |range| {
            let blobs = self.blobs.clone();
            async move {
                let download = blobs.download(blob.id).await?;
                // A run is one segment at most.
                Ok(download.range(range).try_next().await?.unwrap_or_default())
            }
        })
    }
}

impl nines_archive::Source for CachedBlobs {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        // Small files lie side by side, and are mostly read in that order.
        let before = (range.start / UNIT * UNIT).checked_sub(1);
        let is_going_on = before.is_some_and(|it| self.cache.has(Key::Blob(blob.id), it));
        let is_small = range.end - range.start < UNIT / 8;
        let ahead = if is_going_on && is_small { 2 * UNIT } else { 0 };
        let runs = self.runs(blob, range.start..range.end + ahead).into_iter();
        Ok(Box::new(Reader { runs, range, piece: Bytes::new(), bridge: self.bridge.clone() }))
    }
}

struct Reader {
    runs: std::vec::IntoIter<Run>,
    /// What has not been taken into `piece` yet.
    range: Range<u64>,
    piece: Bytes,
    bridge: Bridge,
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && !self.range.is_empty() {
            let run = self.runs.next().ok_or(io::ErrorKind::UnexpectedEof)?;
            self.piece = self.bridge.wait(run.part(&self.range)).map_err(|failure| {
                let exit =
                    if matches!(failure, Failure::NotNow(_)) { Exit::NotNow } else { Exit::Failed };
                Error::Reported { exit, message: failure.to_string() }
            })?;
            self.range.start += self.piece.len() as u64;
        }
        let len = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}
