//! UDP sockets for QUIC, and what the system says of addresses.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use if_addrs::Interface;
use quinn::{AsyncUdpSocket, Runtime};
use socket2::{Domain, Type};

use super::plain_udp::Plain;
#[cfg(test)]
use super::simulation;

/// Bytes. Ten holders send at once, and the kernel grants at most its own limit.
const BUFFER_LEN: usize = 4 << 20;

/// A bound socket.
pub(crate) struct Udp {
    pub(crate) socket: Arc<dyn AsyncUdpSocket>,
    /// The same socket, for setting its options. A simulated one has none.
    options: Option<socket2::Socket>,
}

impl Udp {
    /// Binds a socket, which may be meant to replace an `old` one.
    pub(crate) fn bind(address: SocketAddr, old: Option<&Self>) -> io::Result<Self> {
        #[cfg(test)]
        if let Some(machine) = simulation::current() {
            return Ok(Self { socket: machine.bind(address)?, options: None });
        }
        let bound = match old.and_then(|old| old.options.as_ref()) {
            Some(old) => bind_beside(old, address)?,
            None => bind(address, false)?,
        };
        let socket = match quinn::TokioRuntime.wrap_udp_socket(bound.try_clone()?.into()) {
            Ok(socket) => socket,
            Err(_) => Arc::new(Plain::new(bound.try_clone()?.into())?),
        };
        Ok(Self { socket, options: Some(bound) })
    }
}

/// The clock and the tasks of a QUIC endpoint.
pub(crate) fn quic_runtime() -> Arc<dyn Runtime> {
    #[cfg(test)]
    if let Some(machine) = simulation::current() {
        return Arc::new(machine);
    }
    Arc::new(quinn::TokioRuntime)
}

pub(crate) fn interfaces() -> Vec<Interface> {
    if_addrs::get_if_addrs().unwrap_or_default()
}

/// The addresses of a host name with a port.
pub(crate) async fn look_up(host: &str) -> Vec<SocketAddr> {
    tokio::net::lookup_host(host).await.map(Iterator::collect).unwrap_or_default()
}

/// `[::]` takes IPv4 too, and IPv4 alone on a machine without IPv6. A socket that `shares` can have
/// the port of another that does.
fn bind(address: SocketAddr, shares: bool) -> io::Result<socket2::Socket> {
    let bind = |address: SocketAddr| {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        let _ = socket.set_recv_buffer_size(BUFFER_LEN);
        let _ = socket.set_send_buffer_size(BUFFER_LEN);
        socket.set_reuse_address(shares)?;
        socket.bind(&address.into())?;
        socket.set_reuse_address(false)?;
        io::Result::Ok(socket)
    };
    match bind(address) {
        Err(error) if address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
}

/// Binds the socket that is to replace `old`. Their addresses may overlap, as `[::]:9990` and
/// `127.0.0.1:9990` do, and `old` stays as it was if this fails.
fn bind_beside(old: &socket2::Socket, address: SocketAddr) -> io::Result<socket2::Socket> {
    let old_port = old.local_addr()?.as_socket().map(|old| old.port());
    match bind(address, false) {
        Err(error)
            if error.kind() == io::ErrorKind::AddrInUse && old_port == Some(address.port()) =>
        {
            old.set_reuse_address(true)?;
            bind(address, true).inspect_err(|_| drop(old.set_reuse_address(false)))
        }
        result => result,
    }
}
