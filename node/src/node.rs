//! Starts a node: opens its home, hands each worker what it needs, and stops them again.

use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::api::server;
use crate::bell::Bell;
use crate::config::Config;
use crate::custody::Custody;
use crate::disk::db::Db;
use crate::disk::hoard::Hoard;
use crate::disk::home::{Home, Lock};
use crate::disk::ledger::Ledger;
use crate::disk::store::Store;
use crate::disk::{blocking, durable};
use crate::error::{Error, Result};
use crate::net::{Net, Port};
use crate::ops::Ops;
use crate::page::Page;
use crate::replicate::Replicator;
use crate::replicate::intake::Intake;
use crate::replicate::lending::Lending;
use crate::roster::Roster;
use crate::search::{Finder, Index};
use crate::serve::Server;
use crate::shelf::Shelf;
use crate::survey::Survey;
use crate::text::phrase::Secret;
use crate::upkeep::advertise::{self, Advert};
use crate::upkeep::audit::Auditor;
use crate::upkeep::scrub;

/// A running node.
pub struct Node {
    ops: Ops,
    workers: JoinSet<()>,
    _lock: Lock,
}

impl Node {
    /// Starts the node of `home`. It takes calls when this returns.
    pub async fn start(home: &Home) -> Result<Self> {
        let home = home.clone();
        blocking(move || Self::assemble(&home)).await
    }

    fn assemble(home: &Home) -> Result<Self> {
        let lock = home.lock()?;
        let (secret, settings, db) = (Secret::load(home)?, Config::load(home)?, Db::open(home)?);
        let port = Port::bind_or_await(settings.listen, &secret)?;
        let (config, shelved) = (watch::Sender::new(settings.clone()), Bell::default());
        let ledger = Ledger::open(db.clone())?;
        let (hoard, store) = (
            Hoard::open(home, shelved.clone())?,
            Store::open(home, db.clone(), &ledger, shelved.clone())?,
        );
        let shelf = Shelf {
            me: secret.identity(),
            hoard,
            store,
            ledger,
            doubts: Default::default(),
            going: Default::default(),
        };
        let custody = Custody::open(home, shelf.clone(), db.clone(), secret.clone())?;
        let index = Index::open(home, shelf.store.clone())?;
        durable::clear_temporaries(home.path())?;

        let (lending, shelved) = (Lending::new(config.clone()), shelved.listen());
        let mut advert =
            Advert::open(home, port.clone(), shelf.clone(), lending.clone(), config.subscribe());
        let (setup, reader) = (
            advertise::setup(&secret, &settings, advert.record(), advert.holdings()),
            shelf.clone(),
        );
        let on_letter = move |from, body: &[u8]| reader.read_letter(from, body);
        let setup = nines_gossip::Setup { words: index.words(), ..setup };
        let roster = Roster::open(home, db.clone(), setup, Box::new(on_letter))?;
        let (net, requests, networking) = Net::new(port, roster.clone());
        let survey = Survey::new(roster.clone(), shelf.clone(), net.clone());
        let replicator = Replicator::new(survey.clone(), config.subscribe(), lending.clone());
        let intake = Intake::new(survey.clone(), lending, replicator.courtesy.clone());
        let finder = Finder::new(replicator.clone(), custody.catalog.clone(), index);
        let ops =
            Ops::new(home.clone(), config.clone(), custody, replicator.clone(), finder.clone());
        ops.apply(settings)?;

        let mut workers = JoinSet::new();
        workers.spawn(networking);
        workers.spawn(roster.clone().run(net.clone()));
        let members =
            Server::new(shelf.clone(), intake, roster.clone(), net.clone(), finder.clone());
        workers.spawn(members.run(requests));
        workers.spawn(advert.run(roster.clone(), shelved));
        workers.spawn(replicator.run());
        workers.spawn(crate::buffer::release_spares());
        workers.spawn(finder.run());
        workers.spawn(ops.reconciler().run(config.subscribe()));
        workers.spawn(ops.mender().run(config.subscribe()));
        workers.spawn(Auditor::open(survey, db.clone())?.run(config.subscribe()));
        workers.spawn(scrub::run(shelf, db, config.subscribe()));
        workers.spawn(ops.clone().repeat_backups());
        workers.spawn(server::run(server::bind(home)?, ops.clone()));
        tracing::info!("member {} is listening on {}", roster.me(), net.port().local());
        net.port().warning().inspect(|warning| tracing::warn!("{warning}"));
        Ok(Self { ops, workers, _lock: lock })
    }

    /// The handle for whoever serves the page.
    pub fn page(&self) -> Page {
        let Ops { home, config, page, .. } = self.ops.clone();
        Page { home, changes: config.subscribe(), config, served: page }
    }

    /// Runs until `signal` or a `stop` comes, and then stops cleanly.
    pub async fn run_until(mut self, signal: impl Future<Output = ()>) -> Result<()> {
        let ended = tokio::select! {
            () = signal => Ok(()),
            () = self.ops.stop.cancelled() => Ok(()),
            // A node with a dead worker would only seem to keep files safe.
            _ = self.workers.join_next() => Err(Error::WorkerFailed(self.ops.home.log())),
        };
        let Survey { roster, net, .. } = &self.ops.survey;
        self.workers.shutdown().await;
        roster.say_goodbye(net).await;
        net.port().close().await;
        tracing::info!("stopped");
        ended.and(durable::remove(&self.ops.home.socket()))
    }
}
