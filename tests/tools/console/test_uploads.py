"""Uploads, from a first file in an empty home to a large one that meets faults."""

import hashlib
import os
import random
import re
import signal

from playwright.sync_api import expect

from conftest import Home, eventually, read

from .conftest import contents, running, store

THIRD_PART = re.compile("part=3")


def large_file(folder):
    """It is sent in three parts."""
    path = folder / "large.bin"
    path.write_bytes(random.Random(1).randbytes(129 << 20))
    return path


def test_a_first_visit_leads_to_a_first_file_and_a_saved_key(new_user, tmp_path):
    home, note = Home(tmp_path / "home"), tmp_path / "note.txt"
    note.write_text("hello")
    with running(home) as console:
        owner = new_user(console).sign_in()
        owner.sees("Store your first file")
        owner.review("welcome")
        owner.drop(note)
        owner.lists("note.txt")
        owner.review("first-file")
        owner.press("Save your key")
        owner.review("save-key")
        key = owner.download(lambda: owner.press("Download the key")).path()
        assert key.read_text().strip() == home.json("key", "export", "--admission")["key"]
        owner.page.get_by_label("I have a copy").check()
        owner.press("Done")
        owner.sees("download the key again")
        owner.page.reload()
        owner.follow("Network")
        owner.sees("There is one copy of everything")
        expect(owner.button("Save your key")).to_have_count(0)
        owner.review("one-node")
        owner.page.goto("about:blank")
    assert home.run("get", "files/note.txt", "-") == b"hello"


def test_files_and_folders_are_dropped_or_chosen_and_nothing_is_replaced_unasked(
    owner, s3, bucket, tmp_path
):
    tree, file = tmp_path / "tree", tmp_path / "a.txt"
    (tree / "empty").mkdir(parents=True)
    # A browser gives a folder's entries a hundred at a time.
    expected = {f"tree/{it}": bytes(it) for it in range(110)} | {"a.txt": b"new"}
    for key, body in expected.items():
        (tmp_path / key).write_bytes(body)
    owner.open("folder", bucket=bucket)
    owner.sees("This folder is empty")
    owner.review("empty")
    owner.drop(tree, file)
    owner.lists("tree", "a.txt")
    assert contents(s3, bucket) == expected | {"tree/empty/": b""}
    assert s3.head_object(Bucket=bucket, Key="a.txt")["ContentType"] == "text/plain"

    store(s3, bucket, {"a.txt": b"old"})
    (tmp_path / "a (2).txt").touch()
    owner.choose("Upload files", [file, tmp_path / "a (2).txt"])
    owner.sees("a.txt is here already")
    owner.review("conflict")
    owner.press("Upload")
    owner.lists("tree", "a (2).txt", "a (3).txt", "a.txt")
    assert read(s3, bucket, "a.txt") == b"old"
    owner.choose("Upload files", file)
    owner.page.get_by_label("Replace").check()
    owner.press("Upload")
    eventually(lambda: owner.page.evaluate("1") and read(s3, bucket, "a.txt") == b"new")

    (tree / "empty" / "x").write_bytes(b"x")
    owner.choose("Upload a folder", tree / "empty")
    owner.lists("empty", "tree", "a (2).txt", "a (3).txt", "a.txt")
    assert read(s3, bucket, "empty/x") == b"x"


def test_an_upload_is_cancelled_and_a_retry_sends_only_what_is_missing(owner, s3, bucket, tmp_path):
    large, held, refused = large_file(tmp_path), [], []
    owner.open("folder", bucket=bucket)
    owner.page.route(THIRD_PART, lambda route: held.append(route))
    owner.choose("Upload files", large)
    owner.sees("128.0 MiB of 129.0 MiB")
    owner.review("uploading")
    assert s3.list_multipart_uploads(Bucket=bucket)["Uploads"]
    owner.press("Cancel large.bin")
    eventually(
        lambda: (
            owner.page.evaluate("1") and "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
        )
    )
    assert contents(s3, bucket) == {}

    def refuse(route):
        refused.append(route)
        route.fulfill(status=507, json={"code": "InsufficientStorage", "message": "it is full"})

    owner.page.route(THIRD_PART, refuse)
    owner.choose("Upload files", large)
    owner.sees("1 upload failed")
    owner.was_refused(507)
    owner.review("upload-failed")
    owner.page.unroute(THIRD_PART)
    owner.urls.clear()
    owner.press("Retry")
    owner.lists("large.bin")
    assert [it[-6:] for it in owner.urls if "part=" in it] == ["part=3"]
    assert read(s3, bucket, "large.bin") == large.read_bytes()


def test_an_upload_outlives_a_node_that_dies_in_the_middle_of_it(owner, home, s3, bucket, tmp_path):
    large, victim = large_file(tmp_path), home.json("dev", "ls")[1]
    owner.open("folder", bucket=bucket)
    # Its last part is held back, so the upload cannot end before the node has died.
    held = []
    owner.page.route(THIRD_PART, lambda route: held.append(route))
    owner.choose("Upload files", large)
    bar = owner.page.get_by_role("progressbar", name="All uploads")
    eventually(lambda: bar.evaluate("it => it.value") > 0.15)
    os.kill(victim["pid"], signal.SIGKILL)
    try:
        eventually(lambda: owner.page.evaluate("1") and held)
        held[0].continue_()
        owner.lists("large.bin")
        fetched = owner.download(lambda: owner.act("large.bin", "Download")).path()
        digests = {hashlib.sha256(it.read_bytes()).digest() for it in (large, fetched)}
        assert len(digests) == 1
        assert not home.json("dev", "ls")[1]["pid"]
    finally:
        home.run("dev", "start", victim["name"])
