"""Each row's whole gradient is clipped, as if that row were alone."""

import math

import pytest
import torch
import torch.nn.functional as F
from problems import close
from random_clipping import against_a_loop, against_opacus, clip_by_hand, clipped, looped, norm
from random_modules import Apply
from torch import nn

from decentral_torch.privacy import parts


def test_random_modules_give_a_loops_sum():
    assert set(map(against_a_loop, [*range(250), 3897, 6745])) >= {"vmap", "loop", "refused"}


def test_random_modules_give_opacuses_sum_and_all_go_fast():
    assert set(map(against_opacus, range(40))) == {"vmap"}


def same_as_a_loop(model, x, loss=lambda out, y: out.sin().sum()):
    y = torch.zeros(len(x))
    rows = looped(model, loss, x, y)
    clip = sorted(map(norm, rows))[len(x) // 2]
    found, route = clipped(model, loss, x, y, clip)
    close(found, clip_by_hand(rows, clip), 1e-9)
    return route


def tied():
    table, head = nn.Embedding(7, 4, padding_idx=0), nn.Linear(4, 7)
    head.weight = table.weight
    return nn.Sequential(table, nn.Tanh(), head)


def positions(m, x):
    """As many positions as rows, which a hook on the layer would take for the rows."""
    return m.words(x) + m.places(torch.arange(x.shape[1]))


def unlisted():
    layer = nn.Embedding(7, 3)
    return Apply(lambda m, x, hidden=layer.weight: m.layer(x) * hidden[0], layer=layer)


@pytest.mark.parametrize(
    ("make", "route"),
    [
        (tied, "vmap"),
        (lambda: Apply(positions, words=nn.Embedding(7, 3), places=nn.Embedding(6, 3)), "vmap"),
        (lambda: Apply(lambda m, x: m.e(x) - m.e(x).mean(0) / 2, e=nn.Embedding(7, 3)), "vmap"),
        (lambda: Apply(lambda m, x: m.e(x.T).cumsum(0), e=nn.Embedding(7, 3)), "vmap"),
        (
            lambda: Apply(lambda m, x: m.e(x) * (2 if x[0, 0] > 3 else 1), e=nn.Embedding(7, 3)),
            "vmap",
        ),
        (lambda: Apply(lambda m, x: m.e(x) * x.max().item(), e=nn.Embedding(7, 3)), "loop"),
        (lambda: nn.Embedding(7, 3, scale_grad_by_freq=True), "loop"),
        (lambda: nn.EmbeddingBag(7, 3), "loop"),
        (lambda: Apply(lambda m, x: m.r(m.e(x))[0], e=nn.Embedding(7, 3), r=nn.LSTM(3, 2)), "loop"),
        (unlisted, "loop"),
    ],
)
def test_modules_that_would_fool_a_hook(make, route):
    assert same_as_a_loop(make().double(), torch.randint(7, (6, 6))) == route


@pytest.mark.parametrize("family", ["Bert", "GPT2", "Llama"])
def test_lora_on_padded_text_goes_fast(family):
    import peft
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 30}
    config = getattr(transformers, f"{family}Config")(**sizes, intermediate_size=8, use_cache=False)
    adapter = peft.LoraConfig(r=2, init_lora_weights=False, fan_in_fan_out=family == "GPT2")
    base = peft.get_peft_model(transformers.AutoModel.from_config(config), adapter)
    model = Apply(lambda m, x: m.base(x, attention_mask=(x > 0).long())[0][:, 0], base=base)
    x = torch.randint(1, 30, (7, 5))
    x[::2, 3:] = 0
    y, loss = torch.zeros(7), lambda out, y: out.sin().sum()
    found, route = clipped(model.eval(), loss, x, y, 0.1)
    close(found, clip_by_hand(looped(model, loss, x, y), 0.1), 1e-5)
    writes_its_mask = family == "Llama" and not hasattr(transformers, "AttentionMaskInterface")
    assert route == ("loop" if writes_its_mask else "vmap")


def test_no_copy_of_a_wide_layer_is_made_for_each_row(monkeypatch):
    sizes, squares = [], parts.Dense.squares
    monkeypatch.setattr(
        parts.Dense, "squares", lambda p: sizes.append(p.values[0].numel()) or squares(p)
    )
    layers = nn.Embedding(900, 64), nn.LayerNorm(64), nn.Linear(64, 64), nn.Conv1d(4, 3, 3)
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(186, 50)).double()
    assert same_as_a_loop(model, torch.randint(900, (5, 4))) == "vmap"
    assert max(sizes) == 64


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
def test_a_wild_row_moves_the_sum_no_more_than_any_other(bad):
    model = nn.Sequential(nn.Conv1d(2, 2, 2), nn.Flatten(), nn.Linear(4, 1))
    x, y = torch.randn(6, 2, 3), torch.randn(6, 1)
    without, _ = clipped(model, F.mse_loss, x[:5], y[:5], 0.5)
    x[5, 0, 0] = bad
    found, _ = clipped(model, F.mse_loss, x, y, 0.5)
    assert norm({name: found[name] - without[name] for name in found}) <= 0.5001


def test_a_norm_that_cancels_never_comes_out_short():
    torch.manual_seed(1)
    model, a = nn.Linear(40, 40, bias=False), 1e4 * torch.randn(1, 1, 40)
    signs = torch.tensor([[1.0], [-1.0]])
    for _ in range(20):
        x = torch.cat([a, a + torch.randn(1, 1, 40)], 1)
        found, _ = clipped(model, lambda out, y: (out * signs).sum(), x, torch.zeros(1), 1.0)
        assert norm(found) <= 1.001


def counting(m, x):
    m.seen += x.sum()
    return m.layer(x)


def replacing(m, x):
    m.seen = x.sum()
    return m.layer(x)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), "1, a BatchNorm1d.*GroupNorm"),
        (nn.Embedding(3, 2, max_norm=1), "max_norm"),
        (Apply(counting, layer=nn.Linear(2, 2), seen=torch.zeros(())), "changes seen"),
        (Apply(replacing, layer=nn.Linear(2, 2), seen=torch.zeros(())), "changes a buffer"),
    ],
)
def test_a_model_that_would_keep_something_of_its_rows_is_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        clipped(model, F.mse_loss, torch.randn(4, 2), torch.randn(4, 2), 1)
    assert not getattr(model, "seen", 0)
