"""The config's plain keys, checked, and with their nulls filled in."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from decentral_torch import Faults, Muon, Topology
from decentral_torch.checks import MAX_AGENTS, MAX_ROUNDS, check_device, flag, real, unknown, whole
from decentral_torch.compat import conventions
from decentral_torch.tables.read.cells import as_list
from decentral_torch.training.choices import Config, factory, target_of
from decentral_torch.training.declarations import Model, Recipe, Source, method_of
from decentral_torch.training.setup import defaults

_SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda progress: 1.0,
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "step": lambda progress: 0.1 ** ((progress >= 0.5) + (progress >= 0.75)),
    "trapezoid": lambda progress: min(1.0, (1 - progress) / 0.7),
}
_SGD_LR = 0.05
_VAL_FRACTION = 0.1
_GOSSIPS_OPTIMIZERS = torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop
_PRIVACY = {"epsilon": None, "delta": 1e-5, "clip": 1.0, "colluders": 1, "seed": None}
_NOT_FAULTS = ("seed", "lie")
_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Settings:
    """Each plain key is an attribute. ``source``, ``model`` and ``method`` are the declarations.

    For ``lr`` and ``rounds``, ``None`` stands for auto, and for ``batch_size`` it stands for full.
    """

    lr: float | None
    rounds: int | None
    batch_size: int | None

    def __init__(self, config: Config) -> None:
        # A config that an earlier release stored lacks this key, and those for links.
        began = config.get("conventions", 1)
        self.conventions = conventions.CURRENT if began is None else began
        self.rules = conventions.of(self.conventions)
        if config["algorithm"].get("name") == "auto" and not self.rules.chosen_algorithm:
            config = {**config, "algorithm": {"name": "nids"}}
        self.config = config
        self.source = Source.of(config["data"])
        self.model = Model.of(config["model"])
        self.method = method_of(config["algorithm"])
        self.privacy = _privacy(config)  # the keywords of ``Privacy``, if it is on
        self._read_plain_keys()
        self._read_keys_of_rows()

        self.has_no_optimizer = _leaves_the_optimizer_to_us(config)
        is_free = self.has_no_optimizer and self.method.takes_recipes
        self.for_table = is_free and self.source.is_table and self.rules.table_defaults
        self._has_own_defaults = self.for_table or self.model.recipe is not None
        self._has_recipe = is_free and (self._has_own_defaults or bool(self.privacy))
        recipe = defaults.recipe(self.model, bool(self.privacy))
        self._sample_rate = recipe.sample_rate
        self._read_steps(recipe)
        self._read_exchanges()
        self._read_optimizer(recipe)

    def _given(self, key: str, default: Any) -> Any:
        return default if self.config[key] is None else self.config[key]

    def _read_plain_keys(self) -> None:
        config = self.config
        agents = config["agents"]
        self.agents = None if agents is None else whole("agents", agents, high=MAX_AGENTS)
        self.steps = whole("steps", config["steps"])
        self.seed = whole("seed", config["seed"], 0, 2**32 - 1)
        self.warmup = whole("warmup", config["warmup"], 0)
        self.weight_decay = real("weight_decay", self._given("weight_decay", 0.0))
        self.penalize_bias = flag("penalize_bias", config["penalize_bias"])
        self.site_effects = flag("site_effects", config.get("site_effects", False))
        self.balance = flag("balance", config.get("balance", False))
        self.device = checked_device(config["device"])
        share = config.get("participation", 1)
        self.participation = real("participation", share, positive=True, high=1)
        private = config.get("private") or []
        self.private = list(map(str, private if isinstance(private, list) else [private]))
        interval = math.ceil(self.steps / self.model.evaluations)
        self.eval_every = whole("eval_every", self._given("eval_every", interval))
        self.checkpoint_every = whole("checkpoint_every", config["checkpoint_every"], 0)
        if self.privacy:  # the steps since the last checkpoint are lost for good in a crash
            self.checkpoint_every = min(self.checkpoint_every, math.ceil(self.steps / 20))

    def _read_keys_of_rows(self) -> None:
        config = self.config
        self.augment = list(map(str, as_list(config.get("augment"))))
        workers = config.get("workers")
        self.workers = None if workers is None else whole("workers", workers, 0, 256)
        self.class_weight = config.get("class_weight")
        patience = config.get("early_stop")
        self.early_stop = None if patience is None else whole("early_stop", patience)
        fraction = config["data"].get("val_fraction")
        usual = _VAL_FRACTION if self.early_stop else 0.0
        self.val_fraction = usual if fraction is None else real("data.val_fraction", fraction)
        if self.privacy and self.early_stop:
            raise ValueError(
                "early_stop chooses the model by the validation rows' exact losses, which "
                "privacy.epsilon does not cover; leave one of them out"
            )
        if self.privacy and self.class_weight == "balanced":
            raise ValueError(
                "class_weight=balanced counts the rows of each class, which privacy.epsilon does "
                "not cover; give the weights, as in class_weight=[1,10]"
            )

    def _read_steps(self, recipe: Recipe) -> None:
        lr = self._given("lr", recipe.lr if self._has_recipe else _SGD_LR)
        self.lr = None if lr == "auto" else real("lr", lr)
        size: int | str
        if self.model.is_linear and self.lr is None:  # the conditions under which the theory holds
            size = "full"
            schedule = "constant"
            dtype = "float64"
        else:
            size = 32
            schedule = "cosine"
            dtype = "float32"
        if self._has_own_defaults:
            size, dtype = recipe.batch_size, recipe.dtype
        if self.privacy:
            schedule = "trapezoid"

        size = self._given("batch_size", size)
        self.batch_size = None if size == "full" else whole("batch_size", size)
        self.schedule = str(self._given("schedule", schedule))
        if self.schedule not in _SCHEDULES:
            raise unknown("schedule", self.schedule, _SCHEDULES)
        dtype = str(self._given("dtype", dtype))
        if dtype not in _DTYPES:
            raise unknown("dtype", dtype, _DTYPES)
        self.dtype = _DTYPES[dtype]

    def _read_exchanges(self) -> None:
        rounds = self._given("rounds", 1)
        self.rounds = None if rounds == "auto" else whole("rounds", rounds, high=MAX_ROUNDS)
        self._own_rounds = self._has_own_defaults and self.config["rounds"] is None
        inner = target_of(self.config["optimizer"])
        is_auto = self.config["algorithm"].get("name") == "auto"
        tracks = self.method.tracks or (is_auto and inner not in _GOSSIPS_OPTIMIZERS)
        tracks &= self.lr is not None  # lr=auto keeps to the theorem's conditions
        self._rounds_to_track = tracks and self.rounds is None
        is_chosen = self.rounds is None or self._own_rounds or tracks
        if self._rounds_to_track:  # they follow from the graph, and need no look at the rows
            self.rounds = 1
        self._chebyshev = flag("chebyshev", self._given("chebyshev", is_chosen))
        self.local_steps = whole("local_steps", self.config["local_steps"])
        compression = self.config.get("compression")
        self.compression = None if compression == "none" else compression
        if self.method.is_alone:
            self.local_steps = 1
            self.compression = None

    def _read_optimizer(self, recipe: Recipe) -> None:
        inner = factory(self.config["optimizer"])
        self.optimizer_class = inner.func
        self.options = {key: value for key, value in inner.keywords.items() if key != "lr"}
        if self.options.get("momentum", 0) is None:
            self.options["momentum"] = 0.0 if self.lr is None or self.method.averages else 0.9
        method = self.method
        is_auto = self.config["algorithm"].get("name") == "auto"
        takes_muon = is_auto or method.tracks or method.pools_rows or not method.uses_graph
        if self._has_recipe and recipe.muon_lr and takes_muon and not self.config["prox"]:
            self.optimizer_class = Muon
            self.options = {}
            self.lr = recipe.muon_lr
        elif self._has_recipe and recipe.momentum is not None:
            self.options["momentum"] = recipe.momentum
        elif self._has_recipe and _is_separable(self.config["prox"]):
            self.optimizer_class = torch.optim.Adam
            self.options = {"betas": recipe.betas}
        elif self._has_recipe:  # a prox that Adam cannot take
            self.lr = _SGD_LR if self.privacy else None
        if self.privacy and self.has_auto:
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

    def complete(
        self, topology: Topology | None, rows: int, shape: Sequence[int], classifies: bool
    ) -> None:
        """Fill in the defaults that follow from the table's size, and from any gossip's graph."""
        is_linear = self.model.is_linear
        has_plain_sgd = self.method.averages and self.has_no_optimizer and self.rules.averaging_rate
        # A number's gradient has no bound, so its loss would run away at such a rate.
        if has_plain_sgd and classifies and not self.model.recipe:
            steps = self.local_steps if self.method.fears_long_rounds else 1
            self.lr = defaults.plain_sgd_lr(_SGD_LR, math.prod(shape), steps, self.model)
        prefers_adam = self.source.is_table or self.model.recipe or self.config["prox"]
        if self._has_recipe and not prefers_adam and (topology is None or self.method.pools_rows):
            self.optimizer_class = Muon
            self.options = {}
            self.lr = defaults.PRIVATE_MUON_LR
        if topology is None or (self.method.pools_rows and not self.can_gossip):
            self._chebyshev = bool(self.config["chebyshev"])
        elif self._rounds_to_track:
            self.rounds = defaults.rounds_to_track(topology, self.chebyshev(topology), self.model)
        elif self._own_rounds:
            self.rounds = defaults.rounds_for(topology, self.chebyshev(topology))
        if self.for_table and self.lr is not None and not self.privacy:
            self.options["eps"] = defaults.eps(is_linear, rows)
        if self.for_table and self.config["weight_decay"] is None and not self.config["prox"]:
            self.weight_decay = defaults.weight_decay(is_linear, classifies, rows, shape[0])
        has_own_penalty = self.config["weight_decay"] is not None or self.config["prox"]
        if self.model.has_fixed_features and not (has_own_penalty or self.privacy):
            self.weight_decay = defaults.weight_decay(True, classifies, rows, 0)

    def optional_keys(self) -> list[str]:
        """Those that were given, among the keys that only a method can put into effect."""
        config = self.config
        nullable = ("lr", "rounds", "chebyshev", "schedule")
        given = {key: config[key] is not None for key in nullable}
        given["lr"] &= config["lr"] != config["optimizer"].get("lr")
        given["compression"] = config.get("compression") not in (None, "none")
        for key in (
            "weight_decay",
            "penalize_bias",
            "prox",
            "warmup",
            "private",
            "site_effects",
            "balance",
        ):
            given[key] = bool(config.get(key))
        given["optimizer"] = not _leaves_the_optimizer_to_us(config | {"lr": None})
        given["local_steps"] = config["local_steps"] > 1
        given["participation"] = self.participation < 1
        faults = config.get("faults") or {}
        given |= {f"faults.{key}": bool(faults[key]) for key in faults if key not in _NOT_FAULTS}
        if faults.get("lie") == "labels":  # they are wrong under any method
            given["faults.liars"] = False
        return [key for key, is_given in given.items() if is_given]

    def in_a_round(self, agents: int) -> int:
        return max(1, round(self.participation * agents)) if self.method.averages else agents

    def sample_rate(self, rows: int, agents: int) -> float:
        """Under privacy, ``batch_size`` is how many rows an agent of the mean size expects."""
        if self.config["batch_size"] is None:
            return self._sample_rate
        return min(1.0, (self.batch_size or rows) * agents / rows)

    @property
    def has_auto(self) -> bool:
        """Whether ``lr`` or ``rounds`` is to be computed from the rows."""
        return self.lr is None or self.rounds is None

    @property
    def may_change_the_graph(self) -> bool:
        is_ring = self.config["topology"]["_target_"] == "decentral_torch.Topology.ring"
        return is_ring and bool(self.config["backend"].get("mend_ring", True))

    @property
    def suits_nids(self) -> bool:
        return self.optimizer_class in _GOSSIPS_OPTIMIZERS

    @property
    def can_gossip(self) -> bool:
        return self.suits_nids and self.compression != "int16"

    def chebyshev(self, topology: Topology) -> bool:
        """``rounds=auto`` and ``tracked`` turn it on, where the graph allows."""
        return self._chebyshev and (topology.period == 1 or self.config["chebyshev"] is not None)

    def faults(self, names: Sequence[str]) -> Faults:
        """They may name an agent as the data or the graph does."""
        given = dict(self.config.get("faults") or {})
        if isinstance(outages := given.get("outages"), list):
            given["outages"] = [_numbered(outage, names) for outage in outages]
        if isinstance(liars := given.get("liars"), list | str):
            liars = liars if isinstance(liars, list) else [liars]
            given["liars"] = [number_of(liar, names, "faults.liars") for liar in liars]
        faults = Faults(**given)
        faults.check(len(names))
        return faults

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
    if not (isinstance(outage, list) and outage):
        return outage
    return [number_of(outage[0], names, "faults.outages"), *outage[1:]]


def number_of(agent: Any, names: Sequence[str], key: str) -> Any:
    """Of an agent that ``key`` gives by its name, or by its number."""
    if not isinstance(agent, str):
        return agent
    if agent not in names:
        raise unknown(f"agent in {key}", agent, names)
    return names.index(agent)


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
