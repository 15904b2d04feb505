"""The optimizers under Accelerate, Lightning and Trainer, each of which also saves and resumes."""

import pytest
import torch
from optimizer_programs import OPTIMIZERS
from oracles import close, defect
from torch import nn

STEPS, HALFWAY = 12, 5
BATCH = torch.arange(40.0).view(1, 5, 8).sin()

pytestmark = pytest.mark.parametrize("name", ["momentum", "adam", "muon"])


class Model(nn.Module):
    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.square, self.thin = nn.Linear(8, 8), nn.Linear(8, 3)
        nn.init.orthogonal_(self.square.weight), nn.init.orthogonal_(self.thin.weight)

    def forward(self, x):
        return {"loss": (self.thin(self.square(x).tanh()) - x[..., :3]).square().mean()}

    def optimizer(self, name):
        layers = self.square, self.thin
        biases = {"params": [layer.bias for layer in layers], "orthogonal": False, "lr": 0.05}
        return OPTIMIZERS[name]([{"params": [layer.weight for layer in layers]}, biases], lr=0.05)


def warm_up(optimizer):
    """The first rate is zero, as in the schedules of transformers."""
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1, step / 3))


def check_against_a_plain_loop(model, name):
    expected = Model()
    schedule = warm_up(optimizer := expected.optimizer(name))
    for _ in range(STEPS):
        optimizer.zero_grad()
        expected(BATCH)["loss"].backward()
        nn.utils.clip_grad_norm_(expected.parameters(), 0.5)
        optimizer.step(), schedule.step()
    close(model.state_dict(), expected.state_dict(), 1e-5)
    assert model(BATCH)["loss"] < Model()(BATCH)["loss"] / 2 and defect(model.thin.weight) < 1e-6


def test_accelerate(name, tmp_path):
    from accelerate import Accelerator

    for seed, steps in enumerate([HALFWAY, STEPS - HALFWAY]):
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), Model(seed)
        schedule = warm_up(optimizer := model.optimizer(name))
        model, optimizer, schedule = accelerator.prepare(model, optimizer, schedule)
        if seed:
            accelerator.load_state(tmp_path)
        for _ in range(2 * steps):
            with accelerator.accumulate(model):
                accelerator.backward(model(BATCH)["loss"])
                if accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), 0.5)
                optimizer.step(), schedule.step(), optimizer.zero_grad()
        accelerator.save_state(tmp_path)
    check_against_a_plain_loop(model, name)


def test_lightning(name, tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            self.model = Model(seed)

        def training_step(self, batch):
            return self.model(batch)

        def configure_optimizers(self):
            return [optimizer := self.model.optimizer(name)], [warm_up(optimizer)]

    options = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    options |= {"accelerator": "cpu", "gradient_clip_val": 0.5, "accumulate_grad_batches": 2}
    path, data = None, torch.utils.data.DataLoader([BATCH] * 2, batch_size=None)
    for seed, epochs in enumerate([HALFWAY, STEPS]):
        trainer, task = lightning.Trainer(max_epochs=epochs, **options), Task(seed)
        trainer.fit(task, data, ckpt_path=path)
        path = trainer.checkpoint_callback.best_model_path
    check_against_a_plain_loop(task.model, name)


def test_trainer(name, tmp_path):
    from transformers import Trainer, TrainingArguments

    options = {"max_grad_norm": 0.5, "use_cpu": True, "report_to": [], "save_steps": HALFWAY}
    for seed, path in enumerate([None, str(tmp_path / f"checkpoint-{HALFWAY}")]):
        model, arguments = Model(seed), TrainingArguments(tmp_path, max_steps=STEPS, **options)
        optimizers = (optimizer := model.optimizer(name)), warm_up(optimizer)
        data = [{"x": BATCH[0]}] * 8
        Trainer(model, arguments, train_dataset=data, optimizers=optimizers).train(path)
        check_against_a_plain_loop(model, name)
