"""Ordinary files that invite a wrong guess: each is read exactly, or its doubt is told."""

import hashlib
import io
import json
import random
import re
from base64 import b64encode

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from tests.readers.exports import WORDS, lines, parquet, zipped

GRAPH = nx.relabel_nodes(nx.gnm_random_graph(30, 70, seed=2), lambda node: node + 1)
# In no order, and in either direction.
LINKS = random.Random(0).sample([(u, v) if (u + v) % 3 else (v, u) for u, v in GRAPH.edges], 70)
NAMES = [(f"p{u}", f"p{v}") for u, v in LINKS]
LONG = [(1500000000000000000 + 977 * u, 1500000000000000000 + 977 * v) for u, v in LINKS]
TREE = [(node, node // 2) for node in range(2, 40)]


def table(header, row, links):
    """`{kind}` and `{place}` are attributes with a few values, and `{year}` one of numbers."""
    cells = (
        {"i": i, "n": i + 1, "kind": "abc"[i % 3] * 3, "place": "yz"[i % 2] * 3, "year": 90 + i % 9}
        for i in range(len(links))
    )
    rows = (row.format(*ends, **more) + "\n" for ends, more in zip(links, cells, strict=True))
    return header + "".join(rows)


@pytest.mark.parametrize(
    ("header", "row", "links"),
    [
        ("id,friend_id,context\n", "{},{},{kind}", LINKS),
        ("id,friend_id,context\n", "{},{},{kind}", sorted(LINKS)),
        ("ID,knows,channel,client\n", "{},{},{kind},{place}", NAMES),
        ("strength,id,contact_id\n", "{year},{},{}", LINKS),
        ("id,parent_id,category\n", "{},{},{kind}", TREE),
        ("id,name,manager_id\n", "{0},p{0},{1}", TREE),
        ("id,user_id,friend_id\n", "{n},{},{}", LINKS),
        ("id,user_id,friend_id\n", "{n},{},{}", sorted(LINKS)),
        ("id,user_id,product\n", "{n},{},{}", [(u, f"p{v}") for u, v in LINKS]),
        ("from,to,lang,client\n", "{},{},{kind},{place}", LONG),
        ("from,to,lang,client\n", "{},{},{kind},{place}", [sorted(ends) for ends in LONG]),
        ("giver,taker,lang,device,weight\n", "{},{},{kind},{place},1", LONG),
        ("from,to,mentor,pupil\n", "17000000{year},18000000{year},{},{}", NAMES),
        ("source,target,sent,received\n", "{},{},{n},{i}", NAMES),
        ("src,dst,src_town,dst_town\n", "{0},{1},p{0},p{1}", LINKS),
        ("id,member,club\n", "{n},{},{}", [(u, "abc"[v % 3] * 3) for u, v in LINKS]),
        ("id,referred_by,plan\n", "{},{},{kind}", NAMES),
        ("start,end,kind,app\n", "{},{},{kind},{place}", [sorted(ends) for ends in LONG]),
        ("from,to,project_id,message_id\n", "{},{},{year},{n}", NAMES),
        ("caller,callee,caller_cell,callee_cell\n", "{},{},{kind},{place}", LINKS),
        ("```csv\nsource,target\n", "{},{}", NAMES),
        ("", "{} {}", list(nx.path_graph(20).edges)),
        ("", "{},{}", list(nx.karate_club_graph().edges)),
    ],
    ids=lambda value: value.strip() if isinstance(value, str) else "",
)
def test_values_count_as_well_as_names(load, header, row, links):
    loaded = load(table(header, row, links) + "```\n" * header.startswith("`"))
    assert loaded.equals(nx.Graph(links)) and not loaded.report.warnings


@pytest.mark.parametrize(
    ("header", "row", "links", "options"),
    [
        ("user_id,peer_id,source,target\n", "{},{},{kind},{place}", LINKS, {"columns": (1, 2)}),
        ("from,to,person,colleague\n", "19{year},20{year},{},{}", NAMES, {"columns": (3, 4)}),
        ("buyer,seller,from,to\n", "{},{},{kind},{kind}", LINKS, {"columns": (1, 2)}),
        ("30 70\n", "{} {} {year}", LINKS, {"title": 1}),
        ("id,boss,age\n", "{},{},{year}", TREE, {"columns": (1, 2)}),
        ("", "{n},{},{}", [(n, n * 7 % 20 + 21) for n in range(30, 0, -1)], {"columns": (2, 3)}),
        ("", "{},{}", [("admin", "root"), *LINKS], {"header": False}),
        ("", "{},{}", [("head", "tail"), ("tail", "body"), ("body", "head")], {"header": False}),
        ("0,1\n", "{},{}", LINKS, {"header": True}),
        ("0,1,2\n", "{},{},0.5", NAMES, {"header": True}),
        ("u,v\n", "{},{}", NAMES, {"header": True}),
        ("30 70\n", "{} {}", LINKS, {"header": True}),
        ("% sizes\n30 30 70\n", "{} {} 1", LINKS, {"header": True}),
        ("", "{} {} {year}", [(n, "abc"[n % 3] * 3) for n in range(80, 99)], {"columns": (1, 2)}),
        ("", "{},{},1", [*WORDS, ("Total", "eve")], {"footer": 0}),
    ],
    ids=lambda value: value.strip() if isinstance(value, str) else "",
)
def test_a_doubt_names_the_option_that_settles_it(load, header, row, links, options):
    text, (option,) = table(header, row, links), options
    assert any(re.search(rf"`{option}\b", warning) for warning in load(text).report.warnings)
    settled = load(text, **options)
    assert settled.equals(nx.Graph(links))
    assert not any("`" in warning for warning in settled.report.warnings)


def test_a_header_in_doubt_may_be_ids_and_so_is_not_repeated(load):
    assert "root" not in json.dumps(
        load(lines("{},{}", [("eve", "root"), *LINKS])).report.summary()
    )


@pytest.mark.parametrize("links", [LINKS, NAMES, LINKS * 30], ids=["numbers", "words", "long"])
@pytest.mark.parametrize("label", ["Count Basie", "All Saints", "TIME", "Total Recall", "Page"])
def test_a_last_row_that_fits_is_a_link(load, small_blocks, label, links):
    links = [*links, (label, 1917)]
    assert load("src,dst\n" + lines("{},{}", links)).equals(nx.Graph(links))


@pytest.mark.parametrize("links", [LINKS, LINKS * 30], ids=["short", "long"])
@pytest.mark.parametrize(
    "last",
    [
        "Total,{sum}",
        "Rows:,{count}",
        "Record count,{count:08}",
        'Total,"{count:,}"',
        "Sum,",
        "({count} rows)",
        "Printed on,2024-01-31",
        "\nThe end",
    ],
)
def test_a_last_row_that_is_proved_or_does_not_fit_is_a_footer(load, small_blocks, last, links):
    last = last.format(sum=sum(v for _, v in links), count=len(links))
    loaded = load(f"src,dst\n{lines('{},{}', links)}{last}\n")
    assert loaded.equals(nx.Graph(links)) and loaded.report.options["footer"] == 1


@pytest.mark.parametrize("spell", ["{}", "p{}", "p{}@example.org", "+4520{:06}", "Ann {}"])
def test_a_file_that_was_cut_in_its_last_line_is_refused(refusal, spell):
    text = "src,dst\n" + lines(f"{spell},{spell}", [*LINKS, (9876, 5)])
    start = text.rindex("\n", 0, -1)
    for end in range(start + 3, text.rindex(",") + 2):
        assert "line 72" in refusal(text[:end])


@pytest.mark.parametrize("title", ["Calls", "Calls;May", "Calls\nin May"])
def test_a_short_table_is_no_footer_of_its_title(load, title):
    links = [("Eve Lee", "Fay Li"), ("Gus Wu", "Hal Ng"), ("Ida Oh", "Jo Yu")]
    text = f"{title}\n\nsource;target;n\n" + lines("{};{};1", links)
    assert load(text).equals(nx.Graph(links))


def test_a_total_in_any_language_is_known_by_its_sum(load):
    text = "src,dst,n\n" + lines("{},{},2", NAMES) + "Jumlah,,140\n"
    assert load(text).equals(nx.Graph(NAMES))


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_nodes_among_the_links(load, small_blocks, seed):
    rows = [f'"{n}","p{n}",,' for n in GRAPH] + [f',,"{u}","{v}"' for u, v in LINKS]
    rows = random.Random(seed).sample(rows, len(rows)) if seed else rows
    text = "\n".join(['"_id","name","_start","_end"', *rows])
    loaded = load(text)
    assert loaded.equals(nx.Graph(LINKS)) and loaded.report.skipped_rows == len(GRAPH)
    assert "`skip_bad_rows`" in loaded.report.warnings[0]
    assert not load(text, skip_bad_rows=True).report.warnings


@pytest.mark.parametrize("title", ["1,2,3", "10, 9, 8", "R2;D2"])
def test_one_title_among_titles_is_no_list(load, title):
    links = [*enumerate(["Heat", "Up", "Alien", "Big", title], 11)]
    loaded = load("user\tmovie\n" + lines("{}\t{}", links))
    assert loaded.equals(nx.Graph(links)) and not loaded.report.warnings


def test_a_rare_list_is_a_doubt(load):
    text = "user\titem\n" + lines("u{}\ti{}", LINKS) + "u1\ti7;i8;i9\n"
    assert "`lists`" in load(text).report.warnings[0]
    assert ("i8", "u1") in load(text, lists="semicolon").links
    assert ("i7;i8;i9", "u1") in load(text, lists="none").links


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("weight", [{}, {"weight": 2, "kind": "work"}])
def test_networkxs_multiline_adjacency_list(load, refusal, delimiter, weight):
    space = " " * (delimiter != " ")
    graph = nx.Graph((f"{u}{space}x", f"{v}{space}x", weight) for u, v in LINKS)
    rows = list(nx.generate_multiline_adjlist(graph, delimiter))
    assert load("\n".join(rows)).equals(graph)
    assert "the file ends before" in refusal("\n".join(rows[:2]), format="multiline-adjlist")


def test_links_by_position_among_nodes_with_ids(load, refusal):
    links = [{"source": 0, "target": 1}, {"source": 2, "target": 1}]
    text = json.dumps({"nodes": [{"id": name} for name in ("eve", "fay", "gus")], "links": links})
    assert load(text).equals(nx.path_graph(["eve", "fay", "gus"]))
    assert "not among the file's nodes" in refusal(text.replace("2", "3"))
    text = json.dumps({"nodes": [{"id": number} for number in (1, 2, 3)], "links": links})
    assert "`positions`" in load(text).report.warnings[0]
    assert load(text, positions=True).links == {("1", "2"), ("2", "3")}
    assert load(text, positions=False).links == {("0", "1"), ("1", "2")}


def test_a_tools_own_numbers_beside_names(load):
    graph = nx.Graph([(5072, 5074), (5074, 5079)])
    nx.set_node_attributes(graph, dict(zip(graph, ["eve", "fay", "gus"], strict=True)), "name")
    text = "\n".join(nx.generate_graphml(graph))
    assert "set `node_names` to name" in load(text).report.warnings[0]


@pytest.mark.parametrize("above", ['*Description "a club"\n', "*Network c\n*Description\nA club\n"])
def test_pajeks_description(load, above):
    assert load(f"{above}*Vertices 2\n1 eve\n2 fay\n*Edges\n1 2\n").links == {("eve", "fay")}


def test_a_fence_round_json(load):
    assert load('```json\n[{"src": 1, "dst": 2}]\n```\n').links == {("1", "2")}


@pytest.mark.parametrize("pack", [dict, zipped])
def test_a_folder_that_is_named_for_an_id_is_never_passed_over(load, pack):
    ends = ["eve@example.md", "a.crc", "manifest"]
    parts = {f"src={end}/0.parquet": parquet({"dst": ["fay"]}) for end in ends}
    assert load(pack(parts)).equals(nx.star_graph(["fay", *ends]))


def test_parquet_lists_in_several_row_groups(load):
    graph = nx.Graph(NAMES)
    columns = {"node": list(graph), "neighbours": [list(graph[node]) for node in graph]}
    assert load(parquet(columns, row_group_size=4)).equals(graph)


def digest(text):
    return hashlib.sha256(text.encode())


@pytest.mark.parametrize(
    ("spell", "placeholder", "ids"),
    [
        (lambda n: digest(str(n)).hexdigest(), digest("").hexdigest(), "exact"),
        (lambda n: digest(str(n)).hexdigest(), "0x" + digest("nan").hexdigest().upper(), "hex"),
        (lambda n: digest(str(n)).hexdigest()[:32], hashlib.md5(b"NULL").hexdigest(), "exact"),
        (
            lambda n: b64encode(digest(str(n)).digest()).decode(),
            b64encode(digest("").digest()).decode(),
            "exact",
        ),
        (lambda n: digest(str(n)).hexdigest()[:32], "00000000-0000-0000-0000-000000000000", "hex"),
        ("p{}".format, "\\\\N", "exact"),
        ("p{}".format, "unknown", "exact"),
        (str, "-1", "integer"),
    ],
    ids=range(8),
)
def test_a_placeholder_that_has_become_a_hub(load, spell, placeholder, ids):
    links = [(spell(u), spell(v)) for u, v in LINKS] + [(spell(n), placeholder) for n in (1, 2, 3)]
    (warning,) = load(lines("{},{}", links), ids=ids).report.warnings
    assert warning.startswith("1 id(s) stand for no value") and "line 71" in warning


def test_an_id_that_needs_a_second_column(load):
    text = table("from_bank,from_account,to_bank,to_account\n", "{kind},{},{place},{}", LINKS)
    assert "from_bank and to_bank" in load(text).report.warnings[0]


@pytest.mark.parametrize(
    ("old", "new"),
    [("+52 1 55 5550 0100", "+52 55 5550 0100"), ("+5491155550100", "+541155550100")],
)
def test_a_mobile_number_in_two_forms(load, old, new):
    text = f"caller,callee\n{new},+4520123456\n{old},+4520123456\n"
    (warning,) = load(text, ids="phone").report.warnings
    assert "extra digit" in warning and "line 3" in warning


def metis(graph, weighted=False):
    rows = (" ".join(f"{other}" + " 7" * weighted for other in graph[n]) for n in sorted(graph))
    return "\n".join([f"{len(graph)} {len(graph.edges)}" + " 1" * weighted, *rows, ""])


def saved(save, *arguments):
    save(file := io.BytesIO(), *arguments)
    return file.getvalue()


EDGE_INDEX = np.array(LINKS).T
UNREAD = {
    "METIS": [metis(GRAPH), "% c\n" + metis(GRAPH, True), metis(nx.cycle_graph(range(1, 3000)))],
    "transpose": [
        saved(np.savetxt, EDGE_INDEX, "%d"),
        saved(np.savetxt, np.tile(EDGE_INDEX, 100), "%d"),
        pd.DataFrame(EDGE_INDEX).to_csv(),
        pd.DataFrame(EDGE_INDEX, ["source", "target"]).to_csv(),
        json.dumps(EDGE_INDEX.tolist()),
        "0 1 2 3\n1 2 3 0\n",
    ],
    "LGL": ["# eve\nfay 1\ngus 2\n# fay\ngus 4\n", "# 0\n1\n2\n# 1\n2\n"],
    "DIMACS": ["c a graph\np edge 3 2\ne 1 2\ne 2 3\n", "p sp 2 1\na 1 2 9\n"],
    "NumPy": [saved(np.save, EDGE_INDEX), saved(np.savez, EDGE_INDEX)],
    "not text": [b"\x01\xfe\xff" * 99 + b"\0"],
}


@pytest.mark.parametrize("cause", UNREAD)
def test_a_format_that_is_not_read_is_named(refusal, cause):
    for content in UNREAD[cause]:
        message = refusal(content)
        assert cause in message and "adjlist" not in message and "skip_bad_rows" not in message


def test_a_row_key_with_gaps_is_doubted(load):
    rows = [(3 * n, 100 + 7 * n % 30, 500 + n % 8) for n in range(40)]
    assert "2 and 3 look more like ids" in load(lines("{},{},{}", rows)).report.warnings[0]
    assert not load(lines("{1},{2},4", rows) + "100,501,5\n").report.warnings


@pytest.mark.parametrize(
    "text",
    [
        "user_id,item_id\n1,2\n2,3\n",
        "userId,movieId,rating\n1,2,4.5\n2,3,3.0\n",
        'user,items\n1,"2,3"\n2,"3,4"\n',
        "0 0 5 6\n1 2 7\n2 5\n",
    ],
)
def test_users_and_items_that_share_ids_are_a_warning(load, text):
    assert "set `prefixes`" in load(text).report.warnings[0]
    assert not load(text, prefixes=("user:", "item:")).report.warnings


@pytest.mark.parametrize(
    "text",
    ["user,friend\n1,2\n2,3\n", "item,related\n1,2\n2,3\n", "0 1 2 3\n1 2 3\n2 3\n"],
)
def test_nodes_of_one_kind_may_stand_at_both_ends(load, text):
    assert not load(text).report.warnings


@pytest.mark.parametrize(
    "text",
    [
        "user_id:token\trating:float\titem_id:token\n7\t5\t8\n",
        "head_id:token\trelation_id:token\ttail_id:token\n7\t5\t8\n",
    ],
)
def test_a_name_may_have_a_type(load, text):
    assert load(text).links == {("7", "8")}


def test_any_other_section_of_pajek_is_a_description_unless_it_holds_numbers(load, refusal):
    text = '*Date "2 May"\n*Author\nEve\n*Vertices 3\n*Edges\n1 2\n*Note made up\n'
    assert load(text).links == {("1", "2")}
    assert "line 9: this line is in no known section" in refusal(text + "*Edgs\n2 3\n")
