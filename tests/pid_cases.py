"""Seeded processes for `tune_pid`, and checks of its results that use NumPy and SciPy alone."""

import re
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import hifoopy as hf

FAMILIES = ("lag", "integrating", "unstable", "inverse", "oscillatory")


class Case(NamedTuple):
    """`matrices` are in units of the case's time and gain; tune_pid gets `process`, in other units."""

    family: str
    kind: str
    ms: float
    process: tuple
    matrices: tuple
    dt: float = 0
    time: float = 1
    gain: float = 1


def random_case(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    poles, zeros = list(-(10 ** rng.uniform(-0.5, 1.5, rng.integers(family != "unstable", 5)))), []
    if family == "integrating":
        poles += [0] * rng.choice([1, 1, 1, 2])
    if family == "unstable":
        poles += [10 ** rng.uniform(-2, 0)] if rng.random() < 0.8 else [0.02 + 0.3j, 0.02 - 0.3j]
    if family == "oscillatory":
        pole = 10 ** rng.uniform(-0.5, 0.5) * np.exp(1j * np.arccos(-(10 ** rng.uniform(-2.5, -0.3))))
        poles += [pole, pole.conjugate()]
    if family == "inverse" or rng.random() < 0.3:
        zeros = [10 ** rng.uniform(-0.7, 1) * (1 if family == "inverse" else rng.choice([-1, -1, 1]))]
    dt = 10 ** rng.uniform(-2.5, -0.5) * (rng.random() < 0.3)
    scale = np.prod([abs(p) for p in poles if p]) / np.prod(np.abs(zeros))
    A, B, C, D = signal.zpk2ss(zeros, poles, scale)
    if dt:
        A, B, C, D, _ = signal.cont2discrete((A, B, C, D), dt)
    time, gain = 10 ** rng.uniform(-4, 4), 10 ** rng.uniform(-5, 5) * rng.choice([1, 1, -1])
    rate = 1 if dt else 1 / time
    process = (A * rate, B * rate, C * gain, D * gain, dt * time)
    kind, ms = str(rng.choice(["PID", "PID", "PI"])), float(rng.choice([1.2, 1.4, 1.4, 1.7, 2]))
    return Case(family, kind, ms, process, (A, B, C, D), dt, time, gain)


def continuous(case):
    """The process as polynomials in s, or in Tustin's s if it is sampled."""
    A, B, C, D = case.matrices
    if case.dt:
        half, inverse = case.dt / 2, linalg.inv(A + np.eye(len(A)))
        A, B, C, D = (
            inverse @ (A - np.eye(len(A))) / half,
            inverse @ B,
            2 / half * C @ inverse,
            D - C @ inverse @ B,
        )
    (numerator,), denominator = signal.ss2tf(A, B, C, D)
    return numerator, denominator


def peak(polynomials, kp, ki, kd=0.0, tf=0.0):
    """‖S‖∞ by a sweep, or inf if the loop is unstable."""
    numerator, denominator = polynomials
    below = np.convolve(denominator, [tf, 1, 0])
    closed = np.polyadd(below, np.convolve(numerator, [kp * tf + kd, kp + ki * tf, ki]))
    poles = np.roots(closed)
    if poles.real.max() >= 0:
        return np.inf
    near = abs(poles.imag) + np.outer(np.linspace(-3, 3, 301), poles.real)
    s = 1j * np.append(np.geomspace(abs(poles).min() / 1e3, abs(poles).max() * 1e3, 5000), near)
    return abs(np.polyval(below, s) / np.polyval(closed, s)).max()


def rescored(case, design):
    units = {"kp": case.gain, "ki": case.gain * case.time, "kd": case.gain / case.time, "tf": 1 / case.time}
    return peak(continuous(case), **{name: x * units[name] for name, x in design.parameters["C"].items()})


def brute_force(case, size=40):
    """On a grid of controllers, the least Ms, and the largest |ki| within the case's, in its own units.

    A PID's filter is ten times faster than its crossover, or as fast as the sampling allows.
    """
    numerator, denominator = polynomials = continuous(case)
    s = 1j * np.geomspace(1e-3, 1e4, 280)
    g = np.polyval(numerator, s) / np.polyval(denominator, s)
    shapes = np.sinh(np.linspace(-2, 7, size if case.kind == "PID" else 5 * size))
    p, d = (
        M.reshape(-1, 1) for M in np.meshgrid(shapes, np.geomspace(0.03, 30, 12) if case.kind == "PID" else 0)
    )
    d, found = d * np.hypot(p, 1), []
    for i in range(20, 220, 2):
        omega = s[i].imag
        tf = max(0.1 / omega, case.dt / 2) * (case.kind == "PID")
        L = g * (p + omega / s + d / omega * s / (tf * s + 1))
        k = 1 / abs(L[:, i : i + 1])
        for sign in (1, -1):
            peaks = 1 / abs(1 + sign * k * L).min(axis=1)
            gains = sign * k * np.hstack([p, omega + 0 * p, d / omega])
            found.append(np.column_stack([peaks, gains, tf + 0 * p])[peaks < 30])
    found = np.vstack(found)
    found = found[_are_stable(polynomials, *found[:, 1:].T)]
    least = min((peak(polynomials, *row[1:]) for row in found[found[:, 0].argsort()[:30]]), default=np.inf)
    within = found[found[:, 0] <= case.ms]
    within = within[np.argsort(-abs(within[:, 2]))[:100]]
    return least, next((abs(row[2]) for row in within if peak(polynomials, *row[1:]) <= case.ms), 0.0)


def _are_stable(polynomials, kp, ki, kd, tf):
    """Routh's test, for many controllers at once."""
    numerator, denominator = polynomials
    terms = zip([kp * tf + kd, kp + ki * tf, ki], [tf, 1 + 0 * tf, 0 * tf], strict=True)
    closed = np.zeros((len(denominator) + 2, len(kp)))
    for shift, (above, below) in enumerate(terms):
        closed[shift : shift + len(denominator)] += np.outer(numerator, above) + np.outer(denominator, below)
    closed = closed if tf.any() else closed[1:]
    closed = closed * np.sign(closed[0])
    for row in range(1, len(closed) - 1):
        count = len(closed[row + 2 :: 2])
        closed[row + 1 :: 2][:count] -= closed[row - 1] / closed[row] * closed[row + 2 :: 2]
    return (closed > 0).all(axis=0)


def audit(case, compare=True):
    """The design, and what is wrong with it. A refusal is checked by brute force, and its advice tried."""
    faults = []
    try:
        design = hf.tune_pid(case.process, case.kind, case.ms)
    except hf.DesignError as error:
        design = error.design
        if case.family not in ("unstable", "integrating"):
            faults.append("a stable process was refused")
        if compare and (least := brute_force(case)[0]) <= (case.ms if design.stable else 10):
            faults.append(f"refused, but brute force reaches Ms = {least:.4g}")
        if advice := re.search(r"Pass ms=(\S+)", design.message):
            advised, wrong = audit(case._replace(ms=float(advice[1])), compare=False)
            faults += wrong + ["the advised ms is refused too"] * (not advised.success)
        return design, faults
    if (found := rescored(case, design)) > case.ms * (1 + 1e-6):
        faults.append(f"Ms is {found:.7g}")
    if compare and case.kind == "PI" and design.status is hf.Status.CONVERGED:
        ratio = brute_force(case)[1] / abs(design.value * case.gain * case.time)
        faults += [f"brute force finds {ratio:.4g} times the integral gain"] * bool(ratio > 1.003)
    return design, faults
