"""``decentral-run``, with real processes."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import torch
import trainer
from loops import all_equal
from sites import Roster
from trainer import finish, started

RUN = [sys.executable, "-m", "decentral_torch.scripts.launcher"]
SCRIPT = """
import os, signal, sys, time, torch, decentral_torch as dt
from pathlib import Path

site, fault = sys.argv[1], sys.argv[2:]
if fault == ["early"] and site == "b":
    sys.exit(7)
model = torch.nn.Linear(2, 1)
optimizer = torch.optim.Adam(model.parameters(), 0.1)
rows = torch.randn(12, 2) + 1
loader = torch.utils.data.DataLoader(rows, 4, shuffle=True, num_workers=int("workers" in fault))
run = dt.federate(model, optimizer)
dt.scripts.checkpoints._REST = 0  # one after every epoch, however slow the disk
for epoch in run.epochs(10**6 if "long" in fault else 4):
    for x in run.batches(loader):
        optimizer.zero_grad()
        (loss := (model(x) - 1).square().mean()).backward()
        optimizer.step()
    print("epoch", epoch, run.mean(loss, name="last loss"))
    epoch or Path(f"{site}.pid").write_text(str(os.getpid()))
    if site == "b" and epoch == 1 and not Path("died").exists():
        Path("died").touch()
        "kill" in fault and os.kill(os.getpid(), signal.SIGKILL)
        "bug" in fault and 1 / 0
    if "break" in fault or Path("short").exists():
        break
