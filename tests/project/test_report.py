"""`make report` reaches every public name, and no failure costs more than its own row."""

import os
import re
import time
from operator import attrgetter
from pathlib import Path

import torch
from processes import python
from public_names import PUBLIC

import torch_skewexp as se

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"

# Python runs this in every process that it starts.
SABOTAGE = """
import torch, torch_skewexp as se

def refuse(*_):
    raise RuntimeError("an imitated fault")

se.skew, torch.matrix_exp = lambda X: X * X.itemsize, refuse
"""


def test_every_kind_of_case_passes_and_together_they_call_every_public_name(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import report
    import report_cases

    called = set()
    for name in PUBLIC:
        function = attrgetter(name)(se)
        monkeypatch.setattr(
            f"torch_skewexp.{name}", lambda *a, f=function, n=name, **k: called.add(n) or f(*a, **k)
        )
    options = {"device": torch.device("cpu"), "dtype": torch.float32}
    for kind in {re.match(r"\D*", name)[0] for name in report_cases.names("float32", True)}:
        for route in report.routes(f"{kind}8x8", options["device"]):
            assert report.measure(f"{kind}8x8", route, options, 0)[0] <= 1, (kind, route)
        for peer in report.peers_of(f"{kind}8x8", options):
            assert "MB" in report.against_peer(peer, f"{kind}8x8", options, 0)
    assert called == set(PUBLIC)


def test_an_error_a_crash_or_a_hang_costs_only_its_own_row(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    import report

    worker = report.Worker(300)
    assert worker.call("error", int, "x") is None and worker.call("crash", os._exit, 139) is None
    assert worker.call("fine", abs, -2) == 2
    worker.timeout = 0.1
    assert worker.call("hang", time.sleep, 600) is None
    assert report.Worker(300, seconds_in_all=0.1).call("late", time.sleep, 600) is None
    notes = {title: note for note, title in worker.notes.items()}
    assert (
        "ValueError" in notes["error"] and "139" in notes["crash"] and "no answer" in notes["hang"]
    )


def test_a_wrong_result_fails_the_report_and_a_failed_peer_does_not(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SABOTAGE)
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    options = "--dtype float32 --device cpu --seconds 0 --cases 9x3 skew2x8"
    result = python(tmp_path, BENCHMARKS / "report.py", *options.split(), PYTHONPATH=path)
    text = (tmp_path / "report.md").read_text()
    assert result.returncode == 1 and text.count("WRONG") == 4 and "\n4 of 7 checks" in text
    assert (
        text.count("matrix_exp failed") == 1
        and "an imitated fault" in text
        and "FAILED" not in text
    )
