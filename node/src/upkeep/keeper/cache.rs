//! Reads the small blobs that describe backups, and keeps a copy of each for the next time.

use std::io::{self, Read};
use std::ops::Range;

use nines_archive::Source;
use nines_codec::BlobRef;
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};
use crate::fetch::Fetcher;
use crate::fetch::reader::Blobs;
use crate::storage::hoard::{Hoard, Keep};

/// Bytes in a blob that is read whole. The longest are a root and a blob of the index.
const MAX_LEN: u64 = 40 << 20;

/// Its calls block, in a [`job`](crate::runtime::job).
pub(crate) struct Cache {
    pub(super) blobs: Blobs,
    hoard: Hoard,
}

impl Cache {
    pub(super) fn new(fetcher: &Fetcher, hoard: &Hoard, cancelled: &CancellationToken) -> Self {
        Self { blobs: Blobs::until(fetcher, cancelled), hoard: hoard.clone() }
    }

    pub(super) fn whole(&self, blob: BlobRef) -> Result<Vec<u8>> {
        self.bytes(blob, 0..blob.size)
    }

    fn bytes(&self, blob: BlobRef, range: Range<u64>) -> Result<Vec<u8>> {
        if blob.size > MAX_LEN {
            return Err(nines_archive::Error::TooLarge.into());
        }
        if let Some(bytes) = self.hoard.bytes(blob.id, range.clone()) {
            return Ok(bytes);
        }
        let mut bytes = Vec::new();
        self.blobs.reader(blob, 0..blob.size).read_to_end(&mut bytes)?;
        // Without room for the copy, the blob is only fetched again.
        if !self.hoard.claims(blob.id) {
            self.hoard.keep(&bytes, Keep::Cached, |_| ()).ok();
        }
        let part = bytes.get(range.start as usize..range.end as usize);
        Ok(part.ok_or(Error::Rotten(blob.id))?.to_vec())
    }
}

impl Source for Cache {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(io::Cursor::new(self.bytes(blob, range)?)))
    }

    fn is_lost(&self, blob: BlobRef) -> bool {
        self.blobs.is_lost(blob)
    }
}
