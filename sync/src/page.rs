//! A map as blobs: pages of entries in the order of their keys, and a root that lists the pages.
//!
//! Pages end at keys that their hashes pick, so two maps have the same pages wherever they agree.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use nines_codec::BlobRef;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::records::{Record, Records};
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

    /// The keys that start with `prefix`, with their versions. `fetch` gives a page's bytes, and is
    /// asked for few pages beside those that have such keys.
    pub fn look_up<E: From<Error>>(
        &self,
        prefix: &[u8],
        mut fetch: impl FnMut(BlobRef) -> Result<Vec<u8>, E>,
    ) -> Result<Entries, E> {
        let mut page = |nth: usize| match self.pages.get(nth) {
            Some(&page) => Ok::<_, E>(self.read(&fetch(page)?)?),
            None => Ok(self.read(&self.tail)?),
        };
        let (mut end, mut found) = (self.pages.len(), Entries::new());
        let is_in_tail = page(end)?.keys().next().is_some_and(|first| **first <= *prefix);
        let mut first = if is_in_tail { end } else { 0 };
        while first < end {
            let middle = first.midpoint(end);
            match page(middle)?.keys().next_back().is_some_and(|last| **last < *prefix) {
                true => first = middle + 1,
                false => end = middle,
            }
        }
        for nth in first..=self.pages.len() {
            for (key, versions) in page(nth)?.split_off(prefix) {
                if !key.starts_with(prefix) {
                    return Ok(found);
                }
                found.insert(key, versions);
            }
        }
        Ok(found)
    }

    /// The entries of one of its pages, or of its tail.
    pub(crate) fn read(&self, page: &[u8]) -> Result<Entries, Error> {
        let (page, mut entries) = (&mut body(page)?, Entries::new());
        while !page.is_empty() {
            let (key, versions): (ByteBuf, Vec<Version>) = take(page)?;
            let is_next = entries.last_key_value().is_none_or(|(last, _)| **last < **key);
            require(is_next, "keys are repeated or out of order")?;
            let fits = |it: &Version| key.len() + it.value.len() <= MAX_ENTRY_LEN;
            require(versions.iter().all(fits), "an entry is too long")?;
            let is_sound = !versions.is_empty()
                && versions.is_sorted_by(|a, b| a.stamp < b.stamp)
                && versions.iter().all(|it| it.stamp.sequence > 0 && self.seen.covers(it.stamp));
            require(is_sound, "a key has versions that its root has not seen")?;
            entries.insert(key.into_vec(), versions);
        }
        Ok(entries)
    }
}

/// The page with these entries.
pub(crate) fn encode_all<'a>(entries: impl Iterator<Item = &'a Record>) -> Vec<u8> {
    [VERSION].iter().chain(entries.flat_map(Record::bytes)).copied().collect()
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

    /// Takes another writer's page in place of those that it overlaps.
    pub(crate) fn adopt(&mut self, first: Vec<u8>, last: Vec<u8>, blob: BlobRef) {
        self.touch(&first);
        while let Some((inside, _)) = self.by_first.range::<Vec<u8>, _>(&first..=&last).next() {
            self.by_first.remove(&inside.clone());
        }
        self.by_first.insert(first, (last, blob));
    }

    /// Sets the length of pages for a map of so many keys. Says whether that has changed.
    pub(crate) fn fit(&mut self, keys: usize) -> bool {
        let level = (keys.max(1).ilog2() / 2).max(4);
        std::mem::replace(&mut self.level, level) != level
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
        entries: &Records,
        mut store: impl FnMut(Vec<u8>) -> BlobRef,
    ) -> (Vec<BlobRef>, Vec<u8>) {
        let mut old = std::mem::take(&mut self.by_first);
        if self.fit(entries.len()) {
            old.clear();
        }
        let level = self.level;
        let (mut rest, mut open, mut page) =
            (entries.range((Unbounded, Unbounded)), None, vec![VERSION]);
        while let Some(entry) = rest.next() {
            let key = entry.key();
            if open.is_none()
                && let Some((last, blob)) = old.remove(key)
            {
                rest = entries.range((Excluded(&last), Unbounded));
                self.by_first.insert(key.into(), (last, blob));
                continue;
            }
            let first = *open.get_or_insert(key);
            page.extend(entry.bytes());
            if page.len() >= FULL_PAGE_LEN || page.len() >= MIN_PAGE_LEN && ends_a_page(key, level)
            {
                let blob = store(std::mem::replace(&mut page, vec![VERSION]));
                self.by_first.insert(first.into(), (key.into(), blob));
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
