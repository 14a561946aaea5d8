#!/usr/bin/env bash
# Drives the gateway with boto3, the AWS CLI, rclone and restic, after installing what is missing.
# The AWS CLI 2 comes from conda-forge, by micromamba, unless AWSCLI has the path of one.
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
if [[ -z ${AWSCLI:-} ]]; then
    if ! command -v micromamba >/dev/null; then
        echo "install micromamba, or set AWSCLI to the path of the AWS CLI 2" >&2
        exit 1
    fi
    prefix=$(dirname "$DATACUBE")/awscli
    action=$([[ -x $prefix/bin/aws ]] && echo update || echo create)
    micromamba "$action" --quiet -y -p "$prefix" -c conda-forge awscli >/dev/null
    AWSCLI=$prefix/bin/aws
fi
export AWSCLI
version=$("$AWSCLI" --version)
if [[ $version != aws-cli/2.* ]]; then
    echo "the tests need the AWS CLI 2, and $AWSCLI is $version" >&2
    exit 1
fi
python=$(dirname "$DATACUBE")/python
[[ -d $python ]] || python3 -m venv "$python"
"$python/bin/pip" install --quiet --disable-pip-version-check --upgrade boto3 pytest ruff

"$python/bin/ruff" check --no-cache
"$python/bin/ruff" format --no-cache --check
"$python/bin/python" -B -m pytest -p no:cacheprovider --quiet "$@"
