"""Policies, ACLs, ownership controls and public access blocks."""

import json

import pytest

from conftest import connect, fetch, outcome, read

DENIED = "403 AccessDenied"
EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"


def policy(bucket, *statements):
    whole = {"Effect": "Allow", "Principal": "*", "Resource": f"arn:aws:s3:::{bucket}/*"}
    return json.dumps({"Version": "2012-10-17", "Statement": [whole | it for it in statements]})


def grants(reply):
    return sorted((it["Grantee"].get("URI", "owner"), it["Permission"]) for it in reply["Grants"])


def test_a_new_bucket_is_private_and_takes_public_read_on_an_upload(home, endpoint, s3, bucket):
    url = f"{endpoint}/{bucket}"
    assert home.json("bucket", bucket)["public"] is False
    s3.put_object(Bucket=bucket, Key="private", Body=b"data")
    s3.put_object(Bucket=bucket, Key="public", Body=b"data", ACL="public-read")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/public")
    paths = ("/public", "/public?1706745600", "/private", "/copy", "/missing", "", "/public?acl")
    assert [fetch(url + path).status for path in paths] == [200, 200, 403, 403, 403, 403, 403]
    assert fetch(f"{url}/public?response-content-type=text/html").status == 400
    assert fetch(f"{url}/public", "DELETE").status == 403
    assert fetch(f"{url}-missing/key").status == 404

    assert [it["key"] for it in home.json("ls", bucket) if it["public"]] == ["public"]
    assert b"public  (public)" in home.run("ls", bucket)
    assert f"{bucket}  (public: anyone can read the objects".encode() in home.run("ls")
    s3.put_object(Bucket=bucket, Key="public", Body=b"new")
    assert fetch(f"{url}/public").status == 403


def test_acls_come_back_as_given_by_name_by_header_or_in_the_body(s3, anyone, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"data")
    owner = s3.get_bucket_acl(Bucket=bucket)["Owner"]
    headers = ("GrantFullControl", "GrantRead", "GrantReadACP", "GrantWrite", "GrantWriteACP")
    names = ("FULL_CONTROL", "READ", "READ_ACP", "WRITE", "WRITE_ACP")
    for put, get, place in (
        (s3.put_bucket_acl, s3.get_bucket_acl, {"Bucket": bucket}),
        (s3.put_object_acl, s3.get_object_acl, {"Bucket": bucket, "Key": "key"}),
    ):
        put(**place, **dict.fromkeys(headers, f'id="{owner["ID"]}"'))
        assert grants(get(**place)) == [("owner", name) for name in names]
        put(**place, ACL="public-read")
        shown = get(**place)
        assert grants(shown) == [(EVERYONE, "READ"), ("owner", "FULL_CONTROL")]
        put(**place, ACL="private")
        put(**place, AccessControlPolicy={"Owner": owner, "Grants": shown["Grants"]})
        assert grants(get(**place)) == grants(shown)
        for arguments, expected in (
            ({"ACL": "public"}, "400 InvalidArgument"),
            ({"GrantRead": "id=other"}, "400 InvalidArgument"),
            ({"GrantRead": "emailAddress=a@example.org"}, "400 UnresolvableGrantByEmailAddress"),
            ({"GrantRead": f"uri={EVERYONE}", "ACL": "private"}, "400 InvalidRequest"),
            ({}, "400 MissingSecurityHeader"),
        ):
            assert outcome(put, **place, **arguments) == expected
    assert read(anyone, bucket, "key") == b"data"
    assert anyone.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
    assert outcome(anyone.get_object, Bucket=bucket, Key="missing") == "404 NoSuchKey"
    assert outcome(s3.put_object_acl, Bucket=bucket, Key="no", ACL="private") == "404 NoSuchKey"


