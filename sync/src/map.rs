//! One writer's copy of a map: an observed-remove map, and the chain of that writer's heads.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Bound::{Excluded, Included, Unbounded};

use nines_codec::BlobRef;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::page::{self, Entries, Pages};
use crate::records::{Range, Record, Records};
use crate::{Error, Head, MAX_ENTRY_LEN, Root, Seen, Stamp, Version, WriterId, require};

type Span = (Vec<u8>, Vec<u8>);

/// Keys and their versions, as one writer has them.
#[derive(Clone)]
pub struct Map {
    state: State,
    entries: Records,
    pages: Pages,
    shares_pages: bool,
    /// The keys that have changed since the last [`Change`].
    unsaved: BTreeSet<Vec<u8>>,
    /// The hashes of this writer's heads, from the last one before the map was restored. A copy of
    /// the home may have gone on from that one too.
    own_heads: Vec<[u8; 16]>,
}

#[derive(Clone, Serialize, Deserialize)]
struct State {
    map: [u8; 16],
    writer: WriterId,
    /// The hash of the writer's last head.
    previous: [u8; 16],
    seen: Seen,
    is_edited: bool,
}

/// What must be saved for a map to be restored. Any run of changes from the first gives a state
/// that the map once had.
#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    state: State,
    /// A key with no versions is gone.
    entries: Vec<(ByteBuf, Vec<Version>)>,
}

impl Change {
    /// The keys whose versions it changes.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.entries.iter().map(|(key, _)| &key[..])
    }
}

impl Map {
    /// An empty copy of the map with this id.
    pub fn new(map: [u8; 16], writer: WriterId) -> Self {
        let state =
            State { map, writer, previous: [0; 16], seen: Seen::default(), is_edited: false };
        let (entries, pages, unsaved) = Default::default();
        Self { state, entries, pages, shares_pages: false, unsaved, own_heads: vec![[0; 16]] }
    }

    /// The same, for writers that can all read each other's pages. A merge then takes over those
    /// that it agrees with, so that they are neither fetched nor stored again.
    pub fn sharing_pages(map: [u8; 16], writer: WriterId) -> Self {
        Self { shares_pages: true, ..Self::new(map, writer) }
    }

    /// Goes on to the state that a saved change leads to.
    pub fn restore(&mut self, Change { state, entries }: Change) {
        entries.into_iter().for_each(|(key, versions)| self.set(key.into_vec(), versions));
        self.unsaved.clear();
        (self.own_heads, self.state) = (vec![state.previous], state);
    }

    /// What has changed since the last call.
    pub fn take_change(&mut self) -> Change {
        let keys = mem::take(&mut self.unsaved);
        self.change(keys.iter().map(Vec::as_slice))
    }

    /// In place of [`Map::take_change`], for a map that is restored from its heads: the keys alone.
    pub fn take_keys(&mut self) -> BTreeSet<Vec<u8>> {
        mem::take(&mut self.unsaved)
    }

