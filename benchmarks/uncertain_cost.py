"""What `Uncertain` costs: a DC motor against its 32 corners listed, and a chain of masses with 12 parameters.

    python benchmarks/uncertain_cost.py [motor | corners | chain ...]

Times are CPU seconds in one process.
"""

import itertools
import resource
import sys
import time

import control
import numpy as np

import hifoopy as hf

s = control.tf("s")
RANGES = dict(R=(1.2, 2.8), L=(0.3, 0.7), K=(0.012, 0.019), F=(0.1, 0.3), J=(0.016, 0.024))
GOALS = [hf.Sensitivity("y", 1.25 * s / (s + 2)), hf.Gain("r", "y", 10 / s), hf.PoleRegion(0.1, 0.7, 25)]
MASSES = 4


def motor_loop(R, L, K, F, J):
    return hf.feedback_loop(control.tf(K, [J * L, J * R + F * L, K**2 + F * R]), hf.PID())


def motor():
    design = hf.design_controller(hf.Uncertain(motor_loop, **RANGES), objective=GOALS, workers=1)
    low, high = np.transpose(list(RANGES.values()))
    R, L, K, F, J = (low + (high - low) * np.random.default_rng(1).uniform(-1, 2, (1000, 5)).clip(0, 1)).T
    kp, ki, kd, tf = (design.parameters[name] for name in ("kp", "ki", "kd", "tf"))
    jw, worst = 1j * np.geomspace(1e-3, 1e3, 600), 0.0
    for gain, *denominator in zip(K, J * L, J * R + F * L, K**2 + F * R, strict=True):
        opened = np.convolve(denominator, [tf, 1, 0])
        closed = np.polyadd(opened, gain * np.array([kp * tf + kd, kp + ki * tf, ki]))
        S, poles = np.polyval(opened, jw) / np.polyval(closed, jw), np.roots(closed)
        region = np.maximum(0.1, 0.7 * abs(poles)) / np.maximum(-poles.real, 1e-99), abs(poles) / 25
        worst = max(worst, np.max(region), *abs(S * (jw + 2) / (1.25 * jw)), *abs((1 - S) * jw / 10))
    print(f"motor: 1,000 independent points reach {worst / design.value:.5f} of the value")
    return design


def corners():
    loops = [motor_loop(*corner) for corner in itertools.product(*RANGES.values())]
    return hf.design_controller(loops, objective=GOALS, workers=1)


def chain():
    """Masses in a row from a wall, each with its spring and damper. A force on the last sets its position."""
    calls = []

    def loop(**parameters):
        calls.append(None)
        m, k, c = np.reshape(list(parameters.values()), (3, MASSES))
        stretch = np.eye(MASSES) - np.eye(MASSES, k=-1)
        forces = np.hstack([stretch.T * k @ stretch, stretch.T * c @ stretch])
        A = np.vstack([np.eye(MASSES, 2 * MASSES, MASSES), -forces / m[:, None]])
        every = np.eye(2 * MASSES)
        return hf.feedback_loop((A, every[-1] / m[-1], every[MASSES - 1]), hf.PID(tf=0.05))

    nominal = {"m": 1.0, "k": 10.0, "c": 0.5}
    ranges = {f"{name}{i}": (0.8 * x, 1.2 * x) for name, x in nominal.items() for i in range(MASSES)}
    goals = [hf.Tracking("r", "y", 3, peak_error=1.4), hf.Gain("r", "u", 100)]
    design = hf.design_controller(hf.Uncertain(loop, **ranges), objective=goals, workers=1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"chain: {len(calls):,} calls of the function, for 4,096 corners; peak memory {megabytes:.0f} MB")
    return design


if __name__ == "__main__":
    hf.design_controller(
        motor_loop(2, 0.5, 0.015, 0.2, 0.02), objective=GOALS, starts=1, workers=1
    )  # warm up
    seconds = {}
    for name in sys.argv[1:] or ["chain", "motor", "corners"]:
        began = time.process_time()
        design = {"motor": motor, "corners": corners, "chain": chain}[name]()
        seconds[name] = time.process_time() - began
        print(
            f"{name}: {design.value:.5f} in {seconds[name]:.1f} s, {design.evaluations:,} evaluations",
            flush=True,
        )
    if {"motor", "corners"} <= seconds.keys():
        print(
            f"Uncertain is {seconds['corners'] / seconds['motor']:.1f} times faster than the listed corners"
        )
