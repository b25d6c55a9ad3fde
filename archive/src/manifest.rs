//! The manifest: a sorted run of entries and their extents, cut into pages.

use std::cmp::Ordering;
use std::path::{Path, PathBuf};

use nines_codec::{BlobId, BlobRef, MAX_BLOB_LEN};
use nines_platform::path::{inner_bytes, order};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::attributes::Attributes;
use crate::chunker::{EVEN_LEN, MAX_CHUNK_LEN};
use crate::piece::OVERHEAD;
use crate::{ChunkName, Error, Place, Result, require};

/// Bytes in a path: with the staging folder's prefix it stays under Linux's limit of 4,096.
pub(crate) const MAX_PATH_LEN: usize = 4000;
/// Names in a path. Walking a tree holds a descriptor open for each.
pub(crate) const MAX_DEPTH: usize = 200;
/// Bytes in a symlink's target, as on Linux.
const MAX_TARGET_LEN: usize = 4095;
/// Bytes in a page before compression.
pub(crate) const MAX_PAGE_LEN: usize = 1 << 20;
pub(crate) const MAX_PAGE_RECORDS: usize = 16_384;

/// A file system's time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Timestamp {
    /// Whole seconds since 1970, or before it.
    pub seconds: i64,
    /// Nanoseconds past that second.
    pub nanos: u32,
}

impl Timestamp {
    pub(crate) fn of((seconds, nanos): nines_platform::Time) -> Self {
        Self { seconds, nanos }
    }

    pub(crate) fn pair(self) -> nines_platform::Time {
        (self.seconds, self.nanos)
    }
}

/// What an entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link.
    Symlink,
}

/// One file, folder or symlink of an archive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "raw_path")]
    pub(crate) path: PathBuf,
    pub(crate) mode: u32,
    pub(crate) modified: Timestamp,
    /// User and group, in snapshots.
    pub(crate) owner: Option<(u32, u32)>,
    pub(crate) body: Body,
    /// In snapshots. They are stored beside the entry.
    #[serde(skip)]
    pub(crate) attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Body {
    File(Contents),
    Folder,
    Symlink(#[serde(with = "raw_path")] PathBuf),
}

/// The same for all the names of a file with hard links. Each name still lists the extents, so
/// that any part of an archive can be read alone.
pub(crate) type LinkId = [u8; 16];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub(crate) size: u64,
    /// The file as a plain blob of its own, in place of extents.
    pub(crate) blob: Option<BlobRef>,
    pub(crate) link: Option<LinkId>,
    /// Inode and change time, by which the next snapshot knows that the file is untouched.
    pub(crate) stamp: Option<(u64, Timestamp)>,
}

impl Entry {
    /// Its path from the top of the archive, whose own path is empty.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What it is.
    pub fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Folder => Kind::Folder,
            Body::Symlink(_) => Kind::Symlink,
        }
    }

    /// A file's length in bytes, and otherwise 0.
    pub fn size(&self) -> u64 {
        self.contents().map_or(0, |contents| contents.size)
    }

    /// When it was last modified.
    pub fn modified(&self) -> Timestamp {
        self.modified
    }

    /// Its permission bits.
    pub fn mode(&self) -> u32 {
        self.mode
    }

    /// What a symlink points to.
    pub fn target(&self) -> Option<&Path> {
        if let Body::Symlink(target) = &self.body { Some(target) } else { None }
    }

    /// The blob that is this very file, for a large file of a public archive.
    pub fn blob(&self) -> Option<BlobRef> {
        self.contents()?.blob
    }

    /// For a folder whose own entry is lost. Nobody but its owner gets in.
    pub(crate) fn stand_in(path: &Path) -> Self {
        let (modified, attributes) = Default::default();
        Self {
            path: path.into(),
            mode: 0o700,
            modified,
            owner: None,
            body: Body::Folder,
            attributes,
        }
    }

    pub(crate) fn contents(&self) -> Option<&Contents> {
        match &self.body {
            Body::File(contents) => Some(contents),
            _ => None,
        }
    }

    fn validate(&self) -> Result<()> {
        require(is_path(&self.path), "a path leaves its folder, or is too long or too deep")?;
        require(self.mode <= 0o7777 && self.modified.nanos < 1_000_000_000, "a bad mode or time")?;
        let sound = match &self.body {
            Body::File(Contents { size, blob, .. }) => {
                *size <= i64::MAX as u64 && blob.is_none_or(|blob| blob.size == *size)
            }
            Body::Folder => true,
            Body::Symlink(target) => {
                let target = inner_bytes(target);
                (1..=MAX_TARGET_LEN).contains(&target.len()) && !target.contains(&0)
            }
        };
        require(sound, "a bad file size or symlink target")
    }
}

