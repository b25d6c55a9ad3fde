use std::net::Ipv4Addr;

use windows_sys::Win32::NetworkManagement::IpHelper::{GetBestRoute, MIB_IPFORWARDROW};

pub fn default_gateway() -> Option<Ipv4Addr> {
    let mut route = MIB_IPFORWARDROW::default();
    // SAFETY: it only fills `route`.
    let is_found = unsafe { GetBestRoute(0, 0, &mut route) } == 0;
    (is_found && route.dwForwardNextHop != 0).then(|| route.dwForwardNextHop.to_ne_bytes().into())
}
