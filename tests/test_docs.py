"""Runs the manual. A page's blocks run in order, in one folder, with few steps.

Printed numbers are compared wherever the command ran as written, and the slow test runs the rest.
"""

import contextlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imaging
import pandas as pd
import pytest
import sites
import texts
import torch
import trainer
import yaml
from trainer import ROOT, finish, started

import decentral_torch as dt
from decentral_torch import training
from decentral_torch.federation.sites import check, keys
from decentral_torch.study import cli as study

SITES = ["east", "north", "south", "west"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The tests' own install stands in for the README's, and .ci/run runs its test command.
SET_UP = re.compile(r"python3 -m venv .venv && .venv/bin/pip install -e \S+ && .venv/bin/")

# These have a test of their own: the programs that each needs, and what it prints.
NAMESPACES = {
    "benchmarks/two_hosts.sh -m benchmarks.processes": (["ip", "tc"], "without overlap"),
    "benchmarks/two_hosts.sh -m benchmarks.wire_bytes": (["ip", "tc"], "on the wire"),
    "benchmarks/four_hosts.sh": (["ip", "nft", "tcpdump", "vde_switch", "wirefilter"], "captured"),
    "benchmarks/hospitals.sh": (["ip", "nft", "tinyproxy"], "after the proxy's restart"),
    "benchmarks/hospitals.sh slow": (["ip", "nft", "tc"], "no link dropped"),
}

# What these pages print comes from data or links for which the tests have only stand-ins.
STAND_INS = ("connecting", "fine-tuning", "fits", "images", "text")
NUMBER = r"(?<![\w.])[-<]?\d(?:[\d,.]*\d)?(?:e-\d+)?"


def few_steps(words):
    """Newton's method needs no limit, and would not be chosen with one."""
    exact = {"experiment=heart", "experiment=inference", "model=linear"}
    return [] if exact & set(words) and "lr=auto" not in words else ["steps=3"]


class Shell:
    def __init__(self, cli, monkeypatch):
        self.cli, self.monkeypatch, self.hosts = cli, monkeypatch, []
        self.is_shortened = False  # the last command
        self.port = str(trainer.free_port())
        self.env = {
            **os.environ,
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }

    def run(self, line):
        line = SET_UP.sub("", line).replace("$LEADER", "127.0.0.1").replace("$PORT", self.port)
        words = shlex.split(line)
        if "backend=sites" in words:
            self.sites(words[1:])
        elif words[0] == "decentral-key":
            self.monkeypatch.setattr("sys.argv", words)
            keys.main()
        elif words[0] == "decentral-check":
            self.check(words)
        elif words[:2] == ["python", "train.py"] or words[0] == "decentral-train":
            self.train(words[2 if words[0] == "python" else 1 :])
        elif words[0] == "decentral-study":  # test_study_sites.py runs real sites
            sites.Roster(".", SITES)
            words += ["--preview"] * ("--roster" in words)
            assert self.cli.status(*words[1:], main=study.main) == 0, self.cli.err
        elif words[0] == "decentral-run":
            self.cli.out = None  # a slow test runs these
        elif words[0] == "torchrun":
            self.torchrun(words[1:])
        else:
            assert (
                words in (["pytest"], ["pytest", "-m", "cuda"])
                or line.startswith("pip install")
                or line in (*NAMESPACES, *BENCHMARKS)
            ), f"no test runs {line}"

    def check(self, words):
        group = sites.Roster(".", SITES)
        with contextlib.ExitStack() as stack:
            for name in set(SITES) - set(words):
                stack.enter_context(dt.Sites(group.path, name, group.key(name))).connect()
            assert self.cli.status(*words[1:], main=check.main) == 0

    def train(self, words):
        words = [word.replace("seed=0,1,2", "seed=0") for word in words]
        first_flag = words.index("--cfg") if "--cfg" in words else len(words)
        self.is_shortened = bool(few_steps(words))
        words[first_flag:first_flag] = few_steps(words)
        if any("fashion" in word for word in words):
            words.append("data.path=fashion")
        if not any(
            word.startswith(("hydra.run.dir", "resume", "--help", "--cfg")) for word in words
        ):
            for earlier in ("outputs/latest", "multirun"):  # a sweep's is named by the second
                shutil.rmtree(earlier, ignore_errors=True)
            words.append("hydra.run.dir=outputs/latest")
        assert self.cli.status(*words) == 0, self.cli.err

    def benchmark(self, module, *words):
        if module == "benchmarks.script_crashes":  # it forks, so it needs a process with no links
            env = {**self.env, "BENCHMARKS_SMOKE": "1"}
            with started([sys.executable, "-m", module], cwd=ROOT, env=env) as process:
                assert finish(process).count("1 of 1") == 6
            return
        more = {
            "benchmarks.tuning": ["data.path=fashion"],
            "benchmarks.few_rounds": ["data.path=fashion"],
            "benchmarks.few_exchanges": ["data.path=fashion"],
            "benchmarks.privacy": ["data.path=fashion", "--out=figures"],
            "benchmarks.distance": ["data.path=fashion"],
            "benchmarks.convolutions": ["data.path=fashion"],
            "benchmarks.scripts": ["fashion"],
            "benchmarks.crashes": ["--kills=2", "steps=150", "checkpoint_every=5"],
        }
        self.monkeypatch.setattr("sys.argv", [module, *words, *more.get(module, [])])
        self.monkeypatch.setenv("BENCHMARKS_SMOKE", "1")
        self.monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
        for name in [name for name in sys.modules if name.startswith("benchmarks")]:
            self.monkeypatch.delitem(sys.modules, name)
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as exit:
            assert not exit.code
        finally:
            for name in [name for name in sys.modules if name.startswith("benchmarks")]:
                del sys.modules[name]

    def torchrun(self, words):
        self.is_shortened = True
        words += ["steps=3"] * ("topology=ring" in words)
        if "--nnodes" not in words:
            with started(trainer.torchrun(*words)) as process:
                self.cli.out = finish(process)
            return
        self.hosts.append(words)
        if len(self.hosts) == 2:
            with contextlib.ExitStack() as stack:
                processes = []
                for i, arguments in enumerate(self.hosts):
                    Path(f"host{i}").mkdir()
                    command = [sys.executable, "-m", "torch.distributed.run", *arguments]
                    processes.append(
                        stack.enter_context(started(command, cwd=f"host{i}", env=self.env))
                    )
                assert ["Trained" in finish(process) for process in processes] == [True, False]
            assert [len(list(Path(f"host{i}").rglob("model.pt"))) for i in (0, 1)] == [1, 0]
            assert not list(Path("host1").iterdir())

    def sites(self, words):
        """The page's command at each site. The group gives each its own name, key and roster."""
        names = trainer.HOSPITALS if "experiment=heart" in words else SITES
        for old, new in {
            "north.csv": "rehearsal/{site}.csv",
            "cleveland.data": "heart/{site}.data",
        }.items():
            words = [word.replace(old, f"{Path.cwd()}/{new}") for word in words]
        words = [
            f"--config-dir={Path.cwd()}/study" if w == "--config-dir" else w
            for w in words
            if w != "study"
        ]
        Path("apart").mkdir()
        with sites.Group(Path("apart").resolve(), names, *words, *few_steps(words)) as group:
            group.start_all()
            assert group.finish() == [0] * len(SITES)


def missing(lines, output, are_alike):
    """The lines that the output lacks, where ``are_alike`` judges each pair of numbers."""
    output = " ".join(output.split())

    def is_there(line):
        line = " ".join(line.split())
        pattern = f"({NUMBER})".join(map(re.escape, re.split(NUMBER, line)))
        return any(
            all(map(are_alike, re.findall(NUMBER, line), found.groups()))
            for found in re.finditer(pattern, output)
        )

    return [line for line in lines.splitlines() if not is_there(line)]


def within(units, share=0.0):
    """Counts must be equal. Others may differ by units of their last digit, or by a share."""

    def are_alike(written, printed):
        if written == printed or "<" in written + printed:
            return written == printed
        a, b = (float(each.replace(",", "")) for each in (written, printed))
        if "e-" in written:  # what rounding leaves
            return b < 100 * a
        places = len(written.partition(".")[2])
        return places > 0 and abs(a - b) <= max(1.001 * units * 10.0**-places, share * abs(a))

    return are_alike


def test_the_comparison_notices_a_number_that_changed():
    written = "took 9 sums, and scores 79.2%"
    assert missing(written, "It took 9 sums,  and scores 79.3%.", within(1)) == []
    for old, new in (("79.2", "79.4"), ("9 ", "10 "), ("sums", "steps")):
        assert missing(written, written.replace(old, new), within(1)) == [written]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def write_named_file(code):
    if named := re.search("# file: (.*)", code):
        Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
        Path(named[1]).write_text(code)
    return bool(named)


LINES = (line for page in PAGES for _, code in blocks(page) for line in code.splitlines())
BENCHMARKS = sorted({line for line in LINES if line.startswith("python -m benchmarks")})


@pytest.mark.benchmarks
@pytest.mark.parametrize("line", BENCHMARKS)
def test_the_benchmark_runs_at_a_toy_size(line, cli, monkeypatch):
    shutil.copy(ROOT / "train.py", "."), trainer.write_idx(Path("fashion"))
    Shell(cli, monkeypatch).benchmark(*shlex.split(line)[2:])


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.stem)
def test_the_page_runs(page, cli, monkeypatch, capsys):
    shutil.copy(ROOT / "train.py", ".")
    shutil.copytree(ROOT / "examples", "examples")
    trainer.write_images(Path("photos"))
    trainer.write_idx(Path("fashion"))
    Path("rehearsal").mkdir()
    for site in SITES:
        shutil.copy("examples/patients.csv", f"rehearsal/{site}.csv")
    trainer.write_heart(Path("heart"))
    if page.stem == "fine-tuning":
        texts.write_language_model(Path("distilbert/distilgpt2"))
    if page.stem == "images":
        for site in SITES:
            imaging.write_masks(f"scans/{site}", 10)
        labels = imaging.write_labelled("xrays")
        pd.DataFrame(labels, ["cyst", "edema", "mass"]).T.to_csv("labels.csv", index_label="file")
        Path("timm").mkdir()
        imaging.write_backbone(Path()).rename("timm/resnet18.a1_in1k")
    if page.stem == "text":
        Path("sentence-transformers").mkdir()
        texts.write_model(Path()).rename("sentence-transformers/all-MiniLM-L6-v2")
        texts.write_texts("notes.csv", 300)
    shell, names = Shell(cli, monkeypatch), {"__name__": "__main__"}
    for language, code in blocks(page):
        if write_named_file(code):
            continue
        if language == "patch" or (language == "text" and cli.out is None):
            continue
        if language == "text":  # lines that the last command printed
            is_exact = page.stem not in STAND_INS and not shell.is_shortened
            assert missing(code, cli.out, within(1) if is_exact else lambda *_: True) == []
        elif language == "diff":
            for other_side in "+-":
                exec("\n".join(n[1:] for n in code.splitlines() if n[:1] != other_side), names)
                cli.out = capsys.readouterr().out
                assert float(cli.out.split()[-1].rstrip("%")) > 90
        elif language == "python":
            exec(code, names)
            cli.out = capsys.readouterr().out
        elif language == "yaml":  # the roster, whose keys are left to the reader
            assert sorted(yaml.safe_load(code)) == sorted(SITES)
        else:
            assert language == "bash"
            for line in code.replace("\\\n", "").splitlines():
                shell.run(line)


