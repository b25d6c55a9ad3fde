//! Made-up socket addresses that stand for "this member, through that relay".
//!
//! QUIC runs over a tunnel as it does over UDP, handshake and all, so the relay sees only
//! ciphertext. The socket turns a tunnel's packets aside into two queues, which `relay` serves.
#![allow(clippy::disallowed_types, reason = "nothing here depends on the order of a map")]

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use nines_gossip::MemberId;
use parking_lot::Mutex;

/// Tunnels take their addresses from 239.0.0.0/8. That is multicast, so no real peer has one.
const PREFIX: u8 = 239;
/// Bytes. With the relay's framing and QUIC's, this still fits one packet on a usual link.
pub(super) const MAX_PACKET_LEN: usize = 1350;
/// Packets that wait in each direction. More are dropped, as a router would.
const QUEUE_LEN: usize = 1024;
/// Tunnels through one relay, which could otherwise invent peers without end.
const MAX_TUNNELS_PER_RELAY: usize = 4096;

#[derive(Clone, Copy, Debug, Hash)]
pub(super) struct Tunnel {
    pub(super) relay: MemberId,
    pub(super) peer: MemberId,
}

#[derive(Debug, Default)]
pub(super) struct Tunnels {
    known: Mutex<HashMap<SocketAddr, Tunnel>>,
    pub(super) outbound: Queue,
    pub(super) inbound: Queue,
}

pub(super) fn is_tunnel(address: SocketAddr) -> bool {
    matches!(address.ip().to_canonical(), IpAddr::V4(ip) if ip.octets()[0] == PREFIX)
}

/// A socket that takes both families spells IPv4 addresses as IPv6.
pub(super) fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

impl Tunnels {
    /// The tunnel's address, which stays the same while this node runs.
    pub(super) fn open(&self, tunnel: Tunnel) -> Option<SocketAddr> {
        let mut known = self.known.lock();
        let [a, b, c, high, low, ..] = known.hasher().hash_one(tunnel).to_le_bytes();
        let port = u16::from_be_bytes([high, low]).max(1);
        let address = (Ipv4Addr::new(PREFIX, a, b, c), port).into();
        if !known.contains_key(&address) {
            let others = known.values().filter(|other| other.relay == tunnel.relay);
            if others.count() >= MAX_TUNNELS_PER_RELAY {
                return None;
            }
            known.insert(address, tunnel);
        }
        Some(address)
    }

    pub(super) fn find(&self, address: SocketAddr) -> Option<Tunnel> {
        self.known.lock().get(&canonical(address)).copied()
    }

    pub(super) fn forget(&self, relay: MemberId) {
        self.known.lock().retain(|_, tunnel| tunnel.relay != relay);
    }
}

/// Packets with their tunnels' addresses. Looking into an empty queue takes no lock.
#[derive(Debug, Default)]
pub(super) struct Queue {
    packets: Mutex<VecDeque<(SocketAddr, Bytes)>>,
    has_packets: AtomicBool,
    reader: AtomicWaker,
}

impl Queue {
    pub(super) fn push(&self, address: SocketAddr, packet: Bytes) {
        let mut packets = self.packets.lock();
        if packets.len() < QUEUE_LEN && packet.len() <= MAX_PACKET_LEN {
            packets.push_back((address, packet));
            self.has_packets.store(true, Ordering::Release);
            self.reader.wake();
        }
    }

    /// Takes at least one packet, and at most `most`.
    pub(super) fn poll_take(&self, cx: &Context, most: usize) -> Poll<Vec<(SocketAddr, Bytes)>> {
        self.reader.register(cx.waker());
        if !self.has_packets.load(Ordering::Acquire) {
            return Poll::Pending;
        }
        let mut packets = self.packets.lock();
        let count = packets.len().min(most);
        self.has_packets.store(count < packets.len(), Ordering::Release);
        Poll::Ready(packets.drain(..count).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(number: usize) -> MemberId {
        MemberId::from_bytes(blake3::hash(&number.to_le_bytes()).into())
    }

    #[test]
    fn a_relay_that_invents_peers_fills_only_its_own_share() {
        let tunnels = Tunnels::default();
        let open = |relay, peer| tunnels.open(Tunnel { relay: member(relay), peer: member(peer) });
        let first = open(0, 0).unwrap();
        assert!((1..MAX_TUNNELS_PER_RELAY).all(|peer| open(0, peer).is_some_and(is_tunnel)));
        assert_eq!(open(0, MAX_TUNNELS_PER_RELAY), None);
        assert_eq!(open(0, 0), Some(first));
        assert!(open(1, 0).is_some());
        tunnels.forget(member(0));
        assert!(tunnels.find(first).is_none());
    }
}
