"""Real nodes on 127.0.0.1, each run by a binary of the caller's choice."""

import json
import os
import select
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from tally import Failure, require

# Seconds. Far longer than anything takes, so that a loaded machine fails nothing.
PATIENCE = 90
# For the commands that can wait by themselves.
TIMEOUT = f"--timeout={PATIENCE}s"
# With this uptime, three holders make anything safe.
SETTINGS = [
    "listen=127.0.0.1:0",
    "web=127.0.0.1:0",
    "quota=1GB",
    "uptime-hint=0.99",
    "gossip-interval=500ms",
    "estimate-interval=2s",
]


def wait_until(what, condition):
    """Gives the first true result of `condition`."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        require(time.monotonic() < deadline, f"gave up waiting until {what}")
        time.sleep(0.1)
    return result


class Node:
    """A home, and the binary that is used on it. Setting `binary` upgrades the member."""

    def __init__(self, binary, folder, name):
        self.binary, self.folder, self.name = binary, folder, name
        self.home, self.log = folder / name, folder / f"{name}.log"
        self.process = self.member = self.phrase = None
        # No command may reach the real home or the settings of whoever runs the test.
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(folder)}

    def run(self, *arguments, stdin=b""):
        return subprocess.run(
            [self.binary, "--home", self.home, *arguments],
            input=stdin,
            capture_output=True,
            cwd=self.folder,
            env=self.environment,
            timeout=2 * PATIENCE,
            check=False,
        )

    def output(self, *arguments, stdin=b""):
        """Runs a command that must succeed, and gives its standard output."""
        done = self.run(*arguments, stdin=stdin)
        if done.returncode:
            line, said = " ".join(map(str, arguments)), done.stderr.decode(errors="replace")
            raise Failure(f"{self.name}: `{line}` exited with {done.returncode}: {said}")
        return done.stdout

    def ask(self, *arguments, stdin=b""):
        """Runs a command that must succeed, and gives its JSON."""
        return json.loads(self.output("--json", *arguments, stdin=stdin))

    def flags(self, *settings):
        """What `init`, `join` and `recover` are given."""
        return [f"--set={setting}" for setting in [*SETTINGS, f"name={self.name}", *settings]]

    def enter(self, *entrance, settings=(), stdin=b""):
        """Becomes a member by `init`, `join` or `recover`, and starts."""
        reply = self.ask(*entrance, "--no-start", *self.flags(*settings), stdin=stdin)
        self.member, self.phrase = reply["member"], reply.get("recovery_phrase")
        self.start()
        return self

    def start(self, *flags):
        """Starts the node, which stops by itself if this process dies. Gives its status."""
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [self.binary, "--home", self.home, "--json", "run", "--tethered", *flags],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=self.environment,
            )
        answered = select.select([self.process.stdout], [], [], PATIENCE)[0]
        status = answered and self.process.stdout.readline()
        require(status, f"{self.name} did not start: {self.log.read_text()[-1000:]}")
        status = json.loads(status)
        self.member = status["member"]
        return status

    def stop(self):
        """Stops the node cleanly."""
        self.process.terminate()
        self.process.communicate(timeout=PATIENCE)
        self.process = None

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.communicate()
            self.process = None

    def invite(self, *flags):
        return self.ask("invite", *flags)["invite"]

    def online(self):
        """The ids of the members that this one sees online, and knows how to reach."""
        return {one["member"] for one in self.ask("members") if one["online"] and one["addresses"]}

    def wait_until_safe(self, link):
        wait_until(f"{link} is safe", lambda: self.ask("status", link)["state"] == "safe")


class Community:
    """A temporary folder, and the nodes whose homes are in it."""

    def __init__(self, folder):
        self.folder, self.nodes = folder, []

    def node(self, binary, name):
        self.nodes.append(Node(binary, self.folder, name))
        return self.nodes[-1]

    def join(self, binary, name, admin, *settings):
        return self.node(binary, name).enter("join", admin.invite(), settings=settings)

    def recover(self, binary, name, lost, via):
        """Becomes the member `lost` again in a new home, from its phrase alone."""
        address, phrase = via.ask("status")["listen"], lost.phrase.encode()
        node = self.node(binary, name).enter("recover", "--via", address, stdin=phrase)
        require(node.member == lost.member, "the phrase gave another member")
        return node

    def converge(self):
        """Waits until each running member sees all the running ones online."""
        running = [node for node in self.nodes if node.process]
        ids = {node.member for node in running}
        for node in running:
            wait_until(f"{node.name} sees everyone", lambda node=node: ids <= node.online())


@contextmanager
def community():
    with tempfile.TemporaryDirectory(prefix="nines-released-") as folder:
        members = Community(Path(folder))
        try:
            yield members
        finally:
            for node in members.nodes:
                node.kill()
