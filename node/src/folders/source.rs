//! Reads a folder's blobs and chunks: from this disk, from rows, or else from a member's own copy.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;

use futures_util::stream::{self, StreamExt};
use nines_archive::Chunk;
use nines_codec::BlobRef;
use nines_gossip::MemberId;
use nines_sync::folder::Path;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Handles;
use crate::catalog::Pins;
use crate::error::{Error, Exit, Fault, Result};
use crate::fetch::reader::Blobs;
use crate::net::Net;
use crate::proto::folder::{FolderId, Part, Share};
use crate::proto::wire::Request;
use crate::runtime::Bridge;
use crate::storage::hoard::{Hoard, Keep};

/// Bytes in one request to a member, which is the longest chunk.
pub(super) const MAX_PART_LEN: u32 = 2 << 20;
/// Bytes in a blob that is read whole. The longest are a page and a blob of the index.
const MAX_LEN: u64 = 40 << 20;
/// Blobs or chunks that are on their way at a time.
pub(super) const AHEAD: usize = 16;

/// Its calls block, in a [`job`](crate::runtime::job).
pub(super) struct Source {
    pub(super) blobs: Blobs,
    folder: FolderId,
    /// The members of the folder that are online.
    peers: Vec<MemberId>,
    hoard: Hoard,
    net: Net,
    bridge: Bridge,
    cancelled: CancellationToken,
    /// Keeps the copies that it makes until the folder's needs have them.
    pins: Mutex<Pins>,
}

async fn ask(net: &Net, member: MemberId, request: &Request, len: u32) -> Result<Vec<u8>, Fault> {
    let (((), mut stream), mut bytes) = (net.open(member, request).await?, vec![0; len as usize]);
    stream.read(&mut bytes, &AtomicUsize::new(0)).await.map(|()| bytes)
}

impl Source {
    pub(super) fn new(
        handles: &Handles,
        (folder, peers): (FolderId, Vec<MemberId>),
        cancelled: &CancellationToken,
    ) -> Self {
        Self {
            blobs: Blobs::until(&handles.fetcher, cancelled),
            folder,
            peers,
            hoard: handles.storage.hoard.clone(),
            net: handles.net.clone(),
            bridge: Bridge::current(),
            cancelled: cancelled.clone(),
            pins: handles.catalog.pins().into(),
        }
    }

    /// For a reader beside the folder's task.
    pub(super) fn among_members(
        handles: &Handles,
        share: &Share,
        cancelled: &CancellationToken,
    ) -> Self {
        let (roster, members) = (&handles.roster, share.grants.keys().copied());
        let peers = members.filter(|&it| it != roster.me() && roster.is_online(it));
        Self::new(handles, (share.id(), peers.collect()), cancelled)
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.cancelled.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(super) fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T> {
        let task = AbortOnDropHandle::new(self.bridge.spawn(work));
        let done = self.bridge.wait(self.cancelled.run_until_cancelled(task));
        done.and_then(Result::ok).ok_or(Error::Cancelled)
    }

    /// Fails unless enough rows of a blob are online, or members have said that it is lost for good.
    pub(super) fn reach(&self, blob: BlobRef) -> Result<()> {
        let blobs = self.blobs.clone();
        let reached = self.wait(async move { blobs.download(blob.id).await.map(drop) })?;
        if self.is_lost(blob) { Ok(()) } else { reached }
    }

    pub(super) fn is_lost(&self, blob: BlobRef) -> bool {
        nines_archive::Source::is_lost(&self.blobs, blob)
    }

    pub(super) fn has_lost_any(&self) -> bool {
        self.blobs.has_lost_any()
    }

    /// A small blob, of which a copy is then kept here.
    pub(super) fn whole(&self, blob: BlobRef) -> Result<Vec<u8>> {
        Ok(self.all(&[blob])?.remove(0))
    }

    /// The same for several.
    pub(super) fn all(&self, blobs: &[BlobRef]) -> Result<Vec<Vec<u8>>> {
        if blobs.iter().any(|blob| blob.size > MAX_LEN) {
            return Err(nines_archive::Error::TooLarge.into());
        }
        let mut all = Vec::new();
        for blobs in blobs.chunks(AHEAD) {
            let start = |&blob: &BlobRef| {
                let own = self.hoard.bytes(blob.id, 0..blob.size);
                (blob, own.ok_or_else(|| self.blobs.reader(blob, 0..blob.size)))
            };
            for (blob, own) in Vec::from_iter(blobs.iter().map(start)) {
                all.push(own.or_else(|reader| self.fetch(blob, reader))?);
            }
        }
        Ok(all)
    }

    fn fetch(&self, blob: BlobRef, mut reader: impl Read) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(blob.size as usize);
        match reader.read_to_end(&mut bytes).map_err(Error::from) {
            Err(error) if error.exit() == Exit::NotNow => {
                let ranges = (0..blob.size).step_by(MAX_PART_LEN as usize);
                let parts = ranges.map(|at| {
                    (Part::Blob(blob.id), at, (blob.size - at).min(MAX_PART_LEN.into()) as u32)
                });
                bytes = self
                    .ask_members(parts.collect(), |_, _| true)?
                    .into_iter()
                    .flatten()
                    .flatten()
                    .collect();
                (BlobRef::of(&bytes) == blob).then_some(()).ok_or(error)?;
            }
            read => read.map(drop)?,
        }
        // Without room for the copy, the blob is only fetched again.
        if !self.hoard.claims(blob.id) {
            self.hoard.keep(&bytes, Keep::Cached, |blob| self.pins.lock().add(blob)).ok();
        }
        Ok(bytes)
    }

