"""Stands in for `pplpd` in a shell, and has `forking.forked_commands` run the command.

Its arguments are that server's socket and the command's words. It imports little, to start quickly.
"""

import marshal
import os
import signal
import socket
import sys

with socket.socket(socket.AF_UNIX) as server, server.makefile("rwb") as stream:
    server.connect(sys.argv[1])
    socket.send_fds(server, [b"."], [0, 1, 2])
    marshal.dump((sys.argv[2:], os.path.realpath("."), dict(os.environ)), stream)
    stream.flush()
    pid = marshal.load(stream)
    signal.signal(signal.SIGTERM, lambda number, _: os.kill(pid, number))
    sys.exit(marshal.load(stream))
