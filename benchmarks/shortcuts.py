"""What each shortcut gains: the time of a whole step without it, over the time with it.

Each case is one that its shortcut is meant for. Some shortcuts save host syncs on a GPU, and for
those this counts the reads of a tensor's value instead, under the backend that a GPU would use.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, reduce

import torch
from timing import heading, race, random_rotations, random_skew, round_trip, row
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

import torch_skewexp as se
from torch_skewexp._switch import SHORTCUTS, override

Run = Callable[[], object]


def step(model: nn.Module, x: Tensor, *, cached: bool = False, rebase: bool = False) -> Run:
    """A step of SGD. Its rate is zero, so that every run sees the same generators."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for parameter in trained:
        parameter.data.normal_(0, 0.3 / max(parameter.shape) ** 0.5)
    optimizer = torch.optim.SGD(trained, lr=0)
    if rebase:
        se.auto_rebase(model, optimizer)

    def run() -> None:
        optimizer.zero_grad()
        with se.cached(model) if cached else nullcontext():
            y = model(x)
        (y[0] if isinstance(y, tuple) else y).square().sum().backward()
        optimizer.step()

    return run


def stack(depth: int, n: int, batch_size: int = 32, **options: bool) -> Run:
    model = nn.Sequential(*(se.orthogonal(nn.Linear(n, n)) for _ in range(depth)))
    return step(model, torch.randn(batch_size, n), **options)


def adapters(depth: int, n: int, batch_size: int = 32, **options: bool) -> Run:
    layers = (se.rotation_adapter(nn.Linear(n, n, bias=False), 16) for _ in range(depth))
    return step(nn.Sequential(*layers), torch.randn(batch_size, n), **options)


def embedding() -> Run:
    return step(se.rotation_adapter(nn.Embedding(8000, 256)), torch.arange(128))