def shortened_examples():
    """Each command with printed lines that the test above cuts short."""
    for page in (page for page in PAGES if page.stem not in STAND_INS):
        found = blocks(page)
        for i in (i for i, (language, _) in enumerate(found) if language == "text"):
            if found[i - 1][0] == "bash" and not re.match("decentral-(run|study)", found[i - 1][1]):
                lines = (
                    line for _, code in found[:i] for line in code.replace("\\\n", "").splitlines()
                )
                line = [line for line in lines if re.search("(python |decentral-)train", line)][-1]
                words = shlex.split(re.split(r"train\.py|decentral-train", line)[-1])
                if few_steps(words) and "preview=true" not in words:
                    yield pytest.param(page, words, found[i][1], id=f"{page.stem}-{i}")


@pytest.mark.slow
@pytest.mark.parametrize(("page", "words", "lines"), list(shortened_examples()))
def test_the_printed_numbers_are_those_of_the_whole_run(page, words, lines, cli):
    """Machines differ in their last bits, and training magnifies that a little."""
    for language, code in blocks(page)[:-2] if page.stem == "extending" else ():
        if not write_named_file(code) and language == "python":
            exec(code, {})
    shutil.copytree(ROOT / "examples", "examples")
    fixed = ["privacy.seed=0"] if any("epsilon" in word for word in words) else []
    with started([*trainer.TRAIN, *words, *fixed]) as process:
        assert missing(lines, finish(process, seconds=900), within(8, share=0.03)) == []


