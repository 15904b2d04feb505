"""Living with PyTorch: its precision switches, and its cache of compiled graphs."""

import itertools
import linecache
import os
import re
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from oracles import assert_contract, close, daleckii_krein, uniform

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._compat import precision

TREE = ["generic.all", "cuda.all", "cuda.matmul", "mkldnn.all", "mkldnn.matmul"]


def old(value):
    return lambda: torch.set_float32_matmul_precision(value)


def new(owner, value):
    return lambda: setattr(owner(torch.backends), "fp32_precision", value)


def root(value):
    return new(lambda backends: backends, value)


def cuda(value):
    return new(lambda backends: backends.cuda.matmul, value)


SETTINGS = {
    "none": [],
    "high": [old("high")],
    "medium": [old("medium")],
    "allow_tf32": [lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True)],
    "root": [root("tf32")],
    "root bf16": [root("bf16")],
    "cuda": [cuda("tf32")],
    "root and cuda": [root("tf32"), cuda("tf32")],
    "root and high": [root("tf32"), old("high")],
    "all of cuda": [new(lambda backends: backends.cudnn, "tf32")],
    "high and bf16": [old("high"), new(lambda backends: backends.mkldnn.matmul, "bf16")],
}


@contextmanager
def switched(name):
    try:
        for step in SETTINGS[name]:
            step()
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        for switch in TREE:
            precision.write_switch(switch, "none")


def answers():
    """What a user can read. None stands for an error."""
    found = []
    for read in (torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append(None)
    return found + [precision.read_switch(switch) for switch in TREE]


def answers_now_and_later():
    found = [answers()]
    for value in ("ieee", "tf32", "none"):
        root(value)()
        found.append(answers())
    return found


def inside_a_kernel(device):
    """The guard takes only a device's name, so CUDA's switches can be tested with no GPU."""
    return precision.full_precision_on(torch.device(device))


@pytest.mark.parametrize("name", SETTINGS)
def test_the_switches_are_as_if_we_had_never_run(device, name):
    with switched(name):
        expected = answers_now_and_later()
    with switched(name):
        assert_contract(uniform(3, 40).to(device, torch.float32))
        assert answers_now_and_later() == expected


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kinds", [["cpu"], ["cuda"], ["cpu", "cuda"], ["cuda", "cpu"]], ids=str)
def test_inside_products_are_full_and_the_switches_still_answer(name, kinds):
    with switched(name):
        expected = answers_now_and_later()
    with switched(name):
        with inside_a_kernel(kinds[0]), inside_a_kernel(kinds[-1]):
            for kind in kinds:
                library = "cuda" if kind == "cuda" else "mkldnn"
                value = precision.read_switch(f"{library}.matmul")
                assert value in ("ieee", "none")
            for answer, usual in zip(answers(), expected[0], strict=True):
                assert answer is not None or usual is None
        assert answers_now_and_later() == expected


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_a_switch_that_is_set_during_our_call_stays(kind):
    with switched("high"):
        with inside_a_kernel(kind):
            old("medium")()
        assert answers()[:2] == ["medium", True]


def test_another_thread_reads_the_switches_during_our_calls():
    A, done = uniform(20, 30).float(), threading.Event()

    def work():
        with se.use_backend("matmul"):
            for _ in range(100):
                se.expm(A)
        done.set()

    with switched("high"), ThreadPoolExecutor(1) as pool:
        working = pool.submit(work)
        while not done.wait(1e-4):
            assert None not in answers()
        working.result()
        assert answers()[:2] == ["high", True]


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kind", ["cpu", "cuda"])
def test_the_next_call_makes_up_for_ctrl_c_at_any_line(name, kind):
    with switched(name):
        expected = answers_now_and_later()

    def call():
        with inside_a_kernel(kind):
            pass

    def trace(frame, event, _):
        is_ours = frame.f_code.co_filename == precision.__file__
        # Python takes no signal between the end of a `with` block and its release of a lock.
        releases = re.search("with .*_lock", linecache.getline(precision.__file__, frame.f_lineno))
        if is_ours and event == "line" and not releases and next(lines) == last:
            raise KeyboardInterrupt
        return trace

    errors = []  # As a notebook does, this keeps the frames alive.
    for last in itertools.count():  # noqa: B007
        lines, tracer = itertools.count(), sys.gettrace()
        with switched(name):
            sys.settrace(trace)
            try:
                call()
                break
            except KeyboardInterrupt as error:
                errors.append(error)
            finally:
                sys.settrace(tracer)
            call()
            assert answers_now_and_later() == expected, traceback.format_tb(
                errors[-1].__traceback__
            )
    assert len(errors) > 10


@pytest.mark.parametrize("first", ["ours", "the compiler"])
def test_another_thread_compiles_during_our_call(first):
    has_started, may_finish = threading.Event(), threading.Event()

    @torch.compiler.assume_constant_result
    def pause():
        has_started.set()
        assert may_finish.wait(60)

    torch.compiler.reset()
    compiled = torch.compile(lambda x: (pause(), x + 1)[1], backend="eager")
    with switched("high"), ThreadPoolExecutor(1) as pool:
        if first == "ours":
            with inside_a_kernel("cuda"):
                compiling = pool.submit(compiled, torch.ones(1))
                assert has_started.wait(60)
            may_finish.set()
            compiling.result()
        else:
            compiling = pool.submit(compiled, torch.ones(1))
            assert has_started.wait(60)
            with inside_a_kernel("cuda"):
                may_finish.set()
                compiling.exception()
        for thread in threading.enumerate():
            if "_put_back" in thread.name:
                thread.join()
        assert answers()[:2] == ["high", True]


@pytest.mark.parametrize("n", [1, 3, 4, 9, 64, 65, 70])
def test_a_graph_has_the_same_shapes_without_the_library(monkeypatch, n):
    A, X = uniform(2, n), uniform(2, n)

    def shapes():
        operators = torch.ops.torch_skewexp
        return operators.exp(A, True, "auto")[1].shape, operators.factor(
            A, True, False, "auto"
        ).shape

    native = shapes()
    monkeypatch.setattr(_backends, "CPU", _backends.LINALG)
    assert shapes() == native
    assert_contract(A)
    close(se.dexp(A, X), daleckii_krein(A, X), 1e-13)


def test_a_graph_compiled_without_the_library_serves_with_it(tmp_path):
    script = """
import sys, torch, torch_skewexp as se
from torch._dynamo.utils import counters
native, se._backends.CPU = se._backends.CPU, None
for library in (None, native, None):
    se._backends.CPU = library
    torch.compiler.reset()  # which leaves the cache on disk
    for n in (3, 70):
        A = se.skew(torch.randn(n, n, dtype=torch.float64)).requires_grad_()
        G, compiled = torch.randn_like(A), torch.compile(se.expm, dynamic=False)
        found, expected = (torch.autograd.grad(f(A), A, G)[0] for f in (compiled, torch.matrix_exp))
        torch.testing.assert_close(found, se.skew(expected))
assert counters["inductor"]["fxgraph_cache_hit"] > 0
"""
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
