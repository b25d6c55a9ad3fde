//! Opens an archive, and reads just the pages and pieces that a question needs.

mod records;

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};

use nines_codec::BlobRef;
use nines_platform::path::order;
use records::Page;
pub(crate) use records::Records;

use crate::chunker::MAX_CHUNK_LEN;
use crate::gather::Gather;
use crate::manifest::{Extent, Format, Position, Record};
use crate::piece::{Keys, OVERHEAD};
use crate::root::{Location, MAX_ROOT_BLOB_LEN, Root};
use crate::{
    ChunkIndex, ChunkName, Entry, Error, Key, Kind, Place, Result, Role, Source, Summary, require,
};

/// Extents of one file that are planned together.
const EXTENTS_AHEAD: usize = 4096;

/// An open archive. Paths in it are relative to its top, and the empty path is the top itself.
pub struct Archive<'a> {
    pub(crate) source: &'a dyn Source,
    pub(crate) top: BlobRef,
    pub(crate) keys: Keys,
    pub(crate) root: Arc<Root>,
    index: Option<&'a dyn ChunkIndex>,
    /// The last page that was parsed, since the next question is often about a neighbour.
    pub(crate) recent: Arc<Mutex<Option<(usize, Page)>>>,
}

impl<'a> Archive<'a> {
    /// Reads the root, and nothing else.
    pub fn open(source: &'a dyn Source, root: BlobRef, key: Option<&Key>) -> Result<Self> {
        if !(1..=MAX_ROOT_BLOB_LEN as u64).contains(&root.size) {
            return Err(Error::NotAnArchive);
        }
        let mut blob = vec![0; root.size as usize];
        source.read(root, 0..root.size)?.read_exact(&mut blob)?;
        Ok(Self::new(source, root, Root::parse(&blob, key)?))
    }

    pub(crate) fn new(source: &'a dyn Source, top: BlobRef, (root, keys): (Root, Keys)) -> Self {
        Self { source, top, keys, root: root.into(), index: None, recent: Arc::default() }
    }

