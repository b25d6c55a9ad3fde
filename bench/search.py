"""Searches a test collection spread unevenly over real nodes, and compares with one BM25 index."""

import argparse
import math
import random
import re
import statistics
import tempfile
from pathlib import Path

from community import Community, community

RESULTS = 20
# The shape of the Weibull distribution of files per member, as in `nines simulate search`.
UNEVENNESS = 0.69


def only(folder: Path, extension: str) -> str:
    (path,) = (path for path in folder.iterdir() if extension in path.name.lower().split(".")[1:])
    return path.read_text(encoding="utf-8-sig", errors="replace")


def records(text: str) -> list[tuple[int, str]]:
    """Each record of a file in SMART format: its id, and its title and text together."""
    found = []
    for record in re.split(r"^\.I ", text, flags=re.MULTILINE)[1:]:
        number, *fields = re.split(r"^\.([A-Z])\s*$", record, flags=re.MULTILINE)
        pairs = zip(fields[::2], fields[1::2], strict=True)
        found.append((int(number), "".join(body for field, body in pairs if field in "TW")))
    return found


def judged(folder: Path) -> list[tuple[str, set[str]]]:
    """The queries that have right answers, with the names of those files."""
    queries = [(text, set[str]()) for _, text in records(only(folder, "qry"))]
    for line in only(folder, "qrels").splitlines():
        if line.strip():
            query, document, grade, *_ = map(int, [*line.split(), "1"])
            if 1 <= grade <= 4:
                queries[query - 1][1].add(f"{document}.txt")
    return [query for query in queries if query[1]]


def publish(group: Community, documents: list[tuple[int, str]], seed: int) -> list[int]:
    """Has each member publish its share as one folder. Gives the sizes of the shares."""
    size = len(group.nodes)
    weights = [(-math.log(1 - (rank + 0.5) / size)) ** (1 / UNEVENNESS) for rank in range(size)]
    owners = random.Random(seed).choices(range(size), weights, k=len(documents))
    for owner, (number, text) in zip(owners, documents, strict=True):
        share = group.folder / f"share{owner}"
        share.mkdir(exist_ok=True)
        (share / f"{number}.txt").write_text(text, encoding="utf-8")
    for owner in sorted(set(owners)):
        group.ask(owner, "publish", group.folder / f"share{owner}", "--wait")
    return [owners.count(member) for member in range(size)]


def evaluate(group: Community, queries: list[tuple[str, set[str]]], central: float) -> str:
    askers = [member for member, node in enumerate(group.nodes) if node.poll() is None]
    precisions, asked, partial = [], [], 0
    for turn, (query, relevant) in enumerate(queries):
        found = group.ask(askers[turn % len(askers)], "search", f"--limit={RESULTS}", "--", query)
        precisions.append(sum(hit["name"] in relevant for hit in found["results"]) / RESULTS)
        asked.append(found["asked"])
        partial += not found["complete"]
    precision = statistics.mean(precisions)
    return (
        f"precision at {RESULTS} is {precision:.4f}, {precision / central:.3f} times the central "
        f"{central:.4f}; {statistics.mean(asked):.1f} members asked; {partial} answers incomplete"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("collection", type=Path, help="a folder with *.all, *.qry and *.qrels")
    parser.add_argument("--binary", type=Path, default=Path("target/release/nines"))
    parser.add_argument("--members", type=int, default=12)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    queries, scratch = judged(given.collection), Path(tempfile.gettempdir())
    with community(given.binary, scratch, given.members, reader=False) as group:
        alone = ["simulate", "search", "--members=1", "--collection", given.collection]
        central = group.ask(0, *alone)["central"]
        shares = publish(group, records(only(given.collection, "all")), given.seed)
        print(f"Documents per member: {shares}", flush=True)
        print(f"All online: {evaluate(group, queries, central)}", flush=True)
        largest = group.nodes[shares.index(max(shares))]
        largest.kill()
        largest.wait()
        print(f"The largest publisher killed: {evaluate(group, queries, central)}")


if __name__ == "__main__":
    main()
