//! Rows on their way into the store: room for them, their draft, and making them durable.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::time::Duration;

use nines_codec::{Point, Tree};
use tempfile::NamedTempFile;

use super::small::{Rows, SMALL};
use super::{Held, Store};
use crate::error::{Context, Result};
use crate::home::durable;
use crate::proto::contract::Contract;
use crate::proto::segment::Segment;
use crate::runtime::Instant;
use crate::storage::fragment::{self, Shape};

/// How long half a push waits for its sender to come back.
const PAUSE_LIMIT: Duration = Duration::from_secs(3600);
/// Such halves kept at a time. Each holds a file open.
const MAX_PAUSED: usize = 64;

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
    /// The runs of a small blob, which needs no file.
    small: Option<Vec<u8>>,
}

pub(super) struct Partial {
    file: NamedTempFile,
    shape: Shape,
    next_stripe: u64,
}

impl Store {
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
        let held = state.fragments.get(&blob.id);
        // A small fragment that release 1 has put in a file of its own widens there.
        let is_small = blob.size <= SMALL && held.is_none_or(|held| held.place.is_some());
        let small = (is_small && partial.is_none()).then(Vec::new);
        let reserved = match held.is_some() {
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
        Ok(Arrival { store, contract, reserved, quota, shape, partial, small })
    }

    /// Drops the halves of pushes whose senders did not come back.
    pub(crate) fn clear_stale(&self) {
        self.state.lock().paused.retain(|_, (_, since)| since.elapsed() < PAUSE_LIMIT);
    }
}

impl Arrival {
    pub(crate) fn next_stripe(&self) -> u64 {
        self.partial.as_ref().map_or(0, |partial| partial.next_stripe)
    }

    /// Starts the file, unless the push resumes or needs none.
    pub(crate) fn begin(&mut self, tree: &Tree) -> Result<()> {
        self.store.make_way(self.quota)?;
        if self.partial.is_none() && self.small.is_none() {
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
        if let Some(small) = &mut self.small {
            small.extend_from_slice(runs);
            return Ok(());
        }
        let mut partial = self.partial.take().expect("begin comes first");
        self.shape
            .write_runs(partial.file.as_file(), segment, runs)
            .on("write in", &self.store.folder)?;
        partial.next_stripe = segment.stripes.end;
        self.partial = Some(partial);
        Ok(())
    }

    /// Makes the rows durable, as a new fragment or at the end of the one that is there.
    pub(crate) fn commit(mut self) -> Result<()> {
        let (store, blob) = (&self.store, self.shape.blob.id);
        if let Some(runs) = self.small.take() {
            store.shelve(Rows {
                contract: self.contract.clone(),
                shape: self.shape.clone(),
                runs,
            })?;
            return store.discard(blob);
        }
        let Partial { file, shape: new, .. } = self.partial.take().expect("begin comes first");
        let path = store.path(blob);
        if store.width(blob) == 0 {
            durable::commit(file, &path)?;
            store.record(blob, Some(Held::new(&new, None)));
            return store.discard(blob);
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
        store.record(blob, Some(Held::new(&shape, None)));
        Ok(())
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
