//! Turns the manifest into the tasks of an extraction, a window at a time.
//!
//! The pieces of a snapshot lie scattered over old and new packs. So a window's pieces are fetched
//! in the order of the packs, not of the files, and what needs them all waits for the window's end.
//!
//! That order follows from the places of the pieces alone, whatever is skipped or fails. So one number
//! says how far a run came, and the next run plans it all again and leaves out that many pieces.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nines_platform::path::order;

use crate::destination::{Destination, Staging};
use crate::gather::Gather;
use crate::manifest::{Extent, LinkId, Record};
use crate::pipeline::Feed;
use crate::target::{Fault, Target};
use crate::{Archive, Entry, Error, Kind, Note, Progress, Result, below, require};

/// Bytes of contents in a window.
const WINDOW_LEN: u64 = 128 << 20;
/// Bytes that a window's plan may take in memory: about 12,000 files.
const WINDOW_MEMORY_LEN: usize = 4 << 20;
/// Bytes of that for one extent or entry, besides its path.
const ITEM_LEN: usize = 160;
/// Bytes in a file from which it is not left in the kernel's cache.
const LARGE_LEN: u64 = 1 << 20;

/// How a piece gets into its file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    /// It is the whole file, which does not exist yet.
    Whole,
    Part,
    /// It is a part of a plain blob, and so needs no decoding.
    Plain,
}

/// What waits until everything before it is written.
pub(crate) enum Closing {
    Finish(Arc<Entry>),
    Link { first: PathBuf, entry: Arc<Entry> },
}

/// Entries here have paths relative to the destination.
pub(crate) enum Task {
    /// Once this is done, so are the first `pieces`.
    Write {
        entry: Arc<Entry>,
        extent: Extent,
        fill: Fill,
        stored: Vec<u8>,
        pieces: u64,
    },
    Written {
        progress: Progress,
        pieces: u64,
    },
    Failed(PathBuf, Fault),
    Note(Note),
    /// A page is lost.
    Gap(Note),
    /// Ends a window. All that is done then makes `total`.
    Close {
        closings: Vec<Closing>,
        /// The large files that got pieces in it.
        large: Vec<Arc<Entry>>,
        total: Progress,
    },
}

/// How a file stands in the staging folder.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It gets no pieces: it is refused, is at the destination already, or is a hard link.
    Unwanted,
    Absent,
    Empty,
    /// It has the pieces that the checkpoint vouches for.
    Begun,
}

/// A folder around the current entry.
struct Folder {
    entry: Arc<Entry>,
    /// The names that an earlier run left in it. `None` if the folder could not be created.
    left: Option<HashSet<PathBuf>>,
}

struct Piece {
    entry: Arc<Entry>,
    extent: Extent,
    fill: Fill,
    state: State,
}

/// What an extraction works with.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub(crate) archive: &'a Archive<'a>,
    pub(crate) destination: &'a Destination,
    pub(crate) staging: &'a Staging,
    pub(crate) target: Target<'a>,
    /// The pieces that an earlier run has written.
    pub(crate) resumed: u64,
}

#[derive(Default)]
struct Window {
    pieces: Vec<Piece>,
    closings: Vec<Closing>,
    len: u64,
    memory_len: usize,
}

