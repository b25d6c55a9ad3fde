//! Keeps the fragments of small blobs on shelves, so that their cost follows bytes and not count.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Cursor, Write};
use std::num::NonZeroU32;
use std::sync::Arc;

use nines_codec::{BlobId, Layout};

use super::shelf::{HEAD_LEN, Place, Record, Shelf};
use super::{Held, Store, Why};
use crate::error::{Context, Error, Result};
use crate::home::durable;
use crate::proto::contract::Contract;
use crate::runtime;
use crate::storage::db::Flush;
use crate::storage::fragment::Shape;
use crate::storage::ledger::Ledger;

/// Bytes in the largest blob that counts as small. It has one stripe at most, and no tree.
pub(super) const SMALL: u64 = 16 << 10;
const _: () = assert!(Layout::new(SMALL).tree_len() == 0);
/// A shelf of this many bytes gets no more records.
const FULL: u64 = 1 << 20;
/// Dead bytes that a shelf may have in any case. Beyond them it is cleared once a third is dead.
const SLACK: u64 = 32 << 10;
/// Pushes whose rows go in one write.
const MAX_BATCH: usize = 256;

#[derive(Default)]
pub(super) struct Shelves {
    usage: BTreeMap<Shelf, Usage>,
    /// The highest number so far, so that an old place never leads to a new record.
    last: Option<Shelf>,
    /// The one that gets new records. It is never one whose end a crash or a failure may have torn.
    open: Option<Shelf>,
    waiting: BTreeMap<BlobId, Arc<Rows>>,
}

/// The bytes of a shelf.
#[derive(Clone, Copy, Default)]
struct Usage {
    all: u64,
    live: u64,
}

/// New rows of a small blob, on their way to a shelf.
pub(super) struct Rows {
    pub(super) contract: Contract,
    pub(super) shape: Shape,
    pub(super) runs: Vec<u8>,
}

impl Shelves {
    /// Counts the record of a `new` fragment as live, and that of an `old` one as dead.
    pub(super) fn count(&mut self, new: Option<Held>, old: Option<Held>) {
        let record = |held: Held| Some((held.place?, held.len()));
        if let Some((place, len)) = new.and_then(record) {
            let usage = self.usage.entry(place.shelf).or_default();
            usage.live += HEAD_LEN as u64 + len;
            usage.all = usage.all.max(place.end(len));
        }
        if let Some((place, len)) = old.and_then(record) {
            self.usage.entry(place.shelf).and_modify(|it| it.live -= HEAD_LEN as u64 + len);
        }
    }

    fn usage(&self, shelf: Shelf) -> Usage {
        self.usage.get(&shelf).copied().unwrap_or_default()
    }

    fn next(&mut self) -> Shelf {
        let first = || NonZeroU32::MIN.saturating_add(runtime::random::<u32>() / 2);
        *self.last.insert(Shelf(self.last.map_or_else(first, |it| it.0.saturating_add(1))))
    }
}

impl Store {
    /// Reads the shelves, the oldest first. A disk that is full or read-only does not stop it.
    pub(super) fn open_shelves(&self, ledger: &Ledger) -> Result<()> {
        let mut shelves = durable::list::<Shelf>(&self.folder)?;
        shelves.sort();
        if let Some((last, path)) = shelves.last() {
            self.state.lock().shelves.last = Some(*last);
            // A node that was killed may have left records that have not reached the disk.
            let _ = File::options().write(true).open(path).and_then(|file| file.sync_data());
        }
        for (shelf, _) in shelves {
            let (bytes, mut contracts) = match shelf.read(&self.folder) {
                Err(error @ Error::NewerHome(_)) => return Err(error),
                Err(error) => {
                    tracing::warn!("{error}; its fragments are left out");
                    continue;
                }
                Ok(bytes) => (bytes, Vec::new()),
            };
            let usage = Usage { all: bytes.len() as u64, live: 0 };
            self.state.lock().shelves.usage.insert(shelf, usage);
            for (place, record) in shelf.records(&bytes) {
                if let Some(dead) = self.take_up(place, record, ledger, &mut contracts) {
                    let _ = dead.mark(&self.folder, 0, None);
                }
            }
            if ledger.record(&contracts, Flush::Later).is_ok() {
                for contract in contracts.iter().filter(|it| !ledger.is_wanted(it.blob.id)) {
                    let _ = self.set_aside(contract.blob.id, Why::Withdrawn);
                }
            }
        }
        let read = Vec::from_iter(self.state.lock().shelves.usage.keys().copied());
        let _ = read.into_iter().try_for_each(|shelf| self.tidy(shelf));
        Ok(())
    }

