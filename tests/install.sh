#!/usr/bin/env bash
# Installs the last commit as a user would, from a git URL and from packages, and runs the demo with each.
# Then builds each library's example in a project of its own. It takes most of an hour.
#
# Usage: tests/install.sh [from-git|from-packages|examples|client]...
set -euo pipefail

checkout=$(realpath "$(dirname "$0")/..")
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$checkout/Cargo.toml")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$work/target}
fail() { echo "FAILED: $*" >&2; exit 1; }
try() { "$work/$1/bin/datacube-node" --version && "$work/$1/bin/datacube" demo; }

git clone --quiet "$checkout" "$work/clone"
(cd "$work/clone" && cargo package --quiet --workspace --exclude datacube-bench --exclude datacube-tests --no-verify)
mkdir -p "$work/crates"
echo '[patch.crates-io]' >"$work/patch.toml"
for package in "$CARGO_TARGET_DIR"/package/*.crate; do
    name=$(basename "${package%-*}")
    mkdir "$work/crates/$name"
    tar -xzf "$package" -C "$work/crates/$name" --strip-components 1
    echo "$name = { path = '$work/crates/$name' }" >>"$work/patch.toml"
done
cd "$work"

from-git() {
    cargo install --quiet --locked --root git --git "file://$work/clone" datacube-cli datacube-node
    try git
}

from-packages() {
    for name in cli node; do cargo install --quiet --config patch.toml --root packages --path "crates/datacube-$name"; done
    try packages
}

examples() {
    for name in codec planner consensus overlay storage node gateway; do
        cargo new --quiet --vcs none "uses-$name"
        cp "crates/datacube-$name"/examples/*.rs "uses-$name/src/main.rs"
        echo "datacube-$name = '$version'" >>"uses-$name/Cargo.toml"
        (cd "uses-$name" && cargo run --quiet --config ../patch.toml) || fail "the example of $name"
        echo "the example of $name ran"
    done
    for name in codec planner consensus; do
        tree=$(cd "uses-$name" && cargo tree --quiet --config ../patch.toml --prefix none)
        ! grep -E '^(quinn|rustls|hyper|http|reqwest|h2)' <<<"$tree" || fail "$name pulls in a network stack"
    done
}

# Puts and gets from a project that depends on the client alone. `DATACUBE` can name the program that runs the node.
client() {
    local datacube=${DATACUBE:-$work/git/bin/datacube} node
    cargo new --quiet --vcs none uses-client
    cp crates/datacube-client/examples/put_and_get.rs uses-client/src/main.rs
    echo "datacube-client = '$version'" >>uses-client/Cargo.toml
    (cd uses-client && cargo build --quiet --config ../patch.toml)
    export DATACUBE_HOME=$work/home
    "$datacube" init
    "$datacube" serve &
    node=$!
    trap 'kill '"$node"' 2>/dev/null; rm -rf "$work"' EXIT
    "$CARGO_TARGET_DIR/debug/uses-client" || fail "the example of client"
    [[ $("$datacube" get notes/greeting -) == "hello, world" ]] || fail "the object that the example stored"
    kill "$node"
    wait "$node"
    trap 'rm -rf "$work"' EXIT
    echo "the example of client ran"
}

steps=("$@")
((${#steps[@]})) || steps=(from-git from-packages examples client)
for step in "${steps[@]}"; do "$step"; done
