//! The names of blobs.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Error;

/// A blob's name: the plain BLAKE3 hash of its bytes, as `b3sum` prints it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobId([u8; 32]);

impl BlobId {
    /// The id of a blob that is in memory.
    pub fn of(blob: &[u8]) -> Self {
        Self(blake3::hash(blob).into())
    }

    /// The id with these bytes.
    pub const fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The hash itself.
    pub const fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BlobId({self})")
    }
}

impl FromStr for BlobId {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self, Error> {
        blake3::Hash::from_hex(hex).map(|hash| Self(hash.into())).map_err(|_| Error::BadId)
    }
}

/// All that is needed to fetch and check a blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobRef {
    /// Its hash.
    pub id: BlobId,
    /// Its length in bytes.
    pub size: u64,
}

impl BlobRef {
    /// The reference to a blob that is in memory.
    pub fn of(blob: &[u8]) -> Self {
        Self { id: BlobId::of(blob), size: blob.len() as u64 }
    }
}
