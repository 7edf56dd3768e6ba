"""The manual names everything that the code offers, and its links lead somewhere."""

import re

import pytest
from msgspec.structs import fields

from pplpd.core.policy import Policy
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
    "socket.md": in_source(r'"(\w+)": \(rpc\.', "daemon/methods.py"),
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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page, path)
