//! A map's entries in memory. Each is kept as a page has it, which takes half the room of a key and a
//! list of versions.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Bound;

use serde_bytes::Bytes;

use crate::{Version, encode};

/// In the order of their keys.
#[derive(Clone, Default)]
pub(crate) struct Records(BTreeSet<Record>);

/// A key, and then at least one version. Records compare by their keys alone.
#[derive(Clone)]
pub(crate) struct Record(Box<[u8]>);

pub(crate) type Range<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

impl Records {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn get(&self, key: &[u8]) -> Vec<Version> {
        self.0.get(key).map_or(Vec::new(), Record::versions)
    }

    /// With no versions, the key goes. Says whether that is a change.
    pub(crate) fn set(&mut self, key: &[u8], versions: &[Version]) -> bool {
        if versions.is_empty() {
            return self.0.remove(key);
        }
        let new = encode(&(Bytes::new(key), versions));
        self.0.replace(Record(new[..].into())).is_none_or(|old| *old.0 != *new)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Record> {
        self.0.iter()
    }

    pub(crate) fn range<'a>(&'a self, range: Range) -> impl Iterator<Item = &'a Record> + use<'a> {
        self.0.range::<[u8], _>(range)
    }
}

impl Record {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn split(&self) -> (&[u8], &[u8]) {
        postcard::take_from_bytes(&self.0).expect("it was encoded here")
    }

    pub(crate) fn key(&self) -> &[u8] {
        self.split().0
    }

    pub(crate) fn versions(&self) -> Vec<Version> {
        postcard::from_bytes(self.split().1).expect("it was encoded here")
    }
}

impl Borrow<[u8]> for Record {
    fn borrow(&self) -> &[u8] {
        self.key()
    }
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(other.key())
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Record {}
