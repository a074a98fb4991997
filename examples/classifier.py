"""A Lightning classifier of handwritten digits, with early stopping and a best checkpoint.

Its argument is a folder that has digits.pt, with images and their labels. If it does not exist,
some of scikit-learn's digits are written there. The best model is saved in it.
"""

import sys
from pathlib import Path

import lightning as L
import made_up
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import decentral_torch as dt


class Classifier(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch):
        x, y = batch
        return F.cross_entropy(self.layers(x), y)

    def validation_step(self, batch):
        x, y = batch
        self.log("val_loss", F.cross_entropy(self.layers(x), y))
        self.log("val_accuracy", (self.layers(x).argmax(1) == y).float().mean())

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), lr=0.03)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
        schedule = {"scheduler": scheduler, "monitor": "val_loss"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}


folder = made_up.digits(Path(sys.argv[1]))
x, y = torch.load(folder / "digits.pt")
train = DataLoader(TensorDataset(x[50:], y[50:]), batch_size=32, shuffle=True)
validation = DataLoader(TensorDataset(x[:50], y[:50]), batch_size=64)

L.seed_everything(0)
best = ModelCheckpoint(monitor="val_loss")
callbacks = [best, EarlyStopping("val_loss", patience=3), dt.lightning.Federated()]
trainer = L.Trainer(
    max_epochs=20, callbacks=callbacks, default_root_dir=folder, enable_progress_bar=False
)
trainer.fit(Classifier(), train, validation)
rate = trainer.optimizers[0].param_groups[0]["lr"]
print(f"accuracy {trainer.callback_metrics['val_accuracy']:.1%}, lr {rate:g}")
torch.save(Classifier.load_from_checkpoint(best.best_model_path).state_dict(), folder / "model.pt")
