#!/usr/bin/env bash
# Times Coconut beside its baselines, on servers that this starts, and prints a table of ratios.
#
#   scripts/bench.sh [FILTER…]      only the rows whose names contain a FILTER
#
# COCONUT_TEST_DATA names the folder of real data sets that the rows on validation read.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/mongod.sh
source scripts/mongod.sh

MONGOD_CACHE_GB=2
cargo bench --locked --bench speed --no-run
mongod_start_both
cargo bench --locked --quiet --bench speed -- "$@"

# Even an idle cluster takes processor time, so it starts only now.
if [[ $# == 0 || $* == *sharded* ]]; then
    mongod_stop_all
    mongod_start_sharded
    COCONUT_TEST_SHARDED=$MONGOD_URL cargo bench --locked --quiet --bench speed
fi
