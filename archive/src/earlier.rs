//! Finds the pieces of a public folder's last version, so that the next need not store them again.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use nines_codec::BlobRef;

use crate::gather::Gather;
use crate::manifest::Record;
use crate::{Archive, Place, Result};

/// Pieces that are remembered, in about 50 MiB: as many small files, or 200 GiB of large ones.
const MAX_PIECES: usize = 400_000;

/// Where each piece is, by the hash of its stored form. That is the same whenever it is not sealed.
#[derive(Debug, Default)]
pub struct Earlier {
    pub(crate) packs: Vec<BlobRef>,
    /// The number of its pack, and its offset.
    pieces: HashMap<[u8; 32], (u32, u32)>,
}

impl Earlier {
    /// Reads the packs of `archive` that are `at_hand`. One that it uses less than half of is passed
    /// over, so that the versions of a folder do not drag dead bytes along.
    pub fn of(archive: &Archive, mut at_hand: impl FnMut(BlobRef) -> bool) -> Result<Self> {
        let mut by_pack = BTreeMap::<BlobRef, BTreeMap<u32, u32>>::new();
        let places = archive.records(Path::new("")).filter_map(|record| match record {
            Ok(Record::Extent(extent)) => Some(Ok(extent.place)),
            other => other.err().map(Err),
        });
        for place in places.take(MAX_PIECES) {
            let Place { pack, offset, len } = place?;
            by_pack.entry(pack).or_default().extend(u32::try_from(offset).map(|at| (at, len)));
        }
        let mut earlier = Self::default();
        for (pack, pieces) in by_pack {
            let used: u64 = pieces.values().copied().map(u64::from).sum();
            if 2 * used < pack.size || !at_hand(pack) {
                continue;
            }
            let places = pieces.iter().map(|(&at, &len)| Place { pack, offset: at.into(), len });
            for (&at, stored) in pieces.keys().zip(Gather::new(archive.source, places).all()) {
                let place = (earlier.packs.len() as u32, at);
                earlier.pieces.entry(blake3::hash(&stored?).into()).or_insert(place);
            }
            earlier.packs.push(pack);
        }
        Ok(earlier)
    }

    pub(crate) fn find(&self, stored: &[u8]) -> Option<Place> {
        let &(pack, offset) = self.pieces.get(blake3::hash(stored).as_bytes())?;
        let pack = self.packs[pack as usize];
        Some(Place { pack, offset: offset.into(), len: stored.len() as u32 })
    }
}
