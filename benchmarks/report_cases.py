"""The cases of report.py: a call of each public function, with its backward pass if it has one.

A case is named by its kind and two sizes. They are the batch and n for a function, and the inputs
and outputs for a layer or a weight. An adapter's second size is that of its blocks.
"""

import copy
import math
import re
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import timing
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_skewexp as se

NORM = 2
Run = Callable[[], Tensor]
# A maker takes the options of `.to`, and returns a run on copies of the same inputs.
Maker = Callable[..., Run]


class Case(NamedTuple):
    make: Maker
    n: int
    peers: tuple[Maker, ...] = ()  # These use torch.matrix_exp and Cayley's map.


def _flat(*tensors: Tensor) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def _function(function: Callable[..., Tensor], *inputs: Tensor) -> Maker:
    """The gradient in the first input, or the value if it has none."""

    def make(**to: Any) -> Run:
        first, *rest = (X.to(**to) for X in inputs)
        leaf, cotangents = first.detach().requires_grad_(), []

        def run() -> Tensor:
            Y = function(leaf, *rest)
            if not Y.requires_grad:
                return Y
            if not cotangents:
                noise = torch.randn(Y.shape, generator=torch.Generator().manual_seed(0))
                cotangents.append(noise.to(Y))
            return torch.autograd.grad(Y, leaf, cotangents)[0]

        return run

    return make


def _cayley(A: Tensor) -> Tensor:
    return timing.cayley(A.shape[-1], dtype=A.dtype, device=A.device)(A)


def _time_points(A: Tensor) -> Tensor:
    t = torch.linspace(0, 1, 16, dtype=A.real.dtype, device=A.device)
    return t.view(-1, *[1] * (A.dim() - 2))


# Each function takes a skew matrix of norm NORM, a random matrix, and the first one's exponential.
FUNCTIONS: dict[str, Callable[[Tensor, Tensor, Tensor], Maker]] = {
    "skew": lambda A, X, Q: _function(se.skew, X),
    "expm_at_one_t": lambda A, X, Q: _function(partial(se.expm, t=torch.tensor(0.5)), A),
    "expm_multiply": lambda A, X, Q: _function(se.expm_multiply, A, X[..., :4]),
    "dexp": lambda A, X, Q: _function(se.dexp, A, X),
    "dexp_adjoint": lambda A, X, Q: _function(se.dexp_adjoint, A, X),
}
WITH_HOST_SYNC: dict[str, Callable[[Tensor, Tensor, Tensor], Maker]] = {
    "expm_at_many_t": lambda A, X, Q: _function(lambda A: se.expm(A, t=_time_points(A)), A),
    "dexp_inv": lambda A, X, Q: _function(lambda X, A: se.dexp_inv(A, X), X, A),
    "schur": lambda A, X, Q: _function(lambda X, A: se.schur(A).dexp(X), X, A),
    "conjugate_distance": lambda A, X, Q: _function(lambda A: se.conjugate_distance(A.detach()), A),
    "logm": lambda A, X, Q: _function(se.logm, Q),
    "logm_near": lambda A, X, Q: _function(lambda Q, A: se.logm(Q, near=0.9 * A), Q, A),
    "unwrap": lambda A, X, Q: _function(se.unwrap, se.expm(A, t=_time_points(A))),
}


def _module(
    module: nn.Module,
    x: Tensor,
    before: Callable[[nn.Module], object] = lambda _: None,
    context: Callable[[nn.Module], Any] = nullcontext,
) -> Maker:
    """The output, and the gradients of the trained parameters."""

    def make(**to: Any) -> Run:
        before(model := copy.deepcopy(module).to(**to))
        inputs, trained = x.to(**to), [p for p in model.parameters() if p.requires_grad]

        def run() -> Tensor:
            with context(model):
                y = model(inputs)
            y = y[0] if isinstance(y, tuple) else y
            gradients = torch.autograd.grad(y, trained, y.detach().flip(-1))
            return _flat(y, *gradients)

        return run

    return make


def _away_from_zero(module: nn.Module, n: int) -> nn.Module:
    for parameter in module.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter) / math.sqrt(n)
    return module


def _step_and_rebase(model: nn.Module) -> None:
    """The margin is so wide that any generator but zero is rebased."""
    optimizer = torch.optim.SGD(model.parameters())
    se.auto_rebase(model, optimizer, margin=3.1)
    optimizer.step()


def _by_peft(layer: nn.Module, block_size: int) -> nn.Module:
    from peft import get_peft_model

    from torch_skewexp.peft import ExpOFTConfig

    config = ExpOFTConfig(oft_block_size=block_size, target_modules=["0"])
    return get_peft_model(nn.Sequential(layer), config)


