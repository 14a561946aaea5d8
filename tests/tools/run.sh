#!/usr/bin/env bash
# Drives the gateway with boto3, rclone and restic, after installing what is missing.
# Usage: tests/tools/run.sh PATH/TO/datacube [PYTEST OPTIONS]
set -euo pipefail
DATACUBE=$(realpath "$1")
export DATACUBE
shift
cd "$(dirname "$0")"

if ! command -v rclone >/dev/null || ! command -v restic >/dev/null || ! command -v openssl >/dev/null; then
    sudo=$([[ $EUID -eq 0 ]] || echo sudo)
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y rclone restic openssl >/dev/null
fi
python=$(dirname "$DATACUBE")/python
[[ -d $python ]] || python3 -m venv "$python"
"$python/bin/pip" install --quiet --disable-pip-version-check --upgrade boto3 pytest ruff

"$python/bin/ruff" check --no-cache
"$python/bin/ruff" format --no-cache --check
"$python/bin/python" -B -m pytest -p no:cacheprovider --quiet "$@"
