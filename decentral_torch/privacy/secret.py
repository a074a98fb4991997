"""The randomness that privacy rests on. It never comes from torch's seed, which all sites know."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.randomness import random_state, set_random_state

_PIECE = 1 << 15  # numbers at a time, for the cache's sake
_TWISTER = slice(24, 24 + 8 * 624)  # the Mersenne Twister's words, in the bytes of torch's state


class Secret:
    """AES-CTR, under a key from the operating system, or from ``seed`` in a simulation.

    Each step makes its own, so a copied or forked process never repeats one.
    """

    def __init__(self, seed: Any = None) -> None:
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        key = os.urandom(32)
        if seed is not None:
            (digest := hashes.Hash(hashes.SHA256())).update(json.dumps(seed).encode())
            key = digest.finalize()
        self._cipher = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()

    def words(self, count: int) -> np.ndarray:
        return np.frombuffer(self._cipher.update(bytes(8 * count)), "<u8")

    def sample(self, rows: int, rate: float) -> Tensor:
        """Each row by itself, with that chance."""
        return torch.from_numpy(np.flatnonzero(self._uniform(rows) <= rate))

    def add_noise(self, values: Tensor, deviation: float) -> None:
        """Box and Muller's, in float64, whose tails reach 8.5 deviations."""
        for piece in values.view(-1).split(_PIECE):
            half = (len(piece) + 1) // 2
            radius, angle = torch.from_numpy(self._uniform(2 * half)).view(2, half)
            radius = radius.log_().mul_(-2).sqrt_()
            angle = angle.mul_(2 * math.pi)
            noise = torch.stack([angle.cos(), angle.sin()]).mul_(radius).view(-1)
            piece.add_(noise[: len(piece)].to(piece.device), alpha=deviation)

    @contextmanager
    def seeding_torch(self, device: torch.device) -> Iterator[None]:
        """For dropout. With known masks, one more row would shift every later row's gradient."""
        before = random_state(device)
        # torch.manual_seed would cost a millisecond, and seed devices that are not restored.
        seed = int(self.words(1)[0])
        state = torch.default_generator.manual_seed(seed).get_state()
        # A CPU's generator keeps only 32 bits of a seed, which could be searched.
        twister = state[_TWISTER].numpy().view("<u8")
        if len(twister) == 624 and twister[0] == seed & 0xFFFFFFFF:
            twister[:] = self.words(624) >> 32
            torch.default_generator.set_state(state)
        if device.type != "cpu":
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        try:
            yield
        finally:
            set_random_state(before, device)

    def _uniform(self, count: int) -> np.ndarray:
        """Above 0, and up to 1."""
        return ((self.words(count) >> 11).view(np.int64) + 1) * 2.0**-53
