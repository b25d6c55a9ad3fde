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
//! why vectors stay out of closures, which would be compiled without them.

use reed_solomon_erasure::galois_8;

use crate::DATA_ROWS;
use crate::field::Symbol;

/// The constant term of x².
const REDUCTION: u8 = 128;

const CACHE_LINE_LEN: usize = 64;
/// Bytes by which prefetching runs ahead: far enough to hide a miss.
const AHEAD_LEN: usize = 512;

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
    fn add_operands(self, a: Self::Operand, b: Self::Operand) -> Self::Operand;
    fn factor(self, constant: u8) -> Self::Factor;
    fn mul(self, factor: Self::Factor, operand: Self::Operand) -> Self::Vector;

    /// Hints that the cache line with `bytes[at]`, if there is one, will be used soon.
    fn prefetch(self, _bytes: &[u8], _at: usize) {}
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

/// Vectors of each plane in a tile. Their sums take half of AVX2's sixteen registers.
const TILE_VECTORS: usize = 8;
/// Vectors of each plane in a step for one output, where all three sums need registers at once.
const STEP_VECTORS: usize = 4;

/// A stretch of each input, made ready for each of the three multiplies.
type Tile<L> = [[[<L as Lanes>::Operand; TILE_VECTORS]; DATA_ROWS]; 3];

/// Fills the outputs. Returns false, and does nothing, if the planes are shorter than a vector.
#[inline(always)]
pub(super) fn combine<L: Lanes>(lanes: L, inputs: &Inputs, outputs: &mut [Output]) -> bool {
    let columns = inputs[0].0.len();
    let (tile_len, step_len) = (TILE_VECTORS * L::WIDTH, STEP_VECTORS * L::WIDTH);
    if outputs.len() > 1 && columns >= tile_len {
        let mut tile = [[[lanes.operand(lanes.zero()); TILE_VECTORS]; DATA_ROWS]; 3];
        for at in starts(outputs[0].planes[HIGH], tile_len) {
            load_tile(lanes, inputs, at, &mut tile);
            for output in &mut *outputs {
                from_tile(lanes, &tile, output, at);
            }
        }
    } else if columns >= step_len {
        for output in outputs {
            for at in starts(inputs[0].0, step_len) {
                step::<L, STEP_VECTORS>(lanes, inputs, output, at);
            }
        }
    } else if columns >= L::WIDTH {
        for output in outputs {
            for at in starts(inputs[0].0, L::WIDTH) {
                step::<L, 1>(lanes, inputs, output, at);
            }
        }
    }
    columns >= L::WIDTH
}

/// Where the stretches of `len` bytes start that cover `plane`. All but the first and the last
/// are aligned. Those two overlap their neighbours, which only writes some bytes twice.
#[inline(always)]
fn starts(plane: &[u8], len: usize) -> impl Iterator<Item = usize> + use<> {
    let (last, skew) = (plane.len() - len, plane.as_ptr().addr() % CACHE_LINE_LEN.min(len));
    (0..(plane.len() + skew).div_ceil(len)).map(move |i| (i * len).saturating_sub(skew).min(last))
}

#[inline(always)]
fn operands<L: Lanes>(lanes: L, high: &[u8], low: &[u8]) -> [L::Operand; 3] {
    let (high, low) = (lanes.operand(lanes.load(high)), lanes.operand(lanes.load(low)));
    [high, low, lanes.add_operands(high, low)]
}

#[inline(always)]
fn reduce<L: Lanes>(lanes: L, shared: L::Vector) -> L::Vector {
    lanes.mul(lanes.factor(REDUCTION), lanes.operand(shared))
}

/// One step of the loop for a single output. Each operand is used once, so it never leaves its
/// register.
#[inline(always)]
fn step<L: Lanes, const N: usize>(lanes: L, inputs: &Inputs, output: &mut Output, at: usize) {
    let len = N * L::WIDTH;
    let mut sums = [[lanes.zero(); 3]; N];
    for ((high, low), factors) in inputs.iter().zip(&output.factors) {
        prefetch(lanes, high, at, len);
        prefetch(lanes, low, at, len);
        let (high, low) = (&high[at..at + len], &low[at..at + len]);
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

/// Reads a stretch of every input into a tile that all the outputs share. Planes lie a power of two
/// apart and evict each other from the cache, so each is read only once.
#[inline(always)]
fn load_tile<L: Lanes>(lanes: L, inputs: &Inputs, at: usize, tile: &mut Tile<L>) {
    let len = TILE_VECTORS * L::WIDTH;
    for (input, (high, low)) in inputs.iter().enumerate() {
        prefetch(lanes, high, at, len);
        prefetch(lanes, low, at, len);
        let (high, low) = (&high[at..at + len], &low[at..at + len]);
        for n in 0..TILE_VECTORS {
            let operands = operands(lanes, &high[n * L::WIDTH..], &low[n * L::WIDTH..]);
            for (part, operand) in tile.iter_mut().zip(operands) {
                part[input][n] = operand;
            }
        }
    }
}

#[inline(always)]
fn from_tile<L: Lanes>(lanes: L, tile: &Tile<L>, output: &mut Output, at: usize) {
    let len = TILE_VECTORS * L::WIDTH;
    let shared = accumulate(lanes, tile, output, SHARED, [lanes.zero(); TILE_VECTORS]);
    let mut reduced = shared;
    for sum in &mut reduced {
        *sum = reduce(lanes, *sum);
    }
    for (plane, sums) in [(HIGH, shared), (LOW, reduced)] {
        prefetch(lanes, output.planes[plane], at, len);
        let sums = accumulate(lanes, tile, output, plane, sums);
        let bytes = &mut output.planes[plane][at..at + len];
        for (n, sum) in sums.into_iter().enumerate() {
            lanes.store(sum, &mut bytes[n * L::WIDTH..]);
        }
    }
}

#[inline(always)]
fn accumulate<L: Lanes>(
    lanes: L,
    tile: &Tile<L>,
    output: &Output,
    part: usize,
    mut sums: [L::Vector; TILE_VECTORS],
) -> [L::Vector; TILE_VECTORS] {
    for (operands, factors) in tile[part].iter().zip(&output.factors) {
        let factor = lanes.factor(factors.0[part]);
        for (sum, operand) in sums.iter_mut().zip(operands) {
            *sum = lanes.add(*sum, lanes.mul(factor, *operand));
        }
    }
    sums
}

/// Prefetches by hand, since the loop reads and writes up to forty planes at once: more streams
/// than a processor's own prefetcher follows.
#[inline(always)]
fn prefetch<L: Lanes>(lanes: L, plane: &[u8], at: usize, len: usize) {
    for line in 0..len / CACHE_LINE_LEN {
        lanes.prefetch(plane, at + AHEAD_LEN + line * CACHE_LINE_LEN);
    }
}
