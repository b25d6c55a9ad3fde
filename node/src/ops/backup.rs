//! `backup`, `snapshots` and `forget`. Restoring is a fetch.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nines_archive::{Archive, Exclude, Origin, Retention, Saved, Saving};
use nines_codec::BlobId;

use super::Ops;
use super::report::unless_overtaken;
use super::retention::{self, Marks, moment};
use super::sink::HoardSink;
use crate::api::Phase;
use crate::api::job::Job;
use crate::api::request::Backup;
use crate::api::response::{self, Forgotten, Notes, Recovered, Standing};
use crate::contract::{About, Kind};
use crate::custody::Pins;
use crate::disk::catalog::Item;
use crate::disk::chunks::Chunks;
use crate::disk::ledger::Wish;
use crate::error::{Context, Error, Exit, Result};
use crate::fetch::reader::Blobs;

impl Ops {
    pub(super) async fn backup(
        &self,
        mut request: Backup,
        job: &Job,
    ) -> Result<response::Snapshot> {
        let (wait, started, taking) = (request.wait, tokio::time::Instant::now(), job.clone());
        // The lock goes with the work, which outlives a caller that hangs up.
        let lock = self.snapshots.clone().lock_owned().await;
        let taken = self.blocking(move |ops| {
            let _lock = lock;
            let path = Path::new(&request.path);
            if request.every == Some(Duration::ZERO) {
                ops.schedule(&request)?;
            }
            taking.caller.check_landmark()?;
            let source = path.canonicalize().on("back up", path)?;
            let working_folder = taking.caller.working_folder().unwrap_or(&source);
            for pattern in &mut request.exclude {
                *pattern = Exclude::anchor(pattern, &source, working_folder);
            }
            let taken = ops.take_snapshot(&request, &source, &taking)?;
            ops.schedule(&request).map(|()| (taken, ops.source_warning(&source)))
        });
        let ((item, saved, contracts), warning) = taken.await?;
        job.report(Phase::Placing, 0, Some(saved.added))?;
        self.reconciler().announce(contracts).await;
        let standing = self.settle(&item, wait, started, job).await?;
        Ok(response::Snapshot {
            added: Some(saved.added),
            warnings: Vec::from_iter(warning),
            notes: saved.notes.into(),
            ..snapshot(&item, standing)
        })
    }

    fn take_snapshot(
        &self,
        request: &Backup,
        path: &Path,
        job: &Job,
    ) -> Result<(Item, Saved, Vec<crate::contract::Contract>)> {
        let (name, exclude) = (path.as_os_str().as_bytes(), Exclude::new(&request.exclude, path)?);
        let (key, source) =
            (self.custody.key(Kind::Snapshot), Blobs::until(&self.survey, &job.cancelled));
        let open =
            |item: &Item| Archive::open(&source, item.root, key.as_ref()).map_err(Error::from);
        let (earlier, (usable, _pins)) = (self.snapshot_items(), self.usable_packs());
        let chunks = Arc::new(Chunks::new(self.custody.db.clone(), usable));
        for item in &earlier {
            if !chunks.covers(item.root.id)? {
                unless_away(open(item).and_then(|snapshot| chunks.learn(item.root.id, &snapshot)))?;
            }
        }
        let last = earlier.iter().rfind(|item| item.about.name == name);
        let parent = last.map(|item| unless_away(open(item))).transpose()?.flatten();
        // Snapshots stay in the order they were taken, whatever the clock does.
        let time =
            earlier.last().map_or(0, |newest| newest.about.time + 1).max(crate::unix_millis());
        let origin = Origin { time: moment(time), path: path.to_owned() };
        let mut sink = HoardSink::for_backup(self, job, chunks.clone(), request.wait.timeout)?;
        let protect = [self.home.path().to_owned()];
        let mut save = |parent| {
            let mut saving = Saving::default();
            (saving.key, saving.exclude, saving.protect) = (key.as_ref(), Some(&exclude), &protect);
            saving.snapshot =
                Some(nines_archive::Snapshot { origin: &origin, index: &*chunks, parent });
            let watch = job.watch(Phase::Reading, last.map(|last| last.about.size));
            saving.save(path, &mut sink, watch).map_err(Error::from)
        };
        let (saved, disks) = match save(parent.as_ref()) {
            Err(Error::Unavailable(_) | Error::UnknownBlob(_)) => save(None)?,
            saved => saved?,
        };
        if saved.summary.files == 0 && last.is_some_and(|last| last.about.files > 0) {
            return Err(nines_archive::Error::Emptied(path.to_owned()).into());
        }
        let (name, size, files) = (name.to_vec(), saved.summary.size, saved.summary.files);
        let tags = Marks::new(saved.notes.failed, &disks).to_tags();
        let about = About { kind: Kind::Snapshot, name, size, files, tags, time };
        let item = Item { root: saved.root, about, target: None, own: true, hoarded: false };
        let contracts = self
            .custody
            .add(&item, &saved.blobs.iter().map(|&(blob, _)| blob).collect::<Vec<_>>())?;
        chunks.mark_covered(item.root.id)?;
        Ok((item, saved, contracts))
    }

