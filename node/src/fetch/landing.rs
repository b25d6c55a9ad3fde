//! The file that a fetch writes: hidden until it is whole, and resumed after an interruption.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nines_archive::Error::{Busy, Exists, Protected};
use nines_codec::{STRIPE_LEN, Tree};

use crate::disk::{durable, home::Home, write_behind};
use crate::error::{Context, Error, Result};
use crate::segment::Segment;

pub(crate) struct Landing {
    file: File,
    partial: PathBuf,
    path: PathBuf,
    force: bool,
    /// Leading bytes that are verified.
    len: u64,
}

impl Landing {
    /// Fails if `path` is taken, or has no folder to go in.
    pub(crate) fn check(path: &Path, force: bool) -> Result<()> {
        if path.symlink_metadata().is_ok() && !force {
            return Err(Exists(path.to_owned()).into());
        }
        path.parent().map_or(Ok(()), |folder| folder.metadata().map(drop).on("write in", folder))
    }

    pub(crate) fn open(path: PathBuf, force: bool, tree: &Tree, home: &Home) -> Result<Self> {
        Self::check(&path, force)?;
        if path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
            return Err(Error::Usage(format!(
                "{path:?} is a folder, and this is a file; give -o the name of the file to create"
            )));
        }
        let in_home = |home: PathBuf| {
            path.parent()
                .and_then(|folder| folder.canonicalize().ok())
                .is_some_and(|folder| folder.starts_with(home))
        };
        if path.exists() && home.path().canonicalize().is_ok_and(in_home) {
            return Err(Protected { path, protected: home.path().to_owned() }.into());
        }
        let mut name = blake3::Hasher::new();
        name.update(path.as_os_str().as_encoded_bytes());
        let partial =
            path.with_file_name(format!(".nines-{}.part", &name.finalize().to_hex()[..16]));
        let no_symlink = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .custom_flags(no_symlink)
            .open(&partial);
        let file = file.on("create", &path)?;
        file.try_lock().map_err(|_| Busy(path.clone()))?;
        let len = verified_len(&file, tree);
        file.set_len(len).on("write", &path)?;
        Ok(Self { file, partial, path, force, len })
    }

    pub(crate) fn next_stripe(&self) -> u64 {
        self.len.div_ceil(STRIPE_LEN as u64)
    }

    pub(crate) fn write(&mut self, segment: &Segment, data: &[u8]) -> Result<()> {
        self.file.write_all_at(&data[..segment.len()], self.len).on("write", &self.path)?;
        if let Some(stretch) = write_behind::completed(segment.bytes()) {
            // From the start, so that a large file does not push everything else out of the cache.
            write_behind::start(&self.file, 0..stretch.end);
        }
        self.len = segment.bytes().end;
        Ok(())
    }

    /// Gives the file its name. Without `force`, one that has appeared meanwhile stays.
    pub(crate) fn finish(self) -> Result<()> {
        self.file.sync_data().on("write", &self.path)?;
        let named = if self.force {
            fs::rename(&self.partial, &self.path)
        } else {
            rename_if_free(&self.partial, &self.path)
        };
        match named {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                Err(Exists(self.path.clone()).into())
            }
            named => {
                named.on("create", &self.path).and_then(|()| durable::sync_folder_of(&self.path))
            }
        }
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        if self.len == 0 {
            let _ = fs::remove_file(&self.partial);
        }
    }
}

fn rename_if_free(from: &Path, to: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // Some file systems cannot promise it.
        Err(rustix::io::Errno::INVAL | rustix::io::Errno::NOSYS)
            if to.symlink_metadata().is_err() =>
        {
            fs::rename(from, to)
        }
        result => Ok(result?),
    }
}

/// How much of an earlier try's file is right.
fn verified_len(file: &File, tree: &Tree) -> u64 {
    let (layout, mut buffer) = (tree.layout(), vec![0; STRIPE_LEN]);
    let is_right = |&stripe: &u64| {
        let bytes = &mut buffer[..layout.stripe_len(stripe)];
        file.read_exact_at(bytes, layout.stripe_range(stripe).start).is_ok()
            && tree.verify(stripe, bytes).unwrap_or(false)
    };
    (0..layout.stripes())
        .take_while(is_right)
        .last()
        .map_or(0, |stripe| layout.stripe_range(stripe).end)
}
