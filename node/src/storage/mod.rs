//! The blobs and fragments on this member's disk, and their contracts.
//!
//! Files are the truth: fragments and whole blobs each describe themselves. The database indexes
//! them and holds what the community can give back, so losing it loses nothing.

mod blame;
pub(crate) mod clock;
pub(crate) mod db;
mod entries;
pub(crate) mod fragment;
pub(crate) mod hoard;
pub(crate) mod ledger;
pub(crate) mod quota;
pub(crate) mod sparse;
pub(crate) mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use nines_codec::{BlobId, Point, Tree};
use nines_gossip::{Identity, MemberId, Signed};
use parking_lot::Mutex;

use crate::error::{Refusal, Result};
use crate::home::Home;
use crate::proto::contract::{Contract, Receipt};
use crate::proto::segment::Segment;
use crate::proto::wire::{self, HOLDING_CONTRACTS, Holding, Kept, Letter};
use crate::runtime::Signal;
use crate::runtime::buffer::Buffer;
use crate::storage::blame::Blame;
use crate::storage::db::{Db, Flush};
use crate::storage::hoard::{Hoard, Keep};
use crate::storage::ledger::Ledger;
use crate::storage::store::{Store, Why};

/// Receipts kept for the next member that asks, since signing is most of the cost of an answer.
const KEPT_RECEIPTS: usize = 1024;

/// The hoard and the store, seen as one. Its calls block.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) me: Arc<Identity>,
    pub(crate) hoard: Hoard,
    pub(crate) store: Store,
    pub(crate) ledger: Ledger,
    pub(crate) suspects: Suspects,
    pub(crate) blame: Blame,
    /// The fragments that this member is asking the other holders about, in order to drop them.
    pub(crate) going: Arc<Mutex<BTreeSet<BlobId>>>,
    receipts: Arc<Mutex<BTreeMap<BlobId, Signed<Receipt>>>>,
}

/// Stripes here that may be damaged, waiting to be checked and mended.
#[derive(Clone, Default)]
pub(crate) struct Suspects {
    stripes: Arc<Mutex<BTreeMap<BlobId, Range<u64>>>>,
    pub(crate) raised: Signal,
}

impl Suspects {
    /// Leaves stripes to the mender's next round.
    pub(crate) fn keep(&self, blob: BlobId, new: Range<u64>) {
        let mut stripes = self.stripes.lock();
        let old = stripes.entry(blob).or_insert(new.clone());
        *old = old.start.min(new.start)..old.end.max(new.end);
    }

    /// Has the mender look at stripes now.
    pub(crate) fn raise(&self, blob: BlobId, stripes: Range<u64>) {
        self.keep(blob, stripes);
        self.raised.notify();
    }

    pub(crate) fn take(&self) -> BTreeMap<BlobId, Range<u64>> {
        std::mem::take(&mut self.stripes.lock())
    }
}

impl Storage {
    /// `changed` fires at every change to the hoard and the store.
    pub(crate) fn open(home: &Home, me: Identity, db: &Db, changed: &Signal) -> Result<Self> {
        let ledger = Ledger::open(db.clone())?;
        let hoard = Hoard::open(home, changed.clone())?;
        let store = Store::open(home, db.clone(), &ledger, changed.clone())?;
        let suspects = Suspects::default();
        store.all_aside(Why::Damaged).into_iter().for_each(|blob| suspects.keep(blob, 0..u64::MAX));
        let blame = Blame::open(db.clone(), ledger.clock.clone())?;
        let (going, receipts) = Default::default();
        Ok(Self { me: me.into(), hoard, store, ledger, suspects, blame, going, receipts })
    }

    /// The blob's size, how it is kept, and its rows here. It does not block.
    pub(crate) fn rows(&self, blob: BlobId) -> Option<(u64, Kept, Vec<Point>)> {
        match self.hoard.copy(blob).map(|copy| (copy.size, copy.keep)) {
            Some((size, Keep::Hoarded)) => Some((size, Kept::Hoarded, Point::DATA.to_vec())),
            Some((size, Keep::Staged)) => Some((size, Kept::Staged, Point::DATA.to_vec())),
            _ => {
                self.store.shape(blob).map(|shape| (shape.blob.size, Kept::Fragment, shape.points))
            }
        }
    }

    /// As [`Storage::rows`], or else of a fragment that is set aside.
    fn any_rows(&self, blob: BlobId) -> Option<(u64, Kept, Vec<Point>)> {
        let aside = || self.store.aside(blob).map(|(_, it)| (it.blob.size, Kept::Going, it.points));
        self.rows(blob).or_else(aside)
    }

