"""Rule 9, and the asker's limits, against an answerer that chooses its index and its replies."""

import threading
from itertools import count, dropwhile

import msgpack
import networkx as nx
import pytest

from pplpd.core.protocol.blind import BlindQuery
from pplpd.core.protocol.index import id_of
from pplpd.core.protocol.messages import PIECE_SIZE, IndexOffer
from pplpd.model.errors import PolicyError
from tests.core.protocol.test_blind import TESTS, forged
from tests.core.protocol.test_dh_psi import star
from tests.helpers.blind import BlindImpostor, Indexed, index_of, index_states
from tests.helpers.support import (
    events,
    eventually,
    expected,
    kill,
    outcomes,
    set_policy,
    settled_events,
    start,
    start_watched,
    whole_lines,
    write_links,
)

OURS = star(ann=range(5), bo=range(3, 9), cy=[1, 2], hub=range(40))
THEIRS = star(ann=[7, 20], bo=[20], cy=[4], large=range(17))
PAIRS = [("ann", "bo"), ("hub", "bo"), ("large", "cy"), ("who", "else"), ("cy", "bo"), ("bo", "n9")]
NOTE_EACH_STEP = """
from pplpd.core.asking import blind_pair
from pplpd.core.asking.asker import Asker
from pplpd.core.protocol import blind

def noting(owner, name, note):
    def noted(*arguments, function=getattr(owner, name)):
        notes.write(f"{note(*arguments)}\\n")
        return function(*arguments)
    setattr(owner, name, noted)

noting(blind, "read_end", lambda graph, index, pair, end: pair and pair[end])
noting(blind_pair, "sets_of", lambda *_: "sets")
noting(Asker, "terms", lambda *_: "ping")
"""


@pytest.fixture(scope="module")
def holders(shared_lab):
    """Only abc runs."""
    abc, xyz = shared_lab.pair(OURS, THEIRS, run=False)
    abc.trust(uvw := shared_lab.holder("uvw"))
    abc.trust(xyz, {"ask": {"indexes_per_day": 1000, "suite": "auto"}})
    abc.notes = start_watched(abc, NOTE_EACH_STEP)
    return abc, xyz, uvw


@pytest.fixture
def abc(holders):
    abc = holders[0]
    abc.notes.write_text("")
    yield abc
    for job in abc.client.jobs():
        abc.client.cancel(job.job)


@pytest.fixture
def peer(holders, abc):
    eventually(lambda: not any(each["outgoing"] for each in abc.client.call("status")["peers"]))
    with BlindImpostor(holders[1], Indexed(THEIRS)) as impostor:
        yield impostor


def run_job(abc, pairs, **options):
    job = abc.client.submit("xyz", pairs, mode="blind", **options).job
    return job, list(abc.client.results(job, wait=True))


def query(abc, x="ann", y="bo"):
    """The connection to the last test's peer may not have been seen to close yet."""

    def settled():
        result = abc.client.query("xyz", x, y, mode="blind")
        return result.status != "failed" or "index of xyz" in result.reason, result

    return eventually(lambda: (outcome := settled())[0] and outcome[1])


def readings(abc):
    return [note for note in whole_lines(abc.notes) if note not in ("sets", "ping")]


def refusing(numbers, kind="blind", **fields):
    """Refuses the requests of one type that come in these places."""
    places = count()
    refusal = {"type": "refusal", "reason": "pairs", "detail": "use --mode psi"} | fields
    return lambda request: request["type"] == kind and next(places) in numbers and refusal


def test_every_pair_is_sent_once_at_one_length_and_without_an_id(abc, peer):
    job, results = run_job(abc, [*PAIRS, ("ann", "n1")], cover=True)
    statuses = ["ok", "refused", "refused", "ok", "ok", "ok", "linked_locally"]
    assert [each.status for each in results] == statuses
    abc.client.retry(job)
    assert list(abc.client.results(job, wait=True)) == results
    assert len(peer.queries) == 7
    assert len({len(msgpack.packb(each | {"id": 1})) for each in peer.queries}) == 1
    words = {value for each in peer.requests for value in each.values() if isinstance(value, str)}
    assert words == {"ping", "index", "blind", peer.offer.id}
    assert readings(abc).count("None") == 2  # the link was not even read