    /// Takes a record's word for what it is, and adds its contract to those `unknown` if the ledger
    /// has none. Of two records of a blob the later stands, if it is sound. Gives the one that is dead.
    fn take_up(
        &self,
        place: Place,
        Record { standing, fragment }: Record,
        ledger: &Ledger,
        unknown: &mut Vec<Contract>,
    ) -> Option<Place> {
        let found = Shape::peek(Cursor::new(fragment)).ok().filter(|it| !it.0.points.is_empty());
        let Some((shape, signed)) = found else { return Some(place) };
        let (blob, is_sound) = (shape.blob.id, shape.is_all_of(fragment));
        if standing.is_none() && !ledger.is_wanted(blob) {
            let Ok(contract) = signed.try_into() else { return Some(place) };
            unknown.push(contract);
        }
        let mut state = self.state.lock();
        let earlier = state.find(blob).map(|(held, _)| held);
        if earlier.is_some() && !is_sound {
            return Some(place);
        }
        let standing = standing.or_else(|| (!is_sound).then(|| (Why::Damaged, self.clock.now())));
        state.put(blob, None);
        state.put_aside(blob, None);
        state.put_as(blob, Held::new(&shape, Some(place)), standing);
        earlier?.place
    }

    /// Makes new rows durable, in one write with those of all other pushes that are ready.
    pub(super) fn shelve(&self, rows: Rows) -> Result<()> {
        let blob = rows.shape.blob.id;
        self.state.lock().shelves.waiting.insert(blob, rows.into());
        let _editing = self.editing.lock();
        let mut state = self.state.lock();
        let Some(own) = state.shelves.waiting.remove(&blob) else { return Ok(()) };
        // If the write fails, each of the others tries for itself, and so gets an error of its own.
        let others = Vec::from_iter(state.shelves.waiting.values().take(MAX_BATCH - 1).cloned());
        drop(state);
        let mut batch = vec![self.assemble(&own).on("widen a fragment in", &self.folder)?];
        batch.extend(others.iter().filter_map(|rows| self.assemble(rows).ok()));
        let records = batch.iter().map(|(_, fragment)| Record { standing: None, fragment });
        let places = self.append(&Vec::from_iter(records))?;

        let (mut state, mut replaced) = (self.state.lock(), Vec::new());
        for ((shape, _), place) in batch.iter().zip(places) {
            state.shelves.waiting.remove(&shape.blob.id);
            let old = state.put(shape.blob.id, Some(Held::new(shape, Some(place))));
            replaced.extend(old.and_then(|old| old.place));
        }
        drop(state);
        self.changed.notify();
        // A record that stays is outranked by the later one.
        let _ = replaced.into_iter().try_for_each(|place| self.free(place));
        Ok(())
    }

    /// The fragment that new rows make, with those that are here already.
    fn assemble(&self, Rows { contract, shape: new, runs }: &Rows) -> io::Result<(Shape, Vec<u8>)> {
        let Some(held) = self.held(new.blob.id) else {
            return Ok((new.clone(), [Shape::header(contract), new.rows(runs)].concat()));
        };
        let mut shape = held.shape(new.blob.id);
        let place = held.place.filter(|_| shape.blob == new.blob).ok_or(io::ErrorKind::NotFound)?;
        let old = place.read(&self.folder, shape.len())?;
        shape.points.extend(&new.points);
        Ok((shape, [old, new.rows(runs)].concat()))
    }

