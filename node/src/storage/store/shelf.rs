//! A shelf: one file with many small fragments, each behind a head that says how it stands.
//!
//! Records are only appended. A fragment is narrowed, set aside or deleted by a new head in the old
//! one's place, which needs no room on the disk.

use std::fs::File;
use std::io::{self, Read};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use nines_platform::file::FileExt;

use super::Why;
use crate::error::{Context, Error, Result};
use crate::home::durable;

/// What a shelf starts with: its name, its version, and zeros.
const PREAMBLE: [u8; HEAD_LEN] = *b"NINESSH\x01\0\0\0\0\0\0\0\0";
const VERSION_AT: usize = 7;
/// Heads start at multiples of their length, so that none lies across two sectors.
pub(super) const HEAD_LEN: usize = 16;
/// Bytes read of a shelf, which is far more than any is given.
const MAX_LEN: u64 = 16 << 20;

/// A shelf's number. The first is random, so that nobody who pushes rows can put a head in them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Shelf(pub(crate) NonZeroU32);

/// Where a record's head is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Place {
    pub(super) shelf: Shelf,
    at: u32,
}

/// Why a fragment is aside and since when, if it is.
pub(crate) type Standing = Option<(Why, u64)>;

#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub(crate) standing: Standing,
    /// As a file of its own would have it.
    pub(crate) fragment: &'a [u8],
}

impl std::str::FromStr for Shelf {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        name.strip_prefix("shelf-").and_then(|number| number.parse().ok()).map(Self).ok_or(())
    }
}

impl Shelf {
    pub(super) fn path(self, folder: &Path) -> PathBuf {
        folder.join(format!("shelf-{}", self.0))
    }

    pub(crate) fn read(self, folder: &Path) -> Result<Vec<u8>> {
        let (path, mut bytes) = (self.path(folder), Vec::new());
        let read = File::open(&path).and_then(|file| file.take(MAX_LEN).read_to_end(&mut bytes));
        read.on("read", &path)?;
        let is_newer = bytes.starts_with(&PREAMBLE[..VERSION_AT])
            && bytes.get(VERSION_AT) > Some(&PREAMBLE[VERSION_AT]);
        if is_newer { Err(Error::NewerHome(path)) } else { Ok(bytes) }
    }

    /// The records in a shelf's bytes. It passes over whatever lies between them.
    pub(crate) fn records(self, bytes: &[u8]) -> impl Iterator<Item = (Place, Record<'_>)> {
        let mut at = HEAD_LEN;
        std::iter::from_fn(move || {
            loop {
                let place = Place { shelf: self, at: at as u32 };
                let (head, rest) = bytes.get(at..)?.split_first_chunk()?;
                at += HEAD_LEN;
                if let Some((len, standing)) = place.parse(head) {
                    at += len.next_multiple_of(HEAD_LEN);
                    return Some((place, Record { standing, fragment: rest.get(..len)? }));
                }
            }
        })
    }

    /// Makes records durable after the `end` of the file, which it makes if that is 0. Gives their places.
    pub(crate) fn append(self, folder: &Path, end: u64, records: &[Record]) -> Result<Vec<Place>> {
        let mut bytes = if end == 0 { PREAMBLE.to_vec() } else { Vec::new() };
        let add = |&Record { standing, fragment }: &Record| {
            let at = (end as usize + bytes.len()).next_multiple_of(HEAD_LEN);
            let place = Place { shelf: self, at: at as u32 };
            bytes.resize(at - end as usize, 0);
            bytes.extend(place.head(fragment.len() as u64, standing).iter().chain(fragment));
            place
        };
        let (places, path) = (records.iter().map(add).collect(), self.path(folder));
        if end == 0 {
            return durable::write(&path, &bytes).map(|()| places);
        }
        let file = File::options().write(true).open(&path).on("open", &path)?;
        let written = file.write_all_at(&bytes, end).and_then(|()| file.sync_data());
        if written.is_err() {
            let _ = file.set_len(end);
        }
        written.map(|()| places).on("write", &path)
    }
}

impl Place {
    /// Where the fragment ends, if it has `len` bytes.
    pub(super) fn end(self, len: u64) -> u64 {
        u64::from(self.at) + HEAD_LEN as u64 + len
    }

    fn head(self, len: u64, standing: Standing) -> [u8; HEAD_LEN] {
        let (why, since) = standing.map_or((0, 0), |(why, since)| (1 + why as u16, since));
        let mut head = [0; HEAD_LEN];
        head[..2].copy_from_slice(&(len as u16).to_le_bytes());
        head[2..4].copy_from_slice(&why.to_le_bytes());
        head[4..12].copy_from_slice(&since.to_le_bytes());
        let mut crc = crc32fast::Hasher::new_with_initial(self.shelf.0.get());
        crc.update(&self.at.to_le_bytes());
        crc.update(&head[..12]);
        head[12..].copy_from_slice(&crc.finalize().to_le_bytes());
        head
    }

    fn parse(self, head: &[u8; HEAD_LEN]) -> Option<(usize, Standing)> {
        let [low, high, why, _, since @ .., _, _, _, _] = *head;
        let (len, since) = (u16::from_le_bytes([low, high]), u64::from_le_bytes(since));
        let whys = [None, Some(Why::Withdrawn), Some(Why::Damaged)];
        let standing = whys.get(usize::from(why))?.map(|why| (why, since));
        (len > 0 && self.head(len.into(), standing) == *head).then_some((len.into(), standing))
    }

    pub(super) fn edit(self, folder: &Path) -> io::Result<File> {
        File::options().write(true).open(self.shelf.path(folder))
    }

    /// The fragment's `len` bytes. Those that the file has lost are zeros.
    pub(super) fn read(self, folder: &Path, len: u64) -> io::Result<Vec<u8>> {
        let (file, mut bytes) = (File::open(self.shelf.path(folder))?, vec![0; len as usize]);
        match file.read_exact_at(&mut bytes, self.end(0)) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
            _ => Ok(bytes),
        }
    }

    /// Gives the record a new head. With a `len` of 0 it is gone.
    pub(super) fn mark(self, folder: &Path, len: u64, standing: Standing) -> io::Result<()> {
        self.edit(folder)?.write_all_at(&self.head(len, standing), self.at.into())
    }

    /// Writes over the whole record, durably.
    pub(super) fn replace(self, folder: &Path, record: Record) -> io::Result<()> {
        let (file, head) =
            (self.edit(folder)?, self.head(record.fragment.len() as u64, record.standing));
        file.write_all_at(&[&head, record.fragment].concat(), self.at.into())?;
        file.sync_data()
    }
}
