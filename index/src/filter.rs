//! A Bloom filter that is safe to take from the wire, cheap to clone, and travels as differences.
//!
//! Every filter has the same seed and a power of two for its size, so a term is hashed once and
//! then tested against any member's filter with a mask.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use bloomfilter::Bloom;
use bloomfilter::reexports::siphasher::sip::SipHasher13;

/// The largest filter, in bytes. It has room for two million holdings.
pub const MAX_FILTER_BYTES: usize = 8 << 20;
/// The smallest filter that is not empty, in bytes. Smaller ones would be resized all the time.
const MIN_FILTER_BYTES: usize = 512;
/// The share of its bits that a filter has set when it has all the keys that it has room for.
const FULL_PERCENT: usize = 46;

const VERSION: u8 = 1;
const SEED: &[u8; 32] = b"nines filter 1/a nines filter1/b";
/// How the bits follow the header of an encoded filter.
const PLAIN: u8 = 0;
const SPARSE: u8 = 1;

/// Why bytes are not a filter or a difference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FilterError {
    #[error("the filter has format {0}, which needs a newer version of Nines")]
    Version(u8),
    #[error("the filter is cut short or malformed")]
    Malformed,
    #[error("the filter's size is outside {MIN_FILTER_BYTES} to {MAX_FILTER_BYTES} bytes")]
    Size,
    #[error("the filter is so full that it would match terms it was never given")]
    Overfull,
}

/// The bits of a Bloom filter. The default is empty and matches nothing.
#[derive(Clone)]
pub struct Filter {
    bits: Arc<[u8]>,
    digest: [u8; 16],
}

impl Filter {
    fn new(bits: Arc<[u8]>) -> Self {
        let mut digest = [0; 16];
        let mut hasher = blake3::Hasher::new_derive_key("nines filter digest 1");
        hasher.update(&bits).finalize_xof().fill(&mut digest);
        Self { bits, digest }
    }

    /// Refuses a filter with more than five eighths of its bits set. An honest one is under half
    /// full, and the margin allows for chance.
    fn validated(bits: Vec<u8>) -> Result<Self, FilterError> {
        if ones(&bits) > bits.len() * 5 {
            return Err(FilterError::Overfull);
        }
        Ok(Self::new(bits.into()))
    }

    /// A hash of the bits: equal digests mean equal filters.
    pub fn digest(&self) -> [u8; 16] {
        self.digest
    }

    /// The size in memory, in bytes.
    pub fn size(&self) -> usize {
        self.bits.len()
    }

    /// The whole filter, as its bits, or if it is nearly empty as the list of those that are set.
    pub fn encode(&self) -> Vec<u8> {
        let exponent = self.size().checked_ilog2().unwrap_or(0) as u8;
        if self.size() == MIN_FILTER_BYTES && ones(&self.bits) < self.size() / 2 {
            let mut out = vec![VERSION, exponent, SPARSE];
            write_gaps(&positions(self.bits.iter().copied()), &mut out);
            return out;
        }
        [&[VERSION, exponent, PLAIN], &*self.bits].concat()
    }

