//! Finds members on the local network by mDNS.
//!
//! A node answers under a name that only those who know its community and its key can recognise,
//! and that is new at each start and on each network. Whoever answers is only a hint: the
//! handshake checks the key.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use data_encoding::HEXLOWER;
use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};
use nines_gossip::{CommunityId, MemberId};
use parking_lot::Mutex;

use super::{Net, Port};
use crate::runtime::{self, sleep, timeout};

const SERVICE: &str = "_nines._udp.local.";
/// Long enough for three questions, a second and two seconds apart.
const SEARCH_TIME: Duration = Duration::from_secs(4);
/// The time between searches, while no member that is online has been found here.
const SEARCH_AGAIN: Duration = Duration::from_secs(60);
/// Addresses kept for one member.
const MAX_ADDRESSES: usize = 4;
/// Bytes of salt in a name, and of hash.
const PART_LEN: usize = 8;

/// Where members were last found on the local network.
#[derive(Default)]
pub(super) struct Nearby(Mutex<BTreeMap<MemberId, Vec<String>>>);

impl Nearby {
    pub(super) fn addresses(&self, member: MemberId) -> Vec<String> {
        self.0.lock().get(&member).cloned().unwrap_or_default()
    }
}

fn name(community: CommunityId, member: MemberId, salt: &[u8; PART_LEN]) -> String {
    let input = [community.as_bytes(), member.as_bytes(), &salt[..]].concat();
    let hash = blake3::derive_key("nines mdns name 1", &input);
    HEXLOWER.encode(&[salt, &hash[..PART_LEN]].concat())
}

fn recognise(heard: &str, community: CommunityId, members: &[MemberId]) -> Option<MemberId> {
    let heard = heard.split('.').next()?;
    let bytes = HEXLOWER.decode(heard.as_bytes()).ok()?;
    let salt = bytes.first_chunk()?;
    members.iter().copied().find(|&member| name(community, member, salt) == heard)
}

/// mDNS on the interfaces that a port listens on, until it is dropped.
pub(crate) struct Mdns {
    daemon: ServiceDaemon,
    community: CommunityId,
}

impl Mdns {
    /// There is none for a port on loopback.
    pub(crate) fn start(port: &Port, community: CommunityId) -> Option<Self> {
        if port.addresses().iter().all(|address| address.ip().is_loopback()) {
            return None;
        }
        let daemon = ServiceDaemon::new().inspect_err(|error| tracing::warn!("mDNS: {error}"));
        let mdns = Self { daemon: daemon.ok()?, community };
        // A move ends this daemon and starts another, so it need not look for one. An interval of 0
        // should say so, but has mdns-sd 0.13 look every millisecond.
        mdns.daemon.set_ip_check_interval(u32::MAX).ok()?;
        if !port.local().ip().is_unspecified() {
            mdns.daemon.disable_interface(IfKind::All).ok()?;
            mdns.daemon.enable_interface(port.local().ip()).ok()?;
        }
        Some(mdns)
    }

    fn announce(&self, port: &Port, me: MemberId) -> mdns_sd::Result<()> {
        let name = name(self.community, me, &runtime::random());
        let ips: Vec<_> = port.addresses().iter().map(SocketAddr::ip).collect();
        let (host, number) = (format!("{name}.local."), port.local().port());
        let mut service = ServiceInfo::new(SERVICE, &name, &host, &ips[..], number, None)?;
        // No other machine has drawn the same name.
        service.set_requires_probe(false);
        self.daemon.register(service)
    }

    /// Asks for a few seconds who is there, and reports those of `members` that answer.
    pub(crate) async fn search(
        &self,
        members: &[MemberId],
        mut found: impl FnMut(MemberId, Vec<String>),
    ) {
        let Ok(events) = self.daemon.browse(SERVICE) else { return };
        let hear = async {
            while let Ok(event) = events.recv_async().await {
                if let ServiceEvent::ServiceResolved(service) = event
                    && let Some(member) = recognise(service.get_fullname(), self.community, members)
                {
                    let ips: BTreeSet<_> = service.get_addresses().iter().copied().collect();
                    let address = |ip: IpAddr| SocketAddr::new(ip, service.get_port()).to_string();
                    found(member, ips.into_iter().take(MAX_ADDRESSES).map(address).collect());
                }
            }
        };
        let _ = timeout(SEARCH_TIME, hear).await;
        let _ = self.daemon.stop_browse(SERVICE);
    }
}

impl Drop for Mdns {
    fn drop(&mut self) {
        let _ = self.daemon.shutdown();
    }
}

impl Net {
    /// Answers for this node, and dials the members that it finds. Those who come later find this
    /// node in the same way, so it stops asking once it has company. It never returns.
    pub(super) async fn meet_nearby(&self) {
        let (port, roster, nearby) = (&self.0.port, &self.0.roster, &self.0.nearby.0);
        nearby.lock().clear();
        let Some(mdns) = Mdns::start(port, roster.charter().community()) else {
            return std::future::pending().await;
        };
        if let Err(error) = mdns.announce(port, roster.me()) {
            tracing::warn!("mDNS: {error}");
        }
        loop {
            let met: Vec<_> = nearby.lock().keys().copied().collect();
            let others: Vec<_> =
                roster.charter().members().filter(|it| *it != roster.me()).collect();
            if !others.is_empty() && !met.into_iter().any(|member| roster.is_online(member)) {
                let found = |member, addresses: Vec<String>| {
                    if nearby.lock().insert(member, addresses.clone()) != Some(addresses) {
                        runtime::spawn(self.clone().call_nearby(member));
                    }
                };
                mdns.search(&others, found).await;
            }
            sleep(SEARCH_AGAIN).await;
        }
    }

    /// A dial that is under way does not know the new addresses, so this is one of its own.
    async fn call_nearby(self, member: MemberId) {
        let listed = self.0.roster.addresses(member);
        let is_news = self.0.nearby.addresses(member).iter().any(|it| !listed.contains(it));
        if (is_news || !self.0.roster.is_online(member))
            && self.dial(member, super::traverse::Relaying::Refused).await.is_ok()
        {
            self.0.roster.reached(member);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_community_recognises_a_name() {
        let [ours, theirs] = [[1; 32], [2; 32]].map(CommunityId::from_bytes);
        let members = [[3; 32], [4; 32]].map(MemberId::from_bytes);
        let heard = format!("{}.{SERVICE}", name(ours, members[1], &[5; PART_LEN]));
        assert_eq!(heard, "0505050505050505c5762b226a45631e._nines._udp.local.");
        assert_eq!(recognise(&heard, ours, &members), Some(members[1]));
        assert_eq!(recognise(&heard, theirs, &members), None);
        assert_eq!(recognise("printer._nines._udp.local.", ours, &members), None);
    }
}
