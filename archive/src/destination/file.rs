//! Stages one plain file, whose bytes the caller writes and verifies itself.

use std::fs::File;
use std::io;
use std::path::Path;

use nines_codec::BlobRef;
use rustix::fs::{self, FileType, Mode, OFlags};

use super::staging::{NEW, Staging};
use super::{Destination, Plan};
use crate::compare::is_blob;
use crate::folder::{self, file_type, if_supported};
use crate::{Error, Note, Notes, Result};

/// A file on its way to a destination. If it is dropped with bytes in it, the next run finds them.
pub struct StagedFile {
    destination: Destination,
    staging: Staging,
    file: File,
}

impl Destination {
    /// What there is to say, if what is there stays and `blob` therefore need not be fetched.
    pub fn settled_for(&self, blob: BlobRef) -> Option<Notes> {
        let mut notes = Notes::default();
        match (self.plan == Plan::Merge).then(|| is_blob(&self.path, blob))? {
            true => {}
            false if self.overwrites() => return None,
            false => notes.push(Note::failure(self.path.clone(), Note::DIFFERS.into())),
        }
        Some(notes)
    }

    /// Opens the hidden file, with whatever an earlier run wrote in it.
    pub fn stage_file(self) -> Result<StagedFile> {
        let staging = self.stage()?;
        let open = || {
            let (folder, name) = (staging.folder(), Path::new(NEW));
            staging.drop_checkpoint()?;
            match folder::look(folder, name)? {
                Some(left) if file_type(&left) == FileType::RegularFile && left.st_nlink == 1 => {
                    if_supported(fs::chmodat(folder, name, PRIVATE, fs::AtFlags::empty()))?;
                }
                _ => staging.reset()?,
            }
            let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            io::Result::Ok(fs::openat(folder, name, flags, PRIVATE)?.into())
        };
        let file = open().inspect_err(|_| staging.abandon()).map_err(Error::at(&self.path))?;
        Ok(StagedFile { destination: self, staging, file })
    }
}

const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

impl StagedFile {
    /// The file, open for reading and writing.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Where it will be.
    pub fn path(&self) -> &Path {
        &self.destination.path
    }

    /// Makes the file durable, and gives it its name. It is open to nobody that the umask, or the
    /// file that it replaces, shuts out.
    pub fn install(self) -> Result<Notes> {
        let mode = Mode::from_raw_mode((0o666 & !self.destination.options.umask) as _);
        if_supported(fs::fchmod(&self.file, mode))
            .and_then(|()| if_supported(fs::fsync(&self.file)))
            .map_err(Error::at(self.path()))?;
        let mut notes = Notes::default();
        self.destination.install(&self.staging, &mut notes).map(|()| notes)
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        let staged = folder::look(self.staging.folder(), Path::new(NEW));
        if matches!(staged, Ok(Some(file)) if file.st_size == 0) {
            self.staging.abandon();
        }
    }
}
