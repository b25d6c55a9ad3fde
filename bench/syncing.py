"""Shared folders, beside Syncthing with its discovery and relays off. Both run on loopback."""

import json
import os
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

from community import community
from measure import Cost, Daemon, cpu_seconds, daemon, digest, memory_mib, run, wait_until

SAVES = 5


@dataclass
class Pair:
    """Two members that know each other. `share` has them keep `copy` in step with a folder."""

    daemons: list[Daemon]
    copy: Path
    share: Callable[[Path], None]

    def cost(self, work: Callable[[], object], is_done: Callable[[], bool]) -> Cost:
        os.sync()
        cpu, started = sum(map(cpu_seconds, self.daemons)), time.monotonic()
        work()
        while not is_done():
            if time.monotonic() > started + 1800:
                raise TimeoutError("the copy is not in step")
            time.sleep(0.01)
        cpu = sum(map(cpu_seconds, self.daemons)) - cpu
        return Cost(time.monotonic() - started, cpu, max(map(memory_mib, self.daemons)))

    def first_sync(self, source: Path) -> Cost:
        """From sharing it until every file has its name on the other disk."""
        missing = sorted(path.relative_to(source) for path in source.rglob("*.bin"))

        def has_all() -> bool:
            while missing and (self.copy / missing[-1]).exists():
                missing.pop()
            return not missing

        cost = self.cost(lambda: self.share(source), has_all)
        if any(digest(part) != digest(self.copy / part.name) for part in source.glob("0*")):
            raise RuntimeError(f"{self.copy} differs from {source}")
        return cost

    def saves(self, source: Path) -> list[Cost]:
        """From each of some saves to its arrival."""
        costs, here, there = [], source / "0000/0.bin", self.copy / "0000/0.bin"
        for _ in range(SAVES):
            time.sleep(2)
            text = os.urandom(4096)
            costs.append(self.cost(partial(here.write_bytes, text), partial(holds, there, text)))
        return costs

    def idle_share(self, seconds: float) -> float:
        """The share of a core that the busier of the two takes."""
        before = [cpu_seconds(process) for process in self.daemons]
        time.sleep(seconds)
        after = map(cpu_seconds, self.daemons)
        return max(new - old for old, new in zip(before, after, strict=True)) / seconds


def holds(path: Path, text: bytes) -> bool:
    try:
        return path.read_bytes() == text
    except FileNotFoundError:
        return False


@contextmanager
def nines(binary: Path, scratch: Path) -> Iterator[Pair]:
    with community(binary, scratch, 2, reader=False) as group:
        copy, other = group.folder / "copy", group.ask(1, "status")["member"]

        def share(source: Path) -> None:
            link = group.ask(0, "folder", "share", source, "--with", other)["link"]
            group.ask(1, "folder", "join", link, copy)

        yield Pair(group.nodes, copy, share)


class Syncthing:
    """One instance, with default settings but for its addresses."""

    def __init__(self, home: Path, port: int, stack: ExitStack) -> None:
        run(["syncthing", "generate", "--home", home, "--no-port-probing"])
        config, self.port = ElementTree.parse(home / "config.xml"), port
        off = ["globalAnnounceEnabled", "localAnnounceEnabled", "relaysEnabled", "natEnabled"]
        off += ["startBrowser", "crashReportingEnabled"]
        settings = {f"options/{name}": "false" for name in off} | {
            "options/listenAddress": f"tcp://127.0.0.1:{port}",
            "options/autoUpgradeIntervalH": "0",
            "options/urAccepted": "-1",
            "gui/address": f"127.0.0.1:{port + 10}",
            "gui/apikey": "benchmark",
        }
        for path, text in settings.items():
            config.findall(path)[0].text = text
        config.write(home / "config.xml")
        # Without this it runs as the child of a monitor, and is not measured.
        command = ["env", "STMONITORED=1", "syncthing", "serve", "--no-browser", "--home"]
        self.process = stack.enter_context(daemon([*command, home], log=home / "log"))
        wait_until(lambda: self.call("system/status"), "Syncthing did not start")
        self.id = self.call("system/status")["myID"]

    def is_connected(self) -> bool:
        links = self.call("system/connections")["connections"].values()
        return any(link["connected"] for link in links)

    def call(self, path: str, body: object = None) -> Any:
        data = json.dumps(body).encode() if body else None
        url, key = f"http://127.0.0.1:{self.port + 10}/rest/{path}", {"X-API-Key": "benchmark"}
        try:
            with urllib.request.urlopen(urllib.request.Request(url, data, key)) as answer:
                return json.loads(answer.read() or "null")
        except urllib.error.URLError:
            if body:
                raise
            return None


@contextmanager
def syncthing(scratch: Path) -> Iterator[Pair]:
    with TemporaryDirectory(dir=scratch) as name, ExitStack() as stack:
        both = [Syncthing(Path(name) / str(port), port, stack) for port in (22000, 22001)]
        for own, other in (both, both[::-1]):
            address = f"tcp://127.0.0.1:{other.port}"
            own.call("config/devices", {"deviceID": other.id, "addresses": [address]})
        wait_until(both[0].is_connected, "they did not meet")
        copy = Path(name) / "copy"

        def share(source: Path) -> None:
            devices = [{"deviceID": instance.id} for instance in both]
            for instance, path in ((both[1], copy), (both[0], source)):
                folder = {"id": "work", "path": str(path), "devices": devices}
                instance.call("config/folders", folder)

        yield Pair([instance.process for instance in both], copy, share)


def clear_markers(source: Path) -> None:
    run(["rm", "-rf", *source.glob(".nines-*"), source / ".stfolder"])
