//! The root blob: what the archive is, and its pages. Unless it is a snapshot's, it lists every blob.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use nines_codec::{BlobRef, MAX_BLOB_LEN};
use serde::{Deserialize, Serialize};

use crate::manifest::{self, Format, MAX_PAGE_LEN, Position, put, raw_path, take, take_rest};
use crate::piece::{Key, Keys, OVERHEAD};
use crate::{ChunkName, Error, Kind, Place, Result, Role, require};

const MAGIC: &[u8] = b"ninesAR";
const PUBLIC: u8 = 0;
const SEALED: u8 = 1;
/// Bytes of the key check, and of the salt at the end of the piece that it is made from.
const CHECK_LEN: usize = 16;
/// Bytes in a root before compression: room for about 10 TiB of packs.
const MAX_ROOT_LEN: usize = 32 << 20;
pub(crate) const MAX_ROOT_BLOB_LEN: usize = MAGIC.len() + 2 + CHECK_LEN + MAX_ROOT_LEN + OVERHEAD;
/// Pages in an archive: room for about 100 million files.
const MAX_PAGES: usize = 1 << 18;

/// What an archive is, as its writer says. Extracting stops at these totals.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    /// A file or a folder.
    pub kind: Kind,
    /// The name that it had. It is one plain name, never `..` or a path.
    #[serde(with = "raw_path")]
    pub name: PathBuf,
    /// The number of regular files.
    pub files: u64,
    /// The sum of their lengths.
    pub size: u64,
    /// Present in a snapshot.
    pub origin: Option<Origin>,
}

/// When and of what a snapshot was taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// When. A time before 1970 is stored as 1970.
    #[serde(serialize_with = "since_1970")]
    pub time: SystemTime,
    /// The path on the owner's machine.
    #[serde(serialize_with = "put_native", deserialize_with = "take_native")]
    pub path: PathBuf,
}

fn put_native<S: serde::Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_bytes(path.as_os_str().as_encoded_bytes())
}

fn take_native<'de, D: serde::Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
    serde_bytes::deserialize(from).map(|bytes: Vec<u8>| nines_platform::path::native(&bytes).into())
}

fn since_1970<S: serde::Serializer>(time: &SystemTime, to: S) -> Result<S::Ok, S::Error> {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).serialize(to)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PageRef {
    pub(crate) start: Position,
    pub(crate) location: Location,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Location {
    Packed(Place),
    /// The page itself, which spares a small archive a blob and a round trip.
    Inline(#[serde(with = "serde_bytes")] Vec<u8>),
    Named(ChunkName),
}

#[derive(Clone, Debug)]
pub(crate) struct Root {
    pub(crate) format: Format,
    pub(crate) summary: Summary,
    /// The blobs with contents, sorted.
    pub(crate) data: Vec<BlobRef>,
    /// The blobs with pages, sorted.
    pub(crate) metadata: Vec<BlobRef>,
    pub(crate) pages: Vec<PageRef>,
}

impl Root {
    pub(crate) fn to_blob(&self, keys: &Keys) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        put(&mut body, &(&self.summary, &self.data, &self.metadata));
        self.pages.iter().for_each(|page| put(&mut body, page));
        if body.len() > MAX_ROOT_LEN || self.pages.len() > MAX_PAGES {
            return Err(Error::TooLarge);
        }
        let (piece, version) = (keys.store(body)?, self.format as u8);
        Ok(if keys.seals() {
            [MAGIC, &[version, SEALED], &key_check(keys, &piece), &piece].concat()
        } else {
            [MAGIC, &[version, PUBLIC], &piece].concat()
        })
    }

    pub(crate) fn parse(blob: &[u8], key: Option<&Key>) -> Result<(Self, Keys)> {
        let keys = Keys::new(key);
        let (format, rest) = match blob.strip_prefix(MAGIC) {
            Some([1, rest @ ..]) => (Format::ByPlace, rest),
            Some([2, rest @ ..]) => (Format::ByName, rest),
            Some([version @ 3..=u8::MAX, ..]) => return Err(Error::NewerVersion(*version)),
            _ => return Err(Error::NotAnArchive),
        };
        let piece = match (rest, key) {
            ([PUBLIC, piece @ ..], None) => piece,
            // A key promises that only its holders could have written this.
            ([PUBLIC, ..], Some(_)) => return Err(Error::WrongKey),
            ([SEALED, ..], None) => return Err(Error::KeyNeeded),
            ([SEALED, rest @ ..], Some(_)) => {
                require(rest.len() >= CHECK_LEN + OVERHEAD, "the root is cut short")?;
                let (check, piece) = rest.split_at(CHECK_LEN);
                if check != key_check(&keys, piece) {
                    return Err(Error::WrongKey);
                }
                piece
            }
            _ => return Err(Error::NotAnArchive),
        };
        let body = keys.load(piece.to_vec(), MAX_ROOT_LEN)?;
        let body = &mut &body[..];
        let (summary, data, metadata) = take(body)?;
        let root = Self { format, summary, data, metadata, pages: take_rest(body, MAX_PAGES)? };
        root.validate()?;
        Ok((root, keys))
    }

    fn validate(&self) -> Result<()> {
        let Summary { kind, name, .. } = &self.summary;
        require(*kind != Kind::Symlink && manifest::is_name(name), "a bad name or kind")?;
        for blobs in [&self.data, &self.metadata] {
            let sized = blobs.iter().all(|blob| blob.size <= MAX_BLOB_LEN);
            require(sized && blobs.is_sorted_by(|a, b| a < b), "a bad list of blobs")?;
        }
        let top = Position::new(Path::new(""), 0);
        let from_the_top = self.pages.first().is_some_and(|page| page.start == top);
        let sorted = self.pages.is_sorted_by(|a, b| a.start < b.start);
        require(from_the_top && sorted, "pages are out of order")?;
        self.pages.iter().try_for_each(|page| {
            require(manifest::is_path(&page.start.path), "a page starts at a bad path")?;
            match &page.location {
                Location::Packed(place) => place.validate(&self.metadata, MAX_PAGE_LEN),
                Location::Inline(page) => require(page.len() <= MAX_PAGE_LEN, "a page is too long"),
                Location::Named(_) => require(self.format == Format::ByName, "a page has no place"),
            }
        })
    }

    /// The blobs that it lists.
    pub(crate) fn blobs(&self) -> impl Iterator<Item = (BlobRef, Role)> {
        let metadata = self.metadata.iter().map(|blob| (*blob, Role::Metadata));
        metadata.chain(self.data.iter().map(|blob| (*blob, Role::Data)))
    }
}

fn key_check(keys: &Keys, piece: &[u8]) -> Vec<u8> {
    keys.check(&piece[piece.len() - CHECK_LEN..])[..CHECK_LEN].to_vec()
}
