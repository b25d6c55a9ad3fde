"""One browser, as its user and an accessibility checker see it."""

import shutil
import sys
import tempfile
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

# Far longer than anything takes, so that a loaded machine fails nothing.
PATIENCE_MS = 120_000


class Visitor:
    def __init__(self, browser, binary, folder, shots):
        self.binary, self.folder, self.shots = binary, folder, shots
        self.complaints = []
        self.context = browser.new_context(
            viewport={"width": 1080, "height": 720}, timezone_id="Europe/Berlin"
        )
        self.context.set_default_timeout(PATIENCE_MS)

    def open(self, url):
        page = self.context.new_page()
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("dialog", self.answer)
        page.on("console", self.overhear)
        page.goto(url)
        return page

    def answer(self, dialog):
        if dialog.type == "alert":
            self.complaints.append("a name ran as a script")
        dialog.accept()

    def overhear(self, message):
        if "Content Security Policy" in message.text:
            self.complaints.append(message.text)

    def look(self, name, page=None):
        """Checks that a view fits a narrow window and is accessible. Takes pictures if asked."""
        page = page or self.page
        for width, scheme in [(380, "light"), (1080, "dark"), (1080, "light")]:
            page.set_viewport_size({"width": width, "height": 720})
            assert page.evaluate("document.documentElement.scrollWidth") <= width, name
            page.emulate_media(color_scheme=scheme)
            for found in Axe().run(page).response["violations"]:
                if found["impact"] in ("serious", "critical"):
                    places = [node["html"] for node in found["nodes"]]
                    self.complaints.append(f"{name}, {scheme}: {found['help']}: {places}")
            if self.shots:
                path = self.shots / f"{name}-{width}-{scheme}.png"
                page.screenshot(path=path, full_page=True)

    def go(self, link, heading, page=None):
        page = page or self.page
        page.get_by_role("link", name=link, exact=True).first.click()
        expect(page.locator("h1")).to_contain_text(heading)

    def ended(self, words):
        job = self.page.locator(".job", has_text=words).first
        expect(job).to_be_visible()
        job.evaluate("card => card.remove()")

    def file(self, name, content):
        path = self.folder / "files" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path


def run(kind, steps):
    """Takes a visitor of this kind through the steps, with the arguments of the command line."""
    binary, shots = sys.argv[1], Path(sys.argv[2]) if sys.argv[2:] else None
    expect.set_options(timeout=PATIENCE_MS)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        visitor = kind(browser, binary, Path(folder), shots)
        try:
            for step in steps:
                step(visitor)
                assert not visitor.complaints, visitor.complaints
                print("ok", step.__name__, flush=True)
        finally:
            visitor.stop_nodes()
