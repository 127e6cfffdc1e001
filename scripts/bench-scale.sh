#!/usr/bin/env bash
# Measures time and peak memory of `validate`, `import` and `export` on 100,000 documents and on a
# million, on the embedded store. Needs GNU time and about 3 GB of free disk.
#
#   scripts/bench-scale.sh [BINARY]      an absolute path; by default it builds one
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

coconut=${1:-}
if [[ -z $coconut ]]; then
    cargo build --locked --release --quiet --bin coconut
    coconut=$(cd "${CARGO_TARGET_DIR:-target}" && pwd)/release/coconut
fi
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"

cat >schemas.yaml <<'YAML'
Row:
  email: {str: any, index: unique}
  name: str
  visits: int
  joined: datetime
  accounts: {list: [int], range: all}
  tier: {dict: {name: str, active: bool}}
YAML

# Prints seconds and peak kilobytes.
measure() {
    env time -f '%e %M' -o usage "$coconut" --schemas schemas.yaml --db rows.db "$@" >/dev/null 2>messages ||
        { cat messages >&2; exit 1; }
    cat usage
}

for count in 100000 1000000; do
    awk -v count="$count" 'BEGIN {
        for (n = 0; n < count; n++)
            printf "{\"_id\":{\"$oid\":\"%024x\"},\"email\":\"customer%d@example.com\",\"name\":\"Customer %d\",\"visits\":%d,\"joined\":{\"$date\":\"2020-09-13T12:26:40Z\"},\"accounts\":[371138,324287,%d],\"tier\":{\"name\":\"Bronze\",\"active\":true}}\n", n, n, n, n % 97, n
    }' >rows.json
    rm -f rows.db*
    { measure validate Row rows.json; measure import Row rows.json; measure export Row; } >"$count"
done

echo '| command | 100,000: seconds | a million: seconds | ratio | a million: peak MB |'
echo '| --- | --- | --- | --- | --- |'
printf '%s\n' validate import export | paste - 100000 1000000 |
    awk '{ printf "| `%s` | %.2f | %.2f | %.1f | %.0f |\n", $1, $2, $4, $4 / $2, $5 * 1024 / 1e6 }'
