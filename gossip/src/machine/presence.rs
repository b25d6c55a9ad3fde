//! Finds out who is online, and picks the neighbours that this member watches and gossips with.
//!
//! The online members are placed on two rings, in two pseudo-random orders. A member's neighbours
//! are the four next to it. That graph is connected, shallow and stable, so its connections are
//! kept open.
//!
//! As in SWIM, a node that fails to reach a member spreads a suspicion, and the member refutes it
//! by signing a new version of its record.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::Rng;
use rand::seq::IndexedRandom;

use super::{Gossip, Peer};
use crate::wire::Note;
use crate::{Event, MemberId};

const RINGS: u64 = 2;
/// With up to this many other members, a node probes each one that gossip says has come or gone.
/// With more, only the member's neighbours probe it. The rest believe its signed record, or a
/// suspicion that it does not refute.
const PROBES_ALL_UP_TO: usize = 64;
/// How many members of a larger community are tried at a time while none has answered.
const PROBE_BATCH: usize = 16;
/// A member that is expected to be online is pinged twice, so that neither one lost message nor a
/// stall of this node marks it offline.
const PINGS: u8 = 2;
/// How often this node retries a member that it cannot reach although gossip says it is running.
/// After that, only a random visit finds the member again.
const UNREACHED_TRIES: u8 = 4;
/// How many such members are retried in one round.
const UNREACHED_PER_ROUND: usize = 4;
/// Rounds between visits, which are pings of random members. The gap doubles while the neighbours
/// stay the same.
const MIN_VISIT_GAP: u64 = 2;
const MAX_VISIT_GAP: u64 = 8;
/// After this many intervals with no word from anyone, this node assumes that it is the one cut
/// off, and suspects nobody.
const CUT_OFF_INTERVALS: u32 = 3;

struct Probe {
    deadline: Duration,
    pings_left: u8,
    /// Whether the member was pinged. If not, the probe only waits for it to refute a suspicion.
    direct: bool,
}

#[derive(Default)]
pub(super) struct Presence {
    pub(super) neighbours: BTreeSet<MemberId>,
    neighbours_stale: bool,
    probes: BTreeMap<MemberId, Probe>,
    last_heard: Option<Duration>,
    /// A probe failed while no member at all was heard from, so this node is probably cut off.
    cut_off: bool,
    visit_gap: u64,
    last_visit: u64,
}

impl Presence {
    pub(super) fn next_deadline(&self) -> Option<Duration> {
        self.probes.values().map(|probe| probe.deadline).min()
    }

    pub(super) fn forget(&mut self, member: MemberId) {
        self.probes.remove(&member);
        self.neighbours.remove(&member);
    }
}

impl Gossip {
    /// Reports that the transport heard from a member, on any stream.
    pub fn reached(&mut self, now: Duration, member: MemberId) {
        self.step(now, |this| this.heard(member));
    }

    /// Reports that the transport failed to reach a member at any of its addresses.
    pub fn unreachable(&mut self, now: Duration, member: MemberId) {
        self.step(now, |this| {
            let was_online = this.is_online(member) && member != this.me;
            this.failed(member);
            // The dial may have begun before the member came online, so check again.
            if was_online {
                this.probe(member);
            }
        });
    }

    /// Reports that this machine slept or changed its address, so that what it knew is stale.
    pub fn woke(&mut self, now: Duration) {
        self.step(now, Self::wake);
    }

    fn wake(&mut self) {
        self.presence.cut_off = false;
        self.presence.probes.clear();
        self.peers.values_mut().for_each(|peer| peer.failures = 0);
        self.schedule_version();
        self.announce();
    }

    /// Offers this member's record to the others and probes them: all of them, or a sample in a
    /// large community.
    pub(super) fn announce(&mut self) {
        let mut members = self.select(|peer| peer.failures == 0);
        if !self.probes_all() {
            members = members.choose_multiple(&mut self.rng, PROBE_BATCH).copied().collect();
            members.extend(&self.presence.neighbours);
        }
        for member in members {
            self.probe(member);
            self.offer_own_record(member);
        }
    }

