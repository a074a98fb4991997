"""The randomness that privacy rests on. It never comes from torch's seed, which all sites know."""

import json
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PIECE = 1 << 15  # numbers at a time, for the cache's sake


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
            radius, angle = radius.log_().mul_(-2).sqrt_(), angle.mul_(2 * math.pi)
            noise = torch.stack([angle.cos(), angle.sin()]).mul_(radius).view(-1)
            piece.add_(noise[: len(piece)].to(piece.device), alpha=deviation)

    def _uniform(self, count: int) -> np.ndarray:
        """Above 0, and up to 1."""
        return ((self.words(count) >> 11).view(np.int64) + 1) * 2.0**-53
