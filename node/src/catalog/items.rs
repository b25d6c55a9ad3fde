//! The catalog's items: the files, folders and snapshots that this member's user asked it to keep.
//!
//! Each item is a file of its own. Contracts and whole copies follow from the items.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use nines_codec::{BlobId, BlobRef};
use nines_policy::Nines;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::home::{Home, durable};
use crate::proto::contract::{About, Kind};
use crate::proto::link::Link;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Item {
    pub(crate) root: BlobRef,
    pub(crate) about: About,
    pub(crate) target: Option<Nines>,
    /// This member signs its contracts. Otherwise it only hoards what another published.
    pub(crate) own: bool,
    /// This member keeps whole copies of its blobs.
    pub(crate) hoarded: bool,
}

impl Item {
    /// `None` for a snapshot.
    pub(crate) fn link(&self) -> Option<Link> {
        let Kind::Published(form) = self.about.kind else { return None };
        Some(Link { form, root: self.root.id })
    }
}

/// An item's file. The blobs, root included, are `None` until a recovered root has been read.
type Saved = (Item, Option<Vec<BlobRef>>);

/// A handle on the items. Calls that return a `Result` block.
#[derive(Clone)]
pub(super) struct Items {
    folder: Arc<PathBuf>,
    items: Arc<Mutex<BTreeMap<BlobId, Item>>>,
    /// The roots whose files could not be read.
    damaged: Arc<Vec<BlobId>>,
}

impl Items {
    /// A damaged item is left out; the holders' contracts bring it back.
    pub(super) fn open(home: &Home) -> Result<Self> {
        let folder = home.join("catalog");
        let (mut items, mut damaged) = (BTreeMap::new(), Vec::new());
        for (root, path) in durable::list::<BlobId>(&folder)? {
            match durable::load::<Saved>(&path) {
                Ok((item, _)) => drop(items.insert(root, item)),
                Err(error) => {
                    tracing::warn!("{error}");
                    damaged.push(root);
                }
            }
        }
        Ok(Self {
            folder: Arc::new(folder),
            items: Arc::new(Mutex::new(items)),
            damaged: damaged.into(),
        })
    }

    fn path(&self, root: BlobId) -> PathBuf {
        self.folder.join(root.to_string())
    }

    pub(super) fn item(&self, root: BlobId) -> Option<Item> {
        self.items.lock().get(&root).cloned()
    }

    /// Whether a damaged item is still to be brought back.
    pub(super) fn has_gaps(&self) -> bool {
        self.damaged.iter().any(|&root| self.item(root).is_none() && self.path(root).exists())
    }

    /// Every item, oldest first.
    pub(super) fn items(&self) -> Vec<Item> {
        let mut items: Vec<_> = self.items.lock().values().cloned().collect();
        items.sort_by_key(|item| item.about.time);
        items
    }

    /// All of an item's blobs, if they are known. They stay on disk, as snapshots have many.
    pub(super) fn blobs(&self, item: &Item) -> Result<Option<Vec<BlobRef>>> {
        if item.about.kind == Kind::Published(crate::proto::link::Form::File) {
            return Ok(Some(vec![item.root]));
        }
        match durable::load::<Saved>(&self.path(item.root.id)) {
            Ok((_, blobs)) => Ok(blobs),
            Err(error) => self.check_listed(item).and(Err(error)),
        }
    }

    /// Fails if another command has removed `item` since it was looked up.
    pub(super) fn check_listed(&self, item: &Item) -> Result<()> {
        let overtaken = || Error::Overtaken(String::from_utf8_lossy(&item.about.name).into());
        self.items.lock().contains_key(&item.root.id).then_some(()).ok_or_else(overtaken)
    }

    pub(super) fn put(&self, item: &Item, blobs: Option<&[BlobRef]>) -> Result<()> {
        durable::save(&self.path(item.root.id), &(item, blobs))?;
        self.items.lock().insert(item.root.id, item.clone());
        Ok(())
    }

    pub(super) fn remove(&self, root: BlobId) -> Result<()> {
        // Under the lock, so that whoever misses the file also misses the item.
        let mut items = self.items.lock();
        durable::remove(&self.path(root))?;
        items.remove(&root);
        drop(items);
        durable::sync_folder_of(&self.path(root))
    }
}
