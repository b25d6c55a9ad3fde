//! Looks a blob up in every member's holdings at once.
//!
//! One filter after another costs a cache miss for each bit. So filters of one size are turned on
//! their side: a row has the same bit of every member, and ten rows rule out nearly all of them.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::holdings::{BlobProbe, Claim, Holdings};

/// Turning the filters costs about as much as this many plain lookups, so fewer are not worth it.
const LOOKUPS_BEFORE_TURNING: usize = 500;
/// Fewer filters of one size would leave most of each row empty.
const MIN_TABLE_MEMBERS: usize = 32;
/// The most memory for turned filters. The largest ones stay as they are.
const MAX_TABLE_BYTES: usize = 32 << 20;

/// The holdings of many members at one moment.
#[derive(Debug)]
pub struct Census {
    members: Vec<Holdings>,
    lookups: AtomicUsize,
    turned: OnceLock<Turned>,
}

#[derive(Debug, Default)]
struct Turned {
    tables: Vec<Table>,
    /// The members that are in no table.
    rest: Vec<usize>,
}

#[derive(Debug)]
struct Table {
    members: Vec<usize>,
    /// For each bit of a filter, one bit for each member.
    rows: Vec<u64>,
}

impl Census {
    /// Costs next to nothing until it is used much.
    pub fn new(members: Vec<Holdings>) -> Self {
        Self { members, lookups: AtomicUsize::new(0), turned: OnceLock::new() }
    }

    /// The members that claim a blob, by rising index, just as [`Holdings::claim`] finds them.
    pub fn claims(&self, blob: &[u8; 32]) -> Vec<(usize, Claim)> {
        let probe = BlobProbe::new(blob);
        let claim = |index: usize| Some((index, self.members[index].claim(&probe)?));
        if self.lookups.fetch_add(1, Ordering::Relaxed) < LOOKUPS_BEFORE_TURNING {
            return (0..self.members.len()).filter_map(claim).collect();
        }
        let turned = self.turned.get_or_init(|| self.turn());
        let mut candidates = turned.rest.clone();
        for table in &turned.tables {
            table.sift(&probe, &mut candidates);
        }
        candidates.sort_unstable();
        candidates.into_iter().filter_map(claim).collect()
    }

    fn turn(&self) -> Turned {
        let mut by_size: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (index, holdings) in self.members.iter().enumerate() {
            by_size.entry(holdings.filter().size()).or_default().push(index);
        }
        by_size.remove(&0);
        let (mut turned, mut spent) = (Turned::default(), 0);
        for (size, members) in by_size {
            let bytes = size * members.len().next_multiple_of(64);
            if members.len() < MIN_TABLE_MEMBERS || spent + bytes > MAX_TABLE_BYTES {
                turned.rest.extend(members);
            } else {
                spent += bytes;
                turned.tables.push(Table::new(members, size, &self.members));
            }
        }
        turned
    }
}

impl Table {
    fn new(members: Vec<usize>, size: usize, all: &[Holdings]) -> Self {
        let width = members.len().div_ceil(64);
        let mut rows = vec![0; size * 8 * width];
        for (column, group) in members.chunks(64).enumerate() {
            for word in 0..size / 8 {
                let mut square = [0; 64];
                for (row, &member) in square.iter_mut().zip(group) {
                    *row = all[member].filter().word(word);
                }
                transpose(&mut square);
                for (bit, row) in square.into_iter().enumerate() {
                    rows[(word * 64 + bit) * width + column] = row;
                }
            }
        }
        Self { members, rows }
    }

    /// Adds the members that have the first key of either term.
    fn sift(&self, probe: &BlobProbe, candidates: &mut Vec<usize>) {
        let width = self.members.len().div_ceil(64);
        let mask = self.rows.len() / width - 1;
        let keys = probe.first_keys().map(|key| key.map(|bit| (bit as usize & mask) * width));
        for column in 0..width {
            let all = |key: &[usize]| key.iter().fold(!0, |all, row| all & self.rows[row + column]);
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
        for row in (0..64).filter(|row| row & step == 0) {
            let swapped = (square[row] >> step ^ square[row | step]) & low;
            square[row] ^= swapped << step;
            square[row | step] ^= swapped;
        }
        low ^= low << (step / 2);
    }
}