pub(crate) struct Planner<'a> {
    site: Site<'a>,
    feed: &'a mut Feed<Task, Task>,
    /// Outermost first.
    folders: Vec<Folder>,
    /// The file whose extents come next.
    file: Option<(Arc<Entry>, State)>,
    links: HashMap<LinkId, PathBuf>,
    window: Window,
    /// The pieces of all earlier windows.
    pieces: u64,
    total: Progress,
    /// A page was lost, and with it perhaps the folders of the entries that follow.
    has_gap: bool,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(site: Site<'a>, feed: &'a mut Feed<Task, Task>) -> Self {
        let (folders, file, links, window, pieces, total) = Default::default();
        Self { site, feed, folders, file, links, window, pieces, total, has_gap: false }
    }

    /// Plans the entry at `top` and all below it.
    pub(crate) fn run(mut self, top: &Path) -> Result<()> {
        let archive = self.site.archive;
        'pages: for page in archive.records(top).pages() {
            let (number, page) = page?;
            let Some(page) = page else {
                self.gap(number, top)?;
                continue;
            };
            for record in page.iter() {
                match record {
                    Record::Entry(entry) => match entry.path.strip_prefix(top) {
                        Ok(path) => {
                            self.entry(Entry { path: path.into(), ..entry.clone() }, entry)?
                        }
                        Err(_) if order(&entry.path, top).is_gt() => break 'pages,
                        Err(_) => {}
                    },
                    Record::Extent(extent) if self.file.is_some() => {
                        self.extent(archive.located(*extent)?, Fill::Part)?;
                    }
                    Record::Extent(_) => {}
                }
            }
        }
        self.end_file()?;
        self.end_folders(|_| true);
        self.close(0)
    }

    /// Passes over a page that is lost.
    fn gap(&mut self, page: usize, top: &Path) -> Result<()> {
        let pages = &self.site.archive.root.pages;
        if let Some((entry, _)) = self.file.as_ref().filter(|_| pages[page].start.offset > 0) {
            self.feed.push(Task::Failed(entry.path.clone(), Fault::Lost), 0)?;
        }
        self.end_file()?;
        let end =
            pages.get(page + 1).map_or("the end".into(), |next| format!("{:?}", next.start.path));
        let why = format!("lost, with the names of all from here up to {end}");
        let first = pages[page].start.path.strip_prefix(top).unwrap_or(Path::new(""));
        self.has_gap = true;
        self.feed.push(Task::Gap(Note::failure(below(self.site.destination.path(), first), why)), 0)
    }

    /// `original` is the entry under its path in the archive.
    fn entry(&mut self, entry: Entry, original: &Entry) -> Result<()> {
        self.end_file()?;
        self.close_if_full(0)?;
        self.end_folders(|folder| !entry.path.starts_with(folder));
        let folder = self.folders.last().map(|folder| folder.entry.path());
        if entry.path.parent() != folder {
            let lost = entry.path.parent().filter(|_| self.has_gap).map(Entry::stand_in);
            let lost =
                lost.ok_or(Error::Malformed("a path leads through something that is no folder"))?;
            self.entry(lost.clone(), &lost)?;
        }
        let parent = self.folders.last();
        let is_left = match parent.zip(entry.path.file_name()) {
            Some((folder, name)) => folder.left.as_ref().map(|left| left.contains(Path::new(name))),
            None => Some(self.site.target.is_begun()),
        };
        self.window.memory_len += ITEM_LEN + entry.path.as_os_str().len();
        let entry = Arc::new(entry);
        match (entry.kind(), is_left) {
            (Kind::File, _) => return self.file(entry, original, is_left),
            (Kind::Folder, _) => {
                let left = match is_left {
                    Some(true) => Some(self.reopen(&entry, Target::reopen_folder)?),
                    Some(false) => self.create(&entry)?.then(HashSet::new),
                    None => None,
                };
                self.folders.push(Folder { entry, left });
            }
            (Kind::Symlink, None) => {}
            (Kind::Symlink, Some(is_left)) => {
                if is_left || self.create(&entry)? {
                    self.window.closings.push(Closing::Finish(entry));
                }
            }
        }
        Ok(())
    }

    /// `is_left` is `None` for a file whose folder could not be created.
    fn file(&mut self, entry: Arc<Entry>, original: &Entry, is_left: Option<bool>) -> Result<()> {
        let (summary, total) = (self.site.archive.summary(), &mut self.total);
        let fits = total.files < summary.files && entry.size() <= summary.size - total.bytes;
        require(fits, "it holds more than its root says")?;
        *total = Progress { files: total.files + 1, bytes: total.bytes + entry.size() };

        let state = match is_left {
            Some(is_left) if self.is_wanted(&entry, original, is_left)? => {
                self.begin(&entry, is_left)?
            }
            _ => State::Unwanted,
        };
        self.file = Some((entry.clone(), state));
        let mut plain = entry.blob().into_iter().flat_map(Extent::of_plain);
        plain.try_for_each(|extent| self.extent(extent, Fill::Plain))
    }

    /// Whether a file must be fetched, although the destination may have one of its name.
    fn is_wanted(&mut self, entry: &Entry, original: &Entry, is_left: bool) -> Result<bool> {
        let Site { archive, destination, .. } = self.site;
        let path = below(destination.path(), &entry.path);
        if !destination.keeps_contents() || !path.symlink_metadata().is_ok_and(|it| it.is_file()) {
            return Ok(true);
        }
        match archive.is_at(original, &path)? {
            Some(true) => {}
            Some(false) if !destination.overwrites() => {
                self.feed.push(Task::Note(Note::failure(path, Note::DIFFERS.into())), 0)?;
            }
            _ => return Ok(true),
        }
        if is_left {
            self.reopen(entry, Target::remove_file)?;
        }
        Ok(false)
    }

    fn begin(&mut self, entry: &Arc<Entry>, is_left: bool) -> Result<State> {
        let link = entry.contents().and_then(|contents| contents.link);
        if let Some(first) = link.and_then(|link| self.links.get(&link)).cloned() {
            if is_left {
                self.reopen(entry, Target::remove_file)?;
            }
            self.window.closings.push(Closing::Link { first, entry: entry.clone() });
            return Ok(State::Unwanted);
        }
        let state = match is_left {
            true if self.reopen(entry, Target::reopen_file)? => State::Begun,
            true => State::Empty,
            // Only a name that the file system takes can be the one that the others link to.
            false if link.is_some() => self.create_file(entry)?,
            false => State::Absent,
        };
        if let Some(link) = link.filter(|_| state != State::Unwanted) {
            self.links.insert(link, entry.path.clone());
        }
        Ok(state)
    }

    fn extent(&mut self, extent: Extent, mut fill: Fill) -> Result<()> {
        let Some((entry, mut state)) = self.file.take() else { return Ok(()) };
        require(extent.end() <= entry.size(), "an extent lies past the end of its file")?;
        if state == State::Absent && fill == Fill::Part && u64::from(extent.len) == entry.size() {
            fill = Fill::Whole;
        } else {
            if state == State::Absent {
                state = self.create_file(&entry)?;
            }
            self.file = Some((entry.clone(), state));
        }
        if extent.offset > 0 {
            self.close_if_full(entry.size() - extent.offset)?;
        }
        self.window.len += u64::from(extent.len);
        self.window.memory_len += ITEM_LEN;
        self.window.pieces.push(Piece { entry, extent, fill, state });
        Ok(())
    }

    fn end_file(&mut self) -> Result<()> {
        let Some((entry, mut state)) = self.file.take() else { return Ok(()) };
        if state == State::Absent {
            state = self.create_file(&entry)?;
        }
        self.window.closings.extend((state != State::Unwanted).then_some(Closing::Finish(entry)));
        Ok(())
    }

    fn end_folders(&mut self, is_over: impl Fn(&Path) -> bool) {
        while let Some(Folder { entry, left }) = self.folders.pop_if(|it| is_over(&it.entry.path)) {
            self.window.closings.extend(left.map(|_| Closing::Finish(entry)));
        }
    }

    /// Returns whether the entry exists now.
    fn create(&mut self, entry: &Entry) -> Result<bool> {
        let Err(fault) = self.site.target.create(entry) else { return Ok(true) };
        self.feed.push(Task::Failed(entry.path.clone(), fault), 0).map(|()| false)
    }

    fn create_file(&mut self, entry: &Entry) -> Result<State> {
        Ok(if self.create(entry)? { State::Empty } else { State::Unwanted })
    }

    /// Does something to what an earlier run left.
    fn reopen<T>(
        &self,
        entry: &Entry,
        action: impl Fn(&Target<'a>, &Entry) -> std::io::Result<T>,
    ) -> Result<T> {
        let path = below(self.site.destination.path(), &entry.path);
        action(&self.site.target, entry).map_err(Error::at(&path))
    }

    fn close_if_full(&mut self, to_come: u64) -> Result<()> {
        let is_full = self.window.len >= WINDOW_LEN || self.window.memory_len >= WINDOW_MEMORY_LEN;
        if is_full { self.close(to_come) } else { Ok(()) }
    }

    /// Ends the window. The current file has `to_come` bytes in later ones.
    fn close(&mut self, to_come: u64) -> Result<()> {
        let Site { archive, destination, staging, resumed, .. } = self.site;
        let Window { mut pieces, closings, .. } = mem::take(&mut self.window);
        // Packs go in the order of their first use, so that large files are written front to back.
        let mut ranks = HashMap::new();
        pieces.sort_by_cached_key(|Piece { extent: Extent { place, .. }, .. }| {
            let rank = ranks.len();
            (*ranks.entry(place.pack).or_insert(rank), place.offset)
        });
        let numbers = self.pieces + 1..;
        self.pieces += pieces.len() as u64;
        let (wanted, skipped): (Vec<_>, Vec<_>) =
            pieces.into_iter().zip(numbers).partition(|(piece, number)| match piece.state {
                State::Unwanted => false,
                State::Begun => *number > resumed,
                State::Absent | State::Empty => true,
            });
        // Once such a piece is written, its file would pass for one that the checkpoint vouches for.
        if wanted.first().is_some_and(|(_, number)| *number <= resumed) {
            staging.drop_checkpoint().map_err(Error::at(destination.path()))?;
        }
        let bytes = skipped.iter().map(|(piece, _)| u64::from(piece.extent.len)).sum();
        self.feed.push(Task::Written { progress: Progress { files: 0, bytes }, pieces: 0 }, 0)?;

        let entries = wanted.iter().map(|(piece, _)| &piece.entry);
        let mut large = Vec::from_iter(entries.filter(|it| it.size() >= LARGE_LEN).cloned());
        large.dedup_by(|a, b| Arc::ptr_eq(a, b));

        let stored = Gather::new(archive.source, wanted.iter().map(|(it, _)| it.extent.place));
        for ((Piece { entry, extent, fill, .. }, pieces), stored) in wanted.into_iter().zip(stored)
        {
            let task = match stored? {
                Some(stored) => Task::Write { entry, extent, fill, stored, pieces },
                None => Task::Failed(entry.path.clone(), Fault::Lost),
            };
            self.feed.push(task, extent.len as usize)?;
        }
        let total = Progress {
            files: self.total.files - u64::from(to_come > 0),
            bytes: self.total.bytes - to_come,
        };
        self.feed.push(Task::Close { closings, large, total }, 0)?;
        self.feed.flush()
    }
}
