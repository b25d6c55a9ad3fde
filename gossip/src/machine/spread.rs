//! Spreads news at once: pushes or offers it to the neighbours, and fetches what they offer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::Gossip;
use crate::dossier::{Dossier, Update};
use crate::encoding::{BUDGET_BYTES, decode, encode};
use crate::keys::Key;
use crate::parcel::{Piece, Progress};
use crate::record::{Digests, Version};
use crate::wire::{Item, Note};
use crate::{Error, Event, MemberId};

/// How long news is gathered before it is passed on, so that much of it shares one message.
const GATHER: Duration = Duration::from_millis(20);
/// Larger news is offered, not pushed, so that each member receives it once and not three times.
const MAX_PUSH_BYTES: usize = 1024;
/// The most items in one offer or want. They fit in a message.
pub(super) const MAX_ITEMS: usize = 4000;
/// How many times the usual patience a piece may take: a slow line needs it.
const PIECE_PATIENCE: u32 = 8;

/// News that waits to be passed on.
#[derive(Default)]
struct Rumour {
    /// What the neighbours are likely to have. Without it the news is offered, not pushed.
    base: Option<Digests>,
    /// Those who have it already.
    known_to: BTreeSet<MemberId>,
}

/// A record that was asked for, so that further offers of it can be ignored.
struct Wanted {
    version: Version,
    from: MemberId,
    deadline: Duration,
}

#[derive(Default)]
pub(super) struct Spread {
    records: BTreeMap<MemberId, Rumour>,
    entries: BTreeMap<Key, Option<MemberId>>,
    pub(super) due: Option<Duration>,
    wanted: BTreeMap<MemberId, Wanted>,
    /// The last round in which an unanswered want was made up for.
    retried: Option<u64>,
    /// The sum of all items. Every change of an item starts a rumour, which clears it.
    pub(super) sum: Option<[u8; 8]>,
}

impl Spread {
    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.wanted.values().map(|wanted| wanted.deadline).chain(self.due).min()
    }
}

/// The handling of one message. It keeps a small message from causing much work or a large answer.
pub(super) struct Exchange {
    pub(super) from: MemberId,
    pub(super) learned: bool,
    /// Whose records it updated. Each update may copy a large filter.
    pub(super) updated: BTreeSet<MemberId>,
    answered: BTreeSet<&'static str>,
}

impl Exchange {
    pub(super) fn new(from: MemberId) -> Self {
        Self { from, learned: false, updated: BTreeSet::new(), answered: BTreeSet::new() }
    }

