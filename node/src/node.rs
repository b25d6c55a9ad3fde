//! Starts a node: opens its home, hands each part what it needs, and runs the named workers.

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::catalog::{Catalog, chunks};
use crate::directory::advertise::Advertiser;
use crate::directory::{Gossiper, Locator};
use crate::error::Result;
use crate::fetch::Fetcher;
use crate::fetch::priority::FetchPriority;
use crate::folders::board::Board;
use crate::folders::offers::Offering;
use crate::folders::{Folders, Handles, Indexes};
use crate::home::config::Config;
use crate::home::secret::Secret;
use crate::home::{Home, Lock, durable};
use crate::net::{Mapper, Net, Port};
use crate::ops::Transfers;
use crate::ops::backup::Backups;
use crate::ops::drive::{self, Drive};
use crate::ops::folder::Sharing;
use crate::ops::leave::Departure;
use crate::ops::list::Lister;
use crate::ops::members::Members;
use crate::ops::overview::Overviews;
use crate::ops::page::{Page, Served};
use crate::ops::publish::Publisher;
use crate::ops::recover::Recovery;
use crate::ops::retrieve::Retriever;
use crate::ops::schedule::Schedules;
use crate::ops::settings::Configurator;
use crate::ops::standing::Assessor;
use crate::ops::status::Health;
use crate::ops::subject::Resolver;
use crate::ops::verify::Verifier;
use crate::replicate::Replicator;
use crate::replicate::intake::Intake;
use crate::roster::{self, Roster};
use crate::runtime::{Signal, Workers, blocking, buffer};
use crate::search::{Finder, Index};
use crate::server::Commands;
use crate::server::local::LocalServer;
use crate::server::members::MemberServer;
use crate::storage::Storage;
use crate::storage::db::Db;
use crate::storage::quota::Quota;
use crate::upkeep::audit::Auditor;
use crate::upkeep::keeper::Keeper;
use crate::upkeep::mend::Mender;
use crate::upkeep::observer::Observer;
use crate::upkeep::reconcile::Reconciler;
use crate::upkeep::sink::Sinks;
use crate::upkeep::timekeeper::Timekeeper;
use crate::upkeep::{grace, scrub};

/// Builds a part from clones of the handles that have its fields' names, and any other fields.
macro_rules! part {
    ($part:ident { $($handle:ident),* $(; $($field:ident: $value:expr),*)? }) => {
        $part { $($handle: $handle.clone(),)* $($($field: $value),*)? }
    };
}

/// A running node.
pub struct Node {
    home: Home,
    config: watch::Sender<Config>,
    page: watch::Sender<Served>,
    gossiper: Gossiper,
    port: Port,
    mapper: Mapper,
    stop: CancellationToken,
    workers: Workers,
    #[cfg(test)]
    pub(crate) assessor: Assessor,
    _lock: Lock,
}

impl Node {
    /// Starts the node of `home`. It takes calls when this returns.
    pub async fn start(home: &Home) -> Result<Self> {
        let home = home.clone();
        blocking(move || Self::assemble(home)).await
    }

