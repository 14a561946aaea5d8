#!/usr/bin/env bash
# The README's three machines, each a network namespace; then `doctor` behind a firewall and with a wrong
# clock, a file system that is really full and then read-only, and a name with two addresses.
# Needs root, iproute2, nftables and faketime.
#
# Usage: tests/machines.sh [PATH-TO-DATACUBE]
set -euo pipefail
# shellcheck source=tests/hosts.sh
source "$(dirname "$0")/hosts.sh"

complains() { # HOST CHECK WORDS [WRAPPER...]
    local said
    ! said=$(ip netns exec "$prefix-$1" "${@:4}" "$datacube" --home "$work/$1" doctor 2>&1) || fail "doctor found nothing: $said"
    grep "^PROBLEM  $2 .*$3" <<<"$said" || fail "doctor said: $said"
}

cd "$work"
mkdir photos
for number in 1 2 3; do head -c $((number * 2000000)) /dev/urandom >"photos/$number"; done
for host in 1 2 3; do add_host "$host"; done
on 1 init --listen 192.0.2.1:7440
serve 1 --listen 192.0.2.1:7440
for host in 2 3; do
    on "$host" join "$(on 1 invite)" --listen "192.0.2.$host:7440"
    serve "$host"
    on "$host" doctor
done
on 1 put -r photos backup/photos
eventually "all three were in the core" says "3 of 3 core nodes up" on 1 status
on 1 status
on 1 key export my.key
eventually "each had its copies" on 1 verify

complains 3 clock "ahead of" env FAKETIME_DONT_FAKE_MONOTONIC=1 faketime -f +10m
# A firewall that lets out what the machine starts, and nothing in.
rules 3 add rule inet faults input iifname eth0 udp dport 7440 ct direction original drop
complains 3 address "incoming UDP is blocked"
rules 3 add rule inet faults input iifname eth0 meta l4proto udp drop
complains 3 udp "UDP is blocked"
on 1 get -r backup/photos while-down
diff -r photos while-down
echo "with one machine cut off, the others serve"

# Someone else fills the disk to its last byte, first under a node that is serving.
add_host 4
mkdir -m 700 4
mount -t tmpfs -o size=128m,mode=700 datacube 4
mounts+=("$work/4")
fill() { cat /dev/zero >>4/ballast 2>/dev/null || true; [[ $(stat -f -c %a 4) == 0 ]] || fail "the disk is not full"; }
is_refused() { local said; ! said=$(on 4 put photos/1 b/refused 2>&1) && grep "no room" <<<"$said"; }
on 4 init --listen 192.0.2.4:7440
for is_serving in true false; do
    if $is_serving; then serve 4; fi
    for number in $(seq 12); do on 4 put photos/3 "b/$number" >/dev/null 2>&1; done
    fill
    complains 4 disk "nearly full"
    is_refused || fail "a write to the full disk was not refused clearly"
    on 4 get b/12 - | cmp - photos/3
    for number in $(seq 11); do on 4 rm "b/$number" >/dev/null; done
    eventually "compaction made room" on 4 put photos/1 b/after
    on 4 get b/12 - | cmp - photos/3
    on 4 get b/after - | cmp - photos/1
    if $is_serving; then kill "${servers[-1]}"; wait "${servers[-1]}"; fi
    rm 4/ballast
done
echo "on a full disk, writes failed clearly, and reads, deletes and compaction worked"

# The kernel does this to a file system that has failed.
mount -o remount,ro 4
complains 4 disk "read-only file system.*datacube salvage"
said=$(on 4 ls 2>&1) && fail "a command ran on a read-only home"
grep -q "datacube salvage" <<<"$said" || fail "the command said: $said"
on 4 salvage 4 --out rescued
cmp rescued/b/12 photos/3
echo "a read-only home is reported, and salvage reads it"

# A name with an address of each family, whose node listens on IPv4, called from a node on both.
add_host 5
printf '::1 both.test\n127.0.0.1 both.test\n' >names
# shellcheck disable=SC2016
named=(ip netns exec "$prefix-5" unshare --mount sh -c 'mount --bind names /etc/hosts && exec "$@"' - "$datacube")
"${named[@]}" --home 5 init --listen 127.0.0.1:7441 --advertise both.test:7441
"${named[@]}" --home 5 serve 2>5.log &
servers+=($!)
eventually "the named node served" grep -q "is serving" 5.log
"${named[@]}" --home 6 join "$("${named[@]}" --home 5 invite)" --listen '[::]:7442' --advertise 127.0.0.1:7442
"${named[@]}" --home 6 serve 2>6.log &
servers+=($!)
eventually "both were in the core" says "2 of 2 core nodes up" "${named[@]}" --home 5 status
echo "every address of a name is tried"
