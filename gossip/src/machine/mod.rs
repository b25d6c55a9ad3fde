//! The state machine: its state, its inputs and outputs, and the view of the directory.

mod membership;
mod own;
mod presence;
mod repair;
mod spread;
mod start;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use nines_index::{Holdings, Words};
use rand_chacha::ChaCha8Rng;

use crate::dossier::Dossier;
use crate::keys::Key;
use crate::parcel::Parcels;
use crate::wire::{Note, pack, unpack};
use crate::{Charter, Error, Event, Identity, Mailbox, MemberId, Output, Record, Standing};
pub use start::Setup;

/// For how many intervals the transport should keep an idle connection. Neighbours speak once in each.
pub const IDLE_INTERVALS: u32 = 3;
/// Shorter intervals would only spin.
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// Longer ones would overflow the timers.
const MAX_INTERVAL: Duration = Duration::from_secs(86_400);
/// Rounds between saves of the others' records, and between retries of unanswered mail.
const SAVE_ROUNDS: u64 = 20;
const MAIL_RETRY_ROUNDS: u64 = 4;

/// One member as this node sees it. Cloning it copies no record and no filter.
#[derive(Clone, Debug)]
pub struct Member {
    pub id: MemberId,
    pub record: Arc<Record>,
    pub holdings: Holdings,
    pub words: Words,
    pub admin: bool,
    pub online: bool,
    /// For how long this node has itself seen the member offline, to within an interval.
    pub absent_for: Duration,
    /// Rises with every change of the record or the filters.
    pub counter: u64,
}

/// What this node knows of another member.
#[derive(Clone, Default)]
struct Peer {
    dossier: Option<Arc<Dossier>>,
    /// Someone failed to reach it since it signed its record. A new record clears that.
    doubted: bool,
    online: bool,
    absent_for: Duration,
    forgotten: bool,
    /// Failures to reach it since the last success.
    failures: u8,
    /// This node has doubted it since it last heard from it, and will not again.
    accused: bool,
    /// It pinged this node since the last round, so it need not be pinged.
    pinged: bool,
}

impl Peer {
    fn said_goodbye(&self) -> bool {
        self.dossier.as_ref().is_some_and(|dossier| dossier.head.goodbye)
    }

    /// Whether, for all that anyone says, it is running.
    fn is_said_to_run(&self) -> bool {
        self.dossier.is_some() && !self.doubted && !self.said_goodbye()
    }
}

/// One member's side of the gossip. The crate's documentation says how to drive it.
pub struct Gossip {
    identity: Identity,
    me: MemberId,
    rng: ChaCha8Rng,
    interval: Duration,
    /// The time of the current call.
    now: Duration,
    charter: Charter,
    own: own::Own,
    peers: BTreeMap<MemberId, Peer>,
    /// Addresses of members that there is no record of.
    contacts: BTreeMap<MemberId, Vec<String>>,
    presence: presence::Presence,
    spread: spread::Spread,
    parcels: Parcels,
    mailbox: Mailbox,
    rounds: u64,
    last_round: Duration,
    /// Repairs begun in this round.
    repairs: u32,
    unsaved: BTreeSet<MemberId>,
    absences_unsaved: bool,
    /// After a goodbye or a removal nothing more is sent.
    stopped: bool,
    drafts: BTreeMap<MemberId, Vec<Note>>,
    outputs: VecDeque<Output>,
}

impl Gossip {
    pub fn id(&self) -> MemberId {
        self.me
    }

    pub fn charter(&self) -> &Charter {
        &self.charter
    }

