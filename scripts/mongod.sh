# shellcheck shell=bash
# Functions that find a real mongod and run throwaway servers. Source this file from bash:
#
#   source scripts/mongod.sh
#   mongod_start_standalone     # or mongod_start_replica_set
#   echo "$MONGOD_URL"
#
# The servers stop, and their folders go, when the shell exits. The first start sets the EXIT
# trap, so a script that sets its own afterwards must call mongod_stop_all from it.

MONGOD_VERSION=${COCONUT_MONGOD_VERSION:-6.0.16}
MONGOD_INSTALL=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/target/mongodb-$MONGOD_VERSION
MONGOD_CACHE_GB=0.25
MONGOD_PIDS=()
MONGOD_FOLDER=

# Exports COCONUT_MONGOD: as it is set, from PATH, or from conda-forge.
mongod_find() {
    local found=${COCONUT_MONGOD:-$(command -v mongod || true)}
    if [[ -z $found ]]; then
        found=$MONGOD_INSTALL/bin/mongod
        if [[ ! -e $MONGOD_INSTALL/complete ]] && ! mongod_install; then
            echo "error: no MongoDB server; put mongod on PATH, or set COCONUT_MONGOD to one" >&2
            return 1
        fi
    fi
    if ! "$found" --version >/dev/null; then
        echo "error: $found does not run; set COCONUT_MONGOD to a mongod that does" >&2
        return 1
    fi
    export COCONUT_MONGOD=$found
}

mongod_install() {
    local installer
    installer=$(type -P micromamba || type -P mamba || type -P conda) || {
        echo "installing MongoDB needs micromamba, mamba or conda on PATH" >&2
        return 1
    }
    echo "installing MongoDB $MONGOD_VERSION from conda-forge in $MONGOD_INSTALL" >&2
    # An environment cannot be moved into place, so a mark tells a whole one from an interrupted one.
    rm -rf "$MONGOD_INSTALL" &&
        "$installer" create --quiet --yes --prefix "$MONGOD_INSTALL" --override-channels \
            --channel conda-forge "mongodb=$MONGOD_VERSION" >&2 &&
        touch "$MONGOD_INSTALL/complete"
}

# Starts a server with any further mongod options, and sets MONGOD_PORT and MONGOD_URL.
mongod_start_standalone() {
    mongod_prepare || return 1
    local data pid
    # Only binding a port shows that it is free, so a taken one means another try. These lie
    # below the range that the kernel gives to outgoing connections.
    for _ in {1..10}; do
        MONGOD_PORT=$((20000 + RANDOM % 12000))
        data=$(mktemp -d "$MONGOD_FOLDER/server.XXXXXX") || return 1
        "$COCONUT_MONGOD" --bind_ip 127.0.0.1 --port "$MONGOD_PORT" --dbpath "$data" --nounixsocket \
            --wiredTigerCacheSizeGB "$MONGOD_CACHE_GB" --setParameter enableTestCommands=1 \
            --setParameter diagnosticDataCollectionEnabled=false "$@" </dev/null >"$data.log" 2>&1 &
        pid=$!
        MONGOD_PIDS+=("$pid")
        if mongod_await_log "$pid" "$data.log"; then
            # shellcheck disable=SC2034
            MONGOD_URL="mongodb://127.0.0.1:$MONGOD_PORT/?directConnection=true"
            return 0
        fi
        mongod_stop "$pid"
        unset "MONGOD_PIDS[${#MONGOD_PIDS[@]}-1]"
        grep -q "Address already in use" "$data.log" || break
    done
    echo "error: mongod did not start; its log ends:" >&2
    tail -n 15 "$data.log" >&2
    return 1
}

# The same for a replica set of one member. Returns once that member takes writes.
mongod_start_replica_set() {
    mongod_start_standalone --replSet coconut --oplogSize 256 "$@" || return 1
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

# Starts one of each, and exports their URLs for the tests and benchmarks.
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

# Sends `{$1: {}, $db: "admin"}` to the last server started, and prints the reply in hexadecimal.
# The server comes without a shell, so this speaks the wire protocol's OP_MSG itself.
mongod_command() (
    exec 3<>"/dev/tcp/127.0.0.1/$MONGOD_PORT" || exit 1
    local body=$((${#1} + 27)) low high
    {
        mongod_int32 $((body + 21)) 1 0 2013 0 # length, request id, reply id, OP_MSG, flags
        printf '\0'                            # a section that holds one document
        mongod_int32 "$body"
        printf '\3%s\0\5\0\0\0\0' "$1"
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
