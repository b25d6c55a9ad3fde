//! Runs gossip state machines in simulated time, over links that charge what QUIC would.

use std::collections::BTreeMap;
use std::time::Duration;

use nines_gossip::{Error, Event, Gossip, IDLE_INTERVALS, MemberId, Output};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// What each side sends to open a connection.
const HANDSHAKE_BYTES: u64 = 2500;
/// Headers and framing around a packet's payload, and also the size of its acknowledgement.
const OVERHEAD_BYTES: u64 = 100;
const PAYLOAD_BYTES: usize = 1100;
/// A dial that nobody answers sends five full packets, and then gives up.
const FAILED_DIAL_BYTES: u64 = 6000;
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// QUIC's first timeout, before it has measured a round trip.
const HANDSHAKE_RESEND: Duration = Duration::from_secs(1);

/// How every link behaves.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Links {
    /// One way.
    pub(super) latency: Duration,
    /// The chance that a packet is lost and sent again.
    pub(super) loss: f64,
    /// The chance that a whole message is lost for good, as when a connection breaks.
    pub(super) drop: f64,
    /// The most extra delay, which reorders messages.
    pub(super) jitter: Duration,
}

/// One machine.
#[derive(Default)]
pub(super) struct Host {
    /// `None` while it is off.
    pub(super) gossip: Option<Gossip>,
    pub(super) disk: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Since they were last taken, each with its time.
    pub(super) events: Vec<(Duration, Event)>,
    /// Hosts reach only those on the same side.
    pub(super) side: u8,
    pub(super) sent_bytes: u64,
    started: Duration,
    next_tick: Option<Duration>,
    /// By member: the host at the other end, and when the connection was last used.
    connections: BTreeMap<MemberId, (usize, Duration)>,
}

enum Happening {
    Tick,
    Message { from: usize, sender: MemberId, bytes: Vec<u8> },
    Unreachable(MemberId),
}

pub(super) struct Network {
    pub(super) hosts: Vec<Host>,
    pub(super) links: Links,
    pub(super) now: Duration,
    pub(super) rng: ChaCha8Rng,
    idle_timeout: Duration,
    /// By time, then by the order of scheduling.
    agenda: BTreeMap<(Duration, u64), (usize, Happening)>,
    scheduled: u64,
}

/// Where a host listens.
pub(super) fn address(host: usize) -> String {
    format!("host-{host}.example:4999")
}

fn host_at(address: &str) -> Option<usize> {
    address.strip_prefix("host-")?.strip_suffix(".example:4999")?.parse().ok()
}

impl Network {
    pub(super) fn new(seed: u64, links: Links, interval: Duration) -> Self {
        Self {
            hosts: Vec::new(),
            links,
            now: Duration::ZERO,
            rng: ChaCha8Rng::seed_from_u64(seed),
            idle_timeout: (IDLE_INTERVALS * interval).max(Duration::from_secs(30)),
            agenda: BTreeMap::new(),
            scheduled: 0,
        }
    }

    /// Starts a state machine on a host, which is made if it is the next new one.
    pub(super) fn start(&mut self, at: usize, gossip: Gossip) {
        self.hosts.resize_with(self.hosts.len().max(at + 1), Host::default);
        let host = &mut self.hosts[at];
        (host.gossip, host.started, host.next_tick) = (Some(gossip), self.now, None);
        host.connections.clear();
        self.with(at, |_, _| ());
    }

    /// Tells a host that has been given its state machine back that it slept.
    pub(super) fn wake(&mut self, at: usize) {
        self.hosts[at].next_tick = None;
        self.with(at, Gossip::woke);
    }

