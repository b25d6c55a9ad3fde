//! The ledger: the newest contract or withdrawal for each blob and publisher, and holders' receipts.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use nines_codec::{BlobId, BlobRef};
use nines_gossip::{Identity, MemberId, Signed};
use nines_policy::Nines;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::clock::Clock;
use super::db::{self, Db, Flush};
use super::entries::Entries;
use crate::error::Result;
use crate::proto::contract::{Contract, Group, Label, Receipt, Statement, Terms};
use crate::proto::wire;
use crate::runtime::Signal;

/// Contracts in force that one other publisher may have here: 15 TiB of packs. The crate's own tests
/// have lower limits, which they can reach.
pub(crate) const MAX_CONTRACTS: usize = if cfg!(test) { 400 } else { 1_000_000 };
/// Withdrawals kept for one other publisher.
pub(crate) const MAX_WITHDRAWALS: usize = MAX_CONTRACTS / 4;

/// In the database: the publishers that were purged.
const PURGED: &str = "purged";
const LAST_WORD: &str = "SELECT signed FROM contracts WHERE blob = ? AND publisher = ?";

/// A handle on the ledger. Only the calls about entries do not block.
#[derive(Clone)]
pub(crate) struct Ledger {
    db: Db,
    entries: Arc<Mutex<Entries>>,
    /// Held from a change of the database until the entries match it.
    revising: Arc<Mutex<()>>,
    /// The blobs that this member has signed for since the replicator last asked.
    fresh: Arc<Mutex<Vec<BlobId>>>,
    /// Fires when this member has signed something.
    pub(crate) changed: Signal,
    /// What contracts and withdrawals are dated and aged by.
    pub(crate) clock: Clock,
}

/// What placement needs of a contract in force.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LedgerEntry {
    pub(crate) blob: BlobRef,
    pub(crate) publisher: MemberId,
    pub(crate) sequence: u64,
    pub(crate) target: Option<Nines>,
    pub(crate) group: Group,
    /// Its label describes a file, a folder or a snapshot.
    pub(crate) is_root: bool,
    /// It is the root of a catalog. The database has this after the rest, where release 1 has nothing.
    #[serde(skip)]
    pub(crate) is_head: bool,
}

impl LedgerEntry {
    pub(crate) fn of(contract: &Contract) -> Option<Self> {
        let Terms { target, group, ref label } = *contract.terms.as_ref()?;
        let is_root = *label != Label::Part;
        Some(Self {
            blob: contract.blob,
            publisher: contract.publisher,
            sequence: contract.sequence,
            target,
            group,
            is_root,
            is_head: matches!(label, Label::Head(_)),
        })
    }
}

/// The contracts that are not withdrawn, of the publishers that `wanted` picks.
fn read<C: FromIterator<LedgerEntry>>(db: &Db, wanted: impl Fn(&MemberId) -> bool) -> Result<C> {
    let entry = |row: &rusqlite::Row| {
        let read = postcard::take_from_bytes::<LedgerEntry>(row.get_ref(0)?.as_blob()?).ok();
        let entry = read.map(|(entry, rest)| LedgerEntry { is_head: rest == [1], ..entry });
        Ok(entry.filter(|entry| wanted(&entry.publisher)))
    };
    db.read(|db| {
        let mut query = db.prepare("SELECT wish FROM contracts WHERE wish NOT NULL")?;
        query.query_map([], entry)?.filter_map(Result::transpose).collect()
    })
}

impl Ledger {
    pub(crate) fn open(db: Db) -> Result<Self> {
        let purged: BTreeSet<MemberId> = db.get(PURGED)?.unwrap_or_default();
        let mut entries: Entries = read(&db, |publisher| !purged.contains(publisher))?;
        entries.purged = purged;
        Ok(Self {
            clock: Clock::open(db.clone())?,
            db,
            entries: Arc::new(Mutex::new(entries)),
            revising: Arc::default(),
            fresh: Arc::default(),
            changed: Signal::default(),
        })
    }

    /// Every contract in force, by blob.
    pub(crate) fn entries(&self) -> Vec<LedgerEntry> {
        let entries = self.entries.lock();
        let mut all = Vec::with_capacity(entries.len());
        all.extend(entries.range(..));
        all
    }

    /// The blob of each contract in force.
    pub(crate) fn blobs(&self) -> Vec<BlobId> {
        self.entries.lock().range(..).map(|entry| entry.blob.id).collect()
    }

    pub(crate) fn count(&self) -> usize {
        self.entries.lock().len()
    }

    /// The contracts in force for the roots of items, by blob.
    pub(crate) fn roots(&self) -> Vec<LedgerEntry> {
        self.entries.lock().range(..).filter(|it| it.is_root && !it.is_head).collect()
    }

