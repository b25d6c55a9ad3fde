//! Makes an archive in memory of a shared folder's files, so that they are listed, read and extracted
//! as any others are.

use std::path::Path;

use nines_platform::path::inner;

use crate::manifest::{Body, Contents, Extent, Format, MAX_PAGE_LEN, Position, Record};
use crate::root::{Location, PageRef, Root};
use crate::{Archive, Chunk, Entry, Keyring, Kind, Place, Source, Summary, Timestamp};

/// Bytes from which a page ends. It then has fewer records than a page may.
const PAGE_LEN: usize = MAX_PAGE_LEN / 16;

/// An archive that is being put together. Its paths are added in order, each after its folder.
pub struct Listing {
    summary: Summary,
    pages: Vec<(Position, Vec<u8>)>,
}

impl Listing {
    /// One with only its top folder.
    pub fn new(name: &Path, modified: Timestamp) -> Self {
        let summary =
            Summary { kind: Kind::Folder, name: name.into(), files: 0, size: 0, origin: None };
        let mut listing = Self { summary, pages: Vec::new() };
        listing.add_folder(Path::new(""), modified);
        listing
    }

    pub fn add_folder(&mut self, path: &Path, modified: Timestamp) {
        self.enter(path, (0o777, modified), Body::Folder);
    }

    pub fn add_symlink(&mut self, path: &Path, modified: Timestamp, target: &[u8]) {
        self.enter(path, (0o777, modified), Body::Symlink(inner(target).into()));
    }

    pub fn add_file(&mut self, path: &Path, (mode, modified): (u32, Timestamp), chunks: &[Chunk]) {
        let (size, mut offset) = (chunks.iter().map(|chunk| u64::from(chunk.len)).sum(), 0);
        self.enter(path, (mode, modified), Body::File(Contents { size, ..Contents::default() }));
        self.summary.files += 1;
        self.summary.size += size;
        for &Chunk { name, len } in chunks {
            let extent = Extent { offset, len, name: Some(name), place: Place::UNKNOWN };
            self.push((offset > 0).then(|| Position::new(path, offset)), Record::Extent(extent));
            offset = extent.end();
        }
    }

    fn enter(&mut self, path: &Path, (mode, modified): (u32, Timestamp), body: Body) {
        let attributes = Default::default();
        let entry = Entry { path: path.into(), mode, modified, owner: None, body, attributes };
        self.push(Some(Position::new(path, 0)), Record::Entry(entry));
    }

    /// `start` is the record's position, if a page can start with it.
    fn push(&mut self, start: Option<Position>, record: Record) {
        let is_full = self.pages.last().is_none_or(|(_, page)| page.len() >= PAGE_LEN);
        self.pages.extend(start.filter(|_| is_full).map(|start| (start, Vec::new())));
        let (_, page) = self.pages.last_mut().expect("the top's entry starts one");
        Format::ByName.put(page, record);
    }

    /// The archive, which is read with [`Archive::with_index`].
    pub fn open<'a>(self, source: &'a dyn Source, keyring: &Keyring) -> Archive<'a> {
        // Its name lets an interrupted extraction tell whether it may go on.
        let mut hasher = blake3::Hasher::new();
        self.pages.iter().for_each(|(_, page)| _ = hasher.update(page));
        let top = nines_codec::BlobRef::of(hasher.finalize().as_bytes());
        let page = |(start, page)| PageRef { start, location: Location::Inline(page) };
        let (format, summary, (data, metadata)) =
            (Format::ByName, self.summary, Default::default());
        let pages = self.pages.into_iter().map(page).collect();
        Archive::new(
            source,
            top,
            (Root { format, summary, data, metadata, pages }, keyring.0.clone()),
        )
    }
}
