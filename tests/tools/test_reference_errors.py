"""Each error that AWS's reference names on the page of an operation that the gateway serves.

`--reference` lists those that are neither provoked by a test nor named in the manual.
"""

import base64
from datetime import UTC, datetime, timedelta

import pytest

from conftest import Home, connect, outcome

WRONG_MD5 = base64.b64encode(bytes(16)).decode()


def test_a_missing_bucket_key_upload_or_setting_has_its_own_code(s3, bucket):
    place = {"Bucket": bucket, "Key": "missing"}
    for call in (s3.get_object, s3.get_object_acl):
        assert outcome(call, **place) == "404 NoSuchKey"
    assert outcome(s3.put_object_acl, **place, ACL="private") == "404 NoSuchKey"
    assert outcome(s3.get_object_attributes, **place, ObjectAttributes=["ETag"]) == "404 NoSuchKey"
    assert outcome(s3.head_object, **place) == "404 404"
    assert outcome(s3.get_bucket_tagging, Bucket=bucket) == "404 NoSuchTagSet"
    lifecycle = outcome(s3.get_bucket_lifecycle_configuration, Bucket=bucket)
    assert lifecycle == "404 NoSuchLifecycleConfiguration"

    s3.put_object(Bucket=bucket, Key="source", Body=b"data")
    place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
    s3.abort_multipart_upload(**place)
    parts = {"Parts": [{"PartNumber": 1, "ETag": "0" * 32}]}
    for call, more in [
        (s3.abort_multipart_upload, {}),
        (s3.upload_part, {"PartNumber": 1}),
        (s3.upload_part_copy, {"PartNumber": 1, "CopySource": f"{bucket}/source"}),
        (s3.complete_multipart_upload, {"MultipartUpload": parts}),
    ]:
        assert outcome(call, **place, **more) == "404 NoSuchUpload", call


def test_a_bucket_that_exists_is_told_apart_by_its_owner(home, s3, endpoint, bucket, tmp_path):
    other = Home(tmp_path)
    other.run("join", home.json("invite", "--client")["token"])
    other.run("put", "-", f"{bucket}-theirs/key")
    assert outcome(s3.create_bucket, Bucket=f"{bucket}-theirs") == "409 BucketAlreadyExists"
    elsewhere = connect(endpoint, region_name="eu-west-1")
    where = {"CreateBucketConfiguration": {"LocationConstraint": "eu-west-1"}}
    again = outcome(elsewhere.create_bucket, Bucket=bucket, **where)
    assert again == "409 BucketAlreadyOwnedByYou"


def test_a_completion_names_what_is_wrong_with_its_parts(s3, bucket):
    place = {"Bucket": bucket, "Key": "key"}
    place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
    one, two = (
        {"PartNumber": it, "ETag": s3.upload_part(**place, PartNumber=it, Body=b"x")["ETag"]}
        for it in (1, 2)
    )
    for parts, more, expected in [
        ([one, two], {}, "400 EntityTooSmall"),
        ([two, one], {}, "400 InvalidPartOrder"),
        ([one | {"ETag": "0" * 32}], {}, "400 InvalidPart"),
        ([one], {"MpuObjectSize": 2}, "400 InvalidRequest"),
        ([one], {"ChecksumCRC64NVME": "AAAAAAAAAAA="}, "400 BadDigest"),
    ]:
        upload = {"MultipartUpload": {"Parts": parts}}
        assert outcome(s3.complete_multipart_upload, **place, **upload, **more) == expected


def test_a_request_that_cannot_be_carried_out_as_it_stands_is_refused(s3, bucket):
    place = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**place, Body=b"data")
    assert outcome(s3.put_object, **place, ContentMD5=WRONG_MD5) == "400 BadDigest"
    assert outcome(s3.copy_object, **place, CopySource=place) == "400 InvalidRequest"
    lock = {"ObjectLockMode": "COMPLIANCE"}
    lock["ObjectLockRetainUntilDate"] = datetime.now(UTC) + timedelta(days=1)
    assert outcome(s3.put_object, **place, **lock) == "400 InvalidRequest"
    part = {"UploadId": s3.create_multipart_upload(**place)["UploadId"], "PartNumber": 1}
    beyond = {"CopySource": place, "CopySourceRange": "bytes=9-10"}
    assert outcome(s3.upload_part_copy, **place, **part, **beyond) == "400 InvalidRequest"
    checksum = {"ChecksumCRC32": "AAAAAQ=="}
    assert outcome(s3.put_object, **place, Body=b"data", **checksum) == "400 BadDigest"


@pytest.mark.parametrize("operation", ["put_object", "put_object_acl", "put_bucket_acl"])
def test_a_bucket_with_acls_disabled_refuses_one(s3, bucket, operation):
    place = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**place)
    rules = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=rules)
    place = {"Bucket": bucket} if "bucket" in operation else place
    refusal = outcome(getattr(s3, operation), **place, ACL="public-read")
    assert refusal == "400 AccessControlListNotSupported"


def test_a_deletion_of_many_with_a_wrong_checksum_deletes_nothing(endpoint, bucket):
    s3 = connect(endpoint)
    s3.put_object(Bucket=bucket, Key="key")

    def spoil(request, **_):
        request.headers.replace_header("x-amz-checksum-crc32", "AAAAAQ==")

    s3.meta.events.register("before-sign.s3.DeleteObjects", spoil)
    objects = {"Objects": [{"Key": "key"}]}
    assert outcome(s3.delete_objects, Bucket=bucket, Delete=objects) == "400 BadDigest"
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
