"""Links, access keys, and what someone who signs in with a key can reach."""

import json
import os
import re
import subprocess
from pathlib import Path

from playwright.sync_api import expect

from conftest import eventually, fetch

from .conftest import Caller, contents, store

ROUTES = (Path(__file__).parents[3] / "console/src/api/mod.rs").read_text()


def test_a_link_is_made_listed_and_revoked(owner, s3, bucket):
    store(s3, bucket, {"shared.txt": b"hello"})
    owner.open("folder", bucket=bucket)
    owner.act("shared.txt", "Share")
    owner.page.get_by_label("A day").check()
    owner.press("Make a link")
    url = owner.page.get_by_role("group", name="Link").inner_text()
    owner.review("link")
    assert fetch(url).body == b"hello"
    owner.press("Done")
    owner.follow("Links")
    owner.review("links")
    owner.press("Revoke the link to shared.txt")
    owner.press("Revoke")
    owner.sees("Revoked the link")
    eventually(lambda: fetch(url).status == 403)


def test_the_settings_for_a_new_key_work_as_they_are_pasted(owner, s3, bucket, tmp_path):
    store(s3, bucket, {"it's mine/there": b""})
    owner.follow("Access keys")
    owner.press("New access key")
    owner.fill("Name", "pasted")
    owner.page.get_by_role("combobox").select_option(bucket)
    owner.fill("Folder", "it's mine")
    owner.review("new-key")
    owner.press("Create")
    path = f"{Path(os.environ['AWSCLI']).parent}:{os.environ['PATH']}"
    own = {"PATH": path, "HOME": str(tmp_path), "RESTIC_PASSWORD": "dummy"}
    for tool, words in [("restic", "created"), ("rclone", "there"), ("the AWS CLI", "there")]:
        owner.page.get_by_text(f"Settings for {tool}").click()
        script = owner.page.get_by_role("group", name=tool, exact=True).inner_text()
        said = subprocess.check_output(["bash", "-ec", script], env=os.environ | own, text=True)
        assert words in said
    owner.review("key-made")
    owner.press("Done")
    owner.review("keys")


def test_the_holder_of_a_key_sees_only_its_scope_until_it_is_revoked(
    new_user, owner, console, home, s3, bucket, tmp_path
):
    store(s3, bucket, {"sam/mine": b"", "private/secret": b""})
    key = home.json("access", "create", "sam", "--bucket", f"{bucket}/sam")
    sam = new_user(console)
    sam.page.goto(console.origin)
    sam.review("sign-in")
    sam.page.get_by_label("Access key").fill(key["access_key"])
    sam.page.get_by_label("Secret key").fill("wrong")
    sam.press("Sign in")
    sam.sees("secret is wrong")
    sam.was_refused(401)
    sam.sign_in(key)
    expect(sam.page.locator("main").get_by_role("link")).to_have_text([f"{bucket}/sam"])
    sam.follow(f"{bucket}/sam")
    sam.lists("mine")
    (tmp_path / "new").write_bytes(b"new")
    sam.choose("Upload files", tmp_path / "new")
    sam.lists("mine", "new")
    sam.review("scoped")
    sam.open("network")
    sam.sees("There is no such page")
    sam.open("folder", bucket=bucket, key="private/")
    sam.sees("outside the buckets and folders")
    sam.was_refused(403)

    owner.follow("Access keys")
    owner.press("Revoke sam")
    owner.press("Revoke")
    owner.sees("Revoked sam")
    sam.page.wait_for_timeout(10_000)
    sam.follow("DataCube")
    sam.sees("has expired or been revoked")
    sam.was_refused(401)


def test_no_request_takes_a_key_beyond_its_scope_or_its_rights(console, home, s3, versioned):
    files = {"in/a": b"a", "out/a": b"secret"}
    store(s3, versioned, files)
    names = set(re.findall(r'^ +"([a-z-]+)" =>', ROUTES, re.M)) - {"session", "sign-out", "buckets"}
    reads = {"list", "taken", "file", "list-deleted", "list-at"}
    adds = {"make-folder", "begin-upload", "finish-upload", "abort-upload", "upload"}
    assert len(names) > 25
    for number, (flags, folder, allowed) in enumerate(
        [
            ([], "out/", set()),
            (["--read-only"], "in/", reads),
            (["--append-only"], "in/", reads | adds),
        ]
    ):
        key = home.json("access", "create", f"k{number}", "--bucket", f"{versioned}/in", *flags)
        caller = Caller(console, {it: key[it] for it in ("access_key", "secret_key")})
        assert [it["name"] for it in json.loads(caller.call("buckets", {}).body)] == [versioned]
        for name in sorted(names - allowed):
            is_for_folder = name in ("make-folder", "restore-at") or name.startswith("list")
            place = {"bucket": versioned, "key": folder + ("" if is_for_folder else "a")}
            body = place | {"keys": [place["key"]], "version": "null", "at": 0, "id": "0"}
            body |= {"from": place, "to": {"bucket": versioned, "key": "in/b"}, "parts": ["0"]}
            assert caller.call(name, body).status == 403, (name, flags)
        assert (
            caller.call(f"upload?bucket={versioned}&key={folder}a&replaces=true", "").status == 403
        )
        out = {
            "from": {"bucket": versioned, "key": "in/a"},
            "to": {"bucket": versioned, "key": "out/b"},
        }
        assert caller.call("move", out).status == 403
        for query, status in [
            ("in/a", 200),
            ("out/a", 403),
            ("&archive", 403),
            ("in/&archive", 200),
        ]:
            assert caller.content(f"bucket={versioned}&key={query}").status == status
    assert contents(s3, versioned) == files
