"""A community of real Nines nodes, with default settings but for those given."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lines import Host
from measure import Command, Cost, Daemon, daemon, run, timed, wait_until


class Community:
    """Member 0 founds it and publishes. With a reader, the last member lends nothing."""

    def __init__(self, binary: Path, folder: Path, hosts: Sequence[Host]) -> None:
        self.binary, self.folder, self.hosts = binary, folder, hosts
        self.nodes: list[Daemon] = []
        self.stack = ExitStack()

    def command(self, member: int, *arguments: str | Path) -> Command:
        home = self.folder / str(member)
        return [*self.hosts[member].enter, self.binary, "--home", home, "--json", *arguments]

    def ask(self, member: int, *arguments: str | Path) -> Any:
        return json.loads(run(self.command(member, *arguments)))

    def timed(self, member: int, *arguments: str | Path) -> Cost:
        return timed(self.command(member, *arguments), self.nodes)

    def start(self, member: int) -> Daemon:
        node = self.stack.enter_context(daemon(self.command(member, "run", "--tethered")))
        if not (node.stdout and node.stdout.readline()):
            raise RuntimeError(f"member {member} did not start")
        return node

    def stop(self, member: int) -> None:
        self.ask(member, "stop")
        self.nodes[member].wait()

    def restart(self, member: int) -> None:
        """Returns once it sees as many members online as before."""
        online = self.ask(member, "status")["online"]
        self.stop(member)
        self.nodes[member] = self.start(member)
        wait_until(lambda: self.ask(member, "status")["online"] >= online, "it found nobody")

    @contextmanager
    def killed(self, *members: int) -> Iterator[None]:
        """Some members die without a word. All are online again after the block."""
        for member in members:
            self.nodes[member].kill()
            self.nodes[member].wait()
        yield
        for member in members:
            self.nodes[member] = self.start(member)
        self.meet()

    def meet(self) -> None:
        """Returns once each member sees all of them online."""

        def knows_all(member: int) -> bool:
            seen = [it for it in self.ask(member, "members") if it["online"] and it["addresses"]]
            return len(seen) == len(self.nodes)

        wait_until(lambda: all(map(knows_all, range(len(self.nodes)))), "the members did not meet")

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
    hosts: Sequence[Host] = (),
) -> Iterator[Community]:
    with TemporaryDirectory(dir=scratch) as folder, ExitStack() as stack:
        group = Community(binary, Path(folder), hosts or [Host()] * size)
        stack.push(group.stack)
        for member in range(size):
            entrance = ["join", group.ask(0, "invite")["invite"]] if member else ["init"]
            quota = "0" if reader and member == size - 1 else "100GB"
            listen = f"--listen={group.hosts[member].address}:0"
            flags = [listen, f"--quota={quota}", f"--set=uptime-hint={uptime}"]
            group.ask(member, *entrance, *flags, f"--name=m{member}", "--no-start")
            group.nodes.append(group.start(member))
        group.meet()
        yield group
