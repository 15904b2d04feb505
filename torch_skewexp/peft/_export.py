"""Converts a saved adapter into one of PEFT's own OFT, which needs nothing of this package."""

import json
import math
import os
import re
import shutil
import stat
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from peft import load_peft_weights
from torch import Tensor

from .._backends.policy import use_backend
from .._math.layouts import PACKED_HALF, dense_shape, pairs, to_skew
from .._math.matrices import eye_like
from . import _names
from ._format import (
    CONV1D_MARK,
    FIRST_MARK,
    GENERATORS,
    ExpOFTConfig,
    PeftType,
    check_format,
    check_marks,
    is_mark,
)
from ._rotation import blocks_of

_CONFIG = "adapter_config.json"
_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
# PEFT also loads keys that still have the name of their adapter.
_NAMED_GENERATOR = re.compile(r"(\.oft_(?:embedding_)?R)\.[^.]+(\.weight)$")
# A Trainer's state belongs to our generators, and would mislead a run that resumed from the export.
_TRAINING_STATE = ("optimizer*", "scheduler.*", "scaler.*", "rng_state*", "trainer_state.json")
_GPT2_LAYERS = (".c_attn.", ".q_attn.", ".c_proj.", ".c_fc.")
# PEFT's solve in single precision may miss an entry of a block by this much.
_TOLERANCE = 1e-5
_MERGE = "serve a merged model instead, from merge_and_unload()"


def _weight_files(source: Path) -> list[Path]:
    """The first of these is the one that PEFT would load."""
    return [source / name for name in _WEIGHTS if (source / name).is_file()]


