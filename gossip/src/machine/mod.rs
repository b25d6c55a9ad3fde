//! The state machine: its state, its inputs and outputs, and the view of the directory.

mod anti_entropy;
mod membership;
mod own;
mod presence;
mod rumours;
mod start;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use nines_index::{Holdings, Words};
use rand_chacha::ChaCha8Rng;

use crate::keys::Key;
use crate::state::MemberState;
use crate::transfer::Transfers;
use crate::wire::{Note, pack, unpack};
use crate::{Charter, Error, Event, Identity, Mailbox, MemberId, Output, Record, Standing};
pub use start::Setup;

/// For how many intervals the transport should keep an idle connection. Neighbours exchange a
/// message in every interval.
pub const IDLE_INTERVALS: u32 = 3;
/// The shortest interval between rounds. A shorter one would be a busy loop.
const MIN_INTERVAL: Duration = Duration::from_millis(10);
/// The longest interval between rounds. A longer one could overflow the timers.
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
    state: Option<Arc<MemberState>>,
    /// Someone failed to reach the member after it signed its record. A new record clears the
    /// suspicion.
    suspected: bool,
    online: bool,
    absent_for: Duration,
    forgotten: bool,
    /// This node's failures to reach the member since the last success.
    failures: u8,
    /// This node has already spread a suspicion of the member since it last heard from it. It does
    /// so only once, or a member that only this node cannot reach would be suspected for ever.
    suspicion_sent: bool,
    /// The member pinged this node since the last round, so it need not be pinged.
    pinged: bool,
}

impl Peer {
    fn said_goodbye(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.header.goodbye)
    }

    /// Whether gossip says that the member is running: it has a record, is not suspected, and has
    /// not said goodbye.
    fn is_reported_running(&self) -> bool {
        self.state.is_some() && !self.suspected && !self.said_goodbye()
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
    /// Addresses of the members whose records this node does not have.
    contacts: BTreeMap<MemberId, Vec<String>>,
    presence: presence::Presence,
    rumours: rumours::Rumours,
    transfers: Transfers,
    mailbox: Mailbox,
    rounds: u64,
    last_round: Duration,
    /// Anti-entropy exchanges begun in this round with members that are not neighbours.
    exchanges: u32,
    unsaved: BTreeSet<MemberId>,
    absences_unsaved: bool,
    /// After a goodbye or a removal nothing more is sent.
    stopped: bool,
    /// The notes that the current call has queued. They are packed into messages when it ends.
    outbox: BTreeMap<MemberId, Vec<Note>>,
    outputs: VecDeque<Output>,
}

impl Gossip {
    pub fn id(&self) -> MemberId {
        self.me
    }

    pub fn charter(&self) -> &Charter {
        &self.charter
    }

