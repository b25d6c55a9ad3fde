//! Moves a finished result from its staging folder into place.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use nines_platform::{ANYWHERE, Folder, Kind, Open, Stat, Taken, error, file};

use super::staging::{NEW, OLD, Staging};
use super::{Destination, Plan, own_names};
use crate::attributes::Attributes;
use crate::folder::{self, OWNERS, inode_at};
use crate::{Error, Note, Notes, Result, access};

const ON_ANOTHER_DISK: &str =
    "left out, since another disk is mounted above it; ask for that part by itself, with --into";

/// A name in an open folder.
#[derive(Clone, Copy)]
struct At<'a>(&'a Folder, &'a Path);

impl Destination {
    /// Puts the durable result in place, and removes the staging folder. `notes` has what the
    /// result lacks, and gets what could not be moved.
    pub(crate) fn install(&self, staging: &Staging, notes: &mut Notes) -> Result<()> {
        let blame = Error::at::<io::Error>(&self.path);
        if let Some(lack) = notes.listed.iter().find(|note| note.failed && self.is_replaced()) {
            staging.abandon();
            let why = format!("kept as it was, since the new copy would lack {lack}; use --into");
            return Err(blame(io::Error::other(why)));
        }
        if self.fingerprint()? != self.agreed {
            if !staging.has_checkpoint() {
                staging.abandon();
            }
            let why = "kept as it was, since files came or went in it during the fetch; run the command again";
            return Err(blame(io::Error::other(why)));
        }
        let (new, place) = (At(staging.folder(), Path::new(NEW)), At(&ANYWHERE, &self.path));
        let Some(built) = folder::look(new.0, new.1).map_err(&blame)? else {
            // The result is one file, and the destination has it or keeps its own.
            return staging.remove().map_err(blame);
        };
        let mut attributes = Attributes::default();
        attributes.read(&staging.path.join(NEW));
        match self.plan {
            Plan::Create => match move_to_free(new, place) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    staging.abandon();
                    return Err(Error::Exists(self.path.clone()));
                }
                moved => moved,
            },
            Plan::Replace => {
                self.narrow(new, &self.path).and_then(|()| replace(staging, new, place))
            }
            Plan::Fill | Plan::Refill => self.fill(staging, new, notes),
            Plan::Merge => self.merge(new, place, &self.path, notes),
        }
        .map_err(&blame)?;
        if self.plan != Plan::Create && built.is_folder() {
            // The moves must be on the disk before the old files, or the second copies, leave it.
            staging.sync().map_err(&blame)?;
        }
        if let Err(error) = staging.remove() {
            notes
                .push(Note::remark(staging.path.clone(), format!("could not be removed: {error}")));
        }
        if matches!(self.plan, Plan::Fill | Plan::Refill) {
            self.take_attributes(&built, &attributes);
        }
        // Best effort: a drop-box folder can be written but not opened, and some disks sync no folder.
        self.path.parent().map(file::sync_folder);
        Ok(())
    }

    fn fill(&self, staging: &Staging, new: At, notes: &mut Notes) -> io::Result<()> {
        if self.plan == Plan::Refill {
            empty(staging, &ANYWHERE.folder(&self.path)?)?;
        }
        staging.mark_moving()?;
        self.merge(new, At(&ANYWHERE, &self.path), &self.path, notes)
    }

    /// Shuts out of what was fetched all who are shut out of what it replaces, at `path`.
    fn narrow(&self, new: At, path: &Path) -> io::Result<()> {
        let (built, Some(old)) = (new.stat()?, folder::look(&ANYWHERE, path)?) else {
            return Ok(());
        };
        if self.options.own || built.kind != old.kind {
            return Ok(());
        }
        // A symlink does not open, and has no mode to narrow.
        new.open().map_or(Ok(()), |opened| access::narrow((&opened, &built), (path, &old)))
    }

    /// Moves to `place`, whose path is `path`, what it lacks of `new`.
    fn merge(&self, new: At, place: At, path: &Path, notes: &mut Notes) -> io::Result<()> {
        let Some(found) = folder::look(place.0, place.1)? else { return move_to_free(new, place) };
        let built = new.stat()?;
        let is_protected =
            self.options.protect.iter().any(|it| inode_at(it) == Some(found.identity()));
        let obstacle = match (built.kind, found.kind) {
            _ if is_protected => "kept as it is, since it is this node's home",
            (Kind::Folder, Kind::Folder) => {
                folder::unlock(new.0, new.1, &built)?;
                let (from, to) = (new.0.folder(new.1)?, place.0.folder(place.1)?);
                for name in folder::sorted_names(&from)? {
                    let (new, place) = (At(&from, &name), At(&to, &name));
                    match self.merge(new, place, &path.join(&name), notes) {
                        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                            notes.push(Note::failure(path.join(&name), ON_ANOTHER_DISK.into()));
                        }
                        Err(error) if !error::is_general(&error) => notes
                            .push(Note::failure(path.join(&name), format!("left out: {error}"))),
                        merged => merged?,
                    }
                }
                return Ok(());
            }
            (Kind::Folder, _) => "kept as it is, so the folder of this name is left out",
            (_, Kind::File | Kind::Symlink) if is_same(new, place) => return Ok(()),
            (_, Kind::File | Kind::Symlink) => match self.overwrites() {
                true => return self.narrow(new, path).and_then(|()| new.rename(place)),
                false => Note::DIFFERS,
            },
            _ => "kept as it is, so the file of this name is left out",
        };
        notes.push(Note::failure(path.into(), obstacle.into()));
        Ok(())
    }

    /// Gives a folder that was filled the result's owner, mode and time, as far as that is allowed.
    /// Whoever was shut out of it stays out.
    fn take_attributes(&self, built: &Stat, attributes: &Attributes) {
        let Ok(opened) = ANYWHERE.folder(&self.path).and_then(|it| it.as_file()) else { return };
        let Ok(found) = Stat::of(&opened) else { return };
        let mut wanted = built.mode;
        if self.options.own {
            built.owner.map(|owner| file::set_owner(&opened, owner));
            if !attributes.write(&opened, true).is_empty()
                && let Some(list) = attributes.access_list()
            {
                wanted = access::narrowed(wanted, list);
            }
        }
        let (shut_out, set_group) = (0o077 & !found.mode, found.mode & 0o2000);
        file::set_mode(&opened, wanted & !shut_out | set_group).ok();
        file::set_modified(&opened, built.modified).ok();
    }
}

