"""Sweeps under other launchers, and restarts by torchrun."""

import re
import sys
import threading
from datetime import timedelta
from pathlib import Path

import pytest
import torch.distributed as dist
import trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from trainer import ROOT, TRAIN, finish, started, torchrun

from decentral_torch.training.running.torchrun import agree_on_attempt

SMALL = ["agents=2", "steps=2", "model.hidden=[2]", "hydra.sweep.dir=sweep"]
TABLE = ["data=table", f"data.path={ROOT}/examples/patients.csv"]


def test_submitit_reports_every_failed_job(cli, cold):
    assert cli.status("-m", "hydra/launcher=submitit_local", "lr=-1,-2", *SMALL) == 2
    first, second = [line for line in cli.err.splitlines() if line.startswith("error")]
    assert "job 0 (lr=-1" in first
    assert "job 1 (lr=-2" in second
    assert "lr must be finite and 0 or more, got -2" in second


def test_joblib_trains_with_gloo_and_reports_a_failed_job(tmp_path):
    sweep = ["-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "backend=gloo", "lr=0.1,-1"]
    with started([*TRAIN, *sweep, *SMALL], cwd=tmp_path) as process:
        output = finish(process, 2)
    assert "got -1" in output
    assert "Traceback" not in output
    assert trainer.summary(tmp_path / "sweep/0")["rounds"] == 2
    assert "| 0.1 | 1 | " in (table := (tmp_path / "sweep/results.md").read_text())
    assert "| -1 | 1 of 1 failed |" in table


@pytest.mark.parametrize("flag", ["hydra.mode=MULTIRUN", "--multi"])
def test_every_way_to_ask_for_a_sweep_splits_text(flag, cli):
    assert cli.status(flag, *TABLE, "data.target=readmitted,age", *SMALL) == 0, cli.err
    assert ["rmse" in trainer.summary(Path(f"sweep/{i}")) for i in (0, 1)] == [False, True]


def test_a_sweep_that_only_a_config_asks_for_does_not_guess(cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/many.yaml").write_text("# @package _global_\nhydra: {mode: MULTIRUN}")
    arguments = ["--config-dir=mine", "experiment=many", *TABLE, "data.target=readmitted,age"]
    assert "add --multirun" in cli.refusal(*arguments, *SMALL)


WRAPPER = """#!/bin/sh
# At the first attempt one rank dies while starting, after the other has gone to meet it.
if [ "$TORCHELASTIC_RESTART_COUNT$RANK" = 01 ]; then
    while [ ! -d outputs ]; do sleep 0.1; done; sleep 2; exit 1
fi
"$@" &
if [ "$TORCHELASTIC_RESTART_COUNT$RANK" = 11 ]; then
    while kill -0 $! && ! ls outputs/*/checkpoints/*.pt >/dev/null 2>&1; do sleep 0.01; done
    kill -9 $!
fi
wait $!
"""


@pytest.mark.slow
def test_a_wrapped_run_survives_a_death_at_the_start_and_then_resumes(tmp_path):
    (tmp_path / "wrapper.sh").write_text(WRAPPER)
    launcher = torchrun("--nproc-per-node=2", "--max-restarts=2", "--no-python")
    command = [*launcher, "sh", "wrapper.sh", *TRAIN, *SMALL, "steps=400", "checkpoint_every=10"]
    with started(command, cwd=tmp_path) as process:
        output = finish(process)
    assert output.count("the job was restarted, but") == output.count("Resuming from") == 1
    assert len(list((tmp_path / "outputs").iterdir())) == 1


@pytest.mark.parametrize("came", [[0], [1], [1, 2], [0, 2]])
def test_ranks_meet_whoever_came_to_an_earlier_attempt(came):
    store = dist.HashStore()

    def attempt(ranks, seconds):
        store.set_timeout(wait := timedelta(seconds=seconds))
        names = {}

        def meet(rank):
            try:
                names[rank] = agree_on_attempt(store, rank, 3, wait)
            except RuntimeError:
                names[rank] = None

        threads = [threading.Thread(target=meet, args=(rank,)) for rank in ranks]
        [thread.start() for thread in threads], [thread.join() for thread in threads]
        return set(names.values())

    earlier = attempt(came, 0.1)
    (name,) = attempt(range(3), 20)
    assert name not in {None, *earlier}


def test_a_missing_gpu_under_torchrun_is_one_line(cli, monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setenv("RANK", "0"), monkeypatch.setenv("WORLD_SIZE", "2")
    for device in ("cuda", "cuda:0"):
        assert f"device={device} is not available" in cli.refusal(f"device={device}")


def test_a_resumed_runs_hyperparameters_are_the_new_ones(cli):
    cli(*SMALL, "lr=0.1", folder="run")
    (first,) = Path("run").glob("events*")
    assert cli.status(*SMALL, "steps=4", "lr=0.02", "resume=run") == 0
    log = EventAccumulator("run").Reload()
    content = log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = parse_session_start_info_plugin_data(content).hparams
    assert (shown["steps"].number_value, shown["lr"].number_value) == (4, 0.02)
    assert [point.step for point in log.Scalars("loss/train")] == [1, 2, 3, 4]
    assert EventAccumulator(str(first)).Reload().Tags()["images"]


def test_commands_are_quoted_for_the_users_shell(monkeypatch):
    from decentral_torch.training.reporting.commands import for_shell

    assert for_shell("resume=my runs") == "'resume=my runs'"
    monkeypatch.setattr(sys, "platform", "win32")
    assert for_shell(r"resume=C:\my runs") == r'"resume=C:\my runs"'
    assert for_shell(r"resume=outputs\run") == r"resume=outputs\run"


@pytest.mark.parametrize("argument", ["--help", "topology=rnig"])
def test_help_and_a_mistyped_choice_do_not_wait_for_torch(argument, tmp_path):
    with started([sys.executable, "-X", "importtime", TRAIN[1], argument], cwd=tmp_path) as process:
        output = finish(process, 0 if argument == "--help" else 2)
    assert "ring" in output
    assert not re.search(r"\| +torch$", output, re.MULTILINE)