    /// The directory: this member, then every other whose record this node has and that is not
    /// forgotten.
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
        match self.state(id) {
            Some(state) => &state.record.addresses,
            None => self.contacts.get(&id).map_or(&[], Vec::as_slice),
        }
    }

    /// The next thing to do.
    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Takes a message from a peer whose key the transport has checked.
    ///
    /// An error is the sender's fault and leaves this node's state sound. The valid parts of the
    /// message are still used.
    pub fn handle(&mut self, now: Duration, from: MemberId, message: &[u8]) -> Result<(), Error> {
        match self.charter.standing(from) {
            _ if self.stopped => return Ok(()),
            _ if from == self.me => return Err(Error::Myself),
            Standing::Stranger => return Err(Error::Stranger),
            Standing::Removed | Standing::Left => return Err(Error::Gone),
            Standing::Member | Standing::Admin => {}
        }
        // Charter entries go first, because a record is taken only from a known member. They go in
        // one batch, because each batch derives the membership again.
        let (mut entries, mut notes) = (Vec::new(), Vec::new());
        for note in unpack(message)? {
            match note {
                Note::Entries(more) => entries.extend(more),
                other => notes.push(other),
            }
        }
        self.step(now, |this| {
            // Mark the sender online first, so that its own new record does not cause a probe of
            // it.
            this.heard(from);
            let mut incoming = rumours::Incoming::new(from);
            let mut outcome = Ok(());
            for note in std::iter::once(Note::Entries(entries)).chain(notes) {
                outcome = outcome.and(this.receive(&mut incoming, note));
            }
            // A sender that had said goodbye counts as online only once its new record is in.
            this.heard(from);
            outcome
        })
    }

    /// When [`Gossip::tick`] next has work.
    pub fn next_tick(&self) -> Duration {
        if self.stopped {
            return self.now + MAX_INTERVAL;
        }
        let timers = [self.own.due, self.presence.next_deadline(), self.rumours.next_deadline()];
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
            if this.rumours.due.is_some_and(|due| due <= this.now) {
                this.send_rumours();
            }
        });
    }

    pub fn set_interval(&mut self, interval: Duration) {
        self.interval = interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
    }

    /// Sends a letter that replaces any earlier one to `to`. Returns its version; see
    /// [`Mailbox::post`].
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
        // A long gap between rounds means that this node slept, which must not count as the others'
        // absence.
        let watched = (self.now - self.last_round).min(2 * self.interval);
        (self.last_round, self.rounds, self.exchanges) = (self.now, self.rounds + 1, 0);
        self.count_absences(watched);
        self.ping_round();
        if self.rounds.is_multiple_of(MAIL_RETRY_ROUNDS) {
            self.mailbox.retry();
        }
        if self.rounds.is_multiple_of(SAVE_ROUNDS) {
            self.save_directory();
        }
    }

    fn receive(&mut self, incoming: &mut rumours::Incoming, note: Note) -> Result<(), Error> {
        let from = incoming.from;
        match note {
            Note::Ping => self.on_ping(incoming),
            Note::Pong(sum) => self.on_pong(incoming, sum),
            Note::Sums(sums) => self.on_sums(incoming, &sums)?,
            Note::Listing { bits, buckets, items } => {
                self.on_listing(incoming, bits, &buckets, items)?
            }
            Note::Offer(items) => self.on_offer(from, items),
            Note::Want { entries, records } => self.on_want(incoming, entries, records),
            Note::Entries(entries) => incoming.learned |= self.on_entries(Some(from), entries)?,
            Note::Update(update) if !incoming.updated.insert(update.header.signer()) => {}
            Note::Update(update) => incoming.learned |= self.on_update(from, *update)?,
            Note::More => self.on_more(incoming),
            Note::Piece(piece) => self.on_piece(incoming, piece)?,
            Note::NextPiece { of, offset } => self.on_next_piece(incoming, of, offset),
            Note::Mail(mail) => self.mailbox.receive(from, mail)?,
        }
        Ok(())
    }

    /// Runs one input, then turns the notes that it queued into outputs: saves first, then sends.
    fn step<T>(&mut self, now: Duration, input: impl FnOnce(&mut Self) -> T) -> T {
        self.now = self.now.max(now);
        let result = input(self);
        if !self.stopped {
            self.choose_neighbours();
            self.mailbox.offer(|member| self.peers.get(&member).is_some_and(|peer| peer.online));
        }
        self.outputs.extend(std::iter::from_fn(|| self.mailbox.poll()));
        for (to, notes) in std::mem::take(&mut self.outbox) {
            self.outputs.extend(pack(&notes).into_iter().map(|bytes| Output::Send { to, bytes }));
        }
        result
    }

    fn send(&mut self, to: MemberId, note: Note) {
        if !self.stopped {
            self.outbox.entry(to).or_default().push(note);
        }
    }

    fn emit(&mut self, event: Event) {
        self.outputs.push_back(Output::Event(event));
    }

    /// How long to wait for an answer. The lower bound allows for a busy machine with a short
    /// interval.
    fn timeout(&self) -> Duration {
        self.interval.clamp(Duration::from_millis(750), Duration::from_secs(8))
    }

    fn state(&self, id: MemberId) -> Option<&Arc<MemberState>> {
        if id == self.me { Some(&self.own.state) } else { self.peers.get(&id)?.state.as_ref() }
    }

    fn member_with(&self, key: Key) -> Option<MemberId> {
        let next = self.peers.range(MemberId::first_with(key)..).next().map(|(id, _)| *id);
        [Some(self.me), next].into_iter().flatten().find(|id| id.key() == key)
    }

    fn view(&self, id: MemberId, peer: &Peer) -> Option<Member> {
        let state = peer.state.as_ref().filter(|_| !peer.forgotten)?;
        let [holdings, words] = state.filters();
        Some(Member {
            id,
            record: state.record.clone(),
            holdings: holdings.into(),
            words: words.into(),
            admin: self.charter.standing(id) == Standing::Admin,
            online: peer.online,
            absent_for: peer.absent_for,
            counter: state.header.counter,
        })
    }
}
