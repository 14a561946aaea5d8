"""Customer keys, and a bucket's encryption settings."""

import base64
import hashlib
import random
import subprocess

import pytest

from conftest import Home, connect, outcome, read

KEY, OTHER = ({"SSECustomerAlgorithm": "AES256", "SSECustomerKey": letter * 32} for letter in "ab")

# For some operations, boto3 leaves it to its caller to encode the key.
AS_SENT = KEY | {
    "SSECustomerKey": base64.b64encode(b"a" * 32).decode(),
    "SSECustomerKeyMD5": base64.b64encode(hashlib.md5(b"a" * 32).digest()).decode(),
}


def as_source(key):
    return {f"CopySource{name}": value for name, value in key.items()}


@pytest.mark.parametrize("size", [0, 100, 70_000])
def test_an_object_is_read_only_with_its_customer_key(s3, bucket, size):
    data, place = random.Random(size).randbytes(size), {"Bucket": bucket, "Key": "key"}
    stored = s3.put_object(**place, Body=data, **KEY)
    assert stored["SSECustomerAlgorithm"] == "AES256" and "ServerSideEncryption" not in stored
    assert hashlib.md5(data).hexdigest() not in stored["ETag"]
    s3.put_object_tagging(**place, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert read(s3, bucket, "key", **KEY) == data
    assert s3.head_object(**place, **KEY)["SSECustomerKeyMD5"] == stored["SSECustomerKeyMD5"]
    described = s3.get_object_attributes(**place, ObjectAttributes=["ETag"], **AS_SENT)
    assert described["ETag"] == stored["ETag"].strip('"')
    for key, expected in (
        ({}, "400 InvalidRequest"),
        (OTHER, "403 AccessDenied"),
        (KEY | {"SSECustomerKey": "short"}, "400 InvalidArgument"),
        (KEY | {"SSECustomerAlgorithm": "DES"}, "400 InvalidEncryptionAlgorithmError"),
        ({"SSECustomerAlgorithm": "AES256"}, "400 InvalidArgument"),
    ):
        assert outcome(s3.get_object, **place, **key) == expected
    both = outcome(s3.put_object, **place, **KEY, ServerSideEncryption="AES256")
    assert both == "400 InvalidArgument"

    source = f"{bucket}/key"
    assert outcome(s3.copy_object, **place, CopySource=source, **KEY) == "400 InvalidRequest"
    for old, new in ((KEY, KEY), (KEY, OTHER), (OTHER, {})):
        s3.copy_object(**place, CopySource=source, **as_source(old), **new)
        assert read(s3, bucket, "key", **new) == data
    assert outcome(s3.get_object, **place, **KEY) == "400 InvalidRequest"


def test_parts_and_copies_of_parts_take_the_key_that_the_upload_began_with(s3, bucket):
    data, place = random.Random(1).randbytes(6 << 20), {"Bucket": bucket, "Key": "key"}
    s3.put_object(Bucket=bucket, Key="source", Body=b"the end", **OTHER)
    place["UploadId"] = s3.create_multipart_upload(**place, **KEY)["UploadId"]
    for key in ({}, OTHER):
        assert outcome(s3.upload_part, **place, PartNumber=1, **key) == "400 InvalidRequest"
    s3.upload_part(**place, PartNumber=1, Body=data, **KEY)
    source = {"CopySource": f"{bucket}/source"} | as_source(OTHER)
    s3.upload_part_copy(**place, PartNumber=2, **source, **KEY)
    parts = s3.list_parts(**place, **AS_SENT)["Parts"]
    parts = [{"PartNumber": it["PartNumber"], "ETag": it["ETag"]} for it in parts]
    s3.complete_multipart_upload(**place, MultipartUpload={"Parts": parts}, **KEY)
    assert read(s3, bucket, "key", Range="bytes=-9", **KEY) == data[-2:] + b"the end"
    assert outcome(s3.get_object, Bucket=bucket, Key="key") == "400 InvalidRequest"


def test_the_owners_key_alone_verifies_such_an_object_and_neither_reads_nor_salvages_it(tmp_path):
    home, data = Home(tmp_path / "home"), random.Random(1).randbytes(70_000)
    with home.gateway() as gateway:
        s3 = connect(gateway.endpoint)
        s3.create_bucket(Bucket="box")
        s3.put_object(Bucket="box", Key="key", Body=data, **KEY)
        s3.put_bucket_tagging(Bucket="box", Tagging={"TagSet": [{"Key": "kept", "Value": ""}]})
    (tmp_path / "key").write_text(KEY["SSECustomerKey"])
    given = ["--customer-key", tmp_path / "key"]
    home.run("verify")
    for command in (["get", "box/key", "-"], ["salvage", home.path, "--out", tmp_path / "out"]):
        done = subprocess.run([*home.command, *command], capture_output=True, check=False)
        assert done.returncode == 1 and b"--customer-key" in done.stderr
    assert home.run("get", "box/key", "-", *given) == data
    assert home.json("salvage", home.path, "--out", tmp_path / "out", *given)["objects"] == 1
    assert (tmp_path / "out/box/key").read_bytes() == data
    settings = tmp_path / "out/.settings.json"
    assert "<Key>kept</Key>" in settings.read_text() and settings.stat().st_mode & 0o077 == 0


def test_everything_is_encrypted_kms_is_refused_and_customer_keys_can_be_blocked(s3, bucket):
    place = {"Bucket": bucket, "Key": "key"}
    assert s3.put_object(**place)["ServerSideEncryption"] == "AES256"
    assert s3.head_object(**place)["ServerSideEncryption"] == "AES256"
    assert outcome(s3.put_object, **place, ServerSideEncryption="aws:kms") == "501 NotImplemented"

    def rules():
        return s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"]["Rules"]

    def put(rule):
        given = {"Rules": [rule]}
        s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=given)

    [default] = rules()
    assert default["ApplyServerSideEncryptionByDefault"] == {"SSEAlgorithm": "AES256"}
    kms = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms"}}
    assert outcome(put, rule=kms) == "501 NotImplemented"
    blocking = default | {"BlockedEncryptionTypes": {"EncryptionType": ["SSE-C"]}}
    put(blocking)
    assert rules() == [blocking]
    assert outcome(s3.put_object, **place, **KEY) == "403 AccessDenied"
    s3.delete_bucket_encryption(Bucket=bucket)
    assert rules() == [default] and s3.put_object(**place, **KEY)
