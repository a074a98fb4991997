"""``init=RUN``: an earlier run's model and encoding, and the privacy that it has spent."""

from __future__ import annotations

import logging
import pickle
from pathlib import Path
from typing import Any

import torch
import yaml
from hydra.errors import InstantiationException
from torch import nn

from decentral_torch.checks import differences, digest, explain, listing
from decentral_torch.disk import atomically, read_json
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.sketches import checksum
from decentral_torch.training import saved
from decentral_torch.training.backbones.fixed import as_read
from decentral_torch.training.choices import Config, described
from decentral_torch.training.data import scaling
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.declarations import Model
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

EARLIER_RUN = Outgoing(
    "the model and the encoding of the run in init=, to a site that lacks them", "hand-over", False
)
EARLIER_BUDGET = Outgoing("the epsilon that the run in init= has spent", "announcement", False)
_FILE = "init.pt"
_VERSION = 1
_NOTHING: dict[str, Any] = {"start": None, "spent": None, "sites": [], "missing": [], "private": {}}
_SAME_ROWS = "repeat that run's data.target, data.positive, data.reference and data.drop"


class Earlier:
    """A run keeps a copy, so that it resumes whatever has become of the other's folder."""

    def __init__(self, settings: Settings, federation: Federation, source: Path | None) -> None:
        self.name = str(settings.config["init"])
        self._federation = federation
        own = _own(Path(self.name).expanduser(), source) if federation.leads else None
        own = federation.crew.deal(lambda rank: own)
        self._own: dict[str, Any] = own or _NOTHING
        self._check_policy(settings)
        if federation.site:
            federation.declare(EARLIER_RUN, EARLIER_BUDGET)
        with federation.sending(EARLIER_RUN):
            start = self._start = federation.share("the earlier run", self._own["start"])
        if start is None:
            where = " at any site" if federation.site else ""
            raise ValueError(f"there is no finished run {self.name}{where}; check init=")
        self.encoding: dict[str, Any] = start["encoding"] | {"missing": self._own["missing"]}
        whence = self.name if own else "the other sites' earlier run"
        log.info("Starting from the model of %s, whose encoding serves as the codebook", whence)

    def conform(self, data: Dataset) -> None:
        """A table was read in that encoding. Other rows are brought into it here."""
        then, now = self.encoding, data.details.encoding
        if then.get("features") != now.get("features"):
            odd = sorted(set(then.get("features", ())) ^ set(now.get("features", ())))
            raise self._misfit(f"its features differ, in {listing(odd) or 'order'}; {_SAME_ROWS}")
        if then.get("task", {}).get("name") != data.details.task or bool(then["classes"]) != bool(
            data.classes
        ):
            raise self._misfit("it had another task; repeat its data.task")
        if new := [name for name in data.classes or () if name not in then["classes"]]:
            raise self._misfit(f"it has no output for {listing(map(repr, new))}; {_SAME_ROWS}")
        if data.classes and data.classes != then["classes"]:
            if data.details.task:
                raise self._misfit(f"its classes were {listing(then['classes'])}")
            places = torch.tensor([then["classes"].index(name) for name in data.classes])
            for side, (x, y) in data.sides().items():
                data.set_side(side, x, places[y])
            data.classes = then["classes"]
        if "pixels" in then and now.get("pixels", then["pixels"]) != then["pixels"]:
            for side, (x, y) in data.sides().items():
                data.set_side(side, self._rescaled(x, now["pixels"]), y)
            now["pixels"] = then["pixels"]
        if list(data.shape) != (shape := then["model"]["shape"]):
            raise self._misfit(f"its rows had shape {shape}, and these {list(data.shape)}")

    def load_into(self, model: nn.Module, encoding: dict[str, Any]) -> None:
        if found := differences(
            saved.base_of(self.encoding), saved.base_of(encoding), "then", "now"
        ):
            raise self._misfit(f"{found}; repeat its model.name")
        try:
            state = model.state_dict()
            fresh = {name: state[name] for name in self._start["private"]}
            model.load_state_dict(self._start["state"] | fresh | self._own["private"])
        except (KeyError, RuntimeError):
            raise self._misfit(f"its model was {self._start['model']}; repeat that") from None

    def settle_budget(self) -> None:
        """The most that any site had spent. A crash may have cost one more than the others."""
        spent = self._own["spent"]
        if site := self._federation.site:
            with self._federation.sending(EARLIER_BUDGET):
                said = self._federation.announce("the earlier budget", {site: spent}, exact=False)
            spent = max(filter(None, said.values()), key=lambda each: each["epsilon"])
        self.spent: dict[str, Any] = spent

    def report(self, privacy: dict[str, Any] | None) -> dict[str, Any]:
        """For the summary. Budgets add up, since a row may have been in both runs."""
        found: dict[str, Any] = {"init": {"run": self.name, **self.spent}}
        if privacy:
            totals = {
                f"total_{key}": privacy[key] + self.spent[key] for key in ("epsilon", "delta")
            }
            found["privacy"] = privacy | totals
        return found

    def checksum(self) -> str:
        return (
            f"{checksum(*self._start['state'].values())} and {digest(self._start['encoding']):08x}"
        )

    def save(self, folder: Path) -> None:
        record = {"version": _VERSION, "start": self._start, "spent": self.spent}
        with atomically(folder / _FILE) as file:
            torch.save(self._own | record, file)

    def _check_policy(self, settings: Settings) -> None:
        """Before the model is passed on."""
        own, policy = self._own, self._federation.policy
        epsilon = settings.privacy.get("epsilon")
        if epsilon and self._federation.site in own["sites"]:
            epsilon = epsilon + own["spent"]["epsilon"] if own["spent"]["all_private"] else None
            try:
                policy.check(max_epsilon=epsilon)
            except ValueError as error:
                raise type(error)(f"counting init={self.name}, {error}") from None
        policy.check(max_epsilon=epsilon)
        if own["start"] and "columns" in (encoding := own["start"]["encoding"]):
            used = (*encoding["columns"], encoding["target"], encoding.get("text"))
            policy.check(columns=[each["name"] for each in used if each])

    def _rescaled(self, x: torch.Tensor, now: dict[str, Any]) -> torch.Tensor:
        then = self.encoding["pixels"]
        x = as_read(x, now)
        if len(then["mean"]) < x.shape[1] and (x - x[:, :1]).abs().max() < 1e-4:
            x = x[:, :1]  # grey, in three channels
        return scaling.standardise_(
            x.expand(-1, max(x.shape[1], len(then["mean"])), -1, -1).clone(), then
        )

    def _misfit(self, how: str) -> ValueError:
        return ValueError(f"cannot start from {self.name}: {how}")


