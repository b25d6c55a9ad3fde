//! Buffers for segments and runs, used again and again while a transfer lasts.
//!
//! Fresh memory costs a page fault and a clearing for every page, which is as much as the coding
//! does. They are mapped outside the heap, so that an idle node really gives them back.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::MmapMut;
use parking_lot::Mutex;

use super::clock::sleep;
use super::worker::Worker;

/// Bytes in spare buffers.
const MAX_SPARE: usize = 32 << 20;
/// Bytes below which the heap is as good.
const MIN_MAPPED: usize = 128 << 10;

static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// Bytes that start out as whatever their last user left, so write each before it is read.
pub(crate) enum Buffer {
    Small(Vec<u8>),
    Mapped(Option<MmapMut>, usize),
}

impl Buffer {
    pub(crate) fn new(len: usize) -> Self {
        let spare = || {
            let mut spare = SPARE.lock();
            // The most recent is the most likely to be in the processor's cache.
            let index = spare.iter().rposition(|map| (len..2 * len).contains(&map.len()))?;
            Some(spare.remove(index))
        };
        match (len >= MIN_MAPPED).then(|| spare().or_else(|| MmapMut::map_anon(len).ok())).flatten()
        {
            Some(map) => Self::Mapped(Some(map), len),
            None => Self::Small(vec![0; len]),
        }
    }
}

/// Gives the spare buffers back to the system every few seconds.
pub(crate) async fn release_spares(worker: Worker) {
    worker.idle();
    // They are the process's, and so no simulated machine's to look after.
    #[cfg(test)]
    if super::simulation::current().is_some() {
        return std::future::pending().await;
    }
    loop {
        sleep(std::time::Duration::from_secs(5)).await;
        drop(std::mem::take(&mut *SPARE.lock()));
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Self::Mapped(map, _) = self {
            let mut spare = SPARE.lock();
            spare.extend(map.take());
            while spare.iter().map(|map| map.len()).sum::<usize>() > MAX_SPARE {
                spare.remove(0);
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Mapped(map, len) => map.as_ref().map_or(&[], |map| &map[..*len]),
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Small(bytes) => bytes,
            Self::Mapped(map, len) => map.as_mut().map_or(&mut [], |map| &mut map[..*len]),
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}
