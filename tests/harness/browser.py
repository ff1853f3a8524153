"""Chromium, what its tests read from the live page, and a reverse proxy to put before it."""

import csv
import ssl
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import pytest
import trustme
from playwright.sync_api import expect, sync_playwright

from gateway import InferenceEnd
from tests.harness import NOW, tool

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    # No name resolves, so the browser's own services reach nothing either.
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    path = tool("chromium", "apt-get install chromium")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=flags)
        yield launched
        launched.close()


@pytest.fixture
def open_page(browser):
    """Fails the test if a page throws, breaks its own policy, or asks another host for anything."""
    faults = []

    def open_at(gateway, query="", **options):
        tall = {"width": 1280, "height": 2000}  # since only what is on screen loads
        usual = {"timezone_id": "UTC", "locale": "en-GB", "viewport": tall}
        page = browser.new_page(**usual | options)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Security" in line.text and faults.append(line.text))
        page.on("request", lambda r: r.url.startswith(gateway.url) or faults.append(r.url))
        page.goto(f"{gateway.url}/{query}")
        return page

    yield open_at
    for context in browser.contexts:
        context.close()
    assert faults == []


def call(seconds_ago=0, **fields):
    return InferenceEnd(timestamp=round((NOW - seconds_ago) * 1000), **fields)


def subscribers(gateway):
    return gateway.app.fabric.subscriber_count


def click(page, name, within="body"):
    page.locator(within).get_by_role("link", name=name, exact=True).first.click()


def column(page, card, number=1):
    return page.locator(f"{card} tbody td:nth-child({number})")


def spend(page):
    return page.locator("#totals .figure").first


def downloaded(page, card):
    with page.expect_download() as download:
        page.locator(card).get_by_role("button", name="as CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@contextmanager
def buffering_proxy(gateway):
    """Serve the gateway over TLS, and pass on no byte of a response until it has ended."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            with suppress(OSError, httpx.HTTPError):  # either side may have left
                reply = upstream.request(
                    self.command, self.path, headers=self.headers.items(), content=body
                )
                self.send_response(reply.status_code)
                for name, value in reply.headers.items():
                    if name not in ("transfer-encoding", "content-length", "content-encoding"):
                        self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply.content)

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    with (
        httpx.Client(base_url=gateway.url, timeout=60) as upstream,
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server,
    ):
        server.socket = context.wrap_socket(server.socket, True, do_handshake_on_connect=False)
        server.handle_error = lambda *_: None  # Chromium first hangs up on an unknown certificate.
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield SimpleNamespace(url=f"https://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()
