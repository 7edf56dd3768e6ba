"""A request and its reply for each kind of query, computed as docs/protocol.md words them.

This shares only the groups and the OKVS with pplpd, so the vectors are a check on its protocols.
Every random value that a message depends on is returned beside it.
"""

import math
import secrets
from hashlib import blake2b, sha256, sha512, shake_256

import networkx as nx
from nacl.bindings import crypto_scalarmult, crypto_scalarmult_base

from pplpd.core.crypto import modp, x25519
from pplpd.core.crypto import secp256k1 as curve
from pplpd.core.crypto.arrays import as_rows, serial
from pplpd.core.crypto.okvs import Layout, Okvs

X, Y = "ann", "bo"
ASKER = nx.Graph({X: ["cy", "di", "ed", "gus", "zoë"], Y: ["cy", "di", "flo", "hal"]})
ANSWERER = nx.Graph(
    {X: ["cy", "flo", "ivy", "jo", "kit"], Y: ["cy", "di", "ed", "ivy", "kit", "zoë"]}
)
ANSWERER.add_edges_from([("cy", "ivy"), ("di", "jo"), ("ed", "flo")])
UNION = nx.compose(ASKER, ANSWERER)
SIZE = 16  # the padded size of every list, and `blind_size`
SUGGEST_DOMAIN = b"pplpd-V01-suggest-with-curve25519_XMD:SHA-512_ELL2_NU_"


class Point:
    def __init__(self, row):
        self.row = row

    @classmethod
    def decode(cls, uniform):
        return cls(curve.decode(as_rows(uniform, 64)))

    def __add__(self, other):
        return Point(curve.add(self.row, other.row))

    def __neg__(self):
        return Point(curve.negate(self.row))

    def __rmul__(self, scalar):
        factor = int.from_bytes(scalar) if isinstance(scalar, bytes) else scalar
        return Point(curve.times(curve.scalars_of([factor]), self.row))

    def encode(self):
        return curve.encode(self.row).tobytes()

    def sec1(self, size):
        return curve.serialise(self.row, size).tobytes()


G = Point(curve.times_base(curve.scalars_of([1])))


def draw(size=32):
    return secrets.token_bytes(size)


def join_sorted(entries):
    return b"".join(sorted(entries))


def sets_of(graph):
    of_x, of_y = set(graph[X]), set(graph[Y])
    return sorted(of_x - of_y), sorted(of_y - of_x), sorted(of_x & of_y)


COUNT = {"common_neighbours": len(set(UNION[X]) & set(UNION[Y]))}
(OUR_X, OUR_Y, OUR_BOTH), (THEIR_X, THEIR_Y, THEIR_BOTH) = sets_of(ASKER), sets_of(ANSWERER)
PARTS = COUNT | {
    "local1": len(OUR_BOTH),
    "local2": len(THEIR_BOTH),
    "crossover1": len({*OUR_X} & {*THEIR_Y}),
    "crossover2": len({*OUR_Y} & {*THEIR_X}),
    "overlap": len({*OUR_BOTH} & {*THEIR_BOTH}),
}
PATHS = sum(len(path) == 4 for path in nx.all_simple_paths(ANSWERER, X, Y, 3))


def exchange(request, asker, reply, answerer, result):
    reply = {"type": f"{request['type']}_answer", "id": 1} | reply
    messages = {"request": request | {"id": 1}, "reply": reply}
    return messages | {"asker": asker, "answerer": answerer, "result": result}


def hash_id(name):
    return Point.decode(sha512(b"pplpd-V01-secp256k1-id" + name).digest())


def table_of(only, both=(), size=SIZE):
    s = draw()
    names = [kind + v.encode() for kind, ids in ((b"o", only), (b"b", both)) for v in ids]
    values = [(s * hash_id(name[1:])).encode() for name in names]
    okvs = Okvs.solve(names, as_rows(b"".join(values), 64), size, serial)
    rows = [{"name": name, "value": value} for name, value in zip(names, values, strict=True)]
    return {"key": (s * G).sec1(33), "salt": okvs.salt, "cells": okvs.cells}, {"s": s, "rows": rows}


def read(okvs, name):
    return Point.decode(okvs.read([name], serial).tobytes())


