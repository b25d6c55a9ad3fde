"""Homes that a release wrote open in today's binary, and give everything back.

Each kind of member is upgraded and asked while the others are off, so that nobody can make up for
what its own home has lost.
"""

import urllib.request

from nodes import PATIENCE, TIMEOUT, community, wait_until
from originals import (
    LARGE,
    back_up,
    finds,
    gives_back,
    lists,
    publish,
    publish_every_kind,
    take_snapshots,
    write_file,
)
from tally import require, require_equal

# Beside those that every node here has. None is the default.
SETTINGS = {
    "site": "attic",
    "upload-limit": "500MB",
    "download-limit": "600MB",
    "scrub-interval": "20d",
    "target": "2.5",
    "allocation": "uniform",
    "forget-after": "45d",
}


def check(release, today, tally):
    with community() as members:
        with tally.step("the release writes its homes"):
            homes = Homes(members, release.binary)
        for node in members.nodes:
            node.binary = today
        for step in STEPS:
            with tally.step(step.__name__.replace("_", " ")):
                step(homes)


def catalog(node):
    """What `list` and `snapshots` say, apart from how things stand at the moment."""
    file = ["id", "link", "name", "size", "files", "private", "tags"]
    snapshot = ["snapshot", "time", "path", "files", "size"]
    return [[one[key] for key in file] for one in node.ask("list")] + [
        [one[key] for key in snapshot] for one in node.ask("snapshots")
    ]


def directory(node):
    return sorted((one["member"], one["name"], one["admin"]) for one in node.ask("members"))


class Homes:
    def __init__(self, members, old):
        self.members = members
        self.publisher = publisher = members.node(old, "publisher").enter("init")
        self.holders = [members.join(old, f"holder{number}", publisher) for number in range(3)]
        self.hoarder = members.join(old, "hoarder", publisher, "quota=0")
        members.converge()
        for key, value in SETTINGS.items():
            publisher.ask("config", "set", key, value)
        publisher.ask("config", "set", "advertise", publisher.ask("status")["listen"])
        self.published = publish_every_kind(publisher)
        self.snapshots = take_snapshots(publisher)
        self.hoarded = publish(publisher, write_file(members.folder / "hoarded", LARGE), TIMEOUT)
        self.hoarder.ask("fetch", self.hoarded.key, "--hoard", "-o", "copy", TIMEOUT)
        finds(self.hoarder)
        self.invite = publisher.invite()
        self.settings = publisher.ask("config", "get")
        self.token = (publisher.home / "web-token").read_text().strip()
        self.directory, self.catalog = directory(publisher), catalog(publisher)
        self.scheduled = write_file(members.folder / "scheduled/kept", 100).parent
        publisher.ask("backup", self.scheduled, "--every=3s", "--exclude=*.tmp", TIMEOUT)
        # Homes are left both ways: closed, and with their databases' logs still to be replayed.
        for node in [publisher, self.hoarder, self.holders[0]]:
            node.stop()
        for node in self.holders[1:]:
            node.kill()

    def the_publisher_has_its_settings_members_and_token(self):
        stopped = self.publisher.ask("config", "get")
        self.publisher.start()
        for settings in [stopped, self.publisher.ask("config", "get")]:
            for key, value in self.settings.items():
                require_equal(f"the setting {key}", settings.get(key), value)
        require_equal("the members", directory(self.publisher), self.directory)
        page = self.publisher.ask("status")["web"].split("/?")[0]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(f"{page}/api/v1/status?token={self.token}", timeout=PATIENCE).close()

    def the_publisher_alone_lists_everything_and_gives_its_files_back(self):
        found = catalog(self.publisher)
        lost = [item for item in self.catalog if item not in found]
        require(not lost, f"these are gone or changed: {lost}\nthe catalog is: {found}")
        gives_back(self.publisher, [*self.published.values(), self.hoarded])
        finds(self.publisher)
        self.publisher.stop()

    def the_hoarder_alone_gives_its_copy_back(self):
        self.hoarder.start()
        require_equal(
            "its list", [one["link"] for one in self.hoarder.ask("list")], [self.hoarded.key]
        )
        gives_back(self.hoarder, [self.hoarded])
        self.hoarder.stop()

    def the_holders_have_their_fragments_undamaged(self):
        for holder in self.holders:
            holder.start()
            verified = holder.ask("verify")
            require(verified["checked"] and not verified["damaged"], f"{holder.name}: {verified}")
            holder.stop()

    def the_holders_alone_give_the_files_back_and_find_them(self):
        for holder in self.holders:
            holder.start()
        self.members.converge()
        gives_back(self.holders[0], self.published.values())
        finds(self.holders[0])

    def the_publisher_restores_every_snapshot(self):
        self.publisher.start()
        self.members.converge()
        gives_back(self.publisher, self.snapshots)

    def the_schedule_goes_on_and_excludes_what_it_did(self):
        write_file(self.scheduled / "left-out.tmp", 100)
        write_file(self.scheduled / "new", 100)

        def latest_paths():
            taken = self.publisher.ask("snapshots")
            latest = [one["snapshot"] for one in taken if one["path"] == str(self.scheduled)][-1]
            paths = sorted(entry["path"] for entry in self.publisher.ask("snapshots", latest))
            return "new" in paths and paths

        paths = wait_until("the backup is repeated", latest_paths)
        require_equal("the repeated snapshot", paths, ["kept", "new"])
        self.publisher.ask("backup", self.scheduled, "--every=off", TIMEOUT)

    def an_unused_invite_lets_a_member_in(self):
        self.members.node(self.publisher.binary, "latecomer").enter(
            "join", self.invite, settings=["quota=0"]
        )
        self.members.converge()

    def a_new_snapshot_builds_on_the_old_and_outlives_one(self):
        path = write_file(self.members.folder / "originals/work/upgraded", 100).parent
        self.snapshots.append(back_up(self.publisher, path))
        self.publisher.ask("forget", self.snapshots.pop(0).key)
        gives_back(self.publisher, self.snapshots)

    def the_phrase_recovers_everything(self):
        self.publisher.kill()
        binary, via = self.publisher.binary, self.holders[0]
        recovered = self.members.recover(binary, "recovered", self.publisher, via)
        lists(recovered, self.published.values(), self.snapshots)
        gives_back(recovered, [*self.published.values(), *self.snapshots])


STEPS = [
    Homes.the_publisher_has_its_settings_members_and_token,
    Homes.the_publisher_alone_lists_everything_and_gives_its_files_back,
    Homes.the_hoarder_alone_gives_its_copy_back,
    Homes.the_holders_have_their_fragments_undamaged,
    Homes.the_holders_alone_give_the_files_back_and_find_them,
    Homes.the_publisher_restores_every_snapshot,
    Homes.the_schedule_goes_on_and_excludes_what_it_did,
    Homes.an_unused_invite_lets_a_member_in,
    Homes.a_new_snapshot_builds_on_the_old_and_outlives_one,
    Homes.the_phrase_recovers_everything,
]
