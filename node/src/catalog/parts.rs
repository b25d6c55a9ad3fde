//! The blobs that each item needs. They follow from its root, and the database keeps them at hand.

use nines_codec::{BlobId, BlobRef};
use serde::{Deserialize, Serialize};

use super::{Catalog, Item};
use crate::error::Result;
use crate::proto::contract::Kind;
use crate::proto::link::Form;
use crate::proto::wire;
use crate::storage::db::{self, Flush};

/// In the database: the packs that are kept beside those that the snapshots would read.
const SPARES: &str = "spare-packs";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parts {
    /// The root first.
    pub(crate) blobs: Vec<BlobRef>,
    pub(crate) reading: Reading,
}

/// How much is known of an item's parts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Reading {
    Whole,
    /// The index has no place for some of its chunks.
    Lacking,
    /// Its root or a page could not be read, so it may need any pack.
    Failed,
}

impl Parts {
    pub(crate) fn whole(blobs: &[BlobRef]) -> Self {
        Self { blobs: blobs.into(), reading: Reading::Whole }
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.reading == Reading::Whole
    }
}

fn is_one_blob(item: &Item) -> bool {
    item.about.kind == Kind::Published(Form::File)
}

impl Catalog {
    /// `None` until its root has been read.
    pub(crate) fn parts(&self, item: &Item) -> Result<Option<Parts>> {
        if is_one_blob(item) {
            return Ok(Some(Parts::whole(&[item.root])));
        }
        self.parts_of(item.root.id)
    }

    /// By an item's root, or a folder's id.
    pub(super) fn parts_of(&self, root: BlobId) -> Result<Option<Parts>> {
        let query = "SELECT parts FROM parts WHERE root = ?";
        Ok(self.db.read(|db| db::decoded(db, query, [root.as_bytes()]))?.pop())
    }

    pub(super) fn save_parts(&self, item: &Item, parts: &Parts) -> Result<()> {
        if is_one_blob(item) { Ok(()) } else { self.save_parts_of(item.root.id, parts) }
    }

    pub(super) fn save_parts_of(&self, root: BlobId, parts: &Parts) -> Result<()> {
        let row = (root.as_bytes(), wire::encode(parts));
        self.db
            .write(Flush::Later, |db| db.execute("REPLACE INTO parts VALUES (?, ?)", row).map(drop))
    }

    /// Notes what an item has been found to need.
    pub(crate) fn set_parts(&self, item: &Item, parts: &Parts) -> Result<()> {
        let _users = self.users.lock();
        if self.item(item.root.id).is_some() && self.parts(item)?.as_ref() != Some(parts) {
            self.save_parts(item, parts)?;
            self.changed.notify();
        }
        Ok(())
    }

    pub(super) fn drop_parts(&self, roots: &[BlobId]) -> Result<()> {
        self.db.write(Flush::Later, |db| {
            let mut delete = db.prepare_cached("DELETE FROM parts WHERE root = ?")?;
            roots.iter().try_for_each(|root| delete.execute([root.as_bytes()]).map(drop))
        })
    }

    /// Drops the lists of items that are no longer kept. One that comes back is read again.
    pub(super) fn prune_parts(&self) -> Result<()> {
        let mut roots: Vec<BlobId> =
            self.db.read(|db| db::decoded(db, "SELECT root FROM parts", []))?;
        let folders = self.kept_folders();
        roots.retain(|&root| self.item(root).is_none() && folders.iter().all(|it| it.0 != root));
        if roots.is_empty() { Ok(()) } else { self.drop_parts(&roots) }
    }

    pub(crate) fn spares(&self) -> Result<Vec<BlobRef>> {
        Ok(self.db.get(SPARES)?.unwrap_or_default())
    }

    /// Keeps packs with other copies of needed chunks, until it is clear which copy lasts.
    pub(crate) fn set_spares(&self, packs: &[BlobRef]) -> Result<()> {
        if self.spares()? != packs {
            self.db.set(SPARES, &packs)?;
            self.changed.notify();
        }
        Ok(())
    }
}
