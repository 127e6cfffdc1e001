#!/usr/bin/env bash
# Fails if the library's public API would break a program written against the last release.
#
# It uses the cargo-semver-checks on PATH if that is the version below, and otherwise builds one in target/.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

RELEASE=ad5b35ce52db4e837cd4a3eb3bafff7a4d6232c5
CHECKER_VERSION=0.51.0
work=$PWD/target/api

has_checker() {
    [[ $(cargo-semver-checks --version 2>/dev/null) == *" ${CHECKER_VERSION%.*}."* ]]
}

# Optimising the checker takes far longer than it saves. `--debug` would not do, because its
# manifest optimises the dependencies in that profile too.
install_checker() {
    CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
        cargo install --locked --force --root "$work" --version "$CHECKER_VERSION" cargo-semver-checks
}

# A shallow clone lacks the release's commit. Fetching it into a repository of its own leaves the clone as it is.
export_release() {
    if git cat-file -e "$RELEASE^{commit}" 2>/dev/null; then
        git archive "$RELEASE"
        return
    fi
    local origin
    git init --quiet --bare "$work/fetched.git"
    if ! origin=$(git remote get-url origin) || ! git -C "$work/fetched.git" fetch --quiet --depth 1 "$origin" "$RELEASE"; then
        echo "error: the release's commit $RELEASE is neither in this clone nor at its origin; clone the whole history" >&2
        return 1
    fi
    git -C "$work/fetched.git" archive "$RELEASE"
}

rm -rf "$work/release"
mkdir -p "$work/release"
export_release >"$work/release.tar"
tar -xf "$work/release.tar" -C "$work/release"

if ! has_checker; then
    export PATH=$work/bin:$PATH
    has_checker || install_checker
fi

# The checker ignores Cargo.lock, so it must be told to pick dependencies that this Rust can build.
export CARGO_RESOLVER_INCOMPATIBLE_RUST_VERSIONS=fallback
# It builds each side in a folder of its own. This way they share their dependencies.
export CARGO_BUILD_BUILD_DIR=$work/build
cargo-semver-checks semver-checks --baseline-root "$work/release" --release-type minor --all-features
