//! Puts right what is damaged or missing on this member's disk, from the rest of the community.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;

use futures_util::StreamExt;
use nines_archive::Archive;
use nines_codec::{BlobId, BlobRef, Point};
use tokio::sync::watch;

use super::scrub;
use crate::catalog::{Catalog, Item, Parts};
use crate::error::{Context, Error, Result};
use crate::fetch::reader::Blobs;
use crate::fetch::{Download, Fetcher};
use crate::home::config::Config;
use crate::proto::wire::Kept;
use crate::roster::Roster;
use crate::runtime::{self, Rule, Worker, blocking};
use crate::storage::Storage;
use crate::storage::fragment::Shape;
use crate::storage::hoard::{Hoard, Keep};
use crate::storage::store::Why;

#[derive(Clone)]
pub(crate) struct Mender {
    pub(crate) fetcher: Fetcher,
    pub(crate) roster: Roster,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) config: watch::Receiver<Config>,
}

impl Mender {
    /// The others count on a file that is hoarded in place, so its owner's edits are looked for often.
    pub(crate) async fn watch_in_place(mut self, worker: Worker) {
        loop {
            worker.doing("checking files");
            let (hoard, pause) = (self.storage.hoard.clone(), self.config.borrow().gossip_interval);
            let report = worker.clone();
            let check = move || {
                let linked = hoard.copies().into_iter().filter(|(_, copy)| copy.in_place);
                for error in linked.filter_map(|(blob, _)| hoard.check_in_place(blob).err()) {
                    report.held_up(error);
                }
            };
            blocking(check).await;
            worker.idle();
            let _ = runtime::timeout(pause, self.config.changed()).await;
        }
    }

    pub(crate) async fn run(self, worker: Worker) {
        let mut config = self.config.clone();
        let (mut suspects, mut news) =
            (self.storage.suspects.raised.subscribe(), self.roster.changed.subscribe());
        loop {
            worker.doing("mending");
            let unfinished =
                self.mend_all().await.inspect_err(|error| worker.held_up(error)).is_err();
            worker.idle();
            let (round, pause) =
                (config.borrow().estimate_interval, config.borrow().gossip_interval);
            let new_chance = async {
                runtime::sleep(pause).await;
                news.notified().await;
            };
            tokio::select! {
                () = suspects.notified() => {}
                () = new_chance, if unfinished => {}
                () = runtime::sleep(round) => {}
                Ok(()) = config.changed() => {}
            }
        }
    }

    /// Mends all that is suspect, and completes every item. If anything must wait, it gives one reason.
    pub(crate) async fn mend_all(&self) -> Result<()> {
        let (storage, mut finished) = (&self.storage, Ok(()));
        let mut note = |result: Result<()>| result.map_err(|error| finished = Err(error)).is_ok();
        for (blob, stripes) in storage.suspects.take() {
            if !note(self.settle(blob, stripes.clone()).await) {
                storage.suspects.keep(blob, stripes);
            }
        }
        for item in self.catalog.items().into_iter().filter(|item| !item.is_snapshot()) {
            note(self.complete(item).await);
        }
        finished
    }

    /// Reads the roots of the folders whose blobs are not known yet.
    pub(crate) async fn read_all(&self) -> Result<()> {
        for item in self.catalog.items().into_iter().filter(|item| !item.is_snapshot()) {
            self.blobs(&item).await?;
        }
        Ok(())
    }

    async fn blobs(&self, item: &Item) -> Result<Vec<BlobRef>> {
        let (catalog, listed) = (self.catalog.clone(), item.clone());
        match blocking(move || catalog.parts(&listed)).await? {
            Some(parts) => Ok(parts.blobs),
            None => self.learn_blobs(item.clone()).await,
        }
    }

    async fn settle(&self, blob: BlobId, stripes: Range<u64>) -> Result<()> {
        let storage = self.storage.clone();
        match storage.rows(blob) {
            Some((_, Kept::Fragment, _)) => {
                let mended = self.mend_fragment(blob, stripes.clone()).await;
                if mended.is_err() && Rule::RelyOnlyOnWhatIsThere.holds() {
                    let disclaim = move || match scrub::damage(&storage, blob, stripes, || ()) {
                        Some(_) => storage.store.set_aside(blob, Why::Damaged),
                        None => Ok(()),
                    };
                    blocking(disclaim).await?;
                }
                mended
            }
            // A damaged copy stops counting. Its sound parts still serve to make a new one.
            Some(_) => {
                blocking(move || {
                    match (scrub::damage(&storage, blob, stripes, || ()), storage.hoard.copy(blob))
                    {
                        (Some(_), Some(copy)) => {
                            tracing::warn!("the copy of {blob} here is damaged");
                            if copy.in_place {
                                storage.hoard.remove(blob)
                            } else {
                                storage
                                    .hoard
                                    .move_to(blob, Keep::Cached)
                                    .or_else(|_| storage.hoard.remove(blob))
                            }
                        }
                        _ => Ok(()),
                    }
                })
                .await
            }
            None if storage.store.aside(blob).is_some_and(|(why, _)| why == Why::Damaged) => {
                self.mend_fragment(blob, stripes).await?;
                blocking(move || storage.store.reinstate(blob)).await
            }
            None => Ok(()),
        }
    }

