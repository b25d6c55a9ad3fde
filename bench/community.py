"""A community of real Nines nodes on loopback, with default settings but for those given."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from measure import Command, Cost, Daemon, daemon, run, timed, wait_until


class Community:
    """Member 0 founds it and publishes. With a reader, the last member lends nothing."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder = binary, folder
        self.nodes: list[Daemon] = []

    def command(self, member: int, *arguments: str | Path) -> Command:
        return [self.binary, "--home", self.folder / str(member), "--json", *arguments]

    def ask(self, member: int, *arguments: str | Path) -> Any:
        return json.loads(run(self.command(member, *arguments)))

    def timed(self, member: int, *arguments: str | Path) -> Cost:
        return timed(self.command(member, *arguments), self.nodes)

    def start(self, stack: ExitStack, member: int) -> Daemon:
        node = stack.enter_context(daemon(self.command(member, "run", "--tethered")))
        if not (node.stdout and node.stdout.readline()):
            raise RuntimeError(f"member {member} did not start")
        return node

    def stop(self, member: int) -> None:
        self.ask(member, "stop")
        self.nodes[member].wait()

    def stored(self) -> int:
        members = [number for number, node in enumerate(self.nodes) if node.poll() is None]
        return sum(self.ask(member, "status")["store"]["used"] for member in members)


@contextmanager
def community(
    binary: Path,
    scratch: Path,
    size: int,
    uptime: float = 0.9,
    reader: bool = True,
    host: str = "127.0.0.1",
) -> Iterator[Community]:
    with TemporaryDirectory(dir=scratch) as folder, ExitStack() as stack:
        group = Community(binary, Path(folder))
        for member in range(size):
            entrance = ["join", group.ask(0, "invite")["invite"]] if member else ["init"]
            quota = "0" if reader and member == size - 1 else "100GB"
            flags = [f"--listen={host}:0", f"--quota={quota}", f"--set=uptime-hint={uptime}"]
            group.ask(member, *entrance, *flags, "--no-start")
            group.nodes.append(group.start(stack, member))

        def knows_all(member: int) -> bool:
            members = group.ask(member, "members")
            return sum(bool(other["online"] and other["addresses"]) for other in members) == size

        wait_until(lambda: all(map(knows_all, range(size))), "the members did not meet")
        yield group
