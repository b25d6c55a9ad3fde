//! Ties a folder to a path on this machine, and unties it.

use std::path::{Path, PathBuf};

use nines_platform::path::{inner, real};
use nines_platform::{Stat, Taken};

use super::disk::{self, Disk};
use super::{Folders, path_of};
use crate::catalog::entry::Seat;
use crate::error::{Context, Error, Result};
use crate::home::{Home, durable};
use crate::proto::folder::FolderId;
use crate::runtime::{self, blocking};

/// Whether `inner` is `outer` or lies in it, by inode, which sees through links and mounts.
fn lies_in(inner: &Path, outer: &Path) -> bool {
    let inode = |path: &Path| Stat::at(path).ok().map(|it| it.identity());
    inner.starts_with(outer)
        || inode(outer).is_some_and(|it| inner.ancestors().any(|above| inode(above) == Some(it)))
}

fn remove_marker(seat: &Seat) {
    path_of(seat)
        .into_iter()
        .for_each(|path| _ = std::fs::remove_dir_all(path.join(disk::marker(seat))));
}

impl Folders {
    /// Refuses a canonical path that overlaps the home, or a folder other than `own`.
    pub(crate) fn check_place(
        &self,
        path: &Path,
        home: &Home,
        own: Option<FolderId>,
    ) -> Result<()> {
        let overlaps = |other: &Path| lies_in(path, other) || lies_in(other, path);
        let home = real(home.path()).on("read", home.path())?;
        if overlaps(&home) {
            return Err(
                nines_archive::Error::Protected { path: path.into(), protected: home }.into()
            );
        }
        let seats = self.handles.catalog.seats().into_values().filter(|it| Some(it.folder) != own);
        match seats.filter_map(|seat| path_of(&seat)).find(|other| overlaps(other)) {
            Some(other) => Err(Error::Folder(format!(
                "{path:?} overlaps the shared folder {other:?}, and one cannot be inside another; choose another path"
            ))),
            None => Ok(()),
        }
    }

    /// Marks `path`, and has the folder kept in step there from an empty base. If it is there
    /// already, only the selection changes.
    pub(crate) async fn seat(
        &self,
        id: FolderId,
        path: PathBuf,
        only: Vec<nines_sync::folder::Path>,
    ) -> Result<()> {
        let catalog = self.handles.catalog.clone();
        let seat = move || {
            let old = catalog.seats().remove(&id);
            let is_there = |old: &&Seat| {
                path_of(old).as_ref() == Some(&path) && Disk::open(old, &path, None).is_ok()
            };
            let token = old.as_ref().filter(is_there).map_or_else(runtime::random, |old| old.token);
            let bytes = Some(path.as_os_str().as_encoded_bytes().into());
            let seat = Seat { folder: id, path: bytes, token, only, is_paused: false };
            let marker = path.join(disk::marker(&seat));
            std::fs::create_dir_all(&marker).on("write in", &path)?;
            std::fs::write(marker.join(".gitignore"), "*\n").on("write in", &marker)?;
            durable::sync_folder_of(&marker).ok();
            catalog.set_seat(id, Some(&seat))?;
            Ok::<_, Error>(old.filter(|old| old.token != token))
        };
        let old = blocking(seat).await?;
        self.started(id).await?.interrupt().await;
        blocking(move || old.iter().for_each(remove_marker)).await;
        Ok(())
    }

    pub(crate) async fn pause(&self, seat: Seat, is_paused: bool) -> Result<()> {
        let (catalog, id) = (self.handles.catalog.clone(), seat.folder);
        blocking(move || catalog.set_seat(id, Some(&Seat { is_paused, ..seat }))).await?;
        self.started(id).await?.interrupt().await;
        Ok(())
    }

    /// Stops keeping a folder in step here. With `keeps`, this member goes on keeping its blobs.
    pub(crate) async fn give_up(&self, seat: Seat, keeps: bool) -> Result<()> {
        let (catalog, task) = (self.handles.catalog.clone(), self.task(seat.folder));
        let left = Seat { path: None, only: Vec::new(), is_paused: false, ..seat };
        blocking(move || catalog.set_seat(left.folder, keeps.then_some(&left))).await?;
        if let Some(task) = task {
            task.interrupt().await;
        }
        blocking(move || remove_marker(&seat)).await;
        Ok(())
    }

    /// Ends a conflict as its user would: deletes the copy, or with `keeps_copy` moves it over the
    /// original.
    pub(crate) async fn settle(
        &self,
        seat: Seat,
        copy: nines_sync::folder::Path,
        keeps_copy: bool,
    ) -> Result<()> {
        let task = self.started(seat.folder).await?;
        // The history then has both.
        task.catch_up().await;
        let is_known = task.shown.borrow().conflicts.contains(&copy) && !seat.is_paused;
        let (Some(original), Some(top)) = (copy.original().filter(|_| is_known), path_of(&seat))
        else {
            return Err(Error::Folder(format!(
                "{copy:?} is not a conflict copy in a folder that is syncing"
            )));
        };
        let settle = move |_: &mut _| {
            let shown = top.join(copy.to_string());
            let folder = Disk::open(&seat, &top, None)?.parent(&copy).on("use", &shown)?;
            let name = inner(copy.name());
            let done = match keeps_copy {
                true => folder.rename(&name, (&folder, &inner(original.name())), Taken::Replace),
                false => folder.remove_file(&name),
            };
            done.on("use", &shown)
        };
        task.with_work(settle).await
    }
}
