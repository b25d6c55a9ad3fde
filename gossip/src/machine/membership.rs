//! Changes the charter (invites, admissions, removals, settings), and keeps the directory in step
//! with it.

use std::sync::Arc;
use std::time::Duration;

use nines_policy::Settings;

use super::Gossip;
use crate::charter::{Action, Entry, VerifiedEntry};
use crate::saved::{SaveKey, Saved};
use crate::welcome::MAX_CONTACTS;
use crate::wire::Note;
use crate::{Application, Charter, Error, Event, MemberId, Refusal, Signed, Standing, Welcome};

impl Gossip {
    /// Lets whoever knows `seed` join, `uses` times, until `expires` seconds after 1970.
    pub fn invite(
        &mut self,
        now: Duration,
        seed: &[u8; 16],
        uses: u32,
        expires: u64,
        admin: bool,
    ) -> Result<(), Error> {
        self.require_admin()?;
        self.append_entry(now, self.charter.invitation(seed, uses, expires, admin))
    }

    /// Admits an applicant, with this member as its witness. Applying again with the same key
    /// succeeds, and does not use the invite again.
    pub fn admit(
        &mut self,
        now: Duration,
        application: &Application,
        wall: u64,
    ) -> Result<(), Refusal> {
        match self.charter.admit_action(self.me, application, wall)? {
            Some(action) => self.append_entry(now, action).map_err(|_| Refusal::CannotWitness),
            None => Ok(()),
        }
    }

    /// Removes a member for good, and ends its invites.
    pub fn remove(&mut self, now: Duration, member: MemberId) -> Result<(), Error> {
        self.require_admin()?;
        match self.charter.standing(member) {
            _ if member == self.me => Err(Error::Myself),
            _ if !self.charter.was_admitted(member) => Err(Error::Stranger),
            Standing::Removed if self.charter.excess_admission(member).is_none() => Ok(()),
            _ => self.append_entry(now, self.charter.removal(member)),
        }
    }

    /// Removes a member, unless that was done before, and adds it to [`Charter::purged`].
    pub fn purge(&mut self, now: Duration, member: MemberId) -> Result<(), Error> {
        self.remove(now, member)?;
        match self.charter.purged().contains(&member) {
            true => Ok(()),
            false => self.append_entry(now, Action::Purge { member }),
        }
    }

    /// Signs that the admins who were removed are so here, at `wall_millis` after 1970. That keeps
    /// one from returning by removing its remover before members that have not heard yet.
    pub fn confirm_removals(&mut self, now: Duration, wall_millis: u64) {
        if self.charter.standing(self.me).is_member() {
            for confirmation in self.charter.confirmations(self.me, wall_millis) {
                // If the charter is full, seniority decides.
                let _ = self.append_entry(now, confirmation);
            }
        }
    }

    /// Makes a member an admin.
    pub fn promote(&mut self, now: Duration, member: MemberId) -> Result<(), Error> {
        self.require_admin()?;
        match self.charter.standing(member) {
            Standing::Stranger => Err(Error::Stranger),
            Standing::Removed | Standing::Left => Err(Error::Gone),
            Standing::Admin => Ok(()),
            Standing::Member => self.append_entry(now, Action::Promote { member }),
        }
    }

    /// Leaves the community for good. Keep running until the news has spread, which shows in that
    /// the others stop answering.
    pub fn leave(&mut self, now: Duration) -> Result<(), Error> {
        if self.charter.standing(self.me).is_member() {
            self.append_entry(now, Action::Leave)
        } else {
            Ok(())
        }
    }

    pub fn set_settings(&mut self, now: Duration, settings: Settings) -> Result<(), Error> {
        self.require_admin()?;
        settings.validate()?;
        self.append_entry(now, self.charter.new_settings(settings))
    }

    /// Sets [`Charter::grace`].
    pub fn set_grace(&mut self, now: Duration, grace: Duration) -> Result<(), Error> {
        self.require_admin()?;
        self.append_entry(now, self.charter.new_grace(grace))
    }

    /// The [`Welcome`] for a member that has just been admitted, or that recovers.
    pub fn welcome(&self, member: MemberId) -> Vec<u8> {
        let mut others: Vec<_> = self.peers.iter().filter(|(id, _)| **id != member).collect();
        others.sort_by_key(|(_, peer)| (!peer.online, peer.absent_for));
        let ids = std::iter::once(self.me).chain(others.into_iter().map(|(id, _)| *id));
        let contacts = ids.take(MAX_CONTACTS).map(|id| (id, self.addresses(id).to_vec())).collect();
        let name = self.state(member).map(|state| state.record.name.clone());
        Welcome { charter: self.charter.clone(), contacts, name }.encode()
    }

