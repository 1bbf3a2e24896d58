"""hifoopy against HIFOO on COMPleib: every controller is rescored independently.

    python benchmarks/compleib.py FOLDER [--mode default|target|rescaled|stabilize] [--output FOLDER]

FOLDER holds NAME.npz, reference.csv and stabilized-by-peers.csv. Each design has one worker, and its time
is CPU time. HIFOO's times are scaled by how long one eigenvalue problem takes here and took there.
HIFOO returns its best controller however extreme, so hifoopy runs with slack=0.
"""

import argparse
import csv
import math
import re
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
import reference
from threadpoolctl import threadpool_limits

import hifoopy as hf


@dataclass
class Result:
    plant: str
    order: int
    objective: str
    value: float
    reported: float
    best_known: float
    hifoo: float
    seconds: float
    calibration: float
    hifoo_seconds: float
    hifoo_cut_off: bool
    evaluations: int
    status: str

    def behind(self, other: float, value: float | None = None) -> float:
        """How much worse the value is than `other`, relatively."""
        sign = -1 if self.objective == "distance_to_instability" else 1
        return sign * ((self.value if value is None else value) - other) / abs(other)

    def __str__(self) -> str:
        return (
            f"{self.plant:11}{self.order} {self.objective[:8]:9}{self.value:12.6g} "
            f"to best {self.behind(self.best_known):+8.2%} to HIFOO {self.behind(self.hifoo):+8.2%} "
            f"{self.seconds:6.2f} s (HIFOO {self.hifoo_seconds:5.2f}) {self.evaluations:6} {self.status}"
        )


def solve(folder: Path, mode: str, seed: int, case: dict[str, str]) -> Result:
    plant = designed = reference.read_plant(folder, case["plant"])
    order, objective, u, y = int(case.get("order", 0)), case.get("objective", "stabilize"), 1.0, 1.0
    best, hifoo, hifoo_seconds = (
        float(case.get(key) or "nan") for key in ("best_known", "hifoo", "hifoo_seconds")
    )
    if mode == "rescaled":
        designed, u, y = reference.in_other_units(
            plant, np.random.default_rng([seed, zlib.crc32(str(case).encode())])
        )
    target = None
    if mode == "target":
        target = hifoo + 1e-3 * abs(hifoo) * (-1 if objective == "distance_to_instability" else 1)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The closed loop is unstable")
        calibration = reference.eigvals_seconds(repeats=20) / reference.REFERENCE_EIGVALS
        began = time.process_time()
        try:
            design = hf.design_controller(
                designed, order, objective=objective, target=target, slack=0, rng=seed, workers=1
            )
        except hf.DesignError as error:
            design = error.design
        seconds = time.process_time() - began
        value = reference.score(plant, design.controller, objective, u, y)
    timing = seconds, calibration, hifoo_seconds, case.get("hifoo_cut_off") == "1", design.evaluations
    return Result(case["plant"], order, objective, value, design.value, best, hifoo, *timing, design.status)


def cases_of(folder: Path, mode: str) -> list[dict[str, str]]:
    if mode == "stabilize":
        rows = reference.read_table(folder / "stabilized-by-peers.csv")
        return [row for row in rows if not row["plant"].startswith("ROC")]
    rows = reference.read_table(folder / "reference.csv")
    if mode == "rescaled":  # the distance depends on the states' units
        return [row for row in rows if row["objective"] != "distance_to_instability"]
    return [row for row in rows if row["hifoo"] or mode == "default"]


