#!/usr/bin/env bash
# Runs the fault harness at full length and prints its tallies. Then it breaks the commit protocol in a
# copy of the source, and fails unless the harness notices. Needs Linux, for a small disk.
#
#   scripts/faults.sh [harness|sabotage]      one of the two parts
#
# COCONUT_FAULTS_SEED chooses other random moments.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/mongod.sh
source scripts/mongod.sh

mongod_find_router
mongod_find_tools
mongod_start_both
export COCONUT_FAULTS=full

harness() {
    cargo test --locked --test suite -- --include-ignored --show-output --skip on_a_small_disk faults::
    # The mount is private to this one command.
    export COCONUT_TEST_SMALL_DISK=$MONGOD_FOLDER/disk
    mkdir "$COCONUT_TEST_SMALL_DISK"
    # shellcheck disable=SC2016
    unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=4m none "$COCONUT_TEST_SMALL_DISK" && exec "$@"' sh \
        cargo test --locked --test suite -- --ignored --show-output on_a_small_disk
}

# Runs test $1 on the broken copy. It must fail, and say $2.
must_notice() {
    local said
    if said=$(cargo test --locked --test suite -- --include-ignored --exact "faults::$1" 2>&1) ||
        ! grep -m1 -E "$2" <<<"$said"; then
        echo "$said" >&2
        echo "error: $1 did not notice the broken protocol" >&2
        exit 1
    fi
}

sabotage() (
    export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
    mkdir "$MONGOD_FOLDER/broken"
    cp -R Cargo.* README.md benches docs examples schemas src tests "$MONGOD_FOLDER/broken"
    cd "$MONGOD_FOLDER/broken"
    patch --quiet -p1 <tests/sabotage.patch
    # Under the same version, cargo would later take this build for the real one.
    sed -i '/^name = "coconut-odm"/{n;s/.*/version = "0.0.0-broken"/}' Cargo.toml Cargo.lock
    # A lost revision shows as a gap once another writer has saved on top of it.
    for store in embedded standalone replica_set; do
        must_notice "kills::killed_writers_lose_nothing::$store" 'a change lacks its revision|gap or a repeat'
    done
    must_notice fail_points::every_step_may_fail::standalone 'a failed call said that it wrote'
    must_notice fail_points::saves_whose_shared_reply_is_lost_are_each_stored_once::standalone Conflict
    must_notice intents::history_is_whole_before_its_revisions_are_copied::standalone 'is missing'
    echo "the harness noticed each break"
)

[[ ${1:-} == sabotage ]] || harness
[[ ${1:-} == harness ]] || sabotage
