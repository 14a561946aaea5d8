# Machines for a script to run on: network namespaces on one switch, each with a home of its own. The
# host's own network is not touched. Sourced, with the path of `datacube` as the first argument.

datacube=$(realpath "${1:-target/debug/datacube}")
work=$(mktemp -d)
prefix="datacube-$$"
hosts=()
servers=()
mounts=()

finish() {
    local status=$?
    if ((${#servers[@]})); then kill "${servers[@]}" 2>/dev/null || true; fi
    wait
    for name in switch "${hosts[@]}"; do ip netns delete "$prefix-$name" 2>/dev/null || true; done
    if ((status != 0)); then tail -n 5 "$work"/*.log >&2 || true; fi
    for mount in "${mounts[@]}"; do umount "$mount"; done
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

says() { grep -q "$1" <<<"$("${@:2}" 2>/dev/null)"; }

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

serve() {
    ip netns exec "$prefix-$1" "$datacube" --home "$work/$1" serve "${@:2}" 2>"$work/$1.log" &
    servers+=($!)
    eventually "host $1 served" grep -q "is serving" "$work/$1.log"
}

ip netns add "$prefix-switch"
switch ip link add switch0 type bridge
switch ip link set switch0 up