def _own(folder: Path, source: Path | None) -> dict[str, Any] | None:
    try:
        if (folder / "model.pt").exists():
            return _read(folder)
        if (copy := saved.beside(source, _FILE)) is None:
            if folder.is_file() or (folder / "config.yaml").exists():
                raise ValueError("give the folder of a finished run, or resume= to go on with one")
            return None
        record: dict[str, Any] = torch.load(copy, map_location="cpu", weights_only=True)
    except (
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        ValueError,
        pickle.PickleError,
        yaml.YAMLError,
    ) as error:
        raise ValueError(f"cannot start from {folder}: {explain(error)}") from None
    if record["version"] != _VERSION:
        raise ValueError(f"{copy} is of a later release; upgrade decentral-torch")
    return record


def _described(model: Config) -> str:
    try:
        return described(model, without=Model.of(model).base_keys)
    except InstantiationException:  # its code is not here, and this run's may serve
        return described(model)


def _read(folder: Path) -> dict[str, Any]:
    """Only ``start`` is passed on, so it has nothing that is this site's own."""
    encoding = saved.encoding_of(folder)
    config = saved.config_of(folder)
    missing = encoding.pop("missing", [])
    state = dict(torch.load(folder / "model.pt", map_location="cpu", weights_only=True))
    private = {
        name: state.pop(name) for name in next(iter(saved.own_layers_of(folder).values()), ())
    }
    start = {"encoding": encoding, "model": _described(config["model"])}
    start |= {"state": state, "private": list(private)}
    summary = {"privacy": config.get("privacy") or {}}  # the most that it can have spent
    if (path := folder / "summary.json").exists():
        summary = read_json(path)
    elif config.get("init"):
        raise ValueError("it has no summary.json, so what was spent before it is unknown")
    spent = summary.get("init", {"epsilon": 0.0, "delta": 0.0, "all_private": True})
    privacy = summary.get("privacy", {})
    is_private = bool(privacy.get("epsilon"))
    more = {key: spent[key] + (privacy[key] if is_private else 0) for key in ("epsilon", "delta")}
    more["all_private"] = spent["all_private"] and is_private
    own = {"sites": [*summary.get("sites", ())], "missing": missing, "private": private}
    return {"start": start, "spent": more, **own}
