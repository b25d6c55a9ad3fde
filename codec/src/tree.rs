//! A blob's BLAKE3 tree, cut off at 128 KiB leaves, which checks any stripe against the blob's id.

use std::fs::File;
use std::io::{self, Read, Write};
use std::{array, fmt};

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use nines_platform::file::FileExt;

use crate::layout::{HASH_LEN, LEAF_LEN};
use crate::{BlobId, BlobRef, Error, Layout, MAX_BLOB_LEN, Result, STRIPE_LEN};

const LEAVES_PER_STRIPE: usize = STRIPE_LEN / LEAF_LEN;
/// Bytes of hashes kept in memory, enough for 4 GiB of blob. The rest go to a temporary file.
const MEMORY_LEN: usize = 1 << 20;
/// Bytes of hashes moved at a time when a tree is read or written.
const COPY_LEN: usize = 32 << 10;

fn hash_leaf(index: u64, bytes: &[u8]) -> ChainingValue {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(index * LEAF_LEN as u64).update(bytes).finalize_non_root()
}

/// The hashes of the leaves in order: the older ones in a file, the newest in memory.
#[derive(Default)]
struct Leaves {
    file: Option<File>,
    spilled: u64,
    recent: Vec<u8>,
    /// The hashes of the whole subtrees so far, largest first. The last two are never merged until
    /// another leaf comes, because the root is merged differently.
    subtrees: Vec<ChainingValue>,
}

impl Leaves {
    fn count(&self) -> u64 {
        (self.spilled + self.recent.len() as u64) / HASH_LEN as u64
    }

    fn push(&mut self, leaf: ChainingValue) -> io::Result<()> {
        if self.recent.len() == MEMORY_LEN {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile()?),
            };
            file.write_all_at(&self.recent, self.spilled)?;
            self.spilled += MEMORY_LEN as u64;
            self.recent.clear();
        }
        self.merge_down_to(self.count().count_ones() as usize);
        self.subtrees.push(leaf);
        self.recent.extend(leaf);
        Ok(())
    }

    fn merge_down_to(&mut self, len: usize) {
        while self.subtrees.len() > len
            && let [.., left, right] = &mut self.subtrees[..]
        {
            *left = hazmat::merge_subtrees_non_root(left, right, Mode::Hash);
            self.subtrees.pop();
        }
    }

    /// The root hash. The caller has checked that there are at least two leaves.
    fn root(&mut self) -> BlobId {
        self.merge_down_to(2);
        let root = hazmat::merge_subtrees_root(&self.subtrees[0], &self.subtrees[1], Mode::Hash);
        BlobId::from_bytes(root.into())
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let on_disk = self.spilled.saturating_sub(offset).min(buf.len() as u64);
        let (old, new) = buf.split_at_mut(on_disk as usize);
        if let Some(file) = &self.file {
            file.read_exact_at(old, offset)?;
        }
        let start = usize::try_from(offset.saturating_sub(self.spilled)).ok();
        let recent = start.and_then(|start| self.recent.get(start..)?.get(..new.len()));
        new.copy_from_slice(recent.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }
}

/// The hashes of one full stripe, which any thread can work out for [`Hasher::append`].
#[derive(Clone, Debug)]
pub struct StripeHashes {
    index: u64,
    leaves: [ChainingValue; LEAVES_PER_STRIPE],
}

impl StripeHashes {
    /// Hashes stripe `index` of a blob.
    pub fn new(index: u64, stripe: &[u8; STRIPE_LEN]) -> Self {
        let first = index * LEAVES_PER_STRIPE as u64;
        let leaf = |i: usize| hash_leaf(first + i as u64, &stripe[i * LEAF_LEN..][..LEAF_LEN]);
        Self { index, leaves: array::from_fn(leaf) }
    }
}

/// Hashes a blob that is written to it, in constant memory. Writes of whole stripes are not copied.
#[derive(Default)]
pub struct Hasher {
    leaves: Leaves,
    size: u64,
    /// The leaf being filled. BLAKE3 is fastest on a whole one.
    partial: Vec<u8>,
}

impl Hasher {
    /// A hasher that has seen nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a stripe that was hashed elsewhere. A shorter last stripe is written as usual.
    ///
    /// # Panics
    /// Unless it is the stripe that comes next.
    pub fn append(&mut self, stripe: &StripeHashes) -> io::Result<()> {
        assert_eq!(self.size, stripe.index * STRIPE_LEN as u64, "stripes are appended in order");
        self.grow(STRIPE_LEN)?;
        stripe.leaves.iter().try_for_each(|leaf| self.leaves.push(*leaf))
    }

    /// The tree, and with it the id, of what was written.
    pub fn finish(mut self) -> io::Result<Tree> {
        let id = if self.size <= LEAF_LEN as u64 {
            BlobId::of(&self.partial)
        } else {
            if !self.partial.is_empty() {
                self.leaves.push(hash_leaf(self.leaves.count(), &self.partial))?;
            }
            self.leaves.root()
        };
        Ok(Tree { blob: BlobRef { id, size: self.size }, leaves: self.leaves })
    }