    pub(super) fn heard(&mut self, member: MemberId) {
        let Some(peer) = self.peers.get_mut(&member).filter(|_| !self.stopped) else { return };
        self.presence.probes.remove(&member);
        // A message that arrives after a goodbye was sent before it. A member that really returns
        // signs a new record.
        if peer.said_goodbye() {
            return;
        }
        (peer.failures, peer.suspicion_sent) = (0, false);
        self.presence.last_heard = Some(self.now);
        self.set_online(member, true);
        if self.presence.cut_off {
            self.wake();
        }
    }

    fn failed(&mut self, member: MemberId) {
        let silence = CUT_OFF_INTERVALS * self.interval.max(self.timeout());
        let connected = self.presence.last_heard.is_some_and(|heard| self.now < heard + silence);
        let Some(peer) = self.peers.get_mut(&member) else { return };
        peer.failures = peer.failures.saturating_add(1);
        if connected && peer.is_reported_running() && !peer.suspicion_sent {
            (peer.suspicion_sent, peer.suspected) = (true, true);
            self.rumour(member, None, None);
        }
        self.presence.cut_off |= !connected;
        self.presence.probes.remove(&member);
        self.set_online(member, false);
        if !self.probes_all() && self.presence.probes.is_empty() && self.is_alone() {
            self.announce();
        }
    }

    /// Updates whether a member is online, or probes it, after a new record or a suspicion.
    pub(super) fn update_presence(&mut self, member: MemberId) {
        let Some(peer) = self.peers.get_mut(&member) else { return };
        let (online, runs) = (peer.online, peer.is_reported_running());
        if peer.said_goodbye() {
            self.presence.probes.remove(&member);
            return self.set_online(member, false);
        }
        if runs && !online {
            peer.failures = 0;
        }
        if online == runs {
            self.presence.probes.retain(|id, probe| *id != member || probe.direct);
        } else if self.probes_all() || self.presence.neighbours.contains(&member) {
            self.probe(member);
        } else if runs {
            self.set_online(member, true);
        } else {
            let deadline = self.now + self.interval + self.timeout();
            let wait = Probe { deadline, pings_left: 0, direct: false };
            self.presence.probes.entry(member).or_insert(wait);
        }
    }

    /// In a large community, marks online the members that gossip says are running, unless this
    /// node has itself failed to reach them.
    pub(super) fn assume_reported_online(&mut self) {
        if !self.probes_all() {
            let untried =
                |p: &Peer| !p.online && p.failures == 0 && !p.forgotten && p.is_reported_running();
            for member in self.select(untried) {
                self.set_online(member, true);
            }
        }
    }

    pub(super) fn probe(&mut self, member: MemberId) {
        if !self.presence.probes.get(&member).is_some_and(|probe| probe.direct) {
            let expected = |p: &Peer| {
                p.online || (p.is_reported_running() && p.failures == 0) || p.state.is_none()
            };
            self.ping(
                member,
                if self.peers.get(&member).is_some_and(expected) { PINGS } else { 1 },
            );
        }
    }

    fn ping(&mut self, member: MemberId, pings: u8) {
        let probe =
            Probe { deadline: self.now + self.timeout(), pings_left: pings - 1, direct: true };
        self.presence.probes.insert(member, probe);
        self.send(member, Note::Ping);
    }

    pub(super) fn expire_probes(&mut self) {
        let due = self.presence.probes.iter().filter(|(_, probe)| probe.deadline <= self.now);
        let due: Vec<_> = due.map(|(id, probe)| (*id, probe.pings_left, probe.direct)).collect();
        for (member, pings_left, direct) in due {
            if pings_left > 0 {
                self.ping(member, pings_left);
            } else if direct {
                self.failed(member);
            } else {
                self.presence.probes.remove(&member);
                self.set_online(member, false);
            }
        }
    }

    /// Sends one round's pings: to the neighbours, to members that gossip says are running although
    /// this node cannot reach them, and now and then to random ones.
    pub(super) fn ping_round(&mut self) {
        let mut members = Vec::new();
        for id in &self.presence.neighbours {
            if self.peers.get_mut(id).is_some_and(|peer| !std::mem::take(&mut peer.pinged)) {
                members.push(*id);
            }
        }
        let unreached =
            self.select(|p| !p.online && p.is_reported_running() && p.failures < UNREACHED_TRIES);
        members.extend(unreached.choose_multiple(&mut self.rng, UNREACHED_PER_ROUND));
        let visit_gap = self.presence.visit_gap.max(MIN_VISIT_GAP);
        if self.rounds >= self.presence.last_visit + visit_gap {
            (self.presence.last_visit, self.presence.visit_gap) =
                (self.rounds, MAX_VISIT_GAP.min(2 * visit_gap));
            // A random online member supplies what the neighbours missed. A random offline one is
            // how a split network heals.
            members.extend(self.select(|peer| peer.online).choose(&mut self.rng));
            let alone = self.is_alone();
            let also_forgotten = alone || self.rng.random_ratio(1, 4);
            let absent = self.select(|peer| !peer.online && (also_forgotten || !peer.forgotten));
            members.extend(absent.choose_multiple(&mut self.rng, if alone { 3 } else { 1 }));
        }
        for member in members {
            self.probe(member);
        }
    }

