//! The hoard: the blobs that this member keeps whole, each a plain file named by its hash.

use std::collections::{BTreeMap, VecDeque};
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nines_codec::{BlobId, BlobRef, Hasher, Layout, STRIPE_LEN, Tree};
use nines_platform::file::{self, FileExt};
use nines_platform::{ANYWHERE, Stat};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::sparse;
use crate::error::{Context, Error, Result};
use crate::home::{Home, durable};
use crate::proto::segment::Segment;
use crate::runtime::buffer::Buffer;
use crate::runtime::{Signal, write_behind};

/// Blobs kept open, so that serving one does not check its tree for every request.
const OPEN_BLOBS: usize = 8;
/// Bytes read at a time: whole leaves of the tree, and few enough to stay in the cache.
const READ_LEN: usize = 1 << 20;

/// Why a blob is here. Each has its own folder, and a later one outranks an earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Keep {
    /// A copy for this node's own reading, which nobody counts on.
    Cached,
    /// Here until holders have it.
    Staged,
    /// Here for good.
    Hoarded,
}

impl Keep {
    const ALL: [Self; 3] = [Self::Cached, Self::Staged, Self::Hoarded];

    fn folder(self) -> &'static str {
        ["cache", "staged", "hoard"][self as usize]
    }
}

/// A handle on the hoard. Calls that touch a file block.
#[derive(Clone)]
pub(crate) struct Hoard {
    home: Home,
    copies: Arc<Mutex<BTreeMap<BlobId, Copy>>>,
    open: Arc<Mutex<VecDeque<Arc<Whole>>>>,
    changed: Signal,
}

#[derive(Clone, Copy)]
pub(crate) struct Copy {
    pub(crate) size: u64,
    pub(crate) keep: Keep,
    /// The file is a symlink to the user's own.
    pub(crate) in_place: bool,
    /// It is cached when it leaves staging.
    is_to_cache: bool,
}

/// An open blob.
pub(crate) struct Whole {
    file: File,
    pub(crate) tree: Arc<Tree>,
}

/// A blob being written, hashed as it goes.
pub(crate) struct Draft {
    file: NamedTempFile,
    hasher: Hasher,
    len: u64,
}

impl Hoard {
    pub(crate) fn open(home: &Home, changed: Signal) -> Result<Self> {
        let hoard =
            Self { home: home.clone(), copies: Arc::default(), open: Arc::default(), changed };
        for keep in Keep::ALL {
            for (blob, path) in durable::list::<BlobId>(&home.join(keep.folder()))? {
                // A power cut may have torn a staged blob, which a later snapshot must not rely on.
                let is_torn = || {
                    File::open(&path)
                        .and_then(|file| hash(&file, |_| Ok(())))
                        .is_ok_and(|tree| tree.blob().id != blob)
                };
                let Some(file) =
                    path.metadata().ok().filter(|_| keep != Keep::Staged || !is_torn())
                else {
                    durable::remove(&path)?;
                    continue;
                };
                let copy = Copy {
                    size: file.len(),
                    keep,
                    in_place: path.is_symlink(),
                    is_to_cache: false,
                };
                if let Some(outranked) = hoard.copies.lock().insert(blob, copy) {
                    durable::remove(&hoard.path(blob, outranked.keep))?;
                }
            }
        }
        for (blob, path) in durable::list::<BlobId>(&home.join("trees"))? {
            if hoard.copy(blob).is_none() {
                durable::remove(&path)?;
            }
        }
        Ok(hoard)
    }

    fn path(&self, blob: BlobId, keep: Keep) -> PathBuf {
        self.home.join(keep.folder()).join(blob.to_string())
    }

    fn tree_path(&self, blob: BlobId) -> PathBuf {
        self.home.join("trees").join(blob.to_string())
    }

    pub(crate) fn copy(&self, blob: BlobId) -> Option<Copy> {
        self.copies.lock().get(&blob).copied()
    }

