//! Works out what a link, an id or a snapshot's name stands for.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::Arc;

use nines_archive::Archive;
use nines_codec::{BlobId, BlobRef};
use nines_platform::path::{inner, inner_bytes};
use tokio_util::sync::CancellationToken;

use super::Offload;
use super::folder::{self, Sharing};
use super::job::Job;
use crate::api::Subject;
use crate::catalog::{Catalog, Item};
use crate::directory::{Gossiper, Locator};
use crate::error::{Error, Exit, Result};
use crate::fetch::reader::Blobs;
use crate::fetch::{Download, Fetcher};
use crate::proto::contract::{About, Contract, Kind, Label};
use crate::proto::folder::{Revision, Share};
use crate::proto::link::{self, Form, Pasted};
use crate::roster::Roster;
use crate::upkeep::keeper::Keeper;

/// A subject whose root can be read now.
#[derive(Clone)]
pub(crate) struct Opened {
    pub(super) item: Item,
    /// The part that is meant. Empty for the whole.
    pub(super) path: PathBuf,
    pub(super) root: Root,
    pub(super) blobs: Blobs,
    cancelled: CancellationToken,
}

/// Where a subject's bytes start.
#[derive(Clone)]
pub(super) enum Root {
    Blob(Box<Download>),
    /// A shared folder, as some heads have it together.
    Heads(Arc<Share>, Vec<Revision>),
}

/// Finds what the user names.
#[derive(Clone)]
pub(crate) struct Resolver {
    pub(crate) fetcher: Fetcher,
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) gossiper: Gossiper,
    pub(crate) catalog: Catalog,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) sharing: Arc<Sharing>,
}

impl Resolver {
    pub(crate) async fn open(&self, subject: &Subject, job: &Job) -> Result<Opened> {
        let mut blobs = Blobs::until(&self.fetcher, &job.cancelled);
        let (item, path, root) = match subject {
            Subject::Snapshot(text) => {
                let (name, path) = link::split_path(text);
                match (self.snapshot(&name), self.sharing.version(&name)) {
                    (Err(Error::NoSuchSnapshot(_)), Some((share, revision))) => {
                        (folder::item(&share), path, Root::Heads(share.into(), vec![revision]))
                    }
                    (item, _) => {
                        let item = item?;
                        let root = blobs.download(item.root.id).await?;
                        (item, path, Root::Blob(root.into()))
                    }
                }
            }
            Subject::Link(text) => match Pasted::parse(&self.link(text.clone(), job).await?)? {
                Pasted { form: Some(Form::Shared), root, path } => {
                    let share = self.sharing.by_link(root).await?;
                    let heads = self.sharing.folders.newest(&share).await?;
                    (folder::item(&share), path, Root::Heads(share.into(), heads))
                }
                pasted => {
                    let root = match blobs.download(pasted.root).await {
                        Ok(root) => root,
                        Err(error) => match self.explain(pasted.root, error).await {
                            // Its publisher may be back, although gossip has yet to say so.
                            Error::UnknownBlob(root) => {
                                self.gossiper.ping_members().await;
                                blobs = Blobs::until(&self.fetcher, &job.cancelled);
                                blobs.download(root).await?
                            }
                            error => return Err(error),
                        },
                    };
                    (
                        self.identify(&pasted, root.blob(), &root.contracts())?,
                        pasted.path,
                        Root::Blob(root.into()),
                    )
                }
            },
        };
        let (path, cancelled) = (inner(&path).into(), job.cancelled.clone());
        Ok(self.without_full_stop(Opened { item, path, root, blobs, cancelled }).await)
    }

    /// A better reason than `error` for which a root cannot be had, if there is one.
    async fn explain(&self, root: BlobId, error: Error) -> Error {
        match self.roster.check_membership() {
            Err(removed) => removed,
            Ok(()) if error.exit() != Exit::NotNow => error,
            Ok(()) => match self.locator.withdrawer(root).await {
                Some(member) => Error::Withdrawn(self.roster.name(member)),
                None => error,
            },
        }
    }

    /// Drops the punctuation that a path was pasted with, unless it belongs to the name.
    async fn without_full_stop(&self, opened: Opened) -> Opened {
        let bare = inner(link::unpunctuated(&inner_bytes(&opened.path))).into_owned();
        if bare.as_os_str() == opened.path {
            return opened;
        }
        let path = opened.path.clone();
        match self.with_archive(&opened, move |archive| Ok(archive.entry(&path).map(drop)?)).await {
            Err(Error::Archive(nines_archive::Error::NotFound(_))) => {
                Opened { path: bare, ..opened }
            }
            _ => opened,
        }
    }

