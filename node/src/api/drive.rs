//! The drive: all that this member may read, as one tree. [`Drive`](crate::Drive) reads it.
//!
//! A path is names with slashes between them, such as `folders/work/plan.txt`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Exit};

/// Bytes of a file in one request, either way.
pub(crate) const PIECE_LEN: usize = nines_codec::STRIPE_LEN;

/// What is at a path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stat {
    pub kind: Kind,
    /// A file's length.
    pub size: u64,
    /// The permission bits that it was stored with.
    pub mode: u32,
    pub(crate) modified: (i64, u32),
    /// Differs between any two versions of a file at one path.
    pub tag: u128,
    /// It is in a shared folder that this member may change.
    pub is_writable: bool,
}

/// What sort of thing it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Folder,
    /// With its target. The node never follows one.
    Symlink(Vec<u8>),
}

/// The names in a folder, in order, each with what it is.
pub type Listing = Vec<(Vec<u8>, Stat)>;

/// One part of a change to a shared folder. Each takes in all that is below its path.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Edit {
    /// Makes or replaces a file, with what the change has been sent. A change has one at most.
    Write {
        path: Vec<u8>,
        /// In seconds since 1970, or else now.
        modified: Option<i64>,
        /// The tag of what was there at the start. If another file has come since, that one stays,
        /// and this one becomes a conflict copy.
        replaces: Option<u128>,
    },
    MakeFolder(Vec<u8>),
    Remove(Vec<u8>),
    /// From the first path to the second.
    Copy(Vec<u8>, Vec<u8>),
    Move(Vec<u8>, Vec<u8>),
}

/// Why the drive did not do something.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    #[error("there is nothing at that path")]
    Missing,
    #[error("there is no folder there")]
    NoFolder,
    #[error("there is something at that path already")]
    Exists,
    #[error("{0}")]
    Refused(String),
    #[error("a copy or a move must stay within one shared folder")]
    Elsewhere,
    #[error("{0}")]
    DiskFull(String),
    /// It may work later, when more members are online.
    #[error("{0}")]
    NotNow(String),
    #[error("{0}")]
    Failed(String),
}

pub(crate) type Result<T, E = Failure> = std::result::Result<T, E>;

/// A frame to the node, which answers each with a [`Result`]. A connection has at most one file
/// open, and one change under way. Both end with it.
#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Stat(Vec<u8>),
    List(Vec<u8>),
    /// A frame with the file's first bytes follows a good answer. If those are all, it is closed.
    Open(Vec<u8>),
    /// A frame with some bytes from this offset follows a good answer.
    Read(u64),
    Send(serde_bytes::ByteBuf),
    Commit(Vec<Edit>),
}

impl Stat {
    /// When it was last modified.
    pub fn modified(&self) -> SystemTime {
        let (seconds, nanos) = self.modified;
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let time =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        time.and_then(|it| it.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Archive(nines_archive::Error::NotFound(_)) => Self::Missing,
            _ if error.is_disk_full() => Self::DiskFull(error.to_string()),
            _ if error.exit() == Exit::NotNow => Self::NotNow(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<nines_archive::Error> for Failure {
    fn from(error: nines_archive::Error) -> Self {
        Error::from(error).into()
    }
}
