//! The charter: a set of signed entries that only grows, and says who belongs to the community.

mod entry;
mod roll;

use std::collections::BTreeMap;
use std::sync::Arc;

use nines_policy::Settings;

pub use entry::Application;
pub(crate) use entry::{Act, Checked, Entry};
use entry::{EntryId, Invitation, community_of, id_of};
use roll::{Entries, Roll, chain, seat};

use crate::encoding::{decode_versioned, encode_versioned};
use crate::error::within;
use crate::keys::Key;
use crate::{CommunityId, Error, Identity, MemberId, Refusal, Signed};

/// The size of all entries together, removals aside: 10,000 members take 6 MB.
pub const MAX_CHARTER_BYTES: usize = 32 << 20;
/// The size of a credential or a proof of removal. The second holds a removal, which may be long.
pub const MAX_PROOF_BYTES: usize = 512 << 10;
/// A removal lists its member's entries, and this many still fit in one message.
const MAX_ENTRIES_PER_SIGNER: usize = 16_000;
/// Keeps one member from filling the charter.
const MAX_BYTES_PER_SIGNER: usize = 8 << 20;
/// Strangers present credentials, and each entry costs up to three signature checks.
const MAX_PROOF_ENTRIES: usize = 512;
const PROOF_VERSION: u8 = 1;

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
    roll: Arc<Roll>,
}

impl Charter {
    pub fn community(&self) -> CommunityId {
        self.community
    }

    pub fn settings(&self) -> Settings {
        self.roll.settings
    }

    pub fn standing(&self, member: MemberId) -> Standing {
        match self.roll.seats.get(&member) {
            _ if self.roll.removals.contains_key(&member) => Standing::Removed,
            _ if self.roll.departures.contains_key(&member) => Standing::Left,
            Some(seat) if seat.admin => Standing::Admin,
            Some(_) => Standing::Member,
            None => Standing::Stranger,
        }
    }

