"""``DecentralizedOptimizer``: the ``torch.optim`` face of the ABC update."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import networkx as nx
import torch
from torch import Tensor, nn
from torch.distributed.algorithms.join import Joinable, JoinHook
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

from decentral_torch import algorithms, carrying, rules
from decentral_torch.agents import average, wrappers
from decentral_torch.agents.store import store_of
from decentral_torch.agents.structure import as_models
from decentral_torch.balance import check_balance
from decentral_torch.checks import flag, real, whole
from decentral_torch.compat import aliases
from decentral_torch.eager import eager
from decentral_torch.faults import Faults
from decentral_torch.federation import Federation, Outgoing, processes
from decentral_torch.federation.base import Call
from decentral_torch.federation.transport import COMMON_STATE, OWN_MODEL, Traffic
from decentral_torch.gossip.presence import Presence
from decentral_torch.privacy.privacy import Privacy, Trainer
from decentral_torch.step import groups, joining, snapshots
from decentral_torch.step import state_dict as stored
from decentral_torch.step.base import Scales, Scheme, Stepping
from decentral_torch.step.carried import Carried
from decentral_torch.step.choice import STEPPERS, scheme_for
from decentral_torch.step.gossip_scheme import Exchanging, NeighbourScheme
from decentral_torch.step.gossiping import TORN
from decentral_torch.step.layout import Layout
from decentral_torch.step.meeting import meet, state_bytes
from decentral_torch.step.noised import Noised
from decentral_torch.step.rules.scheme import RuleScheme
from decentral_torch.step.summed.scheme import SummedScheme
from decentral_torch.step.summed.stepper import GRADIENT, NOISY_GRADIENT, SummedStepper
from decentral_torch.step.tracked import TrackedScheme
from decentral_torch.topology import Topology, as_topology

__all__ = ["DecentralizedOptimizer"]


class DecentralizedOptimizer(torch.optim.Optimizer, Joinable):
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
        algorithm: a name such as ``"nids"``, an ``Algorithm`` or a ``Rule``. With ``"tracked"``
            each agent tracks the mean gradient, and hands it to its optimizer. ``"summed"`` makes
            no gossip: it adds up the gradients, masked between sites, and steps by their mean.
        rounds: exchanges in each application of ``M``.
        chebyshev: spend those rounds on a Chebyshev polynomial, which mixes faster.
        local_steps: exchange on only every so many steps.
        prox: an operator from ``decentral_torch.prox``, or a callable ``prox(z, step)``.
        weight_decay: adds ``(weight_decay / 2)·‖x‖²`` to ``G``.
        optimizer_class: ``torch.optim.SGD``, ``Adam``, ``AdamW`` or ``RMSprop``. Any class
            with ``"summed"``, and any that needs no closure with ``"tracked"`` or a rule.
        process_group: the ``torch.distributed`` group, if not the default one.
        param_groups: dicts for ``add_param_group``, such as ``{"params": "*bias", "prox": None}``.
            With ``"private": True`` each agent trains those parameters alone, and never sends them.
        timeout: seconds to wait for another process; by default, the group's own timeout.
            With ``sites``, the seconds of silence after which a link counts as broken (60).
        compression: ``"int8"`` or ``"int4"``, to send quantised messages. It stays exact.
            A sum takes ``"int16"`` or ``"int8"``.
        faults: lost links, absent agents and liars to simulate.
        sites: a ``Sites`` makes this process one site, with one model, in place of
            ``torch.distributed``. It may be any other ``Federation`` too.
        privacy: a ``Privacy``, whose ``backward`` then gives the gradients.
        carry: dicts, and objects with a ``state_dict``, that are the same at every site. On sums a
            site that has fallen behind is given theirs, as it is the learning rates and schedulers.
        balance: on sums, ``batch_size`` then gives a slow member fewer rows.
        deadline: sets that of ``sites``, for sums.
        fused: ``False`` keeps to tensor operations, where a compiled kernel could make the step.
        **defaults: for ``optimizer_class``, such as ``momentum`` or ``betas``.
    """

    # Asks GradScaler to call step() after an overflow too, or the neighbours would hang.
    _step_supports_amp_scaling = True
    # On G. A loop that weighs agents by their rows must lower it when heavy ones leave.
    penalty_scale = 1.0
    privacy: Privacy | None = None
    _method: Scheme

    def __init__(
        self,
        models: nn.Module | Iterable[nn.Module],
        topology: Topology | nx.Graph,
        lr: float,
        *,
        algorithm: str | algorithms.Algorithm | rules.Rule = "nids",
        rounds: int = 1,
        chebyshev: bool = False,
        local_steps: int = 1,
        prox: Callable[[Tensor, Any], Tensor] | None = None,
        weight_decay: float = 0.0,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.SGD,
        process_group: Any = None,
        param_groups: Iterable[dict[str, Any]] = (),
        timeout: float | None = None,
        compression: str | None = None,
        faults: Faults | None = None,
        sites: Federation | None = None,
        fused: bool | None = None,
        privacy: Privacy | None = None,
        carry: Any = (),
        balance: bool = False,
        deadline: float | None = None,
        **defaults: Any,
    ) -> None:
        real("lr", lr)
        carry = carrying.checked(carry)
        if sites is not None and (not isinstance(sites, Federation) or process_group is not None):
            raise TypeError("sites must be a Sites(roster, site, key), with no process_group")
        timeout = None if timeout is None else real("timeout", timeout, positive=True)
        lossy = sites is not None and sites.lossy
        fused = fused is None or bool(fused)
        topology = as_topology(topology)
        how = Exchanging(
            topology, rounds, chebyshev, local_steps, compression, faults, lossy, fused
        )
        self._method, defaults = scheme_for(algorithm, how, optimizer_class, lr, defaults)
        defaults.update(lr=lr, prox=prox, weight_decay=weight_decay)
        self._method.check(defaults)
        if flag("balance", balance):
            check_balance(algorithm, self._method.searches, privacy)
            self._method.balances = True
        given = models
        models = as_models(models)
        self._store = store_of(models)
        self._layout = Layout(self._store)
        super().__init__([{"params": []}], defaults)
        Joinable.__init__(self)
        for group in param_groups:
            self.add_param_group(group)
        method, models = self._method, self._store.models
        device = next(models[0].parameters()).device
        sites = sites or processes.usual(len(models) != method.agents, process_group, device)
        if not isinstance(privacy, Privacy | None):
            raise TypeError(f"privacy must be a Privacy(epsilon, delta), got {privacy!r}")
        terms, ledgers = (privacy.terms, privacy.ledger.paths) if privacy else (None, [])
        Privacy.check_policy(sites.policy, terms, ledgers)
        sites.policy.allow(*self.sends(algorithm, privacy is not None))
        if privacy is not None:
            self._keep_private(privacy, sites, models[0] is given)
        if deadline is not None:
            sites.deadline = real("deadline", deadline, positive=True)
        if sites.deadline and not isinstance(method, SummedScheme):
            raise ValueError("a deadline is for sums, and gossip waits for each neighbour")
        transport = sites.transport(method.topology, len(models), timeout)
        if transport.wire:
            wrappers.refuse_synchronised(models[0], transport.wire.group)
        meet(sites, method, self._store, self.param_groups, transport.agents)
        self._stepper: Stepping = STEPPERS[type(method)](method, self._layout, sites, transport)
        self._stepper.carried = Carried(self, carry)
        self._skip_spent_steps({})

    @staticmethod
    def sends(algorithm: Any = "nids", privacy: bool = False) -> tuple[Outgoing, ...]:
        """What a site sends in such an optimizer's steps, and for its ``average_model``."""
        if algorithm == "summed":
            return NOISY_GRADIENT if privacy else GRADIENT, COMMON_STATE, *average.SENDS
        scheme = TrackedScheme if algorithm == "tracked" else NeighbourScheme
        return (RuleScheme if rules.resolve(algorithm) else scheme).sends, OWN_MODEL, *average.SENDS

    @property
    def federation(self) -> Federation:
        """Who else there is: nobody, the other processes, or the other sites."""
        return self._stepper.federation

    everyone = property(aliases.everyone)

    @property
    def state_bytes(self) -> int:
        """About how large the state of this process's agents and links will be."""
        agents = self._stepper.transport.agents
        return state_bytes(self._method, self._store, self.param_groups, agents)

    @property
    def traffic(self) -> Traffic:
        """Exchanges so far, and the bytes that this process's agents sent."""
        return self._stepper.traffic

    @property
    def steps(self) -> int:
        """Steps so far. At a site that catches up, it skips forward.

        A loop that has never read it must be counting for itself. On sums its ``step`` then
        does nothing, as often as the site missed one.
        """
        self._stepper.is_watched = True
        return self._stepper.steps

    @property
    def fused(self) -> bool:
        """Whether the compiled kernel made the last step, for all parameters."""
        return self._stepper.fused

    @property
    def warnings(self) -> list[str]:
        """On sums, what the log has said of gradients and losses that stood far out."""
        return self._stepper.warnings

    @property
    def presence(self) -> Presence:
        """Which agents and links were up in the last step."""
        return self._stepper.presence

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Move parameters out of the first group, into one with its own settings.

        ``"params"`` holds names, patterns such as ``"*bias"``, or any agent's parameters. The
        group then covers those parameters in every agent.
        """
        if self.param_groups:
            self._layout.follow_models(self.param_groups, self.state)
            columns = self._store.columns
            group = groups.split_off(self.param_groups, param_group, self.defaults, columns)
            self._method.check(group)
            if self._method.searches:
                raise ValueError("an optimizer that searches, as LBFGS does, has one param group")
        else:
            group = dict(self.defaults)
        self.param_groups.append(group)
        self._layout.forget()
        self._layout.follow_models(self.param_groups, self.state)

    @eager
    def zero_grad(self, set_to_none: bool = True) -> None:
        """Zero the stacked gradients in place, whatever ``set_to_none`` says."""
        wrappers.refuse_opacus(len(self._store.models), "opacus.optimizers")
        self._store.zero_grad()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One update. Afterwards the parameters hold ``X``, the value after the prox."""
        if closure is None:
            return self._update()
        losses = []

        def evaluate() -> Any:
            with torch.enable_grad():
                losses.append(closure())
            return losses[-1]

        if self._method.searches:
            self._update(evaluate)
        else:
            evaluate()
            self._update()
        return losses[0]

    @eager
    def backward_and_step(self, loss: Tensor) -> None:
        """``loss.backward()`` and then ``step()``, with the same result.

        On sums between sites, a large model's gradients begin to leave during the backward pass.
        """
        if self.privacy:
            raise ValueError("with privacy, call privacy.backward and then step")
        if self._optimizer_step_pre_hooks or _global_optimizer_pre_hooks:  # they may read them
            Stepping.backward_and_step(
                self._stepper, loss, self.step, self.param_groups, self.state
            )
        else:
            self._stepper.backward_and_step(loss, self.step, self.param_groups, self.state)

    def batch_size(self, usual: int) -> int:
        """How many rows to put in the next batch: ``usual``, or with ``balance`` perhaps fewer.

        Draw them at random, and take the mean of their losses.
        """
        return self._stepper.batch_size(whole("the usual batch size", usual))

    @eager
    def sum_gradients(
        self,
        weight: float = 1.0,
        *,
        loss: Any = None,
        terms: Mapping[str, str] | None = None,
        same_members: bool = False,
    ) -> Tensor | None:
        """In place of ``step`` on sums: give each shared ``.grad`` the mean, for another optimizer.

        A gradient that no agent has stays ``None``. It returns the mean of ``loss``. A sum that
        has a NaN raises ``FloatingPointError``, and one that a fault broke ``Unfinished``.

        Args:
            weight: of this process's agents in the means, BatchNorm's too. Keep it near 1.
            terms: texts that must be the same everywhere.
            same_members: whether it needs all those who were in the last sum.
        """
        stepper = self._stepper
        if not isinstance(stepper, SummedStepper):
            raise ValueError('sum_gradients needs algorithm="summed"')
        if self.federation.lossy and not stepper.has_rejoined:
            raise RuntimeError("between sites, call rejoin() before the first sum_gradients()")
        scales = Scales(weight=real("weight", weight, high=256))
        call = Call(dict(terms or {}), continues=same_members)
        with torch.no_grad():
            if self.privacy:
                scales, loss = Scales(noised=self._noised(self.privacy)), None
            try:
                return stepper.sum_gradients(self.param_groups, self.state, scales, loss, call)
            except BaseException:
                if self.privacy:
                    self._store.zero_grad()
                raise

    def rejoin(self, wait: float | None = None) -> None:
        """Take the step, the model and what is carried from whoever is furthest on.

        Among equals that is the first member. All call it, before their first step. A site that
        starts again then finds the others at any call, and its loop must make that call next.
        One that falls behind later raises ``FellBehind``. It waits for so many seconds, or else
        as long as at the start.
        """
        stepper = self._stepper
        if stepper.carried:
            stepper.carried.has_schedule = False
        with torch.no_grad():
            stepper.rejoin(wait)

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper of ``step`` takes as long as a small model's update, so it runs only
        where it has work: a hook, or a profiler."""
        wrapped = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: Any, *args: Any, **kwargs: Any) -> Any:
            own = self._optimizer_step_pre_hooks, self._optimizer_step_post_hooks
            common = _global_optimizer_pre_hooks, _global_optimizer_post_hooks
            watched = any(own) or any(common) or torch.autograd._profiler_enabled()
            return (wrapped if watched else func)(self, *args, **kwargs)

        return step

    def average_model(self) -> nn.Module:
        """A separate module with the mean of all agents. Every process must call it.

        It leaves out liars, and agents in an outage. Private parameters get the mean of this
        process's agents.
        """
        return average.average_model(self._store, self._members())

    def consensus_error(self) -> float:
        """``sqrt(mean_i ‖x_i - x̄‖²)``, without private parameters. Every process must call it."""
        return average.consensus_error(self._store, self._members())

    def state_dict(self) -> dict[str, Any]:
        """The state of this process's agents. It loads with ``weights_only=True``."""
        if self._stepper.torn:
            raise RuntimeError(TORN)
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        saved = stored.pack(self._stepper, self.param_groups, self.state)
        saved |= {"spent": self.privacy.ledger.spent} if self.privacy else {}
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. A state that does not fit is refused before anything changes."""
        saved = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            saved = before(self, saved) or saved
        self.param_groups, states = stored.load(saved, self._stepper, self.param_groups, self.state)
        self.state = defaultdict(dict, states)
        self._skip_spent_steps(saved)
        if not self._store.partly_frozen:  # a product's last bits depend on where its factors lie
            self._stepper.blocks(self.param_groups, self.state)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def snapshot(self) -> dict[str, Any] | None:
        """Every agent's model and state, on the first process. All must call it.

        Any number of processes can ``restore`` it. A site's holds that site alone.
        """
        return snapshots.collect(self._stepper, self.state_dict())

    def restore(self, snapshot: dict[str, Any] | None) -> None:
        """Every process must call it. Only the first one's argument is read."""
        part = snapshots.deal(self._stepper, snapshot)
        self.load_state_dict(part["optimizer"])
        snapshots.load_models(self._stepper, part["models"])

    def join_hook(self, **kwargs: Any) -> JoinHook:
        """For torch's ``Join``: a process with no batch left steps on without a gradient."""

        def step() -> None:
            self.zero_grad()
            self._update(joined=True)

        crew = self.federation.crew
        shadow = joining.Shadow(crew, lambda: self.param_groups, step)
        return shadow if crew.size > 1 else JoinHook()

    @property
    def join_device(self) -> torch.device:
        wire = self._stepper.transport.wire
        return wire.device if wire else next(self._store.models[0].parameters()).device

    @property
    def join_process_group(self) -> Any:
        if self.federation.lossy:
            raise TypeError(
                "Join needs a process group, which sites do not have. To even out loaders of "
                "unequal length, use dt.federate and its run.batches(loader)"
            )
        return self._stepper.transport.wire and self._stepper.transport.wire.group

    def __getstate__(self) -> dict[str, Any]:
        own = ("_method", "_store", "_layout", "_stepper", "_join_config", "privacy")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    @eager
    def _update(self, closure: Callable[[], Any] | None = None, joined: bool = False) -> Any:
        stepper = self._stepper
        wrappers.refuse_opacus(len(self._store.models), "opacus.optimizers")
        if stepper.torn:
            raise RuntimeError(TORN)
        for group in self.param_groups:
            self._method.check(group)
        if self._join_config.enable and stepper.transport.wire and not joined:
            joining.announce_step(self, stepper.federation, self.param_groups)
        # GradScaler leaves these two on the optimizer for the length of its call.
        scale, overflowed = getattr(self, "grad_scale", None), getattr(self, "found_inf", False)
        scale = 1.0 if scale is None else float(scale)
        scales = Scales(scale, self.penalty_scale, bool(overflowed))
        with torch.set_grad_enabled(False):
            if self.privacy is None:
                stepper.step(self.param_groups, self.state, scales, closure)
                return
            scales = Scales(penalty=self.penalty_scale, noised=self._noised(self.privacy))
            try:
                stepper.step(self.param_groups, self.state, scales, None)
            finally:
                self._store.zero_grad()  # one site's share of the noise would not cover them

    def _noised(self, privacy: Privacy) -> Noised:
        stepper = self._stepper
        blocks = stepper.blocks(self.param_groups, self.state)
        place = stepper.federation, self._method.agents, isinstance(self._method, SummedScheme)
        return Noised(privacy, blocks, self.param_groups, *place, stepper.steps)

    def _keep_private(self, privacy: Privacy, federation: Federation, is_one_module: bool) -> None:
        if self._method.searches:
            raise ValueError("a search, as LBFGS makes, needs exact losses, which privacy forbids")
        if isinstance(self._method, SummedScheme) and self._method.faults:
            raise ValueError("a liar's share of the noise is not simulated; leave out one of them")
        privacy.attach(Trainer(self._store.models, is_one_module, federation, self._pools))
        self.privacy = privacy
        self._method.settings["privacy"] = repr(privacy)

    def _pools(self) -> bool:
        return isinstance(self._method, SummedScheme) and not groups.private_names(
            self.param_groups
        )

    def _skip_spent_steps(self, saved: dict[str, Any]) -> None:
        """Steps that a crash undid are not refunded, so they count as taken.

        Sites take the state of whoever is furthest, which must be the one with the newest model.
        So there the count of steps stays that of the model until they have met.
        """
        if self.privacy is None:
            return
        ledger, stepper = self.privacy.ledger, self._stepper
        ours = max(ledger.spent, saved.get("spent", 0))
        ledger.spent = max(stepper.federation.crew.gather(ours).values())
        if not stepper.federation.lossy:
            stepper.steps = max(stepper.steps, ledger.spent)

    def _members(self) -> average.Members:
        self._layout.follow_models(self.param_groups, self.state)
        stepper, agents = self._stepper, self._method.agents
        away = stepper.left_out if len(stepper.left_out) < agents else frozenset()
        if self._method.between_sites:  # a neighbour that is behind may need our blocks
            stepper.blocks(self.param_groups, self.state)
        rows = [i for i, agent in enumerate(stepper.transport.agents) if agent not in away]
        private = groups.private_names(self.param_groups)
        return average.Members(
            rows, private, stepper.federation, isinstance(self._method, SummedScheme)
        )
