"""`data=text` with `model=pretrained`, against `peft` itself."""

import copy
import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import trainer
from problems import close
from sites import Group
from test_sites_trainer import OWN
from texts import write_model, write_texts

from decentral_torch.training import load_model, predict
from decentral_torch.training.pretrained import Pretrained, Tokenizer

TEXT = ["data=text", "data.path=rows.csv", "data.target=topic", "agents=3", "model.name=bert"]


@pytest.fixture
def rows(cli, tmp_path):
    write_model(tmp_path)
    return write_texts("rows.csv")


def with_peft(base, run, texts, labels):
    import peft
    import transformers

    network = transformers.AutoModelForSequenceClassification.from_pretrained(
        base, num_labels=labels
    )
    network.config.pad_token_id = 0
    inputs = transformers.AutoTokenizer.from_pretrained(base)(list(texts), padding=True)
    inputs = {key: torch.tensor(inputs[key]) for key in ("input_ids", "attention_mask")}
    return peft.PeftModel.from_pretrained(
        network, f"{run}/adapter", is_trainable=True
    ).eval(), inputs


@pytest.mark.parametrize(
    ("kind", "more", "labels"),
    [
        ("bert", [], 3),
        ("distilbert", ["data.positive=law", "algorithm=fedprox", "local_steps=2"], 2),
        ("gpt2", ["model.lora=0", "algorithm=summed"], 3),
        ("roberta", ["data.target=words", "data.task=regression"], 1),
    ],
)
def test_predict_and_peft_open_the_run_and_agree(kind, more, labels, rows, cli, monkeypatch):
    base = write_model(Path.cwd(), kind)
    cli(*TEXT, f"model.name={kind}", "steps=3", "model.lora=2", *more)
    run = cli.folder.resolve()
    stored = sum(file.stat().st_size for file in run.rglob("*") if file.is_file())
    assert stored < (base / "model.safetensors").stat().st_size / 2
    monkeypatch.chdir(run)
    model, inputs = with_peft(base, run, rows.text, labels)
    logits = model(**inputs).logits.detach().double()
    if labels == 1:
        target = json.loads(Path("encoding.json").read_text())["target"]
        found = torch.tensor(predict(run, "../rows.csv"), dtype=torch.float64)
        return close(found, logits[:, 0] * target["scale"] + target["mean"], 1e-3)
    found = predict(run, list(rows.text), probabilities=True)
    close(torch.tensor(found.values), logits.softmax(1), 1e-5)


def test_a_summed_step_is_pefts_on_the_pooled_rows_and_the_defaults_learn(rows, cli):
    common = [*TEXT, "algorithm=summed", "data.test_fraction=0", "batch_size=full"]
    common += ["optimizer.momentum=0", "schedule=constant"]
    cli(*common, "lr=0.5", "steps=1", folder="one"), cli(*common, "lr=0.5", "steps=1", "init=one")
    model, inputs = with_peft("bert", "one", rows.text, 3)
    y = torch.tensor(rows.topic.astype("category").cat.codes.values).long()
    F.cross_entropy(model(**inputs).logits, y).backward()
    torch.optim.SGD(model.parameters(), 0.5).step()
    close(
        with_peft("bert", cli.folder, rows.text, 3)[0](**inputs).logits,
        model(**inputs).logits,
        1e-4,
    )
    by_topic = ["partition=column", "partition.column=agent", "eval_every=999"]
    assert cli(*TEXT, *by_topic, "steps=80")["worst_agent_accuracy"] > 0.7


def test_copies_hold_the_base_once(rows):
    model = Pretrained("bert", 3)
    twin, x = copy.deepcopy(model), Tokenizer("bert", 8)(["the court", "salt"])
    assert twin._base is model._base and sum(t.numel() for t in twin.state_dict().values()) < 1000
    before = model(x)
    twin.head["classifier_bias"].data += 1
    close(twin(x), before + 1, 1e-6), close(model(x), before, 0)


def test_another_base_is_never_taken_for_the_runs(rows, cli):
    cli(*TEXT, "steps=1", folder="run")
    shutil.move("bert", "moved"), write_model(Path.cwd(), seed=1)
    with pytest.raises(ValueError, match="are not those that run was trained on"):
        load_model("run")
    for how in ("resume=run", "init=run"):
        assert "the pretrained weights is" in cli.refusal(*TEXT, "steps=2", how)
    cli(*TEXT, "steps=2", "resume=run", "model.name=moved")


def test_sites_train_privately_on_one_base_and_keep_their_texts(rows, cli, tmp_path):
    Path("tables").mkdir()
    for seed, name in enumerate("abc"):
        frame = write_texts(f"tables/{name}.csv", 30, seed)
        frame.assign(text=frame.text + " Mrs Xyzzy").to_csv(f"tables/{name}.csv", index=False)
        shutil.copytree("bert", f"{name}/own-{name}")
    other = write_model(tmp_path / "other", seed=1)
    Path("book.yaml").write_text("columns: {topic: [law, sea, sky]}")
    common = [*TEXT, OWN, "model.name=own-{site}", "steps=2"]
    with Group(tmp_path, "abc", *common) as group:
        group.start_all("privacy.epsilon=3", "data.codebook=../book.yaml")
        assert group.finish() == [0] * 3, group.output("a")
        for name in "abc":
            group.start(name, *[f"model.name={other}"] * (name == "c"), run="unlike")
        assert group.finish() == [2] * 3
        assert all("the pretrained weights is" in group.output(name) for name in "abc")
    close(trainer.model("a/run"), trainer.model("c/run"), 0)
    assert 2.9 < trainer.summary(Path("a/run"))["privacy"]["epsilon"] <= 3
    for run in ("run", "unlike"):
        sent = Path("a", run, "sent.jsonl").read_text()
        assert "Xyzzy" not in sent
        assert all(json.loads(line).get("bytes", 0) < 50_000 for line in sent.splitlines())


def test_each_rows_gradient_is_clipped_by_itself(rows):
    import decentral_torch as dt

    model, x = Pretrained("bert", 3), Tokenizer("bert", 48)(list(rows.text[:6]))
    y, expected = torch.arange(6) % 3, 0
    for i in range(6):
        grads = torch.autograd.grad(
            F.cross_entropy(model(x[[i]]), y[[i]]), list(model.parameters())
        )
        row = torch.cat([grad.flatten() for grad in grads])
        expected = expected + row * min(1, 0.1 / row.norm())
    privacy = dt.Privacy(3, steps=2, sample_rate=1, clip=0.1)
    dt.DecentralizedOptimizer(
        model, dt.Topology.complete(1), 0.1, algorithm="summed", privacy=privacy
    )
    privacy.backward(F.cross_entropy, x, y)
    close(
        torch.cat([each.flatten() for each in privacy.take_draw().sums[0].values()]), expected, 1e-5
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("data.text=note", "unknown data.text 'note'"),
        ("data.text=topic", "a column of its own"),
        ("model.name=./nowhere", "no folder or Hugging Face name"),
        ("data.task=count", "data.task for text"),
    ],
)
def test_a_mistake_is_named(change, cause, rows, cli):
    assert cause in cli.refusal(*TEXT, change)


def test_what_is_lacking_is_named(rows, cli, monkeypatch):
    assert "needs data=text" in cli.refusal("model=pretrained", "model.name=bert")
    assert "needs model=pretrained" in cli.refusal(*TEXT[:-1], "model=mlp")
    monkeypatch.setitem(sys.modules, "peft", None)
    assert "install the extra `text`" in cli.refusal(*TEXT)
