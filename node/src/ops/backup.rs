//! `backup`, `snapshots` and `forget`. Restoring is a fetch.

use std::collections::{BTreeMap, HashSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nines_archive::{Archive, Origin, Retention, SaveOptions, Saved};
use nines_codec::BlobId;

use super::Ops;
use super::sink::HoardSink;
use crate::api::job::Job;
use crate::api::reply::{self, Forgotten, Notes, Recovered, Standing};
use crate::api::{Backup, Phase};
use crate::contract::{About, Kind};
use crate::custody::Pins;
use crate::disk::catalog::Item;
use crate::disk::chunks::Chunks;
use crate::disk::ledger::Wish;
use crate::error::{Context, Error, Exit, Result};
use crate::fetch::reader::Blobs;

impl Ops {
    pub(super) async fn backup(&self, mut request: Backup, job: &Job) -> Result<reply::Snapshot> {
        let (wait, started, taking) = (request.wait, tokio::time::Instant::now(), job.clone());
        // The lock goes with the work, which outlives a caller that hangs up.
        let lock = self.snapshots.clone().lock_owned().await;
        let taken = self.blocking(move |ops| {
            let _lock = lock;
            let path = Path::new(&request.path);
            if request.every == Some(Duration::ZERO) {
                ops.schedule(&request)?;
            }
            request.path = path.canonicalize().on("back up", path)?.into();
            let taken = ops.take_snapshot(&request, &taking)?;
            ops.schedule(&request).map(|()| taken)
        });
        let (item, saved, contracts) = taken.await?;
        self.reconciler().announce(contracts).await;
        let standing = self.settle(&item, wait, started, job).await?;
        Ok(reply::Snapshot {
            added: Some(saved.added),
            notes: saved.notes.into(),
            ..snapshot(&item, standing)
        })
    }

    fn take_snapshot(
        &self,
        request: &Backup,
        job: &Job,
    ) -> Result<(Item, Saved, Vec<crate::contract::Contract>)> {
        let (path, key, source) =
            (Path::new(&request.path), self.custody.key(Kind::Snapshot), Blobs::new(&self.survey));
        let open =
            |item: &Item| Archive::open(&source, item.root, key.as_ref()).map_err(Error::from);
        let (earlier, (usable, _pins)) = (self.snapshot_items(), self.usable_packs());
        let chunks = Arc::new(Chunks::new(self.custody.db.clone(), usable));
        for item in &earlier {
            if !chunks.covers(item.root.id)? {
                unless_away(open(item).and_then(|snapshot| chunks.learn(item.root.id, &snapshot)))?;
            }
        }
        let last = earlier.iter().rfind(|item| item.about.name == request.path.as_bytes());
        let parent = last.map(|item| unless_away(open(item))).transpose()?.flatten();
        // Snapshots stay in the order they were taken, whatever the clock does.
        let time =
            earlier.last().map_or(0, |newest| newest.about.time + 1).max(crate::unix_millis());
        let origin = Origin { time: moment(time), path: path.to_owned() };
        let mut sink = HoardSink::for_backup(self, job, chunks.clone(), request.wait.timeout)?;
        let mut save = |parent| {
            let snapshot =
                Some(nines_archive::Snapshot { origin: &origin, index: &*chunks, parent });
            let options = SaveOptions {
                key: key.as_ref(),
                exclude: &request.exclude,
                protect: &[self.home.path().to_owned()],
                snapshot,
            };
            nines_archive::save(
                path,
                options,
                &mut sink,
                job.watch(Phase::Reading, last.map(|last| last.about.size)),
            )
            .map_err(Error::from)
        };
        let saved = match save(parent.as_ref()) {
            Err(Error::Unavailable(_) | Error::UnknownBlob(_)) => save(None)?,
            saved => saved?,
        };
        if saved.summary.files == 0 && last.is_some_and(|last| last.about.files > 0) {
            return Err(nines_archive::Error::Emptied(path.to_owned()).into());
        }
        let (name, size, files) =
            (request.path.as_bytes().to_vec(), saved.summary.size, saved.summary.files);
        let about = About { kind: Kind::Snapshot, name, size, files, tags: Vec::new(), time };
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
    fn snapshot_items(&self) -> Vec<Item> {
        self.custody
            .catalog
            .items()
            .into_iter()
            .filter(|item| item.about.kind == Kind::Snapshot)
            .collect()
    }

    pub(super) fn snapshots(&self) -> Result<Vec<reply::Snapshot>> {
        let view = self.survey.view();
        self.snapshot_items()
            .iter()
            .map(|item| Ok(snapshot(item, self.standing(&view, item)?)))
            .collect()
    }

    pub(super) async fn forget(
        &self,
        named: Option<String>,
        keep: Retention,
        dry_run: bool,
    ) -> Result<Forgotten> {
        let _lock = self.snapshots.lock().await;
        let all = self.snapshot_items();
        let going = match (named, keep == Retention::default()) {
            (Some(name), true) => vec![self.snapshot(&name)?],
            (None, false) => outlived(&all, keep),
            _ => {
                return Err(Error::Usage(
                    "name one snapshot, or else give a rule such as --keep-last 7".into(),
                ));
            }
        };
        let forgotten = Forgotten {
            forgotten: going.iter().map(|item| item.root.id.to_string()).collect(),
            kept: all.len() - going.len(),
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

/// The snapshots that a rule does not keep. It applies to each path by itself.
fn outlived(snapshots: &[Item], keep: Retention) -> Vec<Item> {
    // After a wrong clock all snapshots bear its date, and a calendar would take them for one day's.
    let by_calendar = keep != Retention { last: keep.last, ..Retention::default() };
    let is_undated = |item: &Item| by_calendar && item.about.time > crate::unix_millis();
    let mut by_path = BTreeMap::<&[u8], Vec<&Item>>::new();
    snapshots.iter().for_each(|item| by_path.entry(&item.about.name).or_default().push(item));
    let going = |items: Vec<&Item>| {
        let times: Vec<_> = items.iter().map(|item| moment(item.about.time)).collect();
        items
            .into_iter()
            .zip(keep.keeps(&times))
            .filter(|(item, kept)| !kept && !is_undated(item))
            .map(|(item, _)| item.clone())
            .collect::<Vec<_>>()
    };
    by_path.into_values().flat_map(going).collect()
}

fn moment(unix_millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(unix_millis)
}

pub(super) fn snapshot(item: &Item, standing: Standing) -> reply::Snapshot {
    reply::Snapshot {
        snapshot: item.root.id.to_string(),
        time: humantime::format_rfc3339_millis(moment(item.about.time)).to_string(),
        path: String::from_utf8_lossy(&item.about.name).into(),
        files: item.about.files,
        size: item.about.size,
        added: None,
        standing,
        notes: Notes::default(),
    }
}
