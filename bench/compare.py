#!/usr/bin/env python3
"""Runs Nines and its peers on the same work, and prints medians and ratios.

It builds Nines, and then moves into a network namespace that has loopback alone, with the MTU of
Ethernet. The peers are `sendme`, `tahoe`, `restic` and `syncthing` on the PATH. One that is not
there is skipped. `NINES_KERNEL=avx2` holds Nines to what most processors have.
"""

import argparse
import json
import os
import sqlite3
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import lines
import peers
import syncing
from community import Community, community
from measure import (
    MIB,
    Command,
    Cost,
    check,
    daemon,
    median,
    memory_mib,
    mounted,
    random_file,
    random_folder,
    read_all,
    run,
    total,
    wait_until,
)

ROOT = Path(__file__).resolve().parent.parent
# At this uptime twelve members store 3.4 times a file's size, as Tahoe-LAFS does at 3 of 10.
LIKE_TAHOE = 0.7

# What some work costs, and the bytes that the holders then store.
Outlay = tuple[Cost, int]


class Benchmark:
    def __init__(
        self, programs: dict[str, str], scratch: Path, options: argparse.Namespace
    ) -> None:
        self.programs = {name: Path(path) for name, path in programs.items()}
        self.nines, self.scratch, self.copy = self.programs["nines"], scratch, scratch / "copy"
        self.rounds: int = options.rounds
        self.collection: Path | None = options.collection

    def compare(self, work: str, trials: dict[str, list[Cost]]) -> None:
        ours = median(trials.pop("nines"))
        print(f"{work}\n    {'nines':12}{ours}")
        for peer, costs in trials.items():
            ratio = costs and f"{median(costs)}: {median(costs).seconds / ours.seconds:.2f} x nines"
            print(f"    {peer:12}{ratio or 'skipped: not installed'}", flush=True)

    def fetch(self, group: Community, link: str, original: Path) -> Cost:
        cost = group.timed(len(group.nodes) - 1, "fetch", link, "-o", self.copy)
        check(self.copy, original)
        return cost

    def race(self, work: str, source: Path, limit: bool) -> None:
        """Fetches from 14 holders of one row each, with the publisher off, in turn with the peers."""
        with ExitStack() as stack:
            group = stack.enter_context(community(self.nines, self.scratch, 16))
            link = group.ask(0, "publish", source, "--wait")["link"]
            group.stop(0)
            trials: dict[str, peers.Trial] = {"nines": lambda: self.fetch(group, link, source)}
            if peers.version("sendme"):
                trials["sendme"] = stack.enter_context(peers.sendme(source, self.scratch))
            if limit:
                bare = peers.bare_quinn(self.programs["bare_quinn"], source.stat().st_size)
                trials["bare quinn"] = stack.enter_context(bare)
            costs: dict[str, list[Cost]] = {name: [] for name in [*trials, "sendme"]}
            for _ in range(self.rounds):
                for name, trial in trials.items():
                    costs[name].append(trial())
        self.compare(work, costs)
        run(["rm", "-rf", source])

    def codec(self) -> None:
        print(run([self.programs["coding"]]), end="", flush=True)

    def large(self) -> None:
        source = random_file(self.scratch / "large", 1024 * MIB)
        self.race("Fetch 1 GiB from holders alone", source, limit=True)

    def small(self) -> None:
        source = random_folder(self.scratch / "small", 10_000, 4096)
        self.race("Fetch a folder of 10,000 x 4 KiB", source, limit=False)

    def tahoe(self) -> None:
        puts: dict[str, list[Cost]] = {"nines": [], "tahoe": []}
        gets: dict[str, list[Cost]] = {"nines": [], "tahoe": []}
        with ExitStack() as stack:
            grid = peers.version("tahoe") and stack.enter_context(peers.tahoe(self.scratch))
            for _ in range(self.rounds):
                source = random_file(self.scratch / "medium", 256 * MIB)
                with community(self.nines, self.scratch, 12, LIKE_TAHOE) as group:
                    puts["nines"].append(group.timed(0, "publish", source, "--wait"))
                    (file,), stored = group.ask(0, "list"), group.stored()
                    if file["state"] != "safe":
                        raise RuntimeError(f"it is not safe: {file}")
                    group.stop(0)
                    gets["nines"].append(self.fetch(group, file["link"], source))
                if grid:
                    put, get = grid.round_trip(source, self.copy)
                    puts["tahoe"].append(put)
                    gets["tahoe"].append(get)
            theirs = f"{grid.stored() / self.rounds / (256 * MIB):.2f}" if grid else "-"
        ratios = f"nines {stored / (256 * MIB):.2f} x, tahoe {theirs} x"
        self.compare(f"Publish 256 MiB until safe (stored: {ratios})", puts)
        self.compare("Fetch it", gets)

    def backup(self) -> None:
        for work, files, size in [("1 GiB", 256, 4 * MIB), ("10,000 x 4 KiB", 10_000, 4096)]:
            source = random_folder(self.scratch / "documents", files, size)
            backups: dict[str, list[Cost]] = {"nines": [], "restic": []}
            restores: dict[str, list[Cost]] = {"nines": [], "restic": []}
            for _ in range(self.rounds):
                with community(self.nines, self.scratch, 2, reader=False) as group:
                    backups["nines"].append(group.timed(0, "backup", source, "--wait"))
                    restores["nines"].append(group.timed(0, "restore", "latest", "-o", self.copy))
                    check(self.copy, source)
                if peers.version("restic"):
                    with peers.restic(self.scratch) as restic:
                        backups["restic"].append(restic.back_up(source))
                        restores["restic"].append(restic.restore(source))
            self.compare(f"Back up {work} to one other member", backups)
            self.compare("Restore it", restores)
            run(["rm", "-rf", source])

    def read_mounted(self, group: Community, member: int, path: str, original: Path) -> Cost:
        """From a node that has just started, and so has nothing in its cache."""
        point = self.scratch / "drive"
        group.restart(member)
        with mounted(group.command(member, "mount", point), point) as mount:
            return read_all(point / path, original, [*group.nodes, mount])

    def mount(self) -> None:
        source = random_file(self.scratch / "large", 1024 * MIB)
        reads: dict[str, list[Cost]] = {"nines": [], "its fetch": []}
        with community(self.nines, self.scratch, 16) as group:
            link = group.ask(0, "publish", source, "--wait")["link"]
            group.stop(0)
            for _ in range(self.rounds):
                reads["nines"].append(self.read_mounted(group, 15, "community/m0/large", source))
                reads["its fetch"].append(self.fetch(group, link, source))
        self.compare("Read 1 GiB through the mount, from holders alone", reads)
        source.unlink()

        source = random_folder(self.scratch / "small", 10_000, 4096)
        reads = {"nines": [], "restic": []}
        with ExitStack() as stack:
            group = stack.enter_context(community(self.nines, self.scratch, 2, reader=False))
            group.ask(0, "backup", source, "--wait")
            if restic := peers.version("restic") and stack.enter_context(
                peers.restic(self.scratch)
            ):
                restic.back_up(source)
            for _ in range(self.rounds):
                reads["nines"].append(self.read_mounted(group, 0, "backups/small/latest/", source))
                if restic:
                    reads["restic"].append(restic.read_mounted(source))
        self.compare("Read a snapshot of 10,000 x 4 KiB through the mount", reads)
        run(["rm", "-rf", source])

    def uplink(self) -> None:
        """Each is timed once, since the line sets the pace."""
        source = random_file(self.scratch / "film", 32 * MIB)
        with (
            lines.hosts(5) as hosts,
            community(self.nines, self.scratch, 5, 0.5, False, hosts) as group,
        ):
            hosts[0].slow_down()
            alone = hosts[0].send(source, hosts[1])
            publish = group.timed(0, "publish", source, "--wait")
            (file,) = group.ask(0, "list")
            work = f"Publish 32 MiB among five, from behind 16 Mbit/s (it survives {file['losses']} losses)"
            self.compare(work, {"nines": [publish], "TCP, once": [alone]})
            with group.killed(0, 1):
                self.fetch(group, file["link"], source)
            print("    It is fetched whole without the publisher and one more member")
            group.ask(0, "publish", random_file(self.scratch / "next", 512 * MIB))
            share = alone.seconds / hosts[0].send(source, hosts[1]).seconds
            if all(it["state"] != "spreading" for it in group.ask(0, "list")):
                raise RuntimeError("the push ended first, and left the line to the TCP flow")
            print(f"A TCP flow beside such a push gets\n    {share:.0%} of the line", flush=True)
        with (
            lines.hosts(12) as hosts,
            community(self.nines, self.scratch, 12, 0.9, True, hosts) as group,
        ):
            link = group.ask(0, "publish", source, "--wait")["link"]
            group.stop(0)
            for host in hosts[1:11]:
                host.slow_down()
            fetches = [self.fetch(group, link, source) for _ in range(self.rounds)]
            self.compare(
                "Fetch it from ten holders, each behind 16 Mbit/s",
                {"nines": fetches, "TCP, once": [alone]},
            )

    def sync(self) -> None:
        pairs = {"nines": partial(syncing.nines, self.nines)}
        if peers.version("syncthing"):
            pairs["syncthing"] = partial(syncing.syncthing)
        saves: dict[str, list[Cost]] = {"syncthing": []}
        for work, files, size in [("1 GiB", 256, 4 * MIB), ("10,000 x 4 KiB", 10_000, 4096)]:
            source = random_folder(self.scratch / "shared", files, size)
            firsts: dict[str, list[Cost]] = {"nines": [], "syncthing": []}
            for _ in range(self.rounds):
                for name, start in pairs.items():
                    with start(self.scratch) as pair:
                        firsts[name].append(pair.first_sync(source))
                        if size == 4096 and not saves.get(name):
                            saves[name] = pair.saves(source)
                    syncing.clear_markers(source)
            self.compare(f"First sync of {work}", firsts)
            run(["rm", "-rf", source])
        self.compare("From a save to its arrival", saves)

    def vast(self) -> None:
        print("A shared folder of many files of 64 bytes")
        for files in [5_000, 500_000]:
            source = random_folder(self.scratch / "shared", files, 64)
            with syncing.nines(self.nines, self.scratch) as pair:
                first = pair.first_sync(source)
                time.sleep(first.seconds / 4)
                save = median(pair.saves(source))
                # Holders take turns to look after new blobs. Then comes one whole round of upkeep.
                time.sleep(180)
                idle = f"idle: {pair.idle_share(600):.3%} of a core"
                idle += f", {max(map(memory_mib, pair.daemons)):.0f} MiB at the peak"
            print(f"    {files} files: first sync {first}; one edit {save}; {idle}", flush=True)
            run(["rm", "-rf", source])

    def browse(self) -> None:
        """As a member that holds nothing, with the publisher off."""
        source = random_folder(self.scratch / "many", 10_000, 64)
        with community(self.nines, self.scratch, 5) as group:
            files = sorted(source.rglob("*.bin"))
            print(
                f"Publish 10,000 separate files\n    {group.timed(0, 'publish', *files, '--wait')}"
            )
            group.stop(0)
            time.sleep(30)
            for limit in [100, 10_000]:
                if len(group.ask(4, "browse", f"--limit={limit}")) != limit:
                    raise RuntimeError("not all are listed")
                costs = [group.timed(4, "browse", f"--limit={limit}") for _ in range(self.rounds)]
                print(f"Browse the newest {limit}\n    {median(costs)}", flush=True)
        run(["rm", "-rf", source])

    def idle(self) -> None:
        with community(self.nines, self.scratch, 5) as group:
            group.ask(0, "publish", random_file(self.scratch / "idle", 100 * MIB), "--wait")
            time.sleep(15)
            worst = max(memory_mib(node, "VmRSS") for node in group.nodes)
        print(f"Idle memory among 5 members, 15 s after a publish of 100 MiB\n    {worst:.0f} MiB")

    def holder(self) -> None:
        """One member has all rows of the other's small private files, and is killed amid more."""
        with community(self.nines, self.scratch, 2, reader=False) as group:
            for setting in ["tolerate", "target"]:
                group.ask(0, "config", "set", setting, "1")

            def held() -> int:
                return int(group.ask(1, "status")["store"]["fragments"])

            def publish() -> Command:
                run(["rm", "-rf", self.scratch / "lot"])
                files = random_folder(self.scratch / "lot", 5_000, 1024).rglob("*.bin")
                return group.command(0, "publish", "--private", *files)

            def blobs(member: int, table: str) -> set[bytes]:
                with closing(sqlite3.connect(group.folder / str(member) / "nines.db")) as db:
                    return {blob for (blob,) in db.execute(f"SELECT blob FROM {table}")}

            while held() < 200_000:
                run([*publish(), "--wait"])
            before = held()
            with daemon(publish()):
                wait_until(lambda: held() > before + 500, "the rows did not arrive")
                group.nodes[1].kill()
            group.stop(0)
            started = time.monotonic()
            group.nodes[1] = group.start(1)
            print(f"A holder of {before} fragments, killed as more arrive")
            print(f"    starts in {time.monotonic() - started:.1f} s", flush=True)
            time.sleep(60)
            print(f"    idle a minute later: {memory_mib(group.nodes[1], 'VmRSS'):.0f} MiB")
            found = group.ask(1, "verify")
            group.stop(1)
            signed, kept = blobs(0, "receipts"), blobs(1, "contracts WHERE wish NOT NULL")
            if found["damaged"] or found["checked"] != len(kept) or signed - kept:
                raise RuntimeError(f"{len(signed - kept)} receipts are not true; it finds {found}")
            print(f"    has all {len(signed)} that it signed for", flush=True)

    def round_trip(self, source: Path) -> Outlay:
        with community(self.nines, self.scratch, 16) as group:
            put = group.timed(0, "publish", source, "--wait")
            link, stored = group.ask(0, "list")[0]["link"], group.stored()
            group.stop(0)
            get = self.fetch(group, link, source)
        run(["rm", "-rf", source])
        return total([put, get]), stored

    def snapshots(self, count: int) -> Outlay:
        """Backs a folder up again and again, with one file changed each time."""
        source, costs = random_folder(self.scratch / "diary", 100, 4096), []
        with community(self.nines, self.scratch, 2, reader=False) as group:
            for _ in range(count):
                random_file(source / "0000/0.bin", MIB)
                costs.append(group.timed(0, "backup", source, "--wait"))
            stored = group.stored()
        run(["rm", "-rf", source])
        return total(costs), stored

    def separately(self, blobs: int) -> Outlay:
        """Publishes many small files in one command, each a blob of its own, until all are safe."""
        source = random_folder(self.scratch / "blobs", blobs, 4096)
        with community(self.nines, self.scratch, 4, reader=False) as group:
            cost = group.timed(0, "publish", *sorted(source.rglob("*.bin")), "--wait")
            if sum(file["state"] == "safe" for file in group.ask(0, "list")) != blobs:
                raise RuntimeError("not all are safe")
            stored = group.stored()
        run(["rm", "-rf", source])
        return cost, stored

    def many(self) -> None:
        costs: dict[str, list[Cost]] = {"nines": [], "one folder": []}
        for _ in range(self.rounds):
            costs["nines"].append(self.separately(2000)[0])
            source = random_folder(self.scratch / "blobs", 2000, 4096)
            with community(self.nines, self.scratch, 4, reader=False) as group:
                costs["one folder"].append(group.timed(0, "publish", source, "--wait"))
            run(["rm", "-rf", source])
        self.compare("Publish 2,000 separate files of 4 KiB among four", costs)

    def scale(self) -> None:
        here = self.scratch / "scaled"
        works: list[tuple[str, int, Callable[[int], Outlay]]] = [
            ("MiB in a file", 205, lambda n: self.round_trip(random_file(here, n * MIB))),
            ("files in a folder", 10_000, lambda n: self.round_trip(random_folder(here, n, 1024))),
            ("blobs", 200, self.separately),
            ("snapshots", 10, self.snapshots),
        ]
        print("Ten times the work, until it is safe. A file or a folder is fetched too")
        for unit, amount, work in works:
            (once, little), (tenfold, much) = work(amount), work(10 * amount)
            ratios = f"{tenfold.seconds / once.seconds:.1f} x, in {much / little:.1f} x the space"
            print(f"    {amount} {unit}: {once}; ten times: {tenfold}: {ratios}", flush=True)

    def search(self) -> None:
        if not self.collection:
            print("Search: skipped, since no --collection was given")
            return
        for members in ["12", "400"]:
            flags = ["--collection", str(self.collection), "--members", members]
            print(run([self.nines, "simulate", "search", *flags]), end="", flush=True)


