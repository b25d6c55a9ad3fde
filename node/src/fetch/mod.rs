//! Gets a blob's bytes, verified: from the hoard if it is here, and otherwise from members' rows.

mod gather;
pub(crate) mod partial;
mod pieces;
pub(crate) mod priority;
pub(crate) mod reader;
mod sources;
pub(crate) mod tree;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt, TryStreamExt};
use nines_codec::{BlobId, BlobRef, Layout, STRIPE_LEN, Tree};
use nines_gossip::MemberId;
pub(crate) use sources::Fetcher;
use sources::Sources;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Fault, Refusal, Result};
use crate::proto::contract::Contract;
use crate::proto::segment::Segment;
use crate::proto::wire::Request;
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, blocking};
use crate::storage::hoard::Whole;

/// Segments on their way at a time: enough to keep the network, the decoder and the disk all busy.
const SEGMENTS_AHEAD: usize = 6;
/// Segments read ahead from the hoard, which has no round trip to hide.
const LOCAL_SEGMENTS_AHEAD: usize = 2;
/// The head start of one member over the next, when asked for a tree.
const TREE_STAGGER: std::time::Duration = std::time::Duration::from_secs(1);

/// One blob, ready to be read.
#[derive(Clone)]
pub(crate) struct Download {
    pub(crate) tree: Arc<Tree>,
    whole: Option<Arc<Whole>>,
    sources: Sources,
}

impl Download {
    /// Finds a blob. It fails unless enough rows are online to read it.
    pub(crate) async fn open(fetcher: &Fetcher, blob: BlobId) -> Result<Self> {
        Self::find(Sources::new(fetcher.clone(), blob)).await
    }

    async fn find(sources: Sources) -> Result<Self> {
        let (hoard, blob) = (sources.fetcher.storage.hoard.clone(), sources.blob);
        if let Some(whole) = blocking(move || hoard.whole(blob)).await {
            let sources = sources.of_size(whole.tree.blob().size);
            return Ok(Self { tree: whole.tree.clone(), whole: Some(whole), sources });
        }
        sources.search().await;
        Self::from_sources(sources).await
    }

    /// Finds a blob among the others, whatever the hoard has.
    pub(crate) async fn open_remote(fetcher: &Fetcher, blob: BlobId) -> Result<Self> {
        let sources = Sources::new(fetcher.clone(), blob);
        sources.search().await;
        Self::from_sources(sources).await
    }

    /// Finds a blob among `holders`, whose filters may not show it yet. It reads nothing from `spared`.
    pub(crate) async fn open_among(
        fetcher: &Fetcher,
        blob: BlobId,
        (holders, spared): (Vec<MemberId>, MemberId),
    ) -> Result<Self> {
        let sources = Sources::new(fetcher.clone(), blob);
        sources.ask_these(holders, spared).await;
        Self::from_sources(sources).await
    }

    async fn from_sources(sources: Sources) -> Result<Self> {
        let blob = sources.blob;
        let (mut tried, mut attempts) = (Vec::new(), stream::FuturesUnordered::new());
        // A member that lies about the size must not hold up the others, however it drags its feet.
        loop {
            let settled = !sources.is_searching();
            if let Some(size) = sources.sizes().into_iter().find(|size| !tried.contains(size)) {
                tried.push(size);
                attempts.push(Self::of_size(sources.of_size(size), BlobRef { id: blob, size }));
            }
            match runtime::timeout(TREE_STAGGER, attempts.next()).await {
                Ok(Some(Some(download))) => return Ok(download),
                Ok(None) if settled => return Err(sources.shortfall()),
                Ok(None) => sources.finish_search().await,
                Ok(Some(None)) | Err(_) => {}
            }
        }
    }

