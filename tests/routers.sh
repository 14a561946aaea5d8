#!/usr/bin/env bash
# The co-operative of docs/guides/home-routers.md, behind real NAT in network namespaces: six sites with one
# public node. Needs root, iproute2, nftables, jq and curl. The host's own network is not touched.
#
# Usage: tests/routers.sh [PATH-TO-DATACUBE] [full]
#
# The full run goes on to move 1 GiB while houses, routers and relays fail, and to idle for ten minutes.
set -euo pipefail
# shellcheck source=tests/hosts.sh
source "$(dirname "$0")/hosts.sh"
# shellcheck source=tests/houses.sh
source "$(dirname "$0")/houses.sh"
cd "$work"

add_public hub 1
for site in 2 3 4 5 6; do add_public "router$site" "$site"; done
make_router router2 192.168.1 keeps
add_inside ann 192.168.1.10 router2
add_inside amy 192.168.1.11 router2
make_router router3 192.168.1 careless
add_inside ben 192.168.1.10 router3
make_router router4 192.168.4 scrambles
add_inside cat 192.168.4.10 router4
add_ipv6 4 router4 cat
make_router router5 100.64.0 keeps
add_inside inner5 100.64.0.7 router5
make_router inner5 10.0.0 keeps
add_inside dan 10.0.0.10 inner5
make_router router6 192.168.6 scrambles
add_inside eve 192.168.6.10 router6
add_ipv6 6 router6 eve

nodes=(hub ann amy ben cat dan eve)
declare -A sites=([ann]=2 [amy]=2 [ben]=3 [cat]=4 [dan]=5 [eve]=6) pids
start() { serve "$@"; pids[$1]=${servers[-1]}; }
status_is() { on "${2:-hub}" status --json | jq -e "$1"; }

on hub init --name hub --site site-1 --advertise 198.18.1.2:7440
start hub
on hub key export --admission admission.key
for node in "${nodes[@]:1}"; do
    # Two houses have the same range, and their nodes the very same address.
    listen=()
    if [[ $node == ann || $node == ben ]]; then listen=(--listen 192.168.1.10:7440); fi
    on "$node" join "$(on hub invite --name "$node" --site "site-${sites[$node]}" 2>/dev/null)" "${listen[@]}"
    start "$node"
    eventually "$node took its place" status_is 'all(.nodes[]; .up and .role != "joining")'
done
! grep WARN ./*.log || fail "a node warned of something"
echo "after $SECONDS s, all ${#nodes[@]} nodes have their places"

hears_all() {
    local page
    page=$(grep -o 'http://127.0.0.1:[0-9]*/' "$1.log" | head -n 1)
    within "$1" curl -sf --noproxy '*' "${page}metrics" | grep -x "datacube_cluster_members_up ${#nodes[@]}"
}
for node in "${nodes[@]}"; do
    eventually "$node heard every other node" hears_all "$node"
    status_is 'all(.nodes[]; .up)' "$node" >/dev/null || fail "a client at $node does not reach every node"
done
# A router that scrambles ports can be punched only from a public address, or over IPv6.
# shellcheck disable=SC2016
eventually "every pair that can punch had done so" status_is '
    (.nodes | map({(.id): .name}) | add) as $names
    | [.nodes[] | .name as $from | .relayed_to[] | [$from, $names[.]] | sort] | unique
    == ([("amy", "ann", "ben", "dan") as $one | ("cat", "eve") | [$one, .] | sort] | sort)'
eventually "each node had its reach" status_is '(.nodes | map({(.name): .reach}) | add) ==
    {hub: "direct", ann: "punched", amy: "punched", ben: "punched", dan: "punched", cat: "relayed", eve: "relayed"}'
on ann status | tee status
grep -q "hub is the only relay for 6 nodes" status || fail "status gave no warning"
for finding in "ben keeps one port" "cat symmetric NAT"; do
    on "${finding%% *}" doctor >doctor || fail "doctor found a problem: $(<doctor)"
    grep "router .*${finding#* }" doctor || fail "doctor said: $(<doctor)"
    grep -q "relays .*only relay" doctor || fail "doctor gave no warning: $(<doctor)"
done

