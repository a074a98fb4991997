"""The speed table. Name some parts to run only those."""

import argparse

import torch

from benchmarks import convex, overheads, private_steps, processes, sites, steps
from benchmarks.timing import header

PARTS = {
    "training": steps.training,
    "summed": steps.summed,
    "private": private_steps.main,
    "networks": steps.networks,
    "compressed": steps.compressed,
    "step": steps.step_alone,
    "convex": convex.main,
    "processes": processes.main,
    "link": processes.over_a_link,
    "tiny": sites.tiny,
    "sites": sites.main,
    "scale": overheads.scale,
    "memory": overheads.memory,
    "trainer": overheads.trainer,
    "start": overheads.start,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or PARTS
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    header("work", "ours", "against", "ratio")
    for name in chosen:
        torch.manual_seed(0)
        PARTS[name]()
