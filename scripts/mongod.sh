# shellcheck shell=bash
# Functions that find a real mongod and run throwaway servers. Source this file from bash:
#
#   source scripts/mongod.sh
#   mongod_start_standalone     # or mongod_start_replica_set, or mongod_start_sharded
#   echo "$MONGOD_URL"
#
# The servers stop, and their folders go, when the shell exits. The first start sets the EXIT
# trap, so a script that sets its own afterwards must call mongod_stop_all from it.

MONGOD_VERSION=${COCONUT_MONGOD_VERSION:-8.0.23}
MONGOD_TOOLS_VERSION=100.13.0
MONGOD_TARGET=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/target
MONGOD_CACHE_GB=0.25
MONGOD_PIDS=()
MONGOD_FOLDER=

# Exports COCONUT_MONGOD: as it is set, from PATH, or from conda-forge.
mongod_find() {
    local found=${COCONUT_MONGOD:-$(command -v mongod || true)}
    if [[ -z $found ]]; then
        mongod_install mongodb "$MONGOD_VERSION" || return 1
        found=$MONGOD_INSTALLED/mongod
    fi
    if ! "$found" --version >/dev/null; then
        echo "$found does not run; set COCONUT_MONGOD to a mongod that does" >&2
        return 1
    fi
    export COCONUT_MONGOD=$found
}

# Sets MONGOD_ROUTER. A router must be of its shards' version, so it is the mongos beside mongod.
mongod_find_router() {
    mongod_find || return 1
    MONGOD_ROUTER=${COCONUT_MONGOD%"${COCONUT_MONGOD##*/}"}mongos
    if ! "$MONGOD_ROUTER" --version >/dev/null 2>&1; then
        echo "there is no mongos beside $COCONUT_MONGOD" >&2
        return 1
    fi
}

# Sees to it that mongodump and mongorestore are on PATH.
mongod_find_tools() {
    if ! command -v mongodump >/dev/null || ! command -v mongorestore >/dev/null; then
        mongod_install mongo-tools "$MONGOD_TOOLS_VERSION" || return 1
        export PATH=$PATH:$MONGOD_INSTALLED
    fi
}

# The same for openssl, which conda-forge's server has beside it.
mongod_find_openssl() {
    command -v openssl >/dev/null && return 0
    mongod_find || return 1
    PATH=$PATH:$(dirname "$COCONUT_MONGOD")
    command -v openssl >/dev/null
}

# Installs version $2 of conda-forge's package $1 in target/, once. MONGOD_INSTALLED is its programs' folder.
mongod_install() {
    local installer prefix=$MONGOD_TARGET/$1-$2
    MONGOD_INSTALLED=$prefix/bin
    # An environment cannot be moved into place, so a mark tells a whole one from an interrupted one.
    [[ ! -e $prefix/complete ]] || return 0

    installer=$(type -P micromamba || type -P mamba || type -P conda) || {
        echo "installing $1 needs micromamba, mamba or conda on PATH" >&2
        return 1
    }
    echo "installing $1 $2 from conda-forge in $prefix" >&2
    rm -rf "$prefix" &&
        "$installer" create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge "$1=$2" >&2 &&
        touch "$prefix/complete"
}

# Starts a server with any further mongod options, and sets MONGOD_PORT and MONGOD_URL.
mongod_start_standalone() {
    mongod_prepare || return 1
    local data
    data=$(mktemp -d "$MONGOD_FOLDER/server.XXXXXX") || return 1
    mongod_launch "$COCONUT_MONGOD" --dbpath "$data" --wiredTigerCacheSizeGB "$MONGOD_CACHE_GB" "$@" || return 1
    MONGOD_URL="mongodb://127.0.0.1:$MONGOD_PORT/?directConnection=true"
}

# Runs a mongod or mongos command line on a free port of loopback, and sets MONGOD_PORT.
mongod_launch() {
    local log pid
    # Only binding a port shows that it is free, so a taken one means another try. These lie
    # below the range that the kernel gives to outgoing connections.
    for _ in {1..10}; do
        MONGOD_PORT=$((20000 + RANDOM % 12000))
        log=$(mktemp "$MONGOD_FOLDER/log.XXXXXX") || return 1
        "$@" --bind_ip 127.0.0.1 --port "$MONGOD_PORT" --nounixsocket --setParameter enableTestCommands=1 \
            --setParameter diagnosticDataCollectionEnabled=false </dev/null >"$log" 2>&1 &
        pid=$!
        MONGOD_PIDS+=("$pid")
        mongod_await_log "$pid" "$log" && return 0
        mongod_stop "$pid"
        unset "MONGOD_PIDS[${#MONGOD_PIDS[@]}-1]"
        grep -q "Address already in use" "$log" || break
    done
    echo "error: $1 did not start; its log ends:" >&2
    tail -n 15 "$log" >&2
    return 1
}

# Starts a replica set of one member, and returns once that takes writes.
mongod_start_replica_set() {
    mongod_start_member coconut "$@"
}

