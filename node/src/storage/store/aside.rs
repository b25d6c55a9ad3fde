//! Fragments that are set aside. Nobody counts on them, and their room is free for any other.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use nines_codec::BlobId;
use nines_platform::file;

use super::{DISK_RESERVE, Held, State, Store};
use crate::error::{Context, Result};
use crate::home::durable;
use crate::storage::fragment::Shape;
use crate::storage::ledger::Ledger;

/// Bytes of the disk that must be free for anything to stay aside.
const DISK_ROOM: u64 = 16 * DISK_RESERVE;

/// Why a fragment is aside. When room is needed, they go in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Why {
    /// Only its publisher may read it, and a newer contract brings it back.
    Withdrawn,
    /// It could not be mended. Its sound stripes may be the last, so anyone may read it.
    Damaged,
}

#[derive(Clone, Copy)]
pub(super) struct Aside {
    pub(super) why: Why,
    /// In milliseconds since 1970. The file's time keeps it, or the record's head.
    pub(super) since: u64,
    pub(super) held: Held,
}

impl State {
    pub(super) fn put_aside(&mut self, blob: BlobId, aside: Option<Aside>) -> Option<Aside> {
        self.aside_bytes += aside.map_or(0, |aside| aside.held.len());
        let old = match aside {
            Some(aside) => self.aside.insert(blob, aside),
            None => self.aside.remove(&blob),
        };
        self.aside_bytes -= old.map_or(0, |old| old.held.len());
        self.shelves.count(aside.map(|it| it.held), old.map(|it| it.held));
        old
    }
}

impl Store {
    pub(super) fn aside_folder(&self, why: Why) -> PathBuf {
        self.folder.with_file_name(["withdrawn", "damaged"][why as usize])
    }

    /// Takes up what was aside, and finishes the moves that a crash interrupted.
    pub(super) fn open_aside(
        &self,
        indexed: &mut BTreeMap<BlobId, Shape>,
        ledger: &Ledger,
    ) -> Result<()> {
        for why in [Why::Withdrawn, Why::Damaged] {
            let folder = self.aside_folder(why);
            let files = if folder.exists() { self.own_files(&folder)? } else { Vec::new() };
            for (blob, path) in files {
                if self.aside(blob).is_some_and(|(found, _)| found == why) {
                    continue;
                }
                let file = path.metadata().on("read", &path)?;
                let inspect = || Some(Shape::inspect(&File::open(&path).ok()?).ok()?.0);
                let shape = indexed.remove(&blob).or_else(inspect);
                let is_sound = |shape: &Shape| shape.blob.id == blob && shape.len() == file.len();
                let Some(shape) = shape.filter(is_sound).filter(|_| self.width(blob) == 0) else {
                    durable::remove(&path)?;
                    continue;
                };
                let since = file.modified().ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
                let since = since.unwrap_or_default().as_millis() as u64;
                self.state
                    .lock()
                    .put_aside(blob, Some(Aside { why, since, held: Held::new(&shape, None) }));
            }
        }
        let mut wanted =
            self.all_aside(Why::Withdrawn).into_iter().filter(|&it| ledger.is_wanted(it));
        wanted.try_for_each(|blob| self.reinstate(blob))
    }

    pub(crate) fn aside(&self, blob: BlobId) -> Option<(Why, Shape)> {
        self.state.lock().aside.get(&blob).map(|aside| (aside.why, aside.held.shape(blob)))
    }

    /// The blobs that are aside for this reason, in order.
    pub(crate) fn all_aside(&self, why: Why) -> Vec<BlobId> {
        let state = self.state.lock();
        state.aside.iter().filter(|(_, aside)| aside.why == why).map(|(&blob, _)| blob).collect()
    }

    pub(crate) fn aside_bytes(&self) -> u64 {
        self.state.lock().aside_bytes
    }

