//! The index on this disk: what each pack holds, of this member's backups or of one shared folder.
//!
//! It has what the blobs of the index say, what the snapshots of release 1 say, and the packs that
//! are written here. A pack that no blob of the index lists yet gets into one when a snapshot needs it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use nines_archive::{ChunkIndex, ChunkName, Key, Place, Role, Table};
use nines_codec::{BlobId, BlobRef};
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::error::{Error, Result};
use crate::storage::db::{self, Db, Flush};

/// A pack's number in this database.
pub(crate) type Number = i64;

#[derive(Clone)]
pub(crate) struct Pack {
    pub(crate) number: Number,
    pub(crate) blob: BlobRef,
    pub(crate) role: Role,
    pub(crate) serial: u64,
    /// The pieces that are known to be in it.
    pub(crate) count: u64,
    /// The blobs of the index that list it, each with how many of those pieces.
    pub(crate) listings: Vec<(BlobId, u64)>,
}

/// A handle on the index. Its calls block.
#[derive(Clone)]
pub(crate) struct Index(pub(crate) Db);

/// The first bytes of a name, by which it is looked up.
fn hint(name: &ChunkName) -> i64 {
    i64::from_le_bytes(std::array::from_fn(|i| name.0[i]))
}

/// A pack that is new gets `serial`, or else the next.
fn number_of(
    db: &Connection,
    pack: BlobRef,
    has_pages: bool,
    serial: Option<u64>,
) -> rusqlite::Result<Number> {
    let insert = "INSERT OR IGNORE INTO packs (blob, size, has_pages, serial, count)
        VALUES (?, ?, ?, coalesce(?, (SELECT max(serial) + 1 FROM packs), 1), 0)";
    db.prepare_cached(insert)?.execute((pack.id.as_bytes(), pack.size, has_pages, serial))?;
    let query = "SELECT number FROM packs WHERE blob = ?";
    db.prepare_cached(query)?.query_row([pack.id.as_bytes()], |row| row.get(0))
}

fn add_pieces(
    db: &Connection,
    pack: Number,
    pieces: &[(ChunkName, u64, u32)],
) -> rusqlite::Result<()> {
    let mut insert = db.prepare_cached("INSERT OR IGNORE INTO pieces VALUES (?, ?, ?, ?, ?)")?;
    let mut added = 0;
    for (name, offset, len) in pieces {
        added += insert.execute((pack, offset, len, hint(name), name.0))?;
    }
    let update = "UPDATE packs SET count = count + ? WHERE number = ?";
    db.prepare_cached(update)?.execute((added, pack)).map(drop)
}

impl Index {
    pub(crate) fn packs(&self) -> Result<Vec<Pack>> {
        self.0.read(|db| {
            let mut packs = BTreeMap::new();
            let mut query = db
                .prepare_cached("SELECT number, blob, size, has_pages, serial, count FROM packs")?;
            for row in query.query_map([], |row| row.try_into())? {
                let (number, id, size, has_pages, serial, count) = row?;
                let (blob, listings) = (BlobRef { id: BlobId::from_bytes(id), size }, Vec::new());
                let role = if has_pages { Role::Metadata } else { Role::Data };
                packs.insert(number, Pack { number, blob, role, serial, count, listings });
            }
            let mut query = db.prepare_cached("SELECT pack, blob, count FROM listings")?;
            for row in query.query_map([], |row| row.try_into())? {
                let (pack, blob, count) = row?;
                packs
                    .entry(pack)
                    .and_modify(|it| it.listings.push((BlobId::from_bytes(blob), count)));
            }
            Ok(packs.into_values().collect())
        })
    }

    /// Every copy of a chunk: its pack, its offset and its stored length.
    pub(crate) fn copies(&self, name: &ChunkName) -> Result<Vec<(Number, u64, u32)>> {
        self.0.read(|db| {
            let query = "SELECT pack, at, len FROM pieces WHERE hint = ? AND name = ?";
            db.prepare_cached(query)?
                .query_map((hint(name), name.0), |row| row.try_into())?
                .collect()
        })
    }

    pub(crate) fn table(&self, pack: &Pack) -> Result<Table> {
        let mut table = Table::new(pack.blob, pack.role, pack.serial);
        let piece = |row: &rusqlite::Row| Ok((ChunkName(row.get(0)?), row.get(1)?, row.get(2)?));
        table.pieces = self.0.read(|db| {
            let query = "SELECT name, at, len FROM pieces WHERE pack = ? ORDER BY at";
            db.prepare_cached(query)?.query_map([pack.number], piece)?.collect()
        })?;
        Ok(table)
    }

