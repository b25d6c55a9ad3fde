#!/usr/bin/env python3
"""Times the page of a real node that has 10,000 files in a made-up community of 1,000 members.

Usage: page.py BINARY CROWD, where CROWD is the built `crowd` example.
"""

import json
import sqlite3
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from tempfile import gettempdir
from urllib.parse import urlsplit

from community import Community, community
from measure import run, wait_until

FILES, MEMBERS = 10_000, 1_000
LOADS = 15
UPLOADERS = 12


class Site:
    def __init__(self, group: Community) -> None:
        url = urlsplit(group.ask(0, "status")["web"])
        self.connection = HTTPConnection(url.netloc)
        self.headers = {"Authorization": f"Bearer {url.query.removeprefix('token=')}"}
        self.connection.request("GET", "/", headers=self.headers)
        with self.connection.getresponse() as door:
            self.folder = door.headers["Location"].removesuffix("files")

    def call(self, path: str, body: str | None = None) -> str:
        self.connection.request("POST" if body else "GET", self.folder + path, body, self.headers)
        with self.connection.getresponse() as answer:
            text = answer.read().decode()
            if answer.status != 200:
                raise RuntimeError(f"{path}: {text}")
            return text

    def report(self, name: str, path: str) -> None:
        times = []
        for _ in range(LOADS):
            began = time.perf_counter()
            size = len(self.call(path))
            times.append(1000 * (time.perf_counter() - began))
            time.sleep(0.2)
        middle, worst = statistics.median(times), max(times)
        print(f"{name:14} median {middle:4.0f} ms, worst {worst:4.0f} ms, {size // 1000} kB")


def upload(site: Site, first: int) -> str:
    """Publishes one uploader's share of the files, and gives the link of one."""
    share = range(first, FILES, UPLOADERS)
    replies = [site.call(f"api/v1/publish?name=file-{nth}", str(nth)) for nth in share]
    return str(json.loads(replies[0])["link"])


def main(binary: Path, crowd: Path) -> None:
    with community(binary, Path(gettempdir()), 1, reader=False) as group:
        with ThreadPoolExecutor(UPLOADERS) as pool:
            link, *_ = pool.map(lambda first: upload(Site(group), first), range(UPLOADERS))
        group.stop(0)
        rows = json.loads(run([crowd, group.folder / "0", str(MEMBERS), str(FILES)]))
        with closing(sqlite3.connect(group.folder / "0/nines.db")) as database, database:
            database.execute("DELETE FROM gossip")
            database.executemany(
                "INSERT INTO gossip VALUES (?, ?)", [(bytes(key), bytes(row)) for key, row in rows]
            )
        group.start(0)

        site, began = Site(group), time.perf_counter()
        wait_until(lambda: "Checking" not in site.call("files"), "the files were not counted")
        print(f"{group.ask(0, 'status')['members']} members, {FILES} files")
        print(f"first verdict after {time.perf_counter() - began:.1f} s")
        site.report("files", "files")
        site.report("last page", f"files?skip={FILES - 50}")
        site.report("filtered", "files?name=99")
        site.report("one file", f"file?link={link}")
        site.report("members", "members")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