    /// Reads what [`Filter::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, FilterError> {
        let [exponent, layout, body @ ..] = versioned(bytes)? else {
            return Err(FilterError::Malformed);
        };
        let size = match 1usize.checked_shl((*exponent).into()) {
            Some(1) => 0,
            Some(size @ MIN_FILTER_BYTES..=MAX_FILTER_BYTES) => size,
            _ => return Err(FilterError::Size),
        };
        match *layout {
            PLAIN if body.len() == size => Self::validated(body.to_vec()),
            // Only the smallest filter may be sparse, so that a short message cannot make this node
            // allocate a large one.
            SPARSE if size == MIN_FILTER_BYTES && body.len() <= size => {
                Self::flipped(vec![0; size], &read_gaps(body)?)
            }
            _ => Err(FilterError::Malformed),
        }
    }

    /// What turns this filter into `newer`, unless it was resized or is better sent whole.
    pub fn diff(&self, newer: &Self) -> Option<Diff> {
        if self.size() != newer.size() {
            return None;
        }
        let changed: Vec<u8> = self.bits.iter().zip(&*newer.bits).map(|(a, b)| a ^ b).collect();
        (ones(&changed) <= self.size() / 2).then(|| Diff(positions(changed.into_iter())))
    }

    /// This filter with the bits of `diff` flipped.
    pub fn apply(&self, diff: &Diff) -> Result<Self, FilterError> {
        Self::flipped(self.bits.to_vec(), &diff.0)
    }

    fn flipped(mut bits: Vec<u8>, flips: &[u32]) -> Result<Self, FilterError> {
        for &bit in flips {
            *bits.get_mut(bit as usize / 8).ok_or(FilterError::Malformed)? ^= 1 << (bit % 8);
        }
        Self::validated(bits)
    }

    /// A filter of `keys`, each of which sets `K` bits and is given `bits_per_key` of room.
    ///
    /// The result has this filter's size while that is at most four times what is needed. Otherwise
    /// a count that hovers around a power of two would resize the filter, and so send it whole,
    /// again and again. Keys that the largest filter has no room for are left out.
    pub(crate) fn rebuilt<const K: usize>(
        &self,
        bits_per_key: usize,
        count: usize,
        keys: impl Iterator<Item = impl AsRef<[u8]>>,
    ) -> Self {
        if count == 0 {
            return Self::default();
        }
        let needed = (count * bits_per_key).div_ceil(8).clamp(MIN_FILTER_BYTES, MAX_FILTER_BYTES);
        let keep = (needed..=needed * 4).contains(&self.size());
        let size = if keep { self.size() } else { needed.next_power_of_two() };
        // `bloomfilter` cannot be told the number of hashes, but derives it from the items it
        // expects.
        let items = (size as f64 * 8.0 * std::f64::consts::LN_2 / K as f64) as usize;
        let mut bloom = Bloom::new_with_seed(size, items, SEED).expect("the size is not zero");
        for key in keys.take(size * 8 / bits_per_key) {
            bloom.set(&Plain(key));
        }
        let with_header = bloom.as_slice();
        Self::new(with_header[with_header.len() - size..].into())
    }

    /// The 64 bits that start at bit `64 * index`.
    pub(crate) fn word(&self, index: usize) -> u64 {
        u64::from_le_bytes(self.bits.as_chunks().0[index])
    }

    /// This filter with more keys, unless they would fill it past what it was sized for. The largest
    /// filter cannot grow, so it then stays as it is.
    pub(crate) fn with<const K: usize>(
        &self,
        keys: impl Iterator<Item = Hashed<K>>,
    ) -> Option<Self> {
        let (mask, mut bits) = (self.size().checked_sub(1)?, self.bits.to_vec());
        for at in keys.flat_map(|key| key.0) {
            bits[(at as usize >> 3) & mask] |= 1 << (at & 7);
        }
        match 100 * ones(&bits) <= FULL_PERCENT * 8 * bits.len() {
            true => Some(Self::new(bits.into())),
            false => (self.size() == MAX_FILTER_BYTES).then(|| self.clone()),
        }
    }

    /// Matches every key.
    pub(crate) fn full() -> Self {
        Self::new([u8::MAX].into())
    }

    #[inline]
    pub(crate) fn contains<const K: usize>(&self, key: &Hashed<K>) -> bool {
        let Some(mask) = self.bits.len().checked_sub(1) else { return false };
        let bit = |at: u32| self.bits[(at as usize >> 3) & mask] >> (at & 7);
        // One branch for four bits: a branch on each would be mispredicted half the time.
        let first = bit(key.0[0]) & bit(key.0[1]) & bit(key.0[2]) & bit(key.0[3]);
        first & 1 == 1 && key.0[4..].iter().all(|&at| bit(at) & 1 == 1)
    }
}

impl Default for Filter {
    fn default() -> Self {
        Self::new(Arc::default())
    }
}

impl PartialEq for Filter {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

impl Eq for Filter {}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Filter({} bytes, {} bits set)", self.size(), ones(&self.bits))
    }
}

