"""The tools that Nines is measured against, each set up as its own manual says."""

import os
import re
import shutil
import subprocess
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from measure import Command, Cost, Daemon, check, daemon, mounted, read_all, run, timed, wait_until

Trial = Callable[[], Cost]


@contextmanager
def sendme(source: Path, scratch: Path) -> Iterator[Trial]:
    """Receives `source` from a sender that stays online. Its import is not timed."""
    flags = ["--relay", "disabled", "--magic-ipv4-addr", "127.0.0.1:0", "--no-progress"]
    with TemporaryDirectory(dir=scratch) as name:
        folder = Path(name)
        log, inbox = folder / "log", folder / "inbox"
        inbox.mkdir()
        with daemon(["sendme", "send", *flags, source], cwd=folder, log=log) as sender:
            wait_until(lambda: "sendme receive" in log.read_text(), "sendme gave no ticket")
            ticket = re.findall(r"sendme receive (\S+)", log.read_text())[0]

            def receive() -> Cost:
                cost = timed(["sendme", "receive", *flags, ticket], [sender], cwd=inbox)
                check(inbox / source.name, source)
                return cost

            yield receive


@contextmanager
def bare_quinn(binary: Path, size: int) -> Iterator[Trial]:
    with daemon([binary, "serve", "127.0.0.1:0"]) as server:
        address = server.stdout.readline().strip() if server.stdout else ""
        yield lambda: timed([binary, "get", address, str(size)], [server])


class Tahoe:
    """A grid of ten storage nodes, with the default coding of 3 of 10.

    Its ports are below those that the kernel gives to outgoing connections.
    """

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder, self.stack = folder, stack
        self.nodes: list[Daemon] = []
        self.add("introducer", ["create-introducer", *self.listen(21000)])
        furl = folder / "introducer/private/introducer.furl"
        wait_until(lambda: furl.exists() and furl.read_text(), "no introducer")
        introducer = f"--introducer={furl.read_text().strip()}"
        for number in range(10):
            listen = self.listen(21001 + number)
            self.add(f"storage{number}", ["create-node", introducer, "--webport=none", *listen])
        self.add("client", ["create-client", introducer, "--webport=tcp:21100:interface=127.0.0.1"])
        wait_until(lambda: self.connected() == 10, "the grid did not form")

    @staticmethod
    def listen(port: int) -> list[str]:
        return [f"--port=tcp:{port}:interface=127.0.0.1", f"--location=tcp:127.0.0.1:{port}"]

    def add(self, name: str, create: Command) -> None:
        home = self.folder / name
        run(["tahoe", *create, home])
        log = self.folder / f"{name}.log"
        self.nodes.append(self.stack.enter_context(daemon(["tahoe", "run", home], log=log)))

    @staticmethod
    def connected() -> int:
        try:
            with urllib.request.urlopen("http://127.0.0.1:21100/?t=json") as page:
                return len(re.findall(rb'"connection_status": "[cC]onnected', page.read()))
        except OSError:
            return 0

    def stored(self) -> int:
        shares = self.folder.glob("storage*/storage/shares/**/*")
        return sum(share.stat().st_size for share in shares if share.is_file())

    def round_trip(self, source: Path, copy: Path) -> tuple[Cost, Cost]:
        client: Command = ["tahoe", "-d", self.folder / "client"]
        if not (self.folder / "client/private/aliases").exists():
            run([*client, "create-alias", "tahoe"])
        put = timed([*client, "put", source, "file"], self.nodes)
        get = timed([*client, "get", "file", copy], self.nodes)
        check(copy, source)
        return put, get


@contextmanager
def tahoe(scratch: Path) -> Iterator[Tahoe]:
    with TemporaryDirectory(dir=scratch) as folder, ExitStack() as stack:
        yield Tahoe(Path(folder), stack)


class Restic:
    """A new repository on the local disk."""

    def __init__(self, folder: Path) -> None:
        os.environ["RESTIC_PASSWORD"] = "benchmark"
        self.folder = folder
        self.command: Command = ["restic", "-r", folder / "repo", "--cache-dir", folder / "cache"]
        run([*self.command, "init"])

    def back_up(self, source: Path) -> Cost:
        return timed([*self.command, "backup", source.name], cwd=source.parent)

    def restore(self, source: Path) -> Cost:
        cost = timed([*self.command, "restore", "latest", "--target", self.folder / "out"])
        check(self.folder / "out" / source.name, source)
        return cost

    def read_mounted(self, source: Path) -> Cost:
        point = self.folder / "mount"
        with mounted([*self.command, "mount", point], point) as mount:
            return read_all(point / "snapshots/latest" / source.name, source, [mount])


@contextmanager
def restic(scratch: Path) -> Iterator[Restic]:
    with TemporaryDirectory(dir=scratch) as folder:
        yield Restic(Path(folder))


def version(program: str) -> str | None:
    """What an installed peer says of itself."""
    if not shutil.which(program):
        return None
    flag = "version" if program == "restic" else "--version"
    said = subprocess.run([program, flag], capture_output=True, text=True, check=False)
    return said.stdout.splitlines()[0]
