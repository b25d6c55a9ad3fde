//! Blobs to Reed-Solomon rows and back, verified against the BLAKE3 tree.
//!
//! A [`Layout`] cuts a blob into stripes. An [`Encoder`] turns a stripe into rows at any
//! [`Point`]s, and a [`Decoder`] turns any ten rows back. A [`Hasher`] names the blob and gives the
//! [`Tree`] that checks each stripe. When a stripe fails that check, [`rebuild_despite_liars`]
//! finds the rows to blame. `docs/formats/rows.md` specifies the bytes.

mod blob;
mod code;
mod field;
mod kernel;
mod layout;
mod liars;
mod point;
mod tree;

pub use blob::{BlobId, BlobRef};
pub use code::{Decoder, Encoder};
pub use kernel::kernel;
pub use layout::{BLOCK_LEN, DATA_ROWS, Layout, MAX_BLOB_LEN, STRIPE_LEN};
pub use liars::rebuild_despite_liars;
pub use point::Point;
pub use tree::{Hasher, StripeHashes, Tree};

/// Why an id, a tree or a set of rows was refused.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The text is not a blob's id.
    #[error("a blob's id is 64 hexadecimal digits")]
    BadId,
    /// The blob is over [`MAX_BLOB_LEN`].
    #[error("a blob of {0} bytes is over the limit of 16 TiB")]
    TooLarge(u64),
    /// Two of the ten rows are the same row.
    #[error("two rows share the point {}", .0.0)]
    RepeatedPoint(Point),
    /// The tree does not lead to the blob's id.
    #[error("the hash tree does not match the blob's id and size")]
    WrongTree,
    /// No ten of the rows were found to give the stripe.
    #[error("fewer than ten of the rows are intact")]
    TooFewGoodRows,
    /// Reading a tree, or the temporary file of a large one, failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

/// The result of this crate's fallible calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;
