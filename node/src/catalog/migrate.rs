//! Takes into the map what lies beside it in the home. A file goes only once the map has it, so a kill
//! at any point loses nothing.

use nines_codec::{BlobId, BlobRef};

use super::entry::{Fate, PREDECESSOR};
use super::items::listed;
use super::{Catalog, Item, Parts};
use crate::error::Result;
use crate::home::secret::Secret;
use crate::home::{Home, durable};
use crate::proto::wire;

const PREDECESSOR_FILE: &str = "predecessor";
/// Release 1 has a file for each item here, and this list of the blobs that it meant to withdraw.
const ITEMS_FOLDER: &str = "catalog";
const MARKED: &str = "doomed";

/// Has a new member take over the data of the one with this secret, when its node starts.
pub(crate) fn note_predecessor(home: &Home, secret: &Secret) -> Result<()> {
    durable::save(&home.join(PREDECESSOR_FILE), secret)
}

impl Catalog {
    pub(super) fn migrate(&self, home: &Home) -> Result<()> {
        let path = home.join(PREDECESSOR_FILE);
        if path.exists() {
            let secret: Secret = durable::load(&path)?;
            let key = [PREDECESSOR, secret.identity().id().as_bytes()].concat();
            self.edit(vec![(key, Some(wire::encode(&secret)))])?;
            durable::remove(&path)?;
        }
        let folder = home.join(ITEMS_FOLDER);
        if !folder.exists() {
            return Ok(());
        }
        let (files, mut edits) = (durable::list::<BlobId>(&folder)?, Vec::new());
        for (root, path) in &files {
            // The contract of an item whose file is damaged lists it again.
            let Ok((item, blobs)) = durable::load::<(Item, Option<Vec<BlobRef>>)>(path) else {
                continue;
            };
            blobs.map_or(Ok(()), |blobs| self.save_parts(&item, &Parts::whole(&blobs)))?;
            let signed = self.storage.ledger.entry(*root, self.storage.me.id());
            let sequence = signed.map_or(item.about.time, |entry| entry.sequence);
            if !self.state.lock().listings.contains_key(root) {
                edits.push(listed(&item, sequence, Fate::Kept(item.clone()), Vec::new()));
            }
        }
        self.edit(edits)?;
        let mut marked: Vec<BlobId> = self.db.get(MARKED)?.unwrap_or_default();
        marked.retain(|&blob| {
            self.storage.ledger.entry(blob, self.storage.me.id()).is_none_or(|it| !it.is_root)
        });
        self.users.lock().explain(&self.db, marked.into_iter())?;
        files.iter().try_for_each(|(_, path)| durable::remove(path))?;
        std::fs::remove_dir(&folder).ok();
        Ok(())
    }
}
