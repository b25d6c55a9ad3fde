//! `forget`, `forget --undo` and `snapshots --forgotten`.

use std::time::Duration;

use nines_archive::Retention;

use super::Offload;
use super::backup::{Backups, snapshot};
use super::retention;
use super::subject::named;
use crate::api::response::{self, Forgotten, Standing};
use crate::catalog::Item;
use crate::error::{Error, Exit, Result};
use crate::runtime::{self, Instant, Rule};

/// How long an undo waits for the holders to take the rows up again.
const REVIVAL_TIME: Duration = Duration::from_secs(10);
const REVIVAL_PAUSE: Duration = Duration::from_millis(100);

impl Backups {
    pub(crate) async fn forget(
        &self,
        name: Option<String>,
        keep: Retention,
        dry_run: bool,
    ) -> Result<Forgotten> {
        if name.is_some() != (keep == Retention::default()) {
            let why = "name one snapshot, or else give a rule such as --keep-last 7";
            return Err(Error::Usage(why.into()));
        }
        self.drop_snapshots(name, (keep, None), dry_run).await
    }

    /// Drops the one that is named, or else applies a rule to one `source` or to all.
    pub(super) async fn drop_snapshots(
        &self,
        name: Option<String>,
        (keep, source): (Retention, Option<Vec<u8>>),
        dry_run: bool,
    ) -> Result<Forgotten> {
        let _lock = self.lock.lock().await;
        if self.catalog.is_in_doubt() || !self.catalog.has_heard() {
            self.keeper.catch_up().await?;
            self.keeper.recount().await?;
        }
        let forgotten = self.blocking(move |this| {
            let (mut all, view) = (this.catalog.snapshots(), this.locator.view());
            all.retain(|item| source.as_ref().is_none_or(|source| item.about.name == *source));
            let survives = |item: &Item| {
                Rule::RetentionKeepsASurvivor.holds()
                    && this.assessor.standing(&view, item).is_ok_and(|it| it.survives)
            };
            let (going, spared) = match name {
                Some(name) => (vec![this.resolver.snapshot(&name)?], Vec::new()),
                None => retention::outlived(&all, (keep, this.catalog.clock().passed()), survives),
            };
            this.catalog.forget(if dry_run { &[] } else { &going })?;
            let forgotten = going.iter().map(|item| item.root.id.to_string()).collect();
            Ok::<_, Error>(Forgotten {
                forgotten,
                kept: all.len() - going.len(),
                spared,
                waiting: None,
            })
        });
        let forgotten = forgotten.await?;
        if dry_run {
            return Ok(forgotten);
        }
        self.keeper.let_go().await?;
        Ok(Forgotten { waiting: self.keeper.findings().waiting, ..forgotten })
    }

    pub(crate) fn forgotten(&self) -> Vec<response::Snapshot> {
        let why = "it is forgotten; `nines forget --undo` brings it back while its holders have it";
        let listed = |item| snapshot(item, Standing::unavailable(why));
        self.catalog.forgotten().iter().map(listed).collect()
    }

    pub(crate) async fn undo_forget(&self, name: &str) -> Result<response::Snapshot> {
        let lock = self.lock.lock().await;
        self.keeper.catch_up().await?;
        let item = match named(self.catalog.forgotten(), name) {
            // An undo that was interrupted can be run again.
            Err(Error::NoSuchSnapshot(name)) => {
                self.resolver.snapshot(&name).map_err(|_| Error::NotForgotten(name))
            }
            found => found,
        }?;
        let listed = item.clone();
        self.blocking(move |this| this.catalog.undo(&listed)).await?;
        drop(lock);
        let began = Instant::now();
        self.keeper.keep().await?;
        loop {
            self.keeper.recount().await?;
            let listed = item.clone();
            let look = move |this: &Self| this.assessor.standing(&this.locator.view(), &listed);
            let standing = self.blocking(look).await?;
            if standing.survives && standing.state != response::State::Unavailable {
                return Ok(snapshot(&item, standing));
            }
            if began.elapsed() > REVIVAL_TIME {
                let why = standing.reason.unwrap_or_else(|| "its holders have not answered".into());
                let message = format!(
                    "the snapshot is listed again, and is not whole yet: {why}; what holders that are off still have comes back with them"
                );
                return Err(Error::Reported { exit: Exit::NotNow, message });
            }
            runtime::sleep(REVIVAL_PAUSE.max(began.elapsed() / 2)).await;
            // Holders may have later withdrawals than a recovered home knows of, which it must overtake.
            self.keeper.catch_up().await?;
        }
    }
}
