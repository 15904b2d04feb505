"""Random sequences of what people do to a model."""

import copy
import io
import pickle
import random
import warnings

import pytest
import torch
from layer_kinds import EVERY, WITH_A_BASE, build, layer_defect, moved, output, train, weights
from oracles import close
from torch.nn.utils import parametrize
from torch.optim.swa_utils import AveragedModel

import torch_skewexp as se


def trained(layer, kind):
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.05, weight_decay=0)
    if kind in WITH_A_BASE:
        se.auto_rebase(layer, optimizer, margin=3)
    train(layer, kind, 2, optimizer)
    return layer


def rebased(layer, kind):
    se.rebase(layer)
    return layer


def cast(layer, kind):
    if "unitary" in kind:
        return layer.cpu()
    return layer.to(random.choice([torch.float32, torch.float64]))


def reloaded(layer, kind):
    torch.save(layer.state_dict(), file := io.BytesIO())
    state, how = torch.load(io.BytesIO(file.getvalue())), random.randrange(3)
    with torch.device("meta" if how and kind not in ("cayley", "householder") else "cpu"):
        other = build(kind)
    (other.to_empty(device="cpu") if how == 1 else other).load_state_dict(state, assign=how == 2)
    return other


def averaged(layer, kind):
    """With a later state of the same layer, a rebase away."""
    average, later = AveragedModel(layer, use_buffers=True), copy.deepcopy(layer)
    average.update_parameters(later)
    average.update_parameters(rebased(moved(later, 0.05), kind))
    return average.module


def merged(layer, kind):
    return se.merge(copy.deepcopy(layer))


def copied(layer, kind):
    return copy.deepcopy(layer)


def pickled(layer, kind):
    return pickle.loads(pickle.dumps(layer))


KEEP_THE_FUNCTION = [rebased, cast, reloaded, merged, copied, pickled]


@pytest.mark.parametrize("kind", EVERY)
@pytest.mark.parametrize("number", range(3))
def test_every_model_stays_orthogonal_and_its_own(kind, number):
    random.seed(number), torch.manual_seed(number)
    warnings.filterwarnings("ignore", ".*(averaged across a rebase|averages distant rotations)")
    models, history = [build(kind)], []
    for _ in range(25):
        layer = random.choice([model for model in models if parametrize.is_parametrized(model)])
        action = random.choice([*KEEP_THE_FUNCTION, trained, trained, averaged])
        history.append(action.__name__)
        before = {model: output(model, kind).detach() for model in models}
        result = action(layer, kind)
        for model in models:
            assert model is result or torch.equal(output(model, kind), before[model]), history
        assert layer_defect(result, kind) < 3e-5, history
        if action in KEEP_THE_FUNCTION:
            close(output(result, kind).to(before[layer]), before[layer], 3e-5)
        else:
            assert result is not layer or not torch.equal(output(layer, kind), before[layer])
        models = [models[0], *[m for m in models[1:] if m is not result][-3:], result]
        assert weights(result).keys() >= weights(layer).keys()