    /// The first `most` contracts in force of one publisher, by blob, that come `after` a blob.
    pub(crate) fn entries_of(
        &self,
        publisher: MemberId,
        after: Option<BlobId>,
        most: usize,
    ) -> Vec<LedgerEntry> {
        let (entries, first) = (self.entries.lock(), after.unwrap_or(BlobId::from_bytes([0; 32])));
        entries
            .range((first, publisher)..)
            .filter(|entry| entry.publisher == publisher && Some(entry.blob.id) > after)
            .take(most)
            .collect()
    }

    /// Whether another publisher stays within its limit if `contract` is recorded.
    pub(crate) fn has_room_for(&self, contract: &Contract) -> bool {
        let entries = self.entries.lock();
        contract.terms.is_none()
            || entries.get((contract.blob.id, contract.publisher)).is_some()
            || entries.totals(contract.publisher).0 < MAX_CONTRACTS
    }

    /// Drops other publishers' withdrawals past their limit, if enough have come to be worth a look.
    /// A blob that comes back for lack of one goes again when its publisher next compares lists.
    pub(crate) fn thin_withdrawals(&self, me: MemberId) -> Result<()> {
        const THIN: &str = "
            DELETE FROM contracts WHERE (blob, publisher) IN (
                SELECT blob, publisher FROM (
                    SELECT blob, publisher, row_number() OVER (PARTITION BY publisher) AS nth
                    FROM contracts WHERE wish IS NULL AND publisher != ?)
                WHERE nth > ?)";
        if self.entries.lock().ended < MAX_WITHDRAWALS / 10 {
            return Ok(());
        }
        self.entries.lock().ended = 0;
        self.db
            .write(Flush::Later, |db| db.execute(THIN, (me.as_bytes(), MAX_WITHDRAWALS)).map(drop))
    }

    /// The roots of catalogs.
    pub(crate) fn heads(&self) -> BTreeSet<BlobId> {
        self.entries.lock().heads.iter().map(|&(blob, _)| blob).collect()
    }

    /// The bytes of all that a publisher has contracts in force for.
    pub(crate) fn bytes_of(&self, publisher: MemberId) -> u64 {
        self.entries.lock().totals(publisher).1
    }

    pub(crate) fn has_any(&self, publisher: MemberId) -> bool {
        self.entries.lock().totals(publisher).0 > 0
    }

    pub(crate) fn entries_for(&self, blob: BlobId) -> Vec<LedgerEntry> {
        self.entries.lock().range(keys_of(blob)).collect()
    }

    pub(crate) fn is_wanted(&self, blob: BlobId) -> bool {
        self.entries.lock().range(keys_of(blob)).next().is_some()
    }

    /// A publisher's last word on a blob.
    pub(crate) fn contract(&self, blob: BlobId, publisher: MemberId) -> Result<Option<Contract>> {
        self.db.read(|db| last_word(db, blob, publisher))
    }

    /// The same, not checked again.
    pub(crate) fn signed(&self, blob: BlobId, by: MemberId) -> Result<Option<Signed<Statement>>> {
        let key = (blob.as_bytes(), by.as_bytes());
        Ok(self.db.read(|db| db::decoded(db, LAST_WORD, key))?.pop())
    }

    /// Some publishers' last words on a blob, those in force first.
    pub(crate) fn last_words(&self, blob: BlobId) -> Result<Vec<Contract>> {
        let query = "SELECT signed FROM contracts WHERE blob = ? ORDER BY wish IS NULL LIMIT ?";
        self.db.read(|db| db::decoded(db, query, (blob.as_bytes(), wire::HOLDING_CONTRACTS)))
    }

    /// The last words that there are of these publishers on these blobs.
    pub(crate) fn contracts(
        &self,
        keys: impl IntoIterator<Item = (BlobId, MemberId)>,
    ) -> Result<Vec<Contract>> {
        keys.into_iter().filter_map(|(blob, by)| self.contract(blob, by).transpose()).collect()
    }

    pub(crate) fn has_word(&self, blob: BlobId, publisher: MemberId) -> Result<bool> {
        let query = "SELECT 1 FROM contracts WHERE blob = ? AND publisher = ?";
        self.db.read(|db| db.prepare_cached(query)?.exists((blob.as_bytes(), publisher.as_bytes())))
    }

