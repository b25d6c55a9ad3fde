//! Opens an archive, and reads just the pages and pieces that a question needs.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use nines_codec::BlobRef;

use crate::gather::Gather;
use crate::manifest::{Extent, MAX_PAGE_LEN, Position, Record, parse_page};
use crate::piece::Keys;
use crate::root::{Location, MAX_ROOT_BLOB_LEN, Root};
use crate::{ChunkIndex, Entry, Error, Key, Place, Result, Role, Source, Summary, require};

/// Stored bytes of pages that are fetched together: those of about 40,000 files.
const PAGES_AHEAD_LEN: usize = 2 << 20;
/// Extents of one file that are planned together.
const EXTENTS_AHEAD: usize = 4096;

type Page = Arc<[Record]>;

/// An open archive. Paths in it are relative to its top, and the empty path is the top itself.
pub struct Archive<'a> {
    pub(crate) source: &'a dyn Source,
    pub(crate) top: BlobRef,
    pub(crate) keys: Keys,
    root: Root,
    /// The last page that was parsed, since the next question is often about a neighbour.
    recent: Mutex<Option<(usize, Page)>>,
}

impl<'a> Archive<'a> {
    /// Reads the root, and nothing else.
    pub fn open(source: &'a dyn Source, root: BlobRef, key: Option<&Key>) -> Result<Self> {
        if !(1..=MAX_ROOT_BLOB_LEN as u64).contains(&root.size) {
            return Err(Error::NotAnArchive);
        }
        let mut blob = vec![0; root.size as usize];
        source.read(root, 0..root.size)?.read_exact(&mut blob)?;
        let (parsed, keys) = Root::parse(&blob, key)?;
        Ok(Self { source, top: root, keys, root: parsed, recent: Mutex::new(None) })
    }

    /// What it holds.
    pub fn summary(&self) -> &Summary {
        &self.root.summary
    }

    /// All its blobs, the root first.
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
        let page = Records::new(self, [self.page_of(&path, 0)].into_iter()).next_page()?;
        let found = page.iter().flat_map(|page| page.iter()).find_map(|record| match record {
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

        let mut extents = self.extents(file, at..end);
        loop {
            let batch = extents.by_ref().take(EXTENTS_AHEAD).collect::<Result<Vec<_>>>()?;
            if batch.is_empty() {
                return zeros(end - at, &mut out);
            }
            let pieces = Gather::new(self.source, batch.iter().map(|extent| extent.place));
            for (extent, stored) in batch.iter().zip(pieces) {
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
                    Some(Ok(Record::Extent(extent))) if extent.offset == 0 => Some(*extent),
                    _ => None,
                };
                match (entry.contents(), skip) {
                    (None, _) => {}
                    (Some(_), 0) => files.push((entry, first)),
                    (Some(_), _) => skip -= 1,
                }
            }
            let places = files.iter().filter_map(|(_, first)| first.map(|extent| extent.place));
            let mut pieces = Gather::new(self.source, places);
            for (file, first) in &files {
                let piece = first.and_then(|extent| Some((extent, pieces.next()?)));
                let start =
                    piece.map(|(extent, stored)| self.chunk(&extent, stored?)).transpose()?;
                visit(file, &start.unwrap_or_default())?;
            }
        }
        Ok(())
    }

    /// Tells `index` of every chunk and page of this snapshot, as after the loss of a machine.
    pub fn refill(&self, index: &dyn ChunkIndex) -> Result<()> {
        let mut records = self.records(Path::new(""));
        while let Some((number, bytes)) = records.next_bytes()? {
            let page = self.parse(number, &bytes)?;
            let chunks = page.iter().filter_map(|record| match record {
                Record::Extent(extent) => Some((extent.name?, extent.place)),
                Record::Entry(_) => None,
            });
            let own = self.place_of(number).map(|place| (self.keys.page_name(&bytes), place));
            index.insert(&chunks.chain(own).collect::<Vec<_>>())?;
        }
        Ok(())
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
        let not_past = |start: &Path| start < path || start.starts_with(path);
        self.page_of(path, 0)..self.root.pages.partition_point(|page| not_past(&page.start.path))
    }