    fn grow(&mut self, len: usize) -> io::Result<()> {
        let size = self.size + len as u64;
        if size > MAX_BLOB_LEN {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, Error::TooLarge(size)));
        }
        self.size = size;
        Ok(())
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.grow(bytes.len())?;
        // BLAKE3 hashes a leaf differently if it is the root, so the first leaf waits until it is
        // known whether more follows.
        if self.size <= LEAF_LEN as u64 {
            self.partial.extend_from_slice(bytes);
            return Ok(bytes.len());
        }
        let mut rest = bytes;
        if !self.partial.is_empty() {
            let head;
            (head, rest) = rest.split_at(rest.len().min(LEAF_LEN - self.partial.len()));
            self.partial.extend_from_slice(head);
            if self.partial.len() == LEAF_LEN {
                self.leaves.push(hash_leaf(self.leaves.count(), &self.partial))?;
                self.partial.clear();
            }
        }
        let (whole, tail) = rest.as_chunks::<LEAF_LEN>();
        for leaf in whole {
            self.leaves.push(hash_leaf(self.leaves.count(), leaf))?;
        }
        self.partial.extend_from_slice(tail);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Hashes that are known to lead to a blob's id.
pub struct Tree {
    blob: BlobRef,
    leaves: Leaves,
}

impl Tree {
    /// Reads exactly [`Layout::tree_len`] bytes, and checks them against the id.
    ///
    /// Only the last stripe proves the size. With a false size this call may succeed, but no wrong
    /// byte will verify, and neither will the last stripe.
    pub fn read_from(blob: BlobRef, mut reader: impl Read) -> Result<Self> {
        if blob.size > MAX_BLOB_LEN {
            return Err(Error::TooLarge(blob.size));
        }
        let mut leaves = Leaves::default();
        let len = Layout::new(blob.size).tree_len();
        let mut buf = [0; COPY_LEN];
        for offset in (0..len).step_by(COPY_LEN) {
            let buf = &mut buf[..(len - offset).min(COPY_LEN as u64) as usize];
            reader.read_exact(buf)?;
            buf.as_chunks().0.iter().try_for_each(|leaf| leaves.push(*leaf))?;
        }
        // The empty blob has no stripe that could fail, so it is checked here.
        let empty_matches = (blob.size == 0) == (blob.id == BlobId::of(&[]));
        if !empty_matches || (len > 0 && leaves.root() != blob.id) {
            return Err(Error::WrongTree);
        }
        Ok(Self { blob, leaves })
    }

    /// The blob that this is the tree of.
    pub fn blob(&self) -> BlobRef {
        self.blob
    }

    /// The shape of that blob.
    pub fn layout(&self) -> Layout {
        Layout::new(self.blob.size)
    }

    /// Fills `buf` from the serialized tree. A read past its end fails.
    pub fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.leaves.read_at(offset, buf)
    }

    /// Writes the serialized tree.
    pub fn write_to(&self, mut writer: impl Write) -> io::Result<()> {
        let len = self.layout().tree_len();
        let mut buf = [0; COPY_LEN];
        for offset in (0..len).step_by(COPY_LEN) {
            let buf = &mut buf[..(len - offset).min(COPY_LEN as u64) as usize];
            self.read_at(offset, buf)?;
            writer.write_all(buf)?;
        }
        Ok(())
    }

    /// Whether `bytes`, without padding, are stripe `index` of the blob.
    pub fn verify(&self, index: u64, bytes: &[u8]) -> io::Result<bool> {
        let whole = !bytes.is_empty() && bytes.len() == self.layout().stripe_len(index);
        Ok(whole && self.verify_leaves(index, bytes)?)
    }

    /// Whether `bytes` are the first leaves of stripe `index`, which exists.
    pub(crate) fn verify_leaves(&self, index: u64, bytes: &[u8]) -> io::Result<bool> {
        if self.blob.size <= LEAF_LEN as u64 {
            return Ok(BlobId::of(bytes) == self.blob.id);
        }
        let first = index * LEAVES_PER_STRIPE as u64;
        let mut hashes = [[0; HASH_LEN]; LEAVES_PER_STRIPE];
        let hashes = &mut hashes[..bytes.len().div_ceil(LEAF_LEN)];
        self.read_at(first * HASH_LEN as u64, hashes.as_flattened_mut())?;
        let mut leaves = bytes.chunks(LEAF_LEN).zip(first..).zip(hashes);
        Ok(leaves.all(|((leaf, index), hash)| hash_leaf(index, leaf) == *hash))
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tree").field(&self.blob).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_too_large_for_memory_moves_to_a_file_and_reads_back() {
        let mut hashes = vec![0; 2 * MEMORY_LEN + 3 * HASH_LEN];
        blake3::Hasher::new().finalize_xof().fill(&mut hashes);
        let mut leaves = Leaves::default();
        hashes.as_chunks().0.iter().for_each(|leaf| leaves.push(*leaf).unwrap());
        let blob = BlobRef { id: leaves.root(), size: leaves.count() * LEAF_LEN as u64 };

        let tree = Tree::read_from(blob, &hashes[..]).unwrap();
        assert!(tree.leaves.recent.capacity() <= MEMORY_LEN);
        let mut written = Vec::new();
        tree.write_to(&mut written).unwrap();
        assert!(written == hashes);
        let mut across = [0; 50];
        tree.read_at(2 * MEMORY_LEN as u64 - 20, &mut across).unwrap();
        assert_eq!(across, hashes[2 * MEMORY_LEN - 20..][..50]);
        assert!(tree.read_at(hashes.len() as u64 - 20, &mut across).is_err());
        assert!(tree.read_at(u64::MAX, &mut across).is_err());
    }
}
