//! A scratch folder with a source tree, and stand-ins for the node.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::io::{self, Read};
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use nines_archive::*;
use nines_codec::{BlobId, BlobRef};

pub(crate) const MIB: usize = 1 << 20;

pub(crate) fn go_on(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// Whether to replace what is at a destination, and whether the archive is one's own snapshot.
pub(crate) type Flags = (bool, bool);
pub(crate) const KEEP: Flags = (false, false);
pub(crate) const FORCE: Flags = (true, false);

pub(crate) fn destination(path: &Path, kind: Kind, (force, own): Flags) -> Result<Destination> {
    let mut options = DestinationOptions::default();
    (options.force, options.own) = (force, own);
    Destination::new(path, kind, options)
}

pub(crate) fn extract(
    archive: &Archive,
    part: &str,
    to: &Path,
    flags: Flags,
    watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Extracted> {
    let destination = destination(to, archive.entry(part.as_ref())?.kind(), flags)?;
    archive.extract_to(part.as_ref(), &destination, watch)
}

/// Saves all at `path` in public.
pub(crate) fn publish(
    path: &Path,
    blobs: &mut MemoryBlobs,
    watch: impl FnMut(Progress) -> ControlFlow<()>,
) -> Result<Saved> {
    Ok(Saving::default().save(path, blobs, watch)?.0)
}

pub(crate) fn private(key: &Key) -> Saving<'_> {
    let mut saving = Saving::default();
    saving.key = Some(key);
    saving
}

pub(crate) fn key() -> Key {
    Key::from_bytes([9; 32])
}

pub(crate) fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub(crate) fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

#[derive(Default)]
pub(crate) struct Index(pub(crate) Mutex<HashMap<ChunkName, Place>>);

impl ChunkIndex for Index {
    fn find(&self, name: &ChunkName) -> io::Result<Option<Place>> {
        Ok(self.0.lock().unwrap().get(name).copied())
    }

    fn insert(&self, chunks: &[(ChunkName, Place)]) -> io::Result<()> {
        for (name, place) in chunks {
            self.0.lock().unwrap().entry(*name).or_insert(*place);
        }
        Ok(())
    }
}

/// A source that lists the lengths it was asked for, and fails once they pass a limit.
pub(crate) struct Metered<'a> {
    blobs: &'a MemoryBlobs,
    limit: u64,
    reads: Mutex<Vec<u64>>,
}

impl<'a> Metered<'a> {
    pub(crate) fn new(blobs: &'a MemoryBlobs, limit: u64) -> Self {
        Self { blobs, limit, reads: Mutex::default() }
    }

    /// The number of reads since the last call, and their bytes.
    pub(crate) fn take(&self) -> (usize, usize) {
        let reads = std::mem::take(&mut *self.reads.lock().unwrap());
        (reads.len(), reads.iter().sum::<u64>() as usize)
    }
}

impl Source for Metered<'_> {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        let mut reads = self.reads.lock().unwrap();
        reads.push(range.end - range.start);
        if reads.iter().sum::<u64>() > self.limit {
            return Err(io::ErrorKind::HostUnreachable.into());
        }
        self.blobs.read(blob, range)
    }
}

/// A source that has lost for good one stripe of a blob, or with `None` all of it.
pub(crate) struct Damaged<'a>(
    pub(crate) &'a MemoryBlobs,
    pub(crate) BlobRef,
    pub(crate) Option<u64>,
);

impl Source for Damaged<'_> {
    fn read(&self, blob: BlobRef, range: Range<u64>) -> io::Result<Box<dyn Read + Send>> {
        let stripe = |at| at / nines_codec::STRIPE_LEN as u64;
        let is_hit =
            self.2.is_none_or(|bad| (stripe(range.start)..=stripe(range.end - 1)).contains(&bad));
        if blob == self.1 && is_hit {
            Err(io::ErrorKind::Other.into())
        } else {
            self.0.read(blob, range)
        }
    }

    fn is_lost(&self, blob: BlobRef) -> bool {
        blob == self.1
    }
}

