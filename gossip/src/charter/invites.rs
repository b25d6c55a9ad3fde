//! What the charter says of invites: who may still use one, and who has.

use std::collections::{BTreeMap, BTreeSet};

use super::entry::{Action, Application, EntryId, Invitation};
use super::{Charter, Standing};
use crate::{Identity, MemberId, Refusal};

/// An invite that has admitted more keys than it allows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Overrun {
    /// How many it allows.
    pub uses: u32,
    /// Each key that it has admitted, and the member that let it in.
    pub admitted: Vec<(MemberId, MemberId)>,
}

impl Charter {
    pub(crate) fn invitation(
        &self,
        seed: &[u8; 16],
        uses: u32,
        expires: u64,
        admin: bool,
    ) -> Action {
        let (key, serial) = (Identity::of_invite(seed).id(), self.entries.len() as u32);
        Action::Invite(Invitation { key, uses, expires, admin, serial })
    }

    /// The action that `witness` signs to admit the applicant, or `None` if the applicant is a
    /// member already.
    pub(crate) fn admit_action(
        &self,
        witness: MemberId,
        application: &Application,
        wall: u64,
    ) -> Result<Option<Action>, Refusal> {
        if !application.is_signed_for(self.community) {
            return Err(Refusal::Forged);
        }
        match self.standing(application.member) {
            Standing::Member | Standing::Admin => return Ok(None),
            Standing::Removed | Standing::Left => return Err(Refusal::Removed),
            Standing::Stranger => {}
        }
        let invite = self.entries().find_map(|entry| match entry.action {
            Some(Action::Invite(terms)) if terms.key == application.invite => {
                let has_ended = self.membership.removals.has(entry.signer());
                (has_ended || self.membership.by_admin(entry)).then_some((terms, has_ended))
            }
            _ => None,
        });
        let (terms, has_ended) = invite.ok_or(Refusal::Unknown)?;
        let applicants = self.applications().filter(|(_, other)| other.invite == terms.key);
        let mut users = BTreeSet::from_iter(applicants.map(|(_, other)| other.member));
        users.retain(|member| self.membership.admitted.contains_key(member));
        match self.standing(witness) {
            _ if users.len() >= terms.uses as usize => Err(Refusal::Spent),
            _ if has_ended || wall >= terms.expires => Err(Refusal::Expired),
            Standing::Member if terms.admin => Err(Refusal::NeedsAdmin),
            Standing::Member | Standing::Admin => Ok(Some(Action::Admit(application.clone()))),
            _ => Err(Refusal::CannotWitness),
        }
    }

    /// The application in each admission, after that entry's id.
    pub(super) fn applications(&self) -> impl Iterator<Item = (EntryId, &Application)> {
        self.entries().filter_map(|entry| match &entry.action {
            Some(Action::Admit(application)) => Some((entry.id, application)),
            _ => None,
        })
    }

    /// The invites that were used too often. A key that is removed meanwhile no longer counts.
    pub fn overruns(&self) -> Vec<Overrun> {
        let mut users = BTreeMap::<_, Vec<_>>::new();
        for (&member, admission) in &self.membership.admitted {
            let removals = self.membership.removals.of(member);
            if let Some(invitation) = admission.invitation
                && !removals.iter().any(|removal| removal.keeps(&admission.entry))
            {
                let witness = self.entries[&admission.entry].signer();
                users.entry(invitation).or_default().push((member, witness));
            }
        }
        let overrun = |(invitation, admitted): (EntryId, Vec<_>)| {
            let Some(Action::Invite(Invitation { uses, .. })) = self.entries[&invitation].action
            else {
                return None;
            };
            (admitted.len() > uses as usize).then_some(Overrun { uses, admitted })
        };
        users.into_iter().filter_map(overrun).collect()
    }

    /// The admission of a member, if that was by an invite that has been used too often.
    pub(crate) fn excess_admission(&self, member: MemberId) -> Option<EntryId> {
        let overruns = self.overruns().into_iter();
        overruns.flat_map(|it| it.admitted).find(|&(it, _)| it == member)?;
        self.membership.admitted.get(&member).map(|admission| admission.entry)
    }
}
