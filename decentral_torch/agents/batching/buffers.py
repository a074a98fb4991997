"""The agents' buffers in a batched call. It gets copies, so a failed attempt leaves no trace."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from decentral_torch.agents import sharing
from decentral_torch.agents.batching.refusals import Unsupported
from decentral_torch.naming import STATISTICS

Tables = list[tuple[str, list[dict[str, Tensor | None]]]]


def tables_of(models: Sequence[nn.Module]) -> Tables:
    """The prefix of each module that has buffers, and every agent's table of them."""
    return [
        (f"{name}." if name else "", [model.get_submodule(name)._buffers for model in models])
        for name, module in models[0].named_modules()
        if module._buffers
    ]


class Buffers:
    """For one call."""

    def __init__(self, tables: Tables) -> None:
        self.columns: dict[str, list[Tensor]] = {}
        self.name_of: dict[int, str] = {}  # by the id of the first agent's
        for prefix, each in tables:
            for key, first in each[0].items():
                if first is not None and id(first) not in self.name_of:
                    self.name_of[id(first)] = prefix + key
                    self.columns[prefix + key] = [table[key] for table in each]  # type: ignore[misc]
        self._before = [(each[0], dict(each[0])) for _, each in tables]
        self._copies: list[tuple[list[Tensor], Tensor]] = []

    def undo_assignments(self) -> bool:
        """Whether the call replaced one of the first agent's buffers. It is put back."""
        changed = False
        for table, before in self._before:
            if len(table) != len(before) or any(table.get(k) is not before[k] for k in before):
                changed = True
                table.clear()
                table.update(before)
        return changed

    def common(self, name: str) -> Tensor | None:
        """The one copy of a large buffer that the agents share. It may not be written to."""
        column = self.columns[name]
        shared = sharing.is_lent(column[0]) and sharing.are_one(column)
        return column[0] if shared and not name.endswith(STATISTICS) else None

    def copy(self, name: str, agents: slice = slice(None)) -> Tensor:
        column = self.columns[name][agents]
        if len({buffer.dtype for buffer in column}) > 1:
            raise Unsupported
        with torch.inference_mode(False):  # so that it counts its versions
            self._copies.append((column, torch.stack(column)))
        return self._copies[-1][1]

    def keep(self, *, edited_only: bool) -> None:
        """Write the copies back, once the call is known to stand."""
        edited = [pair for pair in self._copies if _is_edited(pair[1]) or not edited_only]
        if edited_only and any(rows.requires_grad for _, rows in edited):
            raise Unsupported  # in a loop the buffer would join the graph
        for column, rows in edited:
            # Nor would a loop have counted a version, where the copy has none.
            with torch.no_grad():
                targets = column if rows._version else [buffer.data for buffer in column]
                torch._foreach_copy_(targets, rows.unbind())


def _is_edited(rows: Tensor) -> bool:
    return bool(rows._version) or "_updated" in vars(rows)
