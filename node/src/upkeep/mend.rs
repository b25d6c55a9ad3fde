//! Puts right what is damaged or missing on this member's disk, from the rest of the community.

use std::io::Write;
use std::ops::Range;

use futures_util::StreamExt;
use nines_archive::Archive;
use nines_codec::{BlobId, BlobRef};
use tokio::sync::watch;

use super::scrub;
use crate::config::Config;
use crate::custody::Custody;
use crate::disk::blocking;
use crate::disk::catalog::Item;
use crate::disk::fragment::Shape;
use crate::disk::hoard::{Hoard, Keep};
use crate::error::{Context, Error, Result};
use crate::fetch::Download;
use crate::fetch::reader::Blobs;
use crate::survey::Survey;
use crate::wire::Kept;

#[derive(Clone)]
pub(crate) struct Mender {
    pub(crate) survey: Survey,
    pub(crate) custody: Custody,
}

impl Mender {
    pub(crate) async fn run(self, config: watch::Receiver<Config>) {
        tokio::join!(self.watch_in_place(config.clone()), self.keep_mending(config));
    }

    /// The others count on a file that is hoarded in place, so its owner's edits are looked for often.
    async fn watch_in_place(&self, mut config: watch::Receiver<Config>) {
        loop {
            let (hoard, pause) = (self.survey.shelf.hoard.clone(), config.borrow().gossip_interval);
            let check = move || {
                let linked = hoard.copies().into_iter().filter(|(_, copy)| copy.in_place);
                for error in linked.filter_map(|(blob, _)| hoard.check_in_place(blob).err()) {
                    tracing::debug!("a file in place must wait: {error}");
                }
            };
            blocking(check).await;
            let _ = tokio::time::timeout(pause, config.changed()).await;
        }
    }

    async fn keep_mending(&self, mut config: watch::Receiver<Config>) {
        let (mut doubts, mut news) =
            (self.survey.shelf.doubts.raised.listen(), self.survey.roster.changed.listen());
        loop {
            let unfinished = !self.mend_all().await;
            let (round, pause) =
                (config.borrow().estimate_interval, config.borrow().gossip_interval);
            let new_chance = async {
                tokio::time::sleep(pause).await;
                news.rung().await;
            };
            tokio::select! {
                () = doubts.rung() => {}
                () = new_chance, if unfinished => {}
                () = tokio::time::sleep(round) => {}
                Ok(()) = config.changed() => {}
            }
        }
    }

    /// Settles every doubt, and completes every item. Says whether nothing is left to do.
    pub(crate) async fn mend_all(&self) -> bool {
        let (shelf, mut finished) = (&self.survey.shelf, true);
        let mut note = |result: Result<()>| {
            finished &= result.is_ok();
            result.inspect_err(|error| tracing::debug!("mending must wait: {error}")).is_ok()
        };
        for (blob, stripes) in shelf.doubts.take() {
            if !note(self.settle(blob, stripes.clone()).await) {
                shelf.doubts.keep(blob, stripes);
            }
        }
        for item in self.custody.catalog.items() {
            note(self.complete(item).await);
        }
        finished
    }

    async fn settle(&self, blob: BlobId, stripes: Range<u64>) -> Result<()> {
        let shelf = self.survey.shelf.clone();
        match shelf.rows(blob) {
            Some((_, Kept::Fragment, _)) => self.mend_fragment(blob, stripes).await,
            // A damaged copy stops counting. Its sound parts still serve to make a new one.
            Some(_) => {
                blocking(move || {
                    match (scrub::damage(&shelf, blob, stripes, || ()), shelf.hoard.copy(blob)) {
                        (Some(_), Some(copy)) => {
                            tracing::warn!("the copy of {blob} here is damaged");
                            if copy.in_place {
                                shelf.hoard.remove(blob)
                            } else {
                                shelf
                                    .hoard
                                    .move_to(blob, Keep::Cached)
                                    .or_else(|_| shelf.hoard.remove(blob))
                            }
                        }
                        _ => Ok(()),
                    }
                })
                .await
            }
            None => Ok(()),
        }
    }