    /// Appends to the open shelf, or else to a new one. The caller holds `editing`.
    fn append(&self, records: &[Record]) -> Result<Vec<Place>> {
        let shelves = || parking_lot::MutexGuard::map(self.state.lock(), |it| &mut it.shelves);
        let open = shelves().open.take();
        let is_fit = |&(shelf, end): &(Shelf, u64)| {
            end < FULL && shelf.path(&self.folder).metadata().is_ok_and(|file| file.len() == end)
        };
        let open = open.map(|shelf| (shelf, shelves().usage(shelf).all)).filter(is_fit);
        let (shelf, end) = open.unwrap_or_else(|| (shelves().next(), 0));
        let places = shelf.append(&self.folder, end, records)?;
        shelves().open = Some(shelf);
        Ok(places)
    }

    /// Deletes a record that no fragment has any more. The caller holds `editing`.
    pub(super) fn free(&self, place: Place) -> Result<()> {
        self.shorten(place, 0).and_then(|()| self.tidy(place.shelf))
    }

    /// Leaves a claimed record `len` bytes. With 0 it is deleted, as it is if its shelf has gone.
    pub(super) fn shorten(&self, place: Place, len: u64) -> Result<()> {
        match place.mark(&self.folder, len, None) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && len == 0 => Ok(()),
            marked => marked.on("write", &place.shelf.path(&self.folder)),
        }
    }

    /// Deletes a shelf with nothing on it. If much of it is dead, its records first move on.
    pub(super) fn tidy(&self, shelf: Shelf) -> Result<()> {
        let Usage { all, live } = self.state.lock().shelves.usage(shelf);
        if live > 0 && all - live > SLACK.max(live / 2) {
            // Without room for that, the dead bytes stay until the next record goes.
            let _ = self.clear(shelf);
        }
        let mut state = self.state.lock();
        if state.shelves.usage(shelf).live > 0 {
            return Ok(());
        }
        state.shelves.usage.remove(&shelf);
        state.shelves.open.take_if(|open| *open == shelf);
        drop(state);
        durable::remove(&shelf.path(&self.folder))
    }

    /// Moves the live records of a shelf to a later one. One that has rotted stays until it is mended.
    fn clear(&self, shelf: Shelf) -> Result<()> {
        let (bytes, mut moving, mut records) = (shelf.read(&self.folder)?, Vec::new(), Vec::new());
        for (place, Record { fragment, .. }) in shelf.records(&bytes) {
            let Ok((Shape { blob, .. }, _)) = Shape::peek(Cursor::new(fragment)) else { continue };
            if let Some((held, standing)) = self.state.lock().find(blob.id)
                && held.place == Some(place)
                && let Some(fragment) = fragment.get(..held.len() as usize)
            {
                moving.push((blob.id, held, place));
                records.push(Record { standing, fragment });
            }
        }
        if records.is_empty() {
            return Ok(());
        }
        self.state.lock().shelves.open.take_if(|open| *open == shelf);
        let places = self.append(&records)?;
        let mut state = self.state.lock();
        for ((&(blob, held, _), record), place) in moving.iter().zip(records).zip(places) {
            state.put_as(blob, Held { place: Some(place), ..held }, record.standing);
        }
        let stays = state.shelves.usage(shelf).live > 0;
        drop(state);
        let mut old = moving.iter().filter(|_| stays).map(|&(.., place)| place);
        old.try_for_each(|place| place.mark(&self.folder, 0, None)).on("write in", &self.folder)
    }

    /// The bytes of a record, once `write` has changed them as it would a file.
    pub(super) fn rewritten(
        &self,
        (place, len): (Place, u64),
        write: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let mut copy = durable::temporary(&self.folder)?;
        copy.write_all(&place.read(&self.folder, len)?)?;
        write(copy.as_file())?;
        copy.as_file().set_len(len)?;
        fs::read(&copy)
    }
}