@pytest.mark.namespaces
@pytest.mark.parametrize("line", NAMESPACES)
def test_the_command_runs_between_network_namespaces(line):
    script, *words = shlex.split(line)
    tools, said = NAMESPACES[line]
    if not all(map(shutil.which, tools)) or subprocess.run(["unshare", "-n", "true"]).returncode:
        pytest.skip(f"it needs root, and {', '.join(tools)}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # A warm Python would be born in the wrong namespace.
    env = {**os.environ, "PATH": path, "BENCHMARKS_SMOKE": "1", "WARM_PYTHON": "", "STEPS": "5"}
    with started([ROOT / script, *words], env=env) as process:
        assert said in finish(process, seconds=900)


def test_the_changed_lines_in_the_manual_are_the_examples():
    plain, joint = (
        {line.strip() for line in (ROOT / f"examples/{name}.py").read_text().splitlines()}
        for name in ("unet_plain", "unet")
    )
    for page in (ROOT / "README.md", ROOT / "docs/scripts.md"):
        lines = next(code for language, code in blocks(page) if language == "patch").splitlines()
        assert {line[1:].strip() for line in lines if line[0] == "+"} == joint - plain
        assert {line[1:].strip() for line in lines if line[0] == "-"} == plain - joint


@pytest.mark.slow
def test_the_commands_for_a_script_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), shutil.copytree(ROOT / "examples", "examples")
    found = blocks(ROOT / "docs/scripts.md")
    rehearsal, real = (code for _, code in found if code.startswith("decentral-run"))
    assert ("bash", rehearsal) in blocks(ROOT / "README.md")
    launcher = [sys.executable, "-m", "decentral_torch.scripts.launcher"]
    with started([*launcher, *shlex.split(rehearsal)[1:]]) as process:
        printed = next(code for language, code in found if language == "text")
        assert missing(printed, finish(process), within(20)) == []
    sites.Roster(tmp_path, names := SITES[:3])
    with contextlib.ExitStack() as stack:
        commands = ([*launcher, *shlex.split(real.replace("north", name))[1:]] for name in names)
        for process in [stack.enter_context(started(command)) for command in commands]:
            assert "epoch 11" in finish(process)


