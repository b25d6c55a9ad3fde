//! Cuts a run of bytes into chunks: by content for snapshots, and otherwise evenly.

use std::io::{self, Read};

use fastcdc::v2020::{MASKS, cut_gear};

use crate::piece::{Keys, OVERHEAD};

/// Bytes of a file in one piece.
pub(crate) const MAX_CHUNK_LEN: usize = 2 << 20;
/// Bytes in an even chunk: the most that is read for one byte of a private file.
pub(crate) const EVEN_LEN: usize = 512 << 10;
/// FastCDC skips this much of each chunk unseen, which is half its speed.
const MIN_LEN: usize = 256 << 10;
/// An edit costs about a chunk, and each chunk costs about 100 bytes of manifest and index.
const NORMAL_LEN: usize = 512 << 10;
/// Cuts are rare before the normal length and frequent after it, which narrows the sizes.
const STRICT_MASK: u64 = MASKS[20];
const LOOSE_MASK: u64 = MASKS[17];
const BUFFER_LEN: usize = 3 * MAX_CHUNK_LEN;

/// FastCDC's table, and the same shifted left. It comes from the key, so the lengths of chunks
/// tell nothing about a known file.
struct Gear([u64; 256], [u64; 256]);

pub(crate) struct Chunker {
    gear: Option<Box<Gear>>,
    buffer: Vec<u8>,
    start: usize,
    ended: bool,
}

impl Chunker {
    pub(crate) fn even() -> Self {
        Self { gear: None, buffer: Vec::new(), start: 0, ended: false }
    }

    pub(crate) fn by_content(keys: &Keys) -> Self {
        let mut bytes = [[0; 8]; 256];
        keys.boundaries().finalize_xof().fill(bytes.as_flattened_mut());
        let table = bytes.map(u64::from_le_bytes);
        let gear = Some(Box::new(Gear(table, table.map(|word| word << 1))));
        Self { gear, buffer: Vec::with_capacity(BUFFER_LEN), ..Self::even() }
    }

    /// Forgets the last run, finished or not.
    pub(crate) fn restart(&mut self) {
        self.buffer.clear();
        (self.start, self.ended) = (0, false);
    }

    /// The next chunk of `run`, with room to be sealed in place. It is empty at the end.
    pub(crate) fn next(&mut self, run: &mut io::Take<impl Read>) -> io::Result<Vec<u8>> {
        let Some(gear) = &self.gear else {
            let len = run.limit().min(EVEN_LEN as u64);
            let mut chunk = Vec::with_capacity(len as usize + OVERHEAD);
            read_up_to(run, len as usize, &mut chunk)?;
            return Ok(chunk);
        };
        if !self.ended && self.buffer.len() - self.start < MAX_CHUNK_LEN {
            self.buffer.drain(..self.start);
            self.start = 0;
            read_up_to(run, BUFFER_LEN - self.buffer.len(), &mut self.buffer)?;
            self.ended = self.buffer.len() < BUFFER_LEN;
        }
        let ahead = &self.buffer[self.start..];
        let (strict, loose, Gear(table, shifted)) = (STRICT_MASK, LOOSE_MASK, &**gear);
        #[rustfmt::skip]
        let (_, len) = cut_gear(
            ahead, MIN_LEN, NORMAL_LEN, MAX_CHUNK_LEN,
            strict, loose, strict << 1, loose << 1, table, shifted,
        );
        let mut chunk = Vec::with_capacity(len + OVERHEAD);
        chunk.extend_from_slice(&ahead[..len]);
        self.start += len;
        Ok(chunk)
    }
}

fn read_up_to(run: impl Read, len: usize, into: &mut Vec<u8>) -> io::Result<usize> {
    run.take(len as u64).read_to_end(into)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Key;

    fn lengths(key: u8) -> Vec<usize> {
        let mut chunker = Chunker::by_content(&Keys::new(Some(&Key::from_bytes([key; 32]))));
        let mut run = blake3::Hasher::new().finalize_xof().take(3 << 20);
        let lengths = std::iter::repeat_with(|| chunker.next(&mut run).unwrap().len());
        lengths.take_while(|&len| len > 0).collect()
    }

    /// If boundaries moved, the next snapshot would store every large file again.
    #[test]
    fn boundaries_are_frozen_and_depend_on_the_key() {
        assert_eq!(lengths(1), [324343, 560427, 506316, 806903, 329079, 618660]);
        assert_ne!(lengths(2)[0], lengths(1)[0]);
    }
}