    /// Codes this member's rows of `stripes` again from verified bytes, and writes what differs.
    async fn mend_fragment(&self, blob: BlobId, stripes: Range<u64>) -> Result<()> {
        let storage = self.storage.clone();
        let Some(shape) = blocking(move || mend_header(&storage, blob)).await? else {
            return Ok(());
        };
        let download = Download::open_remote(&self.fetcher, blob).await?;
        let (storage, tree, framed) = (self.storage.clone(), download.tree.clone(), shape.clone());
        if download.blob() != shape.blob {
            return blocking(move || {
                let blamed = storage.blame.note_wrong(blob, &shape.points);
                storage.store.discard(blob).and_then(|()| storage.narrow(blob, 0)).and(blamed)
            })
            .await;
        }
        blocking(move || storage.store.mend(&framed, |file| framed.write_frame(file, &tree)))
            .await?;
        let wrong = self.recode(&download, &shape, stripes.clone()).await?;
        if wrong.is_empty() {
            return Ok(());
        }
        let blame = self.storage.blame.clone();
        blocking(move || blame.note_wrong(blob, &wrong)).await?;
        // They came that way, so no scrub would find the rest.
        for rest in [0..stripes.start, stripes.end..u64::MAX] {
            self.recode(&download, &shape, rest).await?;
        }
        Ok(())
    }

    /// Gives the points of the rows that had wrong bytes under a good checksum.
    async fn recode(
        &self,
        download: &Download,
        shape: &Shape,
        stripes: Range<u64>,
    ) -> Result<Vec<Point>> {
        let (mut segments, mut wrong) = (download.segments(stripes), BTreeSet::new());
        while let Some((segment, data)) = segments.next().await.transpose()? {
            let (store, shape) = (self.storage.store.clone(), shape.clone());
            let mend = move || {
                let (blob, right) = (shape.blob.id, segment.encode(&data, &shape.points));
                let stored = store.file(blob).and_then(|(_, file)| {
                    shape.read_runs(file.ok()?, &segment, &shape.points).ok()
                });
                let stored = stored.as_deref().unwrap_or_default();
                if *stored != *right {
                    tracing::warn!(
                        "mending stripes {:?} of the fragment of {blob}",
                        segment.stripes
                    );
                    store.mend(&shape, |file| shape.write_runs(file, &segment, &right))?;
                }
                let runs = stored.chunks(segment.run_len()).zip(right.chunks(segment.run_len()));
                let miscoded =
                    shape.points.iter().zip(runs).filter(|&(&point, (stored, right))| {
                        stored != right && segment.is_intact(&[point], stored)
                    });
                Ok::<_, Error>(Vec::from_iter(miscoded.map(|(&point, _)| point)))
            };
            wrong.extend(blocking(mend).await?);
        }
        Ok(wrong.into_iter().collect())
    }

    /// Reads a recovered item's root to learn its blobs, and gets back copies that it should have.
    pub(crate) async fn complete(&self, item: Item) -> Result<()> {
        let (blobs, hoard) = (self.blobs(&item).await?, &self.storage.hoard);
        for blob in blobs.into_iter().filter(|blob| item.hoarded && !hoard.claims(blob.id)) {
            let download = Download::open(&self.fetcher, blob.id).await?;
            copy_in(hoard, &download, |_| Ok(())).await?;
            let storage = self.storage.clone();
            // Rows may have come while the copy was missing, and a hoarder holds none.
            let settle = move || {
                storage.store.narrow(blob.id, 0).and(storage.apply_contracts(download.contracts()))
            };
            blocking(settle).await?;
        }
        Ok(())
    }

    async fn learn_blobs(&self, item: Item) -> Result<Vec<BlobRef>> {
        let (catalog, source) = (self.catalog.clone(), Blobs::new(&self.fetcher));
        runtime::job(move || {
            let archive =
                Archive::open(&source, item.root, catalog.keys(item.about.kind)[0].as_ref())?;
            let blobs: Vec<_> = archive.blobs().map(|(blob, _)| blob).collect();
            catalog.set_parts(&item, &Parts::whole(&blobs)).map(|()| blobs)
        })
        .await
    }
}

/// Makes a fragment's header sound, or else drops the fragment. Gives its shape if it stays.
fn mend_header(storage: &Storage, blob: BlobId) -> Result<Option<Shape>> {
    let Some((shape, file)) = storage.store.file(blob) else { return Ok(None) };
    let entries = storage.ledger.entries_for(blob).into_iter();
    let mut contracts =
        entries.filter_map(|it| storage.ledger.contract(blob, it.publisher).ok()?);
    let fitting = contracts.find(|contract| Shape::new(contract, shape.points.clone()) == shape);
    let is_sound =
        |file| Shape::inspect(file).is_ok_and(|it| it.0.row_start(0) == shape.row_start(0));
    match (file.map(is_sound), fitting) {
        (Ok(true), _) => {}
        (Ok(false), Some(contract)) => {
            storage.store.mend(&shape, |file| Shape::write_header(file, &contract))?
        }
        (Err(error), _) if error.kind() != std::io::ErrorKind::NotFound => {
            return Err(Error::from(error));
        }
        _ => return storage.store.discard(blob).and(storage.narrow(blob, 0)).map(|()| None),
    }
    Ok(Some(shape))
}

/// Hoards a blob. `progress` hears of each piece's length.
pub(crate) async fn copy_in(
    hoard: &Hoard,
    download: &Download,
    mut progress: impl FnMut(u64) -> Result<()>,
) -> Result<BlobRef> {
    let drafting = hoard.clone();
    let mut draft = blocking(move || drafting.draft()).await?;
    let mut segments = download.segments(0..u64::MAX);
    while let Some((segment, data)) = segments.next().await.transpose()? {
        progress(segment.len() as u64)?;
        draft = blocking(move || draft.write_all(&data[..segment.len()]).map(|()| draft))
            .await
            .on("write in", "the hoard".as_ref())?;
    }
    let hoard = hoard.clone();
    blocking(move || hoard.commit(draft, Keep::Hoarded, |_| ())).await
}
