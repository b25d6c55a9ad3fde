#!/usr/bin/env python3
"""Measures transfers under `upload-limit` and `download-limit`. Usage: limits.py BINARY."""

import os
import sys
from pathlib import Path
from tempfile import gettempdir

from community import Community, community

MEMBERS = 5
READER = MEMBERS - 1
# Each transfer is sized to take about this long.
SECONDS = 15


def report(group: Community, member: int, key: str, limit: int, *command: str | Path) -> None:
    """Prints the rate of UDP bytes, headers included, while `member` runs a command."""
    way = "sent" if key == "upload-limit" else "received"
    group.ask(member, "config", "set", key, str(limit))
    before = group.ask(member, "status")["traffic"][way]
    seconds = group.timed(member, *command).seconds
    rate = (group.ask(member, "status")["traffic"][way] - before) / seconds
    print(f"{command[0]:8}{key:15}{limit:9} B/s: {rate / limit:.1%} over {seconds:.1f} s")
    group.ask(member, "config", "set", key, "none")


def measure(group: Community, limit: int) -> None:
    def new_file(size: int) -> Path:
        path = group.folder / "file"
        path.write_bytes(os.urandom(size))
        return path

    report(group, 0, "upload-limit", limit, "publish", new_file(limit * SECONDS // 2), "--wait")
    link = group.ask(0, "publish", new_file(limit * SECONDS), "--wait")["link"]
    output = group.folder / f"fetched-{limit}"
    report(group, READER, "download-limit", limit, "fetch", link, "-o", output)


def main(binary: Path) -> None:
    with community(binary, Path(gettempdir()), MEMBERS) as group:
        for limit in (50_000, 1_000_000, 10_000_000):
            measure(group, limit)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
