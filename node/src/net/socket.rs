//! The UDP socket: bound with large buffers, and counting the bytes that pass.

use std::io::{self, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, UdpPoller};
use socket2::{Domain, Socket, Type};

use crate::error::{Error, Result};

/// Bytes. Ten holders send at once, and the kernel grants at most its own limit.
const BUFFER_LEN: usize = 4 << 20;

/// UDP bytes since the node started.
#[derive(Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
}

/// `[::]` takes IPv4 too, and IPv4 alone on a machine without IPv6.
pub(crate) fn bind(address: SocketAddr) -> Result<std::net::UdpSocket> {
    let bind = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        let _ = socket.set_recv_buffer_size(BUFFER_LEN);
        let _ = socket.set_send_buffer_size(BUFFER_LEN);
        socket.bind(&address.into())?;
        io::Result::Ok(socket.into())
    };
    match bind(address) {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
    .map_err(|cause| Error::Listen { address, cause })
}

/// The addresses at which others can try a socket that is bound to `local`.
pub(super) fn addresses(local: SocketAddr) -> Vec<SocketAddr> {
    if !local.ip().is_unspecified() {
        return vec![local];
    }
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let usable = interfaces.iter().filter(|it| !it.is_loopback() && !it.is_link_local());
    let mut ips: Vec<_> =
        usable.map(|it| it.ip()).filter(|ip| ip.is_ipv4() || local.is_ipv6()).collect();
    ips.sort_by_key(|ip| ip.is_ipv6());
    if ips.is_empty() {
        ips.push(Ipv4Addr::LOCALHOST.into());
    }
    ips.into_iter().map(|ip| SocketAddr::new(ip, local.port())).collect()
}

#[derive(Debug)]
pub(super) struct Counted {
    inner: Arc<dyn AsyncUdpSocket>,
    traffic: Arc<Traffic>,
}

impl Counted {
    pub(super) fn bind(address: SocketAddr, traffic: Arc<Traffic>) -> Result<Arc<Self>> {
        let inner = quinn::TokioRuntime.wrap_udp_socket(bind(address)?);
        Ok(Arc::new(Self {
            inner: inner.map_err(|cause| Error::Listen { address, cause })?,
            traffic,
        }))
    }
}

impl AsyncUdpSocket for Counted {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.inner.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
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
        let count = ready!(self.inner.poll_recv(cx, buffers, meta))?;
        self.traffic
            .received
            .fetch_add(meta[..count].iter().map(|meta| meta.len as u64).sum(), Relaxed);
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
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
