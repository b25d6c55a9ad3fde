//! Reads a map as the one tree that every disk should show.
//!
//! Of a path's concurrent versions, a folder or else the one with the highest stamp has the name. Each
//! other that differs is shown beside it as a *copy*, under a name that every member derives alike.

use std::collections::{BTreeMap, BTreeSet};

use super::path::SEPARATOR;
use super::{Body, Entry, Path};
use crate::{Map, Version};

/// The paths of a map.
#[derive(Clone, Copy)]
pub struct Tree<'a>(pub &'a Map);

/// Copies by their names, each with the path whose version it is.
type Copies = BTreeMap<Path, (Path, Entry)>;

impl<'a> Tree<'a> {
    /// What should be at `path`.
    pub fn get(self, path: &Path) -> Option<Entry> {
        let copy = || path.original().and_then(|_| Some(self.copies(path).remove(path)?.1));
        self.versions(path).into_iter().next().or_else(copy)
    }

    /// Every path that has something, with that. They are in order but for the copies.
    pub fn iter(self) -> impl Iterator<Item = (Path, Entry)> + use<'a> {
        let keys = self.0.keys(Path::ALL_KEYS).filter_map(Path::of_key);
        let mut last = Path::top();
        keys.flat_map(move |path| {
            let mut new = Vec::from_iter(path.ancestors().take_while(|it| !last.starts_with(it)));
            last = path;
            let mut found = Vec::new();
            while let Some(path) = new.pop() {
                let mut versions = self.versions(&path).into_iter();
                found.extend(versions.next().map(|entry| (path.clone(), entry)));
                if versions.len() > 0 {
                    let own = self.copies(&path).into_iter().filter(|(_, (of, _))| *of == path);
                    found.extend(own.map(|(name, (_, entry))| (name, entry)));
                }
            }
            found
        })
    }

    /// The length of each file that [`Tree::iter`] gives, in a fraction of its time.
    pub fn file_sizes(self) -> impl Iterator<Item = u64> + use<'a> {
        let paths = self.0.with_prefix(Path::ALL_KEYS).filter(|it| Path::of_key(it.0).is_some());
        let entries = paths.flat_map(|(_, versions)| distinct(decoded(versions)));
        entries.filter(|it| matches!(it.body, Body::File { .. })).map(|it| it.body.size())
    }

    /// What is directly in `folder`, at a cost that does not grow with what lies deeper.
    pub fn children(self, folder: &Path) -> BTreeMap<Path, Entry> {
        let (prefix, mut found) = (folder.keys_below(), BTreeMap::new());
        let mut from = prefix.clone();
        while let Some(rest) =
            self.0.first_from(&from).and_then(|key| key.strip_prefix(&prefix[..]))
        {
            let name = rest.split(|&byte| byte == SEPARATOR).next().unwrap_or_default();
            from = [&prefix, name, &[SEPARATOR + 1]].concat();
            let Some(path) = folder.join(name) else { continue };
            let mut versions = self.versions(&path).into_iter();
            found.extend(versions.next().map(|entry| (path.clone(), entry)));
            if versions.len() > 0 {
                found.extend(self.copies(&path).into_iter().map(|(name, (_, it))| (name, it)));
            }
        }
        found
    }

    /// Adds the folders above `paths`, and the copies beside all those. If the keys of `paths` have
    /// changed, the tree has changed only there, and where there were copies before.
    pub fn widen(self, paths: &mut BTreeSet<Path>) {
        let parents = BTreeSet::from_iter(paths.iter().map(Path::parent));
        paths.extend(parents.iter().flat_map(Path::ancestors));
        let has_copies = |it: &&Path| it.original().is_some() || self.versions(it).len() > 1;
        let copies = paths.iter().filter(has_copies).flat_map(|it| self.copies(it).into_keys());
        paths.extend(Vec::from_iter(copies));
    }

    /// The versions of a path that differ, the one that has the name first. A path with anything
    /// below it is a folder, whatever else it is.
    pub(super) fn versions(self, path: &Path) -> Vec<Entry> {
        let mut all = decoded(self.0.get(&path.key()));
        if self.0.keys(&path.keys_below()).any(|key| Path::of_key(key).is_some()) {
            all.push(Entry { body: Body::Folder, modified: (0, 0), author: String::new(), day: 0 });
        }
        all.sort_by_key(|entry| entry.body != Body::Folder);
        distinct(all)
    }

    /// The copies of all the paths whose copies could have the same names as those of `path`.
    pub(super) fn copies(self, path: &Path) -> Copies {
        let ((plain, marked), folder) = (path.family_keys(), path.parent());
        let keys = self.0.keys(&marked).chain([&plain[..]]);
        let is_kin = |it: &Path| it.family() == path.family() && it.parent() == folder;
        let mut copies = Copies::new();
        for path in BTreeSet::from_iter(keys.filter_map(Path::of_key).filter(is_kin)) {
            for entry in self.versions(&path).into_iter().skip(1) {
                let is_free = |it: &Path| !copies.contains_key(it) && self.versions(it).is_empty();
                let name = path.copy_names(&entry).find(is_free).expect("the names never end");
                copies.insert(name, (path.clone(), entry));
            }
        }
        copies
    }
}

/// The highest stamp first.
fn decoded(versions: Vec<Version>) -> Vec<Entry> {
    versions.iter().rev().filter_map(|it| Entry::decode(&it.value)).collect()
}

/// Leaves out each entry that is like an earlier one.
fn distinct(all: Vec<Entry>) -> Vec<Entry> {
    let mut distinct: Vec<Entry> = Vec::new();
    for entry in all {
        if !distinct.iter().any(|it| it.body.is_like(&entry.body)) {
            distinct.push(entry);
        }
    }
    distinct
}
