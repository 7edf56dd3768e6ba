"""Writes the folder vectors/: python -m tests.vectors.generate"""

import json
import random
import secrets
from unittest.mock import patch

import msgpack

from pplpd.core.crypto import modp
from tests.helpers.support import ROOT
from tests.helpers.wire import frame
from tests.vectors import exchanges
from tests.vectors.exchanges import ANSWERER, ASKER, X, Y

FOLDER = ROOT / "vectors"
POLICY = {
    "modes": ["psi", "sealed", "blind", "suggest"],
    **dict.fromkeys(["degrees", "neighbour_degrees", "paths", "overlap"], True),
    "max_list": 16,
    "max_sealed_list": 16,
    "blind_size": 16,
}
TERMS = {
    "type": "terms",
    **POLICY,
    "direct_links": "disclose",
    "pairs_per_second": 100.0,
    "window": 86400.0,
    "pairs": 5000,
    "pairs_per_node": 250,
    "probes": 1_000_000,
    "epsilon": None,
    "suites": ["x25519", "strict", "modp2048"],
}
PING = {"type": "ping", "id": 1}
MESSAGES = [
    {"type": "hello", "versions": [1], "ids": "exact"},
    {"type": "welcome", "version": 1},
    {"type": "welcome", "version": 1, "replicas": 2, "terms": TERMS},
    PING | {"budget": True},
    TERMS | {"id": 1, "left": {"pairs": 4999, "pairs_per_node": 249, "probes": 999_808}},
    {"type": "linked", "id": 1},
    {"type": "refusal", "id": 1, "reason": "pairs", "detail": "it is spent", "retry_after": 1.5},
    {"type": "working"},
    {"type": "goodbye", "detail": "another replica may serve it better"},
]


def part(data, last):
    return frame({"type": "part", "data": data, "last": last})


def frames():
    body = msgpack.packb(PING | {"unknown": bytes(2**14)})
    in_parts = {"bytes": part(body[: 2**14], False) + part(body[2**14 :], True), "message": PING}
    return [*({"bytes": frame(each), "message": each} for each in MESSAGES), in_parts]


NO_POINT = b"\4" + bytes(64)
NO_KEY = b"\2" + (5).to_bytes(32)  # no point has this first coordinate
TWIST, MINUS_ONE = (2).to_bytes(32, "little"), (modp.MODULUS - 1).to_bytes(256)
CLOSES, REJECTS = "closes the connection", "rejects the reply"
BAD_BYTES = {
    "a frame over the limit": (2**16 + 1).to_bytes(4),
    "a frame that is no msgpack": b"\0\0\0\1\xc1",
    "an array in place of a map": frame([1]),
    "an unknown type": frame({"type": "gossip", "id": 1}),
    "a second hello": frame(MESSAGES[0]),
    "a reply from the asker": frame({"type": "linked", "id": 1}),
    "an extension type": frame(PING | {"unknown": msgpack.ExtType(1, b"a")}),
    "an array of 33 items": frame(PING | {"unknown": [0] * 33}),
    "a short part that is not the last": part(b"a", False),
}
# Each case has its name, an exchange, the field to edit, the edit, and the reaction.
BAD_REQUESTS = [
    ("x is y", "strict/count", "y", {"set": X}, CLOSES),
    ("an id with NUL", "strict/count", "y", {"set": "b\0"}, CLOSES),
    ("a key off the curve", "strict/count", "tables.0.key", {"set": NO_KEY}, CLOSES),
    ("a size off the ladder", "strict/count", "tables.1.cells", {"append": 128}, CLOSES),
    ("a size over the limit", "strict/count", "tables.1.cells", {"append": 1024}, "max_list"),
    ("a pair that the answerer links", "strict/count", "y", {"set": "cy"}, "linked"),
    ("an unknown node", "strict/count", "y", {"set": "nobody"}, "strict_answer"),
    ("an unknown field", "strict/count", "colour", {"set": "red"}, "strict_answer"),
    ("a short salt", "strict/degree", "table.salt", {"append": -1}, CLOSES),
    ("too many zeros", "overlap/check", "zeros", {"set": 65}, CLOSES),
    ("an unknown suite", "x25519/count", "suite", {"set": "p256"}, CLOSES),
    ("a point of low order", "x25519/count", "lists.0", {"overwrite": bytes(32)}, CLOSES),
    ("a point that is not reduced", "x25519/count", "lists.2", {"overwrite": b"\xff" * 32}, CLOSES),
    ("a point on the twist", "x25519/count", "lists.0", {"overwrite": TWIST}, "psi_answer"),
    ("a partial element", "x25519/degree", "elements", {"append": -1}, CLOSES),
    ("an element of order 2", "modp2048/count", "lists.1", {"overwrite": MINUS_ONE}, CLOSES),
    ("a cell off the curve", "sealed/count", "cells", {"overwrite": NO_POINT}, CLOSES),
    ("a point in hybrid form", "sealed/count", "cells", {"overwrite": b"\6"}, CLOSES),
    ("sizes that do not fit the filter", "sealed/count", "sizes.0", {"set": 24}, CLOSES),
    ("an offset past the end", "blind/index", "offset", {"set": 2**20}, CLOSES),
    ("another index", "blind/count", "index", {"set": "0" * 64}, "index"),
    ("a test off the curve", "blind/count", "tests", {"overwrite": NO_POINT}, CLOSES),
    ("a missing test", "blind/count", "tests", {"append": -130}, CLOSES),
    ("a name of low order", "suggest/names", "elements", {"overwrite": bytes(32)}, CLOSES),
    ("a name on the twist", "suggest/names", "elements", {"overwrite": TWIST}, CLOSES),
    ("1,023 names", "suggest/names", "elements", {"append": -32}, CLOSES),
    ("a repeated node", "suggest/rows", "nodes", {"set": b"ann\0ann"}, CLOSES),
    ("a node that is not UTF-8", "suggest/rows", "nodes", {"set": b"\xff"}, CLOSES),
]  # fmt: skip
BAD_REPLIES = [
    ("an entry off the curve", "strict/count", "lists.0", {"overwrite": NO_POINT}, REJECTS),
    ("a list off the ladder", "strict/count", "lists.1", {"append": -82}, REJECTS),
    ("a local2 of the wrong width", "strict/count", "local2", {"append": 4}, REJECTS),
    ("an impossible local2", "strict/count", "local2", {"overwrite": b"\1"}, "accepts the reply"),
    ("no paths", "strict/classes and paths", "paths", {"set": None}, REJECTS),
    ("a point of low order", "x25519/count", "returned.0", {"overwrite": bytes(32)}, REJECTS),
    ("too few returned elements", "x25519/count", "returned.1", {"append": -32}, REJECTS),
    ("tags off the ladder", "x25519/count", "tags.0", {"append": 16}, REJECTS),
    ("a partial ciphertext", "sealed/count", "entries", {"append": -33}, REJECTS),
    ("a ciphertext off the curve", "sealed/count", "entries", {"overwrite": NO_KEY}, REJECTS),
    ("two missing entries", "blind/count", "entries", {"append": -162}, REJECTS),
    ("no entry for the link", "blind/count", "entries", {"append": -81}, "accepts the reply"),
    ("a pseudonym of low order", "suggest/names", "elements", {"overwrite": bytes(32)}, REJECTS),
    ("a short row", "suggest/rows", "rows", {"append": -17}, REJECTS),
]  # fmt: skip


