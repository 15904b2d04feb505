"""Runs every Python snippet of the README and the manual, and the examples that are quick."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from public_names import PUBLIC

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


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples(name):
    names, runner = {"se": se, "torch": torch, "nn": torch.nn}, doctest.DocTestRunner()
    text = attrgetter(name)(se).__doc__
    result = runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_is_complete(name):
    function = attrgetter(name)(se)
    signature, text = inspect.signature(function), inspect.getdoc(function)
    assert re.findall(r"^    (\w+): ", text.split("Args:")[1].split("\n\n")[0], re.M) == list(
        signature.parameters
    )
    assert "Raises:" in text and ("Returns:" in text or signature.return_annotation is None)
    assert f"::: torch_skewexp.{name}\n" in (ROOT / "docs" / "reference.md").read_text()


def test_every_shell_command_is_one_that_is_run():
    """CI installs the package and runs the demo. The tests run the scripts."""
    known = (
        "pip install",
        "make demo",
        "make test",
        "python -m torch_skewexp",
        "python examples/digits.py",
    )
    for page in PAGES:
        blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
        assert {language for language, _ in blocks} <= {"python", "sh", "text", "bibtex"}
        for line in "".join(text for language, text in blocks if language == "sh").splitlines():
            assert line.startswith(known) or "examples/distributed.py" in line, page.name


def test_figures_are_written_between_their_marks(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import figures

    (tmp_path / "images").mkdir()
    script, page = tmp_path / "script.py", tmp_path / "page.md"
    script.write_text("print('noise\\n|   a | b |\\n|---|---|\\n'); open('plot.png', 'w')")
    other = "<!-- figures: other.py -->\nkept\n<!-- end -->"
    page.write_text(f"before\n<!-- figures: {script} -->\nold\n<!-- end -->\n{other}")
    figures.update(page, "figures", str(script))
    table = "\n| a | b |\n|---|---|\n\n"
    assert page.read_text() == f"before\n<!-- figures: {script} -->\n{table}<!-- end -->\n{other}"
    assert (tmp_path / "images" / "plot.png").exists()
    for page in PAGES:
        for kind, command, text in figures.BLOCK.findall(page.read_text()):
            assert (ROOT / command.split()[0]).exists() and (kind == "plots" or "|---" in text)


def test_every_method_of_the_benchmark_lowers_the_loss(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import optimizers
    import training

    for problem in (optimizers.procrustes(8), optimizers.pca(20, 3)):
        for method in (training.OPTIMIZER, training.LAYER, training.POGO, *training.GEOOPT):
            assert optimizers.descend(method, problem, 0.1, 20)[1][-1] < 0.9, method
            training.training_step(method, 2, *problem[0].T.shape, 4)()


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
        (
            "examples/digits.py --epochs 1 --depth 2",
            "triton" if torch.cuda.is_available() else "native",
        ),
        ("examples/conjugate_curves.py", "crosses"),
        ("examples/spinning_body.py", "unwrap"),
        ("examples/quantum_gate.py --steps 3", "infidelity"),
        ("examples/pretraining.py --steps 3 --seeds 1", "keep_gram"),
        ("examples/copying.py --steps 2", "LSTM"),
        ("examples/lipschitz.py --epochs 1", "certified"),
        ("benchmarks/shortcuts.py --only cached gram_form --seconds 0", "host syncs"),
        ("benchmarks/action.py --only evolution", "time points"),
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
