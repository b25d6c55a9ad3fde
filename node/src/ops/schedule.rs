//! The backups that were given `--every`, as they are saved.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::api::request::Backup;
use crate::error::Result;
use crate::home::{Home, durable};
use crate::runtime::{self, Signal};

const FILE: &str = "schedules";
/// Release 1's file. It has the same layout, and its patterns follow that release's rules.
const FIRST_FILE: &str = "schedule";
/// The longest wait after a backup that failed.
const RETRY: Duration = Duration::from_secs(600);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Repeat {
    /// As it was typed, made absolute. Its symlinks are followed anew at each repeat.
    pub(super) path: Vec<u8>,
    pub(super) exclude: Vec<String>,
    every: Duration,
    /// When it last ran, in milliseconds since 1970.
    pub(super) last: u64,
    /// Why it failed then.
    pub(super) failure: Option<String>,
}

impl Repeat {
    /// Where its path leads now, or else the path itself.
    pub(super) fn source(&self) -> PathBuf {
        let path = Path::new(OsStr::from_bytes(&self.path));
        path.canonicalize().unwrap_or(path.into())
    }

    /// How long until it is due. A last run in the future means that the clock was wrong.
    pub(super) fn wait(&self) -> Duration {
        let gap = if self.failure.is_some() { self.every.min(RETRY) } else { self.every };
        runtime::unix_millis()
            .checked_sub(self.last)
            .map_or(Duration::ZERO, |since| gap.saturating_sub(Duration::from_millis(since)))
    }
}

/// A handle on the schedules. Its calls block.
#[derive(Clone)]
pub(crate) struct Schedules {
    pub(crate) home: Home,
    pub(crate) changed: Signal,
}

impl Schedules {
    pub(super) fn all(&self) -> Result<Vec<Repeat>> {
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

    pub(super) fn edit(&self, edit: impl FnOnce(&mut Vec<Repeat>)) -> Result<()> {
        let mut repeats = self.all().unwrap_or_default();
        edit(&mut repeats);
        durable::save(&self.home.join(FILE), &repeats)?;
        durable::remove(&self.home.join(FIRST_FILE))
    }

    /// Starts, changes or ends the repeating of a backup, if the request says so. Gives the
    /// schedule that it had.
    pub(super) fn set(&self, request: &Backup) -> Result<Option<Repeat>> {
        let Some(every) = request.every else { return Ok(None) };
        let repeat = Repeat {
            path: request.path.as_bytes().to_vec(),
            exclude: request.exclude.clone(),
            every,
            last: runtime::unix_millis(),
            failure: None,
        };
        let mut had = None;
        self.edit(|repeats| {
            had = repeats.extract_if(.., |old| old.source() == repeat.source()).last();
            repeats.extend((!every.is_zero()).then_some(repeat));
        })?;
        self.changed.notify();
        Ok(had)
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
