"""Reading the links from PostgreSQL, and from standard input."""

import json
import tomllib

import networkx as nx
import pytest

from pplpd.model.errors import StorageError
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.values import DatabaseUrl
from pplpd.readers import warehouse
from pplpd.readers.graphs import read_graph
from tests.helpers.postgres import sql
from tests.helpers.support import joint_count, pplpd, start, write_links

AWKWARD = ["a,b", 'say "hi"', "line\nbreak", "back\\slash", "\\.", "é", "NULL", "#1", "=1", "007"]
LINKS = [(a, b) for a in AWKWARD for b in AWKWARD[:4] if a != b]
CUT = "SELECT n, CASE WHEN n = 9000 THEN pg_terminate_backend(pg_backend_pid())::int ELSE 0 END"


@pytest.fixture(scope="module")
def url(postgres):
    url = postgres.new_database()
    table = "CREATE TABLE links AS SELECT * FROM unnest(%s::text[], %s::text[]) AS t (a, b)"
    sql(url, table, *map(list, zip(*LINKS, strict=True)))
    return url


def links_of(url, query, **options):
    graph, _ = read_graph(GraphSettings(url=DatabaseUrl(url), query=query, **options))
    ends = ((node, other) for node in range(graph.nodes) for other in graph.neighbours(node))
    return {(graph.name(x), graph.name(y)) for x, y in ends if x < y}


@pytest.mark.parametrize("ending", ["", ";\n", " -- all of them"])
def test_every_id_arrives_exactly_whatever_the_batches(url, monkeypatch, ending):
    monkeypatch.setattr(warehouse, "_BATCH_BYTES", 30)
    wanted = {tuple(sorted(link)) for link in nx.Graph(LINKS).edges}
    assert links_of(url, f"SELECT * FROM links WHERE a NOT LIKE '%?%'{ending}") == wanted


def test_integers_and_uuids_are_spelt_as_in_a_file_and_take_the_options(url):
    uuid = "6ba7b810-9dad-11d1-80b4-00c04fd430c8"
    assert links_of(url, f"VALUES (7::numeric(9), '{uuid.upper()}'::uuid)") == {(uuid, "7")}
    query, options = "VALUES (1, 1), (2, NULL)", {"prefixes": ("a:", "b:"), "skip_bad_rows": True}
    assert links_of(url, query, **options) == {("a:1", "b:1")}
    said = pplpd("graph", url, "--query", "SELECT 1 AS user_id, 1 AS item_id").stderr
    assert "warning: 1 id(s) stand in both columns" in said


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELECT a FROM links", "gives 1 column;"),
        ("SELECT a, b, 1 FROM links", "gives 3 columns;"),
        (
            "SELECT a, 1.5::float8 AS weight FROM links",
            "column weight of `graph.query` has the type float8",
        ),
        ("SELECT a, 1::numeric(3, 1) FROM links", "numeric(3,1)"),
        ("SELECT a, ARRAY[b] FROM links", "text[]"),
        ("SELECT a, b FROM lynx", 'relation "lynx" does not exist'),
        ("SELECT a, b FROM links WHERE FALSE", "holds no links"),
        ("SELECT a, nullif(b, 'a,b') AS b FROM links", "row 4, column b: the id is missing"),
        ("SELECT a::int, b FROM links", "InvalidTextRepresentation"),
        ("DELETE FROM links RETURNING a, b", "read-only transaction"),
        ("SELECT 1, 2; COMMIT; DELETE FROM links", "multiple commands"),
        ("SELECT 1, 2) TO STDOUT; COMMIT; DELETE FROM links; COPY (SELECT 1, 2", "syntax error"),
        (" ", "go together"),
    ],
)
def test_a_bad_query_gets_its_cause_shows_no_id_and_changes_nothing(url, query, cause):
    said = pplpd("graph", url, "--query", query, status=2).stderr
    assert cause in said and "a,b" not in said
    assert sql(url, "SELECT count(*) FROM links") == [(len(LINKS),)]


def test_a_bad_url_gets_its_cause_without_its_password(url, tmp_path):
    def fails(source, *options, status=2):
        said = pplpd("graph", source, "--query", "SELECT 1, 2", *options, status=status).stderr
        assert "hunter2" not in said
        return said

    assert "password authentication failed" in fails(url.replace("@", ":hunter2@"), status=1)
    assert "the scheme postgresql" in fails("mysql://me:hunter2@db.example.org/links")
    assert "%40" in fails("postgresql://me:hunter2@x@db.example.org/links")
    assert "`where` is for a file" in fails(url, "--where", "a=1")
    assert "go together" in fails(write_links(tmp_path / "links.csv", LINKS))


def test_a_query_that_never_ends_is_given_up(url, monkeypatch):
    monkeypatch.setattr(warehouse, "LONGEST_READ", 0.1)
    with pytest.raises(StorageError, match="the query took over"):
        links_of(url, "SELECT 1, 2 FROM pg_sleep(60)")


def test_each_reload_reads_the_database_and_a_cut_read_keeps_the_old_graph(lab, url):
    theirs = nx.Graph([("y", "a"), ("y", "b"), ("y", "c")])
    abc, xyz = lab.pair([("p", "q")], theirs, run=False)
    sql(url, "CREATE TABLE calls AS VALUES ('x', 'a')")
    printed = pplpd("graph", url, "--query", "TABLE calls", "--toml").stdout
    text = abc.config.read_text().replace(f'path = "{abc.graph}"', "")
    abc.config.write_text(text)
    abc.configure(tomllib.loads(printed))
    start(abc, xyz)

    def count():
        return abc.client.query("xyz", "x", "y").common_neighbours

    assert count() == 1 and not abc.client.call("reload")["graph_changed"]
    sql(url, "INSERT INTO calls VALUES ('x', 'b')")
    assert abc.client.call("reload")["graph_changed"]
    assert count() == joint_count(nx.Graph(sql(url, "TABLE calls")), theirs, "x", "y") == 2
    abc.configure({"graph": {"query": f"{CUT} FROM generate_series(1, 10000) AS n"}})
    assert "keeps its old graph" in pplpd("reload", holder=abc, status=1).stderr
    assert count() == 2

    pplpd("peer", "remove", "xyz", holder=abc)  # A failing database must not keep a peer admitted.
    pplpd("reload", holder=abc, status=1)
    assert xyz.client.query("abc", "x", "y").status == "failed"


@pytest.mark.slow
def test_standard_input_is_read_as_a_file_is(tmp_path):
    file = write_links(tmp_path / "links.csv", [("a", "b"), ("b", "c")])
    piped = pplpd("graph", "-", "--json", input=file.read_text()).stdout
    assert json.loads(piped) == json.loads(pplpd("graph", file, "--json").stdout)
