//! The SQLite database: its schema, and starting afresh when it is damaged.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rusqlite::{Connection, ErrorCode, Transaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::home::{Home, durable};
use crate::proto::wire;

/// Release 1 refuses a database of version 2, as it must: it would not understand the home's catalog.
const VERSION: u32 = 2;

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS state (name TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS gossip (key BLOB PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS fragments (blob BLOB PRIMARY KEY, shape BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS contracts (
        blob BLOB, publisher BLOB, signed BLOB NOT NULL, wish BLOB,
        PRIMARY KEY (blob, publisher)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS contracts_by_publisher ON contracts (publisher, blob);
    CREATE TABLE IF NOT EXISTS receipts (
        blob BLOB, holder BLOB, signed BLOB NOT NULL, PRIMARY KEY (blob, holder)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS receipts_by_holder ON receipts (holder, blob);
    CREATE TABLE IF NOT EXISTS owed (
        blob BLOB, holder BLOB, was_withdrawn INTEGER NOT NULL, PRIMARY KEY (blob, holder)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS pushes (
        blob BLOB, first INTEGER, push BLOB NOT NULL, PRIMARY KEY (blob, first)) WITHOUT ROWID;
    CREATE TRIGGER IF NOT EXISTS pushes_go_with_contracts AFTER DELETE ON contracts
        BEGIN DELETE FROM pushes WHERE blob = old.blob; END;
    CREATE TRIGGER IF NOT EXISTS pushes_go_with_withdrawals AFTER INSERT ON contracts
        WHEN NOT EXISTS (SELECT 1 FROM contracts WHERE blob = new.blob AND wish NOT NULL)
        BEGIN DELETE FROM pushes WHERE blob = new.blob; END;
    CREATE TABLE IF NOT EXISTS explained (blob BLOB PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS parts (root BLOB PRIMARY KEY, parts BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS packs (
        number INTEGER PRIMARY KEY AUTOINCREMENT, blob BLOB NOT NULL UNIQUE, size INTEGER NOT NULL,
        has_pages INTEGER NOT NULL, serial INTEGER NOT NULL, count INTEGER NOT NULL);
    CREATE INDEX IF NOT EXISTS packs_by_serial ON packs (serial);
    CREATE TABLE IF NOT EXISTS pieces (
        pack INTEGER, at INTEGER, len INTEGER NOT NULL, hint INTEGER NOT NULL, name BLOB NOT NULL,
        PRIMARY KEY (pack, at)) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS pieces_by_hint ON pieces (hint);
    CREATE TABLE IF NOT EXISTS listings (
        pack INTEGER, blob BLOB, count INTEGER NOT NULL, PRIMARY KEY (blob, pack)) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS learned (blob BLOB PRIMARY KEY) WITHOUT ROWID;
    DROP TABLE IF EXISTS chunks;
    DROP TABLE IF EXISTS chunked_snapshots;
";

/// A handle on the database. Every call blocks.
#[derive(Clone)]
pub(crate) struct Db(Arc<Mutex<Open>>);

struct Open {
    connection: Connection,
    /// What the connection was last set to.
    flush: Option<Flush>,
}

/// When a write must be on the disk. Either kind survives the death of the process.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flush {
    /// Before the call returns, because someone is about to be told.
    Now,
    /// Soon. Files or other members can give it back after a power cut.
    Later,
}

impl Db {
    /// Opens the database. A damaged one is deleted, and its owners fill a new one.
    pub(crate) fn open(home: &Home) -> Result<Self> {
        Self::open_at(&home.join("nines.db"))
    }

    /// The same for another file, such as the one with a shared folder's index.
    pub(crate) fn open_at(path: &Path) -> Result<Self> {
        match connect(path) {
            Err(error) if is_damage(&error) => {
                tracing::warn!(
                    "the database is damaged; rebuilding it from files and the community"
                );
                Self::delete(path).and_then(|()| connect(path))
            }
            result => result,
        }
    }

    /// Makes an empty database, in place of any that is there.
    pub(crate) fn create(home: &Home) -> Result<Self> {
        Self::delete(&home.join("nines.db")).and_then(|()| Self::open(home))
    }

    pub(crate) fn delete(path: &Path) -> Result<()> {
        let mut files = ["db-wal", "db-shm", "db-journal", "db"].into_iter();
        files.try_for_each(|ending| durable::remove(&path.with_extension(ending)))
    }

    pub(crate) fn read<T>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T> {
        Ok(query(&self.0.lock().connection)?)
    }

    pub(crate) fn write<T>(
        &self,
        flush: Flush,
        change: impl FnOnce(&Transaction) -> rusqlite::Result<T>,
    ) -> Result<T> {
        let mut open = self.0.lock();
        if open.flush != Some(flush) {
            let level = if flush == Flush::Now { "FULL" } else { "NORMAL" };
            open.connection.pragma_update(None, "synchronous", level)?;
            open.flush = Some(flush);
        }
        let transaction = open.connection.transaction()?;
        let value = change(&transaction)?;
        transaction.commit()?;
        Ok(value)
    }

    /// A named value, if it was ever set.
    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.read(|db| decoded(db, "SELECT value FROM state WHERE name = ?", [name]))?.pop())
    }

    pub(crate) fn set(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (query, row) = ("REPLACE INTO state VALUES (?, ?)", (name, wire::encode(value)));
        self.write(Flush::Later, |db| db.prepare_cached(query)?.execute(row).map(drop))
    }
}

/// Decodes the first column of each row that `query` gives, and skips what does not decode.
pub(crate) fn decoded<T: DeserializeOwned>(
    db: &Connection,
    query: &str,
    params: impl rusqlite::Params,
) -> rusqlite::Result<Vec<T>> {
    let mut query = db.prepare_cached(query)?;
    let rows = query.query_map(params, |row| Ok(wire::decode(row.get_ref(0)?.as_blob()?)))?;
    rows.filter_map(Result::transpose).collect()
}

fn connect(path: &Path) -> Result<Db> {
    let db = Connection::open(path)?;
    // The home has one user at a time. Knowing that, SQLite needs no index file, so it opens on a full disk.
    db.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    // Without it, a sync on macOS stops at the disk's cache.
    db.pragma_update(None, "fullfsync", true)?;
    let version = db.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))?;
    if version > VERSION {
        return Err(Error::NewerHome(path.to_owned()));
    }
    if db.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
        return Err(Error::Damaged(path.to_owned()));
    }
    db.pragma_update(None, "journal_mode", "WAL")?;
    db.pragma_update(None, "journal_size_limit", 1 << 20)?;
    db.set_prepared_statement_cache_capacity(64);
    db.execute_batch(&format!("BEGIN; {SCHEMA} COMMIT;"))?;
    if version < VERSION {
        db.pragma_update(None, "user_version", VERSION)?;
    }
    Ok(Db(Arc::new(Mutex::new(Open { connection: db, flush: None }))))
}

/// Whether opening failed for what is in the file, and not for the state of the machine.
pub(crate) fn is_damage(error: &Error) -> bool {
    use ErrorCode::{DatabaseCorrupt, NotADatabase, Unknown};
    let Error::Database(error) = error else { return matches!(error, Error::Damaged(_)) };
    matches!(error.sqlite_error_code(), None | Some(DatabaseCorrupt | NotADatabase | Unknown))
}