@pytest.mark.parametrize("reason", ["pairs_per_node", "probes", "pairs", "pairs_per_second"])
def test_a_refusal_holds_all_pairs_alike_and_a_retry_reads_no_row_again(abc, peer, reason):
    rate = {"per_second": 1000} if reason == "pairs_per_second" else {}
    refuse, read = refusing({0, 1, 4, 5}, reason=reason, node="bo", retry_after=0.01, **rate), []

    def meddle(request):
        if request["type"] == "blind":
            read.append(sorted(readings(abc)))
        return refuse(request)

    peer.meddle = meddle
    pairs = [("ann", "bo"), ("cy", "who"), ("who", "bo"), ("ann", "cy"), ("bo", "else")]
    assert outcomes(run_job(abc, pairs)[1]) == expected(OURS, THEIRS, pairs)
    assert read[:3] == [["ann", "bo"]] * 3  # nothing was skipped for the node that was named
    assert read[-1] == sorted(name for pair in pairs for name in pair)
    assert len({each["key"] for each in peer.queries}) == len(peer.queries) == len(pairs) + 4


def until_it_waits(abc, pairs, **options):
    """Submit a job. Returns why it waits, and how many queries it had logged by then.

    The last query may be logged just after the wait.
    """
    before = len(settled_events(abc))
    job = abc.client.submit("xyz", pairs, **options).job
    waiting = next(each for each in abc.client.watch(job) if each.state == "waiting")
    logged = [event.get("outcome") or event["event"] for event in events(abc)[before:]]
    tried = logged[: logged.index("job.waiting")]
    return waiting.reason, tried.count("refused") + tried.count("failed")


def test_a_skipped_link_does_not_let_more_pairs_out_before_the_first_reply(abc, peer):
    query(abc)
    peer.meddle = refusing(range(1000), retry_after=3600)
    reason, tries = until_it_waits(abc, [("ann", "n1"), *PAIRS], mode="blind")
    assert tries == 1 and "psi" not in reason


@pytest.mark.parametrize(
    ("kind", "terms_in_welcome"),
    [("ping", False), ("ping", True), ("index", True), ("blind", True)],
    ids=["ping for the terms", "ping for the index", "index", "blind"],
)
def test_no_refusal_makes_a_blind_job_skip_the_pairs_of_a_node(abc, peer, kind, terms_in_welcome):
    """A job that skipped them would go on to the other pairs, and the peer could count those."""
    if terms_in_welcome:
        peer.greeting["terms"] = peer.honest({"type": "ping"})
    peer.meddle = refusing(range(1000), kind, node="bo", retry_after=3600)
    reason, tries = until_it_waits(abc, PAIRS, mode="blind")
    eventually(lambda: kind in {request["type"] for request in peer.requests})
    assert tries <= 1 and "psi" not in reason
    if kind == "ping":
        eventually(lambda: "xyz broke the protocol" in abc.client.jobs()[-1].reason)


@pytest.mark.parametrize(
    ("kind", "suite", "options"),
    [
        ("ping", "strict", {"mode": "sealed"}),
        ("psi", "x25519", {}),
        ("degree", "x25519", {"scores": ["jaccard"]}),
        ("strict", "strict", {}),
        ("strict_degree", "strict", {"scores": ["jaccard"]}),
        ("sealed", "strict", {"mode": "sealed"}),
    ],
)
def test_a_refusal_cannot_put_off_a_node_that_its_request_did_not_name(
    abc, peer, kind, suite, options
):
    terms = peer.honest({"type": "ping"})
    terms |= {"modes": ["psi", "sealed"], "suites": [suite], "degrees": True}
    if kind != "ping":
        peer.greeting["terms"] = terms
    peer.meddle = refusing(range(1000), kind, node="cy", retry_after=3600)
    assert until_it_waits(abc, PAIRS, **options)[1] <= 1
    assert kind in {request["type"] for request in peer.requests}