    pub(crate) fn copies(&self) -> Vec<(BlobId, Copy)> {
        self.copies.lock().iter().map(|(&blob, &copy)| (blob, copy)).collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.copies.lock().is_empty()
    }

    /// Whether other members may count on this copy.
    pub(crate) fn claims(&self, blob: BlobId) -> bool {
        self.copy(blob).is_some_and(|copy| copy.keep > Keep::Cached)
    }

    pub(crate) fn draft(&self) -> Result<Draft> {
        Ok(Draft {
            file: durable::temporary(&self.home.join(Keep::Hoarded.folder()))?,
            hasher: Hasher::new(),
            len: 0,
        })
    }

    /// A draft with the bytes of `source`, which shares its blocks where the file system can.
    pub(crate) fn draft_of(
        &self,
        source: &File,
        progress: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<Draft> {
        let mut draft = self.draft()?;
        if file::share_blocks(draft.file.as_file(), source) {
            return copy_to(draft.file.as_file(), &mut draft.hasher, progress).map(|()| draft);
        }
        copy_to(source, &mut draft, progress).map(|()| draft)
    }

    /// Makes a draft a blob, durable if it is hoarded. For a staged one see [`Hoard::flush_staged`]. `named` hears
    /// the id first, while no clean-up can yet see the blob.
    pub(crate) fn commit(
        &self,
        draft: Draft,
        keep: Keep,
        named: impl FnOnce(BlobId),
    ) -> Result<BlobRef> {
        let tree = draft.hasher.finish().on("hash", draft.file.path())?;
        named(tree.blob().id);
        let can_wait = keep != Keep::Hoarded && self.copy(tree.blob().id).is_none();
        self.insert(&tree, keep, false, |path| match can_wait {
            true => file::persist(draft.file, path).on("create", path),
            false => durable::commit(draft.file, path),
        })
    }

    /// As [`Hoard::commit`], for bytes in memory.
    pub(crate) fn keep(
        &self,
        bytes: &[u8],
        keep: Keep,
        named: impl FnOnce(BlobId),
    ) -> Result<BlobRef> {
        let mut draft = self.draft()?;
        draft.write_all(bytes).on("write in", self.home.path())?;
        self.commit(draft, keep, named)
    }

    /// Stages a small blob that this node will read again.
    pub(crate) fn stage(&self, bytes: &[u8], named: impl FnOnce(BlobId)) -> Result<BlobRef> {
        self.keep(bytes, Keep::Staged, named).inspect(|blob| self.cache_when_placed(blob.id))
    }

    /// Makes durable those of `blobs` that are still staged.
    pub(crate) fn flush_staged(&self, blobs: &[BlobRef]) -> Result<()> {
        let mut last = None;
        for blob in blobs
            .iter()
            .filter(|blob| self.copy(blob.id).is_some_and(|copy| copy.keep != Keep::Hoarded))
        {
            let path = self.path(blob.id, Keep::Staged);
            match File::options().write(true).open(&path).and_then(|file| file.sync_data()) {
                // Holders have it by now.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                synced => last = Some(synced.on("write", &path).map(|()| path)?),
            }
        }
        last.map_or(Ok(()), |path| durable::sync_folder_of(&path))
    }

    /// Hoards the user's own file by a symlink, unless there is a real copy already.
    pub(crate) fn link(&self, original: &Path, tree: &Tree) -> Result<BlobRef> {
        if self
            .copy(tree.blob().id)
            .is_some_and(|copy| copy.keep == Keep::Hoarded && !copy.in_place)
        {
            return Ok(tree.blob());
        }
        self.insert(tree, Keep::Hoarded, true, |path| {
            durable::remove(path)?;
            file::symlink(original, path).on("create", path)?;
            durable::sync_folder_of(path)
        })
    }

    fn insert(
        &self,
        tree: &Tree,
        keep: Keep,
        in_place: bool,
        place: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<BlobRef> {
        let blob = tree.blob();
        let old = self.copy(blob.id).map(|copy| copy.keep);
        let keep = keep.max(old.unwrap_or(keep));
        self.save_tree(tree)?;
        place(&self.path(blob.id, keep))?;
        self.note(blob.id, Some(Copy { size: blob.size, keep, in_place, is_to_cache: false }));
        old.filter(|&old| old != keep)
            .map_or(Ok(()), |old| durable::remove(&self.path(blob.id, old)))?;
        Ok(blob)
    }

    /// A tree is checked when it is read and can be hashed again, so it needs no fsync.
    fn save_tree(&self, tree: &Tree) -> Result<()> {
        if Layout::new(tree.blob().size).stripes() <= 1 {
            return Ok(());
        }
        let path = self.tree_path(tree.blob().id);
        let mut file = BufWriter::new(File::create(&path).on("create", &path)?);
        tree.write_to(&mut file).and_then(|()| file.flush()).on("write", &path)
    }

    fn note(&self, blob: BlobId, copy: Option<Copy>) {
        match copy {
            Some(copy) => self.copies.lock().insert(blob, copy),
            None => self.copies.lock().remove(&blob),
        };
        self.open.lock().retain(|whole| whole.tree.blob().id != blob);
        self.changed.notify();
    }

    /// Keeps a blob for another reason from now on.
    pub(crate) fn move_to(&self, blob: BlobId, keep: Keep) -> Result<()> {
        let Some(copy) = self.copy(blob) else { return Ok(()) };
        let path = self.path(blob, keep);
        file::rename(&self.path(blob, copy.keep), &path).on("create", &path)?;
        self.note(blob, Some(Copy { keep, ..copy }));
        Ok(())
    }

    /// Has a staged blob cached once it is placed, because this node will read it again.
    pub(crate) fn cache_when_placed(&self, blob: BlobId) {
        self.copies.lock().entry(blob).and_modify(|copy| copy.is_to_cache = true);
    }

    /// Lets go of a staged blob that holders now have.
    pub(crate) fn unstage(&self, blob: BlobId) -> Result<()> {
        match self.copy(blob).filter(|copy| copy.keep == Keep::Staged) {
            Some(copy) if copy.is_to_cache => self.move_to(blob, Keep::Cached),
            Some(_) => self.remove(blob),
            None => Ok(()),
        }
    }

    pub(crate) fn staged_bytes(&self) -> u64 {
        self.copies
            .lock()
            .values()
            .filter(|copy| copy.keep == Keep::Staged)
            .map(|copy| copy.size)
            .sum()
    }

    pub(crate) fn remove(&self, blob: BlobId) -> Result<()> {
        let Some(copy) = self.copy(blob) else { return Ok(()) };
        self.note(blob, None);
        durable::remove(&self.path(blob, copy.keep))?;
        durable::remove(&self.tree_path(blob))
    }

    /// Opens a blob. `None` means that it is not here, or is not what its name says.
    pub(crate) fn whole(&self, id: BlobId) -> Option<Arc<Whole>> {
        if let Some(whole) = self.open.lock().iter().find(|whole| whole.tree.blob().id == id) {
            return Some(whole.clone());
        }
        let copy = self.copy(id)?;
        let blob = BlobRef { id, size: copy.size };
        let file = File::open(self.path(id, copy.keep)).ok()?;
        let saved = File::open(self.tree_path(id))
            .ok()
            .and_then(|tree| Tree::read_from(blob, BufReader::new(tree)).ok());
        let tree = saved.or_else(|| {
            let tree = hash(&file, |_| Ok(())).ok().filter(|tree| tree.blob() == blob)?;
            let _ = self.save_tree(&tree);
            Some(tree)
        })?;
        let whole = Arc::new(Whole { file, tree: Arc::new(tree) });
        let mut open = self.open.lock();
        open.truncate(OPEN_BLOBS - 1);
        open.push_front(whole.clone());
        Some(whole)
    }

    /// Some checked bytes of a blob that is here, up to its end.
    pub(crate) fn bytes(&self, blob: BlobId, range: Range<u64>) -> Option<Vec<u8>> {
        let (whole, mut bytes) = (self.whole(blob)?, Vec::new());
        let stripes = range.start / STRIPE_LEN as u64..range.end.div_ceil(STRIPE_LEN as u64);
        for segment in Segment::cover(whole.tree.blob().size, stripes) {
            let (data, held) = (whole.read(&segment).ok()?, segment.bytes());
            let within = |at: u64| (at.clamp(held.start, held.end) - held.start) as usize;
            bytes.extend_from_slice(&data[within(range.start)..within(range.end)]);
        }
        Some(bytes)
    }

    /// Closes the open blobs, so that files deleted behind our back are noticed.
    pub(crate) fn close_all(&self) {
        self.open.lock().clear();
    }

    /// Stops claiming a file hoarded in place if its owner has since edited, moved or deleted it.
    pub(crate) fn check_in_place(&self, blob: BlobId) -> Result<()> {
        let path = self.path(blob, Keep::Hoarded);
        let (Ok(link), Ok(original)) = (ANYWHERE.stat(&path), fs::read_link(&path)) else {
            return Ok(());
        };
        if Stat::at(&path).is_ok_and(|file| file.changed < link.changed) {
            return Ok(());
        }
        match File::open(&path).and_then(|file| hash(&file, |_| Ok(()))) {
            Ok(tree) if tree.blob().id == blob => self.link(&original, &tree).map(drop),
            // A real copy may have taken the link's place during the hashing.
            _ if !path.is_symlink() => Ok(()),
            _ => self.remove(blob),
        }
    }
}

impl Whole {
    /// A segment's padded bytes, checked against the tree.
    pub(crate) fn read(&self, segment: &Segment) -> Result<Buffer> {
        let mut data = Buffer::new(segment.padded_len());
        data[segment.len()..].fill(0);
        let read = self.file.read_exact_at(&mut data[..segment.len()], segment.bytes().start);
        let sound = read.is_ok()
            && segment
                .parts()
                .all(|part| self.tree.verify(part.stripe, &data[part.data]).unwrap_or(false));
        sound.then_some(data).ok_or(Error::Rotten(self.tree.blob().id))
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        sparse::append(self.file.as_file(), self.len, bytes)?;
        let written = self.len..self.len + bytes.len() as u64;
        self.len = written.end;
        // Only large blobs, since a staged pack is mostly gone before it need reach the disk.
        if let Some(stretch) = write_behind::completed(written).filter(|stretch| stretch.start > 0)
        {
            write_behind::start(self.file.as_file(), stretch);
        }
        self.hasher.write_all(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn hash(file: &File, progress: impl FnMut(u64) -> io::Result<()>) -> io::Result<Tree> {
    let mut hasher = Hasher::new();
    copy_to(file, &mut hasher, progress)?;
    hasher.finish()
}

/// Writes a file to `sink`, and tells `progress` how far it is. What is added to the file meanwhile
/// is left out, since a busy one might never end.
fn copy_to(
    file: &File,
    sink: &mut impl Write,
    mut progress: impl FnMut(u64) -> io::Result<()>,
) -> io::Result<()> {
    let size = file.metadata()?.len();
    let mut buffer = vec![0; READ_LEN.min(size as usize + 4096)];
    let mut offset = 0;
    loop {
        let len = file.read_at(&mut buffer, offset)?;
        // The system's own files say that they are empty, and are read to their end.
        if len == 0 || (1..=offset).contains(&size) {
            return Ok(());
        }
        sink.write_all(&buffer[..len])?;
        offset += len as u64;
        progress(offset)?;
    }
}
