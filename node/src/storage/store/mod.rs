//! The store: the fragments that this member keeps for others, within its quota.

mod aside;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use aside::Aside;
pub(crate) use aside::Why;
use nines_codec::{BlobId, Point, Tree};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::db::{self, Db, Flush};
use super::fragment::{self, Shape};
use super::ledger::Ledger;
use crate::error::{Context, Result};
use crate::home::{Home, durable};
use crate::proto::contract::Contract;
use crate::proto::segment::Segment;
use crate::proto::wire;
use crate::runtime::{Instant, Signal};

/// Bytes of the disk that the store leaves free, so that the node itself can go on working.
pub(crate) const DISK_RESERVE: u64 = 16 << 20;
/// How long half a push waits for its sender to come back.
const PAUSE_LIMIT: Duration = Duration::from_secs(3600);
/// Such halves kept at a time. Each holds a file open.
const MAX_PAUSED: usize = 64;

/// A handle on the store. Calls that touch a file block.
#[derive(Clone)]
pub(crate) struct Store {
    folder: Arc<PathBuf>,
    db: Db,
    state: Arc<Mutex<State>>,
    /// Held while a stored file changes, so that an append and a truncation never cross.
    editing: Arc<Mutex<()>>,
    changed: Signal,
}

#[derive(Default)]
struct State {
    fragments: BTreeMap<BlobId, Shape>,
    used: u64,
    /// The part of `used` that is others' cards.
    cards: u64,
    /// Blobs with rows on their way in, and the bytes set aside for them.
    arriving: BTreeSet<BlobId>,
    reserved: u64,
    /// Pushes that were cut off. They hold no reservation, and go first when room is short.
    paused: BTreeMap<BlobId, (Partial, Instant)>,
    /// These are no part of `used`.
    aside: BTreeMap<BlobId, Aside>,
    aside_bytes: u64,
}

/// Why rows cannot come in now.
pub(crate) enum NoRoom {
    /// Other rows of this blob are on their way.
    Busy,
    /// The quota is this many bytes short.
    Short(u64),
}

/// Room set aside for rows of one blob. Dropped before [`Arrival::commit`], it keeps what has come
/// for the push to resume.
pub(crate) struct Arrival {
    store: Store,
    contract: Contract,
    reserved: u64,
    quota: u64,
    shape: Shape,
    partial: Option<Partial>,
}

struct Partial {
    file: NamedTempFile,
    shape: Shape,
    next_stripe: u64,
}

impl Store {
    /// Opens the store. A file that the database does not account for, to the byte, is read again.
    pub(crate) fn open(home: &Home, db: Db, ledger: &Ledger, changed: Signal) -> Result<Self> {
        let indexed: Vec<Shape> =
            db.read(|db| db::decoded(db, "SELECT shape FROM fragments", []))?;
        let mut indexed: BTreeMap<_, _> =
            indexed.into_iter().map(|shape| (shape.blob.id, shape)).collect();
        let folder = Arc::new(home.join("store"));
        let store = Self { folder, db, state: Arc::default(), editing: Arc::default(), changed };
        for (blob, path) in durable::list::<BlobId>(&store.folder)? {
            let len = path.metadata().on("read", &path)?.len();
            match indexed.remove(&blob).filter(|shape| shape.len() == len && ledger.is_wanted(blob))
            {
                Some(shape) => store.state.lock().put(blob, Some(shape)),
                None => store.adopt(blob, ledger)?,
            }
        }
        store.open_aside(&mut indexed, ledger)?;
        indexed.into_keys().for_each(|blob| store.record(blob, None));
        Ok(store)
    }

    /// Takes a fragment's word for what it is, and keeps the rows that are whole.
    fn adopt(&self, blob: BlobId, ledger: &Ledger) -> Result<()> {
        // A file that cannot be opened just now is not thereby damaged.
        let file = File::open(self.path(blob)).on("open", &self.path(blob))?;
        let (mut whole_rows, mut unwanted) = (0, false);
        if let Some((shape, contract)) =
            Shape::inspect(&file).ok().filter(|(shape, _)| shape.blob.id == blob)
        {
            unwanted = ledger.record(&[contract], Flush::Later).is_ok() && !ledger.is_wanted(blob);
            whole_rows = shape.points.len();
            self.state.lock().put(blob, Some(shape));
        }
        self.narrow(blob, whole_rows)?;
        if unwanted { self.set_aside(blob, Why::Withdrawn) } else { Ok(()) }
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.folder.join(blob.to_string())
    }

    pub(crate) fn shape(&self, blob: BlobId) -> Option<Shape> {
        self.state.lock().fragments.get(&blob).cloned()
    }

