//! Knows where this node can be reached, and keeps it so: its outside address, its relays, and the
//! openings in its router.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nines_gossip::{MemberId, Record};
use quinn::Connection;
use serde::{Deserialize, Serialize};

use super::Net;
use super::socket::Subnets;
use super::tunnel::{canonical, is_tunnel};
use crate::proto::wire::{self, Request};
use crate::roster::Peer;
use crate::runtime::{self, sleep, timeout};

/// Relays that a member keeps, so that it can still be reached when one goes.
pub(super) const RELAYS: usize = 2;
/// Routers forget an opening after as little as 30 s of silence.
const KEEP_ALIVE: Duration = Duration::from_secs(20);
/// The shortest time between two choices of relays.
const SETTLE: Duration = Duration::from_secs(1);
const REACH_VERSION: u8 = 1;

/// What a member's record says of how to reach it, beside its addresses.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reach {
    /// It knows of no router that would keep others out, so it may serve as a relay.
    pub(crate) exposed: bool,
    /// The members that it stays connected to.
    pub(super) relays: Vec<MemberId>,
}

impl Reach {
    /// Later releases may add fields at the end.
    pub(crate) fn of(record: &Record) -> Self {
        let mut reach = match postcard::from_bytes(&record.extra) {
            Ok((REACH_VERSION, reach)) => reach,
            _ => Self::default(),
        };
        reach.relays.truncate(RELAYS);
        reach
    }
}

/// What this node has learned from the others.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Reachability {
    /// For IPv4 and IPv6: who sees this node at an address that is not its own, and at which.
    outside: [Option<(MemberId, SocketAddr)>; 2],
    pub(super) relays: Vec<MemberId>,
    /// What the router says that it forwards to this node.
    pub(super) mapped: Option<SocketAddr>,
}

impl Reachability {
    /// The mapped address, unless the members see this node at another.
    pub(super) fn forwarded(&self) -> Option<SocketAddr> {
        self.mapped
            .filter(|mapped| self.outside[0].is_none_or(|(_, seen)| seen.ip() == mapped.ip()))
    }

    /// The addresses for this member's record, the likeliest first, and the record's `extra`.
    pub(crate) fn describe(&self, named: &[String], own: &[SocketAddr]) -> (Vec<String>, Vec<u8>) {
        let seen = self.outside.iter().flatten().map(|&(_, address)| address);
        let mut outside = Vec::from_iter(self.forwarded().into_iter().chain(seen));
        outside.dedup();
        let exposed = outside.is_empty() || !named.is_empty();
        let found = own.iter().take(1).chain(&outside).chain(own.iter().skip(1));
        let found = found.map(ToString::to_string).filter(|address| !named.contains(address));
        let reach = Reach { exposed, relays: self.relays.clone() };
        (named.iter().cloned().chain(found).collect(), wire::encode(&(REACH_VERSION, reach)))
    }

    /// Some routers show each member another port. Going by one witness keeps the record still.
    fn note(&mut self, witness: MemberId, address: SocketAddr, is_own: bool) {
        let outside = &mut self.outside[usize::from(address.is_ipv6())];
        let believed = outside.is_none_or(|(earlier, old)| {
            let moved = old.ip() != address.ip();
            witness == earlier || self.relays.first().map_or(moved, |first| witness == *first)
        });
        if believed {
            *outside = (!is_own).then_some((witness, address));
        }
    }
}

/// Whether a router or a relay stands between the two ends.
pub(super) fn is_far(connection: &Connection) -> bool {
    let address = connection.remote_address();
    !address.ip().to_canonical().is_loopback() && !Subnets::now().contain(address)
}

impl Net {
    fn learn(&self, change: impl FnOnce(&mut Reachability)) {
        self.0.port.reachability.send_if_modified(|reachability| {
            let before = reachability.clone();
            change(reachability);
            *reachability != before
        });
    }

    /// Takes a member's word for where this node's packets come from.
    pub(super) fn note_seen(&self, witness: MemberId, connection: &Connection, at: SocketAddr) {
        if is_far(connection) && !is_tunnel(connection.remote_address()) && !is_tunnel(at) {
            let is_own = self.0.port.addresses().contains(&canonical(at));
            self.learn(|reachability| reachability.note(witness, canonical(at), is_own));
        }
    }

    /// Stays connected to a few exposed members beyond the local network. Even a node with a public
    /// address does, since it cannot tell whether a firewall stands before it.
    pub(super) async fn keep_relays(&self) {
        let mut changed = self.0.roster.changed.subscribe();
        loop {
            let tried = self.relay_candidates().into_iter().take(RELAYS).map(async |member| {
                let seen_at = self.ask(member, &Request::Reflect).await.ok()?;
                self.note_seen(member, &self.direct(member).filter(is_far)?, seen_at);
                Some(member)
            });
            let relays: Vec<_> = join_all(tried).await.into_iter().flatten().collect();
            self.learn(|reachability| reachability.relays.clone_from(&relays));
            let outdated = async {
                loop {
                    sleep(SETTLE).await;
                    tokio::select! {
                        () = self.0.path_broke.notified() => return,
                        () = changed.notified() => {}
                    }
                    if !self.relay_candidates().iter().take(RELAYS).eq(&relays) {
                        return;
                    }
                }
            };
            match self.0.port.is_confined() {
                true => self.0.path_broke.notified().await,
                false => drop(timeout(KEEP_ALIVE, outdated).await),
            }
        }
    }

