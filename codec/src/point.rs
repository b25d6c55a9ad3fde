//! The evaluation point that names a row.

use serde::{Deserialize, Serialize};

use crate::DATA_ROWS;

/// The point at which a row evaluates the blob's polynomials. Rows at the same point are the same
/// row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Point(pub u16);

impl Point {
    /// The row at `DATA[i]` is block `i` of each stripe, byte for byte.
    pub const DATA: [Point; DATA_ROWS] =
        [Self(0), Self(1), Self(2), Self(3), Self(4), Self(5), Self(6), Self(7), Self(8), Self(9)];
}