/// Whether `path` is empty or plain names, within the limits.
pub(crate) fn is_path(path: &Path) -> bool {
    let bytes = inner_bytes(path);
    let plain = |(depth, name): (usize, &[u8])| {
        depth < MAX_DEPTH && !matches!(name, b"" | b"." | b"..") && !name.contains(&0)
    };
    bytes.is_empty()
        || (bytes.len() <= MAX_PATH_LEN && bytes.split(|&byte| byte == b'/').enumerate().all(plain))
}

pub(crate) fn is_name(name: &Path) -> bool {
    is_path(name) && name.components().count() == 1
}

/// A run of a file's bytes, and the piece that holds it. What no extent covers is a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent<P = Place> {
    pub(crate) offset: u64,
    pub(crate) len: u32,
    pub(crate) name: Option<ChunkName>,
    pub(crate) place: P,
}

impl<P> Extent<P> {
    pub(crate) fn at<Q>(&self, place: Q) -> Extent<Q> {
        Extent { offset: self.offset, len: self.len, name: self.name, place }
    }

    pub(crate) fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }
}

impl Extent {
    /// The parts in which a file that is a blob of its own is read.
    pub(crate) fn of_plain(pack: BlobRef) -> impl Iterator<Item = Self> {
        (0..pack.size).step_by(EVEN_LEN).map(move |offset| {
            let len = (pack.size - offset).min(EVEN_LEN as u64) as u32;
            Self { offset, len, name: None, place: Place { pack, offset, len } }
        })
    }
}

impl Place {
    /// Of a chunk that is not looked up yet, or that the index does not know.
    pub(crate) const UNKNOWN: Self =
        Self { pack: BlobRef { id: BlobId::from_bytes([0; 32]), size: 0 }, offset: 0, len: 0 };

    pub(crate) fn end(&self) -> u64 {
        self.offset.saturating_add(self.len.into())
    }

    /// Checks it against the sorted `packs` of its root, for a piece of at most `limit` bytes.
    pub(crate) fn validate(&self, packs: &[BlobRef], limit: usize) -> Result<()> {
        require(packs.binary_search(&self.pack).is_ok(), "a pack is not named by the root")?;
        let fits = (1..=limit + OVERHEAD).contains(&(self.len as usize));
        require(fits && self.end() <= self.pack.size.min(MAX_BLOB_LEN), "a piece is out of bounds")
    }
}

/// A file's extents follow its entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Record {
    Entry(Entry),
    Extent(Extent),
}

/// A record as a snapshot stores it.
#[derive(Serialize, Deserialize)]
enum Named {
    Entry(Entry, Attributes),
    Chunk { offset: u64, len: u32, name: ChunkName },
}

/// How an archive refers to its pieces. It is the root's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    ByPlace = 1,
    ByName = 2,
}

impl Format {
    /// Appends a record to a page.
    pub(crate) fn put(self, page: &mut Vec<u8>, record: Record) {
        match (self, record) {
            (Self::ByPlace, record) => put(page, &record),
            (Self::ByName, Record::Entry(mut entry)) => {
                let attributes = std::mem::take(&mut entry.attributes);
                put(page, &Named::Entry(entry, attributes));
            }
            (Self::ByName, Record::Extent(Extent { offset, len, name, .. })) => {
                let name = name.expect("a snapshot names every chunk");
                put(page, &Named::Chunk { offset, len, name });
            }
        }
    }

