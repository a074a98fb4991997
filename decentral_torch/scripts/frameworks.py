"""What the callbacks share. A framework keeps its loop, and they tell the member where it is."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from decentral_torch.scripts import loaders
from decentral_torch.scripts.connection import Connection
from decentral_torch.scripts.member import Member
from decentral_torch.scripts.options import Options
from decentral_torch.scripts.progress import Place


class Joining:
    """A callback's settings, and then its connection and its member.

    It takes ``federate``'s keywords, and ``rows`` for a loader that cannot say how many it has.
    """

    connection: Connection | None = None  # while the script runs alone
    member: Member | None = None
    feed: "Feed | None" = None

    def __init__(
        self,
        *,
        sites: Any = None,
        topology: Any = None,
        folder: Any = None,
        rows: int | None = None,
        **options: Any,
    ) -> None:
        self.options = Options(**options)
        self._place = sites, topology, folder
        self._rows = rows
        if self.options.privacy:
            raise refusal(
                "privacy", "it draws its own rows; use dt.federate, with privacy.backward in a loop"
            )

    def connect(self) -> bool:
        """Whether there are other sites."""
        connection = Connection(*self._place)
        self.connection = connection if connection.is_joint else None
        return connection.is_joint

    @property
    def own_folder(self) -> str:
        """To add to a path that all of a rehearsal's sites would otherwise write to."""
        launch = self.connection and self.connection.launch
        return launch.site if launch and launch.is_rehearsal else ""

    def feed_from(self, loader: Any) -> "Feed":
        """The first loader's share holds for any later one, since schedules were made for it."""
        assert self.connection
        federation = self.connection.federation
        batch_size = self._batch_size if self.options.balance else None
        cycle = loaders.Cycle(loader, self._rows, federation, batch_size)
        if self.feed is None:
            with federation.sending(loaders.ROWS):
                totals = federation.total(cycle.counts, once="the rows and batches")
            self.feed = Feed(cycle, cycle.share(totals, self.options.averages))
            cycle.warn_if_slow(self.feed.share.length)
        self.feed.cycle = cycle
        return self.feed

    def join(self, model: nn.Module, optimizer: torch.optim.Optimizer, state: Any) -> Member:
        """``state`` is the framework's own, which is carried."""
        assert self.connection
        self.options.carry += [state]
        self.member = Member(self.connection, model, optimizer, self.options)
        return self.member

    def begin_batch(self, epoch: int, batch: int) -> None:
        """Under FedAvg a site's count of batches is its own."""
        assert self.member
        self.member.go(Place(1, epoch, 1, 0 if self.options.averages else batch))

    def end_pass(self) -> None:
        assert self.member
        if self.options.averages:
            self.member.go(self.member.progress.place._replace(passes=2))
            self.member.update.end_pass()

    def _batch_size(self, usual: int) -> int:
        return self.member.update.engine.batch_size(usual) if self.member else usual


class Feed:
    def __init__(self, cycle: loaders.Cycle, share: loaders.Share) -> None:
        self.cycle = cycle
        self.share = share

    def batches(self, epoch: int, first: int) -> Iterator[Any]:
        self.cycle.pause()
        length = self.share.length
        return (self.cycle.draw(epoch * length + index) for index in range(first, length))


def refusal(what: str, why: str) -> ValueError:
    return ValueError(f"Federated cannot honour {what}: {why}")


ONE_PROCESS = "a site is one process with one device, and the sites take the place of the others"
OWN_CLOCK = "each site's clock would decide for itself"
OWN_STEPS = "under FedAvg each site takes its own number of steps, so count in whole epochs"
