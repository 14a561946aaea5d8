#!/usr/bin/env bash
# A network of release 0.1 is upgraded node by node, while a client of each release writes to it. It
# follows docs/guides/upgrade.md, and builds that release from git. Needs jq and curl.
#
# Usage: tests/upgrade.sh PATH-TO-DATACUBE [NODES]
set -euo pipefail

new=$(realpath "$1")
nodes=${2:-12}
old=$("$(dirname "$0")/build-released.sh")
work=$(mktemp -d)
declare -A pids
finish() {
    local status=$?
    touch "$work/stop"
    kill "${pids[@]}" 2>/dev/null || true
    "$old" --home "$work/operator" dev down >/dev/null 2>&1 || true
    wait
    if ((status != 0)); then tail -n 5 "$work"/*.log >&2 || true; fi
    rm -rf "$work"
}
trap finish EXIT
cd "$work"

fail() { echo "FAILED: $*" >&2; exit 1; }
eventually() { # WHAT COMMAND...
    local deadline=$((SECONDS + 180))
    until "${@:2}" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "it never came about that $1"
        sleep 0.2
    done
}
refused() { # WORDS COMMAND...
    local said status=0
    said=$("${@:2}" 2>&1) || status=$?
    ((status == 1)) && grep -q "$1" <<<"$said" || fail "${*:2} ended with $status, and said: $said"
}
operator() { "$new" --home operator "$@"; }
status_says() { operator status --json 2>/dev/null | jq -e "$1" >/dev/null; }

home() { echo "operator/dev/node-$1"; }
id_of() { jq -r ".[$1 - 1].id[:8]" nodes.json; }
is_ready() { curl -fsS --noproxy '*' "http://$(sed -n 's/^admin //p' "$(home "$1")/node.lock")/ready"; }
start() { # NODE PROGRAM
    "$2" --home "$(home "$1")" serve 2>>"node-$1.log" &
    pids[$1]=$!
}
stop() {
    kill "${pids[$1]}"
    wait "${pids[$1]}" || fail "node $1 did not stop cleanly"
    unset "pids[$1]"
}
# That takes two minutes, so a small run only lets a few heartbeats pass.
await_stand_in() {
    ((nodes >= 12)) || { sleep 7; return; }
    eventually "node $1 had lost its vote" status_says "all(.clusters[].voters[]; startswith(\"$(id_of "$1")\") | not)"
}
install() { # PROGRAM NODE...
    for node in "${@:2}"; do
        stop "$node"
        start "$node" "$1"
        eventually "node $node was ready" is_ready "$node"
    done
}

# Each object holds its own name, so a list of names is enough to check them.
classes=(hybrid replicated lean)
contents() { yes "$1" | head -c "${1##*-}" || true; }
write() { # RELEASE NUMBER
    local name="bucket-$(($2 % 4))/$1-$2-$(($2 % 2 ? 1000 : 200000))"
    if contents "$name" | "${!1}" --home "$1" put --class "${classes[$2 % 3]}" - "$name" >/dev/null 2>>"$1.log"; then
        echo "$name" >>acknowledged
    else
        echo "$name" >>unacknowledged
    fi
}
keep_writing() { for ((number = 0; ; number++)); do [[ -e stop ]] && return; write "$1" "$number"; sleep 0.5; done; }
both_have_written() { (($(tail -n "+$1" acknowledged | sed 's/.*\///; s/-.*//' | sort -u | wc -l) == 2)); }
await_writes() { eventually "both clients wrote" both_have_written $(($(wc -l <acknowledged) + 1)); }

"$old" --home operator dev up --nodes "$nodes" --json >nodes.json
"$old" --home operator dev down >/dev/null
all=$(seq "$nodes")
for node in $all; do start "$node" "$old"; done
for node in $all; do eventually "node $node was ready" is_ready "$node"; done
for client in old new; do "$old" --home operator key export 2>/dev/null | "$old" --home "$client" key import >/dev/null; done
touch acknowledged unacknowledged
keep_writing old &
writers=($!)
keep_writing new &
writers+=($!)
await_writes

# Node 2 is in a core. It is away while the others are upgraded.
stop 2
await_stand_in 2
others=$(grep -vx 2 <<<"$all")
# shellcheck disable=SC2086
install "$new" $others
refused "node $(id_of 2) at .* does not answer" operator upgrade
start 2 "$old"
eventually "node 2 was ready" is_ready 2
refused "node $(id_of 2) runs 0.1.0" operator upgrade
refused 'run `datacube upgrade`' operator settings --default-class lean
status_says '.protocol == 1 and ([.nodes[].version] | unique | length) == 2' || fail "status does not show both versions"
await_writes
echo "upgrade names a node that is away or old"

# shellcheck disable=SC2086
install "$old" $others
status_says '[.nodes[].version] | unique == ["0.1.0"]' || fail "not every node has gone back"
await_writes
echo "every node has gone back to 0.1"

# shellcheck disable=SC2086
install "$new" $all
operator upgrade
status_says '.protocol == 2' || fail "the level has not changed"
operator label "$(id_of 1)" --name first
operator settings --membership-timeout 2d >/dev/null
await_writes

# Release 0.1 is started by mistake: on an upgraded store, on a new disk, and as a new node.
stop 3
refused "needs a newer release" "$old" --home "$(home 3)" serve
rm -r "$(home 3)/store"
start 3 "$old"
"$old" --home "$(home stray)" join "$(operator invite 2>/dev/null)" --listen 127.0.0.1:0 >/dev/null
start stray "$old"
eventually "status showed both as old" status_says '[.nodes[] | select(.version == "0.1.0")] | length == 2'
await_stand_in 3
refused "too old" operator doctor
await_writes
status_says '[.nodes[].suspicions[] | select(.convicted)] == []' || fail "a node has been convicted"
install "$new" 3 stray
echo "after the upgrade, nodes of 0.1 harm no one"

touch stop
wait "${writers[@]}"
for client in old new; do
    for bucket in bucket-{0..3}; do "${!client}" --home "$client" get -r "$bucket" "got-$client/$bucket" >/dev/null; done
    while read -r name; do contents "$name" | cmp - "got-$client/$name" || fail "$name was lost"; done <acknowledged
done
eventually "everything was whole" operator verify
[[ $(operator du --json | jq .objects) == $(find got-new -type f | wc -l) ]] || fail "du disagrees with the objects"
status_says '[.nodes[].suspicions[] | select(.convicted)] == []' || fail "a node has been convicted"
! grep -E "certified|conflicting votes|evicted" node-*.log || fail "a node accused another"
echo "both clients read all $(wc -l <acknowledged) acknowledged writes; $(wc -l <unacknowledged) writes were not acknowledged"