    fn take_page(self, mut page: &[u8]) -> Result<Vec<Record>> {
        let record = |named| match named {
            Named::Entry(entry, attributes) => Record::Entry(Entry { attributes, ..entry }),
            Named::Chunk { offset, len, name } => {
                Record::Extent(Extent { offset, len, name: Some(name), place: Place::UNKNOWN })
            }
        };
        match self {
            Self::ByPlace => take_rest(&mut page, MAX_PAGE_RECORDS),
            Self::ByName => {
                Ok(take_rest(&mut page, MAX_PAGE_RECORDS)?.into_iter().map(record).collect())
            }
        }
    }
}

/// A point in the manifest: before the entry of `path` if `offset` is 0, and otherwise before that
/// file's extent at `offset`. Paths compare name by name, so a folder's contents follow it directly.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    #[serde(with = "raw_path")]
    pub(crate) path: PathBuf,
    pub(crate) offset: u64,
}

impl PartialOrd for Position {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(order(&self.path, &other.path).then(self.offset.cmp(&other.offset)))
    }
}

impl Position {
    pub(crate) fn new(path: &Path, offset: u64) -> Self {
        Self { path: path.into(), offset }
    }
}

/// Parses the page that the root puts between `start` and `next`, and whose blobs are among `data`.
/// If all pages pass, the whole manifest is in order and has no duplicates.
pub(crate) fn parse_page(
    (format, bytes): (Format, &[u8]),
    start: &Position,
    next: Option<&Position>,
    data: &[BlobRef],
) -> Result<Vec<Record>> {
    const DISORDER: &str = "entries or extents are repeated or out of order";
    let records = format.take_page(bytes)?;
    let starts_as_listed = match records.first() {
        Some(Record::Entry(entry)) => start.offset == 0 && entry.path == start.path,
        Some(Record::Extent(extent)) => start.offset > 0 && extent.offset == start.offset,
        None => false,
    };
    require(starts_as_listed, "a page is not where the root says")?;

    // The last path, and the bytes of it that extents may still cover.
    let (mut path, mut free) = (&start.path, start.offset..u64::MAX);
    for (i, record) in records.iter().enumerate() {
        match record {
            Record::Entry(entry) => {
                entry.validate()?;
                require(i == 0 || order(&entry.path, path).is_gt(), DISORDER)?;
                let named = entry.blob().is_none_or(|blob| data.binary_search(&blob).is_ok());
                require(named, "a file's blob is not named by the root")?;
                (path, free) =
                    (&entry.path, 0..if entry.blob().is_some() { 0 } else { entry.size() });
            }
            Record::Extent(extent) => {
                let len = extent.len as usize;
                require((1..=MAX_CHUNK_LEN).contains(&len), "an extent is empty or too long")?;
                require(free.start <= extent.offset && extent.end() <= free.end, DISORDER)?;
                if format == Format::ByPlace {
                    extent.place.validate(data, len)?;
                }
                free.start = extent.end();
            }
        }
    }
    let ends_in_time = next.is_none_or(|next| match next.offset {
        0 => order(&next.path, path).is_gt(),
        offset => next.path == *path && free.contains(&offset),
    });
    require(ends_in_time, DISORDER)?;
    Ok(records)
}

/// Appends the encoding of `value`.
pub(crate) fn put(bytes: &mut Vec<u8>, value: &impl Serialize) {
    postcard::to_io(value, bytes).expect("these types encode, and a vector takes any write");
}

/// Decodes one value off the front of `bytes`.
pub(crate) fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(bytes)
        .map_err(|_| Error::Malformed("a record does not parse"))?;
    *bytes = rest;
    Ok(value)
}

/// Decodes values up to the end of `bytes`. They take more room decoded, so their number is limited.
pub(crate) fn take_rest<T: DeserializeOwned>(bytes: &mut &[u8], limit: usize) -> Result<Vec<T>> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        require(values.len() < limit, "too many records")?;
        values.push(take(bytes)?);
    }
    Ok(values)
}

/// Paths in an archive as their bytes, since they need not be UTF-8.
pub(crate) mod raw_path {
    use std::path::{Path, PathBuf};

    use nines_platform::path::{inner, inner_bytes};
    use serde::{Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(path: &Path, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&inner_bytes(path))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<PathBuf, D::Error> {
        serde_bytes::deserialize(from).map(|bytes: Vec<u8>| inner(&bytes).into())
    }
}