mkdir photos
for number in 1 2 3; do head -c $((number * 3000000)) /dev/urandom >"photos/$number"; done
add_inside laptop 192.168.4.20 router4
on laptop join "$(on hub invite --client 2>/dev/null)"
on laptop put -r photos backup/photos
on laptop key export my.key
on laptop get -r backup/photos restored
diff -r photos restored
on laptop verify
status_is '.nodes[] | select(.name == "hub") | .relayed_bytes > 9000000' >/dev/null || fail "nothing was relayed"
echo "after $SECONDS s, every pair talks, and a laptop behind a router has its first backup"

# Another network, whose only reachable node has a forwarded port and a neighbour, on a router that does not hairpin.
add_inside top 192.168.1.20 router3
add_inside low 192.168.1.21 router3
add_inside far 192.168.4.21 router4
forward_port router3 192.168.1.20:7441
on top init --name top --advertise 198.18.3.2:7441 &>/dev/null
start top
on top doctor >doctor || fail "doctor blamed a port that is forwarded: $(<doctor)"
on low join "$(on top invite --name low 2>/dev/null)" --via 192.168.1.20:7441
start low
on far join "$(on top invite 2>/dev/null)"
start far
eventually "all three were in the core" says "3 of 3 core nodes up" on far status
on low put photos/1 b/k 2>/dev/null
on far get "$(on low share b/k 2>/dev/null)" - | cmp - photos/1
says "low .* up" on far status || fail "a client in another house does not reach the relay's neighbour"
kill "${pids[top]}"
wait "${pids[top]}"
says "to do: *no relay answers.*start top" on far status || fail "status did not name the relay that is down"
kill "${pids[low]}" "${pids[far]}"
echo "after $SECONDS s, a node is reached through a relay in its own house"
[[ ${2:-} == full ]] || exit 0

stop() { kill -KILL "${pids[$1]}"; wait "${pids[$1]}" 2>/dev/null || true; }
stop eve
forward_port router6 192.168.6.10:7440
echo 'advertise = "198.18.6.2:7440"' >>eve/datacube.toml
start eve
has_two_relays() { status_is '.sole_relays - [.nodes[] | select(.name == "hub").id] == [] and
    all(.nodes[] | select(.up and .name != "hub" and .name != "eve"); .relays | length == 2)'; }
eventually "there were two relays" has_two_relays

# Two voters that die at once are half of the core, which then waits for an operator. So one may be a voter.
# shellcheck disable=SC2016
read -r house relay < <(on hub status --json | jq -r '.clusters[0].voters as $voters
    | [.nodes[] | select(.id | IN($voters[])).name] as $names
    | first(("ben", "cat", "dan") as $house | ("hub", "eve") | [$house, .] | select(. - $names != [])) | join(" ")')
restart_router() { set_address router2 "198.18.2.$1"; }
mebibytes() { dd bs=1M count="$1" iflag=fullblock status=none; }
head -c 1G /dev/urandom >large
started=$SECONDS
{
    mebibytes 256
    kill -KILL "${pids[$house]}"
    ip -n "$prefix-router${sites[$house]}" link set eth0 down
    mebibytes 256
    restart_router 3
    mebibytes 256
    kill -KILL "${pids[$relay]}"
    cat
} <large | on ann put - big/large
echo "1 GiB was stored in $((SECONDS - started)) s, while $house's house, the writer's router and the relay $relay failed"
rm -rf "$house"
grep "public address is now 198.18.2.3" ann.log || fail "the router's restart was not noticed"

start "$relay"
eventually "there were two relays again" has_two_relays
started=$SECONDS
on ann get big/large - | {
    mebibytes 256
    restart_router 4
    mebibytes 256
    kill -KILL "${pids[$relay]}"
    cat
} | cmp - large
echo "it was read in $((SECONDS - started)) s, while the reader's router and the relay failed again"
start "$relay"
on hub evict "$house" --dead
is_healthy() { says '"healthy": *true' on ann stat big/large --json; }
eventually "the large object was healthy" is_healthy
eventually "nothing was at risk" status_is '.risk.short == 0 and .risk.uncounted == [] and all(.nodes[]; .up)'
echo "after $SECONDS s, the network has healed"

sleep "${IDLE:-600}"
started=${EPOCHREALTIME/./}
on amy put photos/1 backup2/after-idling
taken=$(((${EPOCHREALTIME/./} - started) / 1000))
((taken < 3000)) || fail "after idling, a write took $taken ms"
echo "after ${IDLE:-600} idle seconds, a write took $taken ms"
