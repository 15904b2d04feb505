"""What only the native CPU backend has: threads, memory, instruction sets and a cap on sweeps."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from oracles import assert_contract, close, spectra, uniform, value_and_gradient
from processes import python

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.native import cpu, library, plan
from torch_skewexp._backends.native.plan import Planner
from torch_skewexp._math import layouts

SHAPES = [(5000, 3), (700, 8), (70, 33), (5, 70), (401,)]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("method", [library.Method.SMALL, library.Method.LARGE])
@pytest.mark.parametrize("sweeps", [0, 1])
def test_a_matrix_that_reaches_the_cap_is_solved_another_way(monkeypatch, dtype, method, sweeps):
    A = uniform(12).to(dtype)
    usual = se.expm(A)
    monkeypatch.setattr(_backends, "CPU", cpu.Cpu(Planner(method=method, sweeps=sweeps)))
    assert not torch.equal(se.expm(A), usual)
    for n in (5, 8, 13, 24):
        assert_contract(torch.cat([uniform(5, n), spectra(n)]).to(dtype))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("scale", [0.01, 1, 1 + 1j])
def test_threads_change_nothing(monkeypatch, threads, shape, scale):
    A = se.skew(scale * torch.rand(*shape, shape[-1]))
    G = torch.randn_like(A)
    results = []
    for count in (1, 2, 3):
        threads(count)
        results.append(torch.stack(value_and_gradient(A, G)))
    monkeypatch.setattr(plan, "parallel_for", lambda: None)
    monkeypatch.setattr(_backends, "CPU", cpu.Cpu())
    results.append(torch.stack(value_and_gradient(A, G)))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize("n", [13, 40])
def test_threads_change_nothing_at_many_times(threads, n):
    A, t = uniform(n).requires_grad_(), torch.linspace(0, 9, 700).double().requires_grad_()
    results = []
    for count in (1, 2, 3):
        threads(count)
        results.append(torch.autograd.grad(se.expm(A, t=t).sin().sum(), (A, t)))
    close(results[1:], results[:1] * 2, 0)


@pytest.mark.parametrize("isa", cpu.Cpu().planner.available)
@pytest.mark.parametrize(
    "layout", [layouts.FULL, layouts.LOWER, layouts.PACKED, layouts.PACKED_HALF]
)
def test_layouts_as_in_plain_pytorch(threads, dtype, isa, layout):
    threads(2)
    for batch, n in ((5, 1), (5, 2), (700, 3), (9, 8), (3, 17), (3, 70), (1, 401)):
        G = torch.randn(batch, n, n, dtype=dtype)
        stored = cpu.Cpu(Planner(isa)).to_skew_adjoint(G, layout)
        close(stored, layouts.to_skew_adjoint(G, layout), 0)
        close(
            cpu.Cpu(Planner(isa)).to_skew(stored, layout, False), layouts.to_skew(stored, layout), 0
        )


@pytest.mark.parametrize("isa", cpu.Cpu().planner.available)
def test_products_of_any_shape_and_strides(threads, isa):
    def view(*shape):
        order = torch.randperm(4).tolist()
        M = torch.randn([shape[axis] + int(torch.randint(2, ())) for axis in order]).double()
        M = M.permute([order.index(axis) for axis in range(4)])[tuple(map(slice, shape))]
        return M[:1].expand(shape) if torch.rand(()) < 0.2 else M

    threads(2)
    for _ in range(400):
        a, b = torch.randint(1, 3, (2,)).tolist()
        rows, depth, columns = ([0, 1, 1, 2, 2, 7, 33, 70, 300][i] for i in torch.randint(9, (3,)))
        A, B = view(a, b, rows, depth), view(a, b, depth, columns)
        close(cpu.Cpu(Planner(isa)).multiply(A, B), A @ B, 1e-12)


def test_neighbours_in_the_lanes_change_nothing():
    A = uniform(32, 11)
    crowded = A.clone()
    crowded[1::2] = spectra(11)[:16] * 1e20
    assert torch.equal(se.expm(crowded)[::2], se.expm(A)[::2])


def test_several_python_threads():
    inputs = [uniform(*shape) for shape in SHAPES] * 3
    expected = [value_and_gradient(A, A) for A in inputs]
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(
            pool.map(value_and_gradient, inputs, inputs), expected, strict=True
        ):
            assert torch.equal(torch.stack(found), torch.stack(wanted))


def test_subnormal_numbers_work_again_after_a_call(threads):
    threads(2)
    se.expm(uniform(3000, 8))
    assert (torch.full((1 << 20,), 1e-38) / 16).min() > 0


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("shape", ["3000, 3000", "2, 2000, 2000"])
def test_running_out_of_memory_is_a_python_error(tmp_path, shape):
    script = f"""
import resource, torch, torch_skewexp as se
torch.set_num_threads(2)
A = torch.zeros({shape})
se.expm(torch.zeros(1000, 8, 8))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2 * A.nbytes, -1))
try:
    se.expm(A)
except MemoryError as error:
    print(error)
print(se.expm(torch.zeros(9, 9)).trace().item())
"""
    result = python(tmp_path, "-c", script)
    assert "no memory" in result.stdout and result.stdout.endswith("9.0\n"), result.stderr


def test_the_report_and_forcing_an_instruction_set(tmp_path, monkeypatch):
    result = python(tmp_path, "-m", "torch_skewexp", TORCH_SKEWEXP_ISA="baseline")
    assert result.returncode == 0, result.stderr
    assert "cpu: native (baseline" in result.stdout and "self-check passed" in result.stdout
    monkeypatch.setenv("TORCH_SKEWEXP_ISA", "mmx")
    with pytest.raises(ValueError, match="baseline"):
        cpu.Cpu()


def test_import_leaves_the_slow_modules_alone(tmp_path):
    script = "import sys, torch_skewexp; print(set(sys.argv) & set(sys.modules))"
    slow = "torch._dynamo", "sympy", "peft", "transformers", "bitsandbytes"
    assert python(tmp_path, "-c", script, *slow).stdout == "set()\n"
