"""The Unix socket, as socat or another language sees it."""

import json
import os
import select
import socket
from contextlib import ExitStack

import pytest

from pplpd import Client, InputError, PplpdError
from pplpd.api import rpc
from pplpd.api.connection import call_with_lists
from pplpd.api.rpc import MAX_LINE, NoSuchMethodError
from pplpd.cli.loopback import running
from pplpd.daemon.buffers import MAX_UNFINISHED_LINES, BufferLimit, ListParts
from pplpd.model import errors
from tests.helpers.holders import Holder
from tests.helpers.support import eventually, write_links

QUERY = {
    "jsonrpc": "2.0",
    "id": "a",
    "method": "query",
    "params": {"peer": "xyz", "x": "x", "y": "y"},
}


@pytest.fixture(scope="module")
def pair(shared_lab):
    return shared_lab.pair([("x", "a")], [("y", "a")])


def exchange(holder, data):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(holder.folder / "pplpd.sock"))
        connection.sendall(data)
        connection.shutdown(socket.SHUT_WR)
        return [json.loads(line) for line in connection.makefile("rb")]


def line(request):
    return json.dumps(request).encode() + b"\n"


def test_requests_notifications_and_batches(pair):
    notification = {key: value for key, value in QUERY.items() if key != "id"}
    data = (
        line(QUERY) + b"\r\n" + line(notification) + line([QUERY | {"id": 2}, notification, 5])[:-1]
    )
    single, [second, wrong] = exchange(pair[0], data)
    assert (single["id"], single["result"]["common_neighbours"]) == ("a", 1)
    assert (second["id"], second["result"], wrong["error"]["code"]) == (2, single["result"], -32600)
    assert (pair[0].folder / "pplpd.sock").stat().st_mode & 0o777 == 0o660


