//! The index of an owner's snapshots as blobs, and moving chunks to new packs.
//!
//! A table only says what a pack holds, which never changes. So tables from different times and
//! machines can always be put together.

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};

use crate::gather::Gather;
use crate::manifest::{put, take_rest};
use crate::packs::Packs;
use crate::piece::Keys;
use crate::{ChunkIndex, ChunkName, Error, Key, Place, Result, Role, Sink, Source, require};

const MAGIC: &[u8] = b"ninesIX";
const VERSION: u8 = 1;
/// Bytes of the tables in one blob.
const MAX_LEN: usize = 32 << 20;

/// The chunks or pages in one pack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Table {
    pub pack: BlobRef,
    pub has_pages: bool,
    /// Higher for a later pack.
    pub serial: u64,
    /// Each with its offset and its stored length.
    pub pieces: Vec<(ChunkName, u64, u32)>,
}

impl Table {
    /// Pieces in the tables of one blob, with each table counted as two more.
    pub const MAX_PIECES: usize = MAX_LEN / 64;

    /// One with no pieces yet.
    pub fn new(pack: BlobRef, role: Role, serial: u64) -> Self {
        Self { pack, has_pages: role == Role::Metadata, serial, pieces: Vec::new() }
    }

    /// The sealed blob with these tables.
    pub fn to_blob(tables: &[Self], key: &Key) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        tables.iter().for_each(|table| put(&mut body, table));
        if body.len() > MAX_LEN {
            return Err(Error::TooLarge);
        }
        Ok([MAGIC, &[VERSION], &Keys::new(Some(key)).store(body)?].concat())
    }

    /// Reads what [`Table::to_blob`] wrote. Without a key it reads one that is not sealed.
    pub fn from_blob(blob: &[u8], key: Option<&Key>) -> Result<Vec<Self>> {
        let body = match blob.strip_prefix(MAGIC) {
            Some([VERSION, piece @ ..]) => Keys::new(key).load(piece.to_vec(), MAX_LEN)?,
            Some([version, ..]) if *version > VERSION => return Err(Error::NewerVersion(*version)),
            _ => return Err(Error::Malformed("a blob of the index is something else")),
        };
        let tables: Vec<Self> = take_rest(&mut &body[..], Self::MAX_PIECES)?;
        let is_sound = |Self { pack, pieces, serial, .. }: &Self| {
            let fits =
                |&(_, offset, len): &_| Place { pack: *pack, offset, len }.end() <= pack.size;
            pack.size.max(*serial) <= nines_codec::MAX_BLOB_LEN && pieces.iter().all(fits)
        };
        require(tables.iter().all(is_sound), "a piece is out of bounds").map(|()| tables)
    }
}

/// Copies pieces as they are stored into new packs, and tells `index` of those. One that the source
/// has lost is left out.
pub fn repack(
    (source, pieces): (&dyn Source, &[(ChunkName, Place)]),
    (sink, role): (&mut impl Sink, Role),
    index: &dyn ChunkIndex,
) -> Result<()> {
    let mut packs = Packs::new(sink, Some(index));
    let stored = Gather::new(source, pieces.iter().map(|(_, place)| *place));
    for ((name, _), stored) in pieces.iter().zip(stored) {
        if let Some(piece) = stored? {
            packs.add(role, Some(*name), &piece)?;
        }
    }
    Ok(packs.close()?)
}
