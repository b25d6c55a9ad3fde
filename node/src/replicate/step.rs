//! Carries out one step that the scheduler has decided on.

use std::time::Duration;

use futures_util::future::join_all;
use nines_gossip::MemberId;
use nines_policy::scheduler::{Push, Step};
use nines_policy::{HandOver, Placement};

use super::known::Refusals;
use super::once::Uplink;
use super::push::{self, Pusher, Target};
use crate::directory::{Locator, View};
use crate::error::{Error, Fault, Refusal, Result};
use crate::net::Net;
use crate::proto::contract::Contract;
use crate::proto::wire::Request;
use crate::roster::{Peer, Roster};
use crate::runtime::{self, Instant, blocking};
use crate::storage::ledger::LedgerEntry;
use crate::storage::{Storage, fragment};

/// The first pause before a member that was busy, or whose stream broke, is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(30);
/// Such tries in one step, after which the member is taken to have refused.
const MAX_RETRIES: u32 = 5;

pub(super) enum Done {
    /// Rows were offered to `asked` members, of which `refusers` said no.
    Pushed { asked: usize, refusers: Vec<MemberId> },
    /// The fragment here is left with so many rows.
    Narrowed(usize),
    /// Nothing more can be done for the blob now. A later pass finds it again if need be.
    Finished,
}

/// The handles that a step needs.
#[derive(Clone)]
pub(super) struct Steps {
    pub(super) locator: Locator,
    pub(super) roster: Roster,
    pub(super) storage: Storage,
    pub(super) net: Net,
    pub(super) pusher: Pusher,
    pub(super) uplink: Uplink,
    pub(super) refusals: Refusals,
}

/// Names the members that `pushes` are for, and counts the rows against their space in `view`.
fn targets(view: &mut View, entry: &LedgerEntry, pushes: &[Push]) -> Vec<Target> {
    let target = |&Push { member, held, rows, .. }: &Push| {
        let bytes = fragment::row_cost(entry.blob.size) * rows.get() as u64;
        view.community.set_used(member, view.community.used(member) + bytes);
        Target { member: view.peers[member].id, width: held, rows: rows.get() }
    };
    pushes.iter().map(target).collect()
}

impl Steps {
    /// The work of a step that was decided on `view`. Its pushes count in `view` at once.
    pub(super) fn take(
        &self,
        view: &mut View,
        step: Step,
        entry: LedgerEntry,
    ) -> impl Future<Output = Done> + use<> {
        let pushes = if let Step::Push(pushes) = &step { &pushes[..] } else { &[] };
        let (this, targets) = (self.clone(), targets(view, &entry, pushes));
        async move {
            let done = match step {
                Step::Push(_) => this.push(entry, targets).await,
                Step::Narrow => this.narrow(entry).await,
                Step::Drop => this.drop_fragment(entry).await,
                Step::Unstage => this.unstage(entry).await.map(|()| Done::Finished),
                _ => Ok(Done::Finished),
            };
            done.unwrap_or_else(|error| {
                tracing::debug!("{} must wait: {error}", entry.blob.id);
                Done::Finished
            })
        }
    }

    async fn contract(&self, entry: LedgerEntry) -> Result<Contract> {
        let ledger = self.storage.ledger.clone();
        let contract = blocking(move || ledger.contract(entry.blob.id, entry.publisher)).await?;
        contract.filter(|contract| contract.terms.is_some()).ok_or(Error::Cancelled)
    }

