"""Resuming, in one process and in several, after stops of every kind.

The short run of `benchmarks.crashes`, with kill -9, is in test_docs.py.
"""

import shutil
import signal
import time
from pathlib import Path

import psutil
import pytest
import torch
import trainer
from trainer import TRAIN, finish, started, torchrun

SMALL = ["agents=5", "steps=30", "checkpoint_every=10", "model.hidden=[8]"]
STORED = [
    "agents=2",
    "steps=4",
    "checkpoint_every=2",
    "model.hidden=[2]",
    "dtype=float64",
    "optimizer=adam",
]


def identical(a, b, tolerance=0):
    torch.testing.assert_close(trainer.model(a), trainer.model(b), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "more",
    [
        ["model.dropout=0.3", "algorithm=diging", "prox=l1"],
        ["optimizer=adam", "local_steps=3", "warmup=25"],
    ],
)
def test_a_damaged_newest_checkpoint_falls_back_and_resumes_exactly(more, cli):
    whole = cli(*SMALL, *more, folder="whole")
    shutil.copytree("whole", "broken")
    newest = Path("broken/checkpoints/step-00000030.pt")
    raw = bytearray(newest.read_bytes())
    weights = torch.load(newest, weights_only=True)["models"]["1.weight"]
    raw[raw.index(weights.numpy().tobytes()) + 9] ^= 1  # one bit, which torch.load would not see
    newest.write_bytes(raw)
    Path("broken/model.pt").unlink()
    assert cli.status(*SMALL, *more, "resume=broken") == 0
    assert "step-00000030.pt is damaged" in cli.out
    identical("whole", "broken")
    assert trainer.summary(Path("broken"))["bytes"] == whole["bytes"]


def test_what_would_lose_or_mix_up_work_is_refused(cli):
    cli(*SMALL, folder="first")
    before = {path: path.read_bytes() for path in Path("first").rglob("*.[py]*")}
    for change, cause in [
        ("topology=path", "the graph is 5 agents, 5 links"),
        ("algorithm=extra", "algorithm is nids in the checkpoint but extra now"),
        ("model.hidden=[9]", "hidden=[8]"),
        ("seed=1", "seed is 0"),
        ("steps=20", "raise steps"),
    ]:
        assert cause in cli.refusal(*SMALL, change, "resume=first")
    assert "another run's checkpoints" in cli.refusal(*SMALL, "hydra.run.dir=first")
    assert "not a checkpoint" in cli.refusal(*SMALL, "resume=first/model.pt")
    assert before == {path: path.read_bytes() for path in before}


def test_a_stored_format_1_run_resumes_and_loads(cli):
    from decentral_torch.training import load_model

    stored = Path(__file__).parent / "stored/run-1"
    cli(*STORED, f"resume={stored}/checkpoints/step-00000002.pt")
    assert "Resuming" in cli.out
    identical(cli.folder, stored, 1e-10)
    torch.testing.assert_close(load_model(stored).state_dict(), trainer.model(stored))


@pytest.mark.slow
def test_checkpoints_move_between_process_counts(cli):
    common = [*SMALL, "dtype=float64", "algorithm=extra", "prox=l1"]
    simulated = cli(*common, folder="simulated")
    real = cli(*common, "backend=gloo", "backend.processes=3", folder="real")
    identical("simulated", "real", 1e-12)
    assert len(list(Path("real").glob("events*"))) == 1
    middle = "resume=real/checkpoints/step-00000020.pt"
    for backend in ("gloo", "simulated"):
        resumed = cli(*common, middle, f"backend={backend}")
        identical("simulated", cli.folder, 1e-12)
        for key in ("bytes", "rounds", "accuracy", "worst_agent_accuracy", "loss"):
            assert resumed[key] == pytest.approx(simulated[key]) == real[key]


def wait_for_checkpoint(process, folder):
    deadline = time.monotonic() + 120
    while not list(folder.glob("**/step-*.pt")):
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return process.children(recursive=True)


def all_gone(processes):
    psutil.wait_procs(processes, timeout=3)
    return not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in processes)


@pytest.mark.parametrize(
    ("backend", "how"), [("simulated", signal.SIGTERM), ("gloo", signal.SIGINT)]
)
@pytest.mark.slow
def test_a_signal_leaves_a_checkpoint_and_no_process(backend, how, tmp_path, cold):
    command = [*TRAIN, *SMALL, "steps=10000000", f"backend={backend}", "hydra.run.dir=run"]
    with started(command, cwd=tmp_path) as process:
        children = wait_for_checkpoint(process, tmp_path)
        for each in [process, *children]:  # as a terminal does
            each.send_signal(how)
        output = finish(process, 128 + how)
    step = int(output.split("Stopped at step ")[1].split(".")[0])
    assert (
        torch.load(tmp_path / f"run/checkpoints/step-{step:08d}.pt", weights_only=True)["step"]
        == step
    )
    assert "Traceback" not in output
    assert all_gone(children)


def test_when_one_worker_dies_all_exit(tmp_path, cold):
    with started([*TRAIN, *SMALL, "steps=10000000", "backend=gloo"], cwd=tmp_path) as process:
        children = wait_for_checkpoint(process, tmp_path)
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        workers[1].kill()
        output = process.communicate(timeout=60)[0]
    assert process.returncode != 0
    assert "rank 1" in output
    assert "Traceback" not in output
    assert all_gone(children)


@pytest.mark.slow
def test_torchrun_restarts_and_the_run_resumes_by_itself(cli, tmp_path, cold):
    common = [*SMALL, "steps=400", "checkpoint_every=20", "dtype=float64"]
    command = [*torchrun("--nproc-per-node=2", "--max-restarts=2"), TRAIN[1], *common]
    with started(command, cwd=tmp_path) as process:
        wait_for_checkpoint(process, tmp_path)[-1].kill()
        assert "Resuming from" in finish(process)
    (folder,) = Path("outputs").iterdir()
    cli(*common)
    identical(folder, cli.folder, 1e-10)
