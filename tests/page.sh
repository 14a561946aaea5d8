#!/usr/bin/env bash
# Opens the status page of a network with some nodes down in Chromium, and checks what it has drawn.
#
# Usage: tests/page.sh [PATH-TO-DATACUBE [SCREENSHOT.png [NODES]]]
set -euo pipefail

program=$(realpath "${1:-target/debug/datacube}")
work=$(mktemp -d)
screenshot=${2:-$work/page.png}
nodes=${3:-12}
datacube() { "$program" --home "$work/home" "$@"; }
trap 'datacube dev down >/dev/null; rm -rf "$work"' EXIT
fail() { echo "FAILED: $*" >&2; exit 1; }

datacube dev up --nodes "$nodes" --capacity 200MB >/dev/null
for number in 1 2 3 4; do head -c 9000000 /dev/urandom | datacube put - "photos/$number" >/dev/null; done
datacube dev stop node-2 node-11 >/dev/null
url=$("$program" --home "$work/home/dev/node-1" status --json | sed 's/.*"page":"\([^"]*\)".*/\1/')

flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars --enable-logging=stderr
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1" "--user-data-dir=$work/browser" "--window-size=1200,980")
if [[ $EUID -eq 0 ]]; then flags+=(--no-sandbox); fi
chromium "${flags[@]}" --dump-dom "$url" >"$work/page.html" 2>"$work/console"
chromium "${flags[@]}" "--screenshot=$screenshot" "$url" >/dev/null 2>&1

# The legend has one dot of each kind.
drawn() { grep -o "<circle class=\"$1[^>]* cx=" "$work/page.html" | wc -l; }
[[ $(drawn node) == "$nodes" && $(drawn 'node bad') == 2 ]] || fail "it drew $(drawn node) nodes, and $(drawn 'node bad') down"
for words in "$((nodes - 2)) of $nodes up" "of 12 segments and small objects lack" "used and" "Suspicions"; do
    grep -q "$words" "$work/page.html" || fail "the page does not say: $words"
done
! grep CONSOLE "$work/console" || fail "the browser complained"
[[ -s $screenshot ]] || fail "there is no screenshot"
echo "Chromium drew $nodes nodes, of which 2 are down"
