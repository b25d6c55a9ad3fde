//! The Reed-Solomon code: computes the rows at any points from the rows at ten others.

use std::array;

use crate::field::Basis;
use crate::kernel::{Factors, Kernel, Output};
use crate::{DATA_ROWS, Error, Point, Result};

#[derive(Clone, Debug)]
enum Recipe {
    Copy(usize),
    Combine([Factors; DATA_ROWS]),
}

/// How to make the rows at some points from the rows at ten distinct points.
#[derive(Clone, Debug)]
pub(crate) struct Matrix(Vec<Recipe>);

impl Matrix {
    pub(crate) fn new(from: &[Point; DATA_ROWS], to: &[Point]) -> Self {
        let basis = Basis::new(from);
        let recipe = |point: &Point| match from.iter().position(|known| known == point) {
            Some(input) => Recipe::Copy(input),
            None => Recipe::Combine(basis.coefficients(*point).map(Factors::from)),
        };
        Self(to.iter().map(recipe).collect())
    }

    pub(crate) fn apply<'a>(
        &self,
        kernel: Kernel,
        inputs: &[&[u8]; DATA_ROWS],
        outputs: impl Iterator<Item = &'a mut [u8]>,
    ) {
        let len = inputs[0].len();
        assert!(len.is_multiple_of(2), "a block holds whole symbols");
        assert!(inputs.iter().all(|row| row.len() == len), "rows differ in length");
        let mut combined = Vec::with_capacity(self.0.len());
        for (recipe, output) in self.0.iter().zip(outputs) {
            assert_eq!(output.len(), len, "rows differ in length");
            match recipe {
                Recipe::Copy(input) => output.copy_from_slice(inputs[*input]),
                Recipe::Combine(factors) => combined.push(Output::new(factors, output)),
            }
        }
        kernel.combine(inputs, &mut combined);
    }
}

/// Makes the rows at a list of points. Many rows in one pass cost less than one at a time.
#[derive(Clone, Debug)]
pub struct Encoder(Matrix);

impl Encoder {
    /// An encoder for the rows at `points`.
    pub fn new(points: &[Point]) -> Self {
        Self(Matrix::new(&Point::DATA, points))
    }

    /// Codes one stripe, padded with zeros to ten blocks, into one block for each point.
    ///
    /// # Panics
    /// Unless there is a row for each point, each of even length and a tenth of `stripe`.
    pub fn encode(&self, stripe: &[u8], rows: &mut [&mut [u8]]) {
        assert_eq!(rows.len(), self.0.0.len(), "each point needs a row");
        assert!(stripe.len().is_multiple_of(DATA_ROWS), "a stripe is ten blocks");
        let len = stripe.len() / DATA_ROWS;
        let blocks = array::from_fn(|i| &stripe[i * len..][..len]);
        self.0.apply(Kernel::best(), &blocks, rows.iter_mut().map(|row| &mut **row));
    }
}

/// Rebuilds stripes from the rows at ten points.
#[derive(Clone, Debug)]
pub struct Decoder(Matrix);

impl Decoder {
    /// A decoder for the rows at `points`, which must be distinct.
    pub fn new(points: &[Point; DATA_ROWS]) -> Result<Self> {
        match repeated(points) {
            Some(point) => Err(Error::RepeatedPoint(point)),
            None => Ok(Self(Matrix::new(points, &Point::DATA))),
        }
    }

    /// Rebuilds one stripe, with its padding, from a block of each row in the order of the points.
    ///
    /// # Panics
    /// Unless each row is of even length and a tenth of `stripe`.
    pub fn decode(&self, rows: &[&[u8]; DATA_ROWS], stripe: &mut [u8]) {
        let len = rows[0].len();
        assert_eq!(stripe.len(), DATA_ROWS * len, "a stripe is ten blocks");
        self.0.apply(Kernel::best(), rows, stripe.chunks_mut(len.max(1)));
    }
}

pub(crate) fn repeated(points: &[Point; DATA_ROWS]) -> Option<Point> {
    (1..DATA_ROWS).find(|&i| points[..i].contains(&points[i])).map(|i| points[i])
}

#[cfg(test)]
mod tests {
    use reed_solomon_erasure::galois_16::ReedSolomon;

    use super::*;

    #[test]
    fn every_kernel_gives_the_bytes_of_reed_solomon_erasure() {
        const PARITY: usize = 300;
        let oracle = ReedSolomon::new(DATA_ROWS, PARITY).unwrap();
        let mut noise = blake3::Hasher::new().finalize_xof();
        for symbols in [1, 3, 17, 33, 63, 64, 127, 128, 256, 257, 1100] {
            let mut shards = vec![vec![[0; 2]; symbols]; DATA_ROWS + PARITY];
            shards[..DATA_ROWS].iter_mut().for_each(|shard| noise.fill(shard.as_flattened_mut()));
            oracle.encode(&mut shards).unwrap();
            let planes = |shard: &Vec<[u8; 2]>| {
                shard.iter().map(|s| s[0]).chain(shard.iter().map(|s| s[1])).collect()
            };
            let expected: Vec<Vec<u8>> = shards.iter().map(planes).collect();
            let blocks = array::from_fn(|i| &expected[i][..]);

            // One row and several take different paths through the loop.
            for wanted in [299..300, 10..12, 255..258, 0..310] {
                let points: Vec<_> = wanted.clone().map(|n| Point(n as u16)).collect();
                for kernel in Kernel::supported() {
                    let mut rows = vec![vec![0xee; 2 * symbols]; points.len()];
                    let outputs = rows.iter_mut().map(|row| &mut row[..]);
                    Matrix::new(&Point::DATA, &points).apply(kernel, &blocks, outputs);
                    assert!(rows == expected[wanted.clone()], "{kernel:?}, {symbols} symbols");
                }
            }
        }
    }
}
