"""Each parameter in AWS's reference, for each operation that the gateway serves.

botocore has that reference as data. `--reference` lists the parameters that no test has sent.
"""

import base64
import hashlib
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from botocore import xform_name

from conftest import SERVED, outcome, read

NOW = datetime.now(UTC)
TAGS = {"TagSet": [{"Key": "a", "Value": "b"}]}
PLAIN = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
# A value for each parameter that some operation cannot do without.
NEEDED = {
    "Key": "key",
    "PartNumber": 1,
    "ObjectAttributes": ["ETag"],
    "Delete": {"Objects": [{"Key": "other"}]},
    "Tagging": TAGS,
    "Policy": '{"Statement":{"Effect":"Deny","Principal":"*","Action":"s3:RestoreObject","Resource":"*"}}',
    "VersioningConfiguration": {"Status": "Enabled"},
    "PublicAccessBlockConfiguration": {},
    "OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]},
    "CORSConfiguration": {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]},
    "WebsiteConfiguration": {"IndexDocument": {"Suffix": "index.html"}},
    "ServerSideEncryptionConfiguration": {"Rules": [PLAIN]},
}
RULE = {"Status": "Enabled", "Filter": {"Prefix": "z"}, "Expiration": {"Days": 9}}
NEEDED_BY = {
    "CopyObject": {"Key": "copy"},
    "PutBucketAcl": {"ACL": "private"},
    "PutObjectAcl": {"ACL": "private"},
    "PutObjectRetention": {"Retention": {}},
    "PutObjectLegalHold": {"LegalHold": {"Status": "OFF"}},
    "PutObjectLockConfiguration": {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
    "PutBucketLifecycleConfiguration": {"LifecycleConfiguration": {"Rules": [RULE]}},
}
# Parameters that many operations have, each with a value and what comes of it. None is no change.
COMMON = {
    "ExpectedBucketOwner": ("111122223333", "403 AccessDenied"),
    "ExpectedSourceBucketOwner": ("111122223333", "403 AccessDenied"),
    "ContentMD5": (base64.b64encode(bytes(16)).decode(), "400 BadDigest"),
    "ChecksumAlgorithm": ("SHA256", None),
    "RequestPayer": ("requester", None),
    "MFA": ("serial 123456", None),
    "Token": ("token", None),
    "BucketKeyEnabled": (True, None),
    "BucketNamespace": ("account-regional", "501 NotImplemented"),
    "AnnotationDirective": ("COPY", None),
    "OptionalObjectAttributes": (["RestoreStatus"], None),
    "TransitionDefaultMinimumObjectSize": ("all_storage_classes_128K", None),
    "BypassGovernanceRetention": (True, None),
    "SSEKMSKeyId": ("key", "501 NotImplemented"),
    "SSEKMSEncryptionContext": ("e30=", "501 NotImplemented"),
    "WriteOffsetBytes": (1, "501 NotImplemented"),
    "ObjectLockEventHold": ("ON", "501 NotImplemented"),
    "ObjectLockEventHoldDurationDays": (1, "501 NotImplemented"),
    "ObjectLockEventHoldDurationYears": (1, "501 NotImplemented"),
    "IfMatchInitiatedTime": (NOW - timedelta(1), "412 PreconditionFailed"),
    "IfMatchLastModifiedTime": (NOW - timedelta(1), "412 PreconditionFailed"),
    "IfMatchSize": (99, "412 PreconditionFailed"),
    "IfMatch": ('"other"', "412 PreconditionFailed"),
    "IfUnmodifiedSince": (NOW - timedelta(1), "412 PreconditionFailed"),
    "IfModifiedSince": (NOW + timedelta(1), "304 304"),
    "CopySourceIfMatch": ('"other"', "412 PreconditionFailed"),
    "CopySourceIfNoneMatch": ("*", "412 PreconditionFailed"),
    "CopySourceIfModifiedSince": (NOW + timedelta(1), "412 PreconditionFailed"),
    "CopySourceIfUnmodifiedSince": (NOW - timedelta(1), "412 PreconditionFailed"),
    "EncodingType": ("other", "400 InvalidArgument"),
    "VersionId": ("other", "400 InvalidArgument"),
    "VersionIdMarker": ("null", "400 InvalidArgument"),
    "StorageClass": ("OTHER", "400 InvalidStorageClass"),
    "WebsiteRedirectLocation": ("other", "400 InvalidRedirectLocation"),
}
for name in "CRC32 CRC32C CRC64NVME SHA1 SHA256 SHA512 MD5 XXHASH64 XXHASH3 XXHASH128".split():
    COMMON[f"Checksum{name}"] = ("AAAAAQ==", "400 BadDigest")


def result(call, arguments):
    try:
        return str(call(**arguments)["ResponseMetadata"]["HTTPStatusCode"])
    except call.__self__.exceptions.ClientError as error:
        return f"{error.response['ResponseMetadata']['HTTPStatusCode']} {error.response['Error']['Code']}"


def test_the_docs_list_just_the_operations_that_are_served():
    source = (Path(__file__).parents[2] / "gateway/src/operations/mod.rs").read_text()
    assert sorted(re.findall(r"^    \w+\((\w+)Input\)", source, re.M)) == sorted(SERVED)


@pytest.mark.parametrize("operation", SERVED)
def test_an_operation_has_awss_status_and_treats_the_common_parameters_as_documented(s3, operation):
    bucket = f"reference-{operation.lower()}"
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    model, call = (
        s3.meta.service_model.operation_model(operation),
        getattr(s3, xform_name(operation)),
    )
    members, required = model.input_shape.members, model.input_shape.required_members

    def fresh():
        s3.put_object(Bucket=bucket, Key="key", Body=b"data")
        needed = NEEDED | {"Bucket": bucket, "CopySource": f"{bucket}/key"}
        if "UploadId" in members:
            place = {"Bucket": bucket, "Key": "key"}
            place["UploadId"] = s3.create_multipart_upload(**place)["UploadId"]
            part = {"PartNumber": 1, "ETag": s3.upload_part(**place, PartNumber=1)["ETag"]}
            needed |= place | {"MultipartUpload": {"Parts": [part]}}
        names = [*required, *{"MultipartUpload"}.intersection(members)]
        return {name: needed[name] for name in names} | NEEDED_BY.get(operation, {})

    usual = result(call, fresh())
    statuses = {"PutBucketPolicy": 204, "PutBucketTagging": 204}
    success = str(statuses.get(operation, model.http.get("responseCode", 200)))
    assert (
        usual == success
        or (operation.startswith("Get") and usual.startswith("404"))
        or (usual == "409 BucketNotEmpty")
    )
    if "Bucket" in members and operation != "CreateBucket":
        missing = result(call, fresh() | {"Bucket": "missing"})
        assert missing in ("404 NoSuchBucket", "404 404")
    for name in sorted(COMMON.keys() & members.keys()):
        value, expected = COMMON[name]
        if (operation, name) == ("CopyObject", "IfMatch"):
            s3.put_object(Bucket=bucket, Key="copy")
        if operation == "CompleteMultipartUpload" and name[8:] not in ("CRC32", "CRC64NVME"):
            # The parts have no checksum of that kind.
            expected = "400 InvalidRequest" if name.startswith("Checksum") else expected
        if operation.startswith("Head") and expected:
            expected = f"{expected[:3]} {expected[:3]}"
        assert result(call, fresh() | {name: value}) == (expected or usual), name


@pytest.mark.parametrize("way", ["put", "copy", "parts"])
def test_every_way_of_writing_keeps_every_header(s3, way):
    bucket, until = f"reference-{way}", (NOW + timedelta(1)).replace(microsecond=0)
    owner = f"id={s3.list_buckets()['Owner']['ID']}"
    grants = dict.fromkeys(
        ("GrantFullControl", "GrantRead", "GrantReadACP", "GrantWriteACP"), owner
    )
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True, GrantWrite=owner, **grants)
    assert len(s3.get_bucket_acl(Bucket=bucket)["Grants"]) == 5
    abort = {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1}}
    rule = RULE | abort | {"ID": "old", "Filter": {"Prefix": "k"}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    content = {"CacheControl": "no-cache", "ContentDisposition": "inline", "ContentEncoding": "br"}
    content |= {"ContentLanguage": "fr", "ContentType": "a/b", "Expires": until}
    kept = content | {"Metadata": {"a": "b"}, "StorageClass": "STANDARD_IA"}
    kept |= {"WebsiteRedirectLocation": "/a", "ServerSideEncryption": "AES256"}
    kept |= {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": until}
    kept |= {"ObjectLockLegalHoldStatus": "ON"}
    for key, access, count in (("key", grants, 4), ("key2", {"ACL": "public-read"}, 2)):
        place, given = {"Bucket": bucket, "Key": key}, kept | access | {"Tagging": "a=b"}
        if way == "put":
            reply = s3.put_object(**place, **given, Body=b"data", ContentLength=4, IfNoneMatch="*")
        elif way == "copy":
            s3.put_object(Bucket=bucket, Key="source", Body=b"data")
            given |= {"MetadataDirective": "REPLACE", "TaggingDirective": "REPLACE"}
            reply = s3.copy_object(**place, **given, CopySource=f"{bucket}/source", IfNoneMatch="*")
        else:
            begun = s3.create_multipart_upload(**place, **given)
            assert begun["AbortRuleId"] == "old" and begun["AbortDate"] > until
            upload = place | {"UploadId": begun["UploadId"]}
            etag = s3.upload_part(**upload, PartNumber=1, Body=b"data", ContentLength=4)["ETag"]
            parts = {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": etag}]}}
            reply = s3.complete_multipart_upload(
                **upload, **parts, MpuObjectSize=4, IfNoneMatch="*"
            )
        assert reply["Expiration"].endswith('00:00:00 GMT", rule-id="old"')
        assert len(s3.get_object_acl(**place)["Grants"]) == count
        assert s3.get_object_tagging(**place)["TagSet"] == TAGS["TagSet"]
        for look in (s3.head_object, s3.get_object):
            found = look(**place, ChecksumMode="ENABLED")
            assert kept.items() <= found.items() and found["Expiration"] == reply["Expiration"]
            assert found["ChecksumType"] == "FULL_OBJECT"
            assert outcome(look, **place, IfNoneMatch=found["ETag"]) == "304 304"
            others = {name: "c/d" for name in content} | {"Expires": until + timedelta(1)}
            overrides = {f"Response{name}": value for name, value in others.items()}
            assert others.items() <= look(**place, **overrides, Range="bytes=1-").items()
            assert look(**place, PartNumber=1)["ContentLength"] == 4


@pytest.mark.parametrize("algorithm", ["SHA512", "MD5"])
def test_a_newer_checksum_is_checked_kept_and_composed(s3, bucket, algorithm):
    def digest(data):
        return hashlib.new(algorithm, data).digest()

    field, place = f"Checksum{algorithm}", {"Bucket": bucket, "Key": "key"}
    own = {field: base64.b64encode(digest(b"data")).decode()}
    upload = s3.create_multipart_upload(**place, ChecksumAlgorithm=algorithm)["UploadId"]
    etag = s3.upload_part(**place, UploadId=upload, PartNumber=1, Body=b"data", **own)["ETag"]
    assert s3.list_parts(**place, UploadId=upload)["Parts"][0][field] == own[field]
    parts = {"Parts": [own | {"PartNumber": 1, "ETag": etag}]}
    whole = s3.complete_multipart_upload(**place, UploadId=upload, MultipartUpload=parts)[field]
    assert whole == base64.b64encode(digest(digest(b"data"))).decode() + "-1"
    described = s3.get_object_attributes(**place, ObjectAttributes=["Checksum"])
    assert described["Checksum"] == {field: whole, "ChecksumType": "COMPOSITE"}
    copied = s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/key")
    assert copied["CopyObjectResult"][field] == own[field] and read(s3, bucket, "copy") == b"data"


def test_a_bucket_has_up_to_50_tags(s3, bucket):
    tags = [{"Key": f"{number:02}", "Value": "é"} for number in range(51)]
    refusal = outcome(s3.put_bucket_tagging, Bucket=bucket, Tagging={"TagSet": tags})
    assert refusal == "400 InvalidTag"
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags[:50]})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags[:50]
    s3.delete_bucket_tagging(Bucket=bucket)
    assert outcome(s3.get_bucket_tagging, Bucket=bucket) == "404 NoSuchTagSet"


def test_a_copy_within_a_bucket_that_has_versions_takes_no_space(home, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    first = s3.put_object(Bucket=bucket, Key="old", Body=bytes(99_999))["VersionId"]
    s3.copy_object(Bucket=bucket, Key="new", CopySource=f"{bucket}/old")
    s3.delete_object(Bucket=bucket, Key="old")
    usage = home.json("du", bucket)
    assert (usage["old_versions"], usage["old_size"]) == (1, 0)
    s3.delete_object(Bucket=bucket, Key="old", VersionId=first)
    assert read(s3, bucket, "new") == bytes(99_999)


def test_listings_take_their_filters_and_their_pages(s3, bucket):
    place = {"Bucket": bucket, "Key": "a/b/c"}
    place["UploadId"] = s3.create_multipart_upload(**place, ChecksumAlgorithm="CRC32")["UploadId"]
    parts = []
    for number, size in ((1, 5 << 20), (2, 1)):
        etag = s3.upload_part(**place, PartNumber=number, Body=bytes(size))["ETag"]
        parts.append({"PartNumber": number, "ETag": etag})
    done = place | {"MultipartUpload": {"Parts": parts}}
    refusal = outcome(s3.complete_multipart_upload, **done, ChecksumType="FULL_OBJECT")
    assert refusal == "400 BadDigest"
    s3.complete_multipart_upload(**done, ChecksumType="COMPOSITE")
    page = {"ObjectAttributes": ["ObjectParts"], "MaxParts": 1, "PartNumberMarker": 1}
    found = s3.get_object_attributes(Bucket=bucket, Key="a/b/c", **page)["ObjectParts"]
    assert [(it["PartNumber"], it["Size"]) for it in found["Parts"]] == [(2, 1)]

    s3.put_object(Bucket=bucket, Key="b")
    for listing in (s3.list_objects, s3.list_objects_v2, s3.list_object_versions):
        found = listing(Bucket=bucket, Prefix="a/", Delimiter="/")
        assert found["CommonPrefixes"] == [{"Prefix": "a/b/"}]
    [found] = s3.list_objects_v2(Bucket=bucket, StartAfter="a/b/c", FetchOwner=True)["Contents"]
    assert (found["Key"], found["Owner"]) == ("b", s3.list_buckets()["Owner"])

    where = {"LocationConstraint": "sa-east-1"}
    for suffix in "ab":
        s3.create_bucket(Bucket=f"{bucket}-{suffix}", CreateBucketConfiguration=where)
    page = {"BucketRegion": "sa-east-1", "MaxBuckets": 1}
    token = s3.list_buckets(**page)["ContinuationToken"]
    assert s3.list_buckets(**page, ContinuationToken=token)["Buckets"][0]["Name"] == f"{bucket}-b"
