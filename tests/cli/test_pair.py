"""`pair`: the policies that it writes, and the slips that it refuses."""

import json
import tomllib

import networkx as nx
import pytest
from msgspec.structs import fields, replace

from pplpd.core.answering.presets import preset
from pplpd.core.policy import PRESETS, Policy, load_peer_settings
from pplpd.core.protocol.sets import padded_size
from pplpd.core.protocol.strict import STRICT
from tests.helpers.support import ROOT

LARGE = nx.relabel_nodes(nx.complete_graph(250), str)  # 31,125 links


@pytest.fixture
def holders(lab):
    return lab.holder("abc", LARGE), lab.holder("xyz")


def settings(holder):
    return load_peer_settings(holder.folder / "peers")


def test_the_standard_policy_is_spelt_out_and_its_risk_is_stated(lab, command, remarks):
    too_large_to_warn = nx.relabel_nodes(nx.complete_graph(540), str)
    abc, xyz = lab.holder("abc", too_large_to_warn), lab.holder("xyz")
    said = remarks("pair", xyz.card, holder=abc)
    assert "about 12,500 of our 145,530 links (8.6%)" in said and "warning" not in said
    assert "`overlap = true`" in said and "needs a pplpd that has" in said
    report = json.loads(command("pair", xyz.card, "--json", holder=abc))
    shown = json.loads(command("cert", "show", "--json", holder=xyz))
    assert (report["name"], report["links_at_risk"]) == ("xyz", 12_500)
    assert report["fingerprint"] == shown["fingerprint"]

    written = tomllib.loads((abc.folder / "peers/xyz.toml").read_text())
    assert set(written["answer"]) == {f.name for f in fields(Policy)} - {
        "epsilon",
        "expires",
        "suggestions",
    }
    peer = settings(abc)["xyz"]
    assert (peer.ask.mode, peer.ask.suite) == ("psi", "strict")
    changes = {"pairs": 500, "total_pairs": 5000, "overlap": True, "max_list": 65536}
    assert peer.answer == Policy(suites=("strict",), probes=peer.answer.probes, **changes)
    assert "all 1 of our links" in remarks("pair", abc.card, holder=xyz)


@pytest.mark.parametrize(("links", "pairs"), [(0, 500), (250_499, 500), (950_327, 1900)])
def test_budgets_follow_the_graph_and_pairs_run_out_before_probes(links, pairs):
    answer = preset("standard", links)["answer"]
    assert (answer["pairs"], answer["total_pairs"]) == (pairs, 10 * pairs)
    assert answer["probes"] >= pairs * 2 * STRICT.profile.degree_probes(
        padded_size(answer["max_list"])
    )


def test_the_other_policies(command, remarks, holders):
    abc, xyz = holders
    assert "warning" not in remarks("pair", xyz.card, "--policy", "trusted", holder=abc)
    peer = settings(abc)["xyz"]
    assert peer.ask.suite == "auto" and peer.answer.suites == Policy().suites
    assert peer.answer.trusted and peer.answer.degrees and peer.answer.neighbour_degrees
    assert peer.answer.paths
    assert json.loads(command("check", "--json", holder=abc))["warnings"] == []

    command("pair", xyz.card, "--policy", "wary", "--replace", holder=abc)
    peer, example = settings(abc)["xyz"], load_peer_settings(ROOT / "config/peers")["wary"]
    assert peer.ask.mode == "sealed"
    assert replace(peer.answer, suites=Policy().suites, probes=Policy().probes) == example.answer


@pytest.mark.parametrize("policy", PRESETS)
def test_a_known_peer_keeps_its_policy_unless_told_and_always_its_end(command, holders, policy):
    abc, xyz = holders
    command("pair", xyz.card, "--policy", policy, holder=abc)
    command("pair", xyz.card, "--policy", policy, holder=abc)
    abc.trust(xyz, {"answer": {"pairs": 7, "expires": tomllib.loads("d = 2031-01-02")["d"]}})
    moved = xyz.folder / "moved.card"
    moved.write_text(xyz.card.read_text().replace("127.0.0.1", "127.0.0.2"))
    assert "--replace" in command("pair", moved, holder=abc, status=2)
    assert "--replace" in command("pair", xyz.card, "--policy", policy, holder=abc, status=2)
    command("pair", moved, "--replace", holder=abc)
    assert (settings(abc)["xyz"].address.host, settings(abc)["xyz"].answer.pairs) == (
        "127.0.0.2",
        7,
    )
    command("pair", moved, "--replace", "--policy", "standard", holder=abc)
    answer = settings(abc)["xyz"].answer
    assert (answer.pairs, str(answer.expires)) == (500, "2031-01-02")


def test_a_slip_in_a_name_makes_no_new_peer_in_silence(command, remarks, lab, holders):
    abc, xyz = holders
    twin, other = lab.holder("XYZ"), lab.holder("other")
    command("pair", xyz.card, holder=abc)
    for words in (["pair"], ["pair", "--replace"], ["peer", "add", "--replace"]):
        assert "only in case" in command(*words, twin.card, holder=abc, status=2)
    assert "no peer other" in command("pair", other.card, "--replace", holder=abc, status=2)
    assert list(settings(abc)) == ["xyz"]

    said = remarks("peer", "add", other.card, "--replace", holder=abc)
    assert "warning: there was no peer other" in said and "is safer" in said
    assert "warning: the card's name XYZ" in remarks("peer", "add", twin.card, holder=abc)
    assert set(settings(abc)) == {"xyz", "XYZ", "other"}


