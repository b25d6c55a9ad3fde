//! A socket for systems that refuse the options which quinn sets, as Wine and some sandboxes do.
//!
//! It sends one packet at a time, with no ECN and no discovery of the path's MTU.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

#[derive(Debug)]
pub(super) struct Plain(UdpSocket);

impl Plain {
    pub(super) fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket).map(Self)
    }
}

/// Each has a wait of its own, since the socket's `poll_send_ready` wakes only its last caller.
struct Poller(Arc<Plain>, Mutex<Option<BoxFuture<'static, io::Result<()>>>>);

impl std::fmt::Debug for Poller {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl UdpPoller for Poller {
    fn poll_writable(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let (socket, mut wait) = (self.0.clone(), self.1.lock());
        let begin = || async move { socket.0.writable().await }.boxed();
        let outcome = ready!(wait.get_or_insert_with(begin).poll_unpin(cx));
        *wait = None;
        Poll::Ready(outcome)
    }
}

impl AsyncUdpSocket for Plain {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Poller(self, Mutex::default()))
    }

    /// A packet that cannot be sent is one that is lost. An error would end its connection.
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        match self.0.try_send_to(transmit.contents, transmit.destination) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }

    fn poll_recv(
        &self,
        cx: &mut Context,
        buffers: &mut [IoSliceMut],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut buffer = ReadBuf::new(&mut buffers[0]);
        // Windows fails a read for a packet that is too long, or for an earlier one that bounced.
        let Ok(addr) = ready!(self.0.poll_recv_from(cx, &mut buffer)) else {
            return Poll::Ready(Ok(0));
        };
        let len = buffer.filled().len();
        meta[0] = RecvMeta { addr, len, stride: len, ..RecvMeta::default() };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}