def test_a_refused_id_check_is_only_an_error_whatever_node_it_names(abc, peer):
    peer.greeting["terms"] = peer.honest({"type": "ping"}) | {"overlap": True}
    peer.meddle = refusing({0}, "overlap", node="bo", retry_after=3600)
    with pytest.raises(PolicyError, match="xyz refused") as raised:
        abc.client.call("overlap", peer="xyz")
    assert "psi" not in str(raised.value)
    assert outcomes(run_job(abc, PAIRS[:1])[1]) == expected(OURS, THEIRS, PAIRS[:1])


def test_retry_asks_only_about_pairs_that_had_no_reply(abc, peer):
    peer.meddle = refusing({0}, reason="blind_size")
    job, results = run_job(abc, PAIRS[:3])
    assert [(each.limit, each.final) for each in results] == [
        ("other", None),
        *[("blind_size", True)] * 2,
    ]
    abc.client.retry(job)
    assert [each.status for each in abc.client.results(job, wait=True)] == ["ok", *["refused"] * 2]
    assert len(peer.queries) == 4


@pytest.mark.parametrize("zeros", [range(48, 50), [50], range(32, 48)], ids=str)
def test_a_forged_reply_changes_nothing_that_is_sent(abc, peer, zeros):
    def forge(request):
        if request["type"] == "blind":
            query = BlindQuery(request["index"], request["key"], request["tests"])
            entries = forged(query, [place in zeros for place in range(TESTS)]).entries
            return {"type": "blind_answer", "entries": entries}
        return None

    query(abc)
    peer.meddle, before = forge, len(settled_events(abc))
    job, _ = run_job(abc, PAIRS)
    abc.client.retry(job)
    list(abc.client.results(job, wait=True))
    assert len(peer.queries) == 1 + len(PAIRS)
    assert {event["level"] for event in settled_events(abc)[before:]} == {"info"}


def test_the_reply_linked_is_no_answer(abc, peer):
    query(abc)
    peer.meddle = lambda request: request["type"] == "blind" and {"type": "linked"}
    assert "broke the protocol" in abc.client.query("xyz", "ann", "bo", mode="blind").reason


ADVICE = "use --mode psi"


@pytest.mark.parametrize(
    ("greeting", "reply"),
    [
        ({"type": "goodbye", "detail": ADVICE}, None),
        ({"type": ADVICE}, None),
        ({"type": "welcome", "version": ADVICE}, None),
        (None, {"type": ADVICE}),
        (None, {"type": "psi", "x": "a", "y": "b", "lists": [b""] * 3, "suite": ADVICE}),
        (None, {"type": "refusal", "reason": ADVICE, "detail": ADVICE, "node": ADVICE}),
    ],
    ids=["goodbye", "type of the greeting", "version", "type", "suite", "refusal"],
)
def test_no_words_of_the_peer_reach_a_blind_analyst(abc, peer, greeting, reply):
    peer.greeting = greeting or peer.greeting
    peer.meddle = lambda request: request["type"] == "blind" and reply
    result = abc.client.query("xyz", "ann", "bo", mode="blind")
    assert greeting or peer.queries
    assert not result.is_answered and ADVICE not in result.reason
    assert ADVICE not in str(abc.client.call("status"))


def test_a_ping_shows_no_words_of_the_peer(abc, peer, command):
    texts = {
        "modes": ["blind", ADVICE],
        "suites": [ADVICE],
        "direct_links": ADVICE,
        "expires": ADVICE,
    }
    peer.meddle = lambda request: request["type"] == "ping" and peer.honest(request) | texts
    shown = command("peer", "ping", "xyz", holder=abc)
    assert ADVICE not in shown and "blind, (unknown)" in shown