    fn place_of(&self, page: usize) -> Option<Place> {
        match self.root.pages[page].location {
            Location::Packed(place) => Some(place),
            Location::Inline(_) => None,
        }
    }

    fn parse(&self, number: usize, bytes: &[u8]) -> Result<Page> {
        let Root { pages, data, .. } = &self.root;
        let next = pages.get(number + 1).map(|page| &page.start);
        let page: Page = parse_page(bytes, &pages[number].start, next, data)?.into();
        *self.recent.lock().unwrap_or_else(PoisonError::into_inner) = Some((number, page.clone()));
        Ok(page)
    }
}

fn zeros(len: u64, out: &mut impl Write) -> Result<()> {
    io::copy(&mut io::repeat(0).take(len), out)?;
    Ok(())
}

/// The records of some pages, in order. It ends after an error.
pub(crate) struct Records<'a> {
    archive: &'a Archive<'a>,
    pages: VecDeque<usize>,
    /// The stored bytes of the next packed pages.
    fetched: VecDeque<Vec<u8>>,
    page: Page,
    taken: usize,
}

impl<'a> Records<'a> {
    fn new(archive: &'a Archive<'a>, pages: impl Iterator<Item = usize>) -> Self {
        Self {
            archive,
            pages: pages.collect(),
            fetched: VecDeque::new(),
            page: [].into(),
            taken: 0,
        }
    }

    fn entries(self, wanted: impl Fn(&Path) -> bool) -> impl Iterator<Item = Result<Entry>> {
        self.filter_map(move |record| match record {
            Ok(Record::Entry(entry)) if wanted(&entry.path) => Some(Ok(entry)),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        })
    }

    fn next_page(&mut self) -> Result<Option<Page>> {
        let recent = self.archive.recent.lock().unwrap_or_else(PoisonError::into_inner).clone();
        if let Some((number, page)) = recent
            && self.fetched.is_empty()
            && self.pages.front() == Some(&number)
        {
            self.pages.pop_front();
            return Ok(Some(page));
        }
        self.next_bytes()?.map(|(number, bytes)| self.archive.parse(number, &bytes)).transpose()
    }

    fn next_bytes(&mut self) -> Result<Option<(usize, Vec<u8>)>> {
        let archive = self.archive;
        let Some(&number) = self.pages.front() else { return Ok(None) };
        let bytes = match &archive.root.pages[number].location {
            Location::Inline(bytes) => bytes.clone(),
            Location::Packed(_) => {
                if self.fetched.is_empty() {
                    self.fetch()?;
                }
                archive.keys.load(self.fetched.pop_front().unwrap_or_default(), MAX_PAGE_LEN)?
            }
        };
        self.pages.pop_front();
        Ok(Some((number, bytes)))
    }

    /// Pages are read whole and at once, since their reader may pause for hours between two. Those
    /// of a snapshot alternate between old and new packs, so they are asked for pack by pack.
    fn fetch(&mut self) -> Result<()> {
        let mut len = 0;
        let places = self.pages.iter().filter_map(|&page| self.archive.place_of(page));
        let fits = |place: &Place| {
            len += place.len as usize;
            len <= PAGES_AHEAD_LEN
        };
        let mut places: Vec<_> = places.take_while(fits).zip(0..).collect();
        places.sort_unstable_by_key(|(place, _)| (place.pack, place.offset));
        self.fetched.resize(places.len(), Vec::new());
        let pieces = Gather::new(self.archive.source, places.iter().map(|(place, _)| *place));
        for ((_, turn), stored) in places.iter().zip(pieces) {
            self.fetched[*turn] = stored?;
        }
        Ok(())
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.taken == self.page.len() {
            match self.next_page().transpose()? {
                Ok(page) => (self.page, self.taken) = (page, 0),
                Err(error) => {
                    self.pages.clear();
                    return Some(Err(error));
                }
            }
        }
        self.taken += 1;
        Some(Ok(self.page[self.taken - 1].clone()))
    }
}