def _read(source: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    weights = _weight_files(source)
    if not weights or not (source / _CONFIG).is_file():
        raise FileNotFoundError(
            f"{source} does not hold {_CONFIG} and {_WEIGHTS[0]}: pass the folder that "
            "save_pretrained wrote, or its subfolder for a named adapter"
        )
    config = ExpOFTConfig.from_json_file(str(source / _CONFIG))
    if config.get("peft_type") != PeftType.TORCH_SKEWEXP_OFT:
        raise ValueError(
            f"{source} holds an adapter of type {config.get('peft_type')}, which needs no export: "
            "load it as it is"
        )
    check_format(config.pop("torch_skewexp_format", 1))
    tensors = load_peft_weights(str(source), "cpu")
    check_marks({key: value for key, value in tensors.items() if is_mark(key)})
    renamed = {_NAMED_GENERATOR.sub(r"\1\2", key): value for key, value in tensors.items()}
    if len(renamed) < len(tensors):
        raise ValueError(f"{weights[0]} holds several adapters: save each with save_pretrained")
    if not any(key.endswith(GENERATORS) for key in renamed):
        raise ValueError(f"{weights[0]} holds no generators: save the adapter with save_pretrained")
    return config, renamed


def _fits(packed: Tensor, config: dict[str, Any]) -> bool:
    """Whether PEFT would give some layer generators of this shape. Its width is not in the file."""
    if packed.dim() != 2 or len(packed) == 0 or not packed.is_floating_point():
        return False
    count, size = len(packed), dense_shape(packed, PACKED_HALF)[-1]
    if pairs(size) != packed.shape[1]:
        return False
    wanted_size = config.get("oft_block_size", ExpOFTConfig.oft_block_size)
    if config.get("block_share"):  # The number of blocks is unknown too.
        sizes = (
            _names.nearest_divisor(None, blocks * size, wanted_size) for blocks in range(1, 257)
        )
        return count == 1 and (not wanted_size or size in sizes)
    if wanted_size:
        return _names.nearest_divisor(None, count * size, wanted_size) == size
    return _names.nearest_divisor(None, count * size, config.get("r", 0)) == count


def _refuse_conv1d(tensors: dict[str, Tensor]) -> None:
    reason = "PEFT's own OFT cannot adapt the Conv1D layers of GPT-2 and its relatives"
    if any(key.endswith(CONV1D_MARK) for key in tensors):
        raise ValueError(f"{reason}, and this adapter has some: {_MERGE}")
    is_first_format = any(key.endswith(FIRST_MARK) for key in tensors)
    if is_first_format and any(name in key for key in tensors for name in _GPT2_LAYERS):
        warnings.warn(
            f"{reason}. This adapter is too old to say whether it has any, but its layers have "
            f"their names. If PEFT refuses the export, {_MERGE}",
            stacklevel=3,
        )


def _constrained(packed: Tensor, eps: float) -> Tensor:
    """The generators as `coft` projects them before each use."""
    norms = math.sqrt(2) * packed.norm(dim=-1, keepdim=True)
    limit = eps / math.sqrt(len(packed))
    return packed * torch.where(norms > limit, limit / norms, 1)


def _cayley(S: Tensor) -> Tensor:
    """(I - S)(I + S)^-1, which is PEFT's map and also its own inverse. It is NaN if singular."""
    eye = eye_like(S)
    result, info = torch.linalg.solve_ex(eye + S, eye - S, left=False)
    return result.masked_fill((info != 0)[:, None, None], math.nan)


def _converted(key: str, packed: Tensor, config: dict[str, Any]) -> Tensor:
    """The generators that give the same blocks under the exact Cayley map."""
    layer = key.removeprefix("base_model.model.").rpartition(".oft_")[0]
    if not _fits(packed, config):
        raise ValueError(
            f"the generators of {layer} have the shape {tuple(packed.shape)}, which does not go "
            f"with the oft_block_size and r in {_CONFIG}: export the files that were saved together"
        )
    if not packed.isfinite().all():
        raise ValueError(f"the adapter of {layer} holds NaN or inf: export an earlier checkpoint")
    exact = packed.double()
    if config.get("coft"):
        exact = _constrained(exact, ({"eps": ExpOFTConfig.eps} | config)["eps"])
    R = blocks_of(exact)
    S = _cayley(R)
    rows, columns = torch.triu_indices(R.shape[-1], R.shape[-1], 1)
    result = ((S - S.mT) / 2)[:, rows, columns].to(torch.promote_types(packed.dtype, torch.float32))
    # The check is in single precision, in which PEFT will compute the blocks.
    as_served = _cayley(to_skew(result.float(), PACKED_HALF) / 2)
    if not ((as_served - R).abs() <= _TOLERANCE).all():
        raise ValueError(
            f"a block of {layer} rotates by nearly pi, which PEFT's Cayley map cannot express "
            f"accurately: {_MERGE}"
        )
    return result.contiguous()


def _is_copied(path: Path) -> bool:
    """A folder that holds a model of its own is another adapter, or a Trainer's checkpoint."""
    if path.is_dir():
        return not (path.name.startswith((".", "global_step")) or any(path.rglob(_CONFIG)))
    return not any(map(path.match, (_CONFIG, *_WEIGHTS, *_TRAINING_STATE)))


def _write(source: Path, target: Path, config: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """All the files are complete before any appears in the target."""
    from safetensors.torch import save_file

    is_new = not target.exists()
    target.parent.mkdir(parents=True, exist_ok=True)
    # A folder that exists is filled in place, so it keeps its mode and whoever is working in it.
    beside = target.parent if is_new else target
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=beside) as scratch:
        (folder := Path(scratch, "adapter")).mkdir()
        for path in filter(_is_copied, source.iterdir()):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        (folder / _CONFIG).write_text(json.dumps(config, indent=2), encoding="utf-8")
        save_file(tensors, folder / _WEIGHTS[0], metadata={"format": "pt"})
        shutil.copymode(source / _CONFIG, folder / _CONFIG)
        shutil.copymode(_weight_files(source)[0], folder / _WEIGHTS[0])
        if is_new:
            folder.chmod(source.stat().st_mode | stat.S_IRWXU)
            folder.rename(target)
            return
        # A loader looks for the configuration first, so that comes last.
        for path in sorted(folder.iterdir(), key=lambda path: path.name == _CONFIG):
            path.rename(target / path.name)


def export_oft(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> None:
    """Converts a saved `ExpOFTConfig` adapter into one for plain PEFT, with the same outputs.

    The result is an `OFTConfig` adapter with `use_cayley_neumann=False`. It keeps `modules_to_save`
    and the other files of the folder, such as a tokenizer's, with their permissions. It leaves out
    a Trainer's state. The source is never changed, and after an error there is no target.

    Args:
        source: the folder that `save_pretrained` wrote.
        target: a folder outside the source, which is empty or does not exist yet.

    Raises:
        FileNotFoundError: if the source holds no adapter.
        FileExistsError: if the target exists, and is not an empty folder.
        ValueError: if PEFT's OFT cannot express the adapter, because it has Conv1D layers or an
            angle near pi; if it is of another type or a later format; if its files do not go
            together; or if the target is inside the source.

    Examples:
        >>> from peft import PeftModel, get_peft_model
        >>> config = ExpOFTConfig(oft_block_size=4, target_modules=["0"])
        >>> get_peft_model(nn.Sequential(nn.Linear(8, 2)), config).save_pretrained("ours")
        >>> export_oft("ours", "plain")
        >>> served = PeftModel.from_pretrained(nn.Sequential(nn.Linear(8, 2)), "plain")
        >>> type(served.peft_config["default"]).__name__
        'OFTConfig'
    """
    source, target = Path(source).resolve(), Path(target).resolve()
    if target.is_relative_to(source):
        raise ValueError(f"the target {target} is inside the source: choose a folder beside it")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise FileExistsError(f"{target} exists, and is not an empty folder: choose a new one")
    config, tensors = _read(source)
    _refuse_conv1d(tensors)
    with torch.device("cpu"), torch.autocast("cpu", enabled=False), use_backend("auto"):
        converted = {
            key: _converted(key, value, config)
            if key.endswith(GENERATORS)
            else value.contiguous().clone()
            for key, value in tensors.items()
            if not is_mark(key)
        }
    # The generators have been projected. PEFT must not project their Cayley form again.
    changes = {"use_cayley_neumann": False, "coft": False, "fan_in_fan_out": False}
    _write(source, target, config | changes | {"peft_type": "OFT"}, converted)
