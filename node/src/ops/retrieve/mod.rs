//! `fetch` and `restore`.

mod destination;
mod retry;

use std::ops::Range;

use futures_util::StreamExt;
use nines_archive::{Destination, Kind};

use crate::api::Phase;
use crate::api::request::{Fetch, Target};
use crate::api::response::{Fetched, Notes};
use crate::catalog::{Catalog, Item};
use crate::error::{Error, Exit, Result};
use crate::fetch::Download;
use crate::fetch::partial::PartialFile;
use crate::fetch::priority::FetchPriority;
use crate::home::Home;
use crate::ops::job::Job;
use crate::ops::retention::origin;
use crate::ops::subject::{Opened, Resolver, Root};
use crate::ops::{Offload, Transfers};
use crate::runtime::blocking;
use crate::storage::Storage;
use crate::storage::db::Flush;
use crate::storage::hoard::Keep;
use crate::upkeep::mend;
use retry::retrying;

/// Fetches and restores.
#[derive(Clone)]
pub(crate) struct Retriever {
    pub(crate) home: Home,
    pub(crate) storage: Storage,
    pub(crate) catalog: Catalog,
    pub(crate) resolver: Resolver,
    pub(crate) priority: FetchPriority,
    pub(crate) transfers: Transfers,
}

impl Retriever {
    pub(crate) async fn fetch(&self, request: Fetch, job: &Job) -> Result<Fetched> {
        let request = self.aim(request, job).await?;
        retrying(request.timeout, job, || self.fetch_once(&request, job)).await
    }

    async fn fetch_once(&self, request: &Fetch, job: &Job) -> Result<Fetched> {
        // A stream goes at its reader's pace, which may be a paused video.
        let is_stream = matches!(request.to, Target::Stream(_));
        let _transfer = if is_stream { None } else { Some(self.transfers.acquire().await) };
        let mut opened = self.resolver.open(&request.subject, job).await?;
        let reader = job.clone();
        let _right_of_way = self.priority.claim_unless(move || reader.is_held_up());
        if request.hoard {
            self.hoard(&opened, job).await?;
            opened = self.resolver.open(&request.subject, job).await?;
        }
        let fetched = match &opened.root {
            Root::Blob(file) if opened.is_plain() => {
                self.fetch_plain(request, (&opened, file), job).await
            }
            _ => self.fetch_archive(request, &opened, job).await,
        };
        if fetched.is_err() && opened.item.own {
            self.catalog.check_listed(&opened.item)?;
        }
        fetched.map(|fetched| Fetched { origin: origin(&opened.item), ..fetched })
    }

    /// Writes a blob to a file, going on from what an earlier try left.
    async fn fetch_plain(
        &self,
        request: &Fetch,
        (opened, download): (&Opened, &Download),
        job: &Job,
    ) -> Result<Fetched> {
        opened.check_whole()?;
        let blob = download.blob();
        if let Target::Stream(range) = &request.to {
            return stream(download, range.clone(), job).await;
        }
        let destination = self.file_destination(request, opened, job).await?;
        let fetched = written(&destination, 1, blob.size);
        let (destination, settled) = blocking(move || {
            let settled = destination.settled_for(blob);
            (destination, settled)
        })
        .await;
        if let Some(notes) = settled {
            return Ok(Fetched { notes: notes.into(), ..fetched });
        }
        let tree = download.tree.clone();
        let mut partial = blocking(move || PartialFile::open(destination, &tree)).await?;
        let mut segments = download.segments(partial.next_stripe()..u64::MAX);
        while let Some((segment, data)) = segments.next().await.transpose()? {
            job.report(Phase::Fetching, segment.bytes().end, Some(blob.size))?;
            partial = blocking(move || partial.write(&segment, &data).map(|()| partial)).await?;
        }
        Ok(Fetched { notes: blocking(move || partial.finish()).await?.into(), ..fetched })
    }

    async fn fetch_archive(&self, request: &Fetch, opened: &Opened, job: &Job) -> Result<Fetched> {
        let (this, request, job, part) =
            (self.clone(), request.clone(), job.clone(), opened.clone());
        self.resolver.with_archive(opened, move |archive| {
            let path = &part.path;
            if let Target::Stream(range) = request.to {
                let entry = archive.entry(path)?;
                if entry.kind() == Kind::Folder {
                    let why = "that is a folder, and a stream, a device or a pipe takes one file; name a file in it, as in LINK/a/file";
                    return Err(Error::Reported { exit: Exit::Failed, message: why.into() });
                }
                archive.read(&entry, range.clone(), job)?;
                return Ok(streamed(range, entry.size()));
            }
            let destination = this.archive_destination(&request, &part, archive, &job)?;
            let total = path.as_os_str().is_empty().then_some(archive.summary().size);
            job.report(Phase::Fetching, 0, total)?;
            let done = archive.extract_to(path, &destination, job.watch(Phase::Fetching, total))?;
            Ok(Fetched { notes: done.notes.into(), ..written(&destination, done.files, done.size) })
        })
        .await
    }

    /// Keeps the whole of something here, with its contracts, so that this node helps keep it safe.
    async fn hoard(&self, opened: &Opened, job: &Job) -> Result<()> {
        if let Root::Heads(..) = opened.root {
            let why =
                "a shared folder changes, so it is not hoarded; `nines folder join` keeps a copy";
            return Err(Error::Usage(why.into()));
        }
        let (item, blobs) = self.resolver.unfold(opened).await?;
        let (hoard, mut pins) = (&self.storage.hoard, self.catalog.pins());
        let (mut done, total) = (0, blobs.iter().map(|blob| blob.size).sum());
        let mut contracts = Vec::new();
        for &blob in &blobs {
            pins = blocking(move || {
                pins.add(blob.id);
                pins
            })
            .await;
            if hoard.copy(blob.id).is_none_or(|copy| copy.keep != Keep::Hoarded || copy.in_place) {
                let download = opened.blobs.download(blob.id).await?;
                let progress = |len| {
                    done += len;
                    job.report(Phase::Fetching, done, Some(total))
                };
                mend::copy_in(hoard, &download, progress).await?;
                let others = |contract: &crate::proto::contract::Contract| {
                    contract.publisher != self.storage.me.id()
                };
                contracts.extend(download.contracts().into_iter().filter(others));
            }
        }
        self.blocking(move |this| {
            this.storage.ledger.record(&contracts, Flush::Now)?;
            this.catalog.add(&Item { hoarded: true, ..item }, &blobs, &[])?;
            pins.release(&blobs)
        })
        .await
    }
}

fn written(destination: &Destination, files: u64, size: u64) -> Fetched {
    let path = destination.path().to_string_lossy().into();
    Fetched { path, size, files, origin: None, notes: Notes::default() }
}

async fn stream(download: &Download, range: Range<u64>, job: &Job) -> Result<Fetched> {
    let size = download.blob().size;
    let mut pieces = download.range(range.clone());
    let mut done = 0;
    while let Some(piece) = pieces.next().await.transpose()? {
        done += piece.len() as u64;
        job.report(Phase::Fetching, done, Some(size))?;
        job.send(piece).await?;
    }
    Ok(streamed(range, size))
}

fn streamed(range: Range<u64>, size: u64) -> Fetched {
    Fetched {
        path: "-".into(),
        size: range.end.min(size).saturating_sub(range.start),
        files: 1,
        origin: None,
        notes: Notes::default(),
    }
}