# The same for the set named $1.
mongod_start_member() {
    mongod_start_standalone --oplogSize 256 --replSet "$@" || return 1
    mongod_command replSetInitiate >/dev/null || return 1
    # The reply's `isWritablePrimary: true`: the key, its closing zero byte, and a one.
    local is_primary
    is_primary=$(printf 'isWritablePrimary\0\1' | mongod_hex)
    for _ in {1..300}; do
        [[ $(mongod_command hello) == *"$is_primary"* ]] && return 0
        sleep 0.2
    done
    echo "error: the replica set elected no primary within a minute" >&2
    return 1
}

# Starts a config server, two shards and a router. MONGOD_URL is the router's.
mongod_start_sharded() {
    mongod_find_router || return 1
    local shard shards=() was_added
    for shard in first second; do
        mongod_start_member "$shard" --shardsvr || return 1
        shards+=("$shard/127.0.0.1:$MONGOD_PORT")
    done
    mongod_start_member config --configsvr || return 1
    mongod_launch "$MONGOD_ROUTER" --configdb "config/127.0.0.1:$MONGOD_PORT" || return 1

    was_added=$(printf 'shardAdded\0' | mongod_hex)
    for shard in "${shards[@]}"; do
        if [[ $(mongod_command addShard "$shard") != *"$was_added"* ]]; then
            echo "error: the router did not add the shard $shard" >&2
            return 1
        fi
    done
    # shellcheck disable=SC2034
    MONGOD_URL="mongodb://127.0.0.1:$MONGOD_PORT/?directConnection=true"
}

# Starts a standalone server and a replica set, and exports their URLs for the tests and benchmarks.
mongod_start_both() {
    mongod_start_standalone || return 1
    export COCONUT_TEST_STANDALONE=$MONGOD_URL
    mongod_start_replica_set || return 1
    export COCONUT_TEST_REPLICA_SET=$MONGOD_URL
}

mongod_stop_all() {
    local pid
    for pid in ${MONGOD_PIDS[@]+"${MONGOD_PIDS[@]}"}; do
        mongod_stop "$pid"
    done
    [[ -z $MONGOD_FOLDER ]] || rm -rf "$MONGOD_FOLDER"
    MONGOD_PIDS=()
    MONGOD_FOLDER=
}

# The data is thrown away, and a clean shutdown of a replica set takes 15 seconds.
mongod_stop() {
    { kill -KILL "$1" && wait "$1"; } 2>/dev/null || true
}

mongod_prepare() {
    [[ -z $MONGOD_FOLDER ]] || return 0
    mongod_find || return 1
    # WiredTiger keeps a file open for each collection and index, and the tests make thousands.
    if [[ $(ulimit -Sn) != unlimited ]] && (($(ulimit -Sn) < 64000)); then
        ulimit -Sn 64000 2>/dev/null || ulimit -Sn "$(ulimit -Hn)" 2>/dev/null || true
    fi
    MONGOD_FOLDER=$(mktemp -d "${TMPDIR:-/tmp}/coconut-mongod.XXXXXX") || return 1
    trap mongod_stop_all EXIT
    trap 'exit 130' INT
    trap 'exit 143' TERM
}

# Waits up to two minutes for process $1 to say in log $2 that it listens.
mongod_await_log() {
    for _ in {1..1200}; do
        grep -qs "Waiting for connections" "$2" && return 0
        kill -0 "$1" 2>/dev/null || return 1
        sleep 0.1
    done
    return 1
}

# Sends `{$1: $2, $db: "admin"}` to the last server started, and prints the reply in hexadecimal. $2 is
# text, or without it the value is `{}`. The server comes without a shell, so this speaks the wire
# protocol's OP_MSG itself.
mongod_command() (
    exec 3<>"/dev/tcp/127.0.0.1/$MONGOD_PORT" || exit 1
    local text=${2:-} low high
    local body=$((${#1} + ${#text} + 27))
    {
        mongod_int32 $((body + 21)) 1 0 2013 0 # length, request id, reply id, OP_MSG, flags
        printf '\0'                            # a section that holds one document
        mongod_int32 "$body"
        if [[ -n $text ]]; then
            printf '\2%s\0' "$1"
            mongod_int32 $((${#text} + 1))
            printf '%s\0' "$text"
        else
            printf '\3%s\0\5\0\0\0\0' "$1"
        fi
        printf '\2%s\0\6\0\0\0admin\0\0' "\$db"
    } >&3
    # These replies are far below 64 KiB, so two bytes of their length are enough.
    read -r low high _ < <(dd bs=1 count=4 <&3 2>/dev/null | od -An -tu1) || exit 1
    dd bs=1 count=$((low + 256 * high - 4)) <&3 2>/dev/null | mongod_hex
)

# Prints each number below 65536 as four bytes, the lowest first.
mongod_int32() {
    local number
    for number; do
        printf '%b' "$(printf '\\x%02x\\x%02x\\x00\\x00' $((number % 256)) $((number / 256)))"
    done
}

mongod_hex() {
    od -An -v -tx1 | tr -d ' \n'
}
