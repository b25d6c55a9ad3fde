//! The bytes of a fragment: a header with the contract, the blob's tree, and then whole rows.
//!
//! Rows follow each other, so a fragment widens by an append and narrows by a truncation.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use nines_codec::{BlobRef, DATA_ROWS, Layout, MAX_BLOB_LEN, Point, Tree};
use nines_gossip::Signed;
use nines_platform::file::FileExt;
use serde::{Deserialize, Serialize};

use crate::proto::contract::{Contract, Statement};
use crate::proto::segment;
use crate::proto::segment::{BLOCK_STEP, Segment};
use crate::proto::wire;
use crate::runtime::buffer::Buffer;
use crate::runtime::write_behind;

/// The last byte is the version.
const MAGIC: [u8; 8] = *b"NINESFR\x01";
/// The magic, then the contract's length in two bytes.
const PREAMBLE_LEN: u64 = 10;
/// A row starts with its point, and the same again with every bit flipped.
const ROW_HEAD_LEN: u64 = 4;

/// The bytes of one fragment, from its file or its shelf.
pub(crate) type Reader = Box<dyn ReadSeek>;

pub(crate) trait ReadSeek: Read + Seek + Send {}

impl<T: Read + Seek + Send> ReadSeek for T {}

/// Where everything lies in one fragment.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub(crate) blob: BlobRef,
    tree_start: u64,
    pub(crate) points: Vec<Point>,
}

/// The most that one row adds to a store, which it does when it starts a fragment.
pub(crate) fn row_cost(size: u64) -> u64 {
    /// Bytes of a header with a usual contract.
    const HEADER_LEN: u64 = 256;
    HEADER_LEN + Layout::new(size).tree_len() + row_size(size)
}

/// Bytes that each row takes in the file.
pub(crate) fn row_size(size: u64) -> u64 {
    ROW_HEAD_LEN + segment::row_len(size)
}

/// Bytes in a fragment of so many rows.
pub(super) fn len(size: u64, contract_len: u16, rows: usize) -> u64 {
    PREAMBLE_LEN
        + u64::from(contract_len)
        + Layout::new(size).tree_len()
        + rows as u64 * row_size(size)
}

impl Shape {
    pub(crate) fn new(contract: &Contract, points: Vec<Point>) -> Self {
        Self::with(contract.blob, wire::encode(contract).len() as u16, points)
    }

    pub(super) fn with(blob: BlobRef, contract_len: u16, points: Vec<Point>) -> Self {
        Self { blob, tree_start: PREAMBLE_LEN + u64::from(contract_len), points }
    }

    pub(super) fn contract_len(&self) -> u16 {
        self.tree_start.saturating_sub(PREAMBLE_LEN) as u16
    }

    /// Reads a file that nothing vouches for. The shape has its leading rows that are whole.
    pub(crate) fn inspect(file: impl Read + Seek) -> io::Result<(Self, Contract)> {
        let (shape, signed) = Self::peek(file)?;
        Ok((shape, signed.try_into().map_err(|_| io::ErrorKind::InvalidData)?))
    }

    /// The same, without checking the contract's signature.
    pub(super) fn peek(mut file: impl Read + Seek) -> io::Result<(Self, Signed<Statement>)> {
        let mut preamble = [0; PREAMBLE_LEN as usize];
        read_at(&mut file, &mut preamble, 0)?;
        let [magic @ .., low, high] = preamble;
        let mut contract = vec![0; u16::from_le_bytes([low, high]).into()];
        file.read_exact(&mut contract)?;
        let read = |signed: Signed<Statement>| Some((signed.peek().ok()?.blob, signed));
        let (blob, signed) = (wire::decode(&contract).and_then(read))
            .filter(|(blob, _)| magic == MAGIC && blob.size <= MAX_BLOB_LEN)
            .ok_or(io::ErrorKind::InvalidData)?;
        let mut shape = Self::with(blob, contract.len() as u16, Vec::new());
        let len = file.seek(SeekFrom::End(0))?;
        while shape.points.len() < DATA_ROWS && shape.row_start(shape.points.len() + 1) <= len {
            let mut head = [0; ROW_HEAD_LEN as usize];
            read_at(&mut file, &mut head, shape.row_start(shape.points.len()))?;
            let point = Point(u16::from_le_bytes([head[0], head[1]]));
            if head != row_head(point) || shape.points.contains(&point) {
                break;
            }
            shape.points.push(point);
        }
        Ok((shape, signed))
    }

