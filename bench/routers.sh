#!/usr/bin/env bash
# Reads 1 GiB from one node behind a router: directly, by a punched path and through a relay. Every path crosses
# the same three routers. Needs root, iproute2, nftables and jq.
#
#   bench/routers.sh target/release/datacube [ROUNDS] [ANOTHER-DATACUBE]
#
# Another program, such as an earlier release, gets a network of its own, and is read from directly.
set -euo pipefail
# shellcheck source=tests/hosts.sh
source "$(dirname "$0")/../tests/hosts.sh"
# shellcheck source=tests/houses.sh
source "$(dirname "$0")/../tests/houses.sh"
rounds=${2:-5}
declare -A programs=([direct]=$datacube [punched]=$datacube [relayed]=$datacube)
paths=(direct punched relayed)

add_public relay 1
add_public router2 2
make_router router2 192.168.2 keeps
add_public router3 3
make_router router3 192.168.3 keeps
add_public router4 4
make_router router4 192.168.4 scrambles
add_inside punched 192.168.3.10 router3
add_inside relayed 192.168.4.10 router4
head -c 1G /dev/urandom >"$work/large"

# One node has all the data, since the relay has no room.
store() {
    on "$1" join "$(on "$2" invite --client 2>/dev/null)" >/dev/null
    on "$1" put --copies 1 "$work/large" "$1/large" >/dev/null 2>&1
}
on relay init --listen 198.18.1.2:7440 --capacity 1MiB >/dev/null
serve relay
add_inside hidden 192.168.2.10 router2
on hidden join "$(on relay invite 2>/dev/null)" >/dev/null
serve hidden
eventually "both nodes were in the core" says "2 of 2 core nodes up" on relay status
store punched relay
store relayed relay

# forwarded READER NUMBER: a network of one node with a forwarded port.
forwarded() {
    add_inside "node$2" "192.168.2.$2" router2
    add_inside "$1" "192.168.3.$2" router3
    forward_port router2 "192.168.2.$2:74$2"
    datacube=${programs[$1]}
    on "node$2" init --advertise "198.18.2.2:74$2" >/dev/null
    serve "node$2"
    store "$1" "node$2"
}
if [[ -n ${3:-} ]]; then
    programs[other]=$(realpath "$3")
    paths+=(other)
    forwarded other 21
fi
forwarded direct 20

relayed_bytes() { datacube=${programs[direct]} on relay status --json 2>/dev/null | jq '[.nodes[].relayed_bytes] | add'; }
for ((round = 0; round < rounds; round++)); do
    for path in "${paths[@]}"; do
        before=$(relayed_bytes)
        started=${EPOCHREALTIME/./}
        datacube=${programs[$path]} on "$path" get "$path/large" /dev/null >/dev/null 2>&1
        printf '%s ' $(((1 << 30) / (${EPOCHREALTIME/./} - started)))
        gibibytes=$((($(relayed_bytes) - before + (1 << 25)) >> 30))
        [[ $path == relayed && $gibibytes == 1 || $path != relayed && $gibibytes == 0 ]] || fail "$path went another way"
    done
    echo
done >"$work/rates"

median() { sort -g | awk '{ all[NR] = $1 } END { print all[int((NR + 1) / 2)] }'; }
for column in "${!paths[@]}"; do
    rate=$(awk -v at=$((column + 1)) '{ print $at }' "$work/rates" | median)
    ratio=$(awk -v at=$((column + 1)) '{ print $at / $1 }' "$work/rates" | median)
    printf '%-8s %5d MB/s  %.2f times direct\n' "${paths[column]}" "$rate" "$ratio"
done
