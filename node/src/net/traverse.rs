//! Reaches a member by whatever way works: at its addresses, through a punched hole, or by relay.
//!
//! A third member that is connected to both tells each where it sees the other. Both then dial,
//! which opens both routers. If neither gets through, that third member relays.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use nines_gossip::MemberId;
use nines_policy::Pace;
use quinn::Connection;

use super::dial::{DIAL_TIME, LOOKUP_TIME, first_success};
use super::reachability::{RELAYS, Reach};
use super::tunnel::{Tunnel, canonical, is_tunnel};
use super::{Net, greeting};
use crate::error::{Fault, Refusal};
use crate::proto::wire::Request;
use crate::runtime::{self, Instant, sleep, timeout};

/// How long a member's own addresses are tried before each of its relays is asked.
const HEAD_START: Duration = Duration::from_millis(200);
/// The same before other members are asked, which may happen to be connected to it.
const LONG_HEAD_START: Duration = Duration::from_secs(1);
/// How long punching is given, beyond the time of an introduction, before the relay is tried too.
const PUNCH_TIME: Duration = Duration::from_secs(1);
/// How long a relayed connection lasts before a direct one is tried again.
const RETRIES: Pace =
    Pace::new(4).at_least(Duration::from_secs(150)).at_most(Duration::from_secs(3600));

/// Whether a connection through a relay will do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Relaying {
    Allowed,
    Refused,
}

