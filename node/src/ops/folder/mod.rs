//! The `folder` commands and `history`.

mod describe;
mod find;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(super) use describe::item;
pub(super) use find::places;
use nines_platform::path::{self, inner_bytes};
use nines_sync::folder::Path as Inner;

use super::job::Job;
use super::standing::Assessor;
use super::{Offload, members};
use crate::api::request::{self, Action, Named};
use crate::api::response::{Folder, Version};
use crate::catalog::Catalog;
use crate::catalog::entry::Seat;
use crate::directory::{Gossiper, Locator};
use crate::error::{Context, Error, Result};
use crate::folders::{Folders, path_of};
use crate::home::Home;
use crate::proto::contract::timestamp;
use crate::proto::folder::{MAX_FOLDERS, MAX_KEYS, MAX_MEMBERS, MAX_WRITERS, Role, Share};
use crate::proto::link::join_path;
use crate::roster::Roster;
use crate::runtime::{self, Instant};
use crate::upkeep::keeper::Keeper;
use describe::Outlook;

/// How long `share` and `join` wait for the first files, so that they can say how many there are.
const FIRST_LOOK: Duration = Duration::from_secs(3);
/// Bytes from which a folder is not waited for, since it takes longer than that on most machines.
const LARGE_LEN: u64 = 100_000_000;
/// How long `sync` waits, unless told, for what members that are online may yet bring.
const PATIENCE: Duration = Duration::from_secs(8);

/// Shares, joins and syncs folders.
#[derive(Clone)]
pub(crate) struct Sharing {
    pub(crate) home: Home,
    pub(crate) locator: Locator,
    pub(crate) roster: Roster,
    pub(crate) catalog: Catalog,
    pub(crate) folders: Folders,
    pub(crate) gossiper: Gossiper,
    pub(crate) keeper: Arc<Keeper>,
    pub(crate) assessor: Arc<Assessor>,
    /// Held while a path is checked and taken, so that two folders cannot come to overlap.
    pub(crate) lock: Arc<tokio::sync::Mutex<()>>,
}

fn refuse<T>(why: impl Into<String>) -> Result<T> {
    Err(Error::Folder(why.into()))
}

fn inner(path: &OsString) -> Result<Inner> {
    let plain = PathBuf::from_iter(Path::new(path).components().filter(|it| it.as_os_str() != "."));
    Inner::parse(&inner_bytes(&plain))
        .ok_or_else(|| Error::Usage(format!("{path:?} is not a path inside the folder")))
}

impl Sharing {
    /// Learns who is online, and what they are offering.
    async fn hear(&self) -> Result<()> {
        self.gossiper.ping_members().await;
        if !self.catalog.has_heard() || self.catalog.is_in_doubt() {
            self.keeper.catch_up().await?;
        }
        self.folders.exchange(true).await
    }

    /// Has a change of the catalog reach the members, and leave this machine.
    async fn spread(&self) -> Result<()> {
        self.folders.exchange(true).await?;
        self.keeper.send_changes().await;
        Ok(())
    }

    pub(crate) async fn share(&self, request: request::Share, job: &Job) -> Result<Folder> {
        self.roster.check_membership()?;
        self.hear().await?;
        let (lock, caller) = (self.lock.lock().await, job.caller.clone());
        let (share, path) = self
            .blocking(move |this| caller.check_landmark().and_then(|()| this.grant(request)))
            .await?;
        if let Some(path) = path {
            self.folders.seat(share.id(), path, Vec::new()).await?;
        }
        drop(lock);
        self.begin(&share, job).await
    }

    /// Gives the share, and its path if the folder is new.
    fn grant(&self, request: request::Share) -> Result<(Share, Option<PathBuf>)> {
        let (me, given, mut shares) =
            (self.roster.me(), Path::new(&request.path), self.catalog.shares());
        let path = path::real(given).and_then(|it| it.read_dir().map(|_| it)).on("share", given)?;
        let with = request.with.iter().map(|named| Ok(members::find(&self.roster, named)?.0));
        let with = with.collect::<Result<Vec<_>>>()?;
        let seat =
            self.catalog.seats().into_values().find(|it| path_of(it).as_ref() == Some(&path));
        let known = seat.and_then(|seat| shares.remove(&seat.folder));
        let own_name = || path.file_name().unwrap_or("folder".as_ref()).to_string_lossy().into();
        let name = request.name.clone().unwrap_or_else(own_name);
        let is_new = known.is_none();
        let share = match known {
            Some(share) if request.name.is_some() && name != share.name => {
                return refuse(format!(
                    "it is shared as {:?} already, and a name cannot change",
                    share.name
                ));
            }
            Some(share) => self.owned(share)?,
            None if name.len() > 255 || Path::new(&name).file_name() != Some(name.as_ref()) => {
                return Err(Error::Usage(format!(
                    "{name:?} is not a folder's name of at most 255 bytes"
                )));
            }
            None if shares.values().filter(|it| it.owner == me).count() >= MAX_FOLDERS => {
                return refuse(format!("a member can share at most {MAX_FOLDERS} folders"));
            }
            None => {
                self.folders.check_place(&path, &self.home, None)?;
                tempfile::Builder::new()
                    .prefix(".nines")
                    .tempfile_in(&path)
                    .on("write in", &path)?;
                let (nonce, (grants, keys)) = (runtime::random(), Default::default());
                Share {
                    founder: me,
                    nonce,
                    owner: me,
                    name,
                    grants,
                    keys,
                    is_public: false,
                    is_ended: false,
                }
            }
        };
        let revised = self.folders.offering.revise(share, |share| {
            let role = if request.read_only { Role::Reader } else { Role::Writer };
            with.into_iter().filter(|&it| it != me).for_each(|member| share.grant(member, role));
            share.grant(me, Role::Writer);
            share.is_public |= request.everyone;
            match share.writers() <= MAX_WRITERS && share.grants.len() <= MAX_MEMBERS {
                true => Ok(()),
                false => refuse(format!(
                    "a folder takes at most {MAX_MEMBERS} members, of which {MAX_WRITERS} may write"
                )),
            }
        });
        Ok((revised?, is_new.then_some(path)))
    }

