//! A map as blobs: pages of entries in the order of their keys, and a root that lists the pages.
//!
//! Pages end at keys that their hashes pick, so two maps have the same pages wherever they agree.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use nines_codec::BlobRef;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

use crate::{Error, Seen, Version, encode, require};

const VERSION: u8 = 1;
/// Bytes in a key and a value together.
pub const MAX_ENTRY_LEN: usize = 1 << 20;
/// Bytes in a page or a root that is read: room for a full page and 30 concurrent versions.
const MAX_BLOB_LEN: usize = 32 << 20;
/// Bytes before which no page ends, and after which any does.
const MIN_PAGE_LEN: usize = 4 << 10;
const FULL_PAGE_LEN: usize = 1 << 20;

pub(crate) type Entries = BTreeMap<Vec<u8>, Vec<Version>>;

/// What a head says of a map, apart from its pages.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Root {
    pub(crate) seen: Seen,
    pub(crate) pages: Vec<BlobRef>,
    /// The entries after the last page. A small map has nothing else.
    #[serde(with = "serde_bytes")]
    pub(crate) tail: Vec<u8>,
}

impl Root {
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let root: Self = take(&mut body(bytes)?)?;
        let fits = root.pages.iter().all(|page| page.size <= MAX_BLOB_LEN as u64);
        require(fits, "a page is too long").map(|()| root)
    }

    pub fn seen(&self) -> &Seen {
        &self.seen
    }

    pub fn pages(&self) -> &[BlobRef] {
        &self.pages
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        encode(&(VERSION, self))
    }

    /// Adds the entries of one of its pages, or of its tail, to those before.
    pub(crate) fn read(&self, page: &[u8], entries: &mut Entries) -> Result<(), Error> {
        let page = &mut body(page)?;
        while !page.is_empty() {
            let (key, versions): (ByteBuf, Vec<Version>) = take(page)?;
            let is_next = entries.last_key_value().is_none_or(|(last, _)| **last < **key);
            require(is_next, "keys are repeated or out of order")?;
            let is_sound = !versions.is_empty()
                && versions.is_sorted_by(|a, b| a.stamp < b.stamp)
                && versions.iter().all(|it| it.stamp.sequence > 0 && self.seen.covers(it.stamp));
            require(is_sound, "a key has versions that its root has not seen")?;
            entries.insert(key.into_vec(), versions);
        }
        Ok(())
    }
}

fn body(blob: &[u8]) -> Result<&[u8], Error> {
    require(blob.len() <= MAX_BLOB_LEN, "a blob is too long")?;
    match blob {
        [VERSION, body @ ..] => Ok(body),
        [version, ..] if *version > VERSION => Err(Error::Newer(*version)),
        _ => Err(Error::Malformed("a blob has no version")),
    }
}

fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, Error> {
    let parsed = postcard::take_from_bytes(bytes);
    let (value, rest) = parsed.map_err(|_| Error::Malformed("a record does not parse"))?;
    *bytes = rest;
    Ok(value)
}

/// The pages of the last seal that no change has touched since. Sealing and merging pass over them.
#[derive(Clone, Default)]
pub(crate) struct Pages {
    /// Each by its first key, with its last.
    by_first: BTreeMap<Vec<u8>, (Vec<u8>, BlobRef)>,
    /// One key in two to this power ends a page.
    level: u32,
}

impl Pages {
    pub(crate) fn touch(&mut self, key: &[u8]) {
        let around = self.by_first.range(..=key.to_vec()).next_back();
        if let Some((first, _)) = around.filter(|(_, (last, _))| key <= last.as_slice()) {
            self.by_first.remove(&first.clone());
        }
    }

    /// Each with its first and its last key.
    pub(crate) fn all(&self) -> impl Iterator<Item = (BlobRef, &Vec<u8>, &Vec<u8>)> {
        self.by_first.iter().map(|(first, (last, blob))| (*blob, first, last))
    }

    /// Cuts `entries` into pages, and has the new ones stored. Gives them all, and the tail.
    ///
    /// A page has about as many entries as there are pages, so that one change costs the square
    /// root of the map.
    pub(crate) fn cut(
        &mut self,
        entries: &Entries,
        mut store: impl FnMut(Vec<u8>) -> BlobRef,
    ) -> (Vec<BlobRef>, Vec<u8>) {
        let level = (entries.len().max(1).ilog2() / 2).max(4);
        let mut old = std::mem::take(&mut self.by_first);
        if std::mem::replace(&mut self.level, level) != level {
            old.clear();
        }
        let (mut rest, mut open, mut page) = (entries.range::<Vec<u8>, _>(..), None, vec![VERSION]);
        while let Some((key, versions)) = rest.next() {
            if open.is_none()
                && let Some((last, blob)) = old.remove(key)
            {
                rest = entries.range::<Vec<u8>, _>((Excluded(&last), Unbounded));
                self.by_first.insert(key.clone(), (last, blob));
                continue;
            }
            let first = *open.get_or_insert(key);
            page.extend(encode(&(Bytes::new(key), versions)));
            if page.len() >= FULL_PAGE_LEN || page.len() >= MIN_PAGE_LEN && ends_a_page(key, level)
            {
                let blob = store(std::mem::replace(&mut page, vec![VERSION]));
                self.by_first.insert(first.clone(), (key.clone(), blob));
                open = None;
            }
        }
        (self.all().map(|(blob, ..)| blob).collect(), page)
    }
}

fn ends_a_page(key: &[u8], level: u32) -> bool {
    let hash = blake3::derive_key("nines 2 page boundary", key);
    u32::from_le_bytes(std::array::from_fn(|i| hash[i])).trailing_zeros() >= level
}
