"""How the cost of a design grows with the number of plants: 2 against 20.

Usage: python benchmarks/plants_scaling.py [--order 1] [--seeds 3]. All times are CPU times of one worker.
"""

import argparse
import statistics
import time

import numpy as np

import hifoopy as hf
from hifoopy._design.assembly import as_plants
from hifoopy._search.problem import Request

COUNTS = (2, 20)
MASSES = 3


def chain(stiffness):
    """Masses in a row on springs. The first is pushed and measured, the last is to be kept still."""
    identity, zero = np.eye(MASSES), np.zeros((MASSES, MASSES))
    springs = stiffness * (2 * identity - np.eye(MASSES, k=1) - np.eye(MASSES, k=-1))
    A = np.block([[zero, identity], [-springs, -0.05 * identity]])
    state, nothing = np.eye(2 * MASSES), np.zeros(2 * MASSES)
    B1, C1 = np.column_stack([state[-1], nothing]), [state[MASSES - 1], nothing]
    return hf.Plant(A, state[MASSES], state[0], B1=B1, C1=C1, D12=[[0], [0.3]], D21=[[0, 0.1]])


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def measure(count, order, seeds):
    """Medians for `count` plants that span the same range of stiffness."""
    plants = [chain(stiffness) for stiffness in np.linspace(0.7, 1.3, count)]
    runs = [timed(hf.design_controller, plants, order, rng=seed, workers=1, progress=False) for seed in seeds]
    problem = Request(as_plants(plants), [hf.Hinf()], []).at(order)
    x = problem.parametrization.match(runs[0][0]._controller)
    near = problem.objective.evaluate(x)
    return {
        "one evaluation, ms": 1e3
        * statistics.median(timed(problem.objective.evaluate, x, near)[1] for _ in range(50)),
        "evaluations": statistics.median(design.evaluations for design, _ in runs),
        "whole design, s": statistics.median(seconds for _, seconds in runs),
        "H-infinity norm": statistics.median(design.value for design, _ in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    few, many = (measure(count, args.order, range(args.seeds)) for count in COUNTS)
    print(f"| | {COUNTS[0]} plants | {COUNTS[1]} plants | Ratio |\n|---|---|---|---|")
    for name in few:
        print(f"| {name} | {few[name]:.4g} | {many[name]:.4g} | {many[name] / few[name]:.1f} |")


if __name__ == "__main__":
    main()
