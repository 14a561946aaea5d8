"""The current AWS CLI 2, unchanged."""

import filecmp
import os
import random
import subprocess

import pytest

from conftest import read

# The CLI moves a file of 8 MiB or more in parts.
FILES = {
    "empty": b"",
    "small": b"small",
    "folder/a + b & é": random.Random(1).randbytes(5000),
    "large": random.Random(2).randbytes(17 << 20),
}


@pytest.fixture
def aws(endpoint, tmp_path):
    # This is what the default comes to outside EC2, and it saves the CLI from looking.
    config = tmp_path / "config"
    config.write_text("[default]\ns3 =\n  preferred_transfer_client = classic\n")
    env = os.environ | {"AWS_CONFIG_FILE": str(config), "AWS_MAX_ATTEMPTS": "1"}

    def run(*args):
        command = [os.environ["AWSCLI"], "--endpoint-url", endpoint, "s3", *args, "--no-progress"]
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    return run


@pytest.fixture
def tree(tmp_path):
    for name, data in FILES.items():
        path = tmp_path / "tree" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return tmp_path / "tree"


@pytest.fixture
def other(s3, bucket):
    s3.create_bucket(Bucket=f"{bucket}-other")
    return f"{bucket}-other"


def keys(s3, bucket):
    return {it["Key"] for it in s3.list_objects_v2(Bucket=bucket).get("Contents", [])}


@pytest.mark.parametrize("name", ["small", "large"])
def test_cp_and_mv_between_buckets_keep_bytes_metadata_and_tags(aws, s3, bucket, other, tree, name):
    tags = [{"Key": "k", "Value": "v"}]
    aws("cp", tree / name, f"s3://{bucket}/first", "--metadata", "a=b")
    s3.put_object_tagging(Bucket=bucket, Key="first", Tagging={"TagSet": tags})
    aws("cp", f"s3://{bucket}/first", f"s3://{other}/copied")
    aws("mv", f"s3://{other}/copied", f"s3://{bucket}/moved")
    assert (keys(s3, bucket), keys(s3, other)) == ({"first", "moved"}, set())

    found = s3.head_object(Bucket=bucket, Key="moved")
    assert found["Metadata"] == {"a": "b"}
    assert ("-" in found["ETag"]) == (name == "large"), "only the large one is copied in parts"
    assert s3.get_object_tagging(Bucket=bucket, Key="moved")["TagSet"] == tags
    aws("cp", f"s3://{bucket}/moved", tree / "back")
    assert filecmp.cmp(tree / name, tree / "back", shallow=False)


def test_sync_between_buckets_copies_what_differs_and_no_more(aws, s3, bucket, other, tree):
    assert len(aws("sync", tree, f"s3://{bucket}")) == len(FILES)
    between = ("sync", f"s3://{bucket}", f"s3://{other}", "--delete")
    assert len(aws(*between)) == len(FILES)
    assert all(read(s3, other, name) == data for name, data in FILES.items())
    assert aws(*between) == []

    s3.put_object(Bucket=bucket, Key="small", Body=b"changed")
    s3.delete_object(Bucket=bucket, Key="empty")
    assert len(aws(*between)) == 2
    assert keys(s3, other) == set(FILES) - {"empty"}
    assert read(s3, other, "small") == b"changed"


@pytest.mark.parametrize("algorithm", ["CRC64NVME", "SHA512", "XXHASH64", "XXHASH3", "XXHASH128"])
def test_cp_with_each_checksum_that_the_cli_computes_itself(aws, s3, bucket, tree, algorithm):
    aws("cp", "--recursive", tree, f"s3://{bucket}", "--checksum-algorithm", algorithm)
    for key in ("small", "large"):
        found = s3.get_object_attributes(Bucket=bucket, Key=key, ObjectAttributes=["Checksum"])
        assert f"Checksum{algorithm}" in found["Checksum"]


def test_cp_under_a_customer_key_and_as_public(aws, anyone, bucket, tree):
    (tree / "key").write_bytes(bytes(range(32)))
    key = ["--sse-c", "AES256", "--sse-c-key", f"fileb://{tree}/key"]
    source = ["--sse-c-copy-source", "AES256", "--sse-c-copy-source-key", f"fileb://{tree}/key"]
    aws("cp", tree / "large", f"s3://{bucket}/sealed", *key)
    aws("cp", f"s3://{bucket}/sealed", f"s3://{bucket}/open", *source, "--acl", "public-read")
    assert anyone.get_object(Bucket=bucket, Key="open")["Body"].read() == FILES["large"]
