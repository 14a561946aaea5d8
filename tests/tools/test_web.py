"""CORS, forms, version 2 signatures and websites, at the level of HTTP."""

import base64
import hashlib
import urllib.parse

import pytest

from conftest import connect, fetch, outcome, read


def post(form, data=b"data", **changes):
    fields = {
        name: value for name, value in (form["fields"] | changes).items() if value is not None
    }
    start = '--b\r\nContent-Disposition: form-data; name="{}"{}\r\n\r\n'
    parts = [f"{start.format(name, '')}{value}\r\n" for name, value in fields.items()]
    body = "".join([*parts, start.format("file", r'; filename="C:\\a b.txt"')]).encode()
    headers = {"Content-Type": "multipart/form-data; boundary=b"}
    return fetch(form["url"], "POST", body + data + b"\r\n--b--\r\n", headers)


@pytest.mark.parametrize("version", [None, "s3v4"])
def test_a_form_stores_only_what_its_policy_allows(endpoint, s3, bucket, version):
    signer = connect(endpoint, signature_version=version)
    fields = {"acl": "public-read", "Content-Type": "image/png", "x-amz-meta-a": "b"}
    conditions = [
        {"acl": "public-read"},
        {"x-amz-meta-a": "b"},
        ["content-length-range", 2, 9 << 20],
    ]
    conditions += [["starts-with", "$Content-Type", "image/"]]
    conditions += [
        ["starts-with", f"${name}", ""] for name in ("success_action_status", "redirect")
    ]
    form = signer.generate_presigned_post(bucket, "up/${filename}", fields, conditions)
    assert ("AWSAccessKeyId" in form["fields"]) == (version is None)
    signature = "signature" if version is None else "x-amz-signature"
    for changes, expected in (
        ({"key": "other/a"}, "403 AccessDenied"),
        ({"key": "up/" + "${filename}" * 1500}, "400 KeyTooLongError"),
        ({"key": None}, "400 InvalidArgument"),
        ({"acl": "public-read-write"}, "403 AccessDenied"),
        ({"Content-Type": "image/png, text/html"}, "403 AccessDenied"),
        ({"x-amz-meta-extra": "c"}, "403 AccessDenied"),
        ({"x-ignore-a": "a" * 21000}, "400 MaxPostPreDataLengthExceededError"),
        ({"x-amz-checksum-sha256": base64.b64encode(bytes(32)).decode()}, "400 BadDigest"),
        ({signature: "abcd"}, "403 SignatureDoesNotMatch"),
        ({signature: None}, "400 InvalidArgument"),
        ({"data": b"a"}, "400 EntityTooSmall"),
        ({"data": bytes((9 << 20) + 1)}, "400 EntityTooLarge"),
    ):
        assert post(form, **changes).outcome == expected, list(changes)
    assert post(signer.generate_presigned_post(bucket, "a", ExpiresIn=-1)).status == 403
    assert post(form | {"url": f"{endpoint}/other"}).status == 403
    assert post({"url": form["url"], "fields": {"key": "a"}}).status == 403
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0

    data = b"\r\n--a" * (1 << 20)
    assert post(form, data).status == 204
    found = fetch(f"{endpoint}/{bucket}/up/a%20b.txt")
    assert (found.body, found.headers["Content-Type"]) == (data, "image/png")
    assert b"<Key>up/a b.txt</Key>" in post(form, success_action_status="201").body
    moved = post(form, redirect="https://a.example/done?b=c")
    etag = f"%22{hashlib.md5(b'data').hexdigest()}%22"
    location = f"https://a.example/done?b=c&bucket={bucket}&key=up%2Fa+b.txt&etag={etag}"
    assert (moved.status, moved.headers["Location"]) == (303, location)


@pytest.mark.parametrize("style", ["path", "virtual"])
def test_version_2_signs_headers_and_urls_and_a_url_cannot_be_widened(endpoint, bucket, style):
    old = connect(endpoint, signature_version="s3", s3={"addressing_style": "path"})
    old.put_object(Bucket=bucket, Key="a + é", Body=b"data", Metadata={"a": "b"})
    assert old.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
    assert old.get_bucket_policy_status(Bucket=bucket) and read(old, bucket, "a + é") == b"data"

    signer = connect(endpoint.replace("127.0.0.1", "localhost"), s3={"addressing_style": style})
    place = {"Bucket": bucket, "Key": "new é"}
    extras = {"ContentType": "a/b", "Metadata": {"c": "d"}, "ACL": "private"}
    url = signer.generate_presigned_url("put_object", place | extras)
    assert "AWSAccessKeyId" in url
    kind = {"Content-Type": "a/b"}
    for extra in ("&x-amz-copy-source=b/k", "&x-amz-acl=public-read", "&legal-hold", "&tagging"):
        assert fetch(url + extra, "PUT", b"", kind).outcome == "403 SignatureDoesNotMatch"
    assert fetch(url, "PUT", b"", kind | {"x-amz-tagging": "a=b"}).status == 403
    assert fetch(url, "PUT", b"data", kind).status == 200
    found = fetch(signer.generate_presigned_url("get_object", place | {"ResponseExpires": 0}))
    assert (found.body, found.headers["x-amz-meta-c"]) == (b"data", "d")
    pinned = place | {"ResponseContentType": "a", "VersionId": "null"}
    url = signer.generate_presigned_url("get_object", pinned).replace("versionId=null&", "")
    assert fetch(url.replace("type=a", "type=a%26versionId%3Dnull")).status == 400
    assert fetch(signer.generate_presigned_url("get_object", place, -1)).status == 403
    assert fetch(signer.generate_presigned_url("list_objects", {"Bucket": bucket})).status == 200


