"""The console in Chromium: a large folder beside a small one, and a large file beside the CLI.

Usage: python bench/console.py PATH/TO/datacube [OPTIONS]. It needs Playwright, and Chromium on PATH.
"""

import argparse
import contextlib
import filecmp
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

NODES = 6
SMALL_FOLDER = 100
OPENINGS = 21
# Milliseconds from following a link to the frame after the first hundred rows.
OPEN = """hash => new Promise(resolve => {
    const began = performance.now(), old = document.querySelector("td.name");
    const watcher = new MutationObserver(() => {
        const rows = document.querySelectorAll("td.name");
        if (rows.length < 100 || rows[0] === old) return;
        watcher.disconnect();
        requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - began)));
    });
    watcher.observe(document.body, {childList: true, subtree: true});
    location.hash = hash;
})"""


class Network:
    def __init__(self, program: Path, folder: Path) -> None:
        self.command = [str(program), "--home", str(folder / "home")]
        self.folder = folder

    def run(self, *arguments: str | Path) -> None:
        subprocess.run([*self.command, *arguments], check=True, stdout=subprocess.DEVNULL)

    @contextlib.contextmanager
    def console(self) -> Iterator[tuple[Page, int]]:
        """Yields a page that is signed in, and the console's process."""
        command = [*self.command, "console", "--json", "--listen", "127.0.0.1:0"]
        flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE) as process,
            sync_playwright() as tools,
        ):
            try:
                assert process.stdout
                chromium = shutil.which("chromium")
                browser = tools.chromium.launch(
                    executable_path=chromium, args=flags, downloads_path=self.folder
                )
                page = browser.new_page()
                page.set_default_timeout(0)
                page.goto(json.loads(process.stdout.readline())["url"])
                page.get_by_text("Sign out").wait_for()
                yield page, process.pid
            finally:
                process.terminate()


def seconds(work: Callable[[], object]) -> float:
    began = time.monotonic()
    work()
    return time.monotonic() - began


def report(title: str, unit: str, peers: list[float], own: list[float]) -> None:
    ratios = [one / peer for peer, one in zip(peers, own, strict=True)]
    print(
        f"{title}: {statistics.median(own):.0f} {unit} beside {statistics.median(peers):.0f}, or "
        f"{statistics.median(ratios):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})",
        flush=True,
    )


def folders(network: Network, objects: int) -> None:
    tree = network.folder / "tree"
    for name, count in [("small", SMALL_FOLDER), ("large", objects)]:
        (tree / name).mkdir(parents=True)
        for number in range(count):
            (tree / name / f"{number:07}.txt").write_bytes(bytes(100))
    network.run("put", "-r", tree, "folders")
    with network.console() as (page, _):
        address = "#/folder?bucket=folders&key={}/"
        times = [page.evaluate(OPEN, address.format(it)) for it in ["small", "large"] * OPENINGS]
    report(f"Opening {objects} objects, and {SMALL_FOLDER}", "ms", times[::2], times[1::2])


def transfers(network: Network, mebibytes: int, rounds: int) -> None:
    original, copy = network.folder / "large.bin", network.folder / "copy.bin"
    with original.open("wb") as file:
        for _ in range(mebibytes):
            file.write(os.urandom(1 << 20))
    network.run("bucket", "transfers", "--class", "erasure")
    rates: dict[str, list[float]] = {it: [] for it in ("put", "get", "upload", "download")}
    with network.console() as (page, pid):

        def upload() -> None:
            with page.expect_file_chooser() as chooser:
                page.get_by_role("button", name="Upload files").click()
            chooser.value.set_files(original)
            page.locator("td.name").wait_for()

        def download() -> None:
            page.get_by_label("Select large.bin").check()
            with page.expect_download() as started:
                page.get_by_role("button", name="Download", exact=True).click()
            # The command line flushes what it has fetched, too.
            with started.value.path().rename(copy).open("rb") as file:
                os.fsync(file.fileno())

        ways: list[dict[str, Callable[[], None]]] = [
            {
                "put": lambda: network.run("put", original, "transfers/large.bin"),
                "get": lambda: network.run("get", "transfers/large.bin", copy),
            },
            {"upload": upload, "download": download},
        ]
        for number in range(rounds):
            for way in ways[:: -1 if number % 2 else 1]:
                page.evaluate("location.hash = '#/folder?bucket=transfers'")
                page.reload()
                page.get_by_text("This folder is empty").wait_for()
                for name, work in way.items():
                    os.sync()
                    rates[name].append(mebibytes / seconds(work))
                assert filecmp.cmp(original, copy, shallow=False), "the bytes differ"
                copy.unlink()
                network.run("rm", "transfers/large.bin")
        peak = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]
    report("An upload, and put", "MiB/s", rates["put"], rates["upload"])
    report("A download, and get", "MiB/s", rates["get"], rates["download"])
    print(f"The console's memory peaked at {int(peak) / 1024:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("--directory", default="target", help="for the nodes; on a real disk")
    parser.add_argument("--objects", type=int, default=100_000, help="0 leaves the folders out")
    parser.add_argument("--mebibytes", type=int, default=5120)
    parser.add_argument("--rounds", type=int, default=3, help="0 leaves the transfers out")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bench-", dir=options.directory) as folder:
        network = Network(options.program.resolve(), Path(folder).resolve())
        try:
            network.run("dev", "up", "--nodes", str(NODES))
            if options.rounds:
                transfers(network, options.mebibytes, options.rounds)
            if options.objects:
                folders(network, options.objects)
        finally:
            network.run("dev", "down")


if __name__ == "__main__":
    main()
