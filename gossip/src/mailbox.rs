//! Letters for members that may be offline. They wait with the recipient's synchro-peers.
//!
//! Each pair of sender and recipient has one slot, whose content only rises: a letter, its receipt,
//! the next letter. Whoever has a letter offers it to the rest of the slot's group. The recipient
//! answers with the receipt, which replaces the letter wherever it goes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::error::within;
use crate::letter::{Content, Letter, MAX_LETTER_BYTES, Mail, Pair, Receipt, Stage};
use crate::saved::{Place, Saved};
use crate::wire::{Note, pack, unpack};
use crate::{CommunityId, Error, Event, Identity, MemberId, Output, Signed};

/// How many members keep a recipient's letters.
pub const SYNCHRO_PEERS: usize = 5;
/// What a member keeps for others, in all and for one sender. A sender always keeps its own.
const MAX_HELD_BYTES: usize = 32 << 20;
const MAX_HELD_BYTES_PER_SENDER: usize = 4 << 20;
/// How often a letter is signed anew to pass one from an earlier life. Twins would never stop.
const MAX_RESIGNS: u8 = 3;

struct Slot {
    content: Content,
    stage: Stage,
    /// Those known to have it.
    informed: BTreeSet<MemberId>,
    /// Those offered it since the last retry.
    offered: BTreeSet<MemberId>,
    /// Above zero only for a letter that this member posted since it started.
    resigns_left: u8,
}

/// One member's letters and those it keeps for others. [`Gossip`](crate::Gossip) drives its own;
/// a simulation can drive one alone.
pub struct Mailbox {
    identity: Identity,
    me: MemberId,
    community: CommunityId,
    synchro_peers: usize,
    members: BTreeSet<MemberId>,
    forgotten: BTreeSet<MemberId>,
    /// The synchro-peers of each recipient, worked out when first needed.
    groups: BTreeMap<MemberId, Vec<MemberId>>,
    slots: BTreeMap<Pair, Slot>,
    delivered: BTreeMap<MemberId, u64>,
    drafts: BTreeMap<MemberId, Vec<Note>>,
    /// Whose content is in whose draft.
    sending: BTreeSet<(MemberId, Pair)>,
    outputs: VecDeque<Output>,
}

impl Mailbox {
    pub fn new(identity: Identity, community: CommunityId, synchro_peers: usize) -> Self {
        Self {
            me: identity.id(),
            identity,
            community,
            synchro_peers,
            members: BTreeSet::new(),
            forgotten: BTreeSet::new(),
            groups: BTreeMap::new(),
            slots: BTreeMap::new(),
            delivered: BTreeMap::new(),
            drafts: BTreeMap::new(),
            sending: BTreeSet::new(),
            outputs: VecDeque::new(),
        }
    }

    /// Says who the members are, this one included. Letters from and to anyone else are dropped.
    pub fn set_members(&mut self, members: impl IntoIterator<Item = MemberId>) {
        self.members = members.into_iter().collect();
        self.groups.clear();
        self.slots.retain(|&(from, to), _| {
            let keep = self.members.contains(&from) && self.members.contains(&to);
            if !keep {
                self.outputs.push_back(Place::Mail { from, to }.delete());
            }
            keep
        });
    }

    /// A forgotten member still gets letters, but is nobody's synchro-peer.
    pub(crate) fn set_forgotten(&mut self, member: MemberId, forgotten: bool) {
        if forgotten {
            self.forgotten.insert(member);
        } else {
            self.forgotten.remove(&member);
        }
        self.groups.clear();
    }

    /// Replaces this member's letter to `to`, and returns its version. That is at least `wall`, so
    /// that a sender that lost its state seldom has to learn where it had got to.
    pub fn post(&mut self, to: MemberId, body: Vec<u8>, wall: u64) -> Result<u64, Error> {
        within("size of a letter", body.len(), MAX_LETTER_BYTES)?;
        if to == self.me {
            return Err(Error::Myself);
        }
        if !self.members.contains(&to) {
            return Err(Error::Stranger);
        }
        let version = wall.max(self.stage((self.me, to)).version.saturating_add(1));
        self.sign(Letter { community: self.community, to, version, body }, MAX_RESIGNS)?;
        Ok(version)
    }