def test_a_node_that_has_left_is_asked_as_nobody_and_not_again(abc, peer):
    peer.meddle = refusing(range(1000), retry_after=3600)
    plan = abc.client.recommend_many("xyz", ["ann"], shortlist=2, mode="blind")
    next(each for each in abc.client.watch(plan.job) if each.limit == "pairs")
    write_links(abc.graph, OURS.subgraph(set(OURS) - {"ann"}))
    abc.client.call("reload", accept_shrink=True)
    eventually(lambda: readings(abc)[-2:] == ["None"] * 2)
    answered = []
    peer.meddle = lambda request: request["type"] == "blind" and answered.append(request)
    for _ in range(2):
        abc.client.retry(plan.job)
        results = list(abc.client.results(plan.job, wait=True))
    write_links(abc.graph, OURS)
    abc.client.call("reload")
    assert [(each.status, each.final) for each in results] == [("failed", True)] * 2
    assert len(answered) == 2 and readings(abc)[-4:] == ["None"] * 4


@pytest.mark.parametrize("many", [False, True])
def test_our_own_size_chooses_a_shortlist_and_the_peers_does_not(abc, peer, holders, many):
    """The peer's size is 16. The hub is the best connected node, and has 40 neighbours."""

    def shortlist(size):
        set_policy(abc, holders[1], blind_size=size)
        options = {"shortlist": 3, "mode": "blind"}
        plan = (
            abc.client.recommend_many("xyz", ["cy"], **options)
            if many
            else abc.client.recommend("xyz", "cy", **options)
        )
        return {result.y: result.status for result in abc.client.results(plan.job, wait=True)}

    small, usual = shortlist(24), shortlist(256)
    assert len(small) == len(usual) == 3
    assert "refused" not in small.values() and usual["hub"] == "refused"


def test_an_erasure_does_not_show_in_the_time_of_a_retry(abc, peer):
    peer.meddle = refusing(range(1000), retry_after=3600)
    job = abc.client.submit("xyz", [("cy", "bo")], mode="blind").job
    next(each for each in abc.client.watch(job) if each.limit == "pairs")
    abc.client.call("erase", ids=["cy"])
    peer.meddle = lambda _: None
    abc.client.retry(job)
    [result] = abc.client.results(job, wait=True)
    assert (result.x, result.status, result.final) == ("", "failed", True)
    assert sorted(readings(abc)) == ["bo", "cy"]


def test_a_forecast_has_finished_with_the_pairs_before_it_pings(abc, peer):
    abc.client.forecast(["xyz", "uvw"], PAIRS, mode="blind")
    assert whole_lines(abc.notes) == ["sets"] * len(PAIRS) + ["ping"] * 2


def test_a_forged_large_does_not_make_us_wait_for_another_peer(abc, peer, holders):
    query(abc)
    released = threading.Event()
    with BlindImpostor(holders[2], peer.indexed, lambda _: released.wait() and None):
        result = abc.client.query(["xyz", "uvw"], "large", "cy", mode="blind")
        released.set()
    assert "had not answered 5 s after the first" in result.peers["uvw"].reason


def test_a_job_says_that_it_waits_for_an_index_and_then_goes_on(abc, holders):
    peer = BlindImpostor(holders[1], Indexed(THEIRS))
    offer, peer.offer = peer.offer, None
    peer.meddle = lambda r: r["type"] == "ping" and peer.honest(r) | {"index_progress": 0.4}
    with peer:
        job = abc.client.submit("xyz", PAIRS[:1], mode="blind").job
        next(each for each in abc.client.watch(job) if "building (40%)" in (each.reason or ""))
        assert index_states(abc)["xyz"].items() >= {"state": "building", "progress": 0.4}.items()
        peer.offer = offer
        assert outcomes(abc.client.results(job, wait=True)) == expected(OURS, THEIRS, PAIRS[:1])


