//! Holds transfers to `upload-limit` and `download-limit`.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How much unused time can be made up later, which evens out late timers.
const BURST: Duration = Duration::from_millis(100);

/// One direction's limit, shared by all streams.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Option<Pace>>);

struct Pace {
    bytes_per_second: u64,
    paid_until: Instant,
}

impl Throttle {
    pub(super) fn set(&self, limit: Option<u64>) {
        *self.0.lock() =
            limit.map(|bytes_per_second| Pace { bytes_per_second, paid_until: Instant::now() });
    }

    /// How many bytes to move at a time. Small pieces under a limit keep every stream moving.
    pub(super) fn piece_len(&self) -> usize {
        const UNLIMITED: u64 = 256 << 10;
        self.0.lock().as_ref().map_or(UNLIMITED, |pace| (pace.bytes_per_second / 20).min(UNLIMITED))
            as usize
    }

    /// Waits until `len` more bytes are within the limit.
    pub(super) async fn take(&self, len: usize) {
        let due = self.0.lock().as_mut().map(|pace| {
            let cost = Duration::from_secs_f64(len as f64 / pace.bytes_per_second as f64);
            pace.paid_until = pace.paid_until.max(Instant::now() - BURST) + cost;
            pace.paid_until
        });
        if let Some(due) = due {
            tokio::time::sleep_until(due).await;
        }
    }
}
