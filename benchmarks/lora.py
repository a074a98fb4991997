"""LoRA on distilgpt2, with one topic of Debian's `fortunes` for each agent, against pooled LoRA.

It needs `transformers`, `peft` and the package `fortunes`, and downloads the model.
"""

import argparse
import ctypes
import gc
import sys
import tempfile
from pathlib import Path

import peft
import psutil
import torch
import transformers

import decentral_torch as dt
from benchmarks import SMOKE, sized
from benchmarks.timing import header, row

TOPICS = ["computers", "law", "politics", "science"]
LENGTH, BATCH, HELD_OUT = 48, 4, sized(48, 2)


def pretrained():
    if SMOKE:
        sizes = {"n_layer": 1, "n_embd": 16, "n_head": 2, "vocab_size": 256}
        torch.manual_seed(0)
        return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes))
    return transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")


def adapted(seed):
    base = pretrained()
    torch.manual_seed(seed)
    config = peft.LoraConfig(r=4, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True)
    return peft.get_peft_model(base, config).eval()  # no dropout, on either side


def texts(folder):
    """For each topic, rows of tokens to train on, and rows from its last fifth to score."""
    if SMOKE:
        tokens = list(torch.randint(256, (len(TOPICS), 2000)))
    else:
        tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
        contents = [(folder / topic).read_text(errors="replace") for topic in TOPICS]
        tokens = [torch.tensor(tokenizer(text, verbose=False).input_ids) for text in contents]
    rows = [each.unfold(0, LENGTH, LENGTH) for each in tokens]
    train = [each[: len(each) * 4 // 5] for each in rows]
    return train, torch.cat([each[len(each) * 4 // 5 :][:HELD_OUT] for each in rows])


@torch.no_grad()
def score(model, rows):
    return sum(model(input_ids=x, labels=x).loss.item() * len(x) for x in rows.split(16)) / len(
        rows
    )


def fit(model, optimizer, train, steps, seed):
    """Both sides see the same batches, and follow the same schedule."""
    generator = torch.Generator().manual_seed(seed)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x = torch.stack([t[torch.randint(len(t), (BATCH,), generator=generator)] for t in train])
        x = x if isinstance(model, dt.Replicas) else x.flatten(0, 1)
        optimizer.zero_grad()
        model(input_ids=x, labels=x).loss.sum().backward()
        optimizer.step()
        scheduler.step()


def memory():
    def resident():
        gc.collect()
        if sys.platform == "linux":
            ctypes.CDLL(None).malloc_trim(0)  # glibc would keep the step's freed activations
        return psutil.Process().memory_info().rss

    model, x = adapted(0), torch.randint(256, (16, 1, 8))
    model(input_ids=x[0], labels=x[0]).loss.backward()  # so that all of it is in memory
    for param in model.parameters():
        param.sum()
    size, before = sum(param.nbytes for param in model.parameters()), resident()
    replicas = dt.Replicas(model, 16)
    optimizer = dt.DecentralizedOptimizer(
        replicas, dt.Topology.ring(16), 1e-3, optimizer_class=torch.optim.AdamW
    )
    fresh = resident() - before
    replicas(input_ids=x, labels=x).loss.sum().backward()
    optimizer.step()
    stepped = resident() - before
    with tempfile.TemporaryFile() as file:
        torch.save(replicas.state_dict(), file)
        on_disk = file.tell()
    header("16 replicas", "MB", "times the model")
    for what, used in (("memory", fresh), ("after a step", stepped), ("state dict", on_disk)):
        row(what, f"{used / 1e6:.0f}", f"{used / size:.2f}")


def quality(folder, steps, lr, seed):
    train, test = texts(folder)
    pooled, replicas = adapted(seed), dt.Replicas(adapted(seed), len(TOPICS))
    start = score(pooled, test)
    trainable = [param for param in pooled.parameters() if param.requires_grad]
    fit(pooled, torch.optim.AdamW(trainable, lr, weight_decay=0), train, steps, seed)
    optimizer = dt.DecentralizedOptimizer(
        replicas, dt.Topology.ring(len(TOPICS)), lr, optimizer_class=torch.optim.AdamW
    )
    fit(replicas, optimizer, train, steps, seed)
    with tempfile.TemporaryDirectory() as adapter:
        optimizer.average_model().save_pretrained(adapter)
        joint = score(peft.PeftModel.from_pretrained(pretrained(), adapter), test)
    best = score(pooled, test)
    header("held-out loss at the start", "pooled", "the average adapter", "share of the gain")
    row(f"{start:.3f}", f"{best:.3f}", f"{joint:.3f}", f"{(start - joint) / (start - best):.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", type=Path, default=Path("/usr/share/games/fortunes"))
    parser.add_argument("--steps", type=int, default=sized(60, 2))
    parser.add_argument("--lr", type=float, default=3e-3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    memory()
    print()
    quality(arguments.texts, arguments.steps, arguments.lr, arguments.seed)
