#!/usr/bin/env bash
# Runs fuzz targets under libFuzzer, with overflow checks and debug assertions on. It needs a C++ compiler.
# A finding stops it, and is saved here as crash-HASH.
#
# Usage: fuzz/run.sh [SECONDS-EACH [TARGET...]]
set -euo pipefail
cd "$(dirname "$0")"

seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(requests replies circuits packs shards tokens s3 policy cors lifecycle form)

# With a target named, build scripts are left without the instrumentation.
host=$(rustc -vV | sed -n 's/^host: //p')
[[ -f Cargo.lock ]] || cp ../Cargo.lock .
RUSTFLAGS="-C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=3 \
    -C llvm-args=-sanitizer-coverage-inline-8bit-counters -C llvm-args=-sanitizer-coverage-pc-table \
    -C llvm-args=-sanitizer-coverage-trace-compares" cargo build --release --target "$host"

for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    DATACUBE_FUZZ=$target "${CARGO_TARGET_DIR:-target}/$host/release/fuzz" "corpus/$target" \
        -max_total_time="$seconds" -max_len=8192 -timeout=60 -print_final_stats=1
done
