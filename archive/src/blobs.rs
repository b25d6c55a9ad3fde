//! What an archive needs from its surroundings: somewhere to put blobs, and to get them back.

use std::collections::HashMap;
use std::io::{self, Read};
use std::ops::Range;

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};

/// What a blob of an archive holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The contents of files.
    Data,
    /// The root or pages of the manifest: small, and worth keeping at hand.
    Metadata,
}

/// Takes new blobs. Up to two writers are open at once. Dropping one abandons its blob.
pub trait Sink {
    /// A blob being written.
    type Writer: io::Write;

    /// Starts a blob.
    fn create(&mut self, role: Role) -> io::Result<Self::Writer>;

    /// Makes the blob durable, and names it. It may block until there is room for the next.
    fn commit(&mut self, writer: Self::Writer) -> io::Result<BlobRef>;
}

/// Gives verified bytes of blobs.
pub trait Source: Sync {
    /// Starts to fetch a range, which lies within the blob. A few are opened ahead of their use.
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>>;

    /// Whether a read of `blob` has failed for good, and not just for now. An extraction then goes
    /// on, and names the files that it lacks.
    fn is_lost(&self, _blob: BlobRef) -> bool {
        false
    }
}

/// The hash of a chunk under the owner's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkName(pub [u8; 32]);

/// Where a piece is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// The blob that holds it.
    pub pack: BlobRef,
    /// Its first byte in that blob.
    pub offset: u64,
    /// Its length as stored.
    pub len: u32,
}

/// Says where the chunks of the owner's snapshots are, so that none is stored twice.
///
/// A new snapshot relies on exactly the places that this gives. So remove a pack's chunks before
/// the pack is dropped or when it is lost, and drop no pack while a snapshot is being taken.
pub trait ChunkIndex: Sync {
    /// Where this chunk is, if it is stored.
    fn find(&self, name: &ChunkName) -> io::Result<Option<Place>>;

    /// Records chunks whose packs are committed. A name that is known keeps its place.
    fn insert(&self, chunks: &[(ChunkName, Place)]) -> io::Result<()>;
}

/// Blobs in memory, for tests and fuzzing.
#[derive(Clone, Debug, Default)]
pub struct MemoryBlobs(pub HashMap<BlobRef, Vec<u8>>);

impl MemoryBlobs {
    /// Adds a blob.
    pub fn insert(&mut self, bytes: Vec<u8>) -> BlobRef {
        let blob = BlobRef::of(&bytes);
        self.0.insert(blob, bytes);
        blob
    }
}

impl Sink for MemoryBlobs {
    type Writer = Vec<u8>;

    fn create(&mut self, _: Role) -> io::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn commit(&mut self, bytes: Vec<u8>) -> io::Result<BlobRef> {
        Ok(self.insert(bytes))
    }
}

impl Source for MemoryBlobs {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        let range = range.start as usize..range.end as usize;
        let bytes = self.0.get(&blob).and_then(|bytes| bytes.get(range));
        Ok(Box::new(io::Cursor::new(bytes.ok_or(io::ErrorKind::NotFound)?.to_vec())))
    }
}
