//! Repeats the backups that were given `--every`, and catches up after downtime.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Ops;
use crate::api::job::Job;
use crate::api::request::Backup;
use crate::api::{Caller, Wait};
use crate::disk::durable;
use crate::error::Result;

const FILE: &str = "schedules";
/// Release 1's file. It has the same layout, and its patterns follow that release's rules.
const FIRST_FILE: &str = "schedule";
/// The longest time between two looks at the clock, which may have jumped.
const LOOK_AGAIN: Duration = Duration::from_secs(60);
/// The longest wait after a backup that failed.
const RETRY: Duration = Duration::from_secs(600);

#[derive(Clone, Serialize, Deserialize)]
struct Repeat {
    /// As it was typed, made absolute. Its symlinks are followed anew at each repeat.
    path: Vec<u8>,
    exclude: Vec<String>,
    every: Duration,
    /// When it last ran, in milliseconds since 1970.
    last: u64,
    /// Why it failed then.
    failure: Option<String>,
}

impl Repeat {
    /// Where its path leads now, or else the path itself.
    fn source(&self) -> PathBuf {
        let path = Path::new(OsStr::from_bytes(&self.path));
        path.canonicalize().unwrap_or(path.into())
    }

    /// How long until it is due. A last run in the future means that the clock was wrong.
    fn wait(&self) -> Duration {
        let gap = if self.failure.is_some() { self.every.min(RETRY) } else { self.every };
        crate::unix_millis()
            .checked_sub(self.last)
            .map_or(Duration::ZERO, |since| gap.saturating_sub(Duration::from_millis(since)))
    }
}

impl Ops {
    fn repeats(&self) -> Result<Vec<Repeat>> {
        let (path, first) = (self.home.join(FILE), self.home.join(FIRST_FILE));
        // Looked at last, since it is there before the first file goes.
        let from_first = first.exists().then(|| durable::load::<Vec<Repeat>>(&first));
        if path.exists() {
            return durable::load(&path);
        }
        let mut repeats = from_first.transpose()?.unwrap_or_default();
        for pattern in repeats.iter_mut().flat_map(|repeat| &mut repeat.exclude) {
            *pattern = nines_archive::Exclude::from_release_1(pattern);
        }
        Ok(repeats)
    }

    fn edit_repeats(&self, edit: impl FnOnce(&mut Vec<Repeat>)) -> Result<()> {
        let mut repeats = self.repeats().unwrap_or_default();
        edit(&mut repeats);
        durable::save(&self.home.join(FILE), &repeats)?;
        durable::remove(&self.home.join(FIRST_FILE))
    }

    /// Starts, changes or ends the repeating of a backup, if the request says so.
    pub(super) fn schedule(&self, request: &Backup) -> Result<()> {
        let Some(every) = request.every else { return Ok(()) };
        let repeat = Repeat {
            path: request.path.as_bytes().to_vec(),
            exclude: request.exclude.clone(),
            every,
            last: crate::unix_millis(),
            failure: None,
        };
        self.edit_repeats(|repeats| {
            repeats.retain(|old| old.source() != repeat.source());
            repeats.extend((!every.is_zero()).then_some(repeat));
        })?;
        self.rescheduled.ring();
        Ok(())
    }

    /// What went wrong with repeated backups, for `status`.
    pub(super) fn schedule_warnings(&self) -> Vec<String> {
        let warn = |repeat: Repeat| {
            let path = OsStr::from_bytes(&repeat.path);
            let failed = repeat
                .failure
                .iter()
                .map(|why| format!("the last backup of {path:?} failed: {why}"));
            Vec::from_iter(failed.chain(self.source_warning(&repeat.source())))
        };
        self.repeats().map_or_else(
            |error| vec![error.to_string()],
            |repeats| repeats.into_iter().flat_map(warn).collect(),
        )
    }

    pub(crate) async fn repeat_backups(self) {
        let mut changes = self.rescheduled.listen();
        loop {
            let next = self
                .blocking(Self::repeats)
                .await
                .unwrap_or_default()
                .into_iter()
                .min_by_key(Repeat::wait);
            match next {
                Some(repeat) if repeat.wait().is_zero() => self.repeat(repeat).await,
                Some(repeat) => {
                    drop(tokio::time::timeout(repeat.wait().min(LOOK_AGAIN), changes.rung()).await)
                }
                None => changes.rung().await,
            }
        }
    }

    async fn repeat(&self, repeat: Repeat) {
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
        let note = move |repeats: &mut Vec<Repeat>| {
            if let Some(own) = repeats.iter_mut().find(|own| own.path == repeat.path) {
                (own.last, own.failure) = (crate::unix_millis(), failure);
            }
        };
        let _lock = self.snapshots.lock().await;
        if let Err(error) = self.blocking(move |ops| ops.edit_repeats(note)).await {
            tracing::warn!("{error}");
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schedule_is_frozen() {
        let repeat = Repeat {
            path: b"/home/ada/work".to_vec(),
            exclude: vec!["*.o".into()],
            every: Duration::from_secs(3600),
            last: 1_800_000_000_000,
            failure: Some("gone".into()),
        };
        crate::tests::formats::freeze_file("file-schedule", &vec![repeat]);
    }
}
