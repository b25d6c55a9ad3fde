//! The store: the fragments that this member keeps for others, within its quota.

mod arrival;
mod aside;
mod held;
pub(crate) mod shelf;
mod small;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Cursor};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrival::Partial;
pub(crate) use arrival::{Arrival, NoRoom};
use aside::Aside;
pub(crate) use aside::Why;
use held::Held;
use nines_codec::BlobId;
use parking_lot::Mutex;
use shelf::{Record, Standing};
use small::Shelves;

use super::clock::Clock;
use super::db::{self, Db, Flush};
use super::fragment::{Reader, Shape};
use super::ledger::Ledger;
use crate::error::{Context, Result};
use crate::home::{Home, durable};
use crate::proto::wire;
use crate::runtime::{Instant, Signal};

/// Bytes of the disk that the store leaves free, so that the node itself can go on working.
pub(crate) const DISK_RESERVE: u64 = 16 << 20;
/// Fragments that are listed without letting go of the lock.
const PAGE_LEN: usize = 1024;

/// A handle on the store. Calls that touch a file block.
#[derive(Clone)]
pub(crate) struct Store {
    folder: Arc<PathBuf>,
    db: Db,
    clock: Clock,
    state: Arc<Mutex<State>>,
    /// Held while a stored file changes, so that an append and a truncation never cross.
    editing: Arc<Mutex<()>>,
    changed: Signal,
}

#[derive(Default)]
struct State {
    fragments: BTreeMap<BlobId, Held>,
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
    shelves: Shelves,
}

impl Store {
    /// Opens the store. A file that the database does not account for, to the byte, is read again.
    pub(crate) fn open(home: &Home, db: Db, ledger: &Ledger, changed: Signal) -> Result<Self> {
        let indexed: Vec<Shape> =
            db.read(|db| db::decoded(db, "SELECT shape FROM fragments", []))?;
        let mut indexed: BTreeMap<_, _> =
            indexed.into_iter().map(|shape| (shape.blob.id, shape)).collect();
        let folder = Arc::new(home.join("store"));
        let (clock, (state, editing)) = (ledger.clock.clone(), Default::default());
        let store = Self { folder, db, clock, state, editing, changed };
        store.open_shelves(ledger)?;
        for (blob, path) in store.own_files(&store.folder)? {
            let len = path.metadata().on("read", &path)?.len();
            match indexed.remove(&blob).filter(|shape| shape.len() == len && ledger.is_wanted(blob))
            {
                Some(shape) => drop(store.state.lock().put(blob, Some(Held::new(&shape, None)))),
                None => store.adopt(blob, ledger)?,
            }
        }
        store.open_aside(&mut indexed, ledger)?;
        indexed.into_keys().for_each(|blob| store.index(blob, None));
        Ok(store)
    }

