"""The machine's caches, limits and code pages, and what the library leaves in its environment."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from problems import Quadratic, close
from trainer import TRAIN, finish, started

import decentral_torch as dt
from decentral_torch import memory
from decentral_torch.disk import atomically
from decentral_torch.step.kernels import compiled
from decentral_torch.training.methods.optimizer import Optimizing


@pytest.fixture
def load(tmp_path, monkeypatch):
    """As a new process would, with a small function in the kernel's place."""
    import numba

    (tmp_path / "small_kernel.py").write_text("def work(job):\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "small_kernel", raising=False)
    monkeypatch.setattr("decentral_torch.step.kernels.tiles.work", __import__("small_kernel").work)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return lambda: compiled._compiled.__wrapped__("float32").cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("keep", [0, 60])
def test_a_damaged_cache_is_replaced_once(suffix, keep, load, tmp_path):
    assert [load(), load()] == [0, 1]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:keep])
    assert [load(), load()] == [0, 1]


def test_two_kinds_of_cpu_write_to_no_file_in_common(load, tmp_path, monkeypatch):
    from numba.core.codegen import JITCPUCodegen

    load()
    ours = {file: file.read_bytes() for file in tmp_path.rglob("*.nb?")}
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("x86_64", "another", "+avx512f"))
    assert load() == 0
    assert ours == {file: file.read_bytes() for file in ours}
    assert len(list(tmp_path.rglob("*.nb?"))) == 4


@pytest.mark.parametrize("broken", ["numba.cfunc", "numba.void", f"{compiled.__name__}.files"])
def test_a_kernel_that_cannot_be_made_never_stops_training(broken, monkeypatch, tmp_path):
    def run():
        problem = Quadratic(3)
        optimizer = dt.DecentralizedOptimizer(models := problem.models(), dt.Topology.ring(3), 0.1)
        return problem.run(models, optimizer, 1), optimizer.fused

    expected, fused = run()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))  # a failure empties the cache
    monkeypatch.setattr(compiled, "_compiled", compiled._compiled.__wrapped__)
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="tensor form"):
        found, still = run()
    assert (fused, still) == (True, False)
    close(found, expected)


V1 = "/sys/fs/cgroup/memory"
CGROUPS = {
    "a container": ("0::/", {"/sys/fs/cgroup/memory.max": "900"}, 900),
    "a job's step": (
        "0::/slurm/job/step",
        {
            "/sys/fs/cgroup/slurm/job/step/memory.max": "max",
            "/sys/fs/cgroup/slurm/job/memory.max": "900\n",
            "/sys/fs/cgroup/slurm/job/memory.current": "500\n",
            "/sys/fs/cgroup/slurm/job/memory.stat": "active_file 100\ninactive_file 200\n",
            "/sys/fs/cgroup/slurm/memory.max": "5000",
        },
        700,
    ),
    "version 1": (
        "5:cpu:/other\n4:memory:/job\n0::/",
        {f"{V1}/job/memory.limit_in_bytes": "900", f"{V1}/job/memory.usage_in_bytes": "300"},
        600,
    ),
    "version 1, in a container": ("4:memory:/docker/a", {f"{V1}/memory.limit_in_bytes": "80"}, 80),
}


@pytest.mark.parametrize("case", CGROUPS)
def test_a_jobs_limit_counts_less_what_it_uses(case, monkeypatch):
    groups, files, left = CGROUPS[case]
    files = {"/proc/self/cgroup": groups, **files}
    monkeypatch.setattr(memory, "_text", lambda path: files.get(str(path), ""))
    assert [bool(memory.shortfall(size, "it", "")) for size in (left, left + 1)] == [False, True]


def test_names_outside_the_code_page_are_logged(tmp_path, cold):
    rows = "".join(f"{i % 7}.5,{i * 0.37:.2f}\n" for i in range(40))
    (tmp_path / "t.csv").write_text("ciśnienie,y\n" + rows, encoding="utf-8")
    words = ["data=table", "data.path=t.csv", "data.target=y", "agents=2", "steps=1"]
    env = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    with started([*TRAIN, *words, "algorithm=extra"], cwd=tmp_path, env=env) as process:
        output = finish(process)
    assert "numbers: ci\\u015bnienie" in output
    assert "Traceback" not in output


def test_grpcs_variables_reach_no_child_and_it_still_keeps_quiet(cold):
    code = """
import os
before = dict(os.environ)
from decentral_torch.federation.sites.network.streams import grpc
try:
    grpc.server(None).add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(b"?", b"?")]))
except RuntimeError:
    print([name for name in os.environ.keys() - before if name.startswith("GRPC")])
"""
    env = {name: value for name, value in os.environ.items() if not name.startswith("GRPC")}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=env)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@pytest.mark.parametrize(
    ("words", "unread"),
    [
        ("+clients_per_round=4 +algorithm.nu=0.01", "clients_per_round, algorithm.nu"),
        ("+backend.processes=4", "backend.processes"),
        ("--config-dir=mine experiment=mine", "epochs"),
        ("+width=3 model.hidden=${width} +tag=a hydra.sweep.subdir=${tag}", None),
    ],
)
def test_a_key_that_nothing_reads_is_warned_of(words, unread, cli):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/mine.yaml").write_text("# @package _global_\nepochs: 3")
    cli(*words.split(), "steps=1", "agents=2")
    assert (
        f"warning: nothing reads {unread};" in cli.out if unread else "nothing reads" not in cli.out
    )


def test_a_file_reaches_the_disk_before_it_takes_the_old_ones_place(tmp_path, monkeypatch):
    """The other tests skip `fsync`, for speed."""
    (path := tmp_path / "file").write_text("old")
    synced = []
    monkeypatch.setattr(os, "fsync", lambda f: synced.append((os.fstat(f), path.read_text())))
    with atomically(path) as file:
        file.write(b"newer")
    (content, before), (folder, after) = synced
    assert (content.st_ino, content.st_size, before) == (path.stat().st_ino, 5, "old")
    assert (folder.st_ino, after) == (tmp_path.stat().st_ino, "newer")


@pytest.mark.parametrize(
    ("words", "is_given", "threads"),
    [([], False, 1), ([], True, 2), (["model.hidden=[2048,2048]"], False, 2)],
)
def test_only_a_large_step_gets_more_threads(words, is_given, threads, cli, monkeypatch):
    """The other tests set `OMP_NUM_THREADS`, which turns the choice off."""
    during, advance = [], Optimizing.advance

    def watched(method):
        during.append(torch.get_num_threads())
        advance(method)

    monkeypatch.setattr(Optimizing, "advance", watched)
    if not is_given:
        monkeypatch.delenv("OMP_NUM_THREADS")
    torch.set_num_threads(2)
    try:
        cli("steps=1", "agents=2", *words)
        assert (during, torch.get_num_threads()) == ([threads], 2)
    finally:
        torch.set_num_threads(1)
