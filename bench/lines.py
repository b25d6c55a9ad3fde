"""Hosts in network namespaces on one bridge, some of them behind a slow uplink."""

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
stream.sendfile(open(sys.argv[2], "rb"))
stream.shutdown(socket.SHUT_WR)
stream.recv(1)
"""


@dataclass(frozen=True)
class Host:
    """`enter` goes before a command that is to run on it."""

    address: str = "127.0.0.1"
    enter: Command = ()

    def slow_down(self) -> None:
        """As a home router does, with a queue of 50 ms."""
        shape = f"root tbf rate {UPLINK_BITS}bit burst 32kb latency 50ms"
        run([*self.enter, "tc", "qdisc", "add", "dev", "eth0", *shape.split()])

    def send(self, file: Path, to: "Host") -> Cost:
        """Sends a file once, by plain TCP."""
        with daemon([*to.enter, sys.executable, "-c", SINK, to.address]) as sink:
            if sink.stdout:
                sink.stdout.readline()
            return timed([*self.enter, sys.executable, "-c", SEND, to.address, file])


def add_host(stack: ExitStack, number: int) -> Host:
    keeper = stack.enter_context(daemon(["unshare", "--net", "cat"]))
    own, its = Path("/proc/self/ns/net"), Path(f"/proc/{keeper.pid}/ns/net")
    wait_until(lambda: its.readlink() != own.readlink(), "no namespace was made")
    # These addresses are set aside for documentation.
    host, port = Host(f"192.0.2.{number + 1}", ["nsenter", f"--net={its}"]), f"port{number}"
    run(f"ip link add {port} type veth peer eth0 netns {keeper.pid}".split())
    stack.callback(subprocess.run, ["ip", "link", "del", port], check=False)
    run(f"ip link set {port} master {BRIDGE} up".split())
    for change in [f"address add {host.address}/24 dev eth0", "link set eth0 up", "link set lo up"]:
        run([*host.enter, "ip", *change.split()])
    return host


@contextmanager
def hosts(count: int) -> Iterator[list[Host]]:
    run(f"ip link add {BRIDGE} up type bridge".split())
    with ExitStack() as stack:
        stack.callback(run, ["ip", "link", "del", BRIDGE])
        yield [add_host(stack, number) for number in range(count)]
