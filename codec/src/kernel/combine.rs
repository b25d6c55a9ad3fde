//! The hot loop that every kernel shares: linear combinations of ten blocks over GF(2^16).
//!
//! With x² = 2x + 128, the product of `c1·x + c0` and `a1·x + a0` takes three GF(2^8) multiplies:
//!
//! ```text
//! shared = c1·(a1 + a0)
//! high   = shared       + (c0 + 3·c1)·a1
//! low    = 128·shared   + (c0 + 128·c1)·a0
//! ```
//!
//! `shared` is summed over all ten inputs first, so the multiply by 128 happens once per output.
//! Everything here is inlined into a kernel's entry point, which enables its instructions. That is
//! why these are plain loops: a closure would be compiled without them.

use reed_solomon_erasure::galois_8;

use crate::DATA_ROWS;
use crate::field::Symbol;

/// The constant term of x².
const REDUCTION: u8 = 128;

const HIGH: usize = 0;
const LOW: usize = 1;
const SHARED: usize = 2;

/// GF(2^8) arithmetic on a vector of bytes.
pub(super) trait Lanes: Copy {
    /// Bytes in a vector.
    const WIDTH: usize;
    type Vector: Copy;
    /// A vector made ready to be multiplied, by any number of factors.
    type Operand: Copy;
    /// A constant made ready to multiply by.
    type Factor: Copy;

    fn zero(self) -> Self::Vector;
    /// Reads the first `WIDTH` bytes.
    fn load(self, bytes: &[u8]) -> Self::Vector;
    /// Writes the first `WIDTH` bytes.
    fn store(self, vector: Self::Vector, bytes: &mut [u8]);
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn operand(self, vector: Self::Vector) -> Self::Operand;
    fn factor(self, constant: u8) -> Self::Factor;
    fn mul(self, factor: Self::Factor, operand: Self::Operand) -> Self::Vector;
}

/// One coefficient, as its three GF(2^8) constants.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Factors([u8; 3]);

impl From<Symbol> for Factors {
    fn from(Symbol([c1, c0]): Symbol) -> Self {
        Self([c0 ^ galois_8::mul(3, c1), c0 ^ galois_8::mul(REDUCTION, c1), c1])
    }
}

/// The high and the low plane of each input block.
pub(super) type Inputs<'a> = [(&'a [u8], &'a [u8]); DATA_ROWS];

/// A block to fill, and its coefficients.
pub(crate) struct Output<'a> {
    factors: [Factors; DATA_ROWS],
    planes: [&'a mut [u8]; 2],
}

impl<'a> Output<'a> {
    pub(crate) fn new(factors: &[Factors; DATA_ROWS], block: &'a mut [u8]) -> Self {
        let (high, low) = block.split_at_mut(block.len() / 2);
        Self { factors: *factors, planes: [high, low] }
    }
}

/// `N` vectors of each input, for each of the three multiplies.
type Tile<L, const N: usize> = [[[<L as Lanes>::Operand; N]; DATA_ROWS]; 3];

/// Fills the outputs from column `at` on, `N` vectors at a time. Returns the first column left.
#[inline(always)]
pub(super) fn combine<L: Lanes, const N: usize>(
    lanes: L,
    inputs: &Inputs,
    outputs: &mut [Output],
    mut at: usize,
) -> usize {
    let columns = inputs[0].0.len();
    match outputs {
        [] => return columns,
        [output] => {
            while at + N * L::WIDTH <= columns {
                one_output::<L, N>(lanes, inputs, output, at);
                at += N * L::WIDTH;
            }
        }
        _ => {
            let mut tile = [[[lanes.operand(lanes.zero()); N]; DATA_ROWS]; 3];
            let (pairs, odd) = outputs.as_chunks_mut::<2>();
            while at + N * L::WIDTH <= columns {
                load_tile(lanes, inputs, at, &mut tile);
                for pair in &mut *pairs {
                    from_tile(lanes, &tile, pair, at);
                }
                for single in odd.as_chunks_mut::<1>().0 {
                    from_tile(lanes, &tile, single, at);
                }
                at += N * L::WIDTH;
            }
        }
    }
    at
}

