"""The worst phases of delays. At high frequency, the least change of the delays gives them any phases."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hifoopy._typing import Array

# An ascent ends when it expects less than this of a logarithm, or after so many steps.
SETTLED, MAX_STEPS = 1e-11, 60

# From some problems' indices and a row of phases θ for each, to logarithms f and g with df = −Im(g) dθ.
Measure = Callable[[Array, Array], tuple[Array, Array]]


@lru_cache(32)
def spread_phases(count: int, size: int) -> Array:
    """Rows of `size` phases that fill the torus evenly: multiples of the powers of one irrational number."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return math.tau * (np.outer(range(count), ratio ** -np.arange(1.0, size + 1)) % 1)


def worst_phases(measure: Measure, problems: int, trials: Array, settled: float = SETTLED) -> Array:
    """For each problem, an ascent from the best of the trials. It aligns each g with the real axis."""
    values, g = measure(np.repeat(np.arange(problems), len(trials)), np.tile(trials, (problems, 1)))
    best = values.reshape(problems, -1).argmax(axis=1)
    chosen = best + len(trials) * np.arange(problems)
    phases, values, g, steps = trials[best], values[chosen], g[chosen], np.ones(problems)
    for _ in range(MAX_STEPS):
        angles = np.angle(g)
        slopes = (angles * g.imag).sum(axis=1)
        if not len(rows := np.flatnonzero(steps * slopes > settled)):
            break
        moved = phases[rows] - steps[rows, None] * angles[rows]
        new_values, new_g = measure(rows, moved)
        # The secant on the slope along the step gives the next step's length.
        fall = 1 - (angles[rows] * new_g.imag).sum(axis=1) / slopes[rows]
        better = new_values > values[rows]
        steps[rows] /= np.clip(fall, np.where(better, 0.5, 2.0), 10.0)
        rows = rows[better]
        phases[rows], values[rows], g[rows] = moved[better], new_values[better], new_g[better]
    return phases


class Chain(NamedTuple):
    """The real part that chains of roots can approach. Its gradient by D is Re(outer(left, right))."""

    abscissa: float
    left: Array
    right: Array


def strong_abscissa(D: Array, delays: Array, groups: Array, thorough: bool) -> Chain:
    """Of v(t) = D v(t − h): the c at which ρ(exp(iθ − c h) D) is 1 for the worst θ (Michiels, Vyhlídal 2005).

    `groups` has a row for each free phase, which marks the entries of v that share it.
    """
    trials = spread_phases(
        min((16 if thorough else 4) ** (len(groups) - 1), 4096 if thorough else 32), len(groups)
    )
    c, phases = 0.0, trials[:1]

    def dominant(phases: Array) -> tuple[Array, Array, Array, Array]:
        delta = np.exp(1j * phases @ groups - c * delays)
        roots, vectors = np.linalg.eig(delta[:, :, None] * D)
        top = np.arange(len(roots)), abs(roots).argmax(axis=1)
        left = np.linalg.inv(vectors + 1e-30 * np.eye(len(D)))[top]
        return roots[top] + 1e-300, left, vectors.mT[top], delta

    def measure(_: Array, phases: Array) -> tuple[Array, Array]:
        root, left, right, _ = dominant(phases)
        return np.log(abs(root)), (left * right) @ groups.T

    for _ in range(MAX_STEPS):  # Newton's method, on a convex function
        if len(groups) > 1:
            phases = worst_phases(measure, 1, np.concatenate([phases, trials]))
        root, left, right, delta = (each[0] for each in dominant(phases))
        if abs(root) < 1e-100:
            return Chain(-math.inf, 0 * left, right)
        slope = float(np.clip((left * right).real @ delays, delays.min(), delays.max()))
        c += (step := math.log(abs(root)) / slope)
        if abs(step * slope) < (1e-12 if thorough else 1e-6):
            break
    return Chain(c, left * delta / (root * slope), right)
