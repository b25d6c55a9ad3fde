//! The drive: one tree of all that this member may read. `docs/drive.md` says what it promises.
//!
//! A path leads through `sections`, the drive's own folders, into one of the `archives` or of the
//! `shared` folders. An open `file` is read through the `cache`.

mod archives;
mod cache;
mod file;
mod names;
mod sections;
mod shared;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nines_codec::{BlobId, BlobRef};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::subject::Resolver;
use crate::api::drive::{Failure, Kind, Listing, Result, Stat};
use crate::catalog::Item;
use crate::fetch::priority::FetchPriority;
use crate::fetch::reader::Blobs;
use crate::home::Home;
use crate::proto::folder::{FolderId, Share};
use crate::proto::wire;
use crate::runtime::{self, Bridge, Instant, Signal, Worker};
use crate::storage::db::Db;
use cache::{Cache, CachedBlobs};
use file::Contents;
pub(crate) use file::{OpenFile, Upload};
use sections::{Section, Target};

/// Threads that may wait for members. The node needs others to decode what they wait for.
const MAX_JOBS: usize = 32;
/// How long the cache, an archive and a shared folder stay in memory unused.
const IDLE_LIFE: Duration = Duration::from_secs(30);
/// The same for a list, which remembers what has been out of reach since.
const LIST_LIFE: Duration = Duration::from_secs(3600);
/// Archives that are open, besides those of open files.
const MAX_ARCHIVES: usize = 16;
/// Background work gives way for this long after a read.
const RIGHT_OF_WAY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Drive {
    pub(crate) home: Home,
    pub(crate) db: Db,
    pub(crate) resolver: Resolver,
    pub(crate) priority: FetchPriority,
    pub(crate) state: Arc<State>,
}

pub(crate) struct State {
    cache: Cache,
    sections: Slots<Section, sections::Listed>,
    archives: Slots<BlobId, Option<Arc<archives::OpenArchive>>>,
    folders: Slots<FolderId, Option<shared::OpenFolder>>,
    open: Arc<Semaphore>,
    jobs: Arc<Semaphore>,
    bridge: Bridge,
    /// In milliseconds since 1970. It is the time of the folders that have no other.
    started: u64,
    last_read: Mutex<Instant>,
    /// Fires at the first request after a rest.
    woken: Signal,
}

/// Things that are made when first wanted, each behind a lock of its own.
struct Slots<K, V> {
    /// Each with its last use.
    all: Mutex<BTreeMap<K, (Slot<V>, Instant)>>,
    most: usize,
}

type Slot<V> = Arc<tokio::sync::Mutex<V>>;

/// Where a path leads. The paths in it are from the top of the archive or the folder.
enum Place {
    Section(Section),
    Blob(BlobRef, Stat),
    Archive(Arc<Item>, Vec<u8>),
    Shared(Arc<Share>, Vec<u8>),
}

fn tag(of: &impl serde::Serialize) -> u128 {
    let hash = blake3::hash(&wire::encode(of));
    u128::from_le_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}

fn not_a_file() -> Failure {
    Failure::Refused("that is not a file".into())
}

impl<K: Ord + Clone, V: Default> Slots<K, V> {
    fn new(most: usize) -> Self {
        Self { all: Mutex::default(), most }
    }

    fn get(&self, key: &K) -> Slot<V> {
        let mut all = self.all.lock();
        let slot = all.remove(key).map(|(slot, _)| slot).unwrap_or_default();
        if all.len() >= self.most {
            let oldest = all.iter().min_by_key(|(_, (_, used))| *used).map(|(key, _)| key.clone());
            oldest.map(|key| all.remove(&key));
        }
        all.insert(key.clone(), (slot.clone(), Instant::now()));
        slot
    }

    /// Drops those that have not been used for `life`. Says whether any is left.
    fn expire(&self, life: Duration) -> bool {
        let mut all = self.all.lock();
        all.retain(|_, (slot, used)| used.elapsed() < life || Arc::strong_count(slot) > 1);
        !all.is_empty()
    }
}

impl State {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self {
            cache: Cache::default(),
            sections: Slots::new(10_000),
            archives: Slots::new(MAX_ARCHIVES),
            folders: Slots::new(MAX_ARCHIVES),
            open: Semaphore::new(file::MAX_OPEN).into(),
            jobs: Semaphore::new(MAX_JOBS).into(),
            bridge: Bridge::current(),
            started: runtime::unix_millis(),
            last_read: Instant::now().into(),
            woken: Signal::default(),
        })
    }

    fn note_use(&self) {
        if std::mem::replace(&mut *self.last_read.lock(), Instant::now()).elapsed() > RIGHT_OF_WAY {
            self.woken.notify();
        }
    }
}

