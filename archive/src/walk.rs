//! Reads a tree in the manifest's order, and turns it into steps for the packer.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter::Peekable;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use nines_platform::file::next_data;
use nines_platform::path::{inner_bytes, order};
use nines_platform::{ANYWHERE, Folder, Kind, Open, Stat, error};

use crate::attributes::Attributes;
use crate::chunker::Chunker;
use crate::exclude::Matcher;
use crate::folder::{self, Inode, sorted_names};
use crate::manifest::{self, Body, Contents, LinkId, MAX_DEPTH, MAX_PATH_LEN, Record};
use crate::pack::Step;
use crate::pipeline::Feed;
use crate::read::Records;
use crate::{ChunkIndex, Entry, Error, Note, Result, Timestamp, access, below};

/// Bytes from which a public file is a blob of its own: half a pack, so blobs stay few.
const OWN_BLOB_LEN: u64 = 8 << 20;
/// Times that a changing file is read before it is saved as it was read.
const ATTEMPTS: usize = 3;
/// Two changes this close can get the same time: twice the slowest kernel's tick.
const TICK: Duration = Duration::from_millis(20);
/// The same on a file system that keeps whole seconds, of which FAT's are the coarsest.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// What tells one state of a file from another. The change time cannot be set back.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Version {
    inode: Inode,
    size: u64,
    modified: Timestamp,
    changed: Timestamp,
}

impl From<&Stat> for Version {
    fn from(stat: &Stat) -> Self {
        Self {
            inode: stat.identity(),
            size: stat.size,
            modified: Timestamp::of(stat.modified),
            changed: Timestamp::of(stat.changed),
        }
    }
}

impl Version {
    /// Whether any further change will show in the change time. It waits out a short tick.
    fn settle(&self) -> bool {
        let changed = Duration::new(self.changed.seconds.max(0) as u64, self.changed.nanos);
        let age = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().abs_diff(changed);
        if self.changed.nanos == 0 {
            return age > COARSE_TICK;
        }
        std::thread::sleep(TICK.saturating_sub(age));
        true
    }
}

/// The parts of a walk that only a snapshot has.
pub(crate) struct History<'a> {
    pub(crate) index: &'a dyn ChunkIndex,
    pub(crate) parent: Option<Peekable<Records<'a>>>,
}

pub(crate) struct Walk<'a> {
    pub(crate) feed: &'a mut Feed<Step, Step>,
    /// The canonical path of the top.
    pub(crate) source: &'a Path,
    pub(crate) exclude: Option<Matcher<'a>>,
    /// The folders to leave out.
    pub(crate) protected: Vec<Inode>,
    /// Bytes up to which a large file is a blob of its own. 0 unless the archive is public.
    pub(crate) max_blob_len: u64,
    pub(crate) chunker: Chunker,
    pub(crate) history: Option<History<'a>>,
    pub(crate) keeps_attributes: bool,
    pub(crate) links: HashMap<Version, LinkId>,
    pub(crate) disks: &'a mut Vec<Disk>,
}

/// The file system that a source lies on, or one that is mounted in it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Disk {
    /// Where it starts in the source. Empty for the source's own.
    pub path: PathBuf,
    /// The same after a reboot, unlike a device's number. Some kinds of file system have just one.
    pub id: u32,
}

impl Disk {
    fn of(folder: &Folder, path: &Path) -> Self {
        let mut id = blake3::Hasher::new();
        id.update(&[folder.is_mount().into()]).update(&folder.disk_id());
        let id = u32::from_le_bytes(std::array::from_fn(|i| id.finalize().as_bytes()[i]));
        Self { path: path.into(), id }
    }
}

/// A name in an open folder, so that swapping a folder for a symlink cannot lead the walk astray.
#[derive(Clone, Copy)]
struct At<'a> {
    folder: &'a Folder,
    name: &'a Path,
    /// The path in the archive.
    path: &'a Path,
}

impl At<'_> {
    fn blame<E: Into<io::Error>>(&self) -> impl Fn(E) -> Error {
        Error::at(self.path)
    }
}

