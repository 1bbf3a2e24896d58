"""Design for the published problems with uncertain dynamics, and rescore each by SLICOT's AB13MD on a sweep.

The exit status is 1 if a design misses its mark, or if the sweep disagrees with the reported value.

    python benchmarks/mu.py [--only distillation] [--workers 1]
"""

import argparse
import sys
import time

import mu_problems
import numpy as np
import slycot

import hifoopy as hf

# The controller, and the mark for its value.
CASES = {
    "unstable_lag": [(hf.PID("PI"), 0.7206), (2, 0.699)],
    "distillation": [(4, 1.031), (6, 0.991)],
    "aircraft": [(4, 1.039), (5, 1.0)],
}
SWEEP = np.geomspace(1e-5, 1e4, 600)
# SLICOT stops short of the least bound by about this share.
AGREEMENT = 1e-4


def rescored(name, design):
    """The highest μ of a matrix that is put together from the nominal loop."""
    peaks = [each["frequency"] for each in design.details.values() if 0 < each["frequency"] < np.inf]
    s = 1j * np.append(SWEEP, peaks)
    weight = mu_problems.WEIGHTS[name](s)
    if name == "aircraft":
        M = design.transfer(["du", "command", "noise", "gust"], ["u", "z"])(s)
        M[:2] *= weight
        sizes = [1, 1, 8]
    else:
        size = design.controller.noutputs
        M = design.transfer(["u", "y"], ["u", "y"])(s, squeeze=False)
        M[:size, :size] -= np.eye(size)[..., None]  # u is read after its disturbance, and Δ reads it before
        M[:size] *= weight
        M[size:] /= mu_problems.BOUNDS[name](s)
        sizes = [1] * size + [size]
    return max(
        slycot.ab13md(each, np.array(sizes), np.full(len(sizes), 2))[0] for each in M.transpose(2, 0, 1)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--workers", type=int)
    args, wrong = parser.parse_args(), False
    for name in [args.only] if args.only else CASES:
        for controller, mark in CASES[name]:
            loop, goal = getattr(mu_problems, name)(controller)
            started = time.process_time()
            design = hf.design_controller(loop, objective=goal, workers=args.workers)
            seconds, swept = time.process_time() - started, rescored(name, design)
            wrong |= design.value > mark or abs(swept / design.value - 1) > AGREEMENT
            print(
                f"{name}, {controller}: {design.value:.5f}, mark {mark}, by SLICOT {swept:.5f}; "
                f"{design.evaluations:,} evaluations in {design.elapsed:.0f} s, "
                f"with {seconds:.0f} s of CPU in this process; {design.status.name}",
                flush=True,
            )
    return wrong


if __name__ == "__main__":
    sys.exit(main())
