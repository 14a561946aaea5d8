"""Buckets, objects and listings, through boto3."""

import configparser
import datetime
import hashlib
import http.client
import io
import random
import urllib.parse

import boto3
import pytest

from conftest import Home, connect, make_certificate, outcome, read

PAST = datetime.datetime(2001, 1, 1, tzinfo=datetime.UTC)


def etag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'


@pytest.mark.parametrize("size", [0, 1, 4097, 20 << 20])
def test_default_settings_round_trip_with_awss_etags(s3, bucket, size):
    data, back = random.Random(size).randbytes(size), io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), bucket, "key")
    s3.download_fileobj(bucket, "key", back)
    assert back.getvalue() == data
    parts = [hashlib.md5(data[at : at + (8 << 20)]).digest() for at in range(0, size, 8 << 20)]
    expected = etag(data) if len(parts) < 2 else etag(b"".join(parts))[:-1] + '-3"'
    assert s3.head_object(Bucket=bucket, Key="key")["ETag"] == expected


def test_buckets_are_made_listed_and_deleted(s3, endpoint):
    where = {"LocationConstraint": "Attic_1"}
    s3.create_bucket(Bucket="made", CreateBucketConfiguration=where)
    assert s3.get_bucket_location(Bucket="made")["LocationConstraint"] == "Attic_1"
    assert (
        outcome(connect(endpoint, region_name="eu-west-1").create_bucket, Bucket="made")
        == "409 BucketAlreadyOwnedByYou"
    )
    assert [it["Name"] for it in s3.list_buckets(Prefix="mad")["Buckets"]] == ["made"]
    assert "Status" not in s3.get_bucket_versioning(Bucket="made")
    s3.put_object(Bucket="made", Key="key")
    s3.create_multipart_upload(Bucket="made", Key="unfinished")
    assert outcome(s3.delete_bucket, Bucket="made") == "409 BucketNotEmpty"
    s3.delete_object(Bucket="made", Key="key", VersionId="null")
    s3.delete_bucket(Bucket="made")

    assert s3.list_buckets(Prefix="mad")["Buckets"] == []
    assert outcome(s3.head_bucket, Bucket="made") == "404 404"
    for operation in (s3.put_object, s3.get_object, s3.delete_object, s3.create_multipart_upload):
        assert outcome(operation, Bucket="made", Key="key") == "404 NoSuchBucket"
    for operation in (s3.delete_bucket, s3.list_objects, s3.list_multipart_uploads):
        assert outcome(operation, Bucket="made") == "404 NoSuchBucket"
    s3.create_bucket(Bucket="made")
    assert s3.get_bucket_location(Bucket="made")["LocationConstraint"] is None
    assert "Uploads" not in s3.list_multipart_uploads(Bucket="made")
    for name in ("ab", "Upper", "a_b", "a..b", "a-.b", "192.168.5.4"):
        assert outcome(s3.create_bucket, Bucket=name) == "400 InvalidBucketName"