impl Walk<'_> {
    pub(crate) fn run(&mut self) -> Result<()> {
        let top = At { folder: &ANYWHERE, name: self.source, path: Path::new("") };
        self.visit(top).map_err(|error| match error {
            Error::File { cause, .. } => Error::File { path: self.source.into(), cause },
            other => other,
        })?;
        let unused: Vec<_> = self.exclude.iter().flat_map(Matcher::unused).collect();
        unused.into_iter().try_for_each(|pattern| {
            self.remark(top.path, &format!("nothing in it matches the pattern {pattern:?}"))
        })
    }

    /// [`Error::File`] means that this one path could not be read. Other errors end the walk.
    fn visit(&mut self, at: At) -> Result<()> {
        for attempts_left in (0..ATTEMPTS).rev() {
            let stat = at.folder.stat(at.name).map_err(at.blame())?;
            if self.excludes(at.path, stat.is_folder()) {
                return Ok(());
            }
            let saved = match stat.kind {
                Kind::Folder => self.folder(at, &stat).map(|()| true),
                Kind::Symlink => self.symlink(at, &stat).map(|()| true),
                Kind::File => self.file(at, &stat, attempts_left == 0),
                _ => return self.remark(at.path, "left out, as a socket, pipe or device"),
            };
            match saved {
                Ok(true) => break,
                Err(error) if attempts_left == 0 || !is_swapped(&error) => return Err(error),
                _ => self.feed.push(Step::Retract, 0)?,
            }
        }
        Ok(())
    }

    fn excludes(&mut self, path: &Path, is_folder: bool) -> bool {
        let is_top = path.as_os_str().is_empty();
        !is_top && self.exclude.as_mut().is_some_and(|it| it.excludes(path, is_folder))
    }

    fn remark(&mut self, path: &Path, reason: &str) -> Result<()> {
        self.feed.push(Step::Note(Note::remark(below(self.source, path), reason.into())), 0)
    }

    /// Notes a path that could not be read, unless it was not wanted anyway.
    fn fail(&mut self, path: &Path, cause: impl Display) -> Result<()> {
        if self.excludes(path, false) {
            return Ok(());
        }
        let note = Note::failure(self.source.join(path), format!("left out: {cause}"));
        self.feed.push(Step::Note(note), 0)
    }

    fn enter(&mut self, at: At, stat: &Stat, body: Body) -> Result<()> {
        let (mut mode, path) = (stat.mode, below(self.source, at.path));
        let (is_link, mut attributes) = (matches!(body, Body::Symlink(_)), Attributes::default());
        let has_all = is_link || self.keeps_attributes && attributes.read(&path);
        if !has_all && self.keeps_attributes {
            self.remark(
                at.path,
                "saved without extended attributes that are unreadable, or past 256 KiB",
            )?;
        }
        if !has_all
            && attributes.access_list().is_none()
            && let Some(narrowed) = access::in_place_of_list(&path, mode)
        {
            mode = narrowed;
            self.remark(
                at.path,
                &format!("saved with the mode {mode:o} in place of its access list"),
            )?;
        }
        let entry = Entry {
            path: at.path.into(),
            mode,
            modified: Timestamp::of(stat.modified),
            owner: stat.owner.filter(|_| self.history.is_some()),
            body,
            attributes,
        };
        self.feed.push(Step::Entry(entry), 0)
    }

    fn symlink(&mut self, at: At, stat: &Stat) -> Result<()> {
        let target = at.folder.read_link(at.name).map_err(at.blame())?;
        self.enter(at, stat, Body::Symlink(target))
    }

    fn folder(&mut self, at: At, stat: &Stat) -> Result<()> {
        if self.protected.contains(&stat.identity()) {
            return self.remark(at.path, "left out, as this node's own home");
        }
        if folder::is_staging(at.name.as_os_str()) {
            return self.remark(at.path, "left out, as what an unfinished fetch or restore left");
        }
        let folder = at.folder.folder(at.name).map_err(at.blame())?;
        if !at.path.as_os_str().is_empty() && folder.is_drive() {
            return self.remark(at.path, "left out, as what `nines mount` shows");
        }
        let names = sorted_names(&folder).map_err(at.blame())?;
        if at.path.as_os_str().is_empty() || folder.is_mount() {
            self.disks.push(Disk::of(&folder, at.path));
        }
        self.enter(at, stat, Body::Folder)?;
        for name in names {
            let path = at.path.join(&name);
            if !manifest::is_path(&path) {
                self.fail(
                    &path,
                    format!("the path is over {MAX_PATH_LEN} bytes or {MAX_DEPTH} names"),
                )?;
                continue;
            }
            let at = At { folder: &folder, name: &name, path: &path };
            let Err(error) = self.visit(at) else { continue };
            let Error::File { cause, .. } = error else { return Err(error) };
            self.feed.push(Step::Retract, 0)?;
            // On Windows, a server that has stopped answering is "not found" too.
            if cause.kind() != io::ErrorKind::NotFound || !error::is_absent(&cause) {
                self.fail(&path, cause)?;
            } else if !self.excludes(&path, false) {
                self.remark(&path, "gone before it could be read")?;
            }
        }
        Ok(())
    }

    /// Returns false if the file changed meanwhile, unless it is to be saved `as_read`.
    fn file(&mut self, at: At, stat: &Stat, as_read: bool) -> Result<bool> {
        crate::check_file_len(stat.size).map_err(at.blame())?;
        let version = Version::from(stat);
        let mut contents = Contents { size: version.size, ..Contents::default() };
        contents.stamp = self.history.is_some().then_some((version.inode.1, version.changed));
        if !self.reuse(at.path, &version)? {
            if !version.settle() {
                contents.stamp = None;
            }
            let file = at.folder.open(at.name, Open::Read).map_err(at.blame())?;
            // A file that was saved by rename just now is another one, with its own length.
            let opened = Stat::of(&file).map_err(at.blame())?;
            let size = self.read(at, &file, &opened)?;
            if Version::from(&Stat::of(&file).map_err(at.blame())?) != version
                || size != version.size
            {
                if as_read {
                    self.remark(at.path, Note::KEPT_CHANGING)?;
                    self.enter(at, &opened, Body::File(Contents { size, ..Contents::default() }))?;
                }
                return Ok(as_read);
            }
        }
        contents.link =
            (stat.links > 1).then(|| *self.links.entry(version).or_insert(link_id(at.path)));
        self.enter(at, stat, Body::File(contents)).map(|()| true)
    }

    /// Takes the extents from the parent snapshot, if the file is untouched and all are still stored.
    /// A parent that cannot be read only costs time.
    fn reuse(&mut self, path: &Path, version: &Version) -> Result<bool> {
        let Some(History { index, parent: Some(parent) }) = &mut self.history else {
            return Ok(false);
        };
        let earlier = |record: &Result<Record>| !matches!(record, Ok(Record::Entry(entry)) if order(entry.path(), path).is_ge());
        while parent.next_if(earlier).is_some() {}
        let untouched = |record: &Result<Record>| {
            matches!(record, Ok(Record::Entry(entry)) if entry.path() == path
                && (entry.size(), entry.modified) == (version.size, version.modified)
                && entry.contents().and_then(|c| c.stamp) == Some((version.inode.1, version.changed)))
        };
        if parent.next_if(untouched).is_none() {
            return Ok(false);
        }
        while let Some(record) = parent.next_if(|record| !matches!(record, Ok(Record::Entry(_)))) {
            if let Ok(Record::Extent(extent)) = record
                && let Some(name) = extent.name
                && let Some(place) = index.find(&name)?
            {
                self.feed.push(Step::Stored(extent.at(place)), 0)?;
            } else {
                self.feed.push(Step::Retract, 0)?;
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Feeds the file's bytes, up to its length in `stat`. Returns where they ended.
    fn read(&mut self, at: At, mut file: &File, stat: &Stat) -> Result<u64> {
        let size = stat.size;
        let mut offset = 0;
        while offset < size {
            let mut run = 0..size;
            if stat.is_sparse {
                run = next_data(file, offset..size).map_err(at.blame())?;
                file.seek(io::SeekFrom::Start(run.start)).map_err(at.blame())?;
            }
            let plain = (OWN_BLOB_LEN..=self.max_blob_len).contains(&size) && run == (0..size);
            // Naming the chunks of a file with hard links stores them once.
            let named = self.history.is_some() || stat.links > 1;
            let mut reader = file.take(run.end - run.start);
            self.chunker.restart();
            offset = run.start;
            while offset < run.end {
                let bytes = self.chunker.next(&mut reader).map_err(at.blame())?;
                let len = bytes.len();
                if len == 0 {
                    return Ok(offset);
                }
                let step =
                    if plain { Step::Plain(bytes) } else { Step::Chunk { offset, bytes, named } };
                self.feed.push(step, len)?;
                offset += len as u64;
            }
        }
        Ok(size)
    }
}

/// Whether a path became another kind of thing between the look at it and its opening.
fn is_swapped(error: &Error) -> bool {
    matches!(error, Error::File { cause, .. } if error::is_absent(cause))
}

/// From the file's first path, so that it is the same in every copy and every snapshot.
fn link_id(path: &Path) -> LinkId {
    let mut id = LinkId::default();
    let mut hasher = blake3::Hasher::new_derive_key("nines 1 archive hard link");
    hasher.update(&inner_bytes(path)).finalize_xof().fill(&mut id);
    id
}
