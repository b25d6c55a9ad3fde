//! Rebuilds a stripe from rows of which some are wrong, and finds out which.
//!
//! The tree tells only whether a whole rebuilt stripe is right, so this is a search over sets of
//! ten rows. Hashing a stripe is expensive. So the first pass reduces each row to one symbol, its
//! *sketch*, and hashes only the sets that an eleventh row agrees with. The second pass hashes
//! every set, for when exactly ten rows are good.

use std::io;
use std::ops::ControlFlow;

use crate::code::{Matrix, repeated};
use crate::field::{Basis, Symbol, dot};
use crate::kernel::Kernel;
use crate::layout::LEAF_LEN;
use crate::{DATA_ROWS, Decoder, Encoder, Error, Point, Result, Tree};

/// Sets tried in each pass: every set of ten among twenty rows, at worst some seconds of work.
const MAX_SETS: usize = 184_756;
/// Distinct rows that take part in the search, one for each bit of a [`RowMask`].
const MAX_ROWS: usize = RowMask::BITS as usize;

type Row<'a> = (Point, &'a [u8]);
/// Ten positions in the list of rows.
type Set = [usize; DATA_ROWS];
/// Any positions in the list of rows, as bits.
type RowMask = u128;

/// Rebuilds stripe `index` into `stripe`, padding included, and returns the positions in `rows` of
/// those that are wrong. Points may repeat, and a row of the wrong length is just a wrong row.
///
/// Among up to 20 rows, ten good ones are always found. Among more the search is cut off, and it
/// tries neighbours first: so list each holder's rows together.
///
/// # Panics
/// Unless `stripe` is ten times the stripe's block length.
pub fn rebuild_despite_liars(
    tree: &Tree,
    index: u64,
    rows: &[(Point, &[u8])],
    stripe: &mut [u8],
) -> Result<Vec<usize>> {
    let block_len = tree.layout().block_len(index);
    assert_eq!(stripe.len(), DATA_ROWS * block_len, "a stripe is ten blocks");
    let mut distinct = Vec::new();
    for row in rows.iter().filter(|row| block_len > 0 && row.1.len() == block_len) {
        if distinct.len() < MAX_ROWS && !distinct.contains(row) {
            distinct.push(*row);
        }
    }
    let mut search = Search { tree, index, rows: &distinct, stripe };
    if !search.by_sketches()? && !search.by_hashing()? {
        return Err(Error::TooFewGoodRows);
    }

    // The tree does not cover the padding, so wrong bytes there would have passed the check.
    stripe[tree.layout().stripe_len(index)..].fill(0);
    let mut right = vec![0; block_len];
    let mut is_wrong = |(point, bytes): Row| {
        Encoder::new(&[point]).encode(stripe, &mut [&mut right]);
        right != bytes
    };
    Ok((0..rows.len()).filter(|&i| is_wrong(rows[i])).collect())
}

struct Search<'a> {
    tree: &'a Tree,
    index: u64,
    rows: &'a [Row<'a>],
    stripe: &'a mut [u8],
}

impl Search<'_> {
    fn by_sketches(&mut self) -> io::Result<bool> {
        let rows = self.rows;
        let sketches = sketches(rows);
        // Rows that agree on a wrong stripe, zeros for example, are hashed once and not per set.
        let mut refuted: Vec<RowMask> = Vec::new();
        any_set(rows, |set, points| {
            let own = mask(set.iter().copied());
            if refuted.iter().any(|group| group & own == own) {
                return Ok(false);
            }
            let basis = Basis::new(points);
            let agreeing = mask((0..rows.len()).filter(|&i| {
                !points.contains(&rows[i].0)
                    && dot(basis.coefficients(rows[i].0), set.map(|j| sketches[j])) == sketches[i]
            }));
            if agreeing == 0 {
                return Ok(false);
            }
            refuted.push(own | agreeing);
            self.rebuilds(set, points)
        })
    }

    fn by_hashing(&mut self) -> io::Result<bool> {
        any_set(self.rows, |set, points| self.rebuilds(set, points))
    }

    /// Whether these rows give the stripe. The first leaf is checked first, which rules out most
    /// sets at a fifth of the cost.
    fn rebuilds(&mut self, set: &Set, points: &[Point; DATA_ROWS]) -> io::Result<bool> {
        let blocks = set.map(|i| self.rows[i].1);
        let block_len = blocks[0].len();
        let len = self.tree.layout().stripe_len(self.index);
        let leaf = len.min(LEAF_LEN);
        let head = Matrix::new(points, &Point::DATA[..leaf.div_ceil(block_len)]);
        head.apply(Kernel::best(), &blocks, self.stripe.chunks_mut(block_len));
        if !self.tree.verify_leaves(self.index, &self.stripe[..leaf])? {
            return Ok(false);
        }
        Decoder::new(points).map_err(io::Error::other)?.decode(&blocks, self.stripe);
        self.tree.verify(self.index, &self.stripe[..len])
    }
}

