"""A batched call against a loop, on random modules."""

import argparse
import sys
from collections import Counter

from benchmarks import sized
from benchmarks.runs import in_parallel
from tests.random_modules import compare


def outcome(seed):
    try:
        return compare(seed) or "refused by torch"
    except Exception as error:
        print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        return "DIFFERENT"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=sized(20_000, 2))
    counts = Counter(in_parallel(outcome, [(seed,) for seed in range(parser.parse_args().seeds)]))
    print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()))
    sys.exit("DIFFERENT" in counts)
