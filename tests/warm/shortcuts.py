"""Slow answers that cannot change during the tests, and so are worked out once."""

import functools
import json
import os
import pickle
from pathlib import Path

import filelock


def take(folder):
    from hydra._internal.config_repository import ConfigRepository
    from omegaconf import base

    from decentral_torch.privacy import budget

    load, noise_for, loaded = ConfigRepository.load_config, budget.noise_for, {}

    def load_config(repository, config_path):
        sources = [source.full_path() for source in repository.sources]
        # A test's own configs may change, and a plugin's cannot be pickled.
        if "launcher" in config_path or any(source.startswith("file") for source in sources):
            return load(repository, config_path)
        if (key := (*sources, config_path)) not in loaded:
            loaded[key] = pickle.dumps(load(repository, config_path))
        return pickle.loads(loaded[key])

    @functools.cache
    def shared_noise(*terms):
        with filelock.FileLock(f"{(file := Path(folder, str(terms)))}.lock"):
            if not file.exists():
                file.write_text(json.dumps(noise_for(*terms)))
            return json.loads(file.read_text())

    ConfigRepository.load_config, budget.noise_for = load_config, shared_noise
    base.parse = functools.cache(base.parse)  # of interpolations
    os.fsync = lambda file: None  # only a power cut could tell, and a run waits for a dozen
