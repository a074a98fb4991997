"""What can be checked of other devices without one."""

import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import trainer
from problems import Point

import decentral_torch as dt
from decentral_torch import randomness
from decentral_torch.federation import wire as peers
from decentral_torch.training.data import vision
from decentral_torch.training.running.launch import claim_device

CPU, GPU = torch.device("cpu"), torch.device("cuda:1")


@pytest.mark.parametrize(
    ("backends", "device", "wire"),
    [
        ("cpu:gloo,cuda:gloo", GPU, CPU),
        ("cpu:gloo,cuda:nccl", GPU, GPU),
        ("cpu:gloo,cuda:nccl", CPU, CPU),
        ("cuda:nccl", GPU, GPU),
    ],
)
def test_gloo_is_given_the_hosts_memory(backends, device, wire):
    assert peers.wire_device(backends, device) == wire


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Timed out waiting 3000ms for recv operation to complete", "within the timeout"),
        (
            "WorkNCCL(OpType=RECV) ran for 60012 milliseconds before timing out.",
            "within the timeout",
        ),
        ("Connection closed by peer", "died"),
    ],
)
def test_a_timeout_is_told_from_a_death(text, cause):
    assert cause in peers.fault_of(RuntimeError(text), 3)


def test_the_devices_own_generator_is_saved_and_restored(monkeypatch):
    states = {GPU: "one", torch.device("cuda:0"): "zero"}
    module = SimpleNamespace(
        get_rng_state=states.get, set_rng_state=lambda state, device: states.update({device: state})
    )
    monkeypatch.setattr(torch, "get_device_module", lambda device: module)
    saved, drawn = randomness.random_state(GPU), torch.rand(3)
    states[GPU] = "moved on"
    randomness.set_random_state(saved, GPU)
    assert list(states.values()) == ["one", "zero"]
    assert torch.equal(torch.rand(3), drawn)


def test_each_process_claims_the_gpu_that_it_was_given(monkeypatch):
    claimed = []
    for name, value in (("is_available", lambda: True), ("device_count", lambda: 2)):
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch.cuda, "set_device", claimed.append)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert claim_device("cuda") == (GPU, "nccl")
    assert claim_device("cuda:0") == (torch.device("cuda:0"), "gloo")
    assert [device.index for device in claimed] == [1, 0]
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "3")
    with pytest.raises(ValueError, match="3 processes have 2"):
        claim_device("cuda")


def test_mps_is_refused_by_name(cli):
    assert "mps device is not supported" in cli.refusal("device=mps")


def test_a_step_on_a_queued_device_reads_two_numbers(monkeypatch):
    monkeypatch.setattr("decentral_torch.step.gossiping.is_queued", lambda tensor: True)
    models = [Point(torch.zeros(500_000)) for _ in range(4)]
    optimizer = dt.DecentralizedOptimizer(models, dt.Topology.ring(4), 0.1, algorithm="next")
    reads, item = [], torch.Tensor.item
    monkeypatch.setattr(torch.Tensor, "item", lambda tensor: reads.append(1) or item(tensor))
    optimizer.step()
    assert len(reads) == 2
    models[2].x.data[-1] = float("nan")
    with pytest.raises(FloatingPointError, match="agent 2"):
        optimizer.step()


def test_of_several_ranks_one_downloads_and_none_reads_half_a_file(tmp_path, monkeypatch):
    downloads, sizes = [], []

    class Source:
        classes = tuple("0123456789")

        def __init__(self, root, download):
            downloads.append(root)
            trainer.write_idx(Path(root, "MNIST/raw"))
            file = next(Path(root).rglob("t10k-labels*"))
            whole = file.read_bytes()
            file.write_bytes(whole[:5]), time.sleep(0.2), file.write_bytes(whole)

    def load(delay):
        time.sleep(delay)
        sizes.append(len(vision.mnist(str(tmp_path), True).y))

    monkeypatch.setattr("torchvision.datasets.MNIST", Source)
    threads = [threading.Thread(target=load, args=(delay,)) for delay in (0, 0, 0.1)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert (len(downloads), sizes) == (1, [60] * 3)
