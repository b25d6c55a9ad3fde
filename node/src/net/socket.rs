//! The socket as QUIC sees it: it counts the bytes that pass, and turns aside those of tunnels.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use if_addrs::{IfAddr, Interface};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::tunnel::{Tunnels, is_tunnel};
use crate::runtime::udp::{self, Udp};

/// UDP bytes since the node started.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

/// The addresses at which others can try a socket that is bound to `local`.
pub(super) fn addresses(local: SocketAddr) -> Vec<SocketAddr> {
    if !local.ip().is_unspecified() {
        return vec![local];
    }
    let interfaces = udp::interfaces();
    let usable = interfaces.iter().filter(|it| !it.is_loopback() && !it.is_link_local());
    let mut ips: Vec<_> =
        usable.map(|it| it.ip()).filter(|ip| ip.is_ipv4() || local.is_ipv6()).collect();
    ips.sort_by_key(|ip| ip.is_ipv6());
    if ips.is_empty() {
        ips.push(Ipv4Addr::LOCALHOST.into());
    }
    ips.into_iter().map(|ip| SocketAddr::new(ip, local.port())).collect()
}

/// The networks that this machine is on.
pub(super) struct Subnets(Vec<Interface>);

impl Subnets {
    pub(super) fn now() -> Self {
        Self(udp::interfaces())
    }

    pub(super) fn contain(&self, address: SocketAddr) -> bool {
        self.0.iter().any(|interface| match (&interface.addr, address.ip().to_canonical()) {
            (IfAddr::V4(own), IpAddr::V4(ip)) => own.ip & own.netmask == ip & own.netmask,
            (IfAddr::V6(own), IpAddr::V6(ip)) => own.ip & own.netmask == ip & own.netmask,
            _ => false,
        })
    }
}

#[derive(Debug)]
pub(super) struct Socket {
    inner: Arc<dyn AsyncUdpSocket>,
    local: SocketAddr,
    traffic: Arc<Traffic>,
    tunnels: Arc<Tunnels>,
}

impl Socket {
    pub(super) fn new(
        bound: &Udp,
        traffic: Arc<Traffic>,
        tunnels: Arc<Tunnels>,
    ) -> io::Result<Arc<Self>> {
        let inner = bound.socket.clone();
        let local = inner.local_addr()?;
        Ok(Arc::new(Self { inner, local, traffic, tunnels }))
    }

    /// An address as the kernel would report it on this socket.
    fn spell(&self, address: SocketAddr) -> SocketAddr {
        match address {
            SocketAddr::V4(address) if self.local.is_ipv6() => {
                (address.ip().to_ipv6_mapped(), address.port()).into()
            }
            address => address,
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        if is_tunnel(transmit.destination) {
            let packet_len = transmit.segment_size.unwrap_or(transmit.contents.len()).max(1);
            for packet in transmit.contents.chunks(packet_len) {
                self.tunnels.outbound.push(transmit.destination, Bytes::copy_from_slice(packet));
            }
            return Ok(());
        }
        self.inner.try_send(transmit)?;
        self.traffic.sent.fetch_add(transmit.contents.len() as u64, Relaxed);
        Ok(())
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // These came in over UDP themselves, so they cannot crowd it out.
        if let Poll::Ready(packets) = self.tunnels.inbound.poll_take(cx, buffers.len()) {
            for (((address, packet), buffer), meta) in packets.iter().zip(buffers).zip(meta) {
                let (addr, len) = (self.spell(*address), packet.len());
                buffer[..len].copy_from_slice(packet);
                *meta = RecvMeta { addr, len, stride: len, ..RecvMeta::default() };
            }
            return Poll::Ready(Ok(packets.len()));
        }
        let count = ready!(self.inner.poll_recv(cx, buffers, meta))?;
        self.traffic
            .received
            .fetch_add(meta[..count].iter().map(|meta| meta.len as u64).sum(), Relaxed);
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn max_transmit_segments(&self) -> usize {
        self.inner.max_transmit_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.inner.max_receive_segments()
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}