    /// The withdrawal by `member` that has set a blob's fragment aside.
    pub(crate) fn withdrawal(&self, blob: BlobId, member: MemberId) -> Result<Option<Contract>> {
        match self.store.aside(blob) {
            Some((Why::Withdrawn, _)) => self.ledger.contract(blob, member),
            _ => Ok(None),
        }
    }

    /// Refuses withdrawn rows to all but their publisher.
    pub(crate) fn check_access(&self, blob: BlobId, member: MemberId) -> Result<(), Refusal> {
        let is_withdrawn = self.rows(blob).is_none()
            && self.store.aside(blob).is_some_and(|(why, _)| why == Why::Withdrawn);
        if is_withdrawn {
            self.withdrawal(blob, member)?.map(drop).ok_or(Refusal::Missing)
        } else {
            Ok(())
        }
    }

    /// What this member tells `asker` that it has of a blob. Rows that are aside come with no
    /// contract in force, which says that they can be read but do not count.
    pub(crate) fn have(&self, blob: BlobId, asker: MemberId) -> Result<Holding, Refusal> {
        if let Some(holding) = self.holding(blob, |_| true)? {
            return Ok(holding);
        }
        self.check_access(blob, asker)?;
        let contracts = Vec::from_iter(self.withdrawal(blob, asker)?);
        self.holding_under(blob, contracts).ok_or(Refusal::Missing)
    }

    /// What this member has of a blob, if only aside, with these contracts.
    pub(crate) fn holding_under(&self, blob: BlobId, contracts: Vec<Contract>) -> Option<Holding> {
        let (size, kept, points) = self.any_rows(blob)?;
        Some(Holding { size, kept, receipt: self.sign_for(blob, points), contracts })
    }

    pub(crate) fn receipt(&self, blob: BlobId) -> Option<Signed<Receipt>> {
        self.rows(blob).map(|(_, _, points)| self.sign_for(blob, points))
    }

    fn sign_for(&self, blob: BlobId, points: Vec<Point>) -> Signed<Receipt> {
        let is_same = |kept: &&Signed<Receipt>| kept.peek().is_ok_and(|it| it.points == points);
        if let Some(kept) = self.receipts.lock().get(&blob).filter(is_same) {
            return kept.clone();
        }
        let signed = Signed::sign(&self.me, &Receipt { blob, points });
        let mut receipts = self.receipts.lock();
        if receipts.len() >= KEPT_RECEIPTS {
            receipts.clear();
        }
        receipts.insert(blob, signed.clone());
        signed
    }

    /// What this member has of a blob, with the contracts of those publishers that `wanted` picks.
    pub(crate) fn holding(
        &self,
        blob: BlobId,
        wanted: impl Fn(MemberId) -> bool,
    ) -> Result<Option<Holding>> {
        let is_going = self.going.lock().contains(&blob);
        let Some((size, kept, points)) = self.rows(blob) else { return Ok(None) };
        let kept = if is_going && kept == Kept::Fragment { Kept::Going } else { kept };
        let publishers = self.ledger.entries_for(blob).into_iter().map(|entry| entry.publisher);
        let publishers = publishers.filter(|&it| wanted(it)).take(HOLDING_CONTRACTS);
        let contracts = self.ledger.contracts(publishers.map(|publisher| (blob, publisher)))?;
        Ok(Some(Holding { size, kept, receipt: self.sign_for(blob, points), contracts }))
    }

    pub(crate) fn tree(&self, blob: BlobId) -> Result<Arc<Tree>, Refusal> {
        let tree = match self.hoard.claims(blob) {
            true => self.hoard.whole(blob).map(|whole| whole.tree.clone()),
            false => {
                let (shape, file) = self.store.file(blob).ok_or(Refusal::Missing)?;
                file.ok().and_then(|file| shape.read_tree(file)).map(Arc::new)
            }
        };
        tree.ok_or_else(|| self.failed(blob, 0..0))
    }