pub(crate) struct Fixture {
    scratch: tempfile::TempDir,
    pub(crate) source: PathBuf,
    pub(crate) out: PathBuf,
    pub(crate) blobs: MemoryBlobs,
    pub(crate) index: Index,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        let (source, out) = (top.join("source"), top.join("out"));
        fs::create_dir(&source).unwrap();
        Self { scratch, source, out, blobs: MemoryBlobs::default(), index: Index::default() }
    }

    pub(crate) fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.source.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    /// Thirty folders of a hundred small files, which make several pages.
    pub(crate) fn write_many(&self) {
        for i in 0..3000 {
            self.write(format!("d{}/f{i}", i / 100), noise(i, 500));
        }
    }

    pub(crate) fn save(&mut self, saving: Saving) -> Saved {
        saving.save(&self.source, &mut self.blobs, go_on).unwrap().0
    }

    pub(crate) fn publish(&mut self) -> Saved {
        self.save(Saving::default())
    }

    pub(crate) fn snapshot(&mut self, parent: Option<&Saved>) -> Result<Saved> {
        self.snapshot_watched(parent, go_on)
    }

    pub(crate) fn snapshot_watched(
        &mut self,
        parent: Option<&Saved>,
        watch: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Saved> {
        // The parent needs nothing but its metadata.
        let mut cache = MemoryBlobs::default();
        for (blob, role) in parent.iter().flat_map(|parent| &parent.blobs) {
            if let (Role::Metadata, Some(bytes)) = (role, self.blobs.0.get(blob)) {
                cache.insert(bytes.clone());
            }
        }
        let open = |parent: &Saved| Archive::open(&cache, parent.root, Some(&key())).unwrap();
        let parent = parent.map(|parent| open(parent).with_index(&self.index));
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let origin = &Origin { time, path: "/home/ada/work".into() };
        let key = key();
        let mut saving = private(&key);
        saving.snapshot = Some(Snapshot { origin, index: &self.index, parent: parent.as_ref() });
        Ok(saving.save(&self.source, &mut self.blobs, watch)?.0)
    }

    pub(crate) fn open(&self, saved: &Saved) -> Archive<'_> {
        let key = saved.summary.origin.as_ref().map(|_| key());
        Archive::open(&self.blobs, saved.root, key.as_ref()).unwrap().with_index(&self.index)
    }

    /// Extracts it over `out`, and describes the result.
    pub(crate) fn restore(&self, saved: &Saved) -> Tree {
        let done = extract(&self.open(saved), "", &self.out, (true, true), go_on).unwrap();
        assert_eq!((done.files, done.size), (saved.summary.files, saved.summary.size));
        assert_eq!((done.notes, self.leftovers()), (Notes::default(), 0));
        describe(&self.out)
    }

    /// How many things stand beside the source and the destination.
    pub(crate) fn leftovers(&self) -> usize {
        let names = fs::read_dir(self.scratch.path()).unwrap().map(|e| e.unwrap().file_name());
        names.filter(|name| name != "source" && name != "out").count()
    }
}

pub(crate) type Tree = BTreeMap<PathBuf, String>;

/// All that an archive keeps of each path under `top`.
pub(crate) fn describe(top: &Path) -> Tree {
    let (mut tree, mut pending) = (Tree::new(), vec![top.to_owned()]);
    while let Some(path) = pending.pop() {
        let meta = path.symlink_metadata().unwrap();
        let body = if meta.is_dir() {
            pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            String::new()
        } else if meta.is_symlink() {
            format!("{:?}", path.read_link().unwrap())
        } else {
            format!("{} x{}", BlobId::of(&fs::read(&path).unwrap()), meta.nlink())
        };
        let line = format!("{:o} {}.{} {body}", meta.mode(), meta.mtime(), meta.mtime_nsec());
        tree.insert(path.strip_prefix(top).unwrap().into(), line);
    }
    tree
}

pub(crate) fn paths(entries: Result<impl Iterator<Item = Result<Entry>>>) -> Vec<String> {
    entries.unwrap().map(|entry| entry.unwrap().path().display().to_string()).collect()
}

pub(crate) fn read(archive: &Archive, path: &str, range: Range<u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    archive.read(&archive.entry(Path::new(path)).unwrap(), range, &mut bytes).unwrap();
    bytes
}
