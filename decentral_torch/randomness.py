"""The random generators that work on a device draws from: the CPU's, and the device's own."""

import torch
from torch import Tensor


def random_state(device: torch.device) -> dict[str, Tensor]:
    state = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Tensor], device: torch.device) -> None:
    torch.set_rng_state(state["cpu"])
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type], device)


class Dice:
    """Undoes the draws of an attempt that failed. It costs nothing until something may draw."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._before: dict[str, Tensor] | None = None

    def remember(self) -> None:
        self._before = self._before or random_state(self._device)

    def undo(self) -> None:
        if self._before:
            set_random_state(self._before, self._device)
