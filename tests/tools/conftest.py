"""A dev network, gateways on it, and clients that can reach nothing else."""

import contextlib
import itertools
import json
import os
import subprocess

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import ClientError

KEYS = ("dummy", "dummy-secret")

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
                process.endpoint = json.loads(process.stdout.readline())["endpoint"]
                yield process
            finally:
                process.kill()


def connect(endpoint, verify=None, **settings):
    return boto3.client("s3", endpoint_url=endpoint, verify=verify, config=Config(**settings))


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


NUMBERS = itertools.count()


@pytest.fixture
def bucket(s3):
    name = f"bucket-{next(NUMBERS)}"
    s3.create_bucket(Bucket=name)
    return name