    /// Lists the fragments in a folder. One that is on a shelf too has outlived its deletion, and goes.
    fn own_files(&self, folder: &Path) -> Result<Vec<(BlobId, PathBuf)>> {
        let mut files = durable::list::<BlobId>(folder)?;
        let is_shelved = |blob| self.state.lock().find(blob).is_some_and(|it| it.0.place.is_some());
        let mut stale = files.extract_if(.., |(blob, _)| is_shelved(*blob));
        stale.try_for_each(|(_, path)| durable::remove(&path))?;
        drop(stale);
        Ok(files)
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
            self.state.lock().put(blob, Some(Held::new(&shape, None)));
        }
        self.narrow(blob, whole_rows)?;
        if unwanted { self.set_aside(blob, Why::Withdrawn) } else { Ok(()) }
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.folder.join(blob.to_string())
    }

    /// The same for a fragment that may be aside.
    fn path_as(&self, blob: BlobId, standing: Standing) -> PathBuf {
        let aside = |(why, _)| self.aside_folder(why).join(blob.to_string());
        standing.map_or_else(|| self.path(blob), aside)
    }

    fn held(&self, blob: BlobId) -> Option<Held> {
        self.state.lock().fragments.get(&blob).copied()
    }

    pub(crate) fn shape(&self, blob: BlobId) -> Option<Shape> {
        self.held(blob).map(|held| held.shape(blob))
    }

    pub(crate) fn width(&self, blob: BlobId) -> usize {
        self.held(blob).map_or(0, |held| held.width.into())
    }

    /// Every fragment's blob, width and bytes, in order. They are read some at a time.
    pub(crate) fn all(&self) -> impl Iterator<Item = (BlobId, u8, u64)> {
        let page = |after: Bound<BlobId>| {
            let state = self.state.lock();
            let later = state.fragments.range((after, Bound::Unbounded)).take(PAGE_LEN);
            Vec::from_iter(later.map(|(&blob, held)| (blob, held.width, held.len())))
        };
        let next = move |last: &Vec<(BlobId, _, _)>| {
            Some(page(Bound::Excluded(last.get(PAGE_LEN - 1)?.0)))
        };
        std::iter::successors(Some(page(Bound::Unbounded)), next).flatten()
    }

    pub(crate) fn count(&self) -> usize {
        self.state.lock().fragments.len()
    }

    /// Bytes in all fragments, and what others' cards take.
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
        let any = self.state.lock().fragments.first_key_value().map(|(&blob, it)| (blob, it.place));
        match any
            .map(|(blob, place)| place.map_or_else(|| self.edit(blob), |it| it.edit(&self.folder)))
        {
            Some(Err(error)) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => Err(error),
            _ => Ok(()),
        }
    }

    /// A fragment, even one that is aside. It is open only for reading, so a read-only disk serves.
    pub(crate) fn file(&self, blob: BlobId) -> Option<(Shape, io::Result<Reader>)> {
        loop {
            let (held, standing) = self.state.lock().find(blob)?;
            let reader = match held.place {
                Some(place) => {
                    place.read(&self.folder, held.len()).map(|it| Box::new(Cursor::new(it)) as _)
                }
                None => File::open(self.path_as(blob, standing)).map(|it| Box::new(it) as _),
            };
            // It may have moved before it was opened.
            if reader.is_ok() || self.state.lock().find(blob) == Some((held, standing)) {
                return Some((held.shape(blob), reader));
            }
        }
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
        let (blob, found) = (shape.blob.id, self.state.lock().find(shape.blob.id));
        let Some((held, standing)) = found.filter(|(held, _)| held.shape(blob) == *shape) else {
            return Ok(());
        };
        if let Some(place) = held.place {
            let replace =
                |it: Vec<u8>| place.replace(&self.folder, Record { standing, fragment: &it });
            let mended = self.rewritten((place, held.len()), write).and_then(replace);
            return mended.on("mend", &place.shelf.path(&self.folder));
        }
        let path = self.path_as(blob, standing);
        let file = File::options().write(true).open(&path);
        file.and_then(|file| write(&file).and_then(|()| file.sync_data())).on("mend", &path)
    }

    /// Keeps at most `width` rows of a blob. With 0 the fragment goes.
    pub(crate) fn narrow(&self, blob: BlobId, width: usize) -> Result<()> {
        let _editing = self.editing.lock();
        let (path, old) = (self.path(blob), self.held(blob));
        let held = old.filter(|_| width > 0);
        let held = held.map(|held| Held { width: width.min(held.width.into()) as u8, ..held });
        let (len, place) = (held.map_or(0, |held| held.len()), old.and_then(|old| old.place));
        match (place, held) {
            (Some(place), _) => self.shorten(place, len)?,
            (None, Some(_)) => {
                self.edit(blob).and_then(|it| it.set_len(len)).on("shorten", &path)?
            }
            (None, None) => durable::remove(&path)?,
        }
        self.record(blob, held);
        place.map_or(Ok(()), |place| self.tidy(place.shelf))
    }

    fn record(&self, blob: BlobId, held: Option<Held>) {
        let old = self.state.lock().put(blob, held);
        self.changed.notify();
        if held.or(old).is_none_or(|it| it.place.is_none()) {
            self.index(blob, held.map(|held| held.shape(blob)).as_ref());
        }
    }

    /// The index only saves reading each fragment's own file at the next start, so a full disk may leave it behind.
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
    fn put(&mut self, blob: BlobId, held: Option<Held>) -> Option<Held> {
        let old = match held {
            Some(held) => self.fragments.insert(blob, held),
            None => self.fragments.remove(&blob),
        };
        self.used += held.map_or(0, |held| held.len());
        self.used -= old.map_or(0, |old| old.len());
        self.shelves.count(held, old);
        old
    }

    /// Puts a fragment among those that are claimed, or those that are aside.
    fn put_as(&mut self, blob: BlobId, held: Held, standing: Standing) {
        match standing {
            Some((why, since)) => drop(self.put_aside(blob, Some(Aside { why, since, held }))),
            None => drop(self.put(blob, Some(held))),
        }
    }

    /// A blob's fragment, whether it is claimed or set aside.
    fn find(&self, blob: BlobId) -> Option<(Held, Standing)> {
        let aside = || self.aside.get(&blob).map(|it| (it.held, Some((it.why, it.since))));
        self.fragments.get(&blob).map(|&held| (held, None)).or_else(aside)
    }
}
