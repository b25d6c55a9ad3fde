//! Deletes withdrawn rows when their `grace` is over, or when their room is needed.

use std::time::Duration;

use tokio::sync::watch;

use crate::home::config::Config;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Rule, Signal, Worker, blocking, next_pass};
use crate::storage::quota::Quota;
use crate::storage::store::Store;

/// `stored` fires at every change to the store.
pub(crate) async fn run(
    (store, stored, quota): (Store, Signal, Quota),
    roster: Roster,
    mut config: watch::Receiver<Config>,
    worker: Worker,
) {
    let mut stored = stored.subscribe();
    loop {
        let (began, mut pause) = (Instant::now(), Duration::MAX);
        if store.aside_bytes() > 0 {
            worker.doing("freeing space");
            let (store, quota, grace) = (store.clone(), quota.get(), roster.charter().grace());
            let grace = if Rule::WithdrawalsCanBeUndone.holds() { grace } else { Duration::ZERO };
            let left = blocking(move || store.make_way(quota).and_then(|()| store.expire(grace)));
            let left = left.await.map_err(|error| worker.failed(error)).unwrap_or(Duration::MAX);
            // The user's own files may fill the disk meanwhile.
            pause = left.min(config.borrow().gossip_interval);
        }
        worker.idle();
        runtime::sleep_until(next_pass(began)).await;
        tokio::select! {
            () = stored.notified() => {}
            () = runtime::sleep(pause) => {}
            Ok(()) = config.changed() => {}
        }
    }
}
