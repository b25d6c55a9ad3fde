//! `history` and `diff`: how a path on this disk has changed.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use nines_archive::{Archive, Exclude};
use nines_platform::path::{self, inner_bytes, real};

use super::Offload;
use super::backup::Backups;
use super::folder::places;
use super::job::Job;
use crate::api::Phase;
use crate::api::response::{Difference, Version};
use crate::catalog::Item;
use crate::error::{Context, Error, Result};
use crate::proto::contract::timestamp;
use crate::proto::link::{join_path, split_path};

impl Backups {
    /// Opens snapshots for `read`. Nothing that they need is dropped meanwhile.
    pub(super) fn reading<T>(
        &self,
        job: &Job,
        read: impl for<'a> FnOnce(&'a dyn Fn(&Item) -> Result<Archive<'a>>) -> Result<T>,
    ) -> Result<T> {
        let (_hold, cache) = (self.catalog.hold(), self.keeper.cache_until(&job.cancelled));
        let chunks = self.keeper.chunks_to_read(&cache)?;
        read(&|item| Ok(self.keeper.open(&cache, item)?.with_index(&chunks)))
    }

    /// The versions of `path` in snapshots and in a shared folder, oldest first.
    pub(crate) async fn history(&self, path: PathBuf, job: &Job) -> Result<Vec<Version>> {
        let shared = self.resolver.sharing.history(path.clone(), job).await?;
        let (wanted, job) = (path.clone(), job.clone());
        let saved = self.blocking(move |this| this.saved_versions(&wanted, &job)).await?;
        if shared.is_none() && saved.is_none() {
            let why = format!("{path:?} is neither backed up nor in a shared folder");
            return Err(Error::Folder(why));
        }
        let mut versions = Vec::from_iter([shared, saved].into_iter().flatten().flatten());
        versions.sort_by(|a, b| a.time.cmp(&b.time));
        Ok(versions)
    }

    /// `None` if no snapshot is of `path` or of a folder above it.
    fn saved_versions(&self, path: &Path, job: &Job) -> Result<Option<Vec<Version>>> {
        let (snapshots, places) = (self.catalog.snapshots(), places(path));
        let inner = |item: &Item| places.iter().find_map(|it| it.strip_prefix(item.source()).ok());
        let covering = Vec::from_iter(snapshots.iter().filter_map(|it| Some((it, inner(it)?))));
        let (roster, mut versions, mut last) = (&self.resolver.roster, Vec::new(), None);
        if covering.is_empty() {
            return Ok(None);
        }
        self.reading(job, |open| {
            for (item, inner) in covering {
                let state = match inner.as_os_str().is_empty() && item.about.files != 1 {
                    // Each snapshot is a version of the whole, and that takes no reading.
                    true => Some((item.about.size, *item.root.id.as_bytes())),
                    false => match open(item).and_then(|it| Ok(it.fingerprint(inner)?)) {
                        Err(_) if self.keeper.findings().lost.contains(&item.root.id) => continue,
                        state => state?,
                    },
                };
                if std::mem::replace(&mut last, state) != state {
                    let id = item.root.id.to_string();
                    versions.push(Version {
                        version: join_path(&id[..16], &inner_bytes(inner)),
                        time: timestamp(item.about.time),
                        member: roster.me().to_string(),
                        name: roster.name(roster.me()),
                        size: state.map_or(0, |(size, _)| size),
                        deleted: state.is_none(),
                    });
                }
            }
            Ok(Some(versions))
        })
    }

    /// What differs in the `later` snapshot, or else on the disk now. A path after the first
    /// snapshot's name narrows it to that part.
    pub(crate) fn diff(
        &self,
        earlier: &OsStr,
        later: Option<OsString>,
        job: &Job,
    ) -> Result<Vec<Difference>> {
        let (name, part) = split_path(earlier);
        let earlier = self.resolver.snapshot(&name)?;
        let later = later.map(|it| self.resolver.snapshot(&split_path(&it).0)).transpose()?;
        let changes = self.reading(job, |open| {
            if let Some(later) = later {
                return Ok(open(&earlier)?.changes_in(&open(&later)?)?);
            }
            let top = real(&earlier.source()).on("compare with", &earlier.source())?;
            let repeat = self.schedules.all()?.into_iter().find(|repeat| repeat.source() == top);
            let exclude = Exclude::new(&repeat.map_or(Vec::new(), |it| it.schedule.exclude), &top)?;
            let (protect, watch) = (
                [self.home.path().to_owned()],
                job.watch(Phase::Checking, Some(earlier.about.size)),
            );
            Ok(open(&earlier)?.changes_at(&top, (&exclude, &protect), watch)?)
        })?;
        let within = changes.into_iter().filter(|it| it.0.starts_with(path::inner(&part)));
        let describe = |(path, change): (PathBuf, _)| {
            let path = inner_bytes(&path);
            let path = if path.is_empty() { ".".into() } else { String::from_utf8_lossy(&path) };
            Difference { path: path.into(), change }
        };
        Ok(within.map(describe).collect())
    }
}
