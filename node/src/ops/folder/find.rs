//! Works out which shared folder the user means.

use std::path::{Path, PathBuf};

use nines_codec::BlobId;
use nines_platform::path::{self, inner_bytes};
use nines_sync::folder::Path as Inner;

use super::Sharing;
use crate::api::request::Named;
use crate::error::{Error, Exit, Result};
use crate::folders::path_of;
use crate::ops::Offload;
use crate::ops::names::SHORTEST_ID;
use crate::proto::folder::{FolderId, Revision, Role, Share};
use crate::proto::link::{self, Pasted};
use crate::proto::text::unwrapped;

/// The canonical form of an absolute path that need not exist.
pub(super) fn real(path: &Path) -> PathBuf {
    let beside = || Some(real(path.parent()?).join(path.file_name()?));
    path::real(path).ok().or_else(beside).unwrap_or(path.into())
}

/// The canonical paths that `path` may mean. A symlink is first itself.
pub(in crate::ops) fn places(path: &Path) -> Vec<PathBuf> {
    let itself = path.parent().zip(path.file_name()).map(|(above, name)| real(above).join(name));
    itself.into_iter().chain([real(path)]).collect()
}

impl Sharing {
    /// The folders that this member may read, or has on its disk.
    pub(in crate::ops) fn known(&self) -> Result<Vec<Share>> {
        let (seats, shares) = (self.catalog.seats(), self.folders.offering.shares()?);
        let is_known = |share: &Share| {
            let may_read = share.role(self.roster.me()) > Role::None && !share.keys.is_empty();
            may_read || !share.is_ended && seats.contains_key(&share.id())
        };
        Ok(shares.into_values().filter(is_known).collect())
    }

    /// The joined folder that a path lies in, and the path from its top.
    pub(super) fn containing(&self, path: &Path) -> Option<(Share, Inner)> {
        let find = |path: PathBuf| {
            self.catalog.seats().into_values().find_map(|seat| {
                let inner = Inner::parse(&inner_bytes(path.strip_prefix(path_of(&seat)?).ok()?));
                self.catalog.shares().remove(&seat.folder).zip(inner)
            })
        };
        places(path).into_iter().find_map(find)
    }

    fn named(&self, Named { text, path }: &Named) -> Result<Option<Share>> {
        let (all, word) = (self.known()?, text.to_string_lossy());
        if link::appears_in(&unwrapped(&word)) {
            let id = FolderId(Pasted::parse(text)?.root);
            return Ok(all.into_iter().find(|share| share.id() == id));
        }
        let (start, path) = (unwrapped(&word), Path::new(path));
        let mut found = Vec::from_iter(all.iter().filter(|share| share.name == word).cloned());
        if found.is_empty() && start.len() >= SHORTEST_ID {
            found.extend(all.iter().filter(|it| it.id().to_string().starts_with(&start)).cloned());
        }
        // A folder whose disk is not mounted is still named by its own path.
        let by_path = self
            .containing(path)
            .filter(|(_, inner)| inner.is_top() || path.symlink_metadata().is_ok());
        match (found.len(), by_path) {
            (1, Some((other, inner))) if other.id() != found[0].id() && !inner.is_top() => {
                Err(Error::Usage(format!(
                    "{word:?} is both a shared folder and a path in {:?}; give an id, {:.12} or {:.12}",
                    other.name,
                    found[0].id(),
                    other.id()
                )))
            }
            (1, _) => Ok(found.pop()),
            (0, by_path) | (_, by_path @ Some(_)) => Ok(by_path.map(|(share, _)| share)),
            (_, None) => {
                let choice =
                    |it: &Share| format!("{:.12} of {:?}", it.id(), self.roster.name(it.owner));
                let choices = Vec::from_iter(found.iter().map(choice)).join(", ");
                Err(Error::Usage(format!(
                    "{word:?} fits several folders; give one's id: {choices}"
                )))
            }
        }
    }

    pub(super) async fn find(&self, named: Named) -> Result<Share> {
        let look = async || {
            self.blocking({
                let named = named.clone();
                move |this| this.named(&named)
            })
            .await
        };
        if let Some(share) = look().await? {
            return Ok(share);
        }
        self.hear().await?;
        look().await?.ok_or_else(|| match link::appears_in(&unwrapped(&named.text.to_string_lossy())) {
            true => {
                let message = "that folder has not been offered to this member, as far as it has heard; ask its owner to share it, or try again when more members are online";
                Error::Reported { exit: Exit::NotNow, message: message.into() }
            }
            false => Error::NoSuchFolder(named.text.to_string_lossy().into()),
        })
    }

    /// The folder with this id, with its newest keys.
    pub(in crate::ops) async fn by_link(&self, id: BlobId) -> Result<Share> {
        self.hear().await?;
        let text = FolderId(id).link().to_string().into();
        let share = self.find(Named { text, path: Default::default() }).await?;
        match share.role(self.roster.me()) {
            Role::None => super::refuse("that folder is not shared with this member now"),
            _ => Ok(share),
        }
    }

    /// The past state of a joined folder that the start of its id names.
    pub(in crate::ops) fn version(&self, name: &str) -> Option<(Share, Revision)> {
        let start = Some(unwrapped(name)).filter(|it| it.len() >= SHORTEST_ID)?;
        let fits = |it: &Revision| it.head.root.id.to_string().starts_with(&start);
        let all = self.catalog.shares().into_iter().flat_map(|(id, share)| {
            self.folders.revisions(id).into_iter().filter(fits).map(move |it| (share.clone(), it))
        });
        <[_; 1]>::try_from(Vec::from_iter(all)).ok().map(|[only]| only)
    }
}
