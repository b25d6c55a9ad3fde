//! Decides the next step of a job, on the latest view.

use std::{cell::LazyCell, time::Duration};

use super::{
    jobs::{Job, Task},
    refusals::Refusals,
    siblings::{Siblings, by_index},
    view::{Contract, View, request},
};
use crate::{HandOver, Placement, Request, Width};

/// Members that one step pushes to. Each has a few MiB on their way, so this bounds memory.
const MAX_MEMBERS: usize = 16;
/// Rows that one step pushes. The sender keeps up to three coded pieces of each in memory.
const MAX_ROWS: usize = 40;

/// What the caller is to do for a blob now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Offer these rows, and count them against the members' space at once.
    Push(Vec<Push>),
    /// Drop the surplus rows, if the other holders confirm that it is harmless.
    Narrow,
    /// Drop the fragment, if the other holders confirm that they can do without it.
    Drop,
    /// Drop the staged copy, if the holders confirm that they can do without it.
    Unstage,
}

/// Rows for one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Push {
    /// Who is offered them.
    pub member: usize,
    /// The rows that it is believed to have.
    pub held: usize,
    /// The rows to add.
    pub rows: Width,
}

impl Push {
    /// As many of the `planned` pushes as one step makes, for a blob with this `placement`.
    pub fn batch(placement: &Placement, planned: &[(usize, Width)]) -> Vec<Self> {
        let mut total = 0;
        let first = planned.iter().take(MAX_MEMBERS).take_while(|(_, rows)| {
            total += rows.get();
            total <= MAX_ROWS
        });
        first.map(|&(member, rows)| Self { member, held: placement.width(member), rows }).collect()
    }
}

/// The next step of `job`, or `None` if nothing can be done now.
pub(super) fn decide<C: Contract>(
    Job { contract, task, .. }: &Job<C>,
    view: &impl View<C>,
    refusals: &Refusals<C>,
    siblings: &mut Siblings,
    now: Duration,
) -> Option<Step> {
    let (community, placement) = (view.community(), view.placement(contract));
    let refused = LazyCell::new(|| refusals.refusers(community, contract.id(), now));
    let unrefused = request(view, contract, &placement, &[]);
    let request = || Request { refused: &refused, ..unrefused };
    let pushes = match task {
        Task::Place { follow } => {
            let sent = || siblings.sent_from(community, contract.group(), &placement);
            let follow = follow.as_ref().map(|holders| by_index(community, holders)).or_else(sent);
            let asked = refusals.tempered(view, contract, unrefused, now);
            let pushes = if asked.resting && asked.blob.row_bytes > community.most_free {
                Vec::new()
            } else {
                community.pushes(&Request { follow: follow.as_ref(), refused: &refused, ..asked })
            };
            if pushes.is_empty() {
                let is_spare = view.is_staged(contract)
                    && community.assess(&placement, unrefused.blob.target).available();
                return is_spare.then_some(Step::Unstage);
            }
            siblings.note(community, contract.group(), &placement, &pushes);
            pushes
        }
        Task::Spread => community.spread(&request()),
        Task::Narrow => {
            return (community.surplus(view.me(), &unrefused.blob) > 0).then_some(Step::Narrow);
        }
        Task::HandOver => match community.hand_over(&request()) {
            HandOver::Push(pushes) => pushes,
            HandOver::Drop => return Some(Step::Drop),
            HandOver::Keep(_) => return None,
        },
    };
    (!pushes.is_empty()).then(|| Step::Push(Push::batch(&placement, &pushes)))
}
