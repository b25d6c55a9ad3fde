//! The charter: a set of signed entries that only grows, and says who belongs to the community.

mod entry;
mod invites;
mod membership;
mod removals;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use nines_policy::Settings;

pub use entry::Application;
pub(crate) use entry::{Action, Entry, VerifiedEntry};
use entry::{ENDS_INVITES, EntryId, community_of, id_of};
pub use invites::Overrun;
use membership::{Entries, Membership, admissions, chain};
use removals::Removals;

use crate::encoding::{decode_versioned, encode_versioned};
use crate::error::within;
use crate::keys::Key;
use crate::{CommunityId, Error, Identity, MemberId, Signed};

/// The most bytes in all entries together, removals aside: 10,000 members take 6 MB.
pub const MAX_CHARTER_BYTES: usize = 32 << 20;
/// The most bytes in a credential or a proof of removal. A proof holds a removal, which may be
/// long.
pub const MAX_PROOF_BYTES: usize = 512 << 10;
/// A removal lists its member's entries, and this many still fit in one message.
const MAX_ENTRIES_PER_SIGNER: usize = 16_000;
/// Keeps one member from filling the charter.
const MAX_BYTES_PER_SIGNER: usize = 8 << 20;
/// Strangers present credentials, and each entry costs up to three signature checks.
const MAX_PROOF_ENTRIES: usize = 512;
const PROOF_VERSION: u8 = 1;
const DEFAULT_GRACE: Duration = Duration::from_secs(14 * 86_400);

/// Where a key stands with the community.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Not admitted, as far as is known here.
    Stranger,
    Member,
    Admin,
    Removed,
    Left,
}

impl Standing {
    /// True for admins too.
    pub fn is_member(self) -> bool {
        matches!(self, Self::Member | Self::Admin)
    }

    fn is_gone(self) -> bool {
        matches!(self, Self::Removed | Self::Left)
    }
}

/// Who belongs to a community, and its settings. Cloning it copies nothing.
#[derive(Clone, Debug)]
pub struct Charter {
    community: CommunityId,
    entries: Arc<Entries>,
    membership: Arc<Membership>,
}

impl Charter {
    pub fn community(&self) -> CommunityId {
        self.community
    }

    pub fn settings(&self) -> Settings {
        self.membership.settings
    }

    /// How long holders that have room keep withdrawn rows.
    pub fn grace(&self) -> Duration {
        self.membership.grace.map_or(DEFAULT_GRACE, |(_, grace)| grace)
    }

    pub fn standing(&self, member: MemberId) -> Standing {
        match self.membership.admitted.get(&member) {
            _ if self.membership.removals.has(member) => Standing::Removed,
            _ if self.membership.departures.contains_key(&member) => Standing::Left,
            Some(admission) if admission.admin => Standing::Admin,
            Some(_) => Standing::Member,
            None => Standing::Stranger,
        }
    }

    /// The current members in the order of their ids, including those that are away for longer than
    /// `forget-after`.
    pub fn members(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.membership.admitted.keys().copied().filter(|member| self.standing(*member).is_member())
    }

