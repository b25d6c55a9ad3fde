//! The backups that were given `--every`. The catalog has what they are, and the database when they ran.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nines_platform::path::{native, real};
use serde::{Deserialize, Serialize};

use crate::api::request::Backup;
use crate::api::{Retention, response, shown};
use crate::catalog::Catalog;
use crate::catalog::entry::Schedule;
use crate::error::{Error, Result};
use crate::home::{Home, durable};
use crate::proto::contract::timestamp;
use crate::runtime;
use crate::storage::db::Db;

/// In the database.
const RUNS: &str = "schedule-runs";
/// Release 1's file, whose patterns follow that release's rules.
const FIRST_FILE: &str = "schedule";
/// The longest wait after a backup that failed.
const RETRY: Duration = Duration::from_secs(600);
/// The failure of a schedule that came with a recovery, and the wait after it.
pub(super) const UNRESTORED: &str = "most of its files are not on this machine; it goes on once they are restored, or after a backup by hand";
const UNRESTORED_RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Repeat {
    pub(super) schedule: Schedule,
    pub(super) run: Run,
    /// Release 1's file has none.
    #[serde(skip)]
    pub(super) keep: Retention,
}

/// The last try on this machine.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Run {
    /// In milliseconds since 1970.
    pub(super) time: u64,
    pub(super) failure: Option<String>,
}

impl Repeat {
    pub(super) fn path(&self) -> PathBuf {
        native(&self.schedule.path).into()
    }

    /// Where its path leads now, or else the path itself.
    pub(super) fn source(&self) -> PathBuf {
        real(&self.path()).unwrap_or(self.path())
    }

    /// Whether it has never taken a snapshot of what is on this machine.
    pub(super) fn is_new_here(&self) -> bool {
        self.run.time == 0 || self.run.failure.as_deref() == Some(UNRESTORED)
    }

    /// How long until it is due. A last run in the future means that the clock was wrong.
    pub(super) fn wait(&self) -> Duration {
        let every = self.schedule.every;
        let gap = match self.run.failure.as_deref() {
            Some(UNRESTORED) => every.min(UNRESTORED_RETRY),
            Some(_) => every.min(RETRY),
            None => every,
        };
        runtime::unix_millis()
            .checked_sub(self.run.time)
            .map_or(Duration::ZERO, |since| gap.saturating_sub(Duration::from_millis(since)))
    }
}

/// A handle on the schedules. Its calls block.
#[derive(Clone)]
pub(crate) struct Schedules {
    pub(crate) home: Home,
    pub(crate) db: Db,
    pub(crate) catalog: Catalog,
}

impl Schedules {
    /// Takes release 1's schedules into the catalog.
    pub(crate) fn migrate(&self) -> Result<()> {
        let path = self.home.join(FIRST_FILE);
        if !path.exists() {
            return Ok(());
        }
        for Repeat { mut schedule, run, keep } in durable::load::<Vec<Repeat>>(&path)? {
            for pattern in &mut schedule.exclude {
                *pattern = nines_archive::Exclude::from_release_1(pattern);
            }
            self.note(&schedule, run)?;
            self.catalog.revise_schedules(&[], &[(schedule, keep)])?;
        }
        durable::remove(&path)
    }

    fn runs(&self) -> Result<BTreeMap<Vec<u8>, Run>> {
        Ok(self.db.get(RUNS)?.unwrap_or_default())
    }

    pub(super) fn all(&self) -> Result<Vec<Repeat>> {
        let (schedules, mut runs) = (self.catalog.schedules(), self.runs()?);
        let repeat = |(schedule, keep): (Schedule, Retention)| Repeat {
            keep,
            run: runs.remove(&schedule.path).unwrap_or_default(),
            schedule,
        };
        Ok(schedules.into_iter().map(repeat).collect())
    }

    pub(super) fn note(&self, schedule: &Schedule, run: Run) -> Result<()> {
        let (mut runs, all) = (self.runs()?, self.catalog.schedules());
        runs.retain(|path, _| all.iter().any(|(it, _)| it.path == *path));
        runs.insert(schedule.path.clone(), run);
        self.db.set(RUNS, &runs)
    }

    pub(crate) fn describe(&self) -> Result<Vec<response::Schedule>> {
        let snapshots = self.catalog.snapshots();
        let describe = |repeat: Repeat| {
            let source = repeat.source();
            let last =
                snapshots.iter().rfind(|it| it.about.name == source.as_os_str().as_encoded_bytes());
            let wait = u64::try_from(repeat.wait().as_millis()).unwrap_or(u64::MAX);
            response::Schedule {
                path: repeat.path().to_string_lossy().into(),
                every: shown::duration(repeat.schedule.every),
                keep: Some(repeat.keep).filter(|keep| *keep != Retention::default()),
                last: last.map(|last| timestamp(last.about.time)),
                next: timestamp(runtime::unix_millis().saturating_add(wait)),
                failure: repeat.run.failure,
                exclude: repeat.schedule.exclude,
            }
        };
        Ok(self.all()?.into_iter().map(describe).collect())
    }

    /// Notes a snapshot of the canonical `source`, whether or not its schedule took it.
    pub(super) fn note_success(&self, source: &Path) -> Result<()> {
        let is_mended =
            |it: &Repeat| (it.is_new_here() || it.run.failure.is_some()) && it.source() == source;
        let run = Run { time: runtime::unix_millis(), failure: None };
        self.all()?
            .into_iter()
            .filter(is_mended)
            .try_for_each(|it| self.note(&it.schedule, run.clone()))
    }

    /// Ends the schedule of a path that need not exist, and gives those that are left.
    pub(crate) fn end(&self, path: PathBuf) -> Result<Vec<response::Schedule>> {
        let off = Backup { every: Some(Duration::ZERO), ..Backup::of(&path) };
        let none = || {
            Error::Usage(format!(
                "no backup of {path:?} repeats; `nines schedules` lists those that do"
            ))
        };
        self.set(&off)?.ok_or_else(none).and_then(|_| self.describe())
    }

    /// Starts, changes or ends the repeating of a backup, if the request says so. Gives the
    /// schedule that it had.
    pub(super) fn set(&self, request: &Backup) -> Result<Option<Schedule>> {
        let Some(every) = request.every else { return Ok(None) };
        let (path, exclude) = (request.path.as_encoded_bytes().to_vec(), request.exclude.clone());
        let run = Run { time: runtime::unix_millis(), failure: None };
        let new = Repeat { schedule: Schedule { path, exclude, every }, run, keep: request.keep };
        let old = self.all()?.into_iter().filter(|old| old.source() == new.source());
        let mut old = Vec::from_iter(old.map(|old| old.schedule));
        self.note(&new.schedule, new.run)?;
        self.catalog.revise_schedules(
            &old,
            (!every.is_zero()).then_some((new.schedule, new.keep)).as_slice(),
        )?;
        // It is still there only if it is damaged, and the user is now starting afresh.
        durable::remove(&self.home.join(FIRST_FILE)).map(|()| old.pop())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_schedule_of_release_1_is_frozen() {
        let (path, exclude) = (b"/home/ada/work".to_vec(), vec!["*.o".into()]);
        let schedule = Schedule { path, exclude, every: Duration::from_secs(3600) };
        let run = Run { time: 1_800_000_000_000, failure: Some("gone".into()) };
        crate::tests::formats::freeze_file(
            "file-schedule",
            &vec![Repeat { schedule, run, keep: Retention::default() }],
        );
    }
}
