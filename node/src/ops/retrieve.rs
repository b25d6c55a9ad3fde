//! `fetch`, `restore`, and listing what a folder or a snapshot holds.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::StreamExt;
use nines_archive::{ExtractOptions, Kind as EntryKind};

use super::Ops;
use super::subject::Opened;
use crate::api::job::Job;
use crate::api::reply::{self, Fetched, Notes};
use crate::api::{Depth, Destination, Fetch, Phase, Subject};
use crate::contract::Kind;
use crate::disk::blocking;
use crate::disk::catalog::Item;
use crate::disk::db::Flush;
use crate::disk::hoard::Keep;
use crate::error::{Error, Exit, Result};
use crate::fetch::Download;
use crate::fetch::landing::Landing;
use crate::upkeep::mend;

/// The pause between two tries, while waiting for members.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Ops {
    pub(super) async fn fetch(&self, request: Fetch, job: &Job) -> Result<Fetched> {
        if let Destination::Path(path) = &request.to {
            Landing::check(path.as_ref(), request.force)?;
        }
        let Some(timeout) = request.timeout else { return self.fetch_once(&request, job).await };
        let mut obstacle = String::new();
        let tries = async {
            loop {
                match self.fetch_once(&request, job).await {
                    Err(error) if error.exit() == Exit::NotNow && !job.has_output() => {
                        obstacle = format!(": {error}")
                    }
                    result => return result,
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        };
        let result = tokio::time::timeout(timeout, tries).await;
        result.unwrap_or(Err(Error::TimedOut(obstacle)))
    }

    async fn fetch_once(&self, request: &Fetch, job: &Job) -> Result<Fetched> {
        // A stream goes at its reader's pace, which may be a paused video.
        let is_stream = matches!(request.to, Destination::Stream(_));
        let _transfer = if is_stream { None } else { Some(self.transfers.acquire().await) };
        let mut opened = self.open(&request.subject).await?;
        let reader = job.clone();
        let _right_of_way = self.replicator.courtesy.claim_unless(move || reader.is_held_up());
        if request.hoard {
            self.hoard(&opened, job).await?;
            opened = self.open(&request.subject).await?;
        }
        if opened.is_plain() {
            opened.check_whole()?;
            let name = PathBuf::from(OsStr::from_bytes(&opened.item.about.name));
            return match &request.to {
                Destination::Stream(range) => stream(&opened.root, range.clone(), job).await,
                to => self.save(&opened.root, place(to, &name), request.force, job).await,
            };
        }
        let (request, job, path, own) = (
            request.clone(),
            job.clone(),
            opened.path.clone(),
            opened.item.about.kind == Kind::Snapshot,
        );
        self.with_archive(&opened, move |ops, archive| {
            if let Destination::Stream(range) = request.to {
                let entry = archive.entry(&path)?;
                archive.read(&entry, range.clone(), job)?;
                return Ok(streamed(range, entry.size()));
            }
            let whole = path.as_os_str().is_empty();
            let destination =
                place(&request.to, if whole { &archive.summary().name } else { &path });
            let options = ExtractOptions {
                force: request.force,
                own,
                protect: &[ops.home.path().to_owned()],
            };
            let done = archive.extract(
                &path,
                &destination,
                options,
                job.watch(Phase::Fetching, whole.then_some(archive.summary().size)),
            )?;
            Ok(Fetched {
                path: destination.to_string_lossy().into(),
                size: done.size,
                files: done.files,
                notes: done.notes.into(),
            })
        })
        .await
    }

    /// Writes a blob to a file, going on from what an earlier try left.
    async fn save(
        &self,
        download: &Download,
        path: PathBuf,
        force: bool,
        job: &Job,
    ) -> Result<Fetched> {
        let (size, tree, home) = (download.blob().size, download.tree.clone(), self.home.clone());
        let fetched = Fetched {
            path: path.to_string_lossy().into(),
            size,
            files: 1,
            notes: Notes::default(),
        };
        let mut landing = blocking(move || Landing::open(path, force, &tree, &home)).await?;
        let mut segments = download.segments(landing.next_stripe()..u64::MAX);
        while let Some((segment, data)) = segments.next().await.transpose()? {
            job.report(Phase::Fetching, segment.bytes().end, Some(size))?;
            landing = blocking(move || landing.write(&segment, &data).map(|()| landing)).await?;
        }
        blocking(move || landing.finish()).await.map(|()| fetched)
    }

    /// Keeps the whole of something here, with its contracts, so that this node helps keep it safe.
    async fn hoard(&self, opened: &Opened, job: &Job) -> Result<()> {
        let (item, blobs) = self.unfold(opened).await?;
        let (hoard, mut pins) = (&self.survey.shelf.hoard, self.custody.pins());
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
                let others = |contract: &crate::contract::Contract| {
                    contract.publisher != self.survey.roster.me()
                };
                contracts.extend(download.contracts().into_iter().filter(others));
            }
        }
        self.blocking(move |ops| {
            ops.survey.shelf.ledger.record(&contracts, Flush::Now)?;
            ops.custody.add(&Item { hoarded: true, ..item }, &blobs)?;
            pins.release(&blobs)
        })
        .await
    }

    pub(super) async fn contents(
        &self,
        subject: Subject,
        depth: Depth,
    ) -> Result<Vec<reply::Entry>> {
        let opened = self.open(&subject).await?;
        if opened.is_plain() {
            opened.check_whole()?;
            let Item { about, root, .. } = &opened.item;
            return Ok(vec![reply::Entry::new(&about.name, root.size, reply::EntryKind::File)]);
        }
        let path = opened.path.clone();
        self.with_archive(&opened, move |_, archive| {
            let describe = |entry: nines_archive::Entry| {
                let path = if entry.path().as_os_str().is_empty() {
                    &archive.summary().name
                } else {
                    entry.path()
                };
                let kind = match entry.kind() {
                    EntryKind::File => reply::EntryKind::File,
                    EntryKind::Folder => reply::EntryKind::Folder,
                    EntryKind::Symlink => reply::EntryKind::Symlink,
                };
                reply::Entry::new(path.as_os_str().as_bytes(), entry.size(), kind)
            };
            let top = archive.entry(&path)?;
            Ok(match top.kind() {
                EntryKind::Folder if depth == Depth::All => archive
                    .entries(&path)?
                    .skip(1)
                    .map(|entry| entry.map(describe))
                    .collect::<Result<_, _>>()?,
                EntryKind::Folder if depth == Depth::Children => archive
                    .children(&path)?
                    .map(|entry| entry.map(describe))
                    .collect::<Result<_, _>>()?,
                _ => vec![describe(top)],
            })
        })
        .await
    }
}

/// Where to write. Of a name that someone else chose, only the last part is used.
fn place(to: &Destination, name: &Path) -> PathBuf {
    match to {
        Destination::Folder(folder) => {
            Path::new(folder).join(name.file_name().unwrap_or("download".as_ref()))
        }
        Destination::Path(path) => path.into(),
        Destination::Stream(_) => "-".into(),
    }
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
        notes: Notes::default(),
    }
}
