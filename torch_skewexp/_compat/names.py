"""Looking up private names of PyTorch, any of which a later release may drop.

Note [Private names]
Each private name belongs to a `Feature`, and is looked up once, on import. A missing name never
stops the import. The code that would use it asks `is_available`, and otherwise takes a slower
public way, or goes without that one feature. The user gets one warning, when that first happens.
"""

import pkgutil
import warnings
from typing import Any

import torch

NAMES: list[str] = []


class Feature:
    def __init__(self, loss: str) -> None:
        """`loss` is a sentence that says what a user gives up if one of the names is missing."""
        self.loss = loss
        self.missing: list[str] = []
        self.has_warned = False

    def find(self, name: str) -> Any:
        """The object of a name such as "torch._C:_has_storage", or None."""
        NAMES.append(name)
        try:
            return pkgutil.resolve_name(name)
        except (AttributeError, ImportError):
            self.missing.append(name.replace(":", "."))
            return None

    def attribute(self, name: str) -> str:
        """As `find`, for something that is read where it is used. Returns its name's last part."""
        self.find(name)
        return name.replace(":", ".").rpartition(".")[2]

    def expect(self, instance: object, *attributes: str) -> None:
        """Checks for attributes that only an instance has."""
        module, kind = type(instance).__module__, type(instance).__name__
        NAMES.extend(f"{module}:{kind}.{name}" for name in attributes)
        self.missing += [f"{kind}.{name}" for name in attributes if not hasattr(instance, name)]

    def message(self) -> str:
        if torch.__version__ < "2.6":
            remedy = "upgrade PyTorch to 2.6 or later"
        else:
            remedy = "upgrade torch_skewexp"
        return (
            f"PyTorch {torch.__version__} has no {self.missing[0]}. {self.loss} To get that back, "
            f"{remedy}."
        )

    def is_available(self) -> bool:
        if not self.missing:
            return True
        if not self.has_warned and not torch.compiler.is_dynamo_compiling():
            self.has_warned = True
            warnings.warn(self.message(), stacklevel=3)
        return False

    def require(self) -> None:
        """For a feature that has no other way."""
        if self.missing:
            raise RuntimeError(self.message())
