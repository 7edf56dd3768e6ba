"""Every guess has an option, and the advice to set one leads to the right graph."""

import re
import tomllib

import networkx as nx
import pytest

from pplpd.cli.main import main
from pplpd.model.errors import InputError
from pplpd.model.graph_settings import GraphSettings, ReadingOptions
from pplpd.model.toml_files import validate
from pplpd.readers.graphs import read_graph
from tests.readers import awkward
from tests.readers.conftest import Loaded
from tests.readers.exports import NUMBERS, WORDS, lines, parquet, workbook

ROWS = lines("{},{}", WORDS)

# A file, an option that overrules what is detected, and a link that only this option gives.
OVERRULED = {
    "quote": ("'eve','fay'\n", "double", ("'eve'", "'fay'")),
    "backslashes": ('"e\\\\ve",fay\n', True, ("e\\ve", "fay")),
    "apostrophes": ("'90,eve\n", False, ("'90", "eve")),
    "title": ("a,b\nc,d\n" + ROWS, 2, None),
    "row_names": ("src,dst\n7,eve,gus\n", True, ("eve", "gus")),
    "width": (ROWS + "eve,ida,3\n", 3, ("eve", "ida")),
    "lists": ("eve,fay gus\n", "space", ("eve", "gus")),
    "footer": (ROWS + 'a,b\n\n# c\n"d\ne",f\n' + ",\n" * 700, 2, None),
}


@pytest.mark.parametrize("option", OVERRULED)
def test_an_option_is_never_overruled(load, option):
    text, value, link = OVERRULED[option]
    loaded = load(text, **{option: value})
    assert link in loaded.links if link else loaded.equals(nx.Graph(WORDS))
    assert loaded.report.options[option] == value


def test_a_footer_is_cut_from_a_long_file_and_from_each_part(load, small_blocks):
    assert load(ROWS * 99 + "a,b\n" * 25, footer=25).equals(nx.Graph(WORDS))
    assert load({"0": ROWS + "a,b\n", "1": ROWS + "c,d\n"}, "f", footer=1).equals(nx.Graph(WORDS))


def test_an_option_out_of_range_or_without_effect_is_refused(refusal):
    assert "`footer` has no meaning" in refusal(parquet({"src": [1], "dst": [2]}), footer=1)
    assert "`positions` has no meaning" in refusal(ROWS, positions=True)
    assert "has 3 columns, but `width` is 2" in refusal("n,src,dst\n1,2,3\n", width=2)
    for options in ({"footer": -1}, {"title": 501}, {"width": 0}):
        with pytest.raises(ValueError, match="is a number of"):
            ReadingOptions(**options)


# The seeds of the tables that cannot be read by guessing, each with the advice that it gets.
REFUSED = {
    **dict.fromkeys([7, 11, 30, 37, 43, 56, 63, 72, 83, 109], "choose two with `columns`"),
    **dict.fromkeys([39, 51], "if it is a title, set `title` to 1"),
    33: "set `skip_bad_rows` to leave out 2 of its 7 rows",
    116: "12 of its 40 rows are bad, too many to leave out",
}


@pytest.mark.parametrize("seed", REFUSED)
def test_a_table_that_is_too_awkward_is_refused_with_advice(refusal, seed):
    assert REFUSED[seed] in refusal(awkward.table(seed).content)


@pytest.mark.parametrize("seed", [seed for seed in range(120) if seed not in REFUSED])
def test_an_awkward_table_reads_the_same_with_nothing_guessed(load, seed):
    table = awkward.table(seed)
    guessed = load(table.content)
    wanted = {tuple(sorted(ends)) for ends in table.links}
    assert guessed.links >= wanted, "a link is lost"
    assert len(guessed.links - wanted) <= 1 or guessed.report.warnings
    settled = load(table.content, **guessed.report.settled_options())
    assert settled.links == guessed.links
    assert not [note for note in settled.report.warnings if "id(s)" not in note]


@pytest.fixture
def pasted(write, capsys, tmp_path):
    """The settings that `graph --toml` prints, as the configuration takes them."""

    def pasted(content, *flags):
        assert main(["graph", str(write(content)), "--toml", *flags]) == 0
        printed = capsys.readouterr().out
        assert printed.replace("\n", "").isprintable()
        return validate(tomllib.loads(printed)["graph"], GraphSettings, tmp_path / "pplpd.toml")

    return pasted


@pytest.mark.parametrize(
    "content",
    [
        "Calls\n\nfrom;to\u202e;n\n" + lines("{};{};1", WORDS) + "Total;;5\n",
        "# src dst\n" + lines("{} {}", WORDS),
        nx.to_pandas_adjacency(nx.Graph(WORDS)).to_csv(),
        "\n".join(nx.generate_gml(nx.Graph(WORDS))),
        lines('{{"from": "{}", "to": "{}"}}', WORDS),
        parquet({"src": [u for u, _ in WORDS], "dst": [v for _, v in WORDS]}),
        workbook(notes=[["none"]], links=WORDS),
        {"0.csv": "src,dst\n" + ROWS + "(5 rows)\n", "1.csv": "dst,src\n" + ROWS},
    ],
    ids=["report", "comment", "matrix", "gml", "json", "parquet", "workbook", "folder"],
)
def test_the_printed_table_reads_the_file(pasted, content):
    loaded = Loaded(*read_graph(pasted(content)))
    assert loaded.equals(nx.Graph(WORDS)) and not loaded.report.warnings


def test_the_printed_table_reads_tomorrows_export_the_same_way(pasted, write):
    settings = pasted(lines("{},{}", NUMBERS), "--ids", "exact", "--prefixes", "a:,a:")
    tomorrow = [("user", "product"), ("#7", 8), *NUMBERS, ("Total", 7)]
    write(lines("{},{}", tomorrow))
    links = [(f"a:{u}", f"a:{v}") for u, v in tomorrow]
    assert Loaded(*read_graph(settings)).equals(nx.Graph(links))
    write(lines("{},{}", NUMBERS) + "Lee, Eve,7\n")
    with pytest.raises(InputError, match="3 fields"):
        read_graph(settings)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("src,dst\neve,fay\n,gus\n,hal\nfay,gus\ngus,hal\nhal,ida\n", {}),
        ("src,dst\n1,2\n" + ROWS, {"ids": "integer"}),
        ("src,dst\n" + ROWS * 2 + "eve,a,b,c,d,e,f,g,h,i,j,k,l\n", {}),
        ("src,dst\neve,fay\n" + "eve,\n" * 20_000, {}),
    ],
    ids=["blank repeats", "another scheme", "a hub's row", "no end of them"],
)
def test_skipping_is_not_advised_where_it_loses_many_links(load, refusal, text, options):
    message = refusal(text, **options)
    assert "too many to leave out" in message and "skip_bad_rows" not in message
    assert "over a tenth" in load(text, skip_bad_rows=True, **options).report.warnings[0]


@pytest.mark.parametrize(
    ("text", "advised"),
    [
        ("Calls\nin May\n" + ROWS * 3, "title"),
        (ROWS + "fin\n", "footer"),
        (ROWS + "fin\n(6 rows)\n", "footer"),
    ],
)
def test_advice_leads_to_the_right_graph(load, refusal, text, advised):
    message = refusal(text)
    count = int(re.search(rf"set `{advised}` to (\d+)", message)[1])
    assert "`skip_bad_rows` to leave out" in message
    for options in ({advised: count}, {"skip_bad_rows": True}):
        assert load(text, **options).equals(nx.Graph(WORDS))
