//! Copies the live chunks of mostly dead packs, and of many small ones, into new packs.
//!
//! That only adds copies. The census lets an old pack go once the new one is kept as well.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use nines_archive::{Place, Role, Sink};
use nines_codec::BlobRef;

use super::census::Census;
use super::index::Ranking;
use super::{Cache, Keeper};
use crate::catalog::Pins;
use crate::catalog::chunks::{Chunks, Pack};
use crate::error::Result;
use crate::storage::hoard::{Hoard, Keep};
use crate::upkeep::sink::Writer;

/// Packs are rewritten when the dead bytes pass the first share of the live ones, down to the second.
const MOST_DEAD: f64 = 0.15;
const DEAD_LEFT: f64 = 0.08;
/// Dead bytes that are not worth a rewrite.
const FEW_DEAD_LEN: u64 = 16 << 10;
/// Packs below this many bytes and pieces are joined, once there are this many of about one size.
const SMALL_LEN: u64 = 2 << 20;
const FEW_PIECES: usize = 4096;
const JOINED: usize = 8;
/// Bytes that are copied in one pass, and that may be staged when it begins.
const BATCH_LEN: u64 = 64 << 20;
/// Pieces that are copied in one pass, each of which takes memory meanwhile.
const BATCH_PIECES: usize = 50_000;

/// A pack's bytes, how many of them are live, and in how many pieces.
#[derive(Clone, Copy)]
pub(crate) struct Use {
    pub(crate) rank: usize,
    pub(crate) size: u64,
    pub(crate) live: u64,
    pub(crate) pieces: usize,
    pub(crate) has_pages: bool,
}

impl Use {
    /// `rank` is whatever the caller knows the pack by, and `live` the length of each live piece.
    pub(crate) fn of(rank: usize, pack: &Pack, live: impl ExactSizeIterator<Item = u32>) -> Self {
        let (size, has_pages) = (pack.blob.size, pack.role == Role::Metadata);
        Self { rank, size, pieces: live.len(), live: live.map(u64::from).sum(), has_pages }
    }

    pub(crate) fn is_small(&self) -> bool {
        self.size < SMALL_LEN && self.pieces < FEW_PIECES
    }
}

/// The packs to rewrite, of those that may be.
pub(crate) fn choose(mut packs: Vec<Use>) -> Vec<Use> {
    let dead_len = |pack: &Use| pack.size.saturating_sub(pack.live);
    let live = packs.iter().map(|pack| pack.live).sum::<u64>() as f64;
    let mut dead: u64 = packs.iter().map(dead_len).sum();
    let is_wasteful = dead > FEW_DEAD_LEN && dead as f64 > MOST_DEAD * live;
    packs.sort_by_key(|pack| pack.live * 1000 / pack.size.max(1));
    let mut by_size = BTreeMap::<_, Vec<Use>>::new();
    let mut chosen = Vec::new();
    for pack in packs {
        if is_wasteful && dead as f64 > DEAD_LEFT * live {
            dead -= dead_len(&pack);
            chosen.push(pack);
        } else if pack.is_small() {
            let class = pack.size.max(4 << 10).ilog(JOINED as u64);
            by_size.entry((pack.has_pages, class)).or_default().push(pack);
        }
    }
    chosen.extend(by_size.into_values().filter(|alike| alike.len() >= JOINED).flatten());
    let (mut len, mut pieces) = (0, 0);
    chosen.retain(|pack| {
        let has_room = len < BATCH_LEN && pieces < BATCH_PIECES;
        (len, pieces) = (len + pack.live, pieces + pack.pieces);
        has_room
    });
    chosen
}

