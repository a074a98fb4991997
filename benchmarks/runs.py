"""The trainer's runs, without their files, for the scripts that make the docs' figures."""

import json
import multiprocessing
import os
from pathlib import Path

import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from decentral_torch.training.run import Run
from decentral_torch.training.team import Team

FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def config_of(*overrides):
    with initialize_config_module("decentral_torch.configs", version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


def run_of(*overrides):
    return Run(config_of(*overrides), Team())


def in_parallel(function, jobs):
    """One thread each, which suits small models."""
    context = multiprocessing.get_context("spawn")
    with context.Pool(min(8, os.cpu_count()), torch.set_num_threads, (1,)) as pool:
        return pool.starmap(function, jobs, chunksize=1)


def publish(name, figure, numbers, folder):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    (folder / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
    print(f"\nWrote {folder / name}.png and .json")