    async fn push(&self, entry: LedgerEntry, targets: Vec<Target>) -> Result<Done> {
        let contract = self.contract(entry).await?;
        let (asked, mut refusers) = (targets.len(), Vec::new());
        let mut targets = Box::pin(self.uplink.send_once(&self.pusher, &contract, targets)).await?;
        for tries in 1.. {
            let began = Instant::now();
            let failures =
                push::push(&self.pusher, &contract, &targets, &Default::default()).await?;
            self.uplink.pushed(&contract, &targets, began.elapsed());
            let is_transient = |fault: &Fault| {
                tries < MAX_RETRIES && matches!(fault, Fault::Lost | Fault::Refused(Refusal::Busy))
            };
            let (again, failed): (Vec<_>, Vec<_>) =
                failures.into_iter().partition(|(_, fault)| is_transient(fault));
            // A member that is offline has not refused, so it is asked again when it is back.
            refusers.extend(
                failed
                    .into_iter()
                    .filter(|(member, _)| self.roster.is_online(*member))
                    .map(|(member, _)| member),
            );
            targets.retain(|target| again.iter().any(|(member, _)| *member == target.member));
            if targets.is_empty() {
                break;
            }
            runtime::sleep(RETRY_PAUSE * tries.pow(3)).await;
        }
        Ok(Done::Pushed { asked, refusers })
    }

    // The steps below drop data, so they trust only members that confirm their part, never a filter.

    async fn narrow(&self, entry: LedgerEntry) -> Result<Done> {
        let (view, id) = (self.locator.view(), entry.blob.id);
        let confirmed = self.locator.confirm(&view, id).await;
        // A filter shows a staged copy as a hoarder, though it is about to go.
        let lasting = Placement { hoarders: confirmed.hoarders.clone(), ..view.placement(id) };
        let width = lasting.width(view.me);
        let keep = width - view.community.surplus(view.me, &view.blob(&entry, &lasting));
        if keep == width || !view.community.may_drop(view.me, &view.blob(&entry, &confirmed), keep)
        {
            return Ok(Done::Finished);
        }
        let storage = self.storage.clone();
        blocking(move || storage.narrow(id, keep)).await.map(|()| Done::Narrowed(keep))
    }

    /// The fragment is marked before anyone is asked, so that of two members that decide at the
    /// same moment at least one does not rely on the other.
    async fn drop_fragment(&self, entry: LedgerEntry) -> Result<Done> {
        let (mut view, id, storage) = (self.locator.view(), entry.blob.id, self.storage.clone());
        storage.going.lock().insert(id);
        let confirmed = self.locator.confirm(&view, id).await;
        // Members that are offline count towards safety, but those here must be able to rebuild it.
        let mut placement = confirmed.clone();
        if view.community.survives_loss_of(&confirmed, view.me) {
            let (hinted, is_away) =
                (view.placement(id), |member: usize| !view.peers[member].is_online());
            placement.hoarders.extend(hinted.hoarders.iter().filter(|&&member| is_away(member)));
            placement.holders.extend(hinted.holders.iter().filter(|holder| is_away(holder.0)));
        }
        let step = self.refusals.hand_over(&view, &entry, &placement);
        let is_spare = step == HandOver::Drop;
        blocking(move || {
            let dropped = if is_spare { storage.narrow(id, 0) } else { Ok(()) };
            storage.going.lock().remove(&id);
            dropped
        })
        .await?;
        let HandOver::Push(pushes) = step else { return Ok(Done::Finished) };
        let pushes = Push::batch(&view.placement(id), &pushes);
        self.push(entry, targets(&mut view, &entry, &pushes)).await
    }

    /// A holder may have the rows under an earlier contract, whose withdrawal is on its way to it.
    /// So it counts only once it has the present one.
    async fn unstage(&self, entry: LedgerEntry) -> Result<()> {
        let (view, id, storage) = (self.locator.view(), entry.blob.id, self.storage.clone());
        let notice = Request::Notify { contracts: vec![self.contract(entry).await?] };
        let holders = view.members_of(&view.placement(id)).filter(|peer| peer.is_online());
        let notify = async |peer: &Peer| {
            self.net.ask::<()>(peer.id, &notice).await.ok().and(view.index(peer.id))
        };
        let told = join_all(holders.map(notify)).await;
        let mut confirmed = self.locator.confirm(&view, id).await;
        confirmed.hoarders.retain(|&member| told.contains(&Some(member)));
        confirmed.holders.retain(|&(member, _)| told.contains(&Some(member)));
        if !view.community.assess(&confirmed, view.target(entry.target)).available() {
            return Ok(());
        }
        blocking(move || storage.hoard.unstage(id)).await
    }
}
