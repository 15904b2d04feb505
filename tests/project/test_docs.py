"""Runs every Python snippet of the README and the manual, and the examples that are quick."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_skewexp as se

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if SNIPPET.search(p.read_text())], ids=lambda p: p.name
)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(SNIPPET.findall(page.read_text())), page.name, "exec"), {})


@pytest.mark.parametrize("name", se.__all__)
def test_docstring_examples(name):
    names, runner = {"se": se, "torch": torch, "nn": torch.nn}, doctest.DocTestRunner()
    text = getattr(se, name).__doc__
    result = runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("name", se.__all__)
def test_the_reference_is_complete(name):
    function = getattr(se, name)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert re.findall(r"^    (\w+): ", text.split("Args:")[1].split("\n\n")[0], re.M) == list(
        signature.parameters
    )
    assert "Raises:" in text and ("Returns:" in text or signature.return_annotation is None)
    assert f"::: torch_skewexp.{name}\n" in (ROOT / "docs" / "reference.md").read_text()


def test_links_and_named_tests_exist():
    tests = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for name in re.findall(r"`(test_\w+)`", page.read_text()):
            assert f"def {name}(" in tests, f"{page.name} names {name}"


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("examples/digits.py --epochs 1 --depth 2", "native"),
        ("examples/conjugate_curves.py", "crosses"),
        ("examples/spinning_body.py", "unwrap"),
        ("examples/quantum_gate.py --steps 3", "infidelity"),
        ("examples/copying.py --steps 2", "LSTM"),
        ("examples/lipschitz.py --epochs 1", "certified"),
        ("benchmarks/shortcuts.py --only cached gram_form --seconds 0", "host syncs"),
        ("benchmarks/action.py --only evolution", "times"),
        ("benchmarks/expm.py --cells 40x3 1x70 --seconds 0", "Cayley"),
        ("benchmarks/expm.py --cells 40x2 1x9 --seconds 0 --dtype complex64", "Cayley"),
    ],
)
def test_scripts(command, words, tmp_path):
    script, *arguments = command.split()
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    result = subprocess.run(
        [sys.executable, ROOT / script, *arguments],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and words in result.stdout, result.stderr
