"""Warnings of a gradient or a loss that stands far out."""

import torch
from loops import at_sites, loader, loss_of, network
from problems import Point
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_summed import given, summed
from test_sums import succeeded

# ruff: noqa: F811


def test_only_the_site_whose_gradient_is_far_is_warned(roster):
    gradients = torch.randn(2, 4, 500) * torch.tensor([1, 1, 300, 1])[:, None]
    found = at_each(roster, lambda i, sites: given(gradients[:, i, None], sites=sites)[1].warnings)
    times = gradients[0, 2].norm() / gradients[0, [0, 1, 3]].sum(0).norm()
    assert [len(each) for each in succeeded(found)] == [0, 0, 1, 0]
    assert f"in step 1 this site's gradient was {times:.3g} times the other sites'" in found[2][0]


def test_a_large_site_and_gradients_that_cancel_are_no_cause(roster):
    gradients = torch.randn(4, 500)
    cancelling = gradients - gradients.mean(0)

    def work(i, sites):
        optimizer = summed(model := Point(torch.zeros(500)), sites=sites)
        optimizer.rejoin()
        for own, weight in ((gradients[i], 0.01 if i else 3.97), (cancelling[i], 1)):
            model.x.grad = own.clone()
            optimizer.sum_gradients(weight, loss=1 + i)
        return optimizer.warnings

    assert succeeded(at_each(roster, work)) == [[]] * 4


def test_a_site_whose_loss_is_far_is_warned(roster):
    def work(i, sites):
        optimizer = summed(model := Point(torch.zeros(1)), sites=sites)
        optimizer.rejoin()
        model.x.grad = torch.ones(1)
        optimizer.sum_gradients(loss=50.0 if i == 1 else 2.0)
        return optimizer.warnings

    found = succeeded(at_each(roster, work))
    assert [len(each) for each in found] == [0, 1, 0, 0] and "loss was 25 times" in found[1][0]


def test_one_huge_gradient_is_told_to_all_and_its_site_learns_that_it_was_its_own(roster):
    gradients = torch.ones(7, 4, 20)
    gradients[5, 3] *= 1e9
    found = at_each(roster, lambda i, sites: given(gradients[:, i, None], sites=sites)[1].warnings)
    assert [len(each) for each in succeeded(found)] == [1, 1, 1, 2]
    assert all("of step 6 was 2.5e+08 times the largest before" in each[-1] for each in found)
    assert "in step 6 this site's gradient" in found[3][0]


def test_the_largest_so_far_outlasts_a_resume():
    saved = given(torch.ones(2, 4, 20))[1].state_dict()
    models = [Point(torch.zeros(20)) for _ in range(4)]
    (optimizer := summed(models, lr=1)).load_state_dict(saved)
    models[0].x.grad = torch.full((20,), 4e3)
    optimizer.step()
    assert "1e+03 times" in optimizer.warnings[0]


def test_a_script_with_targets_in_other_units_is_warned(tmp_path, log):
    def script(site):
        model = network()
        optimizer = torch.optim.Adam(model.parameters())
        run = site.federate(model, optimizer)
        for x, y in run.batches(loader(site.name, sizes=dict.fromkeys("abc", 20))):
            loss_of(model, x, y * (1000 if site.name == "b" else 1)).backward(), optimizer.step()

    succeeded(at_sites(tmp_path, script))
    assert log.text.count("this site's gradient was") == 1


def test_a_run_that_a_huge_gradient_harmed_says_so_at_its_end(cli, monkeypatch):
    from decentral_torch.training.setup.batches import Batches

    def spoiled(batches, step, at=Batches.at):
        x, y = at(batches, step)
        return x * (1e4 if step == 12 else 1), y

    monkeypatch.setattr(Batches, "at", spoiled)
    found = cli("algorithm=summed", "optimizer=adam", "steps=20")
    assert "the joint gradient of step 13" in found["warnings"][0]
