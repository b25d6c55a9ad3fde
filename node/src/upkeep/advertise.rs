//! Keeps this member's record and holdings filter true, and its history of when it was up.

use std::time::{Duration, Instant};

use nines_gossip::{MAX_ADDRESSES, Record, Setup};
use nines_index::{Claim, Holdings};
use nines_policy::History;
use tokio::sync::watch;

use crate::bell::Listener;
use crate::config::Config;
use crate::disk::hoard::Keep;
use crate::disk::{blocking, durable, home::Home};
use crate::net::Port;
use crate::replicate::intake::DISK_RESERVE;
use crate::replicate::lending::Lending;
use crate::roster::Roster;
use crate::shelf::Shelf;
use crate::text::phrase::Secret;

/// The version of `wire` that this release speaks.
pub(crate) const PROTOCOL: u32 = 1;
const HISTORY: &str = "uptime";
/// How often the clock is looked at.
const LOOK: Duration = Duration::from_secs(5);
/// A look that comes this much later than it should means that the machine slept.
const SLEEP: Duration = Duration::from_secs(30);
/// How often the history is written. A crash costs it at most this much uptime.
const SAVE: Duration = Duration::from_secs(300);
/// Changes that come this close together are told as one.
const GATHER: Duration = Duration::from_millis(20);

/// What this member says of itself.
pub(crate) struct Advert {
    home: Home,
    port: Port,
    shelf: Shelf,
    lending: Lending,
    config: watch::Receiver<Config>,
    history: History,
    holdings: Holdings,
}

pub(crate) fn setup(secret: &Secret, config: &Config, record: Record, holdings: Holdings) -> Setup {
    Setup {
        identity: secret.identity(),
        record,
        holdings,
        words: Default::default(),
        interval: config.gossip_interval,
        seed: rand::random(),
    }
}

impl Advert {
    pub(crate) fn open(
        home: &Home,
        port: Port,
        shelf: Shelf,
        lending: Lending,
        config: watch::Receiver<Config>,
    ) -> Self {
        let history = durable::load(&home.join(HISTORY)).unwrap_or_default();
        Self {
            home: home.clone(),
            port,
            shelf,
            lending,
            config,
            history,
            holdings: Holdings::default(),
        }
    }

    pub(crate) fn record(&self) -> Record {
        let (config, me) = (self.config.borrow().clone(), self.shelf.me.id());
        let own = self.port.addresses();
        let (mut addresses, extra) =
            self.port.whereabouts.borrow().describe(&config.advertise, &own);
        addresses.truncate(MAX_ADDRESSES);
        let used = self.shelf.store.used();
        Record {
            name: config.name,
            addresses,
            profile: self.history.profile(config.uptime_hint),
            quota: self.lending.quota().min(if self.lacks_room() { used } else { u64::MAX }),
            used,
            published: self
                .shelf
                .ledger
                .wishes()
                .iter()
                .filter(|wish| wish.publisher == me)
                .map(|wish| wish.blob.size)
                .sum(),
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
            || self.shelf.store.check_writable().is_err()
    }

    pub(crate) fn holdings(&mut self) -> Holdings {
        let Shelf { hoard, store, .. } = &self.shelf;
        let whole = hoard
            .copies()
            .into_iter()
            .filter(|(_, copy)| copy.keep > Keep::Cached)
            .map(|(blob, _)| (blob, Claim::Hoards));
        let held = store
            .widths()
            .into_iter()
            .filter(|&(blob, _)| !hoard.claims(blob))
            .map(|(blob, width)| (blob, Claim::Holds(width as u8)));
        self.holdings =
            self.holdings.rebuilt(whole.chain(held).map(|(blob, claim)| (*blob.as_bytes(), claim)));
        self.holdings.clone()
    }

    /// `shelved` hears of every change to the hoard and the store.
    pub(crate) async fn run(mut self, roster: Roster, mut shelved: Listener) {
        let (mut signed, mut had_no_room) = (self.shelf.ledger.changed.listen(), self.lacks_room());
        let (mut looked, mut saved) = (crate::unix_millis(), Instant::now());
        let mut whereabouts = self.port.whereabouts.subscribe();
        // Something may have been learned since the first record was made.
        whereabouts.mark_changed();
        loop {
            let mut changed = tokio::select! {
                () = shelved.rung() => true,
                () = signed.rung() => true,
                Ok(()) = self.config.changed() => true,
                Ok(()) = whereabouts.changed() => true,
                () = tokio::time::sleep(LOOK) => false,
            };
            let now = crate::unix_millis();
            self.history.mark(now / 1000);
            if now.abs_diff(looked) > (LOOK + SLEEP).as_millis() as u64 {
                roster.drive(nines_gossip::Gossip::woke);
                changed = true;
            }
            looked = now;
            let has_no_room = self.lacks_room();
            changed |= std::mem::replace(&mut had_no_room, has_no_room) != has_no_room;
            let save = saved.elapsed() >= SAVE;
            if !changed && !save {
                continue;
            }
            let (roster, started) = (roster.clone(), Instant::now());
            saved = if save { started } else { saved };
            self = blocking(move || {
                if save {
                    self.save_history();
                }
                self.tell(&roster);
                self
            })
            .await;
            tokio::time::sleep(GATHER.max(10 * started.elapsed()).min(LOOK)).await;
        }
    }

    fn save_history(&self) {
        if let Err(error) = durable::save(&self.home.join(HISTORY), &self.history) {
            tracing::warn!("{error}");
        }
    }

    fn tell(&mut self, roster: &Roster) {
        let (record, holdings, interval) =
            (self.record(), self.holdings(), self.config.borrow().gossip_interval);
        let told = roster.drive(|gossip, now| {
            gossip.set_interval(interval);
            gossip.set_holdings(now, &holdings);
            gossip.set_record(now, record)
        });
        if let Err(error) = told {
            tracing::warn!("{error}");
        }
    }
}