def entries_of(table, labels, size=SIZE):
    """`labels` has the label of each id that is no dummy."""
    key, okvs = Point(curve.read_public_key(table["key"])), Okvs(table["salt"], table["cells"])
    beta, entries = draw(), []
    beta_g, beta_k = beta * G, beta * key
    drawn = [{"id": w.encode(), "alpha": draw(), "label": label} for w, label in labels.items()]
    drawn += [
        {"id": draw(16), "alpha": draw(), "noise": draw(17)} for _ in range(size - len(drawn))
    ]
    for each in drawn:
        if not (tail := each.get("noise")):
            d = read(okvs, (b"o", b"b")[each["label"] % 2] + each["id"])
            p = each["alpha"] * (d + beta_k)
            digest = sha256(b"pplpd-V01-strict-entry" + p.sec1(33)).digest()
            tail = digest[:16] + bytes([digest[16] ^ each["label"]])
        entries.append((each["alpha"] * (hash_id(each["id"]) + beta_g)).sec1(65) + tail)
    return join_sorted(entries), {"beta": beta, "entries": drawn}


def strict(*, further=False):
    classes = {w: ANSWERER.degree(w).bit_length() * further for w in ANSWERER}
    tables, asker = zip(table_of(OUR_X, OUR_BOTH), table_of(OUR_Y, OUR_BOTH), strict=True)
    of_x = {w: 2 * classes[w] + (w in THEIR_BOTH) for w in THEIR_X + THEIR_BOTH}
    of_y = {w: 2 * classes[w] for w in THEIR_Y}
    lists, answerer = zip(entries_of(tables[1], of_x), entries_of(tables[0], of_y), strict=True)
    local2 = [sum(classes[w] == c for w in THEIR_BOTH) for c in range(32 if further else 1)]
    request = {"type": "strict", "x": X, "y": Y, "tables": tables}
    reply, result = {"lists": lists, "local2": b"".join(n.to_bytes(4) for n in local2)}, PARTS
    if further:
        request |= {"classes": True, "paths": True}
        reply |= {"paths": PATHS.to_bytes(6)}
        degrees = [
            ASKER.degree(w) if w in OUR_BOTH else 2 ** (classes[w] - 0.5)
            for w in sorted(nx.common_neighbors(UNION, X, Y))
        ]
        allocation = round(sum(1 / degree for degree in degrees), 9)
        result = PARTS | {"paths": PATHS, "resource_allocation": allocation}
    return exchange(request, {"tables": asker}, reply, {"lists": answerer}, result)


def strict_degree():
    table, asker = table_of(sorted(ASKER[X]))
    entries, answerer = entries_of(table, dict.fromkeys(sorted(ANSWERER[X]), 0))
    request = {"type": "strict_degree", "node": X, "table": table}
    reply = {"entries": entries, "degree": ANSWERER.degree(X).to_bytes(4)}
    return exchange(request, asker, reply, answerer, {"joint_degree": UNION.degree(X)})


def id_check():
    table, asker = table_of(sorted(ASKER), size=4096)
    entries, answerer = entries_of(table, dict.fromkeys(sorted(ANSWERER), 0), 4096)
    request = {"type": "overlap", "zeros": 0, "table": table}
    result = {"sampled": len(ASKER), "matched": len({*ASKER} & {*ANSWERER})}
    return exchange(request, asker, {"zeros": 0, "entries": entries}, answerer, result)


def power(suite, element, key):
    if suite == "x25519":
        return crypto_scalarmult(key, element)
    return pow(int.from_bytes(element), int.from_bytes(key), modp.MODULUS).to_bytes(256)


def intersection(suite, ours, theirs):
    """Return the asker's list and randomness, and the answerer's two lists and randomness."""
    group = x25519.X25519(x25519.Portable()) if suite == "x25519" else modp.Modp2048()

    def masked(ids, key):
        return [power(suite, bytes(group.hash_ids([v.encode()])), key) for v in ids]

    def new_key():
        return draw() if suite == "x25519" else b"\0" + draw(31)

    def dummy():
        return crypto_scalarmult_base(draw()) if suite == "x25519" else masked("-", new_key())[0]

    a, dummies = new_key(), [dummy() for _ in range(SIZE - len(ours))]
    b, padding = new_key(), [draw(16) for _ in range(SIZE - len(theirs))]
    sent = masked(ours, a) + dummies
    tags = [sha256(b"pplpd-V01-tag" + element).digest()[:16] for element in masked(theirs, b)]
    asker, answerer = {"a": a, "dummies": dummies}, {"b": b, "dummies": padding}
    returned = join_sorted(power(suite, element, b) for element in sent)
    return join_sorted(sent), asker, returned, join_sorted(tags + padding), answerer


