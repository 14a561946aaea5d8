"""Whether the data is safe, and running the network."""

import fcntl
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import expect

from conftest import Home

from .conftest import running


def test_a_lost_node_is_reported_and_removed_and_another_is_invited(new_user, tmp_path):
    home, guest = Home(tmp_path / "home"), Home(tmp_path / "guest")
    try:
        home.run("dev", "up", "--nodes", "8", "--sites", "4", "--capacities", "1GB,2GB")
        home.run("put", "-", "photos/a", data=bytes(9 << 20))
        (home.path / "key.saved").touch()
        with running(home) as console:
            owner = new_user(console).sign_in()
            owner.follow("Network")
            verdict = owner.page.locator(".verdict")
            expect(verdict).to_contain_text("Your data is safe: it would survive the loss of any 2")
            expect(verdict).to_contain_text("or of any one site")
            owner.review("network")

            owner.press("Label node-8")
            owner.fill("Name", "attic")
            owner.press("Save")
            expect(owner.button("Label attic")).to_be_visible()
            home.run("dev", "stop", "node-8")
            owner.sees("No answer from attic")
            owner.sees("Repair starts when a node has been silent for 3 days")
            owner.review("node-down")
            owner.press("Remove it")
            owner.fill("Type attic", "attic")
            owner.press("Remove")
            owner.sees("7 of 7 up")
            expect(verdict).to_contain_text("Your data is safe: it would")

            owner.press("Invite")
            owner.fill("Name", "cellar")
            owner.review("invite")
            owner.press("Make an invitation")
            commands = owner.page.get_by_role("group", name="Commands").inner_text().splitlines()
            guest.run(*shlex.split(commands[0])[1:], "--listen", "127.0.0.1:0")
            owner.press("Done")
            with subprocess.Popen([*guest.command, *shlex.split(commands[1])[1:]]) as node:
                try:
                    expect(owner.button("Label cellar")).to_be_visible()
                finally:
                    node.kill()
            owner.page.goto("about:blank")
    finally:
        home.run("dev", "down")


def test_a_network_of_release_0_1_is_upgraded(new_user, tmp_path):
    # The nodes' addresses are in the archive, so all who use it on one machine take turns.
    lock = os.open(tempfile.gettempdir(), os.O_RDONLY)
    fcntl.flock(lock, fcntl.LOCK_EX)
    archive = Path(__file__).parents[3] / "cli/tests/fixtures/format-1.tar.gz"
    subprocess.run(["tar", "-xzf", archive, "-C", tmp_path], check=True)
    home = Home(tmp_path / "home")
    try:
        home.run("dev", "up")
        with running(home) as console:
            owner = new_user(console).sign_in()
            owner.follow("names")
            owner.lists("empty", "inline", "overwritten", "parts")
            owner.follow("Network")
            owner.press("Upgrade")
            owner.sees("cannot be undone")
            owner.press("Upgrade")
            owner.sees("Upgraded the network")
            owner.page.goto("about:blank")
        assert home.json("status")["protocol"] == 2
    finally:
        home.run("dev", "down")
        os.close(lock)