    /// Stops claiming a fragment. If the disk has no room even for the move, the fragment goes.
    pub(crate) fn set_aside(&self, blob: BlobId, why: Why) -> Result<()> {
        let editing = self.editing.lock();
        let Some(held) = self.held(blob) else { return Ok(()) };
        let (since, folder) = (self.clock.now(), self.aside_folder(why));
        let moved = match held.place {
            Some(place) => place.mark(&self.folder, held.len(), Some((why, since))),
            None => (self.edit(blob))
                .and_then(|file| file.set_modified(UNIX_EPOCH + Duration::from_millis(since)))
                .and_then(|()| fs::create_dir_all(&folder))
                .and_then(|()| file::rename(&self.path(blob), &folder.join(blob.to_string()))),
        };
        if moved.is_err() {
            drop(editing);
            return self.narrow(blob, 0);
        }
        let mut state = self.state.lock();
        state.put(blob, None);
        let older = state.put_aside(blob, Some(Aside { why, since, held }));
        drop(state);
        self.changed.notify();
        older.and_then(|older| older.held.place).map_or(Ok(()), |place| self.free(place))
    }

    /// Claims a fragment again, unless other rows have taken its place.
    pub(crate) fn reinstate(&self, blob: BlobId) -> Result<()> {
        let _editing = self.editing.lock();
        let mut state = self.state.lock();
        let Some(&Aside { why, since, held }) = state.aside.get(&blob) else { return Ok(()) };
        if !state.arriving.contains(&blob) {
            let (from, to) = (self.path_as(blob, Some((why, since))), self.path(blob));
            match held.place {
                Some(place) => self.shorten(place, held.len())?,
                None => file::rename(&from, &to).on("create", &to)?,
            }
            state.put_aside(blob, None);
            state.put(blob, Some(held));
            self.changed.notify();
        }
        Ok(())
    }

    /// Deletes a blob's fragment if it is aside.
    pub(crate) fn discard(&self, blob: BlobId) -> Result<()> {
        // Without one it must not wait for the writes of other pushes.
        if !self.state.lock().aside.contains_key(&blob) {
            return Ok(());
        }
        let _editing = self.editing.lock();
        let Some(Aside { why, since, held }) = self.state.lock().put_aside(blob, None) else {
            return Ok(());
        };
        if let Some(place) = held.place {
            return self.free(place);
        }
        durable::remove(&self.path_as(blob, Some((why, since))))?;
        let claimed = self.held(blob).filter(|it| it.place.is_none());
        self.index(blob, claimed.map(|held| held.shape(blob)).as_ref());
        Ok(())
    }

    /// Deletes what is aside, the oldest first, until the rest fits the quota and the disk.
    pub(crate) fn make_way(&self, quota: u64) -> Result<()> {
        if self.aside_bytes() == 0 {
            return Ok(());
        }
        let over_disk = DISK_ROOM.saturating_sub(self.free_disk()?);
        let state = self.state.lock();
        let over_quota = (state.used + state.reserved + state.aside_bytes).saturating_sub(quota);
        let mut excess = over_disk.max(over_quota);
        let all = state.aside.iter().take_while(|_| excess > 0);
        let mut all =
            Vec::from_iter(all.map(|(&blob, it)| (it.why, it.since, blob, it.held.len())));
        drop(state);
        all.sort_unstable();
        for (.., blob, len) in all {
            if excess == 0 {
                break;
            }
            excess = excess.saturating_sub(len);
            self.discard(blob)?;
        }
        Ok(())
    }

    /// Deletes the fragments that were withdrawn `grace` ago. Says how long the next one has left.
    pub(crate) fn expire(&self, grace: Duration) -> Result<Duration> {
        let (now, state) = (self.clock.passed(), self.state.lock());
        let left =
            |it: &Aside| grace.saturating_sub(Duration::from_millis(now.saturating_sub(it.since)));
        let withdrawn = state.aside.iter().filter(|(_, aside)| aside.why == Why::Withdrawn);
        let (over, running): (Vec<_>, Vec<_>) =
            withdrawn.map(|(&blob, aside)| (blob, left(aside))).partition(|it| it.1.is_zero());
        drop(state);
        over.into_iter().try_for_each(|(blob, _)| self.discard(blob))?;
        Ok(running.into_iter().map(|(_, left)| left).min().unwrap_or(Duration::MAX))
    }
}
