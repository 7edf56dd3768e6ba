"""Rule 1: no key or mask of a real daemon reaches its disk or its log."""

import json
import re
from base64 import b64decode, b64encode
from codecs import escape_decode

from nacl.bindings import crypto_scalarmult

from pplpd.core.crypto.arrays import cut
from pplpd.core.protocol.registry import COUNTING
from tests.helpers.support import eventually, start, start_watched, whole_lines
from tests.helpers.wire import Wire, psi_query

# Every secret comes from one of these three functions.
NOTE_EACH_SECRET = """
import os, secrets
from pplpd.core.crypto.group import Masker

def noting(function, as_bytes):
    def noted(*arguments):
        result = function(*arguments)
        os.write(notes.fileno(), as_bytes(result).hex().encode() + b"\\n")
        return result
    return noted

secrets.token_bytes = noting(secrets.token_bytes, bytes)
secrets.randbelow = noting(secrets.randbelow, lambda below: (below + 1).to_bytes(32))
Masker.mask = noting(Masker.mask, lambda batches: b"".join(rows.tobytes() for rows in batches))
"""
GRAPH = [(node, f"n{n}") for node in "xy" for n in range(17)]


def secrets_in(data, secrets):
    """Those that stand in the data raw, as Python or JSON would escape them, or in digits."""
    readings = [data, once := unescaped(data), unescaped(once)]
    for text in re.findall(rb"[A-Za-z0-9+/]{43,}", data):
        readings += [b64decode(text[at:] + b"A" * (-len(text[at:]) % 4)) for at in range(4)]
    found = {each[start : start + 32] for each in readings for start in range(len(each))}
    found |= {bytes.fromhex(text) for text in re.findall("(?=([0-9a-f]{64}))", ascii(data), re.I)}
    found |= {(int(text) % 2**256).to_bytes(32) for text in re.findall(rb"\d{60,78}", data)}
    return found & secrets


def unescaped(data):
    return re.sub(rb"""\\(x[0-9a-f]{2}|[\\'"nrt])""", lambda m: escape_decode(m[0])[0], data)


def test_rule_1_no_key_or_mask_is_on_disk_in_either_role(lab):
    abc, xyz = lab.pair(GRAPH, GRAPH, run=False)
    xyz.configure({"masks": {"memory": "256KiB"}})
    notes = start_watched(xyz, NOTE_EACH_SECRET)
    start(abc)
    for protocol in (each for each in COUNTING if not each.hides_pair):  # see test_blind.py
        for asker, answerer in ((abc, xyz), (xyz, abc)):
            asker.trust(answerer, {"ask": {"suite": protocol.suite or "auto"}})
            asker.client.call("reload")
            eventually(lambda: xyz.client.call("status")["masks"]["ready"] == 1)
            job = asker.client.submit(answerer.name, [("x", "y")], mode=protocol.mode)
            [result] = asker.client.results(job.job, wait=True)
            assert (result.suite, result.common_neighbours) == (protocol.suite, 17)
    with Wire.dial(xyz.port, abc) as wire:
        reply = wire.ask(query := psi_query("x", "y"))

    stored = b"".join(path.read_bytes() for path in xyz.folder.rglob("*") if path.is_file())
    drawn = [bytes.fromhex(line) for line in whole_lines(notes)]
    secrets = {piece for data in drawn for piece in cut(data[: len(data) // 32 * 32], 32)}
    assert b"common_neighbours" in stored and b"query.answered" in stored
    assert not secrets_in(stored, secrets)
    for tag in cut(reply["tags"][0], 16):
        assert tag not in stored and tag.hex().encode() not in stored

    # The notes do hold the daemon's keys, and the search would find one.
    sent, returned = query["lists"][0][:32], cut(reply["returned"][0], 32)
    keys = (data for data in reversed(drawn) if len(data) == 32)
    key = next(key for key in keys if crypto_scalarmult(key, sent) in returned)
    texts = key.hex(), str(int.from_bytes(key)), repr(key), json.dumps(repr(key))
    for leak in (key, b64encode(key), *map(str.encode, texts)):
        assert secrets_in(b"key=" + leak + b";", secrets) == {key}
