//! The holder's side of a push: judges the offer, makes room by lottery, and stores the rows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nines_codec::{BlobId, Point};
use nines_policy::{Nines, Placement, Width};
use tokio::sync::Mutex;

use super::courtesy::Courtesy;
use super::lending::Lending;
use crate::buffer::Buffer;
use crate::contract::{self, Contract};
use crate::disk::db::Flush;
use crate::disk::ledger::Wish;
use crate::disk::store::{Arrival, NoRoom};
use crate::disk::{blocking, fragment};
use crate::net::stream::{Fault, Stream};
use crate::net::tree;
use crate::segment::Segment;
use crate::survey::{Survey, View};
use crate::wire::{Answer, Refusal};

/// Bytes of the disk that the store leaves free, so that the node itself can go on working.
pub(crate) const DISK_RESERVE: u64 = 16 << 20;
/// How long a sender may pause, as it does while the slowest of its targets catches up.
const SENDER_PAUSE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub(crate) struct Intake {
    survey: Survey,
    lending: Lending,
    courtesy: Courtesy,
    /// One lottery at a time.
    table: Arc<Mutex<Option<Table>>>,
}

/// The stored fragments as the lottery sees them.
struct Table {
    view: View,
    stored: Vec<(Wish, Placement)>,
    lottery: nines_policy::Store,
    /// It is built again once that would take under a tenth of the time.
    good_until: Instant,
}

impl Intake {
    pub(crate) fn new(survey: Survey, lending: Lending, courtesy: Courtesy) -> Self {
        Self { survey, lending, courtesy, table: Arc::default() }
    }

    pub(crate) async fn offer(
        &self,
        contract: Contract,
        width: usize,
        points: Vec<Point>,
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let (intake, offered, rows) = (self.clone(), contract.clone(), points.clone());
        if let Some(answer) = blocking(move || intake.screen(offered, width, &rows)).await? {
            return stream.grant(&answer).await;
        }
        let arrival = self.make_room(&contract, width, points.clone()).await?;
        stream.grant(&Answer::Send { stripe: arrival.next_stripe() }).await?;
        stream.allow(SENDER_PAUSE);
        let arrival = self.receive(arrival, &contract, &points, stream).await?;
        let shelf = self.survey.shelf.clone();
        let receipt = blocking(move || {
            // The contract is in the fragment too, so the database need not be flushed for it.
            let blob = arrival.commit()?.blob.id;
            shelf.ledger.record(&[contract], Flush::Later)?;
            if !shelf.ledger.is_wanted(blob) || shelf.hoard.claims(blob) {
                shelf.store.narrow(blob, 0)?;
            }
            Ok::<_, Refusal>(shelf.receipt(blob).filter(|_| shelf.store.width(blob) > 0))
        });
        stream.grant(&receipt.await?.ok_or(Refusal::Missing)?).await
    }

    /// Answers at once the offers that need no room.
    fn screen(
        &self,
        contract: Contract,
        width: usize,
        points: &[Point],
    ) -> Result<Option<Answer>, Refusal> {
        let Survey { shelf, roster, .. } = &self.survey;
        let blob = contract.blob;
        let held = shelf.store.shape(blob.id);
        let valid = contract.terms.is_some()
            && contract.publisher != roster.me()
            && roster.was_admitted(contract.publisher)
            && held.as_ref().is_none_or(|shape| shape.blob == blob);
        valid.then_some(()).ok_or(Refusal::Invalid)?;
        let known = shelf.ledger.contract(blob.id, contract.publisher)?;
        if let Some(withdrawal) =
            known.filter(|known| known.terms.is_none() && known.sequence >= contract.sequence)
        {
            return Ok(Some(Answer::Withdrawn(withdrawal)));
        }
        if shelf.hoard.claims(blob.id) {
            return Err(Refusal::Hoards);
        }
        let held = held.map_or(Vec::new(), |shape| shape.points);
        if held.len() != width {
            shelf.heed(vec![contract])?;
            return Ok(Some(Answer::Has(shelf.receipt(blob.id))));
        }
        (!points.is_empty() && contract::is_fragment(&[&held[..], points].concat()))
            .then_some(())
            .ok_or(Refusal::Invalid)?;
        shelf.store.check_writable().map_err(|_| Refusal::Failed)?;
        let fits = shelf.ledger.has_room_for(&contract)
            && shelf.store.free_disk()?
                >= DISK_RESERVE + points.len() as u64 * fragment::row_cost(blob.size);
        fits.then_some(None).ok_or(Refusal::Full)
    }