    /// Builds the layers from the bottom up. Nothing runs until all that can fail is done.
    fn assemble(home: Home) -> Result<Self> {
        let _lock = home.lock()?;
        let (secret, settings, db) = (Secret::load(&home)?, Config::load(&home)?, Db::open(&home)?);
        let port = Port::bind_or_await(settings.listen, &secret, settings.gossip_interval)?;
        let (config, stored) = (watch::Sender::new(settings.clone()), Signal::default());
        let (quota, page) = (Quota::new(config.clone()), watch::Sender::default());
        let storage = Storage::open(&home, secret.identity(), &db, &stored)?;
        let catalog = Catalog::open(&home, storage.clone(), db.clone(), secret.clone())?;
        let index = Index::open(&home, storage.store.clone())?;
        durable::clear_temporaries(home.path())?;

        let mut advertiser = Advertiser::open(
            &home,
            port.clone(),
            storage.clone(),
            quota.clone(),
            config.subscribe(),
        );
        let setup = roster::setup(&secret, &settings, advertiser.record(), advertiser.holdings());
        let (setup, reader) =
            (nines_gossip::Setup { words: index.words(), ..setup }, storage.clone());
        let on_letter = move |from, body: &[u8]| reader.read_letter(from, body);
        let roster = Roster::open(&home, db.clone(), setup, Box::new(on_letter))?;
        let net = Net::new(port.clone(), roster.clone());
        let mapper = Mapper::new(port.clone(), config.subscribe());
        let gossiper = Gossiper::new(roster.clone(), net.clone());
        let locator = Locator::new(roster.clone(), storage.clone(), net.clone());
        let fetcher = Fetcher::new(locator.clone(), roster.clone(), storage.clone(), net.clone());
        let community = || (locator.clone(), roster.clone(), storage.clone(), net.clone());

        let priority = FetchPriority::default();
        let replicator =
            Replicator::new(community(), priority.clone(), config.subscribe(), quota.clone());
        let intake = Intake::new(
            locator.clone(),
            roster.clone(),
            storage.clone(),
            quota.clone(),
            priority.clone(),
        );
        let pacing = (priority.clone(), replicator.progressed.clone());
        let finder = Finder::new(
            community(),
            pacing,
            (config.subscribe(), quota.clone()),
            catalog.clone(),
            index,
        );
        let auditor = Auditor::open(community(), db.clone())?;
        let observer = Observer::open(locator.clone(), storage.clone(), db.clone())?;
        let timekeeper = part!(Timekeeper { roster, net; clock: storage.ledger.clock.clone() });
        let reconciler = part!(Reconciler { locator, roster, storage, net, catalog });
        let mender =
            part!(Mender { fetcher, roster, storage, catalog; config: config.subscribe() });

        let keeper = Arc::new(part!(Keeper {
            home, locator, roster, fetcher, storage, catalog, reconciler, config;
            index: chunks::Index(db.clone()), progressed: replicator.progressed.clone(), memory: Default::default()
        }));

        let (mut workers, transfers) = (Workers::default(), Transfers::default());
        let assessor = part!(Assessor { locator, roster, storage, catalog, replicator, net });
        let sinks = part!(Sinks { storage, catalog, net });
        let board = part!(Board {
            locator, roster, storage, catalog, reconciler; notes: Default::default(), changed: Signal::default()
        });
        let folders = Folders::new(
            part!(Handles {
                locator, roster, storage, net, catalog, fetcher, sinks, board;
                indexes: Indexes::open(&home, &catalog)?, config: config.subscribe(),
                progressed: replicator.progressed.clone()
            }),
            part!(Offering { roster, storage, catalog, fetcher, board, secret, db; posted: Default::default() }),
        );
        let sharing = Arc::new(part!(Sharing {
            home, locator, roster, catalog, folders, gossiper, keeper;
            assessor: assessor.clone().into(), lock: Default::default()
        }));
        let resolver =
            part!(Resolver { fetcher, locator, roster, gossiper, catalog, keeper, sharing });
        let schedules = part!(Schedules { home, db, catalog });
        schedules.migrate().unwrap_or_else(|error| tracing::warn!("{error}"));
        let backups = part!(Backups {
            home, locator, catalog, keeper, sinks, schedules, reconciler, assessor, resolver;
            lock: Default::default()
        });
        let configurator = part!(Configurator { home, db, roster, net, config, page });
        configurator.apply(settings)?;
        let drive = part!(Drive { home, db, resolver, priority; state: drive::State::new() });
        let commands = part!(Commands {
            locator, configurator, resolver, backups, finder, sharing, drive;
            health: part!(Health {
                locator, roster, storage, net, mapper, backups, sharing;
                config: config.subscribe(), page: page.subscribe(), workers: workers.reports()
            }),
            members: part!(Members { locator, roster, net }),
            departure: part!(Departure {
                locator, roster, storage, net, catalog, quota, gossiper, replicator, finder, assessor, sharing
            }),
            publisher: part!(Publisher {
                home, locator, roster, storage, catalog, sinks, finder, reconciler, keeper, assessor, transfers
            }),
            retriever: part!(Retriever { home, storage, catalog, resolver, priority, transfers }),
            lister: part!(Lister { locator, catalog, assessor, resolver }),
            overviews: part!(Overviews { locator, catalog, assessor; counts: Default::default() }),
            verifier: part!(Verifier { locator, roster, storage, net, resolver, mender }),
            recovery: part!(Recovery { roster, gossiper, keeper, mender, catalog })
        });
        let stop = CancellationToken::new();
        let local = LocalServer::bind(&home, commands, stop.clone())?;
        let members = MemberServer::new(
            storage.clone(),
            (intake.clone(), replicator.maker(intake)),
            roster.clone(),
            net.clone(),
            (finder.clone(), folders.clone()),
        );
        tracing::info!("member {} is listening on {}", roster.me(), port.local());
        port.warning().inspect(|warning| tracing::warn!("{warning}"));

        // Each worker is given clones of the handles in its brackets.
        macro_rules! start {
            ($name:literal, [$($handle:ident),*], $run:expr) => {{
                $(let $handle = $handle.clone();)*
                workers.start($name, $run)
            }};
        }
        let changes = config.subscribe();
        start!("network", [net], |worker| net.run(worker));
        start!("port mapper", [mapper], |worker| mapper.run(worker));
        start!("gossip", [gossiper], |worker| gossiper.run(worker));
        start!("member server", [], |worker| members.run(worker));
        start!("local server", [], |worker| local.run(worker));
        let lent = (storage.clone(), stored.clone(), quota);
        start!("grace", [roster, changes], |worker| grace::run(lent, roster, changes, worker));
        start!("timekeeper", [changes], |worker| timekeeper.run(changes, worker));
        start!("advertiser", [], |worker| advertiser.run(roster, stored, worker));
        start!("replicator", [], |worker| replicator.run(worker));
        start!("small indexer", [finder], |worker| finder.index_items(true, worker));
        start!("large indexer", [finder], |worker| finder.index_items(false, worker));
        start!("card distributor", [], |worker| finder.distribute_cards(worker));
        start!("reconciler", [changes], |worker| reconciler.run(changes, worker));
        start!("keeper", [keeper], |worker| keeper.run(worker));
        start!("packer", [], |worker| keeper.run_packer(worker));
        start!("mender", [mender], |worker| mender.run(worker));
        start!("in-place watcher", [], |worker| mender.watch_in_place(worker));
        start!("auditor", [changes], |worker| auditor.run(changes, worker));
        start!("observer", [changes], |worker| observer.run(changes, worker));
        start!("scrub", [], |worker| scrub::run(storage, db, changes, worker));
        start!("schedules", [], |worker| backups.repeat_when_due(worker));
        start!("shared folders", [], |worker| folders.run(worker));
        start!("drive", [], |worker| drive.run(worker));
        start!("buffers", [], buffer::release_spares);
        Ok(Self {
            home,
            config,
            page,
            gossiper,
            port,
            mapper,
            stop,
            workers,
            #[cfg(test)]
            assessor,
            _lock,
        })
    }

    /// The handle for whoever serves the page.
    pub fn page(&self) -> Page {
        let Self { home, config, .. } = self;
        part!(Page { home, config; changes: config.subscribe(), served: self.page.clone() })
    }

    /// Runs until `signal` or a `stop` comes, and then stops cleanly.
    pub async fn run_until(mut self, signal: impl Future<Output = ()>) -> Result<()> {
        self.stop.run_until_cancelled(signal).await;
        self.workers.stop().await;
        self.gossiper.say_goodbye().await;
        tokio::join!(self.port.close(), self.mapper.give_back());
        tracing::info!("stopped");
        durable::remove(&self.home.socket())
    }
}