    /// The item for a link: this node's own, or else what its contracts and the link itself say.
    pub(crate) fn identify(
        &self,
        pasted: &Pasted,
        root: BlobRef,
        contracts: &[Contract],
    ) -> Result<Item> {
        let fits =
            |about: &About| pasted.form.is_none_or(|form| about.kind == Kind::Published(form));
        if let Some(item) =
            self.catalog.item(root.id).filter(|item| item.link().is_some() && fits(&item.about))
        {
            return Ok(item);
        }
        let public = |contract: &Contract| match contract.label() {
            Some(Label::Public(about)) if fits(about) && about.kind != Kind::Snapshot => {
                Some(about.clone())
            }
            _ => None,
        };
        let is_sealed =
            contracts.iter().any(|contract| matches!(contract.label(), Some(Label::Sealed(_))));
        let about = match (contracts.iter().find_map(public), pasted.form) {
            (Some(about), _) => about,
            (None, None) if is_sealed => return Err(nines_archive::Error::KeyNeeded.into()),
            (None, form) => {
                let (kind, name) =
                    (Kind::Published(form.unwrap_or(Form::File)), root.id.to_string().into());
                About { kind, name, size: root.size, files: 1, tags: Vec::new(), time: 0 }
            }
        };
        let size = if about.kind == Kind::Published(Form::File) { root.size } else { about.size };
        let target = contracts.iter().find_map(|contract| contract.terms.as_ref()?.target);
        Ok(Item { root, about: About { size, ..about }, target, own: false, hoarded: false })
    }

    /// The snapshot that `latest` or the start of an id names.
    pub(crate) fn snapshot(&self, name: &str) -> Result<Item> {
        named(self.catalog.snapshots(), name)
    }

    /// What a command that takes a link or a snapshot is given.
    pub(super) fn subject(&self, text: OsString) -> Subject {
        match self.snapshot(&link::split_path(&text).0) {
            Err(Error::NoSuchSnapshot(_)) => Subject::Link(text),
            _ => Subject::Snapshot(text),
        }
    }

    /// Reads an archive's root, off the runtime's threads, and gives it to `read`.
    pub(crate) async fn with_archive<T: Send + 'static>(
        &self,
        opened: &Opened,
        read: impl FnOnce(&Archive) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Opened { item, blobs, cancelled, root, path } = opened.clone();
        if let Root::Heads(share, heads) = root {
            let part = nines_sync::folder::Path::parse(&inner_bytes(&path));
            let part = part.ok_or(nines_archive::Error::NotFound(path))?;
            return self
                .sharing
                .folders
                .with_archive((&share, heads, part), &cancelled, read)
                .await;
        }
        self.blocking(move |Self { keeper, catalog, .. }| {
            let _hold = item.is_snapshot().then(|| catalog.hold());
            let archive = keeper.open(&blobs, &item)?;
            if !archive.needs_index() || !item.is_snapshot() {
                return read(&archive);
            }
            let chunks = keeper.chunks_to_read(&keeper.cache_until(&cancelled))?;
            read(&archive.with_index(&chunks))
        })
        .await
    }

    /// An item as its root describes it, with all its blobs.
    pub(crate) async fn unfold(&self, opened: &Opened) -> Result<(Item, Vec<BlobRef>)> {
        let mut item = opened.item.clone();
        if opened.is_plain() {
            return Ok((item, vec![opened.item.root]));
        } else if let Root::Heads(share, _) = &opened.root {
            return Ok((item, self.sharing.folders.survey(share, &opened.cancelled).await.blobs));
        }
        if item.is_snapshot() {
            self.keeper.recount().await?;
            let parts = self.blocking(move |this| this.catalog.parts(&item)).await?;
            return Ok((opened.item.clone(), parts.map_or(Vec::new(), |parts| parts.blobs)));
        }
        self.with_archive(opened, move |archive| {
            let summary = archive.summary();
            (item.about.size, item.about.files) = (summary.size, summary.files);
            if !item.own && matches!(item.about.kind, Kind::Published(Form::Private(_))) {
                item.about.name = inner_bytes(&summary.name).into();
            }
            Ok((item, archive.blobs().map(|(blob, _)| blob).collect()))
        })
        .await
    }
}

/// The one of `snapshots`, which are oldest first, that `latest` or the start of an id names.
pub(super) fn named(mut snapshots: Vec<Item>, name: &str) -> Result<Item> {
    let name = crate::proto::text::unwrapped(name);
    let fits = |item: &Item| !name.is_empty() && item.root.id.to_string().starts_with(&name);
    snapshots.retain(|item| name == "latest" || fits(item));
    match snapshots.pop() {
        Some(_) if name != "latest" && !snapshots.is_empty() => {
            Err(Error::Usage(format!("{name:?} fits several snapshots; give more of the id")))
        }
        found => found.ok_or(Error::NoSuchSnapshot(name)),
    }
}

impl Opened {
    /// Whether the root is itself the file.
    pub(crate) fn is_plain(&self) -> bool {
        self.item.about.kind == Kind::Published(Form::File)
    }

    /// Fails if a path was given inside what is only a file.
    pub(crate) fn check_whole(&self) -> Result<()> {
        if self.path == OsStr::new("") {
            Ok(())
        } else {
            Err(nines_archive::Error::NotFound(self.path.clone()).into())
        }
    }
}
