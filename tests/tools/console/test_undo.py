"""Versions, deleted files, a folder as it was, and the settings that decide what is kept."""

import time
from datetime import UTC, datetime

from playwright.sync_api import expect

from .conftest import Caller, contents, store


def test_an_old_version_is_shown_restored_and_removed(owner, s3, versioned):
    for body in (b"first", b"second"):
        store(s3, versioned, {"a.txt": body, "a.txt2": b"another file"})
    owner.open("file", bucket=versioned, key="a.txt")
    owner.sees("second")
    owner.page.locator(".versions a").click()
    owner.sees("first")
    owner.review("old-version")
    owner.press("Restore this version")
    expect(owner.page.locator(".versions tbody tr")).to_have_count(3)
    assert contents(s3, versioned)["a.txt"] == b"first"
    owner.page.get_by_role("button", name="Delete for good the version").first.click()
    owner.press("Delete for good")
    expect(owner.page.locator(".versions tbody tr")).to_have_count(2)


def test_a_deletion_is_undone_at_once_or_later_or_made_final(owner, s3, versioned):
    files = {"a": b"a", "d/b": b"b", "d/c": b"c"}
    store(s3, versioned, files)
    owner.open("folder", bucket=versioned)
    owner.act("d", "Delete")
    owner.lists("a")
    owner.press("Undo")
    owner.lists("d", "a")
    assert contents(s3, versioned) == files

    owner.act("d", "Delete")
    owner.lists("a")
    owner.follow("Deleted")
    owner.lists("d/b", "d/c")
    owner.review("deleted")
    owner.press("Restore d/b")
    owner.lists("d/c")
    owner.act("d/c", "Delete for good")
    owner.sees("cannot be undone")
    owner.press("Delete for good")
    owner.sees("Nothing has been deleted")
    assert contents(s3, versioned) == {"a": b"a", "d/b": b"b"}
    left = s3.list_object_versions(Bucket=versioned, Prefix="d/c")
    assert "Versions" not in left and "DeleteMarkers" not in left


def test_a_folder_is_shown_and_restored_as_it_was(owner, console, home, s3, versioned):
    files = {"d/a": b"a", "d/e/b": b"b", "d/e/c": b"c"}
    store(s3, versioned, files | {"d2": b"old"})
    time.sleep(1)
    then = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S").removesuffix(":00")
    time.sleep(2)
    store(s3, versioned, {"d/a": b"encrypted", "d/ransom": b"pay", "d2": b"new"})
    s3.delete_object(Bucket=versioned, Key="d/e/b")
    owner.open("folder", bucket=versioned, key="d/")
    owner.follow("Earlier")
    owner.sees("Nothing was here then")
    expect(owner.button("Restore the whole folder")).to_have_count(0)
    owner.page.get_by_label("The folder as it was at").fill(then)
    owner.press("Show")
    owner.lists("e", "a")
    owner.review("earlier")
    owner.press("Restore the whole folder")
    owner.sees("It deletes 1 file with no version from that time")
    owner.page.locator("dialog").get_by_role("button", name="Restore").click()
    owner.sees("which changed 3 files")
    assert contents(s3, versioned) == files | {"d2": b"new"}

    home.run("bucket", versioned, "--keep-versions", "1s")
    caller, at = Caller(console, {"token": console.token}), int(time.time() - 3) * 1000
    assert b"has cleared" in caller.call("restore-at", {"bucket": versioned, "at": at}).body


def test_a_view_that_is_out_of_date_destroys_nothing(owner, console, home, s3, bucket):
    store(s3, bucket, {"a": b"first"})
    home.run("bucket", bucket, "--versioning", "on")
    store(s3, bucket, {"a": b"second"})
    home.run("bucket", bucket, "--versioning", "off")
    owner.open("file", bucket=bucket, key="a")
    owner.page.get_by_role("button", name="Delete for good the version").click()
    time.sleep(1)
    # This takes over the id `null` from the first.
    store(s3, bucket, {"a": b"third"})
    owner.press("Delete for good")
    owner.sees("A newer file has taken its place")
    owner.was_refused(409)
    caller, place = Caller(console, {"token": console.token}), {"bucket": bucket, "key": "a"}
    assert caller.call("delete", place | {"version": "null"}).status == 409
    assert caller.call("delete", place | {"must_be_undoable": True}).status == 400
    assert contents(s3, bucket) == {"a": b"third"}


def test_a_buckets_settings_are_changed_and_what_is_final_must_be_confirmed(owner, home):
    owner.press("New bucket")
    owner.fill("Name", "My Photos")
    owner.press("Create")
    owner.sees("lower-case letters")
    owner.was_refused(400)
    owner.fill("Name", "settled")
    owner.press("Create")
    owner.sees("This folder is empty")
    owner.follow("Settings")
    owner.press("Change how files are stored")
    owner.page.get_by_label("Whole copies").check()
    owner.press("Save")
    owner.sees("Whole copies (replicated). For")
    for setting, days, danger, after in [
        ("clearing old versions", "30", "removed for good", "removed after 30 days"),
        ("expiry", "365", "is deleted, starting", "deleted 365 days after"),
        ("lock", "7", "not even you", "new version for 7 days"),
    ]:
        owner.press(f"Change {setting}")
        owner.fill("Days", days)
        owner.press("Continue")
        owner.sees(danger)
        owner.press("Save")
        assert home.json("bucket", "settled")["lock_seconds"] is None
        owner.fill("Type settled", "settled")
        if setting == "lock":
            owner.review("lock")
        owner.press("Save")
        owner.sees(after)
    owner.review("settings")
    rules = home.json("bucket", "settled")
    days = [rules[f"{it}_seconds"] / 86_400 for it in ("keep_versions", "expire", "lock")]
    assert (rules["class"], rules["versioning"], days) == ("replicated", "on", [30, 365, 7])
    owner.press("Delete the bucket")
    owner.press("Delete")
    owner.sees("Deleted settled")
