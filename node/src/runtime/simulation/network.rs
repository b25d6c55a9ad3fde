//! UDP and the local sockets, in memory.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::DuplexStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep};

use super::Machine;
use crate::runtime::local::{Reader, Writer};

/// How long a packet takes, unless a test says.
const DELAY: Duration = Duration::from_millis(5);
/// The port from which free ones are given out.
const FIRST_PORT: u16 = 32_768;
/// Bytes that a local socket buffers.
const LOCAL_BUFFER_LEN: usize = 256 << 10;

pub(super) struct Network {
    pub(super) delay: Duration,
    pub(super) loss: f64,
    /// The addresses that are split off from the rest.
    pub(super) side: BTreeSet<IpAddr>,
    pub(super) trace: blake3::Hasher,
    rng: StdRng,
    sockets: BTreeMap<SocketAddr, Weak<Socket>>,
    listeners: BTreeMap<PathBuf, mpsc::UnboundedSender<DuplexStream>>,
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        let (side, trace, sockets, listeners) = Default::default();
        let rng = StdRng::seed_from_u64(!seed);
        Self { delay: DELAY, loss: 0.0, side, trace, rng, sockets, listeners }
    }

    fn socket(&self, address: SocketAddr) -> Option<Arc<Socket>> {
        self.sockets.get(&address)?.upgrade()
    }
}

#[derive(Debug)]
struct Socket {
    machine: Machine,
    address: SocketAddr,
    inbox: Mutex<Inbox>,
}

#[derive(Debug)]
struct Inbox {
    /// Each with the time of its arrival, and its sender.
    packets: VecDeque<(Instant, SocketAddr, Vec<u8>)>,
    arrival: Pin<Box<Sleep>>,
    /// The task that found no packet on its way.
    reader: Option<Waker>,
}

impl Machine {
    /// Only loopback addresses can be bound, so that a simulated node does no discovery.
    pub(crate) fn bind(&self, mut address: SocketAddr) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        let mut network = self.world().0.network.lock();
        if address.port() == 0 {
            let is_unused =
                |port: &u16| !network.sockets.contains_key(&(address.ip(), *port).into());
            address.set_port((FIRST_PORT..).find(is_unused).ok_or(ErrorKind::AddrInUse)?);
        }
        if !address.ip().is_loopback() {
            return Err(ErrorKind::AddrNotAvailable.into());
        } else if network.socket(address).is_some() {
            return Err(ErrorKind::AddrInUse.into());
        }
        let arrival = Box::pin(tokio::time::sleep(Duration::ZERO));
        let inbox = Inbox { packets: VecDeque::new(), arrival, reader: None }.into();
        let socket = Arc::new(Socket { machine: self.clone(), address, inbox });
        network.sockets.insert(address, Arc::downgrade(&socket));
        Ok(socket)
    }

    pub(crate) fn listen(&self, path: &Path) -> Listener {
        let (caller, calls) = mpsc::unbounded_channel();
        self.world().0.network.lock().listeners.insert(path.into(), caller);
        Listener(calls.into())
    }

    pub(crate) fn connect(&self, path: &Path) -> io::Result<(Reader, Writer)> {
        let (near, far) = tokio::io::duplex(LOCAL_BUFFER_LEN);
        let network = self.world().0.network.lock();
        let listener = network.listeners.get(path).ok_or(ErrorKind::NotFound)?;
        listener.send(far).map_err(|_| ErrorKind::ConnectionRefused)?;
        Ok(halves(near))
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, &Transmit { destination, contents, .. }: &Transmit) -> io::Result<()> {
        let (world, from) = (self.machine.world(), self.address);
        let mut network = world.0.network.lock();
        let time = world.elapsed().as_millis() as u64;
        let mut record = [0; 64];
        let record = postcard::to_slice(&(time, from, destination, contents.len()), &mut record);
        network.trace.update(record.map_err(io::Error::other)?);
        let is_split =
            network.side.contains(&from.ip()) != network.side.contains(&destination.ip());
        let loss = network.loss;
        if let Some(to) = network.socket(destination)
            && self.machine.is_on()
            && to.machine.is_on()
            && !is_split
            && !network.rng.random_bool(loss)
        {
            let mut inbox = to.inbox.lock();
            inbox.packets.push_back((Instant::now() + network.delay, from, contents.into()));
            inbox.reader.take().into_iter().for_each(Waker::wake);
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let inbox = &mut *self.inbox.lock();
        let Some((arrival, addr, packet)) = inbox.packets.front() else {
            inbox.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        if *arrival > Instant::now() {
            inbox.arrival.as_mut().reset(*arrival);
            ready!(inbox.arrival.as_mut().poll(context));
        }
        let len = packet.len().min(buffers[0].len());
        buffers[0][..len].copy_from_slice(&packet[..len]);
        meta[0] = RecvMeta { addr: *addr, len, stride: len, ..RecvMeta::default() };
        inbox.packets.pop_front();
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// A node's local socket.
pub(crate) struct Listener(tokio::sync::Mutex<mpsc::UnboundedReceiver<DuplexStream>>);

impl Listener {
    pub(crate) async fn accept(&self) -> io::Result<(Reader, Writer)> {
        Ok(halves(self.0.lock().await.recv().await.ok_or(ErrorKind::NotConnected)?))
    }
}

fn halves(stream: DuplexStream) -> (Reader, Writer) {
    let (reader, writer) = tokio::io::split(stream);
    (Box::new(reader), Box::new(writer))
}
