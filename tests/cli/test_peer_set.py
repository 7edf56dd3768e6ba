"""`peer set`, on the files of a holder whose daemon need not run."""

import json

import networkx as nx
import pytest

from pplpd.core.policy import load_peer_settings
from pplpd.model import system
from pplpd.readers import graphs


@pytest.fixture
def abc(lab, command):
    abc = lab.holder("abc", nx.complete_graph(250))
    command("pair", lab.holder("xyz").card, holder=abc)
    abc.peer_file = abc.folder / "peers/xyz.toml"
    return abc


def test_it_keeps_comments_and_says_what_is_at_risk(abc, command):
    abc.peer_file.write_text("# agreed in May\n" + abc.peer_file.read_text())
    comments = [line for line in abc.peer_file.read_text().splitlines() if line.startswith("#")]
    changes = (
        "answer.pairs=1,000",
        "answer.paths=true",
        "ask.mode=sealed",
        "answer.modes=psi,sealed",
    )
    report = json.loads(command("peer", "set", "xyz", *changes, "--json", holder=abc))

    assert report["links_at_risk"] == 1000 * 30 and len(report["warnings"]) == 1
    assert report["changes"]["answer.pairs"] == {"before": "500", "after": "1000"}
    assert set(comments) <= set(abc.peer_file.read_text().splitlines())
    settings = load_peer_settings(abc.peer_file.parent)["xyz"]
    assert (settings.answer.pairs, settings.answer.paths) == (1000, True)
    assert settings.ask.mode == "sealed"

    command("peer", "set", "xyz", "answer.total_pairs=none", holder=abc)
    assert load_peer_settings(abc.peer_file.parent)["xyz"].answer.total_pairs is None


def test_one_wrong_change_leaves_the_file_as_it_was(abc, command):
    before = abc.peer_file.read_bytes()
    for change, cause in (
        ("answer.pairs=-1", "pairs"),
        ("answer.pairs=many", "pairs"),
        ("answer.pears=1", "pears"),
        ("pairs=1", "did you mean answer.pairs"),
        ("answer.pairs", "has no value"),
        ("answer.epsilon=0.5", "epsilon"),
        ("answer.pairs=" + "9" * 5000, "over 1,000 characters"),
        ("answer.pairs=0x" + "f" * 990, "pairs"),
        ("certificate=other", "cannot set"),
        ("answer.pairs=1\ntrusted = true", "pairs"),
    ):
        words = "peer", "set", "xyz", "answer.pairs_per_node=7", change
        assert cause in command(*words, holder=abc, status=2)
        assert abc.peer_file.read_bytes() == before
    assert "who" in command("peer", "set", "who", "answer.pairs=1", holder=abc, status=2)


@pytest.mark.parametrize(
    "line", ["version = " + "9" * 5000, "version = 0x" + "f" * 5000], ids=["decimal", "hex"]
)
def test_a_file_with_a_huge_number_is_named(abc, command, line):
    abc.peer_file.write_text(abc.peer_file.read_text().replace("version = 1", line))
    assert "xyz.toml" in command("peer", "list", holder=abc, status=2)


@pytest.mark.parametrize("slow", ["peer set", "pair"])
def test_a_change_that_comes_while_a_command_reads_the_graph_is_kept(
    abc, command, monkeypatch, slow
):
    def read_graph(*arguments, real=graphs.read_graph):
        monkeypatch.undo()
        command("peer", "set", "xyz", "answer.pairs=7", "answer.modes=sealed", holder=abc)
        return real(*arguments)

    monkeypatch.setattr(graphs, "read_graph", read_graph)
    words = {
        "peer set": ["peer", "set", "xyz", "ask.mode=blind"],
        "pair": ["pair", abc.card.parents[1] / "xyz/xyz.card", "--replace", "--blind"],
    }
    command(*words[slow], holder=abc)
    settings = load_peer_settings(abc.peer_file.parent)["xyz"]
    assert (settings.answer.pairs, settings.ask.mode) == (7, "blind")
    assert "psi" not in settings.answer.modes


def test_no_command_changes_a_file_while_another_holds_the_lock(abc, command, monkeypatch):
    monkeypatch.setattr(system, "_LOCK_SECONDS", 0)
    card, before = abc.card.parents[1] / "xyz/xyz.card", abc.peer_file.read_bytes()
    with system.locked(abc.peer_file.parent):
        for words in (
            ("peer", "set", "xyz", "answer.pairs=7"),
            ("pair", card, "--replace", "--blind"),
            ("peer", "add", card, "--replace"),
            ("peer", "remove", "xyz"),
            ("cert", "renew"),
            ("cert", "activate"),
        ):
            assert "nothing was changed" in command(*words, holder=abc, status=1)
    assert abc.peer_file.read_bytes() == before
