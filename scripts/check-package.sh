#!/usr/bin/env bash
# Uses the crate as a stranger would, outside the checkout: from `cargo package`, and from a git URL of
# the last commit. Each time it installs the binary, plays the README's session with it, and runs the
# tutorial in a new crate. Dependencies are resolved afresh.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

cargo package --locked
tar -xzf "$CARGO_TARGET_DIR"/package/coconut-odm-*.crate -C "$work"
package=$(echo "$work"/coconut-odm-*)

# $1 names the try; the rest says where the crate is, as `cargo install` and `cargo add` take it.
try() {
    local root=$work/$1
    shift
    (cd "$work" && cargo install --debug --root "$root" "$@")
    COCONUT_TEST_BINARY=$root/bin/coconut cargo test --locked --test suite readme::
    cargo new --quiet --vcs none "$root/user"
    cp "$package/examples/tutorial.rs" "$root/user/src/main.rs"
    cp -R "$package/schemas" "$root/user"
    (cd "$root/user" && cargo add "$@" && cargo add tokio serde --features tokio/full,serde/derive && cargo run --quiet) | tee "$root/printed"
    [[ $(grep -oE '\b3[2-7]\b' "$root/printed" | xargs) == "37 36 35 34 33 32" ]]
}

try package --path "$package"
try git --git "file://$PWD" coconut-odm
echo "the package and the git URL both work"
