"""A release's Rust code compiles against today's crates.

The release's code stands in for the programs that were written against it. It is put into a
generated workspace, in which each dependency on a crate of Nines points to today's.
"""

import json
import re
import shutil
import subprocess
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from releases import PROJECT, TARGET
from tally import require

# The crates that are clients of the others, as the command is.
CLIENTS = ["nines-web", "nines-sim"]
# The kinds of target that see only the public items of their own crate.
OUTSIDE = {"test", "example", "bench"}
ERRORS_SHOWN = 5


@dataclass
class Program:
    """Some targets of a release's package, which become a package of the generated workspace."""

    name: str
    claim: str
    package: dict
    targets: list
    dependencies: list
    # The crates that it takes from the release, and not from today.
    released: list = field(default_factory=list)


def check(release, _binary, tally):
    old, today = packages(release.source), packages(PROJECT)
    libraries = {name for name, package in old.items() if targets(package, {"lib"})}
    gone = sorted(libraries - set(today))
    with tally.step("every library crate is still there"):
        require(not gone, f"the workspace has no {', '.join(gone)}")
    programs = [program for package in old.values() for program in split(package)]
    workspace = release.folder / "against-today"
    generate(workspace, programs, today, release)
    # Today's target folder has the dependencies already. `check` writes no binary there, and the
    # generated packages have names of their own.
    cargo = ["cargo", "check", "--quiet", "--workspace", "--all-targets", "--keep-going"]
    cargo += ["--message-format=json", "--target-dir", TARGET]
    done = subprocess.run(cargo, cwd=workspace, capture_output=True, text=True, check=False)
    messages = [json.loads(line) for line in done.stdout.splitlines()]
    for program in programs:
        manifest = str(workspace / program.name / "Cargo.toml")
        own = [message for message in messages if message.get("manifest_path") == manifest]
        tally.record(program.claim, complaints(program, own, done.stderr))


def packages(folder):
    cargo = ["cargo", "metadata", "--no-deps", "--format-version=1"]
    listed = json.loads(subprocess.check_output(cargo, cwd=folder))["packages"]
    return {package["name"]: package for package in listed}


def targets(package, kinds):
    return [target for target in package["targets"] if target["kind"][0] in kinds]


def split(package):
    """Gives the programs that a package makes."""
    name, needs = package["name"], package["dependencies"]
    stem = f"released-{name}"
    has_library = bool(targets(package, {"lib"}))
    uses = [need["name"] for need in needs if "path" in need]
    if uses:
        own = targets(package, {"lib"} if has_library else {"bin", *OUTSIDE})
        yield Program(stem, f"its {name} compiles against today's crates", package, own, needs)
    if clients := [client for client in CLIENTS if client in uses and not has_library]:
        claim = f"its {name} compiles with its own {' and '.join(clients)}"
        yield Program(f"{stem}-whole", claim, package, targets(package, {"bin"}), needs, clients)
    if has_library and (outside := targets(package, OUTSIDE)):
        itself = {"name": name, "path": "", "features": list(package["features"])}
        claim = f"its tests, examples and benches of {name} compile against today's"
        yield Program(f"{stem}-tests", claim, package, outside, [*needs, itself])


def generate(workspace, programs, today, release):
    shutil.rmtree(workspace, ignore_errors=True)
    for program in programs:
        folder = workspace / program.name
        folder.mkdir(parents=True)
        # Macros look for files, such as templates, beside the manifest.
        for entry in Path(program.package["manifest_path"]).parent.iterdir():
            if not entry.name.startswith("Cargo."):
                (folder / entry.name).symlink_to(entry)
        write_toml(folder / "Cargo.toml", manifest(program, today))
    # With today's profiles and versions, Cargo need not compile the dependencies again.
    profiles = tomllib.loads((PROJECT / "Cargo.toml").read_text()).get("profile", {})
    members = {"members": [program.name for program in programs], "resolver": "3"}
    write_toml(workspace / "Cargo.toml", {"workspace": members, "profile": profiles})
    (workspace / "Cargo.lock").write_text(lock_file(release))


def manifest(program, today):
    package = {key: program.package[key] for key in ["version", "edition"]}
    package |= {f"auto{kind}": False for kind in ["lib", "bins", "tests", "examples", "benches"]}
    tables = {"package": {"name": program.name, **package}, "dependencies": {}}
    for target in program.targets:
        kind, table = target["kind"][0], {"name": target["name"], "path": target["src_path"]}
        if kind == "lib":
            tables["lib"] = table
        else:
            tables.setdefault(kind, []).append(table)
    for need in program.dependencies:
        name = need["name"]
        if name in program.released:
            origin = {"package": f"released-{name}", "path": f"../released-{name}"}
        elif "path" in need:
            origin = {"path": str(Path(today[name]["manifest_path"]).parent)}
        else:
            origin = {"version": need["req"], "default-features": need["uses_default_features"]}
        # A crate can be listed twice, the second time with more features for the tests.
        entry = tables["dependencies"].setdefault(name, {**origin, "features": []})
        entry["features"] += need["features"]
    return tables


def lock_file(release):
    """Today's versions, and the release's for the dependencies that have been dropped since."""
    lock = (PROJECT / "Cargo.lock").read_text()
    entries = re.split(r"(?=\[\[package\]\])", (release.source / "Cargo.lock").read_text())[1:]
    dropped = [entry for entry in entries if entry.splitlines()[1] not in lock.splitlines()]
    return "\n".join([lock, *dropped])


def write_toml(path, tables):
    path.write_text("".join(f"{key} = {inline(value)}\n" for key, value in tables.items()))


def inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(key)} = {inline(value[key])}" for key in value) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def complaints(program, messages, stderr):
    """A program passes only if Cargo reports each of its targets as compiled, and no error."""
    said = [message["message"] for message in messages if message["reason"] == "compiler-message"]
    errors = dict.fromkeys(one["rendered"] for one in said if one["level"] == "error")
    if errors:
        return list(errors)[:ERRORS_SHOWN]
    compiled = {one["target"]["src_path"] for one in messages if "filenames" in one}
    if any(target["src_path"] not in compiled for target in program.targets):
        return ["it was not compiled, since something that it needs was not:", stderr]
    return []
