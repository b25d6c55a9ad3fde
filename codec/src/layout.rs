//! How a blob of a given size is cut into stripes, blocks and hash leaves.

use std::ops::Range;

/// Blocks in a stripe, and so the number of distinct rows that rebuild a blob.
pub const DATA_ROWS: usize = 10;
/// Bytes in a full block: small enough that a stripe stays in the processor's cache.
pub const BLOCK_LEN: usize = 64 << 10;
/// Bytes of the blob in a full stripe.
pub const STRIPE_LEN: usize = DATA_ROWS * BLOCK_LEN;
/// Bytes in the largest blob, whose tree takes 4 GiB.
pub const MAX_BLOB_LEN: u64 = 16 << 40;

/// Bytes under one hash of the tree: the largest power of two that divides a stripe.
pub(crate) const LEAF_LEN: usize = 128 << 10;
pub(crate) const HASH_LEN: usize = 32;

/// The shape of a blob. It follows from the size alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    size: u64,
}

impl Layout {
    /// The layout of a blob of `size` bytes.
    pub const fn new(size: u64) -> Self {
        Self { size }
    }

    /// The number of stripes. The empty blob has none.
    pub const fn stripes(&self) -> u64 {
        self.size.div_ceil(STRIPE_LEN as u64)
    }

    /// The bytes of the blob that stripe `index` holds. Past the last stripe it is empty.
    pub fn stripe_range(&self, index: u64) -> Range<u64> {
        let start = index.saturating_mul(STRIPE_LEN as u64).min(self.size);
        start..start.saturating_add(STRIPE_LEN as u64).min(self.size)
    }

    /// The number of the blob's bytes in stripe `index`, without padding.
    pub fn stripe_len(&self, index: u64) -> usize {
        let range = self.stripe_range(index);
        (range.end - range.start) as usize
    }

    /// The bytes of one row in stripe `index`. It is even, since a symbol is two bytes.
    pub fn block_len(&self, index: u64) -> usize {
        self.stripe_len(index).div_ceil(2 * DATA_ROWS) * 2
    }

    /// The bytes of one whole row. Its part of stripe `i` starts at `i * BLOCK_LEN`.
    pub fn row_len(&self) -> u64 {
        let full = self.size / STRIPE_LEN as u64;
        full * BLOCK_LEN as u64 + self.block_len(full) as u64
    }

    /// The bytes of the serialized tree. A blob of one leaf needs none: its id checks it.
    pub const fn tree_len(&self) -> u64 {
        match self.size.div_ceil(LEAF_LEN as u64) {
            0 | 1 => 0,
            leaves => leaves * HASH_LEN as u64,
        }
    }
}
