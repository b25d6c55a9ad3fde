//! Rumour mongering: pushes or offers each change to the neighbours at once, and fetches what they
//! offer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::Gossip;
use crate::encoding::{BUDGET_BYTES, decode, encode};
use crate::keys::Key;
use crate::record::{Digests, Version};
use crate::state::{MemberState, Update};
use crate::transfer::{Piece, Progress};
use crate::wire::{Item, Note};
use crate::{Error, Event, MemberId};

/// How long news is gathered before it is passed on, so that much of it shares one message.
const BATCH_DELAY: Duration = Duration::from_millis(20);
/// Larger news is offered, not pushed, so that each member receives it once and not three times.
const MAX_PUSH_BYTES: usize = 1024;
/// The most items in one offer or want. They fit in a message.
pub(super) const MAX_ITEMS: usize = 4000;
/// How many times the usual timeout a piece of a large update may take, to allow for a slow line.
const PIECE_TIMEOUTS: u32 = 8;

/// News that waits to be passed on.
#[derive(Default)]
struct Rumour {
    /// The version that the neighbours probably have. Without it the news is offered, not pushed.
    base: Option<Digests>,
    /// The members that are known to have the news already.
    known_to: BTreeSet<MemberId>,
}

/// A record that was asked for, so that further offers of it can be ignored.
struct Wanted {
    version: Version,
    from: MemberId,
    deadline: Duration,
}

#[derive(Default)]
pub(super) struct Rumours {
    records: BTreeMap<MemberId, Rumour>,
    entries: BTreeMap<Key, Option<MemberId>>,
    pub(super) due: Option<Duration>,
    wanted: BTreeMap<MemberId, Wanted>,
    /// The last round in which the neighbours were pinged because a `Want` went unanswered.
    retried: Option<u64>,
    /// The cached sum of all items. Every change of an item starts a rumour, which clears the
    /// cache.
    pub(super) sum: Option<[u8; 8]>,
}

impl Rumours {
    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.wanted.values().map(|wanted| wanted.deadline).chain(self.due).min()
    }
}

/// What one incoming message has caused so far. It keeps a small message from causing much work or
/// a large answer.
pub(super) struct Incoming {
    pub(super) from: MemberId,
    /// Whether the message brought anything new.
    pub(super) learned: bool,
    /// The members whose state the message updated. Each may be updated once, since that can copy a
    /// large filter.
    pub(super) updated: BTreeSet<MemberId>,
    answered: BTreeSet<&'static str>,
}

impl Incoming {
    pub(super) fn new(from: MemberId) -> Self {
        Self { from, learned: false, updated: BTreeSet::new(), answered: BTreeSet::new() }
    }

    /// Whether this is the message's first request of this kind. Only the first is answered.
    pub(super) fn first(&mut self, kind: &'static str) -> bool {
        self.answered.insert(kind)
    }
}

impl Gossip {
    pub(super) fn rumour(
        &mut self,
        member: MemberId,
        base: Option<Digests>,
        from: Option<MemberId>,
    ) {
        let rumour =
            self.rumours.records.entry(member).or_insert(Rumour { base, ..Rumour::default() });
        rumour.known_to = from.into_iter().collect();
        self.rumours.due.get_or_insert(self.now + BATCH_DELAY);
        self.rumours.sum = None;
    }

    pub(super) fn rumour_entry(&mut self, key: Key, from: Option<MemberId>) {
        self.rumours.entries.insert(key, from);
        self.rumours.due.get_or_insert(self.now + BATCH_DELAY);
        self.rumours.sum = None;
    }

    pub(super) fn send_rumours(&mut self) {
        self.rumours.due = None;
        self.choose_neighbours();
        let entries = std::mem::take(&mut self.rumours.entries);
        let records = std::mem::take(&mut self.rumours.records);
        let news = records.into_iter().filter_map(|(member, rumour)| {
            let item = self.item(member)?;
            let update = rumour.base.and_then(|base| self.update(member, Some(base)));
            Some((member, rumour, item, update.filter(|update| update.size() <= MAX_PUSH_BYTES)))
        });
        let news: Vec<_> = news.collect();
        for to in self.presence.neighbours.clone() {
            let unknown = entries.iter().filter(|(_, from)| **from != Some(to));
            let entries: Vec<_> = unknown.filter_map(|(key, _)| self.charter.entry(*key)).collect();
            let mut offers = Vec::new();
            if entries.iter().map(|entry| entry.size()).sum::<usize>() > MAX_PUSH_BYTES {
                offers.extend(entries.iter().map(|entry| Item::Entry(entry.key())));
            } else if !entries.is_empty() {
                self.send(to, Note::Entries(entries.iter().map(|e| e.signed.clone()).collect()));
            }
            for (member, _, item, update) in news.iter().filter(|n| !n.1.known_to.contains(&to)) {
                match update {
                    Some(update) if *member != to => self.send(to, Note::Update(update.clone())),
                    _ => offers.push(*item),
                }
            }
            self.offer(to, offers);
        }
    }

