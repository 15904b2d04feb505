"""Every public function and class, with those of a module under names such as "stiefel.log"."""

import inspect

import torch_skewexp as se

MODULES = [name for name in se.__all__ if inspect.ismodule(getattr(se, name))]
PUBLIC = [name for name in se.__all__ if name not in MODULES]
PUBLIC += [f"{module}.{name}" for module in MODULES for name in getattr(se, module).__all__]