def _layer(kind: str, n: int, k: int, dtype: torch.dtype) -> Case:
    def linear(outputs: int = k) -> nn.Linear:
        return nn.Linear(n, outputs, bias=False, dtype=dtype)

    x, options = torch.randn(32 if kind == "matrix_free" else 256, n, dtype=dtype), {}
    if kind in ("adapter", "peft"):
        adapted = (se.rotation_adapter if kind == "adapter" else _by_peft)(linear(n), k)
        return Case(_module(_away_from_zero(adapted, k), x), n)
    if kind == "orthogonal_conv":
        conv = nn.Conv2d(n, k, 3, 2, 1, bias=False, padding_mode="circular", dtype=dtype)
        image = torch.randn(4, n, 8, 8, dtype=dtype)
        return Case(_module(_away_from_zero(se.orthogonal_conv(conv), k), image), 9 * k)
    if kind == "LSTM":
        lstm = se.orthogonal(nn.LSTM(n, k, dtype=dtype), "weight_hh_l0")
        return Case(_module(_away_from_zero(lstm, k), x.view(8, 32, n)), k)
    layers = [se.orthogonal(linear()) for _ in range(8 if kind == "cached" else 1)]
    if kind == "cached":
        options = {"context": se.cached}
    elif kind in ("merge", "rebase", "auto_rebase"):
        options = {"before": {"merge": se.merge, "rebase": se.rebase}.get(kind, _step_and_rebase)}
    ours = _module(_away_from_zero(nn.Sequential(*layers), n), x, **options)
    maps = () if options else ("matrix_exp", "cayley")
    peers = (_module(parametrizations.orthogonal(linear(), "weight", how), x) for how in maps)
    return Case(ours, n, tuple(peers))


def _optimizer(kind: str, n: int, k: int, dtype: torch.dtype) -> Case:
    """Every step starts from the same weights and gradients, and so leads to the same place."""
    starts = torch.linalg.qr(torch.randn(4, n, k, dtype=dtype)).Q.contiguous()
    gradients = torch.randn_like(starts) / math.sqrt(n)

    def make(**to: Any) -> Run:
        values = starts.to(**to)
        weights = [nn.Parameter(value.clone()) for value in values]
        for weight, gradient in zip(weights, gradients.to(**to), strict=True):
            weight.grad = gradient
        options = {"eps": 1} if kind == "OrthogonalAdam" else {}
        optimizer = getattr(se, kind)(weights, lr=0.05, **options)

        def run() -> Tensor:
            for weight, value in zip(weights, values, strict=True):
                weight.data.copy_(value)
            optimizer.step()
            return _flat(*weights)

        return run

    return Case(make, n)


def build(name: str, dtype: torch.dtype) -> Case:
    torch.manual_seed(0)
    kind, first, second = re.fullmatch(r"(\D*)(\d+)x(\d+)", name).groups()
    kind, sizes = kind or "expm", (int(first), int(second))
    if kind.startswith("Orthogonal"):
        return _optimizer(kind, *sizes, dtype)
    if kind not in ("expm", *FUNCTIONS, *WITH_HOST_SYNC):
        return _layer(kind, *sizes, dtype)
    A = timing.random_skew(*sizes, NORM, dtype=dtype)
    if kind == "expm":
        peers = _function(torch.matrix_exp, A), _function(_cayley, A)
        return Case(_function(se.expm, A), sizes[1], peers)
    make = (FUNCTIONS | WITH_HOST_SYNC)[kind](A, torch.randn_like(A), se.expm(A))
    return Case(make, sizes[1])


def names(dtype: str) -> list[str]:
    """All the cases. Their sizes reach each kernel, and a batch beyond cuSOLVER's limit."""
    found = ["65536x2", "65536x3", "16384x4", "4096x8", "1024x16", "256x32", "64x64", "1x64"]
    found += ["16x128", "1x1024"]
    found += [kind + size for kind in FUNCTIONS | WITH_HOST_SYNC for size in ("256x8", "2x96")]
    found += ["logm40000x3", "expm_multiply1x1024", "Linear64x64", "Linear512x16", "Linear48x32"]
    for kind in ("OrthogonalSGD", "OrthogonalAdam"):
        found += [kind + size for size in ("16x16", "512x512", "1024x8")]
    if dtype == "float32":
        found += ["Linear512x512", "matrix_free1024x1024", "cached16x16", "LSTM16x64"]
        found += ["orthogonal_conv8x16", "adapter1024x32", "merge64x64"]
        found += [kind + size for kind in ("rebase", "auto_rebase") for size in ("64x64", "256x8")]
        found += ["peft256x32"] * bool(find_spec("peft"))
    return found