torch.save(model.state_dict(), f"{site}.pt")
"""


@pytest.fixture(autouse=True)
def _script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("train.py").write_text(SCRIPT)


def rehearse(*words, sites="a,b,c", flags=(), status=0):
    with started([*RUN, "--rehearse", sites, *flags, "train.py", "{site}", *words]) as process:
        return finish(process, status)


def one_model(names="abc"):
    return all_equal([torch.load(f"{name}.pt") for name in names])


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_rehearsal_labels_its_output_keeps_no_keys_and_draws_curves():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    output = rehearse("workers")
    one_model()
    assert all(f"[{name}] epoch 3 " in output for name in "abc")
    assert not list(Path().rglob("*.key"))
    events = EventAccumulator("outputs/train/rehearsal-1/b").Reload()
    curves = {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert curves["sites/present"] == [3] * 12 and curves["sites/a"] == [1] * 12
    assert len(curves["loss"]) == 12 and curves["traffic/rounds"][-1] >= 12
    printed = [float(line.split()[-1]) for line in output.splitlines() if "[b] epoch" in line]
    assert curves["joint/last loss"] == pytest.approx(printed)
    record = Path("outputs/train/rehearsal-1/b/sent.jsonl").read_text().splitlines()
    assert all(json.loads(line)["declared"] in output for line in record)
    assert "[a] epoch 0" in rehearse("break") and Path("outputs/train/rehearsal-2/done").exists()


@pytest.mark.parametrize("sites", ["a,b,c", "a,b,c,d"])
@pytest.mark.slow
def test_a_site_that_is_killed_is_started_again(sites):
    output = rehearse("kill", "workers", sites=sites, flags=["--restarts", "1"])
    assert "[b] was ended by signal 9, and is started again" in output
    assert output.count("[b] epoch 0") == 1
    one_model(sites.split(","))


def test_the_rest_finish_without_a_site_that_failed_and_the_status_is_its():
    output = rehearse("bug", sites="a,b,c,d", status=1)
    assert "[b] ZeroDivisionError" in output
    one_model("acd")


@pytest.mark.parametrize(("fault", "status"), [("early", 7), ("bug", 1)])
def test_a_rehearsal_that_cannot_go_on_ends_at_once_and_then_resumes(fault, status):
    output = rehearse(fault, status=status)
    assert "[a] error: too few sites are left without b" in output
    assert ("[a] epoch 0" in rehearse()) == (fault == "early")  # it saved when it was cut off
    one_model()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_nothing_outlives_the_launcher_and_the_same_command_resumes(number):
    with started([*RUN, "--rehearse", "a,b,c", "train.py", "{site}", "long"]) as process:
        until(Path("died").exists)
        sites = [psutil.Process(int(file.read_text())) for file in Path().glob("*.pid")]
        process.send_signal(number)
        output = finish(process, 128 + number)
    assert not any(map(psutil.Process.is_running, sites))
    assert "Traceback" not in output and "Stopped." in output
    Path("short").touch()
    assert "Going on after step" in rehearse("long")
    one_model()


@pytest.mark.slow
def test_the_sites_die_with_a_launcher_that_is_killed(cold, monkeypatch):
    monkeypatch.setenv("WARM_PYTHON", "")
    with started([*RUN, "--rehearse", "a,b", "train.py", "{site}", "long"]) as process:
        until(Path("died").exists)
        sites = process.children()
        process.kill()
    until(lambda: all(not s.is_running() or s.status() == psutil.STATUS_ZOMBIE for s in sites))
    assert len(sites) == 2


def test_real_sites_each_run_one_command_and_the_same_one_after_a_crash(tmp_path):
    Roster(tmp_path, "abc")

    def command(name):
        return [*RUN, "--roster", "roster.yaml", "--site", name, "train.py", "{site}", "kill"]

    with started(command("a")) as a, started(command("c")) as c:
        for status in (137, 0):
            with started(command("b")) as b:
                finish(b, status)
        assert "[a] epoch 3" in finish(a) and "[c] epoch 3" in finish(c)
    one_model()
    assert Path("outputs/train/b/checkpoint.pt").exists()


@pytest.mark.slow
def test_a_site_that_froze_catches_up_by_itself():
    flags = ["--timeout", "1", "train.py", "{site}", "long"]
    with started([*RUN, "--rehearse", "a,b,c,d", *flags], stdin=subprocess.DEVNULL) as process:
        until(Path("died").exists)
        os.kill(pid := int(Path("b.pid").read_text()), signal.SIGSTOP)
        try:
            for line in process.stdout:
                if "lost the link to b" in line:
                    break
            for _ in range(9):
                next(line for line in process.stdout if " epoch " in line)
        finally:
            os.kill(pid, signal.SIGCONT)
        next(line for line in process.stdout if "[b] fell behind, and is started again" in line)
        next(line for line in process.stdout if "[b] epoch" in line)
        process.send_signal(signal.SIGINT)
        finish(process, 130)


@pytest.mark.slow
def test_the_script_runs_alone_and_under_torchrun():
    with started([sys.executable, "train.py", "alone"]) as process:
        assert finish(process).count("epoch") == 4
    Path("train.py").write_text(SCRIPT.replace("sys.argv[1],", '"rank" + os.environ["RANK"],'))
    with started(trainer.torchrun("--nproc-per-node", "2", "train.py", "-")) as process:
        finish(process)
    one_model(["rank0", "rank1"])
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--rehearse a train.py", "two or more different names"),
        ("--rehearse a,A,b train.py", "two or more different names"),
        ("--rehearse a,../b train.py", "two or more different names"),
        ("--rehearse a,b lost.py", "there is no script lost.py"),
        ("--rehearse a,b --key a.key train.py", "--key is for a real site"),
        ("--rehearse a,b --policy lost.yaml train.py", "lost.yaml"),
        ("--rehearse a,b --restarts -1 train.py", "--restarts must be at least 0"),
        ("--roster roster.yaml train.py", "needs --site"),
        ("--roster roster.yaml --site x train.py", "unknown site 'x'"),
        ("--roster roster.yaml --site a --key b.key train.py", "is not the key"),
    ],
)
def test_a_wrong_command_is_refused_before_anything_starts(words, cause, cli, tmp_path):
    from decentral_torch.scripts.launcher import main

    Roster(tmp_path, "ab")
    assert cli.status(*words.split(), main=main) == 2
    assert cause in cli.err and not Path("outputs").exists()
