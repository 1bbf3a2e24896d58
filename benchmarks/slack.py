"""What the default slack buys on the H-infinity cases of COMPleib that end in GAIN_LIMIT with slack=0.

    python benchmarks/slack.py FOLDER [--only REGEX] [--jobs 2]

Both controllers are rescored independently.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import reference
from ablation import compleib_cases
from problems import Case

import hifoopy as hf


def compare(case: Case) -> tuple[float, float] | None:
    """How many times slower the default's fastest pole is, and the share of the value that this costs."""
    best = hf.design_controller(case.plant, case.order, slack=0, workers=1)
    if best.status is not hf.Status.GAIN_LIMIT:
        return None
    designs = best, hf.design_controller(case.plant, case.order, workers=1)
    speeds = [abs(design.closed_loop.poles()).max() for design in designs]
    values = [reference.score(case.plant, design.controller, "hinf") for design in designs]
    slower, loss = speeds[0] / speeds[1], values[1] / values[0] - 1
    print(f"{case.name:18}{slower:9.3g} times slower for {loss:+.4%}", flush=True)
    return slower, loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a regular expression for PLANT/ORDER/OBJECTIVE")
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time")
    args = parser.parse_args()
    cases = [case for case in compleib_cases(args.folder, 10_000, args.only) if case.objective == "hinf"]
    with ProcessPoolExecutor(args.jobs) as pool:
        slower, loss = np.transpose(list(filter(None, pool.map(compare, cases))))
    print(f"10 times slower in {(slower >= 10).sum()} of {len(slower)}; median {np.median(slower):.0f} times")
    print(f"the largest loss is {loss.max():.4%}")


if __name__ == "__main__":
    main()
