"""Each private name of PyTorch still does what torch_skewexp/_compat takes it to do."""

import pytest
import torch
from releases import HAS_TORCHSCRIPT
from torch import func, nn
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torch_skewexp._backends.native import cpu
from torch_skewexp._compat.autograd import autograd_kernel, lazy_views, node, primals
from torch_skewexp._compat.modules import (
    LIST_WEIGHTS,
    RELIST_WEIGHTS,
    WEIGHT_LIST,
    WEIGHT_NAMES,
    Convertible,
    children,
    is_hooked,
    own_tensors,
    parametrize_cache,
    runs_step_hooks,
    tensors_named,
    version,
)
from torch_skewexp._compat.tracing import is_traced, region


@pytest.mark.filterwarnings("ignore")
def test_every_observer_is_noticed():
    seen, x = [], torch.ones(2)

    def probe(y):
        seen.append(not is_traced([y]))
        return y.sum()

    probe(x), probe(nn.Parameter(x))
    assert seen == [True, True]
    func.vmap(probe)(x), func.grad(probe)(x), make_fx(probe)(x), probe(x.to("meta"))
    if HAS_TORCHSCRIPT:
        torch.jit.trace(probe, x, check_trace=False)
    with forward_ad.dual_level():
        probe(x)
    doubled = 2 * x.requires_grad_()
    doubled.register_hook(lambda gradient: probe(gradient) * gradient)
    torch.autograd.grad(doubled, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(doubled.sgn().sum(), x)
    assert seen[2:] == [False] * (7 + HAS_TORCHSCRIPT)


@pytest.fixture(scope="session")  # PyTorch 2.10 fails to compile once a library is gone.
def cube():
    """An operator whose kernel no transform can see into."""

    def forward(ctx, x, next_level):
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)
        with next_level:
            return torch.ops.guarded.cube(x)

    def backward(ctx, gradient):
        return 3 * ctx.saved_tensors[0] ** 2 * gradient, None, None  # one None too many

    def jvp(ctx, tangent, _):
        with primals(ctx.saved_tensors) as (x,):
            return 3 * x**2 * tangent

    apply = node("Cube", forward=forward, backward=backward, jvp=jvp)
    library = torch.library.Library("guarded", "DEF")
    library.define("cube(Tensor x) -> Tensor")
    library.impl("cube", lambda x: torch.tensor(x.item() ** 3), "CPU")
    library.impl("cube", autograd_kernel(apply), "Autograd")
    yield torch.ops.guarded.cube


def forward_derivative(f):
    return lambda x: func.jvp(f, (x,), (torch.ones_like(x),))[1]


@pytest.mark.parametrize("outer", [func.grad, forward_derivative])
@pytest.mark.parametrize("inner", [func.grad, forward_derivative])
def test_each_level_records_its_own_node(cube, outer, inner):
    x = torch.tensor(5.0)
    assert outer(inner(cube))(x) == 30
    assert outer(inner(lambda x: x * cube(x)))(x) == 300  # the outer level must see cube itself


def test_no_grad_reaches_every_level(cube):
    frozen = torch.no_grad()(cube)
    assert func.grad(func.grad(lambda x: x * frozen(x)))(torch.tensor(5.0)) == 0


def test_lazy_views_work_again_beneath_a_mode():
    seen, z = [], torch.tensor([1j])

    class Probe(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            with lazy_views():
                seen.extend([(z.conj() + 0).item(), (z.conj().imag + 0).item()])
            return function(*args)

    with Probe():
        z.sin()
    assert seen == [-1j, -1]


def test_pytorchs_threads_are_found():
    assert cpu.Cpu().planner.parallel_for


def test_a_recurrent_module_computes_with_its_list_of_weights():
    rnn, x = nn.RNN(2, 2, bias=False), torch.ones(1, 2)
    assert getattr(rnn, WEIGHT_NAMES) == ["weight_ih_l0", "weight_hh_l0"]
    setattr(rnn, RELIST_WEIGHTS, lambda: None)
    setattr(rnn, WEIGHT_LIST, [torch.zeros(2, 2)] * 2)
    assert not rnn(x)[0].any()
    getattr(rnn, LIST_WEIGHTS)()
    assert rnn(x)[0].any()


def test_versions_count_writes():
    x = torch.ones(2)
    before = version(x)
    x.detach().mul_(2)
    assert version(x) == before + 1
    with torch.inference_mode():
        assert version(x + 1) is None


def test_the_cache_of_parametrize_lasts_as_long_as_its_context():
    assert parametrize_cache() is None
    with nn.utils.parametrize.cached():
        parametrize_cache()["key"] = 1
    with nn.utils.parametrize.cached():
        assert parametrize_cache() == {}


def test_children_and_conversions():
    class Doubling(Convertible):
        def converted(self, tensor, convert):
            return 2 * convert(tensor)

    module = Doubling()
    module.child = nn.BatchNorm1d(1)
    assert children(module) == {"child": module.child}
    assert module.double().child.weight.tolist() == [2.0]


def test_only_an_initialized_optimizer_runs_hooks():
    assert runs_step_hooks(torch.optim.SGD([torch.ones(1)]))
    assert not runs_step_hooks(object.__new__(torch.optim.SGD))


def test_the_context_changes_in_checkpoints_backward_passes_and_transforms():
    seen, x = [], torch.ones(2, requires_grad=True)

    def probe(y):
        seen.append(region())
        return y.sin().sum()

    checkpoint(probe, x, use_reentrant=False).backward()
    checkpoint(probe, x, use_reentrant=True).backward()
    func.grad(probe)(x), make_fx(probe)(x)
    assert [context == region() for context in seen] == [False] * 2 + [True] + [False] * 3


def test_a_modules_tensors_and_hooks():
    norm = nn.BatchNorm1d(1)
    assert [*map(list, own_tensors(norm))] == [
        ["weight", "bias"],
        [*dict(norm.named_buffers())],
    ]
    assert tensors_named(norm, ["bias", "running_var"]) == [norm.bias, norm.running_var]
    for kind in ("forward", "forward_pre", "full_backward", "full_backward_pre"):
        assert not is_hooked(norm)
        with getattr(norm, f"register_{kind}_hook")(print):
            assert is_hooked(norm)
