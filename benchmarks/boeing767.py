"""The Boeing 767 over many seeds, in other units, against the textbook method, and given more time.

    python benchmarks/boeing767.py seeds|units|speed|record [--seeds FIRST LAST] [--cases s0 r0 r1 r2]

A case is an objective's letter (s: spectral abscissa, r: distance to instability) and an order.
"""

import argparse
import resource
import time
from typing import Any

import numpy as np
import reference

import hifoopy as hf

WANTED = {"s0": -0.083, "r0": 9.41e-5, "r1": 2.2e-4, "r2": 2.3e-4}
OBJECTIVES = {"s": "spectral_abscissa", "r": "distance_to_instability"}
PLANT = hf.load_plant("b767")
MATRICES = {"A": PLANT.A, "B2": PLANT.B, "C2": PLANT.C}


def over_seeds(cases: list[str], seeds: range, enough: bool = False, **options: Any) -> None:
    for case in cases:
        objective, order, rows = OBJECTIVES[case[0]], int(case[1:]), []
        sign = -1 if case[0] == "s" else 1
        if enough:  # unlike target=, this leaves the default search's path as it is
            options["callback"] = lambda best, sign=sign, case=case: sign * best.value >= sign * WANTED[case]
        for seed in seeds:
            design = hf.design_controller(
                PLANT, order, objective=objective, slack=0, rng=seed, progress=False, **options
            )
            value = reference.score(MATRICES, design.controller, objective)
            rows.append((value, design.elapsed))
            print(
                f"{case} seed {seed}: {value:.6e}, reported to {abs(design.value / value - 1):.0e}, "
                f"{design.evaluations} evaluations, {design.elapsed:.1f} s, {design.status}",
                flush=True,
            )
        values, seconds = np.array(rows).T
        met = sign * values >= sign * WANTED[case]
        print(f"{case}: {met.sum()} of {len(met)} reach {WANTED[case]}; median {np.median(seconds):.1f} s")
    print(f"peak memory of this process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def in_other_units(seeds: range) -> None:
    for objective in ("stabilize", "distance_to_instability"):
        stable = 0
        for seed in seeds:
            scaled, u, y = reference.in_other_units(MATRICES, np.random.default_rng(seed))
            # Any positive distance means stable, so that target ends the search at stabilisation.
            target = None if objective == "stabilize" else 1e-30
            design = hf.design_controller(scaled, objective=objective, target=target, rng=seed, workers=1)
            stable += reference.score(MATRICES, design.controller, "stabilize", u, y) < 0
        print(f"{objective}: stable in {stable} of {len(seeds)} rescalings")


def against_textbook(seeds: range) -> None:
    ratios = []
    for seed in seeds:
        rows = []
        for method in ("auto", "hanso"):
            began = time.process_time()
            try:
                design = hf.design_controller(
                    PLANT, method=method, starts=1, target=WANTED["r0"], rng=seed, workers=1
                )
            except hf.DesignError as error:
                design = error.design
            rows.append((time.process_time() - began, design.value >= WANTED["r0"]))
            print(
                f"seed {seed} {method}: {design.value:.5e},",
                f"{design.evaluations} evaluations, {rows[-1][0]:.2f} s",
            )
        if all(reached for _, reached in rows):
            ratios.append(rows[1][0] / rows[0][0])
    print(
        f"where both reach it ({len(ratios)} of {len(seeds)} starts): {np.round(ratios, 1)} times sooner,",
        end=" ",
    )
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["seeds", "units", "speed", "record"])
    parser.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "LAST"))
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--enough", action="store_true", help="end each seed once it has the wanted value")
    args = parser.parse_args()
    first, last = args.seeds or (0, 0 if args.study == "record" else 9)
    seeds = range(first, last + 1)
    if args.study == "seeds":
        over_seeds(args.cases or list(WANTED), seeds, args.enough)
    elif args.study == "record":
        over_seeds(args.cases or ["r1", "r2"], seeds, max_time=300)
    elif args.study == "units":
        in_other_units(seeds)
    else:
        against_textbook(seeds)


if __name__ == "__main__":
    main()
