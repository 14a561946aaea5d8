"""Access keys and links, as the command line makes them and as real clients use them."""

import json
import os
import subprocess
import time

from conftest import connect, fetch, outcome, read

DENIED = "403 AccessDenied"


def test_a_key_works_at_once_within_its_folder_and_stops_everywhere_when_revoked(
    home, endpoint, s3, bucket
):
    s3.put_object(Bucket=bucket, Key="photos-private/a", Body=b"secret")
    made = home.json("access", "create", "album", "--bucket", f"{bucket}/photos")
    with home.gateway(keys=("other", "other-secret")) as other:
        apps = [connect(it, keys=made) for it in (endpoint, other.endpoint)]
        apps[0].put_object(Bucket=bucket, Key="photos/a", Body=b"data")
        assert read(apps[1], bucket, "photos/a") == b"data"
        assert [it["Name"] for it in apps[0].list_buckets()["Buckets"]] == [bucket]
        assert outcome(apps[0].get_object, Bucket=bucket, Key="photos-private/a") == DENIED
        assert outcome(apps[0].list_objects_v2, Bucket=bucket, Prefix="photos") == DENIED
        url = apps[1].generate_presigned_url("get_object", {"Bucket": bucket, "Key": "photos/a"})
        assert fetch(url).body == b"data"

        listed = home.run("access", "ls").decode() + json.dumps(home.json("access", "ls"))
        assert made["access_key"] in listed and made["secret_key"] not in listed
        home.run("access", "rm", "album")
        time.sleep(10)
        for app in apps:
            assert (
                outcome(app.get_object, Bucket=bucket, Key="photos/a") == "403 InvalidAccessKeyId"
            )
        assert fetch(url).status == 403
    assert all(it["key"].islower() and "settings" not in it["key"] for it in home.json("ls"))


def test_restic_backs_up_with_an_append_only_key_and_cannot_forget(
    home, endpoint, s3, bucket, tmp_path
):
    made = home.json("access", "create", "restic", "--bucket", f"{bucket}/laptop", "--append-only")
    env = os.environ | {
        "RESTIC_REPOSITORY": f"s3:{endpoint}/{bucket}/laptop",
        "RESTIC_PASSWORD": "dummy",
        "AWS_ACCESS_KEY_ID": made["access_key"],
        "AWS_SECRET_ACCESS_KEY": made["secret_key"],
    }
    (tmp_path / "file").write_bytes(b"data")
    for arguments in (["init"], ["backup", tmp_path], ["check"]):
        subprocess.run(["restic", "--no-cache", "--quiet", *arguments], env=env, check=True)
    keys = [it["Key"] for it in s3.list_objects_v2(Bucket=bucket)["Contents"]]
    assert not any("/locks/" in key for key in keys)
    thief = connect(endpoint, keys=made)
    for key in keys:
        assert outcome(thief.delete_object, Bucket=bucket, Key=key) == DENIED
        assert outcome(thief.put_object, Bucket=bucket, Key=key, Body=b"") == DENIED


def test_an_append_only_key_uploads_in_parts(home, endpoint, bucket, tmp_path):
    app = connect(endpoint, keys=home.json("access", "create", "parts", "--append-only"))
    (tmp_path / "file").write_bytes(bytes(9 << 20))
    app.upload_file(tmp_path / "file", bucket, "key")
    assert read(app, bucket, "key") == bytes(9 << 20)
    assert outcome(app.create_multipart_upload, Bucket=bucket, Key="key") == DENIED


def test_a_link_gives_one_object_or_one_folder_until_it_expires_or_is_revoked(
    home, endpoint, bucket
):
    for key in ("trip/a b.txt", "trip/<b>/c.jpg", "trip2/secret", "secret"):
        home.run("put", "-", f"{bucket}/{key}", data=key.encode())

    def link(key, *flags):
        return home.json("link", f"{bucket}/{key}", "--endpoint", endpoint, *flags)["url"]

    file, folder, brief = link("trip/a b.txt"), link("trip/"), link("secret", "--expires", "1s")
    found = fetch(file, headers={"Range": "bytes=0-3"})
    assert (found.status, found.body) == (206, b"trip")
    assert found.headers["Content-Type"].startswith("text/plain")
    assert found.headers["Referrer-Policy"] == "no-referrer"
    assert fetch(file + "?download").headers["Content-Disposition"].startswith("attachment")
    assert fetch(file.replace("a%20b.txt", "../secret")).body == b"trip/a b.txt"

    page = fetch(folder).body.decode()
    assert '"./a%20b.txt"' in page and "&lt;b&gt;/" in page and "secret" not in page
    assert fetch(folder + "%3Cb%3E/c.jpg").body == b"trip/<b>/c.jpg"
    for path in ("../secret", "..%2Fsecret", "../trip2/secret"):
        assert fetch(folder + path).status == 404
    assert fetch(folder + "new", "PUT", b"data").status == 405
    assert fetch(folder[:-2] + ("1/" if folder[-2] == "0" else "0/")).status == 403
    assert fetch(folder, headers={"Host": f"{bucket}.localhost"}).status == 400

    home.run("link", "--revoke", folder)
    time.sleep(10)
    assert [fetch(url).status for url in (file, folder, brief)] == [200, 403, 403]
    assert [it["key"] for it in home.json("link", "--list") if it["bucket"] == bucket] == [
        "trip/a b.txt"
    ]
