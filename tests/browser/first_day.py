"""A family's first day on the page, at default settings. Usage: as tour.py.

Five machines are set up, share photos and find them. One schedules a backup, is lost, and is replaced.
"""

import json
import os
import shutil
import signal
import struct
import subprocess
import zlib

from playwright.sync_api import expect
from visitor import Visitor, run

NAMES = ["ana-laptop", "ben-desktop", "chen-laptop", "dara-mini", "kitchen"]
HOSTILE = "<img src=x onerror=alert(1)>.png"


def png(tint):
    def chunk(kind, data):
        body = kind + data
        return struct.pack(">I", len(data)) + body + struct.pack(">I", zlib.crc32(body))

    rows = b"".join(b"\0" + bytes([tint, 80 + y // 2, 250 - y // 2]) * 400 for y in range(300))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 400, 300, 8, 2, 0, 0, 0))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


class Family(Visitor):
    def __init__(self, *surroundings):
        super().__init__(*surroundings)
        self.pages, self.phrases, self.welcomes = {}, {}, []

    def command(self, name, *arguments):
        return [self.binary, "--home", self.folder / "homes" / name, *arguments]

    def stop_nodes(self):
        for welcome in self.welcomes:
            welcome.kill()
        for home in self.folder.glob("homes/*"):
            subprocess.run(self.command(home.name, "stop"), capture_output=True, check=False)

    def set_up(self, name, way, fields):
        """Gives the machine's page. It listens on loopback, and has no other setting."""
        welcome = subprocess.Popen(
            self.command(name, "web", "--print"),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self.welcomes.append(welcome)
        page = self.page = self.pages[name] = self.open(welcome.stdout.readline())
        if name == NAMES[0]:
            self.look("welcome")
        form = page.get_by_role("form", name=way)
        form.get_by_text("More").click()
        fields = {"A name for": name, "Address to listen on": "127.0.0.1:0", **fields}
        for label, text in fields.items():
            form.get_by_label(label).fill(text)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="This machine is a member")).to_be_visible()
        self.phrases[name] = page.locator("#phrase").text_content()
        if name == NAMES[0]:
            self.look("welcome-phrase")
        assert welcome.wait() == 0
        # The default where a system has no record of its boots. This machine may have one.
        subprocess.check_output(self.command(name, "config", "set", "uptime-hint", "0.5"))
        page.get_by_role("link", name="Open Nines").press("Enter")
        expect(page.locator("#verdict")).to_be_visible()

    def switch_to(self, name):
        self.page = self.pages[name]
        self.page.bring_to_front()

    def five_machines_become_members(self):
        self.set_up(NAMES[0], "Start a community", {})
        self.go("Members", "only member")
        for name in NAMES[1:]:
            self.page.get_by_role("button", name="Make an invite").click()
            self.ended("other machine")
            self.set_up(name, "Join one", {"Invite": self.page.locator("#invite").input_value()})
            self.switch_to(NAMES[0])
        expect(self.page.locator("h1")).to_contain_text("5 of 5")

    def photos_are_shared_and_the_advice_makes_them_safe(self):
        for number, name in enumerate(["DSC04711.png", "Łódź.png", HOSTILE, "Day 2/beach.png"]):
            self.file(f"Holiday/{name}", png(60 * number))
        self.file("Holiday/broken.jpg", b"not a picture")
        self.go("Files", "Nothing is stored")
        self.page.get_by_label("Choose a folder").set_input_files(self.folder / "files/Holiday")
        expect(self.page.locator("h1")).to_have_text(
            "Everything survives the loss of any 4 machines."
        )
        expect(self.page.locator("#verdict")).to_contain_text("leave this machine on")
        self.look("files-well-kept")
        self.go("Holiday", "Holiday")
        self.look("file-well-kept")
        self.go("Settings", "Settings")
        self.page.get_by_role("textbox", name="Share of the time").fill("0.99")
        self.page.keyboard.press("Enter")
        self.ended("Saved")
        self.look("settings")
        self.via = self.page.locator("#addresses code").first.text_content()
        self.go("Files", "Everything is safe.")

    def another_member_sees_them_and_finds_one(self):
        self.switch_to(NAMES[1])
        expect(self.page.locator("h1")).to_contain_text("for the other members")
        self.go("See what the others have published", "Community")
        expect(self.page.locator("tr", has_text="Holiday")).to_contain_text(NAMES[0])
        self.look("community")
        self.go("Holiday", "Holiday")
        pictures = self.page.locator(".tiles img")
        expect(pictures).to_have_count(3)
        for picture in pictures.all():
            expect(picture).to_have_js_property("naturalWidth", 320)
        self.look("photos")
        self.page.keyboard.press("/")
        self.page.keyboard.type("4711\n")
        expect(self.page.locator("tbody tr")).to_contain_text(NAMES[0])
        with self.page.expect_download() as download:
            self.page.get_by_role("link", name="Download").click()
        assert download.value.path().read_bytes() == png(0)

    def a_folder_is_shared_and_a_backup_scheduled(self):
        self.go("Folders", "Shared folders")
        self.page.get_by_label("Folder on this machine").fill(
            str(self.file("Lists/a", b"a").parent)
        )
        self.page.get_by_label(NAMES[2]).check()
        self.page.get_by_role("button", name="Share").click()
        expect(self.page.locator("#sharers")).to_contain_text(NAMES[2])
        self.look("folder-shared")

        self.letter = self.file("Documents/letter.txt", b"Dear all")
        self.go("Backups", "Backups")
        self.page.get_by_label("Keep").select_option(index=1)
        self.page.get_by_label("Folder on this machine").fill(str(self.letter.parent)[:-3])
        expect(self.page.locator("#paths option")).to_have_count(1)
        self.page.keyboard.type("nts\n")
        expect(self.page.locator("#sources")).to_contain_text("Last left this machine")
        expect(self.page.locator("#sources")).to_contain_text("7 daily")
        self.look("backups-scheduled")

    def the_machine_is_lost_and_its_letter_comes_back(self):
        status = subprocess.check_output(self.command(NAMES[1], "--json", "status"))
        os.kill(json.loads(status)["pid"], signal.SIGKILL)
        self.page.close()
        shutil.rmtree(self.letter.parent)
        shutil.rmtree(self.folder / "files/Lists")
        fields = {"twelve words": self.phrases[NAMES[1]], "address of a member": self.via}
        self.set_up("ben-new", "Replace a lost machine", fields)
        self.go("Backups", "Backups")
        expect(self.page.locator("#sources")).to_contain_text("Repeats every")
        self.go(str(self.letter.parent), "Documents")
        self.go("Restore letter.txt", "letter.txt")
        self.look("restore-file")
        self.page.get_by_label("Write this file").fill(str(self.folder / "letter.txt"))
        self.page.keyboard.press("Enter")
        self.ended("verified")
        assert (self.folder / "letter.txt").read_bytes() == b"Dear all"
        self.go("Folders", "Shared folders")
        self.go("Lists", "Lists")
        self.page.get_by_role("button", name="Join").click()
        expect(self.page.locator("#progress")).to_contain_text("Up to date")
        assert (self.folder / "files/Lists/a").read_bytes() == b"a"


STEPS = [
    Family.five_machines_become_members,
    Family.photos_are_shared_and_the_advice_makes_them_safe,
    Family.another_member_sees_them_and_finds_one,
    Family.a_folder_is_shared_and_a_backup_scheduled,
    Family.the_machine_is_lost_and_its_letter_comes_back,
]

if __name__ == "__main__":
    run(Family, STEPS)
