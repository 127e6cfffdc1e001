#!/usr/bin/env bash
# Runs every test: on the embedded store, a standalone MongoDB server and a replica set of one.
#
#   scripts/test.sh [FILTER…]      only the tests whose names contain a FILTER
#
# COCONUT_MONGOD names the mongod to use. With none there or on PATH, COCONUT_MONGOD_VERSION picks
# the one to install. COCONUT_TEST_DATA names the folder of real data sets that the `with_data`
# tests read.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/mongod.sh
source scripts/mongod.sh

mongod_start_both

# The tests that need a server or data show as ignored here, and run below. The one that needs a
# small disk runs in scripts/faults.sh.
cargo test --locked -- "$@"

if [[ -n ${COCONUT_TEST_DATA:-} ]]; then
    cargo test --locked --test '*' -- --ignored --skip on_a_small_disk "$@"
else
    cargo test --locked --test '*' -- --ignored --skip on_a_small_disk --skip with_data "$@"
    echo "notice: COCONUT_TEST_DATA is not set, so the tests on real data (with_data) did not run" >&2
fi
