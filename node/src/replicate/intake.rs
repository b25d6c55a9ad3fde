//! The holder's side of a push: judges the offer, makes room by lottery, and stores the rows.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nines_codec::{BlobId, Point, Tree};
use nines_gossip::{MemberId, Signed};
use nines_policy::{Nines, Pace, Placement, Width};
use tokio::sync::{Mutex, mpsc};

use crate::directory::{Locator, View};
use crate::error::{Fault, Refusal};
use crate::fetch::priority::FetchPriority;
use crate::fetch::tree;
use crate::net::stream::Stream;
use crate::proto::contract::{self, Contract, Receipt};
use crate::proto::segment::Segment;
use crate::proto::wire::{Answer, Order};
use crate::roster::Roster;
use crate::runtime::buffer::Buffer;
use crate::runtime::{self, Instant, blocking};
use crate::storage::db::Flush;
use crate::storage::ledger::LedgerEntry;
use crate::storage::quota::Quota;
use crate::storage::store::{Arrival, DISK_RESERVE, NoRoom, Why};
use crate::storage::{Storage, fragment};

/// How long a sender may pause, as it does while the slowest of its targets catches up.
const SENDER_PAUSE: Duration = Duration::from_secs(120);
/// The lottery's table is built in at most a tenth of the time.
const REBUILDS: Pace = Pace::new(10).at_most(Duration::from_secs(300));

#[derive(Clone)]
pub(crate) struct Intake {
    locator: Locator,
    roster: Roster,
    storage: Storage,
    quota: Quota,
    priority: FetchPriority,
    /// One lottery at a time.
    table: Arc<Mutex<Option<Table>>>,
}

/// Where new rows come from.
pub(super) enum Inflow<'a> {
    Stream(&'a mut Stream),
    /// This member codes them.
    Lane(mpsc::Receiver<Bytes>),
}

impl Inflow<'_> {
    async fn next(&mut self, len: usize) -> Result<Bytes, Fault> {
        match self {
            Self::Stream(stream) => {
                let mut runs = Buffer::new(len);
                stream.read(&mut runs, &0.into()).await.map(|()| runs.into())
            }
            Self::Lane(runs) => runs.recv().await.ok_or(Fault::Lost),
        }
    }
}

/// The stored fragments as the lottery sees them.
struct Table {
    view: View,
    stored: Vec<(LedgerEntry, Placement)>,
    lottery: nines_policy::Store,
    /// It is built again once that would take under a tenth of the time.
    good_until: Instant,
}

impl Intake {
    pub(crate) fn new(
        locator: Locator,
        roster: Roster,
        storage: Storage,
        quota: Quota,
        priority: FetchPriority,
    ) -> Self {
        Self { locator, roster, storage, quota, priority, table: Arc::default() }
    }

    pub(crate) async fn offer(
        &self,
        (sender, contract): (MemberId, Contract),
        width: usize,
        points: Vec<Point>,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        (!self.storage.blame.bars(sender)).then_some(()).ok_or(Refusal::Invalid)?;
        let (intake, offered, rows) = (self.clone(), contract.clone(), points.clone());
        if let Some(answer) = blocking(move || intake.screen(offered, width, &rows)).await? {
            return stream.grant(&answer).await;
        }
        let arrival = self.make_room(&contract, width, points.clone()).await?;
        stream.grant(&Answer::Send { stripe: arrival.next_stripe() }).await?;
        stream.allow(SENDER_PAUSE);
        let tree = Arc::new(tree::read(stream, contract.blob).await?);
        let arrival = self.receive(arrival, tree, &points, Inflow::Stream(stream)).await?;
        stream.grant(&self.commit(arrival, contract, Some((sender, points))).await?).await
    }

    /// Sets room aside for rows that this member makes for itself. `None` if it wants none.
    pub(super) async fn expect(
        &self,
        contract: &Contract,
        order: &Order,
    ) -> Result<Option<Arrival>, Refusal> {
        let (intake, offered, Order { width, points, .. }) =
            (self.clone(), contract.clone(), order.clone());
        match blocking(move || intake.screen(offered, width.into(), &points)).await? {
            Some(_) => Ok(None),
            None => self.make_room(contract, width.into(), order.points.clone()).await.map(Some),
        }
    }