#[inline(always)]
fn operands<L: Lanes>(lanes: L, high: &[u8], low: &[u8]) -> [L::Operand; 3] {
    let (high, low) = (lanes.load(high), lanes.load(low));
    [lanes.operand(high), lanes.operand(low), lanes.operand(lanes.add(high, low))]
}

/// With one output each operand is used once, so it never leaves its register.
#[inline(always)]
fn one_output<L: Lanes, const N: usize>(lanes: L, inputs: &Inputs, output: &mut Output, at: usize) {
    let mut sums = [[lanes.zero(); 3]; N];
    for ((high, low), factors) in inputs.iter().zip(&output.factors) {
        let (high, low) = (&high[at..][..N * L::WIDTH], &low[at..][..N * L::WIDTH]);
        for (n, sums) in sums.iter_mut().enumerate() {
            let operands = operands(lanes, &high[n * L::WIDTH..], &low[n * L::WIDTH..]);
            for part in [HIGH, LOW, SHARED] {
                let product = lanes.mul(lanes.factor(factors.0[part]), operands[part]);
                sums[part] = lanes.add(sums[part], product);
            }
        }
    }
    for (n, [high, low, shared]) in sums.into_iter().enumerate() {
        let at = at + n * L::WIDTH;
        lanes.store(lanes.add(high, shared), &mut output.planes[HIGH][at..]);
        lanes.store(lanes.add(low, reduce(lanes, shared)), &mut output.planes[LOW][at..]);
    }
}

#[inline(always)]
fn reduce<L: Lanes>(lanes: L, shared: L::Vector) -> L::Vector {
    lanes.mul(lanes.factor(REDUCTION), lanes.operand(shared))
}

/// Planes lie a power of two apart and evict each other from the cache, so each is read once, into
/// a tile that all the outputs share.
#[inline(always)]
fn load_tile<L: Lanes, const N: usize>(
    lanes: L,
    inputs: &Inputs,
    at: usize,
    tile: &mut Tile<L, N>,
) {
    for (input, (high, low)) in inputs.iter().enumerate() {
        let (high, low) = (&high[at..][..N * L::WIDTH], &low[at..][..N * L::WIDTH]);
        for n in 0..N {
            let operands = operands(lanes, &high[n * L::WIDTH..], &low[n * L::WIDTH..]);
            for (part, operand) in tile.iter_mut().zip(operands) {
                part[input][n] = operand;
            }
        }
    }
}

/// Two outputs of four vectors each fill the sixteen registers of AVX2, and share every load.
#[inline(always)]
fn from_tile<L: Lanes, const N: usize, const ROWS: usize>(
    lanes: L,
    tile: &Tile<L, N>,
    outputs: &mut [Output; ROWS],
    at: usize,
) {
    let shared = accumulate(lanes, tile, outputs, SHARED, [[lanes.zero(); N]; ROWS]);
    for plane in [HIGH, LOW] {
        let mut sums = shared;
        if plane == LOW {
            for sum in sums.as_flattened_mut() {
                *sum = reduce(lanes, *sum);
            }
        }
        let sums = accumulate(lanes, tile, outputs, plane, sums);
        for (output, sums) in outputs.iter_mut().zip(sums) {
            let bytes = &mut output.planes[plane][at..][..N * L::WIDTH];
            for (n, sum) in sums.into_iter().enumerate() {
                lanes.store(sum, &mut bytes[n * L::WIDTH..]);
            }
        }
    }
}

#[inline(always)]
fn accumulate<L: Lanes, const N: usize, const ROWS: usize>(
    lanes: L,
    tile: &Tile<L, N>,
    outputs: &[Output; ROWS],
    part: usize,
    mut sums: [[L::Vector; N]; ROWS],
) -> [[L::Vector; N]; ROWS] {
    for (input, operands) in tile[part].iter().enumerate() {
        for (n, operand) in operands.iter().enumerate() {
            for (output, sums) in outputs.iter().zip(&mut sums) {
                let factor = lanes.factor(output.factors[input].0[part]);
                sums[n] = lanes.add(sums[n], lanes.mul(factor, *operand));
            }
        }
    }
    sums
}
