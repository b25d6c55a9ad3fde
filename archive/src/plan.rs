//! Turns the manifest into the tasks of an extraction, a window at a time.
//!
//! The pieces of a snapshot lie scattered over old and new packs. So a window's pieces are fetched
//! in the order of the packs, not of the files, and what needs them all waits for the window's end.

use std::collections::hash_map::{self, HashMap};
use std::io;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::chunker::EVEN_LEN;
use crate::gather::Gather;
use crate::manifest::{Extent, LinkId, Position, Record};
use crate::pipeline::Feed;
use crate::target::Target;
use crate::{Archive, Entry, Kind, Place, Progress, Result, require};

/// Bytes of contents in a window: the least that an interrupted extraction keeps.
const WINDOW_LEN: u64 = 128 << 20;
/// Bytes that a window's plan may take in memory: about 12,000 files.
const WINDOW_MEMORY_LEN: usize = 4 << 20;
/// Bytes of that for one extent or entry, besides its path.
const ITEM_LEN: usize = 160;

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
    Write {
        entry: Arc<Entry>,
        extent: Extent,
        fill: Fill,
        stored: Vec<u8>,
    },
    Written(Progress),
    Failed(PathBuf, io::Error),
    /// Ends a window. Everything before `next` is then done, and makes `total`.
    Close {
        closings: Vec<Closing>,
        next: Option<Position>,
        total: Progress,
    },
}

pub(crate) struct Planner<'a> {
    archive: &'a Archive<'a>,
    target: Target<'a>,
    feed: &'a mut Feed<Task, Task>,
    /// An earlier run has done everything before this.
    resume: Position,
    caught_up: bool,
    /// The folders around the current entry, outermost first.
    folders: Vec<Arc<Entry>>,
    /// The file whose extents come next, and whether it is still to be created.
    file: Option<(Arc<Entry>, bool)>,
    /// The last entry that could not be created. What is below it is left out too.
    refused: Option<PathBuf>,
    links: HashMap<LinkId, PathBuf>,
    writes: Vec<(Arc<Entry>, Extent, Fill)>,
    closings: Vec<Closing>,
    window: (u64, usize),
    total: Progress,
}

impl<'a> Planner<'a> {
    pub(crate) fn new(
        archive: &'a Archive<'a>,
        target: Target<'a>,
        resume: Position,
        feed: &'a mut Feed<Task, Task>,
    ) -> Self {
        let (folders, links, writes, closings, window, total) = Default::default();
        let (caught_up, file, refused) = (false, None, None);
        Self {
            archive,
            target,
            feed,
            resume,
            caught_up,
            folders,
            file,
            refused,
            links,
            writes,
            closings,
            window,
            total,
        }
    }

    /// Plans the entry at `top` and all below it.
    pub(crate) fn run(mut self, top: &Path) -> Result<()> {
        for record in self.archive.records(top) {
            match record? {
                Record::Entry(mut entry) => match entry.path.strip_prefix(top) {
                    Ok(path) => {
                        entry.path = path.into();
                        self.entry(Arc::new(entry))?;
                    }
                    Err(_) if entry.path.as_path() > top => break,
                    Err(_) => {}
                },
                Record::Extent(extent) => self.extent(extent, Fill::Part)?,
            }
        }
        self.end_file()?;
        while let Some(folder) = self.folders.pop() {
            self.closings.push(Closing::Finish(folder));
        }
        self.close(None)
    }

