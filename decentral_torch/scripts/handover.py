"""All that a script needs to go on: for a checkpoint, and for a neighbour that starts again."""

from typing import Any

from decentral_torch.scripts.progress import Progress
from decentral_torch.scripts.schedule import Schedule
from decentral_torch.scripts.updates import Update
from decentral_torch.scripts.weights import Named, Weights


class Handover:
    """The engine carries it, and hands on the parameters that now train beside it.

    What arrives is held, since the script has yet to make its way to the mark, and may change the
    model and the optimizer as it goes.
    """

    update: Update

    def __init__(self, progress: Progress, weights: Weights, schedule: Schedule) -> None:
        self.best: dict[str, Named] = {}
        self._progress = progress
        self._weights = weights
        self._schedule = schedule
        self._has_begun = False
        self._training: list[str] = []
        self._moments: dict[str, Any] | None = None
        self._held: Named = {}
        self._gradients: Named = {}

    def own(self) -> dict[str, Any]:
        return {
            "progress": self._progress.state_dict(),
            "training": self._weights.training(),
            "weights": self._weights.changing(),
            "moments": self._schedule.moments() if self._moments is None else self._moments,
            "gradients": self._gradients or self.update.gradients(),
            "best": self.best,
        }

    def state_dict(self) -> dict[str, Any]:
        """The part that is the same at every site."""
        own, weights = self.own(), self._weights
        frozen = weights.parameters.keys() - set(own["training"])
        return own | {
            "weights": {n: t for n, t in weights.shared(own["weights"]).items() if n in frozen},
            "moments": weights.shared(own["moments"]) if self.update.shares_moments else {},
            "best": {name: weights.shared(each) for name, each in self.best.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A checkpoint's, and then perhaps a neighbour's, which leaves this site's own part."""
        weights = self._weights
        self._progress.load_state_dict(state["progress"], self._has_begun)
        if self._has_begun:
            return
        if self._progress.mark:
            weights.train_only(state["training"])
        weights.trained.update(state["weights"].keys() & weights.parameters.keys())
        weights.load(state["weights"])
        self._moments = self._own_part(self._moments or {}, self.update.shares_moments)
        self._moments |= state["moments"]
        self._gradients = state["gradients"]
        self.best = {
            name: self._own_part(self.best.get(name, {}), True) | each
            for name, each in state["best"].items()
        }

    def hold(self) -> None:
        """The script is about to begin."""
        self._has_begun = True
        self._training = self._weights.training()
        if self._progress.mark or self._progress.is_repeating:
            self._held = self._weights.copy()
        if not self._progress.mark:
            self._moments = None

    def load_the_epochs_start(self) -> None:
        """So that whatever decides on a call in the steps before the mark decides as it did."""
        if (mark := self._progress.mark) and mark.start:
            self._progress.steps, state = mark.start
            self._schedule.load(state)

    def load_the_mark(self) -> None:
        assert self._progress.mark
        self._weights.train_only(self._training)
        self._weights.load(self._held)
        self._schedule.load(self._progress.mark.state)
        self._schedule.load_moments(self._moments or {})
        self._moments = None

    def arrive(self) -> None:
        """Whatever followed the mark has now been done to the parameters twice."""
        if self._held:
            parameters = self._weights.parameters
            # BatchNorm's statistics keep this site's batch, unless that has been in a sum.
            names = self._held.keys() if self._gradients else self._held.keys() & parameters.keys()
            self._weights.load({name: self._held[name] for name in names})
            for name, gradient in self._gradients.items():
                parameters[name].grad = gradient.to(parameters[name])
            self._held = {}
            self._gradients = {}

    def _own_part(self, named: dict[str, Any], is_shared: bool) -> dict[str, Any]:
        shared = self._weights.shared(named) if is_shared else {}
        return {name: each for name, each in named.items() if name not in shared}
