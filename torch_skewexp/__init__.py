"""The exact exponential of skew-symmetric matrices, and orthogonal layers built on it."""

from ._backends.choice import use_backend
from ._exponential import conjugate_distance, dexp, dexp_adjoint, dexp_inv, expm, skew
from ._logarithm import logm, unwrap
from ._multiply import expm_multiply
from ._optim.adam import OrthogonalAdam
from ._optim.sgd import OrthogonalSGD
from ._schur import schur
from .nn._adapter import rotation_adapter
from .nn._convolution import orthogonal_conv
from .nn._merge import merge
from .nn._orthogonal import orthogonal
from .nn._rebase import auto_rebase, rebase
from .nn._shortcuts import cached

__all__ = [
    "OrthogonalAdam",
    "OrthogonalSGD",
    "auto_rebase",
    "cached",
    "conjugate_distance",
    "dexp",
    "dexp_adjoint",
    "dexp_inv",
    "expm",
    "expm_multiply",
    "logm",
    "merge",
    "orthogonal",
    "orthogonal_conv",
    "rebase",
    "rotation_adapter",
    "schur",
    "skew",
    "unwrap",
    "use_backend",
]
