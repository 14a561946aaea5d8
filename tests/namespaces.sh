#!/usr/bin/env bash
# Two clusters of node processes, each in a network namespace of its own, through 5% packet loss and
# a partition that heals. Needs root, iproute2 and nftables. The host's own network is not touched.
#
# Usage: tests/namespaces.sh [PATH-TO-DATACUBE]
set -euo pipefail

datacube=$(realpath "${1:-target/debug/datacube}")
work=$(mktemp -d)
prefix="datacube-$$"
# Nodes are hosts 1 and up. These two are clients of one owner, one on each side of the partition.
majority=201
minority=202
hosts=()
servers=()

finish() {
    local status=$?
    if ((${#servers[@]})); then kill "${servers[@]}" 2>/dev/null || true; fi
    wait
    for name in switch "${hosts[@]}"; do ip netns delete "$prefix-$name" 2>/dev/null || true; done
    if ((status != 0)); then tail -n 5 "$work"/*.log >&2 || true; fi
    rm -rf "$work"
}
trap finish EXIT

fail() { echo "FAILED: $*" >&2; exit 1; }
on() { local host=$1; shift; ip netns exec "$prefix-$host" "$datacube" --home "$work/$host" "$@"; }
switch() { ip netns exec "$prefix-switch" "$@"; }
rules() { ip netns exec "$prefix-$1" nft "${@:2}"; }

eventually() {
    local what=$1 deadline=$((SECONDS + 180))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "it never came about that $what"
        sleep 0.3
    done
}

# The packets that the rules have dropped so far, over all hosts.
dropped() {
    for host in "${hosts[@]}"; do rules "$host" list chain inet faults input; done |
        awk '{ for (i = 1; i < NF; i++) if ($i == "packets") sum += $(i + 1) } END { print sum + 0 }'
}
heal() { for host in "${hosts[@]}"; do rules "$host" flush chain inet faults input; done; }

stored=()
store() {
    local name="bucket-$((${#stored[@]} % 4))/$2"
    head -c "$3" /dev/urandom >"$work/$2"
    on "$1" put "$work/$2" "$name" >/dev/null || fail "$name could not be stored"
    stored+=("$name")
}
check_all() {
    for name in "${stored[@]}"; do
        on "$1" get "$name" - | cmp - "$work/${name#*/}" || fail "$name did not read back"
    done
}
says() { grep -q "$1" <<<"$("${@:2}" 2>/dev/null)"; }
has_no_joiner() { local status; status=$(on 1 status) && ! grep -q joining <<<"$status"; }
is_healthy() { says '"healthy": *true' on "$majority" stat "$1" --json; }

add_host() {
    hosts+=("$1")
    ip netns add "$prefix-$1"
    switch ip link add "port$1" type veth peer name eth0 netns "$prefix-$1"
    switch ip link set "port$1" master switch0 up
    ip -n "$prefix-$1" address add "192.0.2.$1/24" dev eth0
    # One datagram a packet, or a rule would drop or pass a whole burst at once.
    ip -n "$prefix-$1" link set eth0 gso_max_segs 1 up
    ip -n "$prefix-$1" link set lo up
    rules "$1" add table inet faults
    rules "$1" add chain inet faults input '{ type filter hook input priority 0; }'
}

add_node() {
    add_host "$1"
    if (($1 == 1)); then
        on 1 init --listen 192.0.2.1:7440 >/dev/null
    else
        on "$1" join "$(on 1 invite 2>/dev/null)" --listen "192.0.2.$1:7440" >/dev/null
    fi
    ip netns exec "$prefix-$1" "$datacube" --home "$work/$1" serve 2>"$work/$1.log" &
    servers+=($!)
    eventually "host $1 served" grep -q "is serving" "$work/$1.log"
    eventually "host $1 took its place" has_no_joiner
}

ip netns add "$prefix-switch"
switch ip link add switch0 type bridge
switch ip link set switch0 up
# Ids fall at random, so it takes twelve nodes or a few more.
nodes=0
until ((nodes >= 12)) && says " clusters, " on 1 status; do add_node $((++nodes)); done
add_host "$majority"
add_host "$minority"
on "$majority" join "$(on 1 invite --client 2>/dev/null)" >/dev/null
on "$majority" key export | on "$minority" key import >/dev/null
store "$majority" before 5000000
echo "$nodes nodes are up"

for host in "${hosts[@]}"; do
    rules "$host" add rule inet faults input meta l4proto udp numgen random mod 100 '<' 5 counter drop
done
for round in 1 2 3; do
    store "$majority" "lossy-large-$round" 1000000
    store "$minority" "lossy-small-$round" 1000
done
check_all "$minority"
lost=$(dropped)
((lost > 100)) || fail "only $lost packets were lost"
echo "with 5% loss ($lost packets), every write and read succeeded"
heal

# The minority is a client, and from each cluster one core node and one spare.
side=("$minority")
while read -r host; do side+=("$host"); done < <(on 1 status | awk '
    $1 == "cluster" { split("", seen) }
    ($2 == "core" || $2 == "spare") && !seen[$2]++ { split($3, part, /[.:]/); print part[4] }')
addresses="{ $(printf '192.0.2.%s, ' "${side[@]}")}"
for host in "${hosts[@]}"; do
    match=$([[ " ${side[*]} " == *" $host "* ]] && echo '!=' || echo '==')
    rules "$host" add rule inet faults input iifname eth0 ip saddr "$match" "$addresses" counter drop
done
store "$majority" parted-large 1000000
store "$majority" parted-small 1000
check_all "$majority"
for command in "put $work/before bucket-0/refused" "get ${stored[0]} -"; do
    started=$SECONDS status=0
    # shellcheck disable=SC2086
    said=$(timeout 90 ip netns exec "$prefix-$minority" "$datacube" --home "$work/$minority" $command 2>&1) || status=$?
    ((status == 1)) || fail "on the minority side, $command ended with status $status"
    grep -q "unavailable: it takes 3 of the 4 core nodes" <<<"$said" || fail "it said: $said"
    echo "on the minority side, ${command%% *} failed after $((SECONDS - started)) s: $(tail -n 1 <<<"$said")"
done
(($(dropped) > 0)) || fail "the partition stopped nothing"
heal

store "$minority" after 1000000
check_all "$minority"
for name in "${stored[@]}"; do eventually "$name was healthy" is_healthy "$name"; done
echo "after the partition, all ${#stored[@]} objects read back and are healthy"
