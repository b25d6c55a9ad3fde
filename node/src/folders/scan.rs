//! Compares the disk with the base, by looks alone, and finds the paths that may have changed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use nines_sync::folder::Path;

use super::base::Base;
use super::disk::{Disk, Kind, Look};
use super::filter::Filter;
use crate::error::Result;

pub(super) struct Scan<'a> {
    pub(super) disk: &'a Disk,
    pub(super) base: &'a Base,
    pub(super) filter: &'a Filter,
    pub(super) found: Findings,
}

#[derive(Default)]
pub(super) struct Findings {
    pub(super) changed: BTreeSet<Path>,
    /// Paths of the base that are now left out. They leave it, so that they never count as deleted.
    pub(super) lapsed: Vec<Path>,
    pub(super) problems: BTreeMap<Path, String>,
    /// The files that are gone and those that are new, each by what a move leaves as it is.
    gone: Vec<(u64, u64)>,
    new: Vec<(u64, u64)>,
    /// Files that are still there, and look different.
    pub(super) edited: usize,
}

impl Findings {
    /// How many files are gone, and not just moved.
    pub(super) fn deleted(&mut self) -> usize {
        self.new.sort_unstable();
        self.gone.iter().filter(|file| self.new.binary_search(file).is_err()).count()
    }
}

fn identity(look: &Look) -> Option<(u64, u64)> {
    let time =
        (look.modified.0 as u64).wrapping_mul(1_000_000_000).wrapping_add(look.modified.1.into());
    (look.kind != Kind::Folder).then_some((look.size, time))
}

impl Scan<'_> {
    /// Looks at `path` and all below it.
    pub(super) fn run(&mut self, path: &Path) -> Result<()> {
        let path = &Path::parse(&self.disk.traits.spell(&path.to_bytes())).unwrap_or(path.clone());
        if path.is_top() {
            return self.descend(path);
        } else if path.ancestors().skip(1).any(|above| self.filter.leaves_out(&above, true)) {
            return Ok(());
        }
        let known = self.base.get(path)?.map(|known| (known.look, known.is_sure));
        self.visit(path, self.disk.look(path), known)
    }

    fn visit(
        &mut self,
        path: &Path,
        look: io::Result<Option<Look>>,
        known: Option<(Look, bool)>,
    ) -> Result<()> {
        let (old, found) = (known.map(|(look, _)| look), &mut self.found);
        let is_folder = |look: Option<Look>| look.is_some_and(|it| it.kind == Kind::Folder);
        let latest = look.as_ref().ok().copied().flatten().or(old);
        let is_left_out = self.filter.leaves_out(path, is_folder(latest));
        let look = match look {
            Ok(look) if !is_left_out => look,
            outcome => {
                let error = outcome.err().filter(|_| !is_left_out);
                // The system's own errors may pass, and the base is needed again then.
                if known.is_some() && error.as_ref().is_none_or(|it| it.raw_os_error().is_none()) {
                    found.lapsed.push(path.clone());
                    self.base.each_below(path, |path, _| found.lapsed.push(path))?;
                }
                found.problems.extend(error.map(|error| (path.clone(), error.to_string())));
                return Ok(());
            }
        };
        if look != old || known.is_some_and(|(_, is_sure)| !is_sure) {
            found.changed.insert(path.clone());
            match (old.as_ref().and_then(identity), look.as_ref().and_then(identity)) {
                (Some(old), Some(new)) => found.edited += usize::from(old != new),
                (old, new) => {
                    found.gone.extend(old);
                    found.new.extend(new);
                }
            }
        }
        if is_folder(look) {
            return self.descend(path);
        } else if is_folder(old) {
            self.base.each_below(path, |path, known| {
                found.gone.extend(identity(&known.look));
                found.changed.insert(path);
            })?;
        }
        Ok(())
    }

    fn descend(&mut self, path: &Path) -> Result<()> {
        let listed = self.disk.folder(path).and_then(|folder| {
            if folder.as_ref().is_some_and(|it| it.is_drive()) {
                return Err(std::io::Error::other(
                    "`nines mount` shows its tree here, which is left out",
                ));
            }
            folder.map(|folder| Ok((self.disk.names(&folder)?, folder))).transpose()
        });
        let (names, folder) = match listed {
            Ok(Some(listed)) => listed,
            // It has just gone, and the event of that comes next.
            Ok(None) => return Ok(()),
            Err(error) => {
                self.found.problems.insert(path.clone(), error.to_string());
                return Ok(());
            }
        };
        let mut known = self.base.children(path)?;
        for name in names {
            let Some(child) = path.join(&name) else {
                let why = format!(
                    "it holds a path of over {} bytes or {} names, which is left out",
                    Path::MAX_LEN,
                    Path::MAX_DEPTH
                );
                self.found.problems.insert(path.clone(), why);
                continue;
            };
            self.visit(&child, self.disk.look_in(&folder, &name), known.remove(&name))?;
        }
        for (name, known) in known {
            path.join(&name).map_or(Ok(()), |child| self.visit(&child, Ok(None), Some(known)))?;
        }
        Ok(())
    }
}
