"""Orthogonal fine-tuning in PEFT, with exact rotations. Import this before loading an adapter."""

from ._export import export_oft
from ._format import ExpOFTConfig
from ._self_check import register_if_it_works

__all__ = ["ExpOFTConfig", "export_oft"]

register_if_it_works()
