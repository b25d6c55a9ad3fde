//! Repeats the backups that have a schedule, and catches up after downtime.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use super::Offload;
use super::backup::Backups;
use super::job::Job;
use super::schedule::Repeat;
use crate::api::Wait;
use crate::api::caller::Caller;
use crate::api::request::Backup;
use crate::runtime::{self, Worker};

/// The longest time between two looks at the clock, which may have jumped.
const LOOK_AGAIN: Duration = Duration::from_secs(60);

impl Backups {
    /// What went wrong with repeated backups, for `status`.
    pub(crate) fn schedule_warnings(&self) -> Vec<String> {
        let warn = |repeat: Repeat| {
            let path = OsStr::from_bytes(&repeat.path);
            let failed = repeat
                .failure
                .iter()
                .map(|why| format!("the last backup of {path:?} failed: {why}"));
            Vec::from_iter(failed.chain(self.source_warning(&repeat.source())))
        };
        self.schedules.all().map_or_else(
            |error| vec![error.to_string()],
            |repeats| repeats.into_iter().flat_map(warn).collect(),
        )
    }

    pub(crate) async fn repeat_when_due(self, worker: Worker) {
        let mut changes = self.schedules.changed.subscribe();
        loop {
            worker.idle();
            let next = self
                .blocking(|this| this.schedules.all())
                .await
                .unwrap_or_default()
                .into_iter()
                .min_by_key(Repeat::wait);
            match next {
                Some(repeat) if repeat.wait().is_zero() => self.repeat(repeat, &worker).await,
                Some(repeat) => {
                    drop(runtime::timeout(repeat.wait().min(LOOK_AGAIN), changes.notified()).await)
                }
                None => changes.notified().await,
            }
        }
    }

    async fn repeat(&self, repeat: Repeat, worker: &Worker) {
        worker.doing("backing up");
        let request = Backup {
            path: OsString::from_vec(repeat.path.clone()),
            exclude: repeat.exclude,
            every: None,
            wait: Wait::default(),
        };
        let (job, _ends) = Job::new(Caller::this_process());
        let failure = match self.backup(request, &job).await {
            Ok(snapshot) => (snapshot.notes.failed > 0)
                .then(|| format!("{} paths could not be read", snapshot.notes.failed)),
            Err(error) => Some(error.to_string()),
        };
        failure.iter().for_each(|failure| worker.held_up(failure));
        let note = move |repeats: &mut Vec<Repeat>| {
            if let Some(own) = repeats.iter_mut().find(|own| own.path == repeat.path) {
                (own.last, own.failure) = (runtime::unix_millis(), failure);
            }
        };
        let _lock = self.lock.lock().await;
        if let Err(error) = self.blocking(move |this| this.schedules.edit(note)).await {
            worker.failed(error);
            runtime::sleep(LOOK_AGAIN).await;
        }
    }
}