fn mask(positions: impl Iterator<Item = usize>) -> RowMask {
    positions.fold(0, |bits, position| bits | (1 << position))
}

/// The sketch of each row: the same random linear combination of its symbols, so the sketches of
/// good rows lie on one polynomial too. The rows themselves seed the combination, so a holder
/// cannot craft a wrong row that has the right sketch.
fn sketches(rows: &[Row]) -> Vec<Symbol> {
    let mut seed = blake3::Hasher::new_derive_key("nines 1 row sketch");
    for (_, bytes) in rows {
        seed.update(bytes);
    }
    let mut weights = vec![[0; 2]; rows.first().map_or(0, |row| row.1.len() / 2)];
    seed.finalize_xof().fill(weights.as_flattened_mut());
    let sketch = |(_, bytes): &Row| {
        let (high, low) = bytes.split_at(weights.len());
        let symbols = high.iter().zip(low).map(|(&high, &low)| Symbol([high, low]));
        dot(symbols, weights.iter().copied().map(Symbol))
    };
    rows.iter().map(sketch).collect()
}

/// Whether `accept` takes any set of ten rows with distinct points. Sets made of the fewest runs of
/// neighbours come first, since the rows of one holder are mostly all good or all bad.
fn any_set(
    rows: &[Row],
    mut accept: impl FnMut(&Set, &[Point; DATA_ROWS]) -> io::Result<bool>,
) -> io::Result<bool> {
    let mut tried = 0;
    let mut visit = |set: &Set| {
        tried += 1;
        let points = set.map(|i| rows[i].0);
        match if repeated(&points).is_some() { Ok(false) } else { accept(set, &points) } {
            Ok(false) if tried < MAX_SETS => ControlFlow::Continue(()),
            outcome => ControlFlow::Break(outcome),
        }
    };
    let mut set = [0; DATA_ROWS];
    let flow =
        (1..=DATA_ROWS).try_for_each(|runs| extend(&mut set, 0, runs, rows.len(), &mut visit));
    flow.break_value().unwrap_or(Ok(false))
}

/// Visits each way to complete `set[..filled]` from `len` rows by starting exactly `runs` more runs.
fn extend<B>(
    set: &mut Set,
    filled: usize,
    runs: usize,
    len: usize,
    visit: &mut impl FnMut(&Set) -> ControlFlow<B>,
) -> ControlFlow<B> {
    let missing = DATA_ROWS - filled;
    if runs > missing {
        return ControlFlow::Continue(());
    }
    if missing == 0 {
        return visit(set);
    }
    let neighbour = set[..filled].last().map(|last| last + 1);
    for next in neighbour.unwrap_or(0)..(len + 1).saturating_sub(missing) {
        let Some(runs) = runs.checked_sub(usize::from(Some(next) != neighbour)) else { break };
        set[filled] = next;
        extend(set, filled + 1, runs, len, visit)?;
    }
    ControlFlow::Continue(())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_set_of_twenty_rows_is_tried_once() {
        let rows: Vec<Row> = (0..20).map(|n| (Point(n), &[][..])).collect();
        let mut seen = HashSet::new();
        assert!(!any_set(&rows, |set, _| Ok(!seen.insert(*set))).unwrap());
        assert_eq!(seen.len(), MAX_SETS);
    }
}
