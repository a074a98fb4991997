"""What plain PyTorch does with a parameter or a graph, every route does too."""

import copy
import dataclasses
import warnings

import pytest
import torch
import torch.nn.functional as F
from problems import Quadratic, close, mlp, stacked
from test_replicas import CASES, Net, batch, compare, same_gradients, twins
from torch import nn

import decentral_torch as dt

RING = dt.Topology.ring(4)
ROUTES = {name: CASES[name][0] for name in ("mlp", "batch_norm", "convolution")}
on_every_route = pytest.mark.parametrize("build", ROUTES.values(), ids=ROUTES)


class Own(nn.Parameter):
    pass


def each(models, x):
    return torch.stack([model(rows) for model, rows in zip(models, x, strict=True)])


def parameters(models):
    return [param for model in models for param in model.parameters()]


@on_every_route
@pytest.mark.parametrize("thaw", [False, True])
def test_freezing_between_backward_and_step_keeps_the_gradient(build, thaw):
    plain, x = build().double(), batch()[0][:1]
    replicas = dt.Replicas(plain, 4)
    ours = dt.DecentralizedOptimizer(replicas, RING, 0.1)
    runs = (
        (replicas, ours, x.expand(4, 4, 4)),
        (plain, torch.optim.SGD(plain.parameters(), 0.1), x[0]),
    )
    for model, optimizer, rows in runs:
        for _ in range(3):
            model.requires_grad_(True)
            optimizer.zero_grad()
            model(rows).sin().sum().backward()
            model.requires_grad_(False)
            model(rows.clone().requires_grad_()).sum().backward()
            model.requires_grad_(thaw)
            optimizer.step()
    close(stacked(replicas), stacked([plain] * 4))


def test_what_is_frozen_after_zero_grad_rests():
    replicas, _ = twins(lambda: mlp(4, 5, 3))
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1, momentum=0.9)
    for frozen in (False, True):
        optimizer.zero_grad()
        for replica in replicas:
            replica[0].requires_grad_(not frozen)
        before = stacked(replicas)
        replicas(batch()[0]).sum().backward()
        optimizer.step()
        assert torch.equal(stacked(replicas)[:, :25], before[:, :25]) == frozen


def test_freezing_one_agent_alone_is_refused_at_the_step():
    replicas, models = twins(lambda: mlp(4, 5, 3))
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1)
    replicas[2][0].requires_grad_(False), models[2][0].requires_grad_(False)
    compare(replicas, models)
    with pytest.raises(ValueError, match=r"only some have 0\.weight, 0\.bias frozen"):
        optimizer.step()


@pytest.mark.parametrize(
    "build", [lambda: mlp(4, 5, 3), lambda: mlp(4, 5, 3).append(nn.LayerNorm(3))]
)
@pytest.mark.parametrize("change", ["step", "load", "edit", "view"])
def test_a_stale_graph_is_refused(build, change):
    replicas, _ = twins(build)
    optimizer = dt.DecentralizedOptimizer(replicas, RING, 0.1)
    loss = replicas(batch()[0]).sin().sum()
    loss.backward(retain_graph=True)
    {
        "step": optimizer.step,
        "load": lambda: replicas[3].load_state_dict(replicas[0].state_dict()),
        "edit": lambda: nn.init.normal_(replicas[1][2].weight),
        "view": lambda: replicas[1][2].weight.detach()[0].zero_(),
    }[change]()
    with pytest.raises(RuntimeError, match="inplace operation"):
        loss.backward()


@on_every_route
@pytest.mark.parametrize("own_class", [False, True])
def test_gradients_for_named_inputs_and_of_second_order(build, own_class):
    def marked():
        model = build()
        for param in model.parameters() if own_class else ():
            param.__class__ = Own
        return model

    (replicas, models), x = twins(marked), batch()[0]
    found = []
    for agents, call in ((replicas, replicas), (models, lambda x: each(models, x))):
        call(x).sin().sum().backward(inputs=parameters(agents[1:3]))
        torch.autograd.backward(call(x).cos().sum(), inputs=parameters(agents)[-2:])
        wanted = parameters(agents)
        loss = call(x).sin().sum() + wanted[-1].square().sum()
        found.append(torch.autograd.grad(loss, wanted, create_graph=True, materialize_grads=True))
        sum(grad.square().sum() for grad in found[-1]).backward()
    close(*found)
    same_gradients(replicas, models, 1e-8)


