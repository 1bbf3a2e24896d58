"""A plant with delays behind a zero-order hold, as a dense one."""

import numpy as np

from hifoopy._plants.delay.approximation import closed, fine_model, partitioned, ported
from hifoopy._plants.plant import Plant
from hifoopy._plants.sampling import held, zero_order_hold
from hifoopy._system import System
from hifoopy._typing import Array

# Delays that last more samples than this, all together, are too many states to measure the loop quickly.
MAX_SAMPLES = 150


def is_exact(plant: Plant, delays: Array, period: float) -> bool:
    """Whether each delay acts on a held input or on a sampled output, and all are short enough."""
    return delays.sum() <= MAX_SAMPLES * period and bool(
        np.logical_or(*_sides(ported(plant), len(delays))).all()
    )


def held_with_delays(plant: Plant, delays: Array, period: float) -> Plant:
    """For a plant whose last disturbances are its last performance outputs, delayed.

    Unless it `is_exact`, a Padé model stands for the delays. Otherwise past values become states, and a
    fraction of a period shifts the instant at which an input switches or an output is read.
    """
    if not is_exact(plant, delays, period):
        return held(closed(plant, fine_model(delays)), period)
    (A, B, C, D, _), k = ported(plant), len(delays)
    n, (p, m), is_held = len(A), np.subtract(D.shape, k), _sides(ported(plant), k)[0]
    lags = np.maximum(np.round(delays / period, 9), 1e-9)
    counts = np.ceil(lags).astype(int)
    ends = n + np.cumsum(counts)
    instants = np.where(is_held, lags - counts + 1, counts - lags)  # within the period
    every = np.eye(ends[-1] + m)  # the states, each port's past values from the latest, and the inputs
    x, inputs, following = every[:n], every[ends[-1] :], np.roll(every, 1, axis=0)[: ends[-1]]
    v, edges = every[ends - 1], np.union1d([0.0, 1.0], instants)
    outputs = C[:p] @ x + D[:p] @ np.vstack([inputs, v])
    following[(ends - counts)[is_held]] = D[p:, :m][is_held] @ inputs
    for now, later in zip(edges, edges[1:], strict=False):
        v = np.where((is_held & (instants == now))[:, None], following[ends - 1], v)
        read, driving = ~is_held & (instants == now), np.vstack([inputs, v])
        following[(ends - counts)[read]] = (C[p:] @ x + D[p:] @ driving)[read]
        step = zero_order_hold(System(A, B, C, D), (later - now) * period)
        x = step.A @ x + step.B @ driving
    following[:n] = x
    (F, G), (H, J) = (np.hsplit(M, ends[-1:]) for M in (following, outputs))
    return partitioned(System(F, G, H, J, period), plant.ncon, plant.nmeas)


def _sides(system: System, k: int) -> tuple[Array, Array]:
    """Which ports read only the inputs, and which drive only the outputs."""
    _, B, C, D, _ = system
    between = D[-k:, -k:] != 0
    return ~(C[-k:].any(axis=1) | between.any(axis=1)), ~(B[:, -k:].any(axis=0) | between.any(axis=0))
