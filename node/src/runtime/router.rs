//! Asks the home router to forward a UDP port, by PCP, NAT-PMP or UPnP. No other machine is asked.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::time::Duration;

use crab_nat::InternetProtocol::Udp;
use crab_nat::{PortMapping, PortMappingOptions, PortMappingType, TimeoutConfig, natpmp, pcp};
use if_addrs::IfAddr;
use igd_next::PortMappingProtocol::UDP;
use igd_next::aio::Gateway;
use igd_next::aio::tokio::{Tokio, search_gateway};
use igd_next::{AddPortError, SearchOptions};

/// Seconds that are asked for, and so the longest that a port stays open after a crash, unless
/// the router knows only permanent leases.
const LEASE: u32 = 3600;
const PATIENCE: TimeoutConfig = TimeoutConfig {
    initial_timeout: Duration::from_millis(250),
    max_retries: 2,
    max_retry_timeout: None,
};
const SEARCH_TIME: Duration = Duration::from_secs(3);
const SSDP_PORT: u16 = 1900;
/// What the router's own page calls the forwarding.
const DESCRIPTION: &str = "Nines";

/// The default gateway, and this node's address on its network.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Router {
    pub(crate) gateway: Ipv4Addr,
    ip: Ipv4Addr,
    port: NonZero<u16>,
}

/// A port that a router says it forwards.
#[derive(Clone)]
pub(crate) struct Lease {
    pub(crate) outside: SocketAddr,
    pub(crate) time: Duration,
    grant: Grant,
}

#[derive(Clone)]
enum Grant {
    Mapping(PortMapping),
    Upnp(Box<Gateway<Tokio>>),
}

impl Router {
    /// That of a socket which is bound to `local`, if it is on a private network. It blocks.
    pub(crate) fn of(local: SocketAddr) -> Option<Self> {
        #[cfg(test)]
        if super::simulation::current().is_some() {
            return None;
        }
        let gateway = nines_platform::network::default_gateway()?;
        let ip =
            super::udp::interfaces().into_iter().find_map(|interface| match interface.addr {
                IfAddr::V4(own) if own.ip & own.netmask == gateway & own.netmask => {
                    (local.ip().is_unspecified() || local.ip() == own.ip).then_some(own.ip)
                }
                _ => None,
            })?;
        ip.is_private().then_some(Self { gateway, ip, port: local.port().try_into().ok()? })
    }

    /// Renews an `old` lease, or else tries each protocol. The error has each one's answer.
    pub(crate) async fn lease(self, old: Option<Lease>) -> Result<Lease, String> {
        let port = old.as_ref().and_then(|it| NonZero::new(it.outside.port())).unwrap_or(self.port);
        // A renewal asks for the time that was last granted, and 0 would end the mapping.
        if let Some(Lease { grant: Grant::Mapping(mut mapping), .. }) = old
            && mapping.lifetime() > 0
            && mapping.renew().await.is_ok()
        {
            return Lease::of(mapping).await;
        }
        let (gateway, external_port) = (self.gateway.into(), Some(port));
        let (lifetime_seconds, timeout_config) = (Some(LEASE), Some(PATIENCE));
        let options = PortMappingOptions { external_port, lifetime_seconds, timeout_config };
        let request = pcp::BaseMapRequest::new(gateway, self.ip.into(), Udp, self.port);
        let by_pcp = match pcp::port_mapping(request, None, None, options).await {
            Ok(mapping) => return Lease::of(mapping).await,
            Err(why) => why,
        };
        let by_pmp = match natpmp::port_mapping(gateway, Udp, self.port, options).await {
            Ok(mapping) => return Lease::of(mapping).await,
            Err(why) => why,
        };
        let failed = |by_upnp| format!("PCP: {by_pcp}; NAT-PMP: {by_pmp}; UPnP: {by_upnp}");
        self.by_upnp(port.get()).await.map_err(failed)
    }

    async fn by_upnp(self, mut port: u16) -> Result<Lease, Box<dyn std::error::Error>> {
        let mut options = SearchOptions::default();
        options.bind_addr = (self.ip, 0).into();
        options.broadcast_address = (self.gateway, SSDP_PORT).into();
        options.timeout = Some(SEARCH_TIME);
        let found = search_gateway(options).await?;
        if found.addr.ip() != self.gateway {
            return Err("another machine answered".into());
        }
        let (ip, inside) = (found.get_external_ip().await?, (self.ip, self.port.get()).into());
        match found.add_port(UDP, port, inside, LEASE, DESCRIPTION).await {
            Err(AddPortError::OnlyPermanentLeasesSupported) => {
                found.add_port(UDP, port, inside, 0, DESCRIPTION).await?
            }
            Err(AddPortError::PortInUse) => {
                port = found.add_any_port(UDP, inside, LEASE, DESCRIPTION).await?
            }
            added => added?,
        }
        let (time, grant) = (Duration::from_secs(LEASE.into()), Grant::Upnp(found.into()));
        Ok(Lease { outside: (ip, port).into(), time, grant })
    }
}

impl Lease {
    async fn of(mapping: PortMapping) -> Result<Self, String> {
        let ip = match mapping.mapping_type() {
            PortMappingType::Pcp { external_ip, .. } => external_ip.to_canonical(),
            PortMappingType::NatPmp => {
                let ip = natpmp::external_address(mapping.gateway(), Some(PATIENCE)).await;
                IpAddr::from(ip.map_err(|why| format!("NAT-PMP: {why}"))?)
            }
        };
        let (port, time) =
            (mapping.external_port(), Duration::from_secs(mapping.lifetime().into()));
        Ok(Self { outside: (ip, port.get()).into(), time, grant: Grant::Mapping(mapping) })
    }

    pub(crate) fn protocol(&self) -> &'static str {
        match &self.grant {
            Grant::Mapping(it) if matches!(it.mapping_type(), PortMappingType::NatPmp) => "NAT-PMP",
            Grant::Mapping(_) => "PCP",
            Grant::Upnp(_) => "UPnP",
        }
    }

    /// One that the router does not take back runs out.
    pub(crate) async fn give_back(self) {
        match self.grant {
            Grant::Mapping(mapping) => drop(mapping.try_drop().await),
            Grant::Upnp(gateway) => drop(gateway.remove_port(UDP, self.outside.port()).await),
        }
    }
}
