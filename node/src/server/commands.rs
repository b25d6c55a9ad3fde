//! Hands each command of the user to the part of `ops` that carries it out.

use std::sync::Arc;

use serde::Serialize;

use crate::api::request::Command;
use crate::directory::Locator;
use crate::error::Result;
use crate::ops::Offload;
use crate::ops::backup::Backups;
use crate::ops::drive::Drive;
use crate::ops::folder::Sharing;
use crate::ops::job::Job;
use crate::ops::leave::Departure;
use crate::ops::list::Lister;
use crate::ops::members::Members;
use crate::ops::overview::Overviews;
use crate::ops::publish::Publisher;
use crate::ops::recover::Recovery;
use crate::ops::retrieve::Retriever;
use crate::ops::settings::Configurator;
use crate::ops::status::Health;
use crate::ops::subject::Resolver;
use crate::ops::verify::Verifier;
use crate::search::Finder;

/// Only routes: no part is given this, so none can reach another through it.
pub(crate) struct Commands {
    pub(crate) health: Health,
    pub(crate) members: Members,
    pub(crate) departure: Departure,
    pub(crate) locator: Locator,
    pub(crate) configurator: Configurator,
    pub(crate) publisher: Publisher,
    pub(crate) retriever: Retriever,
    pub(crate) lister: Lister,
    pub(crate) overviews: Overviews,
    pub(crate) resolver: Resolver,
    pub(crate) verifier: Verifier,
    pub(crate) backups: Backups,
    pub(crate) recovery: Recovery,
    pub(crate) finder: Finder,
    pub(crate) sharing: Arc<Sharing>,
    pub(crate) drive: Drive,
}

impl Commands {
    /// Does what was asked, and gives the response in JSON.
    pub(super) async fn run(&self, command: Command, job: &Job) -> Result<String> {
        let Self { members, backups, .. } = self;
        match command {
            Command::Stop => json(Ok(())),
            Command::Status => json(Ok(self.health.blocking(Health::status).await)),
            Command::Members => json(Ok(members.blocking(Members::members).await)),
            Command::Remove { member } => {
                json(members.blocking(move |it| it.remove(&member)).await)
            }
            Command::Purge { member } => json(members.blocking(move |it| it.purge(&member)).await),
            Command::Promote { member } => {
                json(members.blocking(move |it| it.promote(&member)).await)
            }
            Command::Invite { uses, expires, admin } => {
                json(members.invite(uses, expires, admin).await)
            }
            Command::Weeks { members: ids } => {
                json(Ok(members.blocking(move |it| it.weeks(&ids)).await))
            }
            Command::Probe => json(Ok(members.probe().await)),
            Command::Leave { force, timeout } => {
                json(self.departure.leave(force, timeout, job).await)
            }
            Command::Advise { target, tolerate } => {
                json(Ok(self.locator.blocking(move |it| it.advise(target, tolerate)).await))
            }
            Command::Configure { change } => json(self.configurator.configure(change).await),
            Command::Publish(publish) => json(self.publisher.publish(publish, job).await),
            Command::Unpublish { link } => json(self.publisher.unpublish(&link).await),
            Command::Fetch(fetch) => json(self.retriever.fetch(fetch, job).await),
            Command::Losses(fetch) => json(self.retriever.losses(fetch, job).await),
            Command::Locate { link } => json(self.lister.locate(link, job).await),
            Command::List => json(self.lister.blocking(Lister::list).await),
            Command::Overview(glance) => json(self.overviews.overview(glance).await),
            Command::Contents { of, depth } => json(self.resolver.contents(of, depth, job).await),
            Command::Verify { link: None } => json(self.verifier.verify_disk(job).await),
            Command::Verify { link: Some(link) } => {
                json(self.verifier.verify_holders(link, false, job).await)
            }
            Command::VerifyAll { link } => {
                json(self.verifier.verify_holders(link, true, job).await)
            }
            Command::Backup(backup) => json(backups.backup(backup, job).await),
            Command::Snapshots => json(backups.blocking(Backups::snapshots).await),
            Command::Snapshot { name } => {
                json(backups.blocking(move |it| it.describe_snapshot(&name)).await)
            }
            Command::Forget { snapshot, keep, dry_run } => {
                json(backups.forget(snapshot, keep, dry_run).await)
            }
            Command::Forgotten => json(Ok(backups.blocking(Backups::forgotten).await)),
            Command::Undo { snapshot } => json(backups.undo_forget(&snapshot).await),
            Command::Share(share) => json(self.sharing.share(share, job).await),
            Command::Folders => json(self.sharing.list(job).await),
            Command::Folder(named, action) => {
                json(Box::pin(self.sharing.act(named, action, job)).await)
            }
            Command::History { path } => json(backups.history(path.into(), job).await),
            Command::Diff { earlier, later } => {
                let job = job.clone();
                json(backups.blocking(move |it| it.diff(&earlier, later, &job)).await)
            }
            Command::Schedules => json(backups.schedules.blocking(|it| it.describe()).await),
            Command::Unschedule { path } => json(backups.unschedule(path.into()).await),
            Command::Browse { member, limit } => json(self.lister.browse(member, limit, job).await),
            Command::Thumbnail(subject) => json(self.resolver.thumbnail(subject, job).await),
            Command::CatchUp => json(self.recovery.catch_up().await),
            Command::Search { query, limit, all } => {
                json(self.finder.search(query, limit, all).await)
            }
        }
    }
}

fn json(response: Result<impl Serialize>) -> Result<String> {
    Ok(serde_json::to_string(&response?).expect("every response has a JSON form"))
}
