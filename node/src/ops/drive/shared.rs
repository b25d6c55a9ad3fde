//! Shared folders as parts of the drive, whether or not they are joined here.

use std::sync::Arc;
use std::time::Duration;

use nines_sync::folder::{self, Body, Entry, Obstacle, Path};
use tokio::sync::OwnedMutexGuard;

use super::cache::CachedBlobs;
use super::file::{Contents, Upload};
use super::{Drive, Place, sections, tag};
use crate::api::drive::{Edit, Failure, Kind, Listing, Result, Stat};
use crate::catalog::chunks::Chunks;
use crate::error::Error;
use crate::folders::{Browser, Draft};
use crate::proto::folder::{Revision, Role, Share};
use crate::runtime::Instant;

/// How long the members of a folder that is not joined are not asked for its heads again.
const HEADS_LIFE: Duration = Duration::from_secs(2);
/// How long it takes to be found again where a folder's packs are best read.
const INDEX_LIFE: Duration = Duration::from_secs(30);
/// Bytes in a name, as on most disks.
const MAX_NAME_LEN: usize = 255;

pub(super) struct OpenFolder {
    browser: Browser,
    /// When heads that could not be read, or that the members have, are next tried.
    next_look: Instant,
    /// The index and the packs of this state, and since when.
    packs: Option<(Arc<Chunks>, CachedBlobs, Instant)>,
}

type Locked = OwnedMutexGuard<Option<OpenFolder>>;

fn inner(path: &[u8]) -> Result<Path> {
    Path::parse(path).ok_or(Failure::Missing)
}

fn tag_of(entry: &Entry) -> u128 {
    tag(&(&entry.body, entry.modified))
}

/// Folders have no time of their own, so they get that of the last change, `time`.
fn stat(entry: Entry, (time, is_writable): (u64, bool)) -> Stat {
    let (tag, size) = (tag_of(&entry), entry.body.size());
    let (kind, mode) = match entry.body {
        Body::Folder => return Stat { is_writable, ..sections::folder(time) },
        Body::File { is_executable, .. } => (Kind::File, if is_executable { 0o755 } else { 0o644 }),
        Body::Symlink(target) => (Kind::Symlink(target), 0o777),
    };
    Stat { kind, size, mode, modified: entry.modified, tag, is_writable }
}

impl Drive {
    /// The folder's newest state that this node can read, with at least `heads`.
    async fn newest(&self, share: &Share, mut heads: Vec<Revision>) -> Result<Locked> {
        let (folders, id) = (self.resolver.sharing.folders.clone(), share.id());
        let mut locked = self.state.folders.get(&id).lock_owned().await;
        let is_due = locked.as_ref().is_none_or(|open| open.next_look <= Instant::now());
        let own = folders.task(id).map(|task| task.shown.borrow().latest.clone());
        match own.filter(|own| !own.is_empty()) {
            Some(own) => drop(heads.splice(..0, own)),
            None if is_due => {
                drop(heads.splice(..0, folders.newest(share).await.unwrap_or_default()))
            }
            None => {}
        }
        if let Some(open) = locked.as_mut().filter(|open| open.browser.has_merged(&heads)) {
            open.next_look = if is_due { Instant::now() + HEADS_LIFE } else { open.next_look };
            return Ok(locked);
        }
        let share = self
            .resolver
            .catalog
            .shares()
            .remove(&id)
            .filter(|it| it.keys.len() > share.keys.len())
            .unwrap_or(share.clone());
        let merge = move || {
            let mut browser = match locked.take() {
                Some(open) => open.browser,
                None => Browser::new(&folders, share.clone())?,
            };
            browser.merge(share, &heads)?;
            *locked =
                Some(OpenFolder { browser, next_look: Instant::now() + HEADS_LIFE, packs: None });
            Ok::<_, Error>(locked)
        };
        Ok(self.job(merge).await?)
    }

