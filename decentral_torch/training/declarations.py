"""What a source, a model and a method say of themselves, before any of them is built.

The rest of the trainer reads these, and never asks which part it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from decentral_torch import Rule
from decentral_torch.training.choices import Config, target_of

_Target = TypeVar("_Target", bound=Callable[..., Any])
_Kind = TypeVar("_Kind", bound="_Declaration")
_ATTRIBUTE = "_decentral_declaration"


class Recipe(NamedTuple):
    """Adam's settings, for a run that gives neither ``lr`` nor ``optimizer``."""

    lr: float
    betas: tuple[float, float] = (0.9, 0.999)
    batch_size: int | str = 32
    dtype: str = "float32"
    sample_rate: float = 0.1  # under privacy
    momentum: float | None = None  # if given, SGD with this takes the place of Adam
    muon_lr: float | None = None  # if given, Muon at this rate does, under a method that takes it


@dataclass(frozen=True, kw_only=True)
class _Declaration:
    # Keys that may name a folder. A run stores it in full, so that the run opens from anywhere.
    folder_keys: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith("_keys") and isinstance(value, str):
                raise TypeError(f"{name} is a tuple of keys, so give ({value!r},)")

    def __call__(self, target: _Target) -> _Target:
        setattr(target, _ATTRIBUTE, self)
        return target

    @classmethod
    def of(cls: type[_Kind], choice: Config) -> _Kind:
        """A subclass inherits no declaration, since it may no longer be what its parent said."""
        found = getattr(target_of(choice), "__dict__", {}).get(_ATTRIBUTE, cls())
        if not isinstance(found, cls):
            raise TypeError(
                f"{choice['_target_']} is declared as a {type(found).__name__}, and is used as a "
                f"{cls.__name__}"
            )
        return found

    def anchored(self, choice: Config) -> Config:
        found = dict(choice)
        for key in filter(choice.get, self.folder_keys):
            if (folder := Path(str(choice[key])).expanduser()).is_dir():
                found[key] = str(folder.resolve())
        return found


@dataclass(frozen=True, kw_only=True)
class Source(_Declaration):
    """Decorates a function that returns a ``Dataset``.

    Args:
        own_keys: the keys that each site sets for itself, such as a path. Sites must agree on all
            the others. With ``None``, no key is compared.
        is_public: every site gets the same rows, so each trains on its part of the partition.
        is_table: the rows are a table's encoded columns, which have defaults of their own.
        has_codebook: it takes ``codebook``, and a run without one writes a first draft.
    """

    own_keys: tuple[str, ...] | None = None
    is_public: bool = False
    is_table: bool = False
    has_codebook: bool = False


@dataclass(frozen=True, kw_only=True)
class Model(_Declaration):
    """Decorates a module's class, or a function that returns a module.

    Args:
        is_linear: it is an ``nn.Linear`` of the flattened row, so it has coefficients and an
            exact fit.
        is_shallow: it bears agents that lie further apart, so its defaults are less cautious.
        recipe: its own defaults for training, on any data.
        private_recipe: the same, under privacy.
        has_fixed_features: the module's ``features(x)`` never trains, so it is computed once for
            each row. ``forward`` must take either rows or their features, which are flat. Its
            default penalty is that of scikit-learn's logistic regression.
        evaluations: how many a run makes, unless ``eval_every`` is given.
        glance: how many rows an evaluation looks at, before the last one.
        rows_at_once: in one pass of an evaluation. By default, as many as memory allows.
        in_turn: agents run one after another, so that only one's activations are held.
        base_keys: the keys that say where a frozen base lies, which no run stores or sends. Sites
            may differ in them, and compare the module's ``base_checksum`` instead.
        exports: for each further file or folder in a finished run, ``write(module, path)``.
        when: for a key of its config, the declaration that holds instead if that is true.
    """

    is_linear: bool = False
    is_shallow: bool = False
    recipe: Recipe | None = None
    private_recipe: Recipe | None = None
    has_fixed_features: bool = False
    evaluations: int = 20
    glance: int = 2000
    rows_at_once: int | None = None
    in_turn: bool = False
    base_keys: tuple[str, ...] = ()
    exports: dict[str, Callable[[Any, Path], None]] | None = None
    when: "dict[str, Model] | None" = None

    @classmethod
    def of(cls, choice: Config) -> "Model":
        found = super().of(choice)
        return next((other for key, other in (found.when or {}).items() if choice.get(key)), found)


class MethodTraits:
    """The part of ``Method`` that is read from its class, to plan the run."""

    # The optional keys that it reads, such as "lr" or "prox". Giving another gets a warning.
    takes: tuple[str, ...] = ()
    # The requests, as ``setup/algorithm.py`` names them, that are an error instead.
    refuses: tuple[str, ...] = ()
    # It ends in one call of ``advance``, which needs every member and leaves all one model.
    is_direct = False
    uses_graph = True  # or else it only takes sums, so nothing of its training leaves unmasked
    pools_rows = False  # one agent gets all the rows
    averages = False  # agents take steps of their own, and then their models are averaged
    fears_long_rounds = False  # its default rate must fall as its local steps grow
    agents_agree = False  # between steps each has the joint model, but for private layers
    only_scores = False  # it trains nothing, and every row is scored
    is_alone = False  # agents exchange nothing
    tracks = False  # agents track the mean gradient, which needs enough rounds whatever the rows
    takes_recipes = True  # our own choice of Adam suits it, for a table or a pretrained model


_PACKAGE = "decentral_torch.training.methods"
_GOSSIP = "optimizer.Optimizing"
_RULE = "optimizer.Ruled"
# Stored configs give these by name alone. Any other name is one of gossip's algorithms.
_METHODS = {
    "tracked": "optimizer.Tracking",
    "push_sum": _RULE,
    "clipped_gossip": _RULE,
    "summed": "summed.Summing",
    "newton": "newton.Newton",
    "evaluate": "scoring.Scoring",
    "centralized": "baselines.Centralized",
    "local": "baselines.Local",
    "fedavg": "averaging.FedAvg",
    "fedprox": "averaging.FedProx",
    "scaffold": "averaging.Scaffold",
}


def method_named(name: Any) -> type[MethodTraits]:
    home = _METHODS.get(name, _GOSSIP) if isinstance(name, str) else _GOSSIP
    if is_a_rule(name):
        home = _RULE
    return target_of({"_target_": f"{_PACKAGE}.{home}"})  # type: ignore[no-any-return]


def method_of(choice: Config) -> type[MethodTraits]:
    """Gossip's stand in for ``auto``, and for a function, whose result is not yet known."""
    if "_target_" not in choice:
        return method_named(choice.get("name"))
    target = target_of(choice)
    is_method = isinstance(target, type) and issubclass(target, MethodTraits)
    return target if is_method else method_named(target)


def is_a_rule(thing: Any) -> bool:
    """An instance, or its class."""
    return issubclass(thing if isinstance(thing, type) else type(thing), Rule)


def methods_that_take(key: str) -> list[str]:
    return [name for name in _METHODS if key in method_named(name).takes]
