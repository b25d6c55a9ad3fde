//! Looks at the other members: when each is usually online, and whether it answers now.

use futures_util::future::join_all;

use super::members::Members;
use crate::api::response::{Probe, Week};
use crate::proto::wire::Request;
use crate::roster::Peer;
use crate::runtime::{self, Instant};

/// Members that one probe calls. More would tell nothing new about this node's own network.
const PROBED_MEMBERS: usize = 32;

impl Members {
    pub(crate) fn weeks(&self, members: &[String]) -> Vec<Week> {
        let week = |peer: Peer| Week {
            member: peer.id.to_string(),
            hours: peer.record.profile.hours().map(|uptime| uptime as f32).into(),
            days: peer.record.profile.history().as_secs() / 86_400,
        };
        let peers = self.roster.peers().into_iter();
        peers.filter(|peer| members.contains(&peer.id.to_string())).map(week).collect()
    }

    /// Asks members for their clocks, those thought to be online first.
    pub(crate) async fn probe(&self) -> Vec<Probe> {
        let mut peers = self.roster.peers();
        peers.retain(|peer| peer.id != self.roster.me());
        peers.sort_by_key(|peer| peer.absent);
        let call = async |peer: Peer| {
            let began = Instant::now();
            let clock = self.net.ask::<u64>(peer.id, &Request::Clock).await;
            let now = runtime::unix_millis() as f64 / 1e3;
            Probe {
                member: peer.id.to_string(),
                name: peer.record.name.clone(),
                seconds: began.elapsed().as_secs_f64(),
                clock_ahead: clock.as_ref().ok().map(|&millis| millis as f64 / 1e3 - now),
                fault: clock.err().map(|fault| fault.to_string()),
            }
        };
        join_all(peers.into_iter().take(PROBED_MEMBERS).map(call)).await
    }
}
