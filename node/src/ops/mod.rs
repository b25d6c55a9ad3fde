//! What the node does for each request of its user.

mod backup;
mod community;
mod contents;
mod destination;
mod overview;
mod patience;
mod probe;
mod publish;
mod report;
mod retention;
mod retrieve;
mod schedule;
pub(crate) mod settings;
mod sink;
mod subject;
mod verify;

use std::sync::Arc;

use serde::Serialize;
use tokio::sync::{Mutex, Semaphore, watch};
use tokio_util::sync::CancellationToken;

use crate::api::job::Job;
use crate::api::request::Command;
use crate::bell::Bell;
use crate::config::Config;
use crate::custody::Custody;
use crate::disk::home::Home;
use crate::error::Result;
use crate::page::Served;
use crate::replicate::Replicator;
use crate::search::Finder;
use crate::survey::Survey;
use crate::upkeep::mend::Mender;
use crate::upkeep::reconcile::Reconciler;

/// Publishes, fetches and backups that move data at a time. Others wait, so memory stays bounded.
const MAX_TRANSFERS: usize = 6;

/// The handles that requests work with.
#[derive(Clone)]
pub(crate) struct Ops {
    pub(crate) home: Home,
    pub(crate) config: watch::Sender<Config>,
    pub(crate) survey: Survey,
    pub(crate) custody: Custody,
    pub(crate) replicator: Replicator,
    finder: Finder,
    pub(crate) stop: CancellationToken,
    pub(crate) page: watch::Sender<Served>,
    stocktake: overview::Stocktake,
    transfers: Arc<Semaphore>,
    /// Held by a backup and by `forget`, since a snapshot in the making relies on older packs.
    snapshots: Arc<Mutex<()>>,
    rescheduled: Bell,
}

impl Ops {
    pub(crate) fn new(
        home: Home,
        config: watch::Sender<Config>,
        custody: Custody,
        replicator: Replicator,
        finder: Finder,
    ) -> Self {
        let (survey, transfers) = (replicator.survey.clone(), Semaphore::new(MAX_TRANSFERS).into());
        Self {
            home,
            config,
            survey,
            custody,
            replicator,
            finder,
            stop: CancellationToken::new(),
            page: Default::default(),
            stocktake: Default::default(),
            transfers,
            snapshots: Arc::default(),
            rescheduled: Bell::default(),
        }
    }

    pub(crate) fn reconciler(&self) -> Reconciler {
        Reconciler { survey: self.survey.clone(), custody: self.custody.clone() }
    }

    pub(crate) fn mender(&self) -> Mender {
        Mender { survey: self.survey.clone(), custody: self.custody.clone() }
    }

    /// Runs `work` off the runtime's threads.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let ops = self.clone();
        crate::disk::blocking(move || work(&ops)).await
    }

    /// Does what was asked, and gives the reply in JSON.
    pub(crate) async fn run(self, command: Command, job: Job) -> Result<String> {
        match command {
            Command::Stop => json(Ok(())),
            Command::Status => json(Ok(self.blocking(Self::status).await)),
            Command::Members => json(Ok(self.blocking(Self::members).await)),
            Command::Remove { member } => json(self.blocking(move |ops| ops.remove(&member)).await),
            Command::Invite { uses, expires, admin } => {
                json(self.invite(uses, expires, admin).await)
            }
            Command::Leave { force, timeout } => json(self.leave(force, timeout, &job).await),
            Command::Advise { target, tolerate } => {
                json(Ok(self.blocking(move |ops| ops.survey.advise(target, tolerate)).await))
            }
            Command::Configure { change } => json(self.configure(change).await),
            Command::Publish(publish) => json(self.publish(publish, &job).await),
            Command::Fetch(fetch) => json(self.fetch(fetch, &job).await),
            Command::Losses(fetch) => json(self.losses(fetch, &job).await),
            Command::Locate { link } => json(self.locate(link, &job).await),
            Command::List => json(self.blocking(Self::list).await),
            Command::Overview(glance) => json(self.overview(glance).await),
            Command::Weeks { members } => {
                json(Ok(self.blocking(move |ops| ops.weeks(&members)).await))
            }
            Command::Probe => json(Ok(self.probe().await)),
            Command::Contents { of, depth } => json(self.contents(of, depth, &job).await),
            Command::Unpublish { link } => json(self.unpublish(&link).await),
            Command::Verify { link: None } => json(self.verify_disk(&job).await),
            Command::Verify { link: Some(link) } => json(self.verify_holders(link, &job).await),
            Command::Backup(backup) => json(self.backup(backup, &job).await),
            Command::Snapshots => json(self.blocking(Self::snapshots).await),
            Command::Snapshot { name } => {
                json(self.blocking(move |ops| ops.describe_snapshot(&name)).await)
            }
            Command::Forget { snapshot, keep, dry_run } => {
                json(self.forget(snapshot, keep, dry_run).await)
            }
            Command::Search { query, limit, all } => {
                json(self.finder.search(query, limit, all).await)
            }
            Command::CatchUp => json(self.catch_up().await),
        }
    }
}

fn json(reply: Result<impl Serialize>) -> Result<String> {
    Ok(serde_json::to_string(&reply?).expect("every reply has a JSON form"))
}
