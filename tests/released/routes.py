"""The same HTTP calls, made to a release and to today's binary, keep their status, type and JSON.

The routes come from the release's source, and the metrics from its running node. Only the
arguments are written down here.
"""

import http.client
import json
import re
from functools import partial
from urllib.parse import quote, urlsplit

from commands import four_members
from nodes import PATIENCE, wait_until
from shapes import compare
from tally import require

WAIT = f"timeout={PATIENCE}s"


def check(release, today, tally):
    sources = [path.read_text() for path in (release.source / "web").rglob("*.rs")]
    paths = sorted(set(re.findall(r'\.route\(\s*"(/[^"{]*)"', "".join(sources))))
    require(paths, "no routes were found in the release's source")
    calls, complaints = compare(partial(script, paths), release.binary, today)
    tally.record(
        f"{len(calls)} HTTP calls and metrics keep their status, type and JSON", complaints
    )


class Client:
    def __init__(self, node, transcript):
        self.address, self.transcript = urlsplit(node.ask("status")["web"]).netloc, transcript
        self.token = (node.home / "web-token").read_text().strip()

    def send(self, method, path, body=None, headers=None):
        connection = http.client.HTTPConnection(self.address, timeout=2 * PATIENCE)
        try:
            headers = {"Authorization": f"Bearer {self.token}", **(headers or {})}
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response, response.read()
        finally:
            connection.close()

    def note(self, call, response, body):
        kind = response.getheader("Content-Type", "no body").partition(";")[0]
        if kind == "application/json":
            body = json.loads(body)
        elif kind == "application/x-ndjson":
            # How many lines of progress come first depends on the moment.
            body = json.loads(body.splitlines()[-1])
        reply = None if isinstance(body, bytes) else body
        self.transcript.note(call, f"{response.status} {kind}", reply)
        return body

    def call(self, line, body=None, headers=None, **names):
        """Makes a call such as `GET /path?link={link}`, and notes what came of it."""
        quoted = {name: quote(str(value)) for name, value in names.items()}
        method, path = line.format(**quoted).split()
        return self.note(f"{line} {headers or ''}".strip(), *self.send(method, path, body, headers))


def script(paths, binary, transcript):
    with four_members(binary) as (members, founder, _):
        client = Client(founder, transcript)
        link = use_the_api(client, founder, members.folder)
        try_every_route(client, paths, link)
        scrape(client)
        client.call("POST /api/v1/unpublish?link={link}", link=link)


def use_the_api(client, node, folder):
    """Makes each call with the arguments that it takes. Gives the link of a file."""

    def api(line, *more, **names):
        return client.call(line.replace(" ", " /api/v1/"), *more, **names)

    text = b"The marmots were whistling."
    link = api(f"POST publish?name=a.txt&tag=one&tag=two&target=2.5&wait&{WAIT}", text)["link"]
    api(f"POST publish?name=b.txt&private=true&{WAIT}", text)
    lake = node.ask("publish", "lake", "--wait")["link"]
    node.wait_until_safe(link)
    api(f"POST backup?path=~/lake&exclude=*.bin&every=1d&wait&{WAIT}")
    api("GET status?link={link}", link=link)
    api("GET list?link={link}", link=lake)
    api("GET snapshots?snapshot=latest")
    wait_until("it is found", lambda: node.ask("search", "marmots")["results"])
    api("GET search?q=marmots&limit=5&all")
    require(api("GET download?link={link}", link=link) == text, "the download differs")
    part = api("GET download?link={link}", None, {"Range": "bytes=4-10"}, link=link)
    require(part == text[4:11], f"the range is {part}")
    api("GET download?link={link}", None, {"Range": "bytes=4-10", "If-Range": '"x"'}, link=link)
    api("GET download?link={link}/program", link=lake)
    api("GET download?snapshot=latest/program")
    api(f"POST fetch?link={{link}}&output={{to}}&hoard&force&{WAIT}", link=link, to=folder / "out")
    api(f"POST restore?snapshot=latest&output=~/restored&progress&{WAIT}")
    api("POST verify?link={link}", link=link)
    api("POST invite?uses=2&expires=1h&admin")
    api("POST config?key=site&value=cellar")
    # A failure with each exit code, and the guards.
    api("POST fetch?link={link}&output=~/out", link=link)
    api("POST fetch?link={link}&output=~/out&progress", link=link)
    api("POST invite?uses=many")
    api(f"GET status?link={'0' * 64}")
    api("GET status", None, {"Authorization": "Bearer wrong"})
    api("GET status?token={token}", None, {"Authorization": ""}, token=client.token)
    api("GET status", None, {"Origin": "null"})
    return link


def try_every_route(client, paths, link):
    """Calls each path in each place where it may be mounted, and notes those that answer."""
    page = client.send("GET", "/")[0].getheader("Location").rpartition("/")[0]
    places = {"": "", "/api/v1": "/api/v1", "/PAGE": page}
    for path in paths:
        for name, place in places.items():
            # The views of a file need a link. The API's calls are made without arguments.
            query = f"?link={quote(link)}" if place == page else ""
            for method in ["GET", "POST"]:
                response, body = client.send(method, place + path + query)
                if response.status not in (404, 405):
                    client.note(f"{method} {name}{path}", response, body)


def scrape(client):
    """Notes each series with its labels, and each metric's type, in both text formats."""
    # The lowest estimates appear once the node has judged its files and snapshots.
    wait_until(
        "the metrics have the lowest estimates",
        lambda: len(re.findall(rb"\n\w+_least_nines ", client.send("GET", "/metrics")[1])) >= 2,
    )
    for accept in ["text/plain", "application/openmetrics-text"]:
        for line in client.call("GET /metrics", None, {"Accept": accept}).decode().splitlines():
            if line.startswith("# TYPE") or not line.startswith("#"):
                name, _, last = line.rpartition(" ")
                client.transcript.note(f"{name} in {accept}", last if "#" in name else "a sample")
