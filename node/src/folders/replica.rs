//! One folder's map on this machine: the merge of the heads that it has read, and its own edits.
//!
//! Nothing but those heads is saved. Each edit is sealed into a head at once, and each run of the node
//! is a writer of its own, so no image of a home can reuse a stamp.

use std::collections::{BTreeMap, BTreeSet};

use nines_archive::{Key, Keyring, Table};
use nines_codec::{BlobId, BlobRef};
use nines_gossip::MemberId;
use nines_sync::folder::Tree;
use nines_sync::{Map, Root, Seen, Version, WriterId};

use super::source::Source;
use crate::catalog::chunks::{Chunks, Index, Pack};
use crate::error::{Error, Result};
use crate::proto::folder::{Revision, Share};
use crate::proto::wire;
use crate::runtime;

/// How the keys start that are not paths. Both sort after those, so they are mostly in the root.
const HISTORY: &[u8] = b"h";
const INDEX: &[u8] = b"x";
/// Keys in a map, and runs of nodes that have written to it.
pub(super) const MAX_PATHS: usize = if cfg!(test) { 600 } else { 2_000_000 };
const MAX_RUNS: usize = 200_000;
/// Bytes of a map's pages: 512 for each path.
const MAX_PAGES_LEN: u64 = 1 << 30;

pub(super) struct Replica {
    pub(super) share: Share,
    pub(super) keyring: Keyring,
    pub(super) map: Map,
    /// The heads in force, in the order in which they were merged or made.
    pub(super) heads: Vec<Merged>,
    pub(super) index: Index,
    /// The map has changes that no durable head has.
    pub(super) is_unsaved: bool,
}

pub(super) struct Merged {
    pub(super) revision: Revision,
    pub(super) seen: Seen,
    /// All that it needs, the root first.
    pub(super) blobs: Vec<BlobRef>,
}

fn keys(share: &Share) -> Vec<Key> {
    share.keys.iter().copied().map(Key::from_bytes).collect()
}

fn decoded<T: serde::de::DeserializeOwned>(
    keys: impl Iterator<Item = Vec<Version>>,
) -> impl Iterator<Item = T> {
    keys.filter_map(|versions| versions.iter().find_map(|it| wire::decode(&it.value)))
}

pub(super) fn past_limit(what: &str, most: usize) -> Error {
    Error::Folder(format!("it has passed the limit of {most} {what}, and is stopped"))
}

impl Replica {
    pub(super) fn new(share: Share, index: Index) -> Self {
        let map = Map::sharing_pages(share.id().map(), WriterId(runtime::random()));
        let keyring = Keyring::new(&keys(&share));
        Self { share, keyring, map, heads: Vec::new(), index, is_unsaved: false }
    }

    pub(super) fn set_share(&mut self, share: Share) {
        if share.keys != self.share.keys {
            self.keyring = Keyring::new(&keys(&share));
        }
        self.share = share;
    }

