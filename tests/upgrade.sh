#!/usr/bin/env bash
# A network in which half of the nodes run release 0.1, used by the clients of both. It builds that
# release from git, unless it is given the program.
#
# Usage: tests/mixed.sh PATH-TO-DATACUBE [PATH-TO-0.1]
set -euo pipefail

release=43798f0
checkout=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
nodes=()
trap 'kill "${nodes[@]}" 2>/dev/null; wait; rm -rf "$work"' EXIT
fail() { echo "FAILED: $*" >&2; exit 1; }

new=$(realpath "$1")
if (($# > 1)); then
    old=$(realpath "$2")
else
    mkdir "$work/source"
    git -C "$checkout" archive "$release" | tar -x -C "$work/source"
    (cd "$work/source" && cargo build --quiet --locked --package datacube-cli --target-dir target)
    old=$work/source/target/debug/datacube
fi
cd "$work"

# Even nodes run the old program, and odd ones the new.
programs=("$old" "$new")
on() { "${programs[$1 % 2]}" --home "node$1" "${@:2}"; }
serve() {
    "${programs[$1 % 2]}" --home "node$1" serve --admin off 2>>"node$1.log" &
    nodes[$1]=$!
}
eventually() { # WHAT COMMAND...
    for _ in {1..120}; do "${@:2}" >/dev/null 2>&1 && return || sleep 1; done
    fail "waiting until $1"
}
has_settled() { [[ $(on 1 status --json | grep -oE '"role": ?"(core|spare)"' | wc -l) == 6 ]]; }

on 0 init
serve 0
for node in 1 2 3 4 5; do
    on "$node" join "$(on 0 invite)"
    serve "$node"
done
eventually "all six had their places" has_settled
on 0 key export owner.key
on 1 key import owner.key

head -c 6000000 /dev/urandom >large
head -c 1000 /dev/urandom >small
classes=(hybrid replicated lean archive)
for writer in 0 1; do
    for class in "${classes[@]}"; do
        for file in large small; do on "$writer" put --class "$class" "$file" "data/$writer/$class/$file"; done
    done
done

reads_everything() { # READER
    for name in {0,1}; do
        for class in "${classes[@]}"; do
            for file in large small; do on "$1" get "data/$name/$class/$file" - | cmp - "$file"; done
        done
    done
    eventually "client $1 found everything whole" on "$1" verify
}
reads_everything 0
reads_everything 1
echo "each client reads what the other wrote"

# A node of each release loses its disk, and gets its data back from nodes of both.
for node in 2 3; do
    kill "${nodes[$node]}"
    wait "${nodes[$node]}" || true
    rm -r "node$node/store"
    serve "$node"
    eventually "node $node was repaired" on 1 repair
    reads_everything $((node % 2))
done
on 0 rm -r data/1
on 1 rm -r data/0
! on 1 status --json | grep -q '"convicted"' || fail "one node suspects another"
echo "nodes of $release and of this checkout work together"
