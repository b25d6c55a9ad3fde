//! Maps that several writers change without asking each other.
//!
//! A [`Map`] has keys, each with one value or with several concurrent ones. A writer changes its own
//! copy, and then seals it into pages, a [`Root`] and a [`Head`]. Another merges those into its own.
//! Merges need no common ancestor, and may come in any order and any number of times.
//!
//! A shared [`folder`] is a map of paths, and has a planner that keeps a disk in step with it.
//!
//! The crate does no I/O. Its caller keeps the blobs, signs the heads, and saves each [`Change`].
//! `docs/formats/maps.md` specifies the bytes.
//!
//! ```
//! use std::collections::BTreeMap;
//!
//! use nines_codec::BlobRef;
//! use nines_sync::{Map, Root, WriterId};
//!
//! let mut blobs = BTreeMap::new();
//! let mut store = |bytes: Vec<u8>| {
//!     let blob = BlobRef::of(&bytes);
//!     blobs.insert(blob, bytes);
//!     blob
//! };
//! let (mut laptop, mut desktop) = (Map::new([0; 16], WriterId(1)), Map::new([0; 16], WriterId(2)));
//! laptop.put(b"plan.odt".into(), b"first draft".into());
//! let (head, _) = laptop.seal(&mut store);
//!
//! let root = Root::decode(&blobs[&head.root])?;
//! desktop.merge(&head, &root, blobs, WriterId(3))?;
//! assert_eq!(desktop.get(b"plan.odt")[0].value, b"first draft");
//! # Ok::<(), nines_sync::Error>(())
//! ```

pub mod folder;
mod head;
mod map;
mod page;
mod records;
mod stamp;

pub use head::Head;
pub use map::{Change, Map};
pub use page::{MAX_ENTRY_LEN, Root};
pub use stamp::{Seen, Stamp, Version, WriterId};

/// Why a root or its pages cannot be merged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("the map has format version {0}; upgrade nines to read it")]
    Newer(u8),
    #[error("the map is malformed: {0}")]
    Malformed(&'static str),
    /// The caller did not give a page that [`Map::lacking`] now names.
    #[error("a page of the map has not been fetched")]
    PageNeeded,
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Malformed(otherwise)) }
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("every type here has a postcard form")
}
