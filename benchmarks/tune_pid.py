"""Tune PIDs for seeded processes, in random units, and rescore each from its parameters.

Refusals, and PIs that ms limits, are compared with a grid of controllers, and each advised ms is tried. The
exit status is 1 if anything is wrong. Needs a checkout, for the tests' processes and audit.

    python benchmarks/tune_pid.py [--first 0] [--count 200]
"""

import argparse
import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from pid_cases import audit, random_case


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args()
    endings, seconds, wrong = defaultdict(Counter), [], 0
    for seed in range(args.first, args.first + args.count):
        case = random_case(seed)
        design, faults = audit(case)
        endings[case.family][design.status] += 1
        seconds.append(design.elapsed)
        wrong += bool(faults)
        for fault in faults:
            print(f"seed {seed}, {case.family}, {case.kind}, ms {case.ms}: {fault}", flush=True)
    for family, counts in endings.items():
        print(f"{family}: " + ", ".join(f"{count} {status}" for status, count in counts.most_common()))
    print(f"{wrong} with faults; seconds: median {np.median(seconds):.2f}, longest {max(seconds):.2f}")
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
