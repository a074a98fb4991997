"""What the agents' models are made of, whether they match, and when that changes."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from operator import is_not
from typing import Any

from torch import Tensor, nn

from decentral_torch.agents import sharing
from decentral_torch.checks import check_device, differences

_Test = Callable[[str, Any], bool]  # of a key and its value


class Watch:
    """Notices an entry of some dicts being replaced, added or removed, at C speed."""

    def __init__(self, tables: Iterable[dict[str, Any]], matters: _Test = lambda *_: True) -> None:
        self._empty: list[dict[str, Any]] = []
        self._whole: list[dict[str, Any]] = []  # compared with a copy, which is quickest
        self._rest: list[dict[str, Any]] = []
        entries = []
        for table in tables:
            keys = [key for key, value in table.items() if matters(key, value)]
            if len(keys) == len(table) and all(map(_is_comparable, table.values())):
                (self._whole if table else self._empty).append(table)
            else:
                self._rest.append(table)
                entries += [(table, key) for key in keys]
        self._copies = list(map(dict, self._whole))
        self._size = sum(map(len, self._rest))
        self._owners = [table for table, _ in entries]
        self._keys = [key for _, key in entries]
        self._values = [table[key] for table, key in entries]
        self._comparable = all(map(_is_comparable, self._values))

    def changed(self) -> bool:
        if any(self._empty) or sum(map(len, self._rest)) != self._size:
            return True
        now = map(dict.get, self._owners, self._keys)
        try:
            if self._whole != self._copies:
                return True
            if self._comparable:
                return list(now) != self._values
            return any(map(is_not, now, self._values))
        except (RuntimeError, ValueError):  # two different arrays
            return True


def _is_comparable(value: Any) -> bool:
    """``==`` is quicker than ``is``, but takes a one-element tensor for another of equal value."""
    return not (isinstance(value, Tensor) and value.numel() == 1)


def as_models(models: Any) -> list[nn.Module]:
    """One module is one agent. A sequence of modules, or a ``ModuleList``, is several."""
    if isinstance(compiled := getattr(models, "_orig_mod", None), Sequence | nn.ModuleList):
        models = compiled  # torch.compile wrapped them all
    if isinstance(models, nn.Module) and not isinstance(models, Sequence | nn.ModuleList):
        return [models]
    items = list(models) if isinstance(models, Iterable) else [models]
    if not items:
        raise ValueError("there are no models; pass at least one")
    for item in items:
        if not isinstance(item, nn.Module):
            raise TypeError(
                f"expected modules, got {type(item).__name__}; pass the models themselves "
                "(Replicas, a list of modules, or one module), not their parameters"
            )
    return items


def describe(model: nn.Module) -> dict[str, str]:
    """Names, shapes, types and ties: what must be equal for every agent."""
    description = {}
    first_name: dict[int, str] = {}
    for name, param in model.named_parameters(remove_duplicate=False):
        if nn.parameter.is_lazy(param):
            raise ValueError(f"{name} is lazy and has no shape yet; run the model once first")
        if id(param) in first_name:
            text = f"tied to {first_name[id(param)]}"
        else:
            first_name[id(param)] = name
            text = _kind(param) + ("" if param.requires_grad else " frozen")
        description[f"parameter {name}"] = text
    description.update({f"buffer {name}": _kind(b) for name, b in model.named_buffers()})
    return description


def columns_of(models: Sequence[nn.Module], *, first_time: bool) -> dict[str, list[nn.Parameter]]:
    """Each parameter's copies, in agent order, once the models are known to match."""

    def outline(model: nn.Module) -> dict[str, str]:
        found = describe(model)
        if first_time:
            return found
        # Buffers are the agent's own, and may grow apart. Freezing is checked at the step.
        return {k: v.removesuffix(" frozen") for k, v in found.items() if k.startswith("param")}

    first = outline(models[0])
    columns: dict[str, list[nn.Parameter]] = {name: [] for name, _ in models[0].named_parameters()}
    if not columns:
        raise ValueError(f"{type(models[0]).__name__} has no parameters to train")
    for i, model in enumerate(models):
        if (mine := outline(model)) != first:
            found = differences(first, mine, "in model 0", f"in model {i}")
            raise ValueError(f"the models differ: {found}; give every agent the same model")
        for name, param in model.named_parameters():
            columns[name].append(param)
    for name, column in columns.items():
        if column[0].is_complex() or column[0].is_sparse or column[0].is_meta:
            raise TypeError(f"{name} is complex, sparse or on the meta device; use dense reals")
        check_device(column[0].device)
        if len({param.device for param in column}) > 1:
            raise ValueError(f"{name} is on several devices; use one process for each device")
    _refuse_sharing(columns, first_time)
    return columns


def _refuse_sharing(columns: dict[str, list[nn.Parameter]], first_time: bool) -> None:
    # Later on, `a.data = b.data` is a way to copy, and only a shared Parameter is a fault.
    spans = sorted(
        (p.data_ptr(), p.nbytes if p.is_contiguous() else 1, i, name)
        if first_time and not sharing.is_lent(p)
        else (id(p), 1, i, name)
        for name, column in columns.items()
        for i, p in enumerate(column)
        if p.numel()
    )
    for (start, size, i, name), (following, _, j, other) in pairwise(spans):
        if following < start + size:
            raise ValueError(
                f"{name} of model {i} and {other} of model {j} share storage; give each agent "
                "its own copy with Replicas(model, n), and tie weights by sharing the Parameter"
            )


def _kind(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')}{list(tensor.shape)}"