def psi(suite):
    sets = (OUR_X, THEIR_Y), (OUR_Y, THEIR_X), (OUR_BOTH, THEIR_BOTH)
    lists, asker, returned, tags, answerer = zip(
        *(intersection(suite, *s) for s in sets), strict=True
    )
    request = {"type": "psi", "x": X, "y": Y, "suite": suite, "lists": lists}
    reply = {"returned": returned, "tags": tags, "local2": len(THEIR_BOTH)}
    return exchange(request, {"lists": asker}, reply, {"lists": answerer}, PARTS)


def degree(suite):
    sent, asker, returned, tags, answerer = intersection(suite, ASKER[X], ANSWERER[X])
    request = {"type": "degree", "node": X, "suite": suite, "elements": sent}
    reply = {"returned": returned, "tags": tags, "degree": ANSWERER.degree(X)}
    return exchange(request, asker, reply, answerer, {"joint_degree": UNION.degree(X)})


def sealed():
    """The randomness of an entry is given by its result: (rG, rK + mG), where m = 0 for a zero."""
    s, salt, width = draw(), draw(), 4 * 2 * SIZE
    key = s * G

    def cells_of(label, name):
        digest = shake_256(b"pplpd-V01-filter" + salt + label + name.encode()).digest(160)
        return {j * width + int.from_bytes(digest[8 * j :][:8]) % width for j in range(20)}

    def encrypt(r, m, size):
        return (r * G).sec1(size) + (r * key + m * G if m else r * key).sec1(size)

    ours = (b"x", OUR_X), (b"y", OUR_Y), (b"b", OUR_BOTH)
    is_set = set().union(*(cells_of(label, v) for label, ids in ours for v in ids))
    rs = [draw() for _ in range(20 * width)]
    cells = b"".join(encrypt(r, int(at not in is_set), 65) for at, r in enumerate(rs))
    request = {"type": "sealed", "x": X, "y": Y, "sizes": [SIZE, SIZE], "salt": salt}
    request |= {"key": key.sec1(33), "cells": cells}

    theirs = (b"x", THEIR_Y, [0]), (b"y", THEIR_X, [0]), (b"b", THEIR_BOTH, range(1, 21))
    zeros = sum(len(cells_of(label, w) - is_set) in vs for label, ids, vs in theirs for w in ids)

    def answered(count, zeros):
        drawn = [{"r": draw(), "m": bytes(32) if at < zeros else draw()} for at in range(count)]
        entries = (encrypt(each["r"], int.from_bytes(each["m"]), 33) for each in drawn)
        return {"entries": join_sorted(entries)}, {"entries": drawn}

    exact = exchange(request, {"s": s, "r": rs}, *answered(22 * SIZE, zeros), COUNT)
    shift, n = math.ceil(math.log(2**30) / 2), -1
    reply, answerer = answered(22 * SIZE + 2 * shift, zeros + shift + n)
    noisy = {
        "reply": exact["reply"]
        | reply
        | {"noise": {"epsilon": 2.0, "delta": 2**-30, "shift": shift}},
        "answerer": answerer | {"n": n},
        "result": {"common_neighbours": COUNT["common_neighbours"] + n},
    }
    return {"count": exact, "noisy count": noisy}