    /// The version of the last letter that `to` is known to have received. After a restart that is
    /// known only while no later letter waits.
    pub fn delivered(&self, to: MemberId) -> Option<u64> {
        self.delivered.get(&to).copied()
    }

    /// Takes a message from another mailbox.
    pub fn handle(&mut self, from: MemberId, message: &[u8]) -> Result<(), Error> {
        unpack(message)?.into_iter().try_for_each(|note| match note {
            Note::Mail(mail) => self.receive(from, mail),
            _ => Ok(()),
        })
    }

    /// Notes that a member came online. It may have lost what it had.
    pub fn appeared(&mut self, member: MemberId) {
        for slot in self.slots.values_mut() {
            slot.offered.remove(&member);
            if !slot.stage.delivered {
                slot.informed.remove(&member);
            }
        }
    }

    /// Lets the next [`Mailbox::offer`] repeat the offers that went unanswered.
    pub fn retry(&mut self) {
        self.slots.values_mut().for_each(|slot| slot.offered.clear());
    }

    /// Offers what waits here to those who are online and may lack it. Call it after any other call.
    pub fn offer(&mut self, online: impl Fn(MemberId) -> bool) {
        for (&(from, to), slot) in &mut self.slots {
            // Others who still have the letter will offer it, and get the receipt in return.
            let group: &[MemberId] = if slot.stage.delivered {
                &[]
            } else {
                self.groups.entry(to).or_insert_with(|| {
                    let present = self.members.difference(&self.forgotten).copied();
                    let mut group: Vec<_> = present.filter(|member| *member != to).collect();
                    group.sort_by_cached_key(|member| member.rank(u64::from_le_bytes(to.key())));
                    group.iter().take(self.synchro_peers).copied().collect()
                })
            };
            let end = if slot.stage.delivered { from } else { to };
            for &member in group.iter().chain([&end]) {
                let has_it = member == self.me || slot.informed.contains(&member);
                if !has_it && online(member) && slot.offered.insert(member) {
                    let offer = Note::Mail(Mail::Offer((from, to), slot.stage));
                    self.drafts.entry(member).or_default().push(offer);
                }
            }
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        if self.outputs.is_empty()
            && let Some((to, notes)) = self.drafts.pop_first()
        {
            self.sending.retain(|(peer, _)| *peer != to);
            self.outputs.extend(pack(&notes).into_iter().map(|bytes| Output::Send { to, bytes }));
        }
        self.outputs.pop_front()
    }

    pub(crate) fn receive(&mut self, peer: MemberId, mail: Mail) -> Result<(), Error> {
        let asks = matches!(mail, Mail::Offer(..));
        let (pair, theirs) = match mail {
            Mail::Offer(pair, stage) | Mail::Status(pair, stage) => (pair, stage),
            Mail::Content(content) => return self.receive_content(peer, content),
        };
        let mine = self.stage(pair);
        if theirs < mine {
            self.send_content(peer, pair);
            return Ok(());
        }
        if asks {
            self.draft(peer, Mail::Status(pair, mine));
        }
        self.inform(pair, peer);
        Ok(())
    }

    /// Once is enough for one message, however many notes in it ask.
    fn send_content(&mut self, peer: MemberId, pair: Pair) {
        if let Some(slot) = self.slots.get(&pair)
            && self.sending.insert((peer, pair))
        {
            self.draft(peer, Mail::Content(slot.content.clone()));
        }
    }

    fn receive_content(&mut self, peer: MemberId, content: Content) -> Result<(), Error> {
        let (pair, stage) = content.place()?;
        let known = self.members.contains(&pair.0) && self.members.contains(&pair.1);
        if known && stage > self.stage(pair) && self.has_room(pair, &content) {
            content.verify(self.community)?;
            self.accept(pair, stage, content)?;
        }
        if self.stage(pair) > stage {
            self.send_content(peer, pair);
        } else {
            // Also the answer to what was refused, which stops the peer from sending it again.
            self.draft(peer, Mail::Status(pair, stage));
            self.inform(pair, peer);
        }
        Ok(())
    }

    fn accept(&mut self, (from, to): Pair, stage: Stage, content: Content) -> Result<(), Error> {
        if let Some(slot) = self.slots.get(&(from, to))
            && let Content::Letter(waiting) = &slot.content
            && slot.resigns_left > 0
            && stage != (Stage { delivered: true, ..slot.stage })
        {
            // This member wrote something higher in a life that it does not remember.
            let letter = Letter { version: stage.version.saturating_add(1), ..waiting.peek()? };
            return self.sign(letter, slot.resigns_left - 1);
        }
        match content {
            Content::Letter(letter) if to == self.me => {
                let Letter { community, version, body, .. } = letter.peek()?;
                self.outputs.push_back(Output::Event(Event::Letter { from, version, body }));
                let receipt = Receipt { community, from, version, letter: stage.letter };
                self.store(Content::Receipt(Signed::sign(&self.identity, &receipt)), 0)
            }
            Content::Receipt(_) if from == self.me => {
                self.outputs
                    .push_back(Output::Event(Event::Delivered { to, version: stage.version }));
                self.store(content, 0)
            }
            _ => self.store(content, 0),
        }
    }

    fn sign(&mut self, letter: Letter, resigns_left: u8) -> Result<(), Error> {
        self.store(Content::Letter(Signed::sign(&self.identity, &letter)), resigns_left)
    }

    fn store(&mut self, content: Content, resigns_left: u8) -> Result<(), Error> {
        let (from, to) = self.insert(content.clone(), false, resigns_left)?;
        let durable = to == self.me || matches!(content, Content::Letter(_));
        let saved = Saved::Mail { content, settled: false };
        self.outputs.push_back(Place::Mail { from, to }.save(&saved, durable));
        Ok(())
    }

    /// Takes back a saved slot, unless it is damaged.
    pub(crate) fn restore(&mut self, content: Content, settled: bool) -> Result<(), Error> {
        content.verify(self.community)?;
        self.insert(content, settled, 0).map(drop)
    }

    fn insert(&mut self, content: Content, settled: bool, resigns_left: u8) -> Result<Pair, Error> {
        let (pair, stage) = content.place()?;
        if pair.0 == self.me && stage.delivered {
            self.delivered.insert(pair.1, stage.version);
        }
        let informed = settled.then_some(pair.0).into_iter().collect();
        let offered = BTreeSet::new();
        self.slots.insert(pair, Slot { content, stage, informed, offered, resigns_left });
        Ok(pair)
    }

    fn inform(&mut self, (from, to): Pair, peer: MemberId) {
        let Some(slot) = self.slots.get_mut(&(from, to)) else { return };
        if slot.informed.insert(peer) && peer == from && slot.stage.delivered {
            let saved = Saved::Mail { content: slot.content.clone(), settled: true };
            self.outputs.push_back(Place::Mail { from, to }.save(&saved, false));
        }
    }

    fn has_room(&self, pair: Pair, content: &Content) -> bool {
        let is_own = |pair: Pair| pair.0 == self.me || pair.1 == self.me;
        let held = || self.slots.iter().filter(|(other, _)| **other != pair && !is_own(**other));
        let all: usize = held().map(|(_, slot)| slot.content.size()).sum();
        let senders = held().filter(|(other, _)| other.0 == pair.0).map(|(_, s)| s.content.size());
        is_own(pair)
            || self.slots.get(&pair).is_some_and(|old| old.content.size() >= content.size())
            || (all + content.size() <= MAX_HELD_BYTES
                && senders.sum::<usize>() + content.size() <= MAX_HELD_BYTES_PER_SENDER)
    }

    fn stage(&self, pair: Pair) -> Stage {
        self.slots.get(&pair).map(|slot| slot.stage).unwrap_or_default()
    }

    fn draft(&mut self, to: MemberId, mail: Mail) {
        self.drafts.entry(to).or_default().push(Note::Mail(mail));
    }
}
