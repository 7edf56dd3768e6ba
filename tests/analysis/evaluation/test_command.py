import json
import random
import sys

import networkx as nx
import pytest

from pplpd.cli.main import main
from tests.helpers.support import write_links

KARATE = nx.karate_club_graph().edges


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ours.csv").write_text("".join(f"{x},{y}\n" for x, y in list(KARATE)[::2]))
    (tmp_path / "theirs.csv").write_text("".join(f"{x},{y}\n" for x, y in KARATE))


@pytest.fixture
def run(capsys):
    def run(*options, first="ours.csv", second="theirs.csv", status=0):
        assert main(["evaluate", first, second, "--k", "10", *options]) == status
        return capsys.readouterr()

    return run


def test_the_tables_hold_the_figures_of_the_json(run):
    report, out = json.loads(run("--json").out), run().out
    rows = [line.split() for line in out.splitlines()]
    for name in ("jaccard", "adamic_adar"):
        gain, cells = report["scores"][name], [name]
        for key in ("auc", "precision_at_k"):
            joint, alone = (round(side[key], 3) for side in (gain["joint"], report["best_alone"]))
            cells += [f"{joint:.3f}", f"{joint - alone:+.3f}"]
            cells += [f"{gain['exact'][key]:.3f}"] if gain["exact"] else []
        assert cells in rows
    assert (
        f"best alone: AUC {report['best_alone']['auc']:.3f} by {report['alone_by']['auc']}," in out
    )
    assert "39 of 39, hidden 10% at a time; the partner has 39 directly" in out
    curve = report["curves"]["random"]
    assert ["alone,", "by", curve["alone_by"], "0", f"{curve['alone']:.3f}"] in rows
    suggested = [str(curve["nodes"] + 1), f"{curve['suggestions']['precision']:.3f}"]
    assert ["suggestions,", "row", "of", "10", *suggested] in rows
    assert report["node_kind"] is report["candidate_kind"] is None


@pytest.mark.parametrize(("buyer", "item"), [("user:", "item:"), ("buyer:", "item:")])
def test_a_shop_is_measured_by_its_buyers_and_against_popularity(run, tmp_path, buyer, item):
    chooser, sales = random.Random(1), [1 / rank**1.3 for rank in range(1, 41)]
    shop = [(x, y) for x in range(80) for y in chooser.choices(range(40), sales, k=4)]
    write_links(tmp_path / "ours.csv", shop)
    options = "--prefixes", f"{buyer},{item}", "--second", f"prefixes={buyer},{buyer}"
    options += "--hold-out", "0.5", "--top", "2"
    report, (out, err) = json.loads(run(*options, "--json").out), run(*options)

    assert report["own_scores"]["common_neighbours"]["auc"] == 0.5
    alone = report["best_alone"]["auc"]
    assert alone == report["own_scores"]["popularity"]["auc"] > 0.75
    assert f"by the joint count, against {alone:.3f} by popularity alone" in err
    assert (report["node_kind"], report["candidate_kind"]) == (buyer, item)
    curve = report["curves"]["random"]
    assert (curve["alone_by"], curve["suggestions"]) == ("popularity", None)
    assert 40 < curve["nodes"] <= 80
    assert f'measure "{buyer}" nodes, with "{item}" candidates' in out
    assert f'{curve["nodes"]} random "{buyer}" nodes' in out
    assert "cannot serve candidates of another kind" in out


def test_a_warning_says_when_a_partner_is_worse_than_none(run, tmp_path):
    """Our links lie within ten groups. One partner knows the groups, and a small one mixes them."""
    groups = nx.caveman_graph(10, 8)
    write_links(tmp_path / "ours.csv", random.Random(1).sample(list(groups.edges), 140))
    small = [(f"{hub}{x}", y) for x in range(0, 40, 2) for hub in "abc" for y in (x, x + 40)]
    write_links(tmp_path / "small.csv", small)
    write_links(tmp_path / "good.csv", groups)
    options = "--hold-out", "0.3", "--top", "3"
    warnings = run(*options, second="small.csv").err.splitlines()
    assert warnings[0].startswith("warning: the AUC is worse than with no partner: ")
    [table] = (line for line in warnings if "random nodes, precision is worse" in line)
    assert all(way in table for way in ("by counts", "with counts only", "by suggestions"))
    assert "warning" not in run(*options, second="good.csv").err


def test_the_seed_decides_the_sample(run):
    assert run("--seed", "1").out == run("--seed", "1").out != run("--seed", "2").out


def test_k_is_cut_to_the_links_held_out(run):
    out, err = run("--k", "500")
    assert "P@39" in out
    assert "k is cut to 39" in err


def test_each_file_takes_options_of_its_own(run, tmp_path):
    rows = "".join(f"9,{x:03},{y:03}\n" for x, y in KARATE)
    (tmp_path / "log.csv").write_text(f"cell,a,b\n{rows}")
    options = ["--ids", "integer", "--columns", "1,2", "--second", "columns=a,b"]
    assert run(*options, second="log.csv").out == run().out


def test_files_that_share_no_ids_draw_a_warning(run):
    assert "warning: the second file has 0 of" in run("--second", "prefixes=a:,b:").err


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--hold-out 1", "a share from"),
        ("--hold-out nan", "a share from"),
        ("--hold-out most", "a share from"),
        ("--skip-direct", "fewer than 20 links or non-links are left"),
        ("--k 0", "a whole number"),
        ("--plot gain.txt", "ends in one of"),
        ("--plot missing/gain.png", "no folder missing"),
        ("--first colour=red", "--first: colour=red is not a reading option"),
        ("--second columns=1", "--second: argument --columns: give two"),
        ("--first ids=integer", "the same id scheme"),
    ],
)
def test_wrong_usage_is_explained(run, options, complaint):
    out, err = run(*options.split(), status=2)
    assert not out
    assert complaint in err


def test_the_plot_takes_any_file_name_as_plain_text(run, tmp_path):
    (tmp_path / "ours.csv").rename("$x^$.csv")
    run("--plot", "gain.png", first="$x^$.csv")
    assert (tmp_path / "gain.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_without_the_extra_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pplpd[plot]" in run("--plot", "gain.png", status=2).err
