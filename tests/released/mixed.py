"""Members on a release and members on today's binary work together.

A community has a publisher, three holders of one version, and a reader of the other version that
lends nothing. So the rows are known to be on one version, and are read by both. Snapshots are only
ever restored by today's binary, since their format may be newer than a release.
"""

from nodes import community, wait_until
from originals import (
    LARGE,
    finds,
    gives_back,
    lists,
    publish,
    publish_every_kind,
    take_snapshots,
    write_file,
)
from tally import require

# The versions of the publisher, the holders and the reader.
COMMUNITIES = [("old", "new", "old"), ("new", "old", "new"), ("old", "old", "new")]


def check(release, today, tally):
    binaries = {"old": release.binary, "new": today}
    for versions in COMMUNITIES:
        title = "{} publisher, {} holders".format(*versions)
        with tally.stop_at_failure(title), community() as members:
            mixed = Mixed(members, today, *(binaries[version] for version in versions))
            upgrade = [Mixed.the_holders_upgrade_one_at_a_time] if versions[1] == "old" else []
            for step in [*STEPS, *upgrade]:
                with tally.step(f"{title}: {step.__name__.replace('_', ' ')}"):
                    step(mixed)
    title = "editors that are never on together, with only old holders"
    with tally.stop_at_failure(title), community() as members, tally.step(title):
        share_a_folder(members, today, release.binary)
    for olds in (2, 4):
        title = f"a publisher on a slow line, with {olds} old holders of 4"
        with tally.stop_at_failure(title), community() as members, tally.step(title):
            send_once(members, today, release.binary, olds)


def send_once(members, today, old, olds):
    """Old holders make no rows. They get theirs from the new ones, or else from the publisher."""
    settings, size = ["uptime-hint=0.5", "estimate-interval=10m"], 4_000_000
    ada = members.node(today, "ada").enter("init", settings=[*settings, "upload-limit=1MB"])
    holders = [
        members.join(old if number < olds else today, f"holder{number}", ada, *settings)
        for number in range(4)
    ]
    members.converge()
    film = write_file(members.folder / "film", size)
    file = ada.ask("publish", film, "--wait", "--timeout=2m")
    sent = ada.ask("status")["traffic"]["sent"]
    require([it["width"] for it in file["holders"]] == [10] * 4, f"it is placed as {file}")
    require(olds == 4 or sent < 1.4 * size, f"{sent} bytes were sent")
    for node in [ada, *holders[1:]]:
        node.kill()
    require(holders[0].output("fetch", file["link"], "-o", "-") == film.read_bytes(), "it differs")


def share_a_folder(members, today, old):
    ada = members.node(today, "ada").enter("init", settings=["quota=0"])
    ben = members.join(today, "ben", ada, "quota=0")
    for number in range(3):
        members.join(old, f"holder{number}", ada)
    members.converge()
    ben.stop()
    here, there = members.folder / "work", members.folder / "joined"
    here.mkdir()
    (here / "plan").write_text("first")
    ada.ask("folder", "share", here, "--with=ben")
    ada.ask("folder", "sync", "--timeout=2m")
    ada.stop()

    ben.start()
    wait_until("the offer appears", lambda: ben.ask("folder", "list"))
    ben.ask("folder", "join", "work", there)
    ben.ask("folder", "sync", "--timeout=2m")
    (there / "plan").write_text((there / "plan").read_text() + ", second")
    ben.ask("folder", "sync", "--timeout=2m")
    ben.stop()
    ada.start()
    wait_until("the edit arrives", lambda: (here / "plan").read_text() == "first, second")


class Mixed:
    def __init__(self, members, today, publisher, holder, reader):
        self.members, self.today = members, today
        self.publisher = members.node(publisher, "publisher")
        self.holders = [members.node(holder, f"holder{number}") for number in range(3)]
        self.reader = members.node(reader, "reader")
        self.both_versions = [self.holders[0], self.reader]
        self.published, self.snapshots = [], []
        self.first = self.recovered = None

    def the_publisher_invites_the_holders_and_a_holder_the_reader(self):
        invite = self.publisher.enter("init").invite("--admin", "--uses=3")
        for holder in self.holders:
            holder.enter("join", invite, settings=["quota=0"])
        self.reader.enter("join", self.holders[0].invite(), settings=["quota=0"])
        self.members.converge()

    def a_setting_of_the_community_reaches_everyone(self):
        self.publisher.ask("config", "set", "target", "2.5")
        for node in self.both_versions:
            wait_until(
                f"{node.name} has the target",
                lambda node=node: node.ask("config", "get", "target") == 2.5,
            )

    def a_whole_copy_is_fetched_while_nobody_lends_space(self):
        self.first = publish(self.publisher, write_file(self.members.folder / "first", LARGE))
        for node in self.both_versions:
            gives_back(node, [self.first])

    def files_and_snapshots_become_safe_once_the_holders_lend(self):
        for holder in self.holders:
            holder.ask("config", "set", "quota", "1GB")
        wait_until(
            "the publisher knows of the space",
            lambda: sum(one["quota"] > 0 for one in self.publisher.ask("members")) == 4,
        )
        self.publisher.wait_until_safe(self.first.key)
        self.published = list(publish_every_kind(self.publisher).values())
        self.snapshots = take_snapshots(self.publisher)

    def the_holders_pass_a_spot_check(self):
        verified = self.publisher.ask("verify", self.first.key)
        require(verified["checked"] and not verified["damaged"], f"it found {verified}")

    def a_withdrawal_reaches_the_holders(self):
        self.publisher.ask("unpublish", self.first.key)
        wait_until(
            "the file can be fetched no more",
            lambda: self.holders[0].run("fetch", self.first.key, "-o", "-").returncode in (1, 3),
        )

    def both_versions_fetch_and_search_with_the_publisher_off(self):
        for node in self.both_versions:
            finds(node)
        self.publisher.kill()
        for node in self.both_versions:
            gives_back(node, self.published)
            finds(node)

    def the_new_binary_recovers_through_a_member_of_each_version(self):
        for via in self.both_versions:
            if self.recovered:
                self.recovered.kill()
            name = f"recovered-via-{via.name}"
            self.recovered = self.members.recover(self.today, name, self.publisher, via)
            lists(self.recovered, self.published, self.snapshots)
            gives_back(self.recovered, self.snapshots)

    def the_holders_upgrade_one_at_a_time(self):
        for holder in self.holders:
            holder.stop()
            holder.binary = self.today
            holder.start()
            self.members.converge()
            gives_back(holder, self.published)
        gives_back(self.recovered, self.snapshots)


STEPS = [
    Mixed.the_publisher_invites_the_holders_and_a_holder_the_reader,
    Mixed.a_setting_of_the_community_reaches_everyone,
    Mixed.a_whole_copy_is_fetched_while_nobody_lends_space,
    Mixed.files_and_snapshots_become_safe_once_the_holders_lend,
    Mixed.the_holders_pass_a_spot_check,
    Mixed.a_withdrawal_reaches_the_holders,
    Mixed.both_versions_fetch_and_search_with_the_publisher_off,
    Mixed.the_new_binary_recovers_through_a_member_of_each_version,
]