def test_the_loop_for_a_site_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = next(c for _, c in blocks(ROOT / "docs/sites.md") if "dt.Sites" in c)
    sites.Roster(tmp_path, SITES)

    def at(site):
        exec(
            code.replace("north", site)
            .replace("model.pt", f"{site}.pt")
            .replace('.key")', '.key", wait=30)'),
            {},
        )
        return torch.load(f"{site}.pt")

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(at, SITES)
    torch.testing.assert_close(others, [first] * 3, rtol=0, atol=0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
def test_the_lightning_recipe_clips_each_agent(precision, tmp_path):
    import lightning

    code = next(c for _, c in blocks(ROOT / "docs/converting.md") if "LightningModule" in c)
    x, y = torch.randn(4, 64, 20) * torch.arange(1, 5).view(4, 1, 1), torch.randint(3, (4, 64))
    names = {"torch": torch, "F": torch.nn.functional, "dt": dt, "x": x, "y": y}
    exec(code[: code.index("trainer = ")], names)
    scaler = torch.amp.GradScaler("cpu", init_scale=64.0) if precision == "16-mixed" else None
    plugins = lightning.pytorch.plugins
    mixed = [] if precision == "32-true" else [plugins.MixedPrecision(precision, "cpu", scaler)]
    module = names["Agents"]()
    lightning.Trainer(
        max_steps=1, logger=False, gradient_clip_val=0.1, plugins=mixed, default_root_dir=tmp_path
    ).fit(module, names["batches"])
    norms = [torch.nn.utils.clip_grad_norm_(r.parameters(), 9).item() for r in module.replicas]
    assert norms == pytest.approx([0.1] * 4, rel=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        if heading:
            titles = re.findall("(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert heading in [re.sub(r"[^\w ]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_sample_policy_holds_every_rule(tmp_path):
    code = next(c for _, c in blocks(ROOT / "docs/approval.md") if "policy.yaml" in c)
    (tmp_path / "north.policy.yaml").write_text(code)
    policy = dt.federation.Policy.of_site(tmp_path / "north.key", None)
    policy.check(
        columns=["age"], min_count=10, min_rows=100, min_sites=4, masked=True, max_epsilon=3
    )
    broken = {"columns": ["x"], "min_count": 9, "min_rows": 99, "min_sites": 3, "masked": False}
    for rule, value in (broken | {"max_epsilon": 4}).items():
        with pytest.raises(dt.federation.Forbidden, match=rule):
            policy.check(**{rule: value})


def test_every_public_name_is_documented():
    text = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    code = set(
        re.findall(r"\w+", " ".join(re.findall("`([^`]+)`", re.sub("(?s)```.*?```", "", text))))
    )
    modules = (dt, dt.prox, dt.algorithms, dt.theory, dt.federation, dt.fits, training)
    modules += (dt.tables, dt.disclosure, dt.rules, dt.study)
    assert [name for module in modules for name in module.__all__ if name not in code] == []
