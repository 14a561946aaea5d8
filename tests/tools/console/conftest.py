"""A console on the dev network, and Chromium signed in to it.

Every test fails if the browser reports an error that the test has not asked for. With CONSOLE_PICTURES set to
a folder, each view that is reviewed is saved there as pictures.
"""

import contextlib
import json
import os
import re
import subprocess
from pathlib import Path

import pytest
from playwright.sync_api import expect

from conftest import fetch

expect.set_options(timeout=60_000)
AXE = Path(os.environ["JAVASCRIPT"], "node_modules/axe-core/axe.min.js").read_text()
DESKTOP, PHONE = {"width": 1200, "height": 760}, {"width": 375, "height": 720}
FAULTS = """async () => (await axe.run({iframes: false, preload: false})).violations
    .filter(it => ["serious", "critical"].includes(it.impact))
    .flatMap(it => it.nodes.map(node => `${it.id}: ${node.html} ${node.failureSummary}`))"""


@contextlib.contextmanager
def running(home, *flags):
    """Yields a console, which has its `url`, `origin` and `content_url`, and whose log has no secret."""
    command = [*home.command, "console", "--json", "--listen", "127.0.0.1:0", *flags]
    log = home.path.with_suffix(".log")
    with (
        log.open("a") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        try:
            said = json.loads(process.stdout.readline())
            process.url, process.content_url = said["url"], said["content_url"]
            process.origin, process.token = said["url"].split("/#token=")
            yield process
        finally:
            process.terminate()
    assert not re.search("[0-9a-f]{40}|panicked", log.read_text())


class User:
    """One browser, with its own cookies and storage."""

    def __init__(self, browser, console):
        self.console = console
        self.context = browser.new_context(
            viewport=DESKTOP, ignore_https_errors=True, locale="en-GB", timezone_id="UTC"
        )
        self.context.set_default_timeout(60_000)
        self.page = self.context.new_page()
        self.errors, self.urls = [], []
        self.context.on("console", self.note_message)
        self.context.on("weberror", lambda it: self.errors.append(str(it.error)))
        self.context.on("request", lambda it: self.urls.append(it.url))

    def note_message(self, message):
        # A stored file that is opened in a tab has no icon. The console's own page has one.
        is_icon = message.location["url"] == f"{self.console.content_url}/favicon.ico"
        if message.type == "error" and not is_icon:
            self.errors.append(message.text)

    def sign_in(self, key=None):
        self.page.goto(self.console.origin if key else self.console.url)
        if key:
            self.page.get_by_label("Access key").fill(key["access_key"])
            self.page.get_by_label("Secret key").fill(key["secret_key"])
            self.press("Sign in")
        expect(self.button("Sign out")).to_be_visible()
        return self

    def open(self, view, **query):
        self.page.evaluate(
            """([view, query]) => new Promise(resolve => {
                const hash = `#/${view}?${new URLSearchParams(query)}`;
                if (hash === location.hash) return resolve(dispatchEvent(new Event("refresh")));
                addEventListener("hashchange", () => setTimeout(resolve), {once: true});
                location.hash = hash;
            })""",
            [view, query],
        )

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def press(self, name):
        self.button(name).last.click()

    def follow(self, name):
        self.page.get_by_role("link", name=name, exact=True).click()

    def fill(self, label, text):
        self.page.locator("dialog[open]").get_by_label(re.compile(f"^{label}")).fill(text)

    def act(self, name, action):
        self.press(f"Actions for {name}")
        self.page.locator("dialog").get_by_role("button", name=action, exact=True).click()

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def lists(self, *names):
        expect(self.page.locator("td.name bdi")).to_have_text(list(names))

    def choose(self, button, files):
        with self.page.expect_file_chooser() as chooser:
            self.press(button)
        chooser.value.set_files(files)

    def drop(self, *paths):
        tools = self.context.new_cdp_session(self.page)
        data = {"items": [], "files": [str(it) for it in paths], "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            tools.send("Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 300, "data": data})

    def download(self, act):
        with self.page.expect_download() as download:
            act()
        return download.value

    def was_refused(self, status):
        """Chromium logs each reply that is not a success. This confirms that there were such, and takes them out."""
        self.page.evaluate("0")
        others = [
            it for it in self.errors if not re.match(f"Failed to load resource.*{status}", it)
        ]
        assert others != self.errors
        self.errors[:] = others

    def review(self, name):
        """Checks the view with axe-core, and that it fits: wide and light, and narrow and dark."""
        expect(self.page.locator(".loading")).to_have_count(0)
        self.page.evaluate(f"window.axe || void (() => {{ {AXE} }}).call(window)")
        for kind, size, scheme in [("phone", PHONE, "dark"), ("desktop", DESKTOP, "light")]:
            self.page.set_viewport_size(size)
            self.page.emulate_media(color_scheme=scheme)
            assert self.page.evaluate(FAULTS) == [], kind
            assert self.page.evaluate("document.documentElement.scrollWidth") <= size["width"]
            if folder := os.environ.get("CONSOLE_PICTURES"):
                path, is_whole = (
                    Path(folder, f"{name}-{kind}.png"),
                    not self.page.locator("dialog").count(),
                )
                self.page.screenshot(path=path, full_page=is_whole, caret="initial")


class Caller:
    """Sends the page's requests by itself."""

    def __init__(self, console, credentials):
        self.console, self.token = console, ""
        reply = self.call("sign-in", credentials)
        self.session, self.cookie = json.loads(reply.body), reply.headers["set-cookie"]
        self.token = self.session["token"]

    def call(self, name, body, headers=None):
        own = {"Authorization": f"Bearer {self.token}"} | (headers or {})
        return fetch(f"{self.console.origin}/api/{name}", "POST", json.dumps(body), own)

    def content(self, query, cookie=None):
        url = f"{self.console.content_url}{self.session['content_path']}?{query}"
        return fetch(url, headers={"Cookie": cookie or self.cookie.split(";")[0]})


@pytest.fixture(scope="package")
def console(home):
    (home.path / "key.saved").touch()
    with running(home) as console:
        yield console


@pytest.fixture
def new_user(browser):
    users = []

    def new_user(console):
        users.append(User(browser, console))
        return users[-1]

    yield new_user
    for user in users:
        user.context.close()
        assert user.errors == []
        assert not [
            it for it in user.urls if not re.match(r"https?://127\.0\.0\.1:|data:|blob:|chrome", it)
        ]


@pytest.fixture
def owner(new_user, console):
    return new_user(console).sign_in()


@pytest.fixture
def versioned(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    return bucket


def store(s3, bucket, files):
    for key, body in files.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body)


def contents(s3, bucket):
    keys = [it["Key"] for it in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]
    return {key: s3.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}
