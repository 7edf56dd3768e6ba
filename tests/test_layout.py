"""What import-linter cannot hold of the layout."""

import ast
from typing import get_args

from pplpd.core.policy import Mode
from tests.helpers.support import ROOT


def modes_in_conditions(path):
    conditions = ast.Compare | ast.MatchValue | ast.Subscript
    return [
        f"{path}:{node.lineno}"
        for condition in ast.walk(ast.parse(path.read_text()))
        if isinstance(condition, conditions)
        for node in ast.walk(condition)
        if isinstance(node, ast.Constant) and node.value in get_args(Mode)
    ]


def test_only_the_core_names_a_mode_in_a_condition():
    core = {*(ROOT / "pplpd/core").rglob("*.py")}
    assert any(map(modes_in_conditions, core))
    others = {*(ROOT / "pplpd").rglob("*.py")} - core
    assert not [place for path in others for place in modes_in_conditions(path)]
