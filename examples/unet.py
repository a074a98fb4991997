"""A MONAI U-Net that outlines a blob in each image of a folder.

Its argument is a folder that has images/ and masks/, with PNG files of the same names. If it does
not exist, made-up ones are written there. The model is saved in it.
"""

import sys
from pathlib import Path

import made_up
import torch
from monai import transforms as T
from monai.data import DataLoader, Dataset
from monai.losses import DiceCELoss
from monai.metrics import compute_dice
from monai.networks.nets import UNet

import decentral_torch as dt

torch.manual_seed(0)
folder = made_up.scans(Path(sys.argv[1]))
files = [{"x": f, "y": folder / "masks" / f.name} for f in sorted(folder.glob("images/*.png"))]
keys = ["x", "y"]
read = [T.LoadImaged(keys, ensure_channel_first=True), T.ScaleIntensityd(keys)]
augment = T.Compose([*read, T.RandFlipd(keys, prob=0.5)])
train = DataLoader(Dataset(files[8:], augment), batch_size=8, shuffle=True)
validation = DataLoader(Dataset(files[:8], T.Compose(read)), batch_size=8)

model = UNet(2, 1, 1, channels=(8, 16, 32), strides=(2, 2), num_res_units=1)
optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=0, threshold=0.01)
loss = DiceCELoss(sigmoid=True)
run = dt.federate(model, optimizer, carry=[scheduler])

for epoch in run.epochs(12):
    model.train()
    for batch in run.batches(train):
        optimizer.zero_grad()
        loss(model(batch["x"]), batch["y"]).backward()
        optimizer.step()
    model.eval()
    with torch.no_grad():
        scores = torch.cat([compute_dice(model(b["x"]) > 0, b["y"]) for b in validation])
    dice = run.mean(scores)
    scheduler.step(dice)
    print(f"epoch {epoch}: Dice {dice:.3f}, lr {optimizer.param_groups[0]['lr']:g}")
torch.save(model.state_dict(), folder / "model.pt")
