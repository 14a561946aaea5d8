#!/usr/bin/env bash
# Builds the program of release 0.1 from git, and prints its path. It shares this checkout's target
# directory, so that the libraries which both releases use are compiled only once.
#
# Usage: tests/build-released.sh
set -euo pipefail

release=43798f0
checkout=$(realpath "$(dirname "$0")/..")
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")
export CARGO_TARGET_DIR
program=$CARGO_TARGET_DIR/debug/datacube-$release

if [[ ! -x $program ]]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    git -C "$checkout" archive "$release" | tar -x -C "$work"
    cd "$work"
    # Only the build changes: the program's name, and no optimisation of the release's own crates.
    sed -i "s/^name = \"datacube\"/name = \"datacube-$release\"/" cli/Cargo.toml
    sed -i 's/^opt-level = [12]$/opt-level = 0/' Cargo.toml
    cargo build --quiet --locked --workspace --bin "datacube-$release"
fi
echo "$program"
