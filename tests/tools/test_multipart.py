"""Uploads in parts, through boto3."""

import base64
import hashlib
import random
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from conftest import connect, outcome, read

PARTS = [random.Random(size).randbytes(size) for size in (5 << 20, (5 << 20) + 1, 100)]


def begin(s3, bucket, key="key", **arguments):
    upload = s3.create_multipart_upload(Bucket=bucket, Key=key, **arguments)
    return {"Bucket": bucket, "Key": key, "UploadId": upload["UploadId"]}


def add(s3, upload, number, data, **arguments):
    reply = s3.upload_part(**upload, PartNumber=number, Body=data, **arguments)
    return {"PartNumber": number, "ETag": reply["ETag"]}


def test_parts_come_in_any_order_are_replaced_and_outlive_the_gateway(home, s3, bucket):
    with home.gateway() as gateway, ThreadPoolExecutor() as pool:
        first = connect(gateway.endpoint)
        upload = begin(first, bucket, Metadata={"a": "b"})
        add(first, upload, 4, b"replaced")
        list(
            pool.map(
                lambda it: add(first, upload, *it),
                [(10000, PARTS[2]), (7, b"left out"), (1, PARTS[0])],
            )
        )
    add(s3, upload, 4, PARTS[1])
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    listed = [part for page in pages for part in page["Parts"]]
    assert [(it["PartNumber"], it["Size"]) for it in listed] == [
        (1, 5 << 20),
        (4, (5 << 20) + 1),
        (7, 8),
        (10000, 100),
    ]

    def used_bytes():
        return sum(node["used_bytes"] for node in home.json("status")["nodes"])

    parts = {
        "Parts": [
            {"PartNumber": it["PartNumber"], "ETag": it["ETag"]} for it in listed if it["Size"] != 8
        ]
    }
    before = used_bytes()
    etags = [
        s3.complete_multipart_upload(**upload, MultipartUpload=parts)["ETag"] for _ in range(2)
    ]
    assert used_bytes() - before < len(PARTS[0]) * 3, "three copies of a part would show"
    found = s3.get_object(Bucket=bucket, Key="key")
    assert found["Body"].read() == home.run("get", f"{bucket}/key", "-") == b"".join(PARTS)
    assert etags == [found["ETag"]] * 2 and found["Metadata"] == {"a": "b"}
    second = s3.get_object(Bucket=bucket, Key="key", PartNumber=2)
    assert second["Body"].read() == PARTS[1] and second["PartsCount"] == 3
    assert outcome(s3.get_object, Bucket=bucket, Key="key", PartNumber=4) == "416 InvalidPartNumber"
    assert outcome(s3.abort_multipart_upload, **upload) == "404 NoSuchUpload"


def test_a_wrong_list_is_refused_and_leaves_the_upload_open(s3, bucket):
    upload = begin(s3, bucket)
    one, two = add(s3, upload, 1, b"small"), add(s3, upload, 2, b"")
    for parts, expected in [
        ([], "MalformedXML"),
        ([two, one], "InvalidPartOrder"),
        ([one, two], "EntityTooSmall"),
        ([one | {"PartNumber": 2}], "InvalidPart"),
        ([one | {"PartNumber": 3}], "InvalidPart"),
        ([one | {"ChecksumCRC32": "AAAAAA=="}], "InvalidPart"),
    ]:
        assert (
            outcome(s3.complete_multipart_upload, **upload, MultipartUpload={"Parts": parts})
            == f"400 {expected}"
        )
    assert outcome(s3.upload_part, **upload, PartNumber=10001) == "400 InvalidArgument"
    assert outcome(s3.list_parts, **upload | {"Key": "other"}) == "404 NoSuchUpload"
    assert outcome(s3.list_parts, **upload | {"UploadId": "nonsense"}) == "404 NoSuchUpload"
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [two]})
    assert done["Location"] == f"{s3.meta.endpoint_url}/{bucket}/key"
    assert read(s3, bucket, "key") == b""


