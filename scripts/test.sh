#!/usr/bin/env bash
# Runs the tests: on the embedded store, a standalone MongoDB server and a replica set of one, and a quick
# cut on a sharded cluster. What this machine cannot run is skipped, and named at the end.
#
#   scripts/test.sh [OPTION…] [FILTER…]      only the tests whose names contain a FILTER
#
#   --strict     fail if a server or one of its tools cannot be had
#   --sharded    run only on a sharded cluster, and there all the behaviour tests
#
# COCONUT_MONGOD names the mongod to use. With none there or on PATH, COCONUT_MONGOD_VERSION picks
# the one to install. COCONUT_TEST_DATA names the folder of real data sets that the `with_data`
# tests read.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/mongod.sh
source scripts/mongod.sh

# A test that `cargo test` shows as ignored says what it needs. These match lines of `NAME needs WHAT`.
ON_SMALL_DISK='needs COCONUT_TEST_SMALL_DISK'
ON_DATA='with_data|needs COCONUT_TEST_DATA'
ON_SERVER='needs .*(MongoDB|sharded cluster)'
ON_CLUSTER='needs .*(mongos|sharded cluster)'
# A cluster has what a replica set has, so it can stand in for one in the behaviour tests.
BEHAVIOUR='::replica_set needs'
QUICK_CUT="^(documents::(editing|history)|bulk::transactions|time_travel::(taking_back|erasure)|attachments)::.*$BEHAVIOUR"

is_strict=false
is_only_sharded=false
while [[ ${1:-} == --* ]]; do
    case $1 in
    --strict) is_strict=true ;;
    --sharded) is_only_sharded=true is_strict=true ;;
    *) break ;;
    esac
    shift
done

waiting=
skipped=()

# Print the lines of their input that match $1, or those that do not.
matching() { grep -E "$1" || true; }
other_than() { grep -vE "$1" || true; }

# Leaves out the waiting tests that match $1, for the lack of $2. $3 says how to get it.
skip() {
    local count
    count=$(matching "$1" <<<"$waiting" | grep -c . || true)
    ((count > 0)) || return 0
    waiting=$(other_than "$1" <<<"$waiting")
    skipped+=("$count, for lack of $2: $3")
}

# The same for a program. Where variable $4 names one that does not run, that is a mistake and no lack.
skip_without() {
    if $is_strict || [[ -n ${4:-} && -n ${!4:-} ]]; then
        echo "error: the tests need $2: $3" >&2
        exit 1
    fi
    skip "$@"
}

is_waiting() {
    [[ -n $(matching "$1" <<<"$waiting") ]]
}

# With --bench no test runs, and unlike with --list each says why it is ignored.
list_ignored() {
    cargo test --locked --test '*' -- --ignored --bench --format pretty "$@" |
        sed -n 's/^test \([^ ]*\) .*\.\.\. ignored,\{0,1\}/\1/p'
}

# Runs the tests in $1, which holds lines of that list.
run() {
    [[ -n $1 ]] || return 0
    # shellcheck disable=SC2046
    cargo test --locked --test '*' -- --ignored --exact $(cut -d ' ' -f 1 <<<"$1")
}

# No test cuts the power, and the files of a killed process are the same in memory as on a disk. So
# waiting for a disk proves nothing more.
prefer_memory() {
    local free_kb needed_kb=$((8 * 1024 * 1024))
    free_kb=$(df -Pk /dev/shm 2>/dev/null | awk 'NR == 2 { print $4 }' || true)
    if [[ -z ${TMPDIR:-} && -w /dev/shm ]] && ((${free_kb:-0} >= needed_kb)); then
        export TMPDIR=/dev/shm
    fi
}

# Settles which of the ignored tests can run here.
choose() {
    local or_install='or install micromamba, with which this script fetches it'
    waiting=$(list_ignored "$@")
    if (($# == 0)) && ! is_waiting "$BEHAVIOUR"; then
        echo "error: the list of ignored tests could not be read, so they would all be passed over" >&2
        exit 1
    fi
    if $is_only_sharded; then
        waiting=$(matching "$ON_CLUSTER|$BEHAVIOUR" <<<"$waiting")
    fi

    skip "$ON_SMALL_DISK" 'a small disk' 'scripts/faults.sh mounts one'
    if [[ -z ${COCONUT_TEST_DATA:-} ]]; then
        skip "$ON_DATA" 'real data sets' 'set COCONUT_TEST_DATA to their folder'
    fi

    without_server=$(other_than "$ON_SERVER" <<<"$waiting")
    waiting=$(matching "$ON_SERVER" <<<"$waiting")
    if is_waiting . && ! mongod_find; then
        skip_without . 'a MongoDB server' "put mongod on PATH or in COCONUT_MONGOD, $or_install" COCONUT_MONGOD
    fi
    if is_waiting 'needs .*mongodump' && ! mongod_find_tools; then
        skip_without 'needs .*mongodump' mongodump "put it and mongorestore on PATH, $or_install"
    fi
    if is_waiting 'needs .*openssl' && ! mongod_find_openssl; then
        skip_without 'needs .*openssl' openssl 'put it on PATH'
    fi

    local cut=$QUICK_CUT
    if $is_only_sharded; then cut=$BEHAVIOUR; fi
    on_servers=$(other_than "$ON_CLUSTER" <<<"$waiting")
    waiting=$(matching "$ON_CLUSTER|$cut" <<<"$waiting")
    if is_waiting . && ! mongod_find_router; then
        skip_without . 'a sharded cluster' 'put mongos beside mongod'
    fi
    on_cluster=$waiting
}

prefer_memory
choose "$@"

if ! $is_only_sharded; then
    # The tests that need a server or data show as ignored here, and run below.
    cargo test --locked -- "$@"
    run "$without_server"
    if [[ -n $on_servers ]]; then
        mongod_start_both
        run "$on_servers"
        mongod_stop_all
    fi
fi

if [[ -n $on_cluster ]]; then
    echo "On a sharded cluster, which stands in for the replica set:" >&2
    mongod_start_sharded
    COCONUT_TEST_SHARDED=$MONGOD_URL run "$on_cluster"
fi

if ((${#skipped[@]} == 0)); then
    echo "All tests passed."
else
    echo "The tests that ran passed. Skipped tests:"
    printf '  %s\n' "${skipped[@]}"
fi
