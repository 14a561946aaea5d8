"""Browsing, previewing, downloading and rearranging files."""

import base64
import io
import wave
import zipfile
from concurrent.futures import ThreadPoolExecutor

from playwright.sync_api import expect

from .conftest import contents, store

PDF = b"""%PDF-1.1
1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj
2 0 obj<</Type/Pages/Kids[3 0 R]/Count 1>>endobj
3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 300 144]>>endobj
trailer<</Root 1 0 R>>"""
# Gives a picture and a second of video, in Base64.
DRAW = """async () => {
    const canvas = Object.assign(document.createElement("canvas"), {width: 640, height: 360});
    const pen = canvas.getContext("2d"), recorder = new MediaRecorder(canvas.captureStream());
    const recorded = new Promise(resolve => recorder.ondataavailable = it => resolve(it.data));
    recorder.start();
    for (let step = 0; step < 20; step++) {
        pen.fillStyle = `hsl(${200 + step * 4} 60% 55%)`;
        pen.fillRect(step * 32, 0, 32, 360);
        await new Promise(resolve => setTimeout(resolve, 60));
    }
    recorder.stop();
    const blobs = [await new Promise(resolve => canvas.toBlob(resolve)), await recorded];
    return Promise.all(blobs.map(async it => btoa(Array.from(
        new Uint8Array(await it.arrayBuffer()), byte => String.fromCharCode(byte)).join(""))));
}"""
SEEK = """async (media, seconds) => {
    if (!media.readyState) await new Promise(resolve => media.onloadedmetadata = resolve);
    media.currentTime = seconds;
    await new Promise(resolve => media.onseeked = resolve);
    return media.currentTime;
}"""


def test_a_folder_is_browsed_sorted_and_searched_and_back_returns(owner, s3, bucket):
    files = {"b10.txt": b"1", "b9.txt": b"333", "Trips/Oslo/Fjord.jpg": b"22", "a.pdf": b"22"}
    store(s3, bucket, files)
    owner.open("")
    owner.sees("See the network")
    owner.review("buckets")
    owner.follow(bucket)
    owner.lists("Trips", "a.pdf", "b9.txt", "b10.txt")
    owner.review("folder")
    owner.follow("Size")
    owner.lists("Trips", "b9.txt", "a.pdf", "b10.txt")
    owner.page.get_by_role("searchbox").fill("FJORD")
    owner.page.keyboard.press("Enter")
    owner.lists("Trips/Oslo/Fjord.jpg")
    owner.page.go_back()
    owner.lists("Trips", "b9.txt", "a.pdf", "b10.txt")
    owner.follow("Trips (folder)")
    owner.page.reload()
    owner.lists("Oslo")
    owner.open("folder", bucket=bucket, search="nothing")
    owner.sees("Nothing matches")
    owner.open("folder", bucket="no-such-bucket")
    owner.sees("There is no such bucket")
    owner.was_refused(404)
    owner.review("failure")


def test_a_large_folder_loads_as_it_is_scrolled_and_is_sorted_as_a_whole(owner, s3, bucket):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda it: store(s3, bucket, {f"{it:03}": bytes(it)}), range(230)))
    owner.open("folder", bucket=bucket)
    rows = owner.page.locator("td.name")
    expect(rows).to_have_count(100)
    owner.button("Show more").scroll_into_view_if_needed()
    expect(rows).to_have_count(200)
    owner.follow("Size")
    expect(rows.first).to_have_text("229")


def test_each_kind_of_file_is_previewed_from_the_other_origin(owner, console, s3, bucket):
    picture, video = map(base64.b64decode, owner.page.evaluate(DRAW))
    sound = io.BytesIO()
    with wave.open(sound, "wb") as writer:
        writer.setparams((1, 2, 48_000, 0, "NONE", ""))
        writer.writeframes(bytes(96_000 * 200))
    files = {"a.png": picture, "a.webm": video, "a.wav": sound.getvalue(), "a.pdf": PDF}
    store(s3, bucket, files | {"a.txt": "Grüße\n".encode() * 50_000, "a.bin": b"1", "b.png": b"1"})
    shown = owner.page.locator(".preview > *")
    ranges = []
    owner.page.on("request", lambda it: ranges.append(it.headers.get("range")))

    owner.open("file", bucket=bucket, key="a.png")
    expect(shown).to_have_js_property("naturalWidth", 640)
    assert shown.get_attribute("src").startswith(console.content_url + "/")
    owner.review("picture")
    owner.open("file", bucket=bucket, key="a.webm")
    expect(shown).to_have_js_property("videoWidth", 640)
    assert shown.evaluate(SEEK, 0.1) == 0.1
    owner.review("video")
    owner.open("file", bucket=bucket, key="a.wav")
    expect(shown).to_have_js_property("duration", 200)
    assert shown.evaluate(SEEK, 190) == 190
    assert any(it and not it.startswith("bytes=0-") for it in ranges)
    owner.review("sound")
    with owner.page.expect_response(lambda it: "a.pdf" in it.url) as reply:
        owner.open("file", bucket=bucket, key="a.pdf")
    assert reply.value.headers["content-type"] == "application/pdf"
    owner.review("pdf")
    owner.open("file", bucket=bucket, key="a.txt")
    owner.sees("This is the first 256.0 KiB")
    expect(shown).to_contain_text("Grüße")
    for key, words in [("a.bin", "no preview"), ("b.png", "cannot show"), ("c", "not here")]:
        owner.open("file", bucket=bucket, key=key)
        owner.sees(words)