def attention() -> Run:
    class SelfAttention(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.inner = se.orthogonal(nn.MultiheadAttention(64, 4), "in_proj_weight")

        def forward(self, x: Tensor) -> Tensor:
            return self.inner(x, x, x)[0]

    return step(SelfAttention(), torch.randn(8, 4, 64))


def inference(depth: int, n: int) -> Run:
    model = nn.Sequential(*(se.orthogonal(nn.Linear(n, n)) for _ in range(depth)))
    return partial(torch.no_grad()(model), torch.randn(4, n))


def at_times(n: int, count: int) -> Run:
    t = torch.linspace(0, 3, count)
    return round_trip(lambda A: se.expm(A, t=t), random_skew(1, n), torch.randn(count, n, n))


def action(n: int, columns: int) -> Run:
    X = torch.randn(n, columns)
    return round_trip(lambda A: se.expm_multiply(A, X), random_skew(1, n, 1), X)


def logarithm(batch: int, n: int, *, gradient: bool = False, near: bool = False) -> Run:
    Q = random_rotations(batch, n, torch.float32)
    guide = 1.01 * se.logm(Q) if near else None
    return round_trip(se.logm, Q, Q) if gradient else lambda: se.logm(Q, near=guide)


def path() -> Run:
    Q = se.expm(random_skew(1, 3, 1), t=torch.linspace(0, 50, 2000))
    return lambda: se.unwrap(Q)


def thin_layer() -> Run:
    return step(se.orthogonal(nn.Linear(512, 16)), torch.randn(32, 512))


def optimizer_step(count: int, n: int, dtype: torch.dtype = torch.float32) -> Run:
    weights = [nn.Parameter(random_rotations(1, n, dtype)) for _ in range(count)]
    optimizer, x = se.OrthogonalAdam(weights), torch.randn(32, n, dtype=dtype)

    def run() -> None:
        optimizer.zero_grad()
        reduce(torch.matmul, weights, x).real.sin().sum().backward()
        optimizer.step()

    return run


def several_sizes() -> Run:
    layers = [se.orthogonal(nn.Linear(n, n + 8)) for n in range(80, 128, 8)]
    return step(nn.Sequential(*layers), torch.randn(32, 80), cached=True)


TIMED: dict[str, tuple[str, Callable[[], Run]]] = {
    "skip_dispatcher": ("expm, 1 of size 8", lambda: round_trip(se.expm, *[random_skew(1, 8)] * 2)),
    "fused_weight": ("48 layers of size 16", lambda: stack(48, 16)),
    "fused_time_points": ("n = 16, 2000 time points", lambda: at_times(16, 2000)),
    "fused_action": ("n = 1024, 1 column", lambda: action(1024, 1)),
    "fused_dense_action": ("n = 8, 1 column", lambda: action(8, 1)),
    "fused_rotation": ("16 adapters of size 64", lambda: adapters(16, 64)),
    "factor_once": ("n = 64, 100 time points", lambda: at_times(64, 100)),
    "action": ("n = 512, 8 columns", lambda: action(512, 8)),
    "action_series": ("n = 512, 8 columns", lambda: action(512, 8)),
    "fused_thin_weight": ("Linear(512, 16)", thin_layer),
    "native_step": ("16 weights of size 64", lambda: optimizer_step(16, 64)),
    "short_step": ("1 complex weight of size 128", lambda: optimizer_step(1, 128, torch.complex64)),
    "native_log": ("512 of size 8", lambda: logarithm(512, 8)),
    "native_log_gradient": ("512 of size 8", lambda: logarithm(512, 8, gradient=True)),
    "native_log_near": ("512 of size 8", lambda: logarithm(512, 8, near=True)),
    "native_walk": ("2000 samples of size 3", path),
    "skip_module_call": ("48 layers of size 8, forward only", lambda: inference(48, 8)),
    "once_per_forward": ("MultiheadAttention(64, 4)", attention),
    "matrix_free": ("1 layer of size 1024", lambda: stack(1, 1024)),
    "rotate_input": ("1 adapter of size 1024", lambda: adapters(1, 1024)),
    "rotate_output": ("Embedding(8000, 256)", embedding),
    "cached": ("48 layers of size 16", lambda: stack(48, 16, cached=True)),
    "rebase_bound": ("4 layers of size 128", lambda: stack(4, 128, rebase=True)),
}
COUNTED: dict[str, tuple[str, Callable[[], Run]]] = {
    "gram_form": ("Linear(512, 16)", thin_layer),
    "fused_gram_form": ("Linear(512, 16)", thin_layer),
    "one_host_sync": ("6 cached layers of different sizes", several_sizes),
}


def without(name: str, run: Run) -> Run:
    def plain() -> None:
        with override({name: False}):
            run()

    return plain


def with_shortcut(name: str, run: Run) -> Run:
    def fast() -> None:
        with override() as runs:
            run()
        if not runs[name]:
            raise SystemExit(f"the case for {name} does not reach it")

    return fast


def host_syncs(run: Run) -> int:
    """Counts the reads of a number or a list, and the factorizations, which read a status."""
    lists, tolist = [], Tensor.tolist
    Tensor.tolist = lambda tensor: lists.append(tensor) or tolist(tensor)
    try:
        with se.use_backend("matmul"), profile(activities=[ProfilerActivity.CPU]) as events:
            run()
    finally:
        del Tensor.tolist
    reads = ("aten::_local_scalar_dense", "aten::nonzero", "aten::_linalg_eigh")
    return len(lists) + sum(event.name in reads for event in events.events())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [name for name in SHORTCUTS if name != "tensor_cores"]  # report.py times that one.
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--seconds", type=float, default=1, help="least time spent on each row")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    heading("Shortcut", "Measured on", "ms", "Gain")
    for name in arguments.only:
        case, make = (TIMED | COUNTED)[name]
        run = make()
        ways = {"fast": with_shortcut(name, run), "plain": without(name, run)}
        if name in TIMED:
            times = race(ways, arguments.seconds)
            row(f"`{name}`", case, 1e3 * times["fast"], times["plain"] / times["fast"])
        else:
            run()  # The first step also validates the base points.
            plain, fast = host_syncs(ways["plain"]), host_syncs(ways["fast"])
            row(f"`{name}`", case, "", f"host syncs: {fast} for {plain}")


if __name__ == "__main__":
    main()
