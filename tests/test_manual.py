"""The manual names everything that the code offers, and its links lead somewhere."""

import re
from typing import get_args

import pytest
from msgspec.structs import fields

from pplpd.core.answering.presets import preset
from pplpd.core.policy import PRESETS, Policy, Suite
from pplpd.daemon.methods import METHODS
from pplpd.model.graph_settings import GraphSettings
from pplpd.model.results import Result
from pplpd.model.settings import Config
from tests.helpers.support import ROOT

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def in_source(pattern, files="**/*.py"):
    paths = (ROOT / "pplpd").glob(files)
    return {name for path in paths for name in re.findall(pattern, path.read_text())}


def keys(*structs):
    return {field.name for struct in structs for field in fields(struct)}


OFFERED = {
    "monitoring.md": in_source(r'(?:log\.(?:info|warning|error|exception)|warn)\(\s*"([a-z_.]+)"'),
    "socket.md": set(METHODS),
    "protocol.md": in_source(r'tag="(\w+)"', "core/protocol/*.py"),
    "configuration.md": keys(Config, Policy),
    "graph-files.md": keys(GraphSettings) - {"path"},
    "commands.md": keys(Result) | in_source(r'add_command\(\s*commands, "(\w+)"'),
}


@pytest.mark.parametrize("page", OFFERED)
def test_a_reference_is_complete(page):
    text = (ROOT / "docs" / page).read_text()
    assert len(OFFERED[page]) > 10
    assert not [name for name in OFFERED[page] if not re.search(f"`{name}\\b", text)]


def preset_in_manual(name):
    """Return one column of the table of presets, by key."""
    section = (ROOT / "docs/configuration.md").read_text().split("## Presets")[1]
    header, *rows = (line.split(" | ") for line in re.findall(r"(?m)^\| (.*) \|$", section))
    assert header == ["key", *(f"`{each}`" for each in PRESETS)]
    column = header.index(f"`{name}`")
    return {key: row[column] for row in rows for key in re.findall(r"`(.*?)`", row[0])}


def as_cell(value):
    if isinstance(value, list):
        return "all" if set(value) == set(get_args(Suite)) else ", ".join(value)
    return f"{value:,}" if type(value) is int else str(value).lower()


@pytest.mark.parametrize("name", PRESETS)
def test_the_table_of_presets_shows_what_pair_writes(name):
    tables = preset(name, links=1000)
    written = {f"ask.{key}": value for key, value in tables["ask"].items()} | tables["answer"]
    del written["probes"]  # The text below the table explains it.
    assert written.pop("blind_size") == Policy().blind_size
    shown = {key: cell for key, cell in preset_in_manual(name).items() if cell != "none"}
    assert shown == {key: as_cell(value) for key, value in written.items()}


@pytest.mark.parametrize(("blind", "links_for_each_pair"), [(False, 500), (True, 2500)])
def test_the_standard_preset_grows_with_the_graph_as_the_manual_says(blind, links_for_each_pair):
    text = (ROOT / "docs/configuration.md").read_text()
    assert f"for every {links_for_each_pair:,} " in text
    policy = preset("standard", links=1000 * links_for_each_pair, blind=blind)["answer"]
    assert (policy["pairs"], policy["total_pairs"]) == (1000, 10_000)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, path)
