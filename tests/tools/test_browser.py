"""Chromium, with pages on other origins than the gateway's."""

import base64
import json

from conftest import connect, read

PICTURE = base64.b64decode("R0lGODlhAwABAIAAAP8AAAAAACwAAAAAAwABAAACAoQLADs=")
# It reports each thing that it manages to do.
THIEF = """<script>
async function steal(urls) {
  const done = [];
  for (const url of urls) {
    await fetch(url).then(it => it.text()).then(it => done.push(it), () => {});
    await fetch(url, {method: "DELETE"}).then(it => it.ok && done.push("deleted"), () => {});
    const frame = document.createElementNS("http://www.w3.org/1999/xhtml", "iframe");
    frame.src = url;
    await new Promise(loaded => { frame.onload = loaded; document.documentElement.append(frame) });
    try { done.push(frame.contentDocument.body.textContent) } catch {}
  }
  try { done.push(localStorage.getItem("token")) } catch {}
  return done.filter(it => it === "secret" || it === "deleted");
}
</script>"""


def hosted(endpoint, bucket):
    return endpoint.replace("127.0.0.1", f"{bucket}.localhost")


def publish(s3, bucket, key, body, kind="text/html"):
    s3.put_object(Bucket=bucket, Key=key, Body=body, ContentType=kind, ACL="public-read")


def test_a_page_on_another_origin_uploads_by_url_and_by_form_and_shows_a_picture(
    browser, endpoint, s3, bucket
):
    app = f"{bucket}-app"
    s3.create_bucket(Bucket=app)
    origin = hosted(endpoint, app)
    form = s3.generate_presigned_post(
        bucket,
        "${filename}",
        {"acl": "public-read", "success_action_redirect": f"{origin}/done.html"},
        [{"acl": "public-read"}, {"success_action_redirect": f"{origin}/done.html"}],
    )
    inputs = "".join(f"<input type=hidden name={k} value='{v}'>" for k, v in form["fields"].items())
    start = f"<form method=post enctype=multipart/form-data action={form['url']}>"
    publish(
        s3, app, "form.html", f"{start}{inputs}<input type=file name=file><button>Send</button>"
    )
    publish(s3, app, "done.html", f"<img src={endpoint}/{bucket}/dot.gif>")

    page = browser.new_page()
    page.goto(f"{origin}/form.html")
    put = """url => fetch(url, {method: "PUT", body: "data", headers: {"Content-Type": "a/b"}})
        .then(it => it.headers.get("ETag"), () => "blocked")"""
    for version in (None, "s3v4"):
        place = {"Bucket": bucket, "Key": f"put-{version}", "ContentType": "a/b"}
        url = connect(endpoint, signature_version=version).generate_presigned_url(
            "put_object", place
        )
        if version is None:
            assert page.evaluate(put, url) == "blocked"
            rule = {"AllowedOrigins": [origin], "AllowedMethods": ["PUT"], "AllowedHeaders": ["*"]}
            rules = {"CORSRules": [rule | {"ExposeHeaders": ["ETag"]}]}
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration=rules)
        assert page.evaluate(put, url) == s3.head_object(Bucket=bucket, Key=place["Key"])["ETag"]

    file = {"name": "dot.gif", "mimeType": "image/gif", "buffer": PICTURE}
    page.set_input_files("input[type=file]", file)
    page.click("button")
    page.wait_for_url(f"{origin}/done.html?*")
    assert page.evaluate("document.images[0].naturalWidth") == 3
    assert read(s3, bucket, "dot.gif") == PICTURE


def test_a_hostile_page_gets_nothing_from_a_bucket_that_its_visitor_can_reach(
    browser, home, endpoint, s3, bucket
):
    # Anyone on this machine may do anything in the victim's bucket, so the visitor may.
    victim = f"{bucket}-victim"
    s3.create_bucket(Bucket=victim)
    statement = {"Effect": "Allow", "Principal": "*", "Action": "*", "Resource": "*"}
    statement["Condition"] = {"IpAddress": {"aws:SourceIp": "127.0.0.1"}}
    s3.put_bucket_policy(Bucket=victim, Policy=json.dumps({"Statement": statement}))
    publish(s3, victim, "key", "secret", "text/plain")
    publish(s3, victim, "own.html", THIEF)
    publish(s3, bucket, "page.html", THIEF)
    picture = f'<svg xmlns="http://www.w3.org/2000/svg">{THIEF}</svg>'.replace("&&", "&amp;&amp;")
    publish(s3, bucket, "page.svg", picture, "image/svg+xml")
    targets = [f"{endpoint}/{victim}/key", f"{hosted(endpoint, victim)}/key", f"/{victim}/key"]

    page = browser.new_page()
    page.goto(f"{hosted(endpoint, victim)}/own.html")
    page.evaluate("localStorage.setItem('token', 'secret')")
    link = home.json("link", f"{bucket}/page.html", "--endpoint", endpoint)["url"]
    for url in (f"{endpoint}/{bucket}/page.html", f"{hosted(endpoint, bucket)}/page.html", link):
        page.goto(url)
        assert page.evaluate("urls => steal(urls)", targets) == [], url
    page.goto(f"{endpoint}/{bucket}/page.svg")
    assert page.evaluate("[typeof steal, origin]") == ["function", "null"]

    # Under a link to a folder, the page's own URL would give away the rest of the folder.
    page.goto(home.json("link", f"{bucket}/", "--endpoint", endpoint)["url"])
    page.click("text=page.html")
    assert page.url.endswith("/page.html") and page.evaluate("typeof steal") == "undefined"

    # The same script does work from the victim's own origin.
    page.goto(f"{hosted(endpoint, victim)}/own.html")
    assert page.evaluate("steal(['/key'])") == ["secret", "deleted", "secret"]