    pub(super) fn offer(&mut self, to: MemberId, mut items: Vec<Item>) {
        items.truncate(MAX_ITEMS);
        if !items.is_empty() {
            self.send(to, Note::Offer(items));
        }
    }

    pub(super) fn offer_own_record(&mut self, to: MemberId) {
        self.offer(to, self.item(self.me).into_iter().collect());
    }

    fn item(&self, member: MemberId) -> Option<Item> {
        let version = self.state(member)?.version();
        Some(Item::Record { key: member.key(), version, suspected: self.is_suspected(member) })
    }

    fn update(&self, member: MemberId, base: Option<Digests>) -> Option<Box<Update>> {
        Some(Box::new(self.state(member)?.update_since(base, self.is_suspected(member))))
    }

    fn is_suspected(&self, member: MemberId) -> bool {
        self.peers.get(&member).is_some_and(|peer| peer.suspected)
    }

    pub(super) fn on_offer(&mut self, from: MemberId, items: Vec<Item>) {
        let (mut entries, mut records) = (Vec::new(), Vec::new());
        for item in items {
            match item {
                _ if entries.len() + records.len() >= MAX_ITEMS => break,
                Item::Entry(key) if self.charter.entry(key).is_none() => entries.push(key),
                Item::Entry(_) => {}
                Item::Record { key, version, suspected } => match self.member_with(key) {
                    Some(member) if self.is_news(from, member, version, suspected) => {
                        records.extend(self.want(from, member, version));
                    }
                    Some(_) => {}
                    // The member is unknown here. Its admission is probably among the entries that
                    // are asked for, and the answer has entries before records.
                    None => records.push((key, None)),
                },
            }
        }
        if entries.is_empty() && records.iter().any(|(key, _)| self.member_with(*key).is_none()) {
            records.retain(|(key, _)| self.member_with(*key).is_some());
            self.anti_entropy_within_limit(from);
        }
        self.ask(from, entries, records);
    }

    /// Asks for entries and records. They join any `Want` that is already queued for `to`, since
    /// only the first in a message is answered.
    fn ask(&mut self, to: MemberId, entries: Vec<Key>, records: Vec<(Key, Option<Digests>)>) {
        let mut outbox = self.outbox.get_mut(&to).into_iter().flatten();
        if let Some(Note::Want { entries: all_entries, records: all_records }) =
            outbox.find(|note| matches!(note, Note::Want { .. }))
        {
            let room = MAX_ITEMS.saturating_sub(all_entries.len() + all_records.len());
            all_records.extend(records.into_iter().take(room.saturating_sub(entries.len())));
            all_entries.extend(entries.into_iter().take(room));
        } else if !entries.is_empty() || !records.is_empty() {
            self.send(to, Note::Want { entries, records });
        }
    }

    /// Whether a version is newer than the one that this node has. If it is the same one, any
    /// suspicion that comes with it is recorded.
    fn is_news(
        &mut self,
        from: MemberId,
        member: MemberId,
        version: Version,
        suspected: bool,
    ) -> bool {
        let known = self.state(member).map(|state| state.version());
        if known != Some(version) {
            return known < Some(version)
                && (member != self.me || self.own.is_news(version.counter));
        }
        if suspected == self.is_suspected(member) {
            self.rumours.records.entry(member).and_modify(|rumour| rumour.known_to.extend([from]));
        } else if suspected && member == self.me {
            self.schedule_version();
        } else if suspected {
            self.peers.entry(member).and_modify(|peer| peer.suspected = true);
            self.rumour(member, None, Some(from));
            self.update_presence(member);
        }
        false
    }

    fn want(
        &mut self,
        from: MemberId,
        member: MemberId,
        version: Version,
    ) -> Option<(Key, Option<Digests>)> {
        let asked =
            self.rumours.wanted.get(&member).is_some_and(|wanted| wanted.version == version);
        if asked || self.transfers.is_receiving(member.key()) {
            return None;
        }
        self.rumours
            .wanted
            .insert(member, Wanted { version, from, deadline: self.now + self.timeout() });
        Some((member.key(), self.state(member).map(|state| state.header.digests)))
    }

    pub(super) fn expire_wants(&mut self) {
        self.transfers.expire(self.now, PIECE_TIMEOUTS * self.timeout());
        let before = self.rumours.wanted.len();
        self.rumours.wanted.retain(|_, wanted| self.now < wanted.deadline);
        // While the `Want` was open, other neighbours' offers of the same version were ignored. A
        // ping starts anti-entropy with them, which fetches it.
        if self.rumours.wanted.len() < before && self.rumours.retried != Some(self.rounds) {
            self.rumours.retried = Some(self.rounds);
            self.presence.neighbours.clone().into_iter().for_each(|member| self.probe(member));
        }
    }

