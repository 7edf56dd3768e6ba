"""pplpd agrees with the published vectors, in both roles."""

import copy
import json
from functools import cache, reduce

import msgspec
import networkx as nx
import numpy as np
import pytest

from pplpd.core.crypto.arrays import as_rows, cut
from pplpd.core.crypto.zero_tests import IndexKey
from pplpd.core.protocol import framing, suggest
from pplpd.core.protocol.dh_psi import DH_MODP2048, DH_X25519
from pplpd.core.protocol.id_check import ID_CHECK
from pplpd.core.protocol.interface import Once
from pplpd.core.protocol.rows import best_new_links, tie_breakers
from pplpd.core.protocol.sealed import SEALED
from pplpd.core.protocol.strict import STRICT
from pplpd.model.errors import ProtocolError
from tests.helpers import blind
from tests.helpers.in_memory import answer, new_asker, party_of
from tests.helpers.support import start
from tests.helpers.wire import Wire, frame
from tests.vectors import generate


def with_bytes(value):
    if isinstance(value, dict):
        return {key: with_bytes(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_bytes, value))
    return bytes.fromhex(value[2:]) if isinstance(value, str) and value[:2] == "0x" else value


@cache
def load(name):
    return with_bytes(json.loads((generate.FOLDER / f"{name}.json").read_text()))


def exchange(path):
    file, name = path.split("/")
    return load(file).get("count", {}) | load(file)[name]  # for the request of the noisy count


GRAPHS, INVALID = load("graphs"), load("invalid")
PAIR = GRAPHS["x"], GRAPHS["y"]
ROUND_TRIPS = {
    "strict/count": STRICT.count,
    "strict/classes and paths": STRICT.count,
    "strict/degree": STRICT.degree,
    "overlap/check": ID_CHECK,
    "x25519/count": DH_X25519.count,
    "x25519/degree": DH_X25519.degree,
    "modp2048/count": DH_MODP2048.count,
    "sealed/count": SEALED.count,
    "sealed/noisy count": SEALED.count,
}
QUERIES = [*ROUND_TRIPS, "blind/count", "suggest/names", "suggest/rows"]


def party(role):
    return party_of(nx.Graph(GRAPHS[role]))


def parsed(fields):
    return framing._unpack(frame(fields)[4:])[1]


def read_by_pplpd(path, reply):
    """Return the vector's `result`, as pplpd's asker finds it with the vector's keys."""
    request, drawn, ours = exchange(path)["request"], exchange(path)["asker"], party("asker")
    if path == "suggest/rows":
        answerer, key = party("answerer"), suggest.PseudonymKey(exchange(path)["answerer"]["k"], 99)
        nodes = np.arange(answerer.graph.nodes, dtype=np.int32)
        everyone = suggest.Recogniser(nodes, key._pseudonyms(answerer, nodes).tobytes())
        rows = {x: {} for x in request["nodes"].decode().split("\0")}
        for row, y, score in zip(*everyone.recognise(reply.split(3)), strict=True):
            rows[list(rows)[row]][answerer.graph.encoded_names(nodes[[y]])[0].decode()] = score
        return {"rows": rows}
    if path == "suggest/names":
        asker, slots = suggest.NamesAsker(ours, ()), drawn["slots"]
        asker._ids, asker._keys = [s["id"] for s in slots], Once(b"".join(s["a"] for s in slots))
        named = dict(zip(asker._ids, cut(asker.receive(reply), 16), strict=True))
        return {"pseudonyms": {v: named[v.encode()] for v in nx.Graph(GRAPHS["asker"])}}

    if path == "blind/count":
        index = blind.index_of(exchange("blind/index")["reply"]["data"])
        asker = blind.new_asker(ours, index, PAIR)
    else:
        names = [request[field] for field in ("x", "y", "node") if field in request]
        wanted = dict.fromkeys(("weighted", "paths"), "classes" in request)
        asker = new_asker(ROUND_TRIPS[path], ours, names, **wanted)
    asker.query()
    use_keys(asker, path, drawn)
    found = asker.receive(reply)
    if isinstance(found, int):
        return {"joint_degree": found}
    fields = found._asdict()
    scores = {name: round(score, 9) for name, score in (fields.get("scores") or {}).items()}
    return fields | scores | (fields["parts"]._asdict() if fields.get("parts") else {})