impl Keeper {
    /// Says whether there was anything to copy.
    pub(super) fn repack(&self, cache: &Cache, ranking: &Ranking, census: &Census) -> Result<bool> {
        let (hoard, store) = (&self.storage.hoard, &self.storage.store);
        let usage = |(&rank, live): (&usize, &BTreeMap<u64, u32>)| {
            let it = &ranking.packs[rank];
            let is_free =
                !census.moving.contains(&rank) && !census.fixed.contains(&it.pack.blob.id);
            (is_free && it.is_readable && it.kept().is_out())
                .then(|| Use::of(rank, &it.pack, live.values().copied()))
        };
        let mut chosen = choose(census.live.iter().filter_map(usage).collect());
        let batch: u64 = chosen.iter().map(|pack| pack.live).sum();
        if chosen.is_empty() || hoard.staged_bytes() > BATCH_LEN || store.free_disk()? < 4 * batch {
            return Ok(false);
        }
        let _hold = self.catalog.hold();
        // Chunks that were stored together are mostly read together.
        chosen.sort_by_key(|it| ranking.packs[it.rank].pack.serial);
        let chunks = Chunks::new(&self.index, [].iter());
        let mut sink =
            Staging { hoard, chunks: &chunks, pins: self.catalog.pins(), packs: Vec::new() };
        for role in [Role::Data, Role::Metadata] {
            let mut pieces = Vec::new();
            for rank in
                chosen.iter().map(|it| it.rank).filter(|&it| ranking.packs[it].pack.role == role)
            {
                let table = self.index.table(&ranking.packs[rank].pack)?;
                let live = table
                    .pieces
                    .into_iter()
                    .filter(|piece| census.live[&rank].contains_key(&piece.1));
                pieces.extend(
                    live.map(|(name, offset, len)| (name, Place { pack: table.pack, offset, len })),
                );
            }
            nines_archive::repack((&cache.blobs, &pieces), (&mut sink, role), &chunks)?;
        }
        let Staging { packs, mut pins, .. } = sink;
        let index = self.list(&BTreeSet::from_iter(packs.iter().map(|pack| pack.id)), &mut pins)?;
        hoard.flush_staged(&packs)?;
        self.catalog.sign_parts(&packs, self.catalog.backups(), None)?;
        self.catalog.revise_index(&index, &[]).map(|()| true)
    }
}

struct Staging<'a> {
    hoard: &'a Hoard,
    chunks: &'a Chunks,
    pins: Pins,
    packs: Vec<BlobRef>,
}

impl Sink for Staging<'_> {
    type Writer = Writer;

    fn create(&mut self, role: Role) -> io::Result<Writer> {
        Ok(Writer(self.hoard.draft()?, role))
    }

    fn commit(&mut self, Writer(draft, role): Writer) -> io::Result<BlobRef> {
        let pack = self.hoard.commit(draft, Keep::Staged, |blob| self.pins.add(blob))?;
        if role == Role::Metadata {
            self.hoard.cache_when_placed(pack.id);
        }
        self.packs.push(pack);
        Ok(self.chunks.add_pack(pack, role).map(|()| pack)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn chosen(packs: &[(u64, u64)]) -> Vec<usize> {
        chosen_of(1, packs)
    }

    fn chosen_of(pieces: usize, packs: &[(u64, u64)]) -> Vec<usize> {
        let usage = |(rank, &(size, live))| Use { rank, size, live, pieces, has_pages: false };
        choose(packs.iter().enumerate().map(usage).collect()).iter().map(|it| it.rank).collect()
    }

    #[test]
    fn the_deadest_packs_go_first_and_only_while_much_is_dead() {
        let full = (16 * MIB, 16 * MIB);
        assert_eq!(chosen(&[full, (16 * MIB, 14 * MIB), (16 * MIB, MIB)]), [2]);
        assert_eq!(chosen(&[full, full, full, (16 * MIB, 9 * MIB)]), [0; 0]);
        assert_eq!(chosen(&[(16 * MIB, 8 * MIB); 30]).len(), 8, "one batch");
    }

    #[test]
    fn small_packs_are_joined_with_those_of_their_size() {
        assert_eq!(chosen(&[(5_000, 5_000); 7]), [0; 0]);
        assert_eq!(chosen(&[[(MIB, MIB)].as_slice(), &[(5_000, 5_000); 8]].concat()).len(), 8);
    }

    #[test]
    fn packs_that_are_full_of_tiny_pieces_are_not_joined_and_few_are_copied_at_a_time() {
        assert_eq!(chosen_of(50_000, &[(MIB, MIB); 8]), [0; 0]);
        assert_eq!(chosen_of(20_000, &[(4 * MIB, MIB); 8]).len(), 3);
    }
}
