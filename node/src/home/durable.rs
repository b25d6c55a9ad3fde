//! Writes that survive a crash: temporary file, fsync, rename, fsync the folder.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use nines_platform::file;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use crate::error::{Context, Error, Result};

/// How every temporary name starts, so that [`list`] can clear what a crash left.
const TEMPORARY: &str = ".tmp";

/// The version of every small file that [`save`] writes.
const VERSION: u8 = 1;
/// Bytes read of such a file. The longest is a full charter, or the list of a snapshot of 10 TiB.
const MAX_SAVED_LEN: u64 = 64 << 20;

/// A file in `folder` that only this user can read, and that goes when it is dropped.
pub(crate) fn temporary(folder: &Path) -> Result<NamedTempFile> {
    tempfile::Builder::new().prefix(TEMPORARY).tempfile_in(folder).on("write in", folder)
}

/// Gives a finished file its name.
pub(crate) fn commit(file: NamedTempFile, path: &Path) -> Result<()> {
    file.as_file().sync_data().on("write", path)?;
    file::persist(file, path).on("create", path)?;
    sync_folder_of(path)
}

pub(crate) fn sync_folder_of(path: &Path) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    file::sync_folder(folder).on("write in", folder)
}

/// Replaces `path` with `bytes`, or leaves it as it was.
pub(crate) fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut file = temporary(path.parent().unwrap_or(path))?;
    file.write_all(bytes).on("write", path)?;
    commit(file, path)
}

/// Writes `value` behind a version and ahead of a checksum.
pub(crate) fn save(path: &Path, value: &impl Serialize) -> Result<()> {
    let mut bytes = vec![VERSION];
    bytes.extend(crate::proto::wire::encode(value));
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    write(path, &bytes)
}

/// Reads what [`save`] wrote.
pub(crate) fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_SAVED_LEN).read_to_end(&mut bytes))
        .on("read", path)?;
    let checked =
        bytes.split_last_chunk().filter(|(body, sum)| crc32fast::hash(body).to_le_bytes() == **sum);
    let value = match checked {
        Some(([VERSION, body @ ..], _)) => crate::proto::wire::decode(body),
        Some(([version, ..], _)) if *version > VERSION => {
            return Err(Error::NewerHome(path.to_owned()));
        }
        _ => None,
    };
    value.ok_or_else(|| Error::Damaged(path.to_owned()))
}

/// Removes a file that may be gone already.
pub(crate) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.on("remove", path),
    }
}

/// Creates `folder` if need be, clears its temporary files, and lists those whose name is a `T`.
pub(crate) fn list<T: std::str::FromStr>(folder: &Path) -> Result<Vec<(T, PathBuf)>> {
    fs::create_dir_all(folder).on("create", folder)?;
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).on("read", folder)? {
        let entry = entry.on("read", folder)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(TEMPORARY) {
            remove(&entry.path())?;
        } else if let Ok(name) = name.parse() {
            found.push((name, entry.path()));
        }
    }
    Ok(found)
}

pub(crate) fn clear_temporaries(folder: &Path) -> Result<()> {
    list::<String>(folder).map(drop)
}

/// The bytes that this user may still write on the disk of `path`.
pub(crate) fn free_space(path: &Path) -> Result<u64> {
    file::free_space(path).on("measure the disk of", path)
}
