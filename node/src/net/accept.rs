//! Incoming connections and streams, each kept within its limits.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use nines_gossip::{MAX_MESSAGE_BYTES, MemberId};
use quinn::{Connection, RecvStream};
use tokio::sync::Semaphore;
use tokio_util::either::Either;

use super::stream::{self, MAX_MESSAGE_LEN, STALL, Stream};
use super::{Incoming, Net, greeting, tls};
use crate::error::Fault;
use crate::net::limits::Pool;
use crate::runtime::{self, blocking};

/// Connections whose peer is not yet known to be a member.
const MAX_GUESTS: usize = 256;
/// Those from one place. Many members may be behind one address.
const MAX_GUESTS_PER_PLACE: usize = 128;
/// With this many guests, the next must first prove that its address is its own.
const WARY_FROM: usize = 64;
/// How long a guest may take to become a member.
const GUEST_TIME: Duration = Duration::from_secs(60);
/// Messages being read from one connection at a time, which bounds the memory that it can take.
const READERS: usize = 4;

impl Net {
    /// Takes connections until the port closes.
    pub(super) async fn accept(self) {
        let guests = Pool::new(MAX_GUESTS, MAX_GUESTS_PER_PLACE);
        while let Some(incoming) = self.endpoint().accept().await {
            if MAX_GUESTS - guests.free() >= WARY_FROM && !incoming.remote_address_validated() {
                let _ = incoming.retry();
                continue;
            }
            let Some(seat) = guests.try_take(place(incoming.remote_address().ip()), 1) else {
                incoming.refuse();
                continue;
            };
            let net = self.clone();
            runtime::spawn(async move {
                let _ = runtime::timeout(GUEST_TIME, net.receive(incoming)).await;
                drop(seat);
            });
        }
    }

    async fn receive(&self, incoming: quinn::Incoming) -> Option<()> {
        let connection = runtime::timeout(STALL, incoming.accept().ok()?).await.ok()?.ok()?;
        let peer = tls::peer(&connection)?;
        if greeting::hear(&connection, peer, &self.0.roster).await.ok()? {
            self.adopt(peer, connection);
            self.0.roster.reached(peer);
        }
        Some(())
    }

    /// Serves a member's streams until the connection ends or the member is removed.
    pub(super) async fn listen(&self, member: MemberId, connection: &Connection) {
        let readers = Arc::new(Semaphore::new(READERS));
        while let Ok(reader) = readers.clone().acquire_owned().await {
            let (net, link) = (self.clone(), connection.clone());
            let read = tokio::select! {
                Ok(halves) = connection.accept_bi() => Either::Left(halves),
                Ok(message) = connection.accept_uni() => Either::Right(message),
                else => return,
            };
            if !self.0.roster.is_member(member) {
                return connection.close(super::SHUT_OUT, b"");
            }
            runtime::spawn(async move {
                match read {
                    Either::Left(halves) => {
                        net.read_request(member, Stream::new(link, halves, net.transfers(member)))
                            .await
                    }
                    Either::Right(message) => net.read_gossip(member, &link, message).await,
                }
                drop(reader);
            });
        }
    }

    async fn read_request(&self, from: MemberId, mut stream: Stream) {
        match stream.request(MAX_MESSAGE_LEN).await {
            Ok((request, len)) => {
                drop(self.0.requests.sender.send(Incoming { from, request, len, stream }).await)
            }
            Err(Fault::Refused(refusal)) => drop(stream.send(&Err::<(), _>(refusal)).await),
            Err(_) => {}
        }
    }

    async fn read_gossip(&self, from: MemberId, connection: &Connection, mut message: RecvStream) {
        if let Ok(bytes) =
            stream::read_frame(connection, &mut message, MAX_MESSAGE_BYTES, STALL).await
        {
            // Reading to the end spares the sender a packet that asks it to stop.
            let _ = runtime::timeout(STALL, message.read_chunk(1, true)).await;
            self.answer_on(from, connection);
            let roster = self.0.roster.clone();
            blocking(move || roster.hear(from, &bytes)).await;
        }
    }
}

/// An IPv4 address, or the network of an IPv6 address, all of which one machine can use.
fn place(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}
