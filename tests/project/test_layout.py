"""Imports go down the list of levels in docs/architecture.md, and tests stand apart."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import torch_skewexp

LEVELS = [
    "stiefel",
    "grassmann",
    "peft",
    "_optim",
    "nn",
    "_functions",
    "_ops",
    "_backends",
    "_math",
    "_compat",
    "_switch",
]
ROOT = Path(torch_skewexp.__file__).parent


def level(module):
    return LEVELS.index(module.split(".")[1])


def test_no_module_imports_from_a_level_above():
    found = []
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("__*.py")):
        package = ".".join(path.parent.relative_to(ROOT.parent).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = resolve_name("." * node.level + (node.module or ""), package)
                found += [(f"{package}.{path.stem}", f"{source}.{a.name}") for a in node.names]
    assert found and [pair for pair in found if level(pair[0]) > level(pair[1])] == []


def test_no_test_file_imports_another():
    paths = list(Path(__file__).parents[1].rglob("*.py"))
    imported = re.compile(r"^\s*(?:from|import) (?:test_\w+|conftest)\b", re.MULTILINE)
    assert paths and [path.name for path in paths if imported.search(path.read_text())] == []
