//! `status`: how this node is.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nines_policy::Partners;

use super::backup::Backups;
use super::folder::Sharing;
use super::page::Served;
use crate::api::response::{self, Status, Store, Traffic};
use crate::directory::Locator;
use crate::error::Error;
use crate::home::config::Config;
use crate::net::{Mapper, Net};
use crate::proto::wire::PROTOCOL;
use crate::roster::Roster;
use crate::runtime::Reports;
use crate::storage::Storage;
use tokio::sync::watch;

/// Gathers what each part has to say of itself.
#[derive(Clone)]
pub(crate) struct Health {
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) net: Net,
    pub(crate) mapper: Mapper,
    pub(crate) config: watch::Receiver<Config>,
    pub(crate) page: watch::Receiver<Served>,
    pub(crate) backups: Backups,
    pub(crate) sharing: Arc<Sharing>,
    pub(crate) workers: Reports,
}

impl Health {
    fn store(&self, quota: u64) -> Store {
        let Storage { store, ledger, .. } = &self.storage;
        let heads = Vec::from_iter(ledger.heads().into_iter().filter_map(|blob| store.shape(blob)));
        let catalogs = heads.iter().map(|shape| shape.len()).sum();
        let (used, fragments) =
            (store.used().saturating_sub(catalogs), store.count().saturating_sub(heads.len()));
        Store { used, quota, fragments, catalogs, aside: store.aside_bytes() }
    }

    fn record(&self) -> response::Record {
        let (_, record) = &*self.locator.seen.lock();
        let (promised, observed) = record.nines().map(|(a, b)| (a.get(), b.get())).unzip();
        response::Record { promised, observed, days: record.days() }
    }

    /// Names the members that have pushed wrong rows, or failed spot checks.
    fn culprits(&self) -> Vec<String> {
        let roster = &self.roster;
        let senders = self.storage.blame.all().into_iter().map(|(member, blobs, is_barred)| {
            let so = if is_barred { ", so its pushes are refused for now" } else { "" };
            (member, format!("has pushed wrong rows of {blobs} of the blobs here{so}"))
        });
        let watches = self.locator.watches.lock().clone();
        let holders = watches.into_iter().filter(|(_, watch)| watch.belief() == 0.0);
        let holders =
            holders.map(|it| (it.0, "fails spot checks, so its rows do not count".into()));
        let all = senders.chain(holders).filter(|(member, _)| roster.is_member(*member));
        all.map(|(member, what)| {
            format!("{:?} {what}; have its machine checked, or remove it", roster.name(member))
        })
        .collect()
    }

    pub(crate) fn status(&self) -> Status {
        let (view, config) = (self.locator.view(), self.config.borrow().clone());
        let (roster, store, port) = (&self.roster, &self.storage.store, self.net.port());
        let removed = !roster.is_member(roster.me());
        let (mut warnings, page) = (self.backups.warnings(&view), self.page.borrow().clone());
        warnings.extend(self.sharing.warnings(&view));
        warnings.extend(self.culprits());
        warnings.extend(page.warning);
        warnings.extend(port.warning());
        warnings.extend(store.check_writable().err().map(|cause| {
            format!(
                "the store cannot be written ({cause}), so this node serves what it has and takes \
                 nothing new; check the disk, and that it is mounted for writing"
            )
        }));
        if view.peers[view.me].admin {
            warnings.extend(super::members::overruns(roster));
        }
        warnings.extend(removed.then(|| Error::Removed.to_string()));
        warnings.extend(
            roster.has_twin().then(|| {
                "another running node has this member's key; stop one of the two".to_owned()
            }),
        );
        warnings.extend(view.peers.iter().find(|peer| peer.record.protocol > PROTOCOL).map(
            |peer| format!("{:?} speaks a newer protocol; upgrade this Nines", peer.record.name),
        ));
        let workers = self.workers.all();
        warnings.extend(workers.iter().filter(|worker| worker.restarts > 0).map(|worker| {
            let (name, why) = (worker.name, worker.last_error.as_deref().unwrap_or_default());
            format!(
                "the worker {name:?} was restarted ({why}); please report this, with the node's log"
            )
        }));
        let workers = workers.into_iter().map(|worker| response::Worker {
            name: worker.name.into(),
            doing: worker.doing.into(),
            last_error: worker.last_error,
            restarts: worker.restarts,
        });
        let clique = if view.community.settings().partners == Partners::Any {
            &[]
        } else {
            view.community.clique(view.me)
        };
        Status {
            member: roster.me().to_string(),
            name: config.name,
            community: roster.charter().community().to_string(),
            listen: port.local().to_string(),
            web: page.url,
            members: view.peers.len(),
            online: view.peers.iter().filter(|peer| peer.is_online()).count(),
            store: self.store(config.quota),
            traffic: Traffic {
                sent: port.traffic.sent.load(Relaxed),
                received: port.traffic.received.load(Relaxed),
            },
            admin: view.peers[view.me].admin,
            removed,
            clique: clique.iter().map(|&index| view.peers[index].id.to_string()).collect(),
            warnings,
            pid: std::process::id(),
            workers: workers.collect(),
            record: self.record(),
            mapping: self.mapper.describe(),
        }
    }
}