/// The bits that differ between two filters of one size. It serves additions and removals alike.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Diff(Vec<u32>);

impl Diff {
    /// How many bits it flips.
    pub fn flips(&self) -> usize {
        self.0.len()
    }

    /// One difference that does what this one and then `next` do.
    pub fn then(&self, next: &Self) -> Self {
        let mut all = [&self.0[..], &next.0[..]].concat();
        all.sort();
        Self(all.chunk_by(|a, b| a == b).filter(|run| run.len() == 1).map(|run| run[0]).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = vec![VERSION];
        write_gaps(&self.0, &mut out);
        out
    }

    /// Reads what [`Diff::encode`] wrote.
    pub fn decode(bytes: &[u8]) -> Result<Self, FilterError> {
        if bytes.len() > MAX_FILTER_BYTES {
            return Err(FilterError::Size);
        }
        read_gaps(versioned(bytes)?).map(Self)
    }
}

/// The `K` bits of one key, before they are masked to a filter's size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hashed<const K: usize>(pub(crate) [u32; K]);

impl<const K: usize> Hashed<K> {
    /// Repeats the hashing of the `bloomfilter` crate, which exposes it only through a filter.
    pub(crate) fn new(key: &[u8]) -> Self {
        let (halves, _) = SEED.as_chunks::<16>();
        let [a, b] = [0, 1].map(|half| SipHasher13::new_with_key(&halves[half]).hash(key));
        let mut bits = [0; K];
        for (i, bit) in (0..).zip(&mut bits) {
            *bit = (a.wrapping_add(b.wrapping_mul(i)) % (u64::MAX - 58)) as u32;
        }
        bits[..2].copy_from_slice(&[a as u32, b as u32]);
        Self(bits)
    }
}

/// Hashes as its bytes alone. A slice would add its length, in the platform's own width and order.
struct Plain<T>(T);

impl<T: AsRef<[u8]>> Hash for Plain<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(self.0.as_ref());
    }
}

fn versioned(bytes: &[u8]) -> Result<&[u8], FilterError> {
    match bytes {
        [VERSION, rest @ ..] => Ok(rest),
        [other, ..] => Err(FilterError::Version(*other)),
        [] => Err(FilterError::Malformed),
    }
}

fn ones(bits: &[u8]) -> usize {
    let (words, _) = bits.as_chunks::<8>();
    words.iter().map(|word| u64::from_le_bytes(*word).count_ones() as usize).sum()
}

fn positions(bits: impl Iterator<Item = u8>) -> Vec<u32> {
    let mut out = Vec::new();
    for (index, mut byte) in (0u32..).zip(bits) {
        while byte != 0 {
            out.push(index * 8 + byte.trailing_zeros());
            byte &= byte - 1;
        }
    }
    out
}

/// Writes rising positions as the number of bits skipped before each, in LEB128.
fn write_gaps(positions: &[u32], out: &mut Vec<u8>) {
    let mut next = 0;
    for &position in positions {
        let mut gap = position - next;
        while gap >= 0x80 {
            out.push(gap as u8 | 0x80);
            gap >>= 7;
        }
        out.push(gap as u8);
        next = position + 1;
    }
}

fn read_gaps(bytes: &[u8]) -> Result<Vec<u32>, FilterError> {
    let mut positions = Vec::new();
    let mut next = 0;
    for number in bytes.split_inclusive(|byte| byte & 0x80 == 0) {
        if number.len() > 4 || number[number.len() - 1] & 0x80 != 0 {
            return Err(FilterError::Malformed);
        }
        let gap = number.iter().rev().fold(0, |gap, byte| gap << 7 | u32::from(byte & 0x7f));
        let position = next + gap;
        if position as usize >= MAX_FILTER_BYTES * 8 {
            return Err(FilterError::Malformed);
        }
        positions.push(position);
        next = position + 1;
    }
    Ok(positions)
}

#[cfg(test)]
#[path = "filter_tests.rs"]
mod tests;
