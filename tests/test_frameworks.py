"""The callbacks, against the same trainer on the pooled rows and against an unbroken run."""

import difflib
import json
import sys
from pathlib import Path

import pytest
import texts
import torch
from loops import all_equal, at_sites
from trainer import ROOT, finish, started

import decentral_torch as dt

SCRIPT = str(ROOT / "tests/frameworks.py")
IMPORTS = {
    "lightning": ["decentral_torch.lightning"],
    "transformers": ["decentral_torch.transformers", "transformers.trainer", "peft"],
}


def forked(modules, jobs):
    with started([sys.executable, "-m", "forks", json.dumps([modules, jobs])]) as process:
        lines = finish(process, seconds=600).splitlines()  # a library may print more at its exit
    statuses = json.loads([line for line in lines if line.startswith("[")][-1])
    for job, each in zip(jobs, statuses, strict=True):
        logs = [
            Path(job["folder"], f"{name}.log").read_text()[-2500:] for name in each if each[name]
        ]
        assert not logs, f"{job['words']}\n" + "\n\n".join(logs)


def results(library, folder, runs):
    """The one result that all the sites of each run have."""
    jobs = [
        {
            "folder": str(folder / str(i)),
            "words": [SCRIPT, library, "{site}", json.dumps(settings)],
            "names": ["pooled"] if settings.get("pooled") else list("abc"),
        }
        for i, settings in enumerate(runs)
    ]
    forked(IMPORTS[library], jobs)
    return [all_equal([torch.load(f"{j['folder']}/{n}.pt") for n in j["names"]]) for j in jobs]


@pytest.mark.parametrize("library", IMPORTS)
def test_sites_follow_the_pooled_trainer_also_through_a_crash(library, tmp_path):
    runs = [{"pooled": True}, {}, {"crash": ["b", "training", 4]}]
    pooled, *found = results(library, tmp_path, runs)
    torch.testing.assert_close(found, [pooled] * 2, rtol=0, atol=1e-8)
    assert 4 < pooled["epochs"] < 20


STYLES = {
    "lightning": [
        {"batch": 3, "cycle": True, "trainer": {"accumulate_grad_batches": 2}},
        {"batch": 4, "resumes": True, "trainer": {"val_check_interval": 2}},
        {"batch": 4, "monitor": "loss"},
    ],
    "transformers": [
        {"batch": 3, "trainer": {"gradient_accumulation_steps": 2, "eval_on_start": True}},
        {
            "batch": 4,
            "resumes": True,
            "trainer": {"eval_strategy": "steps", "save_strategy": "steps", "max_steps": 25}
            | {"eval_steps": 3, "save_steps": 3, "lr_scheduler_type": "reduce_lr_on_plateau"},
        },
    ],
}
CRASHES = [
    ["a", "training", 11],
    ["c", "validation", 8],
    ["abc", "training", 14],
    ["b", "the end", 1],
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "style"), [(name, style) for name in STYLES for style in STYLES[name]], ids=str
)
def test_a_crash_changes_nothing(library, style, tmp_path):
    runs = [style, *(style | {"crash": crash} for crash in CRASHES)]
    unbroken, *found = results(library, tmp_path, runs)
    for crash, each in zip(CRASHES, found, strict=True):
        torch.testing.assert_close(
            each, unbroken, rtol=0, atol=1e-10, msg=lambda m, c=crash: f"{c}: {m}"
        )


@pytest.mark.slow
@pytest.mark.parametrize("library", IMPORTS)
@pytest.mark.parametrize("algorithm", ["fedprox", "nids"])
def test_other_algorithms_end_with_one_best_model(library, algorithm, tmp_path):
    style = {"batch": 4, "keywords": {"algorithm": algorithm}, "own_steps": algorithm != "nids"}
    if library == "transformers" and algorithm == "fedprox":
        style["trainer"] = {"lr_scheduler_type": "constant"}
    runs = [style, *(style | {"crash": crash} for crash in (["b", "training", 11], CRASHES[1]))]
    for found in results(library, tmp_path, runs):
        assert found["epochs"] > 3


def refusal(tmp_path, build):
    """What the first site is told, before it waits for any other."""
    found = at_sites(tmp_path, lambda site: site.name == "a" and build(site.sites), wait=1)[0]
    assert isinstance(found, ValueError), found
    return str(found)


