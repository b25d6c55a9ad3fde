"""Joins two new tun devices by a link with a delay, a loss rate and a bandwidth."""

import argparse
import fcntl
import os
import random
import select
import struct
import time
from collections import deque

TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_HEADER = 0x1001


def open_tun(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN_WITHOUT_HEADER))
    return device


class Direction:
    """One way along the link. Its queue holds one round trip's worth, and drops the rest."""

    def __init__(self, source: int, sink: int, link: argparse.Namespace) -> None:
        self.source, self.sink = source, sink
        self.round_trip: float = link.round_trip_ms / 1000
        self.loss: float = link.loss
        self.bytes_per_second: float = link.megabits * 1e6 / 8
        self.chance = random.Random(source)
        self.busy_until = 0.0
        self.flying: deque[tuple[float, bytes]] = deque()

    def take(self, now: float) -> None:
        packet = os.read(self.source, 2048)
        if self.chance.random() >= self.loss and self.busy_until < now + self.round_trip:
            self.busy_until = max(self.busy_until, now) + len(packet) / self.bytes_per_second
            self.flying.append((self.busy_until + self.round_trip / 2, packet))

    def deliver(self, now: float) -> None:
        while self.flying and self.flying[0][0] <= now:
            try:
                os.write(self.sink, self.flying.popleft()[1])
            except OSError:
                continue  # The far end is not up yet.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("devices", nargs=2)
    parser.add_argument("--round-trip-ms", type=float, default=100)
    parser.add_argument("--loss", type=float, default=0.01, help="in each direction")
    parser.add_argument("--megabits", type=float, default=50)
    link = parser.parse_args()
    near, far = map(open_tun, link.devices)
    ways = {near: Direction(near, far, link), far: Direction(far, near, link)}
    while True:
        due = [way.flying[0][0] for way in ways.values() if way.flying]
        wait = max(min(due) - time.monotonic(), 0) if due else None
        readable, _, _ = select.select(list(ways), [], [], wait)
        now = time.monotonic()
        for device in readable:
            ways[device].take(now)
        for way in ways.values():
            way.deliver(now)


if __name__ == "__main__":
    main()
