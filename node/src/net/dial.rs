//! The node's QUIC endpoint, and reaching a key at one of several addresses.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use nines_gossip::MemberId;
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use tokio::sync::{Notify, watch};

use super::reachability::Reachability;
use super::socket::{self, Socket, Traffic};
use super::tls;
use super::tunnel::Tunnels;
use crate::error::{Error, Fault, Result};
use crate::home::secret::Secret;
use crate::runtime::udp::{self, Udp};
use crate::runtime::{self, timeout};

/// Time for a handshake: enough to lose its first packets twice.
pub(super) const DIAL_TIME: Duration = Duration::from_secs(3);
/// Time to look a host name up, before that. A resolver gives each silent name server 5 s.
pub(super) const LOOKUP_TIME: Duration = Duration::from_secs(15);
/// The head start of each address over the next, so that the first, if it works, is the only one tried.
const STAGGER: Duration = Duration::from_millis(150);
/// Addresses tried for one host name.
const MAX_RESOLVED: usize = 4;
/// How often the network interfaces are looked at. A peer waits 3 s for one that falls silent.
const LOOK: Duration = Duration::from_secs(2);

/// A bound socket with this member's key.
#[derive(Clone)]
pub(crate) struct Port {
    pub(super) endpoint: Endpoint,
    client: quinn::ClientConfig,
    pub(crate) traffic: Arc<Traffic>,
    pub(super) tunnels: Arc<Tunnels>,
    pub(crate) reachability: watch::Sender<Reachability>,
    binding: Arc<Mutex<Binding>>,
    rebound: Arc<Notify>,
}

struct Binding {
    /// The endpoint's present socket.
    socket: Udp,
    /// The address to move to as soon as it can be had, and why it cannot yet.
    awaited: Option<(SocketAddr, io::Error)>,
}

impl Port {
    /// `round` is the time between two rounds of gossip, which connections outlast.
    pub(crate) fn bind(address: SocketAddr, secret: &Secret, round: Duration) -> Result<Self> {
        let (traffic, tunnels) = (Arc::<Traffic>::default(), Arc::<Tunnels>::default());
        let (mut endpoint, server, client) = tls::configure(secret, round);
        endpoint.rng_seed(Some(runtime::random()));
        let failed = |cause| Error::Listen { address, cause };
        let socket = Udp::bind(address, None).map_err(failed)?;
        let endpoint = Endpoint::new_with_abstract_socket(
            endpoint,
            Some(server),
            Socket::new(&socket, traffic.clone(), tunnels.clone()).map_err(failed)?,
            udp::quic_runtime(),
        );
        let (endpoint, reachability) = (endpoint.map_err(failed)?, Default::default());
        let binding = Arc::new(Mutex::new(Binding { socket, awaited: None }));
        Ok(Self {
            endpoint,
            client,
            traffic,
            tunnels,
            reachability,
            binding,
            rebound: Arc::default(),
        })
    }

    /// As [`Port::bind`], but waits on loopback for an address that is not up yet.
    pub(crate) fn bind_or_await(
        address: SocketAddr,
        secret: &Secret,
        round: Duration,
    ) -> Result<Self> {
        match Self::bind(address, secret, round) {
            Err(Error::Listen { cause, .. }) if cause.kind() == io::ErrorKind::AddrNotAvailable => {
                let port = Self::bind((Ipv4Addr::LOCALHOST, 0).into(), secret, round)?;
                port.rebind(address).map(|()| port)
            }
            result => result,
        }
    }

    /// Moves to `address`: now, or if it is not up yet, once [`Port::await_change`] finds that it is.
    pub(crate) fn rebind(&self, mut address: SocketAddr) -> Result<()> {
        let mut binding = self.binding.lock();
        binding.awaited = match self.move_to(address, &mut binding.socket) {
            Ok(()) => None,
            Err(cause) if cause.kind() == io::ErrorKind::AddrNotAvailable => {
                // A port that is left to chance is settled now, so that it can be saved.
                if address.port() == 0 {
                    address.set_port(self.local().port());
                }
                Some((address, cause))
            }
            Err(cause) => return Err(Error::Listen { address, cause }),
        };
        self.rebound.notify_one();
        Ok(())
    }

    /// Returns when its addresses may have changed. It tries the awaited one again, if there is one.
    pub(super) async fn await_change(&self) {
        let is_fixed = self.binding.lock().awaited.is_none() && !self.local().ip().is_unspecified();
        if is_fixed {
            self.rebound.notified().await
        } else {
            runtime::sleep(LOOK).await
        }
        let Binding { socket, awaited } = &mut *self.binding.lock();
        if let Some((address, _)) = *awaited {
            *awaited = self.move_to(address, socket).err().map(|cause| (address, cause));
        }
    }

