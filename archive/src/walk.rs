//! Reads a tree in the manifest's order, and turns it into steps for the packer.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter::Peekable;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, AtFlags, Dir, FileType, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;

use crate::chunker::Chunker;
use crate::exclude::Exclude;
use crate::manifest::{self, Body, Contents, LinkId, MAX_DEPTH, MAX_PATH_LEN, Record};
use crate::pack::Step;
use crate::pipeline::Feed;
use crate::read::Records;
use crate::{ChunkIndex, Entry, Error, Note, Result, Timestamp};

/// Bytes from which a public file is a blob of its own: half a pack, so blobs stay few.
const OWN_BLOB_LEN: u64 = 8 << 20;
/// Times that a changing file is read before it is given up.
const ATTEMPTS: usize = 3;
/// Two changes this close can get the same time: twice the slowest kernel's tick.
const TICK: Duration = Duration::from_millis(20);
/// The same on a file system that keeps whole seconds, of which FAT's are the coarsest.
const COARSE_TICK: Duration = Duration::from_secs(2);

/// What tells one state of a file from another. The change time cannot be set back.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Version {
    pub(crate) inode: (u64, u64),
    size: u64,
    modified: Timestamp,
    changed: Timestamp,
}

impl From<&Stat> for Version {
    fn from(stat: &Stat) -> Self {
        Self {
            inode: (stat.st_dev as _, stat.st_ino as _),
            size: stat.st_size as _,
            modified: Timestamp { seconds: stat.st_mtime as _, nanos: stat.st_mtime_nsec as _ },
            changed: Timestamp { seconds: stat.st_ctime as _, nanos: stat.st_ctime_nsec as _ },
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
    pub(crate) exclude: Exclude,
    /// The devices and inodes of the folders to leave out.
    pub(crate) protected: Vec<(u64, u64)>,
    pub(crate) public: bool,
    pub(crate) chunker: Chunker,
    pub(crate) history: Option<History<'a>>,
    pub(crate) links: HashMap<Version, LinkId>,
}

/// A name in an open folder, so that swapping a folder for a symlink cannot lead the walk astray.
#[derive(Clone, Copy)]
struct At<'a> {
    folder: BorrowedFd<'a>,
    name: &'a OsStr,
    /// The path in the archive.
    path: &'a Path,
}

impl At<'_> {
    fn open(&self, flags: OFlags) -> io::Result<File> {
        // Without NONBLOCK, a pipe that has just taken the file's place would hang the walk.
        let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(fs::openat(self.folder, self.name, flags, Mode::empty())?.into())
    }

    fn blame<E: Into<io::Error>>(&self) -> impl Fn(E) -> Error {
        Error::at(self.path)
    }
}

