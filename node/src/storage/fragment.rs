//! The fragment file: a header with the contract, the blob's tree, and then whole rows.
//!
//! Rows follow each other, so a fragment widens by an append and narrows by a truncation.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use nines_codec::{BlobRef, DATA_ROWS, Layout, Point, Tree};
use nines_platform::file::FileExt;
use serde::{Deserialize, Serialize};

use crate::proto::contract::Contract;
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

/// Where everything lies in one fragment file.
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

impl Shape {
    pub(crate) fn new(contract: &Contract, points: Vec<Point>) -> Self {
        Self {
            blob: contract.blob,
            tree_start: PREAMBLE_LEN + wire::encode(contract).len() as u64,
            points,
        }
    }

    /// Reads a file that nothing vouches for. The shape has its leading rows that are whole.
    pub(crate) fn inspect(file: &File) -> io::Result<(Self, Contract)> {
        let mut preamble = [0; PREAMBLE_LEN as usize];
        file.read_exact_at(&mut preamble, 0)?;
        let [magic @ .., low, high] = preamble;
        let mut contract = vec![0; u16::from_le_bytes([low, high]).into()];
        file.read_exact_at(&mut contract, PREAMBLE_LEN)?;
        let tree_start = PREAMBLE_LEN + contract.len() as u64;
        let contract: Contract =
            wire::decode(&contract).filter(|_| magic == MAGIC).ok_or(io::ErrorKind::InvalidData)?;
        let mut shape = Self { blob: contract.blob, tree_start, points: Vec::new() };
        let len = file.metadata()?.len();
        while shape.points.len() < DATA_ROWS && shape.row_start(shape.points.len() + 1) <= len {
            let mut head = [0; ROW_HEAD_LEN as usize];
            file.read_exact_at(&mut head, shape.row_start(shape.points.len()))?;
            let point = Point(u16::from_le_bytes([head[0], head[1]]));
            if head != row_head(point) || shape.points.contains(&point) {
                break;
            }
            shape.points.push(point);
        }
        Ok((shape, contract))
    }

    /// Whether the header and the rows' heads in `file` say what this shape says.
    pub(crate) fn describes(&self, file: &File) -> bool {
        Self::inspect(file).is_ok_and(|(found, _)| found == *self)
    }

    /// Bytes in the file.
    pub(crate) fn len(&self) -> u64 {
        self.row_start(self.points.len())
    }

    pub(crate) fn row_start(&self, row: usize) -> u64 {
        let size = self.blob.size;
        self.tree_start + Layout::new(size).tree_len() + row as u64 * row_size(size)
    }

    pub(crate) fn run_start(&self, row: usize, segment: &Segment) -> u64 {
        self.row_start(row) + ROW_HEAD_LEN + segment.stripes.start * BLOCK_STEP as u64
    }

    /// Writes the header of a new file.
    pub(crate) fn write_header(file: &File, contract: &Contract) -> io::Result<()> {
        let contract = wire::encode(contract);
        file.write_all_at(
            &[&MAGIC[..], &(contract.len() as u16).to_le_bytes(), &contract].concat(),
            0,
        )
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
        file: &File,
        segment: &Segment,
        points: &[Point],
    ) -> io::Result<Buffer> {
        let mut runs = Buffer::new(points.len() * segment.run_len());
        for (run, point) in runs.chunks_mut(segment.run_len()).zip(points) {
            let row =
                self.points.iter().position(|held| held == point).ok_or(io::ErrorKind::NotFound)?;
            file.read_exact_at(run, self.run_start(row, segment))?;
        }
        Ok(runs)
    }

    /// Reads the tree, and checks it against the blob's id.
    pub(crate) fn read_tree(&self, mut file: &File) -> Option<Tree> {
        file.seek(SeekFrom::Start(self.tree_start)).ok()?;
        Tree::read_from(self.blob, BufReader::new(file.take(self.row_start(0) - self.tree_start)))
            .ok()
    }
}

fn row_head(Point(point): Point) -> [u8; ROW_HEAD_LEN as usize] {
    let [low, high] = point.to_le_bytes();
    [low, high, !low, !high]
}
