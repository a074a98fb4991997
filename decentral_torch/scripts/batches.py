"""``run.batches`` at a site: one pass of a joint epoch, from where the group is."""

from collections.abc import Iterator
from typing import Any

from decentral_torch.scripts import loaders
from decentral_torch.scripts.member import Member
from decentral_torch.scripts.progress import Place


class Batches:
    """It may be gone through again in the next epoch, and has the loader's own attributes."""

    def __init__(self, member: Member, cycle: loaders.Cycle, share: loaders.Share) -> None:
        self.cycle = cycle
        self._member = member
        self._share = share

    def __len__(self) -> int:
        return self._share.length

    def __getattr__(self, name: str) -> Any:
        if name == "cycle":  # a copy asks before it has one
            raise AttributeError(name)
        return getattr(self.cycle.loader, name)

    def __iter__(self) -> Iterator[Any]:
        member = self._member
        member.update.before_a_call()
        member.take_share(self._share)
        place = member.progress.place
        place = place._replace(passes=place.passes + 1 + place.passes % 2, batch=0)
        before = (place.epoch if place.loops % 2 else place.passes // 2) * len(self)
        first = self._first(place)
        if not member.options.averages:
            member.progress.steps += first // member.progress.batches_in_a_step
        try:
            for index in range(first, len(self)):
                batch = self.cycle.draw(before + index)
                member.go(place._replace(batch=index))
                yield batch
        finally:
            if member.progress.place[:3] == place[:3]:
                member.go(place._replace(passes=place.passes + 1))
        self.cycle.pause()
        member.update.end_pass()

    def _first(self, place: Place) -> int:
        """After a restart, the last step is gone through again, so that its variables exist.

        A loop may count its batches with ``enumerate``, to know when to step or to call. Unless
        skipping some keeps that count in time, it goes through them all.
        """
        progress = self._member.progress
        mark = progress.mark
        if not (mark and progress.is_skipping):
            return 0
        if self._member.options.averages:
            return len(self) - 1
        if progress.calls_among_batches or len(self) % progress.batches_in_a_step:
            return 0
        if place[:3] == mark.place[:3]:
            return min(mark.first_batch, mark.place.batch)
        return len(self) - progress.batches_in_a_step
