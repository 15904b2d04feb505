"""Every way of taking first and second derivatives."""

import itertools

import torch
from oracles import F64, close
from torch import func
from torch.autograd import forward_ad, gradcheck, gradgradcheck


def dual_tangent(f, x, v):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent


def double_backward(f, x, v):
    x = x.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(f(x), x, create_graph=True)
    return torch.autograd.grad(gradient, x, v)[0]


def forward_over_backward(f, x, v):
    def gradient(x):
        return torch.autograd.grad(f(x), x)[0]

    return dual_tangent(gradient, x.detach().requires_grad_(), v)


def transforms(f, x):
    """Each transform of f at x, by name. Second derivatives are taken on a plane through x."""
    generator = torch.Generator().manual_seed(1)
    v, w = (torch.randn(x.shape, dtype=F64, generator=generator, device="cpu").to(x) for _ in "vw")
    origin = x.new_zeros(2)

    def scalar(x):
        return (3 * f(x)).sin().sum()

    def on_plane(t):
        return f(x + t[0] * v + t[1] * w)

    found = {
        "value": f(x),
        "grad": func.grad(scalar)(x),
        "jvp": func.jvp(f, (x,), (v,))[1],
        "dual": dual_tangent(f, x, v),
        "vmap": func.vmap(f, in_dims=-1)(torch.stack([x, x + 1e-7 * v], -1)),
        "vmap of grad": func.vmap(func.grad(scalar))(torch.stack([x, x + 1e-7 * w])),
        "jacrev": func.jacrev(f)(x),
        "jacfwd": func.jacfwd(f)(x),
        "hessian": func.hessian(scalar)(x),
        "double backward": double_backward(scalar, x, v),
        "forward over backward": forward_over_backward(scalar, x, v),
    }
    for outer, inner in itertools.product([func.jacrev, func.jacfwd], repeat=2):
        found[f"{outer.__name__} of {inner.__name__}"] = outer(inner(on_plane))(origin)
    return found


def assert_same_transforms(f, reference, x):
    close(transforms(f, x), transforms(reference, x), 1e-10)


def thorough_gradcheck(f, *inputs, second=True):
    inputs = [x.detach().requires_grad_() for x in inputs]
    assert gradcheck(f, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert not second or gradgradcheck(f, inputs, check_fwd_over_rev=True, fast_mode=True)
