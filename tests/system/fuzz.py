"""Mutation fuzzing of the frame, message and socket parsers.

    python -m tests.system.fuzz [SEED [CASES]]

It starts its own daemons on loopback. Bad input may be refused, and may do nothing else.
"""

import contextlib
import json
import random
import socket
import sys
import tempfile
from collections import Counter
from pathlib import Path

import msgpack

from pplpd.core.protocol.framing import Decoder
from pplpd.model.errors import ProtocolError
from tests.helpers.support import Lab
from tests.helpers.wire import Wire, frame

POINT = (9).to_bytes(32, "little")
MESSAGES = [
    {"type": "psi", "id": 1, "x": "x", "y": "y", "suite": "x25519", "lists": [POINT * 16] * 3},
    {
        "type": "degree",
        "id": 1,
        "node": "y",
        "suite": "x25519",
        "elements": POINT * 16,
        "bulk": True,
    },
    {"type": "ping", "id": 1},
    {"type": "sealed", "id": 1, "x": "x", "y": "y", "sizes": [16, 16], "salt": POINT}
    | {"key": b"\2" + POINT, "cells": b""},
    {"type": "hello", "versions": [1], "ids": "exact"},
    {"type": "refusal", "id": 1, "reason": "pairs", "detail": "", "retry_after": 1.0},
    {"type": "part", "data": msgpack.packb({"type": "ping", "id": 1}), "last": True},
]
CALLS = [
    ("query", {"peer": "xyz", "x": "x", "y": "y", "mode": "psi", "scores": []}),
    ("submit", {"peer": "xyz", "pairs": [["x", "y"]], "cover": True, "more": False}),
    ("submit_more", {"job": 1, "pairs": [["x", "y"]]}),
    ("recommend", {"peer": "xyz", "x": "x", "candidates": ["y"], "decoys": 1, "top": 1}),
    ("results", {"job": 1, "start": 0}),
    ("audit", {"peer": "xyz", "after": 0}),
    *((method, {"job": 2}) for method in ("jobs", "ranking", "cancel", "forget")),
    *((method, {"peer": "xyz"}) for method in ("ping", "budget")),
]
ODD = [
    None,
    True,
    0,
    -1,
    1,
    2**63 - 1,
    2**64 - 1,
    1.5,
    float("inf"),
    "",
    "x",
    "\0",
    "é" * 2000,
    "%s\n",
    [],
    {},
]


def mutated(value, chooser, odd):
    """The value with one part of it replaced or dropped."""
    if not (isinstance(value, dict | list) and value) or chooser.random() < 0.05:
        return chooser.choice(odd)
    copy = value.copy()
    key = chooser.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if chooser.random() < 0.15:
        del copy[key]
    else:
        copy[key] = mutated(copy[key], chooser, odd)
    return copy


def scrambled(data, chooser):
    data = bytearray(data)
    for _ in range(chooser.randrange(3)):
        at = chooser.randrange(len(data) + 1)
        data[at : at + chooser.randrange(3)] = chooser.randbytes(chooser.randrange(3))
    return bytes(data)


def odd_message(chooser):
    return mutated(chooser.choice(MESSAGES), chooser, [*ODD, b"", POINT, POINT * 24, bytes(512)])


def frames(seed, cases):
    chooser, seen = random.Random(seed), Counter(accepted=0, refused=0)
    for _ in range(cases):
        decoder = Decoder()
        decoder.feed(scrambled(frame(odd_message(chooser)), chooser))
        try:
            seen["accepted"] += len(list(iter(decoder.next_message, None)))
        except ProtocolError:
            seen["refused"] += 1
    return seen


def peer_messages(asker, answerer, seed, cases):
    chooser, seen = random.Random(seed), Counter(accepted=0, refused=0)
    for _ in range(cases):
        with Wire.dial(answerer.port, asker) as wire, contextlib.suppress(ConnectionError):
            wire.send(odd_message(chooser))
            wire.send({"type": "ping", "id": 2})
            seen["accepted" if wire.receive() and wire.receive() else "refused"] += 1
    return seen


def socket_lines(holder, seed, cases):
    chooser, seen = random.Random(seed), Counter(accepted=0, refused=0)
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as replies:
        connection.connect(str(holder.folder / "pplpd.sock"))
        connection.settimeout(40)
        for _ in range(cases):
            method, params = chooser.choice(CALLS)
            params = mutated(params, chooser, [*ODD, "\ud800", 10**40])
            request = json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
            # A scrambled line may be a notification, so a second request marks the end.
            connection.sendall(scrambled(request.encode(), chooser) + b"\n")
            connection.sendall(b'{"jsonrpc": "2.0", "id": "end", "method": "none"}\n')
            while (reply := json.loads(replies.readline()))["id"] != "end":
                assert reply.get("error", {}).get("code") != -32603, request
                seen["accepted" if "result" in reply else "refused"] += 1
    return seen


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else random.randrange(10**9)
    cases = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
    print("seed", seed)
    print("frames", dict(frames(seed, 20 * cases)))
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        abc, xyz = lab.pair([("x", "a")], [("y", "a")], degrees=True)
        print("messages", dict(peer_messages(abc, xyz, seed, cases // 4)))
        print("socket", dict(socket_lines(abc, seed, cases)))
