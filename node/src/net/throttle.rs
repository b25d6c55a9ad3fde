//! Holds transfers to `upload-limit` and `download-limit`.

use std::time::Duration;

use crate::runtime::{self, Instant};
use parking_lot::Mutex;

/// How much unused time can be made up later, which evens out late timers.
const BURST: Duration = Duration::from_millis(100);
/// How long after a wait for the limit a transfer may still be slow because of it.
const BINDING_TIME: Duration = Duration::from_secs(1);

/// One direction's limit, shared by all streams.
#[derive(Default)]
pub(crate) struct Throttle {
    pace: Mutex<Option<Pace>>,
    /// Whose turn it is to pay ahead. In turns, the bursts that follow are spread evenly.
    prepaying: tokio::sync::Mutex<()>,
}

struct Pace {
    bytes_per_second: u64,
    paid_until: Instant,
}

impl Throttle {
    pub(super) fn set(&self, limit: Option<u64>) {
        *self.pace.lock() =
            limit.map(|bytes_per_second| Pace { bytes_per_second, paid_until: Instant::now() });
    }

    /// How many bytes to move at a time. Small pieces under a limit keep every stream moving.
    pub(super) fn piece_len(&self) -> usize {
        const UNLIMITED: u64 = 256 << 10;
        self.pace
            .lock()
            .as_ref()
            .map_or(UNLIMITED, |pace| (pace.bytes_per_second / 20).min(UNLIMITED)) as usize
    }

    /// The most bytes to ask a member for at a time, as it sends them at the line's full speed.
    pub(crate) fn burst_len(&self) -> usize {
        let limit = self.pace.lock().as_ref().map(|pace| pace.bytes_per_second / 4);
        limit.map_or(usize::MAX, |len| len as usize)
    }

    /// Whether the limit has just now been what holds transfers back.
    pub(crate) fn is_binding(&self) -> bool {
        self.pace.lock().as_ref().is_some_and(|pace| pace.paid_until.elapsed() < BINDING_TIME)
    }

    /// Waits until `len` bytes may be asked for. To slow their reading instead would only fill
    /// buffers. It pays in pieces, so that a cancelled wait leaves no debt.
    pub(crate) async fn prepay(&self, mut len: usize) {
        let _turn = self.prepaying.lock().await;
        while len > 0 {
            let piece = len.min(self.piece_len());
            self.take(piece).await;
            len -= piece;
        }
    }

    /// Waits until `len` more bytes are within the limit.
    pub(super) async fn take(&self, len: usize) {
        let due = self.pace.lock().as_mut().map(|pace| {
            let cost = Duration::from_secs_f64(len as f64 / pace.bytes_per_second as f64);
            pace.paid_until = pace.paid_until.max(Instant::now() - BURST) + cost;
            pace.paid_until
        });
        if let Some(due) = due {
            runtime::sleep_until(due).await;
        }
    }
}
