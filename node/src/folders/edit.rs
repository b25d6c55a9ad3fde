//! Changes a folder with no copy of it on this disk. Where there is one, it follows as it does
//! any other member's change.

use std::fs::File;
use std::ops::ControlFlow;
use std::sync::Arc;

use nines_sync::folder::{self, Body, Edit, Entry, Obstacle, Path};

use super::Folders;
use super::replica::MAX_PATHS;
use super::work::Work;
use crate::catalog::entry::Seat;
use crate::error::{Error, Result};
use crate::proto::folder::{Revision, Share};
use crate::runtime::{self, blocking};

/// An edit whose entry is still to be made.
pub(crate) enum Draft {
    /// With its bytes, its time in seconds since 1970 if that is not now, and what it may replace.
    File(Path, File, Option<i64>, Box<dyn Fn(&Entry) -> bool + Send>),
    Folder(Path),
    Ready(Edit),
}

/// The heads that a change has left.
type Outcome = Result<Vec<Revision>, Obstacle>;

impl Folders {
    /// Makes all of `drafts` one head, or none of them. A writer that has not joined gets a seat
    /// with no path, which it keeps until another writer has taken the change up.
    pub(crate) async fn edit(&self, share: &Share, drafts: Vec<Draft>) -> Result<Outcome> {
        let (catalog, share, id) = (self.handles.catalog.clone(), share.clone(), share.id());
        let _stays = self.handles.indexes.to_read(id)?;
        blocking(move || {
            let seat = Seat {
                folder: id,
                path: None,
                token: runtime::random(),
                only: Vec::new(),
                is_paused: false,
            };
            catalog.note_share(&share)?;
            catalog.add_seat(&seat)
        })
        .await?;
        let task = self.started(id).await?;
        let _ =
            task.shown.subscribe().wait_for(|it| it.answered > 0 || !it.latest.is_empty()).await;
        let outcome = task.with_work(move |work| work.edit(drafts)).await;
        task.wake.notify();
        outcome
    }
}

impl Work {
    fn edit(&mut self, drafts: Vec<Draft>) -> Result<Outcome> {
        self.refresh()?;
        let (source, own) = (self.source(), self.own_heads()?);
        self.merge(own, true, &source)?;
        if self.copy.is_none() {
            self.merge_others(&source)?;
        }
        if !self.may_write() {
            return Err(Error::Folder("this member may only read it".into()));
        } else if self.lacks_a_key() {
            return Err(Error::FolderWaits("for a new key from its owner".into()));
        } else if self.replica.heads.is_empty() {
            return Err(Error::FolderWaits("for members that have it to be online".into()));
        }
        // Its packs stay pinned until the head needs them.
        let chunks = Arc::new(self.sound_chunks()?);
        let mut sink = self.sink(&chunks)?;
        let (author, now) = (self.handles.config.borrow().name.clone(), runtime::unix_millis());
        let entry = |body, seconds: Option<i64>| Entry {
            body,
            modified: seconds
                .map_or(((now / 1000) as i64, (now % 1000) as u32 * 1_000_000), |it| (it, 0)),
            author: author.clone(),
            day: (now / 86_400_000) as u32,
        };
        let edit = |draft| match draft {
            Draft::File(path, file, seconds, may_replace) => {
                let watch =
                    |_| source.check().map_or(ControlFlow::Break(()), ControlFlow::Continue);
                let (files, to) = ([Ok(file)].into_iter(), (Some(&mut sink), &*chunks as _));
                let stored = self.replica.keyring.store(files, to, u64::MAX, watch)?.pop();
                let (size, recipe) = stored.ok_or(Error::Cancelled)??;
                let old = self.replica.tree().get(&path).filter(|it| it.body != Body::Folder);
                let body = old.as_ref().map(|it| &it.body);
                let is_executable = matches!(body, Some(Body::File { is_executable: true, .. }));
                let make =
                    if old.is_none_or(|it| may_replace(&it)) { Edit::Put } else { Edit::Beside };
                Ok(make(path, entry(Body::File { size, recipe, is_executable }, seconds)))
            }
            Draft::Folder(path) => Ok(Edit::Put(path, entry(Body::Folder, None))),
            Draft::Ready(edit) => Ok(edit),
        };
        let edits = drafts.into_iter().map(edit).collect::<Result<_>>()?;
        let applied = folder::apply(&mut self.replica.map, edits, MAX_PATHS);
        if self.replica.map.is_edited() || !sink.blobs.is_empty() {
            self.commit_or_forget(self.replica.listed(), &source)?;
        }
        Ok(applied.map(|()| self.replica.latest().map(|head| head.revision).collect()))
    }
}
