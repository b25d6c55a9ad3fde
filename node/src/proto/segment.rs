//! Segments: the few stripes of a blob that move and are coded as one piece.
//!
//! A row's part of a segment is a *run*: its blocks in order, each followed by a checksum. A run
//! is the same bytes on the wire as on the holder's disk.

use std::ops::Range;

use nines_codec::{BLOCK_LEN, DATA_ROWS, Encoder, Layout, Point, STRIPE_LEN};

use crate::runtime::buffer::Buffer;

/// Stripes in a segment: 2.5 MiB of a blob, enough to hide the cost of a request.
pub(crate) const SEGMENT_STRIPES: u64 = 4;

const CHECKSUM_LEN: usize = 4;

/// Bytes from one block of a run to the next.
pub(crate) const BLOCK_STEP: usize = BLOCK_LEN + CHECKSUM_LEN;

/// Some consecutive stripes of one blob.
#[derive(Clone)]
pub(crate) struct Segment {
    layout: Layout,
    pub(crate) stripes: Range<u64>,
}

impl Segment {
    /// The segment of these stripes, if the blob has them and they are few enough.
    pub(crate) fn new(size: u64, stripes: Range<u64>) -> Option<Self> {
        let layout = Layout::new(size);
        let fits = !stripes.is_empty()
            && stripes.end <= layout.stripes()
            && stripes.end - stripes.start <= SEGMENT_STRIPES;
        fits.then_some(Self { layout, stripes })
    }

    /// Cuts into segments those of `stripes` that a blob of `size` has.
    pub(crate) fn cover(
        size: u64,
        stripes: Range<u64>,
    ) -> impl Iterator<Item = Self> + Send + use<> {
        let layout = Layout::new(size);
        let end = stripes.end.min(layout.stripes());
        (stripes.start..end)
            .step_by(SEGMENT_STRIPES as usize)
            .map(move |start| Self { layout, stripes: start..end.min(start + SEGMENT_STRIPES) })
    }

    /// Its place in the blob.
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.layout.stripe_range(self.stripes.start).start
            ..self.layout.stripe_range(self.stripes.end - 1).end
    }

    /// Bytes of the blob in it.
    pub(crate) fn len(&self) -> usize {
        (self.bytes().end - self.bytes().start) as usize
    }

    /// Bytes of the blob in it, with the zeros that fill the last stripe.
    pub(crate) fn padded_len(&self) -> usize {
        self.parts().last().map_or(0, |part| part.padded.end)
    }

    pub(crate) fn run_len(&self) -> usize {
        self.parts().last().map_or(0, |part| part.block.end + CHECKSUM_LEN)
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = Part> + '_ {
        self.stripes.clone().enumerate().map(|(nth, stripe)| {
            let (block_len, bytes) =
                (self.layout.block_len(stripe), self.layout.stripe_range(stripe));
            Part {
                stripe,
                data: nth * STRIPE_LEN..nth * STRIPE_LEN + (bytes.end - bytes.start) as usize,
                padded: nth * STRIPE_LEN..nth * STRIPE_LEN + DATA_ROWS * block_len,
                block: nth * BLOCK_STEP..nth * BLOCK_STEP + block_len,
            }
        })
    }

    /// Codes the runs at `points`, one after another, from the segment's padded bytes.
    pub(crate) fn encode(&self, data: &[u8], points: &[Point]) -> Buffer {
        let encoder = Encoder::new(points);
        let mut runs = Buffer::new(points.len() * self.run_len());
        for part in self.parts() {
            let mut blocks: Vec<_> =
                runs.chunks_mut(self.run_len()).map(|run| &mut run[part.block.clone()]).collect();
            encoder.encode(&data[part.padded.clone()], &mut blocks);
            for (run, &point) in runs.chunks_mut(self.run_len()).zip(points) {
                let checksum = part.checksum(point, run);
                run[part.block.end..][..CHECKSUM_LEN].copy_from_slice(&checksum);
            }
        }
        runs
    }

    /// Whether every checksum in the runs at `points` is right.
    pub(crate) fn is_intact(&self, points: &[Point], runs: &[u8]) -> bool {
        let mut runs = runs.chunks(self.run_len()).zip(points);
        runs.all(|(run, &point)| self.parts().all(|part| part.is_intact(point, run)))
    }
}

/// Where one stripe lies in a segment's bytes, and in each of its runs.
pub(crate) struct Part {
    pub(crate) stripe: u64,
    pub(crate) data: Range<usize>,
    pub(crate) padded: Range<usize>,
    pub(crate) block: Range<usize>,
}

impl Part {
    /// Covers the point and the stripe too, so that a block in the wrong place does not pass.
    fn checksum(&self, point: Point, run: &[u8]) -> [u8; CHECKSUM_LEN] {
        let mut crc = crc32fast::Hasher::new();
        crc.update(&point.0.to_le_bytes());
        crc.update(&self.stripe.to_le_bytes());
        crc.update(&run[self.block.clone()]);
        crc.finalize().to_le_bytes()
    }

    pub(crate) fn is_intact(&self, point: Point, run: &[u8]) -> bool {
        run[self.block.end..].starts_with(&self.checksum(point, run))
    }
}

/// Bytes in all the runs of one row.
pub(crate) fn row_len(size: u64) -> u64 {
    let layout = Layout::new(size);
    layout.row_len() + layout.stripes() * CHECKSUM_LEN as u64
}
