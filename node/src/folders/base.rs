//! The base: what each path on this disk last agreed on with the map.
//!
//! It lives in the folder's marker, and not in the home. So it is as old as the files that it
//! describes, whatever image either comes back from. Without it nothing counts as deleted.

use std::collections::BTreeMap;

use nines_sync::Seen;
use nines_sync::folder::{Body, Path};
use rusqlite::{Connection, OptionalExtension};
use serde::{Deserialize, Serialize};

use super::disk::{Kind, Look};
use crate::error::{Error, Result};
use crate::proto::wire;
use crate::storage::db::{self, Db};

const VERSION: u32 = 1;
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS paths (
        folder BLOB, name BLOB, known BLOB NOT NULL, is_copy INTEGER NOT NULL,
        PRIMARY KEY (folder, name)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS copies ON paths (is_copy) WHERE is_copy;
    CREATE TABLE IF NOT EXISTS state (one INTEGER PRIMARY KEY, value BLOB NOT NULL);
";

/// It is open only while there is work, so that the disk can be unmounted.
pub(super) struct Base(Connection);

/// One path of the base.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Known {
    pub(super) look: Look,
    /// A further change is sure to show in its look.
    pub(super) is_sure: bool,
    pub(super) body: Body,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct State {
    /// What the map had seen. One that has seen less is older than the disk.
    pub(super) seen: Seen,
    /// Deletions wait for the user to confirm them.
    pub(super) is_held: bool,
}

impl Known {
    /// For a version that this disk has never had. No file looks like it.
    pub(super) fn unseen(body: Body) -> Self {
        let (kind, (inode, size, mode, modified, changed)) = (Kind::File, Default::default());
        Self { look: Look { kind, inode, size, mode, modified, changed }, is_sure: false, body }
    }
}

/// With a slash after each name, so that all that is below a folder starts with its own.
fn folder_key(path: &Path) -> Vec<u8> {
    path.names().flat_map(|name| [name, b"/"]).flatten().copied().collect()
}

fn path_of(row: &rusqlite::Row) -> rusqlite::Result<Option<Path>> {
    Ok(Path::parse(&[row.get_ref(0)?.as_blob()?, row.get_ref(1)?.as_blob()?].concat()))
}

impl Base {
    /// A damaged one is replaced by an empty one. Only with `check` is all of it read for that.
    pub(super) fn open(marker: &std::path::Path, check: bool) -> Result<Self> {
        let path = marker.join("base.db");
        let connect = || {
            let db = Connection::open(&path)?;
            db.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
            db.pragma_update(None, "fullfsync", true)?;
            db.pragma_update(None, "journal_mode", "TRUNCATE")?;
            let version =
                db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))?;
            let verdict = |row: &rusqlite::Row| row.get::<_, String>(0);
            if version > VERSION {
                return Err(Error::NewerHome(path.clone()));
            } else if version == 0 {
                db.execute_batch(&format!(
                    "BEGIN; {SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;"
                ))?;
            } else if check && db.query_row("PRAGMA quick_check(1)", [], verdict)? != "ok" {
                return Err(Error::Damaged(path.clone()));
            }
            Ok(Self(db))
        };
        match connect() {
            Err(error) if db::is_damage(&error) => Db::delete(&path).and_then(|()| connect()),
            opened => opened,
        }
    }

    pub(super) fn state(&self) -> Result<State> {
        Ok(db::decoded(&self.0, "SELECT value FROM state", [])?.pop().unwrap_or_default())
    }

    pub(super) fn get(&self, path: &Path) -> Result<Option<Known>> {
        let mut query =
            self.0.prepare_cached("SELECT known FROM paths WHERE folder = ? AND name = ?")?;
        let decode = |row: &rusqlite::Row| Ok(wire::decode(row.get_ref(0)?.as_blob()?));
        Ok(query.query_row((folder_key(&path.parent()), path.name()), decode).optional()?.flatten())
    }

    /// What is directly in a folder, by name, with its look and whether that is sure.
    pub(super) fn children(&self, folder: &Path) -> Result<BTreeMap<Vec<u8>, (Look, bool)>> {
        let mut query = self.0.prepare_cached("SELECT name, known FROM paths WHERE folder = ?")?;
        let child = |row: &rusqlite::Row| {
            let name: Vec<u8> = row.get(0)?;
            Ok(wire::decode(row.get_ref(1)?.as_blob()?).map(|look| (name, look)))
        };
        let rows = query.query_map([folder_key(folder)], child)?;
        Ok(rows.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }

    /// Visits all that is below a folder.
    pub(super) fn each_below(
        &self,
        folder: &Path,
        mut visit: impl FnMut(Path, Known),
    ) -> Result<()> {
        let query = "SELECT folder, name, known FROM paths WHERE folder >= ? ORDER BY folder";
        let (mut query, start) = (self.0.prepare_cached(query)?, folder_key(folder));
        let mut rows = query.query([&start])?;
        while let Some(row) = rows.next()?
            && row.get::<_, Vec<u8>>(0)?.starts_with(&start)
        {
            let known = wire::decode(&row.get::<_, Vec<u8>>(2)?);
            path_of(row)?.zip(known).into_iter().for_each(|(path, known)| visit(path, known));
        }
        Ok(())
    }

    /// The paths that are named as conflict copies are.
    pub(super) fn copies(&self) -> Result<Vec<Path>> {
        let mut query = self.0.prepare_cached("SELECT folder, name FROM paths WHERE is_copy")?;
        let paths = query.query_map([], path_of)?.filter_map(Result::transpose);
        Ok(paths.collect::<Result<_, _>>()?)
    }

    /// Makes changes durable together. The disk must be no older than they say.
    pub(super) fn save(&mut self, paths: &[(Path, Option<Known>)], state: &State) -> Result<()> {
        if paths.is_empty() && self.state()? == *state {
            return Ok(());
        }
        let db = self.0.transaction()?;
        for (path, known) in paths {
            let (folder, name) = (folder_key(&path.parent()), path.name());
            match known {
                Some(known) => db
                    .prepare_cached("REPLACE INTO paths VALUES (?, ?, ?, ?)")?
                    .execute((folder, name, wire::encode(known), path.original().is_some())),
                None => db
                    .prepare_cached("DELETE FROM paths WHERE folder = ? AND name = ?")?
                    .execute((folder, name)),
            }?;
        }
        db.execute("REPLACE INTO state VALUES (1, ?)", [wire::encode(state)])?;
        Ok(db.commit()?)
    }

    pub(super) fn clear(&mut self) -> Result<()> {
        Ok(self.0.execute_batch("BEGIN; DELETE FROM paths; DELETE FROM state; COMMIT;")?)
    }
}

#[cfg(test)]
mod tests {
    use nines_sync::{Map, WriterId};

    use super::*;
    use crate::tests::formats::{freeze, sample};

    #[test]
    fn the_values_are_frozen() {
        let (kind, modified, changed) = (Kind::File, (-1, 2), (3, 4));
        let look = Look { kind, inode: 5, size: 30, mode: 0o644, modified, changed };
        let body = Body::File { size: 30, recipe: vec![0, 0], is_executable: false };
        let mut map = Map::new([0; 16], WriterId(1));
        map.seal(|bytes| nines_codec::BlobRef::of(&bytes));
        freeze(&[
            sample("base-known", Known { look, is_sure: true, body }),
            sample("base-state", State { seen: map.seen().clone(), is_held: true }),
        ]);
    }
}