    /// A publisher's first contract `after` a blob that it has not withdrawn, even if it is purged.
    pub(crate) fn next_unwithdrawn(
        &self,
        publisher: MemberId,
        after: Option<BlobId>,
    ) -> Result<Option<Contract>> {
        let query = "SELECT signed FROM contracts WHERE publisher = ? AND blob > ? AND wish NOT NULL ORDER BY blob LIMIT 1";
        let key = (publisher.as_bytes(), after.as_ref().map_or(&[][..], |blob| blob.as_bytes()));
        Ok(self.db.read(|db| db::decoded(db, query, key))?.pop())
    }

    pub(crate) fn has_purged(&self, purged: &BTreeSet<MemberId>) -> bool {
        self.entries.lock().purged == *purged
    }

    /// Takes just these publishers' contracts out of force, and gives the blobs that this changes. The
    /// database keeps them, since a purge is void if its signer turns out to have been removed.
    pub(crate) fn purge(&self, purged: &BTreeSet<MemberId>) -> Result<Vec<BlobId>> {
        let _revising = self.revising.lock();
        let changed = &self.entries.lock().purged ^ purged;
        let theirs: Vec<_> = read(&self.db, |publisher| changed.contains(publisher))?;
        // On a full disk the purge must go ahead. The charter brings it back after a restart.
        self.db.set(PURGED, purged).unwrap_or_else(|error| tracing::warn!("{error}"));
        let mut entries = self.entries.lock();
        entries.purged = purged.clone();
        theirs.iter().for_each(|&it| entries.put((it.blob.id, it.publisher), Some(it)));
        self.changed.notify();
        Ok(theirs.into_iter().map(|entry| entry.blob.id).collect())
    }

    /// The blobs that a publisher has withdrawn.
    pub(crate) fn withdrawn(&self, publisher: MemberId) -> Result<Vec<BlobId>> {
        let query = "SELECT blob FROM contracts WHERE publisher = ? AND wish IS NULL";
        self.db.read(|db| db::decoded(db, query, [publisher.as_bytes()]))
    }

    /// Keeps those of `contracts` that are newer than what it has.
    pub(crate) fn record(&self, contracts: &[Contract], flush: Flush) -> Result<()> {
        if contracts.is_empty() {
            return Ok(());
        }
        self.revise(flush, |db| {
            let mut newer = Vec::new();
            for contract in contracts {
                let known = last_word(db, contract.blob.id, contract.publisher)?;
                if known.is_none_or(|known| known.sequence < contract.sequence) {
                    newer.push(contract.clone());
                }
            }
            Ok(newer)
        })
        .map(drop)
    }

    /// Signs a contract, or with no terms a withdrawal, for each blob whose terms are new.
    pub(crate) fn sign(
        &self,
        me: &Identity,
        terms: &[(BlobRef, Option<Terms>)],
    ) -> Result<Vec<Contract>> {
        if terms.is_empty() {
            return Ok(Vec::new());
        }
        let signed = self.revise(Flush::Now, |db| {
            let mut signed = Vec::new();
            for (blob, terms) in terms {
                let known = last_word(db, blob.id, me.id())?;
                if known.as_ref().and_then(|known| known.terms.as_ref()) != terms.as_ref() {
                    // The count alone orders them. The clock lifts it over a count that was lost.
                    let next = known.map_or(0, |known| known.sequence.saturating_add(1));
                    signed.push(Contract::sign(
                        me,
                        *blob,
                        next.max(self.clock.now()),
                        terms.clone(),
                    ));
                }
            }
            Ok(signed)
        })?;
        self.fresh.lock().extend(terms.iter().map(|(blob, _)| blob.id));
        self.changed.notify();
        Ok(signed)
    }

    fn revise(
        &self,
        flush: Flush,
        choose: impl FnOnce(&rusqlite::Connection) -> rusqlite::Result<Vec<Contract>>,
    ) -> Result<Vec<Contract>> {
        let _revising = self.revising.lock();
        let contracts = self.db.write(flush, |db| {
            let mut contracts = choose(db)?;
            contracts.sort_by_key(|contract| contract.sequence);
            for contract in &contracts {
                let (key, entry) =
                    ((contract.blob.id, contract.publisher), LedgerEntry::of(contract));
                let row = (
                    key.0.as_bytes(),
                    key.1.as_bytes(),
                    wire::encode(contract),
                    entry.map(|entry| wire::encode(&(entry, entry.is_head))),
                );
                db.prepare_cached("REPLACE INTO contracts VALUES (?, ?, ?, ?)")?.execute(row)?;
            }
            Ok(contracts)
        })?;
        let mut entries = self.entries.lock();
        for contract in &contracts {
            entries.put((contract.blob.id, contract.publisher), LedgerEntry::of(contract));
        }
        Ok(contracts)
    }

    /// The blobs that this member has signed for since the last call.
    pub(crate) fn take_fresh(&self) -> Vec<BlobId> {
        std::mem::take(&mut *self.fresh.lock())
    }

