"""``DecentralizedOptimizer``: the ``torch.optim`` face of the ABC update."""

from __future__ import annotations

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx
import torch
import torch.distributed as dist
from torch import Tensor, nn

from decentral_torch import _average, _groups, _state_dict, algorithms
from decentral_torch._checks import real, whole
from decentral_torch._inner import rule_for
from decentral_torch._part import (
    Part,
    Step,
    blame,
    counters_of,
    interleave,
    is_proximal,
    non_finite_rows,
)
from decentral_torch._storage import stack_of
from decentral_torch._structure import as_models, describe
from decentral_torch._update import Plan, check_stable
from decentral_torch.gossip.distributed import Distributed
from decentral_torch.gossip.mixing import Gossip, Mixing
from decentral_torch.gossip.peers import PeerError, Peers, in_group
from decentral_torch.gossip.simulated import Simulated
from decentral_torch.gossip.transport import Traffic, Transport
from decentral_torch.topology import Topology, as_topology

__all__ = ["DecentralizedOptimizer"]

_TORN = (
    "the optimizer stopped part-way through a step, so its state is not that of the last whole "
    "step; load a checkpoint on every process"
)


class DecentralizedOptimizer(torch.optim.Optimizer):
    """Minimises ``mean_i f_i(x) + G(x)``, where agent ``i`` talks only to its neighbours.

    With a row of ``X`` for each agent, a step is::

        Z = A X - γ B ∇f(X) - Y;   Y = Y + C Z;   X = prox_γG(Z)

    Beyond the paper, ``γ∇f`` is the inner optimizer's step, and the dual follows a changing
    ``γ``. Unlike in ``torch.optim``, a missing gradient counts as zero, since neighbours wait
    for every agent, and ``zero_grad()`` zeroes in place.

    Args:
        models: this process's agents: ``Replicas``, a list of modules, or one module. With fewer
            than the topology has, the rest live in the other processes of the group.
        topology: a ``Topology`` or a networkx graph.
        lr: the learning rate. It may change, or be 0, at any step.
        algorithm: a name such as ``"nids"``, or an ``Algorithm``.
        rounds: exchanges in each application of ``M``.
        chebyshev: spend those rounds on a Chebyshev polynomial, which mixes faster.
        local_steps: exchange on only every so many steps.
        prox: an operator from ``decentral_torch.prox``, or a callable ``prox(z, step)``.
        weight_decay: adds ``(weight_decay / 2)·‖x‖²`` to ``G``.
        optimizer_class: ``torch.optim.SGD``, ``Adam``, ``AdamW`` or ``RMSprop``.
        process_group: the ``torch.distributed`` group, if not the default one.
        param_groups: dicts for ``add_param_group``, such as ``{"params": "*bias", "prox": None}``.
        timeout: seconds to wait for another process; by default, the group's own timeout.
        **defaults: for ``optimizer_class``, such as ``momentum`` or ``betas``.
    """

    # Asks GradScaler to call step() after an overflow too, or the neighbours would hang.
    _step_supports_amp_scaling = True

    def __init__(
        self,
        models: nn.Module | Iterable[nn.Module],
        topology: Topology | nx.Graph,
        lr: float,
        *,
        algorithm: str | algorithms.Algorithm = "nids",
        rounds: int = 1,
        chebyshev: bool = False,
        local_steps: int = 1,
        prox: Callable[[Tensor, Any], Tensor] | None = None,
        weight_decay: float = 0.0,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.SGD,
        process_group: Any = None,
        param_groups: Iterable[dict[str, Any]] = (),
        timeout: float | None = None,
        **defaults: Any,
    ) -> None:
        real("lr", lr)
        timeout = None if timeout is None else real("timeout", timeout, positive=True)
        self._topology = as_topology(topology)
        method = algorithms.resolve(algorithm)
        self._local_steps = whole("local_steps", local_steps)
        self._plan = Plan(method, self._local_steps)
        self._mixing = Mixing(self._topology, method, rounds, chebyshev)
        check_stable(method, self._mixing)
        self._rule, defaults = rule_for(optimizer_class, defaults)
        defaults.update(lr=lr, prox=prox, weight_decay=weight_decay)
        _groups.check(defaults, self._rule)
        self._settings = {
            "the graph": self._topology._summary,
            "algorithm": method._summary,
            "rounds": str(self._mixing.rounds),
            "chebyshev": str(self._mixing.chebyshev),
            "local_steps": str(self._local_steps),
            "optimizer_class": optimizer_class.__name__,
        }
        self.traffic = Traffic()
        self._steps, self._torn = 0, False
        self._stack = stack_of(as_models(models))
        self._parts: list[Part] = []
        self._version = -1
        self._key_of: dict[str, nn.Parameter] = {}
        super().__init__([{"params": []}], defaults)
        for group in param_groups:
            self.add_param_group(group)
        self._peers = self._meet(process_group, timeout)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Move parameters out of the first group, into one with its own settings.

        ``"params"`` holds names, patterns such as ``"*bias"``, or any agent's parameters. The
        group then covers those parameters in every agent.
        """
        if self.param_groups:
            self._follow_models()
            columns = self._stack.columns
            group = _groups.split_off(self.param_groups, param_group, self.defaults, columns)
            _groups.check(group, self._rule)
        else:
            group = dict(self.defaults)
        self.param_groups.append(group)
        self._version = -1
        self._follow_models()

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Zero the stacked gradients in place, whatever ``set_to_none`` says."""
        self._stack.zero_grad()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One update. Afterwards the parameters hold ``X``, the value after the prox."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if self._torn:
            raise RuntimeError(_TORN)
        for group in self.param_groups:
            _groups.check(group, self._rule)
        with torch.no_grad():
            parts = self._current_parts()
            overflowed = self._screen_gradients(parts)
            if overflowed and self._topology.num_agents == 1:
                return loss  # nobody is waiting, so skip it as torch.optim does
            # Half a step leaves the duals' sum intact only if all agents are in one process.
            self._torn = self._peers is not None
            try:
                self._update(parts)
            except PeerError as error:
                raise PeerError(f"{error}; {_TORN}") from error
            self._torn = False
        return loss

    def average_model(self) -> nn.Module:
        """A separate module with the mean of all agents. Every process must call it."""
        self._stack.refresh()
        return _average.average_model(self._stack, self._topology.num_agents, self._peers)

    def consensus_error(self) -> float:
        """``sqrt(mean_i ‖x_i - x̄‖²)`` over all agents. Every process must call it."""
        self._stack.refresh()
        return _average.consensus_error(self._stack, self._topology.num_agents, self._peers)

    def state_dict(self) -> dict[str, Any]:
        """The state of this process's agents. It loads with ``weights_only=True``."""
        if self._torn:
            raise RuntimeError(_TORN)
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        self._follow_models()
        agents = self._transport.agents
        saved = {
            "version": _state_dict.VERSION,
            "state": {n: dict(self.state[p]) for n, p in self._key_of.items() if p in self.state},
            "param_groups": [_state_dict.pack_group(group) for group in self.param_groups],
            "settings": dict(self._settings),
            "agents": [agents.start, agents.stop],
            "steps": self._steps,
            "traffic": dataclasses.asdict(self.traffic),
        }
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A state that does not fit is refused before anything changes."""
        saved = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            saved = before(self, saved) or saved
        self._follow_models()
        _state_dict.check(saved, self._settings, self._transport.agents, self._stack.columns)
        self.param_groups = _state_dict.unpack_groups(saved["param_groups"], self.param_groups)
        states = copy.deepcopy(saved["state"])
        self.state = defaultdict(dict, {self._key_of[name]: states[name] for name in states})
        self._steps, self.traffic = saved["steps"], Traffic(**saved["traffic"])
        self._parts, self._torn = [], False
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        own = "_topology _local_steps _plan _mixing _rule _settings traffic _steps _torn _stack"
        kept = {name: getattr(self, name) for name in (*own.split(), "_key_of", "_peers")}
        return {**super().__getstate__(), **kept, "_parts": [], "_version": -1}

    def _update(self, parts: list[Part]) -> None:
        transport, groups = self._transport, self.param_groups
        defer = self._plan.defers(any(is_proximal(groups[part.index]) for part in parts))
        scale = getattr(self, "grad_scale", None)
        agents = self._topology.num_agents
        scale = 1.0 if scale is None else float(scale)
        step = Step(self._plan, self._rule, agents, self._local_steps, defer, scale)
        for part in parts:
            part.begin(step, groups[part.index], self._states(part.block.names))

        slices = [(part, i) for part in parts for i in range(len(part.slices))]
        gossips = []
        if self._exchanges_next():
            gossips = [Gossip(self._mixing, transport, k, self._check) for k in range(len(slices))]
        jobs = (
            part.update(i, gossips[k] if gossips else None) for k, (part, i) in enumerate(slices)
        )
        interleave(jobs, transport.window)
        self._apply_whole_proxes(parts)
        for part in parts:
            part.finish()

        self._steps += 1
        if gossips and agents > 1:
            self.traffic.rounds += max(gossip.rounds for gossip in gossips)
            self.traffic.bytes += self._links * sum(gossip.bytes_a_link for gossip in gossips)
        if self._plan.early(defer) and self._exchanges_next():
            for key, (part, i) in enumerate(slices):
                transport.anticipate(key, part.opening(i))

    def _exchanges_next(self) -> bool:
        """Whether the coming step gossips. If so, the transport is readied for it."""
        if (self._steps + 1) % self._local_steps:
            return False
        self._transport.begin(f"{self._steps} {self._layout}")
        return True

    def _apply_whole_proxes(self, parts: list[Part]) -> None:
        whole_parts = defaultdict(list)
        for part in parts:
            if part.prox is not None and not part.prox._separable:
                whole_parts[part.index].append(part)
        for members in whole_parts.values():
            operands = [operand for part in members for operand in part.prox_operands()]
            members[0].prox._apply(*zip(*operands, strict=True))  # type: ignore[union-attr]

    def _screen_gradients(self, parts: list[Part]) -> bool:
        """Refuse non-finite gradients, or zero them where a GradScaler expects some."""
        grads = [part.block.for_step() for part in parts]
        rows = sorted({row for grad in grads for row in non_finite_rows(grad)})
        if getattr(self, "found_inf", False):
            for grad in grads:
                grad[rows or slice(None)] = 0  # clipping may have hidden who overflowed
            return True
        if rows:
            raise FloatingPointError(
                f"the gradient of {blame(rows, self._transport.agents)} has a NaN or an infinity, "
                "so this step was not taken; check that data, or lower lr"
            )
        return False

    def _check(self, outgoing: Tensor) -> None:
        if rows := non_finite_rows(outgoing):
            raise FloatingPointError(
                f"the parameters or state of {blame(rows, self._transport.agents)} have a NaN or "
                "an infinity; the step stopped part-way, before sending it; lower lr"
            )

    def _follow_models(self) -> None:
        """Keep the groups and the state's keys true to whatever the models now hold."""
        self._stack.refresh()
        if self._version != self._stack.version:
            _groups.fill(self.param_groups, self._stack.columns)
            states = {
                name: self.state.pop(p) for name, p in self._key_of.items() if p in self.state
            }
            self._key_of = {name: column[0] for name, column in self._stack.columns.items()}
            self.state.update({self._key_of[n]: states[n] for n in states if n in self._key_of})
            self._version, self._parts = self._stack.version, []

    def _current_parts(self) -> list[Part]:
        self._follow_models()
        if self._parts and all(p.is_current(self._states(p.block.names)) for p in self._parts):
            return self._parts
        # Parameters that began training at different steps count differently, so stay apart.
        owners: dict[str, Any] = {
            name: (i, *sorted(counters_of(self.state.get(self._key_of[name], {})).items()))
            for i, group in enumerate(self.param_groups)
            for name in group["names"]
        }
        self._stack.arrange(owners)
        self._version = self._stack.version
        self._parts = [
            Part(block, owners[block.names[0]][0], self._states(block.names), self._transport.width)
            for block in self._stack.blocks
            if block.trainable
        ]
        self._layout = str([(p.block.names, p.block.values.shape[1]) for p in self._parts])
        return self._parts

    def _states(self, names: list[str]) -> list[dict[str, Any]]:
        return [self.state[self._key_of[name]] for name in names]

    def _meet(self, group: Any, timeout: float | None) -> Peers | None:
        held, agents = len(self._stack.models), self._topology.num_agents
        if in_group() and (held != agents or group is not None) and dist.get_world_size(group) != 1:
            peers = Peers(group, self._stack.blocks[0].values.device, timeout)
            settings = {**self._settings, **describe(self._stack.models[0])}
            settings["the order of parameters"] = str(list(self._stack.columns))
            for i, each in enumerate(self.param_groups):
                packed = _state_dict.pack_group(each)
                settings.update({f"{k} of param group {i}": str(v) for k, v in packed.items()})
            peers.agree(settings, held, agents)
            return peers
        if held != agents:
            raise ValueError(
                f"got {held} models for a topology of {agents} agents; pass one for each, as in "
                f"Replicas(model, {agents}), or initialise torch.distributed to spread them out"
            )
        return None

    @cached_property
    def _transport(self) -> Transport:
        links = self._topology._links * self._mixing.pace
        return Simulated(links) if self._peers is None else Distributed(links, self._peers)

    @cached_property
    def _links(self) -> int:
        """How many neighbours this process's agents have, in all."""
        starts, agents = self._topology._links.indptr, self._transport.agents
        return int(starts[agents.stop] - starts[agents.start])