    /// Calls a running host's state machine with its own time, and carries out what it asks.
    pub(super) fn with<T>(
        &mut self,
        at: usize,
        call: impl FnOnce(&mut Gossip, Duration) -> T,
    ) -> Option<T> {
        let host = &mut self.hosts[at];
        let gossip = host.gossip.as_mut()?;
        let result = call(gossip, self.now - host.started);
        let mut messages = Vec::new();
        while let Some(output) = gossip.poll() {
            match output {
                Output::Send { to, bytes } => messages.push((to, bytes)),
                Output::Save { key, value: Some(value), .. } => drop(host.disk.insert(key, value)),
                Output::Save { key, value: None, .. } => drop(host.disk.remove(&key)),
                Output::Event(event) => host.events.push((self.now, event)),
            }
        }
        let due = (host.started + gossip.next_tick()).max(self.now);
        if host.next_tick.is_none_or(|planned| due < planned) {
            host.next_tick = Some(due);
            self.schedule(due, at, Happening::Tick);
        }
        for (to, bytes) in messages {
            self.send(at, to, bytes);
        }
        Some(result)
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            let (at, happening) = next.remove();
            match happening {
                Happening::Tick if self.hosts[at].next_tick == Some(self.now) => {
                    self.hosts[at].next_tick = None;
                    self.with(at, Gossip::tick);
                }
                Happening::Tick => {}
                Happening::Message { from, sender, bytes } => {
                    self.deliver(from, sender, at, &bytes)
                }
                Happening::Unreachable(member) => {
                    self.with(at, |gossip, now| gossip.unreachable(now, member));
                }
            }
        }
        self.now = end;
    }

    pub(super) fn send(&mut self, from: usize, to: MemberId, bytes: Vec<u8>) {
        let Some(gossip) = &self.hosts[from].gossip else { return };
        let sender = gossip.id();
        let open = self.hosts[from].connections.get(&to).copied();
        let open = open.filter(|(_, used)| self.now < *used + self.idle_timeout);
        let listed = || gossip.addresses(to).iter().find_map(|address| host_at(address));
        let answers = |at: &usize| {
            self.hosts.get(*at).is_some_and(|host| {
                host.side == self.hosts[from].side
                    && host.gossip.as_ref().is_some_and(|g| g.id() == to)
            })
        };
        let Some(at) = open.map(|(at, _)| at).filter(answers).or_else(listed).filter(answers)
        else {
            // On an open connection nothing tells the sender that the other end is gone.
            self.hosts[from].sent_bytes += FAILED_DIAL_BYTES;
            if open.is_none() {
                self.schedule(self.now + DIAL_TIMEOUT, from, Happening::Unreachable(to));
            }
            return;
        };
        let mut delay = self.links.latency + self.links.jitter.mul_f64(self.rng.random());
        if open.is_none() {
            delay += 2 * self.links.latency;
            delay += self.transmit(from, HANDSHAKE_BYTES, HANDSHAKE_RESEND);
            delay += self.transmit(at, HANDSHAKE_BYTES, HANDSHAKE_RESEND);
        }
        let mut slowest = Duration::ZERO;
        for packet in bytes.chunks(PAYLOAD_BYTES) {
            let size = packet.len() as u64 + OVERHEAD_BYTES;
            slowest = slowest.max(self.transmit(from, size, 4 * self.links.latency));
            self.transmit(at, OVERHEAD_BYTES, Duration::ZERO);
        }
        self.hosts[from].connections.insert(to, (at, self.now));
        if !self.rng.random_bool(self.links.drop) {
            self.schedule(
                self.now + delay + slowest,
                at,
                Happening::Message { from, sender, bytes },
            );
        }
    }

    /// Charges a host for sending something until it gets through. Returns the time lost on that.
    fn transmit(&mut self, at: usize, bytes: u64, mut timeout: Duration) -> Duration {
        let mut lost = Duration::ZERO;
        self.hosts[at].sent_bytes += bytes;
        while self.rng.random_bool(self.links.loss) {
            self.hosts[at].sent_bytes += bytes;
            lost += timeout;
            timeout = (2 * timeout).min(DIAL_TIMEOUT);
        }
        lost
    }

    /// Does what a node does for a peer that it does not know, or that was removed.
    fn deliver(&mut self, from: usize, sender: MemberId, at: usize, bytes: &[u8]) {
        self.hosts[at].connections.insert(sender, (from, self.now));
        match self.with(at, |gossip, now| gossip.handle(now, sender, bytes)) {
            Some(Err(Error::Stranger)) => {
                let Some(credential) = self.hosts[from].gossip.as_ref().map(Gossip::credential)
                else {
                    return;
                };
                self.with(at, |gossip, now| {
                    gossip.import_credential(now, sender, &credential)?;
                    gossip.handle(now, sender, bytes)
                });
            }
            Some(Err(Error::Gone)) => {
                let proof = self.with(at, |gossip, _| gossip.charter().proof_of_removal(sender));
                if let Some(proof) = proof.flatten() {
                    self.with(from, |gossip, now| gossip.import_proof(now, &proof));
                }
            }
            _ => {}
        }
    }

    fn schedule(&mut self, time: Duration, at: usize, happening: Happening) {
        self.scheduled += 1;
        self.agenda.insert((time, self.scheduled), (at, happening));
    }
}
