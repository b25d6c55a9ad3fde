//! The planner: from the three trees to edits of the map, and then to steps on the disk.

use std::collections::{BTreeMap, BTreeSet};

use super::{Body, Entry, Path, Tree};
use crate::{Map, encode};

/// One path on this machine. A path that is ignored or cannot be read has none, and is left alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Local {
    /// What the disk last agreed on with the map.
    pub base: Option<Body>,
    /// What is there now.
    pub disk: Option<Entry>,
}

/// One change of the disk. Each is made only if its path is still as its base says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Deletes a file, a symlink or an empty folder.
    Remove(Path),
    /// The same for a file whose bytes the later `Write` of `to` then need not fetch.
    Lift { from: Path, to: Path },
    /// Creates or replaces.
    Write(Path, Entry),
}

impl Local {
    /// Whether the disk has nothing that the map has not had.
    pub fn is_recorded(&self) -> bool {
        self.base.as_ref() == self.disk.as_ref().map(|entry| &entry.body)
    }
}

/// Takes the changes on the disk into the map, and moves their bases on. `locals` has the folders
/// above each of its paths too. Without `may_write` the map stays as it is, and so do the bases of
/// files that differ from it. `copies` are the conflict copies that the disk has had.
pub fn record(
    map: &mut Map,
    (locals, copies): (&mut BTreeMap<Path, Local>, &[Path]),
    may_write: bool,
) {
    // The paths that agree go first, since an edit can change what the tree shows beside it.
    for (path, local) in locals.iter_mut().filter(|(_, local)| !local.is_recorded()) {
        let (disk, wanted) = (local.disk.as_ref().map(|it| &it.body), Tree(map).get(path));
        if disk == wanted.as_ref().map(|it| &it.body) || disk.is_none() && !may_write {
            local.base = disk.cloned();
        }
    }
    let changed = locals.iter().filter(|(path, it)| !it.is_recorded() && path.original().is_some());
    let unseen = copies.iter().filter(|path| !locals.contains_key(path));
    let changing = BTreeSet::from_iter(changed.map(|(path, _)| path).chain(unseen).cloned());
    for (path, local) in locals.iter_mut().filter(|(_, local)| may_write && !local.is_recorded()) {
        edit(map, path, local, &changing);
        local.base = local.disk.as_ref().map(|entry| entry.body.clone());
    }
}

/// A change replaces only the version that was on this disk. `changing` are the copies that the disk
/// has changed too, or may have.
fn edit(map: &mut Map, path: &Path, Local { base, disk }: &Local, changing: &BTreeSet<Path>) {
    let was_here = |body: &Body| base.as_ref().is_some_and(|base| base.is_like(body));
    let unseen = Tree(map).get(path).filter(|wanted| !was_here(&wanted.body));
    match (disk, unseen) {
        (None, Some(_)) => {}
        (None, None) => {
            pin_copies(map, path);
            map.remove(&path.key());
        }
        (Some(new), None) => {
            pin_copies(map, path);
            map.put(path.key(), encode(new));
        }
        // Only the mode differs.
        (Some(new), Some(unseen)) if was_here(&new.body) || new.body.is_like(&unseen.body) => {}
        (Some(new), Some(unseen)) => {
            drop_versions(map, path, was_here);
            pin_copies(map, path);
            if new.body == Body::Folder {
                put_copy(map, path, &unseen, changing);
                map.put(path.key(), encode(new));
            } else {
                put_copy(map, path, new, changing);
            }
        }
    }
}

fn drop_versions(map: &mut Map, path: &Path, goes: impl Fn(&Body) -> bool) {
    map.retain(&path.key(), |it| Entry::decode(&it.value).is_none_or(|it| !goes(&it.body)));
}

/// Gives the copies beside `path` keys of their own, so that an edit there moves none of them.
fn pin_copies(map: &mut Map, path: &Path) {
    for (name, (of, entry)) in Tree(map).copies(path) {
        drop_versions(map, &of, |body| body.is_like(&entry.body));
        map.put(name.key(), encode(&entry));
    }
}

/// A copy that has the same bytes will do, unless it may be about to be deleted or replaced.
fn put_copy(map: &mut Map, path: &Path, entry: &Entry, changing: &BTreeSet<Path>) {
    let fits = |name: &Path| {
        Tree(map)
            .get(name)
            .is_none_or(|it| it.body.is_like(&entry.body) && !changing.contains(name))
    };
    let name = path.copy_names(entry).find(fits).expect("the names never end");
    map.put(name.key(), encode(entry));
}

/// The steps that bring the recorded paths of `locals` to the tree. Removals come first, each
/// before that of its folder, and then the writes, each after that of its folder.
pub fn plan(tree: Tree, locals: &BTreeMap<Path, Local>) -> Vec<Step> {
    let (mut removals, mut writes) = (Vec::new(), Vec::new());
    for (path, Local { base, .. }) in locals.iter().filter(|(_, local)| local.is_recorded()) {
        let wanted = tree.get(path);
        let body = wanted.as_ref().map(|entry| &entry.body);
        // One rename replaces a file or a symlink, but neither makes nor replaces a folder.
        let is_in_the_way =
            |old: &&Body| body.is_none_or(|new| (*new == Body::Folder) != (**old == Body::Folder));
        removals.extend(base.as_ref().filter(is_in_the_way).map(|old| (path, old)));
        if body != base.as_ref() {
            writes.extend(wanted.map(|entry| (path, entry)));
        }
    }
    let mut wanting = BTreeMap::<&Body, Vec<&Path>>::new();
    for (path, entry) in writes.iter().filter(|(_, entry)| entry.body.size() > 0) {
        wanting.entry(&entry.body).or_default().push(path);
    }
    let removal = |(path, old): (&Path, &Body)| match wanting.get_mut(old).and_then(Vec::pop) {
        Some(to) => Step::Lift { from: path.clone(), to: to.clone() },
        None => Step::Remove(path.clone()),
    };
    let mut steps = Vec::from_iter(removals.into_iter().rev().map(removal));
    steps.extend(writes.into_iter().map(|(path, entry)| Step::Write(path.clone(), entry)));
    steps
}

/// Makes the map show `then`, as new changes. What is the same stays as it is.
pub fn rewind(map: &mut Map, then: Tree) {
    let keys = map.keys(Path::ALL_KEYS).filter_map(Path::of_key);
    for path in Vec::from_iter(keys.filter(|path| then.get(path).is_none())) {
        map.remove(&path.key());
    }
    for (path, entry) in then.iter() {
        let stored = Vec::from_iter(map.get(&path.key()).iter().map(|it| Entry::decode(&it.value)));
        if stored.is_empty() || stored.iter().flatten().any(|it| it.body != entry.body) {
            map.put(path.key(), encode(&entry));
        }
    }
}
