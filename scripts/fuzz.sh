#!/usr/bin/env bash
# Usage: scripts/fuzz.sh [SECONDS] [TARGET...]
# Runs each fuzz target (all by default) for SECONDS (30 by default), on stable Rust.
# Findings are left in fuzz/artifacts. FUZZ_FLAGS=--dev builds sooner and runs slower.
# FUZZ_SEED makes a run repeatable.
set -euo pipefail
cd "$(dirname "$0")/.."

seconds=30
if [[ ${1:-} =~ ^[0-9]+$ ]]; then
    seconds=$1
    shift
fi
cargo fuzz --version >/dev/null 2>&1 || cargo install cargo-fuzz --locked --debug

failed=
for target in ${*:-$(cargo fuzz list)}; do
    mkdir -p "fuzz/corpus/$target"
    # New inputs go to the first folder, so the seeds stay as they are.
    # shellcheck disable=SC2086
    cargo fuzz run --sanitizer none ${FUZZ_FLAGS:-} "$target" "fuzz/corpus/$target" "fuzz/seeds/$target" -- \
        -max_total_time="$seconds" -dict=fuzz/words.dict -max_len=4096 -timeout=25 -verbosity=0 \
        -seed="${FUZZ_SEED:-0}" -print_final_stats=1 || failed="$failed $target"
done
if [[ -n $failed ]]; then
    echo "failed:$failed" >&2
    exit 1
fi
