//! Who uses this member's blobs besides the catalog, and which blobs the catalog has had a use for.

use std::collections::{BTreeMap, BTreeSet};

use nines_codec::{BlobId, BlobRef};

use super::Catalog;
use crate::error::Result;
use crate::storage::db::{self, Db, Flush};

pub(super) struct Users {
    /// How many running jobs need each blob.
    pins: BTreeMap<BlobId, usize>,
    /// How many may need any pack of the backups.
    pub(super) holds: usize,
    /// The blobs that this home's catalog has needed. If one is needed no more, that is no accident.
    explained: BTreeSet<BlobId>,
}

/// The blobs of a running job, safe from clean-ups until it is dropped.
pub(crate) struct Pins {
    catalog: Catalog,
    blobs: Vec<BlobId>,
}

/// Keeps every pack of the backups until it is dropped.
pub(crate) struct Hold(Catalog);

impl Users {
    pub(super) fn open(db: &Db) -> Result<Self> {
        let explained = db.read(|db| db::decoded(db, "SELECT blob FROM explained", []))?;
        Ok(Self { pins: BTreeMap::new(), holds: 0, explained: explained.into_iter().collect() })
    }

    pub(super) fn is_pinned(&self, blob: BlobId) -> bool {
        self.pins.contains_key(&blob)
    }

    pub(super) fn has_reason_for(&self, blob: BlobId) -> bool {
        self.explained.contains(&blob)
    }

    pub(super) fn explain(&mut self, db: &Db, blobs: impl Iterator<Item = BlobId>) -> Result<()> {
        let new = Vec::from_iter(blobs.filter(|&blob| self.explained.insert(blob)));
        for_each(db, "INSERT OR IGNORE INTO explained VALUES (?)", &new)
    }

    pub(super) fn unexplain(&mut self, db: &Db, blobs: impl Iterator<Item = BlobId>) -> Result<()> {
        let old = Vec::from_iter(blobs.filter(|blob| self.explained.remove(blob)));
        for_each(db, "DELETE FROM explained WHERE blob = ?", &old)
    }

    pub(super) fn explained(&self) -> impl Iterator<Item = BlobId> {
        self.explained.iter().copied()
    }

    /// Says whether there were any.
    pub(super) fn forget_reasons(&mut self, db: &Db) -> Result<bool> {
        let all = Vec::from_iter(self.explained());
        self.unexplain(db, all.iter().copied()).map(|()| !all.is_empty())
    }
}

fn for_each(db: &Db, statement: &str, blobs: &[BlobId]) -> Result<()> {
    if blobs.is_empty() {
        return Ok(());
    }
    db.write(Flush::Later, |db| {
        let mut statement = db.prepare_cached(statement)?;
        blobs.iter().try_for_each(|blob| statement.execute([blob.as_bytes()]).map(drop))
    })
}

impl Catalog {
    pub(crate) fn pins(&self) -> Pins {
        Pins { catalog: self.clone(), blobs: Vec::new() }
    }

    pub(crate) fn hold(&self) -> Hold {
        self.users.lock().holds += 1;
        Hold(self.clone())
    }

    /// Whether a backup or a restore is running.
    pub(crate) fn is_held(&self) -> bool {
        self.users.lock().holds > 0
    }
}

impl Pins {
    pub(crate) fn add(&mut self, blob: BlobId) {
        *self.catalog.users.lock().pins.entry(blob).or_default() += 1;
        self.blobs.push(blob);
    }

    /// Ends the job, and clears away those of its blobs that no item has taken up.
    pub(crate) fn release(self, listed: &[BlobRef]) -> Result<()> {
        let (catalog, listed) =
            (self.catalog.clone(), BTreeSet::from_iter(listed.iter().map(|it| it.id)));
        let left =
            BTreeSet::from_iter(self.blobs.iter().copied().filter(|it| !listed.contains(it)));
        drop(self);
        if left.is_empty() {
            Ok(())
        } else {
            catalog.discard(&mut catalog.users.lock(), left).map(drop)
        }
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let pins = &mut self.catalog.users.lock().pins;
        for blob in &self.blobs {
            if let Some(jobs @ 2..) = pins.remove(blob) {
                pins.insert(*blob, jobs - 1);
            }
        }
        if !self.blobs.is_empty() {
            self.catalog.changed.notify();
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.users.lock().holds -= 1;
        self.0.changed.notify();
    }
}
