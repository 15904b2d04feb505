"""From a model to the groups of an optimizer."""

from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..nn._validation import CONVOLUTIONS, TRANSPOSED, check_module, gates_of, is_conv1d
from .rules import Group
from .stack import Layout

# These are the names of linear layers that make queries or keys, and of those that hold Q, K and V,
# or K and V, side by side.
_QUERIES_OR_KEYS = ("q_proj", "k_proj", "query", "key", "q", "k", "q_lin", "k_lin", "wq", "wk")
_PACKED = ("c_attn", "qkv", "qkv_proj", "query_key_value", "to_qkv", "Wqkv")
# An attention module gives the size of a head under one of these names.
_HEAD_SIZES = ("head_dim", "head_size", "attention_head_size", "key_value_proj_dim")


def _head_size(attention: nn.Module) -> int | None:
    sizes = [getattr(attention, name, None) for name in _HEAD_SIZES]
    return next((size for size in sizes if isinstance(size, int) and size > 0), None)


def _blocks(role: str, outputs: int, inputs: int, head_size: int | None) -> int:
    """A matrix for each head of Q and K trains best. See examples/pretraining.py."""
    if role in _QUERIES_OR_KEYS + _PACKED and head_size and outputs % head_size == 0:
        return outputs // head_size
    return outputs // inputs if role in _PACKED and outputs in (2 * inputs, 3 * inputs) else 1


def _layout(model: nn.Module, full_name: str, weight: Tensor, by_heads: bool) -> Layout | None:
    """How this parameter is cut into matrices, or None if it stays plain."""
    path, _, name = full_name.rpartition(".")
    module, (parent, _, role) = model.get_submodule(path), path.rpartition(".")
    is_transposed = is_conv1d(type(module))
    if name == "weight" and (is_transposed or isinstance(module, nn.Linear)) and weight.dim() == 2:
        outputs, inputs = weight.shape[::-1] if is_transposed else weight.shape
        head_size = _head_size(model.get_submodule(parent)) if by_heads else None
        blocks = _blocks(role, outputs, inputs, head_size)
        return Layout(False, blocks, int(is_transposed and blocks > 1))
    if name == "weight" and isinstance(module, CONVOLUTIONS + TRANSPOSED):
        return Layout(True, module.groups, 0)
    if isinstance(module, nn.MultiheadAttention) and name.endswith("proj_weight"):
        role, (outputs, inputs) = name.removesuffix("_weight"), weight.shape
        role = "qkv" if role == "in_proj" else role
        return Layout(
            False, _blocks(role, outputs, inputs, module.head_dim if by_heads else None), 0
        )
    if isinstance(module, (nn.RNNBase, nn.RNNCellBase)) and name.startswith("weight_"):
        return Layout(False, gates_of(module, name) or 1, 0)
    is_of_experts = "expert" in f"{path} {type(module).__name__}".lower()
    if is_of_experts and weight.dim() == 3 and "bias" not in name:
        return Layout(False, 1, 0)
    return None


def _plain_modules(model: nn.Module) -> Iterator[nn.Module]:
    """Those whose parameters stay plain, with all the modules inside them."""
    for module in model.modules():
        if isinstance(module, (nn.Embedding, nn.EmbeddingBag, parametrize.ParametrizationList)):
            yield module
        if callable(find := getattr(type(module), "get_output_embeddings", None)):
            yield from filter(lambda head: head is not None, [find(module)])
        if hasattr(type(module), "get_base_layer"):  # This is one of PEFT's adapted layers.
            yield from (child for name, child in module.named_children() if name != "base_layer")


def param_groups(model: nn.Module, *, exclude: Iterable[str] = (), **options: Any) -> list[Group]:
    """Groups of named parameters for our optimizers: the hidden matrices, and all the rest.

    It changes no weight. The matrices are those of linear layers, convolutions (flattened, for each
    group), attention and recurrent modules (for each of Q, K and V, and each gate), and stacks of
    experts. Without `keep_gram`, each head of Q and K is a matrix of its own, which trains better.

    Embeddings, whatever is tied to one, the model's `get_output_embeddings()`, and the parameters
    of parametrizations and adapters stay plain. What is frozen is left out.

    Args:
        model: any module.
        exclude: patterns of the names of more parameters that stay plain, as for `fnmatch`.
        options: keys for the orthogonal groups, such as `keep_gram=True`, `gain` or `lr`.

    Returns:
        The groups. The last has `"orthogonal": False`, if any parameter stays plain.

    Raises:
        TypeError: if `model` is not a module.
        ValueError: for a pattern that matches no parameter, or a parameter that has no shape yet.

    Examples:
        >>> model = nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4), nn.Linear(4, 2))
        >>> for group in se.param_groups(model, exclude=["2.*"]):
        ...     print([name for name, _ in group["params"]])
        ['1.weight']
        ['0.weight', '1.bias', '2.weight', '2.bias']
    """
    check_module(model)
    plain = {parameter for module in _plain_modules(model) for parameter in module.parameters()}
    names = list(model.named_parameters(remove_duplicate=False))
    for pattern in [exclude] if isinstance(exclude, str) else exclude:
        if not (matches := [parameter for name, parameter in names if fnmatchcase(name, pattern)]):
            raise ValueError(
                f"exclude has {pattern!r}, which matches no name of model.named_parameters(): give "
                f"a pattern for the whole name, such as '*{pattern.strip('*')}*'"
            )
        plain.update(matches)
    members: dict[Layout | None, list[tuple[str, Tensor]]] = {}
    for name, weight in model.named_parameters():
        if not weight.requires_grad:
            continue
        if nn.parameter.is_lazy(weight):
            raise ValueError(f"{name} has no shape yet: run one forward pass first")
        by_heads = not options.get("keep_gram")
        layout = None if weight in plain else _layout(model, name, weight, by_heads)
        if layout is not None and max(layout.matrix_shape(weight.shape)[1:]) <= 1:
            layout = None  # An orthogonal 1 x 1 matrix has nothing to train.
        members.setdefault(layout, []).append((name, weight))
    rest = members.pop(None, None)
    groups = [{"params": each, **layout._asdict(), **options} for layout, each in members.items()]  # type: ignore[union-attr]
    return groups + ([{"params": rest, "orthogonal": False}] if rest else [])