    /// Whether the header and the rows' heads in `file` say what this shape says.
    pub(crate) fn describes(&self, file: impl Read + Seek) -> bool {
        Self::inspect(file).is_ok_and(|(found, _)| found == *self)
    }

    /// Whether `bytes` are this fragment and no more, with every checksum right.
    pub(super) fn is_all_of(&self, bytes: &[u8]) -> bool {
        let is_intact = |segment: Segment| {
            self.points.iter().enumerate().all(|(row, &point)| {
                let run = &bytes[self.run_start(row, &segment) as usize..][..segment.run_len()];
                segment.is_intact(&[point], run)
            })
        };
        self.len() == bytes.len() as u64
            && Segment::cover(self.blob.size, 0..u64::MAX).all(is_intact)
    }

    /// Bytes in the fragment.
    pub(crate) fn len(&self) -> u64 {
        self.row_start(self.points.len())
    }

    pub(crate) fn row_start(&self, row: usize) -> u64 {
        len(self.blob.size, self.contract_len(), row)
    }

    pub(crate) fn run_start(&self, row: usize, segment: &Segment) -> u64 {
        self.row_start(row) + ROW_HEAD_LEN + segment.stripes.start * BLOCK_STEP as u64
    }

    pub(super) fn header(contract: &Contract) -> Vec<u8> {
        let contract = wire::encode(contract);
        [&MAGIC[..], &(contract.len() as u16).to_le_bytes(), &contract].concat()
    }

    /// The rows of a blob of one segment at most, from its runs.
    pub(super) fn rows(&self, runs: &[u8]) -> Vec<u8> {
        let len = segment::row_len(self.blob.size) as usize;
        let row = |(nth, &point)| [&row_head(point), &runs[nth * len..][..len]].concat();
        self.points.iter().enumerate().flat_map(row).collect()
    }

    /// Writes the header of a new file.
    pub(crate) fn write_header(file: &File, contract: &Contract) -> io::Result<()> {
        file.write_all_at(&Self::header(contract), 0)
    }

    /// Writes what lies between the header and the blocks: the tree, and each row's point.
    pub(crate) fn write_frame(&self, mut file: &File, tree: &Tree) -> io::Result<()> {
        file.seek(SeekFrom::Start(self.tree_start))?;
        let mut writer = BufWriter::new(file);
        tree.write_to(&mut writer)?;
        writer.flush()?;
        let mut rows = self.points.iter().enumerate();
        rows.try_for_each(|(row, &point)| file.write_all_at(&row_head(point), self.row_start(row)))
    }

    /// Writes every row's run of `segment`.
    pub(crate) fn write_runs(&self, file: &File, segment: &Segment, runs: &[u8]) -> io::Result<()> {
        let mut runs = runs.chunks(segment.run_len()).enumerate();
        runs.try_for_each(|(row, run)| {
            let (start, first) = (self.run_start(row, segment), self.row_start(row));
            file.write_all_at(run, start)?;
            if let Some(stretch) = write_behind::completed(start..start + run.len() as u64) {
                write_behind::start(file, stretch.start.max(first)..stretch.end);
            }
            Ok(())
        })
    }

    /// Reads the runs at `points`, one after another, unchecked.
    pub(crate) fn read_runs(
        &self,
        mut file: impl Read + Seek,
        segment: &Segment,
        points: &[Point],
    ) -> io::Result<Buffer> {
        let mut runs = Buffer::new(points.len() * segment.run_len());
        for (run, point) in runs.chunks_mut(segment.run_len()).zip(points) {
            let row =
                self.points.iter().position(|held| held == point).ok_or(io::ErrorKind::NotFound)?;
            read_at(&mut file, run, self.run_start(row, segment))?;
        }
        Ok(runs)
    }

    /// Reads the tree, and checks it against the blob's id.
    pub(crate) fn read_tree(&self, mut file: impl Read + Seek) -> Option<Tree> {
        file.seek(SeekFrom::Start(self.tree_start)).ok()?;
        Tree::read_from(self.blob, BufReader::new(file.take(self.row_start(0) - self.tree_start)))
            .ok()
    }
}

fn read_at(mut file: impl Read + Seek, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(bytes))
}

fn row_head(Point(point): Point) -> [u8; ROW_HEAD_LEN as usize] {
    let [low, high] = point.to_le_bytes();
    [low, high, !low, !high]
}
