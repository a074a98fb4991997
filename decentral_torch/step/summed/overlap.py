"""A backward pass on a thread of its own, so that a sum can take each gradient once it is whole."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch.checks import listing
from decentral_torch.federation.terms import Counts


class Overlap:
    """What lasts from one pass to the next."""

    def __init__(self) -> None:
        # Autograd may add to a gradient several times in a pass, as under some checkpointing.
        self.additions = Counter[str]()
        self.worker = ThreadPoolExecutor(1, "backward")

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Overlap, ()


class Backward:
    """It begins when a gradient is first asked for."""

    seconds = 0.0  # that it took

    def __init__(self, loss: Tensor, params: dict[str, nn.Parameter], overlap: Overlap) -> None:
        self._loss = loss
        self._params = params
        self._overlap = overlap
        self._changed = threading.Condition()
        self._added = Counter[str]()
        self._taken: dict[str, int] = {}
        self._pass: Future[None] | None = None
        self._is_over = False

    def start(self) -> None:
        if self._pass is None:
            device = self._loss.device
            stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
            self._pass = self._overlap.worker.submit(self._run, torch.get_num_threads(), stream)

    def wait_for(self, name: str) -> None:
        """A gradient that no earlier pass has had is whole only at the end."""
        self.start()
        due = self._overlap.additions[name]
        with self._changed:
            self._changed.wait_for(lambda: self._is_over or 0 < due <= self._added[name])
            self._taken.setdefault(name, self._added[name])
        if self._is_over:
            self.finish()

    def finish(self) -> None:
        """It raises what the pass did."""
        self.start()
        assert self._pass
        self._pass.result()
        self._overlap.additions |= self._added
        taken, self._taken = self._taken, {}
        if early := [name for name, count in taken.items() if count < self._added[name]]:
            raise RuntimeError(
                f"the gradient of {listing(early)} grew after it had been sent, so this step is "
                "not taken; call loss.backward() and then step(), in place of backward_and_step"
            )

    def _run(self, threads: int, stream: torch.cuda.Stream | None) -> None:
        started = time.perf_counter()
        try:
            with contextlib.ExitStack() as stack:
                torch.set_num_threads(threads)
                if stream:
                    stack.enter_context(torch.cuda.stream(stream))
                for name, param in self._params.items():
                    note = partial(self._note, name, param.grad)
                    stack.callback(param.register_post_accumulate_grad_hook(note).remove)
                self._loss.backward()
        finally:
            self.seconds = time.perf_counter() - started
            with self._changed:
                self._is_over = True
                self._changed.notify_all()

    def _note(self, name: str, place: Any, param: Tensor) -> None:
        if param.grad is not place:  # an earlier hook replaced it
            place.zero_() if param.grad is None else place.copy_(param.grad)
            param.grad = place
        with self._changed:
            self._added[name] += 1
            self._changed.notify_all()


class LastCounts(Counts):
    """Nobody has a whole total until these leave, and they wait for the pass to end well."""

    def __init__(self, counts: list[int], finish: Callable[[], None]) -> None:
        super().__init__(counts)
        self._finish = finish

    def filled(self, absent: int) -> Iterator[np.ndarray]:
        self._finish()
        return super().filled(absent)
