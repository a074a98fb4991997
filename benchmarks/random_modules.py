"""A batched call against a loop, on random modules; or clipping, against a loop and Opacus."""

import argparse
import sys
from collections import Counter

from benchmarks import sized
from benchmarks.runs import in_parallel
from tests.random_clipping import against_a_loop, against_opacus
from tests.random_modules import compare

CHECKS = {"batched": compare, "clipped": against_a_loop, "opacus": against_opacus}


def outcome(check, seed):
    try:
        return CHECKS[check](seed) or "refused by torch"
    except Exception as error:
        print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        return "DIFFERENT"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", nargs="?", choices=CHECKS, default="batched")
    parser.add_argument("--seeds", type=int, default=sized(20_000, 2))
    options = parser.parse_args()
    counts = Counter(in_parallel(outcome, [(options.check, i) for i in range(options.seeds)]))
    print(", ".join(f"{count:,} {name}" for name, count in counts.most_common()))
    sys.exit("DIFFERENT" in counts)
