//! Keeps this member's record and holdings filter true, and its history of when it was up.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Fuse, FutureExt};
use nines_gossip::{MAX_ADDRESSES, Record};
use nines_index::{Claim, Holdings};
use nines_policy::{History, Pace};
use tokio::sync::watch;

use super::boots;
use crate::home::config::{Config, DEFAULT_UPTIME};
use crate::home::{Home, durable};
use crate::net::Port;
use crate::proto::wire::PROTOCOL;
use crate::roster::Roster;
use crate::runtime::{self, Instant, Signal, Worker, blocking};
use crate::storage::Storage;
use crate::storage::hoard::Keep;
use crate::storage::quota::Quota;
use crate::storage::store::DISK_RESERVE;

const HISTORY: &str = "uptime";
/// The clock and the disk are looked at six times in a round of gossip, and at most this often.
const LOOK: Duration = Duration::from_secs(5);
/// The clock is looked at at least this often, since the history takes a longer silence for an absence.
const RAREST_LOOK: Duration = Duration::from_secs(240);
/// A look that comes this much later than it should means that the machine slept.
const SLEEP: Duration = Duration::from_secs(30);
/// How often the history is written, or else once a round of gossip. A crash costs it at most
/// that much uptime.
const SAVE: Duration = Duration::from_secs(300);
/// Changes that come close together are told as one, so that telling takes a tenth of the time.
const UPDATES: Pace = Pace::new(10).at_least(Duration::from_millis(20)).at_most(LOOK);

/// What this member says of itself.
#[derive(Clone)]
pub(crate) struct Advertiser {
    home: Home,
    port: Port,
    storage: Storage,
    quota: Quota,
    config: watch::Receiver<Config>,
    history: History,
    /// When the machine was on before that history began, once its system has said.
    sessions: Vec<(u64, u64)>,
    holdings: Holdings,
}

impl Advertiser {
    pub(crate) fn open(
        home: &Home,
        port: Port,
        storage: Storage,
        quota: Quota,
        config: watch::Receiver<Config>,
    ) -> Self {
        let history = durable::load(&home.join(HISTORY)).unwrap_or_default();
        Self {
            home: home.clone(),
            port,
            storage,
            quota,
            config,
            history,
            sessions: Vec::new(),
            holdings: Holdings::default(),
        }
    }

    pub(crate) fn record(&self) -> Record {
        let (config, me) = (self.config.borrow().clone(), self.storage.me.id());
        let own = self.port.addresses();
        let (mut addresses, extra) =
            self.port.reachability.borrow().describe(&config.advertise, &own);
        addresses.truncate(MAX_ADDRESSES);
        let used = self.storage.store.used();
        Record {
            name: config.name,
            addresses,
            profile: match config.uptime_hint {
                Some(hint) => self.history.profile(hint),
                None => self.history.after(&self.sessions).profile(DEFAULT_UPTIME),
            },
            quota: self.quota.get().min(if self.lacks_room() { used } else { u64::MAX }),
            used,
            published: self.storage.ledger.bytes_of(me),
            site: config.site,
            bandwidth: config
                .download_limit
                .into_iter()
                .chain(config.upload_limit)
                .min()
                .unwrap_or(0),
            protocol: PROTOCOL,
            extra,
        }
    }

    /// While the disk is full or read-only, this member shows no free space, so the others wait and
    /// then try again at once.
    fn lacks_room(&self) -> bool {
        durable::free_space(self.home.path()).is_ok_and(|free| free < DISK_RESERVE)
            || self.storage.store.check_writable().is_err()
    }

    pub(crate) fn holdings(&mut self) -> Holdings {
        let Storage { hoard, store, .. } = &self.storage;
        let whole = hoard
            .copies()
            .into_iter()
            .filter(|(_, copy)| copy.keep > Keep::Cached)
            .map(|(blob, _)| (blob, Claim::Hoards));
        let held = store
            .all()
            .filter(|&(blob, ..)| !hoard.claims(blob))
            .map(|(blob, width, _)| (blob, Claim::Holds(width)));
        self.holdings =
            self.holdings.rebuilt(whole.chain(held).map(|(blob, claim)| (*blob.as_bytes(), claim)));
        self.holdings.clone()
    }

    /// `stored` fires at every change to the hoard and the store.
    pub(crate) async fn run(mut self, roster: Roster, stored: Signal, worker: Worker) {
        // After a restart, the saved history is newer than the one that this node started with.
        self.history = durable::load(&self.home.join(HISTORY)).unwrap_or(self.history);
        let mut stored = stored.subscribe();
        let (mut signed, mut had_no_room) =
            (self.storage.ledger.changed.subscribe(), self.lacks_room());
        let (mut looked, mut saved) = (runtime::unix_millis(), Instant::now());
        let mut looked_at_disk = saved;
        let mut reachability = self.port.reachability.subscribe();
        // Something may have been learned since the first record was made.
        reachability.mark_changed();
        let has_hint = self.config.borrow().uptime_hint.is_some();
        let mut sessions =
            pin!(if has_hint { Fuse::terminated() } else { boots::sessions().fuse() });
        loop {
            worker.idle();
            let round = self.config.borrow().gossip_interval;
            let look = (round / 6).clamp(LOOK, RAREST_LOOK);
            let mut changed = tokio::select! {
                () = stored.notified() => true,
                () = signed.notified() => true,
                Ok(()) = self.config.changed() => true,
                Ok(()) = reachability.changed() => true,
                sessions = &mut sessions => {
                    self.sessions = sessions;
                    true
                }
                () = runtime::sleep(look) => false,
            };
            let now = runtime::unix_millis();
            self.history.mark(now / 1000);
            if now.abs_diff(looked) > (look + SLEEP).as_millis() as u64 {
                roster.drive(nines_gossip::Gossip::woke);
                changed = true;
            }
            looked = now;
            if changed || looked_at_disk.elapsed() >= round / 6 {
                let has_no_room = self.lacks_room();
                changed |= std::mem::replace(&mut had_no_room, has_no_room) != has_no_room;
                looked_at_disk = Instant::now();
            }
            let save = saved.elapsed() >= SAVE.max(round);
            if !changed && !save {
                continue;
            }
            worker.doing("updating this member's record");
            let (roster, worker, started) = (roster.clone(), worker.clone(), Instant::now());
            saved = if save { started } else { saved };
            self = blocking(move || {
                if save {
                    let saved = durable::save(&self.home.join(HISTORY), &self.history);
                    saved.unwrap_or_else(|error| worker.failed(error));
                }
                self.tell(&roster).unwrap_or_else(|error| worker.failed(error));
                self
            })
            .await;
            runtime::sleep(UPDATES.after_pass(started.elapsed())).await;
        }
    }

    fn tell(&mut self, roster: &Roster) -> Result<(), nines_gossip::Error> {
        let (record, holdings, interval) =
            (self.record(), self.holdings(), self.config.borrow().gossip_interval);
        roster.drive(|gossip, now| {
            gossip.set_interval(interval);
            gossip.set_holdings(now, &holdings);
            gossip.set_record(now, record)
        })
    }
}
