"""The entry point: parse the arguments, run a command, and turn any error into a report."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any, NoReturn

from pplpd.api.waiting import Waiting
from pplpd.cli import (
    demo,
    evaluate,
    graph_files,
    identity,
    job_control,
    operating,
    oversight,
    peers,
    query_commands,
)
from pplpd.cli.arguments import add_config_option
from pplpd.cli.output import Renderer, failure, remember_config
from pplpd.cli.output_file import check_output
from pplpd.model.errors import InputError, PplpdError, TimedOutError
from pplpd.model.system import forbid_dumps
from pplpd.model.text import cause
from pplpd.readers.limits import reporting_lack_of_memory
from pplpd.version import VERSION


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Also fill in an optional positional that follows an option, which older Pythons skip."""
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
        "without either of you showing your graph to the other. Start with `pplpd demo`.",
        epilog="Exit status: 0 answered; 1 failed; 2 wrong usage, configuration or input; "
        "3 refused by a policy; 4 timed out.",
    )
    parser.add_argument("--version", action="version", version=f"pplpd {VERSION}")
    add_config_option(parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (
        *(demo, identity, peers, operating, oversight),
        *(query_commands, job_control, graph_files, evaluate),
    ):
        module.register(commands)
    configured = [name for name, one in commands.choices.items() if one.get_default("config")]
    parser.set_defaults(configured_commands=configured)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # No command multiplies dense matrices, and idle BLAS threads slow numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Ids are always printed in UTF-8, whatever the locale says.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    # A context of its own keeps this call's `-c` out of later calls in the same process.
    return copy_context().run(_run, sys.argv[1:] if argv is None else argv)


def _run(argv: Sequence[str]) -> int:
    renderer = Renderer(as_json="--json" in argv)  # This one reports arguments that do not parse.
    try:
        forbid_dumps()
        arguments = build_parser().parse_args(argv)
        given = vars(arguments)
        if "output" in given:
            check_output(arguments)
        renderer = Renderer(
            as_json=given.get("json", False),
            table_format=given.get("format"),
            output=given.get("output"),
        )
        remember_config(given.get("config"), arguments.configured_commands)
        # `connect` gives its clients this deadline, and leaves them to `cleanup` to close.
        arguments.waiting = Waiting().within(given.get("timeout"))
        with reporting_lack_of_memory(), ExitStack() as arguments.cleanup:
            status = renderer.render(arguments.handler(arguments))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has left, as `head` does. Keep the flush at exit from failing too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except TimedOutError as error:
        report = failure(str(error), error.exit_status, job=error.job)
    except PplpdError as error:
        report = failure(str(error), error.exit_status)
    except ImportError as error:
        library = error.name or "a library"
        report = failure(f"cannot load {library}: {error}; install pplpd again", 1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        report = failure(f"{place}{cause(error)}", 1)
    return renderer.render(report)
