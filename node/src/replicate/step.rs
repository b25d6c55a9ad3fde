//! One step of a chore: deciding it by the policy, and taking it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use nines_gossip::MemberId;
use nines_policy::{HandOver, Placement, Width};

use super::Replicator;
use super::chores::{Chore, Task};
use super::push::{self, Target};
use crate::directory::View;
use crate::error::{Error, Fault, Refusal, Result};
use crate::proto::contract::{Contract, Group};
use crate::proto::wire::Request;
use crate::roster::Peer;
use crate::runtime::{self, blocking};
use crate::storage::hoard::Keep;
use crate::storage::ledger::LedgerEntry;

/// The pause before a member that was busy, or whose stream broke, is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// Such tries in one step, after which the member is taken to have refused.
const MAX_RETRIES: u32 = 5;

pub(super) enum Step {
    Push(Vec<Target>),
    /// Drop the surplus rows, if the other holders confirm that it is harmless.
    Narrow,
    /// Drop the fragment, if the other holders confirm that they can do without it.
    Drop,
    /// Drop the staged copy, if the holders confirm that they can do without it.
    Unstage,
}

pub(super) enum Done {
    /// The chore goes on with another step.
    Pushed { refusers: Vec<MemberId>, placed: bool },
    /// The chore is over, or must wait for news.
    Finished,
}

type Widths = Vec<(MemberId, Width)>;

/// For each group, where a blob that had some placement was sent. Its siblings follow.
#[derive(Default)]
pub(super) struct Leads(BTreeMap<(Group, Widths), Widths>);

impl Leads {
    /// Forgets the groups that have only one blob.
    pub(super) fn keep_only(&mut self, entries: &[LedgerEntry]) {
        let groups: BTreeSet<_> =
            entries.iter().filter(|entry| !entry.is_root).map(|entry| entry.group).collect();
        self.0.retain(|(group, _), _| groups.contains(group));
    }
}

/// Indices change from one view to the next, so leads are kept by id.
fn by_id(view: &View, placement: &Placement) -> Widths {
    placement.holders.iter().map(|&(index, width)| (view.peers[index].id, width)).collect()
}

fn by_index(view: &View, widths: &Widths) -> Placement {
    let holders = widths.iter().filter_map(|&(member, width)| Some((view.index(member)?, width)));
    Placement { hoarders: Vec::new(), holders: holders.collect() }
}

/// The first of the planned pushes, which count against the members' space at once.
fn targets(
    view: &mut View,
    entry: &LedgerEntry,
    placement: &Placement,
    pushes: Vec<(usize, Width)>,
) -> Vec<Target> {
    let row_bytes = view.blob(entry, placement).row_bytes;
    let target = |(member, rows): (usize, Width)| {
        view.community
            .set_used(member, view.community.used(member) + row_bytes * rows.get() as u64);
        Target { member: view.peers[member].id, width: placement.width(member), rows: rows.get() }
    };
    push::first_pass(pushes).map(target).collect()
}

impl Replicator {
    pub(super) fn next_step(
        &self,
        view: &mut View,
        leads: &mut Leads,
        chore: &Chore,
    ) -> Option<Step> {
        let entry = &chore.entry;
        let placement = view.placement(entry.blob.id);
        let (refused, _) = self.refusals.of(view, entry.blob.id);
        let pushes = match &chore.task {
            Task::Place { lead } => {
                let key = (entry.group, by_id(view, &placement));
                let follow = lead
                    .as_deref()
                    .cloned()
                    .or_else(|| leads.0.get(&key).map(|lead| by_index(view, lead)));
                let pushes = self.refusals.plan(view, entry, &placement, follow.as_ref()).pushes;
                if pushes.is_empty() {
                    let staged = self
                        .storage
                        .hoard
                        .copy(entry.blob.id)
                        .is_some_and(|copy| copy.keep == Keep::Staged);
                    return (staged
                        && view
                            .community
                            .assess(&placement, view.target(entry.target))
                            .available())
                    .then_some(Step::Unstage);
                }
                let mut planned = placement.clone();
                pushes.iter().for_each(|&(member, rows)| planned.add(member, rows));
                leads.0.insert(key, by_id(view, &planned));
                pushes
            }
            Task::Spread => view.community.spread(&view.request(entry, &placement, &refused)),
            Task::Narrow => {
                let surplus = view.community.surplus(view.me, &view.blob(entry, &placement));
                return (surplus > 0).then_some(Step::Narrow);
            }
            Task::HandOver => {
                match view.community.hand_over(&view.request(entry, &placement, &refused)) {
                    HandOver::Push(pushes) => pushes,
                    HandOver::Drop => return Some(Step::Drop),
                    HandOver::Keep(_) => return None,
                }
            }
        };
        (!pushes.is_empty()).then(|| Step::Push(targets(view, entry, &placement, pushes)))
    }

