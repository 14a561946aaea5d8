#!/usr/bin/env bash
# A core node refills a new disk under a bandwidth limit of 20 Mbit/s, measured at the interfaces of
# network namespaces. Needs root, iproute2, nftables and jq. The host's own network is not touched.
#
# It fails if a rate is more than 10% over the limit. A busy machine may fall short of the limit, so
# that is only printed.
#
# Usage: tests/limits.sh [PATH-TO-DATACUBE [MEGABYTES]]
set -euo pipefail
# shellcheck source=tests/hosts.sh
source "$(dirname "$0")/hosts.sh"
megabytes=${2:-32}

status_says() { on 1 status --json 2>/dev/null | jq -e "$1" >/dev/null; }
counter() { ip netns exec "$prefix-$1" cat "/sys/class/net/eth0/statistics/$2_bytes"; }
is_ready() { ip netns exec "$prefix-$1" curl -fsS --noproxy '*' http://127.0.0.1:7440/ready; }
declare -A server
start() { serve "$@"; server[$1]=${servers[-1]}; }
stop() { kill "${server[$1]}"; wait "${server[$1]}"; }

for host in 1 2 3 4 5; do
    add_host "$host"
    if ((host == 1)); then
        on 1 init --listen 192.0.2.1:7440 >/dev/null 2>&1
    else
        on "$host" join "$(on 1 invite 2>/dev/null)" --listen "192.0.2.$host:7440" >/dev/null
    fi
    start "$host"
    eventually "host $host took its place" status_says 'all(.nodes[]; .role != "joining")'
done
head -c "${megabytes}000000" /dev/urandom | on 1 put - bucket/large >/dev/null
core=$(on 1 status --json | jq -c '.clusters[0].core')

# Refills host 4, and measures one host's traffic meanwhile. Small writes go on, and must all succeed.
refill() { # WHAT HOST rx|tx [OPTIONS OF HOST 4]
    stop 4
    rm -r "$work/4/store"
    local before began elapsed bytes
    before=$(counter "$2" "$3") began=${EPOCHREALTIME/./}
    start 4 "${@:4}"
    until is_ready 4 >/dev/null 2>&1; do
        ((${EPOCHREALTIME/./} - began < 600000000)) || fail "the refill never ended"
        echo small | on 1 put - bucket/small >/dev/null || fail "a write failed during the refill"
        sleep 0.2
    done
    bytes=$(($(counter "$2" "$3") - before)) elapsed=$((${EPOCHREALTIME/./} - began))
    local kilobits=$((bytes * 8000 / elapsed))
    echo "$1: $((bytes / 1000000)) MB in $((elapsed / 1000000)) s, at $kilobits kbit/s"
    ((bytes > megabytes * 100000)) || fail "too little was moved to show anything"
    ((bytes < megabytes * 1500000)) || fail "the data was fetched more than once"
    ((kilobits <= 22000)) || fail "that is over the limit"
    eventually "the node had its vote" status_says ".clusters[0] | .core == $core and .voters == $core"
    eventually "no node was suspected" status_says 'all(.nodes[]; .suspicions == [])'
}
refill "download limit" 4 rx --download-limit 20Mbit/s
refill "repair limit" 4 rx --repair-limit 20Mbit/s

# The other sources are slower still, so that much of the data comes from host 1.
for host in 1 2 3 5; do
    stop "$host"
    start "$host" --upload-limit "$((host == 1 ? 20 : 5))Mbit/s"
    eventually "host $host was ready" is_ready "$host"
done
refill "upload limit" 1 tx
on 1 verify >/dev/null
