//! Repeats the backups that have a schedule, and catches up after downtime.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Offload;
use super::backup::Backups;
use super::job::Job;
use super::schedule::{Repeat, Run, UNRESTORED};
use crate::api::Wait;
use crate::api::caller::Caller;
use crate::api::request::Backup;
use crate::api::response::Schedule;
use crate::error::Result;
use crate::runtime::{self, Worker};

/// The longest time between two looks at the clock, which may have jumped, as it does after a sleep.
const LOOK_AGAIN: Duration = Duration::from_secs(60);
/// How long the first repeat waits to hear from the community, which may know a later schedule.
const HEARING_TIME: Duration = Duration::from_secs(10);
/// The paths of a snapshot that are looked for on a new machine.
const COMPARED_PATHS: usize = 5000;

async fn until_one_is_due(all: &[Repeat]) {
    while let Some(wait) = all.iter().map(Repeat::wait).min().filter(|wait| !wait.is_zero()) {
        runtime::sleep(wait.min(LOOK_AGAIN)).await;
    }
}

impl Backups {
    pub(crate) async fn repeat_when_due(self, worker: Worker) {
        let mut changes = self.catalog.changed.subscribe();
        let heard = async {
            while !self.catalog.has_heard() {
                changes.notified().await;
            }
            self.keeper.keep().await
        };
        let _ = runtime::timeout(HEARING_TIME, heard).await;
        loop {
            worker.idle();
            let schedules = self.schedules.clone();
            let all = runtime::blocking(move || schedules.all()).await.unwrap_or_default();
            // The one that has waited longest goes first, so that none can starve another.
            match all.iter().min_by_key(|repeat| (repeat.wait(), repeat.run.time)) {
                Some(repeat) if repeat.wait().is_zero() => self.repeat(repeat, &worker).await,
                Some(_) => tokio::select! {
                    () = until_one_is_due(&all) => {}
                    () = changes.notified() => {}
                },
                None => changes.notified().await,
            }
        }
    }

    pub(crate) async fn unschedule(&self, path: PathBuf) -> Result<Vec<Schedule>> {
        let _lock = self.lock.lock().await;
        let left = self.schedules.blocking(move |it| it.end(path)).await?;
        self.keeper.send_changes().await;
        Ok(left)
    }

    /// Whether `source` lacks most of what its newest snapshot has. A new machine's folder of the same
    /// name must not become the `latest` of the old one.
    fn is_unrestored(&self, source: &Path, job: &Job) -> bool {
        let mut snapshots = self.catalog.snapshots().into_iter();
        let Some(last) =
            snapshots.rfind(|it| it.about.name == source.as_os_str().as_encoded_bytes())
        else {
            return false;
        };
        let is_mostly_missing = self.reading(job, |open| {
            let (archive, mut balance) = (open(&last)?, 0);
            for entry in archive.entries("".as_ref())?.skip(1).take(COMPARED_PATHS) {
                balance +=
                    if source.join(entry?.path()).symlink_metadata().is_ok() { 1 } else { -1 };
            }
            Ok(balance < 0)
        });
        !source.exists() || is_mostly_missing.unwrap_or(false)
    }

    async fn repeat(&self, repeat: &Repeat, worker: &Worker) {
        worker.doing("backing up");
        let (path, exclude) = (repeat.path().into(), repeat.schedule.exclude.clone());
        let request =
            Backup { path, exclude, every: None, keep: repeat.keep, wait: Wait::default() };
        let (job, _ends) = Job::new(Caller::this_process());
        let (source, looking) = (repeat.source(), job.clone());
        let is_unrestored = move |this: &Self| this.is_unrestored(&source, &looking);
        let failure = if repeat.is_new_here() && self.blocking(is_unrestored).await {
            Some(UNRESTORED.into())
        } else {
            match self.backup(request, &job).await {
                Ok(snapshot) => (snapshot.notes.failed > 0)
                    .then(|| format!("{} paths could not be read", snapshot.notes.failed)),
                Err(error) => Some(error.to_string()),
            }
        };
        failure.iter().for_each(|failure| worker.held_up(failure));
        let (run, _lock) = (Run { time: runtime::unix_millis(), failure }, self.lock.lock().await);
        let schedule = repeat.schedule.clone();
        if let Err(error) = self.blocking(move |this| this.schedules.note(&schedule, run)).await {
            worker.failed(error);
            runtime::sleep(LOOK_AGAIN).await;
        }
    }
}
