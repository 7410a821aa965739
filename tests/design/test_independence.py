"""Tests that `jjswitch.design` imports only modules that do no I/O and read no clock."""

import ast
from pathlib import Path

import jjswitch.design

ALLOWED_MODULES = {
    *("abc", "collections", "contextlib", "copy", "dataclasses", "functools", "itertools", "math"),
    *("decimal", "enum", "numpy", "re", "scipy", "statistics", "typing", "unicodedata"),
    "typing_extensions",
}


def test_design_imports_no_other_package_and_nothing_with_a_clock_or_io():
    for path in Path(jjswitch.design.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                assert {alias.name.partition(".")[0] for alias in node.names} <= ALLOWED_MODULES, (
                    path.name
                )
            elif isinstance(node, ast.ImportFrom):
                is_internal = node.level or node.module.startswith("jjswitch.design")
                assert is_internal or node.module.partition(".")[0] in ALLOWED_MODULES, path.name
