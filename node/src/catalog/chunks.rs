//! Where the chunks of this member's snapshots are, so that none is stored twice.

use std::collections::BTreeSet;
use std::io;

use nines_archive::{Archive, ChunkIndex, ChunkName, Place};
use nines_codec::BlobId;

use crate::error::Result;
use crate::proto::wire;
use crate::storage::db::{self, Db, Flush};

/// The chunk index, as one backup sees it.
pub(crate) struct Chunks {
    db: Db,
    /// The packs that a new snapshot may rely on: those that can still be read, and its own.
    usable: parking_lot::Mutex<BTreeSet<BlobId>>,
}

impl Chunks {
    pub(crate) fn new(db: Db, usable: BTreeSet<BlobId>) -> Self {
        Self { db, usable: usable.into() }
    }

    pub(crate) fn add_pack(&self, pack: BlobId) {
        self.usable.lock().insert(pack);
    }

    pub(crate) fn covers(&self, root: BlobId) -> Result<bool> {
        self.db.read(|db| {
            db.prepare_cached("SELECT 1 FROM chunked_snapshots WHERE root = ?")?
                .exists([root.as_bytes()])
        })
    }

    pub(crate) fn mark_covered(&self, root: BlobId) -> Result<()> {
        self.db.write(Flush::Later, |db| {
            db.execute("REPLACE INTO chunked_snapshots VALUES (?)", [root.as_bytes()]).map(drop)
        })
    }

    /// Learns the chunks of a snapshot that was taken before the database was.
    pub(crate) fn learn(&self, root: BlobId, snapshot: &Archive) -> Result<()> {
        snapshot.refill(self)?;
        self.mark_covered(root)
    }

    /// Forgets what lay in blobs that are withdrawn.
    pub(crate) fn prune(db: &Db) -> Result<()> {
        let kept = "SELECT blob FROM contracts WHERE wish NOT NULL";
        let prune = format!(
            "DELETE FROM chunks WHERE pack NOT IN ({kept}); DELETE FROM chunked_snapshots WHERE root NOT IN ({kept});"
        );
        db.write(Flush::Later, |db| db.execute_batch(&prune))
    }

    fn place(
        &self,
        db: &rusqlite::Connection,
        name: &ChunkName,
    ) -> rusqlite::Result<Option<Place>> {
        let place: Option<Place> =
            db::decoded(db, "SELECT place FROM chunks WHERE name = ?", [name.0])?.pop();
        Ok(place.filter(|place| self.usable.lock().contains(&place.pack.id)))
    }
}

impl ChunkIndex for Chunks {
    fn find(&self, name: &ChunkName) -> io::Result<Option<Place>> {
        Ok(self.db.read(|db| self.place(db, name))?)
    }

    fn insert(&self, chunks: &[(ChunkName, Place)]) -> io::Result<()> {
        Ok(self.db.write(Flush::Later, |db| {
            for (name, place) in chunks {
                if self.place(db, name)?.is_none() {
                    let row = (name.0, place.pack.id.as_bytes(), wire::encode(place));
                    db.prepare_cached("REPLACE INTO chunks VALUES (?, ?, ?)")?.execute(row)?;
                }
            }
            Ok(())
        })?)
    }
}
