"""Hostile names and contents, other sites, and secrets."""

import json

from playwright.sync_api import expect

from conftest import fetch, make_certificate

from .conftest import Caller, contents, running, store

SCRIPT = "document.title = 'pwned'; fetch('/pwned')"
NAMES = [
    '<img src=x onerror="document.title=`pwned`">',
    "\"'><script>alert(1)<\\script>",
    "javascript:alert(1)",
    "a&key=b#c?d%2F+ e",
    "line\r\nSet-Cookie: a=b",
    "photo\u202egpj.exe",
    "..",
    "__proto__",
    "w" * 900,
]


def test_hostile_names_stay_text_and_can_be_opened_fetched_and_deleted(owner, s3, bucket):
    store(s3, bucket, {name: name.encode() for name in NAMES} | {"/../x": b"x"})
    owner.open("folder", bucket=bucket)
    links = owner.page.locator("td.name a")
    expect(links).to_have_count(len(NAMES) + 1)
    expect(owner.page.locator("main img, main script")).to_have_count(0)
    owner.sees("photo\ufffdgpj.exe")
    owner.review("hostile-names")
    fetched = set()
    for index in range(1, len(NAMES) + 1):
        links.nth(index).click()
        owner.sees("There is no preview")
        fetched.add(owner.download(lambda: owner.press("Download")).path().read_bytes().decode())
        owner.page.go_back()
    assert fetched == set(NAMES)
    for name in ("(no name)", ".."):
        owner.follow(f"{name} (folder)")
    owner.lists("x")
    owner.follow(bucket)
    owner.sees("10 items")
    owner.page.get_by_role("checkbox", name="Select all").check()
    owner.press("Delete")
    owner.press("Delete for good")
    owner.sees("This folder is empty")
    assert contents(s3, bucket) == {}


def test_hostile_html_and_svg_never_run(owner, console, s3, bucket):
    html = f"<script>{SCRIPT}</script><img src=/pwned>"
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"><script>{SCRIPT}</script></svg>'
    for key, body in {
        "a.html": html,
        "a.svg": svg,
        "a.png": html,
        "a.pdf": html,
        "a": html,
    }.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body, ContentType="text/html")
    owner.open("file", bucket=bucket, key="a.html")
    expect(owner.page.locator(".preview pre")).to_have_text(html)
    owner.open("file", bucket=bucket, key="a.svg")
    picture = owner.page.locator(".preview img")
    expect(picture).to_have_js_property("naturalWidth", 9)
    url = picture.get_attribute("src")
    # Opened by themselves, they are saved and not shown.
    for key in ("a.svg", "a.html", "a"):
        address = url.replace("a.svg", key)
        owner.download(
            lambda address=address: owner.page.evaluate("url => void open(url)", address)
        )
    for key, kind in [("a.png", "image/png"), ("a.pdf", "application/pdf")]:
        tab = owner.context.new_page()
        tab.goto(url.replace("a.svg", key))
        assert tab.evaluate("document.contentType") == kind
    assert not [it for it in owner.urls if "pwned" in it] and "pwned" not in owner.page.title()


def test_another_site_can_neither_frame_the_console_nor_act_through_it(
    owner, console, endpoint, s3, bucket
):
    store(s3, bucket, {"a": b"a"})
    # It is on another port of the same host, so it is sent the cookie.
    site = owner.context.new_page()
    site.goto(f"{endpoint}/.health")
    site.evaluate(
        """async ([origin, bucket]) => {
            const body = JSON.stringify({bucket, key: "a"});
            await fetch(`${origin}/api/delete`, {method: "POST", body, mode: "no-cors", credentials: "include"}).catch(() => {});
        }""",
        [console.origin, bucket],
    )
    frame = """url => new Promise(onload =>
        document.body.append(Object.assign(document.createElement("iframe"), {src: url, onload})))"""
    for url in (site.url, console.origin):
        site.evaluate(frame, url)
    assert [it.url.split(":")[0] for it in site.frames[1:]] == ["http", "chrome-error"]
    assert contents(s3, bucket) == {"a": b"a"}
    site.close()
    owner.page.evaluate("0")
    owner.errors.clear()


def test_requests_that_are_not_the_pages_own_are_refused(console, s3, bucket):
    store(s3, bucket, {"a": b"a"})
    caller, other = (Caller(console, {"token": console.token}) for _ in range(2))
    place, query = {"bucket": bucket, "key": "a"}, f"bucket={bucket}&key=a"
    for headers, status in [
        ({"Origin": console.content_url}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Host": "rebound.example.org"}, 403),
        ({"Host": "127.0.0.1; script-src *"}, 403),
        ({"Authorization": "", "Cookie": caller.cookie}, 401),
        ({"Authorization": f"Bearer {console.token}"}, 401),
    ]:
        assert caller.call("delete", place, headers).status == status, headers
    for name, body, status in [
        ("sign-in", {"token": ""}, 401),
        ("sign-in", {"token": "x" * 2000}, 400),
        ("delete", {"bucket": bucket}, 400),
        ("delete", [], 400),
        ("delete", place | {"written": 2**64 - 1}, 409),
        ("list-at", place | {"at": 2**64 - 1}, 200),
        ("make-link", place | {"seconds": 2**64 - 1}, 400),
        ("change-bucket", place | {"lock_seconds": 2**64 - 1}, 400),
        ("move", {"from": place, "to": place}, 400),
    ]:
        assert caller.call(name, body).status == status, (name, body)
    assert fetch(f"{console.origin}{caller.session['content_path']}?{query}").status == 404
    assert caller.content(query).body == b"a"
    for cookie in ("a=b", other.cookie.split(";")[0]):
        assert caller.content(query, cookie).status == 401


def test_signing_out_ends_the_session_and_the_owners_address(home, s3, bucket):
    store(s3, bucket, {"a": b"a"})
    with running(home) as console:
        caller, query = Caller(console, {"token": console.token}), f"bucket={bucket}&key=a"
        assert caller.content(query).body == b"a"
        caller.call("sign-out", {})
        assert (caller.content(query).status, caller.call("buckets", {}).status) == (401, 401)
        assert caller.call("sign-in", {"token": console.token}).status == 401
        token = json.loads(console.stdout.readline())["url"].split("=")[1]
        assert caller.call("sign-in", {"token": token}).status == 200


def test_the_token_leaves_the_address_and_https_works(new_user, home, s3, bucket, tmp_path):
    store(s3, bucket, {"a.txt": b"over TLS"})
    cert, key = make_certificate(tmp_path)
    with running(home, "--tls-cert", cert, "--tls-key", key) as console:
        owner = new_user(console).sign_in()
        assert owner.page.url == f"{console.origin}/#/" and console.origin.startswith("https:")
        owner.open("file", bucket=bucket, key="a.txt")
        owner.sees("over TLS")
        token = owner.page.evaluate("localStorage.session")
        assert not [it for it in owner.urls if token in it or console.token in it]
        assert [(it["secure"], it["httpOnly"]) for it in owner.context.cookies()] == [(True, True)]
        owner.press("Sign out")
        owner.sees("ask its owner for an access key")
        owner.page.reload()
        owner.sees("ask its owner for an access key")