impl Drive {
    pub(crate) async fn stat(&self, path: &[u8]) -> Result<Stat> {
        match self.find(path, false).await? {
            (_, Some(stat)) | (Place::Blob(_, stat), _) => Ok(stat),
            (Place::Section(_), None) => Ok(sections::folder(self.state.started)),
            (Place::Archive(item, path), None) => self.archive_stat(&item, path).await,
            (Place::Shared(share, path), None) => self.shared_stat(&share, &path).await,
        }
    }

    pub(crate) async fn list(&self, path: &[u8]) -> Result<Listing> {
        if self.stat(path).await?.kind != Kind::Folder {
            return Err(Failure::NoFolder);
        }
        match self.place(path).await? {
            Place::Section(section) => Ok(self
                .rows(&section)
                .await?
                .iter()
                .map(|(name, row)| (name.clone(), row.stat.clone()))
                .collect()),
            Place::Blob(..) => Err(Failure::NoFolder),
            Place::Archive(item, path) => self.archive_list(&item, path).await,
            Place::Shared(share, path) => self.shared_list(&share, &path).await,
        }
    }

    pub(crate) async fn open(&self, path: &[u8]) -> Result<(Stat, OpenFile)> {
        let (stat, contents) = match self.place(path).await? {
            Place::Section(_) => return Err(not_a_file()),
            Place::Blob(blob, stat) => (stat, Contents::Blob(blob, self.blobs().into())),
            Place::Archive(item, path) => self.archive_file(&item, path).await?,
            Place::Shared(share, path) => self.shared_file(&share, &path).await?,
        };
        if stat.kind != Kind::File {
            return Err(not_a_file());
        }
        OpenFile::new(self, &stat, contents).map(|file| (stat, file))
    }

    pub(crate) fn upload(&self) -> Upload {
        Upload::new(self.home.path().into())
    }

    async fn place(&self, path: &[u8]) -> Result<Place> {
        Ok(self.find(path, true).await?.0)
    }

    /// Follows a path through the sections. If it ends at one of their rows, that has its stat,
    /// and the place is right only if the caller `enters` it.
    async fn find(&self, path: &[u8], enters: bool) -> Result<(Place, Option<Stat>)> {
        self.state.note_use();
        let names =
            Vec::from_iter(path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()));
        if names.iter().any(|name| matches!(*name, b"." | b"..") || name.contains(&0)) {
            return Err(Failure::Missing);
        }
        let (mut section, mut stat) = (Section::Top, None);
        for (depth, name) in names.iter().enumerate() {
            let row = self.rows(&section).await?.get(*name).cloned().ok_or(Failure::Missing)?;
            let rest = names[depth + 1..].join(&b'/');
            stat = rest.is_empty().then(|| row.stat.clone());
            match row.target {
                Target::Section(inner) => section = inner,
                Target::Blob(blob) if rest.is_empty() => {
                    return Ok((Place::Blob(blob, row.stat), stat));
                }
                Target::Blob(_) => return Err(Failure::Missing),
                Target::Snapshot(item)
                    if (enters || !rest.is_empty()) && self.is_of_one_file(&item).await? =>
                {
                    section = Section::Snapshot(item.root.id);
                }
                Target::Archive(item) | Target::Snapshot(item) => {
                    return Ok((Place::Archive(item, rest), stat));
                }
                Target::Shared(share) => return Ok((Place::Shared(share, rest), stat)),
            }
        }
        Ok((Place::Section(section), stat))
    }

    async fn is_of_one_file(&self, snapshot: &Arc<Item>) -> Result<bool> {
        Ok(snapshot.about.files <= 1
            && self.archive_stat(snapshot, Vec::new()).await?.kind != Kind::Folder)
    }

    fn blobs(&self) -> CachedBlobs {
        let State { cache, bridge, .. } = &*self.state;
        CachedBlobs {
            cache: cache.clone(),
            blobs: Blobs::new(&self.resolver.fetcher),
            bridge: bridge.clone(),
        }
    }

    /// Does work that may wait for members.
    async fn job<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.state.jobs.clone().acquire_owned().await;
        runtime::job(move || (work(), turn).0).await
    }

    /// Has background work give way to readers, and frees the memory once they have gone.
    pub(crate) async fn run(self, worker: Worker) {
        let (state, mut woken) = (self.state.clone(), self.state.woken.subscribe());
        loop {
            worker.idle();
            woken.notified().await;
            worker.doing("serving the drive");
            let reader = state.clone();
            let _claim = self
                .priority
                .claim_unless(move || reader.last_read.lock().elapsed() > RIGHT_OF_WAY);
            loop {
                runtime::sleep(IDLE_LIFE / 2).await;
                let is_idle = state.last_read.lock().elapsed() > IDLE_LIFE;
                state.sections.expire(LIST_LIFE);
                if !(state.archives.expire(IDLE_LIFE) | state.folders.expire(IDLE_LIFE)) && is_idle
                {
                    break state.cache.clear();
                }
            }
        }
    }
}
