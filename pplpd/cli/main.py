"""The entry point, and the one place where errors are printed."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from pplpd.cli import asking, demo, evaluate, graph, identity, jobs, operating, peers
from pplpd.cli.arguments import add_config_option
from pplpd.cli.output import hinting, remark
from pplpd.crypto.memory import forbid_dumps
from pplpd.errors import InputError, PplpdError
from pplpd.text import cause
from pplpd.version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pplpd",
        description="Count the common neighbours of two nodes across your graph and a peer's, "
        "while neither of you shows the other a graph. Start with `pplpd demo`.",
        epilog="Exit status: 0 answered; 1 failed; 2 wrong usage, configuration or input; "
        "3 refused by the peer's policy.",
    )
    parser.add_argument("--version", action="version", version=f"pplpd {VERSION}")
    add_config_option(parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, identity, peers, operating, asking, jobs, graph, evaluate):
        module.register(commands)
    configured = [name for name, one in commands.choices.items() if one.get_default("config")]
    parser.set_defaults(configured_commands=configured)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # No command multiplies matrices, and idle BLAS threads slow numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Ids are UTF-8 wherever they go, whatever the locale says.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    hints = ExitStack()
    try:
        forbid_dumps()
        arguments = build_parser().parse_args(argv)
        config = getattr(arguments, "config", None)
        hints.enter_context(hinting(config, arguments.configured_commands))
        status: int | None = arguments.handler(arguments)
        sys.stdout.flush()
    except PplpdError as error:
        remark(f"pplpd: {error}", "error")
        return error.exit_status
    except ImportError as error:
        remark(
            f"pplpd: cannot load {error.name or 'a library'}: {error}; install pplpd again", "error"
        )
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has left (`| head`). Keep the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        remark(f"pplpd: {place}{cause(error)}", "error")
        return 1
    finally:
        hints.close()
    return status or 0
