#!/usr/bin/env bash
# Two clusters of node processes, each in a network namespace of its own, through 5% packet loss and
# a partition that heals. Needs root, iproute2 and nftables. The host's own network is not touched.
#
# Usage: tests/namespaces.sh [PATH-TO-DATACUBE]
set -euo pipefail
# shellcheck source=tests/hosts.sh
source "$(dirname "$0")/hosts.sh"

# Nodes are hosts 1 and up. These two are clients of one owner, one on each side of the partition.
majority=201
minority=202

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
has_no_joiner() { local status; status=$(on 1 status) && ! grep -q joining <<<"$status"; }
is_healthy() { says '"healthy": *true' on "$majority" stat "$1" --json; }

add_node() {
    add_host "$1"
    if (($1 == 1)); then
        on 1 init --listen 192.0.2.1:7440 >/dev/null
    else
        on "$1" join "$(on 1 invite 2>/dev/null)" --listen "192.0.2.$1:7440" >/dev/null
    fi
    serve "$1"
    eventually "host $1 took its place" has_no_joiner
}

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
