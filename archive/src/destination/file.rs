//! Stages one plain file, whose bytes the caller writes and verifies itself.

use std::fs::File;
use std::path::Path;

use nines_codec::BlobRef;
use nines_platform::{Kind, Open, file};

use super::staging::{NEW, Staging};
use super::{Destination, Plan};
use crate::compare::is_blob;
use crate::folder::{self, if_supported};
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
                Some(left) if left.kind == Kind::File && left.links == 1 => {
                    if_supported(folder.set_mode(name, 0o600))?;
                }
                _ => staging.reset()?,
            }
            folder.open(name, Open::Kept)
        };
        let file = open().inspect_err(|_| staging.abandon()).map_err(Error::at(&self.path))?;
        Ok(StagedFile { destination: self, staging, file })
    }
}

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
        let mode = 0o666 & !self.destination.options.umask;
        if_supported(file::set_mode(&self.file, mode))
            .and_then(|()| if_supported(file::sync(&self.file)))
            .map_err(Error::at(self.path()))?;
        let mut notes = Notes::default();
        self.destination.install(&self.staging, &mut notes).map(|()| notes)
    }
}

impl Drop for StagedFile {
    fn drop(&mut self) {
        let staged = folder::look(self.staging.folder(), Path::new(NEW));
        if matches!(staged, Ok(Some(file)) if file.size == 0) {
            self.staging.abandon();
        }
    }
}
