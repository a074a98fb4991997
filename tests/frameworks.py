"""A site's script for Lightning or for transformers: `frameworks.py LIBRARY SITE SETTINGS`.

The site `pooled` has all the rows, and no callback. A site's result goes to SITE.pt.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentral_torch as dt

SIZES = {"a": 6, "b": 30, "c": 12}


def rows(site, seed=0):
    if site == "pooled":
        return tuple(map(torch.cat, zip(*(rows(each, seed) for each in SIZES), strict=True)))
    generator = torch.Generator().manual_seed(ord(site) + seed)
    x = torch.randn(SIZES[site], 4, generator=generator, dtype=torch.float64) + ord(site) % 3
    return x, x[:, :2].sin() + torch.randn(len(x), 2, generator=generator, dtype=torch.float64)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 2)).double()


def crashes(site, settings):
    """A function to call at each moment. In its first life the victim dies at the chosen one."""
    victims, when, nth = settings.get("crash", ["", "", 0])
    seen = []

    def moment(name):
        seen.append(name)
        if site in victims and (name, seen.count(name)) == (when, nth) and not Path(site).exists():
            Path(site).touch()
            # One that is still in the last sum would have to skip that step.
            while not all(Path(each).exists() for each in victims):
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGKILL)

    return moment


def with_lightning(site, settings):
    import lightning as L
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

    moment = crashes(site, settings)

    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = network()

        def training_step(self, batch):
            moment("training")
            self.log("loss", loss := (self.layers(batch[0]) - batch[1]).square().mean())
            return loss

        def validation_step(self, batch):
            moment("validation")
            self.log("val_loss", (self.layers(batch[0]) - batch[1]).square().mean())

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), 0.1)
            schedulers = torch.optim.lr_scheduler
            if settings.get("cycle"):
                steps = self.trainer.estimated_stepping_batches
                schedule = {"scheduler": schedulers.OneCycleLR(optimizer, 0.2, steps)}
                return [optimizer], [schedule | {"interval": "step"}]
            plateau = schedulers.ReduceLROnPlateau(optimizer, patience=0, factor=0.8)
            return [optimizer], [{"scheduler": plateau, "monitor": monitor}]

    torch.set_default_dtype(torch.float64)  # Lightning keeps its metrics in that type
    monitor = settings.get("monitor", "val_loss")
    best = ModelCheckpoint("checkpoints", monitor=monitor, save_last=True)
    callbacks = [EarlyStopping(monitor, patience=3), best]
    if site != "pooled":
        callbacks.append(dt.lightning.Federated(**settings.get("keywords", {})))
    options = {"logger": False, "enable_progress_bar": False, "gradient_clip_val": 1}
    trainer = L.Trainer(
        max_epochs=20, callbacks=callbacks, **options, **settings.get("trainer", {})
    )
    train = DataLoader(TensorDataset(*rows(site)), settings.get("batch", 100))
    last = Path("checkpoints", site, "last.ckpt")
    resumed = last if settings.get("resumes") and last.exists() else None
    trainer.fit(
        module := Module(), train, DataLoader(TensorDataset(*rows(site, 9)), 5), None, resumed
    )
    moment("the end")
    return {
        "last": module.state_dict(),
        "best": torch.load(best.best_model_path)["state_dict"],
        "score": best.best_model_score.item(),
        "epochs": trainer.current_epoch,
        "lr": None if settings.get("own_steps") else trainer.optimizers[0].param_groups[0]["lr"],
        "steps": None if settings.get("own_steps") else trainer.global_step,
    }


def with_transformers(site, settings):
    import safetensors.torch
    import transformers as hf

    moment = crashes(site, settings)

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = network()

        def forward(self, x, labels):
            moment("training" if self.training else "validation")
            return {"loss": (self.layers(x) - labels).square().mean()}

    def listed(seed):
        return [{"x": x, "labels": y} for x, y in zip(*rows(site, seed), strict=True)]

    class Trainer(hf.Trainer):
        def _get_train_sampler(self, *_):
            return None

    options = {"num_train_epochs": 20, "learning_rate": 0.1, "load_best_model_at_end": True}
    options |= {"eval_strategy": "epoch", "save_strategy": "epoch", "save_total_limit": 2}
    options |= {"per_device_train_batch_size": settings.get("batch", 100), "disable_tqdm": True}
    options |= {"per_device_eval_batch_size": 6, "dataloader_pin_memory": False}
    arguments = hf.TrainingArguments("checkpoints", **options | settings.get("trainer", {}))
    callbacks = [hf.EarlyStoppingCallback(3)]
    if site != "pooled":
        callbacks.append(dt.transformers.Federated(**settings.get("keywords", {})))
    trainer = Trainer(model := Model(), arguments, None, listed(0), listed(9), callbacks=callbacks)
    first = trainer.evaluate()["eval_loss"]
    can_resume = settings.get("resumes") and any(Path(arguments.output_dir).glob("checkpoint-*"))
    trainer.train(resume_from_checkpoint=bool(can_resume))
    moment("the end")
    best = safetensors.torch.load_file(f"{trainer.state.best_model_checkpoint}/model.safetensors")
    torch.testing.assert_close(best, model.state_dict(), rtol=0, atol=0)
    return {
        "best": best,
        "score": [first, trainer.state.best_metric, trainer.evaluate()["eval_loss"]],
        "epochs": trainer.state.epoch,
        "lr": trainer.optimizer.param_groups[0]["lr"],
        "steps": None if settings.get("own_steps") else trainer.state.global_step,
    }


if __name__ == "__main__":
    library, site, settings = sys.argv[1:]
    work = {"lightning": with_lightning, "transformers": with_transformers}[library]
    torch.save(work(site, json.loads(settings)), f"{site}.pt")
