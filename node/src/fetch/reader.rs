//! Blobs as plain readers, for code that runs on a blocking thread.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use nines_codec::{BlobId, BlobRef};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Download;
use crate::error::{Error, Result};
use crate::survey::Survey;

/// Blobs whose sources are remembered, since an archive comes back to the same packs.
const OPEN_BLOBS: usize = 16;

/// Reads ranges of any blob in the community.
#[derive(Clone)]
pub(crate) struct Blobs {
    survey: Survey,
    runtime: Handle,
    open: Arc<Mutex<VecDeque<Download>>>,
    cancelled: CancellationToken,
}

/// One range, on its way from the moment it was opened.
pub(crate) struct Reader {
    pieces: mpsc::Receiver<Result<Bytes>>,
    piece: Bytes,
    left: u64,
    _task: AbortOnDropHandle<()>,
}

impl Blobs {
    pub(crate) fn new(survey: &Survey) -> Self {
        Self::until(survey, &CancellationToken::new())
    }

    /// Its readers all end as soon as `cancelled` fires, whatever they wait for.
    pub(crate) fn until(survey: &Survey, cancelled: &CancellationToken) -> Self {
        let (survey, cancelled) = (survey.clone(), cancelled.clone());
        Self { survey, runtime: Handle::current(), open: Arc::default(), cancelled }
    }

    pub(crate) async fn download(&self, blob: BlobId) -> Result<Download> {
        if let Some(open) = self.open.lock().iter().find(|open| open.blob().id == blob) {
            return Ok(open.clone());
        }
        let download = Download::open(&self.survey, blob).await?;
        let mut open = self.open.lock();
        open.truncate(OPEN_BLOBS - 1);
        open.push_front(download.clone());
        Ok(download)
    }

    pub(crate) fn reader(&self, blob: BlobRef, range: Range<u64>) -> Reader {
        let (sender, pieces) = mpsc::channel(1);
        let (blobs, left) = (self.clone(), range.end.saturating_sub(range.start));
        let task = self.runtime.spawn(async move {
            let sent = blobs.cancelled.run_until_cancelled(blobs.send_range(blob, range, &sender));
            if let Err(error) = sent.await.unwrap_or(Err(Error::Cancelled)) {
                let _ = sender.send(Err(error)).await;
            }
        });
        Reader { pieces, piece: Bytes::new(), left, _task: AbortOnDropHandle::new(task) }
    }

    async fn send_range(
        &self,
        blob: BlobRef,
        range: Range<u64>,
        to: &mpsc::Sender<Result<Bytes>>,
    ) -> Result<()> {
        let mut pieces = self.download(blob.id).await?.range(range);
        while let Some(piece) = pieces.next().await.transpose()? {
            to.send(Ok(piece)).await.map_err(|_| Error::Cancelled)?;
        }
        Ok(())
    }
}

impl nines_archive::Source for Blobs {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(self.reader(blob, range)))
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() && self.left > 0 {
            self.piece = self.pieces.blocking_recv().ok_or(io::ErrorKind::UnexpectedEof)??;
        }
        let len = buffer.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut buffer[..len]);
        self.left -= len as u64;
        Ok(len)
    }
}
