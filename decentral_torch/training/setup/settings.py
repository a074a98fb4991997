"""The config's plain keys, checked and with their nulls filled in; and building its choices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from decentral_torch import Faults, Muon, Topology
from decentral_torch.checks import MAX_AGENTS, MAX_ROUNDS, check_device, flag, real, unknown, whole
from decentral_torch.compat import conventions
from decentral_torch.training.choices import Config, factory, is_pretrained, target_of
from decentral_torch.training.models import Linear
from decentral_torch.training.setup import defaults

_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda progress: 1.0,
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "step": lambda progress: 0.1 ** ((progress >= 0.5) + (progress >= 0.75)),
    "trapezoid": lambda progress: min(1.0, (1 - progress) / 0.7),
}
AVERAGING = ("fedavg", "fedprox", "scaffold")
_SGD_LR = 0.05
_GOSSIPS_OPTIMIZERS = torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop
_PRIVACY = {"epsilon": None, "delta": 1e-5, "clip": 1.0, "colluders": 1, "seed": None}
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


@dataclass
class Settings:
    config: Config

    def __post_init__(self) -> None:
        config = self.config

        def given(key: str, default: Any) -> Any:
            return default if config[key] is None else config[key]

        agents = config["agents"]
        self.agents = None if agents is None else whole("agents", agents, high=MAX_AGENTS)
        self.steps = whole("steps", config["steps"])
        self.seed = whole("seed", config["seed"], 0, 2**32 - 1)
        self.warmup = whole("warmup", config["warmup"], 0)
        self.local_steps = whole("local_steps", config["local_steps"])
        self.weight_decay = real("weight_decay", given("weight_decay", 0.0))
        self.penalize_bias = flag("penalize_bias", config["penalize_bias"])
        self.is_pretrained = is_pretrained(config["model"])
        looks = 5 if self.is_pretrained else 20
        self.eval_every = whole("eval_every", given("eval_every", math.ceil(self.steps / looks)))
        self.checkpoint_every = whole("checkpoint_every", config["checkpoint_every"], 0)
        self.site_effects = flag("site_effects", config.get("site_effects", False))
        self.centralized = config["algorithm"].get("name") == "centralized"
        self.averages = config["algorithm"].get("name") in AVERAGING
        self.is_alone = config["algorithm"].get("name") == "local"
        self.local_steps = 1 if self.is_alone else self.local_steps
        share = config.get("participation", 1)
        self.participation = real("participation", share, positive=True, high=1)
        private = config.get("private") or []
        self.private = list(map(str, private if isinstance(private, list) else [private]))

        # A config that an earlier release stored lacks this key, and those for links.
        began = config.get("conventions", 1)
        self.conventions = conventions.CURRENT if began is None else began
        self.rules = conventions.of(self.conventions)
        if config["algorithm"].get("name") == "auto" and not self.rules.chosen_algorithm:
            config = self.config = {**config, "algorithm": {"name": "nids"}}
        self.linear = target_of(config["model"]) is Linear
        is_table = config["data"].get("_target_") == "decentral_torch.training.data.table.table"
        has_recipe = self.has_no_optimizer = _leaves_the_optimizer_to_us(config)
        self.is_table, has_recipe = is_table, has_recipe and not self.averages
        self.for_table = self.rules.table_defaults and is_table and has_recipe
        recipe = defaults.LINEAR if self.linear else defaults.NETWORK
        recipe = defaults.PRETRAINED if self.is_pretrained else recipe
        self.privacy = _privacy(config)  # the keywords of ``Privacy``, if it is on
        has_recipe = self.for_table or (has_recipe and bool(self.privacy or self.is_pretrained))
        self._may_use_muon = has_recipe and not (is_table or self.is_pretrained or config["prox"])
        if self.privacy:
            recipe = defaults.PRIVATE_LINEAR if self.linear else defaults.PRIVATE
            if self.checkpoint_every:  # the steps since the last are lost for good in a crash
                self.checkpoint_every = min(self.checkpoint_every, math.ceil(self.steps / 20))

        # None stands for auto.
        lr = given("lr", recipe.lr if has_recipe else _SGD_LR)
        self.lr = None if lr == "auto" else real("lr", lr)
        auto_rounds = config["rounds"] == "auto"
        self.rounds = None if auto_rounds else whole("rounds", given("rounds", 1), high=MAX_ROUNDS)
        self._own_rounds = (self.for_table or self.is_pretrained) and config["rounds"] is None
        self._chebyshev = flag("chebyshev", given("chebyshev", auto_rounds or self._own_rounds))
        compression = config.get("compression")
        self.compression = None if compression == "none" or self.is_alone else compression

        # With lr=auto a linear model defaults to the conditions under which the theory holds.
        exact = self.linear and self.lr is None
        is_ours = self.for_table or self.is_pretrained
        size = given("batch_size", recipe.batch_size if is_ours else "full" if exact else 32)
        self.batch_size = None if size == "full" else whole("batch_size", size)
        usual = "trapezoid" if self.privacy else "constant" if exact else "cosine"
        self.schedule = str(given("schedule", usual))
        if self.schedule not in _SCHEDULES:
            raise unknown("schedule", self.schedule, _SCHEDULES)
        usual = recipe.dtype if self.for_table else "float64" if exact else "float32"
        dtype = str(given("dtype", usual))
        if dtype not in _DTYPES:
            raise unknown("dtype", dtype, _DTYPES)
        self.dtype, self.device = _DTYPES[dtype], checked_device(config["device"])

        inner = factory(config["optimizer"])
        self.optimizer_class, self.options = inner.func, dict(inner.keywords)
        self.options.pop("lr", None)
        if self.options.get("momentum", 0) is None:
            self.options["momentum"] = 0.0 if self.lr is None or self.averages else 0.9
        if has_recipe and _is_separable(config["prox"]):
            self.optimizer_class, self.options = torch.optim.Adam, {"betas": recipe.betas}
        elif has_recipe:  # which Adam cannot take
            self.lr = _SGD_LR if self.privacy else None
        if self.privacy and None in (self.lr, self.rounds):
            raise ValueError(
                "lr=auto and rounds=auto measure the rows, which privacy.epsilon does not cover; "
                "give numbers, or leave them out"
            )
        if "betas" in self.options:
            self.options["betas"] = tuple(self.options["betas"])
        if self.lr is None and self.optimizer_class is not torch.optim.SGD:
            raise ValueError(
                "lr=auto rests on a theory of plain gradient steps; use optimizer=sgd, or give lr"
            )

    def fit(self, topology: Topology | None, rows: int, features: int, classifies: bool) -> None:
        """Fill in the defaults that follow from the table's size, and from any gossip's graph."""
        if self._may_use_muon and (topology is None or self.centralized):
            self.optimizer_class, self.options, self.lr = Muon, {}, defaults.PRIVATE_MUON_LR
        if topology is None:
            self._chebyshev = bool(self.config["chebyshev"])
        elif self._own_rounds:
            self.rounds = defaults.rounds_for(topology, self.chebyshev(topology))
        if self.for_table and self.lr is not None and not self.privacy:
            self.options["eps"] = defaults.eps(self.linear, rows)
        if self.for_table and self.config["weight_decay"] is None and not self.config["prox"]:
            self.weight_decay = defaults.weight_decay(self.linear, classifies, rows, features)

    def optional_keys(self) -> list[str]:
        """Those that were given, among the keys that only a method can put into effect."""
        config = self.config
        unset = ("lr", "rounds", "chebyshev", "compression", "schedule", "weight_decay")
        given = {key: config.get(key) is not None for key in unset}
        given |= {key: bool(config.get(key)) for key in ("prox", "warmup", "private")}
        given["optimizer"] = not _leaves_the_optimizer_to_us(config | {"lr": None})
        given["lr"] &= config["lr"] != config["optimizer"].get("lr")
        given |= {"local_steps": self.local_steps > 1, "participation": self.participation < 1}
        faults = config.get("faults") or {}
        given |= {f"faults.{key}": bool(faults[key]) for key in faults if key != "seed"}
        return [key for key, is_given in given.items() if is_given]

    def in_a_round(self, agents: int) -> int:
        return max(1, round(self.participation * agents)) if self.averages else agents

    def sample_rate(self, rows: int, agents: int) -> float:
        """Under privacy, ``batch_size`` is how many rows an agent of the mean size expects."""
        if self.config["batch_size"] is None:
            return defaults.SAMPLE_RATE
        return min(1.0, (self.batch_size or rows) * agents / rows)

    @property
    def may_change_the_graph(self) -> bool:
        is_ring = self.config["topology"]["_target_"] == "decentral_torch.Topology.ring"
        return is_ring and bool(self.config["backend"].get("mend_ring", True))

    @property
    def can_gossip(self) -> bool:
        return self.optimizer_class in _GOSSIPS_OPTIMIZERS and self.compression != "int16"

    def chebyshev(self, topology: Topology) -> bool:
        """``rounds=auto`` turns it on, where the graph allows."""
        return self._chebyshev and (topology.period == 1 or self.config["chebyshev"] is not None)

    def faults(self, names: Sequence[str]) -> Faults:
        """An outage may name its agent as the data or the graph does."""
        given = dict(self.config.get("faults") or {})
        if isinstance(outages := given.get("outages"), list):
            given["outages"] = [_numbered(outage, names) for outage in outages]
        return Faults(**given)

    def lr_factor(self, step: int) -> float:
        """The schedule has no state but the step, so it resumes by itself."""
        rise = min(1.0, (step + 1) / (self.warmup + 1))
        return rise * _SCHEDULES[self.schedule](step / self.steps)


def _privacy(config: Config) -> dict[str, Any]:
    given = config.get("privacy") or {}
    if not isinstance(given, dict):
        raise TypeError(f"privacy has keys, so give privacy.epsilon={given}")
    if strange := [key for key in given if key not in _PRIVACY]:
        raise unknown("key in privacy", strange[0], _PRIVACY)
    if given.get("epsilon") is not None:
        real("privacy.epsilon", given["epsilon"], positive=True)
        return _PRIVACY | given
    if changed := [key for key, value in given.items() if value != _PRIVACY[key]]:
        raise ValueError(
            f"privacy.{changed[0]} does nothing without privacy.epsilon; give that too"
        )
    return {}


def _leaves_the_optimizer_to_us(config: Config) -> bool:
    untouched = {"_target_": "torch.optim.SGD", "lr": None, "momentum": None, "nesterov": False}
    return config["lr"] is None and config["optimizer"] == untouched


def _is_separable(prox: Config) -> bool:
    return not prox or bool(getattr(target_of(prox), "separable", True))


def _numbered(outage: Any, names: Sequence[str]) -> Any:
    if not (isinstance(outage, list) and outage and isinstance(outage[0], str)):
        return outage
    if outage[0] not in names:
        raise unknown("agent in faults.outages", outage[0], names)
    return [names.index(outage[0]), *outage[1:]]


def checked_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        check_device(device)
        module = torch.get_device_module(device)
        if module.is_available() and (device.index or 0) < module.device_count():
            return device
    except RuntimeError:
        pass
    raise ValueError(f"device={name} is not available here; use device=cpu")