    /// The present members in the order of their ids, those that the directory forgot included.
    pub fn members(&self) -> impl Iterator<Item = MemberId> + '_ {
        self.roll.seats.keys().copied().filter(|member| self.standing(*member).is_member())
    }

    /// The entries that show a member that it was removed or has left, if it is so.
    pub fn proof_of_removal(&self, member: MemberId) -> Option<Vec<u8>> {
        self.removal_of(member).map(|entries| encode_versioned(PROOF_VERSION, &entries))
    }

    pub(crate) fn removal_of(&self, member: MemberId) -> Option<Vec<Signed<Entry>>> {
        let removal = self.roll.removals.get(&member).and_then(|removals| removals.first());
        let last = removal.or_else(|| self.entries.get(self.roll.departures.get(&member)?))?;
        let basis = chain(&self.entries, &self.roll.ever, last.signer());
        Some(basis.into_iter().chain([last]).map(|entry| entry.signed.clone()).collect())
    }

    pub(crate) fn credential(&self, member: MemberId) -> Vec<u8> {
        let basis = chain(&self.entries, &self.roll.seats, member);
        encode_versioned(PROOF_VERSION, &basis.iter().map(|e| &e.signed).collect::<Vec<_>>())
    }

    pub(crate) fn decode_proof(bytes: &[u8]) -> Result<Vec<Signed<Entry>>, Error> {
        within("size of a proof", bytes.len(), MAX_PROOF_BYTES)?;
        let entries: Vec<_> = decode_versioned("proof", PROOF_VERSION, bytes)?;
        within("number of entries in a proof", entries.len(), MAX_PROOF_ENTRIES)?;
        Ok(entries)
    }

    /// The new entries of a stranger's credential that its seat rests on, if it is a member by them.
    pub(crate) fn check_credential(
        &self,
        of: MemberId,
        bytes: &[u8],
    ) -> Result<Vec<Arc<Checked>>, Error> {
        if self.standing(of).is_gone() {
            return Err(Error::Gone);
        }
        let mut offered = self.check(Self::decode_proof(bytes)?)?;
        // What a member signed before it went will come from other members, who can vouch for when.
        offered.retain(|entry| !self.standing(entry.signer()).is_gone());
        let mut trial = self.clone();
        trial.add(offered);
        if !trial.standing(of).is_member() {
            return Err(Error::Stranger);
        }
        Ok(chain(&trial.entries, &trial.roll.seats, of).into_iter().cloned().collect())
    }

    pub(crate) fn empty(community: CommunityId) -> Self {
        Self { community, entries: Arc::default(), roll: Arc::default() }
    }

    pub(crate) fn found(founder: &Identity, nonce: [u8; 16]) -> Self {
        let mut charter = Self::empty(community_of(founder.id(), &nonce));
        charter.add(vec![charter.sign(founder, Act::Found { nonce })]);
        charter
    }

    pub(crate) fn sign(&self, identity: &Identity, act: Act) -> Arc<Checked> {
        Arc::new(Checked::sign(identity, self.community, act))
    }

    /// Checks the signatures of the entries that are new.
    pub(crate) fn check(&self, entries: Vec<Signed<Entry>>) -> Result<Vec<Arc<Checked>>, Error> {
        let new = entries.into_iter().filter(|signed| !self.entries.contains_key(&id_of(signed)));
        new.map(|signed| Checked::new(self.community, signed).map(Arc::new)).collect()
    }

    /// Adds the entries whose signers were ever admitted, within the limits. Returns those added.
    pub(crate) fn add(&mut self, mut new: Vec<Arc<Checked>>) -> Vec<Arc<Checked>> {
        new.retain(|entry| !self.entries.contains_key(&entry.id));
        if new.is_empty() {
            return new;
        }
        let ever = seat(self.entries.values().chain(&new));
        let mut spent: BTreeMap<MemberId, (usize, usize)> = BTreeMap::new();
        let mut total = 0;
        let mut charge = |entry: &Checked| {
            let (count, bytes) = spent.entry(entry.signer()).or_default();
            (*count, *bytes, total) = (*count + 1, *bytes + entry.size(), total + entry.size());
            // A full charter must not keep an admin from removing whoever filled it.
            let removal = matches!(entry.act, Some(Act::Remove { .. }))
                && ever.get(&entry.signer()).is_some_and(|seat| seat.admin);
            *count <= MAX_ENTRIES_PER_SIGNER
                && *bytes <= MAX_BYTES_PER_SIGNER
                && (total <= MAX_CHARTER_BYTES || removal)
        };
        for entry in self.entries.values() {
            charge(entry);
        }
        let entries = Arc::make_mut(&mut self.entries);
        new.retain(|entry| {
            ever.contains_key(&entry.signer())
                && charge(entry)
                && entries.insert(entry.id, entry.clone()).is_none()
        });
        self.roll = Arc::new(Roll::read(entries));
        new
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Arc<Checked>> {
        self.entries.values()
    }

    pub(crate) fn entry(&self, key: Key) -> Option<&Arc<Checked>> {
        let first: EntryId = std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
        self.entries.range(first..).next().map(|(_, entry)| entry).filter(|e| e.key() == key)
    }

    /// Sorts entries so that each comes after those that admit its signer.
    pub(crate) fn sort_by_cause(&self, entries: &mut [Arc<Checked>]) {
        entries.sort_by_key(|entry| {
            let generation = self.roll.ever.get(&entry.signer()).map(|seat| seat.generation);
            (generation, !matches!(entry.act, Some(Act::Found { .. })), entry.id)
        });
    }

    pub(crate) fn invitation(&self, seed: &[u8; 16], uses: u32, expires: u64, admin: bool) -> Act {
        let (key, serial) = (Identity::of_invite(seed).id(), self.entries.len() as u32);
        Act::Invite(Invitation { key, uses, expires, admin, serial })
    }

    pub(crate) fn removal(&self, member: MemberId) -> Act {
        let signed = self.entries().filter(|entry| entry.signer() == member);
        Act::Remove { member, stands: signed.map(|entry| entry.id).collect() }
    }

    pub(crate) fn new_settings(&self, settings: Settings) -> Act {
        Act::Set { counter: self.roll.settings_counter.saturating_add(1), settings }
    }

    /// What `witness` signs to admit the applicant, or `None` if it is a member already.
    pub(crate) fn admission(
        &self,
        witness: MemberId,
        application: &Application,
        wall: u64,
    ) -> Result<Option<Act>, Refusal> {
        if !application.is_signed_for(self.community) {
            return Err(Refusal::Forged);
        }
        match self.standing(application.member) {
            Standing::Member | Standing::Admin => return Ok(None),
            Standing::Removed | Standing::Left => return Err(Refusal::Removed),
            Standing::Stranger => {}
        }
        let terms = self.entries().find_map(|entry| match entry.act {
            Some(Act::Invite(terms)) if terms.key == application.invite => {
                self.roll.by_admin(entry).then_some(terms)
            }
            _ => None,
        });
        let terms = terms.ok_or(Refusal::Unknown)?;
        let admitted = self.entries().filter_map(|entry| match &entry.act {
            Some(Act::Admit(other)) if other.invite == terms.key => Some(other.member),
            _ => None,
        });
        let users: std::collections::BTreeSet<_> =
            admitted.filter(|member| self.roll.seats.contains_key(member)).collect();
        match self.standing(witness) {
            _ if users.len() >= terms.uses as usize => Err(Refusal::Spent),
            _ if wall >= terms.expires => Err(Refusal::Expired),
            Standing::Member if terms.admin => Err(Refusal::NeedsAdmin),
            Standing::Member | Standing::Admin => Ok(Some(Act::Admit(application.clone()))),
            _ => Err(Refusal::CannotWitness),
        }
    }
}
