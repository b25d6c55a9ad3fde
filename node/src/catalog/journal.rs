//! The catalog on this disk: a file of the map's changes, one after another.
//!
//! Whatever damage cuts it short, what is left is a state that the catalog once had. That is no worse
//! than an old image of the home, and the community's heads bring the rest back.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use nines_platform::file::FileExt;
use nines_sync::{Change, Map};

use crate::error::{Context, Error, Result};
use crate::home::{Home, durable};
use crate::proto::wire;

const MAGIC: &[u8] = b"ninesCJ";
const VERSION: u8 = 1;
/// Bytes that the file may have beyond twice its first record, before it is written afresh.
const SLACK: u64 = 256 << 10;

pub(super) struct Journal {
    path: PathBuf,
    /// Where the next record goes. 0 if the file must be written afresh.
    len: u64,
    /// The length when it last was.
    fresh_len: u64,
}

/// A length, a checksum and the change.
fn record(change: &Change) -> Vec<u8> {
    let body = wire::encode(change);
    [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(&body).to_le_bytes(), &body[..]].concat()
}

/// Takes a sound record off the front of `bytes`.
pub(crate) fn take(bytes: &mut &[u8]) -> Option<Change> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (sum, rest) = rest.split_first_chunk()?;
    let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let change = wire::decode(body).filter(|_| crc32fast::hash(body).to_le_bytes() == *sum)?;
    *bytes = rest;
    Some(change)
}

impl Journal {
    /// Replays the file into `map`. Says whether it was there and whole.
    pub(super) fn open(home: &Home, map: &mut Map) -> Result<(Self, bool)> {
        let path = home.join("catalog.journal");
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.on("read", &path)?,
        };
        let mut journal = Self { path, len: 0, fresh_len: 0 };
        let mut rest = match bytes.strip_prefix(MAGIC) {
            Some([VERSION, rest @ ..]) => rest,
            Some([version, ..]) if *version > VERSION => {
                return Err(Error::NewerHome(journal.path));
            }
            _ => return Ok((journal, false)),
        };
        while let Some(change) = take(&mut rest) {
            map.restore(change);
            journal.len = (bytes.len() - rest.len()) as u64;
            journal.fresh_len =
                if journal.fresh_len == 0 { journal.len } else { journal.fresh_len };
        }
        let is_whole = rest.is_empty() && journal.len > 0;
        journal.len = if is_whole { journal.len } else { 0 };
        Ok((journal, is_whole))
    }

    /// Makes durable the `change` that has just made `map` what it is.
    pub(super) fn save(&mut self, change: &Change, map: &Map) -> Result<()> {
        let at = std::mem::take(&mut self.len);
        // On a full disk there may be room for one more record, and none for a second file.
        if at == 0 || at > 2 * self.fresh_len + SLACK {
            let bytes = [MAGIC, &[VERSION], &record(&map.whole())].concat();
            match durable::write(&self.path, &bytes) {
                Err(error) if at > 0 && error.is_disk_full() => {}
                written => {
                    return written.map(|()| [self.len, self.fresh_len] = [bytes.len() as u64; 2]);
                }
            }
        }
        let (record, file) = (record(change), File::options().write(true).open(&self.path));
        let file = file.on("open", &self.path)?;
        let written = file.write_all_at(&record, at).and_then(|()| file.sync_data());
        if written.is_err() {
            file.set_len(at).ok();
        }
        written.on("write", &self.path).map(|()| self.len = at + record.len() as u64)
    }
}
