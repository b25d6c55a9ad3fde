//! Reads everything on this member's disk once every `scrub-interval`, and tells the mender of rot.

use std::ops::Range;
use std::time::Duration;

use nines_codec::BlobId;
use tokio::sync::watch;

use crate::error::Result;
use crate::home::config::Config;
use crate::proto::segment::Segment;
use crate::proto::wire::Kept;
use crate::runtime::{self, Worker};
use crate::storage::Storage;
use crate::storage::db::Db;

/// In the database: the last blob that was read, and when, in milliseconds since 1970.
const CURSOR: &str = "scrub-cursor";
/// The rest after each segment, which holds the scrub under 50 MB a second.
const REST: Duration = Duration::from_millis(50);
/// Bytes that opening a blob counts as.
const OPENING_COST: u64 = 64 << 10;

pub(crate) async fn run(
    storage: Storage,
    db: Db,
    mut config: watch::Receiver<Config>,
    worker: Worker,
) {
    loop {
        worker.doing("reading the disk");
        let (storage, db, interval) = (storage.clone(), db.clone(), config.borrow().scrub_interval);
        let pause =
            runtime::job(move || advance(&storage, &db, interval)).await.unwrap_or_else(|error| {
                worker.failed(error);
                interval
            });
        worker.idle();
        // What is stored changes, and so does each blob's share of the interval.
        let _ = runtime::timeout(pause.min(interval / 16), config.changed()).await;
    }
}

/// Reads the blobs that are due, and says how long it is until the next.
fn advance(storage: &Storage, db: &Db, interval: Duration) -> Result<Duration> {
    let now = runtime::unix_millis();
    let blobs = everything(storage);
    let (last, time): (Option<BlobId>, u64) =
        db.get(CURSOR)?.filter(|&(_, time)| time <= now).unwrap_or_default();
    if blobs.is_empty() || time == 0 {
        return db.set(CURSOR, &(last, now)).map(|()| interval);
    }
    let total: u64 = blobs.iter().map(|(_, bytes)| bytes + OPENING_COST).sum();
    let mut credit = Duration::from_millis(now - time).min(interval);
    let (before, after) = blobs.split_at(blobs.partition_point(|&(blob, _)| Some(blob) <= last));
    for &(blob, bytes) in after.iter().chain(before) {
        let share = interval.mul_f64((bytes + OPENING_COST) as f64 / total as f64);
        let Some(left) = credit.checked_sub(share) else {
            return Ok((share - credit).max(interval / 1000));
        };
        credit = left;
        if let Some(stripes) = damage(storage, blob, 0..u64::MAX, || runtime::pause(REST)) {
            storage.suspects.raise(blob, stripes);
        }
        db.set(CURSOR, &(Some(blob), now - credit.as_millis() as u64))?;
    }
    Ok(interval)
}

/// Every blob that others count on this member for, in order, with its bytes here.
pub(crate) fn everything(storage: &Storage) -> Vec<(BlobId, u64)> {
    let whole = storage
        .hoard
        .copies()
        .into_iter()
        .filter(|&(blob, _)| storage.hoard.claims(blob))
        .map(|(blob, copy)| (blob, copy.size));
    let held = storage.store.all().map(|(blob, _, len)| (blob, len));
    let mut blobs: Vec<_> = whole.chain(held).collect();
    blobs.sort_unstable();
    blobs
}

/// Reads some stripes of a blob from the disk. Gives a range that covers the damaged ones, which is
/// empty if the damage is only in the header or the tree.
pub(crate) fn damage(
    storage: &Storage,
    blob: BlobId,
    stripes: Range<u64>,
    mut rest: impl FnMut(),
) -> Option<Range<u64>> {
    type Check = Box<dyn FnMut(&Segment) -> bool>;
    const EVERYTHING: Option<Range<u64>> = Some(0..u64::MAX);
    let (size, kept, _) = storage.rows(blob)?;
    let (mut damaged, mut is_sound): (_, Check) = if kept == Kept::Fragment {
        let (shape, Ok(mut file)) = storage.store.file(blob)? else { return EVERYTHING };
        let framed = shape.describes(&mut file) && shape.read_tree(&mut file).is_some();
        let is_sound = move |segment: &Segment| {
            shape
                .read_runs(&mut file, segment, &shape.points)
                .is_ok_and(|runs| segment.is_intact(&shape.points, &runs))
        };
        ((!framed).then_some(0..0), Box::new(is_sound))
    } else {
        storage.hoard.close_all();
        let Some(whole) = storage.hoard.whole(blob) else { return EVERYTHING };
        (None, Box::new(move |segment| whole.read(segment).is_ok()))
    };
    for (nth, segment) in Segment::cover(size, stripes).enumerate() {
        if nth > 0 {
            rest();
        }
        if !is_sound(&segment) {
            damaged = Some(
                damaged.map_or(segment.stripes.start, |damaged| damaged.start)..segment.stripes.end,
            );
        }
    }
    damaged
}
