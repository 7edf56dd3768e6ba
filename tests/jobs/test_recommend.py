import json
from itertools import pairwise

import networkx as nx
import pytest

from tests.helpers.support import joint_count, pplpd, split_graph, start

FIRST, SECOND = split_graph()
UNION = nx.compose(FIRST, SECOND)
X = "n30"
EVERYONE = sorted(set(UNION) - {X})


@pytest.fixture(scope="module")
def pair(shared_lab):
    return shared_lab.pair(FIRST, SECOND, degrees=True)


def newly_asked(xyz, action):
    before = len(xyz.client.call("audit")["entries"])
    value = action()
    return value, [e["y"] for e in xyz.client.call("audit")["entries"][before:] if e["y"]]


def best(candidates, score):
    open_ = [y for y in candidates if not FIRST.has_edge(X, y)]
    disclosed = sorted(y for y in open_ if SECOND.has_edge(X, y))
    rest = (y for y in open_ if y not in disclosed)
    return disclosed + sorted(rest, key=lambda y: (-score(y), -common(y), y))


def common(y):
    return joint_count(FIRST, SECOND, X, y)


def test_a_given_list_is_asked_whole_and_shuffled_and_ranked_as_on_the_union(pair, tmp_path):
    abc, xyz = pair
    (tmp_path / "list").write_text("\n".join([X, *EVERYONE, EVERYONE[0]]))
    words = ["recommend", "xyz", X, "--candidates", tmp_path / "list", "--top", 12, "--json"]
    done, asked = newly_asked(xyz, lambda: pplpd(*words, holder=abc))
    ranked = json.loads(done.stdout)
    assert [row["y"] for row in ranked] == best(EVERYONE, common)[:12]
    assert (ranked[0]["status"], ranked[-1]["status"]) == ("linked_at_peer", "ok")
    assert sorted(asked) == EVERYONE
    assert sum(a < b for a, b in pairwise(asked)) < 0.8 * len(asked)
    assert f"Cost: {len(EVERYONE)} pairs" in done.stderr
    table = pplpd("results", abc.client.jobs()[-1].job, "--ranked", holder=abc).stdout
    assert table.split("\n")[1].endswith("linked at xyz")


def test_the_shortlist_decoys_scores_and_stated_cost(pair):
    abc, xyz = pair
    options = {"shortlist": 15, "decoys": 10, "scores": ["jaccard"], "top": 99}
    before = xyz.client.call("budget")[0]

    def recommend():
        plan = abc.client.recommend("xyz", X, **options)
        return plan, [result.y for result in abc.client.ranking(plan.job)]

    (plan, ranked), asked = newly_asked(xyz, recommend)
    after = xyz.client.call("budget")[0]
    assert [after[key]["used"] - before[key]["used"] for key in ("pairs", "probes")] == [
        plan.pairs,
        plan.probes,
    ]
    assert (len(ranked), len(set(asked)), plan.pairs) == (15, 25, 25 + 26)
    assert ranked == best(ranked, lambda y: next(nx.jaccard_coefficient(UNION, [(X, y)]))[2])
    local = {y: len(nx.common_neighbors(FIRST, X, y)) for y in nx.non_neighbors(FIRST, X)}
    assert sorted(local[y] for y in ranked) == sorted(local.values())[-15:]


def test_a_dry_run_asks_nothing_and_an_unknown_node_gets_the_best_connected(pair):
    abc, xyz = pair
    jobs = abc.client.jobs()
    done, asked = newly_asked(xyz, lambda: pplpd("recommend", "xyz", X, "--dry-run", holder=abc))
    assert "two hops from x" in done.stdout and (asked, abc.client.jobs()) == ([], jobs)
    plan = abc.client.recommend("xyz", "theirs", shortlist=3)
    degrees = [FIRST.degree[result.y] for result in abc.client.ranking(plan.job)]
    assert sorted(degrees) == sorted(degree for _, degree in FIRST.degree)[-3:]


def test_a_refused_recommendation_exits_3(pair):
    message = pplpd("recommend", "abc", X, "--scores", "cosine", holder=pair[1], status=3).stderr
    assert "degrees = true" in message


def test_a_node_that_opts_out_is_dropped_from_a_waiting_shortlist(lab):
    abc, xyz = lab.pair([("x", "a"), ("a", "shy"), ("a", "bold")], [("p", "q")], run=False)
    start(abc)
    job = abc.client.recommend("xyz", "x").job
    (abc.folder / "out.txt").write_text("shy\n")
    abc.configure({"graph": {"protected": "out.txt"}})
    abc.client.call("reload")
    start(xyz)
    assert [result.y for result in abc.client.ranking(job)] == ["bold"]
    assert [entry["y"] for entry in xyz.client.call("audit")["entries"]] == ["bold"]
