"""Inputs, and answers that owe nothing to the package."""

import math

import mpmath
import torch
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp._compat.tracing import is_traced
from torch_skewexp._math.layouts import PACKED

F64, C128 = torch.float64, torch.complex128


def skew(X):
    return (X - X.mH) / 2


def uniform(*shape, dtype=F64):
    """Skew matrices of shape (*batch, n, n), with entries uniform on [-1, 1]."""
    lower = (2 * torch.rand(*shape, shape[-1], dtype=dtype) - 1).tril(-1)
    return lower - lower.mH


def with_norm(A, norm):
    return A * (norm / matrix_norm(A, 2, keepdim=True).clamp(min=1e-30))


def rotation(n):
    Q = torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q
    Q[:, 0] *= Q.det().sign()
    return Q


def with_angles(angles, n, rotated=True):
    A = torch.zeros(n, n, dtype=F64)
    for j, angle in enumerate(list(angles)[: n // 2]):
        A[2 * j + 1, 2 * j], A[2 * j, 2 * j + 1] = angle, -angle
    R = rotation(n) if rotated else torch.eye(n, dtype=F64)
    return skew(R @ A @ R.T)


def anti_hermitian(*shape):
    return skew(torch.randn(*shape, shape[-1], dtype=C128))


def unitary(*shape):
    """Uniformly random."""
    Q, R = torch.linalg.qr(torch.randn(*shape, shape[-1], dtype=C128))
    return Q * R.diagonal(dim1=-2, dim2=-1).sgn()[..., None, :]


def with_phases(angles, n, rotated=True):
    """V diag(i angles) V^H, with zeros for the angles that are missing."""
    values = 1j * torch.tensor([*angles, *[0] * n][:n], dtype=F64)
    V = unitary(n) if rotated else torch.eye(n, dtype=C128)
    return skew(V * values @ V.mH)


def tridiagonal(entries):
    lower = torch.diag(torch.as_tensor(entries, dtype=F64), -1)
    return lower - lower.T


_LAST_EIGH = [torch.empty(0, dtype=torch.complex128), None]


def _eigh(H):
    """Tests often ask about one matrix, or its negative, several times in a row."""
    last, found = _LAST_EIGH
    if not H.requires_grad and not is_traced([H]):
        if torch.equal(H, last):
            return found
        if torch.equal(-H, last):
            return -found[0], found[1]
        _LAST_EIGH[:] = H, torch.linalg.eigh(H)
        return _LAST_EIGH[1]
    return torch.linalg.eigh(H)


def daleckii_krein(A, X=None):
    """exp(A), or Dexp(A)[X], from eigh in complex128."""
    values, V = _eigh(A.cpu().to(torch.complex128) * -1j)
    if X is None:
        result = (V * (1j * values).exp()[..., None, :]) @ V.mH
    else:
        a, b = values[..., :, None], values[..., None, :]
        weights = torch.sinc((a - b) / (2 * math.pi)) * (0.5j * (a + b)).exp()
        result = V @ ((V.mH @ X.cpu().to(V.dtype) @ V) * weights) @ V.mH
    return result if A.is_complex() else result.real


def exact(A, X):
    """exp(A) and Dexp(A)[X] in 256-bit arithmetic."""
    n = len(A)
    block = torch.cat([torch.cat([A, X], 1), torch.cat([0 * A, A], 1)])
    with mpmath.workprec(256):
        E = mpmath.expm(mpmath.matrix(block.tolist()))
        E = torch.tensor([[complex(x) for x in row] for row in E.tolist()], dtype=C128)
    E = E if A.is_complex() else E.real
    return E[:n, :n], E[:n, n:]


def power_series(X):
    """exp(skew(X)) from products alone, so that every transform of PyTorch's applies to it."""
    A, eye = skew(X) / 8, torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    total = eye
    for k in range(12, 0, -1):
        total = eye + A @ total / k
    for _ in range(3):
        total = total @ total
    return total


def value_and_gradient(A, G):
    A = A.detach().requires_grad_()
    Q = se.expm(A)
    return Q.detach(), torch.autograd.grad(Q, A, G)[0]


def defect(W):
    """max |W^H W - I| of the tall orientation."""
    W = W.detach().cpu().to(torch.complex128)
    W = W if W.shape[-2] >= W.shape[-1] else W.mT
    return (W.mH @ W - torch.eye(W.shape[-1], device="cpu")).abs().max().item()


def assert_contract(A, G=None, expected=None):
    """The accuracy contract, for the value with and without a gradient and for the gradient."""
    G = torch.randn_like(A) if G is None else G
    Q, gradient = value_and_gradient(A, G)
    assert Q.dtype == gradient.dtype == A.dtype and Q.shape == gradient.shape == A.shape
    eps, root = torch.finfo(A.dtype).eps, math.sqrt(A.shape[-1])
    wide = torch.complex128 if A.is_complex() else F64
    alone, Q, gradient, A, G = (M.cpu().to(wide) for M in (se.expm(A), Q, gradient, A, G))
    value, adjoint = expected or (daleckii_krein(A), daleckii_krein(A.mH, G))
    bound = 10 * eps * (root + matrix_norm(A, 2))
    for found in (Q, alone):
        assert (matrix_norm(found - value) / root / bound).max() <= 1
        assert defect(found) <= 20 * eps * root
    assert (matrix_norm(gradient - skew(adjoint)) / matrix_norm(G) / bound).max() <= 1
    assert torch.equal(gradient, -gradient.mH)


def assert_near_decides_ties(A, noise, device):
    """A guide that commutes with A gives A back, and a noisy one still gives a logarithm."""
    Q = daleckii_krein(A)
    close(se.logm(Q.to(device), near=(0.97 * A).to(device)), A, 1e-12)
    found = se.logm(Q.to(device), near=(A + 0.1 * noise).to(device))
    close(daleckii_krein(found), Q, 1e-13)


def close(found, expected, tolerance):
    """Asserts that no entry is further than `tolerance` from what is expected."""
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance, check_device=False)


def spectra(n):
    """Skew matrices that have stalled or broken other eigensolvers."""
    m = n // 2
    families = [
        [0] * m,
        [1.0] * m,
        [math.pi] * m,
        [3.0] + [0] * m,
        [10.0**-k for k in range(m)],
        [10.0 ** (-3 * k) for k in range(m)][::-1],
        [1 + 1e-7 * k for k in range(m)],
        [1 + 1e-15 * k for k in range(m)],
        [2.0, 1e-9] * m,
    ]
    found = [with_angles(angles, n, rotated) for angles in families for rotated in (False, True)]
    found += [tridiagonal(([1, 2, 1, glue] * n)[: n - 1]) for glue in (0, 1e-6, 1e-14)]
    found += [tridiagonal(([0, 1] * n)[: n - 1]), tridiagonal([1] * (n - 1))]
    graded = [0.03**k for k in range(n - 1)]
    return torch.stack([*found, tridiagonal(graded), tridiagonal(graded[::-1])])


def complex_spectra(n):
    """The same for skew-Hermitian matrices, whose angles have signs and need not come in pairs."""
    families = [
        [1.0] * n,
        [math.pi, -math.pi] * n,
        [3.0],
        [2.0, 2.0, -1.0] * n,
        [(-10.0) ** -k for k in range(n)],
        [10.0 ** (-3 * k) for k in range(n)][::-1],
        [1 + 1e-7 * k for k in range(n)],
        [(-1) ** k * (1 + 1e-15 * k) for k in range(n)],
    ]
    found = [with_phases(angles, n, rotated) for angles in families for rotated in (False, True)]
    wilkinson = torch.diag((torch.arange(n, dtype=F64) - n // 2).abs())
    found.append(1j * (wilkinson + tridiagonal([1] * (n - 1)).abs()))
    real = spectra(n)[[0, 3, *range(-7, 0)]]
    return torch.cat([torch.stack(found), real.to(C128), 1j * real.abs()])


HARD_ANGLES = [
    [math.pi] * 20,
    [math.pi, 1, 0.3],
    [0.7, math.pi - 0.7] * 10,
    [math.pi / 2, math.pi / 3, 2 * math.pi / 3, math.pi / 2],
    [1 + 1e-9 * k for k in range(20)],
    [math.pi - 1e-9, math.pi - 2e-9, math.pi, 1e-9],
    [1e-9, 2e-9],
    [],
]


def nearest_rotation(M):
    U, _, Vh = torch.linalg.svd(M)
    return U @ Vh


def dense(packed, n, layout=PACKED):
    """The skew matrices of packed generators."""
    places = torch.tril_indices(n, n, -1) if layout == PACKED else torch.triu_indices(n, n, 1)
    basis = torch.zeros(packed.shape[-1], n, n, dtype=packed.dtype)
    basis[torch.arange(len(basis)), places[0], places[1]] = 1 if layout == PACKED else 2
    return torch.einsum("...p,pij->...ij", packed, (basis - basis.mT).to(packed.device))
