//! QUIC between members: one checked connection to each, and a stream for each request.
//!
//! `traverse` finds a way to a member, from what `reachability` puts in its record and what `nearby`
//! hears. Where there is no direct way, the connection runs in a `tunnel` through a `relay`.

mod accept;
mod congestion;
mod dial;
pub(crate) mod greeting;
pub(crate) mod limits;
mod mapping;
pub(crate) mod nearby;
mod reachability;
mod relay;
mod socket;
pub(crate) mod stream;
mod throttle;
mod tls;
mod transfers;
mod traverse;
mod tunnel;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, Shared};
use nines_gossip::MemberId;
use parking_lot::Mutex;
use quinn::ConnectionError::{ApplicationClosed, LocallyClosed, Reset};
use quinn::{Connection, Endpoint, VarInt};
use serde::de::DeserializeOwned;
use tokio::sync::{Notify, Semaphore, mpsc};

pub(crate) use dial::Port;
pub(crate) use mapping::Mapper;
pub(crate) use reachability::Reach;
use reachability::is_far;
#[cfg(any(test, fuzzing))]
pub(crate) use relay::parse_all;
use stream::Stream;
pub(crate) use tls::{PUSH_WINDOW, STREAM_WINDOW};
use transfers::{Limits, Transfers};
use traverse::Relaying;
use tunnel::{canonical, is_tunnel};

use crate::api::response::Route;
use crate::error::{Fault, Result};
use crate::home::config::Config;
use crate::proto::wire::Request;
use crate::roster::Roster;
use crate::runtime::{self, Signal, Worker};

/// Connections with one member. Two arise when both dial at once, and a restart leaves a dead one.
const MAX_CONNECTIONS_PER_MEMBER: usize = 3;

/// Requests that have been read, and that the server has yet to take.
const MAX_WAITING_REQUESTS: usize = 64;

/// Members that this node dials at a time because a third one asked.
const MAX_PUNCHES: usize = 256;

/// Closes the connection of one that is no longer a member. Every other close has code 0.
const SHUT_OUT: VarInt = VarInt::from_u32(1);

/// A handle on the network.
#[derive(Clone)]
pub(crate) struct Net(Arc<Inner>);

struct Inner {
    port: Port,
    roster: Roster,
    limits: Arc<Limits>,
    transfers: Mutex<BTreeMap<MemberId, Arc<Transfers>>>,
    /// Newest last.
    connections: Mutex<BTreeMap<MemberId, Vec<Connection>>>,
    dialling: Mutex<BTreeMap<MemberId, Dialling>>,
    /// Fires for each new connection.
    adopted: Signal,
    /// Where each member's newest connection led, and through whom, even if it has since ended.
    last_seen: Mutex<BTreeMap<MemberId, (SocketAddr, Option<MemberId>)>>,
    /// The addresses that each member's record had when it was last dialled.
    tried: Mutex<BTreeMap<MemberId, Vec<String>>>,
    /// Told when this node's address, inside or outside, may have changed.
    path_broke: Notify,
    punches: Arc<Semaphore>,
    nearby: nearby::Nearby,
    transit: Queue<relay::Transit>,
    requests: Queue<Incoming>,
}

/// A channel whose receiver outlives a worker that is restarted.
struct Queue<T> {
    sender: mpsc::Sender<T>,
    receiver: tokio::sync::Mutex<mpsc::Receiver<T>>,
}

impl<T> Queue<T> {
    fn new(len: usize) -> Self {
        let (sender, receiver) = mpsc::channel(len);
        Self { sender, receiver: receiver.into() }
    }
}

type Dialling = Shared<BoxFuture<'static, Result<Connection, Fault>>>;

/// A member's request, with the stream to answer on.
pub(crate) struct Incoming {
    pub(crate) from: MemberId,
    pub(crate) request: Request,
    /// The bytes that it came in.
    pub(crate) len: usize,
    pub(crate) stream: Stream,
}

impl Net {
    pub(crate) fn new(port: Port, roster: Roster) -> Self {
        let inner = Inner {
            port,
            roster,
            limits: Arc::default(),
            transfers: Mutex::default(),
            connections: Mutex::default(),
            dialling: Mutex::default(),
            adopted: Signal::default(),
            last_seen: Mutex::default(),
            tried: Mutex::default(),
            path_broke: Notify::new(),
            punches: Semaphore::new(MAX_PUNCHES).into(),
            nearby: Default::default(),
            transit: Queue::new(relay::BACKLOG),
            requests: Queue::new(MAX_WAITING_REQUESTS),
        };
        Self(Arc::new(inner))
    }

