#!/bin/sh
# Installs pplpd in a virtual environment of its own, with its unit, user and manual.
# Settings: PREFIX, DESTDIR (a staging folder), EXTRAS and PYTHON.
set -eu
umask 022

source=$(cd "$(dirname "$0")/.." && pwd)
prefix=${PREFIX:-/usr/local}
root=${DESTDIR:-}$prefix

fail() { echo "install: $1" >&2; exit 1; }
usable() { "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

case $prefix in
    *[!A-Za-z0-9/._+-]* | [!/]*) fail "PREFIX must be an absolute path without spaces" ;;
esac

# The system's Python comes first, since the sandbox hides any that lives in a home folder.
python=${PYTHON:-/usr/bin/python3}
[ -n "${PYTHON:-}" ] || usable "$python" || python=python3
usable "$python" || fail "need Python 3.11+ with venv (on Debian: python3-venv); set PYTHON"
home=$("$python" -c 'import sys; print(sys.base_prefix)')
case $home in
    /home/* | /root/*)
        hidden="the service cannot see the Python in $home; install python3-venv, or set PYTHON"
        [ -n "${DESTDIR:-}" ] || fail "$hidden"
        echo "install: warning: $hidden" >&2 ;;
esac

set -- --requirement "$source/constraints.txt"
for extra in $(echo "${EXTRAS:-}" | tr , ' '); do
    [ -f "$source/constraints-$extra.txt" ] || fail "EXTRAS may name avx512, plot and postgres"
    set -- "$@" --requirement "$source/constraints-$extra.txt"
done

# Every file that is fetched must have a known hash, including the tools that build pplpd itself.
pip() { "$root/lib/pplpd/bin/python" -m pip --quiet "$@"; }
tools=$(mktemp -d)
trap 'rm -rf "$tools"' EXIT
"$python" -m venv "$root/lib/pplpd"
pip download --require-hashes --requirement "$source/constraints-build.txt" --dest "$tools"
pip install --require-hashes --only-binary :all: "$@"
pip install --no-index --find-links "$tools" "$source${EXTRAS:+[$EXTRAS]}"

mkdir -p "$root/bin" "$root/lib/systemd/system" "$root/lib/sysusers.d" "$root/share/doc/pplpd"
# The environment's own scripts name the staging folder. This one works wherever it is moved.
cat > "$root/bin/pplpd" <<'END'
#!/bin/sh
exec "$(dirname "$(readlink -f "$0")")/../lib/pplpd/bin/python" -I -m pplpd "$@"
END
chmod 755 "$root/bin/pplpd"
sed "s|/usr/local/|$prefix/|" "$source/systemd/pplpd.service" > "$root/lib/systemd/system/pplpd.service"
cp "$source/systemd/pplpd.sysusers" "$root/lib/sysusers.d/pplpd.conf"
cp -R "$source/docs/." "$source/config" "$root/share/doc/pplpd"

if [ -z "${DESTDIR:-}" ] && [ "$(id -u)" = 0 ] && [ -d /run/systemd/system ]; then
    systemd-sysusers "$root/lib/sysusers.d/pplpd.conf"
    case $prefix in
        /usr | /usr/local) ;;
        *) ln -sf "$root/lib/systemd/system/pplpd.service" /etc/systemd/system/ ;;
    esac
    systemctl daemon-reload
fi
echo "Installed $root/bin/pplpd. Next: pplpd init /etc/pplpd --name NAME --graph FILE --listen HOST:PORT"