    async fn of_size(sources: Sources, blob: BlobRef) -> Option<Self> {
        let download =
            Self { tree: Arc::new(fetch_tree(&sources, blob).await?), whole: None, sources };
        // Only the last stripe proves a size, and someone is wrong about it.
        if download.sources.is_disputed() {
            for last in Segment::cover(
                blob.size,
                Layout::new(blob.size).stripes().saturating_sub(1)..u64::MAX,
            ) {
                download.segment(&last).await.ok()?;
            }
        }
        Some(download)
    }

    pub(crate) fn blob(&self) -> BlobRef {
        self.tree.blob()
    }

    /// The contracts that the members who answered keep for it.
    pub(crate) fn contracts(&self) -> Vec<Contract> {
        self.sources.contracts()
    }

    /// The points of the rows that those members have.
    pub(crate) fn points(&self) -> Vec<nines_codec::Point> {
        self.sources.points()
    }

    /// A segment's bytes, padded to whole stripes.
    pub(crate) async fn segment(&self, segment: &Segment) -> Result<Buffer> {
        if let Some(whole) = self.whole.clone() {
            let wanted = segment.clone();
            match blocking(move || whole.read(&wanted)).await {
                Ok(data) => return Ok(data),
                Err(_) => self
                    .sources
                    .fetcher
                    .storage
                    .suspects
                    .raise(self.blob().id, segment.stripes.clone()),
            }
        }
        gather::rebuild(&self.sources, &self.tree, segment).await
    }

    /// Some of the blob's bytes, in pieces.
    pub(crate) fn range(
        &self,
        range: Range<u64>,
    ) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<> {
        let stripes = range.start / STRIPE_LEN as u64..range.end.div_ceil(STRIPE_LEN as u64);
        self.segments(stripes).map_ok(move |(segment, data)| {
            let held = segment.bytes();
            let within = |offset: u64| (offset.clamp(held.start, held.end) - held.start) as usize;
            Bytes::from(data).slice(within(range.start)..within(range.end.max(range.start)))
        })
    }

    /// The segments of some stripes in order, fetched some way ahead of the reader.
    pub(crate) fn segments(
        &self,
        stripes: Range<u64>,
    ) -> impl Stream<Item = Result<(Segment, Buffer)>> + Send + Unpin + use<> {
        let ahead = if self.whole.is_some() { LOCAL_SEGMENTS_AHEAD } else { SEGMENTS_AHEAD };
        let download = self.clone();
        let fetch = move |segment: Segment| {
            let download = download.clone();
            AbortOnDropHandle::new(runtime::spawn(async move {
                download.segment(&segment).await.map(|data| (segment, data))
            }))
        };
        let segments =
            stream::iter(Segment::cover(self.blob().size, stripes)).map(fetch).buffered(ahead);
        segments.map(|joined| joined.unwrap_or(Err(Error::Cancelled)))
    }
}

/// Takes the tree from whichever member first gives a right one.
async fn fetch_tree(sources: &Sources, blob: BlobRef) -> Option<Tree> {
    if Layout::new(blob.size).tree_len() == 0 {
        return Tree::read_from(blob, std::io::empty()).ok();
    }
    let Fetcher { roster, storage, net, .. } = &sources.fetcher;
    let fetch = async |member| {
        if member == roster.me() {
            let store = storage.store.clone();
            let read =
                move || store.file(blob.id).and_then(|(shape, file)| shape.read_tree(file.ok()?));
            return blocking(read).await.ok_or(Fault::Garbled);
        }
        let ((), mut stream) = net.open(member, &Request::Tree { blob: blob.id }).await?;
        tree::read(&mut stream, blob).await
    };
    let fetch = async |member| {
        fetch(member).await.inspect_err(|fault| {
            if !matches!(fault, Fault::Garbled | Fault::Refused(Refusal::Missing)) {
                sources.lose(member);
            }
        })
    };
    let (mut members, mut attempts) =
        (sources.members().into_iter(), stream::FuturesUnordered::new());
    loop {
        attempts.extend(members.next().map(&fetch));
        match runtime::timeout(TREE_STAGGER, attempts.next()).await {
            Ok(Some(Ok(tree))) => return Some(tree),
            Ok(None) => return None,
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}