def test_backward_can_create_a_graph_and_honours_late_hooks():
    (replicas, models), x = twins(lambda: mlp(4, 5, 3)), batch()[0]
    for agents, call in ((replicas, replicas), (models, lambda x: each(models, x))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's, about a reference cycle
            call(x).sin().sum().backward(create_graph=True)
        sum(param.grad.square().sum() for param in parameters(agents)).backward()
        loss = call(x).sum()
        agents[2][0].weight.register_hook(lambda grad: 5 * grad)
        loss.backward()
    same_gradients(replicas, models, 1e-9)


def test_an_unused_parameter_is_an_error_for_autograd_grad():
    replicas, _ = twins(lambda: Net(lambda m, x: m.b(x)))
    with pytest.raises(RuntimeError, match="used in the graph"):
        torch.autograd.grad(replicas(batch()[0]).sum(), list(replicas.parameters()))


LOOKUPS = {
    "embedding": lambda m, i: F.embedding(i, m.a.weight),
    "functional": lambda m, i: torch.embedding(m.a.weight, i),
    "one_hot": lambda m, i: m.b(F.one_hot(i, 4).double()),
    "index": lambda m, i: m.a.weight[i],
    "index_select": lambda m, i: m.a.weight.index_select(0, i),
    "gather": lambda m, i: m.gain.gather(0, i),
    "take": lambda m, i: m.gain.take(i),
    "take_along": lambda m, i: m.gain.take_along_dim(i, 0),
    "scatter": lambda m, i: m.gain.scatter_add(0, i, m.gain),
    "index_add": lambda m, i: m.gain.index_add(0, i, m.gain[:2]),
    "index_fill": lambda m, i: m.gain.index_fill(0, i, 1),
    "index_copy": lambda m, i: m.gain.index_copy(0, i, m.gain[:2]),
    "index_put": lambda m, i: m.gain.index_put((i,), m.gain[:2]),
    "class": lambda m, i: F.cross_entropy(m.a.weight[:2], i),
    "weighted_class": lambda m, i: F.nll_loss(m.a.weight[:2], i, m.gain.detach()),
}


@pytest.mark.parametrize("bad", [4, -1, -5])
@pytest.mark.parametrize("lookup", LOOKUPS)
def test_a_bad_index_does_what_it_does_for_one_model(lookup, bad):
    replicas, models = twins(lambda: Net(LOOKUPS[lookup]))
    indices = torch.tensor([[0, 3], [1, 2], [2, 0], [3, 1]])
    close(replicas(indices), each(models, indices))
    indices[1, 0] = bad
    try:
        expected = each(models, indices)
    except (IndexError, RuntimeError) as error:
        with pytest.raises(type(error)):
            replicas(indices)
    else:
        close(replicas(indices), expected)


def shrinking(m, x):
    with torch.no_grad():
        m.a.weight[0].mul_(0.5)
    return m.a(x) * x.sum().item()


def remembering(m, x):
    m.scales.append(len(m.scales))
    return m.b(x) * m.scales[-1]


def editing_then_failing(m, x):
    return m.b(x.mul_(2)) * x.sum().item()


LATER = {
    "padding": lambda m, x: F.embedding((x > 0).long(), m.a.weight, padding_idx=0),
    "edits_its_input": editing_then_failing,
    "edits_a_parameter": shrinking,
    "grows_a_list": remembering,
    "hooks_a_tensor": lambda m, x: (h := m.a(x), h.register_hook(lambda grad: grad * 2))[0],
}


@pytest.mark.parametrize("first", [lambda m, x: m.b(x), lambda m, x: m.b(x.cumsum(0))])
@pytest.mark.parametrize("later", LATER)
def test_a_branch_first_taken_on_a_later_call(first, later):
    def forward(m, x):
        return (first if len(x) == 4 else LATER[later])(m, x)

    replicas, models = twins(lambda: Net(forward, scales=[1]))
    for rows in (4, 3, 3, 4):
        x = torch.randn(4, rows, 4).double()
        outputs = replicas(x.clone()), each(models, [row.clone() for row in x])
        close(*outputs)
        (outputs[0].sin().sum() + outputs[1].sin().sum()).backward()
    same_gradients(replicas, models)


@dataclasses.dataclass
class Options:
    scale: float = 1.0


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.listed.__setitem__(0, 3.0),
        lambda m: m.table["inner"].update(scale=3.0),
        lambda m: setattr(m.options, "scale", 3.0),
        lambda m: setattr(m, "optional", torch.tensor(3.0)),
    ],
)
def test_a_later_change_inside_one_replicas_settings_is_honoured(change):
    def forward(m, x):
        scale = m.listed[0] * m.table["inner"]["scale"] * m.options.scale
        return m.b(x) * scale * (1 if m.optional is None else m.optional)

    def build():
        net = Net(forward, listed=[1.0], table={"inner": {"scale": 1.0}}, options=Options())
        net.register_buffer("optional", None)
        return net

    replicas, models = twins(build)
    compare(replicas, models)
    assert "direct" in replicas._runner.routes.values()
    change(replicas[2]), change(models[2])
    compare(replicas, models)


