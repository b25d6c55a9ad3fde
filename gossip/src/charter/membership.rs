//! Derives the membership and the settings from a set of charter entries. The order in which the
//! entries arrived plays no part.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use nines_policy::Settings;

use super::entry::{Action, EntryId, Invitation, VerifiedEntry};
use super::removals::Removals;
use crate::MemberId;

pub(super) type Entries = BTreeMap<EntryId, Arc<VerifiedEntry>>;

/// How one member was admitted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Admission {
    /// The distance from the founder: one more than that of the inviter and of the witness, so
    /// nobody can admit a member that is senior to itself.
    pub(super) generation: u32,
    pub(super) serial: u32,
    pub(super) admin: bool,
    pub(super) entry: EntryId,
    pub(super) invitation: Option<EntryId>,
    promotion: Option<EntryId>,
}

pub(super) type Admissions = BTreeMap<MemberId, Admission>;

#[derive(Clone, Debug, Default)]
pub(super) struct Membership {
    /// Everyone who was ever admitted, even by a void entry. The charter keeps entries from these
    /// signers only. It lacks those invited by an admin that a void entry admitted first, as no admin.
    pub(super) ever_admitted: Admissions,
    /// The members admitted by valid entries, including those that were since removed or have left.
    pub(super) admitted: Admissions,
    /// The removals that take effect.
    pub(super) removals: Removals,
    /// The removed members whose contracts have ended.
    pub(super) purged: BTreeSet<MemberId>,
    /// Each signer of a confirmation, with the removal that it confirms.
    pub(super) confirmed: BTreeSet<(MemberId, EntryId)>,
    pub(super) departures: BTreeMap<MemberId, EntryId>,
    pub(super) settings: Settings,
    pub(super) settings_counter: u64,
    /// With its counter, once it has been set.
    pub(super) grace: Option<(u64, Duration)>,
}

impl Membership {
    pub(super) fn read(entries: &Entries) -> Self {
        let ever_admitted = admissions(entries.values(), &Removals::default());
        let removals = Removals::resolve(entries, &ever_admitted);
        let admitted = admissions(entries.values(), &removals);
        let mut membership = Self { ever_admitted, admitted, removals, ..Self::default() };
        for entry in entries.values() {
            match &entry.action {
                Some(Action::Leave) => {
                    membership.departures.insert(entry.signer(), entry.id);
                }
                Some(Action::Set { counter, settings })
                    if *counter >= membership.settings_counter
                        && membership.by_admin(entry)
                        && settings.validate().is_ok() =>
                {
                    (membership.settings_counter, membership.settings) = (*counter, *settings);
                }
                Some(Action::SetGrace { counter, grace }) if membership.by_admin(entry) => {
                    membership.grace = membership.grace.max(Some((*counter, *grace)));
                }
                Some(Action::Purge { member })
                    if membership.by_admin(entry) && membership.removals.has(*member) =>
                {
                    membership.purged.insert(*member);
                }
                Some(Action::Confirm { removal, .. }) => {
                    membership.confirmed.insert((entry.signer(), *removal));
                }
                _ => {}
            }
        }
        membership
    }

    /// Whether an entry is valid and was signed by an admin.
    pub(super) fn by_admin(&self, entry: &VerifiedEntry) -> bool {
        !self.removals.voids(entry)
            && self.admitted.get(&entry.signer()).is_some_and(|admission| admission.admin)
    }
}

/// Finds whom `entries` admit despite `removals`: the founder, and then one generation after another.
pub(super) fn admissions<'a>(
    entries: impl Iterator<Item = &'a Arc<VerifiedEntry>>,
    removals: &Removals,
) -> Admissions {
    let mut admitted = Admissions::new();
    let mut invitations: BTreeMap<MemberId, Vec<(&VerifiedEntry, &Invitation)>> = BTreeMap::new();
    let (mut waiting, mut promotions) = (Vec::new(), Vec::new());
    for entry in entries.filter(|entry| !removals.voids(entry)) {
        match &entry.action {
            Some(Action::Found { .. }) => {
                let admission = Admission {
                    generation: 0,
                    serial: 0,
                    admin: true,
                    entry: entry.id,
                    invitation: None,
                    promotion: None,
                };
                admitted.entry(entry.signer()).or_insert(admission);
            }
            Some(Action::Invite(terms)) => {
                invitations.entry(terms.key).or_default().push((entry, terms))
            }
            Some(Action::Admit(application)) => waiting.push((entry, application)),
            Some(Action::Promote { member }) => promotions.push((&**entry, *member)),
            _ => {}
        }
    }
    for generation in 1.. {
        promote(&mut admitted, &promotions);
        let mut next = Admissions::new();
        for (entry, application) in &waiting {
            let Some(witness) = admitted.get(&entry.signer()) else { continue };
            let mut known = invitations.get(&application.invite).into_iter().flatten();
            let valid = known.find(|(invitation, terms)| {
                admitted.get(&invitation.signer()).is_some_and(|issuer| issuer.admin)
                    && (witness.admin || !terms.admin)
                    && !removals.ends_invite(invitation.signer(), &entry.id)
            });
            if let Some((invitation, terms)) = valid {
                next.entry(application.member).or_insert(Admission {
                    generation,
                    serial: terms.serial,
                    admin: terms.admin,
                    entry: entry.id,
                    invitation: Some(invitation.id),
                    promotion: None,
                });
            }
        }
        next.retain(|member, _| !admitted.contains_key(member));
        if next.is_empty() {
            break;
        }
        waiting.retain(|(_, application)| !next.contains_key(&application.member));
        admitted.extend(next);
    }
    admitted
}

/// Makes admins of the members that admins have promoted, and then of those whom they have.
fn promote(admitted: &mut Admissions, promotions: &[(&VerifiedEntry, MemberId)]) {
    let is_due = |admitted: &Admissions, entry: &VerifiedEntry, member| {
        admitted.get(&entry.signer()).is_some_and(|signer| signer.admin)
            && admitted.get(&member).is_some_and(|promoted| !promoted.admin)
    };
    while let Some((entry, member)) = promotions.iter().find(|it| is_due(admitted, it.0, it.1)) {
        admitted.entry(*member).and_modify(|it| (it.admin, it.promotion) = (true, Some(entry.id)));
    }
}

/// The entries that a member's admission and standing depend on, back to the founding.
pub(super) fn chain<'a>(
    entries: &'a Entries,
    admitted: &Admissions,
    of: MemberId,
) -> Vec<&'a Arc<VerifiedEntry>> {
    let mut seen = BTreeSet::new();
    let mut chain = Vec::new();
    let mut members = vec![of];
    while let Some(member) = members.pop() {
        let Some(admission) = admitted.get(&member) else { continue };
        let ids = [Some(admission.entry), admission.invitation, admission.promotion]
            .into_iter()
            .flatten();
        for entry in ids.filter(|id| seen.insert(*id)).filter_map(|id| entries.get(&id)) {
            chain.push(entry);
            members.push(entry.signer());
        }
    }
    chain
}
