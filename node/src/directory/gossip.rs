//! The gossip worker: keeps the state machine's time, and sends its messages.

use std::time::Duration;

use futures_util::future::join_all;
use nines_gossip::Gossip;
use tokio::task::JoinSet;

use crate::error::Result;
use crate::net::Net;
use crate::net::limits::Pool;
use crate::proto::wire::Request;
use crate::roster::Roster;
use crate::runtime::{self, Worker, blocking};

/// Messages on their way at a time, and to one member. Gossip makes up for any that are dropped.
const MAX_SENDING: usize = 2048;
const MAX_SENDING_TO_ONE: usize = 64;
/// How long a node that stops waits for its goodbyes to arrive.
const GOODBYE_TIME: Duration = Duration::from_millis(300);
/// Members that are asked whether they are there, when it matters.
const ASKED_MEMBERS: usize = 64;
/// How long the record of a member that has answered is waited for.
const RECORD_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Gossiper {
    roster: Roster,
    net: Net,
    sending: Pool,
}

impl Gossiper {
    pub(crate) fn new(roster: Roster, net: Net) -> Self {
        Self { roster, net, sending: Pool::new(MAX_SENDING, MAX_SENDING_TO_ONE) }
    }

    pub(crate) async fn run(self, worker: Worker) {
        let mut sending = JoinSet::new();
        loop {
            worker.doing("saving and sending");
            self.send_due(&mut sending).await.unwrap_or_else(|error| worker.failed(error));
            self.net.close_non_members();
            while sending.try_join_next().is_some() {}
            worker.idle();
            self.roster.tick_due().await;
        }
    }

    /// A full disk must not silence the node, so messages go even when saves fail. A counter that
    /// was not saved is overtaken after a restart.
    async fn send_due(&self, sending: &mut JoinSet<()>) -> Result<()> {
        let roster = self.roster.clone();
        let (messages, saved) = blocking(move || roster.tick()).await;
        for (member, message) in messages {
            let Some(permit) = self.sending.try_take(member, 1) else { continue };
            let net = self.net.clone();
            runtime::spawn_in(
                sending,
                async move { drop((net.tell(member, &message).await, permit)) },
            );
        }
        saved
    }

    /// Tells the neighbours that this node stops.
    pub(crate) async fn say_goodbye(&self) {
        self.roster.drive(Gossip::goodbye);
        let (mut sending, roster) = (JoinSet::new(), self.roster.clone());
        self.send_due(&mut sending).await.unwrap_or_else(|error| tracing::warn!("{error}"));
        let _ = tokio::join!(
            runtime::timeout(GOODBYE_TIME, sending.join_all()),
            blocking(move || roster.save_charter())
        );
    }

    /// Finds out who is online now, without waiting for gossip to. A node that has just entered
    /// also waits for their records, since it can do nothing with a member that it has none of.
    pub(crate) async fn ping_members(&self) {
        let Self { roster, net, .. } = self;
        let charter = roster.charter();
        let others = charter.members().filter(|&member| member != roster.me());
        let others: Vec<_> = others.take(ASKED_MEMBERS).collect();
        let ping = async |member| {
            let mut news = roster.changed.subscribe();
            if net.ask::<()>(member, &Request::Ping).await.is_ok() {
                let listed = async {
                    while roster.holdings(member).is_none() {
                        news.notified().await;
                    }
                };
                let _ = runtime::timeout(RECORD_TIME, listed).await;
            }
        };
        join_all(others.into_iter().map(ping)).await;
    }
}
