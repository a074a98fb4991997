"""Privacy on a lazy Dataset, and through ``federate``."""

import json
import logging

import pytest
import torch
import torch.nn.functional as F
from loops import SIZES, Crash, all_equal, at_sites, loss_of, network, rows, succeeded
from test_privacy import quiet  # noqa: F401
from torch import nn, optim
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, TensorDataset

import decentral_torch as dt
from decentral_torch.federation import Forbidden


class Counted(Dataset):
    def __init__(self, name):
        self.rows, self.read = TensorDataset(*rows(name)), 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.read += 1
        return self.rows[index]


def one_step(model, *given, agents=1, loss=F.mse_loss, **terms):
    privacy = dt.Privacy(3, **{"seed": 0, "sample_rate": 0.3, **terms})
    models = model if agents == 1 else dt.Replicas(model, agents)
    ring = dt.Topology.ring(agents)
    optimizer = dt.DecentralizedOptimizer(models, ring, 1, algorithm="summed", privacy=privacy)
    privacy.backward(loss, *given), optimizer.step()
    return optimizer.average_model().state_dict()


@pytest.mark.parametrize("names", ["b", "abc"])
def test_a_dataset_gives_the_step_of_its_tensors_and_only_drawn_rows_are_read(names):
    datasets, (x, y) = list(map(Counted, names)), map(list, zip(*map(rows, names), strict=True))
    given = [(datasets[0],), (x[0], y[0])] if names == "b" else [(datasets,), (x, y)]
    lazy, held = (one_step(network(), *each, agents=len(names)) for each in given)
    torch.testing.assert_close(lazy, held, rtol=0, atol=1e-9)
    assert 0 < sum(each.read for each in datasets) < sum(map(len, datasets)) / 2


class Mean(nn.Linear):
    def forward(self, tokens):
        return super().forward(tokens).mean(1)


def test_no_row_changes_anothers_gradient_through_the_collation(quiet):  # noqa: F811
    """One long row would pad all the rest, and so move the sum by far more than its own clip."""

    def padded(batch):
        return {"tokens": pad_sequence(batch, batch_first=True)}

    def total(texts, collate):
        nn.init.zeros_((model := Mean(1, 1, bias=False)).weight)
        given = (texts, padded) if collate else (padded(texts), None)
        keys = {"sample_rate": 1, "rows": 1, "loss": lambda output, _: output.sum()}
        return one_step(model, *given, **keys)["weight"].item()

    texts = [torch.ones(1 + i % 2, 1) for i in range(30)]
    moved = [abs(total([*texts, torch.ones(50, 1)], c) - total(texts, c)) for c in (True, False)]
    assert moved[0] <= 1.01 and moved[1] > 10


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (DataLoader(Counted("a")), "a Dataset with a length"),
        (torch.ones(5, 4), "a Dataset with a length"),
        (["some text"] * 9, "must collate to"),
    ],
)
def test_what_is_no_dataset_of_tensors_is_refused(given, words):
    with pytest.raises(TypeError, match=words):
        one_step(network(), given, sample_rate=1)


def script(federate, name, moment=lambda _: None, steps=6, algorithm="summed", **terms):
    model, privacy = network(), dt.Privacy(3, steps=steps, **terms)
    optimizer = optim.Adam(model.parameters(), 0.05)
    run = federate(model, optimizer, privacy=privacy, algorithm=algorithm)
    moment("made")
    for step in run.epochs(steps):
        privacy.backward(F.mse_loss, Counted(name))
        optimizer.step()
        moment(step)
    return model.state_dict()


def test_with_no_noise_or_clip_it_is_the_pooled_script(quiet, tmp_path):  # noqa: F811
    terms = {"sample_rate": 1, "clip": 100}
    found = all_equal(at_sites(tmp_path, lambda s: script(s.federate, s.name, **terms), "abcd"))
    optimizer = optim.Adam((model := network()).parameters(), 0.05)
    for _ in range(6):
        optimizer.zero_grad(), loss_of(model, *rows(None)).backward(), optimizer.step()
    torch.testing.assert_close(found, model.state_dict(), rtol=0, atol=0.03)
    torch.testing.assert_close(script(dt.federate, None, **terms), found, rtol=0, atol=0.03)


@pytest.mark.parametrize("names", ["a", "abc"])
def test_the_scripts_optimizer_is_given_the_reported_noise(names, tmp_path):
    """The rows have no gradient, so a site that looks at its step sees the noise alone."""

    def work(federate):
        nn.init.zeros_((model := nn.Linear(20_000, 1, bias=False)).weight)
        privacy = dt.Privacy(3, steps=1, sample_rate=0.5, rows=10, colluders=0)
        run = federate(model, optimizer := optim.SGD(model.parameters(), 1), privacy=privacy)
        for _ in run.epochs(1):
            privacy.backward(F.mse_loss, TensorDataset(torch.zeros(4, 20_000), torch.zeros(4, 1)))
            optimizer.step()
        return model.weight.std().item() * 5 / privacy.noise_multiplier

    found = [work(dt.federate)] if names == "a" else at_sites(tmp_path, lambda s: work(s.federate))
    assert succeeded(found) == pytest.approx([1] * len(names), abs=0.04)


@pytest.mark.parametrize(
    ("victims", "when", "algorithm"),
    [("b", "made", "summed"), ("b", 2, "summed"), ("abc", 3, "summed"), ("b", 2, "nids")],
)
def test_a_crash_refunds_nothing_and_the_script_still_ends(victims, when, algorithm, tmp_path):
    def work(site):
        def moment(name):
            if site.name in victims and not site.life and name == when:
                if len(victims) > 1:  # so that steps are undone
                    (tmp_path / site.name / "checkpoint.pt").unlink(missing_ok=True)
                raise Crash

        site.sites._record._path = tmp_path / f"{site.name}.jsonl"
        return script(site.federate, site.name, moment, algorithm=algorithm)

    all_equal(at_sites(tmp_path, work))
    for name in "abc":
        record = map(json.loads, (tmp_path / f"{name}.jsonl").read_text().splitlines())
        steps = {
            line["step"]
            for line in record
            if line.get("of") == "a step" or "unmasked" in line["sent"]
        }
        assert (
            0
            < len(steps)
            <= json.loads((tmp_path / name / "privacy.json").read_text())["spent"]
            <= 6
        )


def test_a_policy_with_epsilon_takes_the_steps_and_no_exact_score(tmp_path, caplog):
    (policy := tmp_path / "rules.yaml").write_text(f"max_epsilon: 3\nmin_rows: {SIZES['a']}")

    def work(site):
        runs = []

        def federate(*given, **keys):
            runs.append(site.federate(*given, **keys))
            return runs[0]

        weights = script(federate, site.name)
        with pytest.raises(Forbidden, match="with no noise"):
            runs[0].mean(1)
        return weights

    with caplog.at_level(logging.WARNING):
        all_equal(at_sites(tmp_path, work, policy=policy))
