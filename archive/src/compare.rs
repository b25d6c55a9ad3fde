//! Tells whether a file on this machine is one that an archive has, without fetching its bytes.

use std::fs::File;
use std::path::Path;

use nines_codec::BlobRef;
use nines_platform::file::{FileExt, next_data};
use nines_platform::{ANYWHERE, Open};

use crate::manifest::Body;
use crate::{Archive, Entry, Result};

impl Archive<'_> {
    /// Whether the file or symlink at `path` has the contents of `entry`. `None` means that only the
    /// bytes can tell, since just snapshots and large public files have hashes of them.
    pub(crate) fn is_at(&self, entry: &Entry, path: &Path) -> Result<Option<bool>> {
        let contents = match &entry.body {
            Body::File(contents) => contents,
            Body::Symlink(target) => {
                return Ok(Some(path.read_link().is_ok_and(|it| it == *target)));
            }
            Body::Folder => return Ok(None),
        };
        if let Some(blob) = contents.blob {
            return Ok(Some(is_blob(path, blob)));
        }
        let Some(file) = open_of_size(path, contents.size) else { return Ok(Some(false)) };
        let is_hole = |gap: std::ops::Range<u64>| {
            gap.is_empty() || next_data(&file, gap).is_ok_and(|data| data.is_empty())
        };
        let (mut at, mut chunk) = (0, Vec::new());
        for extent in self.extents(entry, 0..contents.size) {
            let extent = extent?;
            let Some(name) = extent.name.filter(|_| is_hole(at..extent.offset)) else {
                return Ok(None);
            };
            chunk.resize(extent.len as usize, 0);
            let read = file.read_exact_at(&mut chunk, extent.offset);
            if read.is_err() || self.keys.chunk_name(&chunk) != name {
                return Ok(Some(false));
            }
            at = extent.end();
        }
        Ok(is_hole(at..contents.size).then_some(true))
    }
}

/// Whether `path` is a regular file with the bytes of `blob`.
pub(crate) fn is_blob(path: &Path, blob: BlobRef) -> bool {
    open_of_size(path, blob.size).is_some_and(|file| {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(file).is_ok_and(|it| it.finalize().as_bytes() == blob.id.as_bytes())
    })
}

fn open_of_size(path: &Path, size: u64) -> Option<File> {
    path.symlink_metadata().ok().filter(|found| found.is_file() && found.len() == size)?;
    ANYWHERE.open(path, Open::Read).ok()
}
