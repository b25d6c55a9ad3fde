//! Letters for members that may be offline. They wait with the recipient's synchro-peers.
//!
//! Each pair of sender and recipient has one slot, whose content only moves forward: a letter, its
//! receipt, the next letter. Whoever has a letter offers it to the recipient and its synchro-peers.
//! The recipient answers with the receipt, which replaces the letter wherever it goes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::error::within;
use crate::letter::{Content, Letter, MAX_LETTER_BYTES, Mail, Pair, Receipt, Stage};
use crate::saved::{SaveKey, Saved};
use crate::wire::{Note, pack, unpack};
use crate::{CommunityId, Error, Event, Identity, MemberId, Output, Signed};

/// How many members keep a recipient's letters.
pub const SYNCHRO_PEERS: usize = 5;
/// The bytes of letters that a member keeps for others, in all and for one sender. A sender always
/// keeps its own.
const MAX_HELD_BYTES: usize = 32 << 20;
const MAX_HELD_BYTES_PER_SENDER: usize = 4 << 20;
/// How often a letter is signed again with a higher version, to supersede one that this member sent
/// before its home was restored. Without a limit, two nodes with one key would outbid each other
/// for ever.
const MAX_REISSUES: u8 = 3;

struct Slot {
    content: Content,
    stage: Stage,
    /// The members that are known to have this content.
    informed: BTreeSet<MemberId>,
    /// The members that were offered this content since the last retry.
    offered: BTreeSet<MemberId>,
    /// Above zero only for a letter that this member posted since it started.
    reissues_left: u8,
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
    outbox: BTreeMap<MemberId, Vec<Note>>,
    /// The slots whose content is already in the outbox, and for whom.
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
            outbox: BTreeMap::new(),
            sending: BTreeSet::new(),
            outputs: VecDeque::new(),
        }
    }

    /// Sets the community's members, this one included. Letters from and to anyone else are
    /// dropped.
    pub fn set_members(&mut self, members: impl IntoIterator<Item = MemberId>) {
        self.members = members.into_iter().collect();
        self.groups.clear();
        self.forgotten.retain(|member| self.members.contains(member));
        self.slots.retain(|&(from, to), slot| {
            slot.informed.retain(|member| self.members.contains(member));
            let keep = self.members.contains(&from) && self.members.contains(&to);
            if !keep {
                self.outputs.push_back(SaveKey::Mail { from, to }.delete());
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

    /// Replaces this member's letter to `to`, and returns its version. The version is at least
    /// `wall`, so a sender that lost its state usually still exceeds the versions that it used
    /// before.
    pub fn post(&mut self, to: MemberId, body: Vec<u8>, wall: u64) -> Result<u64, Error> {
        within("size of a letter", body.len(), MAX_LETTER_BYTES)?;
        if to == self.me {
            return Err(Error::Myself);
        }
        if !self.members.contains(&to) {
            return Err(Error::Stranger);
        }
        let version = wall.max(self.stage((self.me, to)).version.saturating_add(1));
        self.sign(Letter { community: self.community, to, version, body }, MAX_REISSUES)?;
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

    /// Notes that a member came online. It may have lost its letters, so they are offered again.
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

    /// Offers the stored letters and receipts to the online members that may lack them. Call it
    /// after any other call.
    pub fn offer(&mut self, online: impl Fn(MemberId) -> bool) {
        for (&(from, to), slot) in &mut self.slots {
            // A receipt goes to the sender alone. A synchro-peer that still has the letter will
            // offer that, and get the receipt in return.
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
                    self.outbox.entry(member).or_default().push(offer);
                }
            }
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        if self.outputs.is_empty()
            && let Some((to, notes)) = self.outbox.pop_first()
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
            self.enqueue(peer, Mail::Status(pair, mine));
        }
        self.inform(pair, peer);
        Ok(())
    }

    /// Queues a slot's content for `peer`: only once, however many notes in a message ask for it.
    fn send_content(&mut self, peer: MemberId, pair: Pair) {
        if let Some(slot) = self.slots.get(&pair)
            && self.sending.insert((peer, pair))
        {
            self.enqueue(peer, Mail::Content(slot.content.clone()));
        }
    }

    fn receive_content(&mut self, peer: MemberId, content: Content) -> Result<(), Error> {
        let (pair, stage) = content.pair_and_stage()?;
        let known = self.members.contains(&pair.0) && self.members.contains(&pair.1);
        if known && stage > self.stage(pair) && self.has_room(pair, &content) {
            content.verify(self.community)?;
            self.accept(pair, stage, content)?;
        }
        if self.stage(pair) > stage {
            self.send_content(peer, pair);
        } else {
            // Refused content is acknowledged too, so that the peer stops sending it.
            self.enqueue(peer, Mail::Status(pair, stage));
            self.inform(pair, peer);
        }
        Ok(())
    }

    fn accept(&mut self, (from, to): Pair, stage: Stage, content: Content) -> Result<(), Error> {
        if let Some(slot) = self.slots.get(&(from, to))
            && let Content::Letter(waiting) = &slot.content
            && slot.reissues_left > 0
            && stage != (Stage { delivered: true, ..slot.stage })
        {
            // This member sent a higher version before its home was restored. Its waiting letter
            // needs a higher one still, or it would never be delivered.
            let letter = Letter { version: stage.version.saturating_add(1), ..waiting.peek()? };
            return self.sign(letter, slot.reissues_left - 1);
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

    fn sign(&mut self, letter: Letter, reissues_left: u8) -> Result<(), Error> {
        self.store(Content::Letter(Signed::sign(&self.identity, &letter)), reissues_left)
    }

    fn store(&mut self, content: Content, reissues_left: u8) -> Result<(), Error> {
        let (from, to) = self.insert(content.clone(), false, reissues_left)?;
        let durable = to == self.me || matches!(content, Content::Letter(_));
        let saved = Saved::Mail { content, acknowledged: false };
        self.outputs.push_back(SaveKey::Mail { from, to }.save(&saved, durable));
        Ok(())
    }

    /// Loads a saved slot, unless it is damaged.
    pub(crate) fn restore(&mut self, content: Content, acknowledged: bool) -> Result<(), Error> {
        content.verify(self.community)?;
        self.insert(content, acknowledged, 0).map(drop)
    }

    fn insert(
        &mut self,
        content: Content,
        acknowledged: bool,
        reissues_left: u8,
    ) -> Result<Pair, Error> {
        let (pair, stage) = content.pair_and_stage()?;
        if pair.0 == self.me && stage.delivered {
            self.delivered.insert(pair.1, stage.version);
        }
        let informed = acknowledged.then_some(pair.0).into_iter().collect();
        let offered = BTreeSet::new();
        self.slots.insert(pair, Slot { content, stage, informed, offered, reissues_left });
        Ok(pair)
    }

    fn inform(&mut self, (from, to): Pair, peer: MemberId) {
        let Some(slot) = self.slots.get_mut(&(from, to)) else { return };
        if slot.informed.insert(peer) && peer == from && slot.stage.delivered {
            let saved = Saved::Mail { content: slot.content.clone(), acknowledged: true };
            self.outputs.push_back(SaveKey::Mail { from, to }.save(&saved, false));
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

    fn enqueue(&mut self, to: MemberId, mail: Mail) {
        self.outbox.entry(to).or_default().push(Note::Mail(mail));
    }
}
