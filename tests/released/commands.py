"""The same commands, run on a release and on today's binary, keep their exit codes and JSON."""

import json
import os
import re
import shlex
import subprocess
from contextlib import contextmanager

import flags
from nodes import PATIENCE, TIMEOUT, community, wait_until
from originals import write_file, write_folder
from shapes import compare
from tally import require, require_equal

# The names that settings take, which the binary lists nowhere but in its error messages.
CHOICES = {
    "policy": ["classic", "steady"],
    "allocation": ["uniform", "greedy", "proportional"],
    "partners": ["equitable", "selfish", "hybrid", "any"],
    "web": ["off"],
}


def check(release, today, tally):
    called, failed_before = [], tally.failed
    for script in [planning, a_member_alone, a_community, background_nodes]:
        name = script.__name__.replace("_", " ")
        with tally.stop_at_failure(name):
            calls, complaints = compare(script, release.binary, today)
            tally.record(f"{name}: {len(calls)} calls keep their exit codes and JSON", complaints)
            called += calls
    if tally.failed > failed_before:
        return
    # A later release has commands that these scripts do not know yet.
    with community() as members:
        for command, _ in flags.walk(members.node(release.binary, "old")):
            start = "".join(f"{word} " for word in command)
            if not any(f"{call} ".startswith(start) for call in called):
                print(f"note    no script in commands.py runs `nines {start.strip()}`")


def caller(node, transcript):
    """Gives a function that runs a command line and notes what came of it.

    The line names the call, so what differs between runs goes into it as `{name}`.
    """

    def call(line, *more, stdin=b"", **names):
        words = [word.format(**names) for word in shlex.split(line)]
        done = node.run("--json", *words, *more, stdin=stdin)
        reply = json.loads(done.stdout) if done.stdout else None
        return transcript.note(line, f"exit {done.returncode}", reply)

    return call


def planning(binary, transcript):
    with community() as members:
        node, folder = members.node(binary, "none"), members.folder
        call = caller(node, transcript)
        day = 86_400
        machines = (f"m{n} 2 {n * 900} {day} {day + n * 900 + 1} {16 * day}\n" for n in range(15))
        (folder / "trace").write_text("".join(machines))
        write_file(folder / "smart/a.all", 0, ".I 1\n.W\ngliders glide\n.I 2\n.W\nlakes\n")
        write_file(folder / "smart/a.qry", 0, ".I 1\n.W\nglider\n")
        write_file(folder / "smart/a.qrels", 0, "1 1\n")
        for line in [
            "plan storage --members 15 --uptime 0.9 --size 1GB",
            "plan replicas --sizes 1,1,4 --capacity 12 --unavailability 0.1",
            "plan replicas --folder smart --capacity 1kB --unavailability 10% --method optimal",
            "plan cliques --uptimes 0.9,30%,1/3,0.5 --storage 1",
            "plan cliques --slots 9-17,22-6,8-12+14-18,0-9 --storage 1",
            "simulate community --trace trace --excess 6 --dump dump --plot plot.svg",
            "simulate backup",
            "simulate allocation --files 5 --sets 2",
            "simulate cliques --members 30 --method equitable,pragmatic,slots --rounds 3",
            "simulate gossip --members 8",
            "simulate search --collection smart --members 2",
            "demo trace",
        ]:
            require(call(line), f"`{line}` printed nothing")
        transcript.note("the file of --dump", "JSON", json.loads((folder / "dump").read_text()))
        require("<svg" in (folder / "plot.svg").read_text(), "--plot drew nothing")
        transcript.note("completions bash", bool(node.output("completions", "bash")))
        call("plan storage --members 15")
        call("no-such-command")
        call("status")


def a_member_alone(binary, transcript):
    with community() as members:
        node, folder = members.node(binary, "alone"), members.folder
        call = caller(node, transcript)
        call("init --no-start", *node.flags("site=attic", "upload-limit=1GB", "download-limit=1GB"))
        call("init --no-start", *node.flags())
        call("status")
        call("doctor")
        listen = node.start()["listen"]
        node.stop()
        call("config set advertise {listen}", listen=listen)
        for key, value in call("config get").items():
            call(f"config get {key}")
            text = ",".join(value) if isinstance(value, list) else value
            call(f"config set {key} {{value}}", value=text)
        transcript.note("run", "up", node.start())
        call("config get")
        call("config get no-such-key")
        call("config set quota plenty")
        call("web --print")
        # Nothing can outlive the only machine.
        file = call("publish {path} --wait", path=write_file(folder / "file", 1000))
        require_equal("its state", (file["state"], type(file["reason"])), ("limited", str))
        call("backup {path} --wait", path=write_folder(folder / "folder"))
        call("publish no-such-file")
        call("fetch no-such-link")
        call(f"fetch {'0' * 64}")
        call("restore 0123abcd -o restored")
        call("fetch {link} -o file", link=file["link"])
        call("fetch {link} -o file --force", link=file["link"])
        # What scripts read without --json.
        require_equal("`publish`", node.output("publish", "file").decode().strip(), file["link"])
        require(re.fullmatch(rb"nines-invite:\w+\n", node.output("invite")), "`invite` says more")
        require(
            re.fullmatch(rb"[\d.:]+\n", node.output("config", "get", "web")),
            "`config get` says more",
        )
        named = {**node.environment, "NINES_HOME": str(node.home)}
        status = subprocess.check_output([binary, "status", "--json"], env=named, timeout=PATIENCE)
        require_equal("the member in NINES_HOME", json.loads(status)["member"], node.member)
        require_equal("the warnings", type(json.loads(status)["warnings"]), list)
        for key, values in CHOICES.items():
            for value in values:
                require_equal(key, call(f"config set {key} {value}"), value)
        call("web --print")


