//! Carries tunnels' packets as QUIC datagrams, and passes them on between other members.
//!
//! A relay keeps nothing about a tunnel: each datagram names the member at the other end. What is
//! over its limits is dropped, and the congestion control inside the tunnel slows down to fit.

use std::future::poll_fn;

use bytes::Bytes;
use nines_gossip::MemberId;
use quinn::Connection;

use super::Net;
use super::transfers::HEARTBEAT;
use super::tunnel::{MAX_PACKET_LEN, Tunnel};

/// Packets that wait to be passed on, for all members together.
pub(super) const BACKLOG: usize = 1024;
/// Under a limit, the backlog is cut to this many of the throttle's pieces: a fifth of a second.
const BACKLOG_PIECES: usize = 4;
/// Packets sent into tunnels before other tasks get a turn.
const BATCH: usize = 64;

/// Bits of a datagram's first byte. One with any other bit set carries no packet.
const FROM_RELAY: u8 = 1;
const FIRST_HALF: u8 = 2;
const SECOND_HALF: u8 = 4;
/// That byte, and a member's id.
const HEADER_LEN: usize = 33;

/// A packet on one leg of a tunnel.
#[derive(Debug, PartialEq)]
struct Wrapped {
    from_relay: bool,
    /// The addressee on the way to the relay, and the sender on the way from it.
    member: MemberId,
    packet: Bytes,
}

/// A packet that this node is asked to pass on.
pub(super) struct Transit {
    from: MemberId,
    to: MemberId,
    packet: Bytes,
}

impl Wrapped {
    /// QUIC needs packets of 1200 bytes, and on a narrow path a datagram holds fewer. Then a packet
    /// travels in halves.
    fn datagrams(&self, room: usize) -> impl Iterator<Item = Bytes> {
        let (first, second) = self.packet.split_at(self.packet.len() / 2);
        let parts = if HEADER_LEN + self.packet.len() <= room {
            [Some((0, &self.packet[..])), None]
        } else {
            [Some((FIRST_HALF, first)), Some((SECOND_HALF, second))]
        };
        let direction = if self.from_relay { FROM_RELAY } else { 0 };
        parts.into_iter().flatten().map(move |(part, bytes)| {
            [&[direction | part][..], self.member.as_bytes(), bytes].concat().into()
        })
    }

    fn send(&self, connection: &Connection) {
        for datagram in self.datagrams(connection.max_datagram_size().unwrap_or(0)) {
            let _ = connection.send_datagram(datagram);
        }
    }
}

/// Reads one connection's datagrams. Halves that do not belong together fail QUIC's own check.
#[derive(Default)]
struct Unwrapper {
    first_half: Option<Bytes>,
}

impl Unwrapper {
    fn read(&mut self, datagram: Bytes) -> Option<Wrapped> {
        let &[kind, member @ ..] = datagram.first_chunk::<HEADER_LEN>()?;
        let body = datagram.slice(HEADER_LEN..);
        let packet = match kind & !FROM_RELAY {
            0 => body,
            FIRST_HALF => {
                self.first_half = Some(body);
                return None;
            }
            SECOND_HALF => [self.first_half.take()?, body].concat().into(),
            _ => return None,
        };
        let (from_relay, member) = (kind & FROM_RELAY != 0, MemberId::from_bytes(member));
        (1..=MAX_PACKET_LEN).contains(&packet.len()).then_some(Wrapped {
            from_relay,
            member,
            packet,
        })
    }
}

