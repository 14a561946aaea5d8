#!/usr/bin/env bash
# Takes copies of real directories through `put -a` and `get -a`, and has rsync compare the results with them.
# Needs rsync, and root to keep owners.
#
#   tests/trees.sh PATH/TO/datacube /etc /usr/share
set -euo pipefail
datacube=$(realpath "$1")
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export DATACUBE_HOME=$work/home

for directory in "$@"; do
    cp -a "$directory" "$work/original"
    "$datacube" put -a --delete "$work/original" trees/tree
    "$datacube" get -a --delete trees/tree "$work/fetched"
    # Hard links, ACLs and extended attributes too, and anything extra.
    differences=$(rsync -anic -HAX --delete "$work/original/" "$work/fetched/")
    if [[ -n $differences ]]; then
        echo "$differences" >&2
        exit 1
    fi
    echo "rsync finds no difference in $directory"
    rm -rf "$work/original"
done