    fn entry(&mut self, entry: Arc<Entry>) -> Result<()> {
        self.end_file()?;
        if self.refused.as_ref().is_some_and(|refused| entry.path.starts_with(refused)) {
            return Ok(());
        }
        self.arrive(&entry.path, 0)?;
        while let Some(folder) = self.folders.pop_if(|folder| !entry.path.starts_with(&folder.path))
        {
            self.later(Closing::Finish(folder));
        }
        let parent = self.folders.last().map(|folder| folder.path());
        require(entry.path.parent() == parent, "a path leads through something that is no folder")?;
        self.window.1 += ITEM_LEN + entry.path.as_os_str().len();

        let Some(contents) = entry.contents() else {
            if self.create(&entry)? {
                match entry.kind() {
                    Kind::Folder => self.folders.push(entry),
                    _ => self.later(Closing::Finish(entry)),
                }
            }
            return Ok(());
        };
        let (summary, total) = (self.archive.summary(), &mut self.total);
        let fits = total.files < summary.files && contents.size <= summary.size - total.bytes;
        require(fits, "it holds more than its root says")?;
        *total = Progress { files: total.files + 1, bytes: total.bytes + contents.size };

        match contents.link.map(|link| self.links.entry(link)) {
            Some(hash_map::Entry::Occupied(first)) => {
                let first = first.get().clone();
                self.window.1 += first.as_os_str().len();
                self.later(Closing::Link { first, entry });
                return Ok(());
            }
            Some(hash_map::Entry::Vacant(first)) => _ = first.insert(entry.path.clone()),
            None => {}
        }
        self.file = Some((entry.clone(), true));
        let Some(pack) = contents.blob else { return Ok(()) };
        (0..pack.size).step_by(EVEN_LEN).try_for_each(|offset| {
            let len = (pack.size - offset).min(EVEN_LEN as u64) as u32;
            self.extent(
                Extent { offset, len, name: None, place: Place { pack, offset, len } },
                Fill::Plain,
            )
        })
    }

    fn extent(&mut self, extent: Extent, mut fill: Fill) -> Result<()> {
        let Some((entry, missing)) = self.file.take() else { return Ok(()) };
        require(extent.end() <= entry.size(), "an extent lies past the end of its file")?;
        if fill == Fill::Part && u64::from(extent.len) == entry.size() && missing {
            fill = Fill::Whole;
        } else if missing && !self.create(&entry)? {
            return Ok(());
        } else {
            self.file = Some((entry.clone(), false));
        }
        if extent.offset > 0 {
            self.arrive(&entry.path, extent.offset)?;
        }
        if self.caught_up {
            self.window.0 += u64::from(extent.len);
            self.window.1 += ITEM_LEN;
            self.writes.push((entry, extent, fill));
        }
        Ok(())
    }

    fn end_file(&mut self) -> Result<()> {
        if let Some((entry, missing)) = self.file.take()
            && (!missing || self.create(&entry)?)
        {
            self.later(Closing::Finish(entry));
        }
        Ok(())
    }

    /// Returns whether the entry exists now.
    fn create(&mut self, entry: &Entry) -> Result<bool> {
        let Some(Err(error)) = self.caught_up.then(|| self.target.create(entry)) else {
            return Ok(true);
        };
        self.refused = Some(entry.path.clone());
        self.feed.push(Task::Failed(entry.path.clone(), error), 0)?;
        Ok(false)
    }

    fn later(&mut self, closing: Closing) {
        if self.caught_up {
            self.closings.push(closing);
        }
    }

    /// Called at each position, where a window may end and an interrupted run may go on.
    fn arrive(&mut self, path: &Path, offset: u64) -> Result<()> {
        if !self.caught_up {
            self.caught_up = (path, offset) >= (&self.resume.path, self.resume.offset);
            if !self.caught_up {
                return Ok(());
            }
        } else if self.window.0 < WINDOW_LEN && self.window.1 < WINDOW_MEMORY_LEN {
            return Ok(());
        }
        self.close(Some(Position::new(path, offset)))
    }

    fn close(&mut self, next: Option<Position>) -> Result<()> {
        // Packs go in the order of their first use, so that large files are written front to back.
        let mut ranks = HashMap::new();
        self.writes.sort_by_cached_key(|(_, Extent { place, .. }, _)| {
            let rank = ranks.len();
            (*ranks.entry(place.pack).or_insert(rank), place.offset)
        });
        let pieces =
            Gather::new(self.archive.source, self.writes.iter().map(|write| write.1.place));
        for ((entry, extent, fill), stored) in self.writes.drain(..).zip(pieces) {
            self.feed
                .push(Task::Write { entry, extent, fill, stored: stored? }, extent.len as usize)?;
        }
        let mut total = self.total;
        if let (Some((file, _)), Some(next)) = (&self.file, &next) {
            total = Progress {
                files: total.files - 1,
                bytes: total.bytes - (file.size() - next.offset),
            };
        }
        let closings = mem::take(&mut self.closings);
        self.window = (0, 0);
        self.feed.push(Task::Close { closings, next, total }, 0)?;
        self.feed.flush()
    }
}
