"""Controllers of low order that keep what matters to the closed loop."""

from collections.abc import Iterator

import numpy as np

from hifoopy._bounds.parrott import Generalised
from hifoopy._bounds.small import column_norms, eigh, joined, solve, svd
from hifoopy._measures.h2 import gramians
from hifoopy._system import System
from hifoopy._typing import Array

# A Gramian's eigenvalues below this share of the largest are rounding.
FLOOR = 1e-14
# Nor do measurements of unit size differ in a direction with a singular value below this.
RANK = 2e-15


def loop_balanced(plant: Generalised, controller: System) -> System:
    """The controller with its block of the stable loop's Gramians balanced, the weightiest states first.

    This is the closed-loop balancing of Ceton, Wortelboer and Bosgra (1993).
    """
    if not len(controller.A):
        return controller
    (A, B1, B2, C1, C2, _, D12, D21), (a, b, c, d, dt), n = plant, controller, len(plant.A)
    loop = joined(A + B2 @ d @ C2, B2 @ c, b @ C2, a)
    P, Q = gramians(
        loop, np.vstack([B1 + B2 @ d @ D21, b @ D21]), np.hstack([C1 + D12 @ d @ C2, D12 @ c]), bool(dt)
    )
    R, L = _root(P[n:, n:]), _root(Q[n:, n:])
    _, sigma, Vt = svd(L.T @ R)
    T = R @ Vt.T / np.sqrt(sigma)
    return System(solve(T, a @ T), solve(T, b), c @ T, d, dt)


def truncations(controller: System, order: int) -> Iterator[System]:
    """Its first states alone; and with the others at their steady values, which keeps the DC gain."""
    A, B, C, D, dt = controller
    kept, cut = slice(order), slice(order, None)
    truncated = System(A[kept, kept], B[kept], C[:, kept], D, dt)
    if order or D.any():
        yield truncated
    steady = solve(bool(dt) * np.eye(len(A) - order) - A[cut, cut], np.hstack([B[cut], A[cut, kept]]))
    yield System.from_gain(truncated.as_gain() + np.vstack([C[:, cut], A[kept, cut]]) @ steady, order, dt)


def projected(plant: Generalised, F: Array, sampled: bool) -> System:
    """The gain whose control is nearest to F x in the mean square, under that feedback (Kosut 1970)."""
    A, B1, B2, C1, C2, _, _, D21 = plant
    states = _root(gramians(A + B2 @ F, B1, C1, sampled)[0])
    readings = np.hstack([C2 @ states, D21 * sampled])  # continuous white noise would forbid every gain
    sizes = column_norms(readings.T)
    sizes[sizes == 0] = 1.0
    U, sigma, Vt = svd(readings / sizes[:, None])
    rank = np.count_nonzero(sigma > RANK)
    gain = F @ states @ Vt[:rank, : len(A)].T / sigma[:rank] @ U[:, :rank].T / sizes
    return System.from_gain(gain, 0, sampled)


def _root(gramian: Array) -> Array:
    """An invertible R with R Rᵀ close to it."""
    values, vectors = eigh(gramian)
    if not values[-1] > 0:
        raise np.linalg.LinAlgError("the loop is not stable")
    return vectors * np.sqrt(np.maximum(values, FLOOR * values[-1]))