    async fn begin(&self, share: &Share, job: &Job) -> Result<Folder> {
        let task = self.folders.started(share.id()).await?;
        let mut shown = task.shown.subscribe();
        let first_look = async {
            tokio::select! {
                () = task.catch_up() => {}
                _ = shown.wait_for(|it| it.size >= LARGE_LEN && it.pending > 0) => {}
            }
        };
        let (spread, _) = tokio::join!(self.spread(), runtime::timeout(FIRST_LOOK, first_look));
        spread?;
        self.describe(share, job).await
    }

    pub(crate) async fn list(&self, job: &Job) -> Result<Vec<Folder>> {
        self.folders.exchange(true).await?;
        let mut all = Vec::new();
        for share in self.blocking(Self::known).await? {
            all.push(self.describe(&share, job).await?);
        }
        all.sort_by(|a, b| (a.path.is_none(), &a.name).cmp(&(b.path.is_none(), &b.name)));
        Ok(all)
    }

    fn owned(&self, share: Share) -> Result<Share> {
        match share.owner == self.roster.me() {
            true => Ok(share),
            false => {
                refuse(format!("only its owner, {:?}, can do that", self.roster.name(share.owner)))
            }
        }
    }

    fn joined(&self, share: &Share) -> Result<Seat> {
        let seat = self.catalog.seats().remove(&share.id()).filter(|seat| seat.path.is_some());
        seat.map_or_else(
            || refuse("it is not joined here; `nines folder join` keeps it at a path"),
            Ok,
        )
    }

    pub(crate) async fn act(&self, named: Named, action: Action, job: &Job) -> Result<Folder> {
        let (share, me) = (self.find(named.clone()).await?, self.roster.me());
        let task = async || self.folders.started(self.joined(&share)?.folder).await;
        match action {
            Action::Show => {}
            Action::Join { path, only } => {
                return self.join(&share, (path.into(), only), job).await;
            }
            Action::Sync { timeout } => return self.sync(&share, timeout, job).await,
            Action::Rewind { unix_millis } => {
                let task = task().await?;
                if share.role(me) != Role::Writer {
                    return refuse("this member may only read it");
                }
                // What is undone goes into the history first.
                self.hear().await?;
                task.catch_up().await;
                task.rewind(unix_millis).await?;
                return self.sync(&share, None, job).await;
            }
            Action::Confirm => {
                let task = task().await?;
                task.catch_up().await;
                task.confirm().await;
                return self.sync(&share, None, job).await;
            }
            Action::Pause(is_paused) => {
                self.folders.pause(self.joined(&share)?, is_paused).await?;
                let _ = runtime::timeout(FIRST_LOOK, task().await?.catch_up()).await;
            }
            Action::Settle { copy, keeps_copy } => {
                self.folders.settle(self.joined(&share)?, inner(&copy)?, keeps_copy).await?;
                task().await?.catch_up().await;
            }
            Action::Unshare { member } => {
                return self.unshare(self.owned(share)?, &member, job).await;
            }
            Action::Leave => {
                let keeps = share.role(me) == Role::Writer;
                self.folders.give_up(self.joined(&share)?, keeps).await?;
                self.spread().await?;
            }
            Action::Delete => {
                let is_part =
                    |(_, inner): (_, Inner)| !inner.is_top() && Path::new(&named.path).exists();
                if named.text != *share.name
                    && self.containing(named.path.as_ref()).is_some_and(is_part)
                {
                    let name = share.name;
                    let why = format!(
                        "that is a part of {name:?}, which can only be ended whole; give its name"
                    );
                    return Err(Error::Usage(why));
                }
                let (last, share) = (self.describe(&share, job).await?, self.owned(share)?);
                let end = |share: &mut Share| {
                    share.is_ended = true;
                    Ok(())
                };
                let share =
                    self.blocking(move |this| this.folders.offering.revise(share, end)).await?;
                if let Some(seat) = self.catalog.seats().remove(&share.id()) {
                    self.folders.give_up(seat, false).await?;
                }
                return self.spread().await.map(|()| Folder { path: None, waiting: None, ..last });
            }
        }
        self.describe(&share, job).await
    }