def test_cors_rules_answer_preflights_and_mark_replies(endpoint, s3, bucket):
    url = f"{endpoint}/{bucket}/key"

    def preflight(origin, method, headers=""):
        asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": headers}
        return fetch(url, "OPTIONS", headers={"Origin": origin} | asked)

    assert preflight("https://a.example", "GET").outcome == "403 AccessForbidden"
    assert fetch(url, "OPTIONS").status == 400
    first = {"AllowedOrigins": ["https://*.example"], "AllowedMethods": ["PUT"], "ID": "up"}
    first |= {"AllowedHeaders": ["X-Amz-*"], "ExposeHeaders": ["ETag"], "MaxAgeSeconds": 60}
    rules = [first, {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules

    found = preflight("https://a.example", "PUT", "x-amz-acl, X-Amz-Meta-A").headers
    shown = [found[f"Access-Control-{it}"] for it in ("Allow-Origin", "Allow-Headers", "Max-Age")]
    assert shown == ["https://a.example", "x-amz-acl, x-amz-meta-a", "60"]
    assert preflight("https://a.example.org", "PUT").status == 403
    assert preflight("https://a.example", "PUT", "authorization").status == 403
    denied = fetch(url, headers={"Origin": "http://other"})
    assert (denied.status, denied.headers["Access-Control-Allow-Origin"]) == (403, "*")
    assert "Origin" in fetch(url).headers["Vary"]

    for wrong, expected in (
        ([first | {"AllowedMethods": ["PATCH"]}], "400 InvalidRequest"),
        ([first | {"AllowedOrigins": ["*.*"]}], "400 InvalidRequest"),
        ([first] * 101, "400 MalformedXML"),
        ([first | {"AllowedOrigins": ["a" * 70000]}], "400 MaxMessageLengthExceeded"),
    ):
        given = {"CORSRules": wrong}
        assert outcome(s3.put_bucket_cors, Bucket=bucket, CORSConfiguration=given) == expected
    s3.delete_bucket_cors(Bucket=bucket)
    assert outcome(s3.get_bucket_cors, Bucket=bucket) == "404 NoSuchCORSConfiguration"


@pytest.mark.parametrize("style", ["path", "virtual", "own name"])
def test_a_website_has_index_pages_an_error_page_and_redirects(home, endpoint, s3, bucket, style):
    if style == "own name":
        bucket = f"{bucket}.example"
        s3.create_bucket(Bucket=bucket)
    hosts = {"path": endpoint[7:], "virtual": f"{bucket}.localhost", "own name": bucket}
    root = f"/{bucket}" if style == "path" else ""

    def visit(path):
        reply = fetch(endpoint + root + path, headers={"Host": hosts[style]})
        location = reply.headers.get("Location", "").replace(f"http://{hosts[style]}{root}", "")
        return reply.status, urllib.parse.unquote(location) or reply.body.decode()

    for key in ("index.html", "docs/index.html", "error.html"):
        home.run("put", "-", f"{bucket}/{key}", data=key.encode())
    s3.put_object(Bucket=bucket, Key="moved", WebsiteRedirectLocation="/docs/")
    rules = [
        {"Condition": {"KeyPrefixEquals": "old/"}, "Redirect": {"ReplaceKeyPrefixWith": "docs/"}},
        {
            "Condition": {"KeyPrefixEquals": "app/", "HttpErrorCodeReturnedEquals": "404"},
            "Redirect": {"HostName": "b.example", "Protocol": "https", "HttpRedirectCode": "307"},
        },
    ]
    site = {"IndexDocument": {"Suffix": "index.html"}, "ErrorDocument": {"Key": "error.html"}}
    site |= {"RoutingRules": rules}
    home.run("bucket", bucket, "--public", "on")
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=site)
    assert site.items() <= s3.get_bucket_website(Bucket=bucket).items()
    for path, expected in (
        ("/?utm_source=a", (200, "index.html")),
        ("/docs/", (200, "docs/index.html")),
        ("/docs", (302, "/docs/")),
        ("/missing", (404, "error.html")),
        ("/moved", (301, "/docs/")),
        ("/old/a%20b", (301, "/docs/a b")),
        ("/app/a", (307, "https://b.example/app/a")),
    ):
        assert visit(path) == expected, path
    page = fetch(f"{endpoint}{root}/", headers={"Host": hosts[style]}).headers
    assert page["Content-Type"].startswith("text/html")
    assert ("sandbox" in page.get("Content-Security-Policy", "")) == (style == "path")

    everything = {"RedirectAllRequestsTo": {"HostName": "b.example"}}
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=everything)
    assert visit("/a?b=c") == (301, "http://b.example/a?b=c")
    s3.delete_bucket_policy(Bucket=bucket)
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=site)
    assert visit("/")[0] == 403 and "index.html" not in visit("/")[1]
    for wrong in ({}, {"IndexDocument": {"Suffix": "a/b"}}, site | everything):
        refusal = outcome(s3.put_bucket_website, Bucket=bucket, WebsiteConfiguration=wrong)
        assert refusal == "400 InvalidArgument"
    s3.delete_bucket_website(Bucket=bucket)
    assert outcome(s3.get_bucket_website, Bucket=bucket) == "404 NoSuchWebsiteConfiguration"
