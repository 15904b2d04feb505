"""The configuration, and the type under which PEFT knows it."""

from dataclasses import dataclass
from enum import Enum

from ._names import OFTConfig


class PeftType(str, Enum):
    """PEFT's own list is closed. Without this package, its error names the type that it lacks."""

    TORCH_SKEWEXP_OFT = "TORCH_SKEWEXP_OFT"


@dataclass
class ExpOFTConfig(OFTConfig):
    """PEFT's `OFTConfig`, with the exact exponential in place of the truncated Cayley series.

    Each block of the rotation is exp(2 (U - U^T)), for the upper triangle U that PEFT stores. That
    agrees with PEFT's map to second order, so learning rates carry over. It takes the arguments of
    `OFTConfig`, but for `use_cayley_neumann` and `num_cayley_neumann_terms`.

    Raises:
        ValueError: for one of those two, or a `module_dropout` outside 0 to 1.

    Examples:
        >>> from peft import get_peft_model
        >>> config = ExpOFTConfig(oft_block_size=4, target_modules=["0"])
        >>> model = get_peft_model(nn.Sequential(nn.Linear(8, 2)), config)
        >>> model.get_nb_trainable_parameters()
        (12, 30)
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.peft_type = PeftType.TORCH_SKEWEXP_OFT
        for name in ("use_cayley_neumann", "num_cayley_neumann_terms"):
            if getattr(self, name) != getattr(OFTConfig, name):
                raise ValueError(
                    f"{name} chooses among forms of the Cayley map, which ExpOFTConfig replaces by "
                    "the exact exponential: leave it out"
                )
        if not 0 <= self.module_dropout <= 1:
            raise ValueError(f"module_dropout is {self.module_dropout}: choose one from 0 to 1")
