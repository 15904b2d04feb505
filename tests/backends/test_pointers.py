"""No tensor reaches C with the wrong device, dtype or shape, and no empty one changes a job."""

import itertools
from pathlib import Path

import pytest
import torch
from layer_kinds import build, moved
from oracles import close, rotation, uniform
from torch import func, nn

import torch_skewexp as se

OPERATORS = torch.ops.torch_skewexp
BASE = "parametrizations.weight.0.base"


def test_one_function_takes_every_address():
    files = (Path(se.__file__).parent / "_backends").rglob("*.py")
    assert [file.name for file in files if "data_ptr" in file.read_text()] == ["arguments.py"]


@pytest.mark.parametrize("use_cached", [False, True])
@pytest.mark.parametrize("kind", ["square", "thin", "adapter", "unitary"])
def test_one_tensor_of_a_layer_on_another_device(device, kind, use_cached):
    layer = moved(build(kind)).to(device)
    x = torch.ones(2, layer.in_features).to(layer.bias)
    names = [name for name in layer.state_dict() if name.endswith(("base", "ors", "generator"))]
    with se.cached(layer if use_cached else nn.Identity()):
        for name in names:
            with pytest.raises(RuntimeError, match="device"):
                func.functional_call(layer, {name: layer.state_dict()[name].to("meta")}, x)
    assert names


def test_a_base_of_another_shape_or_dtype():
    layer, x = moved(build("square")), torch.randn(2, 6)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        func.functional_call(layer, {BASE: torch.eye(3)}, x)
    base = rotation(6)
    close(*(func.functional_call(layer, {BASE: B}, x) for B in (base, base.float())), 0)


def freed(tensor):
    """As FSDP leaves a parameter between its uses."""
    tensor = tensor.clone()
    tensor.untyped_storage().resize_(0)
    return tensor


def test_a_tensor_whose_storage_was_freed():
    with pytest.raises(RuntimeError, match="freed"):
        se.expm(freed(uniform(6)))


DAMAGES = {
    "smaller": lambda M: M[..., :-1],
    "fewer": lambda M: M[:1],
    "dtype": lambda M: M.float(),
    "device": lambda M: M.to("meta"),
}


def assert_damage_is_refused(backend, dtype):
    A, X = uniform(2, 2, 9).to(dtype)
    factors = OPERATORS.factor(A, False, True, backend)
    calls = [
        (OPERATORS.plane_map, [factors, X], (0, backend)),
        (OPERATORS.solve, [factors, X], (backend,)),
        (OPERATORS.derivative, [A, X], (True, backend)),
    ]
    for (operator, tensors, options), damage in itertools.product(calls, DAMAGES.values()):
        for place in range(2):
            given = [damage(M) if i == place else M for i, M in enumerate(tensors)]
            if operator is OPERATORS.solve:
                given.insert(0, A)
            elif operator is OPERATORS.derivative:
                given.insert(1, factors)
            with pytest.raises(RuntimeError):
                operator(*given, *options)
    for bad in (A[..., :-1], A.real.half(), A.real.long()):
        with pytest.raises(RuntimeError):
            OPERATORS.exp(bad, False, backend)


def test_the_cpu_operators_refuse_arguments_that_do_not_match():
    assert_damage_is_refused("native", torch.float64)


def test_the_cuda_operators_refuse_arguments_that_do_not_match(emulated):
    assert_damage_is_refused("matmul", torch.float64)


@pytest.mark.parametrize("kind", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize(
    ("n", "shape"), [*itertools.product([3, 8, 33, 70], [(0,), (0, 9), (9, 0)]), (0, (9,))], ids=str
)
def test_no_time_points_or_no_entries_give_zero_gradients(
    device, nan_in_new_memory, kind, n, shape
):
    A = uniform(n).to(device, kind).requires_grad_()
    t = torch.ones(shape, dtype=kind.to_real(), device=device, requires_grad=True)
    for Y in (se.expm(A, t=t), se.expm_multiply(A, A[:, :2].detach(), t=t)):
        close(torch.autograd.grad(Y.sum().real, (A, t)), (0 * A, 0 * t), 0)