    /// Makes blobs with the tables of `packs`, has `stage` keep each, and learns them.
    pub(crate) fn write<'a>(
        &self,
        packs: impl Iterator<Item = &'a Pack>,
        key: &Key,
        mut stage: impl FnMut(&[u8]) -> Result<BlobRef>,
    ) -> Result<Vec<BlobRef>> {
        let (mut packs, mut blobs) = (packs.peekable(), Vec::new());
        while packs.peek().is_some() {
            let (mut tables, mut pieces) = (Vec::new(), 0);
            while let Some(pack) = packs.next_if(|_| pieces < Table::MAX_PIECES / 2) {
                pieces += pack.count as usize + 2;
                tables.push(self.table(pack)?);
            }
            let blob = stage(&Table::to_blob(&tables, key)?)?;
            self.learn(blob.id, &tables)?;
            blobs.push(blob);
        }
        Ok(blobs)
    }

    /// The blobs of the index and the roots of release 1 that have been read.
    pub(crate) fn learned(&self) -> Result<BTreeSet<BlobId>> {
        Ok(self.0.read(|db| db::decoded(db, "SELECT blob FROM learned", []))?.into_iter().collect())
    }

    /// Takes in what `blob` lists, and notes that it has been read.
    pub(crate) fn learn(&self, blob: BlobId, tables: &[Table]) -> Result<()> {
        self.0.write(Flush::Later, |db| {
            for Table { pack, has_pages, serial, pieces, .. } in tables {
                let pack = number_of(db, *pack, *has_pages, Some(*serial))?;
                let query = "SELECT count FROM packs WHERE number = ?";
                let known: usize = db.prepare_cached(query)?.query_row([pack], |row| row.get(0))?;
                // The first blob to list a pack that was written here brings nothing new.
                if known != pieces.len() || !has_all(db, pack, pieces)? {
                    add_pieces(db, pack, pieces)?;
                }
                let listing = (pack, blob.as_bytes(), pieces.len());
                db.prepare_cached("REPLACE INTO listings VALUES (?, ?, ?)")?.execute(listing)?;
            }
            db.execute("REPLACE INTO learned VALUES (?)", [blob.as_bytes()]).map(drop)
        })
    }

    /// Forgets that some blobs have been read, and all about some packs.
    pub(crate) fn prune(&self, blobs: &[BlobId], packs: &[Number]) -> Result<()> {
        if blobs.is_empty() && packs.is_empty() {
            return Ok(());
        }
        self.0.write(Flush::Later, |db| {
            for blob in blobs {
                db.execute("DELETE FROM learned WHERE blob = ?", [blob.as_bytes()])?;
                db.execute("DELETE FROM listings WHERE blob = ?", [blob.as_bytes()])?;
            }
            for pack in packs {
                db.execute("DELETE FROM pieces WHERE pack = ?", [pack])?;
                db.execute("DELETE FROM packs WHERE number = ?", [pack])?;
            }
            Ok(())
        })
    }
}

fn has_all(
    db: &Connection,
    pack: Number,
    pieces: &[(ChunkName, u64, u32)],
) -> rusqlite::Result<bool> {
    let mut query = db.prepare_cached("SELECT at FROM pieces WHERE pack = ? ORDER BY at")?;
    let known = query.query_map([pack], |row| row.get(0))?.collect::<Result<Vec<u64>, _>>()?;
    Ok(pieces.iter().map(|piece| piece.1).eq(known))
}

/// The index as one job sees it: some of the packs, in the order in which it would rather use them.
pub(crate) struct Chunks {
    index: Index,
    /// The highest rank wins.
    ranks: Mutex<BTreeMap<Number, (usize, BlobRef)>>,
    /// A blob of the index that is out of reach for now, and may list whatever is not found.
    pub(crate) unread: Option<BlobId>,
}

impl Chunks {
    /// `packs` are the worst first.
    pub(crate) fn new<'a>(index: &Index, packs: impl Iterator<Item = &'a Pack>) -> Self {
        let ranks = packs.enumerate().map(|(rank, pack)| (pack.number, (rank, pack.blob)));
        Self { index: index.clone(), ranks: BTreeMap::from_iter(ranks).into(), unread: None }
    }

    /// Notes a pack whose chunks come next, and makes it the best.
    pub(crate) fn add_pack(&self, pack: BlobRef, role: Role) -> Result<()> {
        let number = self
            .index
            .0
            .write(Flush::Later, |db| number_of(db, pack, role == Role::Metadata, None))?;
        let mut ranks = self.ranks.lock();
        let rank = ranks.len();
        ranks.insert(number, (rank, pack));
        Ok(())
    }
}

impl ChunkIndex for Chunks {
    fn find(&self, name: &ChunkName) -> io::Result<Option<Place>> {
        let is_empty = self.ranks.lock().is_empty();
        let copies = if is_empty { Vec::new() } else { self.index.copies(name)? };
        let ranks = self.ranks.lock();
        let ranked =
            copies.into_iter().filter_map(|(pack, at, len)| Some((*ranks.get(&pack)?, at, len)));
        match (ranked.max(), self.unread) {
            (None, Some(blob)) => Err(Error::UnknownBlob(blob).into()),
            (best, _) => Ok(best.map(|((_, pack), offset, len)| Place { pack, offset, len })),
        }
    }

    fn insert(&self, chunks: &[(ChunkName, Place)]) -> io::Result<()> {
        let mut by_pack = BTreeMap::<_, Vec<_>>::new();
        for &(name, Place { pack, offset, len }) in chunks {
            by_pack.entry(pack).or_default().push((name, offset, len));
        }
        Ok(self.index.0.write(Flush::Later, |db| {
            by_pack.into_iter().try_for_each(|(pack, mut pieces)| {
                pieces.sort_unstable_by_key(|piece| piece.1);
                add_pieces(db, number_of(db, pack, false, None)?, &pieces)
            })
        })?)
    }
}
