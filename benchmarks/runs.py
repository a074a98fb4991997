"""The trainer's runs, without their files, for the scripts that make the docs' figures."""

import functools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from benchmarks import SMOKE
from decentral_torch.training import methods
from decentral_torch.training.reporting.evaluation import Evaluation
from decentral_torch.training.running import checkpoints
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

FIGURES = Path("docs/figures")


def config_of(*overrides):
    overrides += ("steps=2",) * SMOKE
    with initialize_config_module("decentral_torch.configs", version_base="1.3"):
        return OmegaConf.to_container(compose("config", list(overrides)), resolve=True)


def run_of(*overrides):
    method = methods.for_problem(Problem(Settings(config_of(*overrides))))
    checkpoints.restore(method, None)
    return method


def final(*overrides):
    """The scores of a whole run; zeros if it diverges."""
    run = run_of(*overrides)
    try:
        while not run.is_done():
            run.advance()
        return Evaluation(run)(final=True)[0]
    except FloatingPointError:
        return {"mean_agent_accuracy": 0.0, "accuracy": 0.0, "bytes": 0, "rounds": 0, "steps": 1}


@functools.cache
def _pool():
    # One thread each, which suits small models.
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(min(8, os.cpu_count()), context, torch.set_num_threads, (1,))


def in_parallel(function, jobs):
    if SMOKE:
        return [function(*job) for job in jobs]
    return [future.result() for future in [_pool().submit(function, *job) for job in jobs]]


def publish(name, figure, numbers, folder):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    (folder / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n")
    print(f"\nWrote {folder / name}.png and .json")
