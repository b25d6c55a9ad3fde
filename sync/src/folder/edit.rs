//! Changes the tree as a file manager would, with no disk: all of some edits, or none.

use std::collections::BTreeMap;

use super::{Body, Entry, Local, Path, Tree, record};
use crate::Map;

/// One change. Each takes in all that is below its path.
#[derive(Clone, Debug)]
pub enum Edit {
    /// Makes a folder, or makes or replaces a file.
    Put(Path, Entry),
    /// Makes a conflict copy of the path, unless that holds the same bytes.
    Beside(Path, Entry),
    Remove(Path),
    /// From the first path to the second, where there must be nothing.
    Copy(Path, Path),
    Move(Path, Path),
}

/// Why some edits cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Missing,
    /// There is no folder to put something in.
    NoFolder,
    Exists,
    /// The top would change, a folder would be moved into itself, or a path would be too long.
    Impossible,
    TooManyPaths,
}

/// The tree as the edits so far leave it.
struct Draft<'a> {
    tree: Tree<'a>,
    changed: BTreeMap<Path, Option<Entry>>,
}

/// Makes the edits in order, unless one cannot be made, or the map would have over `most` keys.
pub fn apply(map: &mut Map, edits: Vec<Edit>, most: usize) -> Result<(), Obstacle> {
    let mut draft = Draft { tree: Tree(map), changed: BTreeMap::new() };
    for edit in edits {
        draft.make(edit)?;
        if draft.changed.len() > 2 * most {
            return Err(Obstacle::TooManyPaths);
        }
    }
    let local = |(path, disk)| {
        let base = Tree(map).get(&path).map(|entry| entry.body);
        (path, Local { base, disk })
    };
    let mut locals = BTreeMap::from_iter(draft.changed.into_iter().map(local));
    let before = locals.values().filter(|it| it.base.is_some()).count();
    let after = locals.values().filter(|it| it.disk.is_some()).count();
    if after > before && map.count() + after - before > most {
        return Err(Obstacle::TooManyPaths);
    }
    record(map, (&mut locals, &[]), true);
    Ok(())
}

impl Draft<'_> {
    fn get(&self, path: &Path) -> Option<Entry> {
        self.changed.get(path).cloned().unwrap_or_else(|| self.tree.get(path))
    }

    /// What is at and below `top`, each folder before its contents.
    fn subtree(&self, top: &Path) -> Result<BTreeMap<Path, Entry>, Obstacle> {
        if top.is_top() {
            return Err(Obstacle::Impossible);
        }
        self.get(top).ok_or(Obstacle::Missing)?;
        let (mut all, mut open) =
            (BTreeMap::new(), Vec::from_iter(self.tree.get(top).map(|it| (top.clone(), it))));
        while let Some((path, entry)) = open.pop() {
            if entry.body == Body::Folder {
                open.extend(self.tree.children(&path));
            }
            all.insert(path, entry);
        }
        for (path, entry) in self.changed.range(top..).take_while(|(it, _)| it.starts_with(top)) {
            match entry {
                Some(entry) => all.insert(path.clone(), entry.clone()),
                None => all.remove(path),
            };
        }
        Ok(all)
    }

    /// `may_replace` a file or a symlink.
    fn put(&mut self, path: Path, entry: Entry, may_replace: bool) -> Result<(), Obstacle> {
        let is_folder = |it: Entry| it.body == Body::Folder;
        if path.is_top() || self.get(&path).is_some_and(|old| !may_replace || is_folder(old)) {
            return Err(Obstacle::Exists);
        } else if !path.parent().is_top() && !self.get(&path.parent()).is_some_and(is_folder) {
            return Err(Obstacle::NoFolder);
        }
        self.changed.insert(path, Some(entry));
        Ok(())
    }

    fn make(&mut self, edit: Edit) -> Result<(), Obstacle> {
        match edit {
            Edit::Put(path, entry) => {
                let is_file = entry.body != Body::Folder;
                self.put(path, entry, is_file)?;
            }
            Edit::Beside(path, entry) => {
                let fits =
                    |name: &Path| self.get(name).is_none_or(|it| it.body.is_like(&entry.body));
                let mut names = [path.clone()].into_iter().chain(path.copy_names(&entry));
                self.put(names.find(fits).expect("the names never end"), entry, true)?;
            }
            Edit::Remove(top) => {
                self.changed.extend(self.subtree(&top)?.into_keys().map(|path| (path, None)));
            }
            Edit::Copy(from, to) => {
                for (path, entry) in self.subtree(&from)? {
                    let mut rest = path.names().skip(from.names().count());
                    let path = rest.try_fold(to.clone(), |path, name| path.join(name));
                    self.put(path.ok_or(Obstacle::Impossible)?, entry, false)?;
                }
            }
            Edit::Move(from, to) if to.starts_with(&from) => return Err(Obstacle::Impossible),
            Edit::Move(from, to) => {
                self.make(Edit::Copy(from.clone(), to))?;
                self.make(Edit::Remove(from))?;
            }
        }
        Ok(())
    }
}
