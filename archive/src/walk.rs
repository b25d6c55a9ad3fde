//! Reads a tree in the manifest's order, and turns it into steps for the packer.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter::Peekable;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, SeekFrom, Stat};
use rustix::io::Errno;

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
            inode: folder::inode(stat),
            size: stat.st_size as _,
            modified: Timestamp::modified(stat),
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
    fn of(folder: BorrowedFd, path: &Path) -> Self {
        let mut id = blake3::Hasher::new();
        id.update(&[folder::is_mount(folder).into()]);
        id.update(&fs::fstatvfs(folder).map_or(0, |disk| disk.f_fsid).to_le_bytes());
        #[cfg(target_os = "linux")]
        id.update(&fs::fstatfs(folder).map_or(0, |disk| disk.f_type as u32).to_le_bytes());
        let id = u32::from_le_bytes(std::array::from_fn(|i| id.finalize().as_bytes()[i]));
        Self { path: path.into(), id }
    }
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
        })?;
        let unused: Vec<_> = self.exclude.iter().flat_map(Matcher::unused).collect();
        unused.into_iter().try_for_each(|pattern| {
            self.remark(top.path, &format!("nothing in it matches the pattern {pattern:?}"))
        })
    }

    /// [`Error::File`] means that this one path could not be read. Other errors end the walk.
    fn visit(&mut self, at: At) -> Result<()> {
        for attempts_left in (0..ATTEMPTS).rev() {
            let stat = fs::statat(at.folder, at.name, AtFlags::SYMLINK_NOFOLLOW);
            let stat = stat.map_err(at.blame())?;
            let is_folder = folder::is_folder(&stat);
            if self.excludes(at.path, is_folder) {
                return Ok(());
            }
            let saved = match folder::file_type(&stat) {
                FileType::Directory => self.folder(at, &stat).map(|()| true),
                FileType::Symlink => self.symlink(at, &stat).map(|()| true),
                FileType::RegularFile => self.file(at, &stat, attempts_left == 0),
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
        let mode: u32 = stat.st_mode as _;
        let (mut mode, path) = (mode & 0o7777, below(self.source, at.path));
        let (is_link, mut attributes) = (matches!(body, Body::Symlink(_)), Attributes::default());
        let has_all = is_link || self.keeps_attributes && attributes.read(&path);
        if !has_all && self.keeps_attributes {
            self.remark(at.path, "saved without some of its extended attributes")?;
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
            modified: Timestamp::modified(stat),
            owner: self.history.is_some().then_some((stat.st_uid, stat.st_gid)),
            body,
            attributes,
        };
        self.feed.push(Step::Entry(entry), 0)
    }

    fn symlink(&mut self, at: At, stat: &Stat) -> Result<()> {
        let target = fs::readlinkat(at.folder, at.name, Vec::new()).map_err(at.blame())?;
        self.enter(at, stat, Body::Symlink(OsStr::from_bytes(target.as_bytes()).into()))
    }

    fn folder(&mut self, at: At, stat: &Stat) -> Result<()> {
        if self.protected.contains(&folder::inode(stat)) {
            return self.remark(at.path, "left out, as this node's own home");
        }
        if folder::is_staging(at.name) {
            return self.remark(at.path, "left out, as what an unfinished fetch or restore left");
        }
        let folder = at.open(OFlags::DIRECTORY).map_err(at.blame())?;
        if !at.path.as_os_str().is_empty() && folder::is_drive(folder.as_fd()) {
            return self.remark(at.path, "left out, as what `nines mount` shows");
        }
        let names = sorted_names(folder.as_fd()).map_err(at.blame())?;
        if at.path.as_os_str().is_empty() || folder::is_mount(folder.as_fd()) {
            self.disks.push(Disk::of(folder.as_fd(), at.path));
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
            let at = At { folder: folder.as_fd(), name: name.as_os_str(), path: &path };
            let Err(error) = self.visit(at) else { continue };
            let Error::File { cause, .. } = error else { return Err(error) };
            self.feed.push(Step::Retract, 0)?;
            match cause.kind() {
                io::ErrorKind::NotFound if self.excludes(&path, false) => {}
                io::ErrorKind::NotFound => self.remark(&path, "gone before it could be read")?,
                _ => self.fail(&path, cause)?,
            }
        }
        Ok(())
    }

    /// Returns false if the file changed meanwhile, unless it is to be saved `as_read`.
    fn file(&mut self, at: At, stat: &Stat, as_read: bool) -> Result<bool> {
        let version = Version::from(stat);
        let mut contents = Contents { size: version.size, ..Contents::default() };
        contents.stamp = self.history.is_some().then_some((version.inode.1, version.changed));
        if !self.reuse(at.path, &version)? {
            if !version.settle() {
                contents.stamp = None;
            }
            let file = at.open(OFlags::empty()).map_err(at.blame())?;
            // A file that was saved by rename just now is another one, with its own length.
            let opened = fs::fstat(&file).map_err(at.blame())?;
            let size = self.read(at, &file, &opened)?;
            if Version::from(&fs::fstat(&file).map_err(at.blame())?) != version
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
            (stat.st_nlink > 1).then(|| *self.links.entry(version).or_insert(link_id(at.path)));
        self.enter(at, stat, Body::File(contents)).map(|()| true)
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

    /// Feeds the file's bytes, up to its length in `stat`. Returns where they ended.
    fn read(&mut self, at: At, mut file: &File, stat: &Stat) -> Result<u64> {
        let size = stat.st_size as u64;
        let maybe_sparse = (stat.st_blocks as u64) < size / 512;
        let mut offset = 0;
        while offset < size {
            let mut run = 0..size;
            if maybe_sparse {
                run = next_data(file, offset..size).map_err(at.blame())?;
                file.seek(io::SeekFrom::Start(run.start)).map_err(at.blame())?;
            }
            let plain = (OWN_BLOB_LEN..=self.max_blob_len).contains(&size) && run == (0..size);
            // Naming the chunks of a file with hard links stores them once.
            let named = self.history.is_some() || stat.st_nlink > 1;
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
    let Error::File { cause, .. } = error else { return false };
    let causes = [Errno::NOTDIR, Errno::ISDIR, Errno::LOOP, Errno::INVAL, Errno::NOENT];
    Errno::from_io_error(cause).is_some_and(|cause| causes.contains(&cause))
}

/// The first run of data in `range`. It is empty, and at the end, if only a hole is left.
pub(crate) fn next_data(file: &File, range: Range<u64>) -> io::Result<Range<u64>> {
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