    /// A fragment's shape and file, whether it is claimed or set aside.
    fn find(&self, blob: BlobId) -> Option<(Shape, PathBuf)> {
        let state = self.state.lock();
        let aside = || state.aside.get(&blob).map(|it| (&it.shape, self.aside_folder(it.why)));
        let claimed = state.fragments.get(&blob).map(|shape| (shape, self.folder.to_path_buf()));
        claimed.or_else(aside).map(|(shape, folder)| (shape.clone(), folder.join(blob.to_string())))
    }

    pub(crate) fn width(&self, blob: BlobId) -> usize {
        self.state.lock().fragments.get(&blob).map_or(0, |shape| shape.points.len())
    }

    /// Every fragment's blob and width.
    pub(crate) fn widths(&self) -> Vec<(BlobId, usize)> {
        self.state
            .lock()
            .fragments
            .iter()
            .map(|(&blob, shape)| (blob, shape.points.len()))
            .collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.state.lock().fragments.len()
    }

    /// Bytes in all fragment files, and what others' cards take.
    pub(crate) fn used(&self) -> u64 {
        self.state.lock().used
    }

    /// Takes room for cards, if there is any. Rows matter more, so cards get at most half the quota.
    pub(crate) fn charge_cards(&self, bytes: u64, quota: u64) -> bool {
        let mut state = self.state.lock();
        let fits = state.used + state.reserved + bytes <= quota && state.cards + bytes <= quota / 2;
        if fits {
            (state.used, state.cards) = (state.used + bytes, state.cards + bytes);
            self.changed.notify();
        }
        fits
    }

    pub(crate) fn refund_cards(&self, bytes: u64) {
        let mut state = self.state.lock();
        (state.used, state.cards) = (state.used - bytes, state.cards - bytes);
        self.changed.notify();
    }

    pub(crate) fn free_disk(&self) -> Result<u64> {
        Ok(durable::free_space(&self.folder)?.saturating_sub(self.state.lock().reserved))
    }

    /// Fails while the disk is read-only, or the folder is closed to this user. It writes nothing.
    pub(crate) fn check_writable(&self) -> io::Result<()> {
        nines_platform::file::check_writable(&self.folder)?;
        // After an error, ext4 may refuse writes while it still shows as mounted for them.
        let any = self.state.lock().fragments.keys().next().copied();
        match any.map(|blob| self.edit(blob)) {
            Some(Err(error)) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => Err(error),
            _ => Ok(()),
        }
    }

    /// A fragment, even one that is aside. It is open only for reading, so a read-only disk serves.
    pub(crate) fn file(&self, blob: BlobId) -> Option<(Shape, io::Result<File>)> {
        self.find(blob).map(|(shape, path)| (shape, File::open(path)))
    }

    fn edit(&self, blob: BlobId) -> io::Result<File> {
        File::options().write(true).open(self.path(blob))
    }

    /// Writes over damaged parts of a fragment, unless its shape has changed meanwhile.
    pub(crate) fn mend(
        &self,
        shape: &Shape,
        write: impl FnOnce(&File) -> io::Result<()>,
    ) -> Result<()> {
        let _editing = self.editing.lock();
        let Some((_, path)) = self.find(shape.blob.id).filter(|(found, _)| found == shape) else {
            return Ok(());
        };
        let file = File::options().write(true).open(&path);
        file.and_then(|file| write(&file).and_then(|()| file.sync_data())).on("mend", &path)
    }

    /// Sets room aside for new rows. A push of the same rows that was cut off resumes.
    pub(crate) fn reserve(
        &self,
        contract: &Contract,
        points: Vec<Point>,
        quota: u64,
    ) -> Result<Arrival, NoRoom> {
        let blob = contract.blob;
        let mut state = self.state.lock();
        if state.arriving.contains(&blob.id) {
            return Err(NoRoom::Busy);
        }
        let partial = state.paused.remove(&blob.id).map(|(partial, _)| partial);
        let partial = partial.filter(|partial| partial.shape.points == points);
        let shape = partial
            .as_ref()
            .map_or_else(|| Shape::new(contract, points), |partial| partial.shape.clone());
        let reserved = match state.fragments.contains_key(&blob.id) {
            true => shape.points.len() as u64 * fragment::row_size(blob.size),
            false => shape.len(),
        };
        let needed = state.used + state.reserved + reserved;
        if needed + state.paused.values().map(|(partial, _)| partial.shape.len()).sum::<u64>()
            > quota
        {
            state.paused.clear();
        }
        if needed > quota {
            return Err(NoRoom::Short(needed - quota));
        }
        state.arriving.insert(blob.id);
        state.reserved += reserved;
        let (store, contract) = (self.clone(), contract.clone());
        Ok(Arrival { store, contract, reserved, quota, shape, partial })
    }

    /// Drops the halves of pushes whose senders did not come back.
    pub(crate) fn clear_stale(&self) {
        self.state.lock().paused.retain(|_, (_, since)| since.elapsed() < PAUSE_LIMIT);
    }