    fn move_to(&self, address: SocketAddr, present: &mut Udp) -> io::Result<()> {
        if address != self.local() {
            let bound = Udp::bind(address, Some(present))?;
            let socket = Socket::new(&bound, self.traffic.clone(), self.tunnels.clone())?;
            // quinn goes on listening on the socket before its newest, which may be a wider one.
            self.endpoint.rebind_abstract(socket.clone())?;
            self.endpoint.rebind_abstract(socket)?;
            *present = bound;
        }
        Ok(())
    }

    /// The address that `listen` stands for, whether or not it is up.
    pub(crate) fn wanted(&self) -> SocketAddr {
        self.binding.lock().awaited.as_ref().map_or(self.local(), |(address, _)| *address)
    }

    pub(crate) fn warning(&self) -> Option<String> {
        self.binding.lock().awaited.as_ref().map(|(address, cause)| {
            format!(
                "cannot listen on {address} yet ({cause}), and keeps trying; bring that address up, \
                 or choose another with `nines config set listen ADDR`"
            )
        })
    }

    pub(crate) fn local(&self) -> SocketAddr {
        self.endpoint.local_addr().expect("a bound socket has an address")
    }

    /// A node on a loopback address sends nothing beyond loopback, not even to look a name up.
    pub(super) fn is_confined(&self) -> bool {
        self.local().ip().is_loopback()
    }

    /// Where others can try this node.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        socket::addresses(self.local())
    }

    /// Connects to whichever address answers first with the `expected` key, or with any key.
    pub(crate) async fn dial(
        &self,
        expected: Option<MemberId>,
        addresses: &[String],
    ) -> Result<(MemberId, Connection), Fault> {
        let attempt = async |nth: u32, host: &String| {
            runtime::sleep(STAGGER * nth).await;
            let found = timeout(LOOKUP_TIME, self.resolve(host)).await.unwrap_or_default();
            let handshakes = found.into_iter().map(|address| self.handshake(address, expected));
            let handshakes = timeout(DIAL_TIME, first_success(handshakes.collect()));
            handshakes.await.unwrap_or(Err(Fault::Unreachable))
        };
        first_success((0..).zip(addresses).map(|(nth, host)| attempt(nth, host)).collect()).await
    }

    async fn resolve(&self, host: &str) -> Vec<SocketAddr> {
        let (local, confined) = (self.local(), self.is_confined());
        let found = match host.replace("localhost:", "127.0.0.1:").parse() {
            Ok(address) => vec![address],
            Err(_) if confined => Vec::new(),
            Err(_) => udp::look_up(host).await,
        };
        let usable = |address: &SocketAddr| {
            (address.ip().is_loopback() || !confined)
                && (address.is_ipv4() || local.is_ipv6())
                && !address.ip().to_canonical().is_multicast()
        };
        found.into_iter().filter(usable).take(MAX_RESOLVED).collect()
    }

    pub(super) async fn handshake(
        &self,
        address: SocketAddr,
        expected: Option<MemberId>,
    ) -> Result<(MemberId, Connection), Fault> {
        /// The TLS alert for "no application protocol in common".
        const NO_PROTOCOL: u8 = 120;
        let connecting = self.endpoint.connect_with(self.client.clone(), address, "nines");
        let connecting = connecting.map_err(|_| Fault::Unreachable)?;
        let connection = connecting.await.map_err(|error| match error {
            ConnectionError::ConnectionClosed(close)
                if close.error_code == TransportErrorCode::crypto(NO_PROTOCOL) =>
            {
                Fault::Incompatible
            }
            _ => Fault::Unreachable,
        })?;
        let peer =
            tls::peer(&connection).filter(|&peer| expected.is_none_or(|expected| expected == peer));
        Ok((peer.ok_or(Fault::Unreachable)?, connection))
    }

    /// Frees the port for the node that is about to be started on it.
    pub(crate) async fn release(self) {
        let local = self.local();
        self.endpoint.close(0u32.into(), b"");
        drop(self);
        // The socket goes when the last connection has drained, a few round trips from now.
        for _ in 0..1000 {
            if Udp::bind(local, None).is_ok() {
                break;
            }
            runtime::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Closes every connection, and gives the peers a moment to hear of it.
    pub(crate) async fn close(&self) {
        self.endpoint.close(0u32.into(), b"stopping");
        let _ = timeout(Duration::from_millis(50), self.endpoint.wait_idle()).await;
    }
}

/// The first attempt that works, or else the most telling fault.
pub(super) async fn first_success<T>(
    mut attempts: FuturesUnordered<impl Future<Output = Result<T, Fault>>>,
) -> Result<T, Fault> {
    let mut fault = Fault::Unreachable;
    while let Some(result) = attempts.next().await {
        match result {
            Ok(value) => return Ok(value),
            Err(Fault::Unreachable) => {}
            Err(other) => fault = other,
        }
    }
    Err(fault)
}
