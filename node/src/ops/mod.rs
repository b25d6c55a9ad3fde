//! What the node does for each request of its user.

mod backup;
mod community;
mod overview;
mod probe;
mod publish;
mod report;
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

use crate::api::Request;
use crate::api::job::Job;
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
    pub(crate) async fn run(self, request: Request, job: Job) -> Result<String> {
        match request {
            Request::Stop => json(Ok(())),
            Request::Status => json(Ok(self.blocking(Self::status).await)),
            Request::Members => json(Ok(self.blocking(Self::members).await)),
            Request::Remove { member } => json(self.blocking(move |ops| ops.remove(&member)).await),
            Request::Invite { uses, expires, admin } => {
                json(self.invite(uses, expires, admin).await)
            }
            Request::Leave { force, timeout } => json(self.leave(force, timeout, &job).await),
            Request::Advise { target, tolerate } => {
                json(Ok(self.blocking(move |ops| ops.survey.advise(target, tolerate)).await))
            }
            Request::Configure { change } => json(self.configure(change).await),
            Request::Publish(publish) => json(self.publish(publish, &job).await),
            Request::Fetch(fetch) => json(self.fetch(fetch, &job).await),
            Request::Locate { link } => json(self.locate(link).await),
            Request::List => json(self.blocking(Self::list).await),
            Request::Overview(glance) => json(self.overview(glance).await),
            Request::Weeks { members } => {
                json(Ok(self.blocking(move |ops| ops.weeks(&members)).await))
            }
            Request::Probe => json(Ok(self.probe().await)),
            Request::Contents { of, depth } => json(self.contents(of, depth).await),
            Request::Unpublish { link } => json(self.unpublish(&link).await),
            Request::Verify { link: None } => json(self.verify_disk(&job).await),
            Request::Verify { link: Some(link) } => json(self.verify_holders(link, &job).await),
            Request::Backup(backup) => json(self.backup(backup, &job).await),
            Request::Snapshots => json(self.blocking(Self::snapshots).await),
            Request::Forget { snapshot, keep, dry_run } => {
                json(self.forget(snapshot, keep, dry_run).await)
            }
            Request::Search { query, limit, all } => {
                json(self.finder.search(query, limit, all).await)
            }
            Request::CatchUp => json(self.catch_up().await),
        }
    }
}

fn json(reply: Result<impl Serialize>) -> Result<String> {
    Ok(serde_json::to_string(&reply?).expect("every reply has a JSON form"))
}
