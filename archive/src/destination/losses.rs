//! Lists what `force` would take from a destination, so that the user can be asked first.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nines_platform::{ANYWHERE, Folder};

use super::{Destination, Plan, own_names};
use crate::folder::{self};
use crate::{Archive, Error, Kind, Result, below};

/// Paths of each kind that are listed. Further ones are only counted.
const MAX_LISTED: usize = 20;
/// Folders within each other, each of which keeps a descriptor open while it is walked.
const MAX_DEPTH: usize = 500;

/// The files and symlinks at a destination that would not stay as they are. A folder that cannot be
/// read counts as one file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Losses {
    /// How many the result has nothing in place of.
    pub deleted: u64,
    /// The first 20 of those.
    pub deleted_paths: Vec<PathBuf>,
    /// How many give way to the result's own, which may be the same.
    pub overwritten: u64,
    /// The first 20 of those.
    pub overwritten_paths: Vec<PathBuf>,
}

impl Losses {
    fn add(&mut self, path: PathBuf, is_overwritten: bool) {
        let (count, paths) = match is_overwritten {
            true => (&mut self.overwritten, &mut self.overwritten_paths),
            false => (&mut self.deleted, &mut self.deleted_paths),
        };
        *count += 1;
        paths.extend((paths.len() < MAX_LISTED).then_some(path));
    }
}

/// Takes a path, and whether it is a folder whose contents are visited next.
type Visit<'a> = dyn FnMut(&Path, bool) -> Result<()> + 'a;

impl Destination {
    /// What would go for the part of an archive at a path, or else for one plain file.
    pub fn losses(&self, result: Option<(&Archive, &Path)>) -> Result<Losses> {
        let mut losses = Losses::default();
        match result {
            _ if !self.options.force || matches!(self.plan, Plan::Create | Plan::Fill) => {}
            None => losses.add(self.path.clone(), true),
            Some((archive, top)) if self.plan == Plan::Merge => {
                let top = archive.entry(top)?.path;
                for entry in archive.entries(&top)? {
                    let entry = entry?;
                    let path =
                        below(&self.path, entry.path.strip_prefix(&top).unwrap_or(&entry.path));
                    if entry.kind() != Kind::Folder
                        && path.symlink_metadata().is_ok_and(|found| !found.is_dir())
                        && archive.is_at(&entry, &path)? != Some(true)
                    {
                        losses.add(path, true);
                    }
                }
            }
            Some((archive, top)) => self.walk(&mut |path, is_entered| {
                if !is_entered {
                    let has_a_successor = match archive.entry(&below(top, path)) {
                        Err(Error::NotFound(_)) => false,
                        entry => entry?.kind() != Kind::Folder,
                    };
                    losses.add(below(&self.path, path), has_a_successor);
                }
                Ok(())
            })?,
        }
        Ok(losses)
    }

    /// A hash of the paths that would be deleted, if the plan deletes any.
    pub(super) fn fingerprint(&self) -> Result<Option<blake3::Hash>> {
        if !self.is_replaced() {
            return Ok(None);
        }
        let mut paths = blake3::Hasher::new();
        self.walk(&mut |path, is_entered| {
            paths.update(path.as_os_str().as_encoded_bytes()).update(&[0, is_entered.into()]);
            Ok(())
        })?;
        Ok(Some(paths.finalize()))
    }

    /// Visits all that the user has there, by its path from the top. It fails at another disk.
    fn walk(&self, visit: &mut Visit) -> Result<()> {
        self.walk_from(&ANYWHERE, &self.path, Path::new(""), visit)
    }

    fn walk_from(
        &self,
        parent: &Folder,
        name: &Path,
        path: &Path,
        visit: &mut Visit,
    ) -> Result<()> {
        let (full, depth) = (below(&self.path, path), path.components().count());
        let blame = Error::at::<io::Error>(&full);
        let Some(stat) = folder::look(parent, name).map_err(&blame)? else { return Ok(()) };
        let opened = match stat.is_folder().then(|| parent.folder(name)) {
            None => return visit(path, false),
            Some(Err(error)) if error.kind() == ErrorKind::PermissionDenied => {
                return visit(path, false);
            }
            Some(opened) => opened.map_err(&blame)?,
        };
        visit(path, true)?;
        let names = match depth {
            0 => own_names(&opened),
            _ if depth > MAX_DEPTH => Err(io::Error::other(format!(
                "it is over {MAX_DEPTH} folders deep, which --force does not delete"
            ))),
            _ if opened.is_mount() => Err(io::Error::other(
                "another disk is mounted there, which --force never deletes; unmount it, or use --into",
            )),
            _ => folder::sorted_names(&opened),
        };
        (names.map_err(&blame)?.iter())
            .try_for_each(|name| self.walk_from(&opened, name, &path.join(name), visit))
    }
}
