"""Published plants with delays: default designs, scored again on the exact delays by other methods.

python benchmarks/delays.py [NAME ...]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import hifoopy as hf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import delay_cases as cases  # noqa: E402

# A design, its value by other methods, and the highest ratio of a constraint to its bound by those.
Scored = tuple[hf.Design, float, float]


def plant(name: str, order: int) -> Scored:
    case = cases.CASES[name]
    design = hf.design_controller(hf.DelayPlant(**case), order=order, workers=1)
    abscissa = cases.strong_abscissa(case, design.controller, 60)
    if "B1" not in case:
        return design, abscissa, 0.0
    norm = cases.peak(cases.closed_loop(case, design.controller, cases.sweep(100)))
    return design, norm if abscissa < 0 else np.inf, 0.0


def dead_time_pi(ms: float) -> Scored:
    design, s = hf.tune_pid(1 / (cases.s + 1) ** 3, "PI", ms, delay=15), 1j * cases.sweep(5)
    kp, ki = (design.parameters[name] for name in ("kp", "ki"))
    return design, ki, abs(1 / (1 + (kp + ki / s) * np.exp(-15 * s) / (s + 1) ** 3)).max() / ms


def wood_berry(diagonal: bool) -> Scored:
    design, s = cases.wood_berry_design(hf.PID(tf=0.3, diagonal=diagonal), workers=1), 1j * cases.sweep(100)
    G = cases.response(cases.WOOD_BERRY, s) * np.exp(-s[:, None, None] * cases.WOOD_BERRY_DELAYS)
    K, gains = cases.response(design.controller, s), cases.WOOD_BERRY_GAINS
    S = np.linalg.inv(np.eye(2) + G @ K)
    ratios = (
        cases.peak(S) / 1.4,
        cases.peak(G @ K @ S) / 1.4,
        cases.peak(K @ S) * np.linalg.norm(gains, -2) / 3,
    )
    # Two integrators turn det S by half a turn in all, if the loop is stable.
    turned = np.diff(np.unwrap(np.angle(np.linalg.det(S)))).sum()
    slope = 1 / np.linalg.norm(gains @ design.parameters["C"]["ki"], -2)
    return design, slope if abs(turned + np.pi) < 0.1 else np.inf, max(ratios)


CASES: dict[str, tuple[Callable[[], Scored], float]] = {
    "third_order/0": (partial(plant, "third_order", 0), -0.149501),
    "third_order/1": (partial(plant, "third_order", 1), -0.2543),
    "heat_transfer/0": (partial(plant, "heat_transfer", 0), -0.060981),
    "third_order_neutral/0": (partial(plant, "third_order_neutral", 0), -0.030893),
    "hinf_scalar/1": (partial(plant, "hinf_scalar", 1), 0.05454),
    "hinf_scalar/2": (partial(plant, "hinf_scalar", 2), 0.01723),
    "hinf_four_state/1": (partial(plant, "hinf_four_state", 1), 1.25202),
    "dead_time_pi/1.4": (partial(dead_time_pi, 1.4), 0.02662),
    "dead_time_pi/2": (partial(dead_time_pi, 2.0), 0.04820),
    "wood_berry/full": (partial(wood_berry, False), 2.258),
    "wood_berry/diagonal": (partial(wood_berry, True), 12.81),
}

if __name__ == "__main__":
    print(f"{'case':24}{'reference':>11}{'reported':>12}{'rescored':>12}{'bounds':>11}  evaluations  CPU s")
    for name, (run, reference) in CASES.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            started = time.process_time()
            design, value, ratio = run()
            print(
                f"{name:24}{reference:11.6g}{design.value:12.6g}{value:12.6g}{ratio:11.7f}"
                f"{design.evaluations:13,}{time.process_time() - started:7.1f}",
                flush=True,
            )