def test_a_key_is_any_text_and_never_a_path(s3, bucket):
    keys = sorted(
        ["a//b", "/a", "a/", "../a", "./", " ", " a ", "a+b c%2F?#&<", "a\nb\r", "é" * 512],
        key=str.encode,
    )
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
        assert read(s3, bucket, key) == read(s3, bucket, "copy") == key.encode()
    s3.delete_object(Bucket=bucket, Key="copy")
    assert outcome(s3.put_object, Bucket=bucket, Key="k" * 1025) == "400 KeyTooLongError"
    for operation, field in [
        ("list_objects", "Contents"),
        ("list_objects_v2", "Contents"),
        ("list_object_versions", "Versions"),
    ]:
        pages = s3.get_paginator(operation).paginate(
            Bucket=bucket, PaginationConfig={"PageSize": 3}
        )
        assert [it["Key"] for page in pages for it in page[field]] == keys
    objects = [{"Key": key, "VersionId": "null"} for key in [*keys, "never there"]]
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})["Deleted"]
    assert sorted(it["Key"] for it in deleted) == sorted([*keys, "never there"])
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_headers_metadata_and_tags_are_kept_copied_and_replaced(home, s3, bucket):
    here = {"Bucket": bucket, "Key": "key"}
    headers = {
        "ContentType": "text/x",
        "CacheControl": "no-cache",
        "ContentEncoding": "gzip",
        "ContentLanguage": "cy",
        "ContentDisposition": "inline",
        "Metadata": {"a": "b c", "empty": ""},
    }
    s3.put_object(
        **here,
        Body=b"x" * 5000,
        Tagging="k=v%20w&bare",
        StorageClass="REDUCED_REDUNDANCY",
        **headers,
    )
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=here)
    for key in ("key", "copy"):
        found = s3.get_object(Bucket=bucket, Key=key)
        assert {name: found[name] for name in headers} == headers and found["TagCount"] == 2
    assert s3.get_object(**here, ResponseContentType="a/b")["ContentType"] == "a/b"
    assert s3.get_object_tagging(**here)["TagSet"] == [
        {"Key": "bare", "Value": ""},
        {"Key": "k", "Value": "v w"},
    ]
    assert [it["class"] for it in home.json("ls", bucket)] == ["erasure", "replicated"]
    assert [it["StorageClass"] for it in s3.list_objects(Bucket=bucket)["Contents"]] == [
        "STANDARD",
        "REDUCED_REDUNDANCY",
    ]

    segments = home.json("stat", f"{bucket}/key")["segments"][0]["key"]
    assert outcome(s3.copy_object, **here, CopySource=here) == "400 InvalidRequest"
    s3.copy_object(**here, CopySource=here, MetadataDirective="REPLACE", Metadata={"new": "1"})
    s3.delete_object_tagging(**here)
    assert home.json("stat", f"{bucket}/key")["segments"][0]["key"] == segments
    home.run("convert", f"{bucket}/key", "--class", "lean")
    found = s3.get_object(**here)
    assert (found["Metadata"], found["ContentType"], found["ETag"]) == (
        {"new": "1"},
        "binary/octet-stream",
        etag(b"x" * 5000),
    )
    assert "TagCount" not in found and "StorageClass" not in found

    many = [{"Key": str(number), "Value": ""} for number in range(11)]
    assert outcome(s3.put_object_tagging, **here, Tagging={"TagSet": many}) == "400 InvalidTag"
    assert outcome(s3.put_object, **here, Metadata={"a": "b" * 2048}) == "400 MetadataTooLarge"
    assert outcome(s3.put_object, **here, StorageClass="OUTPOSTS") == "400 InvalidStorageClass"
    assert s3.get_object_acl(**here)["Grants"][0]["Permission"] == "FULL_CONTROL"
    s3.put_object_acl(**here, ACL="private")


def test_ranges_and_conditions(s3, bucket):
    here, data = {"Bucket": bucket, "Key": "key"}, b"0123456789"
    own = s3.put_object(**here, Body=data)["ETag"]
    for text, expected in [
        ("2-4", b"234"),
        ("7-", b"789"),
        ("-2", b"89"),
        ("8-99", b"89"),
        ("4-2", data),
    ]:
        assert read(s3, bucket, "key", Range=f"bytes={text}") == expected
    found = s3.head_object(**here, Range="bytes=2-4")
    assert (found["ContentRange"], found["ResponseMetadata"]["HTTPStatusCode"]) == (
        "bytes 2-4/10",
        206,
    )
    assert outcome(s3.get_object, **here, Range="bytes=10-") == "416 InvalidRange"

    assert outcome(s3.get_object, **here, IfNoneMatch=f'"x", {own}') == "304 304"
    assert outcome(s3.get_object, **here, IfModifiedSince=found["LastModified"]) == "304 304"
    assert outcome(s3.get_object, **here, IfMatch='"x"') == "412 PreconditionFailed"
    assert outcome(s3.get_object, **here, IfUnmodifiedSince=PAST) == "412 PreconditionFailed"
    assert (
        read(s3, bucket, "key", IfMatch=own, IfUnmodifiedSince=PAST, IfModifiedSince=PAST) == data
    )
    assert (
        outcome(
            s3.copy_object, Bucket=bucket, Key="copy", CopySource=here, CopySourceIfNoneMatch=own
        )
        == "412 PreconditionFailed"
    )
    assert outcome(s3.delete_object, **here, IfMatch='"x"') == "412 PreconditionFailed"
    s3.delete_object(**here, IfMatch=own)
    assert outcome(s3.put_object, **here, IfMatch=own) == "404 NoSuchKey"


