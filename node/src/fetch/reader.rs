//! Blobs as plain readers, for code that runs on a blocking thread.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use nines_codec::{BlobId, BlobRef};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::pieces::Pieces;
use super::{Download, Fetcher, Sources};
use crate::error::{Error, Result};
use crate::runtime::Bridge;

/// Blobs whose sources are remembered, since an archive comes back to the same packs.
const OPEN_BLOBS: usize = 16;

/// Reads ranges of any blob in the community.
#[derive(Clone)]
pub(crate) struct Blobs {
    fetcher: Fetcher,
    bridge: Bridge,
    open: Arc<Mutex<VecDeque<Download>>>,
    /// The blobs that have failed for good, each with whether nothing at all of it can be read.
    lost: Arc<Mutex<BTreeMap<BlobId, bool>>>,
    cancelled: CancellationToken,
}

/// One range, on its way from the moment it was opened.
pub(crate) struct Reader {
    pieces: Pieces,
    _task: AbortOnDropHandle<()>,
}

impl Blobs {
    pub(crate) fn new(fetcher: &Fetcher) -> Self {
        Self::until(fetcher, &CancellationToken::new())
    }

    /// Its readers all end as soon as `cancelled` fires, whatever they wait for.
    pub(crate) fn until(fetcher: &Fetcher, cancelled: &CancellationToken) -> Self {
        let (fetcher, cancelled) = (fetcher.clone(), cancelled.clone());
        Self {
            fetcher,
            bridge: Bridge::current(),
            open: Arc::default(),
            lost: Arc::default(),
            cancelled,
        }
    }

    pub(crate) async fn download(&self, blob: BlobId) -> Result<Download> {
        if let Some(open) = self.open.lock().iter().find(|open| open.blob().id == blob) {
            return Ok(open.clone());
        }
        if self.lost.lock().get(&blob) == Some(&true) {
            return Err(Error::UnknownBlob(blob));
        }
        let sources = Sources::new(self.fetcher.clone(), blob);
        let download = Download::find(sources.clone()).await;
        let download = download.inspect_err(|error| self.judge(&sources, error, true))?;
        let mut open = self.open.lock();
        open.truncate(OPEN_BLOBS - 1);
        open.push_front(download.clone());
        Ok(download)
    }

    /// Notes that a part of a blob could not be read, which may be for good.
    pub(crate) fn note_failure(&self, download: &Download, error: &Error) {
        self.judge(&download.sources, error, false);
    }

    fn judge(&self, sources: &Sources, error: &Error, is_total: bool) {
        if matches!(error, Error::Unavailable(_) | Error::UnknownBlob(_)) && sources.is_past_hope()
        {
            tracing::debug!("{} is lost: {error}", sources.blob);
            self.lost.lock().insert(sources.blob, is_total);
        }
    }

    pub(crate) fn has_lost_any(&self) -> bool {
        !self.lost.lock().is_empty()
    }

    pub(crate) fn reader(&self, blob: BlobRef, range: Range<u64>) -> Reader {
        let (sender, pieces) = mpsc::channel(1);
        let (blobs, left) = (self.clone(), range.end.saturating_sub(range.start));
        let task = self.bridge.spawn(async move {
            let sent = blobs.cancelled.run_until_cancelled(blobs.send_range(blob, range, &sender));
            if let Err(error) = sent.await.unwrap_or(Err(Error::Cancelled)) {
                let _ = sender.send(Err(error)).await;
            }
        });
        Reader {
            pieces: Pieces::new(pieces, left, self.bridge.clone()),
            _task: AbortOnDropHandle::new(task),
        }
    }

    async fn send_range(
        &self,
        blob: BlobRef,
        range: Range<u64>,
        to: &mpsc::Sender<Result<Bytes>>,
    ) -> Result<()> {
        let download = self.download(blob.id).await?;
        let mut pieces = download.range(range);
        while let Some(piece) = pieces.next().await {
            let piece = piece.inspect_err(|error| self.note_failure(&download, error))?;
            to.send(Ok(piece)).await.map_err(|_| Error::Cancelled)?;
        }
        Ok(())
    }
}

impl nines_archive::Source for Blobs {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(self.reader(blob, range)))
    }

    fn is_lost(&self, blob: BlobRef) -> bool {
        self.lost.lock().contains_key(&blob.id)
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.pieces.read(buffer)
    }
}
