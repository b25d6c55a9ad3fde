//! What a set of charter entries means. The order in which they arrived plays no part.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use nines_policy::Settings;

use super::entry::{Act, Checked, EntryId, Invitation};
use crate::MemberId;

pub(super) type Entries = BTreeMap<EntryId, Arc<Checked>>;

/// How one member came in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seat {
    /// One more than that of its inviter and of its witness, so nobody can make someone its senior.
    pub(super) generation: u32,
    serial: u32,
    pub(super) admin: bool,
    admission: EntryId,
    invitation: Option<EntryId>,
}

pub(super) type Seats = BTreeMap<MemberId, Seat>;

#[derive(Clone, Debug, Default)]
pub(super) struct Roll {
    /// Everyone who was ever admitted, by void entries too. Their entries are kept.
    pub(super) ever: Seats,
    /// Those admitted by entries that stand, including those who are gone.
    pub(super) seats: Seats,
    /// The removals that count, by whom they remove.
    pub(super) removals: BTreeMap<MemberId, Vec<Arc<Checked>>>,
    pub(super) departures: BTreeMap<MemberId, EntryId>,
    pub(super) settings: Settings,
    pub(super) settings_counter: u64,
}

impl Roll {
    pub(super) fn read(entries: &Entries) -> Self {
        let ever = seat(entries.values());
        let removals = resolve_removals(entries, &ever);
        let mut roll = Self { ever, removals, ..Self::default() };
        roll.seats = seat(entries.values().filter(|entry| roll.stands(entry)));
        for entry in entries.values() {
            match &entry.act {
                Some(Act::Leave) => {
                    roll.departures.insert(entry.signer(), entry.id);
                }
                Some(Act::Set { counter, settings })
                    if *counter >= roll.settings_counter
                        && roll.by_admin(entry)
                        && settings.validate().is_ok() =>
                {
                    (roll.settings_counter, roll.settings) = (*counter, *settings);
                }
                _ => {}
            }
        }
        roll
    }

    fn stands(&self, entry: &Checked) -> bool {
        !voided(&self.removals, entry)
    }

    /// Whether an entry stands and is an admin's.
    pub(super) fn by_admin(&self, entry: &Checked) -> bool {
        self.stands(entry) && self.seats.get(&entry.signer()).is_some_and(|seat| seat.admin)
    }
}

/// Seats the founder, then one generation after another.
pub(super) fn seat<'a>(entries: impl Iterator<Item = &'a Arc<Checked>>) -> Seats {
    let mut seats = Seats::new();
    let mut invitations: BTreeMap<MemberId, Vec<(&Checked, &Invitation)>> = BTreeMap::new();
    let mut waiting = Vec::new();
    for entry in entries {
        match &entry.act {
            Some(Act::Found { .. }) => {
                let admission = entry.id;
                let seat =
                    Seat { generation: 0, serial: 0, admin: true, admission, invitation: None };
                seats.entry(entry.signer()).or_insert(seat);
            }
            Some(Act::Invite(terms)) => {
                invitations.entry(terms.key).or_default().push((entry, terms))
            }
            Some(Act::Admit(application)) => waiting.push((entry, application)),
            _ => {}
        }
    }
    for generation in 1.. {
        let mut next = Seats::new();
        for (entry, application) in &waiting {
            let Some(witness) = seats.get(&entry.signer()) else { continue };
            let mut known = invitations.get(&application.invite).into_iter().flatten();
            let valid = known.find(|(invitation, terms)| {
                seats.get(&invitation.signer()).is_some_and(|issuer| issuer.admin)
                    && (witness.admin || !terms.admin)
            });
            if let Some((invitation, terms)) = valid {
                next.entry(application.member).or_insert(Seat {
                    generation,
                    serial: terms.serial,
                    admin: terms.admin,
                    admission: entry.id,
                    invitation: Some(invitation.id),
                });
            }
        }
        next.retain(|member, _| !seats.contains_key(member));
        if next.is_empty() {
            break;
        }
        waiting.retain(|(_, application)| !next.contains_key(&application.member));
        seats.extend(next);
    }
    seats
}

/// The entries that a member's seat rests on, back to the founding.
pub(super) fn chain<'a>(
    entries: &'a Entries,
    seats: &Seats,
    of: MemberId,
) -> Vec<&'a Arc<Checked>> {
    let mut seen = BTreeSet::new();
    let mut chain = Vec::new();
    let mut members = vec![of];
    while let Some(member) = members.pop() {
        let Some(seat) = seats.get(&member) else { continue };
        let ids = [Some(seat.admission), seat.invitation].into_iter().flatten();
        for entry in ids.filter(|id| seen.insert(*id)).filter_map(|id| entries.get(&id)) {
            chain.push(entry);
            members.push(entry.signer());
        }
    }
    chain
}

type Removals = BTreeMap<MemberId, Vec<Arc<Checked>>>;

/// Decides which removals count. One that no undecided removal would void counts. When each is
/// threatened by another, as when two admins remove each other, the most senior admin's counts.
fn resolve_removals(entries: &Entries, ever: &Seats) -> Removals {
    let mut open = Vec::new();
    for entry in entries.values() {
        if let Some(Act::Remove { member, .. }) = &entry.act
            && let Some(seat) = ever.get(&entry.signer()).filter(|seat| seat.admin)
            && *member != entry.signer()
        {
            let mut basis = chain(entries, ever, entry.signer());
            basis.push(entry);
            let seniority = (seat.generation, seat.serial, entry.signer());
            open.push(Candidate { seniority, member: *member, entry, basis });
        }
    }
    open.sort_by_key(|candidate| candidate.seniority);
    let mut decided = Removals::new();
    while !open.is_empty() {
        let mut threats = Removals::new();
        open.iter().for_each(|candidate| candidate.add_to(&mut threats));
        let (mut safe, mut rest): (Vec<_>, Vec<_>) =
            open.into_iter().partition(|candidate| !candidate.falls_to(&threats));
        if safe.is_empty() {
            safe.push(rest.remove(0));
        }
        safe.iter().for_each(|candidate| candidate.add_to(&mut decided));
        rest.retain(|candidate| !candidate.falls_to(&decided));
        open = rest;
    }
    decided
}

struct Candidate<'a> {
    seniority: (u32, u32, MemberId),
    member: MemberId,
    entry: &'a Arc<Checked>,
    /// The removal itself, and what makes its signer an admin.
    basis: Vec<&'a Arc<Checked>>,
}

impl Candidate<'_> {
    fn add_to(&self, removals: &mut Removals) {
        removals.entry(self.member).or_default().push(self.entry.clone());
    }

    fn falls_to(&self, removals: &Removals) -> bool {
        self.basis.iter().any(|entry| voided(removals, entry))
    }
}

fn voided(removals: &Removals, entry: &Checked) -> bool {
    removals.get(&entry.signer()).into_iter().flatten().any(|removal| {
        matches!(&removal.act, Some(Act::Remove { stands, .. }) if !stands.contains(&entry.id))
    })
}
