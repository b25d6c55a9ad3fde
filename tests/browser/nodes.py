"""Real nodes on loopback, which die with this process."""

import json
import subprocess

SETTINGS = [
    "listen=127.0.0.1:0",
    "quota=2GiB",
    "uptime-hint=0.85",
    "gossip-interval=500ms",
    "estimate-interval=2s",
]


class Node:
    def __init__(self, binary, folder, name, entrance, settings):
        self.command = [binary, "--json", "--home", folder / name]
        flags = [f"--set={setting}" for setting in [*SETTINGS, *settings]]
        self.ask(*entrance, "--no-start", "--name", name, *flags)
        self.process = subprocess.Popen(
            [*self.command, "run", "--tethered"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.url = json.loads(self.process.stdout.readline())["web"]

    def ask(self, *arguments):
        return json.loads(subprocess.check_output([*self.command, *arguments]))

    def kill(self):
        self.process.kill()
        self.process.wait()