def use_keys(asker, path, drawn):
    if "tables" in drawn:
        asker._keys = Once([table["s"] for table in reversed(drawn["tables"])])
    elif "rows" in drawn:
        asker._key = Once(drawn["s"])
    elif path.startswith("sealed"):
        asker._key._content[0]._scalar = int.from_bytes(drawn["s"])
    elif path.startswith("blind"):
        asker._key._content[0]._secret = as_rows(drawn["t"], 32)
    else:
        asker._keys = Once([each["a"] for each in drawn.get("lists", [drawn])])


def answered_by_pplpd(path):
    query, drawn = parsed(exchange(path)["request"]), exchange(path)["answerer"]
    theirs = party("answerer")
    if path.startswith("suggest"):
        key, graph = suggest.PseudonymKey(drawn["k"], theirs.graph.nodes), theirs.graph
        if path == "suggest/names":
            return key.answer_names(theirs, query)
        found = map(graph.find, query.footprint().names)
        nodes = np.array([-1 if node is None else node for node in found], np.int32)
        rows = best_new_links(graph, nodes, 10, tie_breakers(graph, b""))
        return key.answer_rows(theirs, rows, np.zeros(3, np.bool_))
    if path == "blind/count":
        theirs = theirs._replace(index_key=IndexKey())
        theirs.index_key._secret = as_rows(drawn["s"], 32)
    return answer(theirs, query, **GRAPHS["policy"])


@pytest.mark.parametrize("name", generate.MAKERS)
def test_a_file_is_what_the_protocol_gives_for_its_randomness(name):
    is_same = generate.text_of(name) == (generate.FOLDER / f"{name}.json").read_text()
    assert is_same, "run python -m tests.vectors.generate"


def test_every_type_of_message_has_a_vector():
    shown = [each["message"] for each in load("frames")] + [{"type": "part"}]
    for path in (*QUERIES, "blind/index"):
        shown += exchange(path)["request"], exchange(path)["reply"]
    assert {message["type"] for message in shown} == set(framing._BY_TYPE)


def test_frames_give_their_messages():
    decoder = framing.Decoder()
    for each in load("frames"):
        decoder.feed(each["bytes"])
        number, message, _ = decoder.next_message()
        assert (number, message) == (each["message"].get("id", 0), parsed(each["message"]))
        assert msgspec.to_builtins(message)["type"] == each["message"]["type"]


@pytest.mark.parametrize("path", QUERIES)
def test_our_asker_reads_a_reply(path):
    vector = exchange(path)
    assert vector["result"].items() <= read_by_pplpd(path, parsed(vector["reply"])).items()


@pytest.mark.parametrize("path", [path for path in QUERIES if "noisy" not in path])
def test_our_answerer_answers_a_request(path):
    assert exchange(path)["result"].items() <= read_by_pplpd(path, answered_by_pplpd(path)).items()


def edited(case, message):
    message = copy.deepcopy(message)
    *outer, last = (int(step) if step.isdigit() else step for step in case["field"].split("."))
    holder = reduce(lambda value, step: value[step], outer, message)
    if "set" in case:
        holder[last] = case["set"]
    elif "overwrite" in case:
        holder[last] = case["overwrite"] + holder[last][len(case["overwrite"]) :]
    else:
        length = len(holder[last]) + case["append"]
        holder[last] = holder[last].ljust(length, b"\0")[:length]
    return message


def named(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case["name"])


@named(INVALID["replies"])
def test_our_asker_reacts_to_an_invalid_reply(case):
    try:
        read_by_pplpd(case["exchange"], parsed(edited(case, exchange(case["exchange"])["reply"])))
    except ProtocolError:
        assert case["reaction"] == "rejects the reply"
    else:
        assert case["reaction"] == "accepts the reply"


@pytest.fixture(scope="module")
def daemons(shared_lab):
    abc, xyz = shared_lab.pair(GRAPHS["asker"], GRAPHS["answerer"], run=False, **GRAPHS["policy"])
    start(xyz)
    return abc, xyz


@named(INVALID["bytes"] + INVALID["requests"])
def test_a_daemon_reacts_to_an_invalid_request(daemons, case):
    abc, xyz = daemons
    with Wire.dial(xyz.port, abc) as wire:
        if "bytes" in case:
            wire.socket.sendall(case["bytes"])
        else:
            request = exchange(case["exchange"])["request"]
            own_index = {"index": blind.fetch_index(wire).id} if "index" in request else {}
            wire.send(edited(case, request | own_index))
        reply = wire.receive()
    assert (reply is None) == (case["reaction"] == "closes the connection")
    assert case.get("reply", {}).items() <= (reply or {}).items()