def test_nothing_is_written_if_the_graph_cannot_be_read(command, holders):
    abc, xyz = holders
    abc.graph.unlink()
    assert abc.graph.name in command("pair", xyz.card, holder=abc, status=2)
    assert not settings(abc)


def test_a_stored_file_that_pair_wrote_keeps_its_meaning():
    peer = load_peer_settings(ROOT / "tests/stored/pair")["old"]
    budgets = {"pairs": 500, "total_pairs": 5000, "probes": 131_136_000, "max_list": 65536}
    assert (peer.ask.mode, peer.ask.suite) == ("psi", "strict")
    assert peer.answer == Policy(suites=("strict",), overlap=True, **budgets)


def test_writing_a_policy_again_says_what_it_changes(remarks, holders):
    abc, xyz = holders
    remarks("pair", abc.card, holder=xyz)
    xyz.trust(abc, {"answer": {"total_pairs": 7}})
    said = remarks("pair", abc.card, "--replace", "--policy", "standard", holder=xyz)
    assert "has changed:\n  total_pairs from 7 to 5000 (looser)\n" in said

    xyz.trust(abc, {"answer": {"total_pairs": 4000}})
    said = remarks("pair", abc.card, "--replace", "--policy", "wary", holder=xyz)
    for change in (
        'ask.mode from "psi" to "sealed"\n',
        "window from 24 h to 30 days\n",
        "epsilon from none to 0.5\n",
        "total_pairs from 4000 to 20000 (looser)",
        "this loosens pairs, probes and total_pairs;",
    ):
        assert change in said

    said = remarks("pair", abc.card, "--replace", "--policy", "trusted", holder=xyz)
    looser = said.partition("this loosens ")[2].partition(";")[0].replace(" and", ",").split(", ")
    unchanged = {"blind_size", "expires"}
    assert set(looser) == {field.name for field in fields(Policy)} - unchanged - {"suggestions"}


def test_suggest_is_off_until_it_is_named_and_says_what_it_discloses(lab, command, remarks):
    abc, xyz = lab.holder("abc", LARGE), lab.holder("xyz")
    assert not [name for name in PRESETS if "suggest" in preset(name, 1)["answer"]["modes"]]
    flags = "--suggest", "--policy", "wary"
    assert "drop --suggest" in command("pair", xyz.card, *flags, holder=abc, status=2)
    command("pair", xyz.card, holder=abc)
    before = settings(abc)["xyz"]
    assert "add --replace" in command("pair", xyz.card, "--suggest", holder=abc, status=2)
    said = remarks("pair", xyz.card, "--suggest", "--replace", holder=abc)
    for fact in ("up to 10 nodes", "1,024 guesses", "can infer our links", "(looser)"):
        assert fact in said
    answer = replace(before.answer, modes=("psi", "sealed", "suggest"))
    assert settings(abc)["xyz"] == replace(before, answer=answer)
    command("peer", "remove", "xyz", holder=abc)
    command("pair", xyz.card, "--suggest", holder=abc)
    assert settings(abc)["xyz"].answer == answer


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(("options", "modes"), [([], None), (["--blind"], ("blind",))])
def test_ask_only_answers_nothing(lab, command, known, options, modes):
    abc, xyz = lab.holder("abc", database="postgresql://db.example.org/abc"), lab.holder("xyz")
    if known:
        command("pair", xyz.card, holder=abc)
        assert "--replace" in command("pair", xyz.card, "--ask-only", holder=abc, status=2)
    command("pair", xyz.card, "--ask-only", *options, *["--replace"] * known, holder=abc)
    settings = load_peer_settings(abc.folder / "peers")["xyz"]
    assert (settings.answer.modes, settings.ask.modes) == ((), modes)
    assert settings.ask.mode == (modes or ["psi"])[0]
    assert "not allowed with" in command("pair", xyz.card, "--ask-only", "--suggest", status=2)


@pytest.mark.parametrize("options", [[], ["--policy", "trusted"]])
def test_replace_keeps_the_route_our_rules_and_the_files_mode(lab, command, options):
    abc, xyz = lab.holder("abc"), lab.holder("xyz")
    command("pair", xyz.card, "--ask-only", "--blind", holder=abc)
    proxy = "socks5://me:secret@proxy.example:1080"
    command("peer", "set", "xyz", f"proxy={proxy}", "dial=true", "ask.pairs_per_user=9", holder=abc)
    xyz.configure({"advertise": "moved.example:7450"})
    command("cert", "card", holder=xyz)
    command("pair", xyz.card, "--replace", *options, holder=abc)
    settings = load_peer_settings(abc.folder / "peers")["xyz"]
    assert (settings.address, settings.proxy, settings.dial) == ("moved.example:7450", proxy, True)
    ask = settings.ask
    assert (ask.mode, ask.modes, ask.pairs_per_user) == ("blind", ("blind",), 9)
    assert settings.answer.trusted == bool(options)
    assert (abc.folder / "peers/xyz.toml").stat().st_mode & 0o777 == 0o640
    command("peer", "set", "xyz", "ask.modes=sealed", holder=abc)
    assert "ask.modes" in command("pair", xyz.card, "--replace", "--blind", holder=abc, status=2)
