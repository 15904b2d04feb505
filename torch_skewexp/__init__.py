"""The exact exponential of skew-symmetric matrices, and orthogonal layers built on it."""

from . import grassmann, stiefel
from ._backends.policy import use_backend
from ._functions.exponential import dexp, dexp_adjoint, expm, skew
from ._functions.logarithm import logm, unwrap
from ._functions.multiply import expm_multiply
from ._functions.polar import polar
from ._functions.schur import conjugate_distance, dexp_inv, schur
from ._optim.adam import OrthogonalAdam
from ._optim.groups import param_groups
from ._optim.muon import OrthogonalMuon
from ._optim.orthogonalize import orthogonalize_
from ._optim.sgd import OrthogonalSGD
from .nn._adapter import rotation_adapter
from .nn._convolution import orthogonal_conv
from .nn._merge import merge
from .nn._orthogonal import orthogonal
from .nn._rebase import auto_rebase, rebase
from .nn._shortcuts.cached import cached

__all__ = [
    "OrthogonalAdam",
    "OrthogonalMuon",
    "OrthogonalSGD",
    "auto_rebase",
    "cached",
    "conjugate_distance",
    "dexp",
    "dexp_adjoint",
    "dexp_inv",
    "expm",
    "expm_multiply",
    "grassmann",
    "logm",
    "merge",
    "orthogonal",
    "orthogonal_conv",
    "orthogonalize_",
    "param_groups",
    "polar",
    "rebase",
    "rotation_adapter",
    "schur",
    "skew",
    "stiefel",
    "unwrap",
    "use_backend",
]