PEERS = ["sendme", "tahoe", "restic", "syncthing"]
PARTS = ["codec", "large", "small", "tahoe", "backup", "uplink", "mount", "sync", "vast"]
PARTS += ["many", "browse", "idle", "holder", "scale", "search"]


def build() -> dict[str, str]:
    """Builds what is measured, and says where each program is."""
    cargo = ["cargo", "build", "--release", "--locked", f"--manifest-path={ROOT}/Cargo.toml"]
    targets = [["--bin=nines", "--example=bare_quinn"], ["--package=nines-codec", "--bench=coding"]]
    said = "".join(run([*cargo, "--message-format=json", *target]) for target in targets)
    built = map(json.loads, said.splitlines())
    return {it["target"]["name"]: it["executable"] for it in built if it.get("executable")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=3, help="runs behind each median")
    parser.add_argument("--collection", type=Path, help="a test collection in SMART format")
    parser.add_argument("--programs", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if not options.programs:
        again = [sys.executable, *sys.argv, "--programs", json.dumps(build())]
        os.execvp("unshare", ["unshare", "--map-root-user", "--net", "--mount", *again])
    if [link["ifname"] for link in json.loads(run(["ip", "-json", "link"]))] != ["lo"]:
        parser.error("this network namespace has more than loopback")
    run(["ip", "link", "set", "lo", "up", "mtu", "1500"])
    versions = [run([options.programs["nines"], "--version"]).strip()]
    print("; ".join(versions + list(filter(None, map(peers.version, PEERS)))))
    with TemporaryDirectory(prefix="nines-bench-") as scratch:
        benchmark = Benchmark(options.programs, Path(scratch), options)
        for part in options.parts or PARTS:
            # A command's peak memory starts at its parent's, so no part inherits another's.
            process = get_context("fork").Process(target=getattr(benchmark, part))
            process.start()
            process.join()
            if process.exitcode:
                sys.exit(f"{part} failed")


if __name__ == "__main__":
    main()
