//! Files and folders to blobs and back: manifests, packs, encryption and snapshots.
//!
//! [`Saving`] and [`save_stream`] write blobs to a [`Sink`], ending with a root. That of a folder or a
//! private file names all the others. That of a snapshot names chunks, and a [`ChunkIndex`] says where
//! those are, so that they can move.
//! [`Archive`] opens a root through a [`Source`], and lists, reads or extracts any part.
//! [`Destination`] decides what an extraction may replace.
//! A [`Keyring`] stores and reads the files of a shared folder, whose paths are in a map.
//! Everything blocks. `docs/formats/archive.md` specifies the bytes.

mod access;
mod attributes;
mod blobs;
mod chunker;
mod compare;
mod damage;
mod deprecated;
mod destination;
mod diff;
mod earlier;
mod exclude;
mod extract;
mod folder;
mod gather;
#[cfg(test)]
mod hostile;
mod index;
mod keyring;
mod listing;
mod manifest;
mod pack;
mod packs;
mod pager;
mod piece;
mod pipeline;
mod plan;
mod read;
mod report;
mod retention;
mod root;
mod save;
mod spool;
mod target;
mod walk;

use std::io;
use std::path::{Path, PathBuf};

pub use blobs::{ChunkIndex, ChunkName, MemoryBlobs, Place, Role, Sink, Source};
#[allow(deprecated)]
pub use deprecated::{ExtractOptions, SaveOptions, save};
pub use destination::{Destination, DestinationOptions, Losses, StagedFile};
pub use diff::Change;
pub use earlier::Earlier;
pub use exclude::Exclude;
pub use extract::Extracted;
pub use index::{Table, repack};
pub use keyring::{Chunk, Keyring, Stored};
pub use listing::Listing;
pub use manifest::{Entry, Kind, Timestamp};
pub use pack::Saved;
pub use piece::Key;
pub use read::Archive;
pub use report::{Note, Notes, Progress};
pub use retention::Retention;
pub use root::{Origin, Summary};
pub use save::{Saving, Snapshot, save_stream};
pub use walk::Disk;

/// Why an archive could not be written or read. Paths are quoted, with control characters escaped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The caller's [`Source`], [`Sink`], [`ChunkIndex`], reader or writer failed with this.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A file on this machine could not be read or written.
    #[error("{path:?}: {cause}")]
    File {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The progress callback asked to stop.
    #[error("cancelled")]
    Cancelled,
    /// An exclude pattern is not a glob.
    #[error("bad exclude pattern: {0}")]
    Pattern(String),
    /// The name of a stream is not one that a file can have.
    #[error("{0:?} is not a file name")]
    BadName(PathBuf),
    /// The source lies in a protected folder, or the destination would replace one.
    #[error("{path:?} overlaps {protected:?}, which holds this node's keys; choose another path")]
    Protected {
        /// The source or the destination.
        path: PathBuf,
        /// The protected folder.
        protected: PathBuf,
    },
    /// A snapshot would have no files, although its parent had some.
    #[error("{0:?} has no readable files, but had some in the last snapshot; is it mounted?")]
    Emptied(PathBuf),
    /// The root would be over its limit.
    #[error("too many files or too much data for one archive; save its folders one by one")]
    TooLarge,
    /// The blob is not the root of an archive.
    #[error("this is not a folder, a private file or a snapshot")]
    NotAnArchive,
    /// The root is in a later format.
    #[error("this archive has format version {0}; upgrade nines to read it")]
    NewerVersion(u8),
    /// The archive is sealed, and no key was given.
    #[error("this is private, and the link has no key; use the whole link")]
    KeyNeeded,
    /// The key is not the one that sealed the archive.
    #[error("the key does not fit; check that the link was copied whole")]
    WrongKey,
    /// The blobs are as they were published, but break the format.
    #[error("the archive is malformed: {0}")]
    Malformed(&'static str),
    /// The archive has no such path.
    #[error("there is no {0:?} in it")]
    NotFound(PathBuf),
    /// Bytes were asked of a folder or a symlink.
    #[error("{0:?} is not a regular file")]
    NotAFile(PathBuf),
    /// The destination exists, and replacing it was not asked for.
    #[error("{0:?} already exists; use --force to replace it, or --into to add to a folder")]
    Exists(PathBuf),
    /// Another extraction to the same destination is running.
    #[error("{0:?} is already being written by another fetch or restore")]
    Busy(PathBuf),
}

impl Error {
    /// For `map_err`: blames the file at `path`.
    fn at<E: Into<io::Error>>(path: &Path) -> impl Fn(E) -> Self {
        move |cause| Self::File { path: path.into(), cause: cause.into() }
    }
}

/// The result of this crate's fallible calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Refuses an archive unless `holds`.
fn require(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Malformed(otherwise)) }
}

fn check_file_len(len: u64) -> io::Result<()> {
    let why = "it is over the limit of 16 TiB for one file";
    let fits = len <= nines_codec::MAX_BLOB_LEN;
    fits.then_some(()).ok_or_else(|| io::Error::new(io::ErrorKind::FileTooLarge, why))
}

/// For a part that is needed, and that the [`Source`] or the [`ChunkIndex`] has lost.
fn lost() -> io::Error {
    io::Error::other("a part of it is lost: no member has enough of its rows")
}

/// `path` in `folder`. For the empty path that is `folder` itself, with no slash after it.
fn below(folder: &Path, path: &Path) -> PathBuf {
    if path.as_os_str().is_empty() {
        folder.into()
    } else {
        folder.components().chain(path.components()).collect()
    }
}