    /// A node that hears from nobody counts no absence, since it may be the one that is cut off.
    pub(super) fn count_absences(&mut self, watched: Duration) {
        if self.is_alone() {
            return;
        }
        let limit = self.charter.settings().forget_after;
        let mut changed = Vec::new();
        for (id, peer) in self.peers.iter_mut().filter(|(_, peer)| !peer.online) {
            peer.absent_for = peer.absent_for.saturating_add(watched);
            self.absences_unsaved |= !peer.forgotten;
            if peer.forgotten != (peer.absent_for > limit) {
                changed.push((*id, !peer.forgotten));
            }
        }
        for (member, forgotten) in changed {
            self.set_forgotten(member, forgotten);
        }
    }

    fn set_forgotten(&mut self, member: MemberId, forgotten: bool) {
        self.peers.entry(member).and_modify(|peer| peer.forgotten = forgotten);
        self.mailbox.set_forgotten(member, forgotten);
        self.emit(Event::Changed(member));
    }

    pub(super) fn set_online(&mut self, member: MemberId, online: bool) {
        let Some(peer) = self.peers.get_mut(&member).filter(|peer| peer.online != online) else {
            return;
        };
        self.absences_unsaved |= !peer.absent_for.is_zero();
        (peer.online, peer.absent_for) = (online, Duration::ZERO);
        if peer.forgotten {
            self.set_forgotten(member, false);
        }
        self.presence.neighbours_stale = true;
        if online {
            self.mailbox.appeared(member);
        }
        self.emit(if online { Event::Online(member) } else { Event::Offline(member) });
    }

    /// Picks the neighbours again if anyone came or went. New ones are pinged, which starts
    /// anti-entropy if they disagree with this node.
    pub(super) fn choose_neighbours(&mut self) {
        if std::mem::take(&mut self.presence.neighbours_stale) {
            let chosen = self.ring_neighbours();
            let old = std::mem::replace(&mut self.presence.neighbours, chosen.clone());
            chosen.difference(&old).for_each(|member| self.probe(*member));
            if chosen != old {
                self.presence.visit_gap = MIN_VISIT_GAP;
            }
        }
    }

    /// Starts from the state of a community in which nothing has happened for a long time.
    pub(super) fn settle_presence(&mut self) {
        self.presence.neighbours = self.ring_neighbours();
        (self.presence.visit_gap, self.presence.last_heard) = (MAX_VISIT_GAP, Some(self.now));
        self.rounds = self.rng.random_range(0..MAX_VISIT_GAP);
    }

    fn ring_neighbours(&self) -> BTreeSet<MemberId> {
        let online = self.select(|peer| peer.online);
        let on_ring = |ring| {
            let mine = self.me.rank(ring);
            let ahead = move |member: &&MemberId| member.rank(ring).wrapping_sub(mine);
            [online.iter().min_by_key(ahead), online.iter().max_by_key(ahead)]
        };
        (0..RINGS).flat_map(on_ring).flatten().copied().collect()
    }

    fn probes_all(&self) -> bool {
        self.peers.len() <= PROBES_ALL_UP_TO
    }

    fn is_alone(&self) -> bool {
        !self.peers.values().any(|peer| peer.online)
    }

    /// The members that pass `test`, among those that are online or have a known address.
    fn select(&self, test: impl Fn(&Peer) -> bool) -> Vec<MemberId> {
        let known =
            |id, peer: &Peer| peer.online || peer.state.is_some() || self.contacts.contains_key(id);
        self.peers
            .iter()
            .filter(|(id, peer)| test(peer) && known(*id, peer))
            .map(|(id, _)| *id)
            .collect()
    }
}
