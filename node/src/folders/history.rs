//! A folder's past states: which are kept, what they say of one path, and how to read one.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use nines_archive::{Listing, Retention, Timestamp};
use nines_platform::path::inner;
use nines_sync::folder::{Body, Entry, Path};
use nines_sync::{Stamp, Version};

use super::Handles;
use super::replica::Replica;
use super::source::Source;
use crate::catalog::chunks::Chunks;
use crate::error::Result;
use crate::proto::folder::Revision;
use crate::proto::wire;

/// The last state of a period stands for it, so one that lasted long is always kept.
const THINNING: Retention =
    Retention { last: 100, hourly: 48, daily: 90, weekly: 0, monthly: 120, yearly: 0 };

/// One state of a path.
pub(crate) struct Change {
    pub(crate) revision: Revision,
    /// `None` if it was deleted.
    pub(crate) size: Option<u64>,
}

/// Those of `revisions`, which are oldest first, that the map goes on remembering. A writer's last
/// always is, since the others may have branched off before it.
pub(super) fn thin(revisions: Vec<Revision>) -> Vec<Revision> {
    let time = |it: &Revision| UNIX_EPOCH + Duration::from_millis(it.time);
    let mut keeps = THINNING.keeps(&Vec::from_iter(revisions.iter().map(time)));
    let mut members = BTreeSet::new();
    for (keep, revision) in keeps.iter_mut().zip(&revisions).rev() {
        *keep |= members.insert(revision.member);
    }
    revisions.into_iter().zip(keeps).filter_map(|(it, keep)| keep.then_some(it)).collect()
}

/// Those that it takes to rewind by `keep-history`: the ones since then, and the one that stood then.
pub(super) fn within(mut revisions: Vec<Revision>, handles: &Handles) -> Vec<Revision> {
    let span = handles.config.borrow().keep_history.as_millis().try_into().unwrap_or(u64::MAX);
    let start = handles.catalog.clock().passed().saturating_sub(span);
    revisions.split_off(revisions.partition_point(|it| it.time <= start).saturating_sub(1))
}

impl Replica {
    /// The states of `path` in `revisions`, each where it first appears.
    pub(super) fn changes(
        &self,
        path: &Path,
        revisions: &[Revision],
        source: &Source,
    ) -> Result<Vec<Change>> {
        let mut changes = Vec::new();
        // The states so far, and a stamp from each that has not been seen deleted.
        let (mut states, mut live) = (BTreeSet::new(), Vec::<Stamp>::new());
        for &revision in revisions {
            let found = self.root(&revision, source).and_then(|root| {
                self.look_up((&root, &path.key()), source).map(|keys| (root, keys))
            });
            let (root, keys) = match found {
                Err(_) if source.is_lost(revision.head.root) => continue,
                found => found?,
            };
            let is_inside =
                |(key, _): &(&Vec<u8>, _)| Path::of_key(key).is_some_and(|it| it.starts_with(path));
            let shown =
                keys.iter().filter(is_inside).filter_map(|(key, all)| Some((key, all.last()?)));
            let shown: Vec<(_, &Version)> = shown.collect();
            let Some(&(_, first)) = shown.first() else {
                if live.extract_if(.., |stamp| root.seen().covers(*stamp)).count() > 0 {
                    changes.push(Change { revision, size: None });
                }
                continue;
            };
            let stamps = Vec::from_iter(shown.iter().map(|(key, it)| (key, it.stamp)));
            if states.insert(*blake3::hash(&wire::encode(&stamps)).as_bytes()) {
                let sizes = shown.iter().filter_map(|(_, it)| Entry::decode(&it.value));
                let size = sizes.fold(0, |sum: u64, it| sum.saturating_add(it.body.size()));
                changes.push(Change { revision, size: Some(size) });
                live.push(first.stamp);
            }
        }
        Ok(changes)
    }

    /// The tree at and below `part`, as an archive lists it.
    pub(super) fn listing(&self, part: &Path, chunks: &Chunks, source: &Source) -> Result<Listing> {
        let seconds = self.heads.last().map_or(0, |head| head.revision.time / 1000) as i64;
        let (tree, newest) = (self.tree(), Timestamp { seconds, nanos: 0 });
        let name = std::path::Path::new(&self.share.name).file_name().unwrap_or("folder".as_ref());
        let is_near = |path: &Path| path.starts_with(part) || part.starts_with(path);
        let mut listing = Listing::new(name.as_ref(), newest);
        for path in BTreeSet::from_iter(tree.iter().map(|(path, _)| path).filter(is_near)) {
            let Some(Entry { body, modified: (seconds, nanos), .. }) = tree.get(&path) else {
                continue;
            };
            let (bytes, modified) =
                (path.to_bytes(), Timestamp { seconds, nanos: nanos % 1_000_000_000 });
            let path = &inner(&bytes);
            match body {
                Body::Folder => listing.add_folder(path, newest),
                Body::Symlink(target) => listing.add_symlink(path, modified, &target),
                Body::File { recipe, is_executable, .. } => {
                    let mode = if is_executable { 0o777 } else { 0o666 };
                    listing.add_file(
                        path,
                        (mode, modified),
                        &self.keyring.unfold(&recipe, source, chunks)?.0,
                    );
                }
            }
        }
        Ok(listing)
    }
}
