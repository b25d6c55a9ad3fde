//! `backup`, `snapshots` and `forget`. Restoring is a fetch.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nines_archive::{Archive, Exclude, Origin, Retention, Saved, Saving};
use nines_codec::BlobId;

use super::Offload;
use super::job::Job;
use super::retention::{self, Marks, moment};
use super::schedule::Schedules;
use super::sink::Sinks;
use super::standing::{Assessor, unless_overtaken};
use super::subject::Resolver;
use crate::api::Phase;
use crate::api::request::Backup;
use crate::api::response::{self, Forgotten, Notes, Standing};
use crate::catalog::chunks::Chunks;
use crate::catalog::{Catalog, Item, Pins};
use crate::directory::Locator;
use crate::error::{Context, Error, Exit, Result};
use crate::fetch::Fetcher;
use crate::fetch::reader::Blobs;
use crate::home::Home;
use crate::proto::contract::{About, Kind};
use crate::runtime;
use crate::storage::Storage;
use crate::storage::db::Db;
use crate::storage::ledger::LedgerEntry;
use crate::upkeep::reconcile::Reconciler;

/// Takes, lists and forgets snapshots.
#[derive(Clone)]
pub(crate) struct Backups {
    pub(crate) home: Home,
    pub(crate) db: Db,
    pub(crate) locator: Locator,
    pub(crate) fetcher: Fetcher,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) sinks: Sinks,
    pub(crate) schedules: Schedules,
    pub(crate) reconciler: Reconciler,
    pub(crate) assessor: Assessor,
    pub(crate) resolver: Resolver,
    /// Held by a backup and by `forget`, since a snapshot in the making relies on older packs.
    pub(crate) lock: Arc<tokio::sync::Mutex<()>>,
}

impl Backups {
    pub(crate) async fn backup(
        &self,
        mut request: Backup,
        job: &Job,
    ) -> Result<response::Snapshot> {
        let (wait, started, taking) = (request.wait, runtime::Instant::now(), job.clone());
        // The lock goes with the work, which outlives a caller that hangs up.
        let lock = self.lock.clone().lock_owned().await;
        let taken = self.blocking(move |this| {
            let _lock = lock;
            let path = Path::new(&request.path);
            if request.every == Some(Duration::ZERO) {
                // The last snapshot leaves out what the repeated ones did.
                let ended = this.schedules.set(&request)?;
                request.exclude.splice(..0, ended.into_iter().flat_map(|ended| ended.exclude));
            }
            taking.caller.check_landmark()?;
            let source = path.canonicalize().on("back up", path)?;
            let working_folder = taking.caller.working_folder().unwrap_or(&source);
            for pattern in &mut request.exclude {
                *pattern = Exclude::anchor(pattern, &source, working_folder);
            }
            let taken = this.take_snapshot(&request, &source, &taking)?;
            this.schedules.set(&request).map(|_| (taken, this.source_warning(&source)))
        });
        let ((item, saved, contracts), warning) = taken.await?;
        job.report(Phase::Placing, 0, Some(saved.added))?;
        self.reconciler.announce(contracts).await;
        let standing = self.assessor.settle(&item, wait, started, job).await?;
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
    ) -> Result<(Item, Saved, Vec<crate::proto::contract::Contract>)> {
        let (name, exclude) = (path.as_os_str().as_bytes(), Exclude::new(&request.exclude, path)?);
        let (key, source) =
            (self.catalog.key(Kind::Snapshot), Blobs::until(&self.fetcher, &job.cancelled));
        let open =
            |item: &Item| Archive::open(&source, item.root, key.as_ref()).map_err(Error::from);
        let (earlier, (usable, _pins)) = (self.catalog.snapshots(), self.usable_packs());
        let chunks = Arc::new(Chunks::new(self.db.clone(), usable));
        for item in &earlier {
            if !chunks.covers(item.root.id)? {
                unless_away(open(item).and_then(|snapshot| chunks.learn(item.root.id, &snapshot)))?;
            }
        }
        let last = earlier.iter().rfind(|item| item.about.name == name);
        let parent = last.map(|item| unless_away(open(item))).transpose()?.flatten();
        // Snapshots stay in the order they were taken, whatever the clock does.
        let time =
            earlier.last().map_or(0, |newest| newest.about.time + 1).max(runtime::unix_millis());
        let origin = Origin { time: moment(time), path: path.to_owned() };
        let mut sink = self.sinks.for_backup(job, chunks.clone(), request.wait.timeout)?;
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
            .catalog
            .add(&item, &saved.blobs.iter().map(|&(blob, _)| blob).collect::<Vec<_>>())?;
        chunks.mark_covered(item.root.id)?;
        Ok((item, saved, contracts))
    }

    /// The backup's blobs that are here, or that members who still count could rebuild. They are
    /// pinned, since an earlier `forget` may still be waiting to take them.
    fn usable_packs(&self) -> (BTreeSet<BlobId>, Pins) {
        let (view, storage, mut pins) = (self.locator.view(), &self.storage, self.catalog.pins());
        let mut usable = BTreeSet::new();
        for blob in self.backup_entries().map(|entry| entry.blob.id) {
            pins.add(blob);
            let lives = storage.hoard.claims(blob)
                || view.community.survives_loss_of(&view.placement(blob), view.me);
            usable.extend(
                (lives && storage.ledger.entry(blob, storage.me.id()).is_some()).then_some(blob),
            );
        }
        (usable, pins)
    }

    fn backup_entries(&self) -> impl Iterator<Item = LedgerEntry> {
        let (me, backups) = (self.storage.me.id(), self.catalog.backups());
        let entries = self.storage.ledger.entries().into_iter();
        entries.filter(move |entry| entry.publisher == me && entry.group == backups)
    }

    pub(crate) fn snapshots(&self) -> Result<Vec<response::Snapshot>> {
        let view = self.locator.view();
        self.catalog
            .snapshots()
            .iter()
            .filter_map(|item| {
                unless_overtaken(self.assessor.standing(&view, item).map(|it| snapshot(item, it)))
            })
            .collect()
    }

    pub(crate) fn describe_snapshot(&self, name: &OsStr) -> Result<response::Snapshot> {
        let item = self.resolver.snapshot(&crate::proto::link::split_path(name).0)?;
        Ok(snapshot(&item, self.assessor.standing(&self.locator.view(), &item)?))
    }

    /// How the newest snapshot of the canonical `source` looks wrong beside an earlier one, if it does.
    pub(crate) fn source_warning(&self, source: &Path) -> Option<String> {
        let mut snapshots = self.catalog.snapshots();
        snapshots.retain(|item| item.about.name == source.as_os_str().as_bytes());
        let is_empty = snapshots.last().is_some_and(|newest| newest.about.files == 0);
        retention::warning(&snapshots)
            .or(is_empty.then(|| format!("the backup of {source:?} has no files in it")))
    }

    pub(crate) async fn forget(
        &self,
        named: Option<String>,
        keep: Retention,
        dry_run: bool,
    ) -> Result<Forgotten> {
        let _lock = self.lock.lock().await;
        let all = self.catalog.snapshots();
        let (going, spared) = match (named, keep == Retention::default()) {
            (Some(name), true) => (vec![self.resolver.snapshot(&name)?], Vec::new()),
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
        self.blocking(|this| {
            let packs = this.backup_entries().filter(|entry| !entry.is_root);
            this.catalog.mark_for_removal(packs.map(|entry| entry.blob.id))
        })
        .await?;
        self.reconciler.withdraw(going).await?;
        self.blocking(|this| Chunks::prune(&this.db)).await.map(|()| forgotten)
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