@pytest.mark.parametrize(
    ("algorithm", "options", "name"),
    [
        ("summed", {"max_time": "00:01:00:00"}, "max_time"),
        ("summed", {"manual": True}, "automatic_optimization=False"),
        ("summed", {"loaders": 2}, "several training loaders"),
        ("fedavg", {"max_steps": 5}, "max_steps"),
        ("fedavg", {"val_check_interval": 1}, "val_check_interval"),
    ],
)
def test_lightning_is_refused_by_name(algorithm, options, name, tmp_path):
    import lightning as L
    from lightning.pytorch.demos.boring_classes import BoringModel

    def build(sites):
        module, own = BoringModel(), dict(options)
        module.automatic_optimization = not own.pop("manual", False)
        loaders = [module.train_dataloader()] * 2 if own.pop("loaders", 0) else None
        callbacks = [dt.lightning.Federated(sites=sites, algorithm=algorithm)]
        L.Trainer(callbacks=callbacks, default_root_dir=tmp_path, logger=False, **own).fit(
            module, loaders
        )

    assert f"cannot honour {name}" in refusal(tmp_path, build)


@pytest.mark.parametrize(
    ("algorithm", "options", "name"),
    [
        ("summed", {"auto_find_batch_size": True}, "auto_find_batch_size"),
        ("summed", {"late": True}, "add_callback"),
        ("fedavg", {"max_steps": 5}, "max_steps"),
        ("fedavg", {"eval_strategy": "steps"}, "eval_strategy=steps"),
    ],
)
def test_transformers_is_refused_by_name(algorithm, options, name, tmp_path):
    import transformers as hf

    def build(sites):
        own, rows = dict(options), [{"input": torch.ones(1)}]
        late, callback = (
            own.pop("late", 0),
            dt.transformers.Federated(sites=sites, algorithm=algorithm),
        )
        arguments = hf.TrainingArguments(tmp_path, use_cpu=True, **own)
        early = [] if late else [callback]
        trainer = hf.Trainer(torch.nn.Linear(1, 1), arguments, None, rows, rows, callbacks=early)
        trainer.add_callback(callback), trainer.train()

    assert f"cannot honour {name}" in refusal(tmp_path, build)


def test_a_monitor_that_the_sites_cannot_share_in_time_is_refused(tmp_path):
    import lightning as L
    from lightning.pytorch.demos.boring_classes import BoringModel

    class Late(BoringModel):
        def on_train_epoch_end(self):
            self.log("late", 1.0)

    def work(site):
        stopper = L.pytorch.callbacks.EarlyStopping("late", check_on_train_epoch_end=True)
        callbacks = [stopper, dt.lightning.Federated(sites=site.sites)]
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        limits = {"max_epochs": 2, "limit_train_batches": 2, "limit_val_batches": 0}
        L.Trainer(callbacks=callbacks, enable_model_summary=False, **quiet, **limits).fit(Late())

    assert all(
        "cannot honour monitor='late'" in str(each) for each in at_sites(tmp_path, work, "ab")
    )


def test_a_callback_refuses_privacy():
    with pytest.raises(ValueError, match="cannot honour privacy"):
        dt.transformers.Federated(privacy=dt.Privacy(3))


def test_neither_library_is_loaded_until_it_is_asked_for(cold):
    code = "import sys, decentral_torch as dt; dt.federate; print(*sys.modules)"
    with started([sys.executable, "-c", code]) as process:
        assert not {"lightning", "transformers", "grpc", "hydra"} & set(finish(process).split())


EXAMPLES = {"unet": 6, "classifier": 2, "lora": 2}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_differs_from_its_twin_in_few_lines(name):
    plain, joint = (
        [line for line in (ROOT / f"examples/{file}.py").read_text().splitlines() if line]
        for file in (f"{name}_plain", name)
    )
    changes = difflib.SequenceMatcher(None, plain, joint).get_opcodes()
    changed = sum(max(b - a, d - c) for kind, a, b, c, d in changes if kind != "equal")
    assert 0 < changed <= EXAMPLES[name]
    assert not any("dt." in line for line in plain)


@pytest.mark.slow
def test_alone_each_example_gives_its_twins_bits(tmp_path):
    model = str(texts.write_language_model(tmp_path / "model"))
    jobs = [
        {
            "folder": str(tmp_path / file),
            "words": [str(ROOT / f"examples/{file}.py"), "data", model],
            "names": ["alone"],
        }
        for name in EXAMPLES
        for file in (f"{name}_plain", name)
    ]
    forked(["monai", *IMPORTS["lightning"], *IMPORTS["transformers"]], jobs)
    for name in EXAMPLES:
        saved = "adapter/adapter_model.safetensors" if name == "lora" else "model.pt"
        plain, joint = (tmp_path / file / "data" / saved for file in (f"{name}_plain", name))
        assert plain.read_bytes() == joint.read_bytes()