def test_a_global_hook_sees_each_agent():
    replicas, models = twins(lambda: mlp(4, 3))
    compare(replicas, models)
    with nn.modules.module.register_module_forward_hook(
        lambda module, args, out: out - out.mean(0) if isinstance(module, nn.Linear) else out
    ):
        compare(replicas, models)


@pytest.mark.parametrize("name", ["mlp", "residual", "softmax", "batch_norm", "batch_mean"])
def test_autocast_gives_the_loops_types_and_values(name):
    replicas, models = twins(CASES[name][0])
    replicas.float(), [model.float() for model in models]
    x, y = batch()[0].float(), batch()[1]
    replicas(x), each(models, x)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(replicas(x), each(models, x), atol=0.03, rtol=0.03)
        theirs = torch.stack([F.cross_entropy(m(x[i]), y[i]) for i, m in enumerate(models)])
        torch.testing.assert_close(
            replicas.losses(F.cross_entropy, x, y), theirs, atol=0.03, rtol=0
        )


@pytest.mark.parametrize("setting", ["autocast", "medium"])
def test_reduced_precision_stays_out_of_the_step(setting, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    results = []
    for reduced in (False, True):
        torch.manual_seed(0)
        replicas = dt.Replicas([nn.Linear(512, 1) for _ in range(32)])
        optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.complete(32), 0.1)
        torch.set_float32_matmul_precision(
            setting if reduced and setting == "medium" else "highest"
        )
        with torch.autocast("cpu", enabled=reduced and setting == "autocast"):
            optimizer.step()
        results.append(stacked(replicas))
    close(*results, 1e-7)


@pytest.mark.parametrize(
    ("layer", "layout"), [(nn.Conv2d, torch.channels_last), (nn.Conv3d, torch.channels_last_3d)]
)
@pytest.mark.parametrize("converted_later", [False, True])
def test_memory_formats_are_kept(layer, layout, converted_later):
    plain = layer(3, 4, 2).double()
    x = torch.randn(5, 3, *[4] * (plain.weight.ndim - 2)).double().contiguous(memory_format=layout)
    replicas = dt.Replicas(plain if converted_later else plain.to(memory_format=layout), 4)
    ours = dt.DecentralizedOptimizer(replicas, RING, 0.01, momentum=0.9)
    theirs, seen = torch.optim.SGD(plain.parameters(), 0.01, momentum=0.9), []
    replicas[1].register_forward_pre_hook(lambda _, args: seen.append(args[0].stride()))
    for step in range(3):
        if step == 1:
            replicas.to(memory_format=layout), plain.to(memory_format=layout)
        ours.zero_grad(), theirs.zero_grad()
        replicas(x.expand(4, *x.shape)).sin().sum().backward(), plain(x).sin().sum().backward()
        ours.step(), theirs.step()
    assert set(seen) == {x.stride()}
    for model in (replicas[3], ours.average_model()):
        assert model.weight.stride() == plain.weight.stride()
        close(model.weight, plain.weight)


def test_a_transposed_parameter_is_noticed():
    replicas, models = twins(lambda: mlp(4, 4))
    compare(replicas, models)
    for model in (replicas[1], models[1]):
        model[0].weight.data = model[0].weight.data.t()
    compare(replicas, models)