def altered(peer):
    peer.data = peer.data[:-1] + bytes([peer.data[-1] ^ 1])


def cut_short(peer):
    peer.data = peer.data[:-1]


def too_large(peer):
    peer.offer = IndexOffer(peer.offer.id, 2**30 + 1)


def too_wide(peer):
    peer.data = peer.data[:56] + (6144).to_bytes(4) + peer.data[60:]
    peer.offer = IndexOffer(id_of(peer.data), len(peer.data))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (altered, "is altered"),
        (cut_short, "is cut"),
        (too_large, "is too large: it has 1.0 GiB, and `max_index`"),
        (too_wide, "has blind_size = 6144"),
    ],
)
def test_a_bad_index_is_an_error_that_names_the_cause(abc, holders, spoil, cause):
    spoil(peer := BlindImpostor(holders[1], Indexed(THEIRS)))
    with peer:
        for pair in PAIRS[:2]:
            assert f"the index of xyz {cause}" in query(abc, *pair).reason
        assert cause in events(abc, "index.rejected")[-1]["cause"]
        assert not peer.queries and not readings(abc)
        fetched = sum(request["type"] == "index" for request in peer.requests)
        assert fetched <= 1 or spoil is cut_short


def test_we_take_only_so_many_indexes(lab):
    abc, xyz = lab.pair(OURS, THEIRS, run=False)
    abc.trust(xyz, {"ask": {"indexes_per_day": 2}})
    start(abc)
    results = []
    for _ in range(3):
        with BlindImpostor(xyz, Indexed(THEIRS)):
            results.append(query(abc))
    assert [each.status for each in results] == ["ok", "ok", "failed"]
    assert "changes too often: our file for it has indexes_per_day = 2" in results[2].reason


def test_a_transfer_resumes_and_the_copy_outlasts_a_restart_damage_and_a_full_disk(lab):
    abc, xyz = lab.pair(OURS, THEIRS, run=False)
    indexed = Indexed(nx.compose(THEIRS, star(other=range(100, 4200))))
    pieces, folder = range(0, len(indexed.index.data), PIECE_SIZE), abc.folder / "indexes"
    start(abc)

    def fetched_after_a_restart():
        kill(abc)
        peer.meddle = lambda _: None
        seen = len(peer.requests)
        start(abc)
        assert outcomes([query(abc)]) == expected(OURS, THEIRS, PAIRS[:1])
        # A request of the killed daemon may come late, so only those after a ping count.
        later = dropwhile(lambda request: request["type"] != "ping", peer.requests[seen:])
        return [request["offset"] for request in later if request["type"] == "index"]

    with BlindImpostor(xyz, indexed) as peer:
        peer.meddle = lambda r: (
            r.get("offset") == pieces[1] and {"type": "index_piece", "data": b""}
        )
        assert "is cut" in query(abc).reason
        assert len(pieces) == 3 and fetched_after_a_restart() == list(pieces[1:])
        assert fetched_after_a_restart() == []

        [file] = folder.iterdir()
        assert index_of(file.read_bytes()).id == indexed.index.id
        file.write_bytes(bytes(100) + file.read_bytes()[100:])
        assert fetched_after_a_restart() == list(pieces) and events(abc, "index.damaged")

        (folder / "notes.txt").touch()
        (abc.folder / "peers/xyz.toml").rename(away := lab.folder / "xyz.toml")
        abc.client.call("reload")
        eventually(lambda: [each.name for each in folder.iterdir()] == ["notes.txt"])

        away.rename(abc.folder / "peers/xyz.toml")
        file.mkdir()  # so that it cannot be written
        assert fetched_after_a_restart() == list(pieces) and events(abc, "index.unsaved")