def test_the_command_line_and_s3_share_one_namespace(home, s3):
    data = random.Random(1).randbytes(5 << 20)
    home.run("put", "-", "Shared_1/from/cli", data=data)
    found = s3.get_object(Bucket="Shared_1", Key="from/cli")
    assert found["Body"].read() == data and found["ETag"] == etag(data)
    s3.copy_object(Bucket="Shared_1", Key="from/s3", CopySource="Shared_1/from/cli")
    assert home.run("get", "Shared_1/from/s3", "-") == data
    home.run("rm", "-r", "Shared_1")
    assert s3.list_objects_v2(Bucket="Shared_1")["KeyCount"] == 0


@pytest.mark.parametrize("style", ["path", "virtual"])
def test_presigned_urls_in_either_style(endpoint, bucket, style):
    port = urllib.parse.urlsplit(endpoint).port
    signer = connect(
        f"http://localhost:{port}", signature_version="s3v4", s3={"addressing_style": style}
    )
    for operation, method, body in [("put_object", "PUT", b"data"), ("get_object", "GET", None)]:
        url = urllib.parse.urlsplit(
            signer.generate_presigned_url(operation, {"Bucket": bucket, "Key": "a b"})
        )
        assert url.netloc.startswith(bucket) == (style == "virtual")
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request(method, f"{url.path}?{url.query}", body, {"Host": url.netloc})
        reply = connection.getresponse()
        assert (reply.status, reply.read()) == (200, b"" if body else b"data")


def test_over_tls_boto3_sends_trailers_and_they_stay_out_of_the_object(home, bucket, tmp_path):
    (cert, key), data = make_certificate(tmp_path), random.Random(2).randbytes(3 << 20)
    with home.gateway("--tls-cert", cert, "--tls-key", key) as gateway:
        s3, sent = connect(gateway.endpoint, verify=str(cert)), []
        s3.meta.events.register("before-send", lambda request, **_: sent.append(request.headers))
        for algorithm in ({}, {"ChecksumAlgorithm": "SHA1"}, {"ChecksumAlgorithm": "SHA256"}):
            s3.put_object(Bucket=bucket, Key="key", Body=data, **algorithm)
            assert "X-Amz-Trailer" in sent[-1]
            found = s3.get_object(Bucket=bucket, Key="key")
            assert found["Body"].read() == data and "ContentEncoding" not in found
            assert f"Checksum{algorithm.get('ChecksumAlgorithm', 'CRC32')}" in found


def test_an_empty_home_gets_a_network_and_keys_that_last(tmp_path):
    home = Home(tmp_path / "home")
    for is_first in (True, False):
        with home.gateway(keys=()) as gateway:
            file = configparser.ConfigParser()
            file.read(home.path / "s3.credentials")
            s3 = boto3.client("s3", endpoint_url=gateway.endpoint, **file["default"])
            if is_first:
                s3.create_bucket(Bucket="first")
                s3.put_object(Bucket="first", Key="key", Body=b"data")
            assert read(s3, "first", "key") == home.run("get", "first/key", "-") == b"data"
            assert outcome(connect(gateway.endpoint).list_buckets) == "403 InvalidAccessKeyId"
            gateway.terminate()
            assert gateway.wait() == 0
    assert (home.path / "s3.credentials").stat().st_mode & 0o077 == 0