    /// The directory: this member, then every other whose record is here and who is not forgotten.
    pub fn members(&self) -> impl Iterator<Item = Member> + '_ {
        let others = self.peers.iter().filter_map(|(id, peer)| self.view(*id, peer));
        std::iter::once(self.own_view()).chain(others)
    }

    /// One member of the directory.
    pub fn member(&self, id: MemberId) -> Option<Member> {
        if id == self.me { Some(self.own_view()) } else { self.view(id, self.peers.get(&id)?) }
    }

    pub fn is_online(&self, id: MemberId) -> bool {
        id == self.me || self.peers.get(&id).is_some_and(|peer| peer.online)
    }

    /// Whether a member has been away for longer than `forget-after`.
    pub fn is_forgotten(&self, id: MemberId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.forgotten)
    }

    /// Where a member was last known to listen, even if it is forgotten.
    pub fn addresses(&self, id: MemberId) -> &[String] {
        match self.dossier(id) {
            Some(dossier) => &dossier.record.addresses,
            None => self.contacts.get(&id).map_or(&[], Vec::as_slice),
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Takes a message from a peer whose key the transport has checked.
    ///
    /// An error is the sender's fault and harms nothing here. What was good in the message is used.
    pub fn handle(&mut self, now: Duration, from: MemberId, message: &[u8]) -> Result<(), Error> {
        match self.charter.standing(from) {
            _ if self.stopped => return Ok(()),
            _ if from == self.me => return Err(Error::Myself),
            Standing::Stranger => return Err(Error::Stranger),
            Standing::Removed | Standing::Left => return Err(Error::Gone),
            Standing::Member | Standing::Admin => {}
        }
        // Entries go first and together: records rest on them, and each batch rereads the charter.
        let (mut entries, mut notes) = (Vec::new(), Vec::new());
        for note in unpack(message)? {
            match note {
                Note::Entries(more) => entries.extend(more),
                other => notes.push(other),
            }
        }
        self.step(now, |this| {
            // First, so that its own new record is not taken for a rumour to be checked.
            this.heard(from);
            let mut exchange = spread::Exchange::new(from);
            let mut outcome = Ok(());
            for note in std::iter::once(Note::Entries(entries)).chain(notes) {
                outcome = outcome.and(this.receive(&mut exchange, note));
            }
            // And again, in case that record ended a goodbye.
            this.heard(from);
            outcome
        })
    }

    /// When [`Gossip::tick`] next has work.
    pub fn next_tick(&self) -> Duration {
        if self.stopped {
            return self.now + MAX_INTERVAL;
        }
        let timers = [self.own.due, self.presence.next_deadline(), self.spread.next_deadline()];
        timers.into_iter().flatten().fold(self.last_round + self.interval, Duration::min)
    }

    /// Does what is due. Calling it early is harmless.
    pub fn tick(&mut self, now: Duration) {
        if self.stopped {
            return;
        }
        self.step(now, |this| {
            if this.own.due.is_some_and(|due| due <= this.now) {
                this.publish();
            }
            this.expire_probes();
            this.expire_wants();
            if this.now >= this.last_round + this.interval {
                this.round();
            }
            if this.spread.due.is_some_and(|due| due <= this.now) {
                this.send_rumours();
            }
        });
    }

    pub fn set_interval(&mut self, interval: Duration) {
        self.interval = interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
    }

    /// Sends a letter that replaces any earlier one to `to`. Returns its version; see [`Mailbox::post`].
    pub fn post(
        &mut self,
        now: Duration,
        to: MemberId,
        body: Vec<u8>,
        wall: u64,
    ) -> Result<u64, Error> {
        self.step(now, |this| this.mailbox.post(to, body, wall))
    }

    /// See [`Mailbox::delivered`].
    pub fn delivered(&self, to: MemberId) -> Option<u64> {
        self.mailbox.delivered(to)
    }

    fn round(&mut self) {
        // A long gap is this node's own sleep, in which it saw nobody absent.
        let watched = (self.now - self.last_round).min(2 * self.interval);
        (self.last_round, self.rounds, self.repairs) = (self.now, self.rounds + 1, 0);
        self.count_absences(watched);
        self.watch();
        if self.rounds.is_multiple_of(MAIL_RETRY_ROUNDS) {
            self.mailbox.retry();
        }
        if self.rounds.is_multiple_of(SAVE_ROUNDS) {
            self.save_directory();
        }
    }

    fn receive(&mut self, exchange: &mut spread::Exchange, note: Note) -> Result<(), Error> {
        let from = exchange.from;
        match note {
            Note::Ping => self.on_ping(exchange),
            Note::Pong(sum) => self.on_pong(exchange, sum),
            Note::Sums(sums) => self.on_sums(exchange, &sums)?,
            Note::Listing { bits, buckets, items } => {
                self.on_listing(exchange, bits, &buckets, items)?
            }
            Note::Offer(items) => self.on_offer(from, items),
            Note::Want { entries, records } => self.on_want(exchange, entries, records),
            Note::Entries(entries) => exchange.learned |= self.on_entries(Some(from), entries)?,
            Note::Update(update) if !exchange.updated.insert(update.head.signer()) => {}
            Note::Update(update) => exchange.learned |= self.on_update(from, *update)?,
            Note::More => self.on_more(exchange),
            Note::Piece(piece) => self.on_piece(exchange, piece)?,
            Note::NextPiece { of, offset } => self.on_next_piece(exchange, of, offset),
            Note::Mail(mail) => self.mailbox.receive(from, mail)?,
        }
        Ok(())
    }

    /// Runs one input, then turns what it drafted into outputs: saves first, then sends.
    fn step<T>(&mut self, now: Duration, input: impl FnOnce(&mut Self) -> T) -> T {
        self.now = self.now.max(now);
        let result = input(self);
        if !self.stopped {
            self.choose_neighbours();
            self.mailbox.offer(|member| self.peers.get(&member).is_some_and(|peer| peer.online));
        }
        self.outputs.extend(std::iter::from_fn(|| self.mailbox.poll()));
        for (to, notes) in std::mem::take(&mut self.drafts) {
            self.outputs.extend(pack(&notes).into_iter().map(|bytes| Output::Send { to, bytes }));
        }
        result
    }

    fn send(&mut self, to: MemberId, note: Note) {
        if !self.stopped {
            self.drafts.entry(to).or_default().push(note);
        }
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// How long an answer is waited for. The floor is for a busy machine with a short interval.
    fn patience(&self) -> Duration {
        self.interval.clamp(Duration::from_millis(750), Duration::from_secs(8))
    }

    fn dossier(&self, id: MemberId) -> Option<&Arc<Dossier>> {
        if id == self.me { Some(&self.own.dossier) } else { self.peers.get(&id)?.dossier.as_ref() }
    }

    fn member_with(&self, key: Key) -> Option<MemberId> {
        let next = self.peers.range(MemberId::first_with(key)..).next().map(|(id, _)| *id);
        [Some(self.me), next].into_iter().flatten().find(|id| id.key() == key)
    }

    fn view(&self, id: MemberId, peer: &Peer) -> Option<Member> {
        let dossier = peer.dossier.as_ref().filter(|_| !peer.forgotten)?;
        let [holdings, words] = dossier.filters();
        Some(Member {
            id,
            record: dossier.record.clone(),
            holdings: holdings.into(),
            words: words.into(),
            admin: self.charter.standing(id) == Standing::Admin,
            online: peer.online,
            absent_for: peer.absent_for,
            counter: dossier.head.counter,
        })
    }
}