def test_a_file_is_downloaded_as_it_is_and_a_folder_as_an_archive(owner, s3, bucket):
    large = bytes(range(256)) * 20_000
    store(s3, bucket, {"é 1.txt": b"one", "d/large": large, "d/e/": b"", "d/../x": b"x", "d2": b""})
    owner.open("folder", bucket=bucket)
    one = owner.download(lambda: owner.act("é 1.txt", "Download"))
    assert (one.suggested_filename, one.path().read_bytes()) == ("é 1.txt", b"one")

    def unpacked(download):
        with zipfile.ZipFile(download.path()) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    folder = owner.download(lambda: owner.act("d", "Download"))
    assert folder.suggested_filename == "d.zip"
    assert unpacked(folder) == {"large": large, "e/": b"", "__/x": b"x"}
    for name in ("é 1.txt", "d2"):
        owner.page.get_by_label(f"Select {name}").check()
    s3.delete_object(Bucket=bucket, Key="d2")
    some = unpacked(owner.download(lambda: owner.press("Download")))
    assert some.pop("é 1.txt") == b"one"
    assert some == {"MISSING FROM THIS ARCHIVE.txt": b'"d2": it has been deleted\n'}


def test_folders_are_made_and_things_are_renamed_moved_and_deleted(owner, s3, bucket):
    store(s3, bucket, {"a": b"a", "b": b"b", "old/c": b"c", "old/d/e": b"e"})
    owner.open("folder", bucket=bucket)
    owner.press("New folder")
    owner.fill("Name", "x/y")
    owner.press("Create")
    owner.sees("cannot have a slash")
    owner.fill("Name", "new")
    owner.press("Create")
    owner.lists("new", "old", "a", "b")
    owner.act("old", "Rename")
    owner.fill("Name", "new")
    owner.press("Rename")
    owner.sees("there already")
    owner.fill("Name", "kept")
    owner.press("Rename")
    owner.lists("kept", "new", "a", "b")

    for name in ("kept", "a", "b"):
        owner.page.get_by_label(f"Select {name}", exact=True).check()
    owner.review("selection")
    owner.press("Move")
    owner.press("kept")
    owner.press("Move here")
    owner.sees("into itself")
    owner.press("Up one level")
    owner.press("new")
    owner.review("move")
    store(s3, bucket, {"new/b": b"someone else's"})
    owner.press("Move here")
    owner.sees("1 item failed")
    owner.was_refused(412)
    owner.press("Done")
    moved = {"new/": b"", "new/a": b"a", "new/kept/c": b"c", "new/kept/d/e": b"e"}
    assert contents(s3, bucket) == moved | {"b": b"b", "new/b": b"someone else's"}

    owner.lists("new", "b")
    owner.page.get_by_role("checkbox", name="Select all").check()
    owner.press("Delete")
    owner.sees("cannot be undone")
    owner.review("delete")
    owner.press("Delete for good")
    owner.sees("This folder is empty")
    assert contents(s3, bucket) == {}


def test_a_file_is_renamed_by_keyboard_alone_and_keeps_its_class(owner, home, bucket):
    home.run("put", "-", f"{bucket}/a", "--class", "hybrid", data=bytes(9000))
    owner.open("folder", bucket=bucket)
    owner.lists("a")
    keyboard = owner.page.keyboard
    expect(owner.page.locator("h1")).to_be_focused()
    for name in ("Actions for a", "Rename"):
        for _ in range(30):
            if owner.button(name).evaluate("it => it === document.activeElement"):
                break
            keyboard.press("Tab")
        keyboard.press("Enter")
    keyboard.type("b\n")
    owner.lists("b")
    expect(owner.page.locator("h1")).to_be_focused()
    assert home.json("stat", f"{bucket}/b")["class"] == "hybrid"