    async fn join(
        &self,
        share: &Share,
        (path, only): (PathBuf, Vec<OsString>),
        job: &Job,
    ) -> Result<Folder> {
        self.roster.check_membership()?;
        let only = only.iter().map(inner).collect::<Result<Vec<_>>>()?;
        let (lock, noted, caller) = (self.lock.lock().await, share.clone(), job.caller.clone());
        let path = self.blocking(move |this| {
            caller.check_landmark()?;
            let path = find::real(&path);
            this.folders.check_place(&path, &this.home, Some(noted.id()))?;
            std::fs::create_dir_all(&path).on("create", &path)?;
            this.catalog.note_share(&noted).map(|()| path)
        });
        self.folders.seat(share.id(), path.await?, only).await?;
        drop(lock);
        self.begin(share, job).await
    }

    async fn unshare(&self, share: Share, member: &str, job: &Job) -> Result<Folder> {
        let (member, name) = members::find(&self.roster, member)?;
        if member == share.owner {
            return refuse("its owner cannot be taken off; `nines folder delete` ends it");
        } else if share.grants.get(&member).is_none_or(|grant| grant.role == Role::None) {
            return refuse(format!("it is not shared with {name:?} by name"));
        } else if share.epochs() >= MAX_KEYS {
            return refuse(format!(
                "it has had {MAX_KEYS} keys, which is the limit; share it afresh"
            ));
        }
        // Its changes so far still count.
        self.hear().await?;
        let task = self.folders.started(share.id()).await?;
        task.catch_up().await;
        let take_off = move |share: &mut Share| {
            share.grant(member, Role::None);
            Ok(())
        };
        let share =
            self.blocking(move |this| this.folders.offering.revise(share, take_off)).await?;
        task.interrupt().await;
        self.begin(&share, job).await
    }

    /// Returns once the folder is up to date, or nothing that is under way can make it so.
    async fn sync(&self, share: &Share, timeout: Option<Duration>, job: &Job) -> Result<Folder> {
        // A seat with no path may have changes to send, which were made on the drive.
        if !self.catalog.seats().contains_key(&share.id()) {
            self.joined(share)?;
        }
        let (task, began) = (self.folders.started(share.id()).await?, Instant::now());
        let (mut shown, mut steps) =
            (task.shown.subscribe(), self.assessor.replicator.progressed.subscribe());
        let mut has_looked = false;
        let wait = async {
            self.hear().await?;
            task.catch_up().await;
            let mut moved = Instant::now();
            has_looked = true;
            loop {
                self.folders.handles.board.tell().await;
                let (share, looked) = (share.clone(), Instant::now());
                match self.blocking(move |this| this.outlook(&this.locator.view(), &share)).await {
                    Outlook::Done => return Ok::<_, Error>(true),
                    Outlook::Stuck(_) => return Ok(false),
                    Outlook::Spreading | Outlook::Moving(_) => moved = Instant::now(),
                    Outlook::Waiting(_) if timeout.is_none() && moved.elapsed() > PATIENCE => {
                        return Ok(false);
                    }
                    Outlook::Waiting(_) => {}
                }
                job.report(crate::api::Phase::Placing, 0, None)?;
                runtime::sleep_until(runtime::next_look(looked)).await;
                tokio::select! {
                    _ = shown.changed() => {}
                    () = steps.notified() => {}
                    () = runtime::sleep(Duration::from_millis(250)) => {}
                }
            }
        };
        let deadline = began + timeout.unwrap_or(Duration::MAX);
        let was_done = runtime::timeout_at(deadline, wait).await.unwrap_or(Ok(false))?;
        let mut folder = self.describe(share, job).await?;
        if was_done {
            // What has begun since, such as a rewrite of packs, is no part of this sync.
            folder.waiting = None;
        } else if !has_looked {
            folder.waiting.get_or_insert("for more time than `--timeout` gave".into());
        }
        Ok(folder)
    }

    /// `None` if `path` is in no shared folder.
    pub(super) async fn history(&self, path: PathBuf, job: &Job) -> Result<Option<Vec<Version>>> {
        let Some((share, path)) = self.blocking(move |this| this.containing(&path)).await else {
            return Ok(None);
        };
        self.folders.started(share.id()).await?.catch_up().await;
        let (bytes, changes) =
            (path.to_bytes(), self.folders.history(&share, path, &job.cancelled).await?);
        let versions = changes.into_iter().map(|change| Version {
            version: join_path(
                &format!("{:.16}", change.revision.head.root.id.to_string()),
                &bytes,
            ),
            time: timestamp(change.revision.time),
            member: change.revision.member.to_string(),
            name: self.roster.name(change.revision.member),
            size: change.size.unwrap_or(0),
            deleted: change.size.is_none(),
        });
        Ok(Some(versions.collect()))
    }
}
