"""Real proxies on loopback, for HTTP and SOCKS5. `programs.sh` gets them."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from pplpd.cli.loopback import free_port
from tests.helpers.support import eventually

PASSWORD = "open-sesame"


def _program(name):
    found = shutil.which(name) or shutil.which(name, path=Path(sys.prefix, "proxies/usr/bin"))
    if not (found or os.environ.get("CI")):
        pytest.skip(f"{name} is not installed")
    assert found, f"{name} is missing; run tests/helpers/programs.sh .venv"
    return found


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def forward_proxy(scheme, folder):
    """Yield the proxy's URL, with its password. It logs each connection to `folder/SCHEME.log`."""
    port = free_port()
    if scheme == "http":
        settings = folder / "tinyproxy.conf"
        settings.write_text(f"Port {port}\nListen 127.0.0.1\nBasicAuth pplpd {PASSWORD}\n")
        command = [_program("tinyproxy"), "-d", "-c", settings]
    else:
        login = ["-u", "pplpd", "-P", PASSWORD]
        command = [_program("microsocks"), "-i", "127.0.0.1", "-p", str(port), *login]
    with (
        (folder / f"{scheme}.log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log) as process,
    ):
        try:
            eventually(lambda: _listens(port))
            yield f"{scheme}://pplpd:{PASSWORD}@127.0.0.1:{port}"
        finally:
            process.kill()