    async fn make_room(
        &self,
        contract: &Contract,
        width: usize,
        points: Vec<Point>,
    ) -> Result<Arrival, Refusal> {
        let store = &self.survey.shelf.store;
        let reserve = || store.reserve(contract, points.clone(), self.lending.quota());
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
        let store = &self.survey.shelf.store;
        (store.used() <= self.lending.quota() && lacking <= store.used())
            .then_some(())
            .ok_or(Refusal::Full)?;
        if table.as_ref().is_none_or(|table| table.good_until < Instant::now()) {
            let survey = self.survey.clone();
            *table = Some(blocking(move || Table::new(survey.view(), &survey)).await);
        }
        let Table { view, stored, lottery, .. } = table.as_mut().expect("it was just built");
        let (wish, rows) = Wish::of(contract).zip(Width::new(rows)).ok_or(Refusal::Invalid)?;
        // The sender's own word on how needy the blob is counts for nothing.
        let placement = view.placement(wish.blob.id);
        let stored_blob = |index: usize| view.blob(&stored[index].0, &stored[index].1);
        let evictions = lottery.admit(
            &view.community,
            (&view.blob(&wish, &placement), rows),
            lacking,
            stored_blob,
            &mut rand::rng(),
        );

        let confirm = async |eviction: &nines_policy::Eviction| {
            let (victim, believed) = &stored[eviction.fragment];
            let confirmed = self.survey.confirm(view, victim.blob.id).await;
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
        let shelf = self.survey.shelf.clone();
        Ok(blocking(move || {
            victims.into_iter().try_for_each(|(blob, keep)| shelf.narrow(blob, keep))
        })
        .await?)
    }

    async fn receive(
        &self,
        mut arrival: Arrival,
        contract: &Contract,
        points: &[Point],
        stream: &mut Stream,
    ) -> Result<Arrival, Fault> {
        let segments = Segment::cover(contract.blob.size, arrival.next_stripe()..u64::MAX);
        let tree = tree::read(stream, contract.blob).await?;
        // Each write overlaps the next read.
        let mut writing = tokio::task::spawn_blocking(move || {
            arrival.begin(&tree).map(|()| arrival).map_err(Refusal::from)
        });
        for segment in segments {
            self.courtesy.give_way().await;
            let mut runs = Buffer::new(points.len() * segment.run_len());
            stream.read(&mut runs, &0.into()).await?;
            let (mut arrival, points) =
                (writing.await.map_err(|_| Refusal::Failed)??, points.to_vec());
            writing = tokio::task::spawn_blocking(move || {
                segment.is_intact(&points, &runs).then_some(()).ok_or(Refusal::Invalid)?;
                arrival.write(&segment, &runs)?;
                Ok(arrival)
            });
        }
        Ok(writing.await.map_err(|_| Refusal::Failed)??)
    }
}

impl Table {
    fn new(view: View, survey: &Survey) -> Self {
        let started = Instant::now();
        let mut wishes = super::needs::strictest(&view, survey.shelf.ledger.wishes());
        wishes.retain(|wish| survey.shelf.store.width(wish.blob.id) > 0);
        let stored: Vec<_> =
            wishes.into_iter().map(|wish| (wish, view.placement(wish.blob.id))).collect();
        let estimated = stored.iter().map(|(wish, placement)| -> (_, Nines) {
            (view.blob(wish, placement), view.community.estimate(placement))
        });
        let lottery = nines_policy::Store::new(&view.community, view.me, estimated);
        Self { view, stored, lottery, good_until: Instant::now() + 10 * started.elapsed() }
    }
}