    /// The runs of some stripes at `points`. Those from the store go unchecked, since whoever
    /// asks must verify what they rebuild, and tells us when it is wrong.
    pub(crate) fn runs(
        &self,
        blob: BlobId,
        stripes: Range<u64>,
        points: &[Point],
    ) -> Result<Buffer, Refusal> {
        let (size, kept, held) = self.any_rows(blob).ok_or(Refusal::Missing)?;
        let segment = Segment::new(size, stripes.clone())
            .filter(|_| crate::proto::contract::is_fragment(points));
        let segment = segment.ok_or(Refusal::Invalid)?;
        let runs = if matches!(kept, Kept::Staged | Kept::Hoarded) {
            let data = self.hoard.whole(blob).and_then(|whole| whole.read(&segment).ok());
            data.map(|data| segment.encode(&data, points))
        } else if points.iter().all(|point| held.contains(point)) {
            let (shape, file) = self.store.file(blob).ok_or(Refusal::Missing)?;
            file.and_then(|file| shape.read_runs(file, &segment, points)).ok()
        } else {
            return Err(Refusal::Missing);
        };
        runs.ok_or_else(|| self.failed(blob, stripes))
    }

    fn failed(&self, blob: BlobId, stripes: Range<u64>) -> Refusal {
        self.suspects.raise(blob, stripes);
        Refusal::Failed
    }

    /// Takes note of others' new terms and withdrawals for blobs that are here. It sets aside
    /// what nobody wants any more, and brings back what somebody wants again.
    pub(crate) fn apply_contracts(&self, mut contracts: Vec<Contract>) -> Result<()> {
        contracts.retain(|contract| {
            let here = self
                .any_rows(contract.blob.id)
                .is_some_and(|(size, ..)| size == contract.blob.size);
            contract.publisher != self.me.id()
                && (here || self.ledger.is_wanted(contract.blob.id))
                && self.ledger.has_room_for(contract)
        });
        if self.ledger.record(&contracts, Flush::Now).is_err() {
            // On a full disk the room for noting a withdrawal must come from its fragment.
            for end in contracts.iter().filter(|contract| contract.terms.is_none()) {
                if let [only] = self.ledger.entries_for(end.blob.id)[..]
                    && only.publisher == end.publisher
                    && only.sequence < end.sequence
                {
                    self.store.narrow(end.blob.id, 0)?;
                }
            }
            self.ledger.record(&contracts, Flush::Now)?;
        }
        self.ledger.thin_withdrawals(self.me.id())?;
        contracts.iter().try_for_each(|contract| self.follow_contracts(contract.blob.id))
    }

    /// Ends the contracts of these publishers, and takes up again those of any other.
    pub(crate) fn follow_purges(&self, purged: &BTreeSet<MemberId>) -> Result<()> {
        self.ledger.purge(purged)?.into_iter().try_for_each(|blob| self.follow_contracts(blob))
    }

    pub(crate) fn follow_contracts(&self, blob: BlobId) -> Result<()> {
        match (self.ledger.is_wanted(blob), self.store.aside(blob).map(|(why, _)| why)) {
            (true, Some(Why::Withdrawn)) if !self.hoard.claims(blob) => self.store.reinstate(blob),
            (false, Some(Why::Damaged)) => self.store.discard(blob),
            (false, None) => self.store.set_aside(blob, Why::Withdrawn),
            _ => Ok(()),
        }
    }

    /// Acts on a letter. Only its sender's own word counts, since anyone can make keys to sign with.
    pub(crate) fn read_letter(&self, from: MemberId, body: &[u8]) -> Result<()> {
        let Some(Letter::Contracts(mut contracts)) = wire::decode(body) else { return Ok(()) };
        contracts.retain(|contract| contract.publisher == from);
        self.apply_contracts(contracts)
    }

    /// Hoards a few bytes, unless it does already.
    pub(crate) fn hoard_small(&self, bytes: &[u8]) -> Result<()> {
        let blob = BlobId::of(bytes);
        if self.hoard.copy(blob).is_none_or(|copy| copy.keep != Keep::Hoarded) {
            self.hoard.keep(bytes, Keep::Hoarded, |_| ())?;
        }
        self.drop_rows_of_hoarded(blob)
    }

    /// A member hoards a blob or holds a fragment of it, never both.
    pub(crate) fn drop_rows_of_hoarded(&self, blob: BlobId) -> Result<()> {
        self.store.discard(blob)?;
        if self.store.width(blob) > 0 { self.store.narrow(blob, 0) } else { Ok(()) }
    }

    /// Keeps at most `width` rows of a blob, and forgets its contracts when nothing is left.
    pub(crate) fn narrow(&self, blob: BlobId, width: usize) -> Result<()> {
        self.store.narrow(blob, width)?;
        self.release_if_gone(blob)
    }

    pub(crate) fn release_if_gone(&self, blob: BlobId) -> Result<()> {
        match self.any_rows(blob) {
            Some(_) => Ok(()),
            None => self.ledger.release(blob, self.me.id()),
        }
    }
}
