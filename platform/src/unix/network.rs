//! What the system knows of its routes.

use std::net::Ipv4Addr;

/// The router of the best default route. It blocks, and sends nothing.
pub fn default_gateway() -> Option<Ipv4Addr> {
    if cfg!(target_os = "linux") {
        return in_linux_table(&std::fs::read_to_string("/proc/net/route").ok()?);
    }
    let route = super::process::helper("/sbin/route").args(["-n", "get", "default"]).output();
    in_bsd_route(&String::from_utf8_lossy(&route.ok()?.stdout))
}

fn in_linux_table(table: &str) -> Option<Ipv4Addr> {
    let default = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "00000000", gateway, _, _, _, metric, "00000000", ..] => {
            Some((metric.parse::<u32>().ok()?, u32::from_str_radix(gateway, 16).ok()?))
        }
        _ => None,
    };
    let (_, gateway) = table.lines().filter_map(default).min()?;
    (gateway != 0).then(|| gateway.to_ne_bytes().into())
}

fn in_bsd_route(route: &str) -> Option<Ipv4Addr> {
    route.lines().find_map(|line| line.trim().strip_prefix("gateway: "))?.parse().ok()
}

#[test]
fn the_default_route_with_the_lowest_metric_is_taken() {
    let table = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\tMTU\tWindow\tIRTT
wlan0\t00000000\t0100000A\t0003\t0\t0\t600\t00000000\t0\t0\t0
eth0\t00000000\t0101A8C0\t0003\t0\t0\t100\t00000000\t0\t0\t0
tun0\t00000000\t0100080A\t0003\t0\t0\t0\t00000080\t0\t0\t0
eth0\t0001A8C0\t00000000\t0001\t0\t0\t0\t00FFFFFF\t0\t0\t0";
    assert_eq!(in_linux_table(table), Some([192, 168, 1, 1].into()));
    assert_eq!(in_linux_table("ppp0\t00000000\t00000000\t0001\t0\t0\t0\t00000000\t0\t0\t0"), None);
    let route =
        "   route to: default\ndestination: default\n    gateway: 10.0.0.1\n  interface: en0";
    assert_eq!(in_bsd_route(route), Some([10, 0, 0, 1].into()));
}
