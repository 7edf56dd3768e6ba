"""An asker in `strict` that chooses its own tables, as the tests of the privacy rules need."""

import secrets
from hashlib import sha256

import numpy as np

from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import as_rows, cut, serial
from pplpd.core.crypto.okvs import Okvs
from pplpd.core.protocol.sets import padded_size

ENTRY_SIZE = 82


def new_key():
    return 1 + secrets.randbelow(curve.ORDER - 1)


def masked(key, name):
    return curve.times(curve.scalars_of([key]), curve.hash_ids([name.encode()]))


def table_of(key, rows):
    """A table's fields on the wire. `rows` maps a kind's letter and a name to a point."""
    values = np.concatenate([np.empty((0, 64), np.uint8), *map(curve.encode, rows.values())])
    made = Okvs.solve([row.encode() for row in rows], values, padded_size(len(rows)), serial)
    public = curve.serialise(curve.times_base(curve.scalars_of([key])), 33).tobytes()
    return {"key": public, "salt": made.salt, "cells": made.cells}


def honest_table(key, names, kinds="ob"):
    return table_of(key, {kind + name: masked(key, name) for name in names for kind in kinds})


def opened(key, entries):
    """Whether the key opens each entry, and what its label then reads."""
    rows = as_rows(entries, ENTRY_SIZE)
    points = curve.times(curve.scalars_of([key]), curve.parse(rows[:, :65].copy()))
    for point, row in zip(cut(curve.serialise(points, 33).tobytes(), 33), rows, strict=True):
        digest, tail = sha256(b"pplpd-V01-strict-entry" + point).digest(), row[65:].tobytes()
        yield digest[:16] == tail[:16], digest[16] ^ tail[16]


def matches(key, entries):
    """The place and the label of each entry that the key opens."""
    return [(place, label) for place, (match, label) in enumerate(opened(key, entries)) if match]


def strict_query(tables, x="x", y="y", **changes):
    return {"type": "strict", "id": 1, "x": x, "y": y, "tables": tables} | changes