    /// The entries that prove this member's admission to one that has not heard of it.
    pub fn credential(&self) -> Vec<u8> {
        self.charter.credential(self.me)
    }

    /// Succeeds if `from` is a member, by its credential or already. Otherwise nothing is kept.
    pub fn import_credential(
        &mut self,
        now: Duration,
        from: MemberId,
        credential: &[u8],
    ) -> Result<(), Error> {
        if !self.charter.standing(from).is_member() {
            let entries = self.charter.check_credential(from, credential)?;
            self.step(now, |this| this.add_entries(Some(from), entries));
        }
        Ok(())
    }

    /// Checks a proof that this member was removed. If it is valid, [`Event::Removed`] follows; if
    /// not, nothing is kept.
    pub fn import_proof(&mut self, now: Duration, proof: &[u8]) -> Result<(), Error> {
        let entries = self.charter.check(Charter::decode_proof(proof)?)?;
        let mut trial = self.charter.clone();
        trial.add(entries.clone());
        if trial.standing(self.me).is_member() {
            return Err(Error::Signature("proof of removal"));
        }
        self.step(now, |this| this.add_entries(None, entries));
        Ok(())
    }

    fn require_admin(&self) -> Result<(), Error> {
        match self.charter.standing(self.me) {
            Standing::Admin => Ok(()),
            Standing::Removed | Standing::Left => Err(Error::Gone),
            Standing::Member | Standing::Stranger => Err(Error::NotAdmin),
        }
    }

    fn append_entry(&mut self, now: Duration, action: Action) -> Result<(), Error> {
        let entry = self.charter.sign(&self.identity, action);
        let key = entry.key();
        self.step(now, |this| {
            this.add_entries(None, vec![entry]);
            this.send_rumours();
        });
        let full = Error::Limit { what: "size of the charter", limit: crate::MAX_CHARTER_BYTES };
        self.charter.entry(key).map(drop).ok_or(full)
    }

    /// Returns whether any entry was new.
    pub(super) fn on_entries(
        &mut self,
        from: Option<MemberId>,
        entries: Vec<Signed<Entry>>,
    ) -> Result<bool, Error> {
        let new = self.charter.check(entries)?;
        let keys: Vec<_> = new.iter().map(|entry| entry.key()).collect();
        let learned = self.add_entries(from, new);
        // An entry was dropped, probably because it arrived before its signer's admission.
        // Anti-entropy fetches both.
        if let Some(from) =
            from.filter(|_| keys.iter().any(|key| self.charter.entry(*key).is_none()))
        {
            self.anti_entropy_within_limit(from);
        }
        Ok(learned)
    }

    fn add_entries(&mut self, from: Option<MemberId>, entries: Vec<Arc<VerifiedEntry>>) -> bool {
        let added = self.charter.add(entries);
        if added.is_empty() {
            return false;
        }
        for entry in &added {
            self.save_entry(entry);
            self.rumour_entry(entry.key(), from);
        }
        self.follow_charter();
        self.emit(Event::CharterChanged);
        true
    }

    pub(super) fn save_entry(&mut self, entry: &VerifiedEntry) {
        let saved = Saved::Entry(entry.signed.clone());
        self.outputs.push_back(SaveKey::Entry(entry.id).save(&saved, true));
    }

    pub(super) fn follow_charter(&mut self) {
        let charter = self.charter.clone();
        let gone = self.peers.keys().copied().filter(|id| !charter.standing(*id).is_member());
        for id in gone.collect::<Vec<_>>() {
            self.drop_peer(id);
        }
        for id in charter.members().filter(|id| *id != self.me) {
            self.peers.entry(id).or_default();
        }
        self.mailbox.set_members(charter.members());
        if charter.standing(self.me) == Standing::Removed && !self.stopped {
            // Pass the removal on before stopping, in case no other member has it yet.
            self.send_rumours();
            self.stopped = true;
            for id in self.peers.keys().copied().collect::<Vec<_>>() {
                self.set_online(id, false);
            }
            self.emit(Event::Removed);
        }
    }

    fn drop_peer(&mut self, id: MemberId) {
        // Rumours go only to members, so a removed member learns of its removal from its former
        // neighbours.
        if self.presence.neighbours.contains(&id)
            && self.charter.standing(id) == Standing::Removed
            && let Some(proof) = self.charter.removal_of(id)
        {
            self.contacts.insert(id, self.addresses(id).to_vec());
            self.send(id, Note::Entries(proof));
        }
        self.set_online(id, false);
        self.presence.forget(id);
        self.peers.remove(&id);
        self.outputs.push_back(SaveKey::Record(id).delete());
        self.emit(Event::Changed(id));
    }
}