def test_open_uploads_are_listed_and_aborted(s3, bucket):
    uploads = [begin(s3, bucket, key) for key in ("a", "a", "a/b", "a/c", "b")]
    pages = s3.get_paginator("list_multipart_uploads").paginate
    assert [
        it["UploadId"] for page in pages(Bucket=bucket, MaxUploads=1) for it in page["Uploads"]
    ] == [it["UploadId"] for it in uploads]
    folded = pages(Bucket=bucket, Delimiter="/", MaxUploads=1).build_full_result()
    assert [it["Key"] for it in folded["Uploads"]] == ["a", "a", "b"] and folded[
        "CommonPrefixes"
    ] == [{"Prefix": "a/"}]
    s3.abort_multipart_upload(**uploads[2])
    assert outcome(s3.upload_part, **uploads[2], PartNumber=1, Body=PARTS[0]) == "404 NoSuchUpload"
    assert [
        it["Key"] for it in s3.list_multipart_uploads(Bucket=bucket, Prefix="a/")["Uploads"]
    ] == ["a/c"]


def test_parts_are_copied_from_ranges(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=PARTS[1])
    upload, parts = begin(s3, bucket), []
    source = upload | {"CopySource": f"{bucket}/source"}
    for number, extra in [(1, {}), (2, {"CopySourceRange": "bytes=4194300-4194309"})]:
        parts.append(
            {
                "PartNumber": number,
                "ETag": s3.upload_part_copy(**source, PartNumber=number, **extra)["CopyPartResult"][
                    "ETag"
                ],
            }
        )
    assert (
        outcome(s3.upload_part_copy, **source, PartNumber=3, CopySourceRange="bytes=0-")
        == "400 InvalidArgument"
    )
    assert (
        outcome(s3.upload_part_copy, **source, PartNumber=3, CopySourceRange="bytes=0-9999999")
        == "400 InvalidArgument"
    )
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    s3.delete_object(Bucket=bucket, Key="source")
    assert read(s3, bucket, "key") == PARTS[1] + PARTS[1][4194300:4194310]


@pytest.mark.parametrize(
    "algorithm, kind, digest, suffix",
    [
        (
            "SHA256",
            "COMPOSITE",
            hashlib.sha256(b"".join(hashlib.sha256(it).digest() for it in PARTS[1:])).digest(),
            "-2",
        ),
        ("CRC32", "FULL_OBJECT", zlib.crc32(b"".join(PARTS[1:])).to_bytes(4, "big"), ""),
    ],
    ids=["composite", "full"],
)
def test_checksums_of_whole_objects(s3, bucket, algorithm, kind, digest, suffix):
    field, expected = f"Checksum{algorithm}", base64.b64encode(digest).decode() + suffix
    upload = begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    parts = {
        "Parts": [
            add(s3, upload, number, PARTS[number], ChecksumAlgorithm=algorithm) for number in (1, 2)
        ]
    }
    assert (
        outcome(
            s3.complete_multipart_upload, **upload, MultipartUpload=parts, **{field: "AAAAAA=="}
        )
        == "400 BadDigest"
    )
    done = s3.complete_multipart_upload(**upload, MultipartUpload=parts, **{field: expected})
    found = s3.get_object(Bucket=bucket, Key="key", ChecksumMode="ENABLED")
    assert (done[field], found[field], found["ChecksumType"]) == (expected, expected, kind)
    assert found["Body"].read() == b"".join(PARTS[1:])
    described = s3.get_object_attributes(
        Bucket=bucket, Key="key", ObjectAttributes=["ETag", "ObjectParts"]
    )
    assert described["ETag"] == done["ETag"].strip('"')
    assert [(it["Size"], field in it) for it in described["ObjectParts"]["Parts"]] == [
        (len(it), True) for it in PARTS[1:]
    ]
