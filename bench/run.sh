#!/usr/bin/env bash
# Runs datacube-bench beside MinIO and Garage, in a network namespace that has only loopback.
#
#   bench/run.sh target/release --rounds 3 large      # or small, or footprint
#
# The first argument is the directory with `datacube` and `datacube-bench`. The peers are installed
# from conda-forge with micromamba, unless PEERS names a directory that has both. MTU sets loopback's.
set -euo pipefail
programs=$1
shift

peers=${PEERS:-${CARGO_TARGET_DIR:-target}/peers/bin}
if [[ ! -x $peers/minio || ! -x $peers/garage ]]; then
    micromamba create --yes --quiet --prefix "$(realpath -m "$peers/..")" --channel conda-forge garage minio-server
fi
PATH=$(realpath "$peers"):$PATH

address=192.0.2.1
exec unshare --map-root-user --net sh -ec '
    ip link set lo mtu "$1" up
    ip address add "$2/32" dev lo
    shift 2
    exec "$@"
' sh "${MTU:-65536}" "$address" "$programs/datacube-bench" "$@" --minio-address "$address"
