//! `backup` and `snapshots`. Restoring is a fetch.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nines_archive::{Archive, Exclude, Origin, Retention, Saved, Saving};
use nines_platform::path::real;

use super::Offload;
use super::job::Job;
use super::retention::{self, Marks, moment};
use super::schedule::Schedules;
use super::standing::{Assessor, unless_overtaken};
use super::subject::Resolver;
use crate::api::Phase;
use crate::api::request::Backup;
use crate::api::response::{self, Notes, Standing};
use crate::catalog::entry::BY_NAME;
use crate::catalog::{Catalog, Item};
use crate::directory::Locator;
use crate::error::{Context, Result};
use crate::home::Home;
use crate::proto::contract::{About, Contract, Kind, timestamp};
use crate::runtime;
use crate::upkeep::keeper::Keeper;
use crate::upkeep::reconcile::Reconciler;
use crate::upkeep::sink::Sinks;

/// Takes, lists and forgets snapshots.
#[derive(Clone)]
pub(crate) struct Backups {
    pub(crate) home: Home,
    pub(crate) locator: Locator,
    pub(crate) catalog: Catalog,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) sinks: Sinks,
    pub(crate) schedules: Schedules,
    pub(crate) reconciler: Reconciler,
    pub(crate) assessor: Assessor,
    pub(crate) resolver: Resolver,
    /// Held by a backup and by `forget`, so that each sees what the one before has done.
    pub(crate) lock: Arc<tokio::sync::Mutex<()>>,
}

impl Backups {
    pub(crate) async fn backup(
        &self,
        mut request: Backup,
        job: &Job,
    ) -> Result<response::Snapshot> {
        let keep = request.keep;
        let (wait, started, taking) = (request.wait, runtime::Instant::now(), job.clone());
        // The lock goes with the work, which outlives a caller that hangs up.
        let lock = self.lock.clone().lock_owned().await;
        if !self.catalog.has_heard() {
            self.keeper.catch_up().await?;
        }
        let taken = self.blocking(move |this| {
            let _lock = lock;
            let path = Path::new(&request.path);
            if request.every == Some(Duration::ZERO) {
                // The last snapshot leaves out what the repeated ones did.
                let ended = this.schedules.set(&request)?;
                request.exclude.splice(..0, ended.into_iter().flat_map(|ended| ended.exclude));
            }
            taking.caller.check_landmark()?;
            let source = real(path).on("back up", path)?;
            let working_folder = taking.caller.working_folder().unwrap_or(&source);
            for pattern in &mut request.exclude {
                *pattern = Exclude::anchor(pattern, &source, working_folder);
            }
            let taken = this.take_snapshot(&request, &source, &taking)?;
            this.schedules.set(&request)?;
            this.schedules.note_success(&source)?;
            this.keeper.seal().map(|()| (taken, this.source_warning(&source)))
        });
        let ((item, saved, contracts), warning) = taken.await?;
        job.report(Phase::Placing, 0, Some(saved.added))?;
        self.reconciler.announce(contracts, false).await;
        let standing = self.assessor.settle(&item, wait, started, job).await?;
        let rule = (keep, Some(item.about.name.clone()));
        let forgotten = match keep == Retention::default() {
            true => Vec::new(),
            false => self.drop_snapshots(None, rule, false).await?.forgotten,
        };
        Ok(response::Snapshot {
            forgotten,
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
    ) -> Result<(Item, Saved, Vec<Contract>)> {
        let (name, exclude) =
            (path.as_os_str().as_encoded_bytes(), Exclude::new(&request.exclude, path)?);
        let (key, cache) = (self.catalog.backup_key(), self.keeper.cache_until(&job.cancelled));
        let (earlier, _hold) = (self.catalog.snapshots(), self.catalog.hold());
        let chunks = Arc::new(self.keeper.chunks_to_build_on(&cache)?);
        let last = earlier.iter().rfind(|item| item.about.name == name);
        // The last snapshot only saves work. It may be out of reach, or have a predecessor's key.
        let parent = last.and_then(|item| Archive::open(&cache, item.root, Some(&key)).ok());
        let parent = parent.map(|parent| parent.with_index(&*chunks));
        // Snapshots stay in the order they were taken, whatever the clock does.
        let (next, wall) =
            (earlier.last().map_or(0, |it| it.about.time + 1), runtime::unix_millis());
        let time = if wall >= next { wall } else { next.max(self.catalog.clock().passed()) };
        let origin = Origin { time: moment(time), path: path.to_owned() };
        let (terms, timeout) = ((self.catalog.backups(), None), request.wait.timeout);
        let mut sink = self.sinks.for_chunks(job.waiting(), chunks.clone(), terms, timeout)?;
        let (protect, mut saving) = ([self.home.path().to_owned()], Saving::default());
        (saving.key, saving.exclude, saving.protect) = (Some(&key), Some(&exclude), &protect);
        let parent = parent.as_ref();
        saving.snapshot =
            Some(nines_archive::Snapshot { origin: &origin, index: &*chunks, parent });
        let watch = job.watch(Phase::Reading, last.map(|last| last.about.size));
        let (mut saved, disks) = saving.save(path, &mut sink, watch)?;
        if saved.summary.files == 0 && last.is_some_and(|last| last.about.files > 0) {
            return Err(nines_archive::Error::Emptied(path.to_owned()).into());
        }

        let (name, size, files) = (name.to_vec(), saved.summary.size, saved.summary.files);
        let tags =
            [Marks::new(saved.notes.failed, &disks).to_tags(), vec![BY_NAME.into()]].concat();
        let about = About { kind: Kind::Snapshot, name, size, files, tags, time };
        let item = Item { root: saved.root, about, target: None, own: true, hoarded: false };
        let mut blobs = Vec::from_iter(saved.blobs.iter().map(|&(blob, _)| blob));
        let packs = BTreeSet::from_iter(blobs.iter().map(|blob| blob.id));
        let index = self.keeper.list(&packs, &mut sink.pins)?;
        let new = index.iter().filter(|blob| !self.catalog.is_signed(blob.id));
        saved.added += new.map(|blob| blob.size).sum::<u64>();
        blobs.extend(&index);
        self.catalog.add(&item, &blobs, &index).map(|contracts| (item, saved, contracts))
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
    pub(super) fn source_warning(&self, source: &Path) -> Option<String> {
        let mut snapshots = self.catalog.snapshots();
        snapshots.retain(|item| item.about.name == source.as_os_str().as_encoded_bytes());
        let is_empty = snapshots.last().is_some_and(|newest| newest.about.files == 0);
        retention::warning(&snapshots)
            .or(is_empty.then(|| format!("the backup of {source:?} has no files in it")))
    }
}

pub(super) fn snapshot(item: &Item, standing: Standing) -> response::Snapshot {
    response::Snapshot {
        snapshot: item.root.id.to_string(),
        time: timestamp(item.about.time),
        path: String::from_utf8_lossy(&item.about.name).into(),
        files: item.about.files,
        size: item.about.size,
        whole: Marks::of(item).is_whole(),
        warnings: Vec::new(),
        added: None,
        forgotten: Vec::new(),
        standing,
        notes: Notes::default(),
    }
}
