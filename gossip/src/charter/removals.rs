//! Decides which removals take effect, and what they void.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::entry::{Action, ENDS_INVITES, EntryId, VerifiedEntry};
use super::membership::{Admissions, Entries, admissions, chain};
use crate::MemberId;

/// Removals, by the member that they remove.
#[derive(Clone, Debug, Default)]
pub(super) struct Removals(BTreeMap<MemberId, Vec<Arc<VerifiedEntry>>>);

impl Removals {
    /// A removal takes effect if no undecided one would void it. When each would be voided by another,
    /// as when two admins remove each other, the one with the best [`Support`] does, or else the most
    /// senior admin's.
    pub(super) fn resolve(entries: &Entries, ever_admitted: &Admissions) -> Self {
        let candidate = |entry| Candidate::of(entry, entries, ever_admitted);
        let mut open = Vec::from_iter(entries.values().filter_map(candidate));
        let (all, mut decided) = (Self::default().with(&open), Self::default());
        let support = std::cell::LazyCell::new(|| Support::of_each(entries, &all));
        while !open.is_empty() {
            let threats = Self::default().with(&open);
            let (mut safe, mut rest): (Vec<_>, Vec<_>) =
                open.into_iter().partition(|candidate| !candidate.is_voided_by(&threats));
            if safe.is_empty() {
                rest.sort_by_key(|it| (Reverse(support.get(&it.entry.id)), it.seniority));
                safe.push(rest.remove(0));
            }
            decided = decided.with(&safe);
            rest.retain(|candidate| !candidate.is_voided_by(&decided));
            open = rest;
        }
        decided
    }

    fn with(mut self, candidates: &[Candidate<'_>]) -> Self {
        for candidate in candidates {
            self.0.entry(candidate.member).or_default().push(candidate.entry.clone());
        }
        self
    }

    pub(super) fn of(&self, member: MemberId) -> &[Arc<VerifiedEntry>] {
        self.0.get(&member).map_or(&[], Vec::as_slice)
    }

    pub(super) fn has(&self, member: MemberId) -> bool {
        self.0.contains_key(&member)
    }

    pub(super) fn members(&self) -> impl Iterator<Item = MemberId> {
        self.0.keys().copied()
    }

    pub(super) fn voids(&self, entry: &VerifiedEntry) -> bool {
        self.of(entry.signer()).iter().any(|removal| !removal.keeps(&entry.id))
    }

    /// Whether an `admission` by an invite of `issuer` came too late.
    pub(super) fn ends_invite(&self, issuer: MemberId, admission: &EntryId) -> bool {
        self.of(issuer).iter().any(|it| it.keeps(&ENDS_INVITES) && !it.keeps(admission))
    }
}

/// How well a removal is confirmed. The greater is the better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Support {
    members: usize,
    earliest: Reverse<u64>,
}

impl Support {
    /// Only those count who stay members even if `all` the removals take effect.
    fn of_each(entries: &Entries, all: &Removals) -> BTreeMap<EntryId, Self> {
        let bystanders = admissions(entries.values(), all);
        let (mut support, mut counted) = (BTreeMap::new(), BTreeSet::new());
        for entry in entries.values() {
            if let Some(Action::Confirm { removal, time }) = entry.action
                && bystanders.contains_key(&entry.signer())
                && !all.has(entry.signer())
            {
                let first = Self { members: 0, earliest: Reverse(time) };
                let support = support.entry(removal).or_insert(first);
                support.members += usize::from(counted.insert((removal, entry.signer())));
                support.earliest = support.earliest.max(Reverse(time));
            }
        }
        support
    }
}

/// A removal by someone who was an admin at some time.
struct Candidate<'a> {
    seniority: (u32, u32, MemberId),
    member: MemberId,
    entry: &'a Arc<VerifiedEntry>,
    /// The removal itself, and the entries that make its signer an admin.
    basis: Vec<&'a Arc<VerifiedEntry>>,
    /// The admissions among those, each after the issuer of its invite.
    invited: Vec<(MemberId, EntryId)>,
}

impl<'a> Candidate<'a> {
    fn of(entry: &'a Arc<VerifiedEntry>, entries: &'a Entries, all: &Admissions) -> Option<Self> {
        let (signer, Some(Action::Remove { member, .. })) = (entry.signer(), &entry.action) else {
            return None;
        };
        let admission = all.get(&signer).filter(|it| it.admin && *member != signer)?;
        let mut basis = chain(entries, all, signer);
        basis.push(entry);
        let invited = basis.iter().filter_map(|entry| {
            let admission = all.get(&entry.signer())?;
            Some((entries.get(&admission.invitation?)?.signer(), admission.entry))
        });
        let seniority = (admission.generation, admission.serial, signer);
        Some(Self { seniority, member: *member, entry, invited: invited.collect(), basis })
    }

    fn is_voided_by(&self, removals: &Removals) -> bool {
        self.basis.iter().any(|entry| removals.voids(entry))
            || self.invited.iter().any(|(issuer, entry)| removals.ends_invite(*issuer, entry))
    }
}
