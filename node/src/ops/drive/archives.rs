//! Published folders, private files and snapshots, as parts of the drive.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use nines_archive::{Archive, Entry, MemoryBlobs, Timestamp};
use nines_platform::path::{inner, inner_bytes};
use tokio_util::sync::CancellationToken;

use super::cache::CachedBlobs;
use super::file::Contents;
use super::{Drive, tag};
use crate::api::drive::{Kind, Listing, Result, Stat};
use crate::catalog::chunks::Chunks;
use crate::catalog::{Hold, Item};
use crate::error::Error;
use crate::runtime::Instant;

/// How long new requests use an open archive. Then it is found again where its packs are best read.
const LIFE: Duration = Duration::from_secs(30);

/// The source of an archive between two reads.
static NOWHERE: LazyLock<MemoryBlobs> = LazyLock::new(MemoryBlobs::default);

pub(super) struct OpenArchive {
    archive: Archive<'static>,
    root: nines_codec::BlobId,
    packs: CachedBlobs,
    /// For a snapshot, whose packs stay where they are meanwhile.
    index: Option<Chunks>,
    _hold: Option<Hold>,
    opened: Instant,
}

impl OpenArchive {
    /// Its calls block.
    fn reader(&self) -> Archive<'_> {
        let archive = self.archive.with_source(&self.packs);
        match &self.index {
            Some(index) => archive.with_index(index),
            None => archive,
        }
    }

    fn stat(&self, entry: &Entry) -> Stat {
        let kind = match (entry.kind(), entry.target()) {
            (_, Some(target)) => Kind::Symlink(inner_bytes(target).into()),
            (nines_archive::Kind::Folder, _) => Kind::Folder,
            _ => Kind::File,
        };
        let tag = tag(&(self.root, &*inner_bytes(entry.path())));
        let Timestamp { seconds, nanos } = entry.modified();
        Stat {
            kind,
            size: entry.size(),
            mode: entry.mode(),
            modified: (seconds, nanos),
            tag,
            is_writable: false,
        }
    }
}

impl Drive {
    /// Calls `read` with the archive of `item`, in a job.
    async fn with_archive<T: Send + 'static>(
        &self,
        item: &Arc<Item>,
        path: Vec<u8>,
        read: impl FnOnce(Arc<OpenArchive>, &Path) -> nines_archive::Result<T> + Send + 'static,
    ) -> Result<T> {
        let slot = self.state.archives.get(&item.root.id);
        let mut known = slot.lock().await;
        let archive = match known.take().filter(|it| it.opened.elapsed() < LIFE) {
            Some(archive) => archive,
            None => {
                let (drive, item) = (self.clone(), item.clone());
                self.job(move || drive.open_archive(&item)).await?.into()
            }
        };
        *known = Some(archive.clone());
        drop(known);
        Ok(self.job(move || read(archive, &inner(&path))).await?)
    }

    fn open_archive(&self, item: &Item) -> Result<OpenArchive, Error> {
        let (keeper, packs) = (&self.resolver.keeper, self.blobs());
        let _hold = item.is_snapshot().then(|| self.resolver.catalog.hold());
        let archive = keeper.open(&packs, item)?.with_source(&*NOWHERE);
        let index = || keeper.chunks_to_read(&keeper.cache_until(&CancellationToken::new()));
        let index = (archive.needs_index() && item.is_snapshot()).then(index).transpose()?;
        Ok(OpenArchive { archive, root: item.root.id, packs, index, _hold, opened: Instant::now() })
    }

    pub(super) async fn archive_stat(&self, item: &Arc<Item>, path: Vec<u8>) -> Result<Stat> {
        self.with_archive(item, path, |open, path| Ok(open.stat(&open.reader().entry(path)?))).await
    }

    pub(super) async fn archive_list(&self, item: &Arc<Item>, path: Vec<u8>) -> Result<Listing> {
        let list = |open: Arc<OpenArchive>, path: &Path| {
            let row = |entry: Entry| {
                (
                    entry.path().file_name().unwrap_or_default().as_encoded_bytes().into(),
                    open.stat(&entry),
                )
            };
            open.reader().children(path)?.map(|entry| entry.map(row)).collect()
        };
        self.with_archive(item, path, list).await
    }

    pub(super) async fn archive_file(
        &self,
        item: &Arc<Item>,
        path: Vec<u8>,
    ) -> Result<(Stat, Contents)> {
        let find = |open: Arc<OpenArchive>, path: &Path| {
            let entry = open.reader().entry(path)?;
            let stat = open.stat(&entry);
            if let Some(blob) = entry.blob() {
                return Ok((stat, Contents::Blob(blob, open.packs.clone().into())));
            }
            let unpack = move |range: std::ops::Range<u64>| {
                let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
                open.reader().read(&entry, range, &mut bytes)?;
                Ok(bytes)
            };
            Ok((stat, Contents::Chunks(Arc::new(unpack))))
        };
        self.with_archive(item, path, find).await
    }
}
