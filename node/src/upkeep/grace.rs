//! Sets purged rows aside, and deletes withdrawn ones when their `grace` is over, or when their room is needed.

use std::time::Duration;

use nines_gossip::Charter;
use tokio::sync::watch;

use crate::home::config::Config;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Rule, Signal, Worker, blocking, next_pass};
use crate::storage::Storage;
use crate::storage::quota::Quota;

/// `stored` fires at every change to the store.
pub(crate) async fn run(
    (storage, stored, quota): (Storage, Signal, Quota),
    roster: Roster,
    mut config: watch::Receiver<Config>,
    worker: Worker,
) {
    let (mut stored, mut news) = (stored.subscribe(), roster.changed.subscribe());
    loop {
        let (began, mut pause) = (Instant::now(), Duration::MAX);
        let (charter, store) = (roster.charter(), &storage.store);
        let grace = charter.grace();
        if !storage.ledger.has_purged(charter.purged()) {
            let storage = storage.clone();
            let purged = blocking(move || storage.follow_purges(charter.purged())).await;
            purged.unwrap_or_else(|error| worker.failed(error));
        }
        if store.aside_bytes() > 0 {
            worker.doing("freeing space");
            let (store, quota) = (store.clone(), quota.get());
            let grace = if Rule::WithdrawalsCanBeUndone.holds() { grace } else { Duration::ZERO };
            let left = blocking(move || store.make_way(quota).and_then(|()| store.expire(grace)));
            let left = left.await.map_err(|error| worker.failed(error)).unwrap_or(Duration::MAX);
            // The user's own files may fill the disk meanwhile.
            pause = left.min(config.borrow().gossip_interval);
        }
        worker.idle();
        runtime::sleep_until(next_pass(began)).await;
        let amended = async {
            let is_same =
                |now: Charter| now.grace() == grace && storage.ledger.has_purged(now.purged());
            news.notified().await;
            while is_same(roster.charter()) {
                news.notified().await;
            }
        };
        tokio::select! {
            () = stored.notified() => {}
            () = amended => {}
            () = runtime::sleep(pause) => {}
            Ok(()) = config.changed() => {}
        }
    }
}
