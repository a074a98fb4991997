"""Sites on loopback: a tiny step against its simulation, and memory over a long run."""

import json
import os
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

import decentral_torch as dt
from benchmarks import sized
from benchmarks.processes import start_two, training, two_sites
from benchmarks.steps import LR, Mlp
from benchmarks.timing import ms, row
from tests.sites import Roster
from tests.trainer import HOSPITALS, write_heart

COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


def tiny():
    """Whole commands, with the threads that they take. `HEART` may name the real files' folder."""
    steps = sized(1500, 2)
    command = [sys.executable, "-c", "from decentral_torch.training.cli import main; main()"]
    command += ["data=table", f"data.columns=[{COLUMNS}]", "data.target=num", f"steps={steps}"]
    command += ["data.positive=[1,2,3,4]", "data.drop=[slope,ca,thal,chol]", "model=linear"]
    command += ["algorithm=nids"]
    with tempfile.TemporaryDirectory() as folder:
        write_heart(Path(folder, "heart"))
        heart = Path(os.environ.get("HEART", f"{folder}/heart")).resolve()
        Roster(folder, HOSPITALS)

        def start(run, *more):
            words = [*command, *more, f"hydra.run.dir={run}"]
            return subprocess.Popen(
                words, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )

        def seconds(run):
            return json.loads(Path(folder, run, "summary.json").read_text())["seconds"] / steps

        assert start("alone", f"data.path={heart}").wait(300) == 0
        apart = "backend=sites", "backend.roster=roster.yaml", "backend.wait=120"
        files = {name: next(heart.glob(f"*{name}*")) for name in HOSPITALS}
        sites = [start(n, *apart, f"backend.site={n}", f"data.path={files[n]}") for n in files]
        assert [site.wait(600) for site in sites] == [0] * 4
        models = (torch.load(Path(folder, run, "model.pt")) for run in ("alone", "va"))
        torch.testing.assert_close(*models, atol=1e-3, rtol=0)
        ours, alone = seconds("va"), seconds("alone")
    title = "a gossip step of ten parameters among four sites"
    row(title, ms(ours), f"simulated {ms(alone)}", f"{ours / alone:.1f}× its time")


def memory(algorithm):
    model, marks = Mlp(64, 32), []
    with two_sites() as sites:
        settings = {"algorithm": algorithm, "compression": "int8", "sites": sites}
        optimizer = dt.DecentralizedOptimizer(model, dt.Topology.path(2), LR, **settings)
        step = training(model, optimizer, torch.randn(16, 64), torch.randint(10, (16,)))
        for count in sized((1000, 10_000), (2, 2)):
            for _ in range(count):
                step()
            marks.append(psutil.Process().memory_info().rss)
    if dist.get_rank() == 0:
        before, after = (f"{mark / 1e6:.0f} MB" for mark in marks)
        title = f"a site's memory after 10,000 more steps of `{algorithm}`"
        row(title, after, f"before them {before}", f"{marks[1] / marks[0]:.3f}×")


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=60), 2, rank)
    memory("nids"), memory("summed")
    dist.destroy_process_group()


def main():
    with tempfile.TemporaryDirectory() as folder:
        start_two(worker, folder)