    /// `push` has the sender and the points, unless this member made the rows.
    pub(super) async fn commit(
        &self,
        arrival: Arrival,
        contract: Contract,
        push: Option<(MemberId, Vec<Point>)>,
    ) -> Result<Signed<Receipt>, Refusal> {
        let storage = self.storage.clone();
        let receipt = blocking(move || {
            // The contract is in the fragment too, so the database need not be flushed for it.
            let blob = contract.blob.id;
            arrival.commit()?;
            storage.ledger.record(&[contract], Flush::Later)?;
            if let Some((sender, points)) = push {
                storage.blame.note_push(blob, sender, &points)?;
            }
            if !storage.ledger.is_wanted(blob) || storage.hoard.claims(blob) {
                storage.store.narrow(blob, 0)?;
            }
            Ok::<_, Refusal>(storage.receipt(blob).filter(|_| storage.store.width(blob) > 0))
        });
        receipt.await?.ok_or(Refusal::Missing)
    }

    /// Answers at once the offers that need no room.
    fn screen(
        &self,
        contract: Contract,
        width: usize,
        points: &[Point],
    ) -> Result<Option<Answer>, Refusal> {
        let Self { storage, roster, .. } = self;
        let blob = contract.blob;
        let valid = contract.terms.is_some()
            && contract.publisher != roster.me()
            && roster.keeps_for(contract.publisher);
        valid.then_some(()).ok_or(Refusal::Invalid)?;
        if storage.store.shape(blob.id).is_some_and(|shape| shape.blob != blob) {
            // One of the two sizes is a lie, and the mender finds out which.
            storage.suspects.keep(blob.id, 0..0);
            return Err(Refusal::Invalid);
        }
        let known = storage.ledger.contract(blob.id, contract.publisher)?;
        if let Some(withdrawal) =
            known.filter(|known| known.terms.is_none() && known.sequence >= contract.sequence)
        {
            return Ok(Some(Answer::Withdrawn(withdrawal)));
        }
        if storage.hoard.claims(blob.id) {
            return Err(Refusal::Hoards);
        }
        if storage.store.aside(blob.id).is_some_and(|(why, _)| why == Why::Withdrawn) {
            storage.apply_contracts(vec![contract.clone()])?;
        }
        let held = storage.store.shape(blob.id).map_or(Vec::new(), |shape| shape.points);
        if held.len() != width {
            storage.apply_contracts(vec![contract])?;
            return Ok(Some(Answer::Has(storage.receipt(blob.id))));
        }
        (!points.is_empty() && contract::is_fragment(&[&held[..], points].concat()))
            .then_some(())
            .ok_or(Refusal::Invalid)?;
        storage.store.check_writable().map_err(|_| Refusal::Failed)?;
        let fits = storage.ledger.has_room_for(&contract)
            && storage.store.free_disk()? + storage.store.aside_bytes()
                >= DISK_RESERVE + points.len() as u64 * fragment::row_cost(blob.size);
        fits.then_some(None).ok_or(Refusal::Full)
    }

    async fn make_room(
        &self,
        contract: &Contract,
        width: usize,
        points: Vec<Point>,
    ) -> Result<Arrival, Refusal> {
        let store = &self.storage.store;
        let reserve = || store.reserve(contract, points.clone(), self.quota.get());
        let mut reserved = reserve();
        if let Err(NoRoom::Short(_)) = reserved {
            let mut table = self.table.lock().await;
            reserved = reserve();
            if let Err(NoRoom::Short(lacking)) = reserved {
                self.evict(&mut table, contract, points.len(), lacking).await?;
                reserved = reserve();
            }
        }
        match reserved {
            Ok(arrival) if store.width(contract.blob.id) == width => Ok(arrival),
            Ok(_) | Err(NoRoom::Busy) => Err(Refusal::Busy),
            Err(NoRoom::Short(_)) => Err(Refusal::Full),
        }
    }

