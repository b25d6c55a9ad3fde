//! The node's QUIC endpoint, and reaching a key at one of several addresses.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use nines_gossip::MemberId;
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};
use tokio::sync::watch;

use super::socket::{Socket, Traffic};
use super::stream::Fault;
use super::tls;
use super::tunnel::Tunnels;
use super::whereabouts::Whereabouts;
use crate::error::{Error, Result};
use crate::text::phrase::Secret;

/// Time for a handshake: enough to lose its first packets twice.
pub(super) const DIAL_TIME: Duration = Duration::from_secs(3);
/// The head start of each address over the next, so that the first, if it works, is the only one tried.
const STAGGER: Duration = Duration::from_millis(150);
/// Addresses tried for one host name.
const MAX_RESOLVED: usize = 4;

/// A bound socket with this member's key.
#[derive(Clone)]
pub(crate) struct Port {
    pub(super) endpoint: Endpoint,
    pub(super) configs: tls::Configs,
    pub(crate) traffic: Arc<Traffic>,
    pub(super) tunnels: Arc<Tunnels>,
    pub(crate) whereabouts: watch::Sender<Whereabouts>,
}

impl Port {
    pub(crate) fn bind(address: SocketAddr, secret: &Secret) -> Result<Self> {
        let (traffic, tunnels) = (Arc::<Traffic>::default(), Arc::<Tunnels>::default());
        let (endpoint, server, configs) = tls::configure(secret);
        let socket = Socket::bind(address, traffic.clone(), tunnels.clone())?;
        let endpoint = Endpoint::new_with_abstract_socket(
            endpoint,
            Some(server),
            socket,
            Arc::new(quinn::TokioRuntime),
        );
        let endpoint = endpoint.map_err(|cause| Error::Listen { address, cause })?;
        Ok(Self { endpoint, configs, traffic, tunnels, whereabouts: Default::default() })
    }

    pub(crate) fn rebind(&self, address: SocketAddr) -> Result<()> {
        let socket = Socket::bind(address, self.traffic.clone(), self.tunnels.clone())?;
        self.endpoint.rebind_abstract(socket).map_err(|cause| Error::Listen { address, cause })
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
        super::socket::addresses(self.local())
    }

    /// Connects to whichever address answers first with the `expected` key, or with any key.
    pub(crate) async fn dial(
        &self,
        expected: Option<MemberId>,
        addresses: &[String],
    ) -> Result<(MemberId, Connection), Fault> {
        let attempt = async |nth: u32, host: &String| {
            tokio::time::sleep(STAGGER * nth).await;
            let handshakes = self
                .resolve(host)
                .await
                .into_iter()
                .map(|address| self.handshake(address, expected));
            first_success(handshakes.collect()).await
        };
        let attempts =
            first_success((0..).zip(addresses).map(|(nth, host)| attempt(nth, host)).collect());
        let allowed = DIAL_TIME + STAGGER * addresses.len().saturating_sub(1) as u32;
        tokio::time::timeout(allowed, attempts).await.unwrap_or(Err(Fault::Unreachable))
    }

    async fn resolve(&self, host: &str) -> Vec<SocketAddr> {
        let (local, confined) = (self.local(), self.is_confined());
        let found = match host.replace("localhost:", "127.0.0.1:").parse() {
            Ok(address) => vec![address],
            Err(_) if confined => Vec::new(),
            Err(_) => {
                tokio::net::lookup_host(host).await.map(Iterator::collect).unwrap_or_default()
            }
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
        let connecting = self.endpoint.connect_with(self.configs.client(address), address, "nines");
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
            if super::socket::bind(local).is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// Closes every connection, and gives the peers a moment to hear of it.
    pub(crate) async fn close(&self) {
        self.endpoint.close(0u32.into(), b"stopping");
        let _ = tokio::time::timeout(Duration::from_millis(50), self.endpoint.wait_idle()).await;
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