    /// The relays in use come first, and then the steadiest members, in an order of this node's own
    /// so that the work is spread.
    fn relay_candidates(&self) -> Vec<MemberId> {
        if self.0.port.is_confined() {
            return Vec::new();
        }
        let (me, subnets) = (self.0.roster.me(), Subnets::now());
        let may_be_far = |address: &String| !address.parse().is_ok_and(|it| subnets.contain(it));
        let mut peers = self.0.roster.peers();
        peers.retain(|peer| {
            let is_far = match self.0.last_seen.lock().get(&peer.id) {
                Some(&(address, relay)) => relay.is_none() && !subnets.contain(address),
                None => peer.record.addresses.iter().any(may_be_far),
            };
            peer.id != me && peer.is_online() && is_far && Reach::of(&peer.record).exposed
        });
        let in_use = self.0.port.reachability.borrow().relays.clone();
        peers.sort_by_cached_key(|Peer { id, record, .. }| {
            let place = in_use.iter().position(|relay| relay == id).unwrap_or(RELAYS);
            let quarters_away = (4.0 * (1.0 - record.profile.mean())) as u8;
            (place, quarters_away, *blake3::keyed_hash(me.as_bytes(), id.as_bytes()).as_bytes())
        });
        peers.into_iter().map(|peer| peer.id).collect()
    }

    /// Keeps the routers on a direct path open between one round of gossip and the next. A
    /// connection that is no longer used is left to time out.
    pub(super) async fn keep_open(&self, connection: &Connection) {
        if is_tunnel(connection.remote_address()) || !is_far(connection) {
            return;
        }
        let mut frames = [0; 2];
        loop {
            sleep(KEEP_ALIVE).await;
            let now = connection.stats().frame_rx.stream;
            let is_translated = self.0.port.reachability.borrow().outside != [None; 2];
            if is_translated && now != frames[0] {
                let _ = connection.send_datagram(Bytes::new());
            }
            frames = [frames[1], now];
        }
    }

    /// Looks for members on each network that this machine comes to, and tells them of the move.
    pub(super) async fn follow_moves(&self) {
        let port = &self.0.port;
        loop {
            let own = port.addresses();
            let moved = async {
                while port.addresses() == own {
                    port.await_change().await;
                }
            };
            tokio::select! {
                () = moved => {}
                () = self.meet_nearby() => {}
            }
            self.mend_connections();
            port.reachability.send_modify(|reachability| reachability.outside = [None; 2]);
            self.0.path_broke.notify_one();
            self.0.roster.drive(nines_gossip::Gossip::woke);
        }
    }

    /// QUIC lets only the side that dialled change its address. Where the other side did, this node
    /// dials now, since the member cannot know where to look.
    fn mend_connections(&self) {
        let own = self.0.port.addresses();
        let members: Vec<_> = self.0.connections.lock().keys().copied().collect();
        for member in members {
            let Some(connection) = self.direct(member) else { continue };
            let is_gone = |ip: IpAddr| !own.iter().any(|address| address.ip() == ip.to_canonical());
            if connection.side().is_server() && connection.local_ip().is_some_and(is_gone) {
                self.hang_up(member);
            }
            runtime::spawn(self.clone().ping(member));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: &str = "192.168.1.2:9990";

    fn member(byte: u8) -> MemberId {
        MemberId::from_bytes([byte; 32])
    }

    fn described(reachability: &Reachability) -> Record {
        let (addresses, extra) = reachability.describe(&[], &[OWN.parse().unwrap()]);
        Record { addresses, extra, ..Record::default() }
    }

    #[test]
    fn reach_keeps_its_format_and_leaves_room_for_more() {
        let mut record = described(&Reachability { relays: vec![member(7)], ..Default::default() });
        assert_eq!(record.extra, [&[1, 1, 1][..], &[7; 32]].concat());
        record.extra.push(9);
        assert_eq!(Reach::of(&record), Reach { exposed: true, relays: vec![member(7)] });
        record.extra[0] = 2;
        assert_eq!(Reach::of(&record), Reach::default());
    }

    #[test]
    fn the_outside_address_follows_the_first_relay_alone() {
        let mut reachability = Reachability { relays: vec![member(1)], ..Default::default() };
        for (witness, seen) in [(2, "192.0.2.1:2"), (1, "192.0.2.1:1"), (3, "192.0.2.9:3")] {
            reachability.note(member(witness), seen.parse().unwrap(), false);
        }
        let record = described(&reachability);
        assert_eq!(record.addresses, [OWN, "192.0.2.1:1"]);
        assert!(!Reach::of(&record).exposed);
    }
}