    /// The next request from a member.
    pub(crate) async fn next_request(&self) -> Option<Incoming> {
        self.0.requests.receiver.lock().await.recv().await
    }

    pub(crate) async fn run(self, worker: Worker) {
        worker.doing("taking connections");
        tokio::select! {
            () = self.clone().accept() => {}
            () = self.relay() => {}
            () = self.feed_tunnels() => {}
            () = self.send_heartbeats() => {}
            () = self.keep_relays() => {}
            () = self.follow_moves() => {}
        }
    }

    pub(crate) fn port(&self) -> &Port {
        &self.0.port
    }

    fn endpoint(&self) -> &Endpoint {
        &self.0.port.endpoint
    }

    pub(crate) fn download_limit(&self) -> &throttle::Throttle {
        &self.0.limits.download
    }

    pub(crate) fn set_limits(&self, config: &Config) {
        self.0.limits.upload.set(config.upload_limit);
        self.0.limits.download.set(config.download_limit);
    }

    /// Makes a request, and gives the answer.
    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
    ) -> Result<T, Fault> {
        Ok(self.open(member, request).await?.0)
    }

    /// Makes a request, and gives the answer with the stream for what follows it.
    pub(crate) async fn open<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
    ) -> Result<(T, Stream), Fault> {
        self.with_connection(member, |connection| async move {
            let transfers = self.transfers(member);
            let mut stream = match request.is_fetch() {
                true => Stream::open_fetch(&connection, transfers).await?,
                false => Stream::open(&connection, transfers).await?,
            };
            stream.send(request).await?;
            Ok((stream.answer().await?, stream))
        })
        .await
    }

    /// Sends one gossip message, and waits until it has arrived.
    pub(crate) async fn tell(&self, member: MemberId, message: &[u8]) -> Result<(), Fault> {
        const ALLOWED: Duration = Duration::from_secs(30);
        self.with_connection(member, |connection| async move {
            let send = async {
                let mut stream = connection.open_uni().await.map_err(drop)?;
                stream::write_frame(&connection, &mut stream, message).await.map_err(drop)?;
                stream.finish().map_err(drop)?;
                stream.stopped().await.map(drop).map_err(drop)
            };
            stream::patiently(&connection, ALLOWED, send).await
        })
        .await
    }

    /// Runs `exchange`, again if it finds that the member has restarted or moved, and tells the
    /// roster whether the member is there.
    async fn with_connection<T, F: Future<Output = Result<T, Fault>>>(
        &self,
        member: MemberId,
        exchange: impl Fn(Connection) -> F,
    ) -> Result<T, Fault> {
        let (mut result, mut old) = (Err(Fault::Lost), None);
        // A member that has restarted resets each of its old connections in turn.
        for _ in 0..MAX_CONNECTIONS_PER_MEMBER {
            let Some(connection) = self.connection(member) else { break };
            result = exchange(connection.clone()).await;
            if old.insert(connection).close_reason() != Some(Reset) || result.is_ok() {
                break;
            }
        }
        // Silence from afar may be a router's or a relay's, and not the member's.
        let other_way = || self.connection(member).is_some() || old.as_ref().is_some_and(is_far);
        let ended = old.as_ref().is_none_or(|old| old.close_reason().is_some());
        if ended && result.as_ref().is_err_and(|fault| *fault == Fault::Lost || other_way()) {
            result = async { exchange(self.connect(member).await?).await }.await;
        }
        match &result {
            Ok(_) | Err(Fault::Refused(_)) => self.0.roster.reached(member),
            Err(_) if self.connection(member).is_none() => self.0.roster.unreachable(member),
            Err(_) => {}
        }
        result
    }

    fn connection(&self, member: MemberId) -> Option<Connection> {
        let connections = self.0.connections.lock();
        connections
            .get(&member)?
            .iter()
            .rfind(|connection| connection.close_reason().is_none())
            .cloned()
    }

    fn direct(&self, member: MemberId) -> Option<Connection> {
        self.connection(member).filter(|connection| !is_tunnel(connection.remote_address()))
    }

    /// How a member was last reached.
    pub(crate) fn route(&self, member: MemberId) -> Option<Route> {
        let (address, relay) = *self.0.last_seen.lock().get(&member)?;
        Some(match relay {
            Some(relay) => Route::Relayed { relay: self.0.roster.name(relay) },
            None => Route::Direct { address: address.to_string() },
        })
    }

    /// All who want a member at once share one attempt, which goes on if they stop waiting.
    async fn connect(&self, member: MemberId) -> Result<Connection, Fault> {
        if let Some(connection) = self.connection(member) {
            return Ok(connection);
        }
        let start = || {
            let net = self.clone();
            let attempt = runtime::spawn(async move {
                let result = net.dial(member, Relaying::Allowed).await;
                net.0.dialling.lock().remove(&member);
                result
            });
            attempt.map(|result| result.unwrap_or(Err(Fault::Lost))).boxed().shared()
        };
        let attempt = self.0.dialling.lock().entry(member).or_insert_with(start).clone();
        // The member may have dialled us meanwhile, from an address that we did not know.
        attempt.await.or_else(|fault| self.connection(member).ok_or(fault))
    }

    /// Takes a connection whose peer is a member into use, in both directions.
    fn adopt(&self, member: MemberId, connection: Connection) {
        let address = canonical(connection.remote_address());
        let relay = self.0.port.tunnels.find(address).map(|tunnel| tunnel.relay);
        self.0.last_seen.lock().insert(member, (address, relay));
        connection.set_receive_window(tls::CONNECTION_WINDOW.into());
        let mut connections = self.0.connections.lock();
        let own = connections.entry(member).or_default();
        own.push(connection.clone());
        if own.len() > MAX_CONNECTIONS_PER_MEMBER {
            own.remove(0).close(0u32.into(), b"replaced");
        }
        self.0.adopted.notify();
        runtime::spawn(self.clone().serve_connection(member, connection));
    }

    /// Has the member's next messages go where it last spoke from. Two nodes with one key then both
    /// get their answers, and find out about each other.
    fn answer_on(&self, member: MemberId, connection: &Connection) {
        let address = connection.remote_address();
        if let Some(own) = self.0.connections.lock().get_mut(&member)
            && !is_tunnel(address)
            && own.last().is_some_and(|newest| newest.remote_address() != address)
        {
            own.sort_by_key(|other| other.stable_id() == connection.stable_id());
        }
    }

    /// Sees to a connection until it ends, and then to what its end means.
    async fn serve_connection(self, member: MemberId, connection: Connection) {
        let upkeep = async {
            tokio::join!(
                self.read_datagrams(member, &connection),
                self.keep_open(&connection),
                self.outgrow_relay(member, &connection)
            )
        };
        tokio::select! {
            () = self.listen(member, &connection) => {}
            _ = upkeep => {}
        }
        if let Some(own) = self.0.connections.lock().get_mut(&member) {
            own.retain(|other| other.stable_id() != connection.stable_id());
        }
        if self.connection(member).is_none() {
            self.0.port.tunnels.forget(member);
        }
        match connection.close_reason() {
            // The greeting of a member that has shut this node out shows why.
            Some(ApplicationClosed(close)) if close.error_code == SHUT_OUT => {
                self.ping(member).await
            }
            Some(LocallyClosed) if is_far(&connection) => self.0.path_broke.notify_one(),
            _ => {}
        }
    }

    fn ping(self, member: MemberId) -> BoxFuture<'static, ()> {
        async move { drop(self.ask::<()>(member, &Request::Ping).await) }.boxed()
    }

    fn hang_up(&self, member: MemberId) {
        for connection in self.0.connections.lock().get(&member).into_iter().flatten() {
            connection.close(0u32.into(), b"moved");
        }
    }

    /// Ends the connections of those who are no longer members. When they dial again, they are
    /// shown why.
    pub(crate) fn close_non_members(&self) {
        let charter = self.0.roster.charter();
        for (_, connections) in self
            .0
            .connections
            .lock()
            .iter()
            .filter(|(member, _)| !charter.standing(**member).is_member())
        {
            connections.iter().for_each(|connection| connection.close(SHUT_OUT, b""));
        }
    }
}
