#!/bin/sh
# Puts the programs that the tests run into the venv, if the system lacks them.
# It changes nothing outside the venv. Usage: tests/helpers/programs.sh VENV
set -eu
venv=$(cd "$1" && pwd)

has() { command -v "$1" >/dev/null; }

has_postgres() {
    for program in /usr/lib/postgresql/*/bin/initdb /usr/pgsql-*/bin/initdb \
        "$venv/postgres/bin/initdb" "$venv"/postgres/usr/lib/postgresql/*/bin/initdb; do
        [ -x "$program" ] && return 0
    done
    has initdb
}

from_conda() {
    folder=$1
    shift
    echo "Fetching from conda-forge into $venv/$folder." >&2
    micromamba create --quiet --yes --prefix "$venv/$folder" \
        --override-channels --channel conda-forge "$@"
}

from_apt() {
    folder=$1
    shift
    echo "The tests need $*. Unpacking the packages into $venv/$folder." >&2
    draft=$venv/$folder.new
    mkdir -p "$draft/lists/partial" "$draft/archives/partial"
    apt() {
        apt-get -qq -o Dir::State::Lists="$draft/lists" -o Dir::Cache="$draft" \
            -o Debug::NoLocking=true -o APT::Sandbox::User="$(id -un)" "$@"
    }
    apt update
    apt install --yes --download-only --no-install-recommends "$@"
    for package in "$draft"/archives/*.deb; do dpkg-deb --extract "$package" "$draft/root"; done
    mv "$draft/root" "$venv/$folder"
    rm -r "$draft"
}

if has_postgres; then
    :
elif has apt-get; then
    from_apt postgres postgresql
elif has micromamba; then
    from_conda postgres postgresql
else
    echo "The tests start a PostgreSQL of their own. Install its server programs, such as the" \
        "package postgresql-server, or put initdb on PATH." >&2
    exit 1
fi

if [ -e "$venv/proxies" ] || { has tinyproxy && has microsocks; }; then
    :
elif has apt-get; then
    from_apt proxies tinyproxy-bin microsocks
else
    echo "The tests of proxies need tinyproxy and microsocks, and will be skipped." >&2
fi

if [ ! -e "$venv/old-sqlite/lib/libsqlite3.so.0" ]; then
    { has micromamba && from_conda old-sqlite --no-deps sqlite=3.34; } ||
        echo "SQLite 3.34 needs micromamba and conda-forge. Its tests will be skipped." >&2
fi