    /// The same archive, read through another source and with no index yet. The root is shared.
    pub fn with_source<'b>(&self, source: &'b dyn Source) -> Archive<'b> {
        let (keys, root, recent) = (self.keys.clone(), self.root.clone(), self.recent.clone());
        Archive { source, top: self.top, keys, root, index: None, recent }
    }

    /// Has it look its chunks up in `index`, whose answers must not change while it is open.
    pub fn with_index(self, index: &'a dyn ChunkIndex) -> Self {
        Self { index: Some(index), ..self }
    }

    /// Whether it names its chunks and not their places, as today's snapshots do.
    pub fn needs_index(&self) -> bool {
        self.root.format == Format::ByName
    }

    /// What it holds.
    pub fn summary(&self) -> &Summary {
        &self.root.summary
    }

    /// All its blobs, the root first. If it needs an index, only that knows the others.
    pub fn blobs(&self) -> impl Iterator<Item = (BlobRef, Role)> {
        [(self.top, Role::Metadata)].into_iter().chain(self.root.blobs())
    }

    /// The entry at `path`. Symlinks are not followed.
    pub fn entry(&self, path: &Path) -> Result<Entry> {
        let plain = |name| match name {
            Component::RootDir | Component::CurDir => None,
            name => Some(name),
        };
        let path: PathBuf = path.components().filter_map(plain).collect();
        let mut pages = Records::new(self, [self.page_of(&path, 0)].into_iter()).pages();
        let page = match pages.next().transpose()?.and_then(|(_, page)| page) {
            Some(page) => page,
            None if path.as_os_str().is_empty() && self.summary().kind == Kind::Folder => {
                return Ok(Entry::stand_in(&path));
            }
            None => return Err(crate::lost().into()),
        };
        let found = page.iter().find_map(|record| match record {
            Record::Entry(entry) if entry.path.as_os_str() == path => Some(entry.clone()),
            _ => None,
        });
        found.ok_or(Error::NotFound(path))
    }

    /// The entry at `path` and all below it, each folder before its contents.
    pub fn entries(&self, path: &Path) -> Result<impl Iterator<Item = Result<Entry>> + use<'_>> {
        let path = self.entry(path)?.path;
        Ok(self.records(&path).entries(move |entry| entry.starts_with(&path)))
    }

    /// The entries directly in the folder at `path`.
    pub fn children(&self, path: &Path) -> Result<impl Iterator<Item = Result<Entry>> + use<'_>> {
        let path = self.entry(path)?.path;
        let child_at = |page: usize| {
            self.root.pages.get(page)?.start.path.strip_prefix(&path).ok()?.components().next()
        };
        let has_a_child = |&page: &usize| {
            let start = &self.root.pages[page].start;
            (start.offset == 0 && start.path.parent() == Some(&path))
                || child_at(page).is_none_or(|child| child_at(page + 1) != Some(child))
        };
        let records = Records::new(self, self.pages_under(&path).filter(has_a_child));
        Ok(records.entries(move |entry| entry.parent() == Some(&path)))
    }

    /// Writes a range of the bytes of `file`, an entry of this archive. The range is cut at its end.
    pub fn read(&self, file: &Entry, range: Range<u64>, mut out: impl Write) -> Result<()> {
        let contents = file.contents().ok_or_else(|| Error::NotAFile(file.path.clone()))?;
        let (mut at, end) = (range.start, range.end.min(contents.size));
        if at >= end {
            return Ok(());
        }
        if let Some(blob) = contents.blob {
            let copied = io::copy(&mut self.source.read(blob, at..end)?.take(end - at), &mut out)?;
            return if copied == end - at {
                Ok(())
            } else {
                Err(Error::Io(io::ErrorKind::UnexpectedEof.into()))
            };
        }

        let mut extents = self.extents(file, at..end).map(|extent| self.located(extent?));
        loop {
            let batch = extents.by_ref().take(EXTENTS_AHEAD).collect::<Result<Vec<_>>>()?;
            if batch.is_empty() {
                return zeros(end - at, &mut out);
            }
            let pieces = Gather::new(self.source, batch.iter().map(|extent| extent.place));
            for (extent, stored) in batch.iter().zip(pieces.all()) {
                let bytes = self.chunk(extent, stored?)?;
                let (from, to) = (at.max(extent.offset), end.min(extent.end()));
                zeros(from - at, &mut out)?;
                out.write_all(
                    &bytes[(from - extent.offset) as usize..(to - extent.offset) as usize],
                )?;
                at = to;
            }
        }
    }

    /// The extents of `file` that have any of `range`.
    pub(crate) fn extents(
        &self,
        file: &Entry,
        range: Range<u64>,
    ) -> impl Iterator<Item = Result<Extent>> {
        let last = range.end.saturating_sub(1).max(range.start);
        let pages = self.page_of(&file.path, range.start)..self.page_of(&file.path, last) + 1;
        let mut own = self.root.pages[pages.start].start.path == file.path;
        Records::new(self, pages).filter_map(move |record| match record {
            Ok(Record::Entry(entry)) => {
                own = entry.path.as_os_str() == file.path;
                None
            }
            Ok(Record::Extent(extent)) => {
                (own && extent.end() > range.start && extent.offset < range.end)
                    .then_some(Ok(extent))
            }
            Err(error) => Some(Err(error)),
        })
    }

    /// Visits each file after the first `skip`, with its first piece, which is all of a small file.
    /// That is empty for one that is a blob of its own or starts with a hole. Packs are read in
    /// order, so for many files this is far quicker than [`Archive::read`].
    pub fn skim(
        &self,
        mut skip: u64,
        mut visit: impl FnMut(&Entry, &[u8]) -> io::Result<()>,
    ) -> Result<()> {
        let mut records = self.records(Path::new("")).peekable();
        while records.peek().is_some() {
            let mut files = Vec::new();
            while files.len() < EXTENTS_AHEAD
                && let Some(record) = records.next()
            {
                let Record::Entry(entry) = record? else { continue };
                let first = match records.peek() {
                    Some(Ok(Record::Extent(extent))) if extent.offset == 0 => {
                        Some(self.located(*extent)?)
                    }
                    _ => None,
                };
                match (entry.contents(), skip) {
                    (None, _) => {}
                    (Some(_), 0) => files.push((entry, first)),
                    (Some(_), _) => skip -= 1,
                }
            }
            let places = files.iter().filter_map(|(_, first)| first.map(|extent| extent.place));
            let mut pieces = Gather::new(self.source, places).all();
            for (file, first) in &files {
                let piece = first.and_then(|extent| Some((extent, pieces.next()?)));
                let start =
                    piece.map(|(extent, stored)| self.chunk(&extent, stored?)).transpose()?;
                visit(file, &start.unwrap_or_default())?;
            }
        }
        Ok(())
    }

    /// Tells `index` of every chunk and page of a snapshot that does not need it.
    pub fn refill(&self, index: &dyn ChunkIndex) -> Result<()> {
        let mut records = self.records(Path::new(""));
        while let Some((number, bytes)) = records.next_bytes()? {
            let bytes = bytes.ok_or_else(crate::lost)?;
            let page = records.parse(number, &bytes)?;
            let chunks = page.iter().filter_map(|record| match record {
                Record::Extent(extent) => Some((extent.name?, extent.place)),
                Record::Entry(_) => None,
            });
            let own = match self.root.pages[number].location {
                Location::Packed(place) => Some((self.keys.page_name(&bytes), place)),
                _ => None,
            };
            let known = chunks.chain(own).filter(|(_, place)| *place != Place::UNKNOWN);
            index.insert(&known.collect::<Vec<_>>())?;
        }
        Ok(())
    }

    /// The name of each page of a snapshot, or `None` for one that is in the root.
    pub fn page_names(&self) -> impl Iterator<Item = Option<ChunkName>> {
        self.root.pages.iter().map(|page| match page.location {
            Location::Named(name) => Some(name),
            _ => None,
        })
    }

    /// The names of the chunks in each of some pages, by their numbers. `None` is a page that is lost.
    pub fn chunk_names(
        &self,
        pages: Vec<usize>,
    ) -> impl Iterator<Item = Result<Option<Vec<ChunkName>>>> {
        let name = |record: &Record| match record {
            Record::Extent(extent) => extent.name,
            Record::Entry(_) => None,
        };
        let pages = pages.into_iter().filter(|&page| page < self.root.pages.len());
        let names = move |page: Page| page.iter().filter_map(name).collect();
        Records::new(self, pages).pages().map(move |page| Ok(page?.1.map(names)))
    }

    /// The bytes of an extent, from its stored piece.
    pub(crate) fn chunk(&self, extent: &Extent, stored: Vec<u8>) -> Result<Vec<u8>> {
        let bytes = self.keys.load(stored, extent.len as usize)?;
        require(bytes.len() == extent.len as usize, "a piece is shorter than its extent")?;
        Ok(bytes)
    }

    /// The records of the pages that have any of `path` or of what is below it.
    pub(crate) fn records(&self, path: &Path) -> Records<'_> {
        Records::new(self, self.pages_under(path))
    }

    fn page_of(&self, path: &Path, offset: u64) -> usize {
        let position = Position::new(path, offset);
        self.root.pages.partition_point(|page| page.start <= position) - 1
    }

    fn pages_under(&self, path: &Path) -> Range<usize> {
        let not_past = |start: &Path| order(start, path).is_lt() || start.starts_with(path);
        self.page_of(path, 0)..self.root.pages.partition_point(|page| not_past(&page.start.path))
    }

    /// Where a chunk or a page of this name is.
    pub(crate) fn look_up(&self, name: &ChunkName) -> Result<Place> {
        let index = self.index.ok_or(Error::Malformed("only its owner can read a snapshot"))?;
        let fits = |it: &Place| {
            (1..=MAX_CHUNK_LEN + OVERHEAD).contains(&(it.len as usize)) && it.end() <= it.pack.size
        };
        Ok(index.find(name)?.filter(fits).unwrap_or(Place::UNKNOWN))
    }

    /// An extent with its place, which a snapshot's has only from the index.
    pub(crate) fn located(&self, extent: Extent) -> Result<Extent> {
        match extent.name.filter(|_| self.needs_index()) {
            Some(name) => Ok(extent.at(self.look_up(&name)?)),
            None => Ok(extent),
        }
    }
}

fn zeros(len: u64, out: &mut impl Write) -> Result<()> {
    io::copy(&mut io::repeat(0).take(len), out)?;
    Ok(())
}