def invalid():
    def reaction(word):
        if " " in word:
            return {"reaction": word}
        is_type = word == "linked" or word.endswith("_answer")
        reply = {"type": word} if is_type else {"type": "refusal", "reason": word}
        return {"reaction": "replies", "reply": reply}

    def cases(rows):
        return [
            {"name": name, "exchange": exchange, "field": field, **edit, **reaction(word)}
            for name, exchange, field, edit, word in rows
        ]

    raw = [{"name": name, "bytes": data, "reaction": CLOSES} for name, data in BAD_BYTES.items()]
    return {"bytes": raw, "requests": cases(BAD_REQUESTS), "replies": cases(BAD_REPLIES)}


MAKERS = {
    "graphs": lambda: {
        "x": X,
        "y": Y,
        "asker": sorted(map(sorted, ASKER.edges)),
        "answerer": sorted(map(sorted, ANSWERER.edges)),
        "policy": POLICY,
    },
    "frames": frames,
    "strict": lambda: {
        "count": exchanges.strict(),
        "classes and paths": exchanges.strict(further=True),
        "degree": exchanges.strict_degree(),
    },
    "overlap": lambda: {"check": exchanges.id_check()},
    "x25519": lambda: {"count": exchanges.psi("x25519"), "degree": exchanges.degree("x25519")},
    "modp2048": lambda: {"count": exchanges.psi("modp2048")},
    "sealed": exchanges.sealed,
    "blind": exchanges.blind,
    "suggest": exchanges.suggest,
    "invalid": invalid,
}


def text_of(name):
    with patch.object(secrets, "token_bytes", random.Random(name).randbytes):
        return laid_out(MAKERS[name]()) + "\n"


def laid_out(value, indent=""):
    """Write JSON with a line for each field of a message, and for each item of a list of cases."""
    if isinstance(value, dict) and len(indent) < 6:
        lines = (f'"{key}": {laid_out(item, indent + "  ")}' for key, item in value.items())
    elif isinstance(value, list) and len(indent) < 4:
        lines = (laid_out(item, " " * 6) for item in value)
    else:
        return json.dumps(value, ensure_ascii=False, default=lambda data: f"0x{data.hex()}")
    opening, closing = "{}" if isinstance(value, dict) else "[]"
    return opening + ",".join(f"\n{indent}  {line}" for line in lines) + f"\n{indent}{closing}"


if __name__ == "__main__":
    for name in MAKERS:
        (FOLDER / f"{name}.json").write_text(text_of(name))
