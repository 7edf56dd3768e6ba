"""`pplpd graph`."""

import argparse
import csv
import io
import json
import subprocess
import sys
import tomllib

import pytest
import tomlkit

from pplpd.cli.graph_files import add_reading_options, reading_options
from pplpd.cli.main import main

CALLS = "timestamp,caller,callee\n1,bo,ann\n2,ann,bo\n3,ann,bo\n4,cy,cy\n5,bo,cy\n"


@pytest.fixture
def run(write, capsys):
    def run(content, *options):
        status = main(["graph", str(write(content)), *options])
        return status, *capsys.readouterr()

    return run


def test_the_report(run):
    status, out, _ = run(CALLS)
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert {"format csv", "columns caller, callee", "edges 2", "repeats 2", "ann bo"} <= set(lines)


def test_json(run):
    report = json.loads(run(CALLS, "--json")[1])
    expected = {"nodes": 3, "edges": 2, "rows": 5, "repeats": 2, "reversed": 1, "self_loops": 1}
    assert expected.items() <= report.items()
    assert report["degrees"]["max"] == 2
    assert report["sample"] == [["ann", "bo"], ["bo", "cy"]]


def test_edges_are_sorted_exact_and_can_be_read_again(run):
    rows = [["#tag", "+4512345678"], ["=1+1", 'a "b", c'], ["a\x1b[2J", "two\nlines"]]
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(row[::-1] for row in reversed(rows))
    _, out, _ = run(text.getvalue(), "--edges")
    assert list(csv.reader(io.StringIO(out))) == rows
    assert run(out, "--edges")[1] == out


@pytest.mark.parametrize("options", [[], ["--edges"], ["--json"]])
def test_a_terminal_gets_no_control_characters(run, monkeypatch, options):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    status, out, _ = run("x,a\x1b[2J\u202e\n", *options)
    assert status == 0 and out.replace("\n", "").isprintable()


def test_options(run):
    options = ("--columns", "3,p", "--ids", "integer", "--prefixes", "a:,b:", "--edges")
    assert run("p,q,r\n01,x,1\n", *options)[:2] == (0, "a:1,b:1\n")


def test_colliding_ids_are_shown_with_stand_in_prefixes(run):
    _, out, err = run("% bip unweighted\n1 1\n", "--edges")
    assert out == "left:1,right:1\n"
    assert "the daemon needs `prefixes`" in err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "The first row is: buyer,seller,broker"),
        (["--columns", "1"], "give two"),
        (["--columns", "2,2"], "twice"),
        (["--edges", "--json"], "does not go with"),
    ],
)
def test_errors_are_one_line(run, options, words):
    status, out, err = run("buyer,seller,broker\nann,bo,cy\n", *options)
    assert (status, err.count("\n")) == (2, 1)
    assert words in err
    assert words in json.loads(out)["error"] if "--json" in options else not out


def test_a_long_load_shows_progress(run, monkeypatch):
    assert run(CALLS, "--json")[2] == ""
    monkeypatch.setattr("pplpd.cli.graph_files.QUIET_SECONDS", 0)
    monkeypatch.setattr("pplpd.api.progress.QUIET_SECONDS", 0)
    in_a_log = run(CALLS, "--json")[2]
    assert "rows" in in_a_log and "\r" not in in_a_log
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "\rreading" in run(CALLS, "--json")[2]


def test_the_options_given_can_be_written_as_toml():
    parser = argparse.ArgumentParser()
    add_reading_options(parser)
    assert reading_options(parser.parse_args([])) == {}
    given = parser.parse_args(["--columns", "a,2", "--no-header", "--protected", "/list.txt"])
    assert tomllib.loads(tomlkit.dumps(reading_options(given))) == {
        "columns": ["a", 2],
        "header": False,
        "protected": "/list.txt",
    }


def test_the_command_does_not_wait_for_pandas(write):
    command = [sys.executable, "-X", "importtime", "-m", "pplpd", "graph", write("1,2\n")]
    imported = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert "pyarrow.compute" in imported and "pandas.core" not in imported


@pytest.mark.parametrize("option", ["--title", "--width", "--footer"])
def test_a_number_of_thousands_of_digits_is_refused_in_plain_words(run, option):
    status, _, err = run(CALLS, option, "9" * 5000)
    assert status == 2 and "give a whole number from" in err