@contextmanager
def four_members(binary):
    """Gives a founder and three others, who have a folder `lake` to work with."""
    with community() as members:
        founder = members.node(binary, "founder").enter("init", settings=["site=attic"])
        others = [members.join(binary, f"other{number}", founder) for number in range(3)]
        members.converge()
        write_folder(members.folder / "lake")
        yield members, founder, others


def a_community(binary, transcript):
    with four_members(binary) as (members, founder, others):
        call, other = caller(founder, transcript), caller(others[0], transcript)
        file = call(f"publish - --name notes.txt --tag aviation {TIMEOUT}", stdin=b"marmots")
        folder = call(f"publish lake --target 2.5 {TIMEOUT}")
        call(f"publish lake/program --private --in-place {TIMEOUT}")
        founder.wait_until_safe(file["link"])
        founder.wait_until_safe(folder["link"])
        wait_until("it is found", lambda: others[0].ask("search", "marmots")["results"])
        other("search marmots --limit 5 --all")
        other(f"fetch {{link}} --hoard {TIMEOUT}", link=file["link"])
        other(f"fetch {{id}} -o by-id {TIMEOUT}", id=file["id"])
        other(f"fetch {{link}}/inner -o part {TIMEOUT}", link=folder["link"])
        call("list {link}", link=folder["link"])
        call("list")
        call("status {link}", link=file["link"])
        call("verify {link}", link=file["link"])
        other("verify")
        # A backup leaves a pipe out, and says so in `notes`.
        os.mkfifo(members.folder / "lake/pipe")
        first = call(f"backup lake --exclude '*.bin' --every 1d {TIMEOUT}")["snapshot"]
        call(f"backup lake --every off {TIMEOUT}")
        call("snapshots")
        call("snapshots latest")
        call(f"restore latest -o restored {TIMEOUT}")
        call(f"restore {{start}}/inner -o restored --force {TIMEOUT}", start=first[:12])
        call("forget --keep-last 1 --dry-run")
        call("forget {snapshot}", snapshot=first)
        for line in ["status", "members", "doctor", "plan storage"]:
            call(line)
        other("invite")
        invite = call("invite --uses 2 --expires 1h --admin")["invite"]
        joiner = members.node(binary, "joiner")
        caller(joiner, transcript)("join - --no-start", *joiner.flags(), stdin=invite.encode())
        others[1].kill()
        again, via = members.node(binary, "again"), founder.ask("status")["listen"]
        line, phrase = "recover --via {via} --no-start", others[1].phrase.encode()
        caller(again, transcript)(line, *again.flags(), stdin=phrase, via=via)
        call("unpublish {link}", link=folder["link"])
        call("members remove other1")
        call("members remove nobody")
        caller(others[2], transcript)("leave --force")


def background_nodes(binary, transcript):
    with community() as members:
        founder, joiner = members.node(binary, "founder"), members.node(binary, "joiner")
        invite = members.folder / "invite"
        transcript.note("run --found", "up", founder.start("--found", invite, *founder.flags()))
        transcript.note("run --join", "up", joiner.start("--join", invite, *joiner.flags()))
        node = members.node(binary, "background")
        call = caller(node, transcript)
        # The only program that this node can find stands in for the service manager.
        systemctl = write_file(members.folder / "programs/systemctl", 0)
        start = shlex.join([str(binary), "--home", str(node.home), "start"])
        systemctl.write_text(f'#!/bin/sh\nif [ "$2" = enable ]; then exec {start}; fi\n')
        systemctl.chmod(0o755)
        node.environment["PATH"] = str(systemctl.parent)
        try:
            call("init", *node.flags())
            for line in ["start", "stop", "stop", "start", "service install", "service uninstall"]:
                call(line)
        finally:
            node.run("stop")