    /// Calls `read` with the folder's newest state, in a job. That must not wait for members.
    async fn with_folder<T: Send + 'static>(
        &self,
        share: &Share,
        read: impl FnOnce(&mut OpenFolder, (u64, bool)) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_writable = share.role(self.resolver.roster.me()) == Role::Writer;
        let mut locked = self.newest(share, Vec::new()).await?;
        let read = move || {
            let open = locked.as_mut().ok_or(Failure::Missing)?;
            read(open, (open.browser.time(), is_writable))
        };
        crate::runtime::blocking(read).await
    }

    pub(super) async fn shared_stat(&self, share: &Share, path: &[u8]) -> Result<Stat> {
        let path = inner(path)?;
        let look = move |open: &mut OpenFolder, whole| {
            Ok(stat(open.browser.tree().get(&path).ok_or(Failure::Missing)?, whole))
        };
        self.with_folder(share, look).await
    }

    pub(super) async fn shared_list(&self, share: &Share, path: &[u8]) -> Result<Listing> {
        let path = inner(path)?;
        let list = move |open: &mut OpenFolder, whole| {
            let children = open.browser.tree().children(&path).into_iter();
            Ok(children.map(|(path, entry)| (path.name().into(), stat(entry, whole))).collect())
        };
        self.with_folder(share, list).await
    }

    pub(super) async fn shared_file(&self, share: &Share, path: &[u8]) -> Result<(Stat, Contents)> {
        let (path, blobs) = (inner(path)?, self.blobs());
        let find = move |open: &mut OpenFolder, whole| {
            let entry = open.browser.tree().get(&path).ok_or(Failure::Missing)?;
            let Body::File { recipe, .. } = entry.body.clone() else {
                return Err(super::not_a_file());
            };
            let (index, packs, _) = match open.packs.take().filter(|it| it.2.elapsed() < INDEX_LIFE)
            {
                Some(packs) => open.packs.insert(packs),
                None => open.packs.insert((open.browser.index()?.into(), blobs, Instant::now())),
            };
            Ok((stat(entry, whole), open.browser.file(path, index.clone()), recipe, packs.clone()))
        };
        let (stat, file, recipe, packs) = self.with_folder(share, find).await?;
        let file = self.job(move || file.unfold(&recipe)).await?;
        Ok((stat, Contents::Chunks(Arc::new(move |range| file.read(range, &packs)))))
    }

    /// Makes all of `edits` one change of one shared folder, or none of them.
    pub(crate) async fn commit(&self, edits: Vec<Edit>, upload: Upload) -> Result<()> {
        let (mut folder, mut upload, mut drafts) = (None::<Arc<Share>>, Some(upload), Vec::new());
        let read_only = || {
            Failure::Refused(
                "only a shared folder that this member may write can be changed".into(),
            )
        };
        let mut within = async |path: &[u8], is_changed: bool| match self
            .place(path)
            .await
            .map_err(|it| if it == Failure::Missing && is_changed { read_only() } else { it })?
        {
            Place::Shared(share, _) if folder.as_ref().is_some_and(|it| it.id() != share.id()) => {
                Err(Failure::Elsewhere)
            }
            Place::Shared(share, _)
                if is_changed && share.role(self.resolver.roster.me()) != Role::Writer =>
            {
                Err(read_only())
            }
            Place::Shared(share, path) => {
                folder = Some(share);
                let too_long = || {
                    Failure::Refused(
                        "a name has at most 255 bytes, and a path 4,000 bytes and 200 names".into(),
                    )
                };
                Path::parse(&path).filter(|it| it.name().len() <= MAX_NAME_LEN).ok_or_else(too_long)
            }
            _ if is_changed => Err(read_only()),
            _ => Err(Failure::Elsewhere),
        };
        for edit in edits {
            drafts.push(match edit {
                Edit::Write { path, modified, replaces } => {
                    let path = within(&path, true).await?;
                    let only_one = || Failure::Refused("a change writes one file at most".into());
                    Draft::File(
                        path,
                        upload.take().ok_or_else(only_one)?.finish().await?,
                        modified,
                        Box::new(move |old| replaces == Some(tag_of(old))),
                    )
                }
                Edit::MakeFolder(path) => Draft::Folder(within(&path, true).await?),
                Edit::Remove(path) => {
                    Draft::Ready(folder::Edit::Remove(within(&path, true).await?))
                }
                Edit::Copy(from, to) => {
                    let to = within(&to, true).await?;
                    Draft::Ready(folder::Edit::Copy(within(&from, false).await?, to))
                }
                Edit::Move(from, to) => {
                    let to = within(&to, true).await?;
                    Draft::Ready(folder::Edit::Move(within(&from, true).await?, to))
                }
            });
        }
        let Some(share) = folder else { return Ok(()) };
        let heads = self.resolver.sharing.folders.edit(&share, drafts).await?.map_err(|it| match it {
            Obstacle::Missing => Failure::Missing,
            Obstacle::NoFolder => Failure::NoFolder,
            Obstacle::Exists => Failure::Exists,
            Obstacle::Impossible => Failure::Refused("that would change the folder's top, put a folder in itself, or make a path too long".into()),
            Obstacle::TooManyPaths => Failure::Refused("the folder would pass its limit of paths".into()),
        })?;
        self.newest(&share, heads).await.map(drop)
    }
}
