"""Coverage-guided fuzzing of one target: python -m tests.fuzz.run TARGET [LIBFUZZER_OPTION...]

What it finds is kept in .fuzz/, where the next run goes on. To make an input a test, add it to the
target's file in tests/fuzz/corpus/.
"""

import json
import math
import random
import shutil
import sys
import threading
from contextlib import nullcontext, suppress
from functools import partial
from unittest.mock import patch

import atheris
import msgpack
import structlog
import trio

with atheris.instrument_imports(include=["pplpd", "tomllib", "tomlkit"]):
    from pplpd.daemon import lifecycle
    from pplpd.model.settings import load_config
    from tests.fuzz.targets import TARGETS, corpus_of
    from tests.helpers.support import ROOT, Lab, eventually
    from tests.helpers.wire import frame


ODD_VALUES = [
    *(None, True, False, 0, -1, 1, 16, 2**31, 2**62, 2**63, 2**64 - 1, 0.001, 1e-300, 1e9, 1e300),
    *(math.inf, math.nan, "", "ann", "xyz", "\0", "é" * 600, "%s\n", "9999-12-31", "0001-01-01"),
    *("psi", "sealed", "blind", "suggest", "katz", [], {}, ["ann"] * 3, [["ann", "ann"]]),
]
# The decoders are not written in Python, so the fuzzer cannot see how to get past them.
CODECS = {
    "frames": (lambda data: msgpack.unpackb(data[4:]), frame, [b"", bytes(33)]),
    "messages": (msgpack.unpackb, msgpack.packb, [b"", b"\xff", b"\xff\x20", bytes(33)]),
    "socket_lines": (json.loads, lambda value: json.dumps(value).encode(), ["\ud800", 10**40]),
}


def mutated(value, chooser, choices):
    """Return the value with one part of it replaced or dropped."""
    if not (isinstance(value, dict | list) and value) or chooser.random() < 0.05:
        return chooser.choice(choices)
    copy = value.copy()
    key = chooser.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if chooser.random() < 0.1:
        del copy[key]
    else:
        copy[key] = mutated(copy[key], chooser, choices)
    return copy


def mutate(name, data, longest, seed):
    """Change a field of the input, or half the time, its bytes."""
    if name in CODECS and seed % 2:
        decode, encode, more = CODECS[name]
        with suppress(ValueError, RecursionError, msgpack.UnpackException):
            return encode(mutated(decode(data), random.Random(seed), ODD_VALUES + more))[:longest]
    return atheris.Mutate(data, longest)


def start_in_this_process(*holders):
    """The fuzzer sees only its own process, keeps the signals for itself, and exits abruptly."""
    patch.object(
        trio, "open_signal_receiver", lambda *_: nullcontext(trio.open_memory_channel(0)[1])
    ).start()
    structlog.configure(logger_factory=structlog.WriteLoggerFactory(holders[0].log.open("w")))
    for holder in holders:
        arguments = lifecycle._run, holder.config, load_config(holder.config)
        threading.Thread(target=trio.run, args=arguments, daemon=True).start()
        eventually((holder.folder / "pplpd.sock").exists)


def main(name, *options):
    corpus, scratch = ROOT / ".fuzz" / name, ROOT / ".fuzz" / f"{name}-lab"
    shutil.rmtree(scratch, ignore_errors=True)
    for folder in (corpus, scratch):
        folder.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(corpus_of(name)):
        (corpus / f"stored-{number}").write_bytes(data)
    extra = [start_in_this_process] if name == "socket_lines" else []
    options = f"-artifact_prefix={corpus}-", "-max_len=2048", "-timeout=90", *options, str(corpus)
    with TARGETS[name](Lab(scratch), *extra) as run:
        atheris.Setup([sys.argv[0], *options], run, custom_mutator=partial(mutate, name))
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