    /// The keys that were admitted and are no members: the removed, those that have left, and those
    /// whose admission a removal has voided.
    pub fn former_members(&self) -> impl Iterator<Item = MemberId> + '_ {
        let Membership { ever_admitted, admitted, .. } = &*self.membership;
        let others = admitted.keys().filter(|it| !ever_admitted.contains_key(it));
        ever_admitted.keys().chain(others).copied().filter(|it| !self.standing(*it).is_member())
    }

    /// Whether a key is a member or a [former](Self::former_members) one.
    pub fn was_admitted(&self, member: MemberId) -> bool {
        self.membership.ever_admitted.contains_key(&member)
            || self.membership.admitted.contains_key(&member)
    }

    /// The removed members whose contracts an admin has ended.
    pub fn purged(&self) -> &BTreeSet<MemberId> {
        &self.membership.purged
    }

    /// The entries that prove to a member that it was removed or has left. `None` if neither is so.
    pub fn proof_of_removal(&self, member: MemberId) -> Option<Vec<u8>> {
        self.removal_of(member).map(|entries| encode_versioned(PROOF_VERSION, &entries))
    }

    pub(crate) fn removal_of(&self, member: MemberId) -> Option<Vec<Signed<Entry>>> {
        let removal = self.membership.removals.of(member).first();
        let last =
            removal.or_else(|| self.entries.get(self.membership.departures.get(&member)?))?;
        let basis = chain(&self.entries, &self.membership.ever_admitted, last.signer());
        Some(basis.into_iter().chain([last]).map(|entry| entry.signed.clone()).collect())
    }

    pub(crate) fn credential(&self, member: MemberId) -> Vec<u8> {
        let basis = chain(&self.entries, &self.membership.admitted, member);
        encode_versioned(PROOF_VERSION, &basis.iter().map(|e| &e.signed).collect::<Vec<_>>())
    }

    pub(crate) fn decode_proof(bytes: &[u8]) -> Result<Vec<Signed<Entry>>, Error> {
        within("size of a proof", bytes.len(), MAX_PROOF_BYTES)?;
        let entries: Vec<_> = decode_versioned("proof", PROOF_VERSION, bytes)?;
        within("number of entries in a proof", entries.len(), MAX_PROOF_ENTRIES)?;
        Ok(entries)
    }

    /// Checks a stranger's credential. If that makes it a member, gives the entries that its
    /// admission depends on.
    pub(crate) fn check_credential(
        &self,
        of: MemberId,
        bytes: &[u8],
    ) -> Result<Vec<Arc<VerifiedEntry>>, Error> {
        if self.standing(of).is_gone() {
            return Err(Error::Gone);
        }
        let mut offered = self.check(Self::decode_proof(bytes)?)?;
        // A stranger cannot be trusted to say that a former member signed an entry before it went.
        // Such entries are taken only from members.
        offered.retain(|entry| !self.standing(entry.signer()).is_gone());
        let mut trial = self.clone();
        trial.add(offered);
        if !trial.standing(of).is_member() {
            return Err(Error::Stranger);
        }
        Ok(chain(&trial.entries, &trial.membership.admitted, of).into_iter().cloned().collect())
    }

    pub(crate) fn empty(community: CommunityId) -> Self {
        Self { community, entries: Arc::default(), membership: Arc::default() }
    }

    pub(crate) fn found(founder: &Identity, nonce: [u8; 16]) -> Self {
        let mut charter = Self::empty(community_of(founder.id(), &nonce));
        charter.add(vec![charter.sign(founder, Action::Found { nonce })]);
        charter
    }

    pub(crate) fn sign(&self, identity: &Identity, action: Action) -> Arc<VerifiedEntry> {
        Arc::new(VerifiedEntry::sign(identity, self.community, action))
    }

    /// Checks the signatures of the entries that are new.
    pub(crate) fn check(
        &self,
        entries: Vec<Signed<Entry>>,
    ) -> Result<Vec<Arc<VerifiedEntry>>, Error> {
        let new = entries.into_iter().filter(|signed| !self.entries.contains_key(&id_of(signed)));
        new.map(|signed| VerifiedEntry::new(self.community, signed).map(Arc::new)).collect()
    }

    /// Adds the entries whose signers were ever admitted, within the limits. Returns those added.
    pub(crate) fn add(&mut self, mut new: Vec<Arc<VerifiedEntry>>) -> Vec<Arc<VerifiedEntry>> {
        new.retain(|entry| !self.entries.contains_key(&entry.id));
        if new.is_empty() {
            return new;
        }
        let ever_admitted = admissions(self.entries.values().chain(&new), &Removals::default());
        let mut spent: BTreeMap<MemberId, (usize, usize)> = BTreeMap::new();
        let mut total = 0;
        let mut charge = |entry: &VerifiedEntry| {
            let (count, bytes) = spent.entry(entry.signer()).or_default();
            (*count, *bytes, total) = (*count + 1, *bytes + entry.size(), total + entry.size());
            // A full charter must not keep an admin from removing whoever filled it.
            let removal = matches!(entry.action, Some(Action::Remove { .. }))
                && ever_admitted.get(&entry.signer()).is_some_and(|admission| admission.admin);
            *count <= MAX_ENTRIES_PER_SIGNER
                && *bytes <= MAX_BYTES_PER_SIGNER
                && (total <= MAX_CHARTER_BYTES || removal)
        };
        for entry in self.entries.values() {
            charge(entry);
        }
        let entries = Arc::make_mut(&mut self.entries);
        new.retain(|entry| {
            ever_admitted.contains_key(&entry.signer())
                && charge(entry)
                && entries.insert(entry.id, entry.clone()).is_none()
        });
        self.membership = Arc::new(Membership::read(entries));
        new
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Arc<VerifiedEntry>> {
        self.entries.values()
    }

    pub(crate) fn entry(&self, key: Key) -> Option<&Arc<VerifiedEntry>> {
        let first: EntryId = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
        self.entries.range(first..).next().map(|(_, entry)| entry).filter(|e| e.key() == key)
    }

    /// Sorts entries so that each comes after those that admit its signer.
    pub(crate) fn sort_by_cause(&self, entries: &mut [Arc<VerifiedEntry>]) {
        entries.sort_by_key(|entry| {
            let generation = self
                .membership
                .ever_admitted
                .get(&entry.signer())
                .map(|admission| admission.generation);
            (generation, !matches!(entry.action, Some(Action::Found { .. })), entry.id)
        });
    }

    pub(crate) fn removal(&self, member: MemberId) -> Action {
        let (mut kept, mut invites) = (BTreeSet::new(), BTreeMap::new());
        for entry in self.entries().filter(|entry| entry.signer() == member) {
            kept.insert(entry.id);
            if let Some(Action::Invite(terms)) = entry.action {
                invites.insert(terms.key, entry.id);
            }
        }
        let uses =
            Vec::from_iter(self.applications().filter(|it| invites.contains_key(&it.1.invite)));
        if !invites.is_empty() && kept.len() + uses.len() < MAX_ENTRIES_PER_SIGNER {
            kept.extend(uses.iter().map(|(id, _)| *id).chain([ENDS_INVITES]));
        }
        // Release 1 knows no other way for an invite to end than that it is void.
        uses.iter().for_each(|(_, application)| _ = invites.remove(&application.invite));
        invites.values().for_each(|unused| _ = kept.remove(unused));
        kept.extend(self.excess_admission(member));
        Action::Remove { member, kept }
    }

    /// The confirmations that `member` has yet to sign: one for each admin that was removed, unless it
    /// has confirmed a removal of the remover.
    pub(crate) fn confirmations(&self, member: MemberId, time: u64) -> Vec<Action> {
        let Membership { ever_admitted, removals, confirmed, .. } = &*self.membership;
        let own = confirmed.range((member, [0; 16])..=(member, [u8::MAX; 16]));
        let opposed =
            BTreeSet::from_iter(own.filter_map(|(_, id)| match self.entries.get(id)?.action {
                Some(Action::Remove { member, .. }) => Some(member),
                _ => None,
            }));
        let was_admin = |it: &MemberId| ever_admitted.get(it).is_some_and(|it| it.admin);
        let due = removals.members().filter(|it| was_admin(it) && !opposed.contains(it));
        due.flat_map(|it| removals.of(it))
            .filter(|it| it.signer() != member && !opposed.contains(&it.signer()))
            .map(|it| Action::Confirm { removal: it.id, time })
            .collect()
    }

    pub(crate) fn new_settings(&self, settings: Settings) -> Action {
        Action::Set { counter: self.membership.settings_counter.saturating_add(1), settings }
    }

    pub(crate) fn new_grace(&self, grace: Duration) -> Action {
        let counter = self.membership.grace.map_or(0, |(counter, _)| counter.saturating_add(1));
        Action::SetGrace { counter, grace }
    }
}