    /// Codes this member's rows of `stripes` again from verified bytes, and writes what differs.
    async fn mend_fragment(&self, blob: BlobId, mut stripes: Range<u64>) -> Result<()> {
        let shelf = self.survey.shelf.clone();
        let Some(shape) = blocking(move || mend_header(&shelf, blob)).await? else { return Ok(()) };
        let download = Download::open_remote(&self.survey, blob).await?;
        let (shelf, tree, framed) =
            (self.survey.shelf.clone(), download.tree.clone(), shape.clone());
        if download.blob() != shape.blob {
            return blocking(move || shelf.narrow(blob, 0)).await;
        }
        blocking(move || shelf.store.mend(&framed, |file| framed.write_frame(file, &tree))).await?;
        loop {
            let (mut segments, mut miscoded) = (download.segments(stripes.clone()), false);
            while let Some((segment, data)) = segments.next().await.transpose()? {
                let (store, shape) = (self.survey.shelf.store.clone(), shape.clone());
                miscoded |= blocking(move || {
                    let right = segment.encode(&data, &shape.points);
                    let stored = store.file(blob).and_then(|(_, file)| {
                        shape.read_runs(&file.ok()?, &segment, &shape.points).ok()
                    });
                    if stored.as_deref() == Some(&*right) {
                        return Ok(false);
                    }
                    tracing::warn!(
                        "mending stripes {:?} of the fragment of {blob}",
                        segment.stripes
                    );
                    store.mend(&shape, |file| shape.write_runs(file, &segment, &right))?;
                    Ok::<_, Error>(
                        stored.is_some_and(|stored| segment.is_intact(&shape.points, &stored)),
                    )
                })
                .await?;
            }
            // Wrong bytes under a good checksum came that way, so no scrub would find the rest.
            if !miscoded || stripes == (0..u64::MAX) {
                return Ok(());
            }
            stripes = 0..u64::MAX;
        }
    }

    /// Reads a recovered item's root to learn its blobs, and gets back copies that it should have.
    pub(crate) async fn complete(&self, item: Item) -> Result<()> {
        let (custody, source, listed) =
            (self.custody.clone(), Blobs::new(&self.survey), item.clone());
        let blobs = blocking(move || {
            if let Some(blobs) = custody.catalog.blobs(&listed)? {
                return Ok(blobs);
            }
            let archive =
                Archive::open(&source, listed.root, custody.key(listed.about.kind).as_ref())?;
            let blobs: Vec<_> = archive.blobs().map(|(blob, _)| blob).collect();
            custody.complete(&listed, &blobs).map(|()| blobs)
        });
        let hoard = &self.survey.shelf.hoard;
        for blob in blobs.await?.into_iter().filter(|blob| item.hoarded && !hoard.claims(blob.id)) {
            copy_in(hoard, &Download::open(&self.survey, blob.id).await?, |_| Ok(())).await?;
            // Rows may have come while the copy was missing, and a hoarder holds none.
            let store = self.survey.shelf.store.clone();
            blocking(move || store.narrow(blob.id, 0)).await?;
        }
        Ok(())
    }
}

/// Makes a fragment's header sound, or else drops the fragment. Gives its shape if it stays.
fn mend_header(shelf: &crate::shelf::Shelf, blob: BlobId) -> Result<Option<Shape>> {
    let Some((shape, file)) = shelf.store.file(blob) else { return Ok(None) };
    let contracts = shelf.holding(blob, |_| true)?.map_or(Vec::new(), |holding| holding.contracts);
    let fitting =
        contracts.into_iter().find(|contract| Shape::new(contract, shape.points.clone()) == shape);
    match (file, fitting) {
        (Ok(file), _)
            if Shape::survey(&file)
                .is_ok_and(|(found, _)| found.row_start(0) == shape.row_start(0)) => {}
        (Ok(_), Some(contract)) => {
            shelf.store.mend(&shape, |file| Shape::write_header(file, &contract))?
        }
        (Err(error), _) if error.kind() != std::io::ErrorKind::NotFound => {
            return Err(Error::from(error));
        }
        _ => return shelf.narrow(blob, 0).map(|()| None),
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
