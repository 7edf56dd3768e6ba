#!/bin/sh
# Gets the programs that the tests run, where they are missing: tests/programs.sh VENV
set -eu
venv=$1

has_postgres() {
    for program in "$(command -v initdb || true)" /usr/lib/postgresql/*/bin/initdb \
        /usr/pgsql-*/bin/initdb "$venv/postgres/bin/initdb"; do
        [ -x "$program" ] && return 0
    done
    return 1
}

has() { command -v "$1" >/dev/null; }

from_conda() {
    folder=$1
    shift
    micromamba create --quiet --yes --prefix "$(cd "$venv" && pwd)/$folder" \
        --override-channels --channel conda-forge "$@"
}

if has_postgres; then
    :
elif [ "$(id -u)" = 0 ] && has apt-get; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends postgresql
elif has micromamba; then
    from_conda postgres postgresql
else
    echo "The tests start a PostgreSQL of their own. Install its server programs, such as the" \
        "package postgresql or postgresql-server, or put initdb on PATH." >&2
    exit 1
fi

if [ ! -e "$venv/old-sqlite/lib/libsqlite3.so.0" ]; then
    { has micromamba && from_conda old-sqlite --no-deps sqlite=3.34; } ||
        echo "SQLite 3.34 needs micromamba and conda-forge. Its tests will be skipped." >&2
fi
