//! Looks a blob up in every member's holdings at once.
//!
//! Testing one filter after another costs a cache miss for each bit. So filters of one size are
//! transposed into a bit-sliced table: a slice has the same bit of every member's filter, and ten
//! slices rule out nearly all members.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::holdings::{BlobProbe, Claim, Holdings};

/// Transposing the filters costs about as much as this many plain lookups, so it waits until that
/// many have been made.
const LOOKUPS_BEFORE_TRANSPOSING: usize = 500;
/// Fewer filters of one size would leave most of each slice empty.
const MIN_TABLE_MEMBERS: usize = 32;
/// The most memory for transposed filters. The largest filters are left out, and tested one by one.
const MAX_TABLE_BYTES: usize = 32 << 20;

/// The holdings of many members at one moment, indexed to find the members that have a blob.
#[derive(Debug)]
pub struct Census {
    members: Vec<Holdings>,
    lookups: AtomicUsize,
    transposed: OnceLock<Transposed>,
}

#[derive(Debug, Default)]
struct Transposed {
    tables: Vec<Table>,
    /// The members that are in no table.
    rest: Vec<usize>,
}

#[derive(Debug)]
struct Table {
    members: Vec<usize>,
    /// For each bit of a filter, one bit for each member.
    slices: Vec<u64>,
}

impl Census {
    /// Indexes these members' holdings. The call is cheap: the index is built only after many
    /// lookups.
    pub fn new(members: Vec<Holdings>) -> Self {
        Self { members, lookups: AtomicUsize::new(0), transposed: OnceLock::new() }
    }

    /// The members that claim a blob, by rising index, just as [`Holdings::claim`] finds them.
    pub fn claims(&self, blob: &[u8; 32]) -> Vec<(usize, Claim)> {
        let probe = BlobProbe::new(blob);
        let claim = |index: usize| Some((index, self.members[index].claim(&probe)?));
        if self.lookups.fetch_add(1, Ordering::Relaxed) < LOOKUPS_BEFORE_TRANSPOSING {
            return (0..self.members.len()).filter_map(claim).collect();
        }
        let transposed = self.transposed.get_or_init(|| self.build_tables());
        let mut candidates = transposed.rest.clone();
        for table in &transposed.tables {
            table.add_candidates(&probe, &mut candidates);
        }
        candidates.sort_unstable();
        candidates.into_iter().filter_map(claim).collect()
    }

    fn build_tables(&self) -> Transposed {
        let mut by_size: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (index, holdings) in self.members.iter().enumerate() {
            by_size.entry(holdings.filter().size()).or_default().push(index);
        }
        by_size.remove(&0);
        let (mut transposed, mut spent) = (Transposed::default(), 0);
        for (size, members) in by_size {
            let bytes = size * members.len().next_multiple_of(64);
            if members.len() < MIN_TABLE_MEMBERS || spent + bytes > MAX_TABLE_BYTES {
                transposed.rest.extend(members);
            } else {
                spent += bytes;
                transposed.tables.push(Table::new(members, size, &self.members));
            }
        }
        transposed
    }
}

impl Table {
    fn new(members: Vec<usize>, size: usize, all: &[Holdings]) -> Self {
        let words_per_slice = members.len().div_ceil(64);
        let mut slices = vec![0; size * 8 * words_per_slice];
        for (column, group) in members.chunks(64).enumerate() {
            for word in 0..size / 8 {
                let mut square = [0; 64];
                for (slice, &member) in square.iter_mut().zip(group) {
                    *slice = all[member].filter().word(word);
                }
                transpose(&mut square);
                for (bit, slice) in square.into_iter().enumerate() {
                    slices[(word * 64 + bit) * words_per_slice + column] = slice;
                }
            }
        }
        Self { members, slices }
    }

    /// Adds the members that have the first key of either term.
    fn add_candidates(&self, probe: &BlobProbe, candidates: &mut Vec<usize>) {
        let words_per_slice = self.members.len().div_ceil(64);
        let mask = self.slices.len() / words_per_slice - 1;
        let keys =
            probe.first_keys().map(|key| key.map(|bit| (bit as usize & mask) * words_per_slice));
        for column in 0..words_per_slice {
            let all =
                |key: &[usize]| key.iter().fold(!0, |all, slice| all & self.slices[slice + column]);
            let mut found = all(&keys[0]) | all(&keys[1]);
            while found != 0 {
                candidates.push(self.members[column * 64 + found.trailing_zeros() as usize]);
                found &= found - 1;
            }
        }
    }
}

/// Mirrors 64 by 64 bits in their diagonal, by swapping ever smaller blocks.
fn transpose(square: &mut [u64; 64]) {
    let mut low = u64::from(u32::MAX);
    for step in [32, 16, 8, 4, 2, 1] {
        for slice in (0..64).filter(|slice| slice & step == 0) {
            let swapped = (square[slice] >> step ^ square[slice | step]) & low;
            square[slice] ^= swapped << step;
            square[slice | step] ^= swapped;
        }
        low ^= low << (step / 2);
    }
}