    pub(super) fn on_want(
        &mut self,
        incoming: &mut Incoming,
        mut entries: Vec<Key>,
        records: Vec<(Key, Option<Digests>)>,
    ) {
        if !incoming.first("want") {
            return;
        }
        let to = incoming.from;
        entries.sort();
        entries.dedup();
        let mut entries: Vec<_> =
            entries.iter().filter_map(|k| self.charter.entry(*k).cloned()).collect();
        self.charter.sort_by_cause(&mut entries);
        // The answer must be one message, because `More` counts only in a message that brought
        // something new.
        let mut spent = 64;
        let mut fits = |size: usize| {
            let first = spent == 64;
            spent += size;
            first || spent <= BUDGET_BYTES
        };
        let fitting = entries.iter().take_while(|entry| fits(entry.size()));
        let fitting: Vec<_> = fitting.map(|entry| entry.signed.clone()).collect();
        let mut more = fitting.len() < entries.len();
        if !fitting.is_empty() {
            self.send(to, Note::Entries(fitting));
        }
        for (key, base) in records {
            if more {
                break;
            }
            let Some(update) = self.member_with(key).and_then(|id| self.update(id, base)) else {
                continue;
            };
            if update.size() > BUDGET_BYTES {
                if self.transfers.can_send(to)
                    && let Some(piece) = self.transfers.send(self.now, to, key, encode(&update))
                {
                    self.send(to, Note::Piece(piece));
                }
                // The receiver asks again when the transfer is complete, or when its `Want` times
                // out.
                return;
            }
            more = !fits(update.size());
            if !more {
                self.send(to, Note::Update(update));
            }
        }
        if more {
            self.send(to, Note::More);
        }
    }

    /// Asks for the rest of an answer, but only if this part brought something new. Otherwise an
    /// item that this node refuses would be fetched for ever.
    pub(super) fn on_more(&mut self, incoming: &mut Incoming) {
        if incoming.learned && incoming.first("more") {
            self.rumours.wanted.retain(|_, wanted| wanted.from != incoming.from);
            self.anti_entropy(incoming.from);
        }
    }

    /// Returns whether the update was taken.
    pub(super) fn on_update(&mut self, from: MemberId, update: Update) -> Result<bool, Error> {
        let (member, suspected) = (update.header.signer(), update.suspected);
        let version = Version { counter: update.header.peek()?.counter, tag: update.header.tag() };
        if member != self.me && !self.peers.contains_key(&member) {
            self.anti_entropy_within_limit(from);
            return Ok(false);
        }
        let asked = self.rumours.wanted.get(&member).is_some_and(|wanted| wanted.from == from);
        if asked {
            self.rumours.wanted.remove(&member);
        }
        if !self.is_news(from, member, version, suspected) {
            return Ok(false);
        }
        if member == self.me {
            self.overtake(&update.header.open()?);
            return Ok(true);
        }
        let old = self.state(member).cloned();
        let Some(new) = MemberState::apply(update, old.as_deref())? else {
            let want = self.want(from, member, version);
            self.ask(from, Vec::new(), want.into_iter().collect());
            return Ok(false);
        };
        // What had to be asked for is probably known to the neighbours, or too large to push.
        let base = old.as_ref().filter(|_| !asked).map(|old| old.header.digests);
        self.rumour(member, base, Some(from));
        self.install(from, member, new, suspected);
        Ok(true)
    }

    fn install(&mut self, from: MemberId, member: MemberId, new: MemberState, suspected: bool) {
        let Some(peer) = self.peers.get_mut(&member) else { return };
        let new = Arc::new(new);
        let old = peer.state.replace(new.clone());
        peer.suspected = suspected;
        self.rumours.wanted.retain(|id, wanted| *id != member || wanted.version > new.version());
        self.unsaved.insert(member);
        if old.as_ref().is_none_or(|old| old.record.addresses != new.record.addresses) {
            self.save_record(member);
        }
        if old.is_some_and(|old| old.header.run != new.header.run) {
            self.mailbox.appeared(member);
        }
        self.emit(Event::Changed(member));
        if from == member {
            self.heard(member);
        }
        self.update_presence(member);
    }

    pub(super) fn on_piece(&mut self, incoming: &mut Incoming, piece: Piece) -> Result<(), Error> {
        let from = incoming.from;
        let Some(member) = self.member_with(piece.of) else { return Ok(()) };
        let deadline = self.now + PIECE_TIMEOUTS * self.timeout();
        match self.transfers.receive(self.now, from, piece)? {
            Progress::Ignored => {}
            Progress::Ask(offset) => {
                self.rumours.wanted.entry(member).and_modify(|wanted| wanted.deadline = deadline);
                self.send(from, Note::NextPiece { of: member.key(), offset });
            }
            Progress::Complete(bytes) => {
                incoming.learned |= self.on_update(from, decode("update", &bytes)?)?;
                self.on_more(incoming);
            }
        }
        Ok(())
    }

    pub(super) fn on_next_piece(&mut self, incoming: &mut Incoming, of: Key, offset: u32) {
        if incoming.first("piece")
            && let Some(piece) = self.transfers.piece(self.now, incoming.from, of, offset)
        {
            self.send(incoming.from, Note::Piece(piece));
        }
    }
}