    /// Chunks of the file at `path`, each with its offset, as the members' own disks have them.
    pub(super) fn chunks(
        &self,
        path: &Path,
        chunks: &[(u64, Chunk)],
        keyring: &nines_archive::Keyring,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let part =
            |&(at, chunk): &(u64, Chunk)| (Part::Chunk(path.clone(), chunk.name), at, chunk.len);
        let keyring = keyring.clone();
        let is_sound = move |part: &Part, bytes: &[u8]| matches!(part, Part::Chunk(_, name) if *name == keyring.chunk(bytes).name);
        self.ask_members(chunks.iter().map(part).collect(), is_sound)
    }

    fn ask_members(
        &self,
        parts: Vec<(Part, u64, u32)>,
        is_sound: impl Fn(&Part, &[u8]) -> bool + Clone + Send + Sync + 'static,
    ) -> Result<Vec<Option<Vec<u8>>>> {
        let (net, peers, folder) = (self.net.clone(), self.peers.clone(), self.folder);
        let get = move |(part, offset, len): (Part, u64, u32)| {
            let (net, peers, is_sound) = (net.clone(), peers.clone(), is_sound.clone());
            async move {
                let request = Request::Shared { folder, part: part.clone(), offset, len };
                for peer in peers {
                    if let Ok(bytes) = ask(&net, peer, &request, len).await
                        && is_sound(&part, &bytes)
                    {
                        return Some(bytes);
                    }
                }
                None
            }
        };
        self.wait(stream::iter(parts).map(get).buffered(AHEAD / 4).collect())
    }

    /// Keeps a new small blob until holders have it, and then as a copy.
    pub(super) fn stage(&self, bytes: &[u8]) -> Result<BlobRef> {
        self.hoard.stage(bytes, |blob| self.pins.lock().add(blob))
    }
}

/// For the packs with the lists of large files, which are small.
impl nines_archive::Source for Source {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        let bytes = self.hoard.bytes(blob.id, range.clone()).map(Ok).unwrap_or_else(|| {
            let whole = self.whole(blob)?;
            let part = whole.get(range.start as usize..range.end as usize);
            part.map(<[u8]>::to_vec).ok_or(Error::Rotten(blob.id))
        });
        Ok(Box::new(io::Cursor::new(bytes?)))
    }

    fn is_lost(&self, blob: BlobRef) -> bool {
        self.is_lost(blob)
    }
}
