"""How far a script has come, and the way back there after a restart.

A script starts again from its first line. So at each step, and at each epoch's start, a site makes
a *mark*: the place, and the small state of the script there. It also keeps the answers to its
joint calls. A site that returns skips to a neighbour's mark, loads that state, and then repeats
what followed with the answers that were kept. Its next call is the one in which the others wait.
"""

from typing import Any, NamedTuple

from decentral_torch.federation import FellBehind


class Place(NamedTuple):
    loops: int = 0  # over epochs: how often one has begun or ended, so it is odd inside one
    epoch: int = 0
    passes: int = 0  # over batches, in this epoch, counted alike
    batch: int = 0


class Mark(NamedTuple):
    place: Place
    updates: int  # so far at that place: optimizer steps, or FedAvg's rounds
    first_batch: int  # of those that made the last update
    steps: int
    state: Any
    start: Any  # the steps and the state as its epoch began, for going through that again


class Progress:
    def __init__(self) -> None:
        self.place = Place()
        self.steps = 0  # updates in all
        self.mark: Mark | None = None
        self.is_skipping = False  # toward the mark; steps meanwhile change nothing
        self.batches_in_a_step = 1  # the most so far
        self.calls_among_batches = False
        self.start: list[Any] | None = None
        self._updates = 0
        self._first_batch = 0
        self._calls: list[list[Any]] = []  # each one's place, name and answer
        self._answered = 0
        self._sums: list[str] = []  # what became of each since the mark
        self._summed = 0

    @property
    def is_repeating(self) -> bool:
        return (
            self.is_skipping or self._answered < len(self._calls) or self._summed < len(self._sums)
        )

    def go(self, place: Place) -> None:
        if place[:3] != self.place[:3]:
            self._first_batch = place.batch
        self.place = place
        self._updates = 0

    def count_update(self) -> None:
        self._updates += 1
        self.steps += 1
        if not self.is_skipping:
            batches = self.place.batch - self._first_batch + 1
            self.batches_in_a_step = max(self.batches_in_a_step, batches)

    def has_reached_the_mark(self) -> bool:
        """It says so once."""
        mark = self.mark
        if not (self.is_skipping and mark and (self.place, self._updates) >= mark[:2]):
            return False
        self.is_skipping = False
        self.steps = mark.steps
        self.start = mark.start
        self._first_batch = self.place.batch + bool(self._updates)
        return True

    def make_mark(self, state: Any) -> None:
        place = self.place
        self.mark = Mark(place, self._updates, self._first_batch, self.steps, state, self.start)
        self._first_batch = place.batch + bool(self._updates)
        self._sums = []
        self._summed = 0
        if not self._updates:  # finished epochs are never repeated
            self._calls = [call for call in self._calls if not call[0][0] % 2]
            self._answered = len(self._calls)

    def earlier_answer(self, name: str) -> list[Any]:
        """A list of one, if this call has been made before."""
        calls = self._calls
        while self._answered < len(calls) and Place(*calls[self._answered][0]) < self.place:
            self._answered += 1  # it was in a part that we skipped
        if not self.is_repeating:
            return []
        # On the way to the mark, the calls that ended an earlier loop are left out.
        last = len(calls) if self.is_skipping else self._answered + 1
        for i in range(self._answered, min(last, len(calls))):
            if calls[i][:2] == [list(self.place), name]:
                self._answered = i + 1
                return [calls[i][2]]
        raise _astray(name)

    def keep_answer(self, name: str, answer: Any) -> None:
        self.calls_among_batches |= bool(self.place.passes % 2)
        self._calls.append([list(self.place), name, answer])
        self._answered = len(self._calls)

    def earlier_sum(self) -> str | None:
        """What became of this sum of gradients, if it has been made before."""
        if self._summed < len(self._sums):
            self._summed += 1
            return self._sums[self._summed - 1]
        self.earlier_answer("a step")
        return None

    def keep_sum(self, outcome: str, is_void: bool) -> None:
        self._sums.append(outcome)
        self._summed = len(self._sums)
        if is_void:  # a GradScaler takes no step, and begins anew
            self._first_batch = self.place.batch + 1

    def state_dict(self) -> dict[str, Any]:
        return {
            "mark": self.mark and [list(self.mark.place), *self.mark[1:]],
            "calls": list(self._calls),
            "sums": list(self._sums),
            "batches_in_a_step": self.batches_in_a_step,
            "calls_among_batches": self.calls_among_batches,
        }

    def load_state_dict(self, state: dict[str, Any], has_begun: bool) -> None:
        """Once the script ``has_begun``, it can only learn of calls that lie ahead of it."""
        mark = state["mark"] and Mark(Place(*state["mark"][0]), *state["mark"][1:])
        if not has_begun:
            self.mark = mark
            self.is_skipping = mark is not None
        elif (mark and mark[:2]) != (self.mark and self.mark[:2]) or (
            len(state["calls"]) < self._answered
        ):
            raise FellBehind("the other sites are at another point of the script")
        self._calls = list(state["calls"])
        self._sums = list(state["sums"])
        self.batches_in_a_step = int(state["batches_in_a_step"])
        self.calls_among_batches = bool(state["calls_among_batches"])


def _astray(name: str) -> RuntimeError:
    return RuntimeError(
        f"this script came to {name}, which the run that it resumes did not have at this point. "
        "Every site must run the same script. A counter of its own that decides when to call or "
        "to step must be in a dict in carry=, or else be run.steps. For a new run, give every site "
        "a new --folder"
    )
