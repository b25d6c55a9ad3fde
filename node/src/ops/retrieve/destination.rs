//! Works out which snapshot and which path a fetch means. What may happen at that path is for
//! [`Destination`] to decide.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nines_archive::{Archive, Destination, DestinationOptions, Kind};
use nines_platform::path::{self, inner};

use super::Retriever;
use super::retry::retrying;
use crate::api::Subject;
use crate::api::request::{Fetch, Target};
use crate::api::response::Losses;
use crate::catalog::Item;
use crate::error::{Context, Error, Exit, Result};
use crate::ops::Offload;
use crate::ops::job::Job;
use crate::ops::retention::origin;
use crate::ops::subject::Opened;
use crate::proto::link;
use crate::proto::text::unwrapped;

impl Retriever {
    /// Refuses at once a destination that can take nothing, and settles what `latest` is.
    pub(crate) async fn aim(&self, mut request: Fetch, job: &Job) -> Result<Fetch> {
        let caller = job.caller.clone();
        self.blocking(move |this| {
            caller.check_landmark()?;
            match &request.to {
                Target::Path(path) => Destination::check(path.as_ref(), request.force)?,
                Target::Into(folder) => {
                    drop(std::fs::read_dir(folder).on("add to", folder.as_ref())?)
                }
                Target::OwnName(_) | Target::Stream(_) => {}
            }
            if let Subject::Snapshot(text) = &mut request.subject
                && let (name, part) = link::split_path(text)
                && unwrapped(&name) == "latest"
                && let Some(own) = this.latest_of(&request.to, &inner(&part))
            {
                *text = inner(&[own.root.id.to_string().into_bytes(), part].join(&b'/'))
                    .as_os_str()
                    .into();
            }
            Ok(request)
        })
        .await
    }

    /// The newest snapshot of the destination, or of the source in which that is the same `part`.
    fn latest_of(&self, to: &Target, part: &Path) -> Option<Item> {
        let (Target::Path(path) | Target::Into(path)) = to else { return None };
        let place = real(path.as_ref())?;
        let is_own = |item: &Item| {
            let original = item.source().join(part);
            item.source() == place
                || original == place
                || matches!(to, Target::Into(_))
                    && part.file_name().is_some()
                    && original.parent() == Some(&place)
        };
        self.catalog.snapshots().into_iter().rfind(is_own)
    }

    pub(crate) async fn file_destination(
        &self,
        request: &Fetch,
        opened: &Opened,
        job: &Job,
    ) -> Result<Destination> {
        let (request, opened, job) = (request.clone(), opened.clone(), job.clone());
        self.blocking(move |this| {
            let name = inner(&opened.item.about.name);
            this.destination(&request, &opened, (Kind::File, name.as_ref()), &job)
        })
        .await
    }

    pub(crate) fn archive_destination(
        &self,
        request: &Fetch,
        opened: &Opened,
        archive: &Archive,
        job: &Job,
    ) -> Result<Destination> {
        let entry = archive.entry(&opened.path)?;
        let name = entry.path().file_name().map_or(archive.summary().name.as_path(), Path::new);
        let destination = self.destination(request, opened, (entry.kind(), name), job)?;
        // What the snapshot could not read may be the very files that it would delete.
        if origin(&opened.item).is_some_and(|origin| !origin.whole)
            && destination.losses(Some((archive, &opened.path)))?.deleted > 0
        {
            let message = format!(
                "{:?} is kept as it was, since this snapshot is not whole and would delete files in it; use --into, or restore to a new folder",
                destination.path()
            );
            return Err(Error::Reported { exit: Exit::Failed, message });
        }
        Ok(destination)
    }

    fn destination(
        &self,
        request: &Fetch,
        opened: &Opened,
        (kind, name): (Kind, &Path),
        job: &Job,
    ) -> Result<Destination> {
        let own = origin(&opened.item).is_some();
        // Of a name that someone else chose, only the last part is used.
        let name = name.file_name().unwrap_or("download".as_ref());
        if !matches!(request.to, Target::Path(_)) {
            let advice =
                |why| format!("cannot write {name:?}: {why}; give it another with --output");
            path::check(name.as_ref())
                .map_err(|why| Error::Reported { exit: Exit::Failed, message: advice(why) })?;
        }
        let path = match &request.to {
            Target::Path(path) => path.into(),
            Target::Into(folder) if kind == Kind::Folder => {
                let original = own.then(|| opened.item.source().join(&opened.path));
                merged_at(folder.as_ref(), name, original)?
            }
            Target::OwnName(folder) | Target::Into(folder) => Path::new(folder).join(name),
            Target::Stream(_) => return Err(Error::Usage("a stream replaces nothing".into())),
        };
        let mut options = DestinationOptions::default();
        (options.force, options.merge) = (request.force, matches!(request.to, Target::Into(_)));
        (options.own, options.umask) = (own, job.caller.umask);
        options.protect = vec![self.home.path().to_owned()];
        options.working_folder = job.caller.working_folder().map(Into::into);
        Destination::new(&path, kind, options).map_err(|error| match error.into() {
            // No flag makes it possible, so one that asks for it is wrong usage.
            Error::File { path, cause, .. }
                if cause.kind() == ErrorKind::IsADirectory && request.force =>
            {
                Error::Usage(format!("cannot use {path:?}: {cause}"))
            }
            error => error,
        })
    }

    pub(crate) async fn losses(&self, request: Fetch, job: &Job) -> Result<Losses> {
        let request = self.aim(request, job).await?;
        retrying(request.timeout, job, || self.losses_now(&request, job)).await
    }

    async fn losses_now(&self, request: &Fetch, job: &Job) -> Result<Losses> {
        let opened = self.resolver.open(&request.subject, job).await?;
        let (destination, losses) = if opened.is_plain() {
            let destination = self.file_destination(request, &opened, job).await?;
            let losses = destination.losses(None)?;
            (destination, losses)
        } else {
            let (this, request, part, job) =
                (self.clone(), request.clone(), opened.clone(), job.clone());
            self.resolver
                .with_archive(&opened, move |archive| {
                    let destination = this.archive_destination(&request, &part, archive, &job)?;
                    let losses = destination.losses(Some((archive, &part.path)))?;
                    Ok((destination, losses))
                })
                .await?
        };
        let shown =
            |paths: &[PathBuf]| paths.iter().map(|it| it.to_string_lossy().into()).collect();
        Ok(Losses {
            path: destination.path().to_string_lossy().into(),
            deleted: losses.deleted,
            deleted_paths: shown(&losses.deleted_paths),
            overwritten: losses.overwritten,
            overwritten_paths: shown(&losses.overwritten_paths),
            origin: origin(&opened.item),
        })
    }
}

/// Where a folder called `name` goes in `folder`. That is `folder` itself if it is a copy already:
/// the `original` that was backed up, or one of the same name.
fn merged_at(folder: &Path, name: &OsStr, original: Option<PathBuf>) -> Result<PathBuf> {
    let real = path::real(folder).on("add to", folder)?;
    let has_the_name = [folder, &real].iter().any(|it| it.file_name() == Some(name));
    let is_a_copy = original.as_ref() == Some(&real) || has_the_name;
    Ok(if is_a_copy { real } else { real.join(name) })
}

/// The canonical form of a path that need not exist.
fn real(path: &Path) -> Option<PathBuf> {
    let beside = || Some(path::real(path.parent()?).ok()?.join(path.file_name()?));
    path::real(path).ok().or_else(beside)
}
