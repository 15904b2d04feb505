"""Orthogonal fine-tuning in PEFT, with exact rotations. Import this before loading an adapter."""

from ._config import ExpOFTConfig
from ._model import register

__all__ = ["ExpOFTConfig"]

register()
