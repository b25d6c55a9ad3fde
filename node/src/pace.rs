//! Spaces out the passes that workers make over all blobs, items or decks.

use std::time::Duration;

use tokio::time::Instant;

/// The least time between two passes, however fast the news comes.
const MIN_GAP: Duration = Duration::from_millis(100);

/// When the pass after one that has just ended may begin, so that passes take at most a tenth of
/// the time, however much there is to go through.
pub(crate) fn next_pass(began: Instant) -> Instant {
    Instant::now() + MIN_GAP.max(10 * began.elapsed())
}
