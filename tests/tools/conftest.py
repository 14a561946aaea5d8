"""A dev network, gateways on it, and clients that can reach nothing else."""

import contextlib
import http.client
import itertools
import json
import os
import re
import shutil
import subprocess
import time
import urllib.parse
from pathlib import Path
from types import SimpleNamespace

import boto3
import pytest
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError
from playwright.sync_api import sync_playwright

KEYS = ("dummy", "dummy-secret")
MANUAL = (Path(__file__).parents[2] / "docs/reference/s3.md").read_text()
TABLE = MANUAL.split("## Operations")[1].split("\n\n")[1]
SERVED = re.findall(r"`((?:Abort|Complete|Copy|Create|Delete|Get|Head|List|Put|Upload)\w+)`", TABLE)
# Each operation and parameter that a test has sent through boto3.
SENT = set()
# Each operation and error code that one has got back.
RECEIVED = set()

for name in [
    name for name in os.environ if name.startswith(("AWS_", "RCLONE_", "RESTIC_", "DATACUBE_"))
]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID=KEYS[0],
    AWS_SECRET_ACCESS_KEY=KEYS[1],
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    NO_PROXY="*",
    no_proxy="*",
)


class Home:
    def __init__(self, path):
        self.path = path
        self.command = [os.environ["DATACUBE"], "--home", str(path)]

    def run(self, *args, data=b""):
        return subprocess.run(
            [*self.command, *args], input=data, stdout=subprocess.PIPE, check=True
        ).stdout

    def json(self, *args):
        return json.loads(self.run(*args, "--json"))

    @contextlib.contextmanager
    def gateway(self, *flags, keys=KEYS):
        """Yields a running gateway, which has its `endpoint`, and then kills it."""
        names = ("DATACUBE_S3_ACCESS_KEY", "DATACUBE_S3_SECRET_KEY")
        command = [*self.command, "s3", "--json", "--listen", "127.0.0.1:0", *flags]
        with subprocess.Popen(
            command, env=os.environ | dict(zip(names, keys)), stdout=subprocess.PIPE
        ) as process:
            try:
                said = json.loads(process.stdout.readline())
                process.endpoint, process.metrics = said["endpoint"], said["metrics"]
                yield process
            finally:
                process.kill()


def connect(endpoint, verify=None, keys=None, **settings):
    """`keys` is what `datacube access create --json` prints."""
    own = (keys["access_key"], keys["secret_key"]) if keys else (None, None)
    client = boto3.client(
        "s3",
        endpoint_url=endpoint,
        verify=verify,
        aws_access_key_id=own[0],
        aws_secret_access_key=own[1],
        config=Config(**settings),
    )
    client.meta.events.register_last("before-parameter-build.s3", note_sent)
    client.meta.events.register("after-call.s3", note_received)
    return client


def note_sent(params, model, **_):
    SENT.update((model.name, name) for name in params)


def note_received(parsed, model, **_):
    RECEIVED.add((model.name, parsed.get("Error", {}).get("Code")))


def error_codes(model):
    """Those that AWS's reference names for one operation, in its list of errors or in its text."""
    parts = [model, *model.input_shape.members.values()]
    text = " ".join(re.sub("<[^>]+>", " ", "".join(it.documentation for it in parts)).split())
    code = r"([A-Z][a-z]+[A-Z]\w+)"
    found = re.findall(rf"(?:\b[Cc]ode ?:? ?|\b[45]\d\d ){code}|{code} (?:error|exception)", text)
    named = {it.name for it in model.error_shapes} | {"".join(it) for it in found}
    # A reply to HEAD has no body, and so no code. The other page names only an error of later reads.
    has_none = model.name.startswith("Head") or model.name == "PutBucketVersioning"
    return set() if has_none else named - set(SERVED)


def pytest_addoption(parser):
    parser.addoption("--reference", action="store_true", help="list what no test has reached")


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--reference"):
        service = connect("http://127.0.0.1").meta.service_model
        every = {
            (it, name) for it in SERVED for name in service.operation_model(it).input_shape.members
        }
        terminalreporter.write_line(f"{len(every & SENT)} of {len(every)} parameters were sent")
        for operation, name in sorted(every - SENT):
            terminalreporter.write_line(f"never sent: {operation} {name}")
        every = {(it, code) for it in SERVED for code in error_codes(service.operation_model(it))}
        differences = MANUAL.split("## Differences from AWS")[1]
        unseen = sorted(it for it in every - RECEIVED if f"`{it[1]}`" not in differences)
        terminalreporter.write_line(
            f"{len(every & RECEIVED)} of {len(every)} errors were received, and "
            f"{len(every - RECEIVED) - len(unseen)} are listed as differences"
        )
        for operation, code in unseen:
            terminalreporter.write_line(f"never received: {operation} {code}")


def fetch(url, method="GET", body=None, headers=None):
    """Sends a URL exactly as it is to a port on loopback, and follows no redirect."""
    parts = urllib.parse.urlsplit(url)
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", parts.port)) as connection:
        path = url.removeprefix(f"http://{parts.netloc}")
        connection.request(method, path, body, {"Host": parts.netloc} | (headers or {}))
        reply = connection.getresponse()
        data = reply.read()
    words = [str(reply.status), *re.findall("<Code>(.*?)<", data[:999].decode(errors="replace"))]
    return SimpleNamespace(
        status=reply.status, headers=reply.headers, body=data, outcome=" ".join(words)
    )


def eventually(holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def make_certificate(folder):
    cert, key = folder / "cert.pem", folder / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        ["openssl", *request.split(), "-out", cert, "-keyout", key], check=True, capture_output=True
    )
    return cert, key


def outcome(operation, **arguments):
    """The status and the code with which an operation fails."""
    with pytest.raises(ClientError) as caught:
        operation(**arguments)
    reply = caught.value.response
    return f"{reply['ResponseMetadata']['HTTPStatusCode']} {reply['Error']['Code']}"


def read(s3, bucket, key, **arguments):
    return s3.get_object(Bucket=bucket, Key=key, **arguments)["Body"].read()


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    home = Home(tmp_path_factory.mktemp("home"))
    try:
        home.run("dev", "up", "--nodes", "8")
        yield home
    finally:
        home.run("dev", "down")


@pytest.fixture(scope="session")
def endpoint(home):
    with home.gateway() as gateway:
        yield gateway.endpoint


@pytest.fixture(scope="session")
def s3(endpoint):
    """It has boto3's default settings."""
    return connect(endpoint)


@pytest.fixture(scope="session")
def anyone(endpoint):
    return connect(endpoint, signature_version=UNSIGNED)


@pytest.fixture(scope="module")
def browser():
    rules = "MAP *.localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    flags = ["--no-proxy-server", "--disable-quic", f"--host-resolver-rules={rules}"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


NUMBERS = itertools.count()


@pytest.fixture
def bucket(s3):
    name = f"bucket-{next(NUMBERS)}"
    s3.create_bucket(Bucket=name)
    return name
