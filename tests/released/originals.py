"""What a member publishes and backs up, and the checks that it comes back whole."""

import hashlib
import os
import random
import shutil
import stat
import tempfile
from dataclasses import dataclass
from pathlib import Path

from nodes import TIMEOUT, wait_until
from tally import require

# Bytes. A file of this size has several stripes, and so a tree.
LARGE = 1_500_000


@dataclass
class Stored:
    """Something that was published or backed up, and what it must come back as."""

    name: str
    # `fetch` with a link, or `restore` with a snapshot's id.
    command: str
    key: str
    contents: dict


def write_file(path, size, words=""):
    """Writes `words`, and then `size` bytes that follow from the file's name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(words.encode() + random.Random(os.fsencode(path.name)).randbytes(size))
    return path


def write_folder(path):
    """Writes a folder with one of each kind of thing that a folder can hold."""
    write_file(path / f"{path.name}.bin", LARGE)
    write_file(path / "inner/deeper/diary.txt", 0, f"We saw a glider over the {path.name}.\n" * 99)
    write_file(path / "inner/empty", 0)
    write_file(path / "program", 100).chmod(0o755)
    write_file(path / "résumé with blanks", 100).chmod(0o600)
    write_file(path / os.fsdecode(b"not utf-8 \xff"), 100)
    (path / "nothing inside").mkdir()
    (path / "shortcut").symlink_to("inner/deeper/diary.txt")
    return path


def contents(root, exact):
    """Describes each path under `root`. Only a snapshot is `exact` about modes and times."""
    found = {}
    for path in [root, *(root.rglob("*") if root.is_dir() else [])]:
        about = path.lstat()
        if path.is_symlink():
            described = f"a symlink to {os.readlink(path)}"
        elif path.is_dir():
            described = "a folder"
        else:
            digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
            kind = "a program" if about.st_mode & stat.S_IXUSR else "a file"
            described = f"{kind} of {about.st_size} bytes, {digest}"
        if exact and not path.is_symlink():
            described += f", mode {about.st_mode:o}, modified at {about.st_mtime_ns}"
        found[str(path.relative_to(root))] = described
    return found


def publish(node, path, *flags):
    link = node.ask("publish", path, *flags)["link"]
    return Stored(path.name, "fetch", link, contents(path, exact=False))


def back_up(node, path):
    snapshot = node.ask("backup", path, TIMEOUT)["snapshot"]
    return Stored(f"a snapshot of {path.name}", "restore", snapshot, contents(path, exact=True))


def publish_every_kind(node):
    """Gives what was published by its name, once all of it is safe."""
    folder = node.folder / "originals"
    published = [
        publish(node, path, TIMEOUT, *flags)
        for path, *flags in [
            (write_file(folder / "public.bin", LARGE), "--tag=aviation"),
            (write_file(folder / "letter.txt", 0, "The marmots were whistling."),),
            (write_file(folder / "empty", 0),),
            (write_file(folder / "private.bin", LARGE), "--private"),
            (write_file(folder / "in-place.bin", LARGE), "--in-place"),
            (write_folder(folder / "lake"),),
            (write_folder(folder / "vault"), "--private"),
        ]
    ]
    for stored in published:
        node.wait_until_safe(stored.key)
    return {stored.name: stored for stored in published}


def take_snapshots(node):
    """Gives three snapshots of a changing folder, once they are safe. They share chunks."""
    path = write_folder(node.folder / "originals/work")
    snapshots = [back_up(node, path)]
    write_file(path / "inner/added.bin", 50_000)
    snapshots.append(back_up(node, path))
    (path / "program").unlink()
    write_file(path / "inner/added.bin", 60_000, "changed")
    snapshots.append(back_up(node, path))
    wait_until(
        "the snapshots are safe",
        lambda: all(snapshot["state"] == "safe" for snapshot in node.ask("snapshots")),
    )
    return snapshots


def gives_back(node, everything):
    for stored in everything:
        path = Path(tempfile.mkdtemp(dir=node.folder)) / "out"
        node.ask(stored.command, stored.key, "-o", path, TIMEOUT)
        found = contents(path, exact=stored.command == "restore")
        differences = [
            f"{name!r} was {stored.contents.get(name, 'absent')}, is {found.get(name, 'absent')}"
            for name in sorted({*found, *stored.contents})
            if found.get(name) != stored.contents.get(name)
        ]
        require(not differences, "\n".join([f"{node.name} changed {stored.name}:", *differences]))
        shutil.rmtree(path.parent)


def lists(node, published, snapshots):
    """Waits until a member's catalog has all these, as it must after a recovery."""

    def has_all():
        keys = {file["link"] for file in node.ask("list")}
        keys |= {snapshot["snapshot"] for snapshot in node.ask("snapshots")}
        return all(stored.key in keys for stored in [*published, *snapshots])

    wait_until(f"{node.name} lists its files and snapshots", has_all)


def finds(node):
    """Searches what `publish_every_kind` published: by name, tag, text, and text in a folder."""
    for words, name in [
        ("letter", "letter.txt"),
        ("aviation", "public.bin"),
        ("marmot whistles", "letter.txt"),
        ("glider", "diary.txt"),
    ]:

        def hits(words=words, name=name):
            results = node.ask("search", *words.split())["results"]
            return [hit for hit in results if hit["name"] == name]

        hit = wait_until(f"{node.name} finds {name} by {words!r}", hits)[0]
        size = len(node.output("fetch", hit["link"], "-o", "-", TIMEOUT))
        require(size == hit["size"], f"the link that was found for {name} gives {size} bytes")
