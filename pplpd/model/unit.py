"""The systemd unit's user and paths, and the format of lines for its journal."""

import os
from pathlib import Path

USER = "pplpd"
STATE = Path("/var/lib/pplpd")
SOCKET = Path("/run/pplpd/pplpd.sock")

KEY_MUST_BE_PRIVATE = (
    "`allow_group_readable_key` must stay off under systemd, where the daemon's group holds every "
    "analyst; remove it, and give the key the mode 0600"
)

SYSLOG_PRIORITY = {"error": 3, "warning": 4, "info": 6}


def runs_on(socket: Path) -> bool:
    """Tell whether this socket belongs to the daemon that the unit runs."""
    return socket.parent == SOCKET.parent


def is_service() -> bool:
    """Tell whether systemd has started this process, and waits to hear that it is ready."""
    return bool(os.environ.get("NOTIFY_SOCKET"))


def how_to_start(socket: Path) -> str:
    if runs_on(socket):
        return "See `systemctl status pplpd`, and start it with `sudo systemctl start pplpd`"
    return "Start it with `pplpd run`"


def in_journal() -> bool:
    """Tell whether standard error goes to the journal.

    JOURNAL_STREAM may be inherited by a process whose output goes elsewhere, so check the inode.
    """
    named = os.environ.get("JOURNAL_STREAM")
    return bool(named) and named == f"{(stream := os.fstat(2)).st_dev}:{stream.st_ino}"


def with_priority(line: str, level: str) -> str:
    return f"<{SYSLOG_PRIORITY[level]}>{line}"