def test_each_version_has_its_own_acl(s3, anyone, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    old, new = (s3.put_object(Bucket=bucket, Key="key", Body=it)["VersionId"] for it in "ab")
    s3.put_object_acl(Bucket=bucket, Key="key", VersionId=old, ACL="public-read")
    s3.put_object_tagging(Bucket=bucket, Key="key", VersionId=old, Tagging={"TagSet": []})
    assert len(s3.get_object_acl(Bucket=bucket, Key="key", VersionId=old)["Grants"]) == 2
    assert read(anyone, bucket, "key", VersionId=old) == b"a"
    assert outcome(anyone.get_object, Bucket=bucket, Key="key", VersionId=new) == DENIED
    assert len(s3.list_object_versions(Bucket=bucket)["Versions"]) == 2


@pytest.mark.parametrize(
    ("condition", "allowed"),
    [
        ({"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}}, "ab"),
        ({"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}, ""),
        ({"Bool": {"aws:SecureTransport": "true"}}, ""),
        ({"StringLike": {"aws:Referer": "https://a.example/*"}}, "a"),
        ({"StringEquals": {"s3:ExistingObjectTag/shown": "b"}}, "b"),
        ({"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}, ""),
    ],
)
def test_a_policy_lets_in_just_what_meets_its_condition(endpoint, s3, bucket, condition, allowed):
    text = policy(bucket, {"Action": "s3:GetObject", "Condition": condition})
    s3.put_bucket_policy(Bucket=bucket, Policy=text, ConfirmRemoveSelfBucketAccess=False)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    for key in "ab":
        s3.put_object(Bucket=bucket, Key=key, Body=b"", Tagging=f"shown={key}")
        headers = {"Referer": f"https://{key}.example/page", "X-Forwarded-For": "192.0.2.1"}
        status = fetch(f"{endpoint}/{bucket}/{key}", headers=headers).status
        assert status == (200 if key in allowed else 403)


def test_a_denial_binds_every_key_and_the_owner_can_still_remove_it(
    home, endpoint, s3, bucket, tmp_path
):
    unencrypted = {"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}}
    intern = {"AWS": "arn:aws:iam:::user/intern"}
    text = policy(
        bucket,
        {"Effect": "Deny", "Action": "s3:PutObject", "Condition": unencrypted},
        {"Effect": "Deny", "Action": "s3:Delete*", "Principal": intern},
        {"Effect": "Deny", "Action": "s3:*Policy", "Resource": f"arn:aws:s3:::{bucket}"},
    )
    s3.put_bucket_policy(Bucket=bucket, Policy=text)
    assert outcome(s3.put_object, Bucket=bucket, Key="key") == DENIED
    (tmp_path / "file").write_bytes(bytes(9 << 20))
    s3.upload_file(tmp_path / "file", bucket, "key", {"ServerSideEncryption": "AES256"})
    app = connect(endpoint, keys=home.json("access", "create", "intern"))
    refused = app.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "key"}]})["Errors"]
    assert [(it["Key"], it["Code"]) for it in refused] == [("key", "AccessDenied")]
    assert outcome(app.delete_bucket_policy, Bucket=bucket) == DENIED
    assert not s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    s3.delete_bucket_policy(Bucket=bucket)
    assert outcome(s3.get_bucket_policy, Bucket=bucket) == "404 NoSuchBucketPolicy"
    for wrong in ("[", policy(bucket, {"Action": "s3:Eat"}), policy("other", {"Action": "*"})):
        assert outcome(s3.put_bucket_policy, Bucket=bucket, Policy=wrong) == "400 MalformedPolicy"


def test_each_of_the_four_blocks_does_its_own_part(s3, anyone, bucket):
    missing = "404 NoSuchPublicAccessBlockConfiguration"
    assert outcome(s3.get_public_access_block, Bucket=bucket) == missing
    text = policy(bucket, {"Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/policy"})
    attempts = {
        "BlockPublicAcls": (s3.put_object, {"Key": "acl", "ACL": "public-read"}),
        "BlockPublicPolicy": (s3.put_bucket_policy, {"Policy": text}),
        "IgnorePublicAcls": (anyone.get_object, {"Key": "acl"}),
        "RestrictPublicBuckets": (anyone.get_object, {"Key": "policy"}),
    }
    s3.put_object(Bucket=bucket, Key="policy")
    for block in (None, *attempts):
        wanted = {name: name == block for name in attempts}
        s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration=wanted)
        assert s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"] == wanted
        for name, (operation, arguments) in attempts.items():
            if name == block:
                assert outcome(operation, Bucket=bucket, **arguments) == DENIED
            else:
                operation(Bucket=bucket, **arguments)
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    s3.delete_public_access_block(Bucket=bucket)
    assert outcome(s3.get_public_access_block, Bucket=bucket) == missing


def test_ownership_controls_turn_acls_off(s3, anyone, bucket):
    enforced = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    missing = "404 OwnershipControlsNotFoundError"
    assert outcome(s3.get_bucket_ownership_controls, Bucket=bucket) == missing
    s3.put_object(Bucket=bucket, Key="key", ACL="public-read")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    conflict = "400 InvalidBucketAclWithObjectOwnership"
    put = s3.put_bucket_ownership_controls
    assert outcome(put, Bucket=bucket, OwnershipControls=enforced) == conflict
    s3.put_bucket_acl(Bucket=bucket, ACL="private")
    put(Bucket=bucket, OwnershipControls=enforced)
    assert s3.get_bucket_ownership_controls(Bucket=bucket)["OwnershipControls"] == enforced
    assert outcome(anyone.get_object, Bucket=bucket, Key="key") == DENIED
    refused = "400 AccessControlListNotSupported"
    assert outcome(s3.put_object, Bucket=bucket, Key="new", ACL="public-read") == refused
    assert outcome(s3.put_bucket_acl, Bucket=bucket, ACL="private") == refused
    s3.put_object(Bucket=bucket, Key="new", ACL="bucket-owner-full-control")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    assert read(anyone, bucket, "key") == b""
    first = {"Bucket": f"{bucket}-new", "ObjectOwnership": "BucketOwnerEnforced"}
    assert outcome(s3.create_bucket, **first, ACL="public-read") == conflict
    s3.create_bucket(**first)
    assert s3.get_bucket_ownership_controls(Bucket=first["Bucket"])["OwnershipControls"] == enforced


def test_a_bucket_that_is_made_again_has_none_of_its_old_settings(home, s3, anyone, bucket):
    name, tags = f"{bucket}-again", [{"Key": "a", "Value": "<b> & é"}]
    s3.create_bucket(Bucket=name, ACL="public-read", CreateBucketConfiguration={"Tags": tags})
    s3.create_bucket(Bucket=name, ACL="private")
    assert s3.get_bucket_tagging(Bucket=name)["TagSet"] == tags
    assert anyone.list_objects_v2(Bucket=name)["KeyCount"] == 0
    again = outcome(s3.create_bucket, Bucket=name, ACL="public-read-write")
    assert again == "409 BucketAlreadyOwnedByYou"
    assert home.json("bucket", name, "--public", "on")["anyone_can"] == [
        "read its objects",
        "list it",
    ]
    s3.delete_bucket(Bucket=name)
    s3.create_bucket(Bucket=name)
    assert outcome(anyone.list_objects_v2, Bucket=name) == DENIED
    assert outcome(s3.get_bucket_tagging, Bucket=name) == "404 NoSuchTagSet"
    assert home.json("bucket", name)["public"] is False
