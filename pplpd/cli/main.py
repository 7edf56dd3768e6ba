"""The entry point, and the one place where errors are printed."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any, NoReturn

from pplpd.api.timeouts import time_limit
from pplpd.cli import (
    audit,
    demo,
    evaluate,
    graph,
    identity,
    jobs,
    operating,
    peers,
    query,
    recommend,
    results,
)
from pplpd.cli.arguments import add_config_option
from pplpd.cli.output import hinting, print_json_error, remark
from pplpd.model.errors import InputError, PplpdError, TimedOutError
from pplpd.model.system import forbid_dumps
from pplpd.model.text import cause
from pplpd.readers.limits import reporting_lack_of_memory
from pplpd.version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Older Pythons skip an optional positional if an option comes just before it."""
        namespace, rest = super().parse_known_args(args, namespace)
        late = argparse.ArgumentParser(self.prog, add_help=False, exit_on_error=False)
        for action in self._actions:
            is_optional_positional = action.nargs == "?" and not action.option_strings
            if is_optional_positional and getattr(namespace, action.dest) is None:
                late.add_argument(action.dest, nargs="?", type=action.type or str)
        try:
            return late.parse_known_args(rest, namespace)
        except argparse.ArgumentError as error:
            self.error(str(error))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pplpd",
        description="Count the common neighbours of two nodes across your graph and a peer's, "
        "while neither of you shows the other a graph. Start with `pplpd demo`.",
        epilog="Exit status: 0 answered; 1 failed; 2 wrong usage, configuration or input; "
        "3 refused by the peer's policy; 4 timed out.",
    )
    parser.add_argument("--version", action="version", version=f"pplpd {VERSION}")
    add_config_option(parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (
        *(demo, identity, peers, operating, audit),
        *(query, recommend, jobs, results, graph, evaluate),
    ):
        module.register(commands)
    configured = [name for name, one in commands.choices.items() if one.get_default("config")]
    parser.set_defaults(configured_commands=configured)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # No command multiplies dense matrices, and idle BLAS threads slow numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Ids are UTF-8 wherever they go, whatever the locale says.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # In a context of its own, since the output keeps its state there.
    return copy_context().run(_run, sys.argv[1:] if argv is None else argv)


def _run(argv: Sequence[str]) -> int:
    as_json = "--json" in argv  # for now, in case the arguments cannot be parsed

    def fail(message: str, status: int, **more: object) -> int:
        remark(f"pplpd: {message}", "error")
        if as_json:
            print_json_error(message, status, **more)
        return status

    hints = ExitStack()
    try:
        forbid_dumps()
        arguments = build_parser().parse_args(argv)
        config, as_json = getattr(arguments, "config", None), getattr(arguments, "json", False)
        hints.enter_context(hinting(config, arguments.configured_commands))
        with time_limit(getattr(arguments, "timeout", None)), reporting_lack_of_memory():
            status: int | None = arguments.handler(arguments)
        sys.stdout.flush()
    except TimedOutError as error:
        return fail(str(error), error.exit_status, job=error.job)
    except PplpdError as error:
        return fail(str(error), error.exit_status)
    except ImportError as error:
        return fail(f"cannot load {error.name or 'a library'}: {error}; install pplpd again", 1)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has left (`| head`). Keep the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return fail(f"{place}{cause(error)}", 1)
    finally:
        hints.close()
    return status or 0