    /// Runs the lottery for an offer. No row goes until the victims' other holders have confirmed
    /// that all the victims can spare theirs.
    async fn evict(
        &self,
        table: &mut Option<Table>,
        contract: &Contract,
        rows: usize,
        lacking: u64,
    ) -> Result<(), Refusal> {
        let store = &self.storage.store;
        (store.used() <= self.quota.get() && lacking <= store.used())
            .then_some(())
            .ok_or(Refusal::Full)?;
        if table.as_ref().is_none_or(|table| table.good_until < Instant::now()) {
            let (locator, storage) = (self.locator.clone(), self.storage.clone());
            *table = Some(blocking(move || Table::new(locator.view(), &storage)).await);
        }
        let Table { view, stored, lottery, .. } = table.as_mut().expect("it was just built");
        let (entry, rows) =
            LedgerEntry::of(contract).zip(Width::new(rows)).ok_or(Refusal::Invalid)?;
        // The sender's own word on how needy the blob is counts for nothing.
        let placement = view.placement(entry.blob.id);
        let stored_blob = |index: usize| view.blob(&stored[index].0, &stored[index].1);
        let evictions = lottery.admit(
            &view.community,
            (&view.blob(&entry, &placement), rows),
            lacking,
            stored_blob,
            &mut runtime::rng(),
        );

        let confirm = async |eviction: &nines_policy::Eviction| {
            let (victim, believed) = &stored[eviction.fragment];
            let confirmed = self.locator.confirm(view, victim.blob.id).await;
            // The lottery ran on old news. The sender tries again, and by then it is known here.
            if view.placement(victim.blob.id).rows() < believed.rows() {
                return Err(Refusal::Busy);
            }
            let spare =
                view.community.may_drop(view.me, &view.blob(victim, &confirmed), eviction.keep);
            spare.then_some((victim.blob.id, eviction.keep)).ok_or(Refusal::Full)
        };
        let victims: Vec<(BlobId, usize)> =
            futures_util::future::try_join_all(evictions.ok_or(Refusal::Full)?.iter().map(confirm))
                .await?;
        let storage = self.storage.clone();
        Ok(blocking(move || {
            victims.into_iter().try_for_each(|(blob, keep)| storage.narrow(blob, keep))
        })
        .await?)
    }

    pub(super) async fn receive(
        &self,
        mut arrival: Arrival,
        tree: Arc<Tree>,
        points: &[Point],
        mut inflow: Inflow<'_>,
    ) -> Result<Arrival, Fault> {
        let segments = Segment::cover(tree.blob().size, arrival.next_stripe()..u64::MAX);
        // Each write overlaps the next read.
        let mut writing = runtime::spawn_blocking(move || {
            arrival.begin(&tree).map(|()| arrival).map_err(Refusal::from)
        });
        for segment in segments {
            self.priority.yield_to_fetches().await;
            let runs = inflow.next(points.len() * segment.run_len()).await?;
            let (mut arrival, points) =
                (writing.await.map_err(|_| Refusal::Failed)??, points.to_vec());
            writing = runtime::spawn_blocking(move || {
                segment.is_intact(&points, &runs).then_some(()).ok_or(Refusal::Invalid)?;
                arrival.write(&segment, &runs)?;
                Ok(arrival)
            });
        }
        Ok(writing.await.map_err(|_| Refusal::Failed)??)
    }
}

impl Table {
    fn new(view: View, storage: &Storage) -> Self {
        let started = Instant::now();
        let mut entries = super::needs::strictest(&view, storage.ledger.entries());
        entries.retain(|entry| storage.store.width(entry.blob.id) > 0);
        let stored: Vec<_> =
            entries.into_iter().map(|entry| (entry, view.placement(entry.blob.id))).collect();
        let estimated = stored.iter().map(|(entry, placement)| -> (_, Nines) {
            (view.blob(entry, placement), view.community.estimate(placement))
        });
        let lottery = nines_policy::Store::new(&view.community, view.me, estimated);
        Self {
            view,
            stored,
            lottery,
            good_until: Instant::now() + REBUILDS.after_pass(started.elapsed()),
        }
    }
}
