"""Worker processes that read rows. No result depends on whether, or how many, there are."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch.utils import _pytree as pytree

log = logging.getLogger(__name__)

# The run's key, which a user's function does not pass on to ``Dataset.from_torch``.
WORKERS: ContextVar[int | None] = ContextVar("workers", default=None)
_MOST = 4
_common: Any = None  # in a worker


def workers_to_use() -> int:
    """By default one core is left for training, and any other processes here get their share."""
    if (given := WORKERS.get()) is not None:
        return given
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_MOST, max(0, (cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1))


class Pool:
    """Each job is ``function(common, *arguments)``. The workers start with the first."""

    def __init__(self, common: Any, workers: int) -> None:
        self.workers = 0 if multiprocessing.current_process().daemon else workers
        self._common = common
        self._executor: ProcessPoolExecutor | None = None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Call what it returns for the result."""
        here = partial(function, self._common, *arguments)
        if not (executor := self._started()):
            return here
        try:
            future = executor.submit(_work, function, arguments)
        except BrokenProcessPool:
            self._give_up()
            return here

        def result() -> Any:
            try:
                return pytree.tree_map_only(_Sent, lambda each: each.tensor(), future.result())
            except BrokenProcessPool:
                self._give_up()
                return here()

        return result

    def map(self, function: Callable[..., Any], jobs: Iterable[Any]) -> Iterator[Any]:
        """In order, and only a few ahead, so that results do not pile up."""
        due: deque[Callable[[], Any]] = deque()
        for job in jobs:
            due.append(self.submit(function, job))
            if len(due) > 2 * self.workers:
                yield due.popleft()()
        while due:
            yield due.popleft()()

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown(cancel_futures=True)
        self._executor = None

    def _started(self) -> ProcessPoolExecutor | None:
        if self.workers and not self._executor:
            method = "fork" if sys.platform == "linux" else "spawn"  # as a DataLoader does
            if method == "spawn" and not _can_be_pickled(self._common):
                log.warning("the dataset cannot be pickled, so it is read with no workers")
                self.workers = 0
                return None
            context = multiprocessing.get_context(method)
            self._executor = ProcessPoolExecutor(self.workers, context, _begin, (self._common,))
        return self._executor

    def _give_up(self) -> None:
        if self.workers:
            log.warning("a worker that read rows has ended, so this process reads them itself")
        self.workers = 0
        self.close()


class _Sent:
    """torch would put a tensor in shared memory, of which a container has very little."""

    def __init__(self, tensor: torch.Tensor) -> None:
        self._array = tensor.numpy()

    def tensor(self) -> torch.Tensor:
        return torch.from_numpy(self._array)


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (AttributeError, TypeError, pickle.PickleError):
        return False
    return True


def _begin(common: Any) -> None:
    global _common
    _common = common
    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """A worker that outlived a killed site would hold its port and its folder's lock."""
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


def _work(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return pytree.tree_map_only(torch.Tensor, _Sent, function(_common, *arguments))
