"""The JavaScript SDK, DuckDB and django-storages, each unchanged and with a key for one bucket."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from django.conf import settings
from django.core.files.base import ContentFile
from storages.backends.s3 import S3Storage

from conftest import fetch


@pytest.fixture
def key(home, bucket):
    return home.json("access", "create", bucket, "--bucket", bucket)


def test_the_javascript_sdk(endpoint, bucket, key):
    # Node.js looks for modules beside the script.
    script = shutil.copy(Path(__file__).with_name("sdk.mjs"), os.environ["JAVASCRIPT"])
    env = {"AWS_ACCESS_KEY_ID": key["access_key"], "AWS_SECRET_ACCESS_KEY": key["secret_key"]}
    subprocess.run(["node", script, endpoint, bucket], env=os.environ | env, check=True)


def test_duckdb_writes_and_queries_parquet(endpoint, bucket, key, tmp_path):
    script = f"""
        set autoinstall_known_extensions = false;
        load httpfs;
        create secret (type s3, key_id '{key["access_key"]}', secret '{key["secret_key"]}',
            endpoint '{endpoint[7:]}', url_style 'path', use_ssl false);
        copy (select i, i % 3 as part, md5(i::text) as noise from range(900000) t(i))
            to 's3://{bucket}/table' (format parquet, partition_by (part));
        select count(*), sum(i) from 's3://{bucket}/table/*/*.parquet' where part = 1;"""
    # conda-forge builds the extension itself, so DuckDB's makers have not signed it.
    command = [os.environ["DUCKDB"], "-unsigned", "-bail", "-csv", "-noheader", "-c", script]
    env = os.environ | {"HOME": str(tmp_path)}
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True)
    assert done.stdout.split()[-1] == f"300000,{sum(range(1, 900000, 3))}"


def test_django_storages_serves_public_media_and_private_files(endpoint, bucket, key):
    settings.configure(USE_TZ=True)
    options = {"bucket_name": bucket, "endpoint_url": endpoint, "file_overwrite": False}
    options |= {"access_key": key["access_key"], "secret_key": key["secret_key"]}
    media = S3Storage(
        **options, location="media", default_acl="public-read", querystring_auth=False
    )
    private = S3Storage(**options, location="private")

    names = [media.save("cat é.png", ContentFile(bytes([byte]))) for byte in (1, 2)]
    assert len(set(names)) == 2 and sorted(media.listdir("")[1]) == sorted(names)
    found = fetch(media.url(names[1]))
    assert (found.body, found.headers["Content-Type"]) == (b"\2", "image/png")
    url = private.url(private.save("tax.pdf", ContentFile(bytes(9 << 20))))
    assert (len(fetch(url).body), fetch(url.split("?")[0]).status) == (9 << 20, 403)
    media.delete(names[1])
    assert not media.exists(names[1]) and media.size(names[0]) == 1
