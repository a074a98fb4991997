"""``evaluate=RUN``: no training, so that the scores are those of the run's own model."""

from typing import Any

from torch import nn

from decentral_torch.training.choices import Config
from decentral_torch.training.methods.method import Method


def configured(config: Config) -> Config:
    """As a run that starts from that one, takes no step, and holds out no row."""
    if config.get("init") or config.get("resume") or config.get("validate"):
        raise ValueError("evaluate trains nothing, so leave out init, resume and validate")
    data = config["data"] | {k: 0 for k in ("test_fraction", "val_fraction") if k in config["data"]}
    return config | {"init": config["evaluate"], "algorithm": {"name": "evaluate"}, "data": data}


class Scoring(Method):
    refuses = ("privacy.epsilon", "early_stop", "augment")
    sends = ()
    is_direct = True
    uses_graph = False
    agents_agree = True
    only_scores = True

    def advance(self) -> None:
        raise AssertionError("it is done from the start")

    def is_done(self) -> bool:
        return True

    def model(self) -> nn.Module:
        return self.problem.model

    def snapshot(self) -> None:
        return None

    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        """There is no checkpoint."""

    def headline(self) -> str:
        return f"Scored the model of {self.settings.config['evaluate']}, with no training"

    def remedy(self) -> str:
        return "check these rows' units and codes"
