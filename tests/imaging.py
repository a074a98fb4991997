"""Small sets of images, masks and volumes on disk, and a tiny pretrained network."""

import json
from pathlib import Path

import numpy as np
import torch
from PIL import Image


def shapes(count, size=(16, 16), classes=(1, 2), seed=0):
    """Images in which each class is a box of its own brightness, and their masks."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        mask = np.zeros(size, np.uint8)
        for value in rng.choice(classes, rng.integers(1, 3)):
            starts = [rng.integers(side // 2) for side in size]
            mask[tuple(slice(a, a + side // 2) for a, side in zip(starts, size, strict=True))] = (
                value
            )
        yield (mask * 60 + rng.integers(40, size=size)).astype(np.uint8), mask


def write_masks(folder, count=20, save=Image.fromarray, suffix="png", **more):
    for name in ("images", "masks"):
        Path(folder, name).mkdir(parents=True, exist_ok=True)
    found = list(shapes(count, **more))
    for i, (image, mask) in enumerate(found):
        Image.fromarray(image).save(Path(folder, f"images/{i:03d}.png"))
        save(mask).save(Path(folder, f"masks/{i:03d}.{suffix}"))
    return torch.from_numpy(np.stack([mask for _, mask in found])).long()


def write_volumes(folder, count=10, size=(12, 10, 8), seed=0):
    """Every other one is stored with its axes in another order and direction."""
    import nibabel

    for name in ("images", "masks"):
        Path(folder, name).mkdir(parents=True)
    found = list(shapes(count, size, seed=seed))
    for i, pair in enumerate(found):
        for name, values in zip(("images", "masks"), pair, strict=True):
            volume = nibabel.Nifti1Image(values, np.diag([1.5, 1.5, 3, 1]))
            volume = volume.as_reoriented([[1, -1], [2, 1], [0, -1]]) if i % 2 else volume
            nibabel.save(volume, Path(folder, name, f"{i:03d}.nii.gz"))
    return torch.from_numpy(np.stack([mask for _, mask in found])).long()


def write_labelled(folder, count=40, seed=0, size=8):
    """Each label lights a quarter of its image, more or less. It gives the labels by file."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    rng, found = np.random.default_rng(seed), {}
    for i in range(count):
        found[name := f"{i:04d}.png"] = labels = (rng.random(3) < [0.5, 0.3, 0.4]).astype(int)
        light = np.kron(np.r_[labels, 0].reshape(2, 2), np.ones((size // 2, size // 2)))
        pixels = 60 * light + rng.integers(150, size=(size, size)) + rng.integers(40)
        Image.fromarray(pixels.astype(np.uint8)).save(Path(folder, name))
    return found


def write_classes(folder, count=40, seed=0, size=8):
    """By the first of those labels."""
    for name, labels in write_labelled(folder, count, seed, size).items():
        (own := Path(folder, ["no", "yes"][labels[0]])).mkdir(exist_ok=True)
        Path(folder, name).rename(own / name)


def write_backbone(folder, seed=0):
    import safetensors.torch
    import timm

    torch.manual_seed(seed)
    network = timm.create_model("test_resnet")
    (place := Path(folder, "backbone")).mkdir()
    for name, tensor in network.state_dict().items():
        if name.endswith(("running_var", "bn2.weight", "bn3.weight")):
            tensor.uniform_(0.2, 0.5)
    safetensors.torch.save_file(network.state_dict(), place / "model.safetensors")
    config = {"architecture": "test_resnet", "pretrained_cfg": network.pretrained_cfg}
    (place / "config.json").write_text(json.dumps(config))
    return place