def summarise(results: list[Result], mode: str) -> None:
    def share(label: str, failures: list[Result]) -> None:
        passed = len(results) - len(failures)
        names = ", ".join(f"{r.plant}/{r.order}/{r.objective[:4]}" for r in failures)
        print(f"{label}: {passed} of {len(results)} ({passed / len(results):.1%}); not {names or 'none'}")

    if mode == "stabilize":
        share("stabilised", [r for r in results if not r.value < 0])
        return
    share("at most 0.1% worse than HIFOO", [r for r in results if r.behind(r.hifoo) > 1.0001e-3])
    share(
        "reported value within 1e-6 of the rescored one",
        [r for r in results if not abs(r.behind(r.reported)) <= 1e-6],
    )
    if mode != "target":
        share("within 1% of the best known", [r for r in results if not r.behind(r.best_known) <= 0.01])
        new = [
            f"{r.plant}/{r.order}/{r.objective[:4]} {r.value:.6g}"
            for r in results
            if r.behind(r.best_known) < -1e-3
        ]
        print(f"{len(new)} better than the best known by 0.1%:", ", ".join(new))
    timed = [r for r in results if math.isfinite(r.hifoo_seconds)]
    groups = {
        "all": timed,
        "HIFOO finished": [r for r in timed if not r.hifoo_cut_off],
        "HIFOO cut off": [r for r in timed if r.hifoo_cut_off],
    }
    for label, group in groups.items():
        if group:
            ratio = np.exp(np.mean([np.log(r.hifoo_seconds / r.seconds) for r in group]))
            print(f"times faster than HIFOO, geometric mean, {label} ({len(group)}): {ratio:.2f}")
    print(f"{sum(r.seconds for r in results):.0f} s in all")


def write(results: list[Result], output: Path, mode: str) -> None:
    import matplotlib.pyplot as plt

    output.mkdir(parents=True, exist_ok=True)
    with (output / f"compleib-{mode}.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(asdict(results[0])))
        writer.writeheader()
        writer.writerows(map(asdict, results))
    if mode == "stabilize":
        return
    timed = np.array([(r.seconds, r.hifoo_seconds) for r in results if math.isfinite(r.hifoo_seconds)])
    gaps = np.array([(r.behind(r.best_known), r.behind(r.best_known, r.hifoo)) for r in results])
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    panels = [
        (gaps, np.geomspace(1e-5, 10, 300), "relative gap to the best known value"),
        (timed / timed.min(axis=1, keepdims=True), np.geomspace(1, 1e3, 300), "time over the faster one's"),
    ]
    for ax, (data, grid, label) in zip(axes, panels, strict=True):
        for column, name in zip(data.T, ("hifoopy", "HIFOO"), strict=True):
            ax.semilogx(grid, (column <= grid[:, None]).mean(axis=1), label=name)
        ax.set(xlabel=label, ylim=(0, 1.02), xlim=(grid[0], grid[-1]))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("share of cases within it")
    axes[0].legend(loc="lower right")
    figure.savefig(output / f"compleib-{mode}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mode", choices=["default", "target", "rescaled", "stabilize"], default="default")
    parser.add_argument("--only", default="", help="a regular expression for PLANT/ORDER/OBJECTIVE")
    parser.add_argument("--max-states", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1, help="cases at a time")
    parser.add_argument("--output", type=Path, help="a folder for the table and the performance profiles")
    args = parser.parse_args()
    cases = [
        case
        for case in cases_of(args.folder, args.mode)
        if re.search(args.only, f"{case['plant']}/{case.get('order')}/{case.get('objective')}")
        and int(case.get("states", 0)) <= args.max_states
    ]
    # Imports are not part of a design, for HIFOO either.
    hf.design_controller(hf.Plant(1, 1, 1, B1=1, C1=1), target=1.0).controller  # noqa: B018
    results = []
    with ProcessPoolExecutor(args.jobs) as pool:
        for result in pool.map(partial(solve, args.folder, args.mode, args.seed), cases):
            print(result, flush=True)
            results.append(result)
    calibration = float(np.median([result.calibration for result in results]))
    print(f"HIFOO's times are multiplied by {calibration:.2f}")
    for result in results:
        result.hifoo_seconds *= calibration
    summarise(results, args.mode)
    if args.output:
        write(results, args.output, args.mode)


if __name__ == "__main__":
    main()
