//! The calls about backups.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

use super::Client;
use crate::api::Retention;
use crate::api::request::{Backup, Command};
use crate::api::response::{Difference, Forgotten, Schedule, Snapshot};
use crate::error::{Context, Error, Result};
use crate::proto::text;

impl Backup {
    /// Leaves out what the lines of a file match too. It has gitignore's syntax.
    pub fn exclude_from(&mut self, file: &Path) -> Result<()> {
        let text = text::read_saved(File::open(file).on("read", file)?).on("read", file)?;
        for (line, pattern) in text::patterns(&text) {
            let wrong = |why| Error::Usage(format!("{file:?}, line {line}: {why}"));
            nines_archive::Exclude::check(pattern).map_err(wrong)?;
            self.exclude.push(pattern.into());
        }
        Ok(())
    }
}

impl Client {
    /// Takes a snapshot.
    pub async fn backup(&self, backup: Backup) -> Result<Snapshot> {
        self.run(Command::Backup(backup)).await
    }

    /// This member's snapshots, oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.run(Command::Snapshots).await
    }

    /// The snapshot that `latest` or the start of an id names. A path after that is passed over.
    pub async fn snapshot(&self, name: impl Into<OsString>) -> Result<Snapshot> {
        self.run(Command::Snapshot { name: name.into() }).await
    }

    /// Drops one snapshot, or else those that `keep` does not. A `dry_run` only says which.
    pub async fn forget(
        &self,
        snapshot: Option<String>,
        keep: Retention,
        dry_run: bool,
    ) -> Result<Forgotten> {
        self.run(Command::Forget { snapshot, keep, dry_run }).await
    }

    /// The snapshots that were forgotten within `grace`, oldest first.
    pub async fn forgotten(&self) -> Result<Vec<Snapshot>> {
        self.run(Command::Forgotten).await
    }

    /// Brings one of those back.
    pub async fn undo_forget(&self, snapshot: &str) -> Result<Snapshot> {
        self.run(Command::Undo { snapshot: snapshot.into() }).await
    }

    /// The backups that repeat.
    pub async fn schedules(&self) -> Result<Vec<Schedule>> {
        self.run(Command::Schedules).await
    }

    /// Ends the repeating of one, and gives the others. Its snapshots stay.
    pub async fn unschedule(&self, path: impl Into<PathBuf>) -> Result<Vec<Schedule>> {
        self.run(Command::Unschedule { path: path.into().into() }).await
    }

    /// What differs in a `later` snapshot, or else on the disk now.
    pub async fn diff(
        &self,
        earlier: OsString,
        later: Option<OsString>,
    ) -> Result<Vec<Difference>> {
        self.run(Command::Diff { earlier, later }).await
    }
}
