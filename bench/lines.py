"""Hosts in network namespaces, each behind a router on one bridge. Some have a slow uplink."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from measure import Command, Cost, daemon, run, timed, wait_until

UPLINK_BITS = 16_000_000
BRIDGE = "nines-bench"
# Takes one TCP stream after another, and answers each at its end.
SINK = """
import socket, sys
server = socket.create_server((sys.argv[1], 9000))
print(flush=True)
while stream := server.accept()[0]:
    while stream.recv(1 << 20):
        pass
    stream.close()
"""
SEND = """
import socket, sys
stream = socket.create_connection((sys.argv[1], 9000))
stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
stream.sendfile(open(sys.argv[2], "rb"))
stream.shutdown(socket.SHUT_WR)
stream.recv(1)
"""


@dataclass(frozen=True)
class Host:
    """`enter` goes before a command that is to run on it, and `router` before one for its router."""

    address: str = "127.0.0.1"
    enter: Command = ()
    router: Command = ()

    def slow_down(self) -> None:
        """With a queue of 50 ms. On the host itself, TCP would put only a few packets into it."""
        shape = f"root tbf rate {UPLINK_BITS}bit burst 32kb latency 50ms"
        run([*self.router, "tc", "qdisc", "add", "dev", "wan", *shape.split()])

    def send(self, file: Path, to: "Host") -> Cost:
        """Sends a file once, by plain TCP."""
        with daemon([*to.enter, sys.executable, "-c", SINK, to.address]) as sink:
            if sink.stdout:
                sink.stdout.readline()
            return timed([*self.enter, sys.executable, "-c", SEND, to.address, file])


def add_namespace(stack: ExitStack) -> tuple[int, Command]:
    """Gives the process that keeps it, and what goes before a command that is to run in it."""
    keeper = stack.enter_context(daemon(["unshare", "--net", "cat"]))
    own, its = Path("/proc/self/ns/net"), Path(f"/proc/{keeper.pid}/ns/net")
    wait_until(lambda: its.readlink() != own.readlink(), "no namespace was made")
    return keeper.pid, ["nsenter", f"--net={its}"]


def add_host(stack: ExitStack, number: int) -> Host:
    """The router answers for its host on the bridge, so that nobody else needs a route."""
    (host_pid, host), (router_pid, router) = add_namespace(stack), add_namespace(stack)
    # These addresses are set aside for documentation.
    address, gateway, port = f"192.0.2.{number + 1}", f"192.0.2.{number + 101}", f"port{number}"
    run(f"ip link add {port} type veth peer wan netns {router_pid}".split())
    stack.callback(subprocess.run, ["ip", "link", "del", port], check=False)
    run(f"ip link set {port} master {BRIDGE} up".split())
    for place, change in [
        (router, f"ip link add lan up type veth peer eth0 netns {host_pid}"),
        (router, f"ip address add {gateway}/24 dev wan"),
        (router, "ip link set wan up"),
        (router, f"ip route add {address} dev lan"),
        (router, "sysctl net.ipv4.ip_forward=1 net.ipv4.conf.wan.proxy_arp=1"),
        (router, "sysctl net.ipv4.neigh.wan.proxy_delay=0"),
        (host, f"ip address add {address}/32 dev eth0"),
        (host, "ip link set eth0 up"),
        (host, "ip link set lo up"),
        (host, f"ip route add 192.0.2.0/24 via {gateway} dev eth0 onlink"),
    ]:
        run([*place, *change.split()])
    return Host(address, host, router)


@contextmanager
def hosts(count: int) -> Iterator[list[Host]]:
    run(f"ip link add {BRIDGE} up type bridge".split())
    with ExitStack() as stack:
        stack.callback(run, ["ip", "link", "del", BRIDGE])
        yield [add_host(stack, number) for number in range(count)]
