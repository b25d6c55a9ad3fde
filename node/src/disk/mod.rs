//! What a node keeps in its home.
//!
//! Files are the truth: fragments, whole blobs and catalog items each describe themselves. The
//! database indexes them and holds what the community can give back, so losing it loses nothing.

pub(crate) mod catalog;
pub(crate) mod chunks;
pub(crate) mod db;
pub(crate) mod durable;
pub(crate) mod fragment;
pub(crate) mod hoard;
pub(crate) mod home;
pub(crate) mod ledger;
pub(crate) mod sparse;
pub(crate) mod store;
pub(crate) mod write_behind;

/// Runs disk or CPU work off the runtime's threads.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // Only a runtime that is shutting down cancels blocking work, and it drops us next.
            Err(_) => std::future::pending().await,
        },
    }
}