def blind():
    s, salt, ids = draw(), draw(16), sorted(ANSWERER)
    nodes = {w: {"id": w.encode(), "colour": at, "m": draw()} for at, w in enumerate(ids)}

    def d(name):
        name = name if isinstance(name, bytes) else name.encode()
        return blake2b(name, digest_size=16, salt=salt, person=b"pplpd-V01-node").digest()

    def link(u, v):
        return b"l" + join_sorted([d(u), d(v)])

    def slot(v, colour):
        return b"s" + d(v) + colour.to_bytes(16)

    def u_of(name):
        return Point.decode(sha512(b"pplpd-V01-blind-row" + salt + name).digest())

    rows = {link(*ends): s * u_of(link(*ends)) for ends in ANSWERER.edges}
    for v, w in ANSWERER.to_directed().edges:
        name = slot(v, nodes[w]["colour"])
        rows[name] = s * u_of(name) + nodes[w]["m"] * G
    values = as_rows(b"".join(point.encode() for point in rows.values()), 64)
    okvs = Okvs(salt, Layout(salt, 2 * 3 * SIZE + 64).solve(list(rows), values, serial))
    key = s * G
    index = b"pplpdI\1" + key.sec1(33) + salt + SIZE.to_bytes(4) + (1).to_bytes(4) + okvs.cells

    # Each test is the rows that it adds, and those that it subtracts.
    t, random_row, around = draw(), draw(33), OUR_X + OUR_Y + OUR_BOTH
    padding = [draw(16) for _ in range(SIZE - len(around))]
    completing = {v: link(Y, v) for v in OUR_X} | dict.fromkeys(OUR_BOTH, random_row)
    lists = [
        [([slot(X, c)], [slot(Y, c)]) for c in range(SIZE)]
        + [([completing.get(v) or link(X, v)], []) for v in around + padding],
        [([link(X, v), link(Y, v)], []) for v in around + padding],
        [([b"b" + d(end) + bytes(16)], []) for end in (X, Y)],
        [([link(X, Y)], [])],
    ]
    gamma, tests, entries, drawn, rhos = draw(), b"", b"", [], []
    for sums in lists:
        of_list = []
        for added, subtracted in sums:
            beta, rho = draw(), draw()
            u = sum([*map(u_of, added), *(-u_of(name) for name in subtracted)], beta * G)
            v = sum([read(okvs, name) for name in added], beta * key + t * u)
            v = sum([-read(okvs, name) for name in subtracted], v)
            p = rho * (v + gamma * (t * G)) + -(rho * (s * u))
            check = sha256(b"pplpd-V01-blind-entry" + p.sec1(33)).digest()[:16]
            of_list.append((rho * (u + gamma * G)).sec1(65) + check)
            tests += u.sec1(65) + v.sec1(65)
            drawn.append({"added": added, "subtracted": subtracted, "beta": beta})
            rhos.append(rho)
        entries += join_sorted(of_list)

    request = {"type": "blind", "index": sha256(index).hexdigest(), "key": (t * G).sec1(33)}
    asker = {"t": t, "padding": padding, "tests": drawn}
    answerer = {"s": s, "nodes": list(nodes.values()), "gamma": gamma, "rho": rhos}
    query = exchange(request | {"tests": tests}, asker, {"entries": entries}, answerer, COUNT)
    fetch = {"type": "index", "id": 1, "index": request["index"], "offset": 0}
    piece = {"type": "index_piece", "id": 1, "data": index}
    return {"index": {"request": fetch, "reply": piece}, "count": query}


def suggest():
    k, ids = draw(), [v.encode() for v in sorted(ASKER)]
    key_id = sha256(b"pplpd-V01-key-id" + k).digest()[:16]

    def hashed(name):
        return x25519.map_to_curve(name, SUGGEST_DOMAIN)

    def pseudonym(name):
        element = crypto_scalarmult(k, hashed(name))
        return sha256(b"pplpd-V01-pseudonym" + element + name).digest()[:16]

    slots = [{"id": name, "a": draw()} for name in ids + [draw(16) for _ in range(1024 - len(ids))]]
    slots.sort(key=lambda _: draw())
    elements = [crypto_scalarmult(each["a"], hashed(each["id"])) for each in slots]
    request = {"type": "names", "elements": b"".join(elements)}
    reply = {"key": key_id, "elements": b"".join(crypto_scalarmult(k, e) for e in elements)}
    result = {"pseudonyms": {name.decode(): pseudonym(name) for name in ids}}
    names = exchange(request, {"slots": slots}, reply, {"k": k}, result)

    rows, result = b"", {}
    for x in (X, "cy", "gus"):
        pairs = [(x, y) for y in sorted(nx.non_neighbors(ANSWERER, x))] if x in ANSWERER else []
        pairs = [pair for pair in pairs if len(set(nx.common_neighbors(ANSWERER, *pair))) > 1]
        scores = {
            y: round(math.log2(n)) for _, y, n in nx.resource_allocation_index(ANSWERER, pairs)
        }
        entries = (pseudonym(y.encode()) + bytes([13 + score]) for y, score in scores.items())
        rows += join_sorted(entries).ljust(17 * 10, b"\0")
        result[x] = {y: 2.0**score for y, score in scores.items()}
    request = {"type": "rows", "nodes": "\0".join(result).encode()}
    reply = {"key": key_id, "length": 10, "rows": rows, "refused": bytes(3)}
    return {"names": names, "rows": exchange(request, {}, reply, {"k": k}, {"rows": result})}
