#!/usr/bin/env bash
# Programs that were written against a release must still compile. This takes that release's gateway
# and examples from git, unchanged, and checks them against the crates as they are now.
#
# Usage: tests/released.sh
set -euo pipefail

release=43798f0
libraries=(codec consensus gateway node overlay planner storage)

checkout=$(realpath "$(dirname "$0")/..")
if [[ $(git -C "$checkout" rev-parse --is-shallow-repository) == true ]]; then
    echo "not checked: a shallow clone may lack $release; run \`git fetch --unshallow\`" >&2
    exit 0
fi
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-$checkout/target}")
export CARGO_TARGET_DIR
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git -C "$checkout" archive "$release" Cargo.toml gateway "${libraries[@]/%//examples}" | tar -x
cp "$checkout/Cargo.lock" .
sed -i -e 's/^members = .*/members = ["gateway", "programs"]/' \
    -e "s|path = \"|path = \"$checkout/|" -e '/^datacube-/s/, version = "[^"]*"//' \
    -e '/^\[profile/,$d' Cargo.toml
sed -n '/^\[profile/,$p' "$checkout/Cargo.toml" >>Cargo.toml

mkdir -p programs/src/bin
for library in "${libraries[@]}"; do cp "$library"/examples/*.rs programs/src/bin; done
{
    printf '[package]\nname = "programs"\nedition.workspace = true\n\n[dependencies]\n'
    printf 'datacube-%s.workspace = true\n' "${libraries[@]}"
} >programs/Cargo.toml
# The gateway's example uses the present gateway, and two packages cannot share a name.
sed -i 's/^name = "datacube-gateway"/name = "released-gateway"/' gateway/Cargo.toml

cargo check --workspace --quiet
echo "the gateway and the examples of $release compile"
