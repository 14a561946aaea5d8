#!/usr/bin/env bash
# Drives the gateway with real clients and the console with Chromium, after installing what is missing. It needs Node.js and npm.
# The AWS CLI 2 and DuckDB come from conda-forge, by micromamba, unless AWSCLI and DUCKDB have their paths.
# Usage: tests/tools/run.sh PATH/TO/datacube [PYTEST OPTIONS]
set -euo pipefail
DATACUBE=$(realpath "$1")
export DATACUBE
shift
cd "$(dirname "$0")"

tools=$(dirname "$DATACUBE")
PATH=$PATH:/usr/sbin
if ! hash rclone restic openssl chromium nginx 2>/dev/null; then
    sudo=$([[ $EUID -eq 0 ]] || echo sudo)
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        rclone restic openssl chromium fonts-dejavu-core nginx-light >/dev/null
fi
# Usage: from_conda VARIABLE FOLDER PROGRAM PACKAGE...
from_conda() {
    [[ -z ${!1:-} ]] || return 0
    if ! command -v micromamba >/dev/null; then
        echo "install micromamba, or set $1 to the path of $3" >&2
        exit 1
    fi
    action=$([[ -x $tools/$2/bin/$3 ]] && echo update || echo create)
    micromamba "$action" --quiet -y -p "$tools/$2" -c conda-forge "${@:4}" >/dev/null
    export "$1=$tools/$2/bin/$3"
}
from_conda AWSCLI awscli aws awscli
from_conda DUCKDB duckdb duckdb duckdb-cli duckdb-extension-httpfs
export JAVASCRIPT=$tools/javascript
npm install --silent --no-audit --no-fund --prefix "$JAVASCRIPT" \
    axe-core @aws-sdk/{client-s3,lib-storage,s3-presigned-post,s3-request-presigner}
version=$("$AWSCLI" --version)
if [[ $version != aws-cli/2.* ]]; then
    echo "the tests need the AWS CLI 2, and $AWSCLI is $version" >&2
    exit 1
fi
python=$tools/python
[[ -d $python ]] || python3 -m venv "$python"
"$python/bin/pip" install --quiet --disable-pip-version-check --upgrade \
    boto3 django django-storages mypy playwright pytest ruff

"$python/bin/ruff" check --no-cache --config ruff.toml . ../../bench
"$python/bin/ruff" format --no-cache --config ruff.toml --check . ../../bench
"$python/bin/mypy" --strict --cache-dir /dev/null ../../bench/console.py
"$python/bin/python" -B -m pytest -p no:cacheprovider --quiet "$@"