    pub(crate) fn entry(&self, blob: BlobId, publisher: MemberId) -> Option<LedgerEntry> {
        self.entries.lock().get((blob, publisher))
    }

    /// Drops others' contracts for a blob that this member no longer has. Withdrawals stay, so that
    /// a holder which missed one cannot bring the blob back.
    pub(crate) fn release(&self, blob: BlobId, me: MemberId) -> Result<()> {
        let _revising = self.revising.lock();
        let query = "DELETE FROM contracts WHERE blob = ? AND publisher != ? AND wish NOT NULL";
        self.db.write(Flush::Later, |db| db.execute(query, (blob.as_bytes(), me.as_bytes())))?;
        for entry in self.entries_for(blob).iter().filter(|entry| entry.publisher != me) {
            self.entries.lock().put((blob, entry.publisher), None);
        }
        Ok(())
    }

    /// Notes that a holder has not heard this member's last word on these blobs.
    pub(crate) fn owe(&self, holder: MemberId, contracts: &[Contract]) -> Result<()> {
        let insert = "INSERT INTO owed VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET was_withdrawn = was_withdrawn OR ?3";
        self.db.write(Flush::Later, |db| {
            contracts.iter().try_for_each(|it| {
                let row = (it.blob.id.as_bytes(), holder.as_bytes(), it.terms.is_none());
                db.prepare_cached(insert)?.execute(row).map(drop)
            })
        })
    }

    /// Each blob and holder with a word owed, and whether a withdrawal may be on its way to it.
    pub(crate) fn owed(&self) -> Result<Vec<(BlobId, MemberId, bool)>> {
        let row = |row: &rusqlite::Row| {
            Ok((BlobId::from_bytes(row.get(0)?), MemberId::from_bytes(row.get(1)?), row.get(2)?))
        };
        self.db.read(|db| db.prepare_cached("SELECT * FROM owed")?.query_map([], row)?.collect())
    }

    pub(crate) fn is_owed(&self, blob: BlobId, holder: MemberId) -> Result<bool> {
        let select = "SELECT 1 FROM owed WHERE blob = ? AND holder = ?";
        self.db.read(|db| db.prepare_cached(select)?.exists((blob.as_bytes(), holder.as_bytes())))
    }

    pub(crate) fn owe_no_more(&self, holder: MemberId, blobs: &[BlobId]) -> Result<()> {
        self.db.write(Flush::Later, |db| {
            let mut delete = db.prepare_cached("DELETE FROM owed WHERE blob = ? AND holder = ?")?;
            blobs
                .iter()
                .try_for_each(|it| delete.execute((it.as_bytes(), holder.as_bytes())).map(drop))
        })
    }

    /// What holders have signed for a blob.
    pub(crate) fn receipts(&self, blob: BlobId) -> Result<Vec<Signed<Receipt>>> {
        self.db.read(|db| {
            db::decoded(db, "SELECT signed FROM receipts WHERE blob = ?", [blob.as_bytes()])
        })
    }

    /// The blobs that `holder` has signed for.
    pub(crate) fn receipted(&self, holder: MemberId) -> Result<Vec<BlobId>> {
        self.db.read(|db| {
            db::decoded(db, "SELECT blob FROM receipts WHERE holder = ?", [holder.as_bytes()])
        })
    }

    /// Keeps a holder's receipt for each blob, or with `None` forgets it.
    pub(crate) fn file_receipts(
        &self,
        holder: MemberId,
        receipts: &[(BlobId, Option<Signed<Receipt>>)],
    ) -> Result<()> {
        self.db.write(Flush::Later, |db| {
            for (blob, receipt) in receipts {
                let key = (blob.as_bytes(), holder.as_bytes());
                match receipt {
                    Some(receipt) => db
                        .prepare_cached("REPLACE INTO receipts VALUES (?, ?, ?)")?
                        .execute((key.0, key.1, wire::encode(receipt))),
                    None => db
                        .prepare_cached("DELETE FROM receipts WHERE blob = ? AND holder = ?")?
                        .execute(key),
                }?;
            }
            Ok(())
        })
    }
}

fn keys_of(blob: BlobId) -> RangeInclusive<(BlobId, MemberId)> {
    (blob, MemberId::from_bytes([0; 32]))..=(blob, MemberId::from_bytes([0xff; 32]))
}

fn last_word(
    db: &rusqlite::Connection,
    blob: BlobId,
    publisher: MemberId,
) -> rusqlite::Result<Option<Contract>> {
    Ok(db::decoded(db, LAST_WORD, (blob.as_bytes(), publisher.as_bytes()))?.pop())
}