    /// Keeps at most `width` rows of a blob. With 0 the fragment goes.
    pub(crate) fn narrow(&self, blob: BlobId, width: usize) -> Result<()> {
        let _editing = self.editing.lock();
        let path = self.path(blob);
        let shape = self.shape(blob).filter(|_| width > 0).map(|mut shape| {
            shape.points.truncate(width);
            shape
        });
        match &shape {
            Some(shape) => {
                self.edit(blob).and_then(|file| file.set_len(shape.len())).on("shorten", &path)?
            }
            None => durable::remove(&path)?,
        }
        self.record(blob, shape);
        Ok(())
    }

    fn record(&self, blob: BlobId, shape: Option<Shape>) {
        self.state.lock().put(blob, shape.clone());
        self.changed.notify();
        self.index(blob, shape.as_ref());
    }

    /// The index only saves reading the files at the next start, so a full disk may leave it behind.
    fn index(&self, blob: BlobId, shape: Option<&Shape>) {
        let _ = self.db.write(Flush::Later, |db| match shape.map(wire::encode) {
            Some(row) => db
                .prepare_cached("REPLACE INTO fragments VALUES (?, ?)")?
                .execute((blob.as_bytes(), row)),
            None => db
                .prepare_cached("DELETE FROM fragments WHERE blob = ?")?
                .execute([blob.as_bytes()]),
        });
    }
}

impl State {
    fn put(&mut self, blob: BlobId, shape: Option<Shape>) {
        self.used += shape.as_ref().map_or(0, Shape::len);
        let old = match shape {
            Some(shape) => self.fragments.insert(blob, shape),
            None => self.fragments.remove(&blob),
        };
        self.used -= old.as_ref().map_or(0, Shape::len);
    }
}

impl Arrival {
    pub(crate) fn next_stripe(&self) -> u64 {
        self.partial.as_ref().map_or(0, |partial| partial.next_stripe)
    }

    /// Starts the file, unless the push resumes.
    pub(crate) fn begin(&mut self, tree: &Tree) -> Result<()> {
        self.store.make_way(self.quota)?;
        if self.partial.is_none() {
            let file = durable::temporary(&self.store.folder)?;
            Shape::write_header(file.as_file(), &self.contract)
                .and_then(|()| self.shape.write_frame(file.as_file(), tree))
                .on("write in", &self.store.folder)?;
            self.partial = Some(Partial { file, shape: self.shape.clone(), next_stripe: 0 });
        }
        Ok(())
    }

    /// Writes the next segment's runs. After a failure nothing is kept, since the disk may be full.
    pub(crate) fn write(&mut self, segment: &Segment, runs: &[u8]) -> Result<()> {
        let mut partial = self.partial.take().expect("begin comes first");
        self.shape
            .write_runs(partial.file.as_file(), segment, runs)
            .on("write in", &self.store.folder)?;
        partial.next_stripe = segment.stripes.end;
        self.partial = Some(partial);
        Ok(())
    }

    /// Makes the rows durable, as a new fragment or at the end of the one that is there.
    pub(crate) fn commit(mut self) -> Result<Shape> {
        let Partial { file, shape: new, .. } = self.partial.take().expect("begin comes first");
        let (store, blob) = (&self.store, new.blob.id);
        let path = store.path(blob);
        if store.width(blob) == 0 {
            durable::commit(file, &path)?;
            store.record(blob, Some(new.clone()));
            return store.discard(blob).map(|()| new);
        }
        let _editing = store.editing.lock();
        let mut shape =
            store.shape(blob).ok_or(io::ErrorKind::NotFound.into()).on("widen", &path)?;
        let mut old = store.edit(blob).on("open", &path)?;
        let appended = append(file.as_file(), &new, &mut old, shape.len());
        if appended.is_err() {
            let _ = old.set_len(shape.len());
        }
        appended.on("widen", &path)?;
        shape.points.extend(new.points);
        store.record(blob, Some(shape.clone()));
        Ok(shape)
    }
}

fn append(mut from: &File, rows: &Shape, to: &mut File, at: u64) -> io::Result<()> {
    from.seek(SeekFrom::Start(rows.row_start(0)))?;
    to.seek(SeekFrom::Start(at))?;
    io::copy(&mut from.take(rows.len() - rows.row_start(0)), to)?;
    to.sync_data()
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let mut state = self.store.state.lock();
        let blob = self.shape.blob.id;
        state.arriving.remove(&blob);
        state.reserved -= self.reserved;
        if let Some(partial) = self.partial.take().filter(|partial| partial.next_stripe > 0)
            && state.paused.len() < MAX_PAUSED
        {
            state.paused.insert(blob, (partial, Instant::now()));
        }
    }
}