impl Net {
    /// It is boxed because asking a third member may dial that one in turn.
    pub(super) fn dial(
        &self,
        member: MemberId,
        relaying: Relaying,
    ) -> BoxFuture<'_, Result<Connection, Fault>> {
        async move {
            let mut addresses = self.0.nearby.addresses(member);
            let listed = self.addresses_to_try(member).into_iter();
            addresses.extend(listed.filter(|it| !addresses.contains(it)).collect::<Vec<_>>());
            let ways = [
                self.0.port.dial(Some(member), &addresses).boxed(),
                self.dial_with_help(member, relaying).boxed(),
            ];
            tokio::select! {
                dialled = first_success(ways.into_iter().collect()) => self.greet(dialled?).await,
                connection = self.called_back(member) => Ok(connection),
            }
        }
        .boxed()
    }

    /// The addresses in a member's record, which then count as tried.
    fn addresses_to_try(&self, member: MemberId) -> Vec<String> {
        let addresses = self.0.roster.addresses(member);
        if !addresses.is_empty() {
            self.0.tried.lock().insert(member, addresses.clone());
        }
        addresses
    }

    fn has_untried_addresses(&self, member: MemberId) -> bool {
        let addresses = self.0.roster.addresses(member);
        !addresses.is_empty() && self.0.tried.lock().get(&member) != Some(&addresses)
    }

    async fn greet(
        &self,
        (member, connection): (MemberId, Connection),
    ) -> Result<Connection, Fault> {
        let seen_at = greeting::introduce(&connection, &self.0.roster).await?;
        self.note_seen(member, &connection, seen_at);
        self.adopt(member, connection.clone());
        Ok(connection)
    }

    async fn called_back(&self, member: MemberId) -> Connection {
        let mut adopted = self.0.adopted.subscribe();
        loop {
            match self.direct(member) {
                Some(connection) => return connection,
                None => adopted.notified().await,
            }
        }
    }

    async fn dial_with_help(
        &self,
        member: MemberId,
        relaying: Relaying,
    ) -> Result<(MemberId, Connection), Fault> {
        let port = &self.0.port;
        let ask = async |(head_start, helper)| {
            sleep(head_start).await;
            let asked = Instant::now();
            let address = self.ask::<SocketAddr>(helper, &Request::Introduce { to: member }).await;
            // What went wrong with the helper says nothing about the member.
            Ok((helper, address.map_err(|_| Fault::Unreachable)?, asked.elapsed()))
        };
        let needs_lookup = |&(_, helper): &(_, MemberId)| {
            let is_name = |address: &String| address.parse::<SocketAddr>().is_err();
            self.connection(helper).is_none() && self.0.roster.addresses(helper).iter().any(is_name)
        };
        let helpers = self.helpers(member);
        let lookup = if helpers.iter().any(needs_lookup) { LOOKUP_TIME } else { Duration::ZERO };
        let asking = first_success(helpers.into_iter().map(ask).collect());
        let (relay, address, took) =
            timeout(lookup + DIAL_TIME, asking).await.map_err(|_| Fault::Unreachable)??;
        let relayed = async {
            let tunnel = Some(Tunnel { relay, peer: member });
            let allowed = tunnel.filter(|_| relaying == Relaying::Allowed);
            sleep(PUNCH_TIME + took).await;
            let address = allowed.and_then(|it| port.tunnels.open(it)).ok_or(Fault::Unreachable)?;
            let handshake = timeout(DIAL_TIME + took, port.handshake(address, Some(member)));
            handshake.await.unwrap_or(Err(Fault::Unreachable))
        };
        let outside = [address.to_string()];
        let ways = [port.dial(Some(member), &outside).boxed(), relayed.boxed()];
        first_success(ways.into_iter().collect()).await
    }

    /// The members that may be connected to `member`, each with the time to wait before asking it.
    fn helpers(&self, member: MemberId) -> Vec<(Duration, MemberId)> {
        if self.0.port.is_confined() {
            return Vec::new();
        }
        let roster = &self.0.roster;
        let record = roster.read(|gossip| gossip.member(member)).map(|member| member.record);
        let mut named = record.map(|record| Reach::of(&record).relays).unwrap_or_default();
        // One that is offline is left alone, or dials of the absent would set each other off.
        named.retain(|relay| {
            ![member, roster.me()].contains(relay)
                && (roster.is_online(*relay) || self.0.dialling.lock().contains_key(relay))
        });
        let own = self.0.port.reachability.borrow().relays.clone();
        let connected: Vec<_> = self.0.connections.lock().keys().copied().collect();
        let others = connected.into_iter().filter(|other| !own.contains(other));
        let others = own.iter().copied().chain(others).filter(|other| {
            *other != member && !named.contains(other) && self.direct(*other).is_some()
        });
        let first = named.iter().zip(1..).map(|(relay, nth)| (HEAD_START * nth, *relay));
        first.chain(others.take(RELAYS).map(|other| (LONG_HEAD_START, other))).collect()
    }

    /// Where this node sees a member, if they are connected directly.
    pub(crate) fn reflect(&self, member: MemberId) -> Result<SocketAddr, Refusal> {
        Ok(canonical(self.direct(member).ok_or(Refusal::Missing)?.remote_address()))
    }

    /// Has `to` dial `from`, and gives the address at which `from` should dial `to`.
    pub(crate) async fn introduce(
        &self,
        from: MemberId,
        to: MemberId,
    ) -> Result<SocketAddr, Refusal> {
        let punch = Request::Punch { member: from, address: self.reflect(from)? };
        self.reflect(to)?;
        self.ask::<()>(to, &punch).await.map_err(|_| Refusal::Missing)?;
        self.reflect(to)
    }

    /// Dials a member that is dialling this node, so that this node's router lets it in.
    pub(crate) fn punch(&self, member: MemberId, seen_at: SocketAddr) -> Result<(), Refusal> {
        let turn = self.0.punches.clone().try_acquire_owned().map_err(|_| Refusal::Busy)?;
        let seen_at = seen_at.to_string();
        let mut addresses = self.addresses_to_try(member);
        // On one local network, the member's own dial needs no help.
        let is_private =
            |it: &str| matches!(it.parse(), Ok(SocketAddr::V4(it)) if it.ip().is_private());
        addresses.retain(|address| *address != seen_at && !is_private(address));
        addresses.insert(0, seen_at);
        let net = self.clone();
        runtime::spawn(async move {
            if let Ok(dialled) = net.0.port.dial(Some(member), &addresses).await {
                let _ = net.greet(dialled).await;
            }
            drop(turn);
        });
        Ok(())
    }

    /// While a relayed connection is the one in use, its dialler tries now and then for a direct one.
    /// Either end does when the other has a new address, such as a forwarded port.
    pub(super) async fn outgrow_relay(&self, member: MemberId, connection: &Connection) {
        let (mut changed, mut waits) = (self.0.roster.changed.subscribe(), 0);
        while is_tunnel(connection.remote_address()) {
            let moved = async {
                while !self.has_untried_addresses(member) {
                    changed.notified().await;
                }
            };
            tokio::select! {
                () = sleep(RETRIES.backoff(waits)), if connection.side().is_client() => waits += 1,
                () = moved => {}
            }
            if self.dial(member, Relaying::Refused).await.is_ok() {
                return;
            }
        }
    }
}
