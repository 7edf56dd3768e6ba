import json
import sys

import networkx as nx
import pytest

from pplpd.cli.main import main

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


def test_the_table_holds_the_figures_of_the_json(run):
    gain = json.loads(run("--json").out)["scores"]["jaccard"]
    figures = [gain[side][key] for key in ("auc", "precision_at_k") for side in ("alone", "joint")]
    out, err = run()
    rows = [line.split() for line in out.splitlines()]
    assert ["jaccard", *(f"{figure:.3f}" for figure in figures)] in rows
    weighted = json.loads(run("--json").out)["scores"]["adamic_adar"]
    sides = [weighted[side] for side in ("alone", "joint", "exact")]
    assert ["adamic_adar", *(f"{side[key]:.3f}" for key in sides[0] for side in sides)] in rows
    assert "39 of 39, hidden 10% at a time; the partner has 39 directly" in out
    assert "warning" not in err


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
