//! Reads a folder's newest state, or a past one, without a copy on this disk; and serves that copy.

use nines_archive::Archive;
use nines_gossip::MemberId;
use nines_platform::file::FileExt;
use nines_sync::folder::Path;
use tokio_util::sync::CancellationToken;

use super::disk::Disk;
use super::history::{self, Change};
use super::replica::Replica;
use super::source::{MAX_PART_LEN, Source};
use super::{Folders, Shown, path_of};
use crate::directory::Grades;
use crate::error::{Error, Refusal, Result};
use crate::proto::folder::{FolderId, Part, Position, Revision, Role, Share};
use crate::runtime;

impl Folders {
    /// Where the members of a folder stand, as all who are online say.
    async fn positions(&self, share: &Share) -> Vec<(MemberId, Position)> {
        let (handles, id) = (&self.handles, share.id());
        handles.watch(share);
        handles.board.ask(Some(id)).await;
        if !handles.catalog.seats().contains_key(&id) {
            handles.board.watch(id, [].into_iter());
        }
        share.grants.keys().filter_map(|&it| Some((it, handles.position(share, it)?.1))).collect()
    }

    /// The heads that make a folder's newest state, oldest first.
    pub(crate) async fn newest(&self, share: &Share) -> Result<Vec<Revision>> {
        let mut positions = self.positions(share).await;
        positions.retain(|(member, _)| self.handles.may_write(share, *member));
        let own = self.task(share.id()).map(|task| task.shown.borrow().latest.clone());
        let theirs = positions.into_iter().flat_map(|(_, position)| position.heads);
        let mut heads = Vec::from_iter(theirs.chain(own.unwrap_or_default()));
        heads.sort_by_key(|it| it.time);
        let why = "for members that have it to be online";
        if heads.is_empty() { Err(Error::FolderWaits(why.into())) } else { Ok(heads) }
    }

    /// The kept states of a folder that this member has a seat in, oldest first.
    pub(crate) fn revisions(&self, id: FolderId) -> Vec<Revision> {
        let all = self.task(id).map(|task| task.shown.borrow().revisions.clone());
        history::within(all.unwrap_or_default(), &self.handles)
    }

    /// Calls `read` in a job, with an empty replica of its own.
    async fn beside<T: Send + 'static>(
        &self,
        (share, cancelled): (&Share, &CancellationToken),
        read: impl FnOnce(Replica, &Source) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (handles, share, cancelled) = (self.handles.clone(), share.clone(), cancelled.clone());
        runtime::job(move || {
            let source = Source::among_members(&handles, &share, &cancelled);
            let (index, _token) = handles.indexes.to_read(share.id())?;
            read(Replica::new(share, index), &source)
        })
        .await
    }

    /// Gives `read` the merge of `heads` as an archive, with at least all that is at or below `part`.
    pub(crate) async fn with_archive<T: Send + 'static>(
        &self,
        (share, heads, part): (&Share, Vec<Revision>, Path),
        cancelled: &CancellationToken,
        read: impl FnOnce(&Archive) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let handles = self.handles.clone();
        self.beside((share, cancelled), move |mut replica, source| {
            replica.merge_all(&heads, source)?;
            let view = handles.locator.view();
            let grades = Grades::new(&view, &handles.storage.hoard);
            let chunks = replica.chunks(|pack| grades.is_readable(pack))?;
            let archive =
                replica.listing(&part, &chunks, source)?.open(&source.blobs, &replica.keyring);
            drop(replica);
            read(&archive.with_index(&chunks))
        })
        .await
    }

    pub(crate) async fn history(
        &self,
        share: &Share,
        path: Path,
        cancelled: &CancellationToken,
    ) -> Result<Vec<Change>> {
        let revisions = self.revisions(share.id());
        self.beside((share, cancelled), move |replica, source| {
            replica.changes(&path, &revisions, source)
        })
        .await
    }

    /// How a folder stands that this member has no seat in, by what its members say.
    pub(crate) async fn survey(&self, share: &Share, cancelled: &CancellationToken) -> Shown {
        let (positions, mut shown) = (self.positions(share).await, Shown::default());
        let writers = positions.iter().filter(|(member, _)| self.handles.may_write(share, *member));
        let newest =
            writers.filter_map(|(_, at)| Some((*at.heads.first()?, at))).max_by_key(|it| it.0.time);
        let Some((revision, at)) = newest else { return shown };
        (shown.files, shown.size) = (at.files, at.size);
        let copies = positions.iter().filter(|(_, at)| at.has_copy);
        shown.copies = copies
            .map(|(member, at)| (*member, at.is_current && at.heads.contains(&revision)))
            .collect();
        let needs = self
            .beside((share, cancelled), move |replica, source| replica.needs(&revision, source));
        shown.blobs = needs.await.unwrap_or_else(|_| vec![revision.head.root]);
        shown
    }

    /// Answers a member of a folder from this machine's own copy. It blocks.
    pub(crate) fn serve(
        &self,
        from: MemberId,
        id: FolderId,
        part: Part,
        (offset, len): (u64, u32),
    ) -> Result<Vec<u8>, Refusal> {
        let catalog = &self.handles.catalog;
        (len <= MAX_PART_LEN && offset <= nines_codec::MAX_BLOB_LEN)
            .then_some(())
            .ok_or(Refusal::Invalid)?;
        let is_member =
            catalog.shares().get(&id).is_some_and(|share| share.role(from) > Role::None);
        let seat = catalog.seats().remove(&id).filter(|_| is_member).ok_or(Refusal::Missing)?;
        let read = |path: Path, name| {
            let (keyring, filter) = self.task(id)?.shown.borrow().serving.clone()?;
            let (disk, mut bytes) =
                (Disk::open(&seat, &path_of(&seat)?, None).ok()?, vec![0; len as usize]);
            disk.open_file(&path).ok()?.read_exact_at(&mut bytes, offset).ok()?;
            // Only one who has the map knows the name.
            (keyring.chunk(&bytes).name == name && !filter.leaves_out_whole(&path, false))
                .then_some(bytes)
        };
        let bytes = match part {
            Part::Blob(blob) => {
                self.handles.storage.hoard.bytes(blob, offset..offset + u64::from(len))
            }
            Part::Chunk(path, name) => read(path, name),
        };
        bytes.filter(|bytes| bytes.len() == len as usize).ok_or(Refusal::Missing)
    }
}
