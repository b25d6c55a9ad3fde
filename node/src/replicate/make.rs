//! A holder's side of sending once: it rebuilds a blob from the other holders' rows, and makes the
//! rows that its publisher would otherwise have to send.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nines_gossip::MemberId;

use super::intake::{Inflow, Intake};
use super::lanes::Lane;
use super::push::{self, Progress, Pusher};
use crate::error::{Fault, Refusal};
use crate::fetch::Download;
use crate::net::stream::Stream;
use crate::proto::contract::Contract;
use crate::proto::wire::{MAX_ORDERS, Order};
use crate::runtime;

/// The time between two reports, the first of which to fail shows that the asker has given up.
const REPORT_GAP: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Maker {
    pub(super) pusher: Pusher,
    pub(super) intake: Intake,
}

impl Maker {
    /// It works only on a blob that it holds rows of under this contract's publisher.
    pub(crate) async fn make(
        &self,
        (asker, contract): (MemberId, Contract),
        (holders, orders): (Vec<MemberId>, Vec<Order>),
        stream: &mut Stream,
    ) -> Result<(), Fault> {
        let (storage, rows) = (&self.pusher.storage, orders.iter().map(|it| it.points.len()));
        (contract.terms.is_some() && rows.sum::<usize>() <= MAX_ORDERS)
            .then_some(())
            .ok_or(Refusal::Invalid)?;
        let entry = storage.ledger.entry(contract.blob.id, contract.publisher);
        let is_held = storage.store.width(contract.blob.id) > 0;
        entry.filter(|it| is_held && it.blob == contract.blob).ok_or(Refusal::Missing)?;

        let progress = Progress::default();
        let mut work = Box::pin(self.work(&contract, (holders, asker), orders, &progress));
        loop {
            stream.grant(&Some(progress.stripes.load(Relaxed))).await?;
            if let Ok(done) = runtime::timeout(REPORT_GAP, &mut work).await {
                done?;
                return stream.grant(&None::<u64>).await;
            }
        }
    }

    /// A member that does not take its rows is left to the asker, which offers them again.
    async fn work(
        &self,
        contract: &Contract,
        sources: (Vec<MemberId>, MemberId),
        mut orders: Vec<Order>,
        progress: &Progress,
    ) -> Result<(), Refusal> {
        let Self { pusher, intake } = self;
        let download = Download::open_among(&pusher.fetcher, contract.blob.id, sources).await;
        let download =
            download.ok().filter(|it| it.blob() == contract.blob).ok_or(Refusal::Missing)?;
        let own = orders.extract_if(.., |it| it.member == pusher.storage.me.id()).last();
        let (mut lane, mut storing) = (None, None);
        if let Some(own) = own
            && let Ok(Some(arrival)) = intake.expect(contract, &own).await
        {
            let (start, runs) = Lane::new(own.points.clone(), arrival.next_stripe());
            let tree = download.tree.clone();
            lane = Some(start);
            storing = Some(async move {
                let arrival =
                    intake.receive(arrival, tree, &own.points, Inflow::Lane(runs)).await.ok()?;
                intake.commit(arrival, contract.clone(), None).await.ok()
            });
        }
        let sending = push::send(pusher, (contract, &download), (&orders, lane), progress);
        let (sent, _) = tokio::join!(sending, futures_util::future::OptionFuture::from(storing));
        sent.map(drop).map_err(|_| Refusal::Missing)
    }
}
