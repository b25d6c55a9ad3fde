"""Unpacks and builds each release from the repository's history, once, under target/released."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
TARGET = PROJECT / "target"


@dataclass
class Release:
    name: str
    commit: str

    @property
    def folder(self):
        return TARGET / "released" / self.commit

    @property
    def source(self):
        return self.folder / "source"

    @property
    def binary(self):
        return self.folder / "nines"


def prepare():
    """Gives the releases in releases.txt, each with its source and its binary in place."""
    lines = Path(__file__).with_name("releases.txt").read_text().splitlines()
    releases = [Release(*line.split()) for line in lines if line and not line.startswith("#")]
    for release in releases:
        if not release.source.exists():
            unpack(release)
        if not release.binary.exists():
            build(release)
    return releases


def unpack(release):
    git = ["git", "-C", PROJECT]
    if subprocess.call([*git, "cat-file", "-e", release.commit], stderr=subprocess.DEVNULL):
        sys.exit(
            f"release {release.name} is built from commit {release.commit}, which this checkout "
            "lacks; if its history is shallow, run `git fetch --unshallow`"
        )
    draft = release.folder / "unpacking"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    archive = subprocess.check_output([*git, "archive", release.commit])
    # --touch dates the files now. With the commit's date they would look older than anything that
    # was compiled from today's code, and Cargo would take that for their result.
    subprocess.run(["tar", "--extract", "--touch", "-C", draft], input=archive, check=True)
    draft.rename(release.source)


def build(release):
    """Builds in a folder of its own: in today's, the release's crates would replace today's."""
    print(f"building release {release.name}", flush=True)
    target = release.folder / "target"
    if not target.exists():
        copy_dependencies(TARGET / "debug", target / "debug")
    # With --examples the dependencies get the same features as in `cargo test --workspace`, so
    # those that it compiled can be used.
    cargo = ["cargo", "build", "--quiet", "--locked", "--workspace", "--bins", "--examples"]
    environment = {**os.environ, "CARGO_INCREMENTAL": "0"}
    if subprocess.call([*cargo, "--target-dir", target], cwd=release.source, env=environment):
        sys.exit(f"release {release.name} does not build")
    (target / "debug/nines").rename(release.binary)
    shutil.rmtree(target)


def copy_dependencies(origin, destination):
    """Copies what was compiled from other people's crates. Cargo compiles again what is stale."""
    for name in [".fingerprint", "build", "deps"]:
        if (origin / name).exists():
            ignore = shutil.ignore_patterns("nines*", "libnines*")
            shutil.copytree(origin / name, destination / name, symlinks=True, ignore=ignore)