    pub(super) async fn take(&self, step: Step, entry: LedgerEntry) -> Done {
        let done = match step {
            Step::Push(targets) => self.push(entry, targets).await,
            Step::Narrow => self.narrow(entry).await.map(|()| Done::Finished),
            Step::Drop => self.drop_fragment(entry).await,
            Step::Unstage => self.unstage(entry).await.map(|()| Done::Finished),
        };
        done.unwrap_or_else(|error| {
            tracing::debug!("{} must wait: {error}", entry.blob.id);
            Done::Finished
        })
    }

    async fn contract(&self, entry: LedgerEntry) -> Result<Contract> {
        let ledger = self.storage.ledger.clone();
        let contract = blocking(move || ledger.contract(entry.blob.id, entry.publisher)).await?;
        contract.filter(|contract| contract.terms.is_some()).ok_or(Error::Cancelled)
    }

    async fn push(&self, entry: LedgerEntry, mut targets: Vec<Target>) -> Result<Done> {
        let contract = self.contract(entry).await?;
        let (asked, mut refusers) = (targets.len(), Vec::new());
        for tries in 1.. {
            let failures = push::push(&self.pusher, &contract, &targets).await?;
            let passing = |fault: &Fault| {
                tries < MAX_RETRIES && matches!(fault, Fault::Lost | Fault::Refused(Refusal::Busy))
            };
            let (again, failed): (Vec<_>, Vec<_>) =
                failures.into_iter().partition(|(_, fault)| passing(fault));
            // One that cannot be reached is offline in the next view, and welcome when it is back.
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
            runtime::sleep(RETRY_PAUSE * tries).await;
        }
        Ok(Done::Pushed { placed: refusers.len() < asked, refusers })
    }

    // What follows drops data, on the word of the members that confirm their part and of no filter.

    async fn narrow(&self, entry: LedgerEntry) -> Result<()> {
        let (view, id) = (self.locator.view(), entry.blob.id);
        let confirmed = self.locator.confirm(&view, id).await;
        // A filter shows a staged copy as a hoarder, though it is about to go.
        let lasting = Placement { hoarders: confirmed.hoarders.clone(), ..view.placement(id) };
        let width = lasting.width(view.me);
        let keep = width - view.community.surplus(view.me, &view.blob(&entry, &lasting));
        if keep == width || !view.community.may_drop(view.me, &view.blob(&entry, &confirmed), keep)
        {
            return Ok(());
        }
        let storage = self.storage.clone();
        blocking(move || storage.narrow(id, keep)).await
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
        let (refused, _) = self.refusals.of(&view, id);
        let step = view.community.hand_over(&view.request(&entry, &placement, &refused));
        let is_spare = step == HandOver::Drop;
        blocking(move || {
            let dropped = if is_spare { storage.narrow(id, 0) } else { Ok(()) };
            storage.going.lock().remove(&id);
            dropped
        })
        .await?;
        let HandOver::Push(pushes) = step else { return Ok(Done::Finished) };
        let hinted = view.placement(id);
        self.push(entry, targets(&mut view, &entry, &hinted, pushes)).await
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
