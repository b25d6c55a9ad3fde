//! Tells a transfer that waits for its turn from one that has stalled.
//!
//! A stream can stand still for minutes with nothing wrong: behind other streams on a slow line, in
//! a queue under a limit, or because QUIC returns credit only after an eighth of a window is read.
//! So a transfer has stalled only when nothing moves for its member. A node whose transfers move
//! says so in a heartbeat, to every member that has a stream open with it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use nines_gossip::MemberId;
use quinn::Connection;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::Net;
use super::stream::patiently;
use super::throttle::Throttle;
use crate::error::Fault;
use crate::runtime::{self, Instant};

/// The datagram that says "my transfers are moving". A release that does not know it drops it.
pub(super) const HEARTBEAT: &[u8] = &[8];
/// A quarter of the shortest stall, so that a few may be lost.
const HEARTBEAT_GAP: Duration = Duration::from_secs(5);
/// The longest wait for a turn, whatever the member says. At the lowest limit, a node reads all that
/// its senders may have sent ahead in less.
const MAX_WAIT: Duration = Duration::from_secs(2 * 3600);
/// Streams that fetch from one member at a time. With its pushes and cards, that leaves a quarter of
/// a connection's streams for other requests.
const MAX_FETCHES: usize = 24;

/// What the transfers with all members share.
#[derive(Default)]
pub(super) struct Limits {
    pub(super) upload: Throttle,
    pub(super) download: Throttle,
    moved: Notify,
}

/// What the transfers with one member share. Each open stream has a handle.
pub(super) struct Transfers {
    pub(super) limits: Arc<Limits>,
    /// Counts the pieces that have moved, and the member's heartbeats.
    progress: AtomicU64,
    fetches: Arc<Semaphore>,
}

impl Default for Transfers {
    fn default() -> Self {
        Self::new(Arc::default())
    }
}

impl Transfers {
    fn new(limits: Arc<Limits>) -> Self {
        Self { limits, progress: 0.into(), fetches: Semaphore::new(MAX_FETCHES).into() }
    }

    pub(super) fn note_moved(&self) {
        self.progress.fetch_add(1, Relaxed);
        self.limits.moved.notify_one();
    }

    pub(super) fn note_heartbeat(&self) {
        self.progress.fetch_add(1, Relaxed);
    }

    pub(super) async fn fetch_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.fetches.clone().acquire_owned().await.ok()
    }

    /// Waits for `step`, unless nothing moves for `stall` or the member falls silent.
    pub(super) async fn wait<T, E>(
        &self,
        connection: &Connection,
        stall: Duration,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Fault> {
        let (mut step, started) = (std::pin::pin!(step), Instant::now());
        loop {
            let before = self.progress.load(Relaxed);
            match patiently(connection, stall, &mut step).await {
                Err(Fault::Stalled)
                    if self.progress.load(Relaxed) != before && started.elapsed() < MAX_WAIT => {}
                result => return result,
            }
        }
    }
}

impl Net {
    pub(super) fn transfers(&self, member: MemberId) -> Arc<Transfers> {
        let new = || Arc::new(Transfers::new(self.0.limits.clone()));
        self.0.transfers.lock().entry(member).or_insert_with(new).clone()
    }

    pub(super) async fn send_heartbeats(&self) {
        loop {
            self.0.limits.moved.notified().await;
            let with_streams: Vec<_> = {
                let mut transfers = self.0.transfers.lock();
                transfers.retain(|_, transfers| Arc::strong_count(transfers) > 1);
                transfers.keys().copied().collect()
            };
            for connection in with_streams.into_iter().filter_map(|it| self.connection(it)) {
                let _ = connection.send_datagram(Bytes::from_static(HEARTBEAT));
            }
            runtime::sleep(HEARTBEAT_GAP).await;
        }
    }
}
