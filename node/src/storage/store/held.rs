//! What the store remembers of each fragment. A holder may have a million, so it is small.

use nines_codec::{BlobId, BlobRef, DATA_ROWS, Point};

use super::shelf::Place;
use crate::storage::fragment::{self, Shape};

/// A fragment's shape without its blob's id, and where it is.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Held {
    pub(super) size: u64,
    pub(super) contract_len: u16,
    pub(super) width: u8,
    pub(super) points: [Point; DATA_ROWS],
    /// Unless it has a file of its own.
    pub(super) place: Option<Place>,
}

impl Held {
    pub(super) fn new(shape: &Shape, place: Option<Place>) -> Self {
        Self {
            size: shape.blob.size,
            contract_len: shape.contract_len(),
            width: shape.points.len().min(DATA_ROWS) as u8,
            points: std::array::from_fn(|row| shape.points.get(row).copied().unwrap_or(Point(0))),
            place,
        }
    }

    pub(super) fn shape(&self, id: BlobId) -> Shape {
        let points = self.points[..self.width.into()].to_vec();
        Shape::with(BlobRef { id, size: self.size }, self.contract_len, points)
    }

    /// Bytes in the fragment.
    pub(super) fn len(&self) -> u64 {
        fragment::len(self.size, self.contract_len, self.width.into())
    }
}