@pytest.mark.parametrize("what", ["step", "replicas", "model", "everything", "one_replica"])
def test_torch_compile(what):
    def compiled(thing, name):
        return torch.compile(thing, backend="aot_eager") if what == name else thing

    plain, x = mlp(4, 5, 3), batch()[0][0]
    replicas = compiled(dt.Replicas(compiled(copy.deepcopy(plain), "model"), 4), "replicas")
    ours = dt.DecentralizedOptimizer(replicas, RING, 0.1, momentum=0.9)
    theirs, update = (
        torch.optim.SGD(plain.parameters(), 0.1, momentum=0.9),
        compiled(ours.step, "step"),
    )

    def step():
        ours.zero_grad()
        replicas(x.expand(4, 4, 4)).sin().sum().backward()
        update()

    step = compiled(step, "everything")
    for _ in range(3):
        step()
        theirs.zero_grad(), plain(x).sin().sum().backward(), theirs.step()
    close(ours.average_model()(x), plain(x))
    if what == "one_replica":
        close(compiled(replicas[1], what)(x), plain(x))


@pytest.mark.parametrize(
    ("key", "meant"),
    [("weight_decy", "weight_decay"), ("LR", "lr"), ("learning_rate", "lr"), ("privat", "private")],
)
def test_a_misspelt_group_key_is_warned_of(key, meant):
    with pytest.warns(UserWarning, match=f"{key}.*did you mean '{meant}'"):
        dt.DecentralizedOptimizer(
            Quadratic(4).models(), RING, 0.1, param_groups=[{"params": "x", key: 1}]
        )


@pytest.mark.filterwarnings("error")
def test_other_group_keys_are_kept_in_silence():
    keys = dict.fromkeys(["name", "initial_lr", "max_lr", "max_momentum", "lr_scale"], 1)
    groups = [{"params": "x", **keys}]
    optimizer = dt.DecentralizedOptimizer(Quadratic(4).models(), RING, 0.1, param_groups=groups)
    assert optimizer.param_groups[1].items() >= keys.items()


def at_rest(view=False):
    """After some steps that touch no parameter, the library stops reading their versions."""
    replicas = dt.Replicas(mlp(4, 4, 3), 4)
    optimizer = dt.DecentralizedOptimizer(replicas, dt.Topology.ring(4), 0.1)
    views = [replicas[2][2].weight.detach()] if view else []
    x, y = batch()

    def loss():
        return replicas.losses(F.cross_entropy, x, y).sum()

    for _ in range(8):
        optimizer.zero_grad(), loss().backward(), optimizer.step()
    return replicas, optimizer, loss, views


@pytest.mark.parametrize("edit", ["step", "parameter", "view", "step under one agent's graph"])
def test_a_stale_graph_is_refused_also_after_a_long_rest(edit):
    replicas, optimizer, loss, views = at_rest(edit == "view")
    assert bool(replicas._store.blocks[0].rest()) == (edit != "view")
    stale = replicas[2](batch()[0][0]).sum() if "agent" in edit else loss()
    if "step" in edit:
        loss().backward(), optimizer.step()
    else:
        with torch.no_grad():
            (views[0] if views else replicas[2][2].weight).mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()
    fresh = loss()
    replicas[0][0].weight.sum()  # a use that edits nothing
    fresh.backward()


def test_a_layer_that_is_swapped_in_during_a_rest_has_its_gradient_zeroed():
    head = nn.Linear(4, 3).double()
    head(batch()[0]).sum().backward()
    replicas, optimizer, _, _ = at_rest()
    replicas[1][2] = head
    optimizer.zero_grad()
    assert not head.weight.grad.any()


def test_a_parameter_that_is_replaced_during_a_rest_is_followed_by_the_step():
    replicas, optimizer, loss, _ = at_rest()
    optimizer.zero_grad(), loss().backward()
    for replica in replicas:
        replica[2].bias = nn.Parameter(torch.zeros(3).double())
        replica[2].bias.grad = torch.ones(3).double()
    optimizer.step()
    close(optimizer.average_model()[2].bias, -0.1 * torch.ones(3).double())