    /// True the first time that it is asked about a kind of request.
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
            self.spread.records.entry(member).or_insert(Rumour { base, ..Rumour::default() });
        rumour.known_to = from.into_iter().collect();
        self.spread.due.get_or_insert(self.now + GATHER);
        self.spread.sum = None;
    }

    pub(super) fn rumour_entry(&mut self, key: Key, from: Option<MemberId>) {
        self.spread.entries.insert(key, from);
        self.spread.due.get_or_insert(self.now + GATHER);
        self.spread.sum = None;
    }

    pub(super) fn send_rumours(&mut self) {
        self.spread.due = None;
        self.choose_neighbours();
        let entries = std::mem::take(&mut self.spread.entries);
        let records = std::mem::take(&mut self.spread.records);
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
        let version = self.dossier(member)?.version();
        Some(Item::Record { key: member.key(), version, doubted: self.is_doubted(member) })
    }

    fn update(&self, member: MemberId, base: Option<Digests>) -> Option<Box<Update>> {
        Some(Box::new(self.dossier(member)?.update_since(base, self.is_doubted(member))))
    }

    fn is_doubted(&self, member: MemberId) -> bool {
        self.peers.get(&member).is_some_and(|peer| peer.doubted)
    }

    pub(super) fn on_offer(&mut self, from: MemberId, items: Vec<Item>) {
        let (mut entries, mut records) = (Vec::new(), Vec::new());
        for item in items {
            match item {
                _ if entries.len() + records.len() >= MAX_ITEMS => break,
                Item::Entry(key) if self.charter.entry(key).is_none() => entries.push(key),
                Item::Entry(_) => {}
                Item::Record { key, version, doubted } => match self.member_with(key) {
                    Some(member) if self.is_news(from, member, version, doubted) => {
                        records.extend(self.want(from, member, version));
                    }
                    Some(_) => {}
                    // Its admission is on its way. The record can follow once that is here.
                    None => records.push((key, None)),
                },
            }
        }
        if entries.is_empty() && records.iter().any(|(key, _)| self.member_with(*key).is_none()) {
            records.retain(|(key, _)| self.member_with(*key).is_some());
            self.repair_if_few(from);
        }
        self.ask(from, entries, records);
    }

    /// Adds to the want that is being drafted, since only one in a message is answered.
    fn ask(&mut self, to: MemberId, entries: Vec<Key>, records: Vec<(Key, Option<Digests>)>) {
        let mut drafts = self.drafts.get_mut(&to).into_iter().flatten();
        if let Some(Note::Want { entries: all_entries, records: all_records }) =
            drafts.find(|note| matches!(note, Note::Want { .. }))
        {
            let room = MAX_ITEMS.saturating_sub(all_entries.len() + all_records.len());
            all_records.extend(records.into_iter().take(room.saturating_sub(entries.len())));
            all_entries.extend(entries.into_iter().take(room));
        } else if !entries.is_empty() || !records.is_empty() {
            self.send(to, Note::Want { entries, records });
        }
    }

    /// Whether a version is newer than the one here. If it is the same one, takes in any doubt.
    fn is_news(
        &mut self,
        from: MemberId,
        member: MemberId,
        version: Version,
        doubted: bool,
    ) -> bool {
        let known = self.dossier(member).map(|dossier| dossier.version());
        if known != Some(version) {
            return known < Some(version)
                && (member != self.me || self.own.is_news(version.counter));
        }
        if doubted == self.is_doubted(member) {
            self.spread.records.entry(member).and_modify(|rumour| rumour.known_to.extend([from]));
        } else if doubted && member == self.me {
            self.schedule_version();
        } else if doubted {
            self.peers.entry(member).and_modify(|peer| peer.doubted = true);
            self.rumour(member, None, Some(from));
            self.hint(member);
        }
        false
    }

    fn want(
        &mut self,
        from: MemberId,
        member: MemberId,
        version: Version,
    ) -> Option<(Key, Option<Digests>)> {
        let asked = self.spread.wanted.get(&member).is_some_and(|wanted| wanted.version == version);
        if asked || self.parcels.is_receiving(member.key()) {
            return None;
        }
        self.spread
            .wanted
            .insert(member, Wanted { version, from, deadline: self.now + self.patience() });
        Some((member.key(), self.dossier(member).map(|dossier| dossier.head.digests)))
    }

    pub(super) fn expire_wants(&mut self) {
        self.parcels.expire(self.now, PIECE_PATIENCE * self.patience());
        let before = self.spread.wanted.len();
        self.spread.wanted.retain(|_, wanted| self.now < wanted.deadline);
        // Offers from the other neighbours were ignored meanwhile.
        if self.spread.wanted.len() < before && self.spread.retried != Some(self.rounds) {
            self.spread.retried = Some(self.rounds);
            self.presence.neighbours.clone().into_iter().for_each(|member| self.probe(member));
        }
    }

    pub(super) fn on_want(
        &mut self,
        exchange: &mut Exchange,
        mut entries: Vec<Key>,
        records: Vec<(Key, Option<Digests>)>,
    ) {
        if !exchange.first("want") {
            return;
        }
        let to = exchange.from;
        entries.sort();
        entries.dedup();
        let mut entries: Vec<_> =
            entries.iter().filter_map(|k| self.charter.entry(*k).cloned()).collect();
        self.charter.sort_by_cause(&mut entries);
        // The answer stays one message, so that `More` arrives with what it follows.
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
                if self.parcels.can_send(to)
                    && let Some(piece) = self.parcels.send(self.now, to, key, encode(&update))
                {
                    self.send(to, Note::Piece(piece));
                }
                // The receiver asks again when the parcel is complete, or when its patience ends.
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

    /// Goes on only while it brings something, so that what is refused is not fetched for ever.
    pub(super) fn on_more(&mut self, exchange: &mut Exchange) {
        if exchange.learned && exchange.first("more") {
            self.spread.wanted.retain(|_, wanted| wanted.from != exchange.from);
            self.repair(exchange.from);
        }
    }

    /// Returns whether the update was taken.
    pub(super) fn on_update(&mut self, from: MemberId, update: Update) -> Result<bool, Error> {
        let (member, doubted) = (update.head.signer(), update.doubted);
        let version = Version { counter: update.head.peek()?.counter, tag: update.head.tag() };
        if member != self.me && !self.peers.contains_key(&member) {
            self.repair_if_few(from);
            return Ok(false);
        }
        let asked = self.spread.wanted.get(&member).is_some_and(|wanted| wanted.from == from);
        if asked {
            self.spread.wanted.remove(&member);
        }
        if !self.is_news(from, member, version, doubted) {
            return Ok(false);
        }
        if member == self.me {
            self.overtake(&update.head.open()?);
            return Ok(true);
        }
        let old = self.dossier(member).cloned();
        let Some(new) = Dossier::assemble(update, old.as_deref())? else {
            let want = self.want(from, member, version);
            self.ask(from, Vec::new(), want.into_iter().collect());
            return Ok(false);
        };
        // What had to be asked for is probably known to the neighbours, or too large to push.
        let base = old.as_ref().filter(|_| !asked).map(|old| old.head.digests);
        self.rumour(member, base, Some(from));
        self.install(from, member, new, doubted);
        Ok(true)
    }

    fn install(&mut self, from: MemberId, member: MemberId, new: Dossier, doubted: bool) {
        let Some(peer) = self.peers.get_mut(&member) else { return };
        let new = Arc::new(new);
        let old = peer.dossier.replace(new.clone());
        peer.doubted = doubted;
        self.spread.wanted.retain(|id, wanted| *id != member || wanted.version > new.version());
        self.unsaved.insert(member);
        if old.as_ref().is_none_or(|old| old.record.addresses != new.record.addresses) {
            self.save_record(member);
        }
        if old.is_some_and(|old| old.head.run != new.head.run) {
            self.mailbox.appeared(member);
        }
        self.emit(Event::Changed(member));
        if from == member {
            self.heard(member);
        }
        self.hint(member);
    }

    pub(super) fn on_piece(&mut self, exchange: &mut Exchange, piece: Piece) -> Result<(), Error> {
        let from = exchange.from;
        let Some(member) = self.member_with(piece.of) else { return Ok(()) };
        let deadline = self.now + PIECE_PATIENCE * self.patience();
        match self.parcels.receive(self.now, from, piece)? {
            Progress::Ignored => {}
            Progress::Ask(offset) => {
                self.spread.wanted.entry(member).and_modify(|wanted| wanted.deadline = deadline);
                self.send(from, Note::NextPiece { of: member.key(), offset });
            }
            Progress::Complete(bytes) => {
                exchange.learned |= self.on_update(from, decode("update", &bytes)?)?;
                self.on_more(exchange);
            }
        }
        Ok(())
    }

    pub(super) fn on_next_piece(&mut self, exchange: &mut Exchange, of: Key, offset: u32) {
        if exchange.first("piece")
            && let Some(piece) = self.parcels.piece(self.now, exchange.from, of, offset)
        {
            self.send(exchange.from, Note::Piece(piece));
        }
    }
}