impl Net {
    /// Takes in a member's datagrams until the connection ends.
    pub(super) async fn read_datagrams(&self, from: MemberId, connection: &Connection) {
        let (tunnels, mut unwrapper) = (&self.0.port.tunnels, Unwrapper::default());
        while let Ok(datagram) = connection.read_datagram().await {
            if datagram == HEARTBEAT {
                self.transfers(from).note_heartbeat();
            }
            match unwrapper.read(datagram) {
                Some(Wrapped { from_relay: true, member, packet }) => {
                    if let Some(address) = tunnels.open(Tunnel { relay: from, peer: member }) {
                        tunnels.inbound.push(address, packet);
                    }
                }
                Some(Wrapped { member, packet, .. }) => {
                    let _ = self.0.transit.sender.try_send(Transit { from, to: member, packet });
                }
                None => {}
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Hands this node's own packets to the relays of their tunnels.
    pub(super) async fn feed_tunnels(&self) {
        let tunnels = &self.0.port.tunnels;
        loop {
            for (address, packet) in poll_fn(|cx| tunnels.outbound.poll_take(cx, BATCH)).await {
                if let Some(Tunnel { relay, peer }) = tunnels.find(address)
                    && let Some(connection) = self.direct(relay)
                {
                    Wrapped { from_relay: false, member: peer, packet }.send(&connection);
                }
            }
            tokio::task::yield_now().await;
        }
    }

    /// Passes packets on between members. Under this node's limits they count as one more transfer.
    pub(super) async fn relay(&self) {
        let mut backlog = self.0.transit.receiver.lock().await;
        let (limits, mut batch) = (&self.0.limits, Vec::new());
        while backlog.recv_many(&mut batch, BACKLOG).await > 0 {
            let piece_len = limits.upload.piece_len().min(limits.download.piece_len());
            let mut len = 0;
            for Transit { from, to, packet } in batch.drain(..) {
                if len < BACKLOG_PIECES * piece_len
                    && let Some(connection) = self.direct(to)
                {
                    len += packet.len();
                    Wrapped { from_relay: true, member: from, packet }.send(&connection);
                }
            }
            tokio::join!(limits.upload.take(len), limits.download.take(len));
        }
    }
}

/// Reads `bytes` as datagrams, for the fuzzer.
#[cfg(any(test, fuzzing))]
pub(crate) fn parse_all(bytes: &[u8]) {
    let mut unwrapper = Unwrapper::default();
    for datagram in bytes.split(|&byte| byte == u8::MAX) {
        let wrapped = unwrapper.read(Bytes::copy_from_slice(datagram));
        assert!(wrapped.is_none_or(|it| it.datagrams(1200).count() <= 2));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wrapped(from_relay: bool, packet: &[u8]) -> Wrapped {
        let packet = Bytes::copy_from_slice(packet);
        Wrapped { from_relay, member: MemberId::from_bytes([7; 32]), packet }
    }

    fn datagram(kind: u8, body: &[u8]) -> Bytes {
        [&[kind][..], &[7; 32], body].concat().into()
    }

    #[test]
    fn datagrams_keep_their_format() {
        let sent =
            |from_relay, room| wrapped(from_relay, b"abcde").datagrams(room).collect::<Vec<_>>();
        assert_eq!(sent(false, 38), [datagram(0, b"abcde")]);
        assert_eq!(sent(true, 37), [datagram(3, b"ab"), datagram(5, b"cde")]);
    }

    #[test]
    fn the_largest_packet_crosses_the_narrowest_path() {
        const NARROWEST: usize = 1150;
        let (packet, mut unwrapper) = (wrapped(true, &[9; MAX_PACKET_LEN]), Unwrapper::default());
        let fitting = packet.datagrams(NARROWEST).filter(|datagram| datagram.len() <= NARROWEST);
        let read: Vec<_> = fitting.filter_map(|datagram| unwrapper.read(datagram)).collect();
        assert_eq!(read, [packet]);
    }

    #[test]
    fn malformed_datagrams_are_dropped() {
        let (too_long, lone_half) = (datagram(0, &[0; MAX_PACKET_LEN + 1]), datagram(4, b"x"));
        for bad in [Bytes::new(), datagram(0, b""), datagram(8, b"x"), too_long, lone_half] {
            assert_eq!(Unwrapper::default().read(bad), None);
        }
    }
}