    /// The backup's blobs that are here, or that members who still count could rebuild. They are
    /// pinned, since an earlier `forget` may still be waiting to take them.
    fn usable_packs(&self) -> (HashSet<BlobId>, Pins) {
        let (view, shelf, mut pins) = (self.survey.view(), &self.survey.shelf, self.custody.pins());
        let mut usable = HashSet::new();
        for blob in self.backup_wishes().map(|wish| wish.blob.id) {
            pins.add(blob);
            let lives = shelf.hoard.claims(blob)
                || view.community.survives_loss_of(&view.placement(blob), view.me);
            usable.extend(
                (lives && shelf.ledger.wish(blob, shelf.me.id()).is_some()).then_some(blob),
            );
        }
        (usable, pins)
    }

    fn backup_wishes(&self) -> impl Iterator<Item = Wish> {
        let (me, backups) = (self.survey.roster.me(), self.custody.backups());
        let wishes = self.survey.shelf.ledger.wishes().into_iter();
        wishes.filter(move |wish| wish.publisher == me && wish.group == backups)
    }

    /// Oldest first.
    pub(super) fn snapshot_items(&self) -> Vec<Item> {
        self.custody
            .catalog
            .items()
            .into_iter()
            .filter(|item| item.about.kind == Kind::Snapshot)
            .collect()
    }

    pub(super) fn snapshots(&self) -> Result<Vec<response::Snapshot>> {
        let view = self.survey.view();
        self.snapshot_items()
            .iter()
            .filter_map(|item| {
                unless_overtaken(self.standing(&view, item).map(|it| snapshot(item, it)))
            })
            .collect()
    }

    pub(super) fn describe_snapshot(&self, name: &OsStr) -> Result<response::Snapshot> {
        let item = self.snapshot(&crate::text::link::split_path(name).0)?;
        Ok(snapshot(&item, self.standing(&self.survey.view(), &item)?))
    }

    /// How the newest snapshot of the canonical `source` looks wrong beside an earlier one, if it does.
    pub(super) fn source_warning(&self, source: &Path) -> Option<String> {
        let mut snapshots = self.snapshot_items();
        snapshots.retain(|item| item.about.name == source.as_os_str().as_bytes());
        retention::warning(&snapshots)
    }

    pub(super) async fn forget(
        &self,
        named: Option<String>,
        keep: Retention,
        dry_run: bool,
    ) -> Result<Forgotten> {
        let _lock = self.snapshots.lock().await;
        let all = self.snapshot_items();
        let (going, spared) = match (named, keep == Retention::default()) {
            (Some(name), true) => (vec![self.snapshot(&name)?], Vec::new()),
            (None, false) => retention::outlived(&all, keep),
            _ => {
                return Err(Error::Usage(
                    "name one snapshot, or else give a rule such as --keep-last 7".into(),
                ));
            }
        };
        let forgotten = Forgotten {
            forgotten: going.iter().map(|item| item.root.id.to_string()).collect(),
            kept: all.len() - going.len(),
            spared,
        };
        if dry_run {
            return Ok(forgotten);
        }
        // Packs that an interrupted backup left go too.
        self.blocking(|ops| {
            let packs = ops.backup_wishes().filter(|wish| !wish.is_root);
            ops.custody.doom(packs.map(|wish| wish.blob.id))
        })
        .await?;
        self.withdraw(going).await?;
        self.blocking(|ops| Chunks::prune(&ops.custody.db)).await.map(|()| forgotten)
    }

    pub(super) async fn catch_up(&self) -> Result<Recovered> {
        self.call_the_roll().await;
        self.reconciler().catch_up().await?;
        self.mender().mend_all().await;
        let (all, snapshots) = (self.custody.catalog.items().len(), self.snapshot_items().len());
        Ok(Recovered {
            files: all - snapshots,
            snapshots,
            complete: self.blocking(|ops| ops.custody.is_complete()).await?,
        })
    }
}

/// Earlier snapshots only save work, so a backup goes on without those that are out of reach.
fn unless_away<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.exit() == Exit::NotNow => Ok(None),
        result => result.map(Some),
    }
}

pub(super) fn snapshot(item: &Item, standing: Standing) -> response::Snapshot {
    response::Snapshot {
        snapshot: item.root.id.to_string(),
        time: retention::timestamp(item),
        path: String::from_utf8_lossy(&item.about.name).into(),
        files: item.about.files,
        size: item.about.size,
        whole: Marks::of(item).is_whole(),
        warnings: Vec::new(),
        added: None,
        standing,
        notes: Notes::default(),
    }
}