impl At<'_> {
    fn stat(self) -> io::Result<Stat> {
        self.0.stat(self.1)
    }

    fn open(self) -> io::Result<File> {
        self.0.open(self.1, Open::Read)
    }

    /// Moving a folder rewrites its `..`, so it is made writable for that moment.
    fn moving(self, to: At, rename: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let stat = self.stat()?;
        let locked = folder::unlock(self.0, self.1, &stat)?;
        let moved = rename();
        if locked {
            let At(parent, name) = if moved.is_ok() { to } else { self };
            parent.set_mode(name, stat.mode)?;
        }
        moved
    }

    /// `None` means that this file system knows only the plain rename.
    fn rename_with(self, to: At, taken: Taken) -> Option<io::Result<()>> {
        Some(self.0.rename(self.1, (to.0, to.1), taken))
            .filter(|it| !it.as_ref().is_err_and(error::is_unsupported))
    }

    fn rename(self, to: At) -> io::Result<()> {
        self.0.rename(self.1, (to.0, to.1), Taken::Replace)
    }
}

/// Fails if something has the name.
fn move_to_free(new: At, place: At) -> io::Result<()> {
    new.moving(place, || {
        new.rename_with(place, Taken::Fail).unwrap_or_else(|| match place.stat() {
            Ok(_) => Err(io::ErrorKind::AlreadyExists.into()),
            Err(_) => new.rename(place),
        })
    })
}

/// Moves all that the user has in `folder` to the staging folder, or else none of it.
fn empty(staging: &Staging, folder: &Folder) -> io::Result<()> {
    staging.clear(OLD)?;
    staging.folder().make_folder(OLD.as_ref(), OWNERS)?;
    let (old, names) = (staging.folder().folder(OLD.as_ref())?, own_names(folder)?);
    for (nth, name) in names.iter().enumerate() {
        let Err(error) = move_to_free(At(folder, name), At(&old, name)) else { continue };
        for moved in &names[..nth] {
            move_to_free(At(&old, moved), At(folder, moved))?;
        }
        staging.folder().remove_folder(OLD.as_ref())?;
        staging.abandon();
        let why = format!("kept as it was, since {name:?} in it cannot be deleted: {error}");
        return Err(io::Error::other(why));
    }
    Ok(())
}

/// What it replaces ends up in the staging folder.
fn replace(staging: &Staging, new: At, place: At) -> io::Result<()> {
    if !new.stat()?.is_folder() {
        return new.rename(place);
    }
    // After an exchange the user's old tree has the new one's name, and must not pass for it.
    staging.drop_checkpoint()?;
    staging.clear(OLD)?;
    let old = At(staging.folder(), Path::new(OLD));
    let swap = || {
        new.rename_with(place, Taken::Exchange).unwrap_or_else(|| {
            place.rename(old)?;
            new.rename(place).inspect_err(|_| drop(old.rename(place)))
        })
    };
    folder::unlock(place.0, place.1, &place.stat()?)?;
    new.moving(place, swap)
}

/// Whether two files have the same bytes, or two symlinks the same target.
fn is_same(a: At, b: At) -> bool {
    let target = |at: At| at.0.read_link(at.1).ok().map(PathBuf::into_os_string);
    match target(a) {
        Some(own) => target(b) == Some(own),
        None => a.open().and_then(|a| has_same_bytes(a, b.open()?)).unwrap_or(false),
    }
}

fn has_same_bytes(a: File, mut b: File) -> io::Result<bool> {
    const BLOCK_LEN: usize = 64 << 10;
    if a.metadata()?.len() != b.metadata()?.len() {
        return Ok(false);
    }
    let (mut a, mut other) = (BufReader::with_capacity(BLOCK_LEN, a), vec![0; BLOCK_LEN]);
    loop {
        let block = a.fill_buf()?;
        let len = block.len();
        b.read_exact(&mut other[..len])?;
        if len == 0 || *block != other[..len] {
            return Ok(len == 0);
        }
        a.consume(len);
    }
}
