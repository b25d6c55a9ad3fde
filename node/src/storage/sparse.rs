//! Writes runs of zeros as holes. A plain blob is only its bytes, so that is how it keeps them.

use std::fs::File;
use std::io;

use nines_platform::file::FileExt;

/// Bytes in the smallest hole that file systems make.
const BLOCK_LEN: usize = 4096;

/// Adds `bytes` to a file that is `offset` long.
pub(crate) fn append(file: &File, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
    let is_zero = |block: &[u8]| *block == [0; BLOCK_LEN];
    while !bytes.is_empty() {
        let mut blocks = bytes.chunks(BLOCK_LEN).peekable();
        let is_hole = blocks.peek().is_some_and(|first| is_zero(first));
        let len = blocks.take_while(|block| is_zero(block) == is_hole).map(<[u8]>::len).sum();
        let (run, rest) = bytes.split_at(len);
        if !is_hole {
            file.write_all_at(run, offset)?;
        } else if rest.is_empty() {
            file.set_len(offset + len as u64)?;
        }
        (offset, bytes) = (offset + len as u64, rest);
    }
    Ok(())
}