    pub(super) fn tree(&self) -> Tree<'_> {
        Tree(&self.map)
    }

    /// How many files it has, and their bytes.
    pub(super) fn totals(&self) -> (u64, u64) {
        self.tree()
            .file_sizes()
            .fold((0, 0), |(files, sum), it| (files + 1, it.saturating_add(sum)))
    }

    /// The heads that no other follows.
    pub(super) fn latest(&self) -> impl DoubleEndedIterator<Item = &Merged> {
        self.heads.iter().filter(|old| !self.heads.iter().any(|new| new.follows(old)))
    }

    pub(super) fn unseal(&self, blob: &[u8]) -> Result<Vec<u8>> {
        let why = "for a new key from its owner, or for a newer Nines on this machine";
        self.share.open(blob).ok_or(Error::FolderWaits(why.into()))
    }

    pub(super) fn root(&self, revision: &Revision, source: &Source) -> Result<Root> {
        Ok(Root::decode(&self.unseal(&source.whole(revision.head.root)?)?)?)
    }

    /// The keys of a head that start with `prefix`.
    pub(super) fn look_up(
        &self,
        (root, prefix): (&Root, &[u8]),
        source: &Source,
    ) -> Result<BTreeMap<Vec<u8>, Vec<Version>>> {
        root.look_up(prefix, |page| self.unseal(&source.whole(page)?))
    }

    /// The blobs of a head's index, which it learns. One that is lost for good lists nothing.
    pub(super) fn index_of(&self, root: &Root, source: &Source) -> Result<Vec<BlobRef>> {
        let listed = self.look_up((root, INDEX), source)?;
        let blobs = Vec::from_iter(decoded::<BlobRef>(listed.into_values()));
        let (learned, keys) = (self.index.learned()?, keys(&self.share));
        for &blob in blobs.iter().filter(|blob| !learned.contains(&blob.id)) {
            let bytes = match source.whole(blob) {
                Err(_) if source.is_lost(blob) => continue,
                bytes => bytes?,
            };
            let tables = keys.iter().rev().find_map(|key| Table::from_blob(&bytes, Some(key)).ok());
            self.index.learn(blob.id, &tables.unwrap_or_default())?;
        }
        Ok(blobs)
    }

    /// The packs that some blobs of the index list, the oldest first.
    pub(super) fn packs_of(&self, index: &[BlobRef]) -> Result<Vec<Pack>> {
        let (index, mut packs) =
            (BTreeSet::from_iter(index.iter().map(|it| it.id)), self.index.packs()?);
        packs.retain(|pack| pack.listings.iter().any(|(blob, _)| index.contains(blob)));
        packs.sort_by_key(|pack| pack.serial);
        Ok(packs)
    }

    fn blobs_of(
        &self,
        revision: &Revision,
        root: &Root,
        index: &[BlobRef],
    ) -> Result<Vec<BlobRef>> {
        let packs = self.packs_of(index)?.into_iter().map(|pack| pack.blob);
        let small =
            [revision.head.root].into_iter().chain(root.pages().iter().chain(index).copied());
        Ok(small.chain(packs).collect())
    }

    /// All that a head needs, without merging it.
    pub(super) fn needs(&self, revision: &Revision, source: &Source) -> Result<Vec<BlobRef>> {
        let root = self.root(revision, source)?;
        self.blobs_of(revision, &root, &self.index_of(&root, source)?)
    }

    /// Merges a head, if `is_ready` agrees. That is given the blobs that the head needs.
    pub(super) fn merge(
        &mut self,
        revision: Revision,
        source: &Source,
        is_ready: impl FnOnce(&Self, &[BlobRef]) -> Result<()>,
    ) -> Result<()> {
        let root = self.root(&revision, source)?;
        if root.seen().count() > MAX_RUNS {
            return Err(past_limit("runs of its writers' nodes", MAX_RUNS));
        } else if root.pages().iter().map(|page| page.size).sum::<u64>() > MAX_PAGES_LEN {
            return Err(past_limit("bytes in its list of files", MAX_PAGES_LEN as usize));
        }
        let blobs = self.blobs_of(&revision, &root, &self.index_of(&root, source)?)?;
        is_ready(self, &blobs)?;
        let (lacking, mut pages) = (self.map.lacking(&root), BTreeMap::new());
        for some in lacking.chunks(super::source::AHEAD) {
            for (&page, bytes) in some.iter().zip(source.all(some)?) {
                pages.insert(page, self.unseal(&bytes)?);
            }
        }
        self.map.merge(&revision.head, &root, pages, WriterId(runtime::random()))?;
        self.heads.push(Merged { revision, seen: root.seen().clone(), blobs });
        Ok(())
    }

    /// Merges all of these heads, which are oldest first.
    pub(super) fn merge_all(&mut self, revisions: &[Revision], source: &Source) -> Result<()> {
        for &revision in revisions.iter().rev() {
            if !self.map.has_merged(&revision.head) {
                self.merge(revision, source, |_, _| Ok(()))?;
                self.map.take_keys();
            }
        }
        Ok(())
    }

    /// The blobs of the index that the map lists.
    pub(super) fn listed(&self) -> Vec<BlobRef> {
        decoded(self.map.with_prefix(INDEX).map(|(_, all)| all)).collect()
    }

    /// Makes these the blobs of the index. Each is put anew, so that it outlives its removal by a
    /// writer that did not know of the files which now rely on it.
    pub(super) fn list(&mut self, blobs: &[BlobRef]) {
        let key = |blob: &BlobRef| [INDEX, blob.id.as_bytes()].concat();
        self.listed().iter().for_each(|old| self.map.remove(&key(old)));
        blobs.iter().for_each(|blob| self.map.put(key(blob), wire::encode(blob)));
    }

    /// Writes blobs of the index for `packs`.
    pub(super) fn write_index(&self, packs: &[Pack], source: &Source) -> Result<Vec<BlobRef>> {
        let key = keys(&self.share).pop().ok_or(Error::Cancelled)?;
        self.index.write(packs.iter(), &key, |bytes| source.stage(bytes))
    }

    /// The map's index, which gives a pack that `is_better` where it has the choice.
    pub(super) fn chunks(&self, is_better: impl Fn(BlobId) -> bool) -> Result<Chunks> {
        let mut packs = self.packs_of(&self.listed())?;
        packs.sort_by_cached_key(|pack| is_better(pack.blob.id));
        Ok(Chunks::new(&self.index, packs.iter()))
    }

    /// Every state that the map remembers, and the heads in force, the oldest first.
    pub(super) fn revisions(&self) -> Vec<Revision> {
        let past = decoded(self.map.with_prefix(HISTORY).map(|(_, all)| all));
        let mut all = Vec::from_iter(past.chain(self.heads.iter().map(|head| head.revision)));
        all.sort_by_key(|it: &Revision| (it.time, it.head.root));
        all.dedup_by_key(|it| it.head.root);
        all
    }

    /// Makes the map's changes a head, and stages its new blobs, which it gives. The history gets
    /// the heads before it, and keeps only those that `thin` gives back.
    pub(super) fn seal(
        &mut self,
        (me, now, source): (MemberId, u64, &Source),
        thin: impl FnOnce(Vec<Revision>) -> Vec<Revision>,
        is_stored: impl Fn(BlobId) -> bool,
    ) -> Result<(Merged, Vec<BlobRef>)> {
        let key = |it: &Revision| {
            [HISTORY, &it.time.to_be_bytes(), &it.head.root.id.as_bytes()[..8]].concat()
        };
        let all = self.revisions();
        // The history stays in order although a writer's clock is behind.
        let time = all
            .last()
            .filter(|it| it.time < now + 86_400_000)
            .map_or(now, |it| now.max(it.time + 1));
        for revision in Vec::from_iter(self.latest().map(|head| head.revision)) {
            self.map.put(key(&revision), wire::encode(&revision));
        }
        let kept = thin(all.clone());
        all.iter().filter(|it| !kept.contains(it)).for_each(|it| self.map.remove(&key(it)));

        self.is_unsaved = true;
        let (mut new, mut staged) = (Vec::new(), Ok(()));
        let (head, root) = self.map.seal(|text| {
            let bytes = self.share.seal(text).unwrap_or_default();
            let blob = BlobRef::of(&bytes);
            if staged.is_ok() && !is_stored(blob.id) {
                staged = source.stage(&bytes).map(|blob| new.push(blob));
            }
            blob
        });
        let revision = Revision { head, member: me, time };
        let blobs = staged.and_then(|()| self.blobs_of(&revision, &root, &self.listed()));
        let blobs = blobs.inspect_err(|_| self.map.forget_pages())?;
        Ok((Merged { revision, seen: root.seen().clone(), blobs }, new))
    }
}

impl Merged {
    pub(super) fn follows(&self, other: &Self) -> bool {
        self.seen.covers(other.revision.head.stamp) && !other.seen.covers(self.revision.head.stamp)
    }
}
