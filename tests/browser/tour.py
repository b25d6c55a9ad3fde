"""Uses the page as a member would. Usage: tour.py BINARY [FOLDER for screenshots]."""

import random
import subprocess
import time
import wave

from nodes import Node
from playwright.sync_api import expect
from visitor import PATIENCE_MS, Visitor, run

HOSTILE = "<img src=x onerror=alert(1)>\"'.html"
HOLDERS = ["attic", "ben-desktop", "chen-laptop", "dara-mini", "studio"]


class Tour(Visitor):
    def __init__(self, *surroundings):
        super().__init__(*surroundings)
        self.nodes = {}
        self.founder = self.add("ana-laptop", ["init"])
        self.page = self.open(self.founder.url)

    def add(self, name, entrance, *settings):
        self.nodes[name] = Node(self.binary, self.folder, name, entrance, settings)
        return self.nodes[name]

    def stop_nodes(self):
        for node in self.nodes.values():
            node.kill()

    def a_new_node_says_what_to_do(self):
        expect(self.page.locator("#verdict")).to_contain_text("invite a few machines")
        assert "token" not in self.page.url
        self.look("files-empty")
        self.go("Backups", "Backups")
        self.look("backups-empty")
        self.go("Members", "only member")
        self.look("members-empty")
        self.go("Files", "Nothing is stored")

    def an_upload_becomes_safe_as_members_join(self):
        text = (
            b"The herons nest by the estuary.\n"
            + random.Random(1).randbytes(600_000).hex().encode()
        )
        self.notes = self.file("Field notes.txt", text)
        self.page.get_by_label("Choose files").set_input_files(self.notes)
        expect(self.page.locator("#verdict")).to_contain_text("would be lost with this machine")
        expect(self.page.locator("#files")).to_contain_text("more members")
        self.look("files-limited")
        for name in HOLDERS:
            self.add(name, ["join", self.founder.ask("invite")["invite"]], "web=off")
        expect(self.page.locator("h1")).to_have_text("Everything is safe.")

    def a_dropped_file_is_published_and_its_name_stays_text(self):
        self.page.get_by_label("Private").check()
        dropped = self.page.evaluate_handle(
            """name => {
                const data = new DataTransfer();
                data.items.add(new File(["<script>alert(1)</script>"], name));
                return data;
            }""",
            HOSTILE,
        )
        self.page.dispatch_event("#drop", "drop", {"dataTransfer": dropped})
        expect(self.page.locator("tr", has_text=HOSTILE)).to_contain_text("private")
        self.go(HOSTILE, HOSTILE)
        url = self.page.get_by_role("link", name="Download").evaluate("link => link.href")
        with self.page.expect_download():
            self.page.evaluate("url => { location = url }", url)
        self.page.get_by_role("button", name="Unpublish").click()
        expect(self.page.locator("#verdict")).to_contain_text("1 file,")
        assert len(self.founder.ask("list")) == 1

    def a_recording_plays_from_the_middle(self):
        path = self.file("Dawn chorus.wav", b"")
        with wave.open(str(path), "wb") as sound:
            sound.setparams((1, 2, 44_100, 0, "NONE", ""))
            sound.writeframes(bytes(2 * 44_100 * 60))
        self.founder.ask("publish", path, "--wait", "--tag", "birds")
        self.go(path.name, path.name)
        reached = self.page.locator("audio").evaluate(
            """player => new Promise((resolve, reject) => {
                player.onloadedmetadata = () => { player.currentTime = 50 };
                player.onseeked = () => resolve(player.currentTime);
                player.onerror = () => reject(player.error.message);
                player.preload = "metadata";
                player.load();
            })"""
        )
        assert reached == 50
        self.look("file-safe")

    def a_backup_is_browsed_and_restored_with_progress(self):
        chapter = self.file("Thesis/drafts/chapter 1.md", b"It began with a heron.")
        data = self.file("Thesis/counts.bin", random.Random(2).randbytes(3_000_000))
        self.go("Backups", "Backups")
        self.page.get_by_label("Repeat").select_option("Just this once")
        self.page.get_by_label("Folder on this machine").fill(str(data.parent))
        self.page.keyboard.press("Enter")
        self.ended("Files in the snapshot: 2")
        expect(self.page.locator("#snapshots .state")).to_have_text("safe")
        self.look("backups-full")
        self.go(str(data.parent), "Thesis")
        self.look("browse")

        self.founder.ask("config", "set", "download-limit", "500kB")
        self.page.get_by_label("Write all of this").fill(str(self.folder / "restored"))
        self.page.get_by_role("button", name="Restore").click()
        expect(self.page.locator(".job", has_text="Restoring")).to_contain_text("Fetching")
        self.ended("verified")
        self.founder.ask("config", "set", "download-limit", "none")
        assert (self.folder / "restored/counts.bin").read_bytes() == data.read_bytes()
        self.page.get_by_role("button", name="Restore").click()
        self.ended("exists")

        self.go("drafts", "drafts")
        with self.page.expect_download() as download:
            self.page.get_by_role("link", name=chapter.name, exact=True).click()
        assert download.value.path().read_bytes() == chapter.read_bytes()

    def the_quota_changes_and_an_invite_lets_a_machine_in(self):
        self.go("Members", "6 of 6 members online")
        self.page.get_by_label("Quota").fill("3 GiB")
        self.page.keyboard.press("Enter")
        self.ended("now lends 3.0 GiB")
        assert self.founder.ask("config", "get", "quota") == 3 << 30
        self.page.get_by_role("button", name="Make an invite").click()
        self.ended("Run this command")
        _, *join = self.page.locator("#invite").input_value().split()
        self.reader = self.add("reader", join, "quota=0")
        expect(self.page.locator("h1")).to_contain_text("7 of 7")
        self.look("members-full")
        self.founder.ask("publish", self.folder / "files/Thesis/drafts", "--wait")
        self.founder.ask("publish", self.file("Accounts.ods", bytes(48_000)), "--private", "--wait")
        self.go("Files", "Everything is safe.")
        self.look("files-full")

    def another_member_searches_by_keyboard_and_downloads(self):
        page = self.other = self.open(self.reader.url)

        def search(words):
            page.keyboard.press("/")
            page.keyboard.type(words)
            page.keyboard.press("Enter")
            expect(page.locator(".lead")).to_contain_text(words)

        search("walrus")
        expect(page.locator("main")).to_contain_text("Nothing was found")
        self.look("search-empty", page)
        search("herons estuary")
        self.look("search-full", page)
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("h1")).to_have_text(self.notes.name)
        with page.expect_download() as download:
            page.get_by_role("link", name="Download").press("Enter")
        assert download.value.suggested_filename == self.notes.name
        assert download.value.path().read_bytes() == self.notes.read_bytes()

    def a_shared_folder_is_joined_and_a_conflict_settled_and_rewound(self):
        name = "<img src=x onerror=alert(2)>&.txt"
        theirs, mine = self.file(f"Family/{name}", b"first"), self.folder / "joined" / name
        self.reader.ask("folder", "share", theirs.parent, "--with", "ana-laptop")
        self.go("Folders", "Shared folders")
        self.go("Family", "Family")
        self.page.get_by_label("Keep it in step at").fill(str(mine.parent))
        self.page.keyboard.press("Enter")
        expect(self.page.locator("#progress")).to_contain_text("Up to date")
        expect(self.page.locator("#sharers .online")).to_have_count(2)

        self.page.get_by_role("button", name="Pause").click()
        expect(self.page.locator("#progress")).to_contain_text("Paused")
        theirs.write_bytes(b"theirs")
        mine.write_bytes(b"mine")
        self.reader.ask("folder", "sync")
        self.page.get_by_role("button", name="Resume").click()
        expect(self.page.locator("#troubles")).to_contain_text("(conflict, ana-laptop")
        self.look("folder-conflict")
        self.page.get_by_role("button", name="Keep this copy").click()
        expect(self.page.locator("#troubles")).not_to_contain_text("conflict")
        assert [path.read_bytes() for path in mine.parent.glob("<*")] == [b"mine"]

        self.go("History", "History")
        self.look("history")
        with self.page.expect_response("**/api/v1/folder?*") as answer:
            self.page.get_by_role("button", name="Rewind").last.click()
        answer.value.finished()
        assert mine.read_bytes() == b"first"
        self.go("Folders", "Shared folders")
        self.look("folders")
        self.reader.ask("folder", "delete", "Family")
        self.go("Files", "Everything is safe.")

    def the_metrics_pass_promtool(self):
        url = self.founder.url.replace("/?", "/metrics?")
        deadline = time.monotonic() + PATIENCE_MS / 1000
        # The snapshot is found through the catalog, whose newest head may still be spreading.
        while 'snapshots{state="safe"} 1' not in (metrics := self.context.request.get(url).text()):
            assert time.monotonic() < deadline, metrics
            time.sleep(0.2)
        subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)

    def the_state_changes_when_holders_die(self):
        for name in HOLDERS:
            self.nodes[name].kill()
        expect(self.page.locator("h1")).to_have_text("1 snapshot cannot be fetched right now.")
        self.look("files-unavailable")
        self.founder.kill()
        expect(self.page.get_by_role("alert")).to_contain_text("does not answer")
        expect(self.other.locator("#standing .state")).to_have_text("unavailable")
        expect(self.other.locator(".places .online")).to_have_count(0)
        self.look("file-unavailable", self.other)


STEPS = [
    Tour.a_new_node_says_what_to_do,
    Tour.an_upload_becomes_safe_as_members_join,
    Tour.a_dropped_file_is_published_and_its_name_stays_text,
    Tour.a_recording_plays_from_the_middle,
    Tour.a_backup_is_browsed_and_restored_with_progress,
    Tour.the_quota_changes_and_an_invite_lets_a_machine_in,
    Tour.another_member_searches_by_keyboard_and_downloads,
    Tour.a_shared_folder_is_joined_and_a_conflict_settled_and_rewound,
    Tour.the_metrics_pass_promtool,
    Tour.the_state_changes_when_holders_die,
]


if __name__ == "__main__":
    run(Tour, STEPS)
