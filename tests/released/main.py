"""Holds today's code against every release. Usage: main.py BINARY [PART...]."""

import os
import signal
import sys
import time
from pathlib import Path

import commands
import crates
import flags
import homes
import mixed
import releases
import routes
from tally import Tally

PARTS = {
    "flags": flags.check,
    "commands": commands.check,
    "routes": routes.check,
    "homes": homes.check,
    "mixed": mixed.check,
    "crates": crates.check,
}


def main(binary, *parts):
    today = Path(binary).resolve()
    if not (today.is_file() and os.access(today, os.X_OK)):
        sys.exit(f"there is no program at {binary}; `cargo build` makes one")
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"there is no part {unknown.pop()}; the parts are {', '.join(PARTS)}")
    # Exiting by an exception stops the nodes and deletes their homes.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    tally, started = Tally(), time.monotonic()
    for release in releases.prepare():
        for part in parts or PARTS:
            seconds = time.monotonic() - started
            print(f"-- {part} of release {release.name} (at {seconds:.0f} s)", flush=True)
            with tally.stop_at_failure(part):
                PARTS[part](release, today, tally)
    print(f"{tally.passed} passed, {tally.failed} failed")
    sys.exit(tally.failed > 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