    /// The change that takes back the edits of these keys which come next.
    pub fn undoing<'a>(&self, keys: impl Iterator<Item = &'a Vec<u8>>) -> Change {
        self.change(keys.map(Vec::as_slice))
    }

    /// Takes back edits that could not be saved.
    pub fn undo(&mut self, Change { state, entries }: Change) {
        entries.into_iter().for_each(|(key, versions)| self.set(key.into_vec(), versions));
        self.state = state;
    }

    /// The change that makes this map of an empty one.
    pub fn whole(&self) -> Change {
        self.change(self.entries.iter().map(Record::key))
    }

    fn change<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Change {
        let entries = keys.map(|key| (ByteBuf::from(key), self.get(key))).collect();
        Change { state: self.state.clone(), entries }
    }

    /// The versions of a key, in the order of their stamps. Several are concurrent.
    pub fn get(&self, key: &[u8]) -> Vec<Version> {
        self.entries.get(key)
    }

    /// The keys that start with `prefix`, in order, with their versions.
    pub fn with_prefix(&self, prefix: &[u8]) -> impl Iterator<Item = (&[u8], Vec<Version>)> {
        self.records(prefix).map(|it| (it.key(), it.versions()))
    }

    /// The same without the versions.
    pub fn keys(&self, prefix: &[u8]) -> impl Iterator<Item = &[u8]> {
        self.records(prefix).map(Record::key)
    }

    fn records(&self, prefix: &[u8]) -> impl Iterator<Item = &Record> {
        let from = self.entries.range((Included(prefix), Unbounded));
        from.take_while(|it| it.key().starts_with(prefix))
    }

    /// The first key that is not before `key`.
    pub(crate) fn first_from(&self, key: &[u8]) -> Option<&[u8]> {
        self.entries.range((Included(key), Unbounded)).next().map(Record::key)
    }

    /// How many keys it has.
    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Replaces all versions of a key.
    ///
    /// # Panics
    ///
    /// If the two are longer than [`MAX_ENTRY_LEN`].
    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        assert!(key.len() + value.len() <= MAX_ENTRY_LEN, "an entry is too long");
        self.set(key, vec![Version { stamp: self.next_stamp(), value }]);
        self.state.is_edited = true;
    }

    /// Deletes the versions of a key that this copy has. One that it has not seen will still come.
    pub fn remove(&mut self, key: &[u8]) {
        self.retain(key, |_| false);
    }

    /// The same for those that `keep` does not pick. The others keep their stamps.
    pub(crate) fn retain(&mut self, key: &[u8], keep: impl Fn(&Version) -> bool) {
        let (kept, gone): (Vec<_>, Vec<_>) = self.get(key).into_iter().partition(keep);
        self.state.is_edited |= !gone.is_empty();
        self.set(key.into(), kept);
    }

    fn set(&mut self, key: Vec<u8>, versions: Vec<Version>) {
        if self.entries.set(&key, &versions) {
            self.pages.touch(&key);
            self.unsaved.insert(key);
        }
    }

    fn sequence(&self) -> u64 {
        self.state.seen.of(self.state.writer)
    }

    fn next_stamp(&self) -> Stamp {
        Stamp { writer: self.state.writer, sequence: self.sequence().saturating_add(1) }
    }

    /// The last of this writer's sequences that no copy of the home can have used otherwise.
    fn confirmed(&self) -> u64 {
        self.sequence() + 1 - self.own_heads.len() as u64
    }

    pub fn seen(&self) -> &Seen {
        &self.state.seen
    }

    /// Whether it has changes that no head has.
    pub fn is_edited(&self) -> bool {
        self.state.is_edited
    }

    /// Whether nothing has ever been written to it or merged into it.
    pub fn is_blank(&self) -> bool {
        !self.state.is_edited && self.state.seen == Seen::default()
    }

    /// Has the next head store all its pages, as it must if the last one's could not be stored.
    pub fn forget_pages(&mut self) {
        self.pages = Pages::default();
    }

    /// The pages that the next head will name again, without having them stored again.
    pub fn pages(&self) -> impl Iterator<Item = BlobRef> {
        self.pages.all().map(|(blob, ..)| blob)
    }

    /// Makes the next head. `store` takes each new page and then the root, and names their blobs.
    /// Equal bytes should get equal names, since that is how equal parts are skipped.
    pub fn seal(&mut self, mut store: impl FnMut(Vec<u8>) -> BlobRef) -> (Head, Root) {
        let (stamp, (pages, tail)) = (self.next_stamp(), self.pages.cut(&self.entries, &mut store));
        let State { map, previous, seen, is_edited, .. } = &mut self.state;
        seen.set(stamp.writer, stamp.sequence);
        let root = Root { seen: seen.clone(), pages, tail };
        let head = Head { map: *map, stamp, previous: *previous, root: store(root.encode()) };
        (*previous, *is_edited) = (head.hash(), false);
        self.own_heads.push(head.hash());
        (head, root)
    }

    /// Whether merging this head would change nothing.
    pub fn has_merged(&self, head: &Head) -> bool {
        self.state.seen.covers(head.stamp) && !self.is_stranger(head)
    }

    /// Whether it bears this writer's id, and this writer does not remember it.
    fn is_stranger(&self, head: &Head) -> bool {
        let nth = head.stamp.sequence.checked_sub(self.confirmed());
        head.stamp.writer == self.state.writer
            && nth.is_some_and(|nth| self.own_heads.get(nth as usize) != Some(&head.hash()))
    }

    /// Goes on under a new id, and makes the unconfirmed changes again under that. A writer does
    /// well to call this before its first head, unless it is sure that it was not copied.
    pub fn renew(&mut self, fresh: WriterId) {
        let (old, confirmed) = (self.state.writer, self.confirmed());
        self.state.is_edited |= self.sequence() > confirmed;
        self.state.seen.set(old, confirmed);
        (self.state.writer, self.state.previous, self.own_heads) = (fresh, [0; 16], vec![[0; 16]]);
        let is_unconfirmed = |it: &Version| it.stamp.writer == old && it.stamp.sequence > confirmed;
        let stale = self.with_prefix(b"").filter(|(_, all)| all.iter().any(is_unconfirmed));
        for (key, mut versions) in Vec::from_iter(stale.map(|(key, all)| (key.to_vec(), all))) {
            let again = versions.extract_if(.., |it| is_unconfirmed(it)).last();
            versions.extend(again.map(|it| Version { stamp: self.next_stamp(), ..it }));
            versions.sort();
            self.set(key, versions);
        }
    }

    /// The pages of `root` that a merge must be given. This copy has the others as they are.
    pub fn lacking(&self, root: &Root) -> Vec<BlobRef> {
        let own = BTreeSet::from_iter(self.pages());
        root.pages.iter().copied().filter(|page| !own.contains(page)).collect()
    }

    /// Keeps each version that both sides have, or that the other side has not seen. `fresh` becomes
    /// the writer's id if the head shows that a copy of this home has used the present one. After
    /// an error nothing has changed.
    pub fn merge(
        &mut self,
        head: &Head,
        root: &Root,
        mut pages: BTreeMap<BlobRef, Vec<u8>>,
        fresh: WriterId,
    ) -> Result<(), Error> {
        require(root.seen.of(head.stamp.writer) == head.stamp.sequence, "a root is another's")?;
        let spans = self.spans(root, &pages)?;
        let (tail, mut after) = (root.read(&root.tail)?, Unbounded);
        let ends = spans.iter().map(|(first, last)| (first, last));
        let ends = Vec::from_iter(ends.chain(tail.keys().next().map(|first| (first, first))));
        require(ends.is_sorted_by(|a, b| a.1 < b.0), "pages are repeated or out of order")?;

        if self.is_stranger(head) || root.seen.of(self.state.writer) > self.sequence() {
            // New stamps would make the equal pages differ.
            for (&page, (first, last)) in root.pages.iter().zip(&spans) {
                let own = self.entries.range((Included(first), Included(last)));
                pages.entry(page).or_insert_with(|| page::encode_all(own));
            }
            self.renew(fresh);
        }
        // Page by page, so that the other side's map is never in memory twice.
        for (&page, (first, last)) in root.pages.iter().zip(&spans) {
            self.merge_range((after, Excluded(first)), Entries::new(), &root.seen);
            if let Some(bytes) = pages.remove(&page) {
                let range = (Included(&first[..]), Included(&last[..]));
                if self.merge_range(range, root.read(&bytes)?, &root.seen) && self.shares_pages {
                    self.pages.adopt(first.clone(), last.clone(), page);
                }
            }
            after = Excluded(&last[..]);
        }
        self.merge_range((after, Unbounded), tail, &root.seen);
        if self.shares_pages {
            self.pages.fit(self.entries.len());
        }
        self.state.seen.join(&root.seen);
        Ok(())
    }

    /// The first and the last key of each page of `root`. It checks those that it must read.
    fn spans(&self, root: &Root, pages: &BTreeMap<BlobRef, Vec<u8>>) -> Result<Vec<Span>, Error> {
        let own = BTreeMap::from_iter(self.pages.all().map(|(blob, a, b)| (blob, (a, b))));
        let span = |page: &BlobRef| match (pages.get(page), own.get(page)) {
            (Some(bytes), _) => {
                let entries = root.read(bytes)?;
                let ends = entries.keys().next().cloned().zip(entries.keys().next_back().cloned());
                ends.ok_or(Error::Malformed("a page is empty"))
            }
            (None, Some(&(first, last))) => Ok((first.clone(), last.clone())),
            (None, None) => Err(Error::PageNeeded),
        };
        root.pages.iter().map(span).collect()
    }

    /// Merges all that the other side has in `range`. Says whether the two are then alike there.
    fn merge_range(&mut self, range: Range, mut theirs: Entries, seen: &Seen) -> bool {
        for own in self.entries.range(range) {
            theirs.entry(own.key().into()).or_default();
        }
        let mut is_alike = true;
        for (key, theirs) in theirs {
            let own = self.get(&key).into_iter();
            let kept = own.filter(|it| theirs.contains(it) || !seen.covers(it.stamp));
            let new = theirs.iter().filter(|it| !self.state.seen.covers(it.stamp));
            let mut versions = Vec::from_iter(kept.chain(new.cloned()));
            versions.sort();
            is_alike &= versions == theirs;
            self.set(key, versions);
        }
        is_alike
    }
}
