"""Versions, Object Lock and lifecycle rules, through boto3, rclone and restic."""

import datetime
import json
import os
import subprocess
import time

from conftest import KEYS, outcome, read


def soon(**period):
    return (datetime.datetime.now(datetime.UTC) + datetime.timedelta(**period)).replace(
        microsecond=0
    )


def test_boto3_locks_versions(s3, home):
    where = {"Bucket": "locked", "Key": "key"}
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Years": 2}}
    configuration = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration=configuration)
    shown = s3.get_object_lock_configuration(Bucket="locked")["ObjectLockConfiguration"]
    assert shown == configuration

    first = where | {"VersionId": s3.put_object(**where, Body=b"one")["VersionId"]}
    assert s3.head_object(**first)["ObjectLockRetainUntilDate"] > soon(days=730)
    assert outcome(s3.delete_object, **first) == "403 AccessDenied"
    s3.put_object_legal_hold(**first, LegalHold={"Status": "ON"})
    assert s3.get_object_legal_hold(**first)["LegalHold"] == {"Status": "ON"}
    assert outcome(s3.delete_object, **first, BypassGovernanceRetention=True) == "403 AccessDenied"
    s3.put_object_legal_hold(**first, LegalHold={"Status": "OFF"})

    until = soon(days=1)
    retention = {"Mode": "COMPLIANCE", "RetainUntilDate": until}
    lock = {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": until}
    upload = where | {"UploadId": s3.create_multipart_upload(**where, **lock)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"two")["ETag"]}]
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    second = where | {"VersionId": done["VersionId"]}
    assert s3.get_object_retention(**second)["Retention"] == retention
    sooner = {"Retention": retention | {"RetainUntilDate": soon(hours=1)}}
    refusal = outcome(s3.put_object_retention, **second, **sooner, BypassGovernanceRetention=True)
    assert refusal == "403 AccessDenied"

    seen = [entry["version"] for entry in home.json("ls", "locked", "--versions")]
    assert seen == [second["VersionId"], first["VersionId"]]
    s3.delete_object(**first, BypassGovernanceRetention=True)
    assert read(s3, "locked", "key") == b"two"


def test_lifecycle_rules_come_back_as_given_and_the_nodes_carry_them_out(s3, bucket):
    tag = {"Key": "kind", "Value": "scratch"}
    s3.put_object(Bucket=bucket, Key="logs/a", Body=b"abc", Tagging="kind=scratch")
    s3.put_object(Bucket=bucket, Key="logs/b", Body=b"abc")
    rules = [
        {
            "ID": "scratch",
            "Status": "Enabled",
            "Filter": {"And": {"Prefix": "logs/", "Tags": [tag], "ObjectSizeGreaterThan": 2}},
            "Expiration": {"Date": datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)},
        },
        {
            "ID": "old",
            "Status": "Disabled",
            "Filter": {"Prefix": ""},
            "Expiration": {"ExpiredObjectDeleteMarker": True},
            "NoncurrentVersionExpiration": {"NoncurrentDays": 30, "NewerNoncurrentVersions": 2},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 7},
        },
    ]

    def put(*rules):
        configuration = {"Rules": list(rules)}
        s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=configuration)

    put(*rules)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    deadline = time.monotonic() + 60
    while (listing := s3.list_objects_v2(Bucket=bucket))["KeyCount"] > 1:
        assert time.monotonic() < deadline
        time.sleep(0.2)
    assert [entry["Key"] for entry in listing["Contents"]] == ["logs/b"]

    transitions = {"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}
    assert outcome(lambda: put(rules[0] | transitions)) == "501 NotImplemented"
    assert outcome(lambda: put(rules[0] | {"Expiration": {"Days": 0}})) == "400 InvalidArgument"
    assert outcome(lambda: put(rules[0], rules[0])) == "400 InvalidArgument"
    s3.delete_bucket_lifecycle(Bucket=bucket)
    missing = outcome(s3.get_bucket_lifecycle_configuration, Bucket=bucket)
    assert missing == "404 NoSuchLifecycleConfiguration"


def test_rclone_sees_versions_and_an_earlier_time(endpoint, s3, bucket):
    settings = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENDPOINT": endpoint,
        "ACCESS_KEY_ID": KEYS[0],
        "SECRET_ACCESS_KEY": KEYS[1],
    }
    env = os.environ | {f"RCLONE_CONFIG_CUBE_{name}": value for name, value in settings.items()}

    def rclone(*args):
        return subprocess.check_output(["rclone", "--config=", *args], env=env, text=True)

    remote = f"cube:{bucket}"
    rclone("backend", "versioning", remote, "Enabled")
    s3.put_object(Bucket=bucket, Key="a.txt", Body=b"one")
    s3.put_object(Bucket=bucket, Key="b.txt", Body=b"deleted")
    time.sleep(1)
    then = f"--s3-version-at={soon().isoformat()}"
    s3.put_object(Bucket=bucket, Key="a.txt", Body=b"two")
    s3.put_object(Bucket=bucket, Key="c.txt", Body=b"new")
    rclone("deletefile", f"{remote}/b.txt")

    names = rclone("lsf", "--s3-versions", remote).split()
    contents = [rclone("cat", "--s3-versions", f"{remote}/{name}") for name in names]
    assert sorted(contents) == ["deleted", "new", "one", "two"]
    assert rclone("lsf", then, remote).split() == ["a.txt", "b.txt"]
    assert rclone("cat", then, f"{remote}/a.txt") == "one"
    rclone("backend", "cleanup-hidden", remote)
    assert rclone("lsf", "--s3-versions", remote).split() == ["a.txt", "c.txt"]


def test_restic_works_in_a_locked_bucket_and_outlives_its_repository_being_wiped(
    home, endpoint, tmp_path
):
    home.run("bucket", "vault", "--lock", "1h")
    env = os.environ | {"RESTIC_REPOSITORY": f"s3:{endpoint}/vault", "RESTIC_PASSWORD": "dummy"}

    def restic(*args):
        return subprocess.check_output(["restic", "--no-cache", *args], env=env, cwd=tmp_path)

    restic("init")
    for text in ("one", "two"):
        (tmp_path / "file").write_text(text * 9000)
        restic("backup", "file")
    restic("forget", "--keep-last=1", "--prune")
    then = max(entry["written"] for entry in home.json("ls", "vault", "--versions"))

    home.run("rm", "-r", "vault")
    home.run("restore", "vault", "--at", then)
    restic("check", "--read-data")
    assert len(json.loads(restic("snapshots", "--json"))) == 1
    assert restic("dump", "latest", "file") == b"two" * 9000
