"""rclone and restic, unchanged, on this project's own source."""

import filecmp
import json
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from conftest import KEYS


@pytest.fixture
def tree(tmp_path):
    root = Path(__file__).resolve().parents[2]
    for folder in ("cli", "codec", "docs", "gateway", "node"):
        shutil.copytree(root / folder, tmp_path / "tree" / folder)
    (tmp_path / "tree/a + b & <c> 100% é.bin").write_bytes(random.Random(1).randbytes(12 << 20))
    (tmp_path / "tree/empty").touch()
    return tmp_path / "tree"


def differences(comparison):
    own = comparison.left_only + comparison.right_only
    _, changed, failed = filecmp.cmpfiles(
        comparison.left, comparison.right, comparison.common_files, shallow=False
    )
    return (
        own
        + changed
        + failed
        + [it for below in comparison.subdirs.values() for it in differences(below)]
    )


def test_rclone_syncs_a_tree_and_then_has_nothing_to_do(endpoint, tree):
    settings = {
        "TYPE": "s3",
        "PROVIDER": "Other",
        "ENDPOINT": endpoint,
        "ACCESS_KEY_ID": KEYS[0],
        "SECRET_ACCESS_KEY": KEYS[1],
        "UPLOAD_CUTOFF": "8M",
    }
    env = os.environ | {f"RCLONE_CONFIG_CUBE_{name}": value for name, value in settings.items()}

    def rclone(*args):
        flags = ["--config=", "--use-json-log", "-v", "--retries=1", "--low-level-retries=1"]
        done = subprocess.run(
            ["rclone", *flags, *args], env=env, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        lines = [json.loads(line) for line in done.stderr.splitlines() if line.startswith("{")]
        return next((line["stats"] for line in reversed(lines) if "stats" in line), None)

    files = sum(path.is_file() for path in tree.rglob("*"))
    assert rclone("sync", tree, "cube:synced")["transfers"] == files > 100
    assert rclone("check", "--download", tree, "cube:synced")["errors"] == 0
    assert rclone("check", tree, "cube:synced")["checks"] == files
    again = rclone("sync", tree, "cube:synced")
    assert (again["transfers"], again["bytes"], again["checks"]) == (0, 0, files)

    os.utime(tree / "docs/design/architecture.md", (1e9, 1e9))
    (tree / "empty").unlink()
    touched = rclone("sync", tree, "cube:synced")
    assert (touched["transfers"], touched["deletes"]) == (0, 1)
    rclone("purge", "cube:synced")


def test_restic_backs_up_prunes_checks_and_restores_while_a_node_dies(
    home, endpoint, s3, tree, tmp_path
):
    env = os.environ | {"RESTIC_REPOSITORY": f"s3:{endpoint}/restic", "RESTIC_PASSWORD": "dummy"}

    def start(*args):
        return subprocess.Popen(["restic", "--no-cache", "--quiet", *args], env=env, cwd=tree)

    def restic(*args):
        assert start(*args).wait() == 0

    def count(prefix):
        return s3.list_objects_v2(Bucket="restic", Prefix=prefix)["KeyCount"]

    restic("init")
    (tree / "bulk").write_bytes(random.Random(2).randbytes(48 << 20))
    voter = home.json("status")["clusters"][0]["proposer"]
    victim = next(node for node in home.json("dev", "ls") if node["id"] == voter)
    with start("backup", "--pack-size=4", "--limit-upload=12000", ".") as backup:
        while count("data/") == 0 and backup.poll() is None:
            time.sleep(0.05)
        os.kill(victim["pid"], signal.SIGKILL)
        assert count("snapshots/") == 0, "it died during the backup"
    assert backup.returncode == 0

    (tree / "bulk").write_bytes(random.Random(3).randbytes(6 << 20))
    restic("backup", ".")
    packs = count("data/")
    restic("forget", "--keep-last=1", "--prune")
    assert count("snapshots/") == 1 and count("data/") < packs
    restic("check", "--read-data")
    restic("restore", "latest", "--target", tmp_path / "restored")
    assert differences(filecmp.dircmp(tree, tmp_path / "restored", ignore=[])) == []
    assert next(node for node in home.json("dev", "ls") if node["id"] == voter)["pid"] is None
    home.run("dev", "start", victim["name"])