impl Walk<'_> {
    pub(crate) fn run(&mut self) -> Result<()> {
        let top = At { folder: fs::CWD, name: self.source.as_os_str(), path: Path::new("") };
        self.visit(top).map_err(|error| match error {
            Error::File { cause, .. } => Error::File { path: self.source.into(), cause },
            other => other,
        })
    }

    /// [`Error::File`] means that this one path could not be read. Other errors end the walk.
    fn visit(&mut self, at: At) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let stat = fs::statat(at.folder, at.name, AtFlags::SYMLINK_NOFOLLOW);
            let stat = stat.map_err(at.blame())?;
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => return self.folder(at, &stat),
                FileType::Symlink => return self.symlink(at, &stat),
                FileType::RegularFile if self.file(at, &stat)? => return Ok(()),
                FileType::RegularFile => self.feed.push(Step::Retract, 0)?,
                _ => return self.note(at.path, "skipped a socket, pipe or device".into(), false),
            }
        }
        Err(at.blame()(io::Error::other("it kept changing while it was read")))
    }

    fn note(&mut self, path: &Path, reason: String, failed: bool) -> Result<()> {
        self.feed.push(Step::Note(Note { path: self.source.join(path), reason, failed }), 0)
    }

    fn enter(&mut self, at: At, stat: &Stat, body: Body) -> Result<()> {
        let mode: u32 = stat.st_mode as _;
        let entry = Entry {
            path: at.path.into(),
            mode: mode & 0o7777,
            modified: Version::from(stat).modified,
            owner: self.history.is_some().then_some((stat.st_uid, stat.st_gid)),
            body,
        };
        self.feed.push(Step::Entry(entry), 0)
    }

    fn symlink(&mut self, at: At, stat: &Stat) -> Result<()> {
        let target = fs::readlinkat(at.folder, at.name, Vec::new()).map_err(at.blame())?;
        self.enter(at, stat, Body::Symlink(OsStr::from_bytes(target.as_bytes()).into()))
    }

    fn folder(&mut self, at: At, stat: &Stat) -> Result<()> {
        if self.protected.contains(&Version::from(stat).inode) {
            return self.note(at.path, "left out this node's own home".into(), false);
        }
        let folder = at.open(OFlags::DIRECTORY).map_err(at.blame())?;
        let names = sorted_names(folder.as_fd()).map_err(at.blame())?;
        self.enter(at, stat, Body::Folder)?;
        for name in names {
            let path = at.path.join(&name);
            if self.exclude.matches(&path) {
                continue;
            }
            if !manifest::is_path(&path) {
                let reason = format!("the path is over {MAX_PATH_LEN} bytes or {MAX_DEPTH} names");
                self.note(&path, reason, true)?;
                continue;
            }
            match self.visit(At { folder: folder.as_fd(), name: name.as_os_str(), path: &path }) {
                Err(Error::File { cause, .. }) => {
                    self.feed.push(Step::Retract, 0)?;
                    self.note(&path, cause.to_string(), true)?;
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Returns false if the file changed meanwhile.
    fn file(&mut self, at: At, stat: &Stat) -> Result<bool> {
        let version = Version::from(stat);
        let mut stamp = self.history.is_some().then_some((version.inode.1, version.changed));
        if !self.reuse(at.path, &version)? {
            if !version.settle() {
                stamp = None;
            }
            let file = at.open(OFlags::empty()).map_err(at.blame())?;
            let whole = self.read(at, &file, stat)?;
            if Version::from(&fs::fstat(&file).map_err(at.blame())?) != version || !whole {
                return Ok(false);
            }
        }
        let link =
            (stat.st_nlink > 1).then(|| *self.links.entry(version).or_insert(link_id(at.path)));
        self.enter(at, stat, Body::File(Contents { size: version.size, blob: None, link, stamp }))?;
        Ok(true)
    }

    /// Takes the extents from the parent snapshot, if the file is untouched and all are still stored.
    /// A parent that cannot be read only costs time.
    fn reuse(&mut self, path: &Path, version: &Version) -> Result<bool> {
        let Some(History { index, parent: Some(parent) }) = &mut self.history else {
            return Ok(false);
        };
        let earlier = |record: &Result<Record>| !matches!(record, Ok(Record::Entry(entry)) if entry.path() >= path);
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

    /// Feeds the file's bytes. Returns false if they ended early.
    fn read(&mut self, at: At, mut file: &File, stat: &Stat) -> Result<bool> {
        let size = stat.st_size as u64;
        let maybe_sparse = (stat.st_blocks as u64) < size / 512;
        let mut offset = 0;
        while offset < size {
            let mut run = 0..size;
            if maybe_sparse {
                run = next_data(file, offset..size).map_err(at.blame())?;
                file.seek(io::SeekFrom::Start(run.start)).map_err(at.blame())?;
            }
            let plain = self.public && size >= OWN_BLOB_LEN && run == (0..size);
            // Naming the chunks of a file with hard links stores them once.
            let named = self.history.is_some() || stat.st_nlink > 1;
            let mut reader = file.take(run.end - run.start);
            self.chunker.restart();
            offset = run.start;
            while offset < run.end {
                let bytes = self.chunker.next(&mut reader).map_err(at.blame())?;
                let len = bytes.len();
                if len == 0 {
                    return Ok(false);
                }
                let step =
                    if plain { Step::Plain(bytes) } else { Step::Chunk { offset, bytes, named } };
                self.feed.push(step, len)?;
                offset += len as u64;
            }
        }
        Ok(true)
    }
}

/// The first run of data in `range`. It is empty, and at the end, if only a hole is left.
fn next_data(file: &File, range: Range<u64>) -> io::Result<Range<u64>> {
    let run = fs::seek(file, SeekFrom::Data(range.start))
        .and_then(|start| Ok(start..fs::seek(file, SeekFrom::Hole(start))?.max(start + 1)));
    match run {
        Ok(run) => Ok(run.start.min(range.end)..run.end.min(range.end)),
        Err(Errno::NXIO) => Ok(range.end..range.end),
        Err(Errno::INVAL | Errno::NOTSUP) => Ok(range),
        Err(error) => Err(error.into()),
    }
}

/// From the file's first path, so that it is the same in every copy and every snapshot.
fn link_id(path: &Path) -> LinkId {
    let mut id = LinkId::default();
    let mut hasher = blake3::Hasher::new_derive_key("nines 1 archive hard link");
    hasher.update(path.as_os_str().as_bytes()).finalize_xof().fill(&mut id);
    id
}

pub(crate) fn sorted_names(folder: BorrowedFd) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(folder)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            names.push(PathBuf::from(OsStr::from_bytes(name)));
        }
    }
    names.sort_unstable_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    // A name that is replaced during the listing can show twice.
    names.dedup();
    Ok(names)
}
