#!/usr/bin/env bash
# Runs the tasks of MongoDB's ODM benchmark with Coconut, Mongoose and MongoEngine in turn, each on a
# new server, and prints a table of medians. Needs Node.js, Python, and the data in COCONUT_TEST_DATA.
#
#   scripts/bench-peers.sh [ROUNDS]      3 by default
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
# shellcheck source=scripts/mongod.sh
source scripts/mongod.sh

MONGOD_CACHE_GB=2
data=$(cd "${COCONUT_TEST_DATA:?set it to the folder that holds odm-bench}" && pwd)
peers=$PWD/target/peers
mkdir -p "$peers"
npm install --silent --no-save --prefix "$peers" mongoose@9.13.6
python3 -m pip install --quiet --disable-pip-version-check --upgrade --target "$peers/python" mongoengine==0.29.3 >&2
cargo bench --locked --bench speed --no-run

: >"$peers/times"
for _ in $(seq "${1:-3}"); do
    for mapper in coconut mongoose mongoengine; do
        mongod_start_standalone
        # All three write as the peers do by default: without waiting for the journal.
        url="mongodb://127.0.0.1:$MONGOD_PORT/odm?w=1&journal=false"
        case $mapper in
        coconut) cargo bench --locked --quiet --bench speed -- odm "$url" "$data" ;;
        mongoose) NODE_PATH=$peers/node_modules node benches/peers/mongoose_tasks.cjs "$url" "$data" ;;
        mongoengine) PYTHONPATH=$peers/python python3 benches/peers/mongoengine_tasks.py "$url" "$data" ;;
        esac >>"$peers/times"
        mongod_stop_all
    done
done

median() {
    grep -F "$1"$'\t'"$2"$'\t' "$peers/times" | cut -f3 | sort -g | awk '{ all[NR] = $1 } END { print all[int((NR + 1) / 2)] }'
}

echo '| task | Coconut, µs each | Mongoose | MongoEngine | ÷ Mongoose | ÷ MongoEngine |'
echo '| --- | --- | --- | --- | --- | --- |'
cut -f2 "$peers/times" | awk '!seen[$0]++' | while read -r task; do
    awk -v task="$task" -v a="$(median Coconut "$task")" -v b="$(median Mongoose "$task")" -v c="$(median MongoEngine "$task")" \
        'BEGIN { printf "| %s | %.0f | %.0f | %.0f | %.2f | %.2f |\n", task, a * 100, b * 100, c * 100, a / b, a / c }'
done