@pytest.mark.parametrize(
    ("data", "code"),
    [
        (b"{nonsense\n", -32700),
        (b"[" * 100_000 + b"\n", -32700),
        (b'{"a":' * 600_000 + b"1" + b"}" * 600_000 + b"\n", -32700),
        (b"[]\n", -32600),
        (line([1] * 101), -32600),
        (line(QUERY | {"jsonrpc": "1.0"}), -32600),
        (line(QUERY | {"id": [1]}), -32600),
        (line(QUERY | {"method": "_reload"}), -32601),
        (line(QUERY | {"params": ["xyz", "x", "y"]}), -32602),
        (line(QUERY | {"params": {"peer": "xyz", "x": 1, "y": 2}}), -32602),
        (line(QUERY | {"params": QUERY["params"] | {"mood": "psi"}}), -32602),
        (line(QUERY | {"method": "jobs", "params": {"job": 10**30}}), -32602),
        (line(QUERY | {"method": "submit_more", "params": {"job": 1}}), -32602),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_a_bad_line_gets_its_error_and_the_next_is_served(pair, data, code):
    error, answer = exchange(pair[0], data + line(QUERY))
    assert (error["error"]["code"], answer["result"]["status"]) == (code, "ok")


@pytest.mark.parametrize(
    ("raised", "code", "kind"),
    [
        (errors.PeerError("why"), -32000, PplpdError),
        (errors.UncertainCommitError("why"), -32000, errors.StorageError),
        (errors.NotAllowedError("why"), -32001, errors.NotAllowedError),
        (errors.PolicyError("why"), -32002, errors.PolicyError),
        (rpc.NoSuchMethodError("why"), -32601, rpc.NoSuchMethodError),
        (errors.ProtectedError("why"), -32602, InputError),
        (errors.BadPairError("why", 3), -32602, errors.BadPairError),
    ],
)
def test_an_error_keeps_its_kind_across_the_socket(raised, code, kind):
    decoded = rpc.decode_error(fields := rpc.encode_error(raised))
    assert (fields["code"], type(decoded), vars(decoded)) == (code, kind, vars(raised))


def test_an_oversized_line_ends_the_connection(pair):
    [reply] = exchange(pair[0], b"x" * (MAX_LINE + 1))
    assert "longer than the limit" in reply["error"]["message"]


def test_unfinished_lines_are_capped_and_shut_out_no_other_call(pair):
    abc, fitting = pair[0], MAX_UNFINISHED_LINES // MAX_LINE
    with ExitStack() as stack:
        small, *long = (
            stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(fitting + 5)
        )
        for connection in small, *long:
            connection.connect(str(abc.folder / "pplpd.sock"))
            connection.sendall(line(QUERY)[:20] if connection is small else b" " * MAX_LINE)
        eventually(lambda: select.select(long, [], [], 0)[0] == long[:4])
        assert b"passed the limit of 64" in long[0].recv(1000)
        [whole] = exchange(abc, b" " * (MAX_LINE - 1000) + line(QUERY))
        small.sendall(line(QUERY)[20:])
        assert json.loads(small.recv(1000))["result"] == whole["result"]


def test_the_user_who_holds_the_most_loses_the_oldest_parts():
    limit, part = BufferLimit(35_000), rpc.PartParams(part=0, candidates=["c" * 10_000])
    others, first, second, third = (ListParts(uid, limit) for uid in (1, 2, 2, 2))
    for parts in others, first, second, third:
        parts.add(part)
    params = rpc.RecommendParams(peer="xyz", x="x", candidates=["last"], parts=1)
    with pytest.raises(PplpdError, match="yours took the most"):
        first.move_into(params)
    others.move_into(params)
    assert params.candidates == [*part.candidates, "last"]


def test_lists_longer_than_a_line_go_in_parts(pair, command):
    client, ids = pair[0].client, [f"{number:01000}" for number in range(5000)]
    assert client.recommend("xyz", "x", candidates=ids, dry_run=True).candidates == 5000
    assert client.recommend_many("xyz", ids, candidates=["a"], dry_run=True).nodes == 5000
    with pytest.raises(InputError, match="row 5000: the id is longer"):
        client.recommend_many("xyz", ["x"], candidates=[*ids, "c" * 2000])
    with pytest.raises(InputError, match="more than 50,000 candidates"):
        client.recommend("xyz", "x", candidates=["c" * 90] * 50_001)
    escaped = (f"{number:\1>1000}" for number in range(750))
    assert len(json.loads(command("erase", *escaped, "--json", holder=pair[0]))["ids"]) == 750


def test_no_job_gets_half_of_its_list(pair):
    with Client(config=pair[0].config) as client:
        client.call("send_part", part=0, candidates=["a"])
        client.close()
        with pytest.raises(InputError, match="start again"):
            client.call("recommend", peer="xyz", x="x", candidates=["b"], parts=1)


def test_a_daemon_without_parts_is_told_from_a_wrong_list(pair):
    def call_released(method, **params):
        if method == "send_part" or "parts" in params:
            raise NoSuchMethodError
        return pair[0].client.call(method, **params)

    params = {"peer": "xyz", "x": "x", "dry_run": True}
    assert call_with_lists(call_released, "recommend", {"candidates": ["y"]}, params)["pairs"] == 1
    with pytest.raises(InputError, match="upgrade the daemon"):
        call_with_lists(call_released, "recommend", {"candidates": ["c" * 1000] * 5000}, params)


def test_an_upload_that_is_never_finished_is_no_job(pair):
    params = {"peer": "xyz", "pairs": [["x", "y"]], "more": True}
    [reply] = exchange(pair[0], line(QUERY | {"method": "submit", "params": params}))
    assert reply["result"]["job"] not in [job.job for job in pair[0].client.jobs()]


def test_a_path_too_long_for_a_socket_address_works(tmp_path):
    holder = Holder(tmp_path / ("deep" * 40), "abc", write_links(tmp_path / "g.csv", [("p", "q")]))
    with running(holder):
        assert holder.client.call("status")["state"] == "ready"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can call as other users")
def test_analysts_reach_only_their_own_jobs(pair):
    abc, path = pair[0], pair[0].folder / "pplpd.sock"
    path.chmod(0o666)
    handle = os.open(path, os.O_PATH)

    def call(uid, method, **params):
        with socket.socket(socket.AF_UNIX) as connection:
            os.seteuid(uid)
            try:
                connection.connect(f"/proc/self/fd/{handle}")
            finally:
                os.seteuid(0)
            connection.sendall(line(QUERY | {"method": method, "params": params}))
            reply = json.loads(connection.makefile().readline())
        return reply["result"] if "result" in reply else reply["error"]["code"]

    job = call(40001, "submit", peer="xyz", pairs=[["x", "y"]])["job"]
    assert (abc.client.job(job).uid, call(40001, "jobs", job=job)["job"]) == (40001, job)
    assert call(40002, "jobs") == []
    for method in ("jobs", "results", "ranking", "cancel", "forget"):
        assert call(40002, method, job=job) == -32001
    assert call(40001, "reload") == call(40001, "audit") == -32001
    assert call(40002, "query", **QUERY["params"])["common_neighbours"] == 1
    abc.client.cancel(job)
    assert call(40001, "forget", job=job) == {"job": job}
    os.close(handle)
    path.chmod(0o660)
