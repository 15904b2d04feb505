"""Everything that depends on PyTorch's insides, any of which a later release may drop.

Note [Private names]
Each private name is looked up once, on import, for one of two features. If a name of `REQUIRED` is
missing, the import fails and says which. The names of `LAYER_SHORTCUTS` only tell a layer whether
it may take a shortcut. Without one of those, layers take none, and the user gets one warning.
"""

import pkgutil
import warnings
from typing import Any

import torch


class Feature:
    def __init__(self, is_required: bool) -> None:
        self.is_required, self.is_available = is_required, True
        self.names: list[str] = []

    def find(self, name: str, instance: object = None) -> Any:
        """The object of a name such as "torch._C:_has_storage", or None if that may be missing.

        An attribute that only instances have is looked up in the one that is given.
        """
        self.names.append(name)
        try:
            if instance is not None:
                return getattr(instance, name.rpartition(".")[2])
            return pkgutil.resolve_name(name)
        except (AttributeError, ImportError) as error:
            cause = f"PyTorch {torch.__version__} has no {name.replace(':', '.')}"
            remedy = "Upgrade torch_skewexp, or install a PyTorch from 2.10 to 2.16."
            if self.is_required:
                raise ImportError(f"{cause}, which torch_skewexp needs. {remedy}") from error
            if self.is_available:
                loss = "so layers take no shortcuts, and `cached` caches nothing"
                warnings.warn(f"{cause}, {loss}. {remedy}", stacklevel=2)
            self.is_available = False
            return None

    def attribute(self, name: str) -> str:
        """As `find`, for something that is read where it is used. Returns its name's last part."""
        self.find(name)
        return name.replace(":", ".").rpartition(".")[2]


REQUIRED, LAYER_SHORTCUTS = Feature(is_required=True), Feature(is_required=False)
